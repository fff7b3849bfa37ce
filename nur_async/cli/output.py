"""Rows as a table, JSON lines or CSV."""

import asyncio
import contextlib
import csv
import errno
import functools
import io
import json
import os
import queue
import select
import stat
import sys
import threading
from collections.abc import Collection, Iterable, Sequence
from concurrent.futures import Future
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nur_async._text import printable
from nur_async.cli.running import tell
from nur_async.services.plain import plain

if TYPE_CHECKING:  # these are imported on use, since they are slow to load
    from rich.console import Console, RenderableType
    from rich.table import Table

    from nur_async.services.tags.sheets import XlsxWriter

_FORMULA_STARTS = ("=", "+", "-", "@")
_UNLIMITED_WIDTH = 10_000
# People copy these, so other columns fold first.
_IDENTIFIERS, _WIDEST_IDENTIFIER = ("epc", "gtin", "sscc"), 32
_WIDEST_WORD = 12
_COLUMN_GAP, _LEAST_FOLDED_WIDTH = 2, 4


Xlsx = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Also save as a workbook, in which EPCs stay text."),
]


class Format(StrEnum):
    TABLE = "table"
    JSONL = "jsonl"
    CSV = "csv"


def chosen(wanted: Format | None) -> Format:
    """Return the format asked for, or else the one that suits stdout."""
    return wanted or (Format.TABLE if sys.stdout.isatty() else Format.JSONL)


def workbook(
    path: Path | None, columns: Sequence[str]
) -> "contextlib.AbstractContextManager[XlsxWriter | None]":
    """Return the writer of `--xlsx`, or a context of `None` without that option."""
    if not path:
        return contextlib.nullcontext()
    from nur_async.services.tags.sheets import XlsxWriter

    return XlsxWriter(path, columns)


def is_pipe() -> bool:
    """Return whether stdout is a pipe."""
    return stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)


def console() -> "Console":
    """Return a console for stdout, which folds lines only on a terminal."""
    from rich.console import Console

    return Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH, highlight=False)


def cell(value: Any) -> str:
    """Format a plain value as short text for a person."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return ("; " if any(isinstance(item, dict) for item in value) else ",").join(
            map(cell, value)
        )
    if isinstance(value, dict):
        return " ".join(
            f"{printable(key)}={cell(item)}" for key, item in value.items() if item is not None
        )
    return printable(str(value))


def _widths(headers: Sequence[str], texts: Sequence[Sequence[str]]) -> dict[str, int]:
    from rich.cells import cell_len

    return {
        header: max(map(cell_len, column))
        for header, column in zip(headers, zip(headers, *texts, strict=True), strict=True)
    }


def _fit(widths: Collection[int]) -> bool:
    return sum(widths) + _COLUMN_GAP * (len(widths) - 1) <= console().width


def _unfolded_columns(widths: dict[str, int]) -> set[str]:
    """Choose the columns that do not fold. rich cuts them off if the rest have no room."""
    copied = {name for name in _IDENTIFIERS if 0 < widths.get(name, 0) <= _WIDEST_IDENTIFIER}
    whole = copied | {name for name, width in widths.items() if width <= _WIDEST_WORD}
    least = [width if name in whole else _LEAST_FOLDED_WIDTH for name, width in widths.items()]
    return whole if _fit(least) else copied


def table(
    headers: Sequence[str], rows: Iterable[Sequence[Any]], show_header: bool = True
) -> "Table":
    """Build a table of plain values that folds to the terminal's width."""
    from rich.table import Table
    from rich.text import Text

    from nur_async.cli.comma_list import CommaList

    shown = Table(box=None, pad_edge=False, header_style="bold", show_header=show_header)
    values = list(rows)
    texts = [[cell(value) for value in row] for row in values]
    whole = _unfolded_columns(_widths(headers, texts))
    for header in headers:
        shown.add_column(header, overflow="fold", no_wrap=header in whole)
    for row, its_texts in zip(values, texts, strict=True):
        # Text is never read as markup.
        kinds = [CommaList if isinstance(value, list) else Text for value in row]
        shown.add_row(*(kind(text) for kind, text in zip(kinds, its_texts, strict=True)))
    return shown


class Lines:
    """A formatter of rows as they come. As a table, each is a line of `name=value`."""

    def __init__(self, style: Format, columns: Sequence[str]) -> None:
        self._style, self._columns = style, columns

    def header(self) -> str:
        return _csv([self._columns]) if self._style is Format.CSV else ""

    def text(self, rows: Iterable[Any]) -> str:
        rows = map(plain, rows)
        if self._style is Format.CSV:
            return _csv([_csv_cell(row.get(column)) for column in self._columns] for row in rows)
        return "".join(
            (json.dumps(row) if self._style is Format.JSONL else cell(row)) + "\n" for row in rows
        )


