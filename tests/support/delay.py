"""A slow network between the host and a reader, on loopback or in memory."""

import asyncio
import contextlib
from collections import deque

from nur_async.transport.endpoint import Endpoint


class _Delayed:
    """Calls are made in order, each half a round trip late."""

    def __init__(self, network):
        self._network, self._calls, self._latest = network, deque(), 0

    def __call__(self, call, *arguments):
        loop = asyncio.get_running_loop()
        self._latest = max(self._latest, loop.time() + self._network.round_trip / 2)
        self._calls.append((call, arguments))
        loop.call_at(self._latest, self._next)

    def _next(self):
        call, arguments = self._calls.popleft()
        call(*arguments)


class _Side(asyncio.Protocol):
    def __init__(self, network):
        self.later, self.other, self.transport = _Delayed(network), None, None

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        self.later(self._pass_on, data)

    def connection_lost(self, exc):
        if self.other:
            self.later(self.other.transport.close)

    def _pass_on(self, data):
        if not self.other.transport.is_closing():
            self.other.transport.write(data)


class Proxy:
    """`async with Proxy(url, 0.1) as proxy` listens at `proxy.url`. `round_trip` may change."""

    def __init__(self, url, round_trip):
        self._host, _, self._port = url.removeprefix("tcp://").rpartition(":")
        self.round_trip, self._sides = round_trip, []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._called, "127.0.0.1", 0)
        self.url = f"tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *exc_info):
        self._server.close()
        self.cut()
        await asyncio.sleep(0)

    def cut(self):
        """End each connection at once, with whatever is on its way."""
        for side, *_ in self._sides:
            side.transport.abort()
        self._sides.clear()

    async def _called(self, reader, writer):
        near, far, loop = _Side(self), _Side(self), asyncio.get_running_loop()
        near.connection_made(writer.transport)
        near.transport.pause_reading()
        near.transport.set_protocol(near)
        self._sides.append((near, writer))  # a writer closes its transport when it is freed
        with contextlib.suppress(OSError):
            await loop.create_connection(lambda: far, self._host, int(self._port))
            self._sides.append((far,))
            near.other, far.other = far, near
            near.transport.resume_reading()


class SlowEndpoint(Endpoint):
    """Slows the in-memory link of a reader that is not open yet, for the virtual clock."""

    def __init__(self, reader, round_trip):
        self._inner, self.round_trip = reader._link.address.endpoint, round_trip
        vars(reader._link.address)["endpoint"] = self

    on_connect = b""
    """What a new connection gets first."""

    async def connect(self, receiver, timeout):
        await self._inner.connect(receiver, timeout)
        transport, receive, inward = receiver._transport, receiver.data_received, _Delayed(self)
        write, outward = transport.write, _Delayed(self)

        def arrive(data):
            if not transport.is_closing():
                receive(data)

        receiver.data_received = lambda data: inward(arrive, data)
        transport.write = lambda data: outward(write, data)
        receiver.data_received(self.on_connect)
