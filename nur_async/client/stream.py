"""The consumer's side of a continuous operation: a bounded backlog behind `async for`."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections import deque
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeAlias, TypeVar

import anyio

from nur_async import _checks as check
from nur_async._tasks import Signal
from nur_async.errors import NurError, StreamError
from nur_async.gen2 import Batch, TagRead

if TYPE_CHECKING:
    from nur_async.client.radio import Radio

T = TypeVar("T")
Overflow: TypeAlias = Literal["pause", "drop_oldest"]

DEFAULT_BUFFER = 100_000
# What may still arrive once the buffer is full: before the reader confirms the stop, and after.
OVERRUN_BYTES = 32 << 20
OVERRUN_BYTES_AFTER_STOP = 1 << 20
_ENTRY_OVERHEAD_BYTES = 400
# A consumer with a backlog lets other tasks run this often, looking at the clock every few items.
_TURN_SECONDS = 0.002
_ITEMS_PER_LOOK = 32


class Job(ABC, Generic[T]):
    """What a stream runs on the reader. `T` is what one report decodes to."""

    code: object = None
    """Tells the link which reports are this job's."""
    timeout: float | None = None
    """Start again after this long, in case the reader's own stop was missed."""
    always_reports = False
    """Even an empty field gives reports, so `timeout` counts from the last one."""

    @abstractmethod
    async def start(self) -> None:
        """Start it, having first told `Radio.on_unwind` how to undo each step."""

    def inspect(self, report: Any) -> tuple[int, bool]:
        """How many items a report holds, and whether the reader has stopped. It must be quick."""
        return 1, False

    @abstractmethod
    def decode(self, report: Any, watched: float) -> T: ...


class Stream(Generic[T]):
    """A continuous operation. It runs through the reader's own stops and through reconnects.

    `async with` starts the radio on entry and has stopped it on exit; inside it, cancelling a
    wait for the next item loses nothing. A bare `async for` stops it when the loop is left.
    Iterating raises `ConnectionLost` if the link is lost for good, and `StreamError` if the
    reader ignores a stop; either comes after the items that were already received.
    """

    def __init__(
        self,
        radio: "Radio",
        job: Job[Any],
        buffer: int = DEFAULT_BUFFER,
        overflow: Overflow = "pause",
    ) -> None:
        if overflow not in ("pause", "drop_oldest"):
            raise ValueError(f"overflow must be 'pause' or 'drop_oldest', not {overflow!r}")
        self._radio, self._job, self._stats = radio, job, radio.stats
        self._buffer, self._drop_oldest = (
            check.whole("buffer", buffer, 1, 10**9),
            overflow != "pause",
        )
        self._loop: asyncio.AbstractEventLoop
        self._backlog: deque[tuple[Any, int, float]] = deque()
        self._weight = 0
        self._allowance = OVERRUN_BYTES
        self._ready: list[T] = []  # reversed, as is _decoded
        self._decoded: list[T] = []
        self._arrived = Signal()
        self._error: NurError | None = None
        self._started = self._entered = self._ended = self._abandoned = self._full = False
        self._turn_ends = self._watched = self._last_sign = 0.0
        self._watching = False
        self._heartbeat: float | None = None

    async def __aenter__(self) -> Self:
        if self._started:
            raise StreamError("a stream runs once; ask the reader for a new one")
        self._entered = True
        await self._start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def __aiter__(self) -> "_Items[T]":
        return _Items(self)

    async def __anext__(self) -> T:
        if not self._ready:
            await self._refill()
        return self._ready.pop()

    async def stop(self) -> None:
        """Stop the radio. Loops over the stream end after what was already received."""
        try:
            with anyio.CancelScope(shield=True):
                await self._radio.stop(self)
        finally:
            self._end()

    async def aclose(self) -> None:
        """Stop the radio and discard the backlog."""
        self._discard()
        await self.stop()

    async def _start(self) -> None:
        self._started, self._loop = True, asyncio.get_running_loop()
        try:
            await self._radio.begin(self)
        except BaseException:
            self._discard()
            raise

    def _items(self, decoded: Any) -> list[T]:
        items: list[T] = decoded
        return items

    async def _refill(self) -> None:
        # Cancellation can only come before anything is taken, so nothing is lost to it.
        while not self._ready:
            if not self._decoded:
                if not self._backlog or self._loop.time() >= self._turn_ends:
                    await self._wait()
                    continue
                report, watched = self._take()
                if report is not None:
                    self._decoded = self._items(self._job.decode(report, watched))[::-1]
            elif self._loop.time() >= self._turn_ends:
                await self._wait()
                continue
            self._ready += self._decoded[-_ITEMS_PER_LOOK:]
            del self._decoded[-_ITEMS_PER_LOOK:]

    async def _wait(self) -> None:
        """Let other tasks run, for as long as there is nothing to take."""
        try:
            if self._backlog or self._decoded:
                await asyncio.sleep(0)
            elif self._abandoned:
                raise StreamError(
                    "this stream ended with its first loop; use `async with` to loop twice"
                )
            elif self._ended:
                error, self._error = self._error, None
                raise error or StopAsyncIteration
            elif self._started:
                await self._arrived.wait()
            else:
                await self._start()
        except asyncio.CancelledError:
            if not self._entered:
                self._discard()
            raise
        self._turn_ends = self._loop.time() + _TURN_SECONDS

    def _take(self) -> tuple[Any, float]:
        report, count, watched = self._backlog.popleft()
        self._weight -= count or 1
        if self._full and not self._backlog:
            self._full, self._allowance = False, OVERRUN_BYTES
            self._radio.changed.notify()
        return report, watched

    def _put(self, report: Any, count: int, size: int) -> None:
        """Queue a report of `count` items, undecoded. `None` only says that time has passed."""
        if self._ended:
            return
        self._alive()
        self._backlog.append((report, count, self._watched))
        self._weight += count or 1  # empty reports take memory too
        self._arrived.notify()
        if self._drop_oldest:
            while self._weight > self._buffer and len(self._backlog) > 1:
                self._stats.drops += self._backlog[0][1]
                self._take()
        elif self._full:
            self._allowance -= size + _ENTRY_OVERHEAD_BYTES
            if self._allowance < 0:
                self._end(
                    StreamError("the reader ignores the stop, and the stream's buffer is full")
                )
        elif self._weight >= self._buffer:
            self._full = True
            self._stats.pauses += 1
            self._radio.changed.notify()

    def _alive(self) -> None:
        """The reader was just heard, so the time since its last sign counts as watched."""
        now = self._loop.time()
        if self._watching:
            self._watched += now - self._last_sign
        self._last_sign = now

    def _radio_stopped(self) -> None:
        self._alive()
        self._watching = False
        if self._full:
            self._allowance = min(self._allowance, OVERRUN_BYTES_AFTER_STOP)

    def _end(self, error: NurError | None = None) -> None:
        if not self._ended:
            self._ended, self._error = True, error
            self._radio.detach(self)
            self._arrived.notify()

    def _discard(self) -> None:
        self._end()
        self._backlog.clear()
        self._ready.clear()
        self._decoded = []


