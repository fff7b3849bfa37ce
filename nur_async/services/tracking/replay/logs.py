"""A read log, of `nur stream` or of another tool, as batches."""

import contextlib
import dataclasses
import functools
import logging
import operator
import os
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, islice
from typing import Any, TypeAlias

from nur_async._text import printable
from nur_async.core.capture import MAX_LINE_CHARACTERS, json_object
from nur_async.gen2 import Batch, TagRead
from nur_async.services.tables import cells, names, values
from nur_async.services.tables.header import (
    Header,
    NoHeaderError,
    advice,
    find_header,
    is_remark,
    places_in,
)
from nur_async.services.tables.names import LOG_FIELDS, Columns, plain_name, unit_of
from nur_async.services.tables.sheets import (
    MAX_COLUMNS,
    SEPARATORS,
    TOO_LONG,
    flattened,
    open_sheets,
    split_line,
)
from nur_async.services.tables.workbooks import LAST_ROW
from nur_async.services.tracking.clock import RecordedBatch, recorded
from nur_async.services.tracking.replay.rows import RowReader

Skip: TypeAlias = Callable[[int, str], None]

_LONGEST_TURN = 1.5
_LONGEST_STEP_BACK = 2.0
_REMEMBERED_SHAPES = 64
_MAX_LINES_WITHOUT_READ = 50_000
_HAS_HEX = re.compile("[0-9A-Fa-f]{12}")
# A count needs no times, so those that are hard to read must not stop it.
_UNTIMED_FIELDS = [name for name in LOG_FIELDS if name not in ("received_at", "seen_at", "date")]

log = logging.getLogger("nur_async.replay")


