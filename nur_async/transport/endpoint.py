"""What every kind of connection offers."""

import asyncio
from abc import ABC, abstractmethod


class Receiver(asyncio.BufferedProtocol):
    """A protocol that takes bytes from any transport here.

    Sockets read into one small buffer, so that a flood reaches the loop in short slices.
    """

    _READ_SIZE = 32_768

    def __init__(self) -> None:
        self._read_buffer = memoryview(bytearray(self._READ_SIZE))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._read_buffer

    def buffer_updated(self, nbytes: int) -> None:
        self.data_received(self._read_buffer[:nbytes].tobytes())

    def data_received(self, data: bytes) -> None:
        raise NotImplementedError


class Endpoint(ABC):
    """Where a reader is. It has one connection at a time."""

    can_reconnect = True
    baud_rate: int | None = None
    """The present rate of a serial port, at which it is also opened again."""
    baud_rates: tuple[int, ...] = ()
    """The rates at which to look for a reader, the likeliest first. Only serial has any."""
    silence_hint = "check that it is this kind of reader and that it has power"

    @abstractmethod
    async def connect(self, receiver: Receiver, timeout: float) -> None:
        """Return after `connection_made`. Every failure is a `ConnectError` with what to try."""

    async def set_baud_rate(self, baud_rate: int) -> None:  # noqa: B027 - only serial has one
        """Change `baud_rate`, or raise `ConnectionLost` and keep it if the port refuses."""

    async def released(self) -> None:  # noqa: B027 - only serial ports close slowly
        """Return when a connection that was closed can be opened again."""
