"""Grouping a portal's crossings by the times at which its trigger input was active.

An edge has only the host's time, which can step. So the reads on either side of it give it a place
on each reader's watched clock, and visits are compared with it there.
"""

import math
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from nur_async.services.tracking.events import Crossed, Direction
from nur_async.services.tracking.visits import Visit

MAX_WAITING = 1000
"""Edges that wait for their batch, and passages that wait for their tags. The oldest go first."""
CUT_SHORT = "the reads ended while the input was active, so tags may be missing"
ENDED_EARLY = "the reads ended just after the input cleared, so tags may be missing"
_BRIDGED_SECONDS = 0.5  # a beam gets through between two boxes
_REPORT_SECONDS = 1.0  # a read is reported when its round ends
_LEAST_STEP = 0.25  # the host's clock may seem to lose this much without having stepped


class BatchTime(NamedTuple):
    """A batch's time on the host's clock and on its reader's."""

    at: float
    watched: float

    def watched_at(self, at: float) -> float:
        """Return the reader's time at another host time, if both clocks ran evenly."""
        return self.watched + (at - self.at)


@dataclass
class Edge:
    """A change of the trigger input."""

    at: float
    active: bool
    reader: str | None
    placed: dict[str | None, float] = field(default_factory=dict)
    """Its time on the clock of each reader that has given reads since."""
    earliest: dict[str | None, float] = field(default_factory=dict)
    """Each reader's clock when it was applied."""

    def watched(self, reader: str | None) -> float:
        # Without a place, it came after all of that reader's reads so far.
        return self.placed.get(reader, self.earliest.get(reader, -math.inf))

    def place(self, reader: str | None, before: BatchTime, after: BatchTime) -> None:
        """Place the edge on a reader's clock, unless it came after both of these batches."""
        from_before = min(before.watched_at(self.at), after.watched)
        has_stepped_back = before.watched_at(after.at) < after.watched - _LEAST_STEP
        if self.at <= after.at:
            from_after = after.watched_at(self.at)
            self.placed[reader] = from_after if from_after >= before.watched else from_before
        elif has_stepped_back and self.at >= before.at:
            self.placed[reader] = from_before


@dataclass
class PendingPassage:
    """One passage so far."""

    opened: Edge
    closed: Edge | None = None
    crossings: list[Crossed] = field(default_factory=list)
    clocks_at_close: dict[str | None, float] = field(default_factory=dict)
    close_noticed_at: float | None = None
    """The host's time of the first batch that found it closed."""
    is_reported: bool = False
    """It waits on only so that its slower tags do not join the next passage."""
    is_presumed: bool = False
    """It stands for a gap, in which the input may have been active unseen."""
    problems: tuple[str, ...] = ()
    """Those that no gap of this run accounts for."""

    @property
    def reader(self) -> str | None:
        return self.opened.reader

    def overlaps(self, visit: Visit) -> bool:
        last_reader = visit.last.antenna.reader.name
        began_in_time = visit.first_seen <= self._end(visit.first.reader) + _REPORT_SECONDS
        is_placed = last_reader in self.opened.placed
        return began_in_time and is_placed and visit.last.seen >= self.opened.watched(last_reader)

    def distance(self, visit: Visit) -> float:
        """Return the seconds between the passage and the visit's strongest read."""
        reader, peak = visit.peak.reader, visit.peak_seen
        return max(self.opened.watched(reader) - peak, peak - self._end(reader))

    def _end(self, reader: str | None) -> float:
        return self.closed.watched(reader) if self.closed else math.inf


def commonest_direction(crossings: Iterable[Crossed]) -> Direction:
    votes = Counter(crossed.direction for crossed in crossings)
    if votes[Direction.IN] == votes[Direction.OUT]:
        return Direction.UNKNOWN
    return max(Direction.IN, Direction.OUT, key=votes.__getitem__)


