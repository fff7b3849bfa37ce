"""Lists of tags, as spreadsheets save them."""

import logging
import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from nur_async._checks import typed
from nur_async._tds.keys import KEYS
from nur_async._text import printable
from nur_async.services.gs1 import Gs1, decode_epc
from nur_async.services.gs1.epc import check_options, with_options
from nur_async.services.gs1.identity import Identity, from_text, to_epc
from nur_async.services.tags import cells
from nur_async.services.tags.sheets import Row, Sheet, open_sheets

S = TypeVar("S")
T = TypeVar("T")

MAX_LIST_ROWS = 250_000
HEADER_ROWS = 100
"""The header must be among this many first rows."""
_NAMED_ROWS = 10
# Each column's names, the preferred one first, without case, spaces or punctuation.
_NAMES = {
    "epc": ("epc", "epchex"),
    "gtin": ("gtin", "gtin14", "gtin13", "gtin12", "gtin8", "ean", "ean13", "upc", "gtin01"),
    "serial": ("serial", "serialnumber", "serialno", "serialnr", "serial21", "sn"),
    "sscc": ("sscc", "sscc18", "sscc00"),
    "quantity": ("quantity", "qty", "count", "expected"),
}
_LIKE_A_KEY = re.compile("[0-9A-Fa-f]{12}|urn:epc:")
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")

log = logging.getLogger("nur_async.tags")


@dataclass(frozen=True, slots=True)
class ListRow:
    """One row of a list: a single tag, or with only a `gtin` that `quantity` of a product."""

    row: int
    """The number that a spreadsheet shows for it."""
    epc: bytes | None = None
    gtin: str | None = None
    """Always 14 digits."""
    serial: str | None = None
    sscc: str | None = None
    uri: str | None = None
    """What the `epc` column held, if that was another form than hex."""
    quantity: int = 1

    @property
    def is_one_tag(self) -> bool:
        """False for a row that names only a product."""
        return bool(self.epc or self.uri or self.sscc or self.serial)


class _Header(NamedTuple):
    sheet: Sheet
    row: int
    cells: Sequence[object]
    places: dict[str, int]


