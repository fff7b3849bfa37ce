"""What `Reader` promises. Every test runs unchanged on each family, over each kind of link.

With NUR_FIRMWARE they run on the vendor's images too. Nobody can look into those, so there a test
checks only what the driver can tell, and one that needs tags of its own making is skipped.
"""

import asyncio
from typing import NamedTuple

import pytest

from nur_async import (
    ANY_TAG,
    AccessDeniedError,
    Bank,
    ConnectError,
    ConnectionLost,
    InventoryRead,
    LockArea,
    LockState,
    NoTagError,
    PartialWriteError,
    Reader,
    Select,
    StreamError,
    TagError,
    TagErrorCode,
    UnsupportedError,
    open_reader,
)
from nur_async.drivers.table import abilities_of
from tests.support.bench import MODELS, epc_of, open_bench
from tests.support.clock import take, until
from tests.support.rigs import SIMULATORS, served

PASSWORD = 0xDEADC0DE


class KnownTag(NamedTuple):
    epc: bytes
    tid: bytes


class KnownField(list):
    def add(self, *_, **__):
        pytest.skip("the emulator makes its own tags")


class Image:
    """What is known of a firmware image from outside. It takes the simulator's place."""

    family = "nur"

    def __init__(self, bench):
        self.bench = bench
        self.field = KnownField(
            KnownTag(epc_of(n), bytes.fromhex(f"E2801160{n:016X}")) for n in range(3)
        )
        if bench.model == "l2":  # it lists its buffer from the end
            self.field.reverse()


@pytest.fixture(
    params=[
        *SIMULATORS,
        *(pytest.param(f"image-{model}", marks=pytest.mark.firmware) for model in MODELS),
    ]
)
async def sim(request, link):
    if request.param in SIMULATORS:
        yield SIMULATORS[request.param](3)
        return
    if link == "memory":
        pytest.skip("an image runs in another process")
    async with open_bench("image", request.param.removeprefix("image-"), link) as bench:
        yield Image(bench)


@pytest.fixture
async def url(sim, link, no_task_is_left):
    if is_simulated(sim):
        async with served(sim, link) as url:
            yield url
    else:
        yield sim.bench.url


def is_simulated(sim):
    return not isinstance(sim, Image)


async def is_on_air(reader, sim):
    """An image shows it by its reports, which come every 20 ms."""
    if is_simulated(sim):
        return sim.transmitting
    frames = reader.stats.frames
    await asyncio.sleep(0.3)
    return reader.stats.frames > frames


async def is_streaming(reader, sim):
    return sim.streaming if is_simulated(sim) else await is_on_air(reader, sim)


async def until_off_air(reader, sim, within):
    async with asyncio.timeout(within):
        while await is_on_air(reader, sim):
            await asyncio.sleep(0.01)


async def empty_the_field(sim):
    sim.field.clear()
    if not is_simulated(sim):
        await sim.bench.tags(0)


def epcs(tags):
    return [tag.epc for tag in tags]


def at_one_antenna(sim):
    """So that they come in one report on each family."""
    for tag in sim.field if is_simulated(sim) else ():
        tag.antenna = 0


async def test_identity_and_power(reader, sim):
    assert isinstance(reader, Reader) and reader.connected
    assert reader.info.family == sim.family
    await reader.ping()
    await reader.set_power(20.7)
    assert await reader.get_power() == 20
    if is_simulated(sim):
        assert (reader.info.serial, sim.power_dbm) == (sim.serial, 20)


