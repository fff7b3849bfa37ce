"""Finding a table's header, and which column holds which field.

A column is the one that the caller names, else the one with a known header, else the one whose
cells can be nothing else. A table whose first rows are tags needs no header.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple

from nur_async.services.tables import cells, lookalikes, names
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
_TOTAL = (
    r"(grand |sub-? ?)?(totals?|totaa?le?|sum|summ[ae]|(gesamt|zwischen|end)summe|gesamt|"
    r"insgesamt|suma|somme|yhteensä|totalt|i alt|razem|totais|soma|celkem|spolu|összesen|toplam|"
    r"(gesamt|teil)?ergebnis|eindtotaal|sous-total|итого|всего|合計|合计|总计|總計|小計|합계)"
)
_TOTALS = re.compile(
    rf"{_TOTAL}( (count|qty|quantity|items|tags|reads|rows|général|generale?|geral))?"
    r"[\s:=]*(\(?\d+\)?( \w+)?)?",
    re.IGNORECASE,
)
_MAY_BE_TOTAL = re.compile(rf"\b({_TOTAL}|result|count|items|tags|rows|anzahl|\u03a3)\b", re.I)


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
    has_pc: bool = False
    """Whether each EPC has its PC word before it."""
    doubts: Sequence[str] = ()
    """Sentences that say how the column of tags may be misread."""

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

    def filled_rivals(self, field: str) -> list[int]:
        """Return the `rivals` that say something else than the field's own column."""
        own = self.column(self.places[field]) if field in self.places else []
        return [place for place in self.rivals(field) if self.column(place) not in ([], own)]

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
        option = "--sheet NAME" if "gtin" in fields else "--sheet reads.NAME"
        raise ValueError(
            f"the sheets {shown} each hold a list; choose one with {option} (sheet= in Python)"
        )
    header = max(headers, key=lambda header: (len(header.places), len(header.cells)))
    header = _with_tag_column(_with_bodys_separator(header, usual), fields, columns)
    _require_clear(header, columns)
    return _with_pc(_with_outcomes(header), columns)


def places_in(row: Sequence[object], fields: Collection[str], columns: Columns) -> dict[str, int]:
    """Return the column of each field that `columns` or, taken as a header, this row names."""
    given = {field: _place_of(column, row) for field, column in columns.items() if field in fields}
    places = {field: place for field, place in given.items() if place is not None}
    named = ((names.name_of(cell, fields), place) for place, cell in enumerate(row))
    known = [(name, place) for name, place in named if name]
    for (field, _), place in sorted(known):
        if field in fields and field not in columns and place not in places.values():
            places.setdefault(field, place)
    return places


def is_remark(row: Sequence[object]) -> bool:
    """Return whether a row that names no tag is a comment, or is labelled as totals."""
    texts = [cells.shown(cell)[:200] for cell in row if not cells.is_empty(cell)]
    is_comment = bool(texts) and texts[0].startswith(("//", "# "))
    return is_comment or any(map(_TOTALS.fullmatch, texts))


def may_label_total(text: str) -> bool:
    """Return whether text has a word such as `total`, which an item's name may also have."""
    return bool(_MAY_BE_TOTAL.search(text[:200]))


