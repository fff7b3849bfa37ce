"""What only NUR readers do, against the simulator's behaviour."""

import asyncio
from dataclasses import replace

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    CommandError,
    ConnectError,
    Filter,
    FilterAction,
    HardwareError,
    InputChanged,
    NurReader,
    PartialWriteError,
    ProtocolError,
    Select,
    SetupRejectedError,
    TagError,
    Target,
    UnsupportedError,
)
from nur_async import nur as values
from nur_async.drivers.nur.wire.status import status_error
from nur_async.nur import OpFlag, PinConfig, PinFunction, Region, Status, TriggerAction
from nur_async.sim import NurSimulator, serve_pty
from tests.support.clock import take, until
from tests.support.rigs import ScriptedNur, frame


def epcs(tags):
    return [tag.epc for tag in tags]


async def test_connect_to_a_reader_that_streams_in_mid_frame():
    script = ScriptedNur(2)
    first = NurReader(script.url, reconnect=False)
    await first.open()
    await first.raw(0x39, "00")
    script.answer(0x01, frame(bytes(900), 1)[:40] + frame("0100 4f4b"))
    async with NurReader(script.url) as reader:
        assert not script.streaming and len(await reader.inventory()) == 2
    await first.close()


async def test_connect_waits_out_not_ready_a_boot_and_a_silent_stop_all(script):
    script.answer(0x01, frame("010d"), frame("0100"))
    script.answer(0x0C, frame("8000 415050", 1))
    script.answer(0x0E, b"", b"")
    async with NurReader(script.url) as reader:
        assert reader.info.model == "NUR2-1W"


@pytest.mark.parametrize("model", ["nur2", "nur05"])
async def test_bootloader_mode_is_reported(model):
    module = NurSimulator(model=model)
    module.bootloader = True
    with pytest.raises(ConnectError, match="bootloader mode; power-cycle"):
        await NurReader(module.url).open()


@pytest.mark.parametrize(
    ("model", "span"), [("nur2", (1, 30)), ("l2", (8, 27)), ("nur05", (8, 27))]
)
async def test_every_model_streams_and_keeps_its_region(model, span):
    module = NurSimulator(model=model)
    async with NurReader(module.url) as reader, reader.inventory_stream() as stream:
        assert (reader.info.min_power_dbm, reader.info.max_power_dbm) == span
        assert (reader.capabilities is None) == (model == "nur05")
        await reader.set_power(span[0])
        module.reboot()
        await take(stream, 50)
        assert module.power_dbm == span[0]
    assert not [r for r in module.requests if r[0] == 0x22 and len(r) > 5 and r[1] & 0x10]


@pytest.mark.parametrize(
    ("model", "call"),
    [
        ("nur05", lambda r: r.inventory(read=(Bank.TID, 0, 2))),
        ("nur05", lambda r: r.rf.tune()),
        ("nur05", lambda r: r.rf.set_phase(True)),
        ("nur05", lambda r: r.setup.set(read_timeout_ms=100)),
        ("nur05", lambda r: r.tags.block_erase(3, 0, 1, tag=ANY_TAG)),
        ("l2", lambda r: r.rf.set_profile("fast")),
        ("l2", lambda r: r.system.diagnostics()),
        ("l2", lambda r: r.system.get_network()),
        ("nur2", lambda r: r.custom.read(1, 1, 0, 1, tag=ANY_TAG)),
        ("nur2", lambda r: r.gpio.get_sensors()),
        ("nur2", lambda r: r.inventory(single=True)),
        ("nur2", lambda r: r.raw(0x9A)),
    ],
)
async def test_a_missing_feature_names_the_model(model, call):
    async with NurReader(f"sim://?model={model}") as reader:
        with pytest.raises(UnsupportedError, match=reader.info.model):
            await call(reader)
        assert await reader.inventory() and not reader.stats.reconnects


@pytest.mark.parametrize("status", [status for status in Status if status])
def test_every_status_has_its_own_message(status):
    others = {
        str(status_error("x", other))[:-14]
        for other in (*Status, 0xEE)
        if other not in (0, status) and {other, status} != {0x0F, 0x1F}  # both: a full buffer
    }
    assert str(status_error("x", status))[:-14] not in others
    assert status_error("x", status).status == status


