"""The spool's SQLite file. Every method blocks, so `Spool` calls them in a thread.

Events are numbered in the order in which they were made. A row holds a run of them, compressed:
that spares the SD card, zlib's checksum shows damage that SQLite would not notice, and a commit
needs few statements, each of which must win the interpreter back from the event loop.
"""

import contextlib
import json
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from typing import Any

from nur_async._text import printable
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.options import SpoolConfig
from nur_async.services.gateway.spool_changes import Changes, Contents, Run
from nur_async.services.plain import utc

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"NURs")
_PAGE_BYTES = 4096
_EVENTS_PER_ROW = 500
_SET_ASIDE_SHARE = 0.25
_SPARE_BYTES = 16 * _PAGE_BYTES

_SCHEMA = f"""
BEGIN;
CREATE TABLE events (
    first INTEGER PRIMARY KEY, count INTEGER NOT NULL, made_at REAL NOT NULL, lines BLOB NOT NULL
);
CREATE TABLE destinations (name TEXT PRIMARY KEY, next INTEGER NOT NULL, until INTEGER);
CREATE TABLE present (key TEXT PRIMARY KEY, entry TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE set_aside (time TEXT NOT NULL, reason TEXT NOT NULL, body NOT NULL);
CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class SpoolFile:
    """Opening takes the file for this process. Every failure is a `SpoolError`."""

    def __init__(self, config: SpoolConfig, destinations: list[str]) -> None:
        self._name = printable(os.fspath(config.path))
        self.limit_bytes = int(config.max_mb * 1_000_000)
        self.used_bytes = 0
        self._kept_until = 0  # events before this are owed to an absent destination
        with self._explaining():
            # An absolute path, so that no name means an in-memory database to SQLite.
            self._db = sqlite3.connect(os.path.abspath(config.path), 0.2, isolation_level=None)
            try:
                self._take_over()
                self.contents = self._load(destinations)
            except BaseException:
                self._db.close()
                raise

    def close(self) -> None:
        self._db.close()

    def commit(self, changes: Changes) -> int:
        """Write all of it or nothing. Returns the number of the oldest event that is kept."""
        db, (first, messages) = self._db, changes.events
        end = first + len(messages)
        with self._explaining(), db:
            db.execute("BEGIN")
            db.execute(
                "DELETE FROM events WHERE first >= ?1 AND first < ?2 AND first + count <= ?2",
                (self._kept_until, min(changes.positions.values(), default=end)),
            )
            db.executemany(
                "REPLACE INTO destinations VALUES (?, ?, NULL)", changes.positions.items()
            )
            db.execute("REPLACE INTO facts VALUES ('end', ?)", (end,))
            self._write_presence(changes)
            for body, reason in changes.refused:
                self._set_aside(body.decode(), reason)
            for at in range(0, len(messages), _EVENTS_PER_ROW):
                self._write_row(first + at, messages[at : at + _EVENTS_PER_ROW])
            self._measure()
            (oldest,) = db.execute("SELECT min(first) FROM events").fetchone()
        return end if oldest is None else int(oldest)

    def read(self, start: int, most: int) -> tuple[list[Run], list[int]]:
        """About `most` events from number `start` on, and the damaged rows that were met."""
        runs, damaged = [], []
        query = """SELECT first, count, made_at, lines FROM events
            WHERE first >= coalesce((SELECT max(first) FROM events WHERE first <= ?1), 0)
            AND first + count > ?1 ORDER BY first"""
        with self._explaining(), contextlib.closing(self._db.execute(query, (start,))) as rows:
            for first, count, made_at, lines in rows:
                try:
                    messages = _unpacked(lines, count, made_at)
                except (zlib.error, ValueError, TypeError):
                    damaged.append(first)
                    continue
                skipped = max(start - first, 0)
                runs.append(Run(first + skipped, messages[skipped:]))
                if (most := most - count) <= 0:
                    break
        return runs, damaged

    def quarantine(self, first: int) -> None:
        """Move a damaged row out of the way, where someone may still recover part of it."""
        with self._explaining(), self._db as db:
            db.execute("BEGIN")
            (lines,) = db.execute("SELECT lines FROM events WHERE first = ?", (first,)).fetchone()
            db.execute("DELETE FROM events WHERE first = ?", (first,))
            self._set_aside(lines, "damaged")

    def _take_over(self) -> None:
        """Lock the file, and write nothing until it is known to be a sound spool, or empty."""
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute("BEGIN EXCLUSIVE")
        application, version = self._pragma("application_id"), self._pragma("user_version")
        is_new = not application and not db.execute("SELECT 1 FROM sqlite_master").fetchall()
        if not is_new and application != _APPLICATION_ID:
            raise SpoolError(f"{self._name} is another program's database; choose another path")
        if not is_new and version != VERSION:
            raise SpoolError(
                f"{self._name} is a spool of version {version}, "
                f"but this release reads only version {VERSION}"
            )
        if self._pragma("quick_check(1)") != "ok":
            raise SpoolError(self._damaged())
        db.execute("ROLLBACK")
        db.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA secure_delete = OFF")  # it would write every page a second time
        journal_bytes = min(self.limit_bytes // 8, 4_000_000)
        db.execute(f"PRAGMA wal_autocheckpoint = {journal_bytes // _PAGE_BYTES}")
        db.execute(f"PRAGMA journal_size_limit = {journal_bytes}")
        if is_new:
            db.executescript(_SCHEMA)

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
            try:
                tags = [json.loads(entry) for (entry,) in db.execute("SELECT entry FROM present")]
            except ValueError:
                raise SpoolError(self._damaged()) from None
            presence = {"version": facts["presence_version"], "tags": tags}
        (self._set_aside_bytes,) = db.execute(
            "SELECT total(length(body)) FROM set_aside"
        ).fetchone()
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
        lines = b"\n".join(b"%b\t%b" % (m.subtopic.encode(), m.payload) for m in messages)
        packed = zlib.compress(lines, 1)
        self._make_room(len(packed))
        self._db.execute(
            "REPLACE INTO events VALUES (?, ?, ?, ?)",
            (first, len(messages), messages[0].made_at, packed),
        )

    def _set_aside(self, body: str | bytes, reason: str) -> None:
        db = self._db
        self._set_aside_bytes += len(body)
        while self._set_aside_bytes > self.limit_bytes * _SET_ASIDE_SHARE:
            oldest = db.execute("SELECT rowid, length(body) FROM set_aside LIMIT 1").fetchone()
            if oldest is None:
                self._set_aside_bytes = len(body)
                break
            db.execute("DELETE FROM set_aside WHERE rowid = ?", oldest[:1])
            self._set_aside_bytes -= oldest[1]
        self._make_room(len(body))
        db.execute("INSERT INTO set_aside VALUES (?, ?, ?)", (utc(time.time()), reason, body))

    def _make_room(self, size: int) -> None:
        delete_oldest = "DELETE FROM events WHERE first = (SELECT min(first) FROM events)"
        while self._measure() + size + _SPARE_BYTES > self.limit_bytes:
            if not self._db.execute(delete_oldest).rowcount:
                return

    def _measure(self) -> int:
        pages = int(self._pragma("page_count") - self._pragma("freelist_count"))
        self.used_bytes = pages * _PAGE_BYTES
        return self.used_bytes

    def _pragma(self, name: str) -> Any:
        return self._db.execute(f"PRAGMA {name}").fetchall()[0][0]

    def _damaged(self) -> str:
        return (
            f"{self._name} is damaged, or is no spool. It is left as it is: "
            "move it away to start with an empty one"
        )

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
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


def _unpacked(packed: bytes, count: int, made_at: float) -> list[Message]:
    lines = (line.split(b"\t") for line in zlib.decompress(packed).split(b"\n"))
    messages = [Message(subtopic.decode(), payload, made_at) for subtopic, payload in lines]
    if len(messages) != count:
        raise ValueError("the row has another count")
    return messages
