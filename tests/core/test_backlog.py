"""The bounded queue behind `async for`, and a source's several queues, with no reader."""

import asyncio

import pytest

from nur_async import Batch, StreamError, TagRead
from nur_async.core.fan_out import FanOut
from nur_async.core.stream import Batches, Items
from tests.support.clock import take


def reads(*numbers):
    return [TagRead(bytes([number]), reader="door") for number in numbers]


def numbers(tags):
    return [tag.epc[0] for tag in tags]


class Source(FanOut):
    """Its reports are lists of numbers."""

    def __init__(self, buffer=1000, overflow="pause"):
        super().__init__(self.decode, buffer, overflow)
        self.demands, self.drops, self.told = 0, [], []
        self.items, self.batches = Items(self, self.own, None), Batches(self, self.own, None)

    @staticmethod
    def decode(report, watched):
        return Batch(reads(*report), rounds=7, watched=watched)

    def demand(self):
        self.demands += 1

    def dropped(self, count):
        self.drops.append(count)

    def needs_changed(self):
        self.told.append((self.full, self.ended))

    def report(self, *report, size=0, watched=1.5):
        self.put(report, len(report), size, watched)

    def report_pairs(self, count, watched=0):
        for first in range(0, count, 2):
            self.report(first, first + 1, watched=watched)

    def tee(self, buffer=1000, overflow="pause"):
        return Batches(self, self.branch(buffer, overflow), None)


@pytest.mark.parametrize(
    ("buffer", "overflow", "name"),
    [(0, "pause", "buffer"), (10**9 + 1, "pause", "buffer"), (1, "block", "overflow")],
)
def test_a_bad_bound_is_named(buffer, overflow, name):
    assert Source(1) and Source(10**9)
    with pytest.raises(ValueError, match=f"^{name} must"):
        Source(buffer, overflow)


async def test_it_is_full_at_its_bound_and_until_it_has_drained():
    source = Source(5)
    for _ in range(2):
        source.report(1, 2)
        source.report()  # counts as one
        source.report(3)
        assert not source.full
        source.report(4)
        assert source.told[-1] == (True, False)
        await take(source.batches, 3)
        assert source.full
        await take(source.batches)
        assert source.told[-1] == (False, False)
    assert source.demands == 1


async def test_the_oldest_reports_are_dropped_whole_but_never_the_latest():
    source = Source(4, "drop_oldest")
    for report in ([], [1, 2], [3], [4], [5]):
        source.report(*report)
    assert (source.drops, source.own.dropped, source.full) == ([0, 2], 2, False)
    source.report(*range(10, 16))
    assert source.own.dropped == 5
    assert numbers(await take(source.items, 6)) == [*range(10, 16)]


@pytest.mark.parametrize(("stopped", "allowance"), [(False, 32 << 20), (True, 1 << 20)])
async def test_the_overrun_is_bounded_and_its_allowance_is_whole_after_a_pause(stopped, allowance):
    source = Source(1)
    for is_last_pause in (False, False, True):
        source.source_stopped()  # it is not full, so that changes nothing
        source.report(1)
        if stopped:
            source.source_stopped()
        source.report(2, size=allowance - 800)
        source.report(3)
        assert source.full
        if is_last_pause:
            source.report(4)
        assert numbers(await take(source.items, 3)) == [1, 2, 3]
    assert source.ended and numbers(await take(source.items)) == [4]
    with pytest.raises(StreamError, match=r"^the reader ignores the stop"):
        await anext(source.items)


@pytest.mark.parametrize("way", ["items", "batches"])
async def test_one_consumer_gets_the_error_after_the_backlog(way):
    source = Source(1)
    source.report(1)
    source.end(StreamError("first"))
    source.own.end(StreamError("second"))
    assert source.told[-1] == (False, True) and not source.own.full
    loop = getattr(source, way)
    outcomes = await asyncio.gather(*(anext(loop) for _ in range(3)), return_exceptions=True)
    assert [repr(outcome) for outcome in outcomes[1:]] == [
        "StreamError('first')",
        "StopAsyncIteration()",
    ]
    assert source.demands == 0 and [batch async for batch in source.tee()] == []


async def test_discarding_drops_what_is_decoded_too_and_complains_to_all():
    source = Source()
    source.report(*range(50))
    source.report(1)
    await anext(source.items)
    source.own.discard(StreamError("gone"))
    for loop in (source.items, source.batches):
        with pytest.raises(StreamError, match="gone"):
            await anext(loop)


async def test_a_batch_after_single_reads_is_the_rest_of_theirs():
    source = Source()
    source.report(*range(50), watched=2)
    source.report(60, watched=3)
    assert numbers(await take(source.items, 2)) == [0, 1]
    assert await take(source.batches, 2) == [
        Batch(reads(*range(2, 50)), rounds=7, watched=2),
        Batch(reads(60), rounds=7, watched=3),
    ]
    source.report(61, watched=4)
    source.report(*range(32), watched=5)
    source.report(62, 63, watched=6)
    assert len(await take(source.items, 34)) == 34
    assert await anext(source.batches) == Batch(reads(63), rounds=7, watched=6)


@pytest.mark.parametrize("ways", ["i", "b", "ib", "bi", "bib", "bbiiib", "b" * 16 + "i"])
async def test_reports_come_in_order_however_they_are_taken(ways):
    source, got = Source(), []
    source.report_pairs(100, watched=4)
    source.end()
    for way in ways:
        got += [await anext(source.items)] if way == "i" else (await anext(source.batches)).tags
    if ways[-1] == "i":
        got += [tag async for tag in source.items]
    async for batch in source.batches:
        assert batch.watched == 4
        got += batch.tags
    assert numbers(got) == [*range(100)]


