"""A fleet's events, delivered to a broker and a webhook: what `nur publish` runs."""

import asyncio
import contextlib
import itertools
import logging
import os
from collections import Counter
from collections.abc import AsyncIterator, Coroutine, Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from nur_async import _checks as check
from nur_async._tasks import Notifier, cancel_and_wait, outlast
from nur_async._text import printable
from nur_async.core.reader import Reader
from nur_async.errors import NurError, StreamError, UnsupportedError
from nur_async.gen2 import Batch
from nur_async.info import ReaderInfo
from nur_async.services.fleet import Fleet, merged_of
from nur_async.services.gateway.activity import Activity
from nur_async.services.gateway.config import GatewayConfig, gateway_name, trigger_reader
from nur_async.services.gateway.destination import Destination
from nur_async.services.gateway.messages import Message, Publishable, input_message, message_of
from nur_async.services.gateway.mqtt import MqttPublisher
from nur_async.services.gateway.outbox import HOW_TO_RESEND, EventQueue
from nur_async.services.gateway.pipeline import Pipeline
from nur_async.services.gateway.powers import Powers
from nur_async.services.gateway.problems import Monitor
from nur_async.services.gateway.report import Report
from nur_async.services.gateway.spool import Spool
from nur_async.services.gateway.webhook import Webhook, require_gateway_extra
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tracking import Passage, PresenceEvent
from nur_async.services.tracking.feed import input_levels
from nur_async.services.tracking.portal_live import LivePortalTracker, batches_in_time, relay_inputs

if TYPE_CHECKING:
    from nur_async.services.gateway.web.server import Server

_CHECK_EVERY = 1.0
_NEED_A_RESTART = ("gateway", "publish", "mqtt", "webhook", "spool", "http")

_Input: TypeAlias = tuple[str | None, int, LivePortalTracker | None]
"""A reader's name, its pin, and the portal that it triggers."""

log = logging.getLogger("nur_async.spool")


