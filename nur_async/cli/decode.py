"""`nur decode`: name the fields of frames, given as hex or as a capture."""

import os
import re
import sys
from collections.abc import Iterator
from enum import StrEnum
from typing import Annotated, Any

import typer

from nur_async import _checks as check
from nur_async.cli import arguments as args
from nur_async.cli.mistakes import no_such_file
from nur_async.cli.output import Format, Lines, cell, chosen, write
from nur_async.cli.running import tell
from nur_async.core.capture import ADDED_KEYS, read_capture
from nur_async.drivers.metratec.wire.codes import code_error, error_code
from nur_async.drivers.nur.wire.describe import Describer, Direction
from nur_async.drivers.nur.wire.frame import Frame, Framer
from nur_async.gen2 import TagRead
from nur_async.info import Stats
from nur_async.services.plain import plain, utc

_COLUMNS = ("time", "kind", "name", "code", "flags", "status", "error", "fields", "also")
_DIRECTIONS: dict[object, Direction] = {
    "out": "request",
    "in": "reply",
    "request": "request",
    "reply": "reply",
}
_YEAR_9999 = 253_402_300_799


class Kind(StrEnum):
    REQUEST = "request"
    REPLY = "reply"


def _frames(data: bytes) -> tuple[list[Frame], str | None]:
    """The frames in `data`, and what is wrong with the rest."""
    framer = Framer(stats := Stats())
    frames = framer.feed(data)
    cut_off = framer.pending
    frames += framer.abandon()
    if not stats.discarded_bytes:
        return frames, None
    cause = "they do not start with A5"
    if stats.crc_errors:
        cause = "the CRC is wrong"
    elif cut_off:
        cause = "the frame is cut off"
    elif stats.framing_errors:
        cause = "the header's check byte or length is wrong"
    return frames, f"{stats.discarded_bytes} bytes are not a frame: {cause}"


def _stamped(value: Any, at: float) -> Any:
    """`value`, with the time given to every read in it."""
    if isinstance(value, TagRead):
        return value._replace(received_at=at)
    if isinstance(value, dict):
        return {name: _stamped(item, at) for name, item in value.items()}
    if type(value) in (list, tuple):
        return [_stamped(item, at) for item in value]
    return value


def _entry_rows(entry: dict[str, Any], describer: Describer) -> Iterator[dict[str, Any]]:
    """Raises `ValueError` for an entry that does not hold what the format says."""
    at = {"time": check.number("time", entry.get("time"), 0, _YEAR_9999)}
    direction = _DIRECTIONS.get(str(entry.get("direction")))
    if entry.keys() & {"frame", "line"} and not direction:
        raise ValueError("direction must be in or out")
    if "frame" in entry:
        frames, problem = _frames(check.octets("frame", entry["frame"]))
        if problem:
            raise ValueError(problem)
        for frame in frames:
            row = describer.describe(frame, direction)
            yield at | row | {"fields": _stamped(row["fields"], at["time"])}
    elif "line" in entry:
        line = str(entry["line"])
        failed = direction == "reply" and error_code(line)
        error = {"error": str(code_error("the command", line))} if failed else {}
        name = line.partition(" ")[0] if direction == "request" or failed else "line"
        yield at | {"kind": direction, "name": name, "fields": {"line": line}} | error
    elif "watched" not in entry:  # those lines are a replay's clock, and no traffic
        notes = {key: entry[key] for key in entry if key not in ("time", "direction", *ADDED_KEYS)}
        yield at | {"kind": "note", "name": ",".join(sorted(notes)), "fields": notes}


def _from_capture(path: str, describer: Describer) -> Iterator[dict[str, Any]]:
    for entry in read_capture(path):
        if "unreadable" in entry:
            tell(f"{path}: line {entry['unreadable']} {entry['problem']}, and was skipped")
            continue
        try:
            yield from _entry_rows(entry, describer)
        except ValueError as error:
            tell(f"{path}: line {entry['line_number']} was skipped: {error}")


def _as_text(row: dict[str, Any], lead: str = "") -> str:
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
    """Hex has no dot and no slash, and nearly no letter beyond F."""
    looks_like_a_name = re.search(r"[./\\]|[g-wyz].*[g-wyz]", source, re.IGNORECASE)
    return bool(looks_like_a_name) and not os.path.exists(source)


def decode(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="HEX...|FILE", help="Frames, a capture, or - for hex on stdin."),
    ],
    kind: Annotated[
        Kind | None, typer.Option("--as", help="For frames that could be either.")
    ] = None,
    show_passwords: Annotated[
        bool, typer.Option("--show-passwords", help="Do not mask them.")
    ] = False,
    style: args.Style = None,
) -> None:
    """Name the fields of NUR frames, or read back a capture made with --record."""
    describer, problem = Describer(show_passwords), None
    rows: Iterator[dict[str, Any]]
    if all(os.path.exists(source) for source in sources):
        rows = (row for path in sources for row in _from_capture(path, describer))
    else:
        for source in sources:
            if _is_a_missing_file(source):
                raise ValueError(no_such_file(source))
        text = sys.stdin.read() if sources == ["-"] else " ".join(sources)
        frames, problem = _frames(check.octets("the argument is no file, so it", text))
        problem = problem or (None if frames else "there is nothing to decode")
        rows = (describer.describe(frame, _DIRECTIONS.get(kind)) for frame in frames)
    shape = chosen(style)
    lines = Lines(shape, _COLUMNS)
    write(lines.header())
    for row in rows:
        write(_as_text(plain(row)) if shape is Format.TABLE else lines.text([row]))
    if problem:
        tell(problem)
        raise typer.Exit(1)
