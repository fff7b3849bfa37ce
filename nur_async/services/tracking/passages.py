"""Grouping a portal's crossings by the times at which its trigger input was active."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field

from nur_async.services.tracking.events import Crossed, Direction
from nur_async.services.tracking.stays import Stay

MAX_WAITING = 1000
"""Edges that wait for their batch, and passages that wait for their tags. The oldest go first."""
_BRIDGED_SECONDS = 0.5  # a beam gets through between two boxes
_REPORT_SECONDS = 1.0  # a read is reported when its round ends


@dataclass
class Span:
    """One passage so far. Its times are the host's, and only put reads and edges in order."""

    reader: str | None
    opened_at: float
    closed_at: float = math.inf
    crossings: list[Crossed] = field(default_factory=list)
    clocks_at_close: dict[str | None, float] = field(default_factory=dict)

    def overlaps(self, stay: Stay) -> bool:
        latest = self.closed_at + _REPORT_SECONDS
        return stay.first.time <= latest and stay.last_at >= self.opened_at

    def direction(self) -> Direction:
        votes = Counter(crossed.direction for crossed in self.crossings)
        if votes[Direction.IN] == votes[Direction.OUT]:
            return Direction.UNKNOWN
        return max(Direction.IN, Direction.OUT, key=votes.__getitem__)


class Spans:
    def __init__(self) -> None:
        self.waiting: deque[Span] = deque(maxlen=MAX_WAITING)
        self._edges: deque[tuple[float, bool, str | None]] = deque(maxlen=MAX_WAITING)

    def add_edge(self, at: float, active: bool, reader: str | None) -> None:
        self._edges.append((at, active, reader))

    def advance(self, until: float) -> None:
        """Apply the edges up to this time. They overtake reads that wait in a backlog."""
        while self._edges and self._edges[0][0] <= until:
            at, active, reader = self._edges.popleft()
            latest = self.waiting[-1] if self.waiting else None
            if not active:
                if latest and latest.closed_at == math.inf:
                    latest.closed_at = at
            elif latest and at - latest.closed_at < _BRIDGED_SECONDS:
                latest.closed_at = math.inf
                latest.clocks_at_close.clear()
            else:
                self.waiting.append(Span(reader, at))

    def owner(self, stay: Stay) -> Span | None:
        """Of the passages during a visit, the one nearest to its strongest read."""

        def distance(span: Span) -> float:
            return max(span.opened_at - stay.peak.time, stay.peak.time - span.closed_at)

        return min((s for s in self.waiting if s.overlaps(stay)), key=distance, default=None)