class Gateway:
    """What `nur publish` runs: readers, presence, destinations, a spool and an HTTP server.

    Making one checks all that can be checked without connecting, and changes nothing.

    Raises `ValueError` for a mistake, and `UnsupportedError` if an extra is not installed.
    """

    def __init__(self, config: GatewayConfig) -> None:
        if not isinstance(config, GatewayConfig):
            raise ValueError(f"config must be a GatewayConfig, not {type(config).__name__}")
        _check_destinations_and_files(config)
        self._config, self._name = config, gateway_name(config)
        self.fleet = Fleet(_with_trigger_inputs(config))
        """The readers, for commands of your own."""
        self.publisher = config.mqtt and MqttPublisher(replace(config.mqtt, gateway=self._name))
        """The MQTT destination, if there is one.

        While a spool is open, what you `publish` goes into it, and so to every destination.
        """
        self.destinations: dict[str, Destination] = {}
        """`"mqtt"` and `"webhook"`, each with the counters of an `MqttPublisher`."""
        if self.publisher:
            self.destinations["mqtt"] = self.publisher
        if config.webhook:
            self.destinations["webhook"] = Webhook(config.webhook)
        self._outboxes = [destination.outbox for destination in self.destinations.values()]
        self._spool = Spool(config.spool, self._outboxes) if config.spool else None
        self._queue = self._spool or EventQueue(self._outboxes, config.http is not None)
        self._monitor = Monitor(self.fleet, self.destinations, self._spool)
        self._pipeline = Pipeline(config, self._spool)
        self._activity = Activity(config.readers) if config.http else None
        self._server = self._new_server()
        self._stop = asyncio.Event()
        self._has_run = self._is_reading = self._has_ended = False
        self._state_changed = Notifier()
        self._reloading = asyncio.Lock()
        self._replaced: Counter[str | None] = Counter()  # readers whose last batch is to come
        self._input_tasks: dict[_Input, asyncio.Task[None]] = {}

    @property
    def http_url(self) -> str | None:
        """Where the page is, while the HTTP server listens."""
        return self._server.url if self._server else None

    @property
    def lost_presence(self) -> bool:
        """Whether `run` has ended without the spool having saved all that was present."""
        return bool(self._spool and self._spool.has_lost_presence)

    def stop(self) -> None:
        """Make `run` stop the radios, publish all that was read, and return."""
        self._stop.set()

    async def run(self) -> None:
        """Publish until `stop`. Cancelling flushes too, but drops reads still in a backlog.

        Raises `SpoolError` if the spool cannot be opened, and `OSError` if the HTTP address
        cannot be used. Readers and destinations that are away raise nothing, and are retried.
        """
        if self._has_run:
            raise StreamError("a gateway runs once; make a new one")
        self._has_run = True
        try:
            await self._run()
        finally:
            self._has_ended = True
            self._state_changed.notify()

    async def reload(self, config: GatewayConfig) -> list[str]:
        """Take over another configuration's readers, presence and portals while it runs.

        Readers that did not change go on reading, and presence is kept. Return the other keys that
        differ, such as `"mqtt.url"`; they need a restart. A bad configuration raises what making
        a gateway raises, and changes nothing; so does a power, an antenna, a pin or a serial number
        that a connected reader is known to lack. Raises `StreamError` if the gateway is not
        running. If this is cancelled, a change that has begun is completed.
        """
        Gateway(config)
        taken = replace(
            self._config, readers=config.readers, presence=config.presence, portals=config.portals
        )
        _check_destinations_and_files(taken)
        if self._has_run:
            await self._state_changed.until(lambda: self._is_reading or self._has_ended)
        await asyncio.shield(self._change_to(taken))
        return _differences(taken, config)

    async def _change_to(self, config: GatewayConfig) -> None:
        async with self._reloading:
            self._require_reading()
            old, new = _with_trigger_inputs(self._config), _with_trigger_inputs(config)
            members = dict(merged_of(self.fleet).members)
            leaving = [name for name in old if name in members and old[name] != new.get(name)]
            for name in leaving:
                health = members[name].health()
                info = health.info if health.connected else None
                was, wanted = old[name], new.get(name)
                if info and wanted and wanted.url == was.url:
                    _check_serial_and_pins(name, wanted, info)
                    if info.gpios is None:
                        added = set(wanted.inputs or ()) - set(was.inputs or ())
                        await _try_inputs(name, self.fleet[name], added)
                    if wanted.setup == was.setup:  # another may name a multiplexer's antennas
                        _check_ranges(name, wanted, info)
            self._replaced.update(name for name in leaving if name in new)
            # All go first, since a port or a capture file may pass from one name to another.
            await asyncio.gather(*map(self.fleet.remove, leaving))
            self._require_reading()
            self._config = config
            self._emit_events(self._pipeline.reconfigure(config))
            self.fleet.batches(heartbeat=self._pipeline.heartbeat)
            if self._activity:
                self._activity.set_readers(config.readers)
            for name, reader in new.items():
                if name in leaving or name not in members:
                    await self.fleet.add(name, reader)
                    # Asked only now, since a pause may have come while it was being removed.
                    if name in members and members[name].health().paused:
                        await self.fleet.pause(name)
            self._require_reading()
            await cancel_and_wait(*self._follow_inputs())

    def _require_reading(self) -> None:
        if self._stop.is_set() or not self._is_reading:
            raise StreamError("the gateway is not running")

    async def _run(self) -> None:
        async with self._queue:
            await self._resend_or_warn()
            self._emit_events(self._pipeline.restore())
            async with self._server or contextlib.nullcontext(), self._delivering():
                try:
                    await self._read()
                finally:
                    self._emit_events(self._pipeline.finish())
                    self._publish_statuses()

    async def _resend_or_warn(self) -> None:
        if not (self._spool and self._spool.set_aside):
            return
        if self._config.webhook and self._config.webhook.resend_refused:
            await self._spool.resend()
        else:
            count = self._spool.set_aside
            log.warning("the spool keeps %d events that were refused; %s", count, HOW_TO_RESEND)

    def _new_server(self) -> "Server | None":
        if not (self._config.http and self._activity):
            return None
        require_gateway_extra("the HTTP server", "aiohttp", "prometheus_client")
        from nur_async.services.gateway.web.server import Server

        report = Report(
            name=self._name,
            fleet=self.fleet,
            pipeline=self._pipeline,
            activity=self._activity,
            destinations=self.destinations,
            queue=self._queue,
            spool=self._spool,
            monitor=self._monitor,
            powers=Powers(self.fleet),
        )
        return Server(self._config.http, report)

    @contextlib.asynccontextmanager
    async def _delivering(self) -> AsyncIterator[None]:
        """Run the destinations, and at the end flush them side by side."""
        done = asyncio.Event()

        async def deliver(destination: Destination) -> None:
            async with destination:
                await done.wait()

        self._publish_statuses()  # before connecting, so that none looks no longer configured
        async with _background_tasks(*map(deliver, self.destinations.values())) as tasks:
            try:
                yield
            finally:
                done.set()
                await outlast(asyncio.gather(*tasks, return_exceptions=True))

    async def _read(self) -> None:
        jobs = self._await_stop(), self._follow_health(), self._check_health()
        async with self.fleet, _background_tasks(*jobs):
            try:
                self._follow_inputs()
                self._is_reading = True
                self._state_changed.notify()
                await self._take_batches()
            finally:
                self._is_reading = False
                await cancel_and_wait(*self._input_tasks.values())

    async def _take_batches(self) -> None:
        published = itertools.count()
        batches = self.fleet.batches(heartbeat=self._pipeline.heartbeat)
        async for batch in batches_in_time(batches, self._pipeline.portals):
            if batch is None:
                self._emit_events(self._pipeline.overdue())
                continue
            if batch.removed and self._replaced[batch.reader]:  # its tags wait for its successor
                self._replaced[batch.reader] -= 1
                continue
            items, events = self._pipeline.update(batch)
            self._emit(items, events)
            if self._activity:
                self._activity.note(batch, events)
            await self._queue.wait_for_room()
            # A full queue of batches would starve the destinations. But each turn of the loop can
            # bring one from every reader.
            if items and next(published) % len(self._config.readers) == 0:
                await asyncio.sleep(0)

    def _follow_inputs(self) -> list[asyncio.Task[None]]:
        """Follow each trigger and each configured input. Return the tasks that are now needless."""
        config, before = self._config, self._input_tasks
        pins: list[_Input] = [
            (name, pin, None) for name, one in config.readers.items() for pin in set(one.inputs)
        ]
        for portal, tracker in zip(config.portals.values(), self._pipeline.portals, strict=True):
            if portal.trigger_pin is not None:
                pins.append((trigger_reader(config, portal), portal.trigger_pin, tracker))
        self._input_tasks = {
            key: before.get(key) or asyncio.create_task(self._follow_input(*key)) for key in pins
        }
        return [task for key, task in before.items() if key not in self._input_tasks]

    async def _follow_input(
        self, name: str | None, pin: int, portal: LivePortalTracker | None
    ) -> None:
        """Pass an input's levels to a portal, or without one publish its edges."""
        if not (name and (levels := input_levels(self.fleet, name, pin))):
            return
        if portal is not None:
            await relay_inputs(levels, name, [portal])
            return
        high = None
        async for change in levels:
            if high not in (None, change.high):  # the level at the start is no edge
                message = input_message(change, name, self._name)
                self._enqueue([message], [message])
                if self._activity:
                    self._activity.event_counts["input"] += 1
            high = change.high

    def _emit_events(self, events: Sequence[PresenceEvent | Passage]) -> None:
        """Publish events that no batch has caused."""
        self._emit(events, events)
        if self._activity:
            self._activity.note(Batch([]), events)

    def _emit(
        self, items: Sequence[Publishable], events: Sequence[PresenceEvent | Passage] = ()
    ) -> None:
        """Publish `items`, and add `events` to the history. One that is in both has one `id`."""
        if not (items or events):
            return
        recorded = {}
        if self._queue.keeps_history:
            recorded = {id(one): message_of(one, self._name) for one in _with_crossings(events)}
        published = []
        if self._outboxes:
            published = [recorded.get(id(item)) or message_of(item, self._name) for item in items]
        self._enqueue(published, list(recorded.values()))

    def _enqueue(self, published: list[Message], recorded: list[Message]) -> None:
        if published:
            self._queue.append(published)
        if recorded and self._queue.keeps_history:
            self._queue.record(recorded)

    def _publish_statuses(self) -> None:
        if self.publisher:
            for health in self.fleet.health().values():
                self.publisher.set_status(health)

    async def _follow_health(self) -> None:
        if self.publisher:
            async for health in self.fleet.health_changes():
                self.publisher.set_status(health)

    async def _check_health(self) -> None:
        """Date each problem, even while nobody asks."""
        while self._server:
            self._monitor.check()
            await asyncio.sleep(_CHECK_EVERY)

    async def _await_stop(self) -> None:
        await self._stop.wait()
        await self.fleet.stop()


