"""Publishing to an MQTT broker at QoS 1, through its outages."""

import asyncio
import hashlib
import importlib.util
import logging
import socket
import uuid
from collections import deque

from nur_async._checks import typed
from nur_async._tasks import now
from nur_async._text import missing_extra, printable
from nur_async.errors import UnsupportedError
from nur_async.services.fleet import Health
from nur_async.services.gateway.config import MqttConfig, broker_of
from nur_async.services.gateway.destination import Destination
from nur_async.services.gateway.messages import Publishable, message_of
from nur_async.services.gateway.mqtt_connection import Connection, connect
from nur_async.services.gateway.mqtt_status import Statuses
from nur_async.services.gateway.outbox import Outbox
from nur_async.services.gateway.tls import tls_context

_LEAST_WINDOW, _MOST_WINDOW = 100, 1000
_PROMPT_SECONDS = 0.5
_STUCK_SECONDS = 30.0
_SEND_AT_ONCE = 100  # then the readers get a turn
_LAST_ACKS_SECONDS = 1.5
_DROPS_TOLD_EVERY = 1.0
_SHORT_CONNECTION = 6.0  # longer than any backoff of a rival
_FAILURES_IN_A_ROW = 2

log = logging.getLogger("nur_async.mqtt")


class MqttPublisher(Destination):
    """`async with` keeps a connection to the broker, and on exit flushes what still waits.

    A message may arrive twice, with the same `id`. Cancelling the exit ends the flush, and counts
    what is left as dropped. Raises `UnsupportedError` without the `mqtt` extra, and `ValueError`
    for a bad URL or certificate file.
    """

    _shutdown_seconds = 2 * _LAST_ACKS_SECONDS

    @typed
    def __init__(self, config: MqttConfig | str) -> None:
        if importlib.util.find_spec("paho") is None:
            raise UnsupportedError(missing_extra("MQTT", "mqtt", "paho-mqtt"))
        config = config if isinstance(config, MqttConfig) else MqttConfig(config)
        super().__init__("mqtt", config.url, config.buffer, config.flush_timeout, log)
        self._broker = broker_of(config.url)
        self._tls = tls_context(config) if self._broker.secure else None
        self._has_certificate = bool(config.cert_file)
        self._gateway = config.gateway or socket.gethostname()
        self._statuses = Statuses(config.topic, self._gateway)
        # With the same identifier after a restart, the broker ends the old session and its will.
        place = f"{socket.gethostname()}\0{self._statuses.root}".encode(errors="replace")
        self._identifier = f"nur-{hashlib.sha256(place).hexdigest()[:18]}"
        self._short_connections = self._failed_subscriptions = 0

    def publish(self, item: Publishable) -> None:
        """Queue an event or a read. It never blocks; past `buffer` the oldest is dropped."""
        self.outbox.put(message_of(item, self._gateway))

    @typed
    def set_status(self, health: Health) -> None:
        """Publish a reader's retained status. Only the latest is kept while the broker is away."""
        self._statuses.set_reader(health)
        self.outbox.changed.notify()

    async def _deliver(self) -> None:
        self.outbox.take_back()
        async with connect(
            self._broker,
            tls=self._tls,
            has_certificate=self._has_certificate,
            identifier=self._identifier,
            will=self._statuses.will,
            changed=self.outbox.changed,
            on_message=self._statuses.on_message,
        ) as connection:
            self._mark_connected()
            began, window = now(), _Window(connection, self.outbox, self._statuses)
            if self._failed_subscriptions < _FAILURES_IN_A_ROW:
                connection.subscribe(self._statuses.filters)
            try:
                await self._send_events(connection, window)
                await self._shut_down(connection, window)
            except ConnectionError:
                window.collect()
                self._diagnose_disconnect(connection, now() - began)
                raise

    async def _send_events(self, connection: Connection, window: "_Window") -> None:
        statuses, drops_told, told_at = self._statuses, self.dropped, now()
        statuses.set_gateway(True, drops_told)
        statuses.resend_all()  # a restarted broker may have lost them
        while True:
            window.collect()
            if self.dropped != drops_told and now() - told_at >= _DROPS_TOLD_EVERY:
                drops_told, told_at = self.dropped, now()
                statuses.set_gateway(True, drops_told)
            window.send_statuses()
            if self._finished():
                return
            window.send_events()
            await asyncio.sleep(0)
            await connection.until(
                lambda: window.has_work() or self._finished(), now() + _DROPS_TOLD_EVERY
            )

    async def _shut_down(self, connection: Connection, window: "_Window") -> None:
        """Publish the final status. If the broker is too slow to take it, it publishes the will."""
        await connection.until(window.collect, now() + _LAST_ACKS_SECONDS)
        given_up = 0 if self.outbox.durable else self.pending
        self._statuses.set_gateway(False, self.dropped + given_up)
        window.send_statuses()
        if await connection.until(window.collect, now() + _LAST_ACKS_SECONDS):
            connection.disconnect()

    def _diagnose_disconnect(self, connection: Connection, lasted: float) -> None:
        if connection.subscribing:
            # Some brokers answer a subscription that they forbid by hanging up.
            self._failed_subscriptions += 1
            if self._failed_subscriptions == _FAILURES_IN_A_ROW:
                log.warning("%s hangs up on a subscription; going on without one", self.address)
            return
        if self._failed_subscriptions < _FAILURES_IN_A_ROW:
            self._failed_subscriptions = 0
        self._short_connections = self._short_connections + 1 if lasted < _SHORT_CONNECTION else 0
        if self._short_connections == _FAILURES_IN_A_ROW:
            # Two clients with one identifier throw each other out.
            self._identifier = f"nur-{uuid.uuid4().hex[:18]}"
            log.warning(
                "%s keeps closing the connection; is another gateway also named '%s', "
                "or is an event larger than the broker allows?",
                self.address,
                printable(self._gateway),
            )


