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
from nur_async._tasks import Notifier, WaitQueue, now, outlast, require_loop
from nur_async.core.backlog import ENTRY_OVERHEAD_BYTES, TURN_SECONDS
from nur_async.core.fan_out import FanOut
from nur_async.core.notifications import REPEAT_WARNING_AFTER
from nur_async.core.pins import level_events
from nur_async.core.reader import Reader
from nur_async.core.stream import (
    DEFAULT_BUFFER,
    Batches,
    Overflow,
    Tee,
    ask_for_heartbeat,
)
from nur_async.errors import StreamError
from nur_async.events import InputChanged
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


class Merged(FanOut):
    """The members of a fleet, and where their batches meet."""

    own_buffer_is_small = True

    def __init__(self, readers: int) -> None:
        self._size = max(_FEWEST_WAITING_READS, _WAITING_READS_A_READER * readers)
        super().__init__(lambda batch, _: batch, self._size, "pause")
        self.members: dict[str, Member] = {}
        self.members_changed = Notifier()
        """Wakes whoever waits for a member to come, go or change its health."""
        self.is_stopped = False
        self._is_full = False
        self._has_room = Notifier()
        self._shares: Counter[str | None] = Counter()
        """How many more reads each reader may bring before the others have their turn."""
        self._leaving: set[str | None] = set()

    @property
    def has_finished(self) -> bool:
        """Whether no batch can come any more."""
        members = self.members.values()
        return self.is_stopped and not self._leaving and all(one.has_ended for one in members)

    def add(self, member: Member) -> None:
        self.members[member.name] = member
        turn = _TURN_SECONDS_A_READER * len(self.members)
        self.turn_seconds = min(max(TURN_SECONDS, turn), _LONGEST_TURN)
        if (heartbeat := self.heartbeat) is not None:
            member.ask_for_heartbeat(heartbeat)

    def begin_removal(self, member: Member) -> None:
        """Take a member's last batches at once, since the consumer may be who waits for that."""
        member.is_leaving = True
        self._leaving.add(member.name)
        self._has_room.notify()

    def remove(self, member: Member) -> None:
        del self.members[member.name], self._shares[member.name]
        self._leaving.discard(member.name)
        last = Batch([], reader=member.name, watched=member.watched, removed=True)
        for backlog in self._open:
            if backlog.heartbeat:
                backlog.put(last, 0, 0, last.watched)

    def level_events(self, name: str, pin: int) -> AsyncIterator[InputChanged]:
        """Return the levels from now on of an input of whichever reader has this name."""
        member = self.members[name]
        levels = level_events(member.reader, pin)  # it keeps them until a loop begins

        def is_replaced() -> bool:
            return self.members.get(name) not in (None, member)

        async def through_replacements() -> AsyncIterator[InputChanged]:
            nonlocal member, levels
            while True:
                async for change in levels:
                    yield change
                await self.members_changed.until(lambda: is_replaced() or self.is_stopped)
                if not is_replaced():
                    return
                member = self.members[name]
                levels = level_events(member.reader, pin)

        return through_replacements()

    def oldest_waiting(self) -> dict[str | None, float]:
        """Return the watched time of each reader's oldest batch that a consumer has yet to take."""
        oldest: dict[str | None, float] = {}
        for backlog in self.consumed:
            for batch, watched in backlog.waiting():
                if watched < oldest.get(batch.reader, math.inf):
                    oldest[batch.reader] = watched
        return oldest

    async def deliver(self, batch: Batch) -> None:
        name = batch.reader
        if self._is_full or self._shares[name] <= 0:
            # Else a busy reader would take all the room that a slow consumer makes.
            await asyncio.sleep(0)
            await self._has_room.until(lambda: not self._is_full or name in self._leaving)
            self._shares[name] = self._size // max(len(self.members), 1)
        self._shares[name] -= len(batch.tags) or 1
        # What is put into a full queue only moves from its reader's, so it counts as no overrun.
        self.put(batch, len(batch.tags), -ENTRY_OVERHEAD_BYTES, batch.watched)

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
            for member in self.members.values():
                member.ask_for_heartbeat(heartbeat)


