"""The JSON lines or CSV of `nur stream`, as batches."""

import csv
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

from nur_async import _checks as check
from nur_async._text import open_text
from nur_async.core.capture import MAX_LINE_CHARACTERS, bounded_lines, json_object
from nur_async.gen2 import Batch, TagRead
from nur_async.services.tracking.clock import RecordedBatch, recorded
from nur_async.services.tracking.events import LAST_TIME

Row = Mapping[str, Any]

_NEEDED = {"epc", "received_at"}
_DELIMITERS = ",;\t"
_LONGEST_TURN = 1.5
_LONGEST_ROUND = 3600.0


def log_batches(
    path: str | os.PathLike[str], name: str | None, skip: Callable[[int, str], None]
) -> Iterator[RecordedBatch]:
    """Yield a log's batches. All its time counts as watched, since it shows no outages."""
    watched, latest = 0.0, None
    clocks: dict[str | None, float] = {}
    reads = _reads(path, skip)
    for (at, reader), tags in groupby(reads, lambda read: (read.received_at, name or read.reader)):
        watched += 0.0 if latest is None else max(at - latest, 0.0)
        latest, clocks[reader] = at, watched
        for other, told in clocks.items():
            if watched - told > _LONGEST_TURN:
                clocks[other] = watched
                yield recorded(Batch([], reader=other, watched=watched), at, is_heartbeat=True)
        named = [tag._replace(reader=name) if name else tag for tag in tags]
        yield recorded(Batch(named, reader=reader, watched=watched), at)


def csv_header(line: str) -> tuple[list[str], str] | None:
    """Return the columns and the delimiter, if this is a log's header."""
    for delimiter in _DELIMITERS:
        columns = [cell.strip(' "').lower() for cell in line.split(delimiter)]
        if _NEEDED.issubset(columns):
            return columns, delimiter
    return None


def _reads(path: str | os.PathLike[str], skip: Callable[[int, str], None]) -> Iterator[TagRead]:
    with open_text(path, errors="replace") as file:
        for number, row in _rows(bounded_lines(file), skip):
            try:
                yield _read(row)
            except ValueError as error:
                skip(number, str(error))


def _rows(lines: Iterable[str], skip: Callable[[int, str], None]) -> Iterator[tuple[int, Row]]:
    header, is_json = None, False
    for number, line in enumerate(lines, 1):
        if not line.strip(_DELIMITERS + ' "'):
            continue
        is_json = is_json or (header is None and line.lstrip().startswith("{"))
        try:
            if is_json:
                yield number, json_object(line)
            elif "_" in line and (found := csv_header(line)):  # appended runs each have one
                header = found
            elif header:
                yield number, _csv_row(line, *header)
        except ValueError as error:
            skip(number, f"it {error}")


def _csv_row(line: str, columns: list[str], delimiter: str) -> Row:
    if len(line) > MAX_LINE_CHARACTERS:
        raise ValueError(f"is longer than {MAX_LINE_CHARACTERS:,} characters")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        cells = []
    if len(cells) < len(columns) or any(cell.strip() for cell in cells[len(columns) :]):
        raise ValueError(f"has {len(cells)} cells, but the header has {len(columns)}")
    row = {column: cell.strip() or None for column, cell in zip(columns, cells, strict=False)}
    if (reader := row.get("reader")) and reader[0] == "'":  # it kept a spreadsheet from running it
        row["reader"] = reader[1:]
    return row | {"epc": row["epc"] or ""}


def _number(name: str, value: object) -> float:
    if isinstance(value, str):
        try:
            value = float(value.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            raise ValueError(f"{name} must be a number, not {value!r:.40}") from None
    return check.number(name, value, -LAST_TIME, LAST_TIME)


def _whole(name: str, value: object) -> int:
    return round(_number(name, value))


def _rssi(name: str, value: object) -> int:
    return check.whole(name, _whole(name, value), -128, 127)


def _word(name: str, value: object) -> int:
    return check.whole(name, _whole(name, value), 0, 0xFFFF)


def _time(name: str, value: object) -> float:
    return check.number(name, _number(name, value), 0, LAST_TIME)


def _text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{name} must be text")
    return value


_PARSERS: dict[str, Callable[[str, object], Any]] = dict.fromkeys(TagRead._fields, _whole) | {
    "epc": check.octets,
    "data": check.octets,
    "xpc": check.octets,
    "rssi": _rssi,
    "pc": _word,
    "antenna": _word,
    "reader": _text,
    "received_at": _time,
    "seen_at": _time,
    "phase_deg": _number,
}


def _read(row: Row) -> TagRead:
    fields = {
        name: parse(name, value)
        for name, parse in _PARSERS.items()
        if (value := row.get(name)) is not None
    }
    if missing := _NEEDED - fields.keys():
        raise ValueError(f"it has no {min(missing)}")
    read = TagRead(**fields)
    if not 0 <= read.received_at - read.seen_at <= _LONGEST_ROUND:
        raise ValueError("its seen_at is not shortly before its received_at; it may be cut off")
    return read
