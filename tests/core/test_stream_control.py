"""The radio and a stream's control, step by step on a toy family."""

import asyncio
import gc
import logging

import pytest

from nur_async import (
    CommandError,
    CommandTimeout,
    ConnectionLost,
    NotReadyError,
    StreamError,
)
from tests.core.toy_steps import fails, operate, told
from tests.support.clock import now, take


async def test_a_reader_that_reports_on_and_ignores_the_stop_ends_the_stream(toy):
    async with toy.stream(buffer=1) as stream:
        toy.plan["stop"] += [CommandTimeout("no")] * 2
        toy.job.receive([1])
        toy.job.receive([2])
        await asyncio.sleep(1)
        assert len(await take(stream, 2)) == 2 and toy.stats.pauses == 1
        await fails(StreamError, "the reader ignores the stop (no)", anext(stream))


async def test_only_an_operation_that_needs_the_radio_pauses_a_stream(toy):
    async with toy.stream() as stream:
        await operate(toy, False)
        for _ in range(2):
            await operate(toy)
        await asyncio.sleep(0.02)
        assert toy.took() == "start work stop work work start"
        await stream.pause()
        await asyncio.sleep(1)
        assert toy.took() == "stop"
        await stream.resume()
        await asyncio.sleep(0.001)
        await fails(
            StreamError,
            "this reader already runs a stream; leave that one first",
            anext(toy.stream()),
        )
        await fails(
            StreamError, "a stream runs once; ask the reader for a new one", stream.__aenter__()
        )
    assert (toy.took(), toy.radio.stream, toy.radio.active) == ("start stop", None, None)


@pytest.mark.parametrize("link_fails", [False, True])
async def test_an_operation_waits_for_the_cycle_and_its_break_is_told(toy, link_fails):
    async with toy.stream(antennas=2) as stream:
        batches = stream.batches(heartbeat=1)
        await asyncio.sleep(1)
        toy.job.receive([1])
        await operate(toy)
        assert [batch.watched for batch in await take(batches, 2)] == [1, 1]
        asyncio.get_running_loop().call_later(
            2, toy.cut if link_fails else lambda: toy.job.receive([])
        )
        began = now()
        await (fails(ConnectionLost, "cut", operate(toy), 2) if link_fails else operate(toy))
        assert now() - began == pytest.approx(2, abs=0.01)


async def test_a_first_start_that_fails_raises_and_a_later_one_is_tried_again(toy):
    toy.plan["start"] += [NotReadyError("hot", 13), None, NotReadyError("hot", 13)]
    await fails(NotReadyError, "hot", toy.stream().__aenter__())
    async with toy.stream() as stream:
        await operate(toy)
        (warning,) = await take(toy.heard)
        assert (warning.message, warning.status) == ("the stream cannot start: hot", 13)
        toy.took()
        await asyncio.sleep(0.9)
        assert toy.took() == ""
        toy.plan["start"].append(CommandError("no", 5))
        await fails(CommandError, "no", anext(stream), after=0.1)


async def test_restarts_restores_and_checks(toy, caplog):
    caplog.set_level(logging.INFO, "nur_async.stream")
    async with toy.stream(antennas=1, checks=True, since_start=7):
        toy.machine.reader_stopped()
        for _ in range(3):
            await asyncio.sleep(2)
            toy.job.receive([1])
        assert (toy.took(), toy.stats.restarts) == ("start start check", 1)
        toy.protocol.last_heard = now()
        toy.plan["refresh"].append(CommandTimeout("no"))
        await asyncio.sleep(1.9)
        assert toy.took() == "stop refresh"
        await asyncio.sleep(0.2)
        assert (toy.took(), toy.stats.restarts) == ("refresh start", 2)
    assert await told(toy) == ["the stream cannot start: no"]
    assert "door: restarting the stream, in case it has stopped unheard" in caplog.messages