async def test_bad_arguments_are_named_before_anything_is_sent(reader, sim):
    def traffic():
        return len(sim.requests) if is_simulated(sim) else reader.stats.frames

    before = traffic()
    for name, call in [
        ("dbm", lambda: reader.set_power(99)),
        ("dbm", lambda: reader.set_power(float("nan"))),
        ("q", lambda: reader.inventory(q=16)),
        ("rounds", lambda: reader.inventory_stream(rounds=11)),
        ("buffer", lambda: reader.inventory_stream(buffer=0)),
        ("overflow", lambda: reader.inventory_stream(overflow="block")),
        ("region", lambda: reader.set_region("atlantis")),
        ("antennas", lambda: reader.set_antennas([])),
        ("words", lambda: reader.read(Bank.USER, 0, 0, tag=ANY_TAG)),
        ("bank", lambda: reader.read(4, 0, 1, tag=ANY_TAG)),
        ("address", lambda: reader.read(Bank.USER, -1, 1, tag=ANY_TAG)),
        ("data", lambda: reader.write(Bank.USER, 0, b"odd", tag=ANY_TAG)),
        ("tag", lambda: reader.write(Bank.USER, 0, b"ok", tag=b"")),
        ("epc", lambda: reader.write_epc(bytes(64), tag=ANY_TAG)),
        ("password", lambda: reader.kill(tag=ANY_TAG, password=0)),
        ("password", lambda: reader.lock(LockArea.EPC, tag=ANY_TAG, password="1\r2")),
    ]:
        with pytest.raises(ValueError, match=f"^{name} must"):
            await call()
    assert traffic() == before


async def test_inventory(reader, sim):
    tags = await reader.inventory(q=4, rounds=2)
    assert epcs(tags) == epcs(sim.field)
    assert all(-80 < tag.rssi < -25 and tag.data is None for tag in tags)
    assert epcs(await reader.inventory(select=Select(Bank.TID, 0, sim.field[1].tid))) == [
        sim.field[1].epc
    ]
    assert [tag.data for tag in await reader.inventory(read=(Bank.TID, 0, 6))] == [
        t.tid for t in sim.field
    ]
    only = await reader.inventory(read=InventoryRead(Bank.TID, 0, 6, data_only=True))
    assert [(tag.epc, tag.data) for tag in only] == [(b"", tag.tid) for tag in sim.field]
    assert [(tag.epc, tag.data) for tag in await reader.inventory()] == [
        (t.epc, None) for t in sim.field
    ]
    await empty_the_field(sim)
    assert await reader.inventory() == []
    assert not await is_on_air(reader, sim)


async def test_epcs_of_every_length_and_range_by_power(reader, sim):
    sim.field.clear()
    for words in range(32):
        sim.field.add(bytes([words]) * 2 * words, min_power_dbm=words / 2 + 5)
    assert epcs(await reader.inventory()) == epcs(sim.field)
    await reader.set_power(15)
    assert epcs(await reader.inventory()) == epcs(sim.field)[:21]


async def test_write_and_read_touch_only_the_named_tag(reader, sim):
    first, second, _ = await reader.inventory()
    await reader.write(Bank.USER, 2, "CAFE F00D", tag=second)
    assert await reader.read(Bank.USER, 1, 3, tag=second.epc.hex()) == bytes.fromhex("0000cafef00d")
    assert await reader.read(Bank.USER, 1, 3, tag=first.epc) == bytes(6)
    assert len(await reader.inventory()) == 3
    with pytest.raises(NoTagError):
        await reader.read(Bank.USER, 0, 1, tag="FFFF")
    with pytest.raises(TagError) as caught:
        await reader.read(Bank.USER, 30, 3, tag=first)
    assert caught.value.code == TagErrorCode.MEMORY_OVERRUN


async def test_transfers_longer_than_a_packet(reader, sim):
    tag, data = sim.field.add("AAAA", user=bytes(1200)), bytes(n % 251 for n in range(1200))
    await reader.write(Bank.USER, 0, data, tag="AAAA")
    assert tag.user == data == await reader.read(Bank.USER, 0, 600, tag="AAAA")


