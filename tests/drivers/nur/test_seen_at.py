"""`TagRead.seen_at` is when the tag answered, however long its round and its link take."""

import asyncio
import time

import pytest

from nur_async import Batch, MetratecReader, NurReader, TagRead
from nur_async.nur import AutoPeriod, OpFlag
from nur_async.services import PortalConfig, PortalTracker, Presence, Replay
from tests.drivers.nur.test_slow_links import distant
from tests.support.bench import LINES, benches
from tests.support.clock import take

ROUND = 0.4


@pytest.fixture(autouse=True)
async def wall_clock_follows_the_loop(monkeypatch):
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: loop.time())  # an image switches it to real time


def assert_timely(batches, on_the_way=0.0):
    """A report leaves at the end of its round, whose length is known here."""
    for batch in batches:
        for tag in batch.tags:
            answered = tag.received_at - on_the_way - ROUND + tag.timestamp_ms / 1000
            assert tag.seen_at == pytest.approx(answered, abs=0.02)


@pytest.fixture
async def url(bench):
    await bench.round(ROUND)
    await bench.tags(4)
    return bench.url


@benches("nur2", "nur3")
@pytest.mark.parametrize(("round_trip", "acks"), [(0, True), (0, False), (0.2, True), (0.2, False)])
async def test_it_allows_for_the_round_trip_and_for_a_command(url, round_trip, acks):
    async with distant(url, round_trip) as (reader, _):
        await reader.system.set_acknowledgements(acks)
        async with reader.inventory_stream() as stream:
            batches = await take(stream.batches(), 2)
            await reader.ping()
            assert_timely(batches + await take(stream.batches(), 3), round_trip / 2)


@benches("nur2", "nur3")
@pytest.mark.parametrize("period", [AutoPeriod.ALWAYS_1000_MS, AutoPeriod.UP_TO_1000_MS])
async def test_it_allows_for_the_readers_rests(bench, url, period):
    await bench.tags(0)
    async with NurReader(url) as reader:
        await reader.setup.set(auto_period=period)
        async with reader.inventory_stream() as stream:
            await asyncio.sleep(4.3)
            await bench.tags(4)
            assert_timely(await take(stream.batches(), 4))


@benches("nur2", lines=("slow",))
@pytest.mark.parametrize("acks", [True, False])
async def test_it_allows_for_a_slow_line(bench, url, acks):
    await bench.tags(40)
    async with NurReader(url) as reader:
        await reader.system.set_acknowledgements(acks)
        async with reader.inventory_stream() as stream:
            await take(stream.batches())
            assert_timely(await take(stream.batches(), 3), (15 + 40 * 25) * 10 / LINES["slow"])


@benches("nur2")
async def test_a_single_inventory_has_it_too(url):
    async with NurReader(url) as reader:
        began = time.time()
        for tag in await reader.inventory():
            assert tag.seen_at == pytest.approx(began + tag.timestamp_ms / 1000, abs=0.02)


async def test_without_a_timestamp_it_is_the_time_of_arrival(nur):
    await nur.setup.set_op_flags(OpFlag.PHASE)
    async with MetratecReader("sim://", region="etsi") as other:
        for reader in (nur, other):
            async with reader.inventory_stream() as stream:
                assert all(tag.seen_at == tag.received_at > 0 for tag in await take(stream, 3))
    assert TagRead(b"", received_at=5).seen_at == 5 and TagRead._fields[-1] == "seen_at"


async def test_peaks_have_it_live_and_in_a_replay(tmp_path):
    reader = NurReader("sim://?tags=7&interval=2&factory=on", record=tmp_path / "capture")
    async with reader, reader.inventory_stream() as stream:
        live = await take(Presence(stream), 7)
    times = sorted(event.peak.time for event in live)
    assert len(set(times)) == 7 and times[-1] - times[0] == pytest.approx(1.5, abs=0.01)
    replayed = await take(Presence(Replay(tmp_path / "capture")), 7)
    assert [event.peak for event in replayed] == [event.peak for event in live]


def test_direction_goes_by_it():
    """The reports are in one order, and the answers in the other."""
    tracker = PortalTracker(PortalConfig(outside=["a"], inside=["b"]))
    for step in range(10):
        for name, late in (("b", 0), ("a", 3)):
            at = 100 + step / 4 + (name == "a") / 8
            read = TagRead(b"1", -40 - abs(step - 5) * 2, received_at=at, seen_at=at - late)
            tracker.update(Batch([read], reader=name, watched=at - 100))
    assert [crossed.direction for crossed in tracker.finish()] == ["in"]


def test_dwell_and_centres_go_by_the_answers_and_not_by_their_reports():
    tracker = PortalTracker(PortalConfig(outside=[0], inside=[1], min_confidence=0))
    for antenna, (reported, answered) in enumerate([(102, 101.95), (104, 102.05)]):
        read = TagRead(b"1", -50, antenna, received_at=reported, seen_at=answered)
        tracker.update(Batch([read], watched=reported - 100))
    (crossed,) = tracker.finish()
    assert (crossed.dwell, crossed.inside.centre) == pytest.approx((0.1, 0.1))
