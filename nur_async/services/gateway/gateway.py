"""A fleet's events, delivered to a broker and a webhook: what `nur publish` runs."""

import asyncio
import contextlib
import itertools
import logging
import os
from collections.abc import AsyncIterator, Coroutine, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from nur_async._tasks import cancel_and_wait, outlast
from nur_async._text import printable
from nur_async.core.pins import level_events
from nur_async.errors import StreamError
from nur_async.gen2 import Batch
from nur_async.services.fleet import Fleet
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
from nur_async.services.tracking.portal_live import batches_in_time, relay_inputs

if TYPE_CHECKING:
    from nur_async.services.gateway.web.server import Server

_CHECK_EVERY = 1.0

log = logging.getLogger("nur_async.spool")


class Gateway:
    """Making one checks all that can be checked without connecting, and changes nothing.

    Raises `ValueError` for a mistake, and `UnsupportedError` if an extra is not installed.
    """

    def __init__(self, config: GatewayConfig) -> None:
        if not isinstance(config, GatewayConfig):
            raise ValueError(f"config must be a GatewayConfig, not {type(config).__name__}")
        _check_destinations_and_files(config)
        self._config, self._name = config, gateway_name(config)
        self.fleet = Fleet(_with_trigger_inputs(config))
        self.publisher = config.mqtt and MqttPublisher(replace(config.mqtt, gateway=self._name))
        """The MQTT destination, if there is one."""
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
        self._has_run = False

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
        published = itertools.count()
        jobs = self._await_stop(), self._follow_health(), self._check_health()
        async with self.fleet, _background_tasks(*jobs, *self._input_jobs()):
            batches = self.fleet.batches(heartbeat=self._pipeline.heartbeat)
            async for batch in batches_in_time(batches, self._pipeline.portals):
                if batch is None:
                    self._emit_events(self._pipeline.overdue())
                    continue
                items, events = self._pipeline.update(batch)
                self._emit(items, events)
                if self._activity:
                    self._activity.note(batch, events)
                await self._queue.wait_for_room()
                # A full queue of batches would starve the destinations. But each turn of the loop
                # can bring one from every reader.
                if items and next(published) % len(self._config.readers) == 0:
                    await asyncio.sleep(0)

    def _input_jobs(self) -> Iterator[Coroutine[Any, Any, None]]:
        config = self._config
        triggers = {
            (trigger_reader(config, one), one.trigger_pin) for one in config.portals.values()
        }
        for name, pin in triggers:
            if name and pin is not None:
                yield relay_inputs(
                    level_events(self.fleet[name], pin), name, self._pipeline.portals
                )
        for name, reader in config.readers.items():
            for pin in set(reader.inputs):
                yield self._publish_edges(name, pin)

    async def _publish_edges(self, name: str, pin: int) -> None:
        levels = level_events(self.fleet[name], pin)
        await anext(levels, None)  # the level at the start is no edge
        async for change in levels:
            message = input_message(change, name, self._name)
            self._enqueue([message], [message])
            if self._activity:
                self._activity.event_counts["input"] += 1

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