class ReadLog:
    """A log whose columns are known. Making one warns of each that may be misread or missed."""

    def __init__(
        self, path: str | os.PathLike[str], columns: Columns, sheet: str | None, *, needs_time: bool
    ) -> None:
        self._path, self._columns, self._sheet, self._needs_time = path, columns, sheet, needs_time
        with self._open() as header:
            for doubt in _doubts(header, columns) if needs_time else ():
                self._warn(doubt)

    def batches(
        self, name: str | None, skip: Skip, note: Callable[[str], None]
    ) -> Iterator[RecordedBatch]:
        """Yield the batches. All the time counts as watched, since a log shows no outages."""
        watched, latest = 0.0, None
        clocks: dict[str | None, float] = {}
        newest: dict[str | None, float] = {}
        is_in_order = self._needs_time
        reads = self._reads(skip)
        if name:
            reads = (read._replace(reader=name) for read in reads)
        for (at, reader), tags in groupby(reads, operator.attrgetter("received_at", "reader")):
            if latest is not None and at > latest:
                watched += at - latest
            latest, clocks[reader] = at, watched
            if at >= newest.get(reader, at):
                newest[reader] = at
            elif is_in_order and newest[reader] - at > _LONGEST_STEP_BACK:
                is_in_order = False
                self._warn("its times step back; unless a clock did, sort it with the oldest first")
                note("its times step back, so its first lines may not be its first seconds")
            for other, told in clocks.items():
                if watched - told > _LONGEST_TURN:
                    clocks[other] = watched
                    yield recorded(Batch([], reader=other, watched=watched), at, is_heartbeat=True)
            batch = RecordedBatch(list(tags), reader=reader, watched=watched)
            batch.at = at
            yield batch

    def _no_reads(self, after: int) -> ValueError:
        problem = f"none of the {_MAX_LINES_WITHOUT_READ:,} lines after line {after} is a read"
        return ValueError(printable(f"{self._path}: {problem}"))

    def _warn(self, problem: str) -> None:
        log.warning("%s", printable(f"{self._path}: {problem}"))

    @contextlib.contextmanager
    def _open(self) -> Iterator[Header]:
        with open_sheets(self._path) as sheets:
            header = find_header(sheets, self._fields(), self._columns, self._sheet)
            yield self._completed(header)

    def _completed(self, header: Header) -> Header:
        """Add the columns that their cells give away, and require a time if one is needed."""
        if self._needs_time and "received_at" not in header.places:
            header = _with_time(header)
        guesses = {"rssi": _is_rssi}
        if cells.are_empty(header.cells):
            guesses["antenna"] = _is_antenna
        for field, fits in guesses.items():
            is_open = field not in header.places and field not in self._columns
            if is_open and len(found := header.holding(fits)) == 1:
                header = header.with_place(field, found[0])
        return header

    def _reads(self, skip: Skip) -> Iterator[TagRead]:
        with self._open() as header:
            if header.sheet.kind == "json":
                yield from self._json_reads(header, skip)
            elif header.sheet.kind == "text":
                yield from self._text_reads(header, skip)
            else:
                yield from _workbook_reads(header, skip)

    def _json_reads(self, header: Header, skip: Skip) -> Iterator[TagRead]:
        known = {field: header.title(place) for field, place in header.places.items()}
        reader_for = functools.lru_cache(_REMEMBERED_SHAPES)(
            functools.partial(self._json_reader, known)
        )
        reader: RowReader | None = None
        last_read = 0
        for number, line in enumerate(header.sheet.lines(), 1):
            if number - last_read > _MAX_LINES_WITHOUT_READ:
                raise self._no_reads(last_read)
            try:
                record = json_object(line)
            except ValueError as error:
                if line.strip(SEPARATORS + '"'):
                    skip(number, f"it {error}")
                continue
            read = None
            try:
                try:  # nearly every line has the keys of the one before
                    if reader and len(record) == reader.width:
                        read = reader.read(record, line)
                except KeyError:
                    pass
                if read is None:
                    record = flattened(record)
                    reader = reader_for(tuple(islice(record, MAX_COLUMNS)))
                    read = reader.read(record, line)
                yield read
                last_read = number
            except ValueError as error:
                skip(number, str(error))

    def _json_reader(self, known: dict[str, str], keys: Sequence[str]) -> RowReader:
        """Return the reader for lines with these keys, which the first lines may not have had."""
        places = places_in(keys, self._fields(), dict.fromkeys(self._columns))
        places = {field: at for field, at in places.items() if keys[at] not in known.values()}
        places |= {field: keys.index(key) for field, key in known.items() if key in keys}
        for field in ("epc", "received_at") if self._needs_time else ("epc",):
            if field not in places:
                raise ValueError(f"it has no {field}")
        return RowReader(keys, places, is_json=True)

    def _fields(self) -> Sequence[str]:
        return LOG_FIELDS if self._needs_time else _UNTIMED_FIELDS

    def _text_reads(self, header: Header, skip: Skip) -> Iterator[TagRead]:
        reader, separator = RowReader(header.cells, header.places), header.sheet.name
        titles = [cells.shown(cell) for cell in header.cells]
        last_read = header.row
        for number, line in islice(enumerate(header.sheet.lines(), 1), header.row, None):
            is_empty = not line.strip(SEPARATORS + '"')  # a spreadsheet may save all its empty rows
            if number - last_read > (LAST_ROW if is_empty else _MAX_LINES_WITHOUT_READ):
                raise self._no_reads(last_read)
            if is_empty:
                continue
            if len(line) > MAX_LINE_CHARACTERS:
                skip(number, f"it {TOO_LONG}")
                continue
            row = split_line(line, separator)
            try:
                if len(row) != reader.width:  # a joined run may be from another locale
                    separator = _separator_of(line, reader.width) or separator
                    row = split_line(line, separator)
                    row = _fitted(row, reader.width, is_cut_off=self._needs_time)
                yield reader.read(row, line)
                last_read = number
            except ValueError as error:
                if [cells.shown(cell) for cell in row[:MAX_COLUMNS]] == titles:
                    continue
                if found := self._later_header(line):  # appended runs each have one
                    reader, separator = found
                elif _HAS_HEX.search(line) or not is_remark(row[:MAX_COLUMNS]):
                    skip(number, str(error))

    def _later_header(self, line: str) -> tuple[RowReader, str] | None:
        needed = {"epc", "received_at"} if self._needs_time else {"epc"}
        for separator in () if _HAS_HEX.search(line) else SEPARATORS.strip(" "):
            titles = split_line(line, separator)[:MAX_COLUMNS]
            places = places_in(titles, self._fields(), self._columns)
            is_named = not isinstance(self._columns.get("epc"), int)
            if is_named and needed <= places.keys() and max(places.values()) < len(titles):
                return RowReader(titles, places), separator
        return None


