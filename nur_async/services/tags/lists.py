"""Lists of tags, as spreadsheets save them."""

import contextlib
import logging
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any, TypeVar

from nur_async._checks import typed
from nur_async._tds.keys import KEYS
from nur_async._text import printable
from nur_async.services.gs1 import Gs1, decode_epc
from nur_async.services.gs1.epc import check_options, with_options
from nur_async.services.gs1.identity import Identity, from_text, to_epc
from nur_async.services.tables import cells
from nur_async.services.tables.endings import check_last_row
from nur_async.services.tables.header import Header, advice, find_header, is_remark, may_label_total
from nur_async.services.tables.names import LIST_FIELDS, Columns, checked_columns, plain_name
from nur_async.services.tables.sheets import DamagedRow, open_sheets, split_line
from nur_async.services.tables.workbooks import LAST_ROW, Row

T = TypeVar("T")

MAX_FILE_BYTES = 64 * 2**20
MAX_LIST_ROWS = 250_000
MAX_OTHER_CELLS = 2_000_000
_NAMED_ROWS = 10
_END: Row = (0, ())
_IGNORED = "the column {!r} is ignored in the rows that name one tag"

log = logging.getLogger("nur_async.tags")


@dataclass(frozen=True, slots=True)
class ListRow:
    """One row of a list: a single tag or, if it has only a `gtin`, a `quantity` of a product."""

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
    other_columns: dict[str, str] = field(default_factory=dict, compare=False, repr=False)
    """The row's other cells that are not empty, such as a name and a place, by their headers."""

    @property
    def is_one_tag(self) -> bool:
        """False for a row that names only a product."""
        return bool(self.epc or self.uri or self.sscc or self.serial)


class TagList(list[ListRow]):
    """The rows of a list, with what is known to be missing from them."""

    skipped: Sequence[str] = ()
    """For each row that `skip_bad_rows` left out, its number and the cause."""
    problems: Sequence[str] = ()
    """Sentences that say why the list may expect too few tags."""


@typed
def read_list(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    skip_bad_rows: bool = False,
) -> TagList:
    """Read a list with the columns `gtin` and `serial`, or `sscc`, or `epc`.

    It may be CSV, plain text, xlsx or JSON. Without serials, `gtin` and an optional
    `quantity` name products. `sheet` picks one where a workbook has several lists. `columns` maps
    a field to its header, its column's number from 1, or `None` to leave it unread.

    Raises `OSError`, or `ValueError` with the row and the cause for a cell that is wrong or was
    rounded, a tag that is listed twice, or more than 250,000 rows. With `skip_bad_rows` such rows
    are left out, and named in a warning and in the result's `skipped`. It also logs a warning for
    what may be a rounded cell or an unread quantity.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file's name, not {type(path).__name__}")
    chosen, shown = checked_columns(columns), os.fspath(path)
    try:
        with _as_file(path) as file, open_sheets(file) as sheets:
            header = _without_own_serials(find_header(sheets, LIST_FIELDS, chosen, sheet), chosen)
            rows, faults, not_single = _read_rows(header)
        if faults and not (skip_bad_rows and rows):
            raise ValueError(_summary(faults) + _way_out(header, rows))
    except ValueError as error:
        raise ValueError(printable(f"{shown}: {error}")) from None
    rows.skipped = [printable(f"row {number}: {cause}") for number, cause in faults.items()]
    problems = [
        *_skipped_rows(faults),
        *header.doubts,
        *rows.problems,
        *_unread_quantities(header, rows, chosen),
        *_unread_tags(header, not_single),
    ]
    rows.problems = [printable(f"{shown}: {problem}") for problem in problems]
    for warning in (*problems, *_doubts(header, rows, not_single)):
        log.warning("%s", printable(f"{shown}: {warning}"))
    return rows


@contextlib.contextmanager
def _as_file(path: str | os.PathLike[str]) -> Iterator[str | os.PathLike[str]]:
    """Refuse a list that is too large, and copy a pipe, which can be read only once."""
    too_large = ValueError(f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MB; split it")
    if os.path.isfile(path):
        if os.path.getsize(path) > MAX_FILE_BYTES:
            raise too_large
        yield path
        return
    import tempfile

    with open(path, "rb") as pipe, tempfile.TemporaryDirectory() as folder:
        with open(copy := os.path.join(folder, "list"), "wb") as file:
            if file.write(pipe.read(MAX_FILE_BYTES + 1)) > MAX_FILE_BYTES:
                raise too_large
        yield copy


def _without_own_serials(header: Header, columns: Columns) -> Header:
    """Leave out the serial of an ERP's asset list, which is the maker's and not the EPC's."""
    places = header.places
    if "serial" in columns or "gtin" in places or "epc" not in places:
        return header
    if plain_name(header.cells[places["epc"]]) in ("epc", "epchex"):
        return header
    return replace(header, places={key: at for key, at in places.items() if key != "serial"})