async def test_a_failure_carries_its_status(nur, module):
    module.faults.refuse(0x61)
    with pytest.raises(HardwareError, match="check its cable") as caught:
        await nur.scan_single()
    assert caught.value.status == Status.BAD_ANTENNA
    with pytest.raises(CommandError, match="Q is over 15 and the session is over 3"):
        await nur.raw(0x31, "1004")


async def test_short_answers_are_errors_and_longer_ones_are_not(scripted, script):
    script.answer(0x33, frame("3300 aabb"))
    with pytest.raises(ProtocolError, match="short read"):
        await scripted.read(Bank.TID, 0, 2, tag=ANY_TAG)
    script.answer(0x34, frame("3400 01"), frame("3442 04 01"))
    for kinds in [(PartialWriteError,), (PartialWriteError, TagError)]:
        with pytest.raises(CommandError, match="1 of 2 words") as caught:
            await scripted.write(Bank.USER, 0, bytes(4), tag=ANY_TAG)
        assert all(isinstance(caught.value, kind) for kind in kinds)
    script.answer(0x0C, frame("0c00 41 070841 020443 ffff"), frame("0c00 41"))
    assert str((await scripted.system.versions()).running) == "7.8-A"
    with pytest.raises(ProtocolError, match="get_versions"):
        await scripted.system.versions()
    script.answer(0x22, frame("2200 140000c0 07 63 e8"))  # cut short, with a flag from the future
    assert await scripted.setup.get() == values.Setup(tx_level=7, region=99)


async def test_a_rejected_field_is_named_and_the_rest_is_restored(nur, module):
    with pytest.raises(SetupRejectedError, match="tx_level=40, antenna_mask=128") as caught:
        await nur.setup.set(tx_level=40, inventory_q=5, antenna_mask=0x80)
    assert caught.value.fields == ("tx_level", "antenna_mask")
    with pytest.raises(ValueError, match="'tx_lvl' is not a setup field"):
        await nur.setup.set(tx_lvl=1)
    await nur.system.restart()
    assert await nur.setup.get("inventory_q", "tx_level") == values.Setup(inventory_q=5, tx_level=0)


async def test_volatile_stored_and_factory_setup(nur):
    await nur.set_region("fcc")
    await nur.setup.store()
    await nur.set_region(Region.INDIA)
    await nur.system.reset()
    await nur.system.restart()
    assert await nur.get_region() is Region.NORTH_AMERICA
    assert 902_000 < (await nur.inventory())[0].frequency_khz < 928_000
    await nur.system.factory_reset()
    assert await nur.get_region() is Region.EU


async def test_everything_that_was_set_comes_back_after_a_reboot(nur, module):
    pin, table = (
        PinConfig(PinFunction.INPUT, action=TriggerAction.NOTIFY),
        values.HopTable((866_000,)),
    )
    await nur.rf.set_hop_table(table)
    await nur.set_region(Region.CUSTOM)
    await nur.setup.set(selected_antenna=0)
    await nur.setup.set(antenna_mask=0b0110)
    await nur.gpio.configure({1: pin})
    await nur.buffer.set_read((Bank.TID, 0, 1))
    module.reboot()
    await until(lambda: nur.stats.reconnects)
    await nur.inventory(read=(Bank.USER, 0, 3))
    tags = await nur.inventory()
    assert [(t.antenna, t.frequency_khz, t.data) for t in tags] == [
        (n, 866_000, b"\xe2\x80") for n in (1, 2)
    ]
    assert (await nur.gpio.get_config())[1] == pin


@pytest.mark.io
async def test_the_port_follows_the_baud_rate_through_reboots_and_unplugs(module):
    async with serve_pty(module, check_baud_rate=True) as url, NurReader(url) as reader:
        await reader.setup.set_baud_rate(1_000_000)
        for count, fault in enumerate([module.disconnect, module.reboot], 1):
            fault()
            await until(lambda count=count: reader.stats.reconnects == count)
            assert await reader.setup.get_baud_rate() == 1_000_000


