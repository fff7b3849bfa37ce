"""Judging a file before anything is written to it, or to its journal."""

import contextlib
import json
import os
import sqlite3
from typing import Any
from urllib.parse import quote

from nur_async.services.gateway.errors import SpoolError

VERSION = 1
APPLICATION_ID = int.from_bytes(b"NURs")
LOCK_TIMEOUT = 0.2
_SMALLEST_DATABASE = 512
_NEEDS_TO_WRITE = (
    sqlite3.SQLITE_READONLY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_FULL,
)


def code_of(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def damaged(name: str) -> str:
    return (
        f"{name} is damaged, or is no spool. It is left as it is: "
        "move it away, with its -wal file if it has one, to start with an empty one"
    )


def is_blank(db: sqlite3.Connection) -> bool:
    has_tables = db.execute("SELECT 1 FROM sqlite_master").fetchall()
    return not (has_tables or _pragma(db, "application_id"))


def stored_tags(db: sqlite3.Connection) -> list[Any]:
    rows = db.execute("SELECT CAST(entry AS BLOB) FROM present").fetchall()
    return [json.loads(entry) for (entry,) in rows]


def require_sound(db: sqlite3.Connection, name: str) -> None:
    """Raises `SpoolError` or `sqlite3.Error` unless it is blank, or a spool that can be used."""
    is_new = is_blank(db)
    if not is_new and _pragma(db, "application_id") != APPLICATION_ID:
        raise SpoolError(f"{name} is another program's database; choose another path")
    if not is_new and (version := _pragma(db, "user_version")) != VERSION:
        raise SpoolError(
            f"{name} is a spool of version {version}, but this release reads only version {VERSION}"
        )
    if _pragma(db, "quick_check(1)") != "ok":
        raise SpoolError(damaged(name))
    if not is_new:
        try:
            stored_tags(db)
        except ValueError:
            raise SpoolError(damaged(name)) from None


def require_sound_after_crash(path: str, name: str) -> bool:
    """`require_sound` for a file with a journal. Returns whether it could be judged.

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
        with contextlib.closing(sqlite3.connect(uri, timeout=LOCK_TIMEOUT, uri=True)) as db:
            require_sound(db, name)
    except sqlite3.Error as error:
        if code_of(error) in _NEEDS_TO_WRITE:
            return False
        raise
    finally:
        if not had_index:
            with contextlib.suppress(OSError):
                os.remove(index)
    return True


def _pragma(db: sqlite3.Connection, name: str) -> Any:
    return db.execute(f"PRAGMA {name}").fetchall()[0][0]