def _read_rows(header: Header) -> tuple[TagList, dict[int, str], list[int]]:
    """Return the good rows, the cause for each bad one, and those of one item but another quantity.

    It goes on past a bad row, so that one error can name them all.
    """
    rows, not_single = TagList(), []
    faults: dict[int, str] = {}
    first_rows: dict[Hashable, int] = {}
    titles, quantities = _other_titles(header), _quantity_place(header)
    other_cells = total = subtotal = 0
    for (number, row), following in pairwise(chain(_body(header), [_END])):
        if _counts_the_tags(row, header, len(rows) + len(faults)):
            continue
        try:
            if following is _END and (doubt := check_last_row(row, header)):
                rows.problems = [f"row {number}: {doubt}"]
            found = _list_row((number, row), header)
        except ValueError as error:
            if _is_no_item(row, header, (total, subtotal), len(rows)):
                subtotal = 0
            else:
                faults[number] = str(error)
            continue
        first = first_rows.setdefault(object_key(found), number) if found.is_one_tag else number
        if first != number:
            faults[number] = f"it repeats row {first}, and each tag can be listed only once"
            continue
        if other_cells < MAX_OTHER_CELLS:
            texts = ((title, cells.shown(cell)) for title, cell in zip(titles, row, strict=False))
            found.other_columns.update((title, text) for title, text in texts if title and text)
            if (other_cells := other_cells + len(found.other_columns)) >= MAX_OTHER_CELLS:
                log.warning("the list's other columns are not kept after row %d", number)
        total, subtotal = total + found.quantity, subtotal + found.quantity
        rows.append(found)
        is_item = found.is_one_tag and not found.sscc  # a pallet's quantity is that of its load
        if is_item and quantities is not None and not _is_single(row, quantities):
            not_single.append(number)
    return rows, faults, not_single


def _counts_the_tags(row: Sequence[object], header: Header, count: int) -> bool:
    """Return whether a row is `Total,1200` with the number of tags, which passes for an EPC."""
    place = header.places.get("epc", len(row))
    return place < len(row) and row[place] == str(count) and is_remark(row)


def _quantity_place(header: Header) -> int | None:
    """Return the column of quantities, unless it may be a handheld's numbers of reads."""
    place = header.places.get("quantity", next(iter(_stock_columns(header)), None))
    if place is None or header.rivals("rssi") or plain_name(header.cells[place]) == "count":
        return None
    return place


def _stock_columns(header: Header) -> list[int]:
    """Return the columns of numbers that are headed `Stock`, which may also be stock numbers."""
    return [at for at in header.holding(_is_number) if plain_name(header.cells[at]) == "stock"]


def _is_single(row: Sequence[object], place: int) -> bool:
    try:
        return place >= len(row) or cells.is_empty(row[place]) or cells.quantity(row[place]) == 1
    except ValueError:
        return False


def _other_titles(header: Header) -> list[str | None]:
    """Return a distinct title for each column that holds no field."""
    titles: list[str | None] = []
    for place in range(len(header.cells)):
        title = header.title(place)
        title = f"{title} ({place + 1})" if title in titles else title
        titles.append(None if place in header.places.values() else title)
    return titles


def _is_no_item(row: Sequence[object], header: Header, sums: tuple[int, int], count: int) -> bool:
    """Return whether a row that is no good item is a comment, a header, or a row of totals."""
    if header.sheet.kind == "text" and split_line(str(row[0]), ",") == list(header.cells):
        return True
    given = {name: row[at] for name, at in header.places.items() if at < len(row)}
    keys = [given.get(key) for key in ("epc", "gtin", "sscc")]
    # A spreadsheet labels the subtotal of a barcode's rows as in "4012345123456 Total".
    if any(cells.may_be_key(key) and not may_label_total(cells.shown(key)) for key in keys):
        # A spreadsheet's row of sums adds up the barcodes too.
        return count > 1 and is_remark(row) and _adds_up(given.get("quantity"), sums[:1])
    if is_remark(row):
        return True
    # Without a plain label, the row must add up, and have no other words than "Caps total".
    texts = [cells.shown(cell) for cell in row if not cells.is_empty(cell)]
    words = [text for text in texts if re.search(r"[^\W\d]", text)]
    is_labelled = any(map(may_label_total, words))
    if "quantity" not in header.places:
        return is_labelled and count > 1 and re.findall(r"\d+", " ".join(texts)) == [str(count)]
    return (is_labelled or not words) and _adds_up(given.get("quantity"), sums)


def _adds_up(quantity: object, sums: Sequence[int]) -> bool:
    try:
        return cells.quantity(quantity) in sums
    except ValueError:
        return False


def _summary(faults: dict[int, str]) -> str:
    first, *more = faults
    if not more:
        return f"row {first}: {faults[first]}"
    return f"row {first}: {faults[first]} ({len(more):,} more with faults: {_numbers(more)})"


def _way_out(header: Header, rows: list[ListRow]) -> str:
    """Return what to try with a list that has bad rows. If all are, a column may be mistaken."""
    if rows:
        return "; a count can go on with --skip-bad-rows"
    if not (others := header.unused()):
        return ""
    return f"; if one of {header.listed(others)} is meant, {advice('FIELD')}"