@contextlib.asynccontextmanager
async def _background_tasks(
    *jobs: Coroutine[Any, Any, None],
) -> AsyncIterator[list[asyncio.Task[None]]]:
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        yield tasks
    finally:
        await cancel_and_wait(*tasks)


def _with_crossings(events: Sequence[PresenceEvent | Passage]) -> Iterator[PresenceEvent | Passage]:
    """Yield the events, and before a passage its crossings, so that a search finds their tags."""
    for event in events:
        if isinstance(event, Passage):
            yield from event.crossings
        yield event


def _differences(running: GatewayConfig, wanted: GatewayConfig) -> list[str]:
    """Return the keys that only a restart can change. No value is named, since some are secret."""
    keys = []
    for part in _NEED_A_RESTART:
        old, new = getattr(running, part), getattr(wanted, part)
        if is_dataclass(old) and is_dataclass(new):
            names = (field.name for field in fields(old))
            keys += [f"{part}.{name}" for name in names if getattr(old, name) != getattr(new, name)]
        elif old != new:
            keys.append(part)
    return keys


def _check_destinations_and_files(config: GatewayConfig) -> None:
    has_destination = config.mqtt or config.webhook
    if not (has_destination or config.http):
        raise ValueError("there is nowhere to publish: give mqtt, webhook or http")
    if config.spool and not has_destination:
        raise ValueError("spool needs mqtt or webhook, whose events it keeps")
    if config.webhook and config.webhook.resend_refused and not config.spool:
        raise ValueError("resend_refused needs a spool, which is where refused events are kept")
    files = {
        f"readers.{name}.record": reader.record
        for name, reader in config.readers.items()
        if reader.record
    }
    if config.spool:
        files["spool"] = config.spool.path
    owners: dict[str, str] = {}
    for key, path in files.items():
        place = os.path.realpath(path)
        if os.path.isdir(place) or not os.path.isdir(os.path.dirname(place)):
            raise ValueError(f"{key} must be a file in a folder that exists, not '{path}'")
        if owners.setdefault(place, key) != key:
            raise ValueError(f"{key} and {owners[place]} must not be the same file")