def says_pc(title: object) -> bool:
    """Return whether a header says that the PC word stands before each EPC."""
    name = plain_name(title)
    return bool(re.search("(?<!e)pc(and)?epc", name)) and "crc" not in name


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
            is_hint = plain_name(name) in names.TAG_NAMES or names.may_head_barcodes(name)
            if is_hint and cells.may_be_key(cell):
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
    if columns.keys() & set(_KEYS):
        return header

    def headed(places: list[int], spellings: Collection[str]) -> list[int]:
        return [place for place in places if plain_name(header.cells[place]) in spellings]

    def repeats(place: int, others: list[int]) -> list[int]:
        column = header.column(place)
        return [other for other in others if lookalikes.is_bank_of(column, header.column(other))]

    epcs = header.holding(cells.is_surely_epc)
    # A handheld that also reads the EPC bank heads that column EPC, and the EPC's own TAG ID.
    if "epc" in has and (own := repeats(header.places["epc"], headed(epcs, names.TAG_NAMES))):
        return header.with_place("epc", own[0])
    if has & {"epc", "sscc"} or has >= {"gtin", "serial"}:
        return header
    others = {
        place: kind
        for place in epcs
        if (kind := lookalikes.what_else(header.cells[place], header.column(place)))
    }
    epcs = [place for place in epcs if place not in others and not repeats(place, epcs)]
    epcs = headed(epcs, names.TAG_NAMES) or epcs
    if "gtin" in has:  # beside products, only a column that has a tag in every row replaces them
        epcs = [place for place in epcs if len(header.column(place)) == len(header.sample)]
    if epcs or "gtin" in has:
        return _with_one_of(header, "epc", epcs) if epcs else header
    gtins = header.holding(cells.is_gtin) if "gtin" in fields else []
    if found := [place for place in gtins if names.may_head_barcodes(header.cells[place])]:
        return _with_one_of(header, "gtin", found)
    short = [place for place in header.holding(cells.is_hex_words) if place not in others]
    if found := headed(short, names.TAG_NAMES):
        return header.with_place("epc", found[0])
    seen = header.listed(range(len(header.cells)))
    why = [f" ({header.listed([place])} may hold {kind})" for place, kind in others.items()]
    raise NoHeaderError(
        f"none of the columns {seen} holds EPCs{''.join(why[:3])}; {_key_advice(fields)}"
    )


def _with_one_of(header: Header, field: str, places: list[int]) -> Header:
    """Give the field the first of these columns, if they all say the same."""
    if any(header.column(place) != header.column(places[0]) for place in places):
        raise ValueError(
            f"{header.listed(places)} could each hold the {field.upper()}s; {advice(field)}"
        )
    return header.with_place(field, places[0])


def _key_advice(fields: Collection[str]) -> str:
    return advice("epc") + ("; for barcodes, use gtin=HEADER" if "gtin" in fields else "")


def _with_pc(header: Header, columns: Columns) -> Header:
    """Note whether the EPCs start with their PC words. Under a sure header, a doubt leaves them."""
    if (place := header.places.get("epc")) is None:
        return header
    title, column = header.cells[place], header.column(place)
    if says_pc(title):
        return replace(header, has_pc=True)
    # This package's own files have the EPC as the tag gave it, and these columns.
    is_own = any(plain_name(cell) in ("pc", "receivedat", "taguri") for cell in header.cells)
    if "epc" in columns or is_own or not lookalikes.may_have_pcs(column):
        return header
    if lookalikes.surely_has_pcs(column):
        return replace(header, has_pc=True)
    doubt = (
        f"each EPC in {header.listed([place])} may start with its PC word; if so, head the column "
        f"PC+EPC, and if not, {advice('epc')}"
    )
    if not names.name_of(title):
        raise ValueError(f"it has {header.listed(range(len(header.cells)))}, and {doubt}")
    return replace(header, doubts=[doubt])


def _with_outcomes(header: Header) -> Header:
    """Add the column without a header in which a handheld says whether a tag was on its list."""
    width = len(header.cells)
    beyond = {"".join(map(cells.shown, row[width:])) for row in header.sample}
    if beyond and beyond <= {"MATCH", "MISS", "UNKNOWN"}:
        return replace(header, cells=[*header.cells, "Status"])
    return header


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
    usual = "epc and time"
    if "gtin" in fields:
        usual = "gtin and serial, or sscc, or epc, or for products gtin alone"
    return NoHeaderError(
        f"none of its first {HEADER_ROWS} rows is a header{lacks}{seen}; "
        f"name the columns {usual}, or {_key_advice(fields)}"
    )


def _listed(titles: list[str]) -> str:
    shown = ", ".join(repr(title[:40]) for title in titles[:_SHOWN_HEADERS])
    return shown + (", ..." if titles[_SHOWN_HEADERS:] else "")
