"""Serial ports. This is the only module that touches pyserial and pyserial-asyncio."""

import asyncio
import contextlib
import errno
import time
from typing import Any

import serial
import serial_asyncio
from serial.tools import list_ports

from nur_async._tasks import outlast
from nur_async._text import printable
from nur_async.errors import ConnectError, ConnectionLost
from nur_async.transport.endpoint import Endpoint, Receiver

DEFAULT_BAUD_RATE = 115_200
_DRAIN_SECONDS = 0.2
_RELEASE_SECONDS = 2.0


class _Transport(serial_asyncio.SerialTransport):  # type: ignore[misc]
    """Leaves closing to `SerialEndpoint`: the base class would flush and close on the loop."""

    def __init__(self, receiver: Receiver, port: serial.Serial, on_end: Any) -> None:
        super().__init__(asyncio.get_running_loop(), receiver, port)
        self._max_read_size = 4096
        self._on_end = on_end

    def abort(self) -> None:
        self._abort(None)

    def _close(self, exc: Exception | None = None) -> None:
        if exc:  # the device is gone, so nothing can be flushed
            self._abort(exc)
        else:
            super()._close()

    def _read_ready(self) -> None:
        try:
            super()._read_ready()
        except OSError as error:
            self._abort(error)

    def _fatal_error(self, exc: Exception, message: str = "") -> None:
        self._abort(exc)  # an unplug is no reason for the loop to log a traceback

    def _call_connection_lost(self, exc: Exception | None) -> None:
        if on_end := self._on_end:
            self._on_end = None
            self._write_buffer.clear()
            on_end()
            self._protocol.connection_lost(exc)


def _close_port(port: serial.Serial) -> None:
    # The kernel would wait 30 s for unsent bytes, and a last stop command deserves a moment.
    with contextlib.suppress(Exception):  # termios.error is no OSError
        deadline = time.monotonic() + _DRAIN_SECONDS
        while port.out_waiting and time.monotonic() < deadline:
            time.sleep(0.005)
        if port.out_waiting:
            port.reset_output_buffer()
    with contextlib.suppress(OSError):
        port.close()


class SerialEndpoint(Endpoint):
    baud_rate: int

    def __init__(self, path: str, baud_rate: int = DEFAULT_BAUD_RATE) -> None:
        self._path, self.baud_rate = path, baud_rate
        self.silence_hint = (
            f"check the port, and add ?baud= to a serial:// URL if it does not run at {baud_rate}"
        )
        self._port: serial.Serial | None = None
        self._releasing: asyncio.Future[None] | None = None

    async def connect(self, receiver: Receiver, timeout: float) -> None:
        await self.released()
        if self._releasing:  # one stuck thread is enough
            raise ConnectError(f"{printable(self._path)} does not respond; unplug it and try again")
        opening = asyncio.get_running_loop().run_in_executor(None, self._open)
        try:
            await asyncio.wait([opening], timeout=timeout)
        except BaseException:
            self._releasing = asyncio.ensure_future(self._discard(opening))
            raise
        if not opening.done():
            self._releasing = asyncio.ensure_future(self._discard(opening))
            raise ConnectError(f"opening {printable(self._path)} hangs; unplug it and try again")
        self._port = port = opening.result()
        transport = _Transport(receiver, port, lambda: self._release(port))
        try:
            await asyncio.sleep(0)  # the transport calls connection_made on the next turn
        except BaseException:
            asyncio.get_running_loop().call_soon(transport.abort)
            raise

    async def set_baud_rate(self, baud_rate: int) -> None:
        if self._port and self._port.baudrate != baud_rate:
            try:
                await asyncio.to_thread(setattr, self._port, "baudrate", baud_rate)
            except Exception as error:
                raise ConnectionLost(f"the port cannot run at {baud_rate} baud: {error}") from error

    async def released(self) -> None:
        if releasing := self._releasing:
            await outlast(releasing, _RELEASE_SECONDS)
            if releasing.done():
                self._releasing = None

    def _release(self, port: serial.Serial) -> None:
        self._port = None
        self._releasing = asyncio.get_running_loop().run_in_executor(None, _close_port, port)

    async def _discard(self, opening: asyncio.Future[serial.Serial]) -> None:
        with contextlib.suppress(ConnectError):
            await asyncio.to_thread(_close_port, await opening)

    def _open(self) -> serial.Serial:
        try:
            return serial.Serial(
                self._path, self.baud_rate, timeout=0, write_timeout=0, exclusive=True
            )
        except Exception as error:  # pyserial lets termios.error and ValueError through
            raise ConnectError(_explain(printable(self._path), error)) from error


def usb_ports() -> list[tuple[str, int, int, str]]:
    """Path, vendor id, product id and description of each USB serial port. It blocks."""
    return [
        (port.device, port.vid, port.pid, port.description)
        for port in sorted(list_ports.comports(), key=lambda port: port.device)
        if port.vid is not None and port.pid is not None
    ]


def _explain(path: str, error: Exception) -> str:
    # On Windows pyserial keeps only the text of the cause.
    code, text = getattr(error, "errno", None), printable(str(error))
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in text:
        return f"there is no port {path}; plug the reader in, or list readers with `nur discover`"
    if code in (errno.EACCES, errno.EPERM):
        advice = "add your user to its group (often dialout) and log in again"
        return f"no permission to open {path}; {advice}"
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:
        return f"{path} is in use; close the other program that has it open (`fuser {path}`)"
    return f"{path} cannot be used as a serial port; check the path and the baud rate ({text})"
