"""Streams and inventories on each model: simulated, and on its firmware if NUR_FIRMWARE is set."""

import asyncio
import contextlib

import pytest

from nur_async import Bank, Filter, HardwareError, NurReader, ReaderWarning, Select, Target
from nur_async._tasks import cancel_and_wait
from nur_async.nur import DiagnosticsFlag, InventoryReport, OpFlag, Status
from nur_async.services import Arrived, Departed, Presence
from nur_async.sim import NurSimulator
from tests.support.bench import BUFFER_SIZE, benches, epc_of, epcs_up_to
from tests.support.clock import take, until

EVERY_LINE = benches(lines=("tcp", "pty"))
MONITORED = benches("nur2", "nur3")


@pytest.fixture
async def reader(bench):
    async with NurReader(bench.url) as reader:
        yield reader


def epcs(tags):
    return sorted(tag.epc for tag in tags)


async def gathered(items, seconds):
    found = []
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            async for item in items:
                found.append(item)
    return found


async def warning_with(status, warnings, within=10):
    async with asyncio.timeout(within):
        while (warning := await anext(warnings)).status != status:
            pass
    return warning


async def after_an_empty_round(bench):
    """From then on the driver knows that silence is not this reader's habit."""
    for count in (0, 3):
        await bench.tags(count)
        await asyncio.sleep(0.2)


async def reads_again(bench, stream, within):
    """A tag that was not there before is read in time."""
    await bench.tags(4)
    async with asyncio.timeout(within):
        while (await anext(stream)).epc != epc_of(3):
            pass


@pytest.mark.slow_after_first
@EVERY_LINE
@pytest.mark.parametrize("count", [0, 1, 400, 700])
async def test_an_inventory_and_a_stream_deliver_the_whole_buffer(bench, reader, count):
    await bench.tags(count)
    await bench.round(0.2)
    warnings = reader.notifications(ReaderWarning)
    expected = epcs_up_to(min(count, BUFFER_SIZE[bench.model]))
    assert epcs(await reader.inventory()) == expected
    if count > len(expected):
        assert "buffer is full" in (await take(warnings))[0].message
    async with reader.inventory_stream() as stream:
        for batch in await take(stream.batches(heartbeat=0.1), 2, within=10):
            assert len(set(epcs(batch.tags)) & set(epcs_up_to(count))) == len(expected)
    stats = reader.stats
    assert stats.lost_rounds == stats.timeouts == stats.missed == stats.reconnects == 0


@pytest.mark.slow_after_first
@benches()
@pytest.mark.parametrize("spare_room", [1, 0, -100])
async def test_a_stream_tells_when_a_round_fills_the_buffer(bench, reader, spare_room):
    """In sessions 1 to 3 the tags that did not fit may never answer again."""
    await bench.tags(BUFFER_SIZE[bench.model] - spare_room)
    await bench.round(0.2)
    warnings = reader.notifications(ReaderWarning)
    async with reader.inventory_stream(session=2) as stream:
        await take(stream.batches())
    told = [warning.status for warning in await gathered(warnings, 0.01)]
    assert told == ([] if spare_room > 0 else [Status.BUFFER_FULL])


@benches()
@pytest.mark.parametrize(("count", "is_full"), [(440, False), (500, True)])
@pytest.mark.slow_after_first
async def test_the_buffer_fills_sooner_with_read_data(bench, reader, count, is_full):
    await bench.tags(count)
    await bench.round(0.2)
    warnings, read = reader.notifications(ReaderWarning), ("tid", 0, 6)
    found = await reader.inventory(read=read)
    told = [warning.status for warning in await gathered(warnings, 0.01)]
    assert (len(found) < count, told) == (is_full, [Status.BUFFER_FULL] * is_full)
    async with reader.inventory_stream(read=read) as stream:
        await take(stream.batches())
    assert [w.status for w in await gathered(warnings, 0.01)] == [Status.BUFFER_FULL] * is_full


