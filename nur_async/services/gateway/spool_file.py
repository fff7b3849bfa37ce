"""The spool's SQLite file. Every method blocks, so `Spool` calls them in a thread.

Events are numbered in the order in which they were made, and a row holds a run of them. Rows are
compressed: that spares the SD card, zlib's checksum shows damage that SQLite would not notice, and
a commit needs few statements, each of which must win the interpreter back from the event loop.
"""

import contextlib
import logging
import os
import shutil
import sqlite3
import sys
import time
import zlib
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from nur_async._text import printable
from nur_async.services.gateway import spool_format
from nur_async.services.gateway.config import SpoolConfig
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.history import History, HistoryTotals, Page, Query, used_bytes
from nur_async.services.gateway.messages import Message
from nur_async.services.gateway.spool_changes import (
    Changes,
    Contents,
    Run,
    SetAsideRow,
    SetAsideTotals,
)
from nur_async.services.gateway.spool_format import Bookmarks, damage_message, pragma, require_sound
from nur_async.services.gateway.spool_journal import Journal
from nur_async.services.gateway.spool_presence import PresenceTable
from nur_async.services.plain import utc

_PAGE_BYTES = 4096
_EVENTS_PER_ROW = 500
_SET_ASIDE_SHARE = 0.25
_PRESENCE_SHARE = 0.5
_HISTORY_UP_TO = 0.75  # of the room; the margin is for its indexes, whose growth comes in leaps
_SPARE_BYTES = 16 * _PAGE_BYTES
_JOURNAL_BYTES = 4_000_000
_DISK_IS_TIGHT_BELOW = 16 * _JOURNAL_BYTES
_NO_PAGE_LIMIT = 2**30
_LOCK_TIMEOUT = 0.2
_SMALLEST_DATABASE = 512
_NO_ROOM = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_NEEDS_TO_WRITE = (
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_FULL,
)

log = logging.getLogger("nur_async.spool")