class _Loop(Generic[T]):
    """One `async for` over a stream. Outside `async with`, the stream ends when this is freed."""

    __slots__ = ("_ready", "_stream")

    def __init__(self, stream: Stream[Any]) -> None:
        self._stream = stream
        self._ready: list[T] = stream._ready

    def __aiter__(self) -> Self:
        return self

    async def aclose(self) -> None:
        if not self._stream._entered:
            await self._stream.aclose()

    def __del__(self) -> None:
        stream = self._stream
        if stream._started and not stream._entered and not stream._ended:
            stream._abandoned = True
            with contextlib.suppress(RuntimeError):  # the event loop is closed
                stream._loop.call_soon_threadsafe(stream._discard)


class _Items(_Loop[T]):
    __slots__ = ()

    async def __anext__(self) -> T:
        ready = self._ready
        if not ready:
            await self._stream._refill()
        return ready.pop()


class _Batches(_Loop[TagRead]):
    __slots__ = ()

    async def __anext__(self) -> Batch:
        stream = self._stream
        while not (self._ready or stream._decoded):
            if not stream._backlog or stream._loop.time() >= stream._turn_ends:
                await stream._wait()
                continue
            report, watched = stream._take()
            if report is None:
                return Batch([], reader=stream._radio.name, watched=watched)
            batch: Batch = stream._job.decode(report, watched)
            return batch
        # What a loop over single reads left of its batch.
        tags, stream._decoded = (stream._decoded + self._ready)[::-1], []
        self._ready.clear()
        return Batch(tags, reader=stream._radio.name)


class InventoryStream(Stream[TagRead]):
    """Every read, in order, never merged by EPC."""

    def batches(self, *, heartbeat: float | None = None) -> _Batches:
        """One `Batch` per notification. This is the faster way to iterate.

        With `heartbeat`, a silent field gives an empty batch about that often, for as long as
        the radio is on and the reader answers a ping.
        """
        if heartbeat is not None:
            self._set_heartbeat(heartbeat)
        return _Batches(self)

    def _set_heartbeat(self, heartbeat: float) -> None:
        self._heartbeat = check.seconds("heartbeat", heartbeat)
        self._radio.changed.notify()

    def _items(self, decoded: Batch) -> list[TagRead]:
        return decoded.tags
