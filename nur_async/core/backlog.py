"""The bounded queues behind `async for`: a source's own, and one for each tee and tracker."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Generic, Literal, Protocol, Self, TypeAlias, TypeVar, cast

from nur_async import _checks as check
from nur_async._tasks import WaitQueue, release
from nur_async.errors import NurError, StreamError
from nur_async.gen2 import Batch

T = TypeVar("T")
Overflow: TypeAlias = Literal["pause", "drop_oldest"]
Decode: TypeAlias = Callable[[Any, float], Any]
"""Makes a `Batch`, or a list of items, from a report and the watched time at its arrival."""

DEFAULT_BUFFER = 100_000
# What may still arrive once the buffer is full: before the reader confirms the stop, and after.
OVERRUN_BYTES = 32 << 20
OVERRUN_BYTES_AFTER_STOP = 1 << 20
ENTRY_OVERHEAD_BYTES = 400
TURN_SECONDS = 0.002
"""A consumer with a backlog lets other tasks run this often. It looks at the clock in between."""
_ITEMS_PER_LOOK = 32
KEPT_FOR_A_LOOP = 10_000
"""Beside a tracker, a source keeps this many reads for a loop that has yet to begin."""


class EmptyBatch(Batch):
    """A batch without reads, with the time that those would have given it. It equals a `Batch`."""

    at = 0.0
    """The host's `time.time()` when it came."""

    def now(self) -> Self:
        """Note that it has come just now."""
        self.at = time.time()
        return self

    def _replace(self, **fields: Any) -> Self:
        changed = super()._replace(**fields)
        changed.at = self.at
        return changed


class BacklogSource(Protocol):
    """What a backlog needs of the `FanOut` that fills it."""

    own: "Backlog[Any]"
    own_buffer_is_small: bool
    turn_seconds: float

    def demand(self) -> None: ...

    def dropped(self, count: int) -> None: ...

    def changed(self) -> None: ...


class BacklogSharing(Protocol):
    """What a backlog and its tee need of their `Sharing`."""

    @property
    def dropped(self) -> int: ...

    def discard(self, error: NurError | None) -> None: ...


