"""What is built on any reader, on the ways in which an AT reader differs."""

import asyncio

import pytest

from nur_async import LockArea, LockState, open_reader
from nur_async.services import (
    Fleet,
    Portal,
    ReaderConfig,
    Replay,
    Verdict,
    checkup,
    encode_tags,
)
from nur_async.services.tags.encode_log import EncodeLog
from nur_async.sim import DoorScene, MetratecAtSimulator
from tests.support.clock import take, until

EPC = bytes.fromhex("3034257BF7194E4000001A85")


async def test_a_fleet_sets_it_up_and_shows_its_bad_antenna(sim):
    sim.field.add("AAAA", antenna=1)
    config = ReaderConfig(
        sim.url,
        region="fcc",
        power_dbm=20,
        antennas=[1, 2],
        antenna_power_dbm={2: 10},
        min_rssi=-80,
        inputs=[0],
        setup={"session": 1, "q": 6},
    )
    async with Fleet({"door": config}) as fleet:
        assert (await take(fleet))[0].antenna == 1
        state = sim._state
        assert (state.region, state.powers, state.session) == ("FCC", [20, 20, 10, 20], "1")
        assert (state.inventory[-1], state.input_events) == ("-80", 1)
        sim.set_antenna_fault(2)
        await until(lambda: "antenna 2" in (fleet.health()["door"].error or ""), within=2)


async def test_a_portal_tells_the_direction_at_a_simulated_door():
    scene = DoorScene(5)
    url = MetratecAtSimulator(scene, interval=0.02).url
    async with open_reader(url) as reader, reader.inventory_stream() as stream:
        portal = Portal(stream, outside=scene.outside, inside=scene.inside)
        crossed = await take(
            (one async for one in portal if one.epc not in scene.strays), 10, within=60
        )
    trips = scene.trip(0), scene.trip(1)
    assert {one.epc: one.direction for one in crossed} == {
        epc: trip.direction for trip in trips for epc in trip.epcs
    }


@pytest.mark.parametrize("read", [None, ("tid", 0, 6), ("user", 0, 2)])
async def test_a_capture_replays_as_it_was_read(sim, tmp_path, cli, read):
    sim.field.add("AAAA"), sim.field.add("BBBB", antenna=2)
    async with open_reader(sim.url, record=tmp_path / "capture") as reader:
        await reader.set_antennas([0, 2])
        async with reader.inventory_stream(read=read) as stream:
            await asyncio.sleep(0.3)
            await reader.read("user", 0, 1, tag="AAAA")
            await asyncio.sleep(0.3)
            await stream.stop()
            live = [one async for one in stream]
    replayed = [one async for one in Replay(tmp_path / "capture")]
    assert len(live) > 8
    assert [(*one[:3], one.data) for one in replayed] == [(*one[:3], one.data) for one in live]
    rows = (await asyncio.to_thread(cli, "decode", tmp_path / "capture")).rows
    assert "AT+MUX" in {row["name"] for row in rows}


async def test_encoding_goes_on_after_a_crash_that_followed_the_lock(
    at, sim, tmp_path, monkeypatch
):
    tag = sim.field.add(bytes(12))
    job = {"log": tmp_path / "log", "access_password": 7, "kill_password": 8, "lock": True}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(EncodeLog, "finish", lambda *_: 1 / 0)
        await encode_tags(at, [EPC], **job)
    (done,) = await encode_tags(at, [EPC], timeout=5, **job)
    assert (done.tid, tag.epc, tag.access_password, tag.kill_password) == (tag.tid, EPC, 7, 8)
    assert tag.locks[LockArea.EPC] is LockState.SECURED


async def test_a_check_names_a_bad_antenna_once_and_old_firmware(sim):
    sim.field.add("AAAA")
    sim._model = sim._model._replace(name="PLRM", firmware="0102")
    sim._run("AT+MUX=2")
    sim.set_antenna_fault(1)
    result = await checkup(sim.url, duration=0.2)
    assert [found.subject for found in result.faults] == ["antenna 1"]
    verdicts = {found.subject: found.verdict for found in result.findings}
    assert (verdicts["antenna 0"], verdicts["firmware"]) == (Verdict.OK, Verdict.WARNING)
    assert Verdict.DIFFERS not in verdicts.values()


async def test_a_check_never_transmits_in_another_region_than_the_urls(sim):
    result = await checkup(f"{sim.url}?region=fcc")
    assert [found.subject for found in result.faults] == ["region"]
    assert not [line for line in sim.lines if line.startswith(("AT+REG=", "AT+CINV"))]
    assert "AT+INV" not in sim.lines


def test_a_setup_file_carries_everything_to_another_reader(cli, tmp_path):
    first, second, path = MetratecAtSimulator(0), MetratecAtSimulator(0), tmp_path / "setup.toml"
    for line in ("REG=FCC", "EMX=2,0,0,0", "PWR=9,20,20,20,7", "MUX=2,5", "SES=2", "Q=9,8,10"):
        first._run(f"AT+{line}")
    assert cli("setup", "save", first.url, path).status == 0
    assert cli("setup", "apply", second.url, path).status == 0
    shown = cli("setup", "show", second.url).rows
    assert shown == cli("setup", "show", first.url).rows and shown[0]["antennas"] == [1, 4]
    table = cli("setup", "show", first.url, "--format", "table").out.splitlines()
    pairs = ["=".join([*line.split(), ""][:2]) for line in table]
    third = MetratecAtSimulator(0)
    assert cli("setup", "set", third.url, "multiplexers=2,0,0,0").status == 0
    assert cli("setup", "set", third.url, *pairs).rows == shown


def test_a_commands_power_and_antennas_are_put_back(cli):
    sim = MetratecAtSimulator(1)
    for line in ("AT+PWR=9,20,20,7", "AT+MUX=2,3"):
        sim._run(line)
    assert cli("inventory", sim.url, "--power", 25, "--antenna", 0).rows
    assert (sim._state.powers, sim._state.antennas_in_turn) == ([9, 20, 20, 7], [2, 3])


def test_a_count_and_a_sweep_cover_the_antennas_and_name_a_bad_one(cli):
    sim = MetratecAtSimulator(0, interval=0.005)
    for antenna in range(3):
        sim.field.add(EPC[:-1] + bytes([antenna]), antenna=antenna)
    sim._run("AT+MUX=3")
    sim.set_antenna_fault(2)
    counted = cli("count", sim.url, "--duration", 0.4)
    assert len(counted.out.splitlines()) == 2
    assert "antenna 2" in counted.err
    swept = cli("sweep", sim.url, "--power", "10,20", "--duration", 0.1)
    assert swept.out and sim._state.powers == [30] * 4


async def test_a_reader_without_a_threshold_names_min_rssi():
    config = ReaderConfig("metratec-at+sim://?model=deskid-v2", min_rssi=-75)
    async with Fleet({"desk": config}) as fleet:
        await until(lambda: fleet.health()["desk"].error)
        assert "presence has a min_rssi" in fleet.health()["desk"].error
