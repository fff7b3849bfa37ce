"""Publishing to an MQTT broker at QoS 1, through its outages."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
import uuid
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self
from urllib.parse import urlsplit

from nur_async import _checks as check
from nur_async._tasks import Signal, backoff, cancel_and_wait, now, outlast
from nur_async._text import printable
from nur_async.errors import UnsupportedError
from nur_async.gen2 import TagRead
from nur_async.services.fleet import Health
from nur_async.services.gateway.messages import Messages
from nur_async.services.tracking.tracker import PresenceEvent

if TYPE_CHECKING:
    import aiomqtt

USERNAME_VARIABLE, PASSWORD_VARIABLE = "NUR_MQTT_USERNAME", "NUR_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_WINDOW = 100  # messages sent before their acknowledgements are awaited
_BROKER_TIMEOUT = 10.0
_KEEPALIVE = 15
_DROP_LOG_SECONDS = 10.0

log = logging.getLogger("nur_async.mqtt")


@dataclass(frozen=True)
class MqttConfig:
    """`mqtts://` verifies the broker against the system's certificates, or those in `ca_file`.

    Credentials come from `NUR_MQTT_USERNAME` and `NUR_MQTT_PASSWORD`, never from here.
    """

    url: str
    topic: str = "nur"
    gateway: str | None = None
    """By default the host's name."""
    buffer: int = 100_000
    """Messages that may wait for the broker. Past that the oldest are dropped."""
    flush_timeout: float = 10.0
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    def __post_init__(self) -> None:
        secure = _broker(self.url)[0]
        Messages(self.topic, "-" if self.gateway is None else self.gateway)
        check.whole("buffer", self.buffer, 1, 10**8)
        check.seconds("flush_timeout", self.flush_timeout, 0)
        for name in ("ca_file", "cert_file", "key_file"):
            if (path := getattr(self, name)) is not None and not (secure and os.path.isfile(path)):
                raise ValueError(f"{name} must be a file that exists, and needs an mqtts:// url")


def _broker(url: str) -> tuple[bool, str, int]:
    # No error quotes the URL, which may hold a password.
    if "@" in url:
        raise ValueError(
            f"url must not hold credentials; set {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}"
        )
    with contextlib.suppress(ValueError, KeyError):
        parts = urlsplit(url.strip())
        usual_port = _PORTS[parts.scheme]
        if parts.hostname and not (parts.path.strip("/") or parts.query or parts.port == 0):
            parts.hostname.encode("idna")
            return parts.scheme == "mqtts", parts.hostname, parts.port or usual_port
    raise ValueError("url must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]")


