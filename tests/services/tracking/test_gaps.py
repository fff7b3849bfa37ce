"""A passage says when a reader did not watch, and an outage neither merges nor hides pallets."""

import asyncio
import contextlib
import time

import pytest

from nur_async import Batch, TagRead
from nur_async.services import Fleet, ListRow, Portal, ReaderConfig, Replay, compare_tags
from nur_async.services.gateway.message_parser import parse_message
from nur_async.services.gateway.messages import message_of
from nur_async.sim import DoorScene, NurSimulator
from tests.services.tracking.test_portal import OTHER, beam, door, groups, through, walk
from tests.support.rigs import SIMULATORS, served
from tests.support.site import EPC, EPOCH

GATE = {"outside": [0], "inside": [1], "trigger_pin": 0, "trigger_reader": "door"}


@pytest.fixture(autouse=True)
async def host_clock(monkeypatch):
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: EPOCH + loop.time())


@contextlib.asynccontextmanager
async def watching(sim, gate, antennas=(0, 1), **options):
    """Yield the fleet, and a list that gets its passages."""

    async def collect():
        async for passage in Portal(fleet, **gate):
            passages.append(passage)

    passages = []
    async with served(sim, "memory") as url:
        config = ReaderConfig(url, antennas=antennas, inputs=[0], **options)
        async with Fleet({"door": config}) as fleet:
            collecting = asyncio.create_task(collect())
            await fleet.ready()
            yield fleet, passages
            await asyncio.sleep(12)
            await fleet.stop()
            await collecting


async def stay(sim, epc, *antennas):
    for antenna in antennas:
        tag = sim.field.add(epc, antenna=antenna)
        await asyncio.sleep(1.5)
        sim.field.remove(tag)


async def lose(outage, sim, fleet, seconds):
    if outage == "reboot":
        sim.reboot(seconds)
    elif outage == "hang":
        sim.hang()
    else:
        await fleet.pause()
    await asyncio.sleep(seconds)
    if outage == "hang":
        sim.resume()
    await fleet.resume()
    await fleet.ready()
    await asyncio.sleep(6 if seconds > 5 else 0)  # for the next attempt to connect


@pytest.mark.slow_after_first
@pytest.mark.parametrize("report_after", [None, 0.5])
@pytest.mark.parametrize(("outage", "seconds"), [("reboot", 2), ("hang", 40), ("pause", 2)])
async def test_two_pallets_stay_apart_and_one_stays_whole(
    family, outage, seconds, report_after, tmp_path
):
    sim, path = SIMULATORS[family](0, interval=0.2), tmp_path / "door.jsonl"
    gate = GATE | {"report_after": report_after}
    async with watching(sim, gate, record=path) as (fleet, passages):
        sim.set_input(0, True)
        await stay(sim, EPC, 0, 1)
        await lose(outage, sim, fleet, seconds)
        await stay(sim, OTHER, 1, 0)
        sim.set_input(0, False)
        await asyncio.sleep(12)
        sim.set_input(0, True)
        tag = sim.field.add(EPC, antenna=1)
        await asyncio.sleep(1.5)
        await lose(outage, sim, fleet, seconds)
        sim.field.remove(tag)
        await stay(sim, EPC, 0, 0)
        sim.set_input(0, False)
    replayed = [passage async for passage in Portal(Replay(path), **gate)]
    for told in (passages, replayed):
        assert groups(told) == [("in", [EPC]), ("out", [OTHER]), ("out", [EPC])]
        assert all("reader door did not read" in passage.problems[0] for passage in told)
        assert told[0].time < told[1].opened_at


@pytest.mark.slow_after_first
@pytest.mark.parametrize("report_after", [None, 0.5])
async def test_a_door_without_an_outage_has_no_problems(family, report_after):
    gate = GATE | {"outside": [0, 1], "inside": [2, 3], "report_after": report_after}
    async with watching(SIMULATORS[family](DoorScene(3)), gate, range(4)) as (_, passages):
        await asyncio.sleep(18)
    assert [(one.direction, one.problems) for one in passages] == [("in", ()), ("out", ())]
    assert "problems" not in passages[0].as_json()


@pytest.mark.parametrize("interval", [0.02, 0.5, 3])
@pytest.mark.slow
async def test_nor_has_a_slow_reader_or_an_empty_field(family, interval):
    sim = SIMULATORS[family](0, interval=interval)
    async with watching(sim, GATE | {"report_after": 0.5}) as (_, passages):
        for epc in (None, EPC, None, None):
            await asyncio.sleep(7.1)
            sim.set_input(0, True)
            await (stay(sim, epc, 0, 0, 1, 1) if epc else asyncio.sleep(1))
            sim.set_input(0, False)
    assert [passage.problems for passage in passages] == [()] * 4


@pytest.mark.slow_after_first
async def test_nor_has_one_whose_slow_rounds_a_lamp_interrupts(family, tmp_path):
    sim, path = SIMULATORS[family](2, interval=1.5), tmp_path / "door.jsonl"
    gate = GATE | {"report_after": 0.5}
    async with watching(sim, gate, outputs=[1], record=path) as (fleet, passages):
        await asyncio.sleep(5)
        for high in (True, False) * 4:
            sim.set_input(0, high)
            await fleet["door"].gpio.set(1, high)
            await asyncio.sleep(2.3)
    for told in (passages, [passage async for passage in Portal(Replay(path), **gate)]):
        assert [passage.problems for passage in told] == [()] * 4


