"""The spool's table of refused batches and damaged rows. `SpoolFile` has the transactions."""

import contextlib
import sqlite3
import time

from nur_async.services.gateway.spool_changes import SetAsideRow, Tally
from nur_async.services.gateway.spool_rows import unpacked
from nur_async.services.plain import utc

# A damaged row has the count 0. No id is used twice, since a resend remembers them for a while.
SCHEMA = """CREATE TABLE set_aside (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time TEXT NOT NULL, reason TEXT NOT NULL,
    count INTEGER NOT NULL, made_at REAL NOT NULL, lines BLOB NOT NULL
);"""


class SetAsideTable:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        events, size, last_id = db.execute(
            "SELECT total(count), total(length(lines)), max(id) FROM set_aside"
        ).fetchone()
        self.tally = Tally(events=int(events), size=int(size), last_id=last_id or 0, evicted=0)
        """Whoever rolls a transaction back must put the earlier value back too."""

    def add(self, reason: str, count: int, made_at: float, lines: bytes) -> None:
        added = self._db.execute(
            "INSERT INTO set_aside VALUES (NULL, ?, ?, ?, ?, ?)",
            (utc(time.time()), reason, count, made_at, lines),
        )
        self._count(count, len(lines))
        self.tally = self.tally._replace(last_id=added.lastrowid or 0)

    def remove(self, row_id: int) -> int:
        """Returns how many events the row had."""
        query = "SELECT count, length(lines) FROM set_aside WHERE id = ?"
        count, size = self._db.execute(query, (row_id,)).fetchone() or (0, 0)
        self._db.execute("DELETE FROM set_aside WHERE id = ?", (row_id,))
        self._count(-count, -size)
        return int(count)

    def evict_oldest(self) -> bool:
        """Returns whether there was a row."""
        (oldest,) = self._db.execute("SELECT min(id) FROM set_aside").fetchone()
        if oldest is None:
            return False
        count = self.remove(oldest)
        self.tally = self.tally._replace(evicted=self.tally.evicted + count)
        return True

    def read(self, after_id: int, last_id: int, most: int) -> list[SetAsideRow]:
        """The oldest refused batches in that span of ids, with about `most` events in all."""
        query = """SELECT id, count, made_at, lines FROM set_aside
            WHERE id > ? AND id <= ? AND count > 0 ORDER BY id"""
        found = []
        with contextlib.closing(self._db.execute(query, (after_id, last_id))) as rows:
            for row_id, count, made_at, lines in rows:
                found.append(SetAsideRow(row_id, unpacked(lines, count, made_at)))
                if (most := most - count) <= 0:
                    break
        return found

    def _count(self, events: int, size: int) -> None:
        tally = self.tally
        self.tally = tally._replace(events=tally.events + events, size=tally.size + size)
