"""The spool's SQLite file. Every method blocks, so `Spool` calls them in a thread.

Events are numbered in the order in which they were made, and a row holds a run of them.
"""

import contextlib
import json
import logging
import os
import shutil
import sqlite3
from collections.abc import Iterator
from typing import Any

from nur_async._text import printable
from nur_async.services.gateway import spool_check, spool_set_aside
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.options import SpoolConfig
from nur_async.services.gateway.spool_changes import Changes, Contents, Run, SetAsideRow, Tally
from nur_async.services.gateway.spool_journal import Journal
from nur_async.services.gateway.spool_rows import packed, unpacked

_PAGE_BYTES = 4096
_EVENTS_PER_ROW = 500
_SET_ASIDE_SHARE = 0.25
_SPARE_BYTES = 16 * _PAGE_BYTES
_JOURNAL_BYTES = 4_000_000
_DISK_IS_TIGHT_BELOW = 16 * _JOURNAL_BYTES
_NO_PAGE_LIMIT = 2**30

_SCHEMA = f"""
BEGIN;
CREATE TABLE events (
    first INTEGER PRIMARY KEY, count INTEGER NOT NULL, made_at REAL NOT NULL, lines BLOB NOT NULL
);
CREATE TABLE destinations (name TEXT PRIMARY KEY, next INTEGER NOT NULL, until INTEGER);
CREATE TABLE present (key TEXT PRIMARY KEY, entry TEXT NOT NULL) WITHOUT ROWID;
{spool_set_aside.SCHEMA}
CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL);
PRAGMA application_id = {spool_check.APPLICATION_ID};
PRAGMA user_version = {spool_check.VERSION};
COMMIT;
"""

log = logging.getLogger("nur_async.spool")


