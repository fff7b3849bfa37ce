"""Frames in another tool's log, where each line may have a time and a direction before its hex.

The vendor's library writes `1216: <D>RD 11: 0600…`, and may spread one frame over several lines.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from nur_async import _checks as check
from nur_async.core.capture import CaptureDecoder, Kind, Row
from nur_async.services.tables import values

_LINES_TO_TELL = 1000
_LONGEST_LEAD = 200
_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d| [AP]M)?"
_DATE = r"\d{1,4}[-./]\d\d?(?:[-./]\d{1,4})?"
_TIME = re.compile(
    rf"""[\[(]?\s*\+?(
        (?:{_DATE}[T ])?{_CLOCK}(?!:\w)
        | \d+\.\d+
        | \d+,\d+(?=[\s;\])])
        | \d+(?=\s?ms|[\])]|:\s|[\s,;]+(?:[<>]|-?->|[TR]X|WR|RD))
        | \d{{3,}}(?=[\s,;:]+(?:0x)?A5)
    )(?:\s?m?s\b)?[\])]?""",
    re.VERBOSE | re.IGNORECASE,
)
_DIRECTION = re.compile(
    r"(?:\b(?:(?P<out>WR|TX|out|sent|send|write)|RD|RX|in|recv|received|read)\b[\])]?"
    r"(?:\s*[\[(]?(?P<length>\d+)(?: bytes)?[\])]?:(?=\s))?"
    r"|(?<![<\w])(?P<arrow>-*>+)|<+-*(?!\w>))",
    re.IGNORECASE,
)
_HEX = re.compile(r"(0x)?[0-9a-f]{2}[0-9a-fx\s:,_-]*", re.IGNORECASE)
_FRAME_START = re.compile(r"(?<![\w.])(0x)?A5(?=[\s:,_-]*(0x)?[0-9a-f]{2})", re.IGNORECASE)
_BETWEEN = " \t:;,|=-<>"


class _Traffic(NamedTuple):
    time: str
    kind: Kind | None
    hex: str
    length: int | None
    """The count of bytes, if the line states it."""


def _traffic(line: str) -> _Traffic | None:
    """Return what a line holds, or `None` for one of the log's other messages."""
    line = line.replace('"', "").strip()
    time = _TIME.match(line[:_LONGEST_LEAD])
    when, rest = (time[1], line[time.end() :]) if time else ("", line)
    if mark := _DIRECTION.search(rest[:_LONGEST_LEAD]):
        digits = rest[mark.end() :].strip(_BETWEEN)
        kind: Kind = "request" if mark["out"] or mark["arrow"] else "reply"
        if _HEX.fullmatch(digits) or mark["length"]:
            return _Traffic(when, kind, digits, int(mark["length"]) if mark["length"] else None)
    if _HEX.fullmatch(digits := rest.strip(_BETWEEN)):
        return _Traffic(when, None, digits, None)
    if (time or mark) and (start := _FRAME_START.search(rest[:_LONGEST_LEAD])):
        return _Traffic(when, kind if mark else None, rest[start.start() :], None)
    return None


def is_frame_log(lines: Iterable[str], *, bare: bool = True) -> bool:
    """Return whether an early line starts a frame: after a time or direction, or else if `bare`."""
    for line in islice(lines, _LINES_TO_TELL):
        if line.startswith("{"):
            return False
        found = _traffic(line)
        is_marked = found and (bare or found.time or found.kind)
        if found and is_marked and found.hex.lower().removeprefix("0x").startswith("a5"):
            return True
    return False


def describe_log(
    lines: Iterable[str], decoder: CaptureDecoder, kind: Kind | None, report: Callable[[str], None]
) -> Iterator[Row]:
    """Yield a row for each frame, and `report` the bytes that are none.

    `kind` is for the lines that have no direction. A frame has the time of its last line.
    """
    unfinished: dict[Kind | None, tuple[int, str, bytes]] = {}

    def rows(number: int, time: str, data: bytes, its_kind: Kind | None) -> list[Row]:
        described, problem = decoder.describe_bytes(data, its_kind or kind)
        if problem:
            report(f"line {number}: {problem}")
        return [_times(time) | row for row in described]

    for number, line in enumerate(lines, 1):
        if (found := _traffic(line)) is None:
            continue
        try:
            data = check.octets("it", found.hex)
            if found.length not in (None, len(data)):
                raise ValueError(f"it says {found.length} bytes, but has {len(data)}")
        except ValueError as error:
            report(f"line {number} was skipped: {error}")
            continue
        data = unfinished.pop(found.kind, (0, "", b""))[2] + data
        if end := decoder.whole_messages(data):
            yield from rows(number, found.time, data[:end], found.kind)
        if data[end:]:
            unfinished[found.kind] = (number, found.time, data[end:])
    for its_kind, (number, time, data) in unfinished.items():
        yield from rows(number, time, data, its_kind)


def _times(text: str) -> Row:
    """Return the time as it was logged, and as `time` too if it has a date."""
    with contextlib.suppress(ValueError):
        if values.has_date(time := values.seconds("time", text)):
            return {"time": time, "logged_at": text}
    return {"logged_at": text} if text else {}