@pytest.mark.parametrize(
    ("epc_bytes", "count", "is_full"), [(8, 600, False), (16, 534, False), (16, 560, True)]
)
async def test_the_buffer_is_measured_in_bytes(epc_bytes, count, is_full):
    sim = NurSimulator(0, factory=True)
    for number in range(count):
        sim.field.add(number.to_bytes(epc_bytes), min_power_dbm=0)
    async with NurReader(sim.url) as reader:
        warnings = reader.notifications(ReaderWarning)
        assert (len(await reader.inventory()) < count) is is_full
        async with reader.inventory_stream() as stream:
            await take(stream.batches())
        assert len(await gathered(warnings, 0.01)) == 2 * is_full


@benches(lines=("slow",))
async def test_a_slow_line_does_not_starve_the_reader_of_acks(bench, reader):
    """NUR2 and NUR3 repeat a report before its end has arrived, and hear no ACK meanwhile."""
    await bench.tags(400)
    await bench.round(0.3)
    async with reader.inventory_stream() as stream:
        batches = await take(stream.batches(), 3, within=20)
    assert [len(batch.tags) for batch in batches] == [400] * 3
    assert reader.stats.duplicates <= 5 and reader.stats.reconnects == reader.stats.missed == 0
    await reader.close()
    await reader.open()


@MONITORED
@pytest.mark.parametrize("options", [{}, {"target": "a"}])
@pytest.mark.parametrize("status", [0x60, 0x61])
async def test_a_fault_is_no_empty_field_without_log_lines_either(bench, reader, status, options):
    await reader.system.configure_diagnostics(DiagnosticsFlag(0))
    warnings = reader.notifications(ReaderWarning)
    await bench.fault(status)
    try:
        assert not await reader.inventory(**options)
    except HardwareError as error:
        assert error.status == status
    else:
        await warning_with(status, warnings, within=0.1)


@benches(lines=("slow",))
@pytest.mark.slow_after_first
async def test_a_frame_that_takes_longer_than_the_timeout_is_waited_for(bench, reader):
    await bench.tags(580)
    assert epcs(await reader.inventory()) == epcs_up_to(580)
    await bench.tags(300)
    async with reader.inventory_stream(session=2) as stream:
        await reader.ping()
        await stream.stop()
        assert epcs([tag async for tag in stream]) == epcs_up_to(300)
    assert reader.stats.timeouts == reader.stats.reconnects == 0


@pytest.mark.slow_after_first
@EVERY_LINE
@pytest.mark.parametrize("interruption", ["pings", "inventory", "pause", "stop", "full"])
async def test_nothing_that_the_host_does_costs_a_round(bench, reader, interruption):
    await bench.round(0.4)
    buffer = 10 if interruption == "full" else 1000
    async with reader.inventory_stream(session=2, buffer=buffer) as stream:
        assert len(await take(stream, 3)) == 3
        await reader.ping()  # NUR2 and NUR3 would forgive the first request
        await bench.tags(0)
        await reader.ping()
        await asyncio.sleep(0.2)
        await bench.tags(100)  # they take part from the next round on
        await asyncio.sleep(0.45)
        if interruption == "pings":
            for _ in range(12):
                await reader.ping()
                await asyncio.sleep(0.015)
        elif interruption == "inventory":
            await reader.inventory(session=0)
        elif interruption == "pause":
            await stream.pause()
            await stream.resume()
        elif interruption == "stop":
            await stream.stop()
        assert epcs(await gathered(stream, 1.5)) == epcs_up_to(100)
    assert reader.stats.lost_rounds == 0


@EVERY_LINE
async def test_presence_holds_when_a_round_takes_a_second(bench, reader):
    await bench.round(1)
    await bench.tags(50)
    async with reader.inventory_stream() as stream:
        events = Presence(stream)
        assert [type(event) for event in await gathered(events, 6)] == [Arrived] * 50
        await bench.tags(0)
        assert {type(event) for event in await take(events, 50, within=7)} == {Departed}
    assert reader.stats.lost_rounds == 0


@MONITORED  # L2 ends a long round by itself
async def test_a_round_longer_than_any_patience_gets_through(bench, reader):
    await bench.round(5)
    async with reader.inventory_stream() as stream:
        assert epcs(await take(stream, 3, within=20)) == epcs_up_to(3)
        lost = reader.stats.lost_rounds
        assert await take(stream, 3, within=6)
        assert reader.stats.lost_rounds == lost > 0


