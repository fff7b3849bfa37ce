import asyncio
import sys

import pytest

from nur_async import Bank, Batch, TagRead, open_reader
from nur_async.services import Arrived, Departed, Moved, Presence
from nur_async.services.tracking import PresenceTracker
from tests.support.clock import now, take, until
from tests.support.rigs import served

EPC = b"\x30\x34"


class Scene:
    """Ten batches a second from each reader, about one tag."""

    def __init__(self):
        self.tracker, self.clocks = PresenceTracker(), {}

    def play(self, seconds, **heard):
        """`heard` gives each running reader's RSSI by antenna."""
        events = []
        for _ in range(round(seconds * 10)):
            for reader, levels in heard.items():
                at = self.clocks[reader] = self.clocks.get(reader, 0) + 0.1
                reads = [
                    TagRead(EPC, rssi, antenna, received_at=at) for antenna, rssi in levels.items()
                ]
                events += self.tracker.update(Batch(reads, reader=reader, watched=at))
        return events


def places(events):
    return [(type(event), event.reader, event.antenna) for event in events]


def test_a_stay_with_its_count_peak_and_dwell():
    scene = Scene()
    (arrived,) = scene.play(1, a={0: -60}) + scene.play(1, a={0: -50}) + scene.play(2.9, a={})
    (departed,) = scene.play(0.4, a={})
    assert (type(arrived), arrived.reads, arrived.dwell) == (Arrived, 1, 0)
    assert (type(departed), departed.reads, departed.peak_rssi) == (Departed, 20, -50)
    assert departed.dwell == pytest.approx(1.9) and not scene.tracker.present()


def test_two_antennas_that_hear_a_tag_about_equally_do_not_trade_it():
    scene, events = Scene(), []
    for _ in range(10):
        events += scene.play(2, a={0: -51, 1: -49}) + scene.play(2, a={0: -49, 1: -51})
    events += scene.play(0.5, a={0: -60, 1: -40}) + scene.play(2, a={0: -50, 1: -50})
    assert places(events + scene.play(4, a={})) == [(Arrived, "a", 0), (Departed, "a", 0)]


@pytest.mark.parametrize("old", [{0: -60}, {}])
def test_a_tag_moves_to_an_antenna_that_leads_for_long_enough(old):
    scene = Scene()
    scene.play(1, a={0: -60})
    assert not scene.play(0.9, a=old | {1: -50})
    (moved,) = scene.play(5, a=old | {1: -50})
    assert (type(moved), moved.from_antenna, moved.antenna) == (Moved, 0, 1)


def test_without_rssi_only_silence_at_home_moves_a_tag():
    scene = Scene()
    assert places(scene.play(5, a={0: None, 1: None})) == [(Arrived, "a", 0)]
    assert places(scene.play(2, a={1: None})) == [(Moved, "a", 1)]
    assert scene.tracker.present()[0].peak_rssi is None


def test_a_reader_that_is_down_keeps_its_tags_but_not_those_that_moved_on():
    scene = Scene()
    scene.play(1, a={0: -50})
    assert not scene.play(60, b={})
    events = scene.play(2, b={0: -50}) + scene.play(4, b={})
    assert places(events) == [(Moved, "b", 0), (Departed, "b", 0)] and events[0].from_reader == "a"


def test_one_stray_read_elsewhere_is_no_move_and_home_is_found_again():
    scene = Scene()
    events = scene.play(1, a={0: -50}) + scene.play(2, a={}) + scene.play(0.1, a={1: -70})
    events += scene.play(2, a={}) + scene.play(5, a={0: -50}) + scene.play(4, a={})
    assert places(events) == [(Arrived, "a", 0), (Departed, "a", 0)]


def test_memory_follows_the_tags_present():
    tracker = PresenceTracker()
    tracker.update(Batch([TagRead(n.to_bytes(4)) for n in range(5000)]))
    assert len(tracker.update(Batch([], watched=4))) == 5000
    assert sys.getsizeof(tracker._ledger.stays) < 300


@pytest.fixture
async def door(sim, no_task_is_left):
    async with served(sim, "memory") as url, open_reader(url) as reader:
        yield reader


async def test_departure_fires_in_a_silent_field(door, sim):
    async with door.inventory_stream() as stream:
        events = Presence(stream, depart_after=2)
        assert {type(event) for event in await take(events, 3)} == {Arrived}
        assert len(events.present()) == 3
        sim.field.clear()
        began = now()
        assert {type(event) for event in await take(events, 3)} == {Departed}
        assert 1.9 < now() - began < 2.8


@pytest.mark.parametrize("blindness", ["unplug", "hang", "slow boot", "full buffer", "command"])
async def test_nothing_departs_while_the_reader_is_not_watching(door, sim, blindness):
    async with door.inventory_stream(buffer=30) as stream:
        events = Presence(stream, depart_after=1)
        await take(events, 3)
        if blindness == "full buffer":
            await asyncio.sleep(30)
        waiting = asyncio.ensure_future(anext(events))
        if blindness == "command":
            async with door._link.operation():
                await asyncio.sleep(4)
        elif blindness == "slow boot":
            sim.reboot(downtime=4)
        elif blindness != "full buffer":
            getattr(sim, blindness)()
            await asyncio.sleep(30)
            sim.plug_in()
            sim.resume()
        await asyncio.sleep(30)
        assert not waiting.done()
        gone = sim.field.remove(sim.field[0])
        await until(waiting.done, within=2)
        assert (type(waiting.result()), waiting.result().epc) == (Departed, gone.epc)


@pytest.mark.parametrize(("key", "count"), [("epc", 1), ("epc+data", 2)])
async def test_twins_are_told_apart_by_their_data(door, sim, key, count):
    sim.field.clear()
    for tid in ("E2000001", "E2000002"):
        sim.field.add(EPC, tid=tid)
    async with door.inventory_stream(read=(Bank.TID, 0, 2)) as stream:
        await asyncio.sleep(1)
        await stream.stop()
        assert len([event async for event in Presence(stream, key=key)]) == count


async def test_any_iterable_of_reads_will_do(no_task_is_left):
    async def reads():
        yield TagRead(EPC, reader="quiet")
        for _ in range(50):
            yield TagRead(b"\1\1", reader="busy")
            await asyncio.sleep(0.1)
        await asyncio.sleep(5)

    found = [(type(event), event.reader) async for event in Presence(reads())]
    assert found == [(Arrived, "quiet"), (Arrived, "busy"), (Departed, "quiet"), (Departed, "busy")]
