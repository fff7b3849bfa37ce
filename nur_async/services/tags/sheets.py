"""Writing workbooks whose text stays text."""

import json
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from nur_async._checks import typed
from nur_async._text import printable
from nur_async.services.plain import plain
from nur_async.services.tables.workbooks import LAST_ROW, load_openpyxl

MAX_SHEET_ROWS = LAST_ROW - 1
"""What a workbook's sheet holds below its header."""
_WIDEST_COLUMN = 60


class XlsxWriter:
    """Takes rows one at a time. The file appears, whole, when the `with` block ends."""

    def __init__(self, path: str | os.PathLike[str], columns: Sequence[str]) -> None:
        self._path, self._columns = Path(path), columns
        self._draft = self._path.with_name(f"{self._path.name}.{os.getpid()}.part")
        self._book = load_openpyxl().Workbook(write_only=True)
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
