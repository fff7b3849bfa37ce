"""Cells from files that spreadsheets save, and workbooks whose text stays text."""

import contextlib
import csv
import functools
import io
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

from nur_async._checks import typed
from nur_async._text import decode_any, missing_extra, printable
from nur_async.services.plain import plain
from nur_async.services.tags.cells import UNSAVED_FORMULA

MAX_FILE_BYTES = 64 * 2**20
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_SHEET_ROWS = 1_048_575
"""What a workbook's sheet holds below its header."""
_SEPARATORS = ",;\t|"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WIDEST_COLUMN = 60

Row: TypeAlias = tuple[int, Sequence[object]]
"""The number that a spreadsheet shows for the row, and its cells."""


class Sheet(NamedTuple):
    name: str
    """A workbook's name for it, or for a text file the separator that it is read with."""
    rows: Callable[[], Iterator[Row]]
    is_text: bool


def _openpyxl() -> ModuleType:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(missing_extra("an xlsx file", "xlsx", "openpyxl")) from None
    return openpyxl


@contextlib.contextmanager
def open_sheets(path: str | os.PathLike[str]) -> Iterator[list[Sheet]]:
    """Open a workbook's visible sheets, or a text file once for each usual separator."""
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_FILE_BYTES >> 20} MB; split it")
    if data.startswith(_OLD_EXCEL):
        raise ValueError("it is an xls file, or has a password; save it as plain xlsx or CSV")
    if not data.startswith(_ZIP):
        text = decode_any(data)
        yield [_text_sheet(text, separator) for separator in _SEPARATORS]
        return
    # openpyxl warns of styles and extensions that it drops, which are no part of a list.
    with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as books:

        @functools.cache
        def book(*, values: bool) -> Any:
            """Open the workbook for its formulas or their saved values; openpyxl gives only one."""
            return books.enter_context(contextlib.closing(_workbook(data, values)))

        visible = [s for s in book(values=True).worksheets if s.sheet_state == "visible"]
        yield [_book_sheet(sheet, lambda: book(values=False)) for sheet in visible]


def _text_sheet(text: str, separator: str) -> Sheet:
    def rows() -> Iterator[Row]:
        lines, number = io.StringIO(text, newline=""), 0
        try:
            for number, cells in enumerate(
                csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
            ):
                yield number, cells
        except csv.Error as error:
            raise ValueError(f"row {number + 1}: {error}; is a quote left open?") from None

    return Sheet(separator, rows, is_text=True)


def _workbook(data: bytes, values: bool) -> Any:
    import zipfile

    openpyxl = _openpyxl()
    with _damage_named(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > MAX_UNPACKED_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB")
    with _damage_named():
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


@contextlib.contextmanager
def _damage_named() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # openpyxl lets out whatever its parsers trip over
        raise ValueError(f"it is damaged, or not an xlsx file ({error})") from None


def _book_sheet(sheet: Any, formula_book: Callable[[], Any]) -> Sheet:
    def formula_rows() -> Iterator[tuple[int, Any]]:
        yield from _numbered(formula_book()[sheet.title])

    def rows() -> Iterator[Row]:
        formulas = formula_rows()  # read only as far as a cell needs it, which is seldom
        with _damage_named():
            for number, cells in _numbered(sheet):
                shown = [_shown(cell) for cell in cells]
                if blanks := [place for place, cell in enumerate(cells) if _has_no_value(cell)]:
                    same_row = next(row for at, row in formulas if at == number)
                    for place in blanks:
                        if same_row[place].data_type == "f":
                            shown[place] = UNSAVED_FORMULA
                yield number, shown

    return Sheet(sheet.title, rows, is_text=False)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # some programs state a size that is too small
    return enumerate(sheet.iter_rows(), 1)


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


class XlsxWriter:
    """Takes rows one at a time. The file appears, whole, when the `with` block ends."""

    def __init__(self, path: str | os.PathLike[str], columns: Sequence[str]) -> None:
        self._path, self._columns = Path(path), columns
        self._draft = self._path.with_name(f"{self._path.name}.{os.getpid()}.part")
        self._book = _openpyxl().Workbook(write_only=True)
        self._sheet = self._book.create_sheet("Tags")
        self._sheet.freeze_panes = "A2"
        self.count = 0

    def __enter__(self) -> "XlsxWriter":
        if self._path.is_dir():
            raise ValueError(f"{self._path} is a folder, not a file")
        self._draft.touch()  # so that a bad path shows before the work, not after it
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            # Rows are kept even after an error, but an older file is not replaced with nothing.
            if self.count or kind is None:
                if not self.count:
                    self._start({})
                self._book.save(self._draft)
                self._draft.replace(self._path)
        finally:
            self._draft.unlink(missing_ok=True)

    def add(self, rows: Iterable[Any]) -> None:
        for row in map(plain, rows):
            if self.count == MAX_SHEET_ROWS:
                raise ValueError(f"{self._path} is full: a sheet holds {MAX_SHEET_ROWS:,} rows")
            if not self.count:
                self._start(row)
            self._sheet.append([self._cell(row.get(column)) for column in self._columns])
            self.count += 1

    def _start(self, first: dict[str, Any]) -> None:
        from openpyxl.utils import get_column_letter

        for place, column in enumerate(self._columns, 1):
            width = min(max(len(column), len(str(first.get(column)))) + 3, _WIDEST_COLUMN)
            self._sheet.column_dimensions[get_column_letter(place)].width = width
        self._sheet.append([self._cell(column) for column in self._columns])

    def _cell(self, value: Any) -> Any:
        from openpyxl.cell import WriteOnlyCell

        if not isinstance(value, str | list | dict):
            return value
        text = value if isinstance(value, str) else json.dumps(value)
        cell = WriteOnlyCell(self._sheet, printable(text))
        cell.data_type, cell.number_format = "s", "@"  # never a formula, and text when edited too
        return cell


@typed
def write_xlsx(path: str | os.PathLike[str], rows: Iterable[Any], columns: Sequence[str]) -> None:
    """Save these `columns` of records or dicts, such as reads, as a workbook.

    EPCs, GTINs and serials go into text cells, where a spreadsheet cannot round them. Raises
    `OSError`, or `ValueError` past 1,048,575 rows or without the `xlsx` extra.
    """
    with XlsxWriter(path, columns) as writer:
        writer.add(rows)