@benches()
async def test_a_round_that_never_ends_holds_nothing_up_and_is_counted(bench, reader):
    await bench.round(60)
    warnings = reader.notifications(ReaderWarning)
    async with asyncio.timeout(8), reader.inventory_stream():
        assert await reader.get_power() >= 27
    assert reader.stats.lost_rounds and "round" in (await take(warnings))[0].message


@benches()
async def test_the_drivers_empty_reports_cannot_be_seen(bench, reader):
    await bench.tags(0)
    before, reports = await reader.setup.get(), reader.notifications(InventoryReport)
    flash_writes = await bench.flash_writes()
    async with reader.inventory_stream() as stream:
        assert await gathered(stream.batches(), 0.5) == []
        assert reader.stats.frames > 10 and await gathered(reports, 0.01) == []
        assert await reader.setup.get() == before
        assert await bench.flash_writes() == flash_writes
        await reader.setup.store()
        await reader.system.restart(keep_settings=False)
        assert await reader.setup.get() == before
        await reader.ping()
    await reader.close()
    async with NurReader(bench.url) as another:
        assert await another.setup.get() == before


@benches()
async def test_an_application_that_asks_for_empty_reports_gets_them(bench, reader):
    await bench.tags(0)
    async with reader.inventory_stream() as stream:
        await reader.setup.set_op_flags(OpFlag.EMPTY_ROUNDS)
        assert [batch.tags for batch in await take(stream.batches(), 3, within=2)] == [[]] * 3
    assert OpFlag.EMPTY_ROUNDS in (await reader.setup.get()).op_flags


@benches()
async def test_a_stream_never_replays_an_earlier_inventory(bench, reader):
    assert (await reader.buffer.run()).tags_in_buffer == 3
    await bench.tags(1)
    async with reader.inventory_stream() as stream:
        assert epcs(await take(stream, 3)) == [epc_of(0)] * 3


@benches()
@pytest.mark.parametrize("antenna", [0, 1, 3])
async def test_an_extended_inventory_covers_every_antenna(bench, reader, antenna):
    await reader.set_antennas([0, 1, 3])
    await bench.tags(5, antenna)
    for options in ({"target": Target.A}, {"filters": [Filter(Select(Bank.EPC, 32, "E2"))]}):
        tags = await reader.inventory(**options)
        assert (epcs(tags), {tag.antenna for tag in tags}) == (epcs_up_to(5), {antenna})
    await reader.buffer.clear()
    assert (await reader.buffer.run_again()).tags_in_buffer == 5


@pytest.mark.slow_after_first
@benches()
async def test_frequent_commands_starve_no_antenna(bench, reader):
    await reader.set_antennas([0, 1, 2, 3])
    for antenna in range(4):
        await bench.tags(1, antenna)
        async with reader.inventory_stream() as stream:
            for _ in range(9):
                await reader.buffer.clear()
                await asyncio.sleep(0.02)
            await stream.stop()
            assert {tag.antenna async for tag in stream} == {antenna}


async def commands(reader, apart):
    while True:
        await asyncio.sleep(apart)
        await reader.buffer.clear()


@pytest.mark.slow_after_first
@benches()
@pytest.mark.parametrize(("antennas", "rounds_apart"), [(3, 0.5), (4, 0.5), (4, 1.5)])
async def test_commands_in_step_with_the_rounds_starve_no_antenna(
    bench, reader, antennas, rounds_apart
):
    await reader.set_antennas(range(antennas))
    await bench.tags_everywhere(1, antennas, round_seconds=0.1)
    async with reader.inventory_stream() as stream:
        busy = asyncio.create_task(commands(reader, 0.1 * rounds_apart))
        await gathered(stream, 0.6)
        heard = {tag.antenna for tag in await gathered(stream, 2)}
        await cancel_and_wait(busy)
    assert heard == set(range(antennas))


