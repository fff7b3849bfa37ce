"""The CRC of any span of a buffer, at a cost that does not grow with the span.

Noise can hold a plausible header every six bytes, each claiming up to 64 KiB. A CRC is linear,
so that of a span follows from the running CRCs at its two ends, and each byte is read once.
"""

from array import array
from binascii import crc_hqx
from functools import cache

INITIAL = 0xFFFF
_POLYNOMIAL = 0x11021
_LONGEST_SPAN = 0xFFFF


class SpanCrc:
    """Follows one buffer, which may grow at its end and be cut at its front."""

    def __init__(self) -> None:
        self._running = array("H", [0])

    def of(self, data: bytes | bytearray, start: int, end: int) -> int:
        running = self._running
        for at in range(len(running) - 1, end):
            running.append(crc_hqx(data[at : at + 1], running[at]))
        return running[end] ^ _multiply(running[start] ^ INITIAL, _shifts()[end - start])

    def cut(self, count: int) -> None:
        """Note that the buffer has lost its first `count` bytes."""
        del self._running[: min(count, len(self._running) - 1)]


@cache
def _shifts() -> "array[int]":
    """Return, for each number of zero bytes, the factor by which they change a CRC."""
    factors = array("H", [1])
    for _ in range(_LONGEST_SPAN):
        factors.append(crc_hqx(b"\0", factors[-1]))
    return factors


def _multiply(left: int, right: int) -> int:
    product = 0
    for bit in reversed(range(16)):
        product <<= 1
        if product >> 16:
            product ^= _POLYNOMIAL
        if right >> bit & 1:
            product ^= left
    return product