class Backlog(Generic[T]):
    """One consumer's queue. Reports wait undecoded, which is far smaller than their items.

    A wait can be cancelled only before anything is taken, so nothing is lost to it. Consumers
    that compete are served in turn.
    """

    def __init__(
        self, source: BacklogSource, decode: Decode, buffer: int, overflow: Overflow
    ) -> None:
        if overflow not in ("pause", "drop_oldest"):
            raise ValueError(f"overflow must be 'pause' or 'drop_oldest', not {overflow!r}")
        self._source, self._decode = source, decode
        self._limit = self._buffer = check.whole("buffer", buffer, 1, 10**9)
        self._overflow_rule, self._drop_oldest = overflow, overflow == "drop_oldest"
        self._reports: deque[tuple[Any, int, float]] = deque()
        self._weight = 0
        self._allowance = OVERRUN_BYTES
        self._error: NurError | None = None
        self._error_repeats = False
        self._waiters = WaitQueue(self._has_news)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._clock: Callable[[], float] = float
        self._turn_ends = 0.0
        # What has been decoded waits in these lists, last first. A consumer pops from a `ready`
        # one, which holds only as much as may be taken without a look at the clock.
        self.ready: list[T] = []
        self._items: list[T] = []
        self._items_came_in = Batch([])
        self.full = self.ended = False
        self.has_consumer = False
        self.sharing: BacklogSharing | None = None
        """The trackers that take the same reads as this backlog's own loops."""
        self.on_consumer: Callable[[Backlog[Any]], None] | None = None
        self.dropped = 0
        self.heartbeat: float | None = None
        """The consumer wants a batch at least this often, in watched seconds."""
        self.watched = 0.0
        """The watched time of the latest report."""

    # The source's side

    def put(self, report: Any, count: int, size: int, watched: float) -> None:
        """Queue a report of `count` items and `size` bytes, or a `Batch` that is decoded."""
        self._reports.append((report, count, watched))
        self._weight += count or 1  # empty reports take memory too
        self.watched = watched
        if self._waiters.waiting:
            release(self._waiters.waiting[0], True)
        if self._weight >= self._limit or self.full:
            self._overflow(size)

    def stretch_to(self, limit: int) -> bool:
        """Hold this much, unless the first consumer comes. Return whether that makes room."""
        if self._weight >= limit:
            return False
        self._limit, self.full = limit, False
        return True

    def source_stopped(self) -> None:
        if self.full:
            self._allowance = min(self._allowance, OVERRUN_BYTES_AFTER_STOP)

    def end(self, error: NurError | None = None) -> None:
        """End it. Consumers get what is queued, and then one of them gets `error`."""
        if not self.ended:
            self.ended, self.full, self._error = True, False, error
            self._waiters.wake_next()
            self._source.changed()

    def discard(self, error: NurError | None = None) -> None:
        """End it and drop what is queued. Whoever still comes gets `error`."""
        self.clear()
        self.end()
        if error:
            self._error, self._error_repeats = error, True
        if self.sharing:
            self.sharing.discard(error)

    def clear(self) -> None:
        for queue in (self._reports, self.ready, self._items):
            queue.clear()
        self._weight, self.full, self._allowance = 0, False, OVERRUN_BYTES

    # For `Sharing`

    @property
    def length(self) -> int:
        return self._weight + len(self._items) + len(self.ready)

    @property
    def is_small(self) -> bool:
        """Whether it is the source's own, with a small bound that nobody chose."""
        return self._source.own_buffer_is_small and self is self._source.own

    @property
    def is_awaited(self) -> bool:
        return bool(self._waiters.waiting)

    @property
    def idle_since(self) -> float | None:
        """The loop's time when a consumer last took a turn, if one ever has."""
        return self._turn_ends or None

    def copy(self) -> "Backlog[T]":
        """Return another backlog with the same bounds and contents, which gets no reports yet."""
        copy: Backlog[T] = Backlog(self._source, self._decode, self._buffer, self._overflow_rule)
        copy.fill_from(self)
        copy.ended, copy._error, copy._error_repeats = self.ended, self._error, self._error_repeats
        return copy

    def fill_from(self, other: "Backlog[T]") -> None:
        """Replace what is queued with what `other` has queued."""
        self.clear()
        self._reports += other.copy_reports()
        self._weight = sum(count or 1 for _, count, _ in self._reports)
        self.watched, self.dropped = other.watched, other.dropped
        self.full = other.full and not self.ended
        self._waiters.wake_next()

    def copy_reports(self) -> Iterator[tuple[Batch, int, float]]:
        """Yield a copy of each batch that waits, with its count and its watched time."""
        if rest := (self._items + self.ready)[::-1]:
            batch = self._items_came_in._replace(tags=cast(list[Any], rest))
            yield batch, len(rest), batch.watched
        self._reports = deque(  # decoded once, so that a damaged report is counted once
            (report if isinstance(report, Batch) else self._decode(report, watched), count, watched)
            for report, count, watched in self._reports
        )
        for batch, count, watched in self._reports:
            yield batch._replace(tags=list(batch.tags)), count, watched

    def await_consumer(self) -> None:
        """Count as unread until a consumer next takes from it."""
        self.has_consumer, self._loop, self._turn_ends = False, None, 0.0

    def keep_for_a_loop(self) -> None:
        """Keep reads, within a small bound, in case a loop begins. One that waits goes on."""
        if not self.is_awaited:
            self.await_consumer()
            self._limit = KEPT_FOR_A_LOOP if self.is_small else min(self._buffer, KEPT_FOR_A_LOOP)
            self._drop_oldest = False  # nobody would have lost those
            self.full = self._weight >= self._limit and not self.ended

    def stop_keeping(self) -> None:
        """Go back to the bound and the rule that it was made with."""
        self._limit, self._drop_oldest = self._buffer, self._overflow_rule == "drop_oldest"

    # The consumer's side

    async def refill(self) -> None:
        """Return with something in `ready`, or raise what ends the iteration."""
        ready, waiters = self.ready, self._waiters
        while not ready:
            has_more = self._reports or self._items
            must_wait = not has_more or waiters.waiting or self._clock() >= self._turn_ends
            while must_wait:
                ticket = self._join_waiters(self._reports or self._items or ready)
                try:
                    await ticket
                finally:
                    waiters.leave(ticket)
                must_wait = not self._was_served()
            while not (ready or self._items) and self._has_more():
                self._decode_items()
            count = 1 if waiters.waiting else _ITEMS_PER_LOOK
            ready += self._items[-count:]
            del self._items[-count:]

    async def next_batch(self) -> Batch:
        """Return the next report's batch, or raise what ends the iteration."""
        # The wait is written out here and in `refill`, since a coroutine more costs a tenth of
        # a small report's time.
        has_more = self._reports or self._items or self.ready
        must_wait = not has_more or self._waiters.waiting or self._clock() >= self._turn_ends
        while must_wait:  # if only to let other tasks run
            ticket = self._join_waiters(self._reports or self._items or self.ready)
            try:
                await ticket
            finally:
                self._waiters.leave(ticket)
            must_wait = not self._was_served()
        if self.ready or self._items:  # what a loop over single reads left of its batch
            rest: list[Any] = (self._items + self.ready)[::-1]
            self._items = []
            self.ready.clear()
            return self._items_came_in._replace(tags=rest)
        report, watched = self._take()
        batch: Batch = report if isinstance(report, Batch) else self._decode(report, watched)
        return batch

    def waiting(self) -> Iterator[tuple[Any, float]]:
        """Yield each report that waits, oldest first, with its watched time."""
        return ((report, watched) for report, _, watched in self._reports)

    def raise_error(self) -> None:
        """Raise the error that ended it, if no consumer has had it yet."""
        if error := self._error:
            if not self._error_repeats:
                self._error = None
            raise error

    def _has_more(self) -> object:
        return self._reports or self._items or self.ready

    def _has_news(self) -> object:
        return self.ended or self._has_more()

    def _was_served(self) -> bool:
        """Begin the turn of a consumer that was woken, if there is something for it."""
        if self._reports or self._items or self.ready:
            self._turn_ends = self._clock() + self._source.turn_seconds
            return True
        if self.ended:
            self.raise_error()
            raise StopAsyncIteration
        return False

    def _join_waiters(self, has_more: object) -> asyncio.Future[bool]:
        loop = asyncio.get_running_loop()
        if loop is not self._loop:
            if self.on_consumer:
                self.on_consumer(self)
                has_more = self._has_more()
            self.has_consumer = True
            self.stop_keeping()
            if not self.ended:
                self._source.demand()
                # Not at once, so that consumers which start together are all known by then.
                loop.call_soon(self._source.changed)
            self._loop, self._clock = loop, loop.time
        return self._waiters.join(loop, has_more or self.ended)

    def _decode_items(self) -> None:
        report, watched = self._take()
        decoded: Any = report if isinstance(report, Batch) else self._decode(report, watched)
        if isinstance(decoded, Batch):
            self._items_came_in, decoded = decoded, decoded.tags
        self._items = decoded[::-1]

    def _take(self) -> tuple[Any, float]:
        report, count, watched = self._reports.popleft()
        self._weight -= count or 1
        if self.full and not self._reports:
            self.full, self._allowance = False, OVERRUN_BYTES
            self._source.changed()
        return report, watched

    def _overflow(self, size: int) -> None:
        if self._drop_oldest:
            while self._weight > self._limit and len(self._reports) > 1:
                _, count, _ = self._reports.popleft()
                self._weight -= count or 1
                self.dropped += count
                self._source.dropped(count)
        elif not self.full:
            self.full = True
            self._source.changed()
        else:
            self._allowance -= size + ENTRY_OVERHEAD_BYTES
            if self._allowance < 0:
                self.end(
                    StreamError("the reader ignores the stop, and the stream's buffer is full")
                )