class _HealthChanges:
    def __init__(self, merged: Merged, require_loop: Callable[[], None]) -> None:
        self._merged, self._require_loop = merged, require_loop
        self._is_closed = False
        self._told: dict[str, object] = {}
        self._changed = dict(merged.members)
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
        self._told[member.name] = member.news
        del self._changed[member.name]
        if self._merged.members.get(member.name) is not member:
            del self._told[member.name]
        return member.health()

    async def aclose(self) -> None:
        self._is_closed, self._changed = True, {}
        self._waiters.wake_next()

    def note(self, member: Member) -> None:
        if not self._is_closed:
            self._changed[member.name] = member
            self._waiters.wake_next()

    def wake(self) -> None:
        self._waiters.wake_next()

    def _next_changed(self) -> Member | None:
        while member := next(iter(self._changed.values()), None):
            if self._told.get(member.name) != member.news:
                break
            del self._changed[member.name]
        return member

    def _has_news(self) -> bool:
        return self._next_changed() is not None or self._is_closed or self._merged.has_finished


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
        self._merged = Merged(len(readers))
        self._members = self._merged.members
        self._watchers: weakref.WeakSet[_HealthChanges] = weakref.WeakSet()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._removals: dict[str, asyncio.Task[None]] = {}
        self._next_check: asyncio.TimerHandle | None = None
        self._warned_at = -math.inf
        for name, given in readers.items():
            self._add(name, given)

    async def __aenter__(self) -> Self:
        if self._loop:
            raise StreamError("a fleet runs once; make a new one")
        self._loop = asyncio.get_running_loop()
        self._merged.runs_in(self._loop)
        for member in self._members.values():
            if not member.has_ended:
                member.start()
        self._check_backlog(now())
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._require_loop()
        if self._next_check:
            self._next_check.cancel()
        self._merged.is_stopped = True
        self._end_if_finished()
        closings = (member.close() for member in self._members.values())
        await outlast(asyncio.gather(*closings, *self._removals.values(), return_exceptions=True))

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

    @typed
    async def ready(self, name: str | None = None) -> None:
        """Return once the named reader, or every reader, is connected, set up and streaming.

        It waits for as long as that takes, so put a timeout around it; `health` says what is
        amiss. Raises `KeyError` if there is no such reader or it is removed meanwhile, and
        `StreamError` if the fleet is not running or stops.
        """
        self._chosen(name)
        self._merged.demand()

        def is_ready() -> bool:
            if self._merged.is_stopped:
                raise StreamError("the fleet has stopped")
            return all(member.is_ready for member in self._chosen(name))

        await self._merged.members_changed.until(is_ready)

    @typed
    async def add(self, name: str, reader: str | Reader | ReaderConfig) -> None:
        """Add a reader, whose reads then come with the others'. It does not wait for it to connect.

        Raises `ValueError` if the name is taken, `StreamError` if the fleet has stopped, and for
        a bad `reader` what making a fleet raises.
        """
        self._require_loop()
        if self._merged.is_stopped:
            raise StreamError("the fleet has stopped; make a new one")
        if not name:
            raise ValueError("name must not be empty")
        if name in self._members:
            raise ValueError(f"name {name!r} is taken; remove that reader first")
        given = reader.url if isinstance(reader, ReaderConfig) else reader
        for other in self._members.values():
            if other.reader is given:
                raise ValueError(f"reader is in the fleet already, as {other.name!r}")
        member = self._add(name, reader)
        if self._loop:
            member.start()
        self._health_changed(member)

    @typed
    async def remove(self, name: str) -> None:
        """Stop and close a reader. Its reads so far still come, and then its tags depart.

        The fleet runs on, even with no reader. Raises `KeyError` for an unknown name. If this is
        cancelled, the reader is removed all the same.
        """
        (member,) = self._chosen(name)
        if name not in self._removals:
            self._merged.begin_removal(member)
            self._removals[name] = asyncio.create_task(self._remove(member))
        await asyncio.shield(self._removals[name])

    async def stop(self) -> None:
        """Stop every radio. Loops over the fleet end after what was already received.

        The readers stay open for commands until the block ends.
        """
        self._require_loop()
        self._merged.is_stopped = True
        self._end_if_finished()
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
        changes = _HealthChanges(self._merged, self._require_loop)
        self._watchers.add(changes)
        return changes

    def _add(self, name: str, given: str | Reader | ReaderConfig) -> Member:
        config = given if isinstance(given, ReaderConfig) else ReaderConfig(given)
        member = Member(name, config, self._merged.deliver, self._health_changed)
        self._merged.add(member)
        return member

    async def _remove(self, member: Member) -> None:
        try:
            await member.stop()
            await self._merged.members_changed.until(lambda: member.has_ended)
        finally:
            await member.close()
            self._merged.remove(member)
            del self._removals[member.name]
            self._end_if_finished()

    def _require_loop(self) -> None:
        require_loop(self._loop)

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
        self._end_if_finished()

    def _end_if_finished(self) -> None:
        self._merged.members_changed.notify()
        if self._merged.has_finished:
            self._merged.end()
            for watcher in self._watchers:
                watcher.wake()


def merged_of(fleet: Fleet) -> Merged:
    """Return where a fleet's reads come from, for the package's own use."""
    return fleet._merged  # noqa: SLF001 - so that a fleet shows no internals