class MqttPublisher:
    """`async with` keeps a connection to the broker, and on exit flushes what still waits.

    `publish` never blocks or fails. A message may arrive twice, with the same `id`.
    """

    def __init__(self, config: MqttConfig | str) -> None:
        try:
            import aiomqtt  # noqa: F401
        except ImportError:
            raise UnsupportedError("MQTT needs an extra: pip install '.[mqtt]'") from None
        self._config = config = MqttConfig(config) if isinstance(config, str) else config
        self._messages = Messages(config.topic, config.gateway or socket.gethostname())
        self._tls = _tls_context(config) if _broker(config.url)[0] else None
        self._identifier = f"nur-{uuid.uuid4().hex[:18]}"
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._in_flight: list[tuple[str, bytes]] = []
        self._statuses: dict[str, bytes] = {}
        self._unsent_statuses: set[str] = set()
        self._changed = Signal()
        self._task: asyncio.Task[None] | None = None
        self._closing = False
        self._next_drop_log = 0.0
        self.connected = False
        self.published = 0
        """Events that the broker has acknowledged."""
        self.dropped = 0

    @property
    def pending(self) -> int:
        return len(self._waiting) + len(self._in_flight)

    async def __aenter__(self) -> Self:
        self._closing = False
        self._task = asyncio.create_task(self._run(), name="nur_async mqtt")
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        assert self._task
        self._closing = True
        self._changed.notify()
        try:
            await outlast(self._task, self._config.flush_timeout)
        finally:
            await cancel_and_wait(self._task)
            self.dropped += self.pending
            self._waiting.clear()
            self._in_flight = []
            if self.dropped:
                log.error("%d events never reached the broker", self.dropped)

    def publish(self, item: PresenceEvent | TagRead) -> None:
        self._waiting.append(self._messages.event(item))
        if len(self._waiting) > self._config.buffer:
            self._waiting.popleft()
            self.dropped += 1
            self._retain(*self._messages.gateway_status(True, self.dropped))
            if now() >= self._next_drop_log:
                self._next_drop_log = now() + _DROP_LOG_SECONDS
                log.warning("the MQTT buffer is full: %d events dropped so far", self.dropped)
        self._changed.notify()

    def set_status(self, health: Health) -> None:
        """Publish a reader's retained status. Only the latest is kept while the broker is away."""
        self._retain(*self._messages.reader_status(health))

    def _retain(self, topic: str, payload: bytes) -> None:
        self._statuses[topic] = payload
        self._unsent_statuses.add(topic)
        self._changed.notify()

    async def _run(self) -> None:
        delays, told = backoff(), None
        while True:
            try:
                async with self._client() as client:
                    log.info("connected to %s", self._config.url)
                    self.connected, told = True, None
                    began = now()
                    try:
                        await self._serve(client)
                    finally:
                        self.connected = False
                        delays = backoff() if now() - began > 1 else delays
                return
            except Exception as error:  # paho lets socket and TLS errors of all kinds through
                if str(error) != told:
                    told = str(error)
                    log.warning("%s: %s; retrying", printable(self._config.url), printable(told))
            if self._closing and not self.pending:
                return
            await self._changed.until(
                lambda: self._closing and not self.pending, now() + next(delays)
            )

    def _client(self) -> "aiomqtt.Client":
        import aiomqtt

        _, host, port = _broker(self._config.url)
        client = aiomqtt.Client(
            host,
            port,
            identifier=self._identifier,
            username=os.environ.get(USERNAME_VARIABLE) or None,
            password=os.environ.get(PASSWORD_VARIABLE) or None,
            tls_context=self._tls,
            will=aiomqtt.Will(*self._messages.gateway_status(False, None), qos=1, retain=True),
            timeout=_BROKER_TIMEOUT,
            keepalive=_KEEPALIVE,
            max_inflight_messages=_WINDOW,
            logger=log.getChild("client"),
        )
        client.pending_calls_threshold = 2**31
        return client

    async def _serve(self, client: "aiomqtt.Client") -> None:
        # Nothing is subscribed to, so this ends only by the error of a lost connection.
        lost = asyncio.ensure_future(anext(aiter(client.messages)))
        lost.add_done_callback(lambda _: self._changed.notify())
        self._retain(*self._messages.gateway_status(True, self.dropped))
        self._unsent_statuses = set(self._statuses)  # a restarted broker may have lost them
        try:
            while self.pending or self._unsent_statuses or not self._closing:
                await self._changed.until(
                    lambda: self.pending or self._unsent_statuses or self._closing or lost.done()
                )
                topics, self._unsent_statuses = sorted(self._unsent_statuses), set()
                await _send(
                    client, [(topic, self._statuses[topic]) for topic in topics], True, lost
                )
                while self._waiting and len(self._in_flight) < _WINDOW:
                    self._in_flight.append(self._waiting.popleft())
                await _send(client, self._in_flight, False, lost)
                self.published += len(self._in_flight)
                self._in_flight = []
            await _send(client, [self._messages.gateway_status(False, self.dropped)], True, lost)
        finally:
            await cancel_and_wait(lost)


async def _send(
    client: "aiomqtt.Client",
    messages: list[tuple[str, bytes]],
    retain: bool,
    lost: "asyncio.Future[aiomqtt.Message]",
) -> None:
    """Return when the broker has acknowledged them all."""
    if lost.done():
        raise ConnectionError("the connection to the broker was lost")
    if not messages:
        return
    sends = [
        asyncio.create_task(client.publish(*message, qos=1, retain=retain)) for message in messages
    ]
    together = asyncio.gather(*sends)
    try:
        await asyncio.wait([together, lost], return_when=asyncio.FIRST_COMPLETED)  # type: ignore[type-var]
        if not together.done():
            raise ConnectionError("the connection to the broker was lost")
        together.result()
    finally:
        await cancel_and_wait(together, *sends)


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho would leave it to the garbage collector, once for each retry
            raise


def _tls_context(config: MqttConfig) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=config.ca_file)
        if config.cert_file:
            context.load_cert_chain(config.cert_file, config.key_file)
    except OSError as error:
        raise ValueError(f"ca_file, cert_file and key_file must be PEM files: {error}") from None
    context.sslsocket_class = _TlsSocket
    return context
