"""Framing: a six-byte header, a body and a CRC."""

import struct
from binascii import crc_hqx
from typing import NamedTuple

import construct as c

from nur_async.drivers.nur.wire.crc import INITIAL, SpanCrc
from nur_async.drivers.nur.wire.layout import U8, U16, fast_format
from nur_async.info import Stats

START = 0xA5
NOTIFICATION = 0x0001
WITH_READ_DATA = 0x0002
WANTS_ACK = 0x0004
SEQUENCE_SHIFT = 12
SEQUENCE_COUNT = 16

# The length field counts the body and the CRC.
MIN_LENGTH = 3
MAX_REQUEST_LENGTH = 2047
MAX_LENGTH = 0xFFFF  # headers say 8,191, but one frame carries the whole tag buffer

HEADER = c.Struct("start" / U8, "length" / U16, "flags" / U16, "check" / U8)
_HEADER = struct.Struct(fast_format(HEADER))
_HEADER_SIZE = _HEADER.size
_REMEMBERED_HEADERS = 512


class Frame(NamedTuple):
    """`body` is the code, then (from a reader) the status, then the payload."""

    flags: int
    body: bytes

    @property
    def code(self) -> int:
        return self.body[0]

    @property
    def status(self) -> int:
        return self.body[1]

    @property
    def payload(self) -> bytes:
        """What follows the status of a reply or a notification."""
        return self.body[2:]

    def __repr__(self) -> str:  # the body may hold a password
        return f"Frame(flags=0x{self.flags:04X}, code=0x{self.code:02X}, {len(self.body)} bytes)"


def _header_check(length: int, flags: int) -> int:
    folded = length ^ flags
    return (0xFF ^ START ^ folded ^ folded >> 8) & 0xFF


def encode_frame(body: bytes, flags: int = 0) -> bytes:
    length = len(body) + 2
    header = _HEADER.pack(START, length, flags, _header_check(length, flags))
    return header + body + crc_hqx(body, INITIAL).to_bytes(2, "little")


class Framer:
    """Finds frames in a byte stream, however it is cut up, and counts damage in `stats`.

    Between calls it holds less than one frame. A byte goes through the CRC at most three times,
    however many false starts claim it, so time stays linear in the input.
    """

    def __init__(self, stats: Stats, max_length: int = MAX_LENGTH) -> None:
        self._stats = stats
        self._max_length = max_length
        self._held = bytearray()
        self._needed = 0
        self.pending = False
        """Whether the start of a frame waits for its end."""
        self._failed_until = 0
        """The end of the furthest span whose CRC has failed."""
        self._span_crc = SpanCrc()
        self._headers: dict[bytes, tuple[int, int]] = {}
        """The size and flags that each header stands for."""

    @property
    def awaited_size(self) -> int:
        """The bytes of the whole frame that is pending, as far as its header tells."""
        return self._needed if self._held else 0

    @property
    def held_size(self) -> int:
        """The bytes that have come of the frame that is pending."""
        return len(self._held)

    def awaits_copy_of(self, frame: Frame) -> bool:
        """Return whether the pending frame has this one's header, and so its sequence number."""
        length = len(frame.body) + 2
        header = _HEADER.pack(START, length, frame.flags, _header_check(length, frame.flags))
        return self._held.startswith(header)

    def feed(self, data: bytes) -> list[Frame]:
        if self._held:
            self._held += data
            if len(self._held) < self._needed:
                return []
            data = bytes(self._held)
        elif known := self._headers.get(data[:_HEADER_SIZE]):
            # Nearly always one whole frame comes, under a header that has come before.
            size, flags = known
            body = data[_HEADER_SIZE:-2]
            if len(data) == size and crc_hqx(body, INITIAL) == data[-2] | data[-1] << 8:
                self._stats.frames += 1
                return [tuple.__new__(Frame, (flags, body))]
        return self._scan(data, final=False)

    def abandon(self) -> list[Frame]:
        """Give up on the frame that never ended, and return the good ones inside it."""
        return self._scan(bytes(self._held), final=True)

    def hides_frame(self) -> bool:
        """Return whether the held bytes end in a whole frame, so that their start is false."""
        held = self._held
        at = held.find(START, 1)
        while 0 < at <= len(held) - _HEADER_SIZE - MIN_LENGTH:
            _, length, flags, check = _HEADER.unpack_from(held, at)
            fits = at + _HEADER_SIZE + length == len(held) and check == _header_check(length, flags)
            if fits and self._span_is_intact(held, at, len(held)):
                return True
            at = held.find(START, at + 1)
        return False

    def _span_is_intact(self, data: bytes | bytearray, at: int, end: int) -> bool:
        crc = self._span_crc.of(data, at + _HEADER_SIZE, end - 2)
        return crc == data[end - 2] | data[end - 1] << 8

    def _scan(self, data: bytes, final: bool) -> list[Frame]:
        frames = []
        stats, size, used = self._stats, len(data), 0
        at = data.find(START)
        while at >= 0:
            end = at + _HEADER_SIZE
            plausible = True
            if end <= size:
                _, length, flags, check = _HEADER.unpack_from(data, at)
                plausible = (
                    check == _header_check(length, flags)
                    and MIN_LENGTH <= length <= self._max_length
                )
                end += length
            if plausible and end <= size:
                if at >= self._failed_until or self._span_is_intact(data, at, end):
                    body = data[at + _HEADER_SIZE : end - 2]
                    if crc_hqx(body, INITIAL) == data[end - 2] | data[end - 1] << 8:
                        # Frame(...) would cost a tenth of a small report's time.
                        frames.append(tuple.__new__(Frame, (flags, body)))
                        if end - at == size:
                            self._remember_header(data, flags)
                        used += end - at
                        at = data.find(START, end)
                        continue
                self._failed_until = max(self._failed_until, end)
                stats.crc_errors += 1
            elif plausible and not final:
                self._needed = end - at
                break
            else:
                stats.framing_errors += 1
            # A good frame may begin anywhere after the false start.
            at = data.find(START, at + 1)
        if at >= 0 or self._held or self._failed_until:
            self._hold(data, size if at < 0 else at)
        stats.frames += len(frames)
        stats.discarded_bytes += size - used - len(self._held)
        return frames

    def _remember_header(self, frame: bytes, flags: int) -> None:
        if len(self._headers) >= _REMEMBERED_HEADERS:
            self._headers.clear()
        self._headers[frame[:_HEADER_SIZE]] = len(frame), flags

    def _hold(self, data: bytes, start: int) -> None:
        self._held = bytearray(data[start:])
        self.pending = start < len(data)
        self._failed_until = max(self._failed_until - start, 0)
        self._span_crc.cut(start)
