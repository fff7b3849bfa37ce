"""A file as rows of cells, whether it is a workbook, separated text, or JSON objects."""

import contextlib
import csv
import functools
import json
import os
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, Literal, NamedTuple, TextIO, TypeAlias

from nur_async._text import encoding_of
from nur_async.core.capture import MAX_LINE_CHARACTERS, bounded_lines, json_object
from nur_async.services.tables.workbooks import Row, RowSource, open_workbook

Lines: TypeAlias = Callable[[], Iterator[str]]

MAX_COLUMNS = 1024
SEPARATORS = ",;\t| "
TOO_LONG = f"is longer than {MAX_LINE_CHARACTERS:,} characters"
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAMPLE_BYTES = 2**20
_NOT_ASCII = bytes(range(128, 256))
_LINES_TO_TELL_JSON = 20
_JSON_START = re.compile(r'\s*\{\s*"')
_ARRAY_START = re.compile(r'\s*\[\s*\{\s*"')
_BETWEEN_ITEMS = re.compile(r"[\s,\[\]]*")
_SHIFTED_LINE_END = "\u0a00"  # no character, but a line feed in UTF-16 that is one byte off
_TAIL_BYTES = 256


class DamagedTextError(ValueError):
    """Nothing can be read past this place in the file."""


class Sheet(NamedTuple):
    kind: Literal["workbook", "text", "json"]
    name: str
    """A workbook's name for it, or for text the separator that it is read with."""
    rows: RowSource
    """For JSON lines, the keys are row 0."""
    lines: Lines = lambda: iter(())
    """The lines of text or JSON, for a caller that must go on past a damaged one."""
    has_line_end: bool = True
    """Whether the last line of text has one."""


@contextlib.contextmanager
def open_sheets(path: str | os.PathLike[str]) -> Iterator[list[Sheet]]:
    """Open a workbook's visible sheets, JSON objects, or text once for each usual separator."""
    with open(path, "rb") as file:
        start = file.read(len(_ZIP))
    if start == _OLD_EXCEL:
        raise ValueError("it is an xls file, or has a password; save it as plain xlsx or CSV")
    if start == _ZIP:
        with open_workbook(path) as book:
            yield [Sheet("workbook", name, rows) for name, rows in book.items()]
        return
    encoding = _encoding(path)
    lines = functools.partial(_lines, path, encoding)
    with open(path, encoding=encoding, errors="replace") as text:
        if _ARRAY_START.match(text.read(_SAMPLE_BYTES)):
            lines = functools.partial(_array_lines, path, encoding)
    if any(map(_JSON_START.match, islice(lines(), _LINES_TO_TELL_JSON))):
        yield [Sheet("json", "", functools.partial(_json_rows, lines), lines)]
    else:
        is_ended = _has_line_end(path)
        yield [
            Sheet("text", mark, functools.partial(_text_rows, lines, mark), lines, is_ended)
            for mark in SEPARATORS
        ]


def text_lines(path: str | os.PathLike[str]) -> Lines:
    """Return a function that gives a text file's lines from the top, in any usual encoding."""
    return functools.partial(_lines, path, _encoding(path))


def _encoding(path: str | os.PathLike[str]) -> str:
    with open(path, "rb") as file:
        is_json = file.peek().startswith(b"{")  # which is always Unicode
        start = file.peek() if is_json else file.read(_SAMPLE_BYTES)
    if len(start) == _SAMPLE_BYTES:
        start = start.rstrip(_NOT_ASCII)  # a character that is cut in two would rule out UTF-8
    return encoding_of(start, code_page=not is_json)


def _lines(path: str | os.PathLike[str], encoding: str) -> Iterator[str]:
    with open(path, encoding=encoding, errors="replace") as file:
        for number, line in enumerate(bounded_lines(file), 1):
            if _SHIFTED_LINE_END in line:  # all the rows after it would pass for one cell
                raise DamagedTextError(f"its UTF-16 has lost or gained a byte in line {number}")
            yield line


def _has_line_end(path: str | os.PathLike[str]) -> bool:
    with open(path, "rb") as file:
        file.seek(max(os.path.getsize(path) - _TAIL_BYTES, 0))
        return file.read(_TAIL_BYTES).rstrip(b"\0\x1a ").endswith((b"\n", b"\r"))


def _array_lines(path: str | os.PathLike[str], encoding: str) -> Iterator[str]:
    with open(path, encoding=encoding, errors="replace") as file:
        yield from _array_items(file)


def _array_items(file: TextIO) -> Iterator[str]:
    """Yield the text of each item of a JSON array, holding no more than a few lines' worth."""
    decode = json.JSONDecoder().raw_decode
    text, start, count = "", 0, 0
    while True:
        if len(text) - start <= MAX_LINE_CHARACTERS and (more := file.read(MAX_LINE_CHARACTERS)):
            text, start = text[start:] + more, 0
        between = _BETWEEN_ITEMS.match(text, start)
        assert between
        if between.end() == len(text) and between[0].rstrip().endswith("]") and not file.read(1):
            return
        try:
            start = decode(text, between.end())[1]
        except (ValueError, RecursionError):
            raise DamagedTextError(
                f"item {count + 1:,} of its JSON array is cut off, is damaged or {TOO_LONG}"
            ) from None
        count += 1
        yield text[between.end() : start]


def split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line, or none if it is damaged."""
    if '"' not in line and separator != " ":
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []


def _text_rows(lines: Lines, separator: str, width: int) -> Iterator[Row]:
    number = row_length = 0
    empty_columns = separator * MAX_COLUMNS

    def bounded() -> Iterator[str]:
        nonlocal row_length
        for line in lines():
            if (row_length := row_length + len(line)) > MAX_LINE_CHARACTERS:
                raise ValueError(f"row {number + 1} {TOO_LONG}")
            yield (line.rstrip(separator) if line.endswith(empty_columns) else line) + "\n"

    try:
        for cells in csv.reader(bounded(), delimiter=separator, skipinitialspace=True):
            number, row_length = number + 1, 0
            if len(cells) > MAX_COLUMNS:
                if any(cells[MAX_COLUMNS:]):
                    raise ValueError(f"row {number} has more than {MAX_COLUMNS:,} cells")
                del cells[MAX_COLUMNS:]
            yield number, cells
    except csv.Error as error:
        raise ValueError(f"row {number + 1}: {error}; is a quote left open?") from None


def flattened(record: dict[str, Any]) -> dict[str, Any]:
    """Lift the members of inner objects, in which readers' own JSON holds the tag."""
    flat: dict[str, Any] = {}
    for value in record.values():
        if isinstance(value, dict):
            flat |= value
    if "epcHex" in flat:  # beside it, Impinj's `epc` is Base64
        flat.pop("epc", None)
    return flat | {key: value for key, value in record.items() if not isinstance(value, dict)}


class DamagedRow(tuple[object, ...]):
    """Stands for a line that is no JSON object. Its one cell says why."""


def _json_rows(lines: Lines, width: int) -> Iterator[Row]:
    def records() -> Iterator[tuple[int, dict[str, Any] | DamagedRow]]:
        for number, line in enumerate(lines(), 1):
            try:
                yield number, flattened(json_object(line)) if line.strip() else {}
            except ValueError as error:
                yield number, DamagedRow([f"it {error}"])

    first = (record for _, record in islice(records(), 100) if isinstance(record, dict))
    keys = list(dict.fromkeys(key for record in first for key in islice(record, width)))[:width]
    yield 0, keys
    for number, record in records():
        yield number, [record.get(key) for key in keys] if isinstance(record, dict) else record