async def test_a_failed_long_write_says_how_far_it_got(reader, sim):
    tag = sim.field.add("AAAA", user=bytes(600))
    with pytest.raises(PartialWriteError, match="of 400 words") as caught:
        await reader.write(Bank.USER, 0, b"\xff" * 800, tag="AAAA")
    assert 280 <= caught.value.words_written <= 300 == tag.user.count(0xFF) // 2


@pytest.mark.parametrize("words", [1, 8, 31])
async def test_write_epc_keeps_the_pcs_other_bits(reader, sim, words):
    tag, epc = sim.field[0], bytes(range(2 * words))
    if is_simulated(sim):
        tag.memory[Bank.EPC][2:4] = b"\x35\xa7"
    elif words > 6:
        pytest.skip("the emulator's tags have room for 6 words")
    else:
        await reader.write(Bank.EPC, 1, "35A7", tag=tag.epc)
    await reader.write_epc(epc, tag=tag.epc)
    if is_simulated(sim):
        assert (tag.epc, tag.pc) == (epc, words << 11 | 0x05A7)
    else:
        pc = (words << 11 | 0x05A7).to_bytes(2)
        assert await reader.read(Bank.EPC, 1, 1 + words, tag=epc) == pc + epc


async def test_passwords_locks_and_kill(reader, sim):
    epc = sim.field[0].epc
    with pytest.raises(TagError, match="set one first"):
        await reader.kill(tag=epc, password=1)
    await reader.set_kill_password("0BADF00D", tag=epc)
    await reader.set_access_password(PASSWORD, tag=epc)
    await reader.lock(LockArea.USER | LockArea.ACCESS_PASSWORD, tag=epc, password=PASSWORD)
    takes_passwords = not abilities_of(reader).lacks_access_password
    if takes_passwords:
        await reader.write(Bank.USER, 0, "1111", tag=epc, password=PASSWORD)
    else:
        await reader.lock(LockArea.USER, LockState.OPEN, tag=epc, password=PASSWORD)
        await reader.write(Bank.USER, 0, "1111", tag=epc)
        await reader.lock(LockArea.USER, tag=epc, password=PASSWORD)
    with pytest.raises(TagError, match="locked"):  # so the password did not linger
        await reader.write(Bank.USER, 0, "2222", tag=epc)
    with pytest.raises(TagError, match="locked"):
        await reader.read(Bank.RESERVED, 2, 2, tag=epc)
    with pytest.raises(AccessDeniedError if takes_passwords else UnsupportedError):
        await reader.write(Bank.USER, 0, "2222", tag=epc, password=1)
    await reader.lock(LockArea.USER, LockState.PERMANENTLY_LOCKED, tag=epc, password=PASSWORD)
    with pytest.raises(TagError):
        await reader.lock(LockArea.USER, LockState.OPEN, tag=epc, password=PASSWORD)
    with pytest.raises(AccessDeniedError):
        await reader.kill(tag=epc, password=PASSWORD)
    assert await reader.read(Bank.USER, 0, 1, tag=epc) == b"\x11\x11"
    await reader.kill(tag=epc, password="0BADF00D")
    assert epcs(await reader.inventory()) == epcs(sim.field)[1:]


async def test_a_stream_gives_every_read_in_order_and_stops_on_exit(reader, sim):
    at_one_antenna(sim)
    async with reader.inventory_stream() as stream:
        assert await is_streaming(reader, sim)
        assert epcs(await take(stream, 10)) == (epcs(sim.field) * 4)[:10]
        rest, whole = await take(stream.batches(), 2)
        assert (epcs(rest.tags), epcs(whole.tags)) == (epcs(sim.field)[1:], epcs(sim.field))
    assert not await is_on_air(reader, sim)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("way", ["break", "raise", "cancel", "batches"])
