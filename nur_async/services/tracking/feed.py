"""Driving a tracker from an asynchronous source, for consumers that may be cancelled."""

import asyncio
import contextlib
import inspect
import math
import time
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Mapping, Sequence
from typing import Any, Generic, Protocol, Self, TypeAlias, TypeVar, runtime_checkable

from nur_async._tasks import Notifier, cancel_and_wait, now
from nur_async.core.fan_out import FanOut
from nur_async.core.link import Link
from nur_async.core.pins import level_before, level_events
from nur_async.core.radio import StreamState
from nur_async.core.reader import Reader
from nur_async.core.stream import Batches, InventoryStream, Tee, fan_out_of, share
from nur_async.events import Event, InputChanged
from nur_async.gen2 import Batch, TagRead
from nur_async.services.fleet import Fleet, Merged, merged_of
from nur_async.services.tracking.config import PortalConfig, PresenceConfig
from nur_async.services.tracking.names import check_readers, readers_in_places

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

_BUSY = 0.005  # a loop is busy if a task waits for so many seconds to start
_TURNS_AN_EVENT, _LONGEST_FILL, _MOST_EVENTS = 3, 0.25, 10_000


@runtime_checkable
class BatchSource(Protocol):
    """An inventory stream, a fleet or a replay."""

    def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]: ...


@runtime_checkable
class _Fleet(Protocol):
    """An application's wrapper around a fleet."""

    def health(self) -> Mapping[str, object]: ...


Source: TypeAlias = BatchSource | AsyncIterable[TagRead]


class Tracker(Protocol[T_co]):
    @property
    def heartbeat(self) -> float: ...

    def update(self, batch: Batch) -> Sequence[T_co]: ...

    def finish(self) -> Sequence[T_co]: ...


class _EventQueue(Generic[T]):
    """The decided events. A task that fills this does not keep its `Feed` alive."""

    def __init__(self, batches: AsyncIterator[Batch], tracker: Tracker[T]) -> None:
        self.batches, self._tracker = batches, tracker
        self.events: deque[T] = deque()
        self.ended = False
        self.error: Exception | None = None
        self.changed = Notifier()
        self._made_at, self._is_live = time.time(), False

    async def fill(self, asked_at: float = math.inf) -> None:
        """Take batches until there is an event, or for longer if the event loop is busy.

        A task that took only one event's batches in each turn would never catch up with a fleet.
        A recording has nothing to catch up with, so it stays in step with its events.
        """
        late = now() - asked_at
        until = now() + min(_TURNS_AN_EVENT * late, _LONGEST_FILL) if late > _BUSY else -math.inf
        while not self.ended:
            if self.events:
                self.changed.notify()
                if not self._is_live or now() >= until or len(self.events) >= _MOST_EVENTS:
                    return
            try:
                batch = await anext(self.batches)
            except Exception as error:
                self.error = None if isinstance(error, StopAsyncIteration) else error
                self.ended = True
                self.events += self._tracker.finish()
            else:
                self.events += self._tracker.update(batch)
                if not self._is_live and batch.tags:
                    self._is_live = self._made_at <= batch.tags[-1].received_at <= time.time()


