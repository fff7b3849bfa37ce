"""Bits as text of `0` and `1`, since few fields of an EPC start or end on a byte."""


def bits(value: int, width: int) -> str:
    return f"{value:0{width}b}" if width else ""


def to_words(text: str) -> bytes:
    """Return the bits, with zeros up to the end of the last 16-bit word."""
    text += "0" * (-len(text) % 16)
    return int(text, 2).to_bytes(len(text) // 8)


class BitReader:
    """Takes fields from the front of `count` bits. Running out of them is a `ValueError`."""

    def __init__(self, value: int, count: int) -> None:
        self._value, self._left = value, count

    def take(self, width: int) -> int:
        if width > self._left:
            raise ValueError("it ends too soon")
        self._left -= width
        taken, self._value = divmod(self._value, 1 << self._left)
        return taken

    @property
    def bits_left(self) -> int:
        return self._left

    @property
    def only_zeros_left(self) -> bool:
        return not self._value
