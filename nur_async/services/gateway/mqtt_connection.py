"""One connection to a broker: paho's protocol code, driven by the event loop.

paho's own thread would contend with the loop for the interpreter at every packet. anyio's
`wait_readable` also works on Windows' usual loop, which has no `add_reader`.
"""

import asyncio
import contextlib
import os
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import anyio

from nur_async._tasks import Notifier, cancel_and_wait, now
from nur_async.services.gateway.config import PASSWORD_VARIABLE, USERNAME_VARIABLE, Broker

if TYPE_CHECKING:
    from paho.mqtt.client import Client

BROKER_TIMEOUT = 10.0
_KEEPALIVE = 15
_KEEPALIVE_CHECK = 1.0
_ALERTS_FOR_NO_CERTIFICATE = ("TLSV13_ALERT_CERTIFICATE_REQUIRED", "SSLV3_ALERT_HANDSHAKE_FAILURE")


class HungUp(ConnectionError):
    """The connection has ended, and the broker has given no reason."""


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    """Whether the broker had stored it before this connection subscribed."""


class Connection:
    """Publishes at QoS 1 without waiting. Every change is announced through `changed`."""

    def __init__(
        self, client: "Client", changed: Notifier, on_message: Callable[[Incoming], None]
    ) -> None:
        self.accepted = False
        self.subscribing = False
        """Whether a subscription is still unanswered."""
        self.acknowledged: set[int] = set()
        """The packet numbers that the broker has acknowledged. The caller takes them out."""
        self._client, self._changed = client, changed
        self._failure: Exception | None = None
        self._unwritten = Notifier()
        client.on_connect = self._answered
        client.on_subscribe = self._subscribed
        client.on_publish = lambda _client, _data, number, *_: self.acknowledged.add(number)
        client.on_message = lambda _client, _data, message: on_message(
            Incoming(message.topic, bytes(message.payload), message.retain)
        )

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> int:
        """Send a message, and return its packet's number."""
        number = self._client.publish(topic, payload, qos=1, retain=retain).mid
        self._after_writing()
        return number

    @contextlib.contextmanager
    def corked(self) -> Iterator[None]:
        """Let the block's packets share segments, where the system can. paho sends each alone."""
        self._cork(True)
        try:
            yield
        finally:
            self._cork(False)

    def subscribe(self, filters: list[str]) -> None:
        self.subscribing = True
        self._client.subscribe([(topic, 0) for topic in filters])
        self._after_writing()

    def disconnect(self) -> None:
        """Disconnect cleanly, which makes the broker discard the will."""
        self._client.disconnect()

    async def until(self, condition: Callable[[], object], deadline: float | None = None) -> bool:
        """Return whether `condition` came true by `deadline`. Raise if the connection ends."""
        await self._changed.until(lambda: self._failure or condition(), deadline)
        if self._failure:
            raise self._failure
        return bool(condition())

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Move bytes for as long as the block lasts."""
        original = self._client.socket()
        if original is None:
            raise HungUp("the broker closed the connection")
        # paho closes its socket at any error. A duplicate keeps the watched number from reuse.
        with socket.socket(fileno=socket.dup(original.fileno())) as watched:
            self._watched = watched
            watched.setblocking(False)
            jobs = (self._read(), self._write(), self._keep_alive())
            tasks = [asyncio.create_task(job) for job in jobs]
            for task in tasks:
                task.add_done_callback(self._job_ended)
            try:
                yield
            finally:
                await cancel_and_wait(*tasks)

    async def _read(self) -> None:
        while stream := self._client.socket():
            # TLS may hold decrypted bytes that the system knows nothing of.
            if not (hasattr(stream, "pending") and stream.pending()):
                await anyio.wait_readable(self._watched)
            self._client.loop_read()
            self._after_writing()
            self._changed.notify()

    async def _write(self) -> None:
        while self._client.socket():
            if self._client.want_write():
                await anyio.wait_writable(self._watched)
                self._client.loop_write()
            else:
                await self._unwritten.wait()

    async def _keep_alive(self) -> None:
        while self._client.socket():
            await asyncio.sleep(_KEEPALIVE_CHECK)
            self._client.loop_misc()
            self._after_writing()

    def _cork(self, on: bool) -> None:
        if hasattr(socket, "TCP_CORK"):
            self._watched.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, on)

    def _after_writing(self) -> None:
        if self._client.want_write():
            self._unwritten.notify()

    def _job_ended(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled():
            cause = f": {task.exception()}" if task.exception() else ""
            self._fail(HungUp(f"the connection to the broker was lost{cause}"))

    def _answered(self, _client: object, _data: object, _flags: object, code: Any, _: Any) -> None:
        if code.is_failure:
            self._fail(ConnectionError(f"the broker refused the connection: {code}"))
        else:
            self.accepted = True

    def _subscribed(self, *_: object) -> None:
        self.subscribing = False

    def _fail(self, error: ConnectionError) -> None:
        self._failure = self._failure or error
        self._changed.notify()


@contextlib.asynccontextmanager
async def connect(
    broker: Broker,
    *,
    tls: ssl.SSLContext | None,
    has_certificate: bool,
    identifier: str,
    will: tuple[str, bytes],
    changed: Notifier,
    on_message: Callable[[Incoming], None],
) -> AsyncIterator[Connection]:
    """Yield an accepted connection. Leaving without `disconnect` triggers the will."""
    client = _new_client(broker, tls, identifier, will)
    connection = Connection(client, changed, on_message)
    # paho's name lookup and its TLS and WebSocket handshakes block.
    connecting = asyncio.get_running_loop().run_in_executor(
        None, client.connect, broker.host, broker.port, _KEEPALIVE
    )
    try:
        await asyncio.shield(connecting)
        async with connection.running():
            if not await connection.until(lambda: connection.accepted, now() + BROKER_TIMEOUT):
                raise ConnectionError(f"the broker did not answer in {BROKER_TIMEOUT:g} s")
            yield connection
    except OSError as error:
        if tls and not (has_certificate or connection.accepted) and _is_rejection(error):
            raise HungUp(f"{error}; it may want a client certificate, as cert_file") from None
        raise
    finally:
        if connecting.done():
            _close(client, connecting)
        else:
            connecting.add_done_callback(lambda _: _close(client, connecting))


def _is_rejection(error: OSError) -> bool:
    """Recognise the errors for a missing certificate, which vary with TLS version and timing."""
    if isinstance(error, HungUp | ConnectionResetError | BrokenPipeError | ssl.SSLEOFError):
        return True
    return getattr(error, "reason", None) in _ALERTS_FOR_NO_CERTIFICATE


def _new_client(
    broker: Broker, tls: ssl.SSLContext | None, identifier: str, will: tuple[str, bytes]
) -> "Client":
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion

    client = Client(
        CallbackAPIVersion.VERSION2,
        identifier,
        transport="websockets" if broker.websocket_path else "tcp",
        reconnect_on_failure=False,
    )
    if broker.websocket_path:
        client.ws_set_options(broker.websocket_path)
    if tls:
        client.tls_set_context(tls)
    if username := os.environ.get(USERNAME_VARIABLE):
        client.username_pw_set(username, os.environ.get(PASSWORD_VARIABLE) or None)
    client.will_set(*will, qos=1, retain=True)
    client.max_inflight_messages = 0  # the publisher has a window of its own
    return client


def _close(client: "Client", connecting: asyncio.Future[Any]) -> None:
    if not connecting.cancelled():
        connecting.exception()  # marks it as seen
    if stream := client.socket():
        stream.close()