class SpoolFile:
    """Opening takes the file for this process. Every failure is a `SpoolError`."""

    def __init__(self, config: SpoolConfig, destinations: list[str]) -> None:
        self._name = printable(os.fspath(config.path))
        self.limit_bytes = int(config.max_mb * 1_000_000)
        self.used_bytes = 0
        self._kept_until = 0  # events before this are owed to an absent destination
        self._has_failed = self._is_taken_over = False
        # An absolute path, so that no name means an in-memory database to SQLite.
        self._path = os.path.realpath(config.path)
        self._journal = Journal(self._path)
        with self._explaining():
            is_checked = False
            if self._journal.has_frames():
                is_checked = spool_check.require_sound_after_crash(self._path, self._name)
            self._db = sqlite3.connect(
                self._path, timeout=spool_check.LOCK_TIMEOUT, isolation_level=None
            )
            try:
                self._take_over(is_checked)
                self.contents = self._load(destinations)
            except BaseException:
                self._db.close()
                raise

    @property
    def set_aside(self) -> Tally:
        return self._set_aside.tally

    @property
    def share_used(self) -> float:
        """How much of their room the events take. At 1 the oldest are dropped."""
        guaranteed = min(self.set_aside.size, self.limit_bytes * _SET_ASIDE_SHARE)
        return (self.used_bytes - self.set_aside.size) / (self.limit_bytes - guaranteed)

    def close(self) -> None:
        self._db.close()

    def commit(self, changes: Changes) -> int:
        """Write all of it or nothing. Returns the number of the oldest event that is kept."""
        db, (first, messages) = self._db, changes.events
        end = first + len(messages)
        with self._transaction():
            # Named, since Python 3.12.0 to 3.12.3 warn of numbered placeholders.
            db.execute(
                "DELETE FROM events WHERE first >= :kept AND first < :to AND first + count <= :to",
                {"kept": self._kept_until, "to": min(changes.positions.values(), default=end)},
            )
            db.executemany(
                "REPLACE INTO destinations VALUES (?, ?, NULL)", changes.positions.items()
            )
            db.execute("REPLACE INTO facts VALUES ('end', ?)", (end,))
            for row_id in changes.resent_ids:
                self._set_aside.remove(row_id)
            self._write_presence(changes)
            for reason, batch in changes.refused:
                self._make_room(len(lines := packed(batch)))
                self._set_aside.add(reason, len(batch), batch[0].made_at, lines)
            for at in range(0, len(messages), _EVENTS_PER_ROW):
                self._write_row(first + at, messages[at : at + _EVENTS_PER_ROW])
            self._measure()
            (oldest,) = db.execute("SELECT min(first) FROM events").fetchone()
        return end if oldest is None else int(oldest)

    def read(self, start: int, most: int) -> tuple[list[Run], list[int]]:
        """About `most` events from number `start` on, and the damaged rows that were met."""
        runs, damaged = [], []
        query = """SELECT first, count, made_at, lines FROM events
            WHERE first >= coalesce((SELECT max(first) FROM events WHERE first <= :start), 0)
            AND first + count > :start ORDER BY first"""
        with (
            self._explaining(),
            contextlib.closing(self._db.execute(query, {"start": start})) as rows,
        ):
            for first, count, made_at, lines in rows:
                if (messages := unpacked(lines, count, made_at)) is None:
                    damaged.append(first)
                    continue
                skipped = max(start - first, 0)
                runs.append(Run(first + skipped, messages[skipped:]))
                if (most := most - count) <= 0:
                    break
        return runs, damaged

    def read_set_aside(self, after_id: int, last_id: int, most: int) -> list[SetAsideRow]:
        with self._explaining():
            return self._set_aside.read(after_id, last_id, most)

    def quarantine(self, first: int) -> None:
        """Move a damaged row out of the way, where someone may still recover part of it."""
        with self._transaction():
            query = "SELECT made_at, CAST(lines AS BLOB) FROM events WHERE first = ?"
            made_at, lines = self._db.execute(query, (first,)).fetchone()
            self._db.execute("DELETE FROM events WHERE first = ?", (first,))
            self._set_aside.add("damaged", 0, made_at, lines)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        tally = self._set_aside.tally
        try:
            with self._explaining(), self._db:
                self._fit_to_disk()
                self._db.execute("BEGIN")
                yield
        except SpoolError:
            self._set_aside.tally, self._has_failed = tally, True
            raise
        self._has_failed = False

    def _fit_to_disk(self) -> None:
        """Let the file grow only as far as leaves room for its journal.

        Even deleting needs the journal, which is emptied by copying it into the file. If the two
        had filled the disk between them, no delivered event could ever be let go of.
        """
        most_pages = _NO_PAGE_LIMIT
        with contextlib.suppress(OSError):  # SQLite will say what is wrong with the disk
            if self._has_failed or shutil.disk_usage(self._path).free < _DISK_IS_TIGHT_BELOW:
                self._pragma("wal_checkpoint(RESTART)")
                total, _, free = shutil.disk_usage(self._path)
                reserve = min(_JOURNAL_BYTES, total // 8) - os.path.getsize(f"{self._path}-wal")
                # A new page is written twice, first to the journal.
                growth = max(free - max(reserve, 0), 0) // (2 * _PAGE_BYTES)
                if total:  # some file systems tell no sizes
                    most_pages = self._pragma("page_count") + growth
        self._pragma(f"max_page_count = {most_pages}")

    def _take_over(self, is_checked: bool) -> None:
        """Lock the file, and write nothing until it is known to be a sound spool, or empty."""
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute("BEGIN EXCLUSIVE")
        if not is_checked:
            spool_check.require_sound(db, self._name)
        is_new = spool_check.is_blank(db)
        db.execute("ROLLBACK")
        self._is_taken_over = True
        if self._journal.loses_commits():  # only under the lock does it hold still
            self._put_journal_aside()
        db.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA secure_delete = OFF")  # it would write every page a second time
        journal_bytes = min(self.limit_bytes // 8, _JOURNAL_BYTES)
        db.execute(f"PRAGMA wal_autocheckpoint = {journal_bytes // _PAGE_BYTES}")
        db.execute(f"PRAGMA journal_size_limit = {journal_bytes}")
        if is_new:
            db.executescript(_SCHEMA)

    def _put_journal_aside(self) -> None:
        """A power cut may be the cause, so the gateway must start all the same."""
        try:
            copy = f"A copy is kept as {printable(self._journal.keep_copy())}"
        except OSError as error:
            copy = f"No copy could be kept: {error.strerror}"
        log.error(
            "%s-wal is damaged, by a power cut or a failing disk, so the latest events before the "
            "crash may be lost. %s",
            self._name,
            copy,
        )
        # What is left of it would look like new damage after the next crash.
        with contextlib.suppress(sqlite3.OperationalError):  # a commit will tell of a full disk
            self._pragma("wal_checkpoint(TRUNCATE)")

    def _load(self, destinations: list[str]) -> Contents:
        db = self._db
        facts = dict(db.execute("SELECT name, value FROM facts"))
        end = facts.get("end", 0)
        positions, owed = dict.fromkeys(destinations, end), {}
        for name, position, until in db.execute("SELECT * FROM destinations").fetchall():
            if name in positions:
                positions[name] = position
            elif position < (until := end if until is None else until):
                db.execute("UPDATE destinations SET until = ? WHERE name = ?", (until, name))
                self._kept_until = max(self._kept_until, until)
                owed[name] = until - position
            else:
                db.execute("DELETE FROM destinations WHERE name = ?", (name,))
        presence = None
        if "presence_version" in facts:
            presence = {"version": facts["presence_version"], "tags": spool_check.stored_tags(db)}
        self._set_aside = spool_set_aside.SetAsideTable(db)
        self._measure()
        return Contents(end, positions, owed, presence)

    def _write_presence(self, changes: Changes) -> None:
        db = self._db
        if changes.presence_version is not None:
            db.execute("DELETE FROM present")
            db.execute(
                "REPLACE INTO facts VALUES ('presence_version', ?)", (changes.presence_version,)
            )
        if gone := [key for key, entry in changes.present.items() if entry is None]:
            db.execute(
                "DELETE FROM present WHERE key IN (SELECT value FROM json_each(?))",
                (json.dumps(gone),),
            )
        if here := {key: entry for key, entry in changes.present.items() if entry is not None}:
            self._make_room(2 * len(entries := json.dumps(here)))
            db.execute("REPLACE INTO present SELECT key, value FROM json_each(?)", (entries,))

    def _write_row(self, first: int, messages: list[Message]) -> None:
        self._make_room(len(lines := packed(messages)))
        self._db.execute(
            "REPLACE INTO events VALUES (?, ?, ?, ?)",
            (first, len(messages), messages[0].made_at, lines),
        )

    def _make_room(self, size: int) -> None:
        """What is set aside may use all room that is free, but keeps only its share."""
        delete_oldest = "DELETE FROM events WHERE first = (SELECT min(first) FROM events)"
        while self._measure() + size + _SPARE_BYTES > self.limit_bytes:
            within_share = self.set_aside.size <= self.limit_bytes * _SET_ASIDE_SHARE
            if within_share and self._db.execute(delete_oldest).rowcount:
                continue
            if not self._set_aside.evict_oldest():
                return

    def _measure(self) -> int:
        pages = int(self._pragma("page_count") - self._pragma("freelist_count"))
        self.used_bytes = pages * _PAGE_BYTES
        return self.used_bytes

    def _pragma(self, name: str) -> Any:
        return self._db.execute(f"PRAGMA {name}").fetchall()[0][0]

    def _damaged(self) -> str:
        if self._is_taken_over:
            return f"{self._name} is damaged: stop the gateway, and move it away"
        return spool_check.damaged(self._name)

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SpoolError(f"the spool {self._name} cannot be used: {error}") from None
        except sqlite3.Error as error:
            code = spool_check.code_of(error)
            if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                problem = f"{self._name} is in use by another gateway; each needs its own spool"
            elif code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                problem = self._damaged()
            elif code == sqlite3.SQLITE_FULL:
                problem = f"the disk of the spool {self._name} is full"
            elif code == sqlite3.SQLITE_IOERR:
                problem = f"the disk of the spool {self._name} is full or failing ({error})"
            elif code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                problem = f"the spool {self._name} must be a file in a writable folder ({error})"
            else:
                problem = f"the spool {self._name} cannot be used: {error}"
            raise SpoolError(problem) from None
