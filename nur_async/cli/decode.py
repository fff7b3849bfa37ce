"""`nur decode`: name the fields of frames, given as hex, as a log or as a capture."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from enum import StrEnum
from itertools import chain
from typing import Annotated

import typer

from nur_async import _checks as check
from nur_async._text import decode_any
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
from nur_async.services.frame_logs import describe_log, is_frame_log
from nur_async.services.plain import plain, utc
from nur_async.services.tables.sheets import text_lines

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
    head = [
        lead,
        utc(row["time"]) if "time" in row else row.get("logged_at", ""),
        cell(row["kind"]),
        cell(row["name"]),
    ]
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


def _typed_text(sources: list[str]) -> str:
    if sources == ["-"]:
        return decode_any(sys.stdin.buffer.read())
    if not _has_times(text := " ".join(sources)):
        for source in sources:
            if _is_a_missing_file(source):
                raise ValueError(no_such_file(source))
    return text


def _has_times(text: str) -> bool:
    """Tell a log from bare hex. Both may have digits and colons, but hex starts with a frame."""
    return not re.match(r"\s*(0x)?A5", text, re.I) and is_frame_log(text.splitlines(), bare=False)


def decode(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="HEX...|FILE", help="Frames, a capture, a log, or - for stdin."),
    ],
    kind: Annotated[
        _KindOption | None, typer.Option("--as", help="For frames that could be either.")
    ] = None,
    show_passwords: Annotated[
        bool, typer.Option("--show-passwords", help="Do not mask them.")
    ] = False,
    style: args.Style = None,
) -> None:
    """Name the fields of NUR frames, in hex or a log, or read back a capture made with --record.

    A frame does not say whether it is a request or a reply. The command goes by the frame before
    it and by what fits, and gives a second reading as `also`.

    A log's line may have a time before its hex, and a direction: TX or > for a request, RX or <
    for a reply. The vendor library's `1216: <D>RD 11: 0600...` is understood too. A frame may run
    over several lines, and other messages are passed over. The time is kept as `logged_at`, and is
    `time` too if it has a date. Bytes that are no frame are named by their line, with status 1.
    """
    problems: list[str] = []
    given_kind, columns = _KINDS.get(kind), list(_COLUMNS)

    def log_rows(lines: Iterable[str], lead: str = "") -> Iterator[Row]:
        def report(problem: str) -> None:
            problems[:] = [lead + problem]
            tell(lead + problem)

        decoder = DEFAULT.capture.load()(show_passwords=show_passwords)
        return describe_log(lines, decoder, given_kind, report)

    rows: Iterable[Row]
    problem = None
    if all(os.path.exists(source) for source in sources):
        logs = {
            path for path in sources if os.path.isfile(path) and is_frame_log(text_lines(path)())
        }
        columns += ["logged_at"] if logs else []
        rows = chain.from_iterable(
            log_rows(text_lines(path)(), f"{path}: ")
            if path in logs
            else _capture_rows(path, show_passwords)
            for path in sources
        )
    else:
        text = _typed_text(sources)
        if _has_times(text):
            rows, columns = log_rows(text.splitlines()), [*columns, "logged_at"]
        else:
            data = check.octets("the argument is no file, so it", text)
            decoder = DEFAULT.capture.load()(show_passwords=show_passwords)
            rows, problem = decoder.describe_bytes(data, given_kind)
            problem = problem or (None if rows else "there is nothing to decode")
    shape = chosen(style)
    lines = Lines(shape, columns)
    write(lines.header())
    for row in rows:
        write(_as_text(plain(row)) if shape is Format.TABLE else lines.text([row]))
    if problem:
        tell(problem)
    if problem or problems:
        raise typer.Exit(1)