class PendingPassages:
    """The passages that have begun, and whose tags may still be in range."""

    def __init__(self, report_after: float | None) -> None:
        self._report_after = math.inf if report_after is None else report_after
        self.waiting: deque[PendingPassage] = deque(maxlen=MAX_WAITING)
        self.presumed: deque[PendingPassage] = deque(maxlen=MAX_WAITING)
        self._edges: deque[Edge] = deque(maxlen=MAX_WAITING)
        self._clocks: dict[str | None, float] = {}
        self._latest_reads: dict[str | None, BatchTime] = {}

    def add_edge(self, at: float, active: bool, reader: str | None) -> None:
        edge = Edge(at, active, reader)
        for name, reads in self._latest_reads.items():
            if 0 <= reads.at - at <= _REPORT_SECONDS:  # those reads have overtaken it
                edge.placed[name] = reads.watched_at(at)
        self._edges.append(edge)

    def presume(self, reader: str | None, start: float, end: float) -> None:
        """Add a passage for a gap that has just ended, to take tags which cross in no other."""
        clocks = {reader: 0.0} | self._clocks
        last_rounds = {name: clock - _REPORT_SECONDS for name, clock in clocks.items()}
        opened, closed = Edge(start, True, reader, last_rounds), Edge(end, False, reader, clocks)
        self.presumed.append(PendingPassage(opened, closed, is_presumed=True))

    def advance(self, reader: str | None, batch: BatchTime, has_reads: bool) -> None:
        """Apply the edges up to this batch. They overtake reads that wait in a backlog."""
        before = self._latest_reads.setdefault(reader, batch)
        if has_reads:
            self._latest_reads[reader] = batch
            for edge in self._all_edges():
                if reader not in edge.placed:
                    edge.place(reader, before, batch)
        # Edges are in order, so one that is due takes along those from before a step of the clock.
        due = (n for n, e in enumerate(self._edges, 1) if e.at <= batch.at or reader in e.placed)
        for _ in range(max(due, default=0)):
            self._apply(self._edges.popleft(), {reader: batch.watched})
        self._clocks[reader] = batch.watched

    def due_at(self, at: float) -> list[PendingPassage]:
        """Return the passages whose `report_after` has run out by this time of the host."""

        def is_due(edge: Edge | None) -> bool:
            return edge is not None and not edge.active and edge.at + self._report_after <= at

        if any(map(is_due, self._edges)) or any(is_due(p.closed) for p in self.unreported()):
            while self._edges and self._edges[0].at <= at:
                self._apply(self._edges.popleft(), {})
        return [passage for passage in self.unreported() if is_due(passage.closed)]

    def unreported(self) -> list[PendingPassage]:
        return [passage for passage in self.waiting if not passage.is_reported]

    def are_all_reported(self) -> bool:
        return not (self._edges or self.unreported())

    def latest(self) -> PendingPassage | None:
        """Return the newest passage that is not reported, even if no batch has come in it yet."""
        if unreported := self.unreported():
            return unreported[-1]
        return next((PendingPassage(edge) for edge in self._edges if edge.active), None)

    def close_for(self, reader: str | None, at: float) -> None:
        """Apply every edge, and close the passage whose input this reader has."""
        self.finish()
        if self.waiting and self.waiting[-1].reader == reader and not self.waiting[-1].closed:
            self.waiting[-1].problems += (CUT_SHORT,)
            self._apply(Edge(at, False, reader), {})

    def finish(self) -> None:
        while self._edges:
            self._apply(self._edges.popleft(), {})

    def owner(self, visit: Visit) -> PendingPassage | None:
        """Return the passage during a visit that is nearest to its strongest read."""
        for passages in (self.unreported() if visit.reported else self.waiting, self.presumed):
            if during := [passage for passage in passages if passage.overlaps(visit)]:
                return min(during, key=lambda passage: passage.distance(visit))
        return None

    def _all_edges(self) -> Iterator[Edge]:
        for passage in self.waiting:
            yield from filter(None, (passage.opened, passage.closed))
        yield from self._edges

    def _apply(self, edge: Edge, clocks: dict[str | None, float]) -> None:
        edge.earliest = dict(self._clocks)
        latest = self.waiting[-1] if self.waiting else None
        if not edge.active:
            if latest and not latest.closed:
                latest.closed, latest.clocks_at_close = edge, clocks
        elif latest and self._continues(latest, edge):
            latest.closed, latest.clocks_at_close, latest.close_noticed_at = None, {}, None
        else:
            self.waiting.append(PendingPassage(edge))

    def _continues(self, passage: PendingPassage, edge: Edge) -> bool:
        if passage.closed is None:
            return True
        watched = [
            self._clocks.get(name, then) - then for name, then in passage.clocks_at_close.items()
        ]
        gap = max([edge.at - passage.closed.at, *watched])
        return gap < min(_BRIDGED_SECONDS, self._report_after) and not passage.is_reported
