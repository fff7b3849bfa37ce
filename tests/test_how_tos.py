"""The programs of the how-tos for services do what their pages say, also through a reboot."""

import asyncio
import contextlib
import re
import signal
import struct
import time
from binascii import crc_hqx
from dataclasses import replace
from pathlib import Path

import pytest

from nur_async import Bank, NurReader
from nur_async.services import Fleet, ListRow, ReaderConfig, Replay, load_config
from nur_async.sim import DoorScene, NurSimulator
from tests.support.bench import benches, epcs_up_to
from tests.support.clock import now, until
from tests.support.rigs import SIMULATORS, needs_posix, served
from tests.support.site import EPOCH

HOW_TOS = Path(__file__).parents[1] / "docs" / "how-to"


def block(page, language):
    text = (HOW_TOS / f"{page}.md").read_text("utf-8")
    return re.search(rf"^```{language}\n(.*?)^```", text, re.M | re.S)[1]


def loaded(page):
    exec(block(page, "python").replace("asyncio.run(main())", ""), names := {})
    return names


@contextlib.asynccontextmanager
async def running(page, **settings):
    """Yield the lines that a page's program prints, and its task."""
    lines = []
    names = loaded(page)
    names |= settings | {"print": lambda *words: lines.append(" ".join(map(str, words)))}
    task = asyncio.create_task(names["main"]())
    try:
        yield lines, task
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def test_the_two_door_service_is_short():
    assert len(block("two-doors", "python").splitlines()) < 80


@needs_posix
@pytest.mark.slow
async def test_the_two_door_service_prints_what_its_page_shows():
    shown = block("two-doors", "text").splitlines()[:-1]
    async with running("two-doors") as (lines, _):
        await until(lambda: len(lines) >= len(shown))
    assert sorted(lines) == sorted(shown)


@needs_posix
@benches()
@pytest.mark.slow_after_first
async def test_the_two_door_service_with_a_reboot_in_mid_passage(bench):
    barrier, green, red = 0, 1, 2
    fleets, other = [], NurSimulator(0)

    def keep_fleet(readers):
        fleets.append(Fleet(readers))
        return fleets[0]

    async def reboot():
        before = reader.stats.reconnects
        await bench.reboot()
        await until(lambda: reader.connected and reader.stats.reconnects > before, within=20)

    async def send_pallet(tags, antennas):
        count = len(lines)
        await bench.tags(tags, antennas[0])
        await asyncio.sleep(0.8)
        await bench.pin(barrier, True)
        await asyncio.sleep(0.3)
        await reboot()
        await bench.tags(tags, antennas[1])
        await asyncio.sleep(1.1)
        await bench.pin(barrier, False)
        await bench.tags(0)
        await until(lambda: len(lines) > count, within=3)
        await asyncio.sleep(0.4)
        return lines[-1], await reader.gpio.get(green), await reader.gpio.get(red)

    await bench.tags(0)
    settings = {
        "DOORS": {"door-1": bench.url, "door-2": other.url},
        "SHIPMENT": [ListRow(row, epc) for row, epc in enumerate(epcs_up_to(5))],
        "Fleet": keep_fleet,
    }
    async with running("two-doors", **settings) as (lines, service):
        await until(lambda: lines)
        await fleets[0].ready()
        reader = fleets[0]["door-1"]
        result = await send_pallet(5, (0, 2))
        assert result == ("door-1: 5 in, 0 missing, 0 extra", True, False)
        await asyncio.sleep(4)
        result = await send_pallet(4, (3, 1))
        assert result == ("door-1: 4 out, 1 missing, 0 extra", False, True)
        await reboot()
        assert await reader.gpio.get(red)
        signal.raise_signal(signal.SIGTERM)
        await asyncio.wait_for(service, 10)
    assert len([line for line in lines if "did not read" not in line]) == 3 and not other.connected
    async with NurReader(bench.url) as reader:
        assert (await reader.gpio.state(red)).enabled and not await reader.gpio.get(red)


@benches()
@pytest.mark.parametrize("closes", ["during", "after"])
async def test_the_cabinet_whose_door_is_open_at_a_reboot(bench, closes):
    epcs = [epc.hex() for epc in epcs_up_to(3)]
    async with running("cabinet", URL=bench.url) as (lines, _):
        await until(lambda: lines, within=20)
        await bench.pin(0, True)
        await bench.tags(2)
        await asyncio.sleep(0.5)
        await bench.reboot()
        if closes == "after":
            await asyncio.sleep(3)
            assert len(lines) == 1, "it counted while the door was open"
        await bench.pin(0, False)
        await until(lambda: len(lines) > 1, within=20)
    assert lines == [f"added {epcs} taken []", f"added [] taken {epcs[2:]}"]


