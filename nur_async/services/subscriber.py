"""The events of any number of gateways, from an MQTT broker."""

import asyncio
import logging
import uuid
from collections import OrderedDict, deque
from typing import Self

from nur_async._tasks import Notifier, backoff, cancel_and_wait, now, outlast
from nur_async._text import printable
from nur_async.errors import StreamError
from nur_async.services.gateway.config import MqttConfig, check_client_id
from nur_async.services.gateway.message_parser import parse_message
from nur_async.services.gateway.mqtt_connection import BROKER_TIMEOUT, Connector, Incoming
from nur_async.services.gateway.outbox import RepeatedWarning
from nur_async.services.gateway.tls import describe_error
from nur_async.services.tracking import Passage, PresenceEvent

_MAX_WAITING_BYTES = 256_000_000
_IDS_PER_GATEWAY = 20_000
_MAX_IDS = 500_000
_MAX_GATEWAYS = 1000
_TAKE_AT_ONCE = 50  # then the connection gets a turn
_HEALTHY_AFTER = 6.0
_CLOSE_TIMEOUT = 1.0

log = logging.getLogger("nur_async.subscriber")


class Subscriber:
    """`async for` gives the gateways' events as `Presence` and `Portal` do, each with `gateway`.

    `async with` returns once it has subscribed, or its first attempt has failed. It reconnects for
    as long as the block lasts, and `error` says why it is not connected. One task iterates at a
    time, and cancelling its wait loses nothing. Times are to the millisecond, and the logger is
    `nur_async.subscriber`.

    `session` names a lasting session, for which the broker keeps events while the service is away.
    Each is then acknowledged when the next is asked for, or the block ends without an exception.
    The name is the client id, so one process uses it at a time. Past `buffer` waiting messages or
    256 MB, the oldest are dropped. The other options and the credentials are those of `MqttConfig`.

    Raises `UnsupportedError` without the `mqtt` extra, and `ValueError` for a bad argument.
    """

    def __init__(
        self,
        url: str,
        *,
        topic: str = "nur",
        session: str | None = None,
        buffer: int = 100_000,
        ca_file: str | None = None,
        cert_file: str | None = None,
        key_file: str | None = None,
        strict_certificates: bool = True,
    ) -> None:
        self._config = MqttConfig(
            url,
            topic,
            buffer=buffer,
            ca_file=ca_file,
            cert_file=cert_file,
            key_file=key_file,
            strict_certificates=strict_certificates,
        )
        check_client_id("session", session)
        client_id = session or f"nur-{uuid.uuid4().hex[:18]}"
        self._connector = Connector(self._config, client_id, lasting=session is not None)
        self._address = printable(url)
        self._waiting: deque[Incoming] = deque()
        self._in_hand: Incoming | None = None
        self._seen = _RecentIds()
        self._changed = Notifier()
        self._task: asyncio.Task[None] | None = None
        self._connected = self._closing = False
        self._error: str | None = None
        self._repeats = self._foreign = self._dropped = self._waiting_bytes = self._taken = 0
        self._warn_foreign = RepeatedWarning(log, "skipped a message on %s: %s (%d so far)")
        self._warn_full = RepeatedWarning(log, "the buffer is full: %d messages dropped so far")

    @property
    def connected(self) -> bool:
        """Whether it is subscribed now."""
        return self._connected

    @property
    def error(self) -> str | None:
        """Why the latest connection failed, until another succeeds."""
        return self._error

    @property
    def repeats(self) -> int:
        """Messages that were skipped because their `id` had come before.

        It remembers the last 20,000 ids of each gateway, in memory. More than 25 gateways share
        500,000 evenly, and past 1,000 the gateway that has been silent longest is forgotten.
        """
        return self._repeats

    @property
    def foreign(self) -> int:
        """Messages that were skipped because they are no event that this release knows.

        That includes events of your own subclasses. The log names one every 10 s at most.
        """
        return self._foreign

    @property
    def dropped(self) -> int:
        """Messages that were lost because the buffer was full."""
        return self._dropped

    async def __aenter__(self) -> Self:
        if self._task:
            raise StreamError("a subscriber runs once; make a new one")
        self._task = asyncio.create_task(self._run(), name="nur_async subscriber")
        try:
            await self._changed.until(lambda: self._connected or self._error)
        except BaseException:
            await cancel_and_wait(self._task)
            raise
        return self

    async def __aexit__(self, kind: object, *exc_info: object) -> None:
        assert self._task
        if kind is None:
            self._release_in_hand()
        self._closing = True
        self._changed.notify()
        try:
            if self._connected:
                await outlast(self._task, _CLOSE_TIMEOUT)
        finally:
            await cancel_and_wait(self._task)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> PresenceEvent | Passage:
        if not self._task:
            raise StreamError("use the subscriber in `async with`")
        while True:
            self._release_in_hand()
            self._taken += 1
            if self._taken % _TAKE_AT_ONCE == 0:
                await asyncio.sleep(0)
            await self._changed.until(lambda: self._waiting or self._closing)
            if self._closing:
                raise StopAsyncIteration
            self._in_hand = self._take_oldest()
            if event := self._new_event(self._in_hand):
                return event

    def _new_event(self, message: Incoming) -> PresenceEvent | Passage | None:
        try:
            parsed = parse_message(message.payload)
        except ValueError as error:
            self._foreign += 1
            topic, reason = (printable(text[:200]) for text in (message.topic, str(error)))
            self._warn_foreign(topic, reason, self._foreign)
            return None
        if not self._seen.add(parsed.gateway, parsed.id):
            self._repeats += 1
            return None
        return parsed.event

    def _receive(self, message: Incoming) -> None:
        self._waiting.append(message)
        self._waiting_bytes += len(message.payload)
        while len(self._waiting) > self._config.buffer or self._waiting_bytes > _MAX_WAITING_BYTES:
            self._take_oldest().acknowledge()
            self._dropped += 1
            self._warn_full(self._dropped)

    def _take_oldest(self) -> Incoming:
        message = self._waiting.popleft()
        self._waiting_bytes -= len(message.payload)
        return message

    def _release_in_hand(self) -> None:
        if self._in_hand:
            self._in_hand.acknowledge()
            self._in_hand = None

    async def _run(self) -> None:
        delays = backoff()
        while not self._closing:
            began = now()
            try:
                await self._listen()
            except Exception as error:  # paho lets errors of all kinds through
                reason = printable(describe_error(error))
                if reason != self._error:
                    log.warning("%s: %s; retrying", self._address, reason)
                if self._connected and now() - began > _HEALTHY_AFTER:
                    delays = backoff()
                self._error = reason
            finally:
                self._connected = False
                self._changed.notify()
            await self._changed.until(lambda: self._closing, now() + next(delays))

    async def _listen(self) -> None:
        topics = f"{self._config.topic}/+/+/events"
        async with self._connector.connect(self._changed, self._receive) as connection:
            connection.subscribe([topics], qos=1)
            deadline = now() + BROKER_TIMEOUT
            if not await connection.until(lambda: not connection.subscribing, deadline):
                raise ConnectionError(f"the broker did not answer the subscription to {topics}")
            if connection.subscription_refused:
                raise ConnectionError(f"the broker refused the subscription to {topics}")
            log.info("subscribed to %s at %s", topics, self._address)
            self._connected, self._error = True, None
            self._changed.notify()
            await connection.until(lambda: self._closing)
            connection.disconnect(linger=True)


class _RecentIds:
    """Each gateway's latest ids, so that busy ones cannot push out those of one that is away."""

    def __init__(self) -> None:
        self._by_gateway: OrderedDict[str, OrderedDict[str, None]] = OrderedDict()

    def add(self, gateway: str, identity: str) -> bool:
        """Remember an id, and return whether it is new."""
        if gateway not in self._by_gateway:
            self._admit(gateway)
        self._by_gateway.move_to_end(gateway)
        ids = self._by_gateway[gateway]
        if identity in ids:
            return False
        ids[identity] = None
        self._trim(ids)
        return True

    def _admit(self, gateway: str) -> None:
        self._by_gateway[gateway] = OrderedDict()
        if len(self._by_gateway) > _MAX_GATEWAYS:
            self._by_gateway.popitem(last=False)
        for ids in self._by_gateway.values():
            self._trim(ids)

    def _trim(self, ids: OrderedDict[str, None]) -> None:
        share = min(_IDS_PER_GATEWAY, _MAX_IDS // len(self._by_gateway))
        while len(ids) > share:
            ids.popitem(last=False)
