"""Keeping one reader of a fleet open and streaming, and saying how it is."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass

from nur_async._tasks import backoff, cancel_and_wait, now
from nur_async._text import printable
from nur_async.core.base import link_behind
from nur_async.core.conditions import ConditionsChanged
from nur_async.core.configure import Baseline, RequiredSettings, warn_of_session
from nur_async.core.notifications import REPEAT_WARNING_AFTER
from nur_async.core.settings import ANTENNA_POWER, ANTENNAS, POWER
from nur_async.core.state import ON_AIR
from nur_async.core.stream import InventoryStream
from nur_async.errors import ConnectionLost, NurError, UnsupportedError
from nur_async.events import Connected, Disconnected, Event, ReaderWarning
from nur_async.gen2 import Batch
from nur_async.info import ReaderCondition, ReaderInfo, Stats
from nur_async.services.reader_config import ReaderConfig, make_reader, new_stream, settings_of

BEHIND = 1.0
"""A reader whose reads wait for so many seconds is behind."""
_HEALTHY_AFTER = 10.0
_RETRY_REFUSED_AFTER = 5.0
_WARNING_LASTS = 2 * REPEAT_WARNING_AFTER  # so that one which keeps coming never leaves
_RESTORED = (POWER, ANTENNA_POWER, ANTENNAS, "selected_antenna")

log = logging.getLogger("nur_async.fleet")


@dataclass(frozen=True)
class Health:
    """How one reader of a fleet is."""

    name: str
    """The reader's name in the fleet."""
    url: str
    """The reader's URL."""
    connected: bool
    """Whether it is connected and its stream has started."""
    since: float
    """The host's `time.time()` when `connected` last changed."""
    error: str | None
    """Why it is down. While it is up, its `conditions` in words, or else a recent warning.

    A warning is recent for two minutes.
    """
    last_read_at: float | None
    """The host's `time.time()` of the latest read."""
    info: ReaderInfo | None
    """The reader's identity, once it has connected."""
    stats: Stats
    """The driver's counters."""
    paused: bool = False
    """`Fleet.pause` keeps its radio off."""
    conditions: tuple[ReaderCondition, ...] = ()
    """What is wrong with the reader now, each with its antenna and since when."""
    behind_seconds: float = 0.0
    """How long its reads wait for the fleet's slowest consumer, or for the event loop."""


