"""Every iterator survives timeouts, shares fairly, and can give several consumers every read."""

import asyncio
import contextlib
import gc
import random

import pytest

from nur_async import InputChanged, NurReader, StreamError
from nur_async.services import Arrived, Fleet, Presence
from nur_async.sim import NurSimulator
from tests.support.clock import take, until
from tests.support.rigs import frame

pytestmark = pytest.mark.usefixtures("no_task_is_left")


@pytest.fixture(params=["stream", "bare stream", "fleet", "tee", "fleet's tee"])
async def source(request, module):
    """Something with `batches`, and what stops it."""
    if "fleet" in request.param:
        async with Fleet({"door": module.url}) as fleet:
            yield fleet.tee() if "tee" in request.param else fleet, fleet.stop
        return
    async with NurReader(module.url) as reader:
        stream = reader.inventory_stream()
        async with contextlib.nullcontext() if "bare" in request.param else stream:
            yield stream.tee() if request.param == "tee" else stream, stream.stop


async def impatient(items, seed):
    """All that `items` gives, with a timeout around each wait."""
    rng, got = random.Random(seed), []
    while True:
        try:
            async with asyncio.timeout(rng.choice([0, 0, 0.001, 0.0125, 1])):
                item = await anext(items)
            got += getattr(item, "tags", [item])
        except TimeoutError:
            pass
        except StopAsyncIteration:
            return got


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "ways", ["ib", *(pytest.param(w, marks=pytest.mark.slow) for w in ("i", "b", "ii", "bb", "si"))]
)
async def test_timeouts_and_rivals_lose_no_read(source, module, ways):
    reads, stop = source
    kinds = {"s": lambda: reads, "i": lambda: aiter(reads), "b": reads.batches}
    loops = [kinds[way]() for way in ways]
    working = asyncio.gather(*(impatient(items, seed) for seed, items in enumerate(loops)))
    await asyncio.sleep(3)
    await stop()
    shares = await working
    every = [id(read) for share in shares for read in share]
    assert len(every) == len(set(every)) == module.reads_reported > 100
    assert min(map(len, shares)) > len(every) / 10


@pytest.mark.slow_after_first
@pytest.mark.parametrize("tags", [1, 50])
async def test_workers_that_never_await_share_evenly(source, module, tags):
    module.field.clear()
    for number in range(tags):
        module.field.add(number.to_bytes(2))

    async def count():
        return len([read async for read in source[0]])

    working = asyncio.gather(count(), count(), count())
    await asyncio.sleep(2)
    await source[1]()
    shares = await working
    assert max(shares) - min(shares) <= 1 < min(shares)


async def test_events_are_shared_in_turn_and_survive_timeouts(nur, module):
    events = nur.notifications(InputChanged)

    async def pins():
        return [event.pin async for event in events]

    with pytest.raises(TimeoutError):
        await take(events, within=1)
    working = asyncio.gather(pins(), pins())
    for pin in range(6):
        module.notify(0x81, bytes([pin, 1]))
    await asyncio.sleep(1)
    events.close()
    assert await working == [[0, 2, 4], [1, 3, 5]]


async def test_health_changes_survive_a_timeout(module):
    async with Fleet({"door": module.url}) as fleet:
        changes = fleet.health_changes()
        await until(lambda: fleet.health()["door"].connected)
        await take(changes)
        with pytest.raises(TimeoutError):
            await take(changes, within=1)
        await fleet.pause("door")
        assert (await take(changes))[0].paused and not module.streaming
        module.unplug()
        assert not (await take(changes))[0].connected


async def test_a_fleet_that_is_paused_from_the_start_never_transmits(module):
    async with Fleet({"door": module.url}) as fleet:
        await fleet.pause()
        await asyncio.sleep(2)
        module.reboot()
        await asyncio.sleep(2)
        assert fleet.health()["door"].connected and not module.reads_reported
        await fleet.resume()
        assert (await take(fleet.batches()))[0].watched < 0.1


async def test_presence_runs_beside_the_applications_own_loop(nur, module):
    async with nur.inventory_stream() as stream:
        events, copy = Presence(stream.tee()), stream.tee()
        reads = await take(stream, 90)
        assert [type(event) for event in await take(events, 3)] == [Arrived] * 3
        assert await take(copy, 90) == reads


