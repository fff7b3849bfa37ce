"""Gen2X, tag tracking and antennas by name, on the simulator and the images."""

import asyncio
import logging

import pytest

from nur_async import NurReader, UnsupportedError, nur
from nur_async.drivers.nur.wire.describe import Describer
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.services import Fleet, ReaderConfig, load_config
from nur_async.services.plain import plain
from nur_async.sim import NurSimulator
from tests.support.bench import benches, epcs_up_to
from tests.support.clock import take, until
from tests.support.more_bytes import GEN2X
from tests.support.rigs import enter, frame


@benches("nur3")
async def test_gen2x_is_restored_after_a_restart_and_its_pin_is_masked(bench, caplog):
    caplog.set_level(logging.DEBUG, "nur_async")
    async with NurReader(bench.url) as reader:
        assert await reader.gen2x.get() == nur.Gen2xConfig()
        await reader.gen2x.set(flags="tag_focus", pin=0xA1B2C3D4)
        config = await reader.gen2x.set(mode="both")
        await reader.system.restart()
        assert await reader.gen2x.get() == config
        await reader.system.reset()
        assert await reader.gen2x.get() == nur.Gen2xConfig()
    assert config == nur.Gen2xConfig(nur.Gen2xFlag.TAG_FOCUS, nur.Gen2xMode.BOTH, pin=0xA1B2C3D4)
    assert "470002000201030203000100000000" in caplog.text
    assert "D4C3B2A1" not in caplog.text and str(0xA1B2C3D4) not in caplog.text + repr(config)


@pytest.mark.parametrize("body", [f"47 {GEN2X}", f"4700 {GEN2X}", f"47 {GEN2X} 00"])
@pytest.mark.parametrize("direction", [None, "request", "reply"])
def test_the_decoder_masks_the_pin(body, direction):
    shown = str(plain(Describer().describe(Frame(0, bytes.fromhex(body)), direction)))
    assert "44332211" not in shown and str(0x11223344) not in shown


@benches("nur2", "l2")
async def test_only_nur3_has_gen2x(bench):
    async with NurReader(bench.url) as reader:
        with pytest.raises(UnsupportedError, match="Gen2X"):
            await reader.gen2x.set(mode="both")


@benches()
async def test_tracking_sweeps_again_and_again(bench):
    await bench.tags(3, antenna=2)
    async with NurReader(bench.url) as reader, reader.notifications(nur.TrackingScan) as scans:
        await reader.set_antennas([0, 2])
        await reader.inventory()
        async with reader.tags.tracking_stream() as stream:
            reports = await take(stream, 4)
            await reader.get_power()
            await reader.system.restart()
            assert await take(stream, 8)
        assert await take(scans, 2) == [nur.TrackingScan(True, (0,)), nur.TrackingScan(False, (0,))]
        assert sorted(tag.epc for tag in await reader.inventory() if tag.antenna == 2)
        assert not reader.stats.malformed
    assert [(r.antennas, r.stopped) for r in reports] == [((0,), False), ((2,), True)] * 2
    assert {r.enabled_antennas for r in reports} == {(0, 2)}
    assert sorted(tag.epc for tag in reports[3].tags) == epcs_up_to(3)


@benches()
async def test_a_name_does_wherever_a_number_does(bench):
    async with NurReader(bench.url) as reader:
        await reader.set_antennas(["aux2", 0, " AUX4"])
        assert await reader.get_antennas() == (0, 1, 3)
        await reader.set_power(20, antenna="AUX2")
        assert (await reader.setup.get()).antenna_power[1] == reader.info.max_power_dbm - 20
        assert await reader.rf.reflected_power(antenna="AUX4")
        await reader.setup.set(antenna_mask=["AUX1", "AUX3"], selected_antenna="AUX3")
        assert await reader.get_antennas() == (2,)
        with pytest.raises(ValueError, match=r"no antenna 'AUX9'; it has AUX1 \(0\), AUX2"):
            await reader.set_antennas(["AUX1", "AUX9"])
        assert await reader.get_antennas() == (2,)


