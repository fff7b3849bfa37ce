"""A NUR reader's streams: its own stops, and the kinds other than inventory."""

import asyncio

import pytest

from nur_async import (
    Connected,
    Disconnected,
    InputChanged,
    NurReader,
    ReaderWarning,
    StreamError,
    UnsupportedError,
)
from nur_async.nur import InventoryReport, OpFlag, RawNotification
from nur_async.sim import NurSimulator
from tests.support.clock import now, take, until
from tests.support.rigs import frame

RECORD = "0ec44c1b00543a0d0000080201abcd"
HUNDRED = frame("8200 00 01 0000 04" + RECORD * 100, 1)


def starts(module):
    return [request for request in module.requests if request[0] == 0x39 and request[1:]]


@pytest.mark.slow
async def test_the_readers_own_stop_is_followed_by_the_same_start(nur, module):
    async with nur.inventory_stream(q=3, session=0) as stream:
        await asyncio.sleep(61)
        await stream.stop()
        batches = [batch async for batch in stream.batches()]
    assert starts(module) == [bytes.fromhex("39030000")] * 4
    assert sum(batch.stopped for batch in batches) == nur.stats.restarts == 3
    assert sum(len(batch.tags) for batch in batches) == module.reads_reported
    assert batches[-1].watched == pytest.approx(61, abs=0.2)


async def test_a_stream_that_has_stopped_unheard_is_started_again(nur, module):
    async with nur.inventory_stream() as stream:
        await asyncio.sleep(1)
        module._module.stop(asked=False)
        began, tag = now(), module.field.add("AAAA")
        while (await anext(stream)).epc != tag.epc:
            pass
        assert now() - began == pytest.approx(4, abs=0.1) and nur.stats.restarts == 1


async def test_a_trace_whose_stop_was_missed_is_started_again(nur, module):
    async with nur.tags.trace_stream(module.field[0].epc):
        began = now()
        module._module.stop(asked=False)
        await until(lambda: module.streaming)
        assert now() - began == pytest.approx(21, abs=0.1)


async def test_a_reboot_that_went_unheard_shows_in_the_missing_ack_requests(nur, module):
    await nur.set_power(18)
    async with nur.inventory_stream() as stream:
        await take(stream)
        module.reboot(announce=False)
        await asyncio.sleep(0.1)
        await nur.scan_single()  # after which the stream is started again
        await until(lambda: module.power_dbm == 18 and module.streaming, within=1)


async def test_a_reader_that_stops_at_once_does_not_make_the_host_spin(scripted, script):
    script.answer(0x39, *[frame("3900") + frame("8200 01 00 0000 00", 1)] * 1000)
    async with scripted.inventory_stream():
        await asyncio.sleep(1)
    assert 10 < len(starts(script)) < 60


@pytest.mark.slow
async def test_a_passing_fault_is_announced_and_outlasted_but_a_lasting_one_raises(nur, module):
    warnings = nur.notifications(ReaderWarning)
    async with nur.inventory_stream() as stream:
        module.faults.refuse(0x63, 5)
        await asyncio.sleep(30)
        assert module.streaming and [w.status for w in await take(warnings)] == [0x63]
        module.faults.refuse(0x01)
        with pytest.raises(UnsupportedError):
            async for _ in stream:
                pass


async def test_an_error_status_or_a_bad_record_does_not_end_a_stream(scripted, script):
    warnings = scripted.notifications(ReaderWarning)
    async with scripted.inventory_stream() as stream:
        for body in ("8261 00 01 0000 04", "8220", "82", f"8200 00 01 0000 04 {RECORD} 0eff"):
            script.send(frame(body, 1))
        assert [len(batch.tags) for batch in await take(stream.batches(), 4)] == [0, 0, 0, 1]
    assert "antenna" in (await take(warnings))[0].message and scripted.stats.malformed == 2


async def test_empty_rounds_take_room_too(nur, module):
    module.field.clear()
    await nur.setup.set_op_flags(OpFlag.EMPTY_ROUNDS)
    async with nur.inventory_stream(buffer=5):
        await until(lambda: nur.stats.pauses and not module.streaming)


