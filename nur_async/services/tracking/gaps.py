"""Times in which a portal's reader did not watch, and what they mean for its passages.

A gap shows as host time that passes between two batches while the reader's watched time does not.
So an outage, a hang, a pause and a restart of the process all look alike, live and in a replay. A
forward step of the host's clock looks the same, and so a gap alone never splits a passage.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from nur_async.core.backlog import EmptyBatch
from nur_async.gen2 import Batch
from nur_async.services.tracking.clock import RecordedBatch
from nur_async.services.tracking.events import Crossed, Direction, Passage
from nur_async.services.tracking.passages import BatchTime, commonest_direction

_SHORTEST_GAP = 0.5
_GAPS_REMEMBERED = 32
_STEPS_REMEMBERED = 16
_LATE_BATCH = 0.15  # a batch may take so much longer than the slowest before it
_SECONDS_A_READ = 0.01  # at most, on a reader that does not say when its tags answered


@dataclass
class Gap:
    """A span of the host's time."""

    reader: str | None
    start: float
    end: float
    under_way: Mapping[bytes, Direction] = field(default_factory=dict)
    """The tags of the passage that was open at its start, if it may hide that passage's end."""

    def describe(self) -> str:
        reader = "the reader" if self.reader is None else f"reader {self.reader}"
        return (
            f"{reader} did not read for up to {self.end - self.start:.1f} s, "
            "so tags may be missing or belong to another passage"
        )


class Gaps:
    """The latest gaps of a portal's readers."""

    def __init__(self, heartbeat: float) -> None:
        self._heartbeat = heartbeat
        self._gaps: deque[Gap] = deque(maxlen=_GAPS_REMEMBERED)
        self._latest: dict[str | None, BatchTime] = {}
        self._steps: dict[str | None, deque[float]] = {}
        self._untimed: set[str | None] = set()

    def note(self, batch: Batch) -> Gap | None:
        """Take a batch, and return the gap that it ends, if any."""
        if batch.tags:
            at = batch.tags[-1].received_at
        else:
            at = batch.at if isinstance(batch, EmptyBatch | RecordedBatch) else 0.0
        before = self._latest.get(batch.reader)
        if not at:  # it was made by hand, and so shows only that its reader is there
            if before:
                at = before.at + max(batch.watched - before.watched, 0.0)
                self._latest[batch.reader] = BatchTime(at, batch.watched)
                self._untimed.add(batch.reader)
            return None
        self._untimed.discard(batch.reader)
        self._latest[batch.reader] = BatchTime(at, batch.watched)
        if before is None:
            self._steps[batch.reader] = deque(maxlen=_STEPS_REMEMBERED)
            return None
        is_new_stream = batch.watched < before.watched
        watched = batch.watched if is_new_stream else batch.watched - before.watched
        elapsed = at - before.at
        # Watched time leaves out most of a round that is suddenly long, as when a pallet comes.
        if elapsed - watched < _SHORTEST_GAP or elapsed - _round_seconds(batch) < _SHORTEST_GAP:
            self._steps[batch.reader].append(elapsed)
            return None
        self._gaps.append(Gap(batch.reader, before.at, at))
        return self._gaps[-1]

    def resume(self, readers: Iterable[str], at: float) -> None:
        """Take these readers as last heard at this time, in an earlier run."""
        for reader in readers:
            self._latest[reader] = BatchTime(at, 0.0)
            self._steps[reader] = deque(maxlen=_STEPS_REMEMBERED)

    def forget(self, reader: str | None) -> None:
        """Expect no more batches from a reader."""
        self._latest.pop(reader, None)

    def between(self, start: float, end: float) -> list[Gap]:
        """Return the gaps that have ended and that overlap this time, oldest first."""
        return [gap for gap in self._gaps if gap.start < end and gap.end > start]

    def still_open(self, at: float, began_before: float) -> Iterator[Gap]:
        """Yield a gap for each reader whose next batch is overdue at this time."""
        for reader, latest in self._latest.items():
            usual = max([self._heartbeat, *self._steps[reader]])
            is_overdue = at - latest.at > usual + _LATE_BATCH and reader not in self._untimed
            if is_overdue and latest.at < began_before:
                yield Gap(reader, latest.at, at)


def _round_seconds(batch: Batch) -> float:
    """Return for how long the reader can have been busy with a batch's reads."""
    timed = max((read.received_at - read.seen_at for read in batch.tags), default=0.0)
    return timed or _SECONDS_A_READ * len(batch.tags)


def split_at_gaps(passage: Passage, gaps: Sequence[Gap]) -> list[Passage]:
    """Return a passage for each load, where the input may have cleared unseen between two."""
    passages = []
    for gap in gaps:
        if not (gap.under_way and passage.opened_at <= gap.start <= passage.time):
            continue
        earlier = [one for one in passage.crossings if _was_over_before(one, gap)]
        later = [one for one in passage.crossings if not _was_over_before(one, gap)]
        moved = [one for one in later if one.direction != Direction.UNKNOWN]
        is_same_load = any(gap.under_way.get(one.epc) == Direction.UNKNOWN for one in moved)
        if moved and not is_same_load:
            passages.append(_part(passage, earlier, passage.opened_at, gap.start))
            passage = _part(passage, later, min(gap.end, passage.time), passage.time)
    return [*passages, passage]


def _was_over_before(crossed: Crossed, gap: Gap) -> bool:
    assert crossed.last
    return crossed.last.time <= gap.start or gap.under_way.get(crossed.epc) == crossed.direction


def _part(passage: Passage, crossings: list[Crossed], opened_at: float, time: float) -> Passage:
    direction = commonest_direction(crossings)
    return replace(
        passage, opened_at=opened_at, time=time, direction=direction, crossings=tuple(crossings)
    )
