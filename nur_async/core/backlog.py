"""The bounded queue behind `async for`, with a producer's side and a consumer's side."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, Literal, Protocol, TypeAlias, TypeVar

from nur_async import _checks as check
from nur_async._tasks import WaitQueue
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
_ENTRY_OVERHEAD_BYTES = 400
# A consumer with a backlog lets other tasks run this often, looking at the clock every few items.
_TURN_SECONDS = 0.002
_ITEMS_PER_LOOK = 32


class Producer(Protocol):
    def demand(self) -> None:
        """A consumer waits for the first time in its event loop. It may raise."""

    def changed(self) -> None:
        """A backlog has filled, drained or ended, or has got a consumer."""

    def dropped(self, count: int) -> None: ...


class Backlog(Generic[T]):
    """Reports wait here undecoded, which is far smaller than the items that they hold.

    A wait can be cancelled only before anything is taken, so nothing is lost to it. Consumers
    that compete are served in turn.
    """

    def __init__(self, producer: Producer, decode: Decode, buffer: int, overflow: Overflow) -> None:
        if overflow not in ("pause", "drop_oldest"):
            raise ValueError(f"overflow must be 'pause' or 'drop_oldest', not {overflow!r}")
        self._producer, self._decode = producer, decode
        self._limit = self._buffer = check.whole("buffer", buffer, 1, 10**9)
        self._drop_oldest = overflow == "drop_oldest"
        self._reports: deque[tuple[Any, int, float]] = deque()
        self._weight = 0
        self._allowance = OVERRUN_BYTES
        self._error: NurError | None = None
        self._error_repeats = False
        self._line = WaitQueue(self._has_news)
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
        self.dropped = 0
        self.heartbeat: float | None = None
        """The consumer wants a batch at least this often, in watched seconds."""
        self.watched = 0.0
        """The watched time of the latest report."""

    # The producer's side

    def put(self, report: Any, count: int, size: int, watched: float) -> None:
        """Queue a report of `count` items and `size` bytes, or a `Batch` that is decoded."""
        self._reports.append((report, count, watched))
        self._weight += count or 1  # empty reports take memory too
        self.watched = watched
        self._line.wake_next(known_ready=True)
        if self._weight >= self._limit or self.full:
            self._overflow(size)

    def stretch_to(self, limit: int) -> bool:
        """Hold this much until the first consumer comes. Whether that makes room."""
        if self._weight >= limit:
            return False
        self._limit, self.full = limit, False
        return True

    def source_stopped(self) -> None:
        if self.full:
            self._allowance = min(self._allowance, OVERRUN_BYTES_AFTER_STOP)

    def end(self, error: NurError | None = None) -> None:
        """Consumers get what is queued, and then one of them gets `error`."""
        if not self.ended:
            self.ended, self.full, self._error = True, False, error
            self._line.wake_next()
            self._producer.changed()

    def discard(self, complaint: NurError | None = None) -> None:
        """End it and drop what is queued. Whoever still comes gets the `complaint`."""
        for queue in (self._reports, self.ready, self._items):
            queue.clear()
        self.end()
        if complaint:
            self._error, self._error_repeats = complaint, True

    # The consumer's side

    async def refill(self) -> None:
        """Return with something in `ready`, or raise what ends the iteration."""
        ready, line = self.ready, self._line
        while not ready:
            woken = False
            while not self._may_take(woken):
                ticket = self._join_line()
                try:
                    woken = await ticket
                finally:
                    line.leave(ticket)
            while not (ready or self._items) and self._has_more():
                self._decode_items()
            count = 1 if line.waiting else _ITEMS_PER_LOOK
            ready += self._items[-count:]
            del self._items[-count:]

    async def next_batch(self) -> Batch:
        """Return the next report's batch, or raise what ends the iteration."""
        # The wait is written out here and in `refill`, since a coroutine more costs a tenth of
        # a small report's time.
        woken = False
        while not self._may_take(woken):
            ticket = self._join_line()
            try:
                woken = await ticket
            finally:
                self._line.leave(ticket)
        if self.ready or self._items:  # what a loop over single reads left of its batch
            rest: list[Any] = (self._items + self.ready)[::-1]
            self._items = []
            self.ready.clear()
            return self._items_came_in._replace(tags=rest)
        report, watched = self._take()
        batch: Batch = report if type(report) is Batch else self._decode(report, watched)
        return batch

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

    def _may_take(self, woken: bool) -> bool:
        """False if the consumer has to wait first, if only to let other tasks run."""
        if not (self._reports or self._has_more()):
            if woken and self.ended:
                self.raise_error()
                raise StopAsyncIteration
            return False
        if woken:
            self._turn_ends = self._clock() + _TURN_SECONDS
            return True
        return not self._line.waiting and self._clock() < self._turn_ends

    def _join_line(self) -> asyncio.Future[bool]:
        loop = asyncio.get_running_loop()
        if loop is not self._loop:
            self.has_consumer, self._limit = True, self._buffer
            if not self.ended:
                self._producer.demand()
                # Not at once, so that consumers which start together are all known by then.
                loop.call_soon(self._producer.changed)
            self._loop, self._clock = loop, loop.time
        return self._line.join(loop, self.ended or self._has_more())

    def _decode_items(self) -> None:
        report, watched = self._take()
        decoded: Any = report if type(report) is Batch else self._decode(report, watched)
        if type(decoded) is Batch:
            self._items_came_in, decoded = decoded, decoded.tags
        self._items = decoded[::-1]

    def _take(self) -> tuple[Any, float]:
        report, count, watched = self._reports.popleft()
        self._weight -= count or 1
        if self.full and not self._reports:
            self.full, self._allowance = False, OVERRUN_BYTES
            self._producer.changed()
        return report, watched

    def _overflow(self, size: int) -> None:
        if self._drop_oldest:
            while self._weight > self._limit and len(self._reports) > 1:
                _, count, _ = self._reports.popleft()
                self._weight -= count or 1
                self.dropped += count
                self._producer.dropped(count)
        elif not self.full:
            self.full = True
            self._producer.changed()
        else:
            self._allowance -= size + _ENTRY_OVERHEAD_BYTES
            if self._allowance < 0:
                self.end(
                    StreamError("the reader ignores the stop, and the stream's buffer is full")
                )
