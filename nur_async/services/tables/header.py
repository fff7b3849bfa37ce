"""Finding a table's header, and which column holds which field.

A column is the one that the caller names, else the one with a known header, else the one whose
cells can be nothing else. A table whose first rows are tags needs no header.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

from nur_async.services.tables import cells, names
from nur_async.services.tables.names import Columns, plain_name
from nur_async.services.tables.sheets import MAX_COLUMNS, DamagedRow, Sheet
from nur_async.services.tables.workbooks import Row

HEADER_ROWS = 100
"""The header must be among this many first rows."""
_SAMPLE_ROWS = 20
_SHOWN_HEADERS = 20
_KEYS = ("epc", "gtin", "sscc")
_STARTS_LIKE_A_KEY = re.compile("[0-9A-Fa-f]{12}|urn:epc:")
_HOLDS_A_KEY = re.compile(r"[0-9a-f]{12}|^\d{8,}$|^(?=(\D*\d){8})\w{16,}$|^\d[.,]\d+E\+", re.I)
_TOTALS = re.compile(
    r"(grand |sub-? ?)?(totals?|totaa?le?|sum|summ[ae]|(gesamt|zwischen|end)summe|gesamt|"
    r"insgesamt|suma|somme|yhteensä|totalt|i alt|razem)"
    r"( (count|qty|quantity|items|tags|reads|rows|général))?[\s:=]*(\(?\d+\)?( \w+)?)?",
    re.IGNORECASE,
)


class NoHeaderError(ValueError):
    """Nothing in the file says which column holds the tags."""


@dataclass(frozen=True)
class Header:
    sheet: Sheet
    row: int
    """The body starts after this row."""
    cells: Sequence[object]
    """All empty for a table without a header."""
    places: dict[str, int]
    """Each field's column, from 0."""
    sample: Sequence[Sequence[object]] = ()
    """The first rows of the body."""

    def title(self, place: int) -> str:
        """Return a column's header, or `column 3` if it has none."""
        return cells.shown(self.cells[place]).lstrip("/ ")[:200] or f"column {place + 1}"

    def column(self, place: int) -> list[object]:
        """Return the column's cells in the sample that are not empty."""
        found = (row[place] for row in self.sample if place < len(row))
        return [cell for cell in found if not cells.is_empty(cell)]

    def unused(self) -> list[int]:
        """Return the columns that hold something, but no field."""
        return [
            place
            for place, cell in enumerate(self.cells)
            if place not in self.places.values()
            and (not cells.is_empty(cell) or self.column(place))
        ]

    def holding(self, fits: Callable[[object], object]) -> list[int]:
        """Return the unused columns in which at least half of the sample `fits`."""
        columns = {place: self.column(place) for place in self.unused()}
        return [
            place
            for place, column in columns.items()
            if column and 2 * sum(bool(fits(cell)) for cell in column) >= len(column)
        ]

    def rivals(self, field: str) -> list[int]:
        """Return the unused columns whose header also stands for `field`."""
        known = ((place, names.name_of(self.cells[place])) for place in self.unused())
        return [place for place, name in known if name and name.field == field]

    def listed(self, places: Collection[int]) -> str:
        return _listed([self.title(place) for place in places])

    def with_place(self, field: str, place: int) -> "Header":
        return replace(self, places=self.places | {field: place})


class _Top(NamedTuple):
    """A sheet's first rows that are not empty."""

    sheet: Sheet
    rows: list[Row]
    error: ValueError | None

    def below(self, number: int) -> list[Sequence[object]]:
        return [row for at, row in self.rows if at > number][:_SAMPLE_ROWS]


def find_header(
    sheets: list[Sheet], fields: Collection[str], columns: Columns, sheet: str | None = None
) -> Header:
    """Return the header, with a column for the tags and for whichever other `fields` it has.

    `sheet` picks one of a workbook's. Raise `ValueError`, with the headers that were seen, if no
    column or several could hold the tags, or one of `columns` is not there.
    """
    if sheet is not None:
        sheets = [one for one in sheets if one.name == sheet and one.kind == "workbook"]
        if not sheets:
            raise ValueError(f"it has no sheet named {sheet!r}")
    columns = {field: column for field, column in columns.items() if field in fields}
    tops = [_top(one) for one in sheets]
    # Spaces also stand between a title's words, so they are the last separator to try.
    spaced = [top for top in tops if top.sheet[:2] == ("text", " ")]
    usual = [top for top in tops if top not in spaced]
    for search, among in ((_by_names, usual), (_by_cells, usual), (_by_cells, spaced)):
        if headers := [header for top in among if (header := search(top, fields, columns))]:
            break
    else:
        raise _no_header(usual, fields, columns)
    if len(headers) > 1 and sheets[0].kind == "workbook":
        shown = ", ".join(repr(header.sheet.name) for header in headers)
        raise ValueError(f"the sheets {shown} each hold a list; say which sheet to use")
    header = max(headers, key=lambda header: (len(header.places), len(header.cells)))
    header = _with_tag_column(_with_bodys_separator(header, usual), fields, columns)
    _require_clear(header, columns)
    return header


