"""What `Reader` promises when things go wrong, on each family over each kind of link."""

import asyncio
import itertools

import anyio
import pytest

from nur_async import (
    Bank,
    CommandTimeout,
    Connected,
    ConnectError,
    ConnectionEvent,
    ConnectionLost,
    Disconnected,
    Select,
    StreamError,
    open_reader,
)
from nur_async.core.state import RadioState
from nur_async.drivers.table import abilities_of
from nur_async.sim import NurSimulator
from tests.support.clock import now, take, until
from tests.support.rigs import open_descriptors, served

pytestmark = pytest.mark.slow_on_real_links

WRITES = (b"\x34", b"WDT", b"AT+WRT")
READS = (b"\x33", b"RDT", b"AT+READ")


def sent(sim, starts):
    return sum(request.startswith(starts) for request in sim.requests)


def on_request(sim, starts, action):
    """Do `action` just before the reader answers the next such request."""
    send = sim._send

    def hooked(data, kind="replies"):
        if kind == "replies" and (sim.requests[-1] + b"\r").startswith(starts):
            sim._send = send
            action()
        send(data, kind)

    sim._send = hooked


async def await_new_tag(stream, sim):
    tag = sim.field.add(b"\x30\xff" + len(sim.field).to_bytes(2))
    async with asyncio.timeout(60):
        return await anext(read async for read in stream if read.epc == tag.epc)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("fault", ["disconnect", "reboot", "unplug", "silent reboot"])
async def test_a_stream_goes_on_with_the_applications_settings(reader, sim, fault):
    await reader.set_power(18)
    events = reader.notifications(ConnectionEvent)
    async with reader.inventory_stream(
        read=(Bank.TID, 0, 2), select=Select(Bank.EPC, 32, "30")
    ) as stream:
        await take(stream)
        if fault == "unplug":
            sim.unplug()
            sim.reboot()
            await asyncio.sleep(8)
            sim.plug_in()
        elif fault == "silent reboot":
            sim.reboot(announce=False)
        else:
            getattr(sim, fault)()
        assert (await await_new_tag(stream, sim)).data == b"\xe2\x80\x11\x05"
        assert sim.power_dbm == 18
    if fault != "silent reboot":
        down, up = await take(events, 2)
        assert isinstance(down, Disconnected) and isinstance(up, Connected)
        assert up.blind_seconds >= 8 * (fault == "unplug") and reader.stats.reconnects == 1


@pytest.mark.parametrize("fault", ["disconnect", "reboot"])
@pytest.mark.slow_after_first
async def test_without_reconnect_the_backlog_comes_first(url, sim, fault):
    async with open_reader(url, reconnect=False) as reader, reader.inventory_stream() as stream:
        events, got = reader.notifications(Disconnected), []
        await until(lambda: reader.stats.reads > 9)
        getattr(sim, fault)()
        await until(lambda: not reader.connected)
        with pytest.raises(ConnectionLost):
            async for tag in stream:
                got.append(tag)
        assert len(got) == reader.stats.reads
        await take(events)
        for call in (anext(events), reader.ping()):
            with pytest.raises(ConnectionLost):
                await call


async def test_every_waiter_fails_once(reader, sim):
    epc = sim.field[0].epc
    on_request(sim, WRITES, sim.disconnect)
    calls = [reader.write(Bank.USER, 0, "1111", tag=epc), reader.ping(), reader.inventory()]
    errors = await asyncio.gather(*calls, return_exceptions=True)
    assert [type(error) for error in errors] == [ConnectionLost] * 3
    assert [error.outcome_unknown for error in errors] == [True, False, False]
    assert len(await reader.inventory()) == 3
    assert sent(sim, WRITES) == 1


