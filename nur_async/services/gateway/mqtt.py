"""Publishing to an MQTT broker at QoS 1, through its outages."""

import asyncio
import hashlib
import logging
import math
import socket
from collections import deque
from typing import NamedTuple

from nur_async._checks import typed
from nur_async._tasks import now
from nur_async._text import printable
from nur_async.services.fleet import Health
from nur_async.services.gateway.config import MqttConfig
from nur_async.services.gateway.destination import STALLED_SECONDS, Destination
from nur_async.services.gateway.messages import Message, Publishable, in_parts, message_of
from nur_async.services.gateway.mqtt_connection import Connection, Connector, HungUpAtOnce, Will
from nur_async.services.gateway.mqtt_status import Statuses
from nur_async.services.gateway.outbox import Outbox

_LEAST_WINDOW, _MOST_WINDOW = 100, 1000
_PROMPT_SECONDS = 0.5
_STUCK_SECONDS = 30.0
_SEND_AT_ONCE = 100  # then the readers get a turn
_LAST_ACKS_SECONDS = 1.5
_DROPS_TOLD_EVERY = 1.0
_SHORT_CONNECTION = 6.0  # longer than any backoff of a rival
_FAILURES_IN_A_ROW = 2
_BURST_SECONDS = 0.02  # makes up for late timers
_HEADER_BYTES = 9  # of a PUBLISH packet, at most
_LARGE_BYTES = 8192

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
        config = config if isinstance(config, MqttConfig) else MqttConfig(config)
        super().__init__("mqtt", config.url, config.buffer, config.flush_timeout, log)
        self._gateway = config.gateway or socket.gethostname()
        self._statuses = Statuses(config.topic, self._gateway)
        # With the same id after a restart, the broker ends the old session and its will.
        place = f"{socket.gethostname()}\0{self._statuses.root}".encode(errors="replace")
        client_id = config.client_id or f"nur-{hashlib.sha256(place).hexdigest()[:18]}"
        self._connector = Connector(config, client_id)
        self._retain, self._rate = config.retain, _RateLimit(config.max_rate)
        self._max_bytes = config.max_bytes
        self._short_connections = self._failed_subscriptions = 0
        self._must_prove_itself = False  # after a stall or hang-ups, connecting proves nothing
        self._has_published_status = self._has_warned_of_dots = False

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
        statuses = self._statuses
        will = Will(*statuses.will, retain=self._retain)
        try:
            async with self._connector.connect(
                self.outbox.changed, statuses.on_message, will
            ) as connection:
                await self._use(connection)
        except HungUpAtOnce:
            if self._retain and self.error and await self._accepts(will._replace(retain=False)):
                raise ConnectionError(
                    "the broker does not allow retained messages; allow them, or set retain = false"
                ) from None
            raise

    async def _accepts(self, will: Will) -> bool:
        """Try a connection with another will. MQTT 3.1.1 gives no reason for refusing one."""
        try:
            async with self._connector.connect(self.outbox.changed, lambda _: None, will) as trial:
                trial.disconnect()
        except OSError:
            return False
        return True

    async def _use(self, connection: Connection) -> None:
        if not self._must_prove_itself:
            self._mark_connected()
        window = _Window(
            connection, self.outbox, self._statuses, self._rate, self._retain, self._max_bytes
        )
        if self._failed_subscriptions < _FAILURES_IN_A_ROW:
            connection.subscribe(self._statuses.filters)
        try:
            await self._send_events(connection, window)
            await self._shut_down(connection, window)
        except ConnectionError:
            window.collect()
            if cause := self._diagnose_disconnect(connection, window):
                self._must_prove_itself = True
                raise ConnectionError(cause) from None
            raise

    async def _send_events(self, connection: Connection, window: "_Window") -> None:
        statuses, drops_told, told_at = self._statuses, self.dropped, now()
        statuses.set_gateway(True, drops_told)
        statuses.resend_all()  # a restarted broker may have lost them
        while True:
            window.collect()
            self._judge_progress(window)
            if self.dropped != drops_told and now() - told_at >= _DROPS_TOLD_EVERY:
                drops_told, told_at = self.dropped, now()
                statuses.set_gateway(True, drops_told)
            if statuses.unsent:
                self._warn_of_dots()
                window.send_statuses()
            if self._finished():
                return
            window.send_events()
            await asyncio.sleep(self._rate.delay())
            await connection.until(
                lambda: window.has_work() or self._finished(), now() + _DROPS_TOLD_EVERY
            )

    def _judge_progress(self, window: "_Window") -> None:
        """Report a stall and its end. Raise `ConnectionError` when it is time to send again."""
        silence = window.silence
        if silence > STALLED_SECONDS:
            reason = (
                f"the broker has left events unacknowledged for over {STALLED_SECONDS:g} s; "
                "if it discards what comes too fast, set max_rate"
            )
            if reason != self.error:
                log.warning("%s: %s", self.address, reason)
            self._must_prove_itself = True
            self._mark_failing(reason)
            if silence > _STUCK_SECONDS:
                raise ConnectionError(reason)
        elif (
            self._must_prove_itself and window.age > _SHORT_CONNECTION and silence < _PROMPT_SECONDS
        ):
            self._must_prove_itself = False
            self._mark_connected()

    def _warn_of_dots(self) -> None:
        if self._has_warned_of_dots:
            return
        if topic := min((topic for topic in self._statuses.unsent if "." in topic), default=None):
            self._has_warned_of_dots = True
            log.warning(
                "the topic '%s' has a dot, which RabbitMQ takes for a slash; on that broker, "
                "give the gateway (--gateway) and its readers names without dots",
                printable(topic),
            )

    async def _shut_down(self, connection: Connection, window: "_Window") -> None:
        """Publish the final status. If the broker is too slow to take it, it publishes the will."""
        await connection.until(window.collect, now() + _LAST_ACKS_SECONDS)
        given_up = 0 if self.outbox.durable else self.pending
        self._statuses.set_gateway(False, self.dropped + given_up)
        deadline = now() + _LAST_ACKS_SECONDS
        while self._statuses.unsent and now() < deadline:
            await asyncio.sleep(self._rate.delay())
            window.send_statuses()
        if await connection.until(window.collect, deadline) and not self._statuses.unsent:
            connection.disconnect()

    def _diagnose_disconnect(self, connection: Connection, window: "_Window") -> str | None:
        """Return the likely cause, if the broker has hung up early several times in a row."""
        self._has_published_status |= window.has_published_status
        if connection.subscribing:
            # Some brokers answer a subscription that they forbid by hanging up.
            self._failed_subscriptions += 1
            if self._failed_subscriptions == _FAILURES_IN_A_ROW:
                log.warning("%s hangs up on a subscription; going on without one", self.address)
            return None
        if self._failed_subscriptions < _FAILURES_IN_A_ROW:
            self._failed_subscriptions = 0
        is_short = window.age < _SHORT_CONNECTION
        self._short_connections = self._short_connections + 1 if is_short else 0
        if self._short_connections < _FAILURES_IN_A_ROW:
            return None
        if window.largest > _LARGE_BYTES and (self._has_published_status or not self._max_bytes):
            return (
                f"the broker keeps closing the connection while a packet of {window.largest:,} "
                "bytes is under way; if it allows less, set max_bytes to its limit"
            )
        if not self._has_published_status:
            remedy = ", or retained messages; without those, set retain = false" * self._retain
            return f"the broker hangs up on a status; it may forbid the topic{remedy}"
        # Two clients with one id throw each other out.
        return (
            "the broker keeps closing the connection; perhaps another gateway is also named "
            f"'{self._gateway}' or has this client_id, or an event is larger than the broker allows"
        )