@pytest.mark.slow_after_first
async def test_a_pause_that_is_shorter_than_a_slow_round_is_a_gap_all_the_same(family):
    sim = SIMULATORS[family](2, interval=1.5)
    async with watching(sim, GATE) as (fleet, passages):
        await asyncio.sleep(6.1)
        sim.set_input(0, True)
        await lose("pause", sim, fleet, 1)
        sim.set_input(0, False)
    assert "reader door did not read" in passages[0].problems[0]


@pytest.mark.slow_after_first
async def test_a_reader_that_was_removed_and_added_again_is_named(family):
    sim = SIMULATORS[family](1, interval=0.2)
    async with watching(sim, GATE | {"report_after": 0.5}) as (fleet, passages):
        await asyncio.sleep(3)
        await fleet.remove("door")
        await asyncio.sleep(2)
        region = "etsi" if family == "metratec" else None
        await fleet.add("door", ReaderConfig(sim.url, antennas=[0, 1], region=region))
        for high in (True, False, True, False):
            sim.set_input(0, high)
            await asyncio.sleep(3)
    assert [len(passage.problems) for passage in passages] == [1, 0]
    assert "reader door did not read" in passages[0].problems[0]


def test_a_reader_that_is_removed_for_good_is_not_waited_for():
    site = door(trigger_pin=2)
    site.play(1, a={}, b={0: -70})
    site.tracker.update(Batch([], reader="b", watched=site.clocks["b"], removed=True))
    site.play(5, a={})
    (passage,) = through(site, 0, 1) + site.play(4, a={})
    assert not passage.problems


@pytest.mark.parametrize("is_removed", [False, True])
@pytest.mark.parametrize(("seconds", "problems"), [(0.25, 1), (2, 0)])
def test_reads_that_end_just_after_the_barrier_clears(is_removed, seconds, problems):
    site = door(trigger_pin=2)
    beam(site, True)
    walk(site, 0)
    beam(site, False)
    site.play(seconds, a={1: -50})
    removal = Batch([], reader="a", watched=site.clocks["a"], removed=True)
    (passage,) = site.tracker.update(removal) if is_removed else site.tracker.finish()
    assert ["reads ended just after" in problem for problem in passage.problems] == [
        True
    ] * problems


async def test_a_reader_that_falls_silent_just_before_the_verdict():
    sim = NurSimulator(0, interval=0.1)
    async with watching(sim, GATE | {"report_after": 0.5}) as (_, passages):
        sim.set_input(0, True)
        await stay(sim, EPC, 0, 1)
        sim.set_input(0, False)
        await asyncio.sleep(0.05)
        sim.hang()
        await asyncio.sleep(1)
        sim.resume()
    assert "did not read for the last 0.5 s" in passages[0].problems[0]


@pytest.mark.parametrize(("afterwards", "direction"), [((1,), "in"), ((), "unknown")])
def test_tags_that_pass_with_no_edge_seen_get_a_passage(afterwards, direction):
    site = door(trigger_pin=2)
    events = site.play(5, OTHER, a={1: -70}) + walk(site, 0)
    site.now += 2
    events += walk(site, *afterwards) + site.play(12, OTHER, a={1: -70})
    assert groups(events) == [(direction, [EPC])] and events[0].problems


def test_an_outage_with_only_strays_gives_nothing_and_spoils_no_later_passage():
    site = door(trigger_pin=2)
    events = site.play(5, OTHER, a={1: -70})
    site.now += 20
    events += site.play(5, OTHER, a={1: -70}) + site.play(5, a={})
    events += through(site, 0, 1) + site.play(4, a={})
    assert groups(events) == [("in", [EPC])] and not events[0].problems


@pytest.mark.parametrize("at_first", [{"b": {1: -70}}, {}])
def test_a_side_whose_reader_is_down_is_named(at_first):
    site = door(outside=["a"], inside=["b"], trigger_pin=2)
    site.play(1, a={0: -50}, **at_first)
    beam(site, True)
    beam(site, False, later=1)
    (passage,) = site.play(12, a={0: -50})
    assert [problem.split(" did")[0] for problem in passage.problems] == ["reader b"]


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_round_that_a_large_pallet_makes_long_is_no_gap(is_timed):
    site = door(trigger_pin=2)
    walk(site, 0)
    beam(site, True)
    site.now += 1.5
    at, count = EPOCH + site.now, 3 if is_timed else 200
    tags = [
        TagRead(bytes([n]), -50, 0, received_at=at, seen_at=at - 1.4 * is_timed)
        for n in range(count)
    ]
    site.tracker.update(Batch(tags, reader="a", watched=site.clocks["a"]))
    beam(site, False, later=0.1)
    (passage,) = site.play(3, a={0: -50}) + site.tracker.finish()
    assert not passage.problems


async def test_a_passage_that_is_cut_short_says_so_to_subscribers_and_in_a_comparison():
    site = door(trigger_pin=2)
    beam(site, True)
    walk(site, 0, 1)
    (passage,) = site.tracker.finish()
    assert "while the input was active" in passage.problems[0]
    assert parse_message(message_of(passage, "site").payload).event.problems == passage.problems
    assert compare_tags([ListRow(1, EPC)], passage).problems == passage.problems
