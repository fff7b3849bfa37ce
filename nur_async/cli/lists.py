"""`--expect`, and showing a result with the list's own columns and with its problems."""

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from nur_async._text import printable
from nur_async.cli.columns import parse_columns
from nur_async.cli.output import Format, chosen, show_rows, write
from nur_async.cli.running import tell
from nur_async.services.tags import ListRow, read_list
from nur_async.services.tags.faults import problem_cell

Expect = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A CSV or xlsx list of what should be here.")
]
SheetName = Annotated[
    str | None,
    typer.Option("--sheet", metavar="NAME", help="The workbook's sheet, if several hold a list."),
]
SheetNames = Annotated[
    list[str] | None,
    typer.Option(
        "--sheet",
        metavar="NAME",
        help="The workbook's sheet, if several hold a list. With --expect it is that file's, "
        "and reads.NAME is the log's. May be repeated.",
    ),
]

_OWN_RESULTS = (
    {"reads", "antennas"},
    {"found", "missing", "unexpected"},
    {"least_power_dbm", "margin_db"},
)
"""Columns which show that a list is an earlier result, whose figures the new ones replace."""
_RESULT_COLUMNS = {
    *("status", "epc", "gtin", "serial", "sscc", "uri", "tid", "antennas", "row", "readers"),
    *("peak_rssi", "count", "expected", "is_stray", "problems"),
}.union(*_OWN_RESULTS)


class Table(NamedTuple):
    rows: list[dict[str, Any]]
    columns: list[str]
    problems: Sequence[str]


def require_apart(option: str, output: Path | None, *inputs: Path | None) -> None:
    """Raise `ValueError` if a file that is to be written is also read."""
    if output and any(other and output.resolve() == other.resolve() for other in inputs):
        raise ValueError(f"{option} would overwrite {output}, which this command reads")


def read_expected(
    path: Path | None,
    sheet: str | None,
    column: list[str] | None,
    skip_bad_rows: bool,
    *,
    has_log: bool = False,
) -> list[ListRow] | None:
    """Read `--expect`. `--column` may be meant for a log instead."""
    if path:
        columns = _columns_for("expect", column)
        rows = read_list(path, sheet=sheet, columns=columns, skip_bad_rows=skip_bad_rows)
        _drop_earlier_results(rows)
        return rows
    if skip_bad_rows or sheet or (column and not has_log):
        raise ValueError("--column, --sheet and --skip-bad-rows need a file, such as --expect FILE")
    return None


def split_sheets(
    texts: list[str] | None, *, has_list: bool, has_log: bool
) -> tuple[str | None, str | None]:
    """Return the list's sheet and the log's. Where there is a log, a prefix may say which."""
    sheets: dict[str, str] = {}
    for text in texts or ():
        file, dot, name = text.partition(".")
        if has_log and dot and file in ("expect", "reads"):
            sheets[file] = name
        else:
            sheets["reads" if has_log and not has_list else "expect"] = text
    return sheets.get("expect"), sheets.get("reads")


def log_columns(column: list[str] | None) -> dict[str, str | int | None] | None:
    """Return the `columns` argument for a log or an export that stands in for a reader."""
    return _columns_for("reads", column)


def _columns_for(file: str, texts: list[str] | None) -> dict[str, str | int | None] | None:
    """Parse `--column`, whose field may start with `expect.` or `reads.` to name one file only."""
    other = "reads." if file == "expect" else "expect."
    own = (text for text in texts or () if not text.startswith(other))
    return parse_columns([text.removeprefix(f"{file}.") for text in own])


def _drop_earlier_results(rows: list[ListRow]) -> None:
    headers = {header for row in rows for header in row.other_columns}
    if any(signs <= headers for signs in _OWN_RESULTS):
        for row in rows:
            for header in _RESULT_COLUMNS & row.other_columns.keys():
                del row.other_columns[header]


def tabulate(records: Sequence[Any], names: Iterable[str], problems: Sequence[str] = ()) -> Table:
    """Return these fields of each record, then its `other_columns`, then any problems."""
    own = [name for name in names if name != "other_columns"]
    others = [getattr(record, "other_columns", {}) for record in records]
    titles = _titles(list(dict.fromkeys(header for cells in others for header in cells)), own)
    rows = [
        {name: getattr(record, name) for name in own}
        | {title: cells.get(header) for header, title in titles.items()}
        for record, cells in zip(records, others, strict=True)
    ]
    columns = [*own, *titles.values()]
    if problems:  # on each row, since a file is often sorted or cut
        rows = [row | problem_cell(problems) for row in rows or [dict.fromkeys(columns)]]
        columns.append("problems")
    return Table(rows, columns, problems)


def _titles(headers: list[str], own: Sequence[str]) -> dict[str, str]:
    """Return a title for each of a list's headers that no column of the result has."""
    titles: dict[str, str] = {}
    for header in headers:
        title = header
        while title in (*own, "problems", *titles.values()) or title.startswith("_"):
            title = f"list_{title}"
        titles[header] = title
    return titles


def show_table(style: Format | None, table: Table, *, spare: Sequence[str] = ()) -> None:
    """Print the rows, and then warn of each problem."""
    if chosen(style) is not Format.TABLE:
        show_rows(style, table.rows, table.columns)
    else:
        columns = [name for name in table.columns if name not in ("uri", "problems")]  # too wide
        rows = [row for row in table.rows if any(row.get(name) is not None for name in columns)]
        show_rows(style, rows, columns, spare=spare)
    warn_of(style, table.problems)


def warn_of(style: Format | None, problems: Sequence[str]) -> None:
    """Warn of each problem, and also write it under a table that goes to a file or a pipe."""
    if chosen(style) is Format.TABLE and not sys.stdout.isatty():
        write("".join(f"warning: {printable(problem)}\n" for problem in problems))
    for problem in problems:
        tell(f"warning: {problem}")
