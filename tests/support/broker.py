"""Real MQTT brokers on loopback, each in a process of its own."""

import asyncio
import atexit
import contextlib
import getpass
import json
import math
import shutil
import socket
import sys

import aiomqtt
import pytest

from tests.support.clock import until

MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
QUICKEST = MOSQUITTO or "amqtt"
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")

AMQTT = """
import asyncio, sys
from amqtt.broker import Broker

async def main(port, certificate=None):
    listener = {"type": "tcp", "bind": f"127.0.0.1:{port}"}
    if certificate:
        listener |= {"ssl": True, "certfile": certificate, "keyfile": certificate}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await Broker({"listeners": {"default": listener}, "plugins": plugins}).start()
    await asyncio.Event().wait()

asyncio.run(main(*sys.argv[1:]))
"""


_PORTS_A_BLOCK = 100


def _own_ports():
    """Yield ports that no other process of the tests gets, and that no system hands out.

    A process claims a block of them by keeping the first one bound.
    """
    with contextlib.ExitStack() as claims:
        for first in range(20_000, 32_000, _PORTS_A_BLOCK):
            if _can_bind(claims.enter_context(socket.socket()), first):
                yield from range(first + 1, first + _PORTS_A_BLOCK)


def _can_bind(probe, port):
    try:
        probe.bind(("127.0.0.1", port))
    except OSError:
        return False
    return True


_ports = _own_ports()
atexit.register(_ports.close)


def free_port():
    """Never the same twice, since a test may count on nobody listening there."""
    for port in _ports:
        with socket.socket() as probe:
            if _can_bind(probe, port):
                return port
    raise OSError("no port is left for the tests")


@contextlib.asynccontextmanager
async def broker(kind, *arguments):
    """Gives the port. Leaving the block kills the broker, as a crash would."""
    port = free_port()
    command = [sys.executable, "-c", AMQTT] if kind == "amqtt" else [kind, "-p"]
    async with _listening([*command, str(port), *arguments], port):
        yield port


@contextlib.asynccontextmanager
async def mosquitto(folder, settings):
    """Gives a plain port, and a second one to which the lines of `settings` apply."""
    plain, special = free_port(), free_port()
    (path := folder / "mosquitto.conf").write_text(
        f"user {getpass.getuser()}\nper_listener_settings true\n"
        f"listener {plain} 127.0.0.1\nallow_anonymous true\n"
        f"listener {special} 127.0.0.1\nsocket_domain ipv4\nallow_anonymous true\n{settings}\n"
    )
    async with _listening([MOSQUITTO, "-c", path], special):
        yield plain, special


@contextlib.asynccontextmanager
async def _listening(command, port):
    quiet = asyncio.subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(*command, stdout=quiet, stderr=quiet)
    try:
        async with asyncio.timeout(30):
            while process.returncode is None:
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                await asyncio.sleep(0.02)
        yield
    finally:
        process.kill()
        await process.wait()


PUBLISH, PUBACK, SUBSCRIBE = 3, 4, 8


async def read_packet(reader):
    """An MQTT packet's type, its bytes, and those after its fixed header."""
    head, length, shift = await reader.readexactly(1), 0, 0
    while not shift or head[-1] & 0x80:
        head += await reader.readexactly(1)
        length, shift = length | (head[-1] & 0x7F) << shift, shift + 7
    body = await reader.readexactly(length)
    return head[0] >> 4, head + body, body


class Front:
    """One address for whichever broker runs, which sees the packets and can meddle with them."""

    def __init__(self, backend=None):
        self.port, self.backend, self.sent = free_port(), backend, b""
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.offered = 0
        self.acknowledged = []
        """(topic, payload) of each message that the broker itself has acknowledged."""
        self.delay = 0
        """Seconds that each message takes to get through."""
        self.passes_acks = math.inf
        """How many more acknowledgements get through."""
        self.forbids_subscribing = False
        self._pipes, self._to_broker, self._stranded = set(), set(), set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.release()
        for task in self._pipes:
            task.cancel()
        await asyncio.gather(*self._pipes, return_exceptions=True)

    def strand(self):
        """As after a power cut: the broker hears no more, and does not learn of the end."""
        self._stranded |= self._to_broker

    def release(self):
        """The broker gives up on the stranded connections."""
        while self._stranded:
            self._stranded.pop().close()

    async def _serve(self, source, sink):
        self._pipes.add(asyncio.current_task())
        with contextlib.closing(sink), contextlib.suppress(OSError, asyncio.CancelledError):
            await until(lambda: self.backend)
            reader, writer = await asyncio.open_connection("127.0.0.1", self.backend)
            self._to_broker.add(writer)
            messages = {}
            both_ways = (
                self._upward(source, writer, messages),
                self._downward(reader, sink, messages),
            )
            await asyncio.gather(*both_ways, return_exceptions=True)

    async def _upward(self, source, writer, messages):
        try:
            while writer not in self._stranded:
                kind, whole, body = await read_packet(source)
                self.sent = (self.sent + whole)[:2048]
                if kind == SUBSCRIBE and self.forbids_subscribing:
                    return
                if kind == PUBLISH:
                    end = 2 + int.from_bytes(body[:2])
                    messages[body[end : end + 2]] = (
                        body[2:end].decode(),
                        json.loads(body[end + 2 :]),
                    )
                    self.offered += 1
                    if self.delay:
                        await asyncio.sleep(self.delay)
                if writer not in self._stranded and not writer.is_closing():
                    writer.write(whole)
        finally:
            self._to_broker.discard(writer)
            if writer not in self._stranded:
                writer.close()

    async def _downward(self, reader, sink, messages):
        with contextlib.closing(sink):
            while True:
                kind, whole, body = await read_packet(reader)
                if kind == PUBACK:
                    self.acknowledged.append(messages.pop(body[:2]))
                    self.passes_acks -= 1
                if (kind != PUBACK or self.passes_acks >= 0) and not sink.is_closing():
                    sink.write(whole)


@contextlib.asynccontextmanager
async def subscribed(port, **options):
    """Gives a list that fills with (topic, payload, message)."""
    got = []

    async def listen():
        async for message in client.messages:
            got.append((message.topic.value, json.loads(message.payload), message))

    async with aiomqtt.Client("127.0.0.1", port, **options) as client:
        await client.subscribe("#", qos=1)
        task = asyncio.create_task(listen())
        try:
            yield got
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


def payloads(got, leaf):
    return [payload for topic, payload, _ in got if topic.endswith(leaf)]
