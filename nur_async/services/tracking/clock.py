"""One reader's time, as its batches tell it. No I/O.

Time is `Batch.watched`, which stands still while the reader is paused or out of reach, and travels
with the reads. So neither an outage, a backlog nor a step of the host's clock is taken for silence.

A reader serves its antennas in turn and reports after each, so silence only counts once every
antenna has had a turn. An antenna that reports again proves that. In an empty field it takes as
many batches as used to pass between two reports of one antenna.

After an interruption the reader goes on with any antenna. `Batch.interrupted` says so, and the
count then starts anew. An empty batch that repeats the time of the one before says the same.
"""

import heapq
import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from nur_async.core.backlog import EmptyBatch
from nur_async.events import InputChanged
from nur_async.gen2 import Batch

T = TypeVar("T")

_USUAL_ANTENNAS = 4
_MOST_ANTENNAS = 32
_CYCLES_REMEMBERED = 8
_SLOTS_PER_TIMEOUT = 16
_WALL_TOLERANCE = 1.0


class RecordedBatch(Batch):
    """A batch of a replay, with what a live run would learn from the host and the reader."""

    at: float = 0.0
    """The host's `time.time()` when it was recorded."""
    inputs: Sequence[InputChanged] = ()
    """The inputs that changed since the batch before."""
    is_heartbeat = False
    follows_silence = True
    """A long gap before it was silence and no slow round, so heartbeats may be added in it."""


def recorded(batch: Batch, at: float, *, is_heartbeat: bool = False) -> RecordedBatch:
    result = RecordedBatch(*batch)
    result.at, result.is_heartbeat = at, is_heartbeat
    return result


class ReaderClock:
    """Seconds watched and batches counted, through any number of streams."""

    def __init__(self, timeout: float) -> None:
        self.now = 0.0
        self.turn = 0
        """The number of the latest batch."""
        self.cycle = _USUAL_ANTENNAS
        """Within this many batches every antenna has a turn."""
        self.all_served_since = -1
        """Every antenna has had a turn since the batch of this number, or with 0 the start."""
        self._timeout = timeout
        self._watched = 0.0
        self._last_turns: dict[int | None, int] = {}
        self._cycles: deque[int] = deque(maxlen=_CYCLES_REMEMBERED)
        self._reports_empty_turns = False
        self._resumed_at = -1
        self._wall_at_zero = -math.inf

    def advance(self, batch: Batch) -> None:
        """Count the batch's time and its turn."""
        step = self._step(batch)
        if batch.watched < self._watched:
            self._start_over()
        self.now += step
        self._watched = batch.watched
        if not batch.tags:
            if batch.interrupted or (step == 0 and batch.rounds is None):
                # The stream marks an interruption only if a whole cycle has passed since the last.
                self.all_served_since = max(self.all_served_since, self._resumed_at)
                self._start_over()
                return
            if (batch.stopped or batch.rounds == 0) and not self._reports_empty_turns:
                # A stream that hides its empty turns still gives the one that ends the reader's
                # run, and one that failed. Neither says how many turns have passed.
                return
        self.turn += 1
        if batch.tags:
            self._wall_at_zero = batch.tags[-1].received_at - self.now
            self._count_turns({read.antenna for read in batch.tags})
        elif batch.rounds is not None:
            self._reports_empty_turns = True
        elif step >= self._timeout:  # no turn without tags is that long
            self.all_served_since = self.turn - 1
        # Empty turns may be far quicker than the others, and then go unreported. So the count
        # that was learnt says nothing about a cycle in which more antennas have tags to read.
        is_quick = step * _MOST_ANTENNAS < self._timeout
        turns = _MOST_ANTENNAS if batch.tags or is_quick else self.cycle
        if self.turn - turns >= max(self._resumed_at, 0):
            self.all_served_since = max(self.all_served_since, self.turn - turns)

    def expect(self, antenna: int | None) -> None:
        """Count an antenna into the cycle before it has reported."""
        self._last_turns.setdefault(antenna, 0)
        self.cycle = max(self.cycle, len(self._last_turns))

    def end_stream(self) -> None:
        """Take the next batch as the first of a new stream."""
        self._watched = 0.0
        self._start_over()

    def wall_time(self, batch: Batch) -> float:
        """Return the host's time for the latest batch.

        An empty batch's is worked out from the latest read, so that a replay finds the very same
        time, unless an outage has made that wrong.
        """
        if batch.tags and batch.tags[-1].received_at:
            return batch.tags[-1].received_at
        host = batch.at if isinstance(batch, RecordedBatch | EmptyBatch) else time.time()
        expected = self._wall_at_zero + self.now
        return expected if host - expected < _WALL_TOLERANCE else host

    def earliest_time(self, batch: Batch) -> float:
        """Return the earliest host time that the next batch can have, even in a backlog."""
        if batch.tags:
            return batch.tags[-1].received_at
        if isinstance(batch, RecordedBatch):
            return batch.at
        return self._wall_at_zero + self.now + self._step(batch)

    def _step(self, batch: Batch) -> float:
        step = batch.watched - self._watched
        return step if step >= 0 else batch.watched  # a new stream counts from 0

    def _start_over(self) -> None:
        self.turn += 1
        self._resumed_at = self.turn
        self._last_turns = dict.fromkeys(self._last_turns, 0)

    def _count_turns(self, antennas: set[int | None]) -> None:
        for antenna in antennas:
            if previous := self._last_turns.get(antenna):
                self.all_served_since = max(self.all_served_since, previous)
                self._cycles.append(self.turn - previous)
            self._last_turns[antenna] = self.turn
        most = max(_USUAL_ANTENNAS, len(self._last_turns))
        if not self._cycles:
            self.cycle = most
        elif self._reports_empty_turns:
            self.cycle = min(*self._cycles, _MOST_ANTENNAS)
        else:  # heartbeats stand for the empty turns, so the count varies by one
            self.cycle = min(min(self._cycles) + 1, most)


class Timers(Generic[T]):
    """A timer wheel in a reader's time: items by the slot in which they are due."""

    def __init__(self, timeout: float) -> None:
        self._slot_seconds = timeout / _SLOTS_PER_TIMEOUT
        self._items: dict[int, dict[T, None]] = {}
        self._slots: list[int] = []

    def add(self, item: T, when: float) -> int:
        """Schedule an item and return its slot, which `remove` needs."""
        slot = math.floor(when / self._slot_seconds) + 1
        if slot not in self._items:
            self._items[slot] = {}
            heapq.heappush(self._slots, slot)
        self._items[slot][item] = None
        return slot

    def remove(self, item: T, slot: int) -> None:
        self._items.get(slot, {}).pop(item, None)

    def waiting(self) -> list[T]:
        return [item for items in self._items.values() for item in items]

    def take_due(self, now: float) -> Iterator[T]:
        """Yield the items that are due. One added meanwhile for `now` or later is not."""
        current = math.floor(now / self._slot_seconds)
        while self._slots and self._slots[0] <= current:
            yield from self._items.pop(heapq.heappop(self._slots))
