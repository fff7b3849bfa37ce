"""Times in which a portal's reader did not watch, and what they mean for its passages.

A gap shows as host time that passes between two batches while the reader's watched time does not.
So an outage, a hang, a pause and a restart of the process all look alike, live and in a replay. A
forward step of the host's clock looks the same, and so a gap alone never splits a passage.
"""

import math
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
    has_ended: bool = True

    def describe(self) -> str:
        reader = "the reader" if self.reader is None else f"reader {self.reader}"
        bound = "up to" if self.has_ended else "the last"
        return (
            f"{reader} did not read for {bound} {self.end - self.start:.1f} s, "
            "so tags may be missing or belong to another passage"
        )


class Gaps:
    """The latest gaps of a portal's readers."""

    def __init__(self, heartbeat: float, readers: Iterable[str]) -> None:
        """Each of `readers` is expected from the first batch on, even if it never gives one."""
        self._heartbeat = heartbeat
        self._expected = list(readers)
        self._gaps: deque[Gap] = deque(maxlen=_GAPS_REMEMBERED)
        self._latest: dict[str | None, BatchTime] = {}
        self._steps: dict[str | None, deque[float]] = {}
        self._silent_since: dict[str | None, float] = {}
        """It is infinite for a reader whose next batch cannot be overdue."""

    def note(self, batch: Batch) -> Gap | None:
        """Take a batch, and return the gap that it ends, if any."""
        if batch.tags:
            at = batch.tags[-1].received_at
        else:
            at = batch.at if isinstance(batch, EmptyBatch | RecordedBatch) else 0.0
        if at and self._expected:
            unheard = set(self._expected) - {batch.reader, *self._latest}
            self.resume(sorted(unheard), at)
            self._expected = []
        before = self._latest.get(batch.reader)
        if not at:  # it was made by hand, and so shows only that its reader is there
            if before:
                at = before.at + max(batch.watched - before.watched, 0.0)
                self._latest[batch.reader] = BatchTime(at, batch.watched)
                self._silent_since[batch.reader] = math.inf
            return None
        self._silent_since[batch.reader] = at
        if before and self._may_have_cut_a_round(batch, before, at):
            return None
        self._latest[batch.reader] = BatchTime(at, batch.watched)
        if before is None:  # nothing else says yet how long its rounds take
            self._steps[batch.reader] = deque([batch.watched], maxlen=_STEPS_REMEMBERED)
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
        """Take these readers as last heard at this time, and their next streams as new."""
        for reader in readers:
            self._latest[reader], self._silent_since[reader] = BatchTime(at, 0.0), at
            self._steps[reader] = deque(maxlen=_STEPS_REMEMBERED)

    def remove(self, reader: str | None) -> None:
        """Expect no more batches from a reader. If it is added again, that ends a gap."""
        if latest := self._latest.get(reader):
            self._latest[reader], self._silent_since[reader] = BatchTime(latest.at, 0.0), math.inf

    def between(self, start: float, end: float) -> list[Gap]:
        """Return the gaps that have ended and that overlap this time, oldest first."""
        return [gap for gap in self._gaps if gap.start < end and gap.end > start]

    def still_open(self, at: float, began_before: float) -> Iterator[Gap]:
        """Yield a gap for each reader whose next batch is overdue at this time."""
        for reader, since in self._silent_since.items():
            if at - since > self._longest_step(reader) and since < began_before:
                yield Gap(reader, since, at, has_ended=False)

    def _longest_step(self, reader: str | None) -> float:
        return max([self._heartbeat, *self._steps[reader]]) + _LATE_BATCH

    def _may_have_cut_a_round(self, batch: Batch, before: BatchTime, at: float) -> bool:
        """Return whether a batch only marks an interruption that came within a usual round.

        Such a mark repeats the watched time, so only the next batch says how much was lost.
        """
        is_mark = batch.interrupted and not batch.tags and batch.watched == before.watched
        return is_mark and at - before.at <= self._longest_step(batch.reader)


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