async def test_the_cabinet_on_every_family(sim):
    async with served(sim, "memory") as url, running("cabinet", URL=url) as (lines, _):
        await until(lambda: lines)
        sim.set_input(0, True)
        await asyncio.sleep(0.5)
        sim.field.add("abcd")
        sim.reboot(0.5)
        sim.set_input(0, False)
        await until(lambda: len(lines) > 1)
    assert lines[-1] == "added ['abcd'] taken []"


def add_sensor(sim, epc, power, code, crc_error=0):
    """Add a tag with the memory of a Magnus S3 that reads 2000 at 10 C, and 2600 at 70 C."""
    points = bytes.fromhex("7d07 0945 1770")
    crc = crc_hqx(points, 0xFFFF) ^ 0xFFFF ^ crc_error
    user = bytes(16) + crc.to_bytes(2) + points + bytes.fromhex("0000 1f00 0000")
    tid = "E282403B" + epc.zfill(16)
    tag = sim.field.add(epc, tid=tid, user=user, access_password=0x0BADF00D)
    tag.memory[Bank.RESERVED] += bytes(16) + struct.pack(">3H", 200, power, code)


async def test_the_temperature_tag_and_its_capture(module, tmp_path):
    add_sensor(module, "aaaa", 12, 2115)
    add_sensor(module, "bbbb", 25, 2115)
    add_sensor(module, "cccc", 12, 2115, crc_error=1)
    capture = tmp_path / "sensors.jsonl"

    def recorded(*args, **options):
        return replace(ReaderConfig(*args, **options), record=capture)

    async with running("temperature", URL=module.url, ReaderConfig=recorded) as (lines, _):
        await until(lambda: len(lines) > 10)
    assert set(lines[1:]) == {"aaaa 21.5 C", "cccc its calibration is not valid"}
    replayed = {(tag.epc.hex(), tag.data.hex()) async for tag in Replay(capture)}
    assert ("aaaa", "00c8000c0843") in replayed and len(replayed) == 3


def test_a_gateways_file_takes_the_same_filters(tmp_path):
    (path := tmp_path / "gateway.toml").write_text("""
        [readers.shelf]
        url = "sim://"
        filters = [
            { select = { bank = "user", bit_address = 0xE0, mask = "" }, action = "clear_keep" },
            { select = { bank = "user", bit_address = 0xD0, mask = "1F" } },
            { select = { bank = "tid", bit_address = 0, mask = "E282403" }, action = "keep_clear" },
        ]
    """)
    assert load_config(path).readers["shelf"].filters == loaded("temperature")["FILTERS"]
    path.write_text(path.read_text().replace("keep_clear", "drop"))
    with pytest.raises(ValueError, match=r"readers.shelf.filters.2.action: action must be one of"):
        load_config(path)


@needs_posix
@pytest.mark.slow
@pytest.mark.parametrize("downtime", [0.05, 1])
async def test_the_two_door_service_through_a_reboot_on_every_family(family, downtime, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: EPOCH + now())
    scene = DoorScene()
    sim = SIMULATORS[family](scene)
    async with served(sim, "memory") as url, running("two-doors", DOORS={"door": url}) as (told, _):
        await asyncio.sleep(scene.trip(0).crosses)
        sim.reboot(downtime)
        await asyncio.sleep(5)
    *warnings, verdict = told[1:]
    if downtime < 0.5 and family != "metratec-at":  # which does not announce its restart
        assert re.match(r"door: (8|9|10) in", verdict) and not warnings
    else:
        assert re.match(r"door: \d+ in", verdict) and len(warnings) == 1
        assert float(re.search(r"did not read for up to (\S+) s", warnings[0])[1]) < downtime + 0.8


@needs_posix
async def test_the_two_door_service_outlives_a_lamp_command_that_times_out():
    sim = NurSimulator(0)
    async with running("two-doors", DOORS={"door-1": sim.url}) as (lines, service):
        await until(lambda: sim.streaming)
        for high in (True, False):
            await asyncio.sleep(1)
            sim.set_input(0, high)
        sim.faults.inject("drop", 3, on="replies")
        await until(lambda: service.done() or "no reply" in lines[-1])
        assert not service.done()


async def test_the_cabinet_counts_again_after_a_timeout():
    sim = NurSimulator(1)
    async with running("cabinet", URL=sim.url) as (lines, service):
        await until(lambda: lines)
        sim.faults.inject("drop", 3, on="replies")
        sim.set_input(0, True)
        sim.set_input(0, False)
        await until(lambda: service.done() or lines[-1] == "added [] taken []")
        assert not service.done() and "no reply" in lines[1]
