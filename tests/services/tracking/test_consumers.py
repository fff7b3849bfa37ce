"""Any number of trackers, beside the application's own loop, each see every read."""

import asyncio
import contextlib
import gc
import itertools
import time

import pytest

from nur_async import Batch, InputChanged, NurReader, StreamError, TagRead
from nur_async.core.backlog import KEPT_FOR_A_LOOP
from nur_async.core.fan_out import IDLE_SECONDS
from nur_async.services import Arrived, Departed, Fleet, Portal, Presence, ReaderConfig
from nur_async.sim import NurSimulator
from tests.support.clock import take, until

pytestmark = pytest.mark.usefixtures("no_task_is_left")

KINDS = ["stream", "bare stream", "fleet", "stream's tee", "fleet's tee"]
SIDES = {"outside": [0, 1], "inside": [2, 3]}


@pytest.fixture
def module():
    sim = NurSimulator(0)
    for number in range(40):
        sim.field.add(number.to_bytes(2), antenna=number % 4)
    return sim


@contextlib.asynccontextmanager
async def opened(kind, sim, **options):
    """Yield a source whose reader is named "door", and what stops it."""
    tee = options if "tee" in kind else None
    if "fleet" in kind:
        async with Fleet({"door": ReaderConfig(sim.url, antennas=range(4))}) as fleet:
            yield fleet if tee is None else fleet.tee(**tee), fleet.stop
        return
    async with NurReader(sim.url, name="door") as reader:
        await reader.set_antennas(range(4))
        stream = reader.inventory_stream(**options if tee is None else {})
        source = stream if tee is None else stream.tee(**tee)
        async with contextlib.nullcontext() if "bare" in kind else stream:
            yield source, stream.stop


async def everything(items):
    return [item async for item in items]


async def reads_of_presence(presence):
    await everything(presence)
    return sum(event.reads for event in presence.present())


async def reads_of_portal(portal):
    return sum(crossed.reads for crossed in await everything(portal))


async def reads_of_loop(source):
    return len(await everything(source))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "order",
    [
        pytest.param(order, id=str(order), marks=[pytest.mark.slow] * (order != (2, 0, 1)))
        for order in itertools.permutations(range(3))
    ],
)
async def test_each_consumer_sees_every_read_in_any_order(module, kind, order):
    async with opened(kind, module) as (source, stop):
        await asyncio.sleep(0.2)
        makers = [
            lambda: reads_of_presence(Presence(source)),
            lambda: reads_of_portal(Portal(source, **SIDES)),
            lambda: reads_of_loop(source),
        ]
        counting = asyncio.gather(*(makers[n]() for n in (*order, 0, 1)))
        await asyncio.sleep(0.5)
        module.reboot()
        await asyncio.sleep(0.5)
        await stop()
        counts = await counting
    assert len(set(counts)) == 1 and 0 <= module.reads_reported - counts[0] <= 40 < counts[0]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_after_first
async def test_a_loop_and_a_tracker_that_begin_late_lose_nothing(module, kind):
    async with opened(kind, module) as (source, stop):
        late, first = Presence(source), asyncio.create_task(reads_of_presence(Presence(source)))
        await asyncio.sleep(2)
        others = asyncio.gather(reads_of_loop(source), reads_of_presence(late))
        await asyncio.sleep(1)
        await stop()
        assert [await first, *await others] == [module.reads_reported] * 3
    assert module.reads_reported > 1000


@pytest.mark.parametrize("kind", ["stream", "fleet", "stream's tee"])
@pytest.mark.slow_after_first
async def test_what_a_finished_tracker_took_does_not_come_again(module, kind):
    async with opened(kind, module) as (source, _):
        gone = module.field.remove
        async for event in Presence(source):
            if isinstance(event, Departed):
                break
            if event.epc == bytes(2):
                gone(event.epc)
        assert bytes(2) not in {event.epc for event in await take(Presence(source), 39)}
        assert bytes(2) not in {tag.epc for tag in await take(source, 200)}


async def test_a_bare_stream_ends_with_its_last_consumer(module, nur):
    stream = nur.inventory_stream()
    one, two = Presence(stream), Presence(stream)
    await take(one)
    await take(two)
    await one.aclose()
    await asyncio.sleep(0.5)
    assert module.streaming
    del two
    gc.collect()
    await until(lambda: not module.streaming, within=1)
    with pytest.raises(StreamError, match="ended with its first loop"):
        await anext(stream)


async def test_a_lone_slow_tracker_stops_the_radio_and_loses_nothing(module, caplog):
    async with opened("stream", module, buffer=100) as (stream, stop):
        presence = Presence(stream)
        await take(presence)
        await asyncio.sleep(4 * IDLE_SECONDS)
        assert not module.streaming
        await stop()
        assert await reads_of_presence(presence) == module.reads_reported < 300
    assert not caplog.records


