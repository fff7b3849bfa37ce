"""A read log, of `nur stream` or of another tool, as batches."""

import contextlib
import functools
import logging
import operator
import os
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, groupby, islice, pairwise
from typing import TypeAlias

from nur_async._text import printable
from nur_async.core.capture import MAX_LINE_CHARACTERS, json_object
from nur_async.gen2 import Batch, TagRead
from nur_async.services.tables import cells
from nur_async.services.tables.endings import check_last_row
from nur_async.services.tables.header import Header, advice, find_header, is_remark, places_in
from nur_async.services.tables.names import LOG_FIELDS, Columns, plain_name
from nur_async.services.tables.sheets import (
    MAX_COLUMNS,
    SEPARATORS,
    TOO_LONG,
    DamagedTextError,
    flattened,
    open_sheets,
    split_line,
)
from nur_async.services.tables.workbooks import LAST_ROW
from nur_async.services.tracking.clock import RecordedBatch, recorded
from nur_async.services.tracking.replay.log_columns import completed, date_order, doubts, phase_unit
from nur_async.services.tracking.replay.rows import RowReader

Skip: TypeAlias = Callable[[int, str], None]
Note: TypeAlias = Callable[[str], None]

NEEDS_TIDS = "a count of a file by TID needs a column of TIDs"
_LONGEST_TURN = 1.5
_LONGEST_STEP_BACK = 2.0
_REMEMBERED_SHAPES = 64
_MAX_LINES_WITHOUT_READ = 50_000
_MAX_READERS = 1024
_END = "\n"  # which no line is
_HAS_HEX = re.compile("[0-9A-Fa-f]{12}")
# A count needs no times, so those that are hard to read must not stop it.
_UNTIMED_FIELDS = [name for name in LOG_FIELDS if name not in ("received_at", "seen_at", "date")]

log = logging.getLogger("nur_async.replay")


