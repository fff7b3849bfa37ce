import asyncio
import contextlib
import json
import random
import shutil
import sqlite3
import threading
from pathlib import Path

import pytest

from nur_async import Batch, TagRead
from nur_async.services import (
    GatewayConfig,
    PresenceConfig,
    PresenceTracker,
    ReaderConfig,
    SpoolConfig,
    SpoolError,
    WebhookConfig,
)
from nur_async.services.gateway import spool as spool_module
from nur_async.services.gateway.spool import Spool
from nur_async.services.gateway.spool_file import SpoolFile
from nur_async.services.gateway.spool_format import Bookmarks
from nur_async.sim import NurSimulator
from tests.support.clock import now, until
from tests.support.gateway import STEADY, Hook, running
from tests.support.spool import arrival, drain, messages, numbers, opened, query


async def test_each_destination_goes_on_where_it_was(path):
    made = messages(1200)
    async with opened(path, "mqtt", "webhook") as (spool, mqtt, webhook):
        spool.append(made)
        await drain(mqtt)
        await until(lambda: webhook.take(800))
        webhook.acknowledge(700)
    async with opened(path, "mqtt", "webhook") as (spool, mqtt, webhook):
        assert (mqtt.pending, webhook.pending) == (0, 500)
        assert [m[:2] for m in await drain(webhook)] == [m[:2] for m in made[700:]]
    assert query(path, "SELECT count(*) FROM events") == [(0,)]
    assert query(path, "PRAGMA user_version") == [(2,)]


async def test_what_an_application_publishes_itself_is_kept_too(path):
    async with opened(path) as (_, outbox):
        outbox.put(*messages(7, 8))
    async with opened(path) as (_, outbox):
        assert numbers(await drain(outbox)) == [7]


async def test_commits_are_grouped_off_the_loop_and_come_before_sending(
    path, monkeypatch, instant_disk
):
    commits, commit = [], SpoolFile.commit

    def watched(file, changes):
        commits.append((threading.current_thread(), changes.events.first, outbox.waiting))
        return commit(file, changes)

    monkeypatch.setattr(SpoolFile, "commit", watched)
    async with opened(path) as (spool, outbox):
        for message in messages(300):
            spool.append([message])
            await asyncio.sleep(0.01)
    assert 6 <= len(commits) <= 20, "3 s of events, and at most half a second in a group"
    assert threading.current_thread() not in {thread for thread, _, _ in commits}
    assert all(offered <= saved for _, saved, offered in commits)


async def test_what_a_power_cut_leaves_has_all_that_is_a_second_old(path, tmp_path, instant_disk):
    async with opened(path) as (spool, _):
        for start in (0, 10):
            spool.append(messages(start, start + 10))
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.9)
        shutil.copytree(tmp_path, tmp_path / "after", ignore=shutil.ignore_patterns("after"))
    async with opened(tmp_path / "after/spool.db") as (_, outbox):
        assert numbers(await drain(outbox)) == list(range(20))


@pytest.mark.slow
async def test_past_the_bound_only_the_destination_that_is_away_loses(path, monkeypatch, caplog):
    monkeypatch.setattr(spool_module, "_READ_AHEAD", 500)
    monkeypatch.setattr("nur_async.services.gateway.spool_file._SPARE_BYTES", 200_000)
    async with opened(path, "mqtt", "webhook", max_mb=1) as (spool, mqtt, webhook):
        for start in range(0, 26_000, 2000):
            spool.append(messages(start, start + 2000))
            await drain(mqtt)
        assert path.stat().st_size <= 1_000_000
        kept = numbers(await drain(webhook))
    assert (mqtt.delivered, mqtt.dropped) == (26_000, 0)
    assert kept == sorted(kept) and kept[-1] == 25_999 and 0 < webhook.dropped == 26_000 - len(kept)
    assert caplog.text.index("webhook is falling behind") < caplog.text.index("had no room")
    assert "mqtt is falling" not in caplog.text