@pytest.mark.parametrize(
    ("way", "held_for", "takes", "kept"),
    [("stop", 4, 7, 1), ("aclose", 2, 3, 0), ("loop", 2, 3, 0)],
)
async def test_ending_a_stream_is_bounded(toy, caplog, way, held_for, takes, kept):
    stream = toy.stream(antennas=1)
    loop = aiter(stream)
    asyncio.get_running_loop().call_later(1, toy.job.receive, [1, 2])
    await anext(loop)
    toy.plan["stop"].append(60.0)
    began = now()
    await (loop.aclose() if way == "loop" else getattr(stream, way)())
    assert (toy.machine.scheduler.hold_requests_until() - began, now() - began) == (held_for, takes)
    assert caplog.messages == ["door: the reader has not confirmed the stop yet"]
    assert len([read async for read in stream]) == kept


async def test_stop_waits_for_what_the_jobs_end_leaves_to_undo(toy):
    async with toy.stream() as stream:
        toy.job.ended = lambda: toy.radio.undo_later("end", lambda: toy.step("tidy"))
        await stream.stop()
        assert toy.took() == "start stop tidy"


@pytest.mark.parametrize("is_entered", [True, False])
@pytest.mark.parametrize("way", [aiter, lambda stream: stream.batches()])
async def test_a_bare_stream_ends_with_its_last_loop(toy, way, is_entered):
    stream = toy.stream()
    if is_entered:
        await stream.__aenter__()
    first, second = way(stream), way(stream)
    asyncio.get_running_loop().call_later(1, toy.job.receive, [1])
    await anext(first)
    del first
    await asyncio.sleep(0.001)
    assert toy.took() == "start"
    del second
    await asyncio.sleep(0.001)
    assert toy.took() == ("" if is_entered else "stop")
    if not is_entered:
        words = "this stream ended with its first loop; use `async with` to loop twice"
        await fails(StreamError, words, anext(stream))


async def test_a_tee_has_its_own_bound_and_heartbeat(toy):
    async with toy.stream() as stream, stream.tee(buffer=1, overflow="drop_oldest") as tee:
        with pytest.raises(ValueError, match=r"^heartbeat must"):
            tee.batches(heartbeat=-1)
        batches = tee.batches(heartbeat=1)
        for number in range(3):
            toy.job.receive([number])
        assert ((await anext(tee)).epc, tee.dropped, toy.stats.drops) == (b"\2", 2, 2)
        await asyncio.sleep(1)
        toy.machine.clock.count_until(now())
        toy.heartbeat_if_due()
        batch = await anext(batches)
        assert (batch.reader, batch.watched) == ("door", 1)


async def test_each_pause_and_restart_is_counted_once(toy):
    async with toy.stream(buffer=1) as stream:
        for count in (1, 2):
            await asyncio.sleep(0.1)
            toy.machine.reader_stopped()
            await asyncio.sleep(0.1)
            assert toy.radio.will_undo("stream") and not toy.radio.will_undo("mask")
            toy.job.receive([1])
            await stream.resume()
            await take(stream)
            await stream.resume()
            assert (toy.stats.pauses, toy.stats.restarts) == (count, count)


@pytest.mark.parametrize("way", ["begun", "ended", "dropped"])
async def test_a_bare_stream_cannot_be_entered_later_and_ends_when_it_is_dropped(toy, way):
    stream = toy.stream()
    if way == "ended":
        await stream.aclose()
    else:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(stream), 1)
    if way == "dropped":
        del stream
        gc.collect()
        await asyncio.sleep(0.001)
        assert toy.took() == "start stop"
    else:
        with pytest.raises(StreamError, match="runs once"):
            await stream.__aenter__()


@pytest.mark.parametrize("way", [aiter, lambda tee: tee.batches()])
async def test_a_loop_keeps_its_tee_and_a_dropped_tee_holds_nothing_up(toy, way):
    async with toy.stream() as stream:
        loop = way(stream.tee(buffer=1))
        await asyncio.sleep(0.001)
        toy.job.receive([1])
        assert await anext(loop)
        toy.job.receive([2])
        del loop
        await asyncio.sleep(0.1)
        assert toy.machine.wanted
