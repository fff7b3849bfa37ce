"""A spool's file and journal after crashes, power cuts and damage."""

import contextlib
import errno
import os
import shutil
import sqlite3
from pathlib import Path

import pytest

from nur_async.services import SpoolConfig, SpoolError
from nur_async.services.gateway.spool_file import SpoolFile
from tests.support.clock import until
from tests.support.spool import drain, messages, numbers, opened, query


def overwrite(path, at, data):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(data)


HARMS = {
    "text": (lambda path: path.write_text("[readers.door]\n" * 50), "is no spool"),
    "header": (lambda path: overwrite(path, 0, bytes(50)), "is damaged"),
    "page": (lambda path: overwrite(path, 4096, b"\xff" * 4096), "is damaged"),
    "cut": (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "is damaged"),
    "later": (lambda path: query(path, "PRAGMA user_version = 3"), "of version 3"),
    "foreign": (lambda path: query(path, "PRAGMA application_id = 0"), "another program's"),
}


@pytest.mark.parametrize("harm", HARMS)
async def test_a_file_that_cannot_be_used_is_named_and_left_as_it_is(path, harm):
    async with opened(path) as (spool, _):
        spool.append(messages(2000))
    do, named = HARMS[harm]
    do(path)
    before = path.read_bytes()
    with pytest.raises(SpoolError, match=rf"spool\.db .*{named}"):
        async with opened(path):
            pass
    assert path.read_bytes() == before


FRAME = 24 + 4096


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


async def crash(path, after, start):
    """Commit 10 events five times over, and copy what a kill would leave to the folder `after`."""
    async with opened(path) as (spool, _):
        for first in range(start, start + 50, 10):
            spool.append(messages(first, first + 10))
            await until(lambda: not spool._unsaved)
        shutil.copytree(path.parent, after, ignore=lambda *_: [after.name])
    return after / path.name


@pytest.fixture
async def crashed(path, instant_disk):
    """Make a spool with 2,000 events in its file, and 50 more in its journal."""
    async with opened(path) as (spool, _):
        spool.append(messages(2000))
    return await crash(path, path.parent / "after #1%20", 2000)


def journal(path):
    return path.with_name(f"{path.name}-wal")


def spoil_presence(path):
    """Change it through a copy, so that the change lands in the journal and stays there."""
    twin = shutil.copytree(path.parent, path.parent.with_name("twin"))
    with contextlib.closing(sqlite3.connect(twin / path.name, isolation_level=None)) as db:
        db.execute("REPLACE INTO facts VALUES ('presence_version', 1)")
        db.execute("INSERT INTO presence VALUES (1, '{')")
        shutil.copy(journal(twin / path.name), journal(path))