def _check_serial_and_pins(name: str, reader: ReaderConfig, info: ReaderInfo) -> None:
    """Refuse another reader's serial number, and pins that this one is known to lack."""
    table, serial = printable(f"readers.{name}"), (info.serial or "").strip()
    if reader.serial is not None and reader.serial.strip() != serial:
        problem = f"must be {serial!r}, as the connected reader has, not {reader.serial!r}"
        raise ValueError(f"{table}.serial {problem}")
    for key, pins in ("inputs", reader.inputs), ("outputs", reader.outputs):
        if info.gpios and pins and max(pins) >= info.gpios:
            also = ", and so must a trigger_pin" if key == "inputs" else ""
            raise ValueError(
                f"{table}.{key} must be pins 0 to {info.gpios - 1}{also}, not {max(pins)}"
            )


async def _try_inputs(name: str, reader: Reader, pins: set[int]) -> None:
    """Refuse an input that a reader lacks, where it does not say how many pins it has."""
    for pin in sorted(pins):
        try:
            await reader.gpio.get(pin)
        except (UnsupportedError, ValueError) as error:
            key = printable(f"readers.{name}.inputs")
            problem = f"must be pins that the reader has, and so must a trigger_pin: {error}"
            raise ValueError(f"{key} {problem}") from None
        except NurError:
            return  # nothing is known against the pin


def _check_ranges(name: str, reader: ReaderConfig, info: ReaderInfo) -> None:
    """Refuse the powers and antennas that a reader is known to lack, since they would stop it."""
    table = printable(f"readers.{name}")
    own_powers = reader.antenna_power_dbm or {}
    if info.min_power_dbm is not None and info.max_power_dbm is not None:
        powers = info.min_power_dbm, info.max_power_dbm
        if reader.power_dbm is not None:
            check.number(f"{table}.power_dbm", reader.power_dbm, *powers, "dBm")
        for dbm in own_powers.values():
            check.number(f"{table}.antenna_power_dbm", dbm, *powers, "dBm")
    if info.max_antennas:
        for key, antennas in ("antennas", reader.antennas or ()), ("antenna_power_dbm", own_powers):
            for antenna in antennas:
                if isinstance(antenna, int) and antenna >= info.max_antennas:
                    raise ValueError(
                        f"{table}.{key} must be for antennas 0 to {info.max_antennas - 1}, "
                        f"not {antenna}"
                    )


def _with_trigger_inputs(config: GatewayConfig) -> dict[str, ReaderConfig]:
    """Return the readers, each set to report the pins that trigger a portal."""
    readers = dict(config.readers)
    for portal_name, portal in config.portals.items():
        if portal.trigger_pin is not None and (name := trigger_reader(config, portal)):
            pins = sorted({*readers[name].inputs, portal.trigger_pin})
            try:
                readers[name] = replace(readers[name], inputs=pins)
            except ValueError as error:
                problem = f"portals.{portal_name}.trigger_pin is no input of {name}: {error}"
                raise ValueError(printable(problem)) from None
    return readers
