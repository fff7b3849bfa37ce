"""The present tags in a spool's file, as a log of changes that is compacted now and then.

A row is compressed JSON that maps keys to entries, or to null for a tag that has left. That takes
a tenth of the room of a row for each tag, a commit only appends, and zlib's checksum shows damage.
"""

import json
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from nur_async.services.gateway.spool_changes import Changes

SCHEMA = "CREATE TABLE presence (id INTEGER PRIMARY KEY, entries BLOB NOT NULL)"

_ENTRIES_PER_ROW = 500
_LEAST_LOG_BYTES = 65_536
_COMPACTED_SHARE = 0.75  # of its room, so that not every commit has to compact
_OVERHEAD = 1.25  # of SQLite's pages


class PresenceTotals(NamedTuple):
    version: int | None
    """That of the snapshots that the entries are from."""
    size: int
    compacted_size: int
    left_out: frozenset[str] = frozenset()


class PresenceTable:
    """It takes at most `room` bytes, and leaves out the tags past that."""

    def __init__(self, db: sqlite3.Connection, version: int | None, room: int) -> None:
        self._db, self._room = db, room / _OVERHEAD
        (size,) = db.execute("SELECT total(length(entries)) FROM presence").fetchone()
        self.totals = PresenceTotals(version, int(size), int(size))
        """Whoever rolls a transaction back must put the earlier value back too."""

    @property
    def left_out(self) -> frozenset[str]:
        return self.totals.left_out

    def snapshot(self) -> dict[str, Any] | None:
        if self.totals.version is None:
            return None
        entries = stored_entries(self._db)
        return {"version": self.totals.version, "tags": [entries[key] for key in sorted(entries)]}

    def write(self, changes: Changes, make_room: Callable[[int], None]) -> None:
        if changes.presence_version is not None:
            self.totals = PresenceTotals(changes.presence_version, 0, 0)
            self._replace(changes.present, make_room)
            return
        if not changes.present:
            return
        rows = [row for _, row in packed(changes.present)]
        size = self.totals.size + sum(map(len, rows))
        self.totals = self.totals._replace(left_out=self.left_out.difference(changes.present))
        if size > min(2 * self.totals.compacted_size + _LEAST_LOG_BYTES, self._room):
            self._replace(stored_entries(self._db) | changes.present, make_room)
            return
        for row in rows:
            make_room(len(row))
            insert(self._db, row)
        self.totals = self.totals._replace(size=size)

    def _replace(self, entries: dict[str, Any], make_room: Callable[[int], None]) -> None:
        self._db.execute("DELETE FROM presence")
        size, left_out = 0, set(self.left_out)
        for keys, row in packed({key: one for key, one in entries.items() if one is not None}):
            if size + len(row) > self._room * _COMPACTED_SHARE:
                left_out.update(keys)
                continue
            make_room(len(row))
            insert(self._db, row)
            size += len(row)
        self.totals = PresenceTotals(self.totals.version, size, size, frozenset(left_out))


def packed(entries: dict[str, Any]) -> Iterator[tuple[list[str], bytes]]:
    """Yield the rows for these entries, each with its keys."""
    keys = list(entries)
    for at in range(0, len(keys), _ENTRIES_PER_ROW):
        part = {key: entries[key] for key in keys[at : at + _ENTRIES_PER_ROW]}
        yield list(part), zlib.compress(json.dumps(part).encode())


def insert(db: sqlite3.Connection, row: bytes) -> None:
    db.execute("INSERT INTO presence VALUES (NULL, ?)", (row,))


def stored_entries(db: sqlite3.Connection) -> dict[str, Any]:
    """Return the entries by key. Raise `zlib.error` for a damaged row."""
    entries: dict[str, Any] = {}
    for (row,) in db.execute("SELECT CAST(entries AS BLOB) FROM presence ORDER BY id").fetchall():
        entries |= json.loads(zlib.decompress(row or b""))
    return {key: entry for key, entry in entries.items() if entry is not None}