@pytest.mark.parametrize("field", ["antenna_mask", "antenna_mask_ex"])
async def test_a_mask_takes_names_and_numbers_in_one_list(nur, field):
    for antennas, numbers in ((["AUX1", 2], (0, 2)), ([1, 3], (1, 3))):
        await nur.setup.set(**{field: antennas})
        assert await nur.get_antennas() == numbers
    for wrong in (-1, 10**9, 1.5, None, True):
        with pytest.raises(ValueError, match=field):
            await nur.setup.set(**{field: ["AUX1", wrong]})


async def test_a_beam_stands_for_both_its_polarisations(scripted, script):
    names = [b"Beam1.X", b"Beam1.Y", b"Beam10.X"]
    reply = b"\x25\0\3" + b"".join(bytes([n, len(x)]) + x for n, x in enumerate(names))
    script.answer(0x25, frame(reply), frame(reply))
    assert await scripted.rf.antenna_numbers("beam1", "Beam10") == (0, 1, 2)
    with pytest.raises(ValueError, match="must be one antenna"):
        await scripted.rf.tune("Beam1")


@pytest.mark.parametrize("module", ["l2"], indirect=True)
async def test_tuning_and_enumeration_take_a_name(nur, module):
    assert (await nur.rf.tune("AUX2", band=1))[0].antenna == 1
    options = {"counter_address": 80, "counter_bits": 16}
    await enter(nur.tags.enumerate_epcs(bytes(12), antenna="AUX2", **options))
    assert next(body[1] for body in module.requests if body[0] == 0x43) == 1
    with pytest.raises(ValueError, match="no antenna 'left'"):
        await enter(nur.tags.enumerate_epcs(bytes(12), antenna="left", **options))


@pytest.mark.parametrize("module", ["nur05"], indirect=True)
async def test_an_old_module_names_no_antennas(nur):
    with pytest.raises(UnsupportedError, match="use numbers"):
        await nur.set_antennas(["AUX1"])


async def test_a_fleet_takes_names():
    sim = NurSimulator(40)
    config = ReaderConfig(sim.url, antennas=["AUX2", 3], antenna_power_dbm={"AUX2": 29})
    async with Fleet({"door": config}) as fleet:
        await until(lambda: sim.streaming)
        await asyncio.sleep(0.2)
        assert {read.antenna for read in await take(aiter(fleet), 40)} == {1, 3}
    with pytest.raises(ValueError, match="metraTec readers name none"):
        Fleet({"desk": ReaderConfig("metratec+sim://", antennas=["AUX1"])})


def test_the_command_line_takes_names(cli):
    assert [row["antenna"] for row in cli("antennas", "sim://", "--antenna", "aux3").rows] == [2]
    changed = cli("setup", "set", "sim://", "antenna_mask=AUX1,AUX3", "selected_antenna=AUX3")
    assert changed.rows == [{"antenna_mask": 5, "selected_antenna": 2}]


def test_a_gateways_configuration_takes_names(tmp_path):
    (path := tmp_path / "gateway.toml").write_text(
        'version = 1\n[mqtt]\nurl = "mqtt://127.0.0.1"\n[readers.door]\nurl = "sim://"\n'
        'antennas = ["AUX2", 3]\nantenna_power_dbm = { "Beam1.X" = 20, 3 = 21 }\n'
        'setup = { selected_antenna = "AUX2" }\n'
    )
    door = load_config(path).readers["door"]
    assert (list(door.antennas), door.antenna_power_dbm) == (["AUX2", 3], {"Beam1.X": 20, 3: 21})


def test_antenna_options_take_names(cli):
    rows = cli("inventory", "sim://?tags=40", "--antenna", "aux3", "--antenna", "0").rows
    assert {row["antenna"] for row in rows} == {0, 2}
    assert cli("inventory", "metratec+sim://", "--antenna", "AUX1").status == 2
