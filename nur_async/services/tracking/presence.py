"""A stream of reads as arrivals, moves and departures."""

import asyncio
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator
from typing import Literal, Protocol, Self, runtime_checkable

from nur_async._tasks import cancel_and_wait, now
from nur_async.gen2 import Batch, TagRead
from nur_async.services.tracking.config import PresenceConfig as PresenceConfig
from nur_async.services.tracking.tracker import PresenceEvent, Tracker

_HEARTBEATS_PER_TIMEOUT = 4


@runtime_checkable
class BatchSource(Protocol):
    """An inventory stream or a fleet."""

    def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]: ...


class Presence:
    """`async for event in Presence(stream)` gives `Arrived`, `Moved` and `Departed`.

    Give it an inventory stream or a fleet itself: those say when their readers were watching,
    so that no outage or pause looks like a departure. Any other async iterable of reads works
    too, by the clock alone. `PresenceConfig` explains the other arguments.
    """

    def __init__(
        self,
        source: BatchSource | AsyncIterable[TagRead],
        *,
        depart_after: float = PresenceConfig.depart_after,
        move_after: float = PresenceConfig.move_after,
        hysteresis_db: float = PresenceConfig.hysteresis_db,
        key: Literal["epc", "epc+data"] = PresenceConfig.key,
        **more: object,
    ) -> None:
        PresenceConfig(depart_after, move_after, hysteresis_db, key)
        self._tracker = Tracker(depart_after, move_after, hysteresis_db, by_data=key != "epc")
        heartbeat = depart_after / _HEARTBEATS_PER_TIMEOUT
        self._batches = (
            source.batches(heartbeat=heartbeat)
            if isinstance(source, BatchSource)
            else _by_the_clock(source, heartbeat)
        )
        self._events: deque[PresenceEvent] = deque()

    def present(self) -> list[PresenceEvent]:
        """The tags that have arrived and not departed."""
        return self._tracker.present()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> PresenceEvent:
        while not self._events:
            self._events += self._tracker.update(await anext(self._batches))
        return self._events.popleft()


async def _by_the_clock(reads: AsyncIterable[TagRead], heartbeat: float) -> AsyncIterator[Batch]:
    source, began = aiter(reads), now()
    readers: set[str | None] = set()
    next_beat = began + heartbeat
    coming = asyncio.ensure_future(anext(source, None))
    try:
        while True:
            arrived, _ = await asyncio.wait([coming], timeout=max(next_beat - now(), 0))
            if arrived:
                if (read := coming.result()) is None:
                    return
                coming = asyncio.ensure_future(anext(source, None))
                readers.add(read.reader)
                yield Batch([read], reader=read.reader, watched=now() - began)
            if not arrived or now() >= next_beat:
                next_beat = now() + heartbeat
                for reader in readers:
                    yield Batch([], reader=reader, watched=now() - began)
    finally:
        await cancel_and_wait(coming)
