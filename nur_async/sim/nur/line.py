"""The bytes between host and module: finding requests in them, and sending at a line's pace."""

from collections.abc import Callable
from typing import NamedTuple

from nur_async.drivers.nur.wire import frame
from nur_async.sim.timers import Timers

_HEADER_SIZE = frame.HEADER.sizeof()
_CRC_SIZE = 2
_NO_COMMAND = b"\xff"  # what the firmware takes an empty body for
_BITS_A_BYTE = 10  # with the start and the stop bit
_PACE_SECONDS = 0.01
_MAX_UNSENT_BYTES = 1 << 20


class Request(NamedTuple):
    """Of a request with a damaged header not even the code is known, and it is 0."""

    body: bytes
    intact: bool = True

    @property
    def code(self) -> int:
        return self.body[0]


class RequestParser:
    """Unlike the driver's framer it never looks back: a false start swallows what follows."""

    def __init__(self, max_length: int) -> None:
        self._max_length = max_length
        self._held = bytearray()
        self.in_step = True
        """Whether the last byte so far ended a sound frame."""

    def feed(self, data: bytes) -> list[Request]:
        held, requests = self._held, []
        held += data
        while held:
            self.in_step = False
            start = held.find(frame.START)
            del held[: start if start >= 0 else len(held)]
            if len(held) < _HEADER_SIZE:
                break
            length = int.from_bytes(held[1:3], "little")
            if not _header_is_sound(held[:_HEADER_SIZE]):
                requests.append(Request(b"\0", intact=False))
                del held[:_HEADER_SIZE]
            elif not _CRC_SIZE <= length <= self._max_length:
                del held[:_HEADER_SIZE]
            elif len(held) < _HEADER_SIZE + length:
                break
            else:
                whole = bytes(held[: _HEADER_SIZE + length])
                del held[: len(whole)]
                body = whole[_HEADER_SIZE:-_CRC_SIZE]
                self.in_step = frame.encode_frame(body)[-_CRC_SIZE:] == whole[-_CRC_SIZE:]
                requests.append(Request(body or _NO_COMMAND, intact=self.in_step))
        return requests

    def forget(self) -> None:
        """Drop the start of a frame that never ended."""
        self._held.clear()


def _header_is_sound(header: bytearray) -> bool:
    folded = 0
    for byte in header:
        folded ^= byte
    return folded == 0xFF


class Pacer:
    """Hands bytes to `write` no faster than a serial line of `baud_rate` carries them."""

    def __init__(self, baud_rate: int, timers: Timers, write: Callable[[bytes], None]) -> None:
        self._bytes_a_second = baud_rate / _BITS_A_BYTE
        self._timers, self._write = timers, write
        self._unsent = bytearray()

    def send(self, data: bytes) -> None:
        if len(self._unsent) < _MAX_UNSENT_BYTES:
            self._unsent += data
        if "line" not in self._timers:
            self._start_piece()

    def seconds_until(self, unsent_bytes: int) -> float:
        """Return how long it takes until no more than so many bytes are left to send."""
        return max(len(self._unsent) - unsent_bytes, 0) / self._bytes_a_second

    def _start_piece(self) -> None:
        size = min(len(self._unsent), max(int(self._bytes_a_second * _PACE_SECONDS), 1))
        if size:
            self._timers.after("line", size / self._bytes_a_second, lambda: self._end_piece(size))

    def _end_piece(self, size: int) -> None:
        piece = bytes(self._unsent[:size])
        del self._unsent[:size]
        self._start_piece()
        self._write(piece)
