"""What `nur watch` shows to people: events as lines, and the live board."""

from collections import Counter, deque
from collections.abc import Callable, Iterable
from datetime import datetime

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from nur_async._text import printable
from nur_async.cli.live import gs1_text
from nur_async.services.commissioning.read_rate import PassageShare
from nur_async.services.commissioning.report import percent
from nur_async.services.tracking import (
    Arrived,
    Crossed,
    Departed,
    Direction,
    Moved,
    Passage,
    PresenceEvent,
)

Event = PresenceEvent | Passage | PassageShare

TOO_LOW = " (it may be too low)"
_LATEST_EVENTS = 8


def place_text(reader: str | None, antenna: int | None, zone: str | None) -> str:
    if zone is not None:
        return zone
    if antenna is None:
        return reader or "the reader"
    return f"antenna {antenna}" if reader is None else f"{reader}:{antenna}"


def event_line(event: Event) -> str:
    moment = datetime.fromtimestamp(event.time).time().isoformat("milliseconds")[:-2]
    if isinstance(event, PassageShare):
        found = f"{event.found} of {event.expected} expected tags ({percent(event.share)})"
        strays = f"{event.strays} not on the list{TOO_LOW * bool(event.problems)}"
        return f"{moment} share    passage {event.number}: {found}, {strays}"
    subject = "" if isinstance(event, Passage) else f"{event.epc.hex().upper()} "
    return printable(f"{moment} {type(event).__name__.lower():<8} {subject}{_details(event)}")


def _details(event: PresenceEvent | Passage) -> str:
    if isinstance(event, Crossed | Passage):
        door = f" at {event.portal}" if event.portal else ""
        if isinstance(event, Passage):
            agreeing = sum(crossed.direction == event.direction for crossed in event.crossings)
            return f"{event.direction}{door}, {agreeing} of {len(event.crossings)} tags"
        return f"{event.direction}{door}, confidence {event.confidence:.2f}"
    place = place_text(event.reader, event.antenna, event.zone)
    match event:
        case Moved():
            return f"{place_text(event.from_reader, event.from_antenna, event.from_zone)} > {place}"
        case Departed():
            return f"from {place}, after {event.dwell:.1f} s"
    return f"at {place}"


class Board:
    """The tags in view, the count in each zone and through the portals, and the latest events."""

    def __init__(self, present: Callable[[], list[PresenceEvent]], zones: Iterable[str]) -> None:
        self._present, self._zones = present, list(zones)
        self._latest: deque[Event] = deque(maxlen=_LATEST_EVENTS)
        self._crossings: Counter[Direction] = Counter()
        self._arrivals = 0

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            self._latest.append(event)
            self._arrivals += isinstance(event, Arrived)
            if isinstance(event, Passage):
                self._crossings.update(crossed.direction for crossed in event.crossings)
            elif isinstance(event, Crossed):
                self._crossings[event.direction] += 1

    def render(self, height: int | None) -> RenderableType:
        tags = self._present()
        latest = list(self._latest) if height is None else list(self._latest)[-(height // 3 or 1) :]
        room = len(tags) if height is None else max(height - len(latest) - 3, 1)
        summary = self._summary(tags)
        if len(tags) > room:
            summary.append(f" ({len(tags) - room} not shown)")
        lines = (Text(event_line(event), no_wrap=True, overflow="ellipsis") for event in latest)
        return Group(summary, _table(tags[-room:]), Text(), *lines)

    def _summary(self, tags: list[PresenceEvent]) -> Text:
        parts = [f"{len(tags)} present, {self._arrivals} arrived"]
        if self._zones:
            counts = Counter(tag.zone for tag in tags)
            parts.append(", ".join(f"{zone} {counts[zone]}" for zone in self._zones))
        if self._crossings:
            parts.append(", ".join(f"{self._crossings[way]} {way}" for way in Direction))
        return Text(printable(" | ".join(parts)), "bold", no_wrap=True)


def _table(tags: list[PresenceEvent]) -> Table:
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="bold")
    table.add_column("EPC", overflow="fold", no_wrap=all(len(tag.epc) <= 16 for tag in tags))
    table.add_column("GS1", overflow="ellipsis")
    table.add_column("Place", overflow="ellipsis")
    for header in ("Reads", "Peak", "Dwell"):
        table.add_column(header, justify="right", no_wrap=True)
    for tag in tags:
        table.add_row(
            Text(tag.epc.hex().upper() or "(empty)", "cyan"),
            Text(gs1_text(tag.epc, tag.pc), no_wrap=True),
            Text(printable(place_text(tag.reader, tag.antenna, tag.zone)), no_wrap=True),
            str(tag.reads),
            "-" if tag.peak_rssi is None else str(tag.peak_rssi),
            f"{tag.dwell:.0f}s",
        )
    return table