class SpoolFile:
    """Opening takes the file for this process. Every failure is a `SpoolError`."""

    def __init__(self, config: SpoolConfig, destinations: list[str]) -> None:
        self._name = printable(os.fspath(config.path))
        self.limit_bytes = int(config.max_mb * 1_000_000)
        self.used_bytes = 0
        """Without the history."""
        self._room = self.limit_bytes  # less on a disk that is nearly full
        self._journal_bytes = 0
        self._has_failed = self._is_taken_over = False
        # An absolute path, so that no name means an in-memory database to SQLite.
        self._path = os.path.realpath(config.path)
        self._journal = Journal(self._path)
        with self._as_spool_errors():
            is_checked = False
            if self._journal.has_frames():
                is_checked = _require_sound_after_crash(self._path, self._name)
            self._db = sqlite3.connect(self._path, timeout=_LOCK_TIMEOUT, isolation_level=None)
            try:
                self._take_over(is_checked)
                self.contents = self._load(destinations)
            except BaseException:
                self._db.close()
                raise

    @property
    def set_aside(self) -> SetAsideTotals:
        return self._set_aside.totals

    @property
    def history(self) -> HistoryTotals:
        return self._history.totals

    @property
    def presence_left_out(self) -> int:
        return len(self._presence.left_out)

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
            for row_id in changes.resent_ids:
                self._set_aside.remove(row_id)
            self._presence.write(changes, self._make_room)
            for reason, batch in changes.refused:
                self._make_room(len(lines := _pack(batch)))
                self._set_aside.add(reason, len(batch), batch[0].made_at, lines)
            for at in range(0, len(messages), _EVENTS_PER_ROW):
                self._write_row(first + at, messages[at : at + _EVENTS_PER_ROW])
            self._record(changes.history)
            self._write_bookmarks(changes, end)
            self.used_bytes = used_bytes(db) - self.history.size
            (oldest,) = db.execute("SELECT min(first) FROM events").fetchone()
        return end if oldest is None else int(oldest)

    def read(self, start: int, most: int) -> tuple[list[Run], list[int]]:
        """Return about `most` events from number `start` on, and the damaged rows among them."""
        runs, damaged = [], []
        query = """SELECT first, count, made_at, lines FROM events
            WHERE first >= coalesce((SELECT max(first) FROM events WHERE first <= :start), 0)
            AND first + count > :start ORDER BY first"""
        with (
            self._as_spool_errors(),
            contextlib.closing(self._db.execute(query, {"start": start})) as rows,
        ):
            for first, count, made_at, lines in rows:
                if (messages := _unpack(lines, count, made_at)) is None:
                    damaged.append(first)
                    continue
                skipped = max(start - first, 0)
                runs.append(Run(first + skipped, messages[skipped:]))
                if (most := most - count) <= 0:
                    break
        return runs, damaged

    def search(self, query: Query, page: Page) -> None:
        with self._as_spool_errors():
            self._history.search(query, page)

    def read_set_aside(self, after_id: int, last_id: int, most: int) -> list[SetAsideRow]:
        with self._as_spool_errors():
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
        before = self._set_aside.totals, self._history.totals, self._presence.totals
        try:
            with self._as_spool_errors(), self._db:
                self._fit_to_disk()
                self._db.execute("BEGIN")
                yield
        except SpoolError:
            self._set_aside.totals, self._history.totals, self._presence.totals = before
            self._has_failed = True
            raise
        self._has_failed = False

    def _fit_to_disk(self) -> None:
        """Let the file grow only as far as leaves room for its journal.

        Even deleting needs the journal, which is emptied by copying it into the file. If the two
        had filled the disk between them, no delivered event could ever be let go of. The same
        would happen if the journal held pages that lie past the process's limit on a file's size.
        """
        most_pages = _file_size_limit() // _PAGE_BYTES
        journal_bytes = min(self.limit_bytes // 8, most_pages * _PAGE_BYTES // 8, _JOURNAL_BYTES)
        if journal_bytes != self._journal_bytes:
            self._pragma(f"wal_autocheckpoint = {max(journal_bytes // _PAGE_BYTES, 1)}")
            self._pragma(f"journal_size_limit = {journal_bytes}")
            self._journal_bytes = journal_bytes
        with contextlib.suppress(OSError):  # SQLite will say what is wrong with the disk
            if self._has_failed or shutil.disk_usage(self._path).free < _DISK_IS_TIGHT_BELOW:
                self._pragma("wal_checkpoint(RESTART)")
                total, _, free = shutil.disk_usage(self._path)
                reserve = min(_JOURNAL_BYTES, total // 8) - os.path.getsize(f"{self._path}-wal")
                # A new page is written twice, first to the journal.
                growth = max(free - max(reserve, 0), 0) // (2 * _PAGE_BYTES)
                if total:  # some file systems tell no sizes
                    most_pages = min(self._pragma("page_count") + growth, most_pages)
        self._pragma(f"max_page_count = {max(most_pages, 1)}")
        self._room = min(self.limit_bytes, most_pages * _PAGE_BYTES)

    def _take_over(self, is_checked: bool) -> None:
        """Lock the file, and write nothing until it is known to be a sound spool, or empty."""
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute("BEGIN EXCLUSIVE")
        if not is_checked:
            require_sound(db, self._name)
        db.execute("ROLLBACK")
        self._is_taken_over = True
        if self._journal.loses_commits():  # only under the lock does it hold still
            self._put_journal_aside()
        db.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA secure_delete = OFF")  # it would write every page a second time
        db.execute("PRAGMA fullfsync = ON")  # on macOS, fsync leaves data in the drive's cache
        spool_format.bring_up_to_date(db)

    def _put_journal_aside(self) -> None:
        """Copy a damaged journal and go on, since the gateway must start after a power cut."""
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
        self._bookmarks = marks = Bookmarks.read(db)
        end = marks.facts.get("end", 0)
        positions, owed, missed = dict.fromkeys(destinations, end), {}, {}
        self._kept_until = 0  # events before this are owed to an absent destination
        for name, (position, until) in marks.destinations.items():
            until = end if until is None else until
            if name in positions:
                positions[name] = position
                if until < end:
                    missed[name] = end - until
                continue
            marks.destinations[name] = position, until
            if position < until:
                self._kept_until = max(self._kept_until, until)
                owed[name] = until - position
        self._set_aside = _SetAsideTable(db)
        self._presence = PresenceTable(db, marks.facts.get("presence_version"), self._presence_room)
        self._history = History(
            db, marks.facts.get("history_end", 0), marks.facts.get("history_bytes", 0)
        )
        self.used_bytes = used_bytes(db) - self.history.size
        return Contents(end, positions, owed, missed, self._presence.snapshot())

    @property
    def _presence_room(self) -> int:
        return int(self.limit_bytes * _PRESENCE_SHARE)

    def _write_bookmarks(self, changes: Changes, end: int) -> None:
        facts = {"end": end, "history_end": self.history.end, "history_bytes": self.history.size}
        if (version := self._presence.totals.version) is not None:
            facts["presence_version"] = version
        positions = {name: (position, None) for name, position in changes.positions.items()}
        Bookmarks(facts, self._bookmarks.destinations | positions).write(self._db)

    def _record(self, messages: list[Message]) -> None:
        """Add to the history, in what room the rest has left."""
        room = self._room * _HISTORY_UP_TO - _SPARE_BYTES
        while used_bytes(self._db) > room and self._history.evict_oldest():
            pass
        if used_bytes(self._db) > room:
            self._history.skip(len(messages))
        else:
            self._history.add(messages, room)

    def _write_row(self, first: int, messages: list[Message]) -> None:
        self._make_room(len(lines := _pack(messages)))
        self._db.execute(
            "REPLACE INTO events VALUES (?, ?, ?, ?)",
            (first, len(messages), messages[0].made_at, lines),
        )

    def _make_room(self, size: int) -> None:
        """Delete the history first, and only then the oldest rows.

        What is set aside may use free room, but keeps only its share.
        """
        while used_bytes(self._db) + size + _SPARE_BYTES > self._room:
            if not self._history.evict_oldest():
                break
        delete_oldest = "DELETE FROM events WHERE first = (SELECT min(first) FROM events)"
        while used_bytes(self._db) + size + _SPARE_BYTES > self.limit_bytes:
            within_share = self.set_aside.size <= self.limit_bytes * _SET_ASIDE_SHARE
            if within_share and self._db.execute(delete_oldest).rowcount:
                continue
            if not self._set_aside.evict_oldest():
                return

    def _pragma(self, name: str) -> Any:
        return pragma(self._db, name)

    def _describe_damage(self) -> str:
        if self._is_taken_over:
            return f"{self._name} is damaged: stop the gateway, and move it away"
        return damage_message(self._name)

    @contextlib.contextmanager
    def _as_spool_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SpoolError(f"the spool {self._name} cannot be used: {error}") from None
        except (UnicodeDecodeError, zlib.error):  # the first, if SQLite quotes a damaged schema
            raise SpoolError(self._describe_damage()) from None
        except sqlite3.Error as error:
            code = _code_of(error)
            if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
                problem = f"{self._name} is in use by another gateway; each needs its own spool"
            elif code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                problem = self._describe_damage()
            elif code in _NO_ROOM and (most := _file_size_limit()) < self.limit_bytes:
                problem = (
                    f"the spool {self._name} has reached this process's limit of "
                    f"{most / 1e6:g} MB for a file, or its disk is full or failing"
                )
            elif code == sqlite3.SQLITE_FULL:
                problem = f"the disk of the spool {self._name} is full"
            elif code == sqlite3.SQLITE_IOERR:
                problem = f"the disk of the spool {self._name} is full or failing ({error})"
            elif code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
                problem = f"the spool {self._name} must be a file in a writable folder ({error})"
            else:
                problem = f"the spool {self._name} cannot be used: {error}"
            raise SpoolError(problem) from None


class _SetAsideTable:
    """Refused batches and damaged rows. `SpoolFile` has the transactions."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        events, size, last_id = db.execute(
            "SELECT total(count), total(length(lines)), max(id) FROM set_aside"
        ).fetchone()
        self.totals = SetAsideTotals(
            events=int(events), size=int(size), last_id=last_id or 0, evicted=0
        )
        """Whoever rolls a transaction back must put the earlier value back too."""

    def add(self, reason: str, count: int, made_at: float, lines: bytes) -> None:
        added = self._db.execute(
            "INSERT INTO set_aside VALUES (NULL, ?, ?, ?, ?, ?)",
            (utc(time.time()), reason, count, made_at, lines),
        )
        self._count(count, len(lines))
        self.totals = self.totals._replace(last_id=added.lastrowid or 0)

    def remove(self, row_id: int) -> int:
        """Delete a row, and return how many events it had."""
        query = "SELECT count, length(lines) FROM set_aside WHERE id = ?"
        count, size = self._db.execute(query, (row_id,)).fetchone() or (0, 0)
        self._db.execute("DELETE FROM set_aside WHERE id = ?", (row_id,))
        self._count(-count, -size)
        return int(count)

    def evict_oldest(self) -> bool:
        """Delete the oldest row, and return whether there was one."""
        (oldest,) = self._db.execute("SELECT min(id) FROM set_aside").fetchone()
        if oldest is None:
            return False
        count = self.remove(oldest)
        self.totals = self.totals._replace(evicted=self.totals.evicted + count)
        return True

    def read(self, after_id: int, last_id: int, most: int) -> list[SetAsideRow]:
        """Return the oldest refused batches in that span of ids, about `most` events in all."""
        query = """SELECT id, count, made_at, lines FROM set_aside
            WHERE id > ? AND id <= ? AND count > 0 ORDER BY id"""
        found = []
        with contextlib.closing(self._db.execute(query, (after_id, last_id))) as rows:
            for row_id, count, made_at, lines in rows:
                found.append(SetAsideRow(row_id, _unpack(lines, count, made_at)))
                if (most := most - count) <= 0:
                    break
        return found

    def _count(self, events: int, size: int) -> None:
        totals = self.totals
        self.totals = totals._replace(events=totals.events + events, size=totals.size + size)


def _pack(messages: list[Message]) -> bytes:
    lines = (b"%b\t%b" % (message.subtopic.encode(), message.payload) for message in messages)
    return zlib.compress(b"\n".join(lines), 1)


def _unpack(row: bytes, count: int, made_at: float) -> list[Message] | None:
    """Return a row's events, or `None` if it is damaged."""
    try:
        lines = (line.split(b"\t") for line in zlib.decompress(row).split(b"\n"))
        messages = [Message(subtopic.decode(), payload, made_at) for subtopic, payload in lines]
    except (zlib.error, ValueError, TypeError):
        return None
    return messages if len(messages) == count and isinstance(made_at, float) else None


def _code_of(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _file_size_limit() -> int:
    """Return the largest file that this process may write, as `ulimit -f` or systemd sets it."""
    if sys.platform != "win32":
        import resource

        limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if limit != resource.RLIM_INFINITY:
            return min(limit, _NO_PAGE_LIMIT * _PAGE_BYTES)
    return _NO_PAGE_LIMIT * _PAGE_BYTES


def _require_sound_after_crash(path: str, name: str) -> bool:
    """Check a file that has a journal, and return whether that was possible.

    A connection that may write would merge the journal into the file as it closes, however damaged
    that is. One that only reads cannot, but needs room for an index, which a full disk lacks.
    """
    if not os.path.exists(path) or os.path.getsize(path) < _SMALLEST_DATABASE:
        raise SpoolError(  # any connection would delete the journal
            f"{name} is empty or missing, but {name}-wal holds its latest changes. Both are left "
            "as they are: put the spool back, or move both away to start with an empty one"
        )
    had_index = os.path.exists(index := f"{path}-shm")
    try:
        uri = f"file:{quote(os.fsencode(path))}?mode=ro"
        with contextlib.closing(sqlite3.connect(uri, timeout=_LOCK_TIMEOUT, uri=True)) as db:
            require_sound(db, name)
    except sqlite3.Error as error:
        if _code_of(error) in _NEEDS_TO_WRITE:
            return False
        raise
    finally:
        if not had_index:
            with contextlib.suppress(OSError):
                os.remove(index)
    return True