@typed
def read_list(path: str | os.PathLike[str], *, sheet: str | None = None) -> list[ListRow]:
    """Read a CSV or xlsx file with the columns `gtin` and `serial`, or `sscc`, or `epc`.

    Without serials, `gtin` and an optional `quantity` name products. `sheet` picks one where a
    workbook has several lists. Raises `OSError`, or `ValueError` with the row and the cause for a
    cell that is wrong or was rounded, a tag that is listed twice, or more than 250,000 rows.
    It logs a warning for what may be a rounded cell or an unread quantity.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file's name, not {type(path).__name__}")
    try:
        with open_sheets(path) as sheets:
            header = _find_header(sheets, sheet)
            rows = _each(_body(header), lambda row: _list_row(row, header), lambda row: row[0])
        _refuse_repeats(rows)
    except ValueError as error:
        raise ValueError(printable(f"{os.fspath(path)}: {error}")) from None
    for warning in _warnings(header, rows):
        log.warning("%s", printable(f"{os.fspath(path)}: {warning}"))
    return rows


def _warnings(header: _Header, rows: list[ListRow]) -> Iterator[str]:
    """Yield a warning for whatever may have been misread, but may also be right."""
    if "quantity" in header.places:
        if any(row.is_one_tag for row in rows):
            name = header.cells[header.places["quantity"]]
            yield f"the column {name!r} is ignored in the rows that name one tag"
    elif not all(row.is_one_tag for row in rows):
        used = header.places.values()
        others = (cell for place, cell in enumerate(header.cells) if place not in used)
        if ignored := [repr(str(cell)[:40]) for cell in others if not cells.is_empty(cell)]:
            yield (
                "no column is named quantity, so each row counts as one tag; "
                f"these are ignored: {', '.join(ignored[:_NAMED_ROWS])}"
            )
    rounded = [
        row.row
        for row in rows
        if not row.uri and cells.looks_rounded(row.epc.hex() if row.epc else row.serial or "")
    ]
    if rounded:
        more = f" (and {len(rounded) - 1:,} more)" if rounded[1:] else ""
        yield (
            f"row {rounded[0]}{more}: only zeros follow the first 15 digits, "
            "so a spreadsheet may have rounded it"
        )


def _each(items: Iterable[S], convert: Callable[[S], T], number: Callable[[S], int]) -> list[T]:
    """Convert each item, and go on after a bad row, so that one error names them all."""
    converted, bad, first = [], [], ""
    for item in items:
        try:
            converted.append(convert(item))
        except ValueError as error:
            bad.append(number(item))
            first = first or f"row {bad[0]}: {error}"
    if more := bad[1:]:
        named = ", ".join(map(str, more[:_NAMED_ROWS])) + (", ..." if more[_NAMED_ROWS:] else "")
        raise ValueError(f"{first} ({len(more):,} more with faults: {named})")
    if bad:
        raise ValueError(first)
    return converted


def _plain_name(cell: object) -> str:
    if not isinstance(cell, str):
        return ""
    # Only a quantity has a unit. In "EPC (old)" the brackets make it another column.
    name, without_unit = (
        re.sub(r"[\W_]", "", text.lower()) for text in (cell, _UNIT.sub("", cell))
    )
    return without_unit if without_unit in _NAMES["quantity"] else name


def _places(row: Sequence[object]) -> dict[str, int]:
    names = [_plain_name(cell) for cell in row]
    places = {}
    for column, spellings in _NAMES.items():
        if found := [names.index(name) for name in spellings if name in names]:
            places[column] = found[0]
    return places if places.keys() & {"epc", "gtin", "sscc"} else {}


def _best_header(sheet: Sheet) -> _Header | None:
    """Return the row that names the most columns, since a title may happen to name one.

    The search ends at the first tag, or a fuller header further down would hide the rows above it.
    """
    candidates: list[_Header] = []
    try:
        for number, row in islice(sheet.rows(), HEADER_ROWS):
            if places := _places(row):
                candidates.append(_Header(sheet, number, row, places))
            elif candidates and _has_a_key(row, candidates[-1]):
                break
    except ValueError:
        if not sheet.is_text:  # in a text file this may only be the wrong separator
            raise
    return max(candidates, key=lambda header: len(header.places), default=None)


def _has_a_key(row: Sequence[object], header: _Header) -> bool:
    under_names = (row[place] for place in header.places.values() if place < len(row))
    return any(_LIKE_A_KEY.match(str(cell).strip()) for cell in under_names)


def _find_header(sheets: list[Sheet], wanted: str | None) -> _Header:
    if wanted is not None:
        sheets = [sheet for sheet in sheets if sheet.name == wanted and not sheet.is_text]
        if not sheets:
            raise ValueError(f"it has no sheet named {wanted!r}")
    if not (headers := [header for sheet in sheets if (header := _best_header(sheet))]):
        raise ValueError(
            f"none of its first {HEADER_ROWS} rows is a header; "
            "name the columns gtin and serial, or sscc, or epc"
        )
    if len(headers) > 1 and not sheets[0].is_text:
        names = ", ".join(repr(header.sheet.name) for header in headers)
        raise ValueError(f"the sheets {names} each hold a list; say which sheet to use")
    header = max(headers, key=lambda header: (len(header.places), len(header.cells)))
    names_used = [_plain_name(cell) for cell in header.cells]
    for place in header.places.values():
        if names_used.count(names_used[place]) > 1:
            raise ValueError(f"row {header.row}: two columns are named {names_used[place]}")
    return header


def _body(header: _Header) -> Iterator[Row]:
    count = 0
    for number, row in header.sheet.rows():
        # Joined files repeat their header.
        if number <= header.row or row == header.cells or all(map(cells.is_empty, row)):
            continue
        if (count := count + 1) > MAX_LIST_ROWS:
            raise ValueError(f"it has more than the limit of {MAX_LIST_ROWS:,} rows; split it")
        yield number, row


def _list_row(numbered: Row, header: _Header) -> ListRow:
    number, row = numbered
    if header.sheet.is_text:
        _require_whole_cells(row, header)
    given = {
        column: row[place]
        for column, place in header.places.items()
        if place < len(row) and not cells.is_empty(row[place])
    }

    def value(column: str, read: Callable[[object], T]) -> T:
        if column not in given:
            raise ValueError(f"{column} is empty")
        try:
            return read(given[column])
        except ValueError as error:
            raise ValueError(f"{column}: {error}") from None

    if "epc" in given:
        found = _epc_row(number, value("epc", cells.epc))
        for column, read in (("gtin", cells.gtin), ("serial", cells.serial), ("sscc", cells.sscc)):
            if column in given and (in_epc := getattr(found, column)) not in (
                None,
                value(column, read),
            ):
                raise ValueError(
                    f"its epc has the {column} {in_epc}, but its {column} cell differs"
                )
        return found
    if "sscc" in given and not {"gtin", "serial"} <= given.keys():
        return ListRow(number, sscc=value("sscc", cells.sscc))
    if "gtin" not in header.places:
        raise ValueError(f"{next(iter(header.places))} is empty")
    gtin = value("gtin", cells.gtin)
    if "serial" in header.places:
        return ListRow(number, gtin=gtin, serial=value("serial", cells.serial))
    quantity = value("quantity", cells.quantity) if "quantity" in header.places else 1
    return ListRow(number, gtin=gtin, quantity=quantity)


def _require_whole_cells(row: Sequence[Any], header: _Header) -> None:
    if not all(map(cells.is_empty, row[len(header.cells) :])):
        cells.text_of(header.sheet.name.join(row))  # a lone 3,0083E+23 has a better reason
        raise ValueError(
            "it has more cells than the header; put quotes around a cell with a separator"
        )
    # A note may have several lines, but not ones that hold a key's digits between separators.
    for cell in row:
        for line in cell.splitlines()[1:]:
            if header.sheet.name in line and re.search("[0-9A-Fa-f]{8}|urn:epc:", line):
                raise ValueError("a quote is left open, so that one cell holds the next rows")


def _epc_row(number: int, epc: bytes | str) -> ListRow:
    if isinstance(epc, bytes):
        if (found := decode_epc(epc)) is None:
            return ListRow(number, epc)
        return ListRow(number, epc, found.gtin, found.serial, found.sscc)
    try:
        identity = from_text(epc)
        if identity.parts:
            to_epc(identity, None, may_grow=True)  # only for its checks
    except ValueError as error:
        raise ValueError(f"epc: {error}") from None
    elements = identity.all_elements()
    if identity.kind == "sgtin":
        return ListRow(number, gtin=elements["01"], serial=elements["21"], uri=epc)
    return ListRow(number, sscc=elements.get("00"), uri=epc)


def _identity(row: ListRow) -> Identity:
    if row.uri:
        return from_text(row.uri)
    if row.sscc:
        return Identity("sscc", elements={"00": row.sscc})
    if row.gtin and row.serial:
        return Identity("sgtin", elements={"01": row.gtin, "21": row.serial})
    raise ValueError("the serial is missing; a list to encode needs a column named serial")


def object_key(tag: ListRow | Gs1) -> Hashable:
    """Return a key that is equal for one object, whatever the scheme, filter value or padding."""
    if tag.gtin or tag.sscc:
        return (tag.gtin, tag.serial) if tag.gtin else tag.sscc
    if isinstance(tag, ListRow) and tag.epc:
        return object_key(found) if (found := decode_epc(tag.epc)) else tag.epc
    identity = from_text(tag.uri or "")
    if identity.kind not in KEYS:
        return identity.uri()
    key, elements = KEYS[identity.kind], identity.all_elements()
    return identity.kind, elements[key.ai], key.serial(elements)


def _refuse_repeats(rows: list[ListRow]) -> None:
    first_rows: dict[Hashable, int] = {}

    def require_new(row: ListRow) -> None:
        if row.is_one_tag and (first := first_rows.setdefault(object_key(row), row.row)) != row.row:
            raise ValueError(f"it repeats row {first}, and each tag can be listed only once")

    _each(rows, require_new, lambda row: row.row)


@typed
def with_epcs(
    rows: Iterable[ListRow],
    *,
    prefix_length: int | None = None,
    filter: int | None = None,
    scheme: str | None = None,
) -> list[ListRow]:
    """Return the rows, each with its `epc` filled in as by `encode_epc`.

    The options supply only what a row leaves open, so hex and tag URIs stay as they are. Raises
    `ValueError` with the row and the cause.
    """
    check_options(prefix_length, filter, scheme)

    def filled(row: ListRow) -> ListRow:
        if row.epc:
            return row
        if not (identity := _identity(row)).scheme:
            identity = with_options(identity, filter, scheme)
        return replace(row, epc=to_epc(identity, prefix_length))

    return _each(rows, filled, lambda row: row.row)