def _csv_cell(value: Any) -> str:
    text = json.dumps(value) if isinstance(value, dict | list) else cell(value)
    # A spreadsheet would run text that starts like a formula.
    return (
        f"'{text}" if isinstance(value, str) and text.lstrip().startswith(_FORMULA_STARTS) else text
    )


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write(text: str) -> None:
    """Write to the descriptor, since a thread stuck in `sys.stdout` holds its lock at exit."""
    if sys.platform == "win32" and sys.stdout.isatty():
        # A console would show bytes in its code page. Python's stream hands it Unicode.
        print(text, end="", flush=True)
        return
    data, out = memoryview(text.encode()), sys.stdout.fileno()
    while data:
        try:
            data = data[os.write(out, data) :]
        except BlockingIOError:
            select.select([], [out], [])
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:  # its word for EPIPE
                raise BrokenPipeError(errno.EPIPE, "the output was closed") from None
            raise


@functools.cache
def _unwritten() -> "queue.SimpleQueue[tuple[str, Future[None]]]":
    """Return the queue of the thread that writes, which holds one text for each waiting task."""
    texts: queue.SimpleQueue[tuple[str, Future[None]]] = queue.SimpleQueue()

    def write_each() -> None:
        while True:
            text, written = texts.get()
            try:
                write(text)
            except Exception as error:
                written.set_exception(error)
            else:
                written.set_result(None)

    # Not a pool's thread: those are joined at exit, which a full pipe would never allow.
    threading.Thread(target=write_each, name="nur output", daemon=True).start()
    return texts


async def emit(text: str) -> None:
    """Write from a thread, so that a full pipe holds up neither the reader nor Ctrl-C."""
    if text:
        written: Future[None] = Future()
        written.set_running_or_notify_cancel()
        _unwritten().put((text, written))
        await asyncio.wrap_future(written)


def as_text(picture: "RenderableType") -> str:
    """Render `picture` as lines. A `str` is taken as it is, and never as markup."""
    if isinstance(picture, str):
        return f"{picture}\n"
    screen = console()
    with screen.capture() as captured:
        screen.print(picture)
    return "".join(line.rstrip() + "\n" for line in captured.get().splitlines())


def _print(shown: "Table") -> None:
    write(as_text(shown))


def _print_unfolded(widths: dict[str, int], texts: Iterable[Sequence[str]]) -> None:
    """Print what `table` shows if all fits. rich would take ten seconds for 10,000 rows."""
    from rich.cells import set_cell_size
    from rich.text import Text

    def line(cells: Iterable[str]) -> str:
        return (" " * _COLUMN_GAP).join(map(set_cell_size, cells, widths.values())).rstrip()

    write(as_text(Text(line(widths), "bold")) + "".join(f"{line(row)}\n" for row in texts))


def _print_rows(rows: list[dict[str, Any]], columns: Sequence[str], spare: Sequence[str]) -> None:
    def texts(names: Collection[str]) -> list[list[str]]:
        return [[cell(row.get(name)) for name in names] for row in rows]

    used = [column for column in columns if any(row.get(column) is not None for row in rows)]
    widths = _widths(used, texts(used))
    for column in spare:
        if not _fit(widths.values()):
            widths.pop(column, None)
    if _fit(widths.values()):
        _print_unfolded(widths, texts(widths))
    else:
        _print(table(list(widths), ([row.get(column) for column in widths] for row in rows)))
    if left_out := [column for column in used if column not in widths]:
        tell(f"no room for {', '.join(left_out)}; --format csv has every column")


def show_rows(
    wanted: Format | None, rows: Sequence[Any], columns: Sequence[str], *, spare: Sequence[str] = ()
) -> None:
    """Print rows. A table leaves out `spare` columns before it folds the others."""
    style = chosen(wanted)
    if style is not Format.TABLE:
        lines = Lines(style, columns)
        write(lines.header() + lines.text(rows))
    elif rows:
        _print_rows(list(map(plain, rows)), columns, spare)


def show_record(wanted: Format | None, record: Any) -> None:
    """Print one record, which as a table reads best with a line per field."""
    values = plain(record)
    if chosen(wanted) is Format.TABLE:
        rows = [(name, value) for name, value in values.items() if value is not None]
        _print(table(("field", "value"), rows, show_header=False))
    else:
        show_rows(wanted, [values], list(values))