class Member:
    def __init__(
        self,
        name: str,
        config: ReaderConfig,
        deliver: Callable[[Batch], Awaitable[None]],
        on_change: Callable[["Member"], None],
    ) -> None:
        self.name, self.config = name, config
        self._deliver, self._on_change = deliver, on_change
        try:
            self.reader = make_reader(config, name)
            settings = settings_of(config, self.reader)
            new_stream(config, self.reader)  # refuses what the reader lacks now, not at every retry
        except (ValueError, UnsupportedError) as error:
            error.args = (f"{printable(name)}: {error}",)
            raise
        self._link = link_behind(self.reader)
        self._required = RequiredSettings(self.reader, settings)
        restored = [name for name in _RESTORED if config.restore and name in settings]
        self._baseline = Baseline(self.reader, restored)
        self.has_ended = False
        """It will pass on no more reads."""
        self.is_leaving = False
        self.watched = 0.0
        self.behind_seconds = 0.0
        self._delivering: Batch | None = None
        self._task: asyncio.Task[None] | None = None
        self._stream: InventoryStream | None = None
        self._hold = asyncio.Lock()
        self._heartbeat: float | None = None
        self._stopping = self._paused = self._connected = False
        self._since = time.time()
        self._error: str | None = None
        self._warning: str | None = None
        self._warning_ends: asyncio.TimerHandle | None = None
        self._info: ReaderInfo | None = None
        self._last_read_at: float | None = None

    @property
    def news(self) -> object:
        """A value that differs whenever the health is worth telling again."""
        is_behind = self.behind_seconds >= BEHIND
        return (
            self._connected,
            self._since,
            self._error,
            self._paused,
            self._conditions(),
            is_behind,
        )

    def health(self) -> Health:
        return Health(
            name=self.name,
            url=self.reader.url,
            connected=self._connected,
            since=self._since,
            error=self._error,
            last_read_at=self._last_read_at,
            info=self._info,
            stats=self.reader.stats,
            paused=self._paused,
            conditions=self._conditions(),
            behind_seconds=self.behind_seconds,
        )

    @property
    def is_ready(self) -> bool:
        return self._connected and self.reader.connected

    def start(self) -> None:
        self._supervise()
        self._task = asyncio.create_task(self._keep(), name=self.name)
        self._task.add_done_callback(self._closed)

    async def stop(self) -> None:
        """End the stream for good. The reader stays open, or goes on being opened."""
        self._stopping = True
        if self._stream:
            await self._stream.stop()
        else:
            self._ended()

    async def close(self) -> None:
        """Close the reader. Reads that have not been passed on are lost."""
        if self._task:
            await cancel_and_wait(self._task)
        self._ended()

    async def pause(self) -> None:
        self._paused = True
        self._on_change(self)
        if self._stream:
            await self._stream.pause()

    async def resume(self) -> None:
        self._paused = False
        self._on_change(self)
        if self._stream and not self._hold.locked():
            await self._stream.resume()

    @contextlib.asynccontextmanager
    async def held(self) -> AsyncIterator[None]:
        """Keep the stream off for a short block, apart from the application's own `pause`."""
        async with self._hold:
            try:
                if self._stream:
                    await self._stream.pause()
                yield
            finally:
                if self._stream and not self._paused:
                    await self._stream.resume()

    def note_backlog(self, oldest: float | None, is_consumed: bool, loop_is_late: float) -> None:
        """Take the watched time of this reader's `oldest` batch in the fleet's own queues."""
        if oldest is None and self._delivering and is_consumed:
            oldest = self._delivering.watched
        waited = 0.0
        if self._link and oldest is not None:
            clock = self._link.machine.clock
            waited = clock.seconds - oldest
            if not (self._connected and self._link.machine.radio in ON_AIR):
                waited += now() - clock.last_sign  # watched time stands still meanwhile
        was_behind = self.behind_seconds >= BEHIND
        self.behind_seconds = round(max(waited, loop_is_late), 3) if self._stream else 0.0
        if was_behind != (self.behind_seconds >= BEHIND):
            self._on_change(self)

    def ask_for_heartbeat(self, heartbeat: float) -> None:
        if heartbeat != self._heartbeat:
            self._heartbeat = heartbeat
            if self._stream:
                self._stream.batches(heartbeat=heartbeat)

    def _supervise(self) -> None:
        before, self._link = self._link, link_behind(self.reader)
        if before and before is not self._link:
            before.end_supervision()
        if self._link:
            self._link.begin_supervision()

    async def _keep(self) -> None:
        delays = backoff()
        while True:
            began = now()
            try:
                await self._run()
            except Exception as error:  # whatever it is, the other readers go on
                self._failed(error)
            if self._stopping:
                self._ended()
            if now() - began > _HEALTHY_AFTER:
                delays = backoff()
            await asyncio.sleep(next(delays))

    async def _run(self) -> None:
        self._required.renew(self._baseline.names)
        async with contextlib.AsyncExitStack() as opened:
            async with contextlib.AsyncExitStack() as overridden:
                with self._required.reserved():
                    reader = await opened.enter_async_context(self.reader)
                    self._supervise()  # a wrapper may have made its reader only now
                    await overridden.enter_async_context(self._baseline.restored())
                    self._info = reader.info
                    events = reader.notifications(
                        Connected, Disconnected, ReaderWarning, ConditionsChanged
                    )
                    refusal = await self._required.apply()
                while refusal and not self._stopping:
                    # The reader stays open, for the application to set another value.
                    lost = ConnectionLost(f"the link is lost; before that, {refusal}")
                    self._failed(refusal if reader.connected else lost)
                    await self._required.wait_for_change(_RETRY_REFUSED_AFTER)
                    with self._required.reserved():
                        self._info = reader.info
                        refusal = await self._required.apply()
                if not self._stopping:
                    if self.config.session is None and self.config.target is None:
                        await warn_of_session(reader)
                    await self._stream_reads(new_stream(self.config, reader), events)
            if self._stopping:
                self._ended()
                await asyncio.Event().wait()  # it stays open for commands until `close`

    async def _stream_reads(self, stream: InventoryStream, events: AsyncIterator[Event]) -> None:
        self._stream = stream  # before it starts, so that a pause or a stop waits for the radio
        watcher = None
        try:
            if self._paused:
                await stream.pause()
            async with stream:
                if not self._stopping:
                    watcher = asyncio.create_task(self._watch(events))
                    self._set_warning(None)
                    self._note_up(self.reader.connected)
                await self._pass_on(stream)
        finally:
            self._stream = None
            self._set_warning(None)
            if watcher:
                await cancel_and_wait(watcher)

    async def _pass_on(self, stream: InventoryStream) -> None:
        async for batch in stream.batches(heartbeat=self._heartbeat):
            if batch.tags:
                self._last_read_at = batch.tags[-1].received_at
            self._delivering, self.watched = batch, batch.watched
            await self._deliver(batch if batch.reader == self.name else _relabel(batch, self.name))
            self._delivering = None

    async def _watch(self, events: AsyncIterator[Event]) -> None:
        async for event in events:
            if isinstance(event, Disconnected):
                self._note(False, event.reason)
                continue
            if isinstance(event, Connected):
                self._info = self.reader.info
                self._set_warning(None)
            elif isinstance(event, ReaderWarning):
                self._set_warning(None if self._is_of_a_condition(event) else event.message)
            if self._connected or isinstance(event, Connected):
                self._note_up(True)
            elif isinstance(event, ReaderWarning):  # a reader answers, but cannot be used
                self._note(False, event.message)

    def _conditions(self) -> tuple[ReaderCondition, ...]:
        return self._link.conditions.current if self._link else ()

    def _is_of_a_condition(self, warning: ReaderWarning) -> bool:
        """Return whether a warning is a condition's, and so must not outlast that."""
        conditions = self._link.conditions.since(warning.received_at) if self._link else []
        return any(condition.message == warning.message for condition in conditions)

    def _set_warning(self, message: str | None) -> None:
        if self._warning_ends:
            self._warning_ends.cancel()
        self._warning = message
        if message:
            loop = asyncio.get_running_loop()
            self._warning_ends = loop.call_later(_WARNING_LASTS, self._end_warning)

    def _end_warning(self) -> None:
        self._warning = None
        if self._connected:
            self._note_up(True)

    def _note_up(self, connected: bool) -> None:
        messages = [condition.message for condition in self._conditions()]
        self._note(connected, "; ".join(messages) or self._warning)

    def _failed(self, error: Exception) -> None:
        if str(error) != self._error and not self.has_ended:
            unforeseen = not isinstance(error, NurError | ValueError)
            log.warning("%s: %s", printable(self.name), error, exc_info=unforeseen)
        self._note(False, str(error))

    def _closed(self, _: object) -> None:
        if self._link:
            self._link.end_supervision()
        self._ended()

    def _ended(self) -> None:
        if not self.has_ended:
            self._note(False, "removed" if self.is_leaving else "stopped")
            self.has_ended = True
            self._on_change(self)

    def _note(self, connected: bool, error: str | None) -> None:
        if self.has_ended:
            return
        if connected != self._connected:
            self._connected, self._since = connected, time.time()
        self._error = error
        self._on_change(self)


def _relabel(batch: Batch, name: str) -> Batch:
    return batch._replace(reader=name, tags=[tag._replace(reader=name) for tag in batch.tags])
