"""`nur decode`: name the fields of frames, given as hex or as a capture."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from enum import StrEnum
from typing import Annotated

import typer

from nur_async import _checks as check
from nur_async.cli import arguments as args
from nur_async.cli.mistakes import no_such_file
from nur_async.cli.output import Format, Lines, cell, chosen, write
from nur_async.cli.running import tell
from nur_async.core.capture import (
    ADDED_KEYS,
    TRAFFIC_KEYS,
    CaptureDecoder,
    Entry,
    Kind,
    Row,
    read_capture,
)
from nur_async.drivers.table import DEFAULT, DRIVERS
from nur_async.services.plain import plain, utc

_COLUMNS = ("time", "kind", "name", "code", "flags", "status", "error", "fields", "also")
_KINDS: dict[object, Kind] = {
    "out": "request",
    "in": "reply",
    "request": "request",
    "reply": "reply",
}
_YEAR_9999 = 253_402_300_799


class _KindOption(StrEnum):
    REQUEST = "request"
    REPLY = "reply"


def _entry_rows(entry: Entry, decoder: CaptureDecoder) -> list[Row]:
    """Describe an entry. Raise `ValueError` if it does not hold what the format says."""
    at = check.number("time", entry.get("time"), 0, _YEAR_9999)
    if entry.keys() & TRAFFIC_KEYS:
        kind = _KINDS.get(str(entry.get("direction")))
        if kind is None:
            raise ValueError("direction must be in or out")
        return [{"time": at} | row for row in decoder.describe(entry, kind, at)]
    if "watched" in entry:  # those lines are a replay's clock, and no traffic
        return []
    notes = {key: entry[key] for key in entry if key not in ("time", "direction", *ADDED_KEYS)}
    return [{"time": at, "kind": "note", "name": ",".join(sorted(notes)), "fields": notes}]


def _capture_rows(path: str, show_passwords: bool) -> Iterator[Row]:
    run: int | None = None
    for entry in read_capture(path, DRIVERS):
        if "unreadable" in entry:
            tell(f"{path}: line {entry['unreadable']} {entry['problem']}, and was skipped")
            continue
        if entry["run"] != run:
            run, driver = entry["run"], DRIVERS[entry["family"]]
            decoder = driver.capture.load()(entry["reader"], show_passwords=show_passwords)
        try:
            yield from _entry_rows(entry, decoder)
        except ValueError as error:
            tell(f"{path}: line {entry['line_number']} was skipped: {error}")


def _as_text(row: Row, lead: str = "") -> str:
    head = [lead, utc(row["time"]) if "time" in row else "", cell(row["kind"]), cell(row["name"])]
    head += [f"(0x{row['code']:02X})"] if "code" in row else []
    details = [("error", row["error"])] if "error" in row else []
    for name, value in row["fields"].items():
        several = isinstance(value, list) and value and isinstance(value[0], dict)
        details += [(name, item) for item in (value if several else [value]) if item is not None]
    body = "".join(f"  {cell(name)}: {cell(value)}\n" for name, value in details)
    return (
        " ".join(filter(None, head))
        + "\n"
        + body
        + (_as_text(row["also"], "or") if "also" in row else "")
    )


def _is_a_missing_file(source: str) -> bool:
    """Tell a file's name from hex, which has no dot or slash and nearly no letter beyond F."""
    looks_like_a_name = re.search(r"[./\\]|[g-wyz].*[g-wyz]", source, re.IGNORECASE)
    return bool(looks_like_a_name) and not os.path.exists(source)


def decode(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="HEX...|FILE", help="Frames, a capture, or - for hex on stdin."),
    ],
    kind: Annotated[
        _KindOption | None, typer.Option("--as", help="For frames that could be either.")
    ] = None,
    show_passwords: Annotated[
        bool, typer.Option("--show-passwords", help="Do not mask them.")
    ] = False,
    style: args.Style = None,
) -> None:
    """Name the fields of NUR frames, or read back a capture made with --record."""
    problem = None
    rows: Iterable[Row]
    if all(os.path.exists(source) for source in sources):
        rows = (row for path in sources for row in _capture_rows(path, show_passwords))
    else:
        for source in sources:
            if _is_a_missing_file(source):
                raise ValueError(no_such_file(source))
        text = sys.stdin.read() if sources == ["-"] else " ".join(sources)
        data = check.octets("the argument is no file, so it", text)
        decoder = DEFAULT.capture.load()(show_passwords=show_passwords)
        rows, problem = decoder.describe_bytes(data, _KINDS.get(kind))
        problem = problem or (None if rows else "there is nothing to decode")
    shape = chosen(style)
    lines = Lines(shape, _COLUMNS)
    write(lines.header())
    for row in rows:
        write(_as_text(plain(row)) if shape is Format.TABLE else lines.text([row]))
    if problem:
        tell(problem)
        raise typer.Exit(1)
