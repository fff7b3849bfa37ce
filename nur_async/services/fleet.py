"""Many named readers as one stream."""

import asyncio
import weakref
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Self

from nur_async._checks import typed
from nur_async._marks import advising_with, reads_by_batch
from nur_async._tasks import WaitQueue, cancel_and_wait, require_loop
from nur_async.core.backlog import FanOut
from nur_async.core.reader import Reader
from nur_async.core.stream import (
    DEFAULT_BUFFER,
    Batches,
    Overflow,
    Tee,
    ask_for_heartbeat,
)
from nur_async.errors import StreamError
from nur_async.gen2 import Batch, TagRead
from nur_async.services.fleet_member import Health, Member
from nur_async.services.reader_config import ReaderConfig

__all__ = ["Fleet", "Health"]

_WAITING_READS = 1000  # past these, reads wait in each reader's own stream


class _Merged(FanOut):
    """Where the members' batches meet."""

    own_buffer_is_small = True

    def __init__(self) -> None:
        super().__init__(lambda batch, _: batch, _WAITING_READS, "pause")
        self.members: list[Member] = []
        self._room = WaitQueue(lambda: not self.full)
        self._shared_room = 0
        """So many more reads come in turns, since the queue has lately been full."""

    async def deliver(self, batch: Batch) -> None:
        if self.full or self._shared_room > 0:
            await self._take_turn(len(batch.tags) or 1)
        self.put(batch, len(batch.tags), 0, batch.watched)

    async def _take_turn(self, count: int) -> None:
        # Else a busy reader would take all the room that a slow consumer makes.
        await asyncio.sleep(0)
        must_wait = self.full
        await self._room.take_turn()
        self._shared_room = (_WAITING_READS if must_wait else self._shared_room) - count

    def demand(self) -> None:
        if self._loop is None:
            raise advising_with(StreamError, "the fleet is not running; use ")
        require_loop(self._loop)

    def dropped(self, count: int) -> None:
        """Count nothing, since each tee counts its own."""

    def needs_changed(self) -> None:
        self._room.wake_next()
        if (heartbeat := self.heartbeat) is not None:
            for member in self.members:
                member.ask_for_heartbeat(heartbeat)


class _HealthChanges:
    def __init__(self, members: list[Member], require_loop: Callable[[], None]) -> None:
        self._members, self._require_loop = members, require_loop
        self._told: dict[str, object] = {}
        self.waiters = WaitQueue(self._has_news)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Health:
        self._require_loop()
        await self.waiters.take_turn()
        member = self._next_changed()
        if member is None:
            raise StopAsyncIteration
        self._told[member.name] = member.news
        self._members = [*(other for other in self._members if other is not member), member]
        return member.health()

    async def aclose(self) -> None:
        self._members = []
        self.waiters.wake_next()

    def _next_changed(self) -> Member | None:
        return next((m for m in self._members if self._told.get(m.name) != m.news), None)

    def _has_news(self) -> bool:
        return self._next_changed() is not None or all(m.has_ended for m in self._members)


@reads_by_batch
class Fleet:
    """`async with Fleet({"door-1": url, ...}) as fleet`, then `async for tag in fleet`.

    Each read's `reader` is its name. Entering waits for no reader: one that is down, then or
    later, holds up no other and is retried for ever. A value is a URL, a `ReaderConfig`, or a
    reader that is not open yet.

    Cancelling a wait for the next read loses nothing, and several tasks that take from one fleet
    get the reads in turn.
    """

    @typed
    def __init__(self, readers: Mapping[str, str | Reader | ReaderConfig]) -> None:
        if not readers or not all(isinstance(name, str) and name for name in readers):
            raise ValueError("readers must hold at least one reader, each with a name")
        self._merged = merged = _Merged()
        self._watchers: weakref.WeakSet[_HealthChanges] = weakref.WeakSet()
        self._members = {
            name: Member(
                name,
                given if isinstance(given, ReaderConfig) else ReaderConfig(given),
                merged.deliver,
                self._health_changed,
            )
            for name, given in readers.items()
        }
        merged.members = list(self._members.values())
        self._tasks: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        if self._tasks:
            raise StreamError("a fleet runs once; make a new one")
        self._merged.runs_in(asyncio.get_running_loop())
        self._tasks = [member.start() for member in self._members.values()]
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._require_loop()
        await cancel_and_wait(*self._tasks)

    def __getitem__(self, name: str) -> Reader:
        """Return the named reader, for commands."""
        return self._members[name].reader

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> TagRead:
        backlog = self._merged.own
        if not backlog.ready:
            await backlog.refill()
        read: TagRead = backlog.ready.pop()
        return read

    def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]:
        """Iterate over every reader's batches, as `InventoryStream.batches` does."""
        ask_for_heartbeat(self._merged, self._merged.own, heartbeat)
        return Batches(self, self._merged.own, None)

    def tee(self, *, buffer: int = DEFAULT_BUFFER, overflow: Overflow = "pause") -> Tee:
        """Return a second source that gets every read from now on, as a stream's `tee` does."""
        return Tee(self._merged, buffer, overflow)

    async def stop(self) -> None:
        """Stop every radio. Loops over the fleet end after what was already received."""
        self._require_loop()
        await asyncio.gather(*(member.stop() for member in self._members.values()))

    @typed
    async def pause(self, name: str | None = None) -> None:
        """Turn off the named reader's radio, or every one, until `resume`.

        Its watched time stands still meanwhile, so no tag departs. Raises `KeyError` for an
        unknown name.
        """
        await asyncio.gather(*(member.pause() for member in self._chosen(name)))

    @typed
    async def resume(self, name: str | None = None) -> None:
        """Let the named reader, or every one, read again after `pause`."""
        await asyncio.gather(*(member.resume() for member in self._chosen(name)))

    def health(self) -> dict[str, Health]:
        """Return every reader's state now, by its name."""
        return {name: member.health() for name, member in self._members.items()}

    def health_changes(self) -> AsyncIterator[Health]:
        """Yield every reader's health now, and again at each change of state, error or conditions.

        A slow consumer gets only the latest for each, and cancelling a wait loses nothing. It
        ends when the fleet has stopped.
        """
        changes = _HealthChanges(list(self._members.values()), self._require_loop)
        self._watchers.add(changes)
        return changes

    def _require_loop(self) -> None:
        require_loop(self._tasks[0].get_loop() if self._tasks else None)

    def _chosen(self, name: str | None) -> list[Member]:
        self._require_loop()
        return list(self._members.values()) if name is None else [self._members[name]]

    def _health_changed(self) -> None:
        for watcher in self._watchers:
            watcher.waiters.wake_next()
        if all(member.has_ended for member in self._members.values()):
            self._merged.end()