async def test_a_command_on_a_dead_link_waits_only_its_timeout(reader, sim):
    sim.unplug()
    await until(lambda: not reader.connected)
    began = now()
    errors = await asyncio.gather(*(reader.inventory() for _ in range(4)), return_exceptions=True)
    assert {type(error) for error in errors} == {ConnectionLost}
    assert now() - began == pytest.approx(3, abs=0.5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("activity", ["idle", "stream", "commands"])
async def test_a_silent_peer_is_noticed_within_15_seconds(reader, sim, activity):
    events, stream = reader.notifications(Disconnected), reader.inventory_stream()
    if activity == "stream":
        await take(stream)
    sim.hang()
    calls = asyncio.gather(
        *(reader.ping() for _ in range(9 * (activity == "commands"))), return_exceptions=True
    )
    assert await take(events, within=15)
    await calls
    sim.resume()
    await await_new_tag(stream, sim)


@pytest.mark.slow_after_first
async def test_an_empty_field_or_a_slow_command_is_no_dead_link(reader, sim):
    sim.field.clear()
    sim.interval = 1
    async with reader.inventory_stream():
        await asyncio.sleep(25)
    sim.faults.delay_seconds = 14 if sim.family == "nur" else 4
    on_request(sim, (b"\x31", b"INV", b"AT+INV\r"), lambda: sim.faults.inject("delay"))
    assert await reader.inventory() == []
    assert (reader.stats.reconnects, reader.stats.timeouts) == (0, 0)


@pytest.mark.parametrize("way", ["cancel", "timeout"])
@pytest.mark.slow_after_first
async def test_a_late_reply_never_answers_the_next_request(url, sim, way):
    first, second, _ = sim.field
    async with open_reader(url, keepalive=60) as reader:
        sim.faults.delay_seconds = 2 if way == "cancel" else 11.5 if sim.family == "nur" else 6.5
        on_request(sim, READS, lambda: sim.faults.inject("delay"))
        asking = asyncio.create_task(reader.read(Bank.TID, 0, 6, tag=first.epc))
        await until(lambda: sent(sim, READS))
        if way == "cancel":
            asking.cancel()
        assert await reader.read(Bank.TID, 0, 6, tag=second.epc) == second.tid
        assert asking.cancelled() or asking.result() == first.tid


@pytest.mark.slow_after_first
async def test_a_safe_command_is_tried_again_and_an_unsafe_one_never(reader, sim):
    tag = sim.field[0]
    on_request(sim, READS, lambda: sim.faults.inject("drop"))
    assert await reader.read(Bank.TID, 0, 6, tag=tag.epc) == tag.tid
    on_request(sim, WRITES, lambda: sim.faults.inject("drop"))
    with pytest.raises(CommandTimeout, match="unknown") as caught:
        await reader.write(Bank.USER, 0, "1111", tag=tag.epc)
    assert caught.value.outcome_unknown and isinstance(caught.value, TimeoutError)
    assert await reader.read(Bank.USER, 0, 1, tag=tag.epc) == b"\x11\x11"
    assert (sent(sim, READS), sent(sim, WRITES)) == (3, 1)


async def test_operations_are_served_in_order_and_whole(reader, sim):
    tags = [sim.field.add(bytes([n, n]), user=bytes(600)) for n in range(1, 5)]
    finished = []

    async def write(tag):
        await reader.write(Bank.USER, 0, tag.epc * 300, tag=tag.epc)
        finished.append(tag)

    sim.requests.clear()
    await asyncio.gather(*map(write, tags))
    assert finished == tags and all(tag.user == tag.epc * 300 for tag in tags)
    marks = [r[-8:-6] for r in sim.requests if r.startswith(WRITES)]
    assert len(list(itertools.groupby(marks))) == 4 < len(marks)


async def cancelled_after(turns, work, by):
    """Cancel `work` after some turns of the loop. Returns whether it had finished by then."""
    scope, done = anyio.CancelScope(), []

    async def run():
        with scope:
            await work()
            done.append(True)

    task = asyncio.create_task(run())
    for turn in range(turns):
        await asyncio.sleep(0.01 if turn % 30 == 29 else 0)  # a stop waits for the end of a round
    (task if by == "asyncio" else scope).cancel()
    await asyncio.wait([task])
    assert task.cancelled() or task.result() is None
    return bool(done)


@pytest.mark.parametrize("by", ["asyncio", "anyio"])
@pytest.mark.parametrize("what", ["write", pytest.param("stream", marks=pytest.mark.slow)])
async def test_cancelling_at_any_await_leaves_the_reader_usable(reader, sim, what, by):
    tag = sim.field.add("AAAA", access_password=7)
    password = None if abilities_of(reader).lacks_access_password else 7

    async def work():
        if what == "write":
            await reader.write(Bank.USER, 0, "1111", tag=tag.epc, password=password)
        else:
            async with reader.inventory_stream(
                select=Select(Bank.EPC, 32, "AA"), read=(Bank.TID, 0, 1)
            ):
                await asyncio.sleep(0)

    for turns in itertools.count():
        finished = await cancelled_after(turns, work, by)
        await until(lambda: reader._link.machine.radio is RadioState.OFF, within=5)
        assert not sim.transmitting
        assert [read.data for read in await reader.inventory()] == [None] * 4
        if finished:
            break
    assert turns > 1 and reader.stats.reconnects == 0


@pytest.mark.slow_after_first
@pytest.mark.parametrize("by", ["asyncio", "anyio"])
async def test_cancelling_a_whole_session_leaks_nothing(url, sim, by):
    tasks, descriptors = asyncio.all_tasks(), open_descriptors()

    async def work():
        async with open_reader(url) as reader, reader.inventory_stream():
            await asyncio.sleep(0)

    turns = 0
    while not await cancelled_after(turns, work, by):
        await until(
            lambda: asyncio.all_tasks() == tasks and open_descriptors() == descriptors, within=5
        )
        await until(lambda: not sim.transmitting, within=5)
        turns += 1 + turns // 12
    assert turns > 10


async def test_errors_reach_the_caller_as_themselves(url):
    with pytest.raises(KeyError):
        async with open_reader(url) as reader, reader.inventory_stream():
            raise KeyError


@pytest.mark.slow_after_first
async def test_stop_and_close_are_bounded_when_no_reply_comes(url, sim):
    reader = open_reader(url)
    await reader.open()
    stream = await reader.inventory_stream(buffer=10**6).__aenter__()
    await until(lambda: reader.stats.reads > 30)
    sim.hang()
    waiting, began = asyncio.ensure_future(reader.inventory()), now()
    await asyncio.gather(stream.aclose(), stream.aclose())
    assert now() - began < 3.5
    await asyncio.gather(reader.close(), reader.close())
    assert now() - began < 5.5
    with pytest.raises(ConnectionLost):
        await waiting
    sim.resume()
    async with open_reader(url):
        assert not sim.transmitting


@pytest.mark.slow_after_first
@pytest.mark.io
@pytest.mark.parametrize("over", ["tcp", "pty"])
async def test_close_is_bounded_when_the_peer_has_stopped_reading(sim, over, no_task_is_left):
    async with served(sim, over) as url:
        descriptors, reader = open_descriptors(), open_reader(url)
        await reader.open()
        if over == "tcp":
            sim._port._transport.pause_reading()
        else:
            asyncio.get_running_loop().remove_reader(sim._port._ends[0])
        protocol = reader._link.protocol
        while not protocol._transport.get_write_buffer_size():
            protocol.write(bytes(30_000))
            for _ in range(20):
                await asyncio.sleep(0)
        began = now()
        await reader.close()
        assert now() - began < 2
        sim.disconnect()
        await until(lambda: open_descriptors() == descriptors, within=2)


async def test_close_stops_the_radio_even_if_replies_are_lost(reader, sim):
    await take(reader.inventory_stream())
    sim.faults.randomize(drop=1)
    await reader.close()
    await until(lambda: not sim.transmitting, within=2)


@pytest.mark.slow
async def test_a_reader_that_ignores_the_stop_ends_the_stream(reader, sim, monkeypatch):
    monkeypatch.setattr("nur_async.core.backlog.OVERRUN_BYTES_AFTER_STOP", 10_000)
    sim.faults.ignore_stop = True
    async with reader.inventory_stream(buffer=10) as stream:
        await until(lambda: stream._backlog.ended)
        got = []
        with pytest.raises(StreamError, match="ignores the stop"):
            async for tag in stream:
                got.append(tag)
        assert len(got) >= 10
        sim.faults.clear()


async def test_a_stream_that_begins_in_an_outage_waits_for_the_link(reader, sim):
    sim.unplug()
    await until(lambda: not reader.connected)
    async with reader.inventory_stream() as stream:
        sim.plug_in()
        assert await take(stream)


@pytest.mark.slow_after_first
async def test_connect_copes_with_a_booting_reader_and_names_a_silent_one(sim, link):
    async with served(sim, link) as url:
        sim.reboot(downtime=2.2)
        async with open_reader(url) as reader:
            assert await reader.inventory()
        sim.hang()
        began = now()
        with pytest.raises(ConnectError, match=r"no answer from .* within 5 s; check"):
            await open_reader(url).open()
        assert now() - began < 7.5


async def test_a_restart_keeps_or_drops_the_settings_as_asked(url, sim):
    async with open_reader(url, reconnect=False) as reader:
        usual = sim.power_dbm
        await reader.set_power(15)
        await reader.system.restart()
        assert await reader.get_power() == 15
        await reader.system.restart(keep_settings=False)
        assert await reader.get_power() == usual
        assert await reader.inventory()


@pytest.mark.io
@pytest.mark.parametrize("model", ["nur2", "l2"])
async def test_a_serial_reader_that_still_awaits_an_ack_is_back_before_it_resends(model):
    sim = NurSimulator(3, model=model, interval=0.002)
    async with served(sim, "pty") as url, open_reader(url) as reader:
        async with reader.inventory_stream() as stream:
            await take(stream, 9)
            sim.disconnect()
            await until(lambda: reader.stats.reconnects)
        assert reader.stats.blind_seconds < 0.45