async def test_a_bare_loop_stops_the_radio_when_it_is_left(reader, sim, way):
    async def consume():
        async for _ in (
            reader.inventory_stream().batches() if way == "batches" else reader.inventory_stream()
        ):
            if way == "raise":
                raise KeyError
            if way != "cancel":
                break

    task = asyncio.create_task(consume())
    await until(lambda: reader.stats.reads)
    task.cancel() if way == "cancel" else None
    (ending,) = await asyncio.gather(task, return_exceptions=True)  # held, with its traceback
    assert type(ending) is {"raise": KeyError, "cancel": asyncio.CancelledError}.get(
        way, type(None)
    )
    await until_off_air(reader, sim, within=2)


async def test_one_stream_at_a_time_but_the_next_at_once(reader, sim):
    async for _ in reader.inventory_stream():
        with pytest.raises(StreamError, match="already"):
            await anext(reader.inventory_stream())
        break
    async with reader.inventory_stream(select=Select(Bank.EPC, 32, sim.field[2].epc)) as stream:
        assert epcs(await take(stream, 3)) == [sim.field[2].epc] * 3


@pytest.mark.slow_after_first
async def test_commands_work_inside_the_loop(reader, sim):
    prefix = sim.field[0].epc[:1]
    async with reader.inventory_stream(
        read=(Bank.TID, 0, 6), select=Select(Bank.EPC, 32, prefix)
    ) as stream:
        for _ in range(12):
            tag = await anext(stream)
            assert await reader.read(Bank.TID, 0, 6, tag=tag) == tag.data
            assert (await reader.inventory())[0].data is None
        await reader.write_epc(prefix + b"\xaa", tag=tag)
        async for tag in stream:
            if tag.epc == prefix + b"\xaa":
                break


@pytest.mark.slow_after_first
async def test_a_slow_consumer_loses_nothing(reader, sim):
    async with reader.inventory_stream(buffer=10) as stream:
        await until(lambda: reader.stats.pauses)
        await until_off_air(reader, sim, within=60)
        await reader.ping()
        held = reader.stats.reads
        await asyncio.sleep(1)
        assert reader.stats.reads == held
        assert epcs(await take(stream, 60)) == epcs(sim.field) * 20
    assert reader.stats.drops == 0


@pytest.mark.slow_after_first
async def test_drop_oldest_keeps_the_radio_on_and_counts(reader, sim):
    at_one_antenna(sim)
    async with reader.inventory_stream(buffer=10, overflow="drop_oldest") as stream:
        await until(lambda: reader.stats.reads > 60)
        assert await is_streaming(reader, sim)
        await stream.stop()
        kept = [tag async for tag in stream]
    assert (len(kept), reader.stats.pauses) == (9, 0)
    assert reader.stats.drops + len(kept) == reader.stats.reads
    if is_simulated(sim):
        assert reader.stats.reads == sim.reads_reported


async def test_a_timeout_inside_the_block_does_not_end_the_stream(reader, sim):
    tags = list(sim.field)
    await empty_the_field(sim)
    async with reader.inventory_stream() as stream:
        with pytest.raises(TimeoutError):
            await take(stream, within=0.5)
        if is_simulated(sim):
            sim.field.add(tags[0])
        else:
            await sim.bench.tags(len(tags))
        assert epcs(await take(stream)) == [tags[0].epc]


async def test_closing_ends_loops_in_other_tasks_and_fails_later_calls(reader, sim):
    async def drain(items):
        return [item async for item in items]

    loops = asyncio.gather(drain(reader.inventory_stream()), drain(reader.notifications()))
    await until(lambda: reader.stats.reads)
    await asyncio.gather(reader.close(), reader.close())
    assert (await loops)[0] and not (is_simulated(sim) and sim.transmitting)
    with pytest.raises(ConnectionLost, match="closed"):
        await reader.ping()
    async with reader:  # the port is free at once
        await reader.ping()
        with pytest.raises(ConnectError, match="already open"):
            await reader.open()


async def test_reads_carry_the_readers_name(url):
    async with open_reader(url, name="door") as reader, reader.inventory_stream() as stream:
        assert {tag.reader for tag in await take(stream, 2) + await reader.inventory()} == {"door"}