@pytest.mark.slow_after_first
@pytest.mark.parametrize("idle", ["never read", "left", "left loop"])
@pytest.mark.parametrize("kind", ["stream", "stream's tee"])
async def test_an_unread_consumer_holds_up_nobody_for_long_and_can_go_on(
    module, kind, idle, caplog
):
    async with opened(kind, module, buffer=100) as (source, stop):
        unread, presence = source if idle == "left loop" else Presence(source), Presence(source)
        if idle != "never read":
            await take(unread)
        counting = asyncio.create_task(reads_of_presence(presence))
        await asyncio.sleep(IDLE_SECONDS + 1)
        before = module.reads_reported
        await asyncio.sleep(1)
        assert module.reads_reported > before + 500
        assert caplog.text.count("held up the others") == 1
        module.field.add("abcd")
        async for item in unread:
            if item.epc.hex() == "abcd":
                break
        await stop()
        assert await counting == module.reads_reported


@pytest.mark.parametrize("kind", ["stream", "fleet"])
@pytest.mark.slow
async def test_the_source_keeps_a_bounded_number_for_a_loop_that_never_came(module, kind, caplog):
    async with opened(kind, module) as (source, stop):
        counting = asyncio.create_task(reads_of_presence(Presence(source)))
        await until(lambda: module.reads_reported > KEPT_FOR_A_LOOP + 500)
        looping = asyncio.create_task(reads_of_loop(source))
        await asyncio.sleep(0.1)
        await stop()
        assert 0 < await looping < 500 and await counting == module.reads_reported
    assert not caplog.records


async def test_closing_a_tee_ends_its_trackers_and_counts_their_losses(module):
    async with opened("stream's tee", module, buffer=50, overflow="drop_oldest") as (tee, _):
        presence = Presence(tee)
        await asyncio.sleep(1)
        assert isinstance(await anext(presence), Arrived) and tee.dropped > 500
        await tee.aclose()
        await everything(presence)
        assert module.streaming


@pytest.mark.parametrize("kind", KINDS)
async def test_every_source_checks_names(module, kind):
    async with opened(kind, module) as (source, _):
        with pytest.raises(ValueError, match="no reader is named 'dor'"):
            Presence(source, zones={"dock": ["dor"]})


@pytest.mark.parametrize("named", ["door", None])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_after_first
async def test_a_barrier_that_is_high_at_the_start_and_clears_in_a_reboot(kind, named):
    module = NurSimulator(1)
    module.set_input(0, True)
    async with opened(kind, module) as (source, _):
        portal = Portal(source, **SIDES, trigger_pin=0, trigger_reader=named)
        passage = asyncio.create_task(take(portal))
        await asyncio.sleep(2)
        module.reboot(0.5)
        module.set_input(0, False)
        assert (await passage)[0].reader == "door"
        await portal.aclose()


async def test_a_trigger_needs_inputs_if_the_source_does_not_say_whose_it_is():
    async def reads():
        yield TagRead(b"")

    for source in (reads(), Fleet({"a": "sim://", "b": "sim://"})):
        with pytest.raises(ValueError, match="trigger_pin needs inputs="):
            Portal(source, **SIDES, trigger_pin=0)


async def test_a_subscription_as_the_trigger_begins_with_the_level(module, nur):
    module.set_input(0, True)
    await take(nur.gpio.levels(0))
    async with nur.inventory_stream() as stream:
        portal = Portal(stream, **SIDES, trigger_pin=0, inputs=nur.notifications(InputChanged))
        asyncio.get_running_loop().call_later(2, module.set_input, 0, False)
        assert await take(portal)
        await portal.aclose()


class Arrivals:
    """A source with a new tag in each of 200 batches, which counts those that were taken."""

    def __init__(self, clock):
        self.clock, self.taken = clock, 0

    async def batches(self, *, heartbeat=None):
        for self.taken in range(1, 201):
            yield Batch([TagRead(self.taken.to_bytes(4), received_at=self.clock())], watched=0.0)
        await asyncio.Event().wait()


@pytest.fixture
async def busy_turns():
    """Make each turn of the loop take 50 ms, and return a list with an item for each."""

    def other_work():
        nonlocal handle
        turns.append(None)
        loop._clock.now += 0.05
        handle = loop.call_soon(other_work)

    loop, turns = asyncio.get_running_loop(), []
    handle = loop.call_soon(other_work)
    yield turns
    handle.cancel()


async def test_presence_over_a_generator_catches_up_on_a_busy_loop(busy_turns):
    async with contextlib.aclosing(Presence(Arrivals(time.time))) as presence:
        busy_turns.clear()
        assert len(await take(presence, 200, within=1000)) == 200
        assert len(busy_turns) < 20


@pytest.mark.parametrize("recorded_at", [0.0, 1.5e9, 1e10])
async def test_a_recording_is_not_read_ahead_of_its_events_on_a_busy_loop(busy_turns, recorded_at):
    source = Arrivals(lambda: recorded_at)
    async with contextlib.aclosing(Presence(source)) as presence:
        for number in range(1, 6):
            await anext(presence)
            assert source.taken == len(presence.present()) == number
