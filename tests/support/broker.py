"""Real MQTT brokers on loopback, each in a process of its own."""

import asyncio
import contextlib
import json
import socket
import sys

import aiomqtt

from tests.support.clock import until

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


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.asynccontextmanager
async def broker(kind, *arguments):
    """Gives the port. Leaving the block kills the broker, as a crash would."""
    port = free_port()
    command = [sys.executable, "-c", AMQTT] if kind == "amqtt" else [kind, "-p"]
    quiet = asyncio.subprocess.DEVNULL
    process = await asyncio.create_subprocess_exec(
        *command, str(port), *arguments, stdout=quiet, stderr=quiet
    )
    try:
        async with asyncio.timeout(30):
            while process.returncode is None:
                with socket.socket() as probe:
                    if not probe.connect_ex(("127.0.0.1", port)):
                        break
                await asyncio.sleep(0.02)
        yield port
    finally:
        process.kill()
        await process.wait()


class Front:
    """One address for whichever broker runs, so that a test can subscribe before the gateway."""

    def __init__(self):
        self.port, self.backend, self.sent, self._pipes = free_port(), None, b"", set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._pipes:
            task.cancel()
        await asyncio.gather(*self._pipes, return_exceptions=True)

    async def _serve(self, source, sink):
        async def copy(reader, writer, keep=False):
            with contextlib.closing(writer):
                while data := await reader.read(65536):
                    self.sent += data[:512] * keep
                    writer.write(data)

        self._pipes.add(asyncio.current_task())
        with contextlib.closing(sink), contextlib.suppress(OSError, asyncio.CancelledError):
            await until(lambda: self.backend)
            reader, writer = await asyncio.open_connection("127.0.0.1", self.backend)
            both_ways = copy(source, writer, True), copy(reader, sink)
            await asyncio.gather(*both_ways, return_exceptions=True)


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
