"""A table's cell that breaks its lines after commas. rich breaks only at spaces, or anywhere."""

import re

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.measure import Measurement
from rich.text import Text

_AFTER_A_COMMA_OR_SPACE = re.compile(r"(?<=[, ])")


class CommaList:
    """A list without added spaces, so that one which fits its line can be typed back."""

    def __init__(self, text: str) -> None:
        self._pieces = _AFTER_A_COMMA_OR_SPACE.split(text)

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        widths = [cell_len(piece) for piece in self._pieces]
        return Measurement(max(widths), sum(widths))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        lines = [""]
        for piece in self._pieces:
            if lines[-1] and cell_len(lines[-1] + piece.rstrip()) > options.max_width:
                lines.append("")
            lines[-1] += piece
        yield Text("\n".join(line.rstrip() for line in lines))