class Disk:
    """The spool's folder as a disk of `size` bytes."""

    def __init__(self, folder):
        self.folder, self.size = folder, 10**9

    @property
    def used(self):
        return sum(file.stat().st_size for file in self.folder.iterdir())

    def usage(self, _):
        return shutil._ntuple_diskusage(self.size, self.used, max(self.size - self.used, 0))


@pytest.fixture
def disk(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", (disk := Disk(tmp_path)).usage)
    return disk


async def test_a_spool_that_fills_its_disk_works_again_once_it_is_drained(path, disk):
    disk.size = 400_000
    async with opened(path) as (spool, outbox):
        for start in range(0, 12_000, 500):
            spool.append(messages(start, start + 500))
            await until(lambda: spool.error or not spool._unsaved)
            assert disk.used <= disk.size
        assert "is full" in spool.error and spool.used_bytes > disk.size / 2
        assert numbers(await drain(outbox)) == list(range(12_000))
        await until(lambda: not spool.error)
    assert query(path, "SELECT count(*) FROM events") == [(0,)]


async def test_on_a_full_disk_delivery_goes_on_and_nothing_is_lost(path, disk, caplog):
    async with opened(path, "mqtt", "webhook") as (spool, mqtt, webhook):
        spool.append(messages(100))
        await drain(mqtt)
        disk.size = 1
        spool.append(messages(100, 3000))
        assert numbers(await drain(mqtt)) == list(range(100, 3000))
        assert spool.error == f"the disk of the spool {path} is full" and spool.error in caplog.text
        disk.size = 10**9
        await until(lambda: not spool.error)
    async with opened(path, "mqtt", "webhook") as (_, mqtt, webhook):
        assert numbers(await drain(webhook)) == list(range(3000)) and not mqtt.pending


async def test_on_a_full_disk_memory_is_bounded_and_losses_are_counted(path, disk, monkeypatch):
    monkeypatch.setattr(spool_module, "_MAX_UNSAVED", 1000)
    monkeypatch.setattr(spool_module, "_READ_AHEAD", 100)
    async with opened(path) as (spool, outbox):
        disk.size = 1
        for start in range(0, 3000, 500):
            spool.append(messages(start, start + 500))
            await until(lambda: spool.error)
            await spool.wait_for_room()
            assert len(spool._unsaved) <= 1000
        assert outbox.dropped + outbox.pending == 3000
    assert outbox.dropped == 3000


@pytest.mark.slow
async def test_a_disk_that_hangs_does_not_hold_up_the_readers_for_long(path, monkeypatch):
    monkeypatch.setattr(spool_module, "_MAX_UNSAVED", 100)
    monkeypatch.setattr(spool_module, "_DISK_TIMEOUT", 0.2)
    back = threading.Event()
    async with opened(path) as (spool, outbox):
        spool._in_thread(back.wait, 10)
        spool.append(messages(150))
        await spool.wait_for_room()
        assert "does not keep up" in spool.error
        back.set()
        kept = numbers(await drain(outbox))
    assert kept == list(range(outbox.dropped, 150)) and 50 <= outbox.dropped < 60


@pytest.mark.parametrize(("commit_takes", "paused"), [(0.15, 0), (0.25, 0.05), (0.95, 0.3)])
async def test_a_late_commit_gets_up_to_a_third_of_the_time_to_itself(
    path, instant_disk, commit_takes, paused
):
    async def slowly(work, *arguments):
        await asyncio.sleep(commit_takes)
        return await Spool._in_thread(spool, work, *arguments)

    async with opened(path) as (spool, outbox):
        spool._in_thread = slowly
        spool.append(messages(1))
        waited, ends = 0.0, now() + commit_takes
        while now() < ends:
            began = now()
            await spool.wait_for_room()
            waited += now() - began
            await asyncio.sleep(0.001)
        del spool._in_thread
        assert numbers(await drain(outbox)) == [0]
    assert not spool.error and waited == pytest.approx(paused, abs=0.01)


async def test_a_second_gateway_is_refused_and_harms_nothing(path):
    async with opened(path) as (spool, outbox):
        spool.append(messages(3))
        with pytest.raises(SpoolError, match="in use by another gateway"):
            async with opened(path):
                pass
    async with opened(path) as (spool, outbox):
        with pytest.raises(SpoolError, match="in use by another gateway"):
            async with opened(path):  # also before the first has written anything
                pass
        assert numbers(await drain(outbox)) == [0, 1, 2]


async def test_a_run_without_one_destination_keeps_its_backlog(path, caplog):
    async with opened(path, "mqtt", "webhook") as (spool, _, _):
        spool.append(messages(5))
    async with opened(path, "mqtt") as (spool, mqtt):
        assert len(await drain(mqtt)) == 5
    assert "keeps 5 events for webhook" in caplog.text
    async with opened(path, "mqtt", "webhook") as (_, _, webhook):
        assert numbers(await drain(webhook)) == [0, 1, 2, 3, 4]


def site(path, url, readers, **presence):
    return GatewayConfig(
        {name: ReaderConfig(sim.url) for name, sim in readers.items()},
        None,
        presence=PresenceConfig(STEADY, 0.05, **presence),
        webhook=WebhookConfig(url, flush_timeout=0.2),
        spool=SpoolConfig(path),
    )


def story(hook):
    return [(event["event"], event["epc"]) for event in {e["id"]: e for e in hook.events}.values()]


@pytest.mark.real_time
@pytest.mark.parametrize("ending", [pytest.param("stop", marks=pytest.mark.slow), "crash"])
@pytest.mark.parametrize("adaptive", [False, pytest.param(True, marks=pytest.mark.slow)])
async def test_a_restart_repeats_no_arrival_and_forgets_no_departure(path, ending, adaptive):
    door, desk = NurSimulator(0, interval=0.01), NurSimulator(0, interval=0.01)
    door.field.add("AAAA")
    leaving = door.field.add("BBBB")
    desk.field.add("CCCC")
    async with Hook() as hook:
        async with running(site(path, hook.url, {"door": door, "desk": desk}, adaptive=adaptive)):
            await until(lambda: len(hook.events) == 3)
            if ending == "crash":
                shutil.copytree(
                    path.parent, after := path.parent / "after", ignore=lambda *_: ["after"]
                )
                path = after / path.name
        door.field.remove(leaving)
        async with running(site(path, hook.url, {"door": door}, adaptive=adaptive)):
            await until(lambda: ("departed", "BBBB") in story(hook))
    assert sorted(story(hook)) == [
        *(("arrived", epc) for epc in ("AAAA", "BBBB", "CCCC")),
        *(("departed", epc) for epc in ("BBBB", "CCCC")),
    ]
    async with opened(path) as (spool, _):
        assert [tag["epc"] for tag in spool.presence["tags"]] == ["AAAA"]


@pytest.mark.real_time
async def test_a_spool_of_version_1_opens_whole(path):
    version_1(path)
    door = NurSimulator(0)  # its URL does not keep it alive
    async with Hook() as hook, running(site(path, hook.url, {"door": door})):
        await until(lambda: len(story(hook)) == 2)
    assert story(hook) == [(kind, "3074257BF7194E4000001A85") for kind in ("arrived", "departed")]
    assert hook.events[0]["gateway"] == "version-1"
    async with opened(path, "webhook") as (spool, outbox):
        assert await spool.resend() == 1
        assert json.loads((await drain(outbox))[0].payload) == hook.events[0]


def version_1(path):
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.executescript(Path(__file__).with_name("spool-v1.sql").read_text())


async def test_a_migration_that_fails_leaves_version_1_whole(path, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("disk I/O error")

    version_1(path)
    ((entry,),) = query(path, "SELECT entry FROM present")
    with monkeypatch.context() as patch:
        patch.setattr(Bookmarks, "write", fail)
        with pytest.raises(SpoolError, match="disk I/O"):
            async with opened(path, "webhook"):
                pass
    assert query(path, "PRAGMA user_version") == [(1,)]
    for _ in range(2):
        async with opened(path, "webhook") as (spool, outbox):
            assert spool.presence == {"version": 1, "tags": [json.loads(entry)]}
            assert (outbox.pending, spool.set_aside) == (1, 1)
        assert query(path, "PRAGMA user_version") == [(2,)]


async def test_a_destination_that_was_left_out_with_no_backlog_counts_what_it_missed(path, caplog):
    async with opened(path, "mqtt", "webhook"):
        pass
    for start in (0, 3):
        async with opened(path, "mqtt") as (spool, mqtt):
            spool.append(messages(start, start + 3))
            await drain(mqtt)
    async with opened(path, "mqtt", "webhook") as (_, _, webhook):
        assert await drain(webhook) == [] and webhook.dropped == 6
    assert "6 events were made while webhook was not configured" in caplog.text


@contextlib.contextmanager
def file_size_limit(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.slow
async def test_at_a_limit_on_the_size_of_files_it_works_again_once_it_is_drained(
    path, caplog, instant_disk
):
    caplog.set_level("CRITICAL")  # a log file would be past the limit too
    with file_size_limit(400_000):
        async with opened(path) as (spool, outbox):
            for start in range(0, 12_000, 500):
                spool.append(messages(start, start + 500))
                await asyncio.sleep(3)  # long enough to try again after a failure
            assert "limit of 0.4 MB" in spool.error
            assert numbers(await drain(outbox)) == list(range(12_000))
            await until(lambda: not spool.error)
            spool.append(messages(3))
    async with opened(path) as (_, outbox):
        assert numbers(await drain(outbox)) == [0, 1, 2]


def present(count):
    """Return entries as large and as varied as those of tags with random EPCs."""
    chance, tracker = random.Random(count), PresenceTracker(PresenceConfig())
    reads = [
        TagRead(chance.randbytes(12), -chance.randrange(80), 0, received_at=1.8e9 + chance.random())
        for _ in range(count)
    ]
    tracker.update(Batch(reads, reader="door"))
    tracker.finish()
    return {entry["epc"]: entry for entry in tracker.snapshot()["tags"]}


@pytest.mark.parametrize("count", [4000, pytest.param(20_000, marks=pytest.mark.slow)])
async def test_presence_neither_overruns_the_file_nor_displaces_arrivals(path, count, caplog):
    entries = present(count)
    async with opened(path, max_mb=1) as (spool, outbox):
        spool.replace_presence({}, 1)
        for start in range(0, count, 2000):
            spool.append([arrival(number) for number in range(start, start + 2000)])
            spool.note_presence(dict(list(entries.items())[start : start + 2000]))
            await drain(outbox)
    assert (outbox.delivered, outbox.dropped) == (count, 0) and path.stat().st_size <= 1_000_000
    assert spool.has_lost_presence == ("raise max_mb" in caplog.text) == (count > 4000)
    async with opened(path, max_mb=1) as (again, _):
        assert len(again.presence["tags"]) == count - spool.presence_left_out


async def test_presence_is_the_same_after_any_changes_and_its_log_stays_small(path, monkeypatch):
    monkeypatch.setattr("nur_async.services.gateway.spool_presence._LEAST_LOG_BYTES", 500)
    chance, expected = random.Random(2), {}
    async with opened(path) as (spool, _):
        spool.replace_presence({}, 7)
        for step in range(60):
            changes = {key: chance.choice([None, [key, step]]) for key in chance.sample("abcde", 2)}
            expected |= changes
            spool.note_presence(changes)
            await until(lambda: not spool._present)
    assert query(path, "SELECT count(*) FROM presence")[0][0] < 30
    async with opened(path) as (spool, _):
        assert spool.presence == {"version": 7, "tags": sorted(filter(None, expected.values()))}


async def test_presence_that_a_full_disk_never_took_is_reported(path, disk, caplog):
    async with opened(path) as (spool, _):
        disk.size = 1
        spool.replace_presence(present(1000), 1)
    assert spool.has_lost_presence and "could not save all of the presence" in caplog.text


async def test_commits_reach_the_medium_on_macos_too(path):
    async with opened(path) as (spool, _):
        assert await spool._in_thread(spool._file._pragma, "fullfsync") == 1