@pytest.mark.slow
async def test_a_flood_that_outruns_the_stop_is_bounded(scripted, script):
    async with scripted.inventory_stream(buffer=1000) as stream:
        for _ in range(20_000):
            script.send(HUNDRED)
        await asyncio.sleep(0.1)
        reads = 0
        with pytest.raises(StreamError, match="ignores the stop"):
            async for batch in stream.batches():
                reads += len(batch.tags)
    assert 1000 < reads * len(HUNDRED) / 100 < 32 << 20


@pytest.mark.parametrize("by_batch", [False, True])
async def test_a_long_backlog_starves_no_other_task(scripted, script, by_batch):
    loop, turns = asyncio.get_running_loop(), []
    async with scripted.inventory_stream() as stream:
        script.send(HUNDRED * 20)
        await until(lambda: scripted.stats.reads == 2000)
        items = stream.batches() if by_batch else aiter(stream)
        for number in range(20 if by_batch else 100):
            await anext(items)
            loop._clock.now += 0.003  # the consumer works without awaiting
            loop.call_soon(turns.append, number)
            assert number - len(turns) < (1 if by_batch else 32)


async def test_heartbeats_come_only_while_the_reader_answers(nur, module):
    module.field.clear()
    async with nur.inventory_stream() as stream:
        batches = stream.batches(heartbeat=0.5)
        assert [batch.watched for batch in await take(batches, 3)] == pytest.approx([0.5, 1, 1.5])
        module.hang()
        with pytest.raises(TimeoutError):
            await take(batches, within=30)
        module.resume()
        assert (await take(batches))[0].watched == pytest.approx(2)


async def test_a_stream_runs_once(nur):
    stream = nur.inventory_stream()
    async for _ in stream:
        break
    await asyncio.sleep(0)
    with pytest.raises(StreamError, match="async with"):
        await anext(stream)
    with pytest.raises(StreamError, match="runs once"):
        await stream.__aenter__()


async def test_a_streams_reports_reach_only_subscribers_that_name_them(nur, module):
    everything, reports = nur.notifications(), nur.notifications(InventoryReport)
    async with nur.inventory_stream():
        assert len((await take(reports))[0].tags) == 1
        module.notify(0x9F)
        assert await take(everything) == [RawNotification(0x9F, 0, b"")]


async def test_a_full_event_queue_keeps_the_newest_and_the_connection_events(nur, module):
    slow, other = nur.notifications(buffer=4), nur.notifications(InputChanged)
    module.disconnect()
    await until(lambda: nur.stats.reconnects)
    for pin in range(6):
        module.notify(0x81, bytes([pin, 1]))
    assert [event.pin for event in await take(other, 6)] == list(range(6))
    down, up, *rest = await take(slow, 4)
    assert (type(down), type(up), [event.pin for event in rest]) == (
        Disconnected,
        Connected,
        [4, 5],
    )
    assert nur.stats.event_drops == 4


async def test_trace_stream(nur, module):
    tag = module.field[1]
    async with nur.tags.trace_stream(tag.epc) as stream:
        assert (await take(stream))[0].tag.epc == tag.epc
        module.reboot()
        module.field.remove(tag)
        assert (await take(stream, 3))[-1].tag is None
    assert not module.streaming and await nur.tags.trace(tag.epc) is None


async def test_eas_stream_outlasts_the_readers_stop(nur, module):
    async with nur.nxp.eas_stream() as stream:
        await asyncio.sleep(20.5)
        assert nur.stats.restarts == 1 and not await nur.nxp.eas_alarm()
        tag = module.field.add("AAAA", access_password=7)
        await nur.nxp.set_eas(True, tag=tag.epc, password=7)
        assert (await take(stream))[0].alarm


async def test_enumeration_goes_on_counting_after_a_pause():
    module = NurSimulator(4, model="l2")
    async with NurReader(module.url) as reader:
        options = {"counter_address": 48, "counter_bits": 16, "start": 7}
        async with reader.tags.enumerate_epcs("AA" * 12, **options) as stream:
            done = await take(stream)
            await reader.inventory()
            done += await take(stream)
    tags = list(module.field)[::2]  # those at antenna 0
    assert [e.epc for e in done] == [t.epc for t in tags]
    assert [t.epc[6:] for t in tags] == [bytes([0, 7 + n]) + b"\xaa" * 4 for n in range(2)]