@pytest.mark.parametrize("module", ["l2"], indirect=True)  # the others keep no tuning
async def test_antennas(nur, module):
    module.field[2].antenna = 2
    await nur.set_antennas([2, 0])
    assert await nur.get_antennas() == (0, 2) == tuple(tag.antenna for tag in await nur.inventory())
    before = (await nur.rf.reflected_power(antenna=2)).dbm
    await nur.rf.tune(2)
    assert (await nur.rf.reflected_power(antenna=2)).dbm < before - 10
    await nur.rf.save_tuning()
    await nur.rf.restore_tuning("factory")
    assert (await nur.rf.reflected_power(antenna=2)).dbm == before
    await nur.system.restart()
    assert (await nur.rf.reflected_power(antenna=2)).dbm < before - 10
    assert await nur.get_antennas() == (0, 2)


async def test_a_fetch_that_an_old_module_cuts_at_its_frame_limit_is_repeated(scripted, script):
    record = "0ec44c1b00543a0d0000080201abcd"
    script.answer(0x31, frame("3100 3002 3002 01 0000 04"))
    script.answer(0x07, frame("0700" + record * 545), frame("0700" + record * 10))
    assert len(await scripted.inventory()) == 555
    assert scripted.stats.drops == 5


async def test_sessions_targets_and_filters(nur, module):
    one, two, three = (Select(Bank.EPC, 32, tag.epc) for tag in module.field)
    everyone = epcs(module.field)
    assert [len(await nur.inventory(session=2)) for _ in range(2)] == [3, 0]
    assert len(await nur.inventory(session=2, target=Target.B)) == 3
    await nur.tags.reset_to_target(1, Target.B)
    assert not await nur.inventory(session=1)
    await asyncio.sleep(3)
    assert len(await nur.inventory(session=1)) == 3
    either = [Filter(one), Filter(three, FilterAction.SET_KEEP)]
    assert epcs(await nur.inventory(filters=either)) == everyone[::2]
    async with nur.inventory_stream(filters=either) as stream:
        assert epcs(await take(stream, 4)) == everyone[::2] * 2
    not_two = Select(Bank.EPC, 32, two.mask, invert=True)
    assert epcs(await nur.inventory(select=not_two)) == everyone[::2]
    assert epcs(await nur.inventory(select=not_two, target=Target.A)) == everyone[::2]


async def test_xpc_words_are_split_off(nur, module):
    module.field.clear()
    for epc, xpc in (("3034", "0066"), ("3035", "80DDE36C")):
        module.field.add(epc, xpc=xpc)
    tags = await take(nur.inventory_stream(read=(Bank.TID, 0, 1)), 2)
    assert [(t.epc.hex(), t.xpc.hex(), t.data.hex()) for t in tags] == [
        ("3034", "0066", "e280"),
        ("3035", "80dde36c", "e280"),
    ]


async def test_phase_is_never_a_timestamp_even_if_another_program_turned_it_on(module):
    async with NurReader(module.url) as reader:
        await reader.rf.set_phase(True)
    async with NurReader(module.url) as reader:
        tag = (await reader.inventory())[0]
        assert tag.timestamp_ms is None and 0 <= tag.phase_deg < 360
        await reader.rf.set_phase(False)
        assert (await reader.inventory())[0].phase_deg is None


@pytest.mark.parametrize("module", ["nur3"], indirect=True)
async def test_gpio_and_what_it_triggers(nur, module):
    actions = [TriggerAction.NOTIFY, TriggerAction.SCAN_SINGLE, TriggerAction.INVENTORY]
    pins = {n: PinConfig(PinFunction.INPUT, values.Edge.RISING, a) for n, a in enumerate(actions)}
    with pytest.raises(CommandError, match="as an output first"):
        await nur.gpio.set(3, True)
    await nur.gpio.configure(pins | {3: PinConfig(PinFunction.OUTPUT)})
    await nur.gpio.set(3, True)
    events = nur.notifications()
    for pin in pins:
        module.set_input(pin, True)
    changed, scanned, report = await take(events, 3)
    assert changed == InputChanged(0, True) and scanned.tag.epc in epcs(report.tags) == epcs(
        module.field
    )
    assert module.output(3) and await nur.gpio.get(0)


