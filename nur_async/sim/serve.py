"""Putting a simulator on TCP or on a pty, for other processes and other drivers."""

import asyncio
import contextlib
import os
import sys
import tempfile
from collections.abc import AsyncIterator
from typing import cast

from nur_async._checks import typed
from nur_async.errors import UnsupportedError
from nur_async.sim.simulator import Simulator

# Beyond this a host that has stopped reading loses frames, as it would with a real reader.
_MAX_UNSENT_BYTES = 1 << 20


class _TcpPort(asyncio.Protocol):
    def __init__(self, simulator: Simulator) -> None:
        self._connector = simulator.connector

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if not self._connector.attach(self):
            self.abort()

    def data_received(self, data: bytes) -> None:
        self._connector.feed(self, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._connector.detach(self)

    def write(self, data: bytes) -> None:
        transport = self._transport
        if not transport.is_closing() and transport.get_write_buffer_size() < _MAX_UNSENT_BYTES:
            transport.write(data)

    def abort(self) -> None:
        self._transport.abort()


@typed
@contextlib.asynccontextmanager
async def serve_tcp(
    simulator: Simulator, host: str = "127.0.0.1", port: int = 0
) -> AsyncIterator[str]:
    """Listen for the length of the block, and give the URL. A new host displaces the old one."""
    server = await asyncio.get_running_loop().create_server(lambda: _TcpPort(simulator), host, port)
    try:
        shown = f"[{host}]" if ":" in host else host
        prefix = simulator.connector.url_prefix
        yield f"{prefix}tcp://{shown}:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        simulator.disconnect()
        await asyncio.sleep(0)  # lets the socket close


@typed
async def dial(simulator: Simulator, host: str, port: int) -> None:
    """Connect to a listening host once, as an Ethernet reader in client mode does."""
    await asyncio.get_running_loop().create_connection(lambda: _TcpPort(simulator), host, port)


class _PtyPort:
    """A pty behind a symlink, which like a USB device keeps its name through an unplug."""

    def __init__(self, simulator: Simulator, path: str, check_baud_rate: bool) -> None:
        self._connector = simulator.connector
        self._path, self._check_baud_rate = path, check_baud_rate
        self._loop = asyncio.get_running_loop()
        self._ends: tuple[int, ...] = ()
        self._unsent = bytearray()

    def open(self) -> None:
        import tty  # not on Windows

        if self._ends or not self._connector.is_plugged():
            return
        # Holding the host's end too keeps reads from failing between hosts.
        self._ends = ours, hosts = os.openpty()
        tty.setraw(hosts)
        os.set_blocking(ours, False)
        os.symlink(os.ttyname(hosts), self._path)
        self._loop.add_reader(ours, self._read)
        self._connector.attach(self)

    def close(self) -> None:
        if self._ends:
            self._connector.detach(self)
            self._loop.remove_reader(self._ends[0])
            self._loop.remove_writer(self._ends[0])
            os.unlink(self._path)
            for end in self._ends:
                os.close(end)
            self._ends = ()
            self._unsent.clear()

    def abort(self) -> None:
        self.close()
        self.open()

    def write(self, data: bytes) -> None:
        if len(self._unsent) < _MAX_UNSENT_BYTES:
            self._unsent += data
            self._flush()

    def _flush(self) -> None:
        with contextlib.suppress(BlockingIOError):
            del self._unsent[: os.write(self._ends[0], self._unsent)]
        if self._unsent:
            self._loop.add_writer(self._ends[0], self._flush)
        else:
            self._loop.remove_writer(self._ends[0])

    def _read(self) -> None:
        with contextlib.suppress(BlockingIOError):
            data = os.read(self._ends[0], 4096)
            if not self._check_baud_rate or self._connector.accepts_baud_rate(
                self._hosts_baud_rate()
            ):
                self._connector.feed(self, data)

    def _hosts_baud_rate(self) -> int:
        import termios

        speed = termios.tcgetattr(self._ends[1])[5]
        names = (name for name in dir(termios) if name[0] == "B" and name[1:].isdigit())
        return next((int(name[1:]) for name in names if getattr(termios, name) == speed), 0)


@typed
@contextlib.asynccontextmanager
async def serve_pty(simulator: Simulator, *, check_baud_rate: bool = False) -> AsyncIterator[str]:
    """Serve on a pseudo-terminal for the length of the block, and yield the URL.

    With `check_baud_rate`, a host at the wrong rate is not understood. Raises `UnsupportedError`
    on Windows.
    """
    if sys.platform == "win32":
        raise UnsupportedError("Windows has no ptys; serve on TCP, as with --tcp 127.0.0.1:4333")
    with tempfile.TemporaryDirectory(prefix="nur-sim-") as folder:
        path = os.path.join(folder, "tty")
        port = _PtyPort(simulator, path, check_baud_rate)
        simulator.connector.on_plug.append(port.open)
        try:
            port.open()
            prefix = simulator.connector.url_prefix
            yield f"{prefix}serial://{path}" if prefix else path
        finally:
            simulator.connector.on_plug.remove(port.open)
            port.close()
