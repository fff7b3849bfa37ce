"""Serial ports as endpoints. Only this module and the `serial_*` ones beside it use pyserial."""

import asyncio
import contextlib
import errno
import sys

from nur_async._tasks import outlast
from nur_async._text import printable
from nur_async.errors import ConnectError, ConnectionLost
from nur_async.transport.endpoint import Endpoint, Receiver
from nur_async.transport.serial_port import SerialPort
from nur_async.transport.serial_threaded import ThreadedTransport
from nur_async.transport.serial_watched import WatchedTransport

USUAL_BAUD_RATES = (115_200, 1_000_000, 230_400, 500_000, 1_500_000, 38_400, 9_600)
"""Every rate of a module. Modules come set to the first, and FTDI readers to the second."""
ON_WINDOWS = sys.platform == "win32"
_RELEASE_SECONDS = 2.0


class SerialEndpoint(Endpoint):
    baud_rate: int

    def __init__(self, path: str, baud_rate: int | None = None) -> None:
        self._path = path
        self._port: SerialPort | None = None
        if baud_rate is None:
            self.baud_rates = USUAL_BAUD_RATES
            self.silence_hint = (
                "check the port and the reader's power, "
                "and add ?baud= to a serial:// URL if it runs at an unusual rate"
            )
        else:
            self.baud_rates = (baud_rate,)
            self.silence_hint = (
                f"check the port and that the reader runs at {baud_rate} baud, "
                "or leave ?baud= out to try the usual rates"
            )
        self.baud_rate = self.baud_rates[0]

    async def connect(self, receiver: Receiver, timeout: float) -> None:
        path = printable(self._path)
        await self.released()
        if self._port and self._port.is_closing:  # one stuck thread is enough
            raise ConnectError(f"{path} does not respond; unplug it and try again")
        try:
            transport = await self._open(receiver, timeout)
        except ConnectError:
            raise
        except Exception as error:  # pyserial lets termios.error and ValueError through
            raise ConnectError(_explain(path, error)) from error
        try:
            await asyncio.sleep(0)  # the transport calls connection_made on the next turn
        except BaseException:
            transport.abort()
            raise

    async def set_baud_rate(self, baud_rate: int) -> None:
        port = self._port
        if port and not port.is_closing and baud_rate != self.baud_rate:
            changing = asyncio.get_running_loop().run_in_executor(
                None, self._change, port, baud_rate
            )
            try:
                await asyncio.shield(changing)
            finally:  # a change that went on after a cancellation could overtake the next
                if not changing.done():
                    await outlast(changing, _RELEASE_SECONDS)
        else:
            self.baud_rate = baud_rate

    async def released(self) -> None:
        port = self._port
        if not (port and port.is_closing):
            return
        if not port.wait_until_closed(0):
            with contextlib.suppress(RuntimeError):  # the executor is gone, but closing goes on
                loop = asyncio.get_running_loop()
                closing = loop.run_in_executor(None, port.wait_until_closed, _RELEASE_SECONDS)
                await outlast(closing, _RELEASE_SECONDS)
        if port.wait_until_closed(0) and self._port is port:
            self._port = None

    async def _open(self, receiver: Receiver, timeout: float) -> asyncio.Transport:
        port = self._port = SerialPort(self._path, self.baud_rate, None if ON_WINDOWS else 0)
        try:
            try:
                async with asyncio.timeout(timeout):
                    await asyncio.get_running_loop().run_in_executor(None, port.open)
            except TimeoutError:
                advice = "unplug it and try again"
                raise ConnectError(f"opening {printable(self._path)} hangs; {advice}") from None
            # This sets the port up once more, and so fails if it has just vanished.
            return (ThreadedTransport if ON_WINDOWS else WatchedTransport)(receiver, port)
        except BaseException:
            port.begin_closing()
            raise

    def _change(self, port: SerialPort, baud_rate: int) -> None:
        try:
            port.set_baud_rate(baud_rate)
        except Exception as error:
            cause = printable(str(error))
            raise ConnectionLost(f"the port cannot run at {baud_rate} baud: {cause}") from error
        self.baud_rate = baud_rate


def usb_ports() -> list[tuple[str, int, int, str]]:
    """Return the path, vendor id, product id and description of each USB port. It blocks."""
    from serial.tools import list_ports  # only discovery pays for loading it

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
        suspect = (
            "such as a serial terminal or the vendor's demo" if ON_WINDOWS else f"`fuser {path}`"
        )
        return f"{path} is in use; close the other program that has it open ({suspect})"
    return f"{path} cannot be used as a serial port; check the path and the baud rate ({text})"
