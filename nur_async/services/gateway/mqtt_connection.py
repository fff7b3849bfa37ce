"""One connection to a broker: paho's protocol code, driven by the event loop.

paho's own thread would contend with the loop for the interpreter at every packet. anyio's
`wait_readable` also works on Windows' usual loop, which has no `add_reader`.
"""

import asyncio
import contextlib
import functools
import importlib.util
import os
import socket
import ssl
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import anyio

from nur_async._tasks import Notifier, cancel_and_wait, now
from nur_async._text import missing_extra
from nur_async.errors import UnsupportedError
from nur_async.services.gateway.config import (
    PASSWORD_VARIABLE,
    USERNAME_VARIABLE,
    MqttConfig,
    broker_of,
)
from nur_async.services.gateway.tls import describe_error, tls_context

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

T = TypeVar("T")

BROKER_TIMEOUT = 10.0
_LINGER_SECONDS = 0.5
_MAX_HANDSHAKES = 4
_READ_AT_ONCE = 100  # then other tasks get a turn
_KEEPALIVE = 15
_KEEPALIVE_CHECK = 1.0
_ALERTS_FOR_NO_CERTIFICATE = ("TLSV13_ALERT_CERTIFICATE_REQUIRED", "SSLV3_ALERT_HANDSHAKE_FAILURE")


class HungUp(ConnectionError):
    """The connection has ended, and the broker has given no reason."""


class HungUpAtOnce(HungUp):
    """The broker has ended the connection in place of accepting it."""


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    """Whether the broker had stored it before this connection subscribed."""
    acknowledge: Callable[[], None] = lambda: None
    """Lets the broker forget it, in a lasting session. After a disconnect it does nothing."""


class Will(NamedTuple):
    topic: str
    payload: bytes
    retain: bool


class Connection:
    """Publishes at QoS 1 without waiting. Every change is announced through `changed`."""

    def __init__(
        self, client: "Client", changed: Notifier, on_message: Callable[[Incoming], None]
    ) -> None:
        self.accepted = False
        self.subscribing = False
        """Whether a subscription is still unanswered."""
        self.subscription_refused = False
        self.acknowledged: set[int] = set()
        """The packet numbers that the broker has acknowledged. The caller takes them out."""
        self._client, self._changed = client, changed
        self._on_message, self._has_read_message = on_message, False
        self._lingers = False
        self._failure: Exception | None = None
        self._unwritten = Notifier()
        client.on_connect = self._answered
        client.on_subscribe = self._subscribed
        client.on_publish = lambda _client, _data, number, *_: self.acknowledged.add(number)
        client.on_message = self._received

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

    def subscribe(self, filters: list[str], qos: int = 0) -> None:
        self.subscribing = True
        self._client.subscribe([(topic, qos) for topic in filters])
        self._after_writing()

    def disconnect(self, *, linger: bool = False) -> None:
        """Disconnect cleanly, which makes the broker discard the will.

        Closing while messages still come resets the connection, and the broker may then miss the
        last acknowledgements. With `linger`, the end of `running` waits for the broker to close.
        """
        self._lingers = linger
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
                self._failure = self._failure or HungUp("the connection is closed")
                await cancel_and_wait(*tasks)
            if self._lingers:
                await self._await_close()

    async def _await_close(self) -> None:
        with contextlib.suppress(OSError), anyio.move_on_after(_LINGER_SECONDS):
            while True:
                await anyio.wait_readable(self._watched)
                if not self._watched.recv(65_536):
                    return

    async def _read(self) -> None:
        while stream := self._client.socket():
            # TLS may hold decrypted bytes that the system knows nothing of.
            if not (hasattr(stream, "pending") and stream.pending()):
                await anyio.wait_readable(self._watched)
            for _ in range(_READ_AT_ONCE):  # paho may read only one packet in a call
                self._has_read_message = False
                self._client.loop_read()
                if not self._has_read_message:
                    break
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
            error = task.exception()
            cause = f": {describe_error(error)}" if error else ""
            self._fail(HungUp(f"the connection to the broker was lost{cause}"))

    def _answered(self, _client: object, _data: object, _flags: object, code: Any, _: Any) -> None:
        if code.is_failure:
            self._fail(ConnectionError(f"the broker refused the connection: {code}"))
        else:
            self.accepted = True

    def _subscribed(self, _client: object, _data: object, _number: int, codes: Any, _: Any) -> None:
        self.subscribing = False
        self.subscription_refused = any(code.is_failure for code in codes)

    def _received(self, _client: object, _data: object, message: "MQTTMessage") -> None:
        self._has_read_message = True
        acknowledge = functools.partial(self._acknowledge, message.mid, message.qos)
        self._on_message(
            Incoming(message.topic, bytes(message.payload), message.retain, acknowledge)
        )

    def _acknowledge(self, number: int, qos: int) -> None:
        if not self._failure:
            self._client.ack(number, qos)
            self._after_writing()

    def _fail(self, error: ConnectionError) -> None:
        self._failure = self._failure or error
        self._changed.notify()