async def test_sensors_custom_commands_and_xtid_on_an_l2():
    module = NurSimulator(1, model="l2")
    async with NurReader(module.url) as reader, reader.notifications(InputChanged) as events:
        await reader.gpio.configure_sensors({values.Sensor.TAP: values.SensorConfig()})
        module.fire_sensor(values.Sensor.TAP)
        assert await take(events) == [InputChanged(0, True, sensor=True)]
        gen2 = {"tag": ANY_TAG, "command_bits": 8}
        await reader.custom.write(0xC3, Bank.USER, 0, "ABCD", **gen2)
        assert await reader.custom.read(0xC2, Bank.USER, 0, 1, **gen2) == b"\xab\xcd"
        assert (
            await reader.custom.exchange("C2C00040", bits=26, rx_bits=32, tag=ANY_TAG)
            == b"\xab\xcd"
        )
        await reader.buffer.set_read(values.XtidRead(with_header=True))
        assert (await reader.inventory())[0].data == module.field[0].tid
        assert await reader.buffer.get_read() == values.XtidRead()  # its reply drops the bit


@pytest.mark.parametrize("module", ["l2"], indirect=True)
async def test_blocks(nur, module):
    tag, whom = module.field[0], {"tag": module.field[0].epc}
    await nur.tags.block_write(Bank.USER, 0, b"\xff" * 16, block_words=2, **whom)
    await nur.tags.block_erase(Bank.USER, 1, 2, **whom)
    assert (await nur.read_bank(Bank.USER, **whom))[:8] == bytes.fromhex("ffff00000000ffff")
    await nur.tags.permalock([1, 7], **whom)
    assert await nur.tags.get_permalock(**whom) == tag.permalocked_blocks == {1, 7}
    with pytest.raises(PartialWriteError, match="locked") as caught:
        await nur.write(Bank.USER, 0, bytes(16), **whom)
    assert caught.value.words_written == 4


async def test_chip_features(nur, module):
    tag = module.field.add("AAAA BBBB", access_password=7, min_power_dbm=15)
    whom = {"tag": "AAAA", "password": 7}
    challenge = await nur.gen2v2.authenticate(0, "1234", rx_bits=64, **whom)
    assert (await nur.gen2v2.read_buffer(8, 16, **whom)).data == challenge.data[1:3]
    await nur.gen2v2.untraceable(epc_words=1, hide_user=True, **whom)
    assert tag.epc == b"\xaa\xaa" and await nur.read(Bank.USER, 0, 1, **whom)
    with pytest.raises(TagError):
        await nur.read(Bank.USER, 0, 1, tag="AAAA")
    await nur.nxp.set_read_protect(True, **whom)
    assert bytes(2) in epcs(await nur.inventory())
    assert await nur.monza.get_qt(**whom) == values.MonzaQt()
    await nur.monza.set_qt(short_range=True, public=False, **whom)
    assert len(await nur.inventory()) == 3


async def test_what_the_reader_stores(nur):
    await nur.system.write_scratch(1, 250, b"door 3")
    await nur.system.set_title("dock")
    await nur.system.set_network(
        replace(await nur.system.get_network(), client_mode=True, host_port=4000)
    )
    await nur.system.restart()
    network = await nur.system.get_network()
    assert (network.title, network.client_mode, network.host_port) == ("dock", True, 4000)
    assert await nur.system.read_scratch(1, 250) == b"door 3"
    with pytest.raises(ValueError, match="length must be a whole number from 1 to 6"):
        await nur.system.write_scratch(1, 250, bytes(7))


async def test_reports_that_the_reader_is_told_to_send(nur):
    events = [
        nur.notifications(kind)
        for kind in (values.Diagnostics, values.FrequencyHop, values.Autotuned)
    ]
    await nur.system.configure_diagnostics(values.DiagnosticsFlag.PERIODIC_REPORT, 5)
    await nur.setup.set_op_flags(OpFlag.HOP_EVENTS | OpFlag.AUTOTUNE_EVENTS)
    await nur.rf.set_autotune(True, threshold_dbm=-15)
    await nur.inventory()
    (report,), (hop,), (tuned,) = [await take(kind) for kind in events]
    assert report.tags_inventoried == 3 and hop.frequency_khz == tuned.frequency_khz
    await nur.system.diagnostics(reset=True)
    assert (await nur.system.diagnostics()).tags_inventoried == 0


async def test_no_carrier_outlives_its_block_or_the_reader(nur, module):
    async with nur.rf.continuous_carrier(1):
        module.disconnect()
        await until(lambda: nur.stats.reconnects)
        await until(lambda: module.transmitting)
    assert not module.transmitting
    await nur.rf.extend_carrier(True)
    assert module.transmitting
    await nur.close()
    assert not module.transmitting
