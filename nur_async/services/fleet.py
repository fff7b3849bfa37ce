"""Many named readers as one stream."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

from nur_async import _checks as check
from nur_async._tasks import Signal, backoff, cancel_and_wait, now
from nur_async._text import printable
from nur_async.client.reader import Reader
from nur_async.client.stream import InventoryStream
from nur_async.errors import NurError, StreamError
from nur_async.events import Connected, Disconnected, ReaderWarning
from nur_async.gen2 import Batch, TagRead
from nur_async.info import ReaderInfo, Stats
from nur_async.services.reader_config import ReaderConfig, apply_settings, make_reader, new_stream

_WAITING_BATCHES = 64  # past these, reads wait in each reader's own stream
_HEALTHY_AFTER = 10.0

log = logging.getLogger("nur_async.fleet")


@dataclass(frozen=True)
class Health:
    name: str
    url: str
    connected: bool
    """Whether it is connected and its stream has started."""
    since: float
    """The host's `time.time()` when `connected` last changed."""
    error: str | None
    """Why it is down, or while it is up, its latest warning."""
    last_read_at: float | None
    info: ReaderInfo | None
    stats: Stats


class _Member:
    def __init__(self, name: str, config: ReaderConfig) -> None:
        self.name, self.config = name, config
        self.reader = make_reader(config, name)
        new_stream(config, self.reader)  # refuses what the family lacks now, not at every retry
        self.stream: InventoryStream | None = None
        self.connected, self.since = False, time.time()
        self.error: str | None = None
        self.info: ReaderInfo | None = None
        self.last_read_at: float | None = None


class Fleet:
    """`async with Fleet({"door-1": url, ...}) as fleet`, then `async for tag in fleet`.

    Each read's `reader` is its name. Entering waits for no reader: one that is down, then or
    later, holds up no other and is retried for ever. A value is a URL, a `ReaderConfig`, or a
    reader that is not open yet.
    """

    def __init__(self, readers: Mapping[str, str | Reader | ReaderConfig]) -> None:
        if not readers or not all(isinstance(name, str) and name for name in readers):
            raise ValueError("readers must hold at least one reader, each with a name")
        self._members = [
            _Member(name, given if isinstance(given, ReaderConfig) else ReaderConfig(given))
            for name, given in readers.items()
        ]
        self._queue: asyncio.Queue[Batch | None] = asyncio.Queue(_WAITING_BATCHES)
        self._ready: list[TagRead] = []
        self._tasks: dict[_Member, asyncio.Task[None]] = {}
        self._heartbeat: float | None = None
        self._changed = Signal()
        self._stopping = self._ended = False

    async def __aenter__(self) -> Self:
        if self._tasks:
            raise StreamError("a fleet runs once; make a new one")
        for member in self._members:
            task = self._tasks[member] = asyncio.create_task(self._keep(member), name=member.name)
            task.add_done_callback(self._member_ended)
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._stopping = True
        await cancel_and_wait(*self._tasks.values())

    def __getitem__(self, name: str) -> Reader:
        """The named reader, for commands."""
        return {member.name: member.reader for member in self._members}[name]

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> TagRead:
        while not self._ready:
            self._ready = (await self._next_batch()).tags[::-1]
        return self._ready.pop()

    def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]:
        """Every reader's batches, as `InventoryStream.batches` gives them."""
        if heartbeat is not None:
            self._heartbeat = check.seconds("heartbeat", heartbeat)
            for member in self._members:
                if member.stream:
                    member.stream._set_heartbeat(heartbeat)
        return _Batches(self)

    async def stop(self) -> None:
        """Stop every radio. Loops over the fleet end after what was already received."""
        self._stopping = True
        for member, task in self._tasks.items():
            if not member.stream:
                task.cancel()
        await asyncio.gather(*(member.stream.stop() for member in self._members if member.stream))

    def health(self) -> dict[str, Health]:
        return {
            m.name: Health(
                m.name,
                m.reader.url,
                m.connected,
                m.since,
                m.error,
                m.last_read_at,
                m.info,
                m.reader.stats,
            )
            for m in self._members
        }

    async def health_changes(self) -> AsyncIterator[Health]:
        """Every reader's health now, then whenever it goes up, down or has a new error.

        A slow consumer gets only the latest for each. It ends when the fleet has stopped.
        """
        told: dict[str, object] = {}

        def news() -> list[str]:
            return [m.name for m in self._members if told.get(m.name) != (m.since, m.error)]

        while await self._changed.until(lambda: news() or self._ended) and (names := news()):
            health = self.health()
            for name in names:
                told[name] = health[name].since, health[name].error
                yield health[name]

    async def _next_batch(self) -> Batch:
        if not self._tasks:
            raise StreamError("the fleet is not running; use `async with`")
        batch = None if self._ended and self._queue.empty() else await self._queue.get()
        if batch is None:
            self._member_ended()  # for any other consumer
            raise StopAsyncIteration
        return batch

    def _member_ended(self, _: Any = None) -> None:
        if all(task.done() for task in self._tasks.values()):
            self._ended = True
            self._changed.notify()
            if self._queue.empty():
                self._queue.put_nowait(None)

    def _note(self, member: _Member, connected: bool, error: str | None) -> None:
        if connected != member.connected:
            member.connected, member.since = connected, time.time()
        member.error = error
        self._changed.notify()

    async def _keep(self, member: _Member) -> None:
        delays = backoff()
        try:
            while not self._stopping:
                began = now()
                try:
                    await self._run(member)
                except Exception as error:  # whatever it is, the other readers go on
                    if str(error) != member.error:
                        unforeseen = not isinstance(error, NurError | ValueError)
                        log.warning("%s: %s", printable(member.name), error, exc_info=unforeseen)
                    self._note(member, False, str(error))
                if now() - began > _HEALTHY_AFTER:
                    delays = backoff()
                if not self._stopping:
                    await asyncio.sleep(next(delays))
        finally:
            self._note(member, False, "stopped")

    async def _run(self, member: _Member) -> None:
        async with member.reader as reader:
            member.info = reader.info
            await apply_settings(member.config, reader)
            async with new_stream(member.config, reader) as stream:
                watcher = asyncio.create_task(
                    self._watch(
                        member, reader.notifications(Connected, Disconnected, ReaderWarning)
                    )
                )
                try:
                    member.stream = stream
                    self._note(member, reader.connected, None)
                    async for batch in stream.batches(heartbeat=self._heartbeat):
                        if batch.tags:
                            member.last_read_at = batch.tags[-1].received_at
                        await self._queue.put(
                            batch if batch.reader == member.name else _relabel(batch, member.name)
                        )
                finally:
                    member.stream = None
                    await cancel_and_wait(watcher)

    async def _watch(self, member: _Member, events: AsyncIterator[object]) -> None:
        async for event in events:
            if isinstance(event, Connected):
                member.info = member.reader.info
                self._note(member, True, None)
            elif isinstance(event, Disconnected):
                self._note(member, False, event.reason)
            elif isinstance(event, ReaderWarning):
                self._note(member, member.connected, event.message)


class _Batches:
    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Batch:
        return await self._fleet._next_batch()


def _relabel(batch: Batch, name: str) -> Batch:
    return batch._replace(reader=name, tags=[tag._replace(reader=name) for tag in batch.tags])