class Connector:
    """Connects to one broker, always with the same client id.

    Making one raises `UnsupportedError` without the `mqtt` extra, and `ValueError` for a bad
    certificate file. In a `lasting` session, each message that comes must be acknowledged.
    """

    def __init__(self, config: MqttConfig, client_id: str, *, lasting: bool = False) -> None:
        if importlib.util.find_spec("paho") is None:
            raise UnsupportedError(missing_extra("MQTT", "mqtt", "paho-mqtt"))
        self._broker = broker_of(config.url)
        self._tls = tls_context(config) if self._broker.secure else None
        self._lacks_certificate = self._broker.secure and not config.cert_file
        self._client_id, self._lasting = client_id, lasting
        self._handshakes: set[asyncio.Future[Any]] = set()

    @contextlib.asynccontextmanager
    async def connect(
        self,
        changed: Notifier,
        on_message: Callable[[Incoming], None],
        will: Will | None = None,
    ) -> AsyncIterator[Connection]:
        """Yield an accepted connection. Leaving without `disconnect` triggers the will."""
        client = self._new_client(will)
        connection = Connection(client, changed, on_message)
        deadline = now() + BROKER_TIMEOUT
        connecting = self._start_handshake(client)
        try:
            await asyncio.wait([connecting], timeout=BROKER_TIMEOUT)
            if not connecting.done():
                raise _no_answer()
            connecting.result()
            async with connection.running():
                if not await connection.until(lambda: connection.accepted, deadline):
                    raise _no_answer()
                yield connection
        except OSError as error:
            if connection.accepted or not _is_rejection(error):
                raise
            advice = "; it may want a client certificate, as cert_file" * self._lacks_certificate
            raise HungUpAtOnce(f"{describe_error(error)}{advice}") from None
        finally:
            if connecting.done():
                _close(client, connecting)
            else:
                connecting.add_done_callback(lambda _: _close(client, connecting))

    def _start_handshake(self, client: "Client") -> asyncio.Future[Any]:
        """Run paho's name lookup and its TLS and WebSocket handshakes, which block.

        They have a timeout for each read alone, and cannot be interrupted. So a server that sends
        a byte now and then keeps the thread, and only a few are spent on it.
        """
        if len(self._handshakes) >= _MAX_HANDSHAKES:
            raise _no_answer()
        connecting = asyncio.get_running_loop().run_in_executor(
            _DaemonThreads(), client.connect, self._broker.host, self._broker.port, _KEEPALIVE
        )
        self._handshakes.add(connecting)
        connecting.add_done_callback(self._handshakes.discard)
        return connecting

    def _new_client(self, will: Will | None) -> "Client":
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        path = self._broker.websocket_path
        client = Client(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=not self._lasting,
            transport="websockets" if path else "tcp",
            reconnect_on_failure=False,
            manual_ack=self._lasting,
        )
        if path:
            client.ws_set_options(path)
        if self._tls:
            client.tls_set_context(self._tls)
        if username := os.environ.get(USERNAME_VARIABLE):
            client.username_pw_set(username, os.environ.get(PASSWORD_VARIABLE) or None)
        if will:
            client.will_set(will.topic, will.payload, qos=1, retain=will.retain)
        client.max_inflight_messages = 0  # the publisher has a window of its own
        return client


class _DaemonThreads(Executor):
    """Runs each job in a thread of its own, for which the program does not wait at its end."""

    def submit(self, job: Callable[..., T], /, *arguments: Any, **options: Any) -> Future[T]:
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(job(*arguments, **options))
            except Exception as error:
                result.set_exception(error)

        result.set_running_or_notify_cancel()
        threading.Thread(target=run, name="nur_async mqtt handshake", daemon=True).start()
        return result


def _no_answer() -> ConnectionError:
    return ConnectionError(f"the broker did not answer in {BROKER_TIMEOUT:g} s")


def _is_rejection(error: OSError) -> bool:
    """Recognise a hang-up. For a missing certificate, its error varies with TLS and timing."""
    if isinstance(error, HungUp | ConnectionResetError | BrokenPipeError | ssl.SSLEOFError):
        return True
    return getattr(error, "reason", None) in _ALERTS_FOR_NO_CERTIFICATE


def _close(client: "Client", connecting: asyncio.Future[Any]) -> None:
    if not connecting.cancelled():
        connecting.exception()  # marks it as seen
    if stream := client.socket():
        stream.close()