class _Window:
    """The packets in flight. Each acknowledgement makes room for the next event at once.

    It widens while acknowledgements are prompt and narrows while they are not, so that on a slow
    link a status never queues behind more events than it must.
    """

    def __init__(self, connection: Connection, outbox: Outbox, statuses: Statuses) -> None:
        self._connection, self._outbox, self._statuses = connection, outbox, statuses
        self._size = _LEAST_WINDOW
        self._events: deque[tuple[int, float]] = deque()  # packet number, time of sending
        self._status_numbers: set[int] = set()
        self._moved_at = now()

    def has_work(self) -> bool:
        acknowledged = self._connection.acknowledged
        return bool(
            self._statuses.unsent
            or (self._events and self._events[0][0] in acknowledged)
            or (self._outbox.waiting and len(self._events) < self._size)
        )

    def send_statuses(self) -> None:
        for topic, payload in self._statuses.take_unsent():
            self._status_numbers.add(self._connection.publish(topic, payload, retain=True))

    def send_events(self) -> None:
        """Fill the window. Raise `ConnectionError` if the broker has stopped acknowledging."""
        root, at = self._statuses.root, now()
        if not self._events:
            self._moved_at = at
        elif at - self._moved_at > _STUCK_SECONDS:
            raise ConnectionError(f"the broker acknowledged nothing for {_STUCK_SECONDS:g} s")
        messages = self._outbox.take(min(self._size - len(self._events), _SEND_AT_ONCE))
        if not messages:
            return
        with self._connection.corked():
            for message in messages:
                number = self._connection.publish(f"{root}/{message.subtopic}", message.payload)
                self._events.append((number, at))

    def collect(self) -> bool:
        """Pass acknowledgements on to the outbox, in order. Returns whether none is missing."""
        acknowledged, events, at, count = self._connection.acknowledged, self._events, now(), 0
        for number in self._status_numbers & acknowledged:
            self._status_numbers.remove(number)
            acknowledged.remove(number)
        while events and events[0][0] in acknowledged:
            number, sent_at = events.popleft()
            acknowledged.remove(number)
            self._size += 1 if at - sent_at < _PROMPT_SECONDS else -1
            count += 1
        if count:
            self._size = min(max(self._size, _LEAST_WINDOW), _MOST_WINDOW)
            self._moved_at = at
            self._outbox.acknowledge(count)
        return not events and not self._status_numbers
