"""The live displays: the table of tags, and the signal bar."""

import asyncio
import contextlib
import time
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from nur_async._tasks import cancel_and_wait
from nur_async._text import printable
from nur_async.cli.output import console
from nur_async.client.reader import Reader
from nur_async.gen2 import TagRead
from nur_async.services.gs1 import decode_epc

MAX_ROWS = 10_000
_REFRESH_SECONDS = 0.2
_RATE_SECONDS = 2.0
_STALE_SECONDS = 2.0
_WEAKEST_DBM, _STRONGEST_DBM = -80, -30


@contextlib.asynccontextmanager
async def live(
    render: Callable[[int | None], RenderableType],
) -> AsyncIterator[None]:
    """Redraw while the block runs, and leave the last picture. `render` gets the free height."""
    screen = console()

    async def redraw(display: Live) -> None:
        while True:
            display.update(render(screen.height - 1), refresh=True)
            await asyncio.sleep(_REFRESH_SECONDS)

    try:
        if not screen.is_terminal:
            yield
            return
        with Live(console=screen, auto_refresh=False, transient=True) as display:
            task = asyncio.create_task(redraw(display))
            try:
                yield
            finally:
                await cancel_and_wait(task)
    finally:
        with contextlib.suppress(OSError):  # the terminal may be gone
            screen.print(render(None))


def gs1_text(tag: TagRead | bytes, pc: int | None = None) -> str:
    if not (found := decode_epc(tag, pc=pc)):
        return "not GS1"
    if found.gtin:
        return printable(f"{found.gtin} {found.serial}")
    if found.sscc:
        return f"SSCC {found.sscc}"
    if found.uri.startswith("urn:"):
        return printable(found.uri.removeprefix("urn:epc:id:"))
    return printable(found.element_string or "")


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
        return (count - before) / max(now - then, _REFRESH_SECONDS)


@dataclass
class _Row:
    last: TagRead
    order: int
    reads: int = 0
    rate: _Rate = field(default_factory=_Rate)


class TagTable:
    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._rows: OrderedDict[tuple[bytes, bytes | None], _Row] = OrderedDict()
        self._reads = self._tags = 0
        self._rate = _Rate()
        self._with_data = False

    def add(self, tags: Iterable[TagRead]) -> None:
        for tag in tags:
            key = tag.epc, tag.data
            if (row := self._rows.get(key)) is None:
                row = self._rows[key] = _Row(tag, self._tags)
                self._tags += 1
                self._with_data |= tag.data is not None
                if len(self._rows) > MAX_ROWS:
                    self._rows.popitem(last=False)
            self._rows.move_to_end(key)
            row.last, row.reads, self._reads = tag, row.reads + 1, self._reads + 1

    def render(self, height: int | None) -> RenderableType:
        now, wall = time.monotonic(), time.time()
        room = len(self._rows) if height is None else max(height - 2, 1)
        # In order of arrival, to keep still; but when rows are short, tags in view come first.
        rows = sorted(
            self._rows.values(),
            key=lambda r: (
                wall - r.last.received_at > _STALE_SECONDS and len(self._rows) > room,
                r.order,
            ),
        )
        table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="bold")
        # A usual EPC is never folded: when the terminal is narrow, the other columns give way.
        usual = all(len(row.last.epc) <= 16 for row in islice(rows, room))
        table.add_column("EPC", overflow="fold", no_wrap=usual)
        table.add_column("GS1", overflow="ellipsis")
        for header in ("Reads", "RSSI", "Ant", "Seen", "Reads/s"):
            table.add_column(header, justify="right", no_wrap=True)
        if self._with_data:
            table.add_column("Data", overflow="fold")
        for row in islice(rows, room):
            tag, age = row.last, max(wall - row.last.received_at, 0)
            table.add_row(
                Text(tag.epc.hex().upper() or "(empty)", "cyan"),
                Text(gs1_text(tag), no_wrap=True),
                str(row.reads),
                "-" if tag.rssi is None else str(tag.rssi),
                "-" if tag.antenna is None else str(tag.antenna),
                f"{age:.1f}s" if age < 100 else f"{age / 60:.0f}m",
                f"{row.rate.at(now, row.reads):.0f}",
                *[(tag.data or b"").hex().upper()] * self._with_data,
                style="dim" if age > _STALE_SECONDS else None,
            )
        summary = Text(
            f"{printable(self._reader.info.model)}: {self._tags} tags, {self._reads} reads, "
            f"{self._rate.at(now, self._reads):.0f} reads/s",
            "bold",
            no_wrap=True,
        )
        if len(rows) > room:
            summary.append(f" ({len(rows) - room} not shown)")
        if height is not None and not self._reader.connected:
            summary.append("  link down, reconnecting", "red")
        return Group(table, summary)


class SignalBar:
    def __init__(self, epc: bytes) -> None:
        self._epc = epc
        self._last: TagRead | None = None

    def add(self, tags: Iterable[TagRead]) -> None:
        for tag in tags:
            self._last = tag

    def render(self, height: int | None) -> RenderableType:
        tag = self._last
        rssi = tag.rssi if tag and time.time() - tag.received_at < 1 else None
        level = 0 if rssi is None else max(rssi - _WEAKEST_DBM, 1)
        line = Table.grid(padding=(0, 1))
        bar = ProgressBar(_STRONGEST_DBM - _WEAKEST_DBM, level, width=36, complete_style="green")
        line.add_row(self._epc.hex().upper(), bar, "not seen" if rssi is None else f"{rssi} dBm")
        return line
