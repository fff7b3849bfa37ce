"""Taking calls from Ethernet readers in client mode."""

import asyncio
import logging
import socket
from collections import deque
from typing import Any, Self, Unpack

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._tasks import Notifier, WaitQueue, cancel_and_wait
from nur_async.core.base import link_of, runner_of
from nur_async.core.keywords import ReaderOptions
from nur_async.core.link import Address
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.table import NUR
from nur_async.errors import ConnectError
from nur_async.transport.forks import keep_from_children
from nur_async.transport.tcp import AcceptedEndpoint, host_and_port

MAX_WAITING = 64
"""Readers that are connecting or not yet taken. Further calls wait in the kernel's queue."""
_ACCEPT_RETRY = 0.5

log = logging.getLogger("nur_async.listener")


class Listener:
    """Yields a connected `NurReader` for each call to `host` and `port` (0 picks a free port).

    The host cannot dial back, so a reader whose link drops raises `ConnectionLost` and is closed;
    its next call yields a new one. Leaving the block closes every reader. Anyone who can reach
    the address can pose as a reader. `options` are those of `NurReader`.
    """

    @typed
    def __init__(self, host: str, port: int, **options: Unpack[ReaderOptions]) -> None:
        if not host:
            raise ValueError('host must name an address; "0.0.0.0" is every interface')
        self.host, self.port = host, check.whole("port", port, 0, 65_535)
        self._options = options
        # This reader is never opened. It refuses bad options now rather than at the first call.
        NurReader("tcp://localhost", **options)
        self._ready: deque[NurReader] = deque()
        self._connecting = 0
        self._changed = Notifier()
        self._takers = WaitQueue(lambda: self._ready or not self._socket)
        self._tasks: set[asyncio.Task[None]] = set()
        self._socket: socket.socket | None = None

    async def __aenter__(self) -> Self:
        try:
            found = await asyncio.get_running_loop().getaddrinfo(
                self.host, self.port, type=socket.SOCK_STREAM
            )
            self._socket = socket.create_server(found[0][4], family=found[0][0])
        except OSError as error:
            place = host_and_port(self.host, self.port)
            raise ConnectError(f"cannot listen on {place}: {error.strerror}") from error
        keep_from_children(self._socket, socket.socket.fileno)
        self._socket.setblocking(False)
        self.port = self._socket.getsockname()[1]
        self._spawn(self._accept(self._socket))
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        listening, self._socket = self._socket, None
        self._ready.clear()
        self._takers.wake_next()
        try:
            await cancel_and_wait(*self._tasks)
        finally:
            if listening:
                listening.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> NurReader:
        await self._takers.take_turn()
        if not self._ready:
            raise StopAsyncIteration
        self._changed.notify()
        return self._ready.popleft()

    def _spawn(self, work: Any) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _accept(self, listening: socket.socket) -> None:
        while True:
            await self._changed.until(lambda: self._connecting + len(self._ready) < MAX_WAITING)
            try:
                connection, peer = await asyncio.get_running_loop().sock_accept(listening)
            except OSError as error:
                log.warning("cannot accept a reader: %s", error)
                await asyncio.sleep(_ACCEPT_RETRY)
                continue
            self._connecting += 1
            address = Address(
                f"tcp://{host_and_port(*peer[:2])}", NUR.family, AcceptedEndpoint(connection)
            )
            task = self._spawn(self._serve(NurReader(address, **self._options)))
            task.add_done_callback(lambda _, done=connection: done.close())  # type: ignore[misc]

    async def _serve(self, reader: NurReader) -> None:
        try:
            await reader.open()
        except ConnectError as error:
            log.warning("a caller is not a usable reader: %s", error)
            return
        finally:
            self._connecting -= 1
            self._changed.notify()
        link = link_of(reader)
        runner_of(reader).adoptable = True
        try:
            self._ready.append(reader)
            self._takers.wake_next()
            await link.changed.until(lambda: link.events.ended)
        finally:
            if reader in self._ready:
                self._ready.remove(reader)
                self._changed.notify()
            await reader.close()