@pytest.mark.slow_after_first
@EVERY_LINE
@pytest.mark.parametrize(("seconds", "count"), [(1.2, 3), (3.6, 3), (3.6, 100), (6, 0)])
async def test_a_stalled_host_reads_again_within_two_seconds(bench, reader, seconds, count):
    await bench.tags(count)
    async with reader.inventory_stream() as stream:
        batches = stream.batches(heartbeat=0.1)
        watched = (await take(batches, 4))[-1].watched
        await bench.stall(reader, seconds)
        await bench.tags(101)
        async with asyncio.timeout(2):
            while len((batch := await anext(batches)).tags) != 101:
                pass
    assert batch.watched < watched + 1 and not reader.stats.reconnects


@MONITORED
@pytest.mark.parametrize("reports", [True, False])
async def test_a_dip_is_outlasted_within_five_seconds(bench, reader, reports):
    if not reports:
        await reader.system.configure_diagnostics(DiagnosticsFlag(0))
    warnings = reader.notifications(ReaderWarning)
    async with reader.inventory_stream() as stream:
        await after_an_empty_round(bench)
        await bench.dip()
        await asyncio.sleep(0.2)
        await reads_again(bench, stream, within=4.8)
        if reports or bench.model == "nur3":
            assert "voltage" in (await warning_with(Status.LOW_VOLTAGE, warnings, 6)).message


@pytest.mark.slow_after_first
@MONITORED
@pytest.mark.parametrize("reports", [True, False])
@pytest.mark.parametrize("fault", ["antenna", "radio", "hot"])
async def test_a_fault_is_named_within_ten_seconds(bench, reader, fault, reports):
    if not reports:
        await reader.system.configure_diagnostics(DiagnosticsFlag(0))
    status = {"antenna": 0x61, "radio": 0x60, "hot": 0x63}[fault]
    warnings = reader.notifications(ReaderWarning)
    async with reader.inventory_stream() as stream:
        events = Presence(stream.tee(), depart_after=2)
        await take(events, 3)
        await (bench.temperature(95) if fault == "hot" else bench.fault(status))
        assert fault in (await warning_with(status, warnings)).message
        assert await gathered(events, 3) == []  # nothing was watched meanwhile
        await (bench.temperature(35) if fault == "hot" else bench.fault(status, on=False))
        await reads_again(bench, stream, within=11)


@benches("nur2")
@pytest.mark.parametrize("reports", [True, False])
async def test_a_supply_that_stays_weak_is_named_and_outlasted(bench, reader, reports):
    if not reports:
        await reader.system.configure_diagnostics(DiagnosticsFlag(0))
    warnings = reader.notifications(ReaderWarning)
    async with reader.inventory_stream() as stream:
        events = Presence(stream.tee())
        await after_an_empty_round(bench)
        await take(events, 3)
        await bench.fault(0x62)
        assert "voltage" in (await warning_with(Status.LOW_VOLTAGE, warnings)).message
        assert await gathered(events, 20) == []
        await bench.fault(0x62, on=False)
        await reads_again(bench, stream, within=5)


@benches("nur2")
async def test_a_bad_last_antenna_does_not_cost_the_others_tags(bench, reader):
    await reader.set_antennas([0, 1])
    await bench.fault(0x61, antenna=1)
    for _ in range(3):
        assert epcs(await reader.inventory()) == epcs_up_to(3)


@benches()
async def test_a_reboot_in_mid_stream_restores_the_settings_and_writes_no_flash(bench, reader):
    await reader.set_power(20)
    async with reader.inventory_stream() as stream:
        await take(stream)
        flash_writes = await bench.flash_writes()
        await bench.reboot()
        await until(lambda: reader.stats.reconnects, within=10)
        await reads_again(bench, stream, within=5)
        assert await reader.get_power() == 20
        assert not (await reader.setup.get()).op_flags & OpFlag.EMPTY_ROUNDS
    assert await bench.flash_writes() == flash_writes


@benches()
async def test_the_flag_of_a_program_that_died_is_cleared(bench):
    await bench.tags(0)
    dying = NurReader(bench.url, reconnect=False)
    await dying.open()
    stream = await dying.inventory_stream().__aenter__()
    await dying.ping()
    dying._link.protocol._transport.abort()
    await dying.close()
    async with NurReader(bench.url) as reader:
        assert not (await reader.setup.get()).op_flags & OpFlag.EMPTY_ROUNDS
    await stream.aclose()
