import asyncio
import gc
from dataclasses import replace

import pytest

from nur_async import Bank, Batch, TagRead, open_reader
from nur_async.services import Arrived, Departed, Portal, Presence
from nur_async.sim import NurSimulator
from nur_async.sim.nur.models import MODELS
from tests.support.clock import now, take
from tests.support.rigs import served
from tests.support.site import EPC, kinds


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


@pytest.mark.slow_after_first
@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("blindness", ["unplug", "hang", "slow boot", "full buffer"])
async def test_nothing_departs_while_the_reader_is_not_watching(door, sim, blindness, adaptive):
    """The tags stay hidden for a moment afterwards, or their reads would cover for the clock."""
    async with door.inventory_stream(buffer=30) as stream:
        events = Presence(stream, depart_after=4, max_depart_after=4, adaptive=adaptive)
        await take(events, 3)
        tags = list(sim.field)
        if blindness == "full buffer":
            await asyncio.sleep(30)
        waiting = asyncio.ensure_future(anext(events))
        if blindness == "slow boot":
            sim.reboot(downtime=6)
        elif blindness != "full buffer":
            getattr(sim, blindness)()
            await asyncio.sleep(30)
            sim.plug_in()
            sim.resume()
        sim.field.clear()
        stranger = sim.field.add(EPC)
        arrived = await asyncio.wait_for(waiting, 20)
        assert (type(arrived), arrived.epc) == (Arrived, EPC)
        with pytest.raises(TimeoutError):
            await take(events, within=0.5)
        for tag in tags:
            sim.field.add(tag)
        sim.field.remove(stranger)
        (departed,) = await take(events, within=6)
        assert (type(departed), departed.epc) == (Departed, EPC)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("tags", [1, 2, 4])
async def test_nothing_departs_while_four_antennas_take_a_second_each(tags, adaptive):
    sim = NurSimulator(tags, interval=4)
    async with open_reader(sim.url) as reader:
        await reader.set_antennas([0, 1, 2, 3])
        async with reader.inventory_stream() as stream:
            events = Presence(stream, adaptive=adaptive)
            assert kinds(await take(events, tags)) == [Arrived] * tags
            with pytest.raises(TimeoutError):
                await take(events, within=90)
            sim.field.clear()
            assert kinds(await take(events, tags, within=40)) == [Departed] * tags


@pytest.mark.parametrize(("key", "count"), [("epc", 1), ("epc+data", 2)])
async def test_twins_are_told_apart_by_their_data(door, sim, key, count):
    sim.field.clear()
    async with door.inventory_stream(read=(Bank.TID, 0, 2)) as stream:
        for tid in ("E2000001", "E2000002"):  # in turn, since a NUR round reports an EPC once
            twin = sim.field.add(EPC, tid=tid)
            await asyncio.sleep(0.5)
            sim.field.remove(twin)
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


async def slow_reads(count, antennas=(0,)):
    for number in range(count):
        await asyncio.sleep(1)
        for antenna in antennas:
            yield TagRead(number.to_bytes(2), -50, antenna)


class SlowBatches:
    """A source whose batches are a generator, which a cancellation would end."""

    def __init__(self, reads):
        self._reads = reads

    async def batches(self, *, heartbeat=None):
        began = now()
        async for read in self._reads:
            yield Batch([read], watched=now() - began)


async def impatiently(events):
    found = []
    while True:
        try:
            async with asyncio.timeout(0.3):
                found.append(await anext(events))
        except TimeoutError:
            continue
        except StopAsyncIteration:
            return found


@pytest.mark.parametrize("wrap", [lambda reads: reads, SlowBatches])
@pytest.mark.parametrize(
    "service",
    [
        lambda source: Presence(source, depart_after=100),
        lambda source: Portal(source, outside=[0], inside=[1]),
    ],
)
async def test_two_impatient_consumers_lose_nothing(service, wrap, no_task_is_left):
    events = service(wrap(slow_reads(20)))
    one, other = await asyncio.gather(impatiently(events), impatiently(events))
    assert sorted(int.from_bytes(event.epc) for event in one + other) == list(range(20))


async def test_consumers_of_a_stream_take_turns_and_survive_timeouts(nur, module):
    async with nur.inventory_stream() as stream:
        events = Presence(stream)
        consumers = asyncio.gather(impatiently(events), impatiently(events))
        await asyncio.sleep(1)
        for number in range(7):
            module.field.add(number.to_bytes(2))
        await asyncio.sleep(1)
        await stream.stop()
        one, other = await consumers
    assert len({event.epc for event in one + other}) == 10 and min(len(one), len(other)) >= 4


async def test_a_failing_source_first_gives_what_was_settling():
    async def reads():
        yield TagRead(EPC)
        raise OSError("gone")

    events = Presence(reads(), adaptive=True)
    assert type(await anext(events)) is Arrived
    with pytest.raises(OSError, match="gone"):
        await anext(events)
    assert [event async for event in events] == []


@pytest.mark.parametrize("how", ["closed", "dropped"])
async def test_nothing_runs_on_after_its_consumer_has_left(how, no_task_is_left):
    events = Presence(slow_reads(100))
    with pytest.raises(TimeoutError):
        await take(events, within=0.5)
    if how == "closed":
        await events.aclose()
        assert [event async for event in events] == []
    else:
        del events
        gc.collect()
        await asyncio.sleep(0.01)


def test_what_is_no_source_is_refused():
    with pytest.raises(ValueError, match=r"source must be .* not list"):
        Presence([TagRead(EPC)])


@pytest.mark.parametrize("antennas", [4, 8, 16])
async def test_many_slow_antennas_make_no_tag_depart(antennas, monkeypatch):
    monkeypatch.setitem(MODELS, "nur2", MODELS["nur2"].with_ports(16))
    sim = NurSimulator(0, interval=8)
    tag = sim.field.add(EPC, antenna=0)
    async with open_reader(sim.url) as reader, reader.inventory_stream() as stream:
        await reader.set_antennas(range(antennas))
        presence = Presence(stream)
        assert kinds(await take(presence)) == [Arrived]
        with pytest.raises(TimeoutError):
            await take(presence, within=60)
        sim.field.remove(tag)
        assert kinds(await take(presence, within=20)) == [Departed]


async def test_an_event_equals_one_made_of_the_first_releases_fields():
    async def reads():
        yield TagRead(EPC, -50, 1, pc=0x0800, received_at=5.0, reader="door")

    expected = Arrived(EPC, None, "door", 1, 5.0, 1, -50, 0.0)
    (event,) = [event async for event in Presence(reads())]
    assert event == expected and event in {expected}
    assert event != replace(expected, zone="dock")
