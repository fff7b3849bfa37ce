"""Keeping one reader of a fleet open and streaming, and saying how it is."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, replace

from nur_async._tasks import backoff, cancel_and_wait, now
from nur_async._text import printable
from nur_async.core.base import BaseReader, link_of
from nur_async.core.settings import (
    ANTENNA_POWER,
    ANTENNAS,
    POWER,
    REGION,
    SettingChanged,
)
from nur_async.core.stream import InventoryStream
from nur_async.errors import CommandError, NotReadyError, NurError, UnsupportedError
from nur_async.events import Connected, Disconnected, Event, ReaderWarning
from nur_async.gen2 import Batch
from nur_async.info import ReaderInfo, Stats
from nur_async.services.override import Override
from nur_async.services.reader_config import ReaderConfig, apply_settings, make_reader, new_stream

_HEALTHY_AFTER = 10.0
_RETRY_REFUSED_AFTER = 5.0
_FIELD_OF_SETTING = {
    REGION: "region",
    POWER: "power_dbm",
    ANTENNAS: "antennas",
    ANTENNA_POWER: "antenna_power_dbm",
}

log = logging.getLogger("nur_async.fleet")


@dataclass(frozen=True)
class Health:
    """How one reader of a fleet is."""

    name: str
    url: str
    connected: bool
    """Whether it is connected and its stream has started."""
    since: float
    """The host's `time.time()` when `connected` last changed."""
    error: str | None
    """Why it is down. While it is up, a setting that it has not taken or its latest warning."""
    last_read_at: float | None
    info: ReaderInfo | None
    stats: Stats
    paused: bool = False
    """`Fleet.pause` keeps its radio off."""


