"""Many named readers as one stream."""

import asyncio
import logging
import math
import weakref
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Self

from nur_async._checks import typed
from nur_async._marks import advising_with, reads_by_batch
from nur_async._tasks import Notifier, WaitQueue, cancel_and_wait, now, require_loop
from nur_async.core.backlog import TURN_SECONDS, FanOut
from nur_async.core.notifications import REPEAT_WARNING_AFTER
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
from nur_async.services.fleet_member import BEHIND, Health, Member
from nur_async.services.reader_config import ReaderConfig

__all__ = ["Fleet", "Health"]

# One turn of the event loop receives from every reader, so the queue and the consumer's share of
# that turn grow with the fleet. Past the queue, reads wait in each reader's own stream.
_FEWEST_WAITING_READS, _WAITING_READS_A_READER = 1000, 100
_TURN_SECONDS_A_READER, _LONGEST_TURN = 0.001, 0.25
_BEHIND_CHECK = 1.0

log = logging.getLogger("nur_async.fleet")


class _Merged(FanOut):
    """Where the members' batches meet."""

    own_buffer_is_small = True

    def __init__(self, readers: int) -> None:
        self._size = max(_FEWEST_WAITING_READS, _WAITING_READS_A_READER * readers)
        super().__init__(lambda batch, _: batch, self._size, "pause")
        self.turn_seconds = min(max(TURN_SECONDS, _TURN_SECONDS_A_READER * readers), _LONGEST_TURN)
        self.members: list[Member] = []
        self._is_full = False
        self._has_room = Notifier()
        self._shares: Counter[str | None] = Counter()
        """How many more reads each reader may bring before the others have their turn."""

    def oldest_waiting(self) -> dict[str | None, float]:
        """Return the watched time of each reader's oldest batch that a consumer has yet to take."""
        oldest: dict[str | None, float] = {}
        for backlog in self.consumed:
            for batch, watched in backlog.waiting():
                if watched < oldest.get(batch.reader, math.inf):
                    oldest[batch.reader] = watched
        return oldest

    async def deliver(self, batch: Batch) -> None:
        if self._is_full or self._shares[batch.reader] <= 0:
            # Else a busy reader would take all the room that a slow consumer makes.
            await asyncio.sleep(0)
            await self._has_room.until(lambda: not self._is_full)
            self._shares[batch.reader] = self._size // max(len(self.members), 1)
        self._shares[batch.reader] -= len(batch.tags) or 1
        self.put(batch, len(batch.tags), 0, batch.watched)

    def demand(self) -> None:
        if self._loop is None:
            raise advising_with(StreamError, "the fleet is not running; use ")
        require_loop(self._loop)

    def dropped(self, count: int) -> None:
        """Count nothing, since each tee counts its own."""

    def needs_changed(self) -> None:
        self._is_full = self.full
        if not self._is_full:
            self._has_room.notify()
        if (heartbeat := self.heartbeat) is not None:
            for member in self.members:
                member.ask_for_heartbeat(heartbeat)


class _HealthChanges:
    def __init__(self, members: list[Member], require_loop: Callable[[], None]) -> None:
        self._members, self._require_loop = members, require_loop
        self._told: dict[Member, object] = {}
        self._changed = dict.fromkeys(members)
        """Those that may have news, in the order in which they are told."""
        self._waiters = WaitQueue(self._has_news)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Health:
        self._require_loop()
        await self._waiters.take_turn()
        member = self._next_changed()
        if member is None:
            raise StopAsyncIteration
        self._told[member] = member.news
        del self._changed[member]
        return member.health()

    async def aclose(self) -> None:
        self._members, self._changed = [], {}
        self._waiters.wake_next()

    def note(self, member: Member) -> None:
        if self._members:
            self._changed[member] = None
            self._waiters.wake_next()

    def _next_changed(self) -> Member | None:
        while member := next(iter(self._changed), None):
            if self._told.get(member) != member.news:
                break
            del self._changed[member]
        return member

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
        self._merged = merged = _Merged(len(readers))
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
        self._next_check: asyncio.TimerHandle | None = None
        self._warned_at = -math.inf

    async def __aenter__(self) -> Self:
        if self._tasks:
            raise StreamError("a fleet runs once; make a new one")
        self._merged.runs_in(asyncio.get_running_loop())
        self._tasks = [member.start() for member in self._members.values()]
        self._check_backlog(now())
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._require_loop()
        if self._next_check:
            self._next_check.cancel()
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
        """Yield every reader's health now, and again at each change other than a count's.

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

    def _check_backlog(self, due: float) -> None:
        """Work out how far behind each reader's reads are, and say so if it is much."""
        loop_is_late = max(now() - due, 0.0)
        oldest, members = self._merged.oldest_waiting(), self._members.values()
        for member in members:
            member.note_backlog(oldest.get(member.name), bool(self._merged.consumed), loop_is_late)
        behind = [member.behind_seconds for member in members if member.behind_seconds >= BEHIND]
        if behind and now() >= self._warned_at + REPEAT_WARNING_AFTER:
            self._warned_at = now()
            log.warning(
                "the fleet is up to %.0f s behind on %d of %d readers; take its reads faster, or "
                "spread the readers over more processes",
                max(behind),
                len(behind),
                len(members),
            )
        due = now() + _BEHIND_CHECK
        self._next_check = asyncio.get_running_loop().call_at(due, self._check_backlog, due)

    def _health_changed(self, member: Member) -> None:
        for watcher in self._watchers:
            watcher.note(member)
        if all(member.has_ended for member in self._members.values()):
            self._merged.end()