class ReadLog:
    """A log whose columns are known. Making one warns of each that may be misread or missed."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        columns: Columns,
        sheet: str | None,
        *,
        needs_time: bool,
        by_tid: bool = False,
    ) -> None:
        self._path, self._columns, self._sheet, self._needs_time = path, columns, sheet, needs_time
        self._by_tid = by_tid
        with self._open() as header:
            if by_tid and not self._has_tids(header):
                seen = header.listed(range(len(header.cells)))
                raise ValueError(f"{NEEDS_TIDS}, but it has {seen}; {advice('tid')}")
            self._month_first, guess = date_order(header)
            for doubt in filter(None, (*doubts(header, columns, needs_time=needs_time), guess)):
                self._warn(doubt)

    def batches(self, name: str | None, skip: Skip, note: Note) -> Iterator[RecordedBatch]:
        """Yield the batches. All the time counts as watched, since a log shows no outages."""
        watched, latest = 0.0, None
        clocks: dict[str | None, float] = {}
        newest: dict[str | None, float] = {}
        is_in_order = self._needs_time
        reads = self._reads(skip, note)
        if name:
            reads = (read._replace(reader=name) for read in reads)
        for (at, reader), tags in groupby(reads, operator.attrgetter("received_at", "reader")):
            if latest is not None and at > latest:
                watched += at - latest
            latest = at
            if self._needs_time:
                clocks[reader] = watched
            if len(clocks) > _MAX_READERS:
                problem = f"it names more than {_MAX_READERS:,} readers; {advice('reader')}"
                raise ValueError(printable(f"{self._path}: {problem}"))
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
        if latest is None:
            note("it holds no reads, as if the reader had not run")

    def _no_reads(self, after: int) -> ValueError:
        problem = f"none of the {_MAX_LINES_WITHOUT_READ:,} lines after line {after} is a read"
        return ValueError(printable(f"{self._path}: {problem}"))

    def _warn(self, problem: str) -> None:
        log.warning("%s", printable(f"{self._path}: {problem}"))

    @contextlib.contextmanager
    def _open(self) -> Iterator[Header]:
        with open_sheets(self._path) as sheets:
            header = find_header(sheets, self._fields(), self._columns, self._sheet)
            yield completed(header, self._columns, needs_time=self._needs_time)

    def _reads(self, skip: Skip, note: Note) -> Iterator[TagRead]:
        with self._open() as header:
            for doubt in (*header.doubts, *_saved_problems(header)):
                note(doubt)
            if header.sheet.kind == "json":
                reads = self._json_reads(header, skip)
            elif header.sheet.kind == "text":
                reads = self._text_reads(header, skip, note)
            else:
                reads = self._workbook_reads(header, skip)
            if self._has_tids(header) and not (self._needs_time or self._by_tid):
                reads = _noting_shared(reads, note)
            try:
                yield from reads
            except DamagedTextError as error:
                raise ValueError(printable(f"{self._path}: {error}")) from None

    def _has_tids(self, header: Header) -> bool:
        """Return whether the reads' data are TIDs. A column headed `data` may hold any memory."""
        if (place := header.places.get("data")) is None:
            return False
        return "data" in self._columns or plain_name(header.cells[place]) != "data"

    def _json_reads(self, header: Header, skip: Skip) -> Iterator[TagRead]:
        known = {field: header.title(place) for field, place in header.places.items()}
        reader_for = functools.lru_cache(_REMEMBERED_SHAPES)(
            functools.partial(self._json_reader, header, known)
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

    def _json_reader(self, header: Header, known: dict[str, str], keys: Sequence[str]) -> RowReader:
        """Return the reader for lines with these keys, which the first lines may not have had."""
        places = places_in(keys, self._fields(), dict.fromkeys(self._columns))
        places = {field: at for field, at in places.items() if keys[at] not in known.values()}
        unread = {header.title(place) for place in header.unused()}
        if "antenna" in places and "antenna" not in known and keys[places["antenna"]] in unread:
            del places["antenna"]  # it holds names
        places |= {field: keys.index(key) for field, key in known.items() if key in keys}
        for field in ("epc", "received_at") if self._needs_time else ("epc",):
            if field not in places:
                raise ValueError(f"it has no {field}")
        return self._row_reader(header, keys, places)

    def _fields(self) -> Sequence[str]:
        return LOG_FIELDS if self._needs_time else _UNTIMED_FIELDS

    def _text_reads(self, header: Header, skip: Skip, note: Note) -> Iterator[TagRead]:
        reader = first_reader = self._row_reader(header, header.cells, header.places)
        separator = header.sheet.name
        titles = [cells.shown(cell) for cell in header.cells]
        last_read, may_end_in_commas = header.row, _may_end_in_commas(header)
        lines = enumerate(pairwise(chain(header.sheet.lines(), [_END])), 1)
        for number, (line, following) in islice(lines, header.row, None):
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
                doubt = following is _END and reader is first_reader and check_last_row(row, header)
                if len(row) > reader.width and separator == "," and not may_end_in_commas:
                    raise ValueError(
                        f"it has {len(row)} cells, but the header has {reader.width}; "
                        "a number with a comma needs quotes"
                    )
                if len(row) != reader.width:
                    row = _fitted(row, reader.width, is_cut_off=self._needs_time)
                yield reader.read(row, line)
                last_read = number
                if doubt:
                    self._warn(f"line {number}: {doubt}")
                    note(f"line {number}: {doubt}")
            except ValueError as error:
                if [cells.shown(cell) for cell in row[:MAX_COLUMNS]] == titles:
                    continue
                if found := self._later_header(line, header):  # appended runs each have one
                    reader, separator = found
                elif _HAS_HEX.search(line) or not is_remark(row[:MAX_COLUMNS]):
                    skip(number, str(error))

    def _later_header(self, line: str, first: Header) -> tuple[RowReader, str] | None:
        needed = {"epc", "received_at"} if self._needs_time else {"epc"}
        for separator in () if _HAS_HEX.search(line) else SEPARATORS.strip(" "):
            titles = split_line(line, separator)[:MAX_COLUMNS]
            places = places_in(titles, self._fields(), self._columns)
            is_named = not isinstance(self._columns.get("epc"), int)
            if is_named and needed <= places.keys() and max(places.values()) < len(titles):
                return self._row_reader(first, titles, places), separator
        return None

    def _workbook_reads(self, header: Header, skip: Skip) -> Iterator[TagRead]:
        reader, titles = self._row_reader(header, header.cells, header.places), list(header.cells)
        for number, row in header.sheet.rows(reader.width):
            if number > header.row and row != titles and not cells.are_empty(row):
                try:
                    yield reader.read(row)
                except ValueError as error:
                    if not is_remark(row):
                        skip(number, str(error))

    def _row_reader(
        self, first: Header, titles: Sequence[object], places: dict[str, int]
    ) -> RowReader:
        """Return the reader for these columns, with what the first rows showed of their cells."""
        has_pc = first.has_pc and titles[places["epc"]] == first.cells[first.places["epc"]]
        is_json = first.sheet.kind == "json"
        return RowReader(
            titles,
            places,
            has_pc=has_pc,
            phase_unit=phase_unit(first),
            month_first=self._month_first,
            is_json=is_json,
        )


def _saved_problems(header: Header) -> list[str]:
    """Return what the result of an earlier count says of itself, which it does on every row."""
    titles = list(map(cells.shown, header.cells))
    if not {"peak_rssi", "problems"} <= set(titles):
        return []
    return [f"when it was counted: {cell}" for cell in header.column(titles.index("problems"))[:1]]


def _noting_shared(reads: Iterator[TagRead], note: Note) -> Iterator[TagRead]:
    """Pass the reads on, and note an EPC that several TIDs have, since a count goes by EPC."""
    tids: dict[bytes, bytes] = {}
    for read in reads:
        if read.data:
            known = tids.setdefault(read.epc, read.data)
            if not (known.startswith(read.data) or read.data.startswith(known)):
                note(f"tags with different TIDs share {read.epc.hex().upper()}, and count as one")
        yield read


def _separator_of(line: str, width: int) -> str | None:
    """Return the separator that gives a line with a tag as many cells as the header has."""
    if width > 1 and _HAS_HEX.search(line):
        return next((mark for mark in ";\t," if line.count(mark) == width - 1), None)
    return None


def _may_end_in_commas(header: Header) -> bool:
    """Return whether empty cells past the header's last are padding, and not from split numbers."""
    if any(plain_name(cell) == "receivedat" for cell in header.cells):
        return True
    places = header.places
    if "frequency_khz" in places:
        frequencies = map(cells.shown, header.column(places["frequency_khz"]))
        if any(text.isdecimal() and len(text) <= 3 for text in frequencies):
            return False
    widths = {len(row) for row in header.sample if not is_remark(row)}
    return len(widths) == 1 or not places.keys() & {"rssi", "frequency_khz"}


def _fitted(row: list[str], width: int, is_cut_off: bool) -> list[str]:
    """Return a row with as many cells as its header. One that is short may have been cut off."""
    if "".join(row[width:]).strip() or (len(row) < width and is_cut_off):
        raise ValueError(f"it has {len(row)} cells, but the header has {width}")
    return row[:width] + [""] * (width - len(row))
