"""A serial port that the event loop watches, on every system but Windows."""

import asyncio
import contextlib
import os
import time

import serial_asyncio

from nur_async.transport.endpoint import Receiver
from nur_async.transport.serial_port import DRAIN_POLL_SECONDS, SerialPort

_READ_SIZE = 4096


class WatchedTransport(serial_asyncio.SerialTransport):  # type: ignore[misc]
    """pyserial-asyncio's transport, changed so that what was written reaches the port.

    The original writes only on a later turn of the loop, drops that on `abort`, and closes the
    port on the loop. The descriptor is read and written directly, because pyserial spins on a
    full port and cannot read from a descriptor above 1023.
    """

    def __init__(self, receiver: Receiver, port: SerialPort) -> None:
        self._port, self._descriptor = port, port.device.fileno()
        super().__init__(asyncio.get_running_loop(), receiver, port.device)

    def write(self, data: bytes) -> None:
        if not self.is_closing():
            self._write_buffer.append(bytes(data))
            if len(self._write_buffer) == 1:
                self._write_ready()

    def close(self) -> None:
        self._abort(None)

    def _read_ready(self) -> None:
        try:
            data = os.read(self._descriptor, _READ_SIZE)
        except BlockingIOError:
            return
        except OSError as error:
            self._abort(error)
            return
        if data:
            self._protocol.data_received(data)
        else:
            self._abort(OSError("the port is gone, or another program is reading it"))

    def _write_ready(self) -> None:
        try:
            self._write_what_fits()
        except OSError as error:
            self._abort(error)
            return
        if self._write_buffer:
            self._ensure_writer()
        else:
            self._remove_writer()

    def _write_what_fits(self) -> None:
        unsent = b"".join(self._write_buffer)
        with contextlib.suppress(BlockingIOError):
            unsent = unsent[os.write(self._descriptor, unsent) :]
        self._write_buffer[:] = [unsent] if unsent else []

    def _send_the_rest(self, deadline: float) -> None:
        while self._write_buffer and time.monotonic() < deadline:
            self._write_what_fits()
            time.sleep(DRAIN_POLL_SECONDS)

    def _abort(self, exc: Exception | None) -> None:
        if self.is_closing():
            return
        self._closing = True
        self._remove_reader()
        self._remove_writer()
        self._port.begin_closing(self._send_the_rest)
        if not self._loop.is_closed():
            self._loop.call_soon(self._protocol.connection_lost, exc)
