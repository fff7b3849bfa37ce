"""The options that say how to read a list or a read log."""

from typing import Annotated

import typer

Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="FIELD=HEADER",
        help="The file's column for a field such as epc, quantity, time, rssi or antenna: "
        "its header, its number from 1, or nothing to leave it unread. May be repeated.",
    ),
]
SkipBadRows = Annotated[
    bool, typer.Option("--skip-bad-rows", help="Name the list's mistyped rows, and go on.")
]


def parse_columns(texts: list[str] | None) -> dict[str, str | int | None] | None:
    """Return the `columns` argument for the values of `--column`."""
    columns: dict[str, str | int | None] = {}
    for text in texts or ():
        field, equals, column = (part.strip() for part in text.partition("="))
        if not equals:
            raise ValueError(f"--column must be FIELD=HEADER, as in epc=Label, not {text!r:.60}")
        if field in columns:
            raise ValueError(f"--column names {field!r:.40} twice")
        columns[field] = int(column) if column.isdecimal() else column or None
    return columns or None
