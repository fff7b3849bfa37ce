"""The live table of tags: a row for each, which the user sorts and scrolls."""

import functools
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from rich.cells import cell_len, set_cell_size
from rich.text import Text

from nur_async._text import printable
from nur_async.cli.live import REFRESH_SECONDS, gs1_text
from nur_async.cli.output import console
from nur_async.core.reader import Reader
from nur_async.gen2 import TagRead

MAX_ROWS = 10_000
_RATE_SECONDS = 2.0
_STALE_SECONDS = 2.0
_NO_RSSI = -1000
_OTHER_LINES = 3  # the header, the summary and the keys
_KEYS = "s sort, r reverse, arrows PgUp PgDn Home End scroll, q quit"


@dataclass
class _Rate:
    """Reads a second, over the last few samples of a counter."""

    samples: deque[tuple[float, int]] = field(
        default_factory=lambda: deque([(time.monotonic(), 0)], 16)
    )

    def at(self, now: float, count: int) -> float:
        self.samples.append((now, count))
        while len(self.samples) > 2 and now - self.samples[0][0] > _RATE_SECONDS:
            self.samples.popleft()
        then, before = self.samples[0]
        return (count - before) / max(now - then, REFRESH_SECONDS)


@dataclass
class _Row:
    last: TagRead
    order: int
    describe: Callable[[TagRead], str]
    reads: int = 0
    rate: _Rate = field(default_factory=_Rate)

    @functools.cached_property
    def gs1(self) -> str:
        return self.describe(self.last)

    @property
    def age(self) -> float:
        return max(time.time() - self.last.received_at, 0)

    def cells(self) -> dict[str, str]:
        tag, age = self.last, self.age
        return {
            "EPC": tag.epc.hex().upper() or "(empty)",
            "GS1": self.gs1,
            "Reads": str(self.reads),
            "RSSI": "-" if tag.rssi is None else str(tag.rssi),
            "Ant": "-" if tag.antenna is None else str(tag.antenna),
            "Seen": f"{age:.1f}s" if age < 100 else f"{age / 60:.0f}m",
            "Reads/s": f"{self.rate.at(time.monotonic(), self.reads):.0f}",
            "Data": (tag.data or b"").hex().upper(),
        }


class _Order(NamedTuple):
    name: str
    key: Callable[[_Row], Any]


_ORDERS = (
    _Order("arrival", lambda row: row.order),
    _Order("RSSI", lambda row: -(_NO_RSSI if row.last.rssi is None else row.last.rssi)),
    _Order("reads", lambda row: -row.reads),
    _Order("EPC", lambda row: row.last.epc),
    _Order("antenna", lambda row: row.last.antenna or 0),
    _Order("last seen", lambda row: -row.last.received_at),
)
_NUMBERS = ("Reads", "RSSI", "Ant", "Seen", "Reads/s")
_SHRINKING = {"GS1": 3, "Data": 8, "EPC": 8}
"""The columns that give way on a narrow terminal, in this order, and their least widths."""


class TagTable:
    """Lays out its own lines, since rich's table takes seconds for 10,000 rows."""

    def __init__(self, reader: Reader, describe: Callable[[TagRead], str] = gs1_text) -> None:
        self._reader, self._describe = reader, describe
        self._rows: OrderedDict[tuple[bytes, bytes | None], _Row] = OrderedDict()
        self._reads = self._tags = 0
        self._rate = _Rate()
        self._with_data = False
        self._orders, self._reversed = deque(_ORDERS), False
        self._top, self._page = 0, 1

    def add(self, tags: Iterable[TagRead]) -> None:
        for tag in tags:
            key = tag.epc, tag.data
            if (row := self._rows.get(key)) is None:
                row = self._rows[key] = _Row(tag, self._tags, self._describe)
                self._tags += 1
                self._with_data |= tag.data is not None
                if len(self._rows) > MAX_ROWS:
                    self._rows.popitem(last=False)
            self._rows.move_to_end(key)
            row.last, row.reads, self._reads = tag, row.reads + 1, self._reads + 1

    def press(self, key: str) -> None:
        steps = {
            **dict.fromkeys(("up", "k"), -1),
            **dict.fromkeys(("down", "j"), 1),
            **dict.fromkeys(("page up", "b"), -self._page),
            **dict.fromkeys(("page down", " "), self._page),
            **dict.fromkeys(("home", "g", "s", "r"), -MAX_ROWS),
            **dict.fromkeys(("end", "G"), MAX_ROWS),
        }
        self._scroll(steps.get(key, 0))
        if key == "s":
            self._orders.rotate(-1)
        elif key == "r":
            self._reversed = not self._reversed

    def render(self, height: int | None) -> Text | str:
        """Render what fits in `height` lines, or with `None` every row in full as plain text."""
        rows = sorted(self._rows.values(), key=lambda row: row.order)
        rows.sort(key=self._orders[0].key, reverse=self._reversed)
        if height is None:
            return "\n".join([*self._lines(rows, None), self._summary()])
        self._page = max(height - _OTHER_LINES, 1)
        self._scroll(0)
        if self._orders[0] is _ORDERS[0] and len(rows) > self._page:
            stale = time.time() - _STALE_SECONDS
            rows.sort(key=lambda row: row.last.received_at < stale)  # tags in view come first
        return self._picture(rows[self._top : self._top + self._page])

    def _scroll(self, rows: int) -> None:
        self._top = max(min(self._top + rows, len(self._rows) - self._page), 0)

    def _picture(self, rows: list[_Row]) -> Text:
        header, *lines = self._lines(rows, console().width)
        picture = Text(no_wrap=True, overflow="crop")
        picture.append(f"{header}\n", "bold")
        for row, line in zip(rows, lines, strict=True):
            picture.append(f"{line}\n", "dim" if row.age > _STALE_SECONDS else None)
        picture.append(self._summary(), "bold")
        if not self._reader.connected:
            picture.append("  link down, reconnecting", "red")
        elif hidden := len(self._rows) - len(rows):
            picture.append(f" (from row {self._top + 1}; {hidden} not shown)")
        order = self._orders[0].name + (" reversed" if self._reversed else "")
        return picture.append(f"\nBy {order}: {_KEYS}", "dim")

    def _summary(self) -> str:
        return (
            f"{printable(self._reader.info.model)}: {self._tags} tags, {self._reads} reads, "
            f"{self._rate.at(time.monotonic(), self._reads):.0f} reads/s"
        )

    def _lines(self, rows: list[_Row], width: int | None) -> list[str]:
        names = ["EPC", "GS1", *_NUMBERS, *(["Data"] if self._with_data else [])]
        table = [{name: name for name in names}, *(row.cells() for row in rows)]
        widths = {name: max(cell_len(cells[name]) for cells in table) for name in names}
        for name, least in _SHRINKING.items():
            if width is not None and name in widths:
                excess = max(sum(widths.values()) + len(names) - 1 - width, 0)
                widths[name] = max(widths[name] - excess, min(least, widths[name]))
        return [
            " ".join(_fitted(cells[name], widths[name], name) for name in names).rstrip()
            for cells in table
        ]


def _fitted(text: str, width: int, column: str) -> str:
    if column in _NUMBERS:
        return text.rjust(width)
    if cell_len(text) <= width:
        return set_cell_size(text, width)
    # Tags of one kind differ at the end, where the serial number is.
    return set_cell_size("…" + text[1 - width :], width)