class Feed(Generic[T]):
    """A tracker's events as an async iterator."""

    def __init__(
        self, source: Source, tracker: Tracker[T], config: PresenceConfig | PortalConfig
    ) -> None:
        self._tasks: set[asyncio.Future[Any]] = set()
        # A portal's `inputs=` may come from a reader that is not in the source.
        if (readers := readers_of(source)) is not None:
            check_readers(config, readers, with_trigger=False)
        elif readers_in_places(config) and isinstance(source, _Fleet):
            check_readers(config, source.health(), with_trigger=False)
        batches: AsyncIterator[Batch]
        if isinstance(source, InventoryStream | Tee | Fleet):
            loop = source.batches()
            assert isinstance(loop, Batches)
            batches = share(loop, _fan_out(source), tracker.heartbeat)
        elif isinstance(source, BatchSource):
            batches = source.batches(heartbeat=tracker.heartbeat)
        elif isinstance(source, AsyncIterable):
            batches = _by_the_clock(source, tracker.heartbeat)
        else:
            kind = type(source).__name__
            raise ValueError(f"source must be a stream, a fleet or an async iterable, not {kind}")
        self._queue = _EventQueue(batches, tracker)
        self._turn = asyncio.Lock()
        self._filling: asyncio.Future[None] | None = None

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> T:
        """Return the next event. Cancelling loses nothing, and several consumers take turns.

        An error of the source is raised once, after the events that came before it.
        """
        queue = self._queue
        async with self._turn:
            if not queue.events:
                await self._fill()
            if queue.events:
                return queue.events.popleft()
            self._cancel_tasks()
            error, queue.error = queue.error, None
            raise error or StopAsyncIteration

    async def aclose(self) -> None:
        """Stop taking reads. Loops end after the events that were already decided."""
        self._queue.ended = True
        await cancel_and_wait(*self._tasks)
        if close := getattr(self._queue.batches, "aclose", None):
            await close()

    def __del__(self) -> None:
        with contextlib.suppress(RuntimeError, AttributeError):  # no loop, or never made
            self._cancel_tasks()

    def _cancel_tasks(self) -> None:
        for task in self._tasks:
            task.cancel()

    async def _fill(self) -> None:
        queue = self._queue
        if not inspect.isasyncgen(queue.batches):
            await queue.fill()
            return
        # A cancellation would end a generator for good, so it runs in a task of its own.
        if self._filling is None or self._filling.done():
            self._filling = asyncio.ensure_future(queue.fill(now()))
            self._tasks.add(self._filling)
            self._filling.add_done_callback(self._tasks.discard)
            self._filling.add_done_callback(lambda _: queue.changed.notify())
        filling = self._filling
        await queue.changed.until(lambda: queue.events or filling.done())
        if filling.done() and not filling.cancelled():
            filling.result()


def readers_of(source: Source) -> Mapping[str | None, Reader | Link[Any]] | None:
    """Return the readers of a stream, a fleet or a tee of either, by name. Else return `None`."""
    fan_out = _fan_out(source) if isinstance(source, InventoryStream | Tee | Fleet) else None
    if isinstance(fan_out, Merged):
        return {name: member.reader for name, member in fan_out.members.items()}
    return {fan_out.link.name: fan_out.link} if isinstance(fan_out, StreamState) else None


def input_levels(source: Source, name: str | None, pin: int) -> AsyncIterator[InputChanged] | None:
    """Return the `level_events` of the source's reader of this name, if it has one.

    In a fleet, they go on with a reader that is added in its place.
    """
    fan_out = _fan_out(source) if isinstance(source, InventoryStream | Tee | Fleet) else None
    if isinstance(fan_out, Merged) and name is not None and name in fan_out.members:
        return fan_out.level_events(name, pin)
    if isinstance(fan_out, StreamState) and name == fan_out.link.name:
        return level_events(fan_out.link, pin)
    return None


async def with_first_level(
    inputs: AsyncIterable[Event], source: Source, pin: int
) -> AsyncIterator[Event]:
    """Yield `inputs`. If they subscribe to a reader of the source, the pin's level goes first."""
    for reader in (readers_of(source) or {}).values():
        if level := level_before(inputs, reader, pin):
            yield level
    async for event in inputs:
        yield event


def _fan_out(source: InventoryStream | Tee | Fleet) -> FanOut:
    return merged_of(source) if isinstance(source, Fleet) else fan_out_of(source)


async def _by_the_clock(reads: AsyncIterable[TagRead], heartbeat: float) -> AsyncIterator[Batch]:
    source, began = aiter(reads), now()
    readers: dict[str | None, None] = {}
    next_beat = began + heartbeat
    coming = asyncio.ensure_future(anext(source, None))
    try:
        while True:
            arrived, _ = await asyncio.wait([coming], timeout=max(next_beat - now(), 0))
            if arrived:
                if (read := coming.result()) is None:
                    return
                coming = asyncio.ensure_future(anext(source, None))
                readers[read.reader] = None
                yield Batch([read], reader=read.reader, watched=now() - began)
            if not arrived or now() >= next_beat:
                next_beat = now() + heartbeat
                for reader in readers:
                    yield Batch([], reader=reader, watched=now() - began)
    finally:
        await cancel_and_wait(coming)