async def test_each_tee_has_its_own_bound(nur, module):
    async with nur.inventory_stream() as stream:
        lossy = stream.tee(buffer=5, overflow="drop_oldest")
        await take(stream, 100)
        assert module.streaming and lossy.dropped == nur.stats.reads - 5 == nur.stats.drops
        strict = stream.tee(buffer=5)
        await until(lambda: not module.streaming, within=1)
        await take(strict, 12, within=1)
        await until(lambda: not module.streaming, within=1)
        del strict
        gc.collect()
        await until(lambda: module.streaming, within=1)


async def test_a_stream_that_is_read_only_through_tees_holds_them_not_up(nur):
    async with nur.inventory_stream(buffer=10) as stream:
        assert await take(stream.tee(), 100, within=5)
        assert nur.stats.pauses == 0
        with pytest.raises(StreamError, match="only the tees"):
            await anext(stream)


async def test_a_bare_stream_runs_until_its_last_consumer_is_gone(nur, module):
    tee = nur.inventory_stream().tee()
    await take(tee, 10)
    await tee.aclose()
    await until(lambda: not module.streaming, within=1)


def report(number, tags=1, head="8200 00"):
    record = f"0ec44c1b00543a0d0000080201{number:04x}"
    return frame(f"{head} {number % 7:02x} 0000 04" + record * tags, 1)


@pytest.mark.parametrize("odd", [b"", report(99, 2), report(99, head="8200 01"), frame("9f00", 1)])
@pytest.mark.parametrize("way", ["reads", "batches", "both"])
async def test_reports_in_one_read_equal_the_same_reports_one_by_one(scripted, script, way, odd):
    reports = [*map(report, range(40)), odd, *map(report, range(40, 80))]

    async def heard(pieces):
        async with scripted.inventory_stream() as stream:
            for piece in pieces:
                script.send(piece)
            await asyncio.sleep(0.001)
            await stream.stop()
            first = await take(stream.batches(), 3) if way == "both" else []
            rest = [item async for item in (stream.batches() if way == "batches" else stream)]
        return [
            ([tag.epc for tag in item.tags], item.rounds, item.stopped)
            if hasattr(item, "tags")
            else item._replace(received_at=0)
            for item in first + rest
        ]

    one_by_one = await heard(reports)
    assert len(one_by_one) >= 80 and await heard([b"".join(reports)]) == one_by_one


async def test_the_overrun_allowance_is_whole_again_after_each_pause(monkeypatch):
    monkeypatch.setattr("nur_async.core.backlog.OVERRUN_BYTES", 1000)
    async with (
        NurReader(NurSimulator(4).url) as reader,
        reader.inventory_stream(buffer=2) as stream,
    ):
        for _ in range(20):
            await asyncio.sleep(0.2)
            await take(stream, 3)
    assert reader.stats.pauses >= 19


async def test_a_tee_that_comes_after_the_unread_backlog_has_filled_gets_reads(nur):
    async with nur.inventory_stream(buffer=10) as stream:
        await until(lambda: nur.stats.pauses)
        assert await take(stream.tee(), 100, within=5)


async def test_a_full_backlog_is_kept_for_a_loop_that_starts_together_with_a_tee(nur):
    async with nur.inventory_stream(buffer=10) as stream:
        await until(lambda: nur.stats.pauses)
        assert all(await asyncio.gather(take(stream.tee(), 5), take(stream, 30)))


@pytest.mark.parametrize("tee_comes_after", [0, 1])
async def test_a_fleets_own_loop_may_start_later_than_its_tee(tee_comes_after):
    async with Fleet({"door": NurSimulator(400).url}) as fleet:
        if tee_comes_after:
            await asyncio.sleep(tee_comes_after)
        copies = await take(fleet.tee(), 5000, within=5)
        assert set(copies) <= set(await take(fleet, 7000, within=5))


async def test_a_fleet_that_is_read_only_through_tees_keeps_a_bounded_backlog(monkeypatch):
    monkeypatch.setattr("nur_async.core.fan_out.DEFAULT_BUFFER", 3000)
    async with Fleet({"door": NurSimulator(400).url}) as fleet:
        await take(fleet.tee(), 5000, within=5)
        with pytest.raises(StreamError, match="only the tees"):
            await anext(fleet)


@pytest.mark.slow
async def test_a_busy_reader_starves_no_other_behind_a_slow_consumer():
    sims = {"busy": NurSimulator(400, interval=0.1), "calm": NurSimulator(1, interval=0.1)}
    async with Fleet({name: sim.url for name, sim in sims.items()}) as fleet:
        await asyncio.sleep(1)
        batches, names = fleet.batches(), []
        for _ in range(60):
            names.append((await anext(batches)).reader)
            await asyncio.sleep(0.1)
    assert names[30:].count("calm") >= 10