def places_in(row: Sequence[object], fields: Collection[str], columns: Columns) -> dict[str, int]:
    """Return the column of each field that `columns` or, taken as a header, this row names."""
    given = {field: _place_of(column, row) for field, column in columns.items() if field in fields}
    places = {field: place for field, place in given.items() if place is not None}
    known = [(name, place) for place, cell in enumerate(row) if (name := names.name_of(cell))]
    for (field, _), place in sorted(known):
        if field in fields and field not in columns and place not in places.values():
            places.setdefault(field, place)
    return places


def is_remark(row: Sequence[object]) -> bool:
    """Return whether a row that names no tag is a comment, or is labelled as totals."""
    texts = [cells.shown(cell)[:200] for cell in row if not cells.is_empty(cell)]
    is_comment = bool(texts) and texts[0].startswith(("//", "# "))
    return is_comment or any(map(_TOTALS.fullmatch, texts))


def advice(field: str) -> str:
    return f"name the column with --column {field}=HEADER, or its number (columns= in Python)"


def _place_of(column: str | int | None, row: Sequence[object]) -> int | None:
    if not isinstance(column, str):
        return column and column - 1
    for spell in (cells.shown, plain_name):
        if (wanted := spell(column)) and wanted in (spelled := [spell(cell) for cell in row]):
            return spelled.index(wanted)
    return None


def _top(sheet: Sheet) -> _Top:
    rows: list[Row] = []
    damage = None
    try:
        within = takewhile(
            lambda row: row[0] <= HEADER_ROWS + _SAMPLE_ROWS, sheet.rows(MAX_COLUMNS)
        )
        for number, row in within:
            if isinstance(row, DamagedRow):
                damage = damage or ValueError(f"row {number}: {row[0]}")
            elif not cells.are_empty(row):
                rows.append((number, row if sheet.kind == "text" else cells.trimmed(row)))
    except ValueError as error:
        if sheet.kind == "workbook":  # in a text file this may only be the wrong separator
            raise
        return _Top(sheet, rows, error)
    return _Top(sheet, rows, None if rows else damage)


def _by_names(top: _Top, fields: Collection[str], columns: Columns) -> Header | None:
    """Return the row that names the most columns, since a title may happen to name one.

    The search ends at the first tag, or a fuller header further down would hide the rows above it.
    """
    candidates: list[Header] = []
    for number, row in takewhile(lambda row: row[0] <= HEADER_ROWS, top.rows):
        places = places_in(row, fields, columns)
        if any(key in places and not isinstance(columns.get(key), int) for key in _KEYS):
            candidates.append(Header(top.sheet, number, row, places, top.below(number)))
        elif candidates:
            if _has_a_key(row, candidates[-1]):
                break
        elif _all_have_epcs([row, *top.below(number)[:2]]):
            break  # the tags have begun, under no known header
    return max(candidates, key=lambda header: len(header.places), default=None)


def _all_have_epcs(rows: list[Sequence[object]]) -> bool:
    return len(rows) > 2 and all(any(map(cells.is_surely_epc, row)) for row in rows)


def _has_a_key(row: Sequence[object], header: Header) -> bool:
    under_names = (row[place] for place in header.places.values() if place < len(row))
    return any(_STARTS_LIKE_A_KEY.match(str(cell).strip()) for cell in under_names)


def _by_cells(top: _Top, fields: Collection[str], columns: Columns) -> Header | None:
    """Find the first tag, and take the likeliest row above it for the header, if there is one."""
    if (first := next(_tag_cells(top, columns), None)) is None:
        return None
    number, place = first
    for at, row in reversed([row for row in top.rows if row[0] < number]):
        if place >= len(row) or not cells.is_hex_words(row[place]):
            break
        number = at  # an EPC that is too short to be known by its looks
    candidates = []
    for at, row in [row for row in top.rows if row[0] < number]:
        text = cells.shown(row[place])[:200] if place < len(row) else ""
        if _HOLDS_A_KEY.search(text) and not is_remark(row):  # a mistyped tag is no title
            number = at
            break
        if text:
            known = len(places_in(row, fields, columns)) + (plain_name(text) in names.TAG_NAMES)
            candidates.append((known, sum(not cells.is_empty(cell) for cell in row), at, row))
    if candidates:
        *_, at, row = max(candidates)
    else:
        at, row = number - 1, []
    sample = top.below(at)
    if not row:
        row = [None] * max(map(len, sample))
    elif top.sheet.kind == "workbook":
        row = [*row, *[None] * (max(map(len, sample)) - len(row))]
    return Header(top.sheet, at, row, places_in(row, fields, columns), sample)


