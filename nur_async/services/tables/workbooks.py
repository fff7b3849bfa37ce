"""The rows of an xlsx file, with bounds on what a small file may cost."""

import contextlib
import functools
import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import IO, Any, TypeAlias

from nur_async._text import missing_extra
from nur_async.services.tables.cells import UNSAVED_FORMULA

Row: TypeAlias = tuple[int, Sequence[object]]
"""The number that a spreadsheet shows for the row, and its cells."""
RowSource: TypeAlias = Callable[[int], Iterator[Row]]
"""Gives the rows from the top, for a caller that needs so many columns."""

LAST_ROW = 1_048_576
MAX_UNPACKED_BYTES = 512 * 2**20
_MAX_PART_BYTES = 64 * 2**20  # of a part that openpyxl holds whole, which is all but the sheets
_MAX_PACKING = 100  # a real workbook unpacks to about 10 times its size
_ALWAYS_UNPACKED = 2**20
_MAX_DEPTH = 64
_MAX_HELD_ELEMENTS = 500_000
_MAX_ROW_ELEMENTS = 100_000
_CHUNK = 2**20
_UNREAD_PARTS = re.compile(r"xl/(calcChain|comments|media/|pivotCache/|externalLinks/|embeddings/)")


def load_openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(missing_extra("an xlsx file", "xlsx", "openpyxl")) from None
    return openpyxl


@contextlib.contextmanager
def open_workbook(path: str | os.PathLike[str]) -> Iterator[dict[str, RowSource]]:
    """Open the visible sheets, by name. Raise `ValueError` if it is damaged or past a bound."""
    openpyxl = load_openpyxl()
    _require_bounded(path)
    with contextlib.ExitStack() as stack:

        @functools.cache
        def book(*, values: bool) -> Any:
            """Open the workbook for its formulas or their saved values; openpyxl gives only one."""
            file = stack.enter_context(open(path, "rb"))
            with _quietly():
                opened = openpyxl.load_workbook(
                    file, read_only=True, data_only=values, keep_links=False
                )
            return stack.enter_context(contextlib.closing(opened))

        yield {
            sheet.title: functools.partial(_rows, sheet, lambda: book(values=False))
            for sheet in book(values=True).worksheets
            if sheet.sheet_state == "visible"
        }


class _PastBoundError(ValueError):
    """A workbook that may be whole, but would cost too much to read."""


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Name any error as damage, and hide openpyxl's warnings of styles that it drops."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except _PastBoundError:
        raise
    except Exception as error:  # openpyxl lets out whatever its parsers trip over
        raise ValueError(f"it is damaged, or not an xlsx file ({error})") from None


def _require_bounded(path: str | os.PathLike[str]) -> None:
    import zipfile

    with _quietly(), zipfile.ZipFile(path) as archive:
        unpacked = sum(part.file_size for part in archive.infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise _PastBoundError(
                f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB"
            )
        parts = [part for part in archive.infolist() if not _UNREAD_PARTS.match(part.filename)]
        packed = min(sum(part.compress_size for part in parts), os.path.getsize(path))
        if sum(part.file_size for part in parts) > max(_ALWAYS_UNPACKED, _MAX_PACKING * packed):
            raise _PastBoundError(f"it unpacks to more than {_MAX_PACKING} times its size")
        bounds = _XmlBounds()
        for part in parts:
            if part.file_size > _MAX_PART_BYTES and "worksheets/" not in part.filename:
                raise _PastBoundError(
                    f"a part of it is larger than the limit of {_MAX_PART_BYTES >> 20} MB"
                )
            with archive.open(part) as file:
                bounds.check(file)


class _XmlBounds:
    """Refuses XML that openpyxl, which frees only whole rows and strings, would choke on."""

    def __init__(self) -> None:
        self._held = self._in_row = self._depth = self._row_depth = 0
        self._has_advanced = False

    def check(self, file: IO[bytes]) -> None:
        from xml.parsers import expat

        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.EntityDeclHandler = self._refuse_entity
        self._depth = self._row_depth = 0
        with contextlib.suppress(expat.ExpatError):  # no XML, or damage that openpyxl will name
            while chunk := file.read(_CHUNK):
                self._has_advanced = False
                parser.Parse(chunk)
                if len(chunk) == _CHUNK and not self._has_advanced:
                    raise _PastBoundError("it holds a text of more than the limit of 1 MB")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._has_advanced = True
        self._depth += 1
        if self._depth > _MAX_DEPTH:
            raise _PastBoundError(f"its XML is nested more than {_MAX_DEPTH} deep")
        if self._row_depth:
            self._in_row += 1
        elif name.rpartition(":")[2] in ("row", "si"):
            self._row_depth, self._in_row = self._depth, 0
            if float(attributes.get("r", 0)) > LAST_ROW:
                raise _PastBoundError(f"it has a row past a sheet's last, which is {LAST_ROW:,}")
        else:
            self._held += 1
        if self._in_row > _MAX_ROW_ELEMENTS or self._held > _MAX_HELD_ELEMENTS:
            raise _PastBoundError("its XML has too many elements in one row, or outside the rows")

    def _end(self, name: str) -> None:
        if self._depth == self._row_depth:
            self._row_depth = 0
        self._depth -= 1

    def _refuse_entity(self, *declaration: object) -> None:
        raise _PastBoundError("its XML declares an entity, which no spreadsheet does")


def _rows(sheet: Any, formula_book: Callable[[], Any], width: int) -> Iterator[Row]:
    def formula_rows() -> Iterator[tuple[int, Any]]:
        yield from _numbered(formula_book()[sheet.title], width)

    formulas = formula_rows()  # read only as far as a cell needs it, which is seldom
    rows = _numbered(sheet, width)
    while True:
        with _quietly():  # not held across a yield, where the caller's warnings would be hidden
            if (numbered := next(rows, None)) is None:
                return
            number, cells = numbered
            shown = [_shown(cell) for cell in cells]
            if blanks := [place for place, cell in enumerate(cells) if _has_no_value(cell)]:
                same_row = next(row for at, row in formulas if at == number)
                for place in blanks:
                    if same_row[place].data_type == "f":
                        shown[place] = UNSAVED_FORMULA
        yield number, shown


def _numbered(sheet: Any, width: int) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some programs state a size that is too small
    previous = None
    for number, cells in enumerate(sheet.iter_rows(max_col=width), 1):
        if cells is not previous:  # one object stands for all the rows that the file leaves out
            yield number, cells
        previous = cells


def _has_no_value(cell: Any) -> bool:
    """Return whether the file has this cell, but no value for it.

    A cell that the file leaves out has no row. A formula that gave "" has the type `str`.
    """
    return cell.value is None and hasattr(cell, "row") and cell.data_type != "str"


def _shown(cell: Any) -> object:
    """Return the value, but with the leading zeros that a format such as `0000` shows."""
    value = cell.value
    if type(value) is int and 0 <= value < 10**15 and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return value
