"""The latest events in SQLite tables, indexed by what people search for.

The tables are the same in a spool and in memory. Every method blocks, so a queue calls them in its
thread, inside its own transaction. Events are numbered in the order in which they were made. Their
JSON is kept in compressed blocks, and one narrow row for each has what can be searched.
"""

import json
import math
import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from nur_async.services.gateway.messages import Message

if TYPE_CHECKING:
    import sqlite3

MAX_EVENTS = 1_000_000
MAX_PAGE_BYTES = 1_000_000
FILTERS = ("epc", "sscc", "gtin", "portal", "zone", "kind")
"""What can be searched for, with the most selective first."""

_EVENTS_PER_BLOCK = 50
_EVENTS_AT_ONCE = 500
_EVENTS_PER_SPAN = 1000
_EVENTS_PER_SCAN = 20_000
_SEARCH_SECONDS = 0.02  # then the thread is free for a commit

# A span has the range of its events' times. It finds a time whatever steps the clock has made.
SCHEMA = (
    f"CREATE TABLE history (number INTEGER PRIMARY KEY, time REAL NOT NULL, {', '.join(FILTERS)})",
    *(
        f"CREATE INDEX history_{name} ON history ({name}) WHERE {name} IS NOT NULL"
        for name in FILTERS
    ),
    "CREATE TABLE history_blocks (first INTEGER PRIMARY KEY, lines BLOB NOT NULL)",
    "CREATE TABLE history_spans (span INTEGER PRIMARY KEY, earliest REAL, latest REAL)",
)
_ITEMS = ", ".join(f"json_extract(value, '$[{at}]')" for at in range(2 + len(FILTERS)))


@dataclass(frozen=True, kw_only=True)
class Query:
    """What to find. An event must match all of it."""

    equals: dict[str, str] = field(default_factory=dict)
    """Values by their names in `FILTERS`."""
    since: float = -math.inf
    until: float = math.inf
    """An event of just this time is left out."""
    before: int | None = None
    """Only events with lower numbers, as `Page.next` gives."""
    limit: int = 100


@dataclass
class Page:
    """Events as JSON, the latest first."""

    events: list[bytes] = field(default_factory=list)
    next: int | None = None
    """The `before` that finds older ones, or `None` if there are none."""
    damaged: int = 0
    """Events that matched, but could not be read."""
    size: int = 0
    is_complete: bool = False


class HistoryTotals(NamedTuple):
    first: int = 0
    end: int = 0
    """The number of the next event."""
    size: int = 0
    """Bytes of the database's pages."""
    oldest_time: float | None = None

    @property
    def events(self) -> int:
        return self.end - self.first