def _tag_cells(top: _Top, columns: Columns) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each cell that names a tag or a product, the surest first."""
    numbers = [column - 1 for key in _KEYS if isinstance(column := columns.get(key), int)]
    for number, row in top.rows:
        for place in numbers:
            if place < len(row) and cells.may_be_key(row[place]):
                yield number, place
    if numbers:
        return
    for number, row in top.rows:
        yield from ((number, at) for at, cell in enumerate(row) if cells.is_surely_epc(cell))
    for (_, above), (number, row) in zip(top.rows, top.rows[1:], strict=False):
        for place, (name, cell) in enumerate(zip(above, row, strict=False)):
            if plain_name(name) in names.TAG_NAMES + names.BARCODE_NAMES and cells.may_be_key(cell):
                yield number, place


def _with_bodys_separator(header: Header, tops: list[_Top]) -> Header:
    """Follow a tool whose rows have the locale's separator, under a header with commas."""
    width = len(header.cells)
    fits = not header.sample or len(header.sample[0]) == width
    if header.sheet.kind == "text" and width > 1 and not fits:
        for top in tops:
            if (sample := top.below(header.row)) and len(sample[0]) == width:
                return replace(header, sheet=top.sheet, sample=sample)
    return header


def _with_tag_column(header: Header, fields: Collection[str], columns: Columns) -> Header:
    """Add the column that holds EPCs or GTINs under no sure header, unless it is not needed."""
    has = header.places.keys()
    if has & {"epc", "sscc"} or has >= {"gtin", "serial"} or columns.keys() & set(_KEYS):
        return header

    def headed(places: list[int], spellings: Collection[str]) -> list[int]:
        return [place for place in places if plain_name(header.cells[place]) in spellings]

    epcs = header.holding(cells.is_surely_epc)
    epcs = [place for place in epcs if not re.search(r"\btid|tid\b", header.title(place).lower())]
    epcs = headed(epcs, names.TAG_NAMES) or epcs
    if "gtin" in has:  # beside products, only a column that has a tag in every row replaces them
        epcs = [place for place in epcs if len(header.column(place)) == len(header.sample)]
    if any(header.column(place) != header.column(epcs[0]) for place in epcs):
        raise ValueError(f"{header.listed(epcs)} could each hold the EPCs; {advice('epc')}")
    if epcs or "gtin" in has:
        return header.with_place("epc", epcs[0]) if epcs else header
    if "gtin" in fields and (found := headed(header.holding(cells.is_gtin), names.BARCODE_NAMES)):
        return header.with_place("gtin", found[0])
    if found := headed(header.holding(cells.is_hex_words), names.TAG_NAMES):
        return header.with_place("epc", found[0])
    seen = header.listed(range(len(header.cells)))
    raise NoHeaderError(f"none of the columns {seen} holds EPCs; {advice('epc')}")


def _require_clear(header: Header, columns: Columns) -> None:
    for field, column in columns.items():
        if column is not None and header.places.get(field, MAX_COLUMNS) >= len(header.cells):
            seen = header.listed(range(len(header.cells)))
            raise ValueError(f"it has no column {column!r:.60}, but {seen}; {advice(field)}")
    spelled = [plain_name(cell) for cell in header.cells]
    for field, place in header.places.items():
        if field not in columns and spelled[place] and spelled.count(spelled[place]) > 1:
            raise ValueError(
                f"row {header.row}: two columns are named {spelled[place]}; {advice(field)}"
            )


def _no_header(tops: list[_Top], fields: Collection[str], columns: Columns) -> ValueError:
    if tops and all(top.error for top in tops):
        return NoHeaderError(str(tops[0].error))
    rows = [cells.trimmed(row) for top in tops for _, row in top.rows[:_SAMPLE_ROWS]]
    widest = max(rows, key=len, default=())
    seen = f" (it has {_listed([cells.shown(cell) for cell in widest])})" if widest else ""
    given = [f"{column!r:.60}" for key in _KEYS if (column := columns.get(key))]
    lacks = f" with the column {given[0]}" if given else ""
    usual = "gtin and serial, or sscc, or epc" if "gtin" in fields else "epc and time"
    return NoHeaderError(
        f"none of its first {HEADER_ROWS} rows is a header{lacks}{seen}; "
        f"name the columns {usual}, or {advice('epc')}"
    )


def _listed(titles: list[str]) -> str:
    shown = ", ".join(repr(title[:40]) for title in titles[:_SHOWN_HEADERS])
    return shown + (", ..." if titles[_SHOWN_HEADERS:] else "")