class _RateLimit:
    """A token bucket that lets no more than `max_rate` messages into any one second."""

    def __init__(self, max_rate: float | None) -> None:
        self._is_on = max_rate is not None
        rate = max_rate or 1.0
        self._burst = max(1.0, rate * _BURST_SECONDS)
        self._refill = rate - self._burst if self._burst > 1 else rate
        self._tokens, self._counted_at = 0.0, -math.inf

    def allowed(self, most: int) -> int:
        """Return how many of `most` messages may go now."""
        if not self._is_on:
            return most
        at = now()
        self._tokens = min(self._tokens + (at - self._counted_at) * self._refill, self._burst)
        self._counted_at = at
        return min(most, int(self._tokens))

    def spend(self, count: int) -> None:
        self._tokens -= count

    def delay(self) -> float:
        """Return the seconds until the next message may go."""
        return 0.0 if self.allowed(1) else (1 - self._tokens) / self._refill


class _Packet(NamedTuple):
    topic: str
    payload: bytes
    ends_event: bool
    """False for the parts of a passage before its last."""


class _Window:
    """The packets in flight. Each acknowledgement makes room for the next event at once.

    It widens while acknowledgements are prompt and narrows while they are not, so that on a slow
    link a status never queues behind more events than it must.
    """

    def __init__(
        self,
        connection: Connection,
        outbox: Outbox,
        statuses: Statuses,
        rate: _RateLimit,
        retain: bool,
        max_bytes: int | None,
    ) -> None:
        self.has_published_status = False
        self._connection, self._outbox, self._statuses = connection, outbox, statuses
        self._rate, self._retain, self._max_bytes = rate, retain, max_bytes
        self._size = _LEAST_WINDOW
        self._unsent: deque[_Packet] = deque()
        self._events: deque[tuple[int, float, _Packet]] = deque()  # with number and time of sending
        self._status_numbers: set[int] = set()
        self._opened_at = self._moved_at = now()

    @property
    def age(self) -> float:
        """Seconds since the connection was accepted."""
        return now() - self._opened_at

    @property
    def silence(self) -> float:
        """Seconds for which events have been in flight without the window moving."""
        return now() - self._moved_at if self._events else 0.0

    @property
    def largest(self) -> int:
        """Bytes of the largest packet with an event in flight."""
        return max((_overhead(one.topic) + len(one.payload) for *_, one in self._events), default=0)

    def has_work(self) -> bool:
        acknowledged = self._connection.acknowledged
        return bool(
            self._statuses.unsent
            or (self._events and self._events[0][0] in acknowledged)
            or ((self._unsent or self._outbox.waiting) and len(self._events) < self._size)
        )

    def send_statuses(self) -> None:
        allowed = self._rate.allowed(len(self._statuses.unsent))
        self._rate.spend(allowed)
        for topic, payload in self._statuses.take_unsent(allowed):
            self._status_numbers.add(self._connection.publish(topic, payload, self._retain))

    def send_events(self) -> None:
        """Fill the window, as far as the rate allows."""
        at = now()
        if not self._events:
            self._moved_at = at
        room = min(self._size - len(self._events), _SEND_AT_ONCE)
        allowed = self._rate.allowed(room)
        if not self._unsent:
            for message in self._outbox.take(allowed):
                self._queue_packets(message)
        if (count := min(allowed, len(self._unsent))) <= 0:
            return
        self._rate.spend(count)
        with self._connection.corked():
            for _ in range(count):
                packet = self._unsent.popleft()
                number = self._connection.publish(packet.topic, packet.payload)
                self._events.append((number, at, packet))

    def _queue_packets(self, message: Message) -> None:
        topic, last = f"{self._statuses.root}/{message.subtopic}", message.payload
        if self._max_bytes:
            *parts, last = in_parts(message.payload, self._max_bytes - _overhead(topic))
            self._unsent += (_Packet(topic, part, ends_event=False) for part in parts)
        self._unsent.append(_Packet(topic, last, ends_event=True))

    def collect(self) -> bool:
        """Pass acknowledgements on to the outbox, in order. Returns whether none is missing."""
        acknowledged, events, at, count = self._connection.acknowledged, self._events, now(), 0
        for number in self._status_numbers & acknowledged:
            self._status_numbers.remove(number)
            acknowledged.remove(number)
            self.has_published_status = True
        while events and events[0][0] in acknowledged:
            number, sent_at, packet = events.popleft()
            acknowledged.remove(number)
            self._size += 1 if at - sent_at < _PROMPT_SECONDS else -1
            self._moved_at = at
            count += packet.ends_event
        self._size = min(max(self._size, _LEAST_WINDOW), _MOST_WINDOW)
        if count:
            self._outbox.acknowledge(count)
        return not events and not self._status_numbers


def _overhead(topic: str) -> int:
    return _HEADER_BYTES + len(topic.encode())
