"""What `nur watch --expect` shows when it ends."""

import contextlib

from nur_async._text import printable
from nur_async.cli.output import Format, Lines, write
from nur_async.cli.running import tell
from nur_async.cli.watch_board import event_line
from nur_async.services.commissioning.read_rate import PassageShare, ReadRate
from nur_async.services.commissioning.report import percent
from nur_async.services.plain import plain

COLUMNS = (
    *("passage", "found", "expected", "share", "strays", "missing"),
    *("gtin", "serial", "sscc", "uri", "row", "other_columns", "missed", "passages"),
)
"""Those of the `share` and `missed` rows, beside the events' own."""
_NAMED_IN_A_TABLE = 10


def show_summary(rate: ReadRate, last: list[PassageShare], style: Format, lines: Lines) -> None:
    """Print the `last` passages, the missed tags from the worst, and the share over all."""
    if not rate.passages:
        tell("no passage was seen, so there is no read rate")
        return
    passages = "1 passage" if rate.passages == 1 else f"{rate.passages} passages"
    if style is Format.TABLE:
        most = rate.misses.most_common(_NAMED_IN_A_TABLE)
        text = "".join(f"{event_line(share)}\n" for share in last)
        text += "".join(f"missed {n} in {passages}: {printable(str(item))}\n" for item, n in most)
        if more := len(rate.misses) - len(most):
            text += f"{more} more were missed; --format csv has all\n"
    else:
        text = lines.text(share.as_json() for share in last) + lines.text(
            {"event": "missed", **plain(item), "missed": count, "passages": rate.passages}
            for item, count in rate.misses.most_common()
        )
    with contextlib.suppress(BrokenPipeError):
        write(text)
    tell(
        f"{passages}, {rate.complete} with every tag; "
        f"{rate.found} of {rate.expected} tags read ({percent(rate.found / rate.expected)})"
    )