HARMS_AFTER_A_CRASH = {
    "pages": (lambda path: overwrite(path, 4096 * 10, b"\xff" * 40960), "is damaged"),
    "cut": (lambda path: os.truncate(path, 40960), "is damaged"),
    "header": (lambda path: overwrite(path, 0, bytes(8 * 4096)), "is damaged"),
    "presence": (spoil_presence, "is damaged"),
    "emptied": (lambda path: os.truncate(path, 0), "is empty or missing"),
    "one byte": (lambda path: os.truncate(path, 1), "is empty or missing"),
    "missing": (lambda path: path.unlink(), "is empty or missing"),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("harm", HARMS_AFTER_A_CRASH)
async def test_after_a_crash_a_damaged_file_and_its_journal_are_left_as_they_are(crashed, harm):
    do, named = HARMS_AFTER_A_CRASH[harm]
    do(crashed)
    before = contents(crashed.parent)
    with pytest.raises(SpoolError, match=rf"spool\.db {named}.*-wal"):
        async with opened(crashed):
            pass
    assert contents(crashed.parent) == before


JOURNAL_HARMS = {
    "salt": (lambda wal: overwrite(wal, 20, b"rot!"), 2000),
    "zeroed header": (lambda wal: overwrite(wal, 0, bytes(512)), 2000),
    "page": (lambda wal: overwrite(wal, 100, b"rot!"), 2000),
    "frame's head": (lambda wal: overwrite(wal, 32, bytes(24)), 2000),
    "last commit": (lambda wal: overwrite(wal, wal.stat().st_size - 9, b"rot!"), 2040),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("harm", JOURNAL_HARMS)
async def test_a_damaged_journal_is_named_and_copied_and_the_rest_goes_on(crashed, harm, caplog):
    do, kept = JOURNAL_HARMS[harm]
    do(journal(crashed))
    before = journal(crashed).read_bytes()
    again = await crash(crashed, crashed.parent / "again", kept)
    assert "spool.db-wal is damaged" in caplog.text and "spool.db-wal.damaged-1" in caplog.text
    assert (crashed.parent / "spool.db-wal.damaged-1").read_bytes() == before
    caplog.clear()
    async with opened(again) as (_, outbox):
        assert numbers(await drain(outbox)) == list(range(kept + 50))
    assert "damaged" not in caplog.text, "the next crash does not find the same damage again"


POWER_CUTS = {
    "between commits": (lambda wal: None, 2050),
    "in a commit": (lambda wal: os.truncate(wal, wal.stat().st_size - 9), 2040),
    "before the data": (lambda wal: os.truncate(wal, wal.stat().st_size + 2 * FRAME), 2050),
    "in the header": (lambda wal: os.truncate(wal, 9), 2000),
    "before the header": (lambda wal: wal.write_bytes(bytes(32 + 2 * FRAME)), 2000),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("moment", POWER_CUTS)
async def test_a_power_cut_is_no_damage(crashed, moment, caplog):
    do, kept = POWER_CUTS[moment]
    do(journal(crashed))
    async with opened(crashed) as (_, outbox):
        assert numbers(await drain(outbox)) == list(range(kept))
    assert list(contents(crashed.parent)) == ["spool.db"] and "damaged" not in caplog.text


@pytest.mark.parametrize("size", [0, 9, 32, 32 + FRAME])
async def test_a_power_cut_in_the_very_first_write_does_not_stop_the_next_start(path, size):
    path.touch()
    journal(path).write_bytes(bytes(size))
    async with opened(path) as (_, outbox):
        assert not outbox.pending


async def test_a_start_after_a_crash_needs_no_new_file(crashed):
    (crashed.parent / "spool.db-shm").mkdir()  # as on a full disk, no index can be made
    async with opened(crashed) as (_, outbox):
        assert outbox.pending == 2050


async def test_a_journal_that_was_begun_anew_is_no_damage(path, instant_disk, caplog):
    async with opened(path, max_mb=1) as (spool, _):
        for first in range(0, 200, 10):
            spool.append(messages(first, first + 10))
            await until(lambda: not spool._unsaved)
        shutil.copytree(path.parent, after := path.parent / "after", ignore=lambda *_: ["after"])
    assert int.from_bytes(journal(after / path.name).read_bytes()[12:16]), "it has started over"
    async with opened(after / path.name) as (_, outbox):
        assert outbox.pending == 200 and "damaged" not in caplog.text


async def test_only_the_latest_three_damaged_journals_are_kept(crashed):
    made = []
    for number in range(4):
        made.append(bytes([number + 1]) * 2 * FRAME)
        journal(crashed).write_bytes(made[-1])
        async with opened(crashed):
            pass
        for copy in crashed.parent.glob("*.damaged-*"):
            os.utime(copy, (0, copy.stat().st_mtime - 60))
    assert sorted(copy.read_bytes() for copy in crashed.parent.glob("*.damaged-*")) == made[1:]


async def test_a_damaged_journal_with_no_room_for_a_copy_stops_nothing(
    crashed, monkeypatch, caplog
):
    def fill_up(_, target):
        Path(target).write_bytes(b"a part")
        raise OSError(errno.ENOSPC, "No space left on device")

    overwrite(journal(crashed), 100, b"rot!")
    monkeypatch.setattr(shutil, "copy", fill_up)
    async with opened(crashed) as (_, outbox):
        assert outbox.pending == 2000
    assert "No copy could be kept: No space left" in caplog.text
    assert list(contents(crashed.parent)) == ["spool.db"]


async def test_a_damaged_row_costs_only_its_own_events(path, caplog):
    async with opened(path) as (spool, _):
        spool.append(messages(1500))
    ((lines,),) = query(path, "SELECT lines FROM events WHERE first = 500")
    overwrite(path, path.read_bytes().index(lines[-60:-20]), b"rot")
    async with opened(path) as (_, outbox):
        assert numbers(await drain(outbox)) == [*range(500), *range(1000, 1500)]
    assert outbox.dropped == 500 and "is damaged" in caplog.text
    assert query(path, "SELECT reason FROM set_aside") == [("damaged",)]


def all_it_holds(path):
    file = SpoolFile(SpoolConfig(path), ["mqtt"])
    try:
        runs, damaged = file.read(file.contents.positions["mqtt"], 100)
        return file.contents, [(first, [m[:2] for m in run]) for first, run in runs], damaged
    finally:
        file.close()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("table", ["facts", "destinations", "presence", "sqlite_master"])
async def test_a_flipped_bit_is_called_damage_or_changes_nothing(path, table):
    async with opened(path, "mqtt", "webhook") as (spool, mqtt, _):
        spool.append(messages(5))
        spool.replace_presence({key: {"epc": key} for key in "ABC"}, 1)
        await until(lambda: mqtt.take(2))
        mqtt.acknowledge(2)
    expected, sound = all_it_holds(path), path.read_bytes()
    ((page,),) = query(path, f"SELECT rootpage FROM sqlite_master WHERE name = '{table}'") or [(1,)]
    start = (page - 1) * 4096
    head = start + (100 if page == 1 else 0)
    content = start + int.from_bytes(sound[head + 5 : head + 7])
    places, refused = [*range(head, head + 16), *range(content, start + 4096)], 0
    for at in places[:: 11 if page == 1 else 1]:
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :])
        try:
            assert all_it_holds(path) == expected, at
        except SpoolError as error:
            refused += 1
            assert "is damaged" in str(error), at
    assert refused > 10
