"""A portal's barrier is a level, and a fleet's readers come and go."""

import asyncio
import contextlib
import random
import time

import pytest

from nur_async import InputChanged, open_reader
from nur_async.services import Departed, Fleet, Moved, Portal, Presence, ReaderConfig, Replay
from nur_async.sim import NurSimulator
from tests.services.tracking.test_portal import BARRIER, OTHER, groups
from tests.support.cases import sampled
from tests.support.clock import now, take
from tests.support.rigs import SIMULATORS, served
from tests.support.site import EPC, EPOCH

SIDES = {"outside": [0], "inside": [1], "trigger_pin": 0, "trigger_reader": "door"}


@pytest.fixture(autouse=True)
async def host_clock(monkeypatch):
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: EPOCH + loop.time())


async def carry(sim, epc, start, end):
    sim.set_input(0, True)
    tag = sim.field.add(epc, antenna=start)
    await asyncio.sleep(1.5)
    tag.antenna = end
    await asyncio.sleep(1.5)
    sim.field.remove(tag)


async def two_pallets(sim):
    """The first is in the door from the start, and clears the barrier during a reboot."""
    await carry(sim, EPC, 0, 1)
    sim.reboot()
    sim.set_input(0, False)
    await asyncio.sleep(4)
    await carry(sim, OTHER, 1, 0)
    sim.set_input(0, False)


@pytest.mark.parametrize("report_after", [None, 0.5])
@pytest.mark.parametrize("in_a_fleet", [False, True])
@pytest.mark.slow_after_first
async def test_unreported_edges_count_live_and_in_a_replay(in_a_fleet, report_after, tmp_path):
    sim, path, options = (
        NurSimulator(0),
        tmp_path / "door.jsonl",
        SIDES | {"report_after": report_after},
    )
    pallets = asyncio.create_task(two_pallets(sim))
    await asyncio.sleep(0)
    async with contextlib.AsyncExitStack() as stack:
        if in_a_fleet:
            door = ReaderConfig(sim.url, antennas=[0, 1], inputs=[0], record=path)
            portal = Portal(await stack.enter_async_context(Fleet({"door": door})), **options)
        else:
            reader = await stack.enter_async_context(open_reader(sim.url, record=path, name="door"))
            await reader.set_antennas([0, 1])
            await reader.gpio.configure({0: BARRIER})
            inputs = reader.notifications(InputChanged)
            portal = Portal(reader.inventory_stream(), **options, inputs=inputs)
        live = await take(portal, 2)
        await portal.aclose()
    await pallets
    assert groups(live) == [("in", [EPC]), ("out", [OTHER])]
    assert groups([passage async for passage in Portal(Replay(path), **options)]) == groups(live)


@pytest.mark.parametrize("adaptive", [False, True])
async def test_the_tags_of_a_removed_reader_leave_its_zone(adaptive):
    dock, hall = NurSimulator(0), NurSimulator(0)
    dock.field.add(EPC)
    dock.field.add(OTHER, min_power_dbm=0)
    async with Fleet({"dock": dock.url, "hall": hall.url}) as fleet:
        events = Presence(fleet, adaptive=adaptive, zones={"a": ["dock"], "b": ["hall"]})
        await take(events, 2)
        hall.field.add(OTHER, min_power_dbm=20)
        await asyncio.sleep(2)
        await fleet.remove("dock")
        told = {(type(event), event.epc, event.zone) for event in await take(events, 2, within=1)}
        assert told == {(Departed, EPC, "a"), (Moved, OTHER, "b")}
        hall.field.clear()
        (last,) = await take(events)
        assert (type(last), last.zone, events.present()) == (Departed, "b", [])


@pytest.mark.parametrize("trigger", [False, True])
async def test_a_portal_reports_what_a_removed_reader_had_under_way(trigger):
    sim, sides = NurSimulator(0), SIDES if trigger else {"outside": [0], "inside": [1]}
    async with Fleet({"door": ReaderConfig(sim.url, antennas=[0, 1], inputs=[0])}) as fleet:
        coming = asyncio.create_task(take(Portal(fleet, **sides), within=4))
        await carry(sim, EPC, 0, 1)
        await fleet.remove("door")
        assert [event.direction for event in await coming] == ["in"]


async def in_out_and_in(sim):
    """Nothing is read between the pallets, so that only empty batches come then."""
    for number, way in enumerate([(0, 1), (1, 0), (0, 1)]):
        await asyncio.sleep(8)
        await carry(sim, bytes([0, number]), *way)
        sim.set_input(0, False)
    await asyncio.sleep(5)


@pytest.mark.parametrize("report_after", [None, 0.5])
@pytest.mark.parametrize("taken_in_time", sampled([0, 1], quick=[1]))
@pytest.mark.slow_after_first
async def test_a_loop_that_is_late_or_held_up_gets_the_same_passages(
    family, taken_in_time, report_after
):
    sim = SIMULATORS[family](0, interval=0.2)
    async with served(sim, "memory") as url:
        door = ReaderConfig(url, antennas=[0, 1], inputs=[0])
        async with Fleet({"door": door}) as fleet:
            portal = Portal(fleet, **SIDES, report_after=report_after)
            early, _ = await asyncio.gather(take(portal, taken_in_time), in_out_and_in(sim))
            passages = early + await take(portal, 3 - taken_in_time)
            await portal.aclose()
    assert groups(passages) == [("in", [b"\0\0"]), ("out", [b"\0\1"]), ("in", [b"\0\2"])]


@pytest.mark.slow
async def test_a_departure_that_waited_in_a_backlog_has_its_own_time():
    sim = NurSimulator(1)
    async with Fleet({"door": sim.url}) as fleet:
        events = Presence(fleet, depart_after=3)
        await take(events)
        sim.field.clear()
        left_at = time.time()
        await asyncio.sleep(30)
        (departed,) = await take(events)
    assert 3 <= departed.time - left_at < 4


async def watched_in(capture):
    return max([batch.watched async for batch in Replay(capture).batches(heartbeat=1)])


async def test_an_empty_report_from_before_an_outage_adds_no_time_to_a_replay(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(random, "uniform", lambda low, high: high)  # the pauses between reconnects
    sim, path = NurSimulator(0, interval=0.2), tmp_path / "door.jsonl"
    sim.field.add(EPC, antenna=0)
    async with Fleet({"door": ReaderConfig(sim.url, antennas=[0, 1], record=path)}) as fleet:
        events = Portal(fleet, outside=[0], inside=[1])
        await asyncio.sleep(5.02)
        sim.field.clear()
        sim.hang()
        await asyncio.sleep(11)
        sim.resume()
        await asyncio.sleep(10)
        await events.aclose()
    assert 9 < await watched_in(path) < 15.5


async def test_nor_do_commands_beside_trackers_with_different_heartbeats(tmp_path):
    sim, path, began = NurSimulator(0, interval=1), tmp_path / "door.jsonl", now()
    async with open_reader(sim.url, record=path) as reader, reader.inventory_stream() as stream:
        await reader.set_antennas(range(4))
        trackers = [stream.tee(), stream.tee()]
        for tee, heartbeat in zip(trackers, (0.1, 0.9), strict=True):
            tee.batches(heartbeat=heartbeat)
        for number in range(8):
            await asyncio.sleep(3 + number / 8)
            await reader.set_power(15 + number)
    assert 15 < await watched_in(path) <= now() - began
