"""What `nur watch --expect` shows when it ends."""

import contextlib
from collections.abc import Sequence

from nur_async._text import printable
from nur_async.cli.lists import warn_of
from nur_async.cli.output import Format, Lines, write
from nur_async.cli.running import tell
from nur_async.cli.watch_board import TOO_LOW, event_line
from nur_async.services.commissioning.read_rate import PassageShare, ReadRate
from nur_async.services.commissioning.report import percent
from nur_async.services.plain import plain
from nur_async.services.tags.faults import problem_cell

COLUMNS = (
    *("passage", "found", "expected", "share", "strays", "missing"),
    *("gtin", "serial", "sscc", "uri", "row", "other_columns", "missed", "passages"),
    "problems",
)
"""Those of the `share`, `missed` and `problem` rows, beside the events' own."""
_NAMED_IN_A_TABLE = 10


def show_summary(
    rate: ReadRate, last: list[PassageShare], problems: Sequence[str], style: Format, lines: Lines
) -> None:
    """Print the `last` passages, the missed tags from the worst, the problems and the rate."""
    passages = "1 passage" if rate.passages == 1 else f"{rate.passages} passages"
    if style is Format.TABLE:
        most = rate.misses.most_common(_NAMED_IN_A_TABLE)
        text = "".join(f"{event_line(share)}\n" for share in last)
        text += "".join(f"missed {n} in {passages}: {printable(str(item))}\n" for item, n in most)
        if more := len(rate.misses) - len(most):
            text += f"{more} more were missed; --format csv has all\n"
    else:
        shared = {"passages": rate.passages, **problem_cell(problems)}
        missed = rate.misses.most_common()
        text = lines.text(
            [
                *(share.as_json() for share in last),
                *({"event": "missed", **plain(item), "missed": n, **shared} for item, n in missed),
                *({"event": "problem", "problems": problem} for problem in problems),
            ]
        )
    with contextlib.suppress(BrokenPipeError):
        write(text)
        warn_of(style, problems)
    if not rate.passages:
        tell("no passage was seen, so there is no read rate")
        return
    tell(
        f"{passages}, {rate.complete} with every tag; {rate.found} of {rate.expected} tags read "
        f"({percent(rate.found / rate.expected)}){TOO_LOW * bool(problems)}"
    )