def _separator_of(line: str, width: int) -> str | None:
    """Return the separator that gives a line with a tag as many cells as the header has."""
    if width > 1 and _HAS_HEX.search(line):
        return next((mark for mark in ";\t," if line.count(mark) == width - 1), None)
    return None


def _fitted(row: list[str], width: int, is_cut_off: bool) -> list[str]:
    """Return a row with as many cells as its header. One that is short may have been cut off."""
    if "".join(row[width:]).strip() or (len(row) < width and is_cut_off):
        raise ValueError(f"it has {len(row)} cells, but the header has {width}")
    return row[:width] + [""] * (width - len(row))


def _workbook_reads(header: Header, skip: Skip) -> Iterator[TagRead]:
    reader, titles = RowReader(header.cells, header.places), list(header.cells)
    for number, row in header.sheet.rows(reader.width):
        if number > header.row and row != titles and not cells.are_empty(row):
            try:
                yield reader.read(row)
            except ValueError as error:
                if not is_remark(row):
                    skip(number, str(error))


def _with_time(header: Header) -> Header:
    """Add the one column that holds dates with times, whatever its header."""
    places = dict(header.places)
    for field in ("seen_at", "date", "timestamp_ms"):
        if field in places and any(map(_is_time, header.column(places[field]))):
            places["received_at"] = places.pop(field)
            return dataclasses.replace(header, places=places)
    if len(found := header.holding(_is_time)) == 1:
        return header.with_place("received_at", found[0])
    if found:
        raise ValueError(f"{header.listed(found)} could each hold the time; {advice('time')}")
    seen = header.listed(range(len(header.cells)))
    raise NoHeaderError(f"none of the columns {seen} holds the time; {advice('time')}")


def _doubts(header: Header, columns: Columns) -> Iterator[str]:
    """Yield a warning for each column that would change the events, if it was misjudged."""
    if header.sample and not header.column(header.places["epc"]):
        yield f"{header.listed([header.places['epc']])} is empty in the first rows; {advice('epc')}"
    numeric = header.holding(lambda cell: re.search(r"\d", cells.shown(cell)))
    for field in ("rssi", "antenna"):
        if field in columns:
            continue
        if field not in header.places:
            if numeric:
                ignored = f"these are ignored: {header.listed(numeric)}"
                yield f"no column is named {field}, and {ignored}; {advice(field)}"
        elif not names.name_of(header.cells[place := header.places[field]]):
            yield f"{header.listed([place])} is taken as the {field}; otherwise {advice(field)}"
    for field in ("received_at", "rssi", "antenna"):
        if field not in header.places or field in columns or not (rivals := header.rivals(field)):
            continue
        place = header.places[field]
        if plain_name(header.cells[place]) != plain_name(field):
            word = "time" if field == "received_at" else field
            used, others = header.listed([place]), header.listed(rivals)
            yield f"the {word} is {used}, not {others}; otherwise {advice(word)}"
    title = header.cells[place := header.places["received_at"]]
    is_plain = plain_name(title) != "receivedat" and not unit_of(title, "received_at")
    if is_plain and any(_is_within(cell, 0, 1e8) for cell in header.column(place)):
        yield f"{header.listed([place])} is taken as seconds; if not, head it time_ms or time_us"


def _is_time(cell: Any) -> bool:
    try:
        return values.has_date(values.seconds("time", cell))
    except ValueError:
        return False


def _is_within(cell: object, low: float, high: float) -> bool:
    try:
        return low <= values.number("it", cell) <= high
    except ValueError:
        return False


def _is_rssi(cell: object) -> bool:
    return _is_within(cell, -110, -15)


def _is_antenna(cell: object) -> bool:
    return cells.shown(cell).isdecimal() and _is_within(cell, 0, 32)
