"""`nur epc`, and the options that turn a barcode into an EPC."""

import dataclasses
import re
import sys
from typing import Annotated

import typer

from nur_async._text import decode_any
from nur_async.cli.arguments import Style
from nur_async.cli.output import Format, Xlsx, chosen, show_record, show_rows, workbook, write
from nur_async.cli.running import tell
from nur_async.services.gs1 import EpcForms, convert_epc

PrefixLength = Annotated[
    int | None,
    typer.Option(metavar="N", min=6, max=12, help="The digits in the GS1 company prefix."),
]
FilterValue = Annotated[
    int | None,
    typer.Option(
        "--filter",
        metavar="N",
        min=0,
        max=63,
        help="The filter value; 0 by default. Of a GTIN, 1 is an item for sale and 2 a case.",
    ),
]
Scheme = Annotated[
    str | None, typer.Option(metavar="NAME", help="Such as sgtin-96, sgtin-198 or sgtin+.")
]

_COLUMNS = [field.name for field in dataclasses.fields(EpcForms)]


def _lines_of_stdin() -> list[str]:
    # Not `splitlines`, which also splits at the separator that a barcode scanner types.
    lines = re.split("[\r\n]", decode_any(sys.stdin.buffer.read()))
    return [line for line in lines if line.strip()]


def epc(
    texts: Annotated[
        list[str],
        typer.Argument(
            metavar="TEXT...",
            help="Hex, a URI, an element string, a Digital Link or an SSCC; - for stdin's lines.",
        ),
    ],
    prefix_length: PrefixLength = None,
    filter_value: FilterValue = None,
    scheme: Scheme = None,
    style: Style = None,
    xlsx: Xlsx = None,
) -> None:
    """Convert any form of an EPC to all the others."""
    texts = [line for text in texts for line in (_lines_of_stdin() if text == "-" else [text])]
    converted = []
    for text in texts:
        try:
            converted.append(
                convert_epc(text, prefix_length=prefix_length, filter=filter_value, scheme=scheme)
            )
        except ValueError as error:
            tell(str(error))
    with workbook(xlsx, _COLUMNS) as book:
        if book:
            book.add(converted)
    if chosen(style) is Format.TABLE:
        for place, forms in enumerate(converted):
            if place:
                write("\n")
            show_record(style, forms)
    else:
        show_rows(style, converted, _COLUMNS)
    if len(converted) < len(texts):
        raise typer.Exit(2)
