"""The bounded queue behind `async for`, with a producer's side and a consumer's side."""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, Literal, Protocol, TypeAlias, TypeVar

from nur_async import _checks as check
from nur_async._tasks import Line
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
        """A consumer is about to wait. It may raise, and then the consumer does."""

    def changed(self) -> None:
        """A backlog has filled, drained or ended."""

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
        self._limit = check.whole("buffer", buffer, 1, 10**9)
        self._drop_oldest = overflow == "drop_oldest"
        self._reports: deque[tuple[Any, int, float]] = deque()
        self._weight = 0
        self._allowance = OVERRUN_BYTES
        self._error: NurError | None = None
        self._error_repeats = False
        self._line = Line(self._has_news)
        self._clock: Callable[[], float] = float
        self._turn_ends = 0.0
        self._decoded: list[T] = []
        self._batch: Batch | None = None
        self.ready: list[T] = []
        """The next few items, last first, for a consumer to `pop`. `_decoded` has the rest."""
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
        if self._line.waiting:
            self._line.call_next()
        if self._weight >= self._limit or self.full:
            self._overflow(size)

    def source_stopped(self) -> None:
        if self.full:
            self._allowance = min(self._allowance, OVERRUN_BYTES_AFTER_STOP)

    def end(self, error: NurError | None = None) -> None:
        """Consumers get what is queued, and then one of them gets `error`."""
        if not self.ended:
            self.ended, self.full, self._error = True, False, error
            self._line.call_next()
            self._producer.changed()

    def discard(self, complaint: NurError | None = None) -> None:
        """End it and drop what is queued. Whoever still comes gets the `complaint`."""
        self._reports.clear()
        self.ready.clear()
        self._decoded = []
        self.end()
        if complaint:
            self._error, self._error_repeats = complaint, True

    # The consumer's side

    async def refill(self) -> None:
        """Return with something in `ready`, or raise what ends the iteration."""
        ready, line = self.ready, self._line
        while not ready:
            if line.waiting or not self._may_go_on():
                await self._wait()
            while not (ready or self._decoded) and self._reports:
                self._decode_next()
            count = 1 if line.waiting else _ITEMS_PER_LOOK
            ready += self._decoded[-count:]
            del self._decoded[-count:]

    async def next_batch(self) -> Batch:
        if self._line.waiting or not self._may_go_on():
            await self._wait()
        if self.ready or self._decoded:  # what a loop over single reads left of its batch
            assert self._batch
            rest: list[Any] = (self._decoded + self.ready)[::-1]
            self._decoded = []
            self.ready.clear()
            return self._batch._replace(tags=rest)
        batch: Batch = self._take_decoded()
        return batch

    def raise_error(self) -> None:
        """Raise the error that ended it, if no consumer has had it yet."""
        if error := self._error:
            if not self._error_repeats:
                self._error = None
            raise error

    def _may_go_on(self) -> bool:
        return bool(self._reports or self._decoded) and self._clock() < self._turn_ends

    def _has_news(self) -> bool:
        return bool(self._reports or self._decoded or self.ready or self.ended)

    async def _wait(self) -> None:
        """Let other tasks run, and return when there is something to take."""
        self.has_consumer = True
        if not self.ended:
            self._producer.demand()
        while True:
            await self._line.wait()
            if self._reports or self._decoded or self.ready:
                break
            if self.ended:
                self.raise_error()
                raise StopAsyncIteration
        self._clock = asyncio.get_running_loop().time
        self._turn_ends = self._clock() + _TURN_SECONDS

    def _decode_next(self) -> None:
        decoded = self._take_decoded()
        if type(decoded) is Batch:
            self._batch, decoded = decoded, decoded.tags
        self._decoded = decoded[::-1]

    def _take_decoded(self) -> Any:
        report, count, watched = self._reports.popleft()
        self._weight -= count or 1
        if self.full and not self._reports:
            self.full, self._allowance = False, OVERRUN_BYTES
            self._producer.changed()
        return report if type(report) is Batch else self._decode(report, watched)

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