def _numbers(rows: list[int]) -> str:
    return ", ".join(map(str, rows[:_NAMED_ROWS])) + (", ..." if rows[_NAMED_ROWS:] else "")


def _skipped_rows(faults: dict[int, str]) -> Iterator[str]:
    numbers = list(faults)
    for number in numbers[:_NAMED_ROWS]:
        yield f"row {number} was skipped: {faults[number]}"
    if more := numbers[_NAMED_ROWS:]:
        yield f"{len(more):,} more rows were skipped: {_numbers(more)}"


def _unread_quantities(header: Header, rows: list[ListRow], columns: Columns) -> Iterator[str]:
    """Yield a sentence if products may have their quantities in a column that was not read."""
    if "quantity" in columns or all(row.is_one_tag for row in rows):
        return
    if "quantity" in header.places:
        if rivals := header.filled_rivals("quantity") + _stock_columns(header):
            used = header.listed([header.places["quantity"]])
            yield f"the quantity is {used}, not {header.listed(rivals)}; {advice('quantity')}"
    elif numeric := _numeric_columns(header, rows):
        yield (
            "no column is named quantity, so each row counts as one tag; "
            f"these are ignored: {header.listed(numeric)}; {advice('quantity')}"
        )


def _is_number(cell: object) -> bool:
    return bool(re.match(r"-?\d", cells.shown(cell)))


def _numeric_columns(header: Header, rows: list[ListRow]) -> list[int]:
    """Return the unread columns in which at least half of the filled cells start with a number."""
    balances: Counter[str | None] = Counter()
    for row in rows:
        for title, text in row.other_columns.items():
            balances[title] += 1 if _is_number(text) else -1
    titles = enumerate(_other_titles(header))
    return [place for place, title in titles if title in balances and balances[title] >= 0]


def _unread_tags(header: Header, not_single: list[int]) -> Iterator[str]:
    """Yield a sentence for each sign that a row stands for more or fewer tags than its one."""
    numbered = [
        place
        for place in header.unused()
        if re.fullmatch(r"(epc|rfid|tag|tagid|rfidtag)\d+", plain_name(header.cells[place]))
        and any(map(cells.is_surely_epc, header.column(place)))
    ]
    if numbered:
        yield f"{header.listed(numbered)} also holds tags, which are not expected; give each a row"
    if not_single and (place := _quantity_place(header)) is not None:
        name = header.cells[place]
        yield f"{_IGNORED.format(name)}, though it is not 1 in row {_numbers(not_single)}"


def _doubts(header: Header, rows: list[ListRow], not_single: list[int]) -> Iterator[str]:
    """Yield a warning for whatever else may have been misread, but may also be right."""
    has_quantity = "quantity" in header.places and not header.rivals("rssi")  # else it counts reads
    if has_quantity and not not_single and any(row.is_one_tag for row in rows):
        yield _IGNORED.format(header.cells[header.places["quantity"]])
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


def _body(header: Header) -> Iterator[Row]:
    count, titles = 0, list(header.cells)
    for number, row in header.sheet.rows(len(titles)):
        if number > LAST_ROW:
            raise ValueError(f"it has more than the limit of {LAST_ROW:,} rows, with empty ones")
        # Joined files repeat their header.
        if number <= header.row or row == titles or cells.are_empty(row):
            continue
        if (count := count + 1) > MAX_LIST_ROWS:
            raise ValueError(f"it has more than the limit of {MAX_LIST_ROWS:,} rows; split it")
        yield number, row


def _list_row(numbered: Row, header: Header) -> ListRow:
    number, row = numbered
    if isinstance(row, DamagedRow):
        raise ValueError(row[0])
    if header.sheet.kind == "text":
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
        found = _epc_row(number, value("epc", lambda cell: cells.epc(cell, header.has_pc)))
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
        raise ValueError(f"{'epc' if 'epc' in header.places else 'sscc'} is empty")
    gtin = value("gtin", cells.gtin)
    if "serial" in header.places:
        return ListRow(number, gtin=gtin, serial=value("serial", cells.serial))
    quantity = value("quantity", cells.quantity) if "quantity" in header.places else 1
    return ListRow(number, gtin=gtin, quantity=quantity)


def _require_whole_cells(row: Sequence[Any], header: Header) -> None:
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
    `ValueError` with the row and the cause, also for a list from which bad rows were skipped.
    """
    check_options(prefix_length, filter, scheme)
    if isinstance(rows, TagList) and rows.skipped:
        raise ValueError(f"a list to encode must have no bad rows, but {rows.skipped[0]}")

    def filled(row: ListRow) -> ListRow:
        if row.epc:
            return row
        if not (identity := _identity(row)).scheme:
            identity = with_options(identity, filter, scheme)
        return replace(row, epc=to_epc(identity, prefix_length))

    done, faults = [], {}
    for row in rows:
        try:
            done.append(filled(row))
        except ValueError as error:
            faults[row.row] = str(error)
    if faults:
        raise ValueError(_summary(faults))
    return done