@pytest.mark.parametrize("way", ["items", "batches"])
async def test_rivals_take_one_at_a_time(way):
    source = Source()
    source.report_pairs(40)
    first, second = await asyncio.gather(*(take(getattr(source, way), 5) for _ in range(2)))
    if way == "batches":
        assert [batch.tags[0].epc[0] for batch in first] == [0, 4, 8, 12, 16]
    else:
        assert (numbers(first), numbers(second)) == ([0, 2, 4, 6, 8], [1, 3, 5, 7, 9])


@pytest.mark.parametrize(("way", "each_turn"), [("items", 32), ("batches", 1)])
@pytest.mark.parametrize("is_slow", [True, False])
async def test_a_slow_consumer_lets_other_tasks_run(way, each_turn, is_slow):
    source, loop, taken, seen = Source(), asyncio.get_running_loop(), 0, []
    for first in range(0, 200, 40):
        source.report(*range(first, first + 40))
    source.end()
    async for _ in getattr(source, way):
        if not taken:
            loop.call_soon(lambda: seen.append(taken))  # noqa: B023 - the count by then
            loop._clock.now += 0.0021 if is_slow else 0.0019
        taken += 1
    assert seen == [each_turn if is_slow else taken]


async def test_each_tee_gets_a_list_of_its_own_and_can_fill_the_source():
    source = Source()
    tee = source.tee(buffer=3)
    source.report(1, 2)
    source.put(Batch(reads(3)), 1, 0, 2)
    assert source.full and not source.own.full
    own, copies = await take(source.batches, 2), await take(tee, 2)
    assert own == copies == [Batch(reads(1, 2), rounds=7, watched=1.5), Batch(reads(3))]
    assert own[0].tags is not copies[0].tags


async def test_each_consumer_gets_heartbeats_at_its_own_pace():
    source = Source()
    assert source.heartbeat is None and not source.heartbeat_if_due("door", 9)
    tee = source.branch(10, "pause")
    source.own.heartbeat, tee.heartbeat = 1, 2
    given = [source.heartbeat_if_due("door", watched) for watched in (0.5, 0.99995, 1.5, 2)]
    assert (given, source.heartbeat) == ([False, True, False, True], 1)
    assert [batch.watched for batch in await take(source.batches, 2)] == [0.99995, 2]
    assert await tee.next_batch() == Batch([], reader="door", watched=2)


@pytest.mark.parametrize("is_running", [True, False])
async def test_an_abandoned_backlog_is_discarded_in_the_sources_loop(is_running):
    source, loop = Source(), asyncio.get_running_loop()
    source.report(1)
    if is_running:
        source.runs_in(loop)
    source.abandon(source.own, StreamError("first"))
    source.abandon(source.own, StreamError("second"))
    assert not source.ended
    await asyncio.sleep(0)
    assert source.ended == is_running
    source.runs_in(loop)
    with pytest.raises(StreamError, match="first"):
        await anext(source.items)


async def test_a_stretched_backlog_has_its_own_bound_again_once_it_is_read():
    source = Source(2)
    source.report(1, 2)
    assert not source.own.stretch_to(2) and source.full
    assert source.own.stretch_to(4)
    source.report(3)
    assert not source.full
    await take(source.batches)
    source.report(4)
    assert source.full


async def test_a_broken_cycle_is_told_to_those_whose_heartbeat_is_shorter():
    source = Source()
    source.report(1, watched=3)
    assert source.mark_interruption("door", 4) is None
    source.own.heartbeat = 1
    assert [source.mark_interruption("door", lap) for lap in (0.9, 1)] == [None, 3]
    source.end()
    assert [batch async for batch in source.batches][1:] == [
        Batch([], reader="door", watched=3, interrupted=True)
    ]


@pytest.mark.parametrize(("is_small", "reads_kept"), [(False, 0), (True, 100_000 - 1)])
async def test_an_unread_backlog_gives_way_once_a_tee_is_read(is_small, reads_kept):
    source = Source(1)
    source.own_buffer_is_small = is_small
    tee = source.tee()
    source.report(1)
    assert source.full
    await anext(tee)
    assert not source.full and source.own.ended is not is_small
    source.own.put(Batch([]), reads_kept - 1, 0, 0)
    assert source.own.ended is not is_small
    source.own.put(Batch([]), 1, 0, 0)
    with pytest.raises(StreamError, match=r"^only the tees"):
        await anext(source.items)


async def test_a_tee_goes_on_alone_and_an_overrun_counts_against_it():
    source = Source()
    tee = source.tee(buffer=1)
    source.report(1, watched=2)
    source.report(2, size=10)
    assert source.own.watched == 1.5
    source.own.discard()
    source.report(3)
    assert [numbers(batch.tags) for batch in await take(tee, 3)] == [[1], [2], [3]]
    source.put(Batch(reads(4)), 1, 0, 0)
    assert numbers(await take(Items(source, tee._backlog, None))) == [4]


async def test_a_backlog_that_is_exactly_at_its_bound_drops_nothing():
    source = Source(2, "drop_oldest")
    source.report(1)
    source.report(2)
    assert source.drops == []


def test_abandoning_after_the_loop_has_closed_is_harmless():
    source, loop = Source(), asyncio.new_event_loop()
    source.runs_in(loop)
    loop.close()
    source.abandon(source.own, None)
    source.discard_abandoned()
    assert source.ended