class History:
    """`end` and `size` are those of its `totals` when the database was last used."""

    def __init__(self, db: "sqlite3.Connection", end: int = 0, size: int = 0) -> None:
        self._db = db
        self.totals = HistoryTotals(end, end, size)
        """Whoever rolls a transaction back must put the earlier value back too."""
        self._note(end, size)

    def add(self, messages: Sequence[Message], room: float) -> None:
        """Add events, and delete the oldest until the whole database uses at most `room` bytes."""
        for at in range(0, len(messages), _EVENTS_AT_ONCE):
            used = used_bytes(self._db)
            self._insert(part := messages[at : at + _EVENTS_AT_ONCE])
            self._note(self.totals.end + len(part), self.totals.size + used_bytes(self._db) - used)
            while self.totals.events > MAX_EVENTS or used_bytes(self._db) > room:
                if not self.evict_oldest():
                    break

    def skip(self, count: int) -> None:
        """Pass over events for which even an empty history has no room."""
        self._note(self.totals.end + count, self.totals.size)

    def evict_oldest(self) -> bool:
        """Delete a few of the oldest events, and return whether there were any."""
        db, totals = self._db, self.totals
        if not totals.events:
            return False
        used = used_bytes(self._db)
        query = "SELECT min(first) FROM history_blocks WHERE first >= ?"
        (kept,) = db.execute(query, (totals.first + _EVENTS_AT_ONCE // 2,)).fetchone()
        kept = totals.end if kept is None else kept
        deleted = db.execute("DELETE FROM history WHERE number < ?", (kept,)).rowcount
        db.execute("DELETE FROM history_blocks WHERE first < ?", (kept,))
        db.execute("DELETE FROM history_spans WHERE span < ?", (kept // _EVENTS_PER_SPAN,))
        self._note(totals.end, totals.size + used_bytes(self._db) - used)
        return deleted > 0

    def search(self, query: Query, page: Page) -> None:
        """Add to the page for a moment. Call it again until the page `is_complete`."""
        lowest, end = self._numbers_within(query.since, query.until)
        end = min(number for number in (end, query.before, page.next) if number is not None)
        deadline = time.monotonic() + _SEARCH_SECONDS
        blocks: dict[int, list[bytes]] = {}
        while end > lowest:
            start = max(end - _EVENTS_PER_SCAN, lowest)
            # One more than is wanted shows whether there is a further page.
            for number, block in self._matches(query, start, end, query.limit + 1):
                if len(page.events) + page.damaged >= query.limit or page.size >= MAX_PAGE_BYTES:
                    page.next, page.is_complete = number + 1, True
                    return
                self._fetch(number, block, blocks, page)
            page.next = end = start
            if time.monotonic() >= deadline:
                return
        page.next, page.is_complete = None, True

    def _insert(self, messages: Sequence[Message]) -> None:
        db, first = self._db, self.totals.end
        payloads = [message.payload for message in messages]
        rows = [[first + at, *_searchable(payload)] for at, payload in enumerate(payloads)]
        # One statement, since each must win the interpreter back from the event loop.
        db.execute(f"INSERT INTO history SELECT {_ITEMS} FROM json_each(?)", (json.dumps(rows),))
        blocks: list[int | bytes] = []
        for at in range(0, len(payloads), _EVENTS_PER_BLOCK):
            lines = b"\n".join(payloads[at : at + _EVENTS_PER_BLOCK])
            blocks += [first + at, zlib.compress(lines, 1)]
        places = ", ".join(["(?, ?)"] * (len(blocks) // 2))
        db.execute(f"INSERT INTO history_blocks VALUES {places}", blocks)
        db.execute(
            f"""INSERT INTO history_spans
            SELECT number / {_EVENTS_PER_SPAN}, min(time), max(time) FROM history
            WHERE number >= ? GROUP BY 1 ON CONFLICT (span) DO UPDATE
            SET earliest = min(earliest, excluded.earliest), latest = max(latest, excluded.latest)
            """,
            (first,),
        )

    def _note(self, end: int, size: int) -> None:
        query = "SELECT number, time FROM history ORDER BY number LIMIT 1"
        first, oldest_time = self._db.execute(query).fetchone() or (end, None)
        self.totals = HistoryTotals(first, end, size, oldest_time)

    def _numbers_within(self, since: float, until: float) -> tuple[int, int]:
        """Return a range of numbers that has every event of that time."""
        query = "SELECT min(span), max(span) FROM history_spans WHERE latest >= ? AND earliest < ?"
        low, high = self._db.execute(query, (since, until)).fetchone()
        if low is None:
            return 0, 0
        return max(low * _EVENTS_PER_SPAN, self.totals.first), (high + 1) * _EVENTS_PER_SPAN

    def _matches(self, query: Query, start: int, end: int, most: int) -> list[tuple[int, int]]:
        """Return the numbers of the events that match in a range, each with its block's."""
        names = [name for name in FILTERS if name in query.equals]
        statement = f"""SELECT number, (SELECT max(first) FROM history_blocks WHERE first <= number)
            FROM history {f"INDEXED BY history_{names[0]}" if names else ""}
            WHERE number >= ? AND number < ? AND time >= ? AND time < ?
            {"".join(f" AND {name} = ?" for name in names)} ORDER BY number DESC LIMIT ?"""
        values = [start, end, query.since, query.until, *map(query.equals.get, names), most]
        return self._db.execute(statement, values).fetchall()

    def _fetch(self, number: int, first: int, blocks: dict[int, list[bytes]], page: Page) -> None:
        try:
            if first not in blocks:
                query = "SELECT CAST(lines AS BLOB) FROM history_blocks WHERE first = ?"
                (lines,) = self._db.execute(query, (first,)).fetchone()
                blocks.clear()  # numbers only fall, so no earlier block is needed again
                blocks[first] = zlib.decompress(lines).split(b"\n")
            payload = blocks[first][number - first]
        except (zlib.error, TypeError, IndexError):
            page.damaged += 1
        else:
            page.events.append(payload)
            page.size += len(payload)


def used_bytes(db: "sqlite3.Connection") -> int:
    """Return the size of a database's pages that are in use."""
    query = """SELECT (page_count - freelist_count) * page_size
        FROM pragma_page_count, pragma_freelist_count, pragma_page_size"""
    return int(db.execute(query).fetchall()[0][0])


def _searchable(payload: bytes) -> list[Any]:
    """Return an event's time, and then its values in the order of `FILTERS`."""
    event = json.loads(payload)
    fields = event | (event.get("gs1") or {}) | {"kind": event["event"], "epc": event.get("epc")}
    return [datetime.fromisoformat(event["time"]).timestamp(), *map(fields.get, FILTERS)]
