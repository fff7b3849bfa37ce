"""`sim://`: a simulator in this process, reached through the event loop alone."""

import asyncio

from nur_async.errors import ConnectError
from nur_async.sim.simulator import Connector, Simulator
from nur_async.transport.endpoint import Endpoint, Receiver


class _SimulatorsEnd:
    def __init__(self, transport: "_Transport") -> None:
        self.write, self.abort = transport.deliver, transport.close


class _Transport(asyncio.Transport):
    def __init__(self, connector: Connector, receiver: Receiver) -> None:
        super().__init__()
        self._connector, self._receiver = connector, receiver
        self._loop = asyncio.get_running_loop()
        self._closing = False
        self.port = _SimulatorsEnd(self)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if not self._closing:
            self._loop.call_soon(self._connector.feed, self.port, bytes(data))

    def deliver(self, data: bytes) -> None:
        if not self._closing:
            self._loop.call_soon(self._receiver.data_received, data)

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._loop.call_soon(self._connector.detach, self.port)
            self._loop.call_soon(self._receiver.connection_lost, None)

    def abort(self) -> None:
        self.close()

    def is_closing(self) -> bool:
        return self._closing

    def get_write_buffer_size(self) -> int:
        return 0


class MemoryEndpoint(Endpoint):
    def __init__(self, simulator: Simulator) -> None:
        self._connector = simulator.connector

    async def connect(self, receiver: Receiver, timeout: float) -> None:
        transport = _Transport(self._connector, receiver)
        if not self._connector.attach(transport.port):
            raise ConnectError("the simulator is unplugged; call its plug_in()")
        receiver.connection_made(transport)
