"""The layout of a spool's file: its versions, the migration between them, and signs of damage.

SQLite checks its own structure, but not the values in it. So events and presence are compressed,
which gives them a checksum, the small tables have one of their own, and the schema is compared.
"""

import contextlib
import json
import sqlite3
import zlib
from typing import Any, NamedTuple

from nur_async.services.gateway import history, spool_presence
from nur_async.services.gateway.errors import SpoolError

VERSION = 2
APPLICATION_ID = int.from_bytes(b"NURs")

# In `set_aside` a damaged row has the count 0, and no id is used twice, since a resend remembers
# them for a while. The text is compared with a file's, so not even its spaces may change.
_SINCE_VERSION_1 = (
    """CREATE TABLE events (
    first INTEGER PRIMARY KEY, count INTEGER NOT NULL, made_at REAL NOT NULL, lines BLOB NOT NULL
)""",
    "CREATE TABLE destinations (name TEXT PRIMARY KEY, next INTEGER NOT NULL, until INTEGER)",
    """CREATE TABLE set_aside (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time TEXT NOT NULL, reason TEXT NOT NULL,
    count INTEGER NOT NULL, made_at REAL NOT NULL, lines BLOB NOT NULL
)""",
    "CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL)",
)
_ONLY_VERSION_1 = "CREATE TABLE present (key TEXT PRIMARY KEY, entry TEXT NOT NULL) WITHOUT ROWID"
_SINCE_VERSION_2 = (spool_presence.SCHEMA, *history.SCHEMA)
_SCHEMAS = {1: (*_SINCE_VERSION_1, _ONLY_VERSION_1), 2: (*_SINCE_VERSION_1, *_SINCE_VERSION_2)}


class Bookmarks(NamedTuple):
    """The small tables, which say where everything stands."""

    facts: dict[str, int]
    destinations: dict[str, tuple[int, int | None]]
    """The first event that each has not acknowledged, and for an absent one the first it missed."""

    @classmethod
    def read(cls, db: sqlite3.Connection) -> "Bookmarks":
        facts = dict(db.execute("SELECT name, value FROM facts").fetchall())
        rows = db.execute("SELECT name, next, until FROM destinations").fetchall()
        return cls(facts, {name: (position, until) for name, position, until in rows})

    def write(self, db: sqlite3.Connection) -> None:
        facts = self.facts | {"checksum": self.checksum(db)}
        db.execute("REPLACE INTO facts SELECT key, value FROM json_each(?)", (json.dumps(facts),))
        for name, (position, until) in self.destinations.items():
            db.execute("REPLACE INTO destinations VALUES (?, ?, ?)", (name, position, until))

    def checksum(self, db: sqlite3.Connection) -> int:
        """Return a checksum of these, and of which rows the log of presence has."""
        facts = {name: value for name, value in self.facts.items() if name != "checksum"}
        log_rows = db.execute("SELECT count(*), sum(id) FROM presence").fetchall()
        return zlib.crc32(json.dumps([facts, self.destinations, log_rows], sort_keys=True).encode())


def bring_up_to_date(db: sqlite3.Connection) -> None:
    """Make a blank database a spool, or migrate a sound one, in one transaction."""
    is_new = _is_blank(db)
    if not is_new and pragma(db, "user_version") == VERSION:
        return
    with db:
        db.execute("BEGIN")
        for statement in _SCHEMAS[VERSION] if is_new else _SINCE_VERSION_2:
            db.execute(statement)
        if not is_new:
            entries = _presence_of_version_1(db)
            db.execute("DROP TABLE present")
            for _, row in spool_presence.packed(entries):
                spool_presence.insert(db, row)
        Bookmarks.read(db).write(db)
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {VERSION}")


def require_sound(db: sqlite3.Connection, name: str) -> None:
    """Raise `SpoolError` or `sqlite3.Error` unless it is blank, or a spool that can be used."""
    is_new, version = _is_blank(db), pragma(db, "user_version")
    if not is_new and pragma(db, "application_id") != APPLICATION_ID:
        raise SpoolError(f"{name} is another program's database; choose another path")
    if not is_new and version not in _SCHEMAS:
        raise SpoolError(
            f"{name} is a spool of version {version}, but this release reads only up to {VERSION}"
        )
    try:
        is_sound = pragma(db, "quick_check(1)") == "ok" and (is_new or _is_intact(db, version))
    except (ValueError, TypeError, zlib.error):
        is_sound = False
    except sqlite3.OperationalError as error:
        if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) != sqlite3.SQLITE_ERROR:
            raise
        is_sound = False  # text that is no UTF-8, or a schema that makes no sense
    if not is_sound:
        raise SpoolError(damage_message(name))


def damage_message(name: str) -> str:
    return (
        f"{name} is damaged, or is no spool. It is left as it is: "
        "move it away, with its -wal file if it has one, to start with an empty one"
    )


def pragma(db: sqlite3.Connection, name: str) -> Any:
    return db.execute(f"PRAGMA {name}").fetchall()[0][0]


def _is_blank(db: sqlite3.Connection) -> bool:
    has_tables = db.execute("SELECT 1 FROM sqlite_master").fetchall()
    return not (has_tables or pragma(db, "application_id"))


def _is_intact(db: sqlite3.Connection, version: int) -> bool:
    with contextlib.closing(sqlite3.connect(":memory:")) as model:
        for statement in _SCHEMAS[version]:
            model.execute(statement)
        if not _schema_of(model) <= _schema_of(db):
            return False
    marks = Bookmarks.read(db)
    last_row = db.execute("SELECT first + count FROM events ORDER BY first DESC LIMIT 1").fetchall()
    numbers = [number for (number,) in last_row] + [at for at, _ in marks.destinations.values()]
    if not all(0 <= number <= marks.facts.get("end", 0) for number in numbers):
        return False
    if version == 1:  # it has no checksum, so only what cannot be is found
        known = {"end", "presence_version"}
        is_plausible = all(name in known and type(n) is int for name, n in marks.facts.items())
        has_tags = bool(_presence_of_version_1(db))
        return is_plausible and ("presence_version" in marks.facts or not has_tags)
    spool_presence.stored_entries(db)
    return marks.facts.get("checksum") == marks.checksum(db)


def _schema_of(db: sqlite3.Connection) -> set[tuple[Any, ...]]:
    return set(db.execute("SELECT type, name, tbl_name, sql FROM sqlite_master").fetchall())


def _presence_of_version_1(db: sqlite3.Connection) -> dict[str, Any]:
    rows = db.execute("SELECT key, CAST(entry AS BLOB) FROM present").fetchall()
    return {key: json.loads(entry) for key, entry in rows}
