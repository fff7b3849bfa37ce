"""Which share of the expected tags each passage through a door read. No I/O."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nur_async.services.plain import plain, utc
from nur_async.services.tags.comparing import (
    CountedTag,
    compare_tags,
    is_listed,
    list_problems,
    unnamed_missing,
)
from nur_async.services.tags.faults import problem_cell
from nur_async.services.tags.lists import ListRow
from nur_async.services.tracking.events import (
    Arrived,
    Departed,
    Direction,
    Passage,
    PresenceEvent,
)


@dataclass(frozen=True)
class Item:
    """A tag of the list, or a product that it has a quantity of."""

    epc: bytes | None = None
    gtin: str | None = None
    serial: str | None = None
    sscc: str | None = None
    uri: str | None = None
    row: int | None = None
    other_columns: Mapping[str, str] = field(default_factory=dict, compare=False)

    def __str__(self) -> str:
        item = " / ".join(filter(None, (self.gtin, self.serial)))
        name = plain(self.epc) or self.uri or item or self.sscc
        return ", ".join([str(name), *self.other_columns.values()])


@dataclass(frozen=True, kw_only=True)
class PassageShare:
    """What one passage read of the list."""

    number: int
    time: float
    portal: str | None
    direction: Direction | None
    found: int
    expected: int
    strays: int
    missing: Mapping[Item, int]
    problems: Sequence[str] = ()
    """What has been wrong so far, and may have lowered this share or hidden a passage."""

    @property
    def share(self) -> float:
        return self.found / self.expected

    def as_json(self) -> dict[str, Any]:
        return {
            "event": "share",
            "time": utc(self.time),
            "portal": self.portal,
            "direction": plain(self.direction),
            "passage": self.number,
            "found": self.found,
            "expected": self.expected,
            "share": round(self.share, 6),
            "strays": self.strays,
            "missing": [plain(item) | {"count": count} for item, count in self.missing.items()],
        } | problem_cell(self.problems)


class ReadRate:
    """Compares each passage with a list, and adds up the misses.

    With a trigger, the passages are the portal's. Without one, a passage lasts from the arrival of
    a listed tag until all have departed. If some stay in range, it ends when another comes back.
    """

    def __init__(self, rows: Sequence[ListRow], has_trigger: bool) -> None:
        self._rows, self._has_trigger = rows, has_trigger
        self._is_listed = is_listed(rows)
        self._seen: dict[bytes, PresenceEvent] = {}
        self._present: dict[bytes, PresenceEvent] = {}
        """The listed tags in range."""
        self._gone: set[bytes] = set()
        self._last_time = 0.0
        self.passages = self.complete = self.found = self.expected = 0
        self.misses: Counter[Item] = Counter()
        self.source_problems: Callable[[], Sequence[str]] = tuple
        """Says what has been wrong with the readers or the recording so far."""

    @property
    def problems(self) -> list[str]:
        """Sentences that say why the rate may be wrong."""
        return [*self.source_problems(), *list_problems(self._rows)]

    def update(self, events: Iterable[object]) -> Iterator[PassageShare]:
        """Yield a result for each passage that these events end."""
        for event in events:
            if self._has_trigger:
                if isinstance(event, Passage):
                    yield self._judge(event.crossings, event.time, event.portal, event.direction)
            elif isinstance(event, Arrived):
                yield from self._arrived(event)
            elif isinstance(event, Departed):
                yield from self._departed(event)

    def finish(self) -> Iterator[PassageShare]:
        """Yield the result of a passage without a trigger that the end of the reads has cut off."""
        if self._present or self._gone:
            yield self._end_passage()
            self._present.clear()

    def _arrived(self, event: Arrived) -> Iterator[PassageShare]:
        if event.epc in self._gone and len(self._gone) > len(self._present):
            yield self._end_passage()
        if self._is_listed(event.epc, event.pc):
            self._gone.discard(event.epc)
            self._present[event.epc] = event
            self._last_time = event.time
        self._seen[event.epc] = event

    def _departed(self, event: Departed) -> Iterator[PassageShare]:
        if self._present.pop(event.epc, None):
            self._gone.add(event.epc)
            self._last_time = event.last.time if event.last else event.time
            if not self._present:
                yield self._end_passage()
        elif not self._present:  # a stray between two passages
            self._seen.pop(event.epc, None)

    def _end_passage(self) -> PassageShare:
        seen, self._seen, self._gone = self._seen, dict(self._present), set()
        return self._judge(seen.values(), self._last_time, None, None)

    def _judge(
        self,
        tags: Iterable[PresenceEvent],
        time: float,
        portal: str | None,
        direction: Direction | None,
    ) -> PassageShare:
        count = compare_tags(self._rows, tags)
        missing = Counter(_item(tag) for tag in count.tags if tag.status == "missing")
        for total, short in unnamed_missing(count):
            missing[Item(gtin=total.gtin, other_columns=total.other_columns)] = short
        found = sum(total.found or 0 for total in count.totals)
        self.passages += 1
        self.complete += not missing
        self.found += found
        self.expected += found + missing.total()
        self.misses.update(missing)
        return PassageShare(
            number=self.passages,
            time=time,
            portal=portal,
            direction=direction,
            found=found,
            expected=found + missing.total(),
            strays=sum(total.unexpected or 0 for total in count.totals),
            missing=missing,
            problems=self.problems,
        )


def _item(tag: CountedTag) -> Item:
    return Item(tag.epc, tag.gtin, tag.serial, tag.sscc, tag.uri, tag.row, tag.other_columns)
