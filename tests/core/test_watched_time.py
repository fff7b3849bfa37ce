"""Watched time is time in which the radio was known to run, on readers of every habit."""

import asyncio
import contextlib

import pytest

from nur_async import ANY_TAG, Bank, NoTagError, NurReader, ReaderWarning, open_reader
from nur_async.services import Arrived, Departed, Presence
from nur_async.sim import NurSimulator
from tests.support.clock import now, take
from tests.support.rigs import SIMULATORS, served

HABITS = {
    "usual": {},
    "no acks": {"asks_for_acks": False},
    "no empty reports": {"reports_empty_rounds": False},
    "endless rounds": {"ends_empty_rounds": False},
    "neither": {"asks_for_acks": False, "reports_empty_rounds": False},
}
every_habit = pytest.mark.parametrize("habit", HABITS.values(), ids=HABITS)


async def nothing_for(seconds, events):
    with pytest.raises(TimeoutError):
        print(await take(events, within=seconds))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "seconds", [4, *(pytest.param(s, marks=pytest.mark.slow) for s in (2, 9, 30))]
)
@pytest.mark.parametrize("gap", ["hang", "blocked loop", "unplug"])
async def test_no_tag_departs_over_a_gap(family, gap, seconds):
    sim = SIMULATORS[family](200, interval=0.1)
    async with served(sim, "memory") as url, open_reader(url) as reader:
        await reader.set_antennas([0, 1, 2, 3]) if family == "nur" else None
        async with reader.inventory_stream() as stream:
            events = Presence(stream, depart_after=1)
            assert {type(event) for event in await take(events, 200)} == {Arrived}
            for _ in range(2):
                await nothing_for(2, events)
                if gap == "blocked loop":
                    asyncio.get_running_loop()._clock.now += seconds
                else:
                    sim.hang() if gap == "hang" else sim.unplug()
                    await nothing_for(seconds, events)
                    sim.resume() if gap == "hang" else sim.plug_in()
                await nothing_for(6, events)


@every_habit
@pytest.mark.parametrize("model", ["nur2", "l2"])
@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.slow
async def test_a_tag_departs_from_an_empty_field_whatever_else_goes_on(habit, model, busy):
    sim = NurSimulator(1, model=model, **habit)

    async def read_twice_a_second():
        while busy:
            with contextlib.suppress(NoTagError):
                await reader.read(Bank.TID, 0, 2, tag=ANY_TAG)
            await asyncio.sleep(0.5)

    async with NurReader(sim.url) as reader, reader.inventory_stream() as stream:
        events, reading = Presence(stream), asyncio.create_task(read_twice_a_second())
        await take(events)
        await nothing_for(5, events)
        tag, began = sim.field.remove(sim.field[0]), now()
        assert isinstance((await take(events))[0], Departed)
        is_quiet = habit not in (HABITS["usual"], HABITS["no acks"])
        assert 3 <= now() - began < (20 if is_quiet else 12 if busy else 4.1)
        sim.field.add(tag)
        assert isinstance((await take(events, within=5))[0], Arrived)
        reading.cancel()
        await asyncio.wait([reading])


async def test_on_metratec_too_frequent_commands_do_not_stop_the_clock():
    sim = SIMULATORS["metratec"](0)
    async with open_reader(f"{sim.url}?region=etsi") as reader, reader.inventory_stream() as stream:
        for _ in range(20):
            await reader.inventory()
            await asyncio.sleep(0.5)
        await stream.stop()
        assert 8 < [batch async for batch in stream.batches()][-1].watched <= 10.5


@every_habit
async def test_every_habit_streams_in_session_two_and_answers_commands(habit):
    sim = NurSimulator(0, interval=1, factory=True, **habit)
    async with NurReader(sim.url) as reader, reader.inventory_stream(session=2) as stream:
        for wait in (0.3, 2.2, 7.1, 33.4):
            await asyncio.sleep(wait)
            async with asyncio.timeout(8.1):
                await reader.ping()
            await asyncio.sleep(0.1)
            tags = [sim.field.add(bytes([int(wait), n])) for n in range(20)]
            assert {read.epc for read in await take(stream, 20, within=6)} == {t.epc for t in tags}
            sim.field.clear()
    assert not sim.transmitting and not reader.stats.reconnects


@pytest.mark.slow_after_first
@every_habit
async def test_a_hung_reader_is_noticed_whatever_its_habit(habit):
    sim = NurSimulator(0, **habit)
    async with NurReader(sim.url) as reader, reader.inventory_stream():
        await asyncio.sleep(30)
        sim.hang()
        await asyncio.sleep(23 if habit else 11)
        assert not reader.connected
        sim.resume()


@pytest.mark.slow
async def test_without_acks_a_round_that_may_be_lost_is_counted_and_told():
    sim = NurSimulator(3, asks_for_acks=False)
    async with NurReader(sim.url) as reader, reader.inventory_stream():
        warnings = reader.notifications(ReaderWarning)
        await asyncio.sleep(65)
        assert reader.stats.lost_rounds == 0
        await reader.ping()
        assert reader.stats.lost_rounds == 1 and "round" in (await take(warnings))[0].message


async def test_an_empty_field_is_never_pinged(nur, module):
    module.field.clear()
    async with nur.inventory_stream() as stream:
        module.requests.clear()
        batches = await take(stream.batches(heartbeat=0.5), 60)
        assert batches[-1].watched == pytest.approx(30, rel=0.05)
        assert {request[0] for request in module.requests} == {0x2B, 0x39}  # health; the restart


@pytest.mark.parametrize(("interval", "pause"), [(0.6, 0.5), (0.1, 0.09), (0.05, 0.05)])
async def test_a_metratec_tag_departs_although_commands_come_in_every_round(interval, pause):
    sim = SIMULATORS["metratec"](1, interval=interval)

    async def poll():
        while True:
            await reader.gpio.get(0)
            await asyncio.sleep(pause)

    async with open_reader(f"{sim.url}?region=etsi") as reader, reader.inventory_stream() as stream:
        events = Presence(stream)
        await take(events)
        polling = asyncio.create_task(poll())
        await nothing_for(4, events)
        sim.field.clear()
        began = now()
        assert isinstance((await take(events, within=7))[0], Departed) and now() - began >= 2.5
        polling.cancel()
        await asyncio.wait([polling])


async def test_a_host_that_stalls_again_and_again_is_not_watching(family):
    sim = SIMULATORS[family](1, interval=0.1)
    async with (
        served(sim, "memory") as url,
        open_reader(url) as reader,
        reader.inventory_stream() as stream,
    ):
        await asyncio.sleep(1)
        for _ in range(6):
            asyncio.get_running_loop()._clock.now += 3.2
            await asyncio.sleep(0.11)
        await stream.stop()
        assert 1 < [batch async for batch in stream.batches()][-1].watched < 3