class Member:
    def __init__(
        self,
        name: str,
        config: ReaderConfig,
        deliver: Callable[[Batch], Awaitable[None]],
        on_change: Callable[[], None],
    ) -> None:
        self.name, self._config = name, config
        self._deliver, self._on_change = deliver, on_change
        self.reader = make_reader(config, name)
        new_stream(config, self.reader)  # refuses what the family lacks now, not at every retry
        has_power = config.power_dbm is not None or bool(config.antenna_power_dbm)
        self._loan = Override(
            power=config.restore and has_power, antennas=config.restore and bool(config.antennas)
        )
        self.has_ended = False
        self._task: asyncio.Task[None] | None = None
        self._stream: InventoryStream | None = None
        self._heartbeat: float | None = None
        self._stopping = self._paused = self._connected = False
        self._since = time.time()
        self._error: str | None = None
        self._warning: str | None = None
        self._unmet: set[str] = set()
        self._info: ReaderInfo | None = None
        self._last_read_at: float | None = None

    @property
    def news(self) -> object:
        """It differs whenever the health is worth telling again."""
        return self._connected, self._since, self._error, self._paused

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
        )

    def start(self) -> asyncio.Task[None]:
        self._task = asyncio.create_task(self._keep(), name=self.name)
        self._task.add_done_callback(self._ended)
        return self._task

    async def stop(self) -> None:
        self._stopping = True
        if self._stream:
            await self._stream.stop()
        elif self._task:
            self._task.cancel()

    async def pause(self) -> None:
        self._paused = True
        self._on_change()
        if self._stream:
            await self._stream.pause()

    async def resume(self) -> None:
        self._paused = False
        self._on_change()
        if self._stream:
            await self._stream.resume()

    def ask_for_heartbeat(self, heartbeat: float) -> None:
        if heartbeat != self._heartbeat:
            self._heartbeat = heartbeat
            if self._stream:
                self._stream.batches(heartbeat=heartbeat)

    async def _keep(self) -> None:
        delays = backoff()
        while not self._stopping:
            began = now()
            try:
                await self._run()
            except Exception as error:  # whatever it is, the other readers go on
                self._failed(error)
            if now() - began > _HEALTHY_AFTER:
                delays = backoff()
            if not self._stopping:
                await asyncio.sleep(next(delays))

    async def _run(self) -> None:
        async with self.reader as reader, self._loan.of(reader):
            self._info = reader.info
            events = reader.notifications(Connected, Disconnected, ReaderWarning, SettingChanged)
            await self._set_up()
            stream = new_stream(self._config, reader)
            if self._paused:
                await stream.pause()
            async with stream:
                watcher = asyncio.create_task(self._watch(events))
                try:
                    self._stream = stream
                    await (stream.pause() if self._paused else stream.resume())
                    self._warning = None
                    self._note_up(reader.connected)
                    await self._pass_on(stream)
                finally:
                    self._stream = None
                    await cancel_and_wait(watcher)

    async def _set_up(self) -> None:
        """While a setting is refused, the reader stays open for the application to set another."""
        while True:
            async with self.reader.notifications(SettingChanged, Connected) as events:
                try:
                    await apply_settings(self._config, self.reader)
                    return
                except NotReadyError:
                    raise
                except (CommandError, UnsupportedError, ValueError) as error:
                    self._failed(error)
                    self._keep_radio_off(error)
                await self._await_remedy(events)
            async for event in events:  # one call can make several settings
                self._give_way_to(event)
            self._info = self.reader.info

    def _keep_radio_off(self, error: Exception) -> None:
        """Else a command would transmit without the region or power of the configuration."""
        if isinstance(self.reader, BaseReader):
            settings, config = link_of(self.reader).desired, self._config
            for name in (REGION, POWER, ANTENNA_POWER):
                field = _FIELD_OF_SETTING[name]
                is_asked = getattr(config, field) not in (None, {}) or field in (config.setup or {})
                if is_asked and name not in settings.wishes:
                    settings.refused(name, str(error))

    async def _await_remedy(self, events: AsyncIterator[Event]) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_RETRY_REFUSED_AFTER):
                async for event in events:
                    if self._give_way_to(event) or isinstance(event, Connected):
                        return

    def _give_way_to(self, event: Event) -> bool:
        """Whether the application has set something, which then overrides the configuration."""
        if not isinstance(event, SettingChanged) or event.task is self._task:
            return False
        config = self._config
        if config.setup:
            rest = {name: v for name, v in config.setup.items() if name != event.name}
            config = replace(config, setup=rest)
        if field := _FIELD_OF_SETTING.get(event.name):
            config = replace(config, **{field: None})  # type: ignore[arg-type]
        self._config = config
        return True

    async def _pass_on(self, stream: InventoryStream) -> None:
        async for batch in stream.batches(heartbeat=self._heartbeat):
            if batch.tags:
                self._last_read_at = batch.tags[-1].received_at
            await self._deliver(batch if batch.reader == self.name else _relabel(batch, self.name))

    async def _watch(self, events: AsyncIterator[Event]) -> None:
        async for event in events:
            if isinstance(event, Disconnected):
                self._note(False, event.reason)
                continue
            if isinstance(event, Connected):
                self._info, self._warning = self.reader.info, None
            elif isinstance(event, ReaderWarning):
                self._warning = event.message
            if self._connected or isinstance(event, Connected):
                self._note_up(True)
            elif isinstance(event, ReaderWarning):  # a reader answers, but cannot be used
                self._note(False, event.message)

    def _note_up(self, connected: bool) -> None:
        unmet = getattr(self.reader, "unmet_settings", {}).values()
        if self._warning in self._unmet and self._warning not in unmet:  # it has been mended
            self._warning = None
        self._unmet = set(unmet)
        self._note(connected, "; ".join(unmet) or self._warning)

    def _failed(self, error: Exception) -> None:
        if str(error) != self._error:
            unforeseen = not isinstance(error, NurError | ValueError)
            log.warning("%s: %s", printable(self.name), error, exc_info=unforeseen)
        self._note(False, str(error))

    def _ended(self, _: object) -> None:
        self.has_ended = True
        self._note(False, "stopped")

    def _note(self, connected: bool, error: str | None) -> None:
        if connected != self._connected:
            self._connected, self._since = connected, time.time()
        self._error = error
        self._on_change()


def _relabel(batch: Batch, name: str) -> Batch:
    return batch._replace(reader=name, tags=[tag._replace(reader=name) for tag in batch.tags])
