"""The ways in which TDS 2 packs the value of an application identifier (section 14.5).

A coding only packs and unpacks. What a value may be is its `pattern`, which is checked both ways.
"""

import re
import string
from dataclasses import dataclass
from typing import Protocol

from nur_async._tds.bits import BitReader, bits

CHARACTER = r"""[!"%-?A-Z_a-z]"""
"""One of the 82 characters that GS1 allows in a value."""
PART_CHARACTER = "[#/0-9A-Z-]"
"""One of the 39 that it allows in a part number."""

_DAY = "[0-9]{2}(?:(?:0[1-9]|1[0-2])[0-2][0-9]|(?:0[13-9]|1[0-2])30|(?:0[13578]|1[02])31)"
_HOUR, _MINUTE = "(?:[01][0-9]|2[0-3]|24(?!0*[1-9]))", "[0-5][0-9]"
_TIME_WIDTHS = (7, 4, 5, 5, 6, 6)  # year, month, day, hour, minute, second
_BASE_64 = string.ascii_uppercase + string.ascii_lowercase + string.digits + "-_"


class Packing(Protocol):
    def pack(self, text: str) -> str: ...
    def unpack(self, source: BitReader, length: int) -> str: ...


class _Integer:
    """Digits as one number, in as many bits as the largest of that length needs."""

    def pack(self, text: str) -> str:
        return bits(int(text or 0), self._width(len(text)))

    def unpack(self, source: BitReader, length: int) -> str:
        if (value := source.take(self._width(length))) >= 10**length:
            raise ValueError(f"a number has more than its {length} digits")
        return str(value).zfill(length) if length else ""

    def _width(self, length: int) -> int:
        return int(10**length - 1).bit_length()


@dataclass(frozen=True)
class _Alphabet:
    """Each character as its place in an alphabet."""

    characters: str

    def pack(self, text: str) -> str:
        return "".join(bits(self.characters.index(c), self._width) for c in text)

    def unpack(self, source: BitReader, length: int) -> str:
        return "".join(self.characters[source.take(self._width)] for _ in range(length))

    @property
    def _width(self) -> int:
        return (len(self.characters) - 1).bit_length()


class _Code40:
    """URN Code 40: three characters in 16 bits."""

    _CHARACTERS = " " + string.ascii_uppercase + "-.:" + string.digits

    def pack(self, text: str) -> str:
        places = [self._CHARACTERS.index(c) for c in text + " " * (-len(text) % 3)]
        triples = zip(places[::3], places[1::3], places[2::3], strict=True)
        return "".join(bits(1600 * a + 40 * b + c + 1, 16) for a, b, c in triples)

    def unpack(self, source: BitReader, length: int) -> str:
        text = ""
        for _ in range(0, length, 3):
            if not 0 <= (value := source.take(16) - 1) < 40**3:
                raise ValueError("a group is not URN Code 40")
            text += "".join(self._CHARACTERS[value // unit % 40] for unit in (1600, 40, 1))
        if text[length:].strip():
            raise ValueError("a group of URN Code 40 holds more than its length")
        return text[:length]


_INTEGER = _Integer()
_NIBBLES = _Alphabet("0123456789ABCDEF")
_SIX_BITS = _Alphabet(_BASE_64)
CODE_40 = _Code40()
# In the order of their indicators, each with the text that it can hold.
_TEXT_PACKINGS: tuple[tuple[str, Packing], ...] = (
    ("[0-9]*", _INTEGER),
    ("[0-9A-F]*", _NIBBLES),
    ("[0-9a-f]*", _Alphabet("0123456789abcdef")),
    ("[0-9A-Za-z_-]*", _SIX_BITS),
    (".*", _Alphabet("".join(map(chr, range(128))))),
    ("[0-9A-Z.:-]*", CODE_40),
)


class Coding(Protocol):
    @property
    def pattern(self) -> str: ...
    @property
    def wanted(self) -> str:
        """The pattern in words."""

    def encode(self, text: str) -> str: ...
    def decode(self, source: BitReader) -> str: ...


@dataclass(frozen=True)
class _Fixed:
    length: int
    packing: Packing
    pattern: str
    wanted: str

    def encode(self, text: str) -> str:
        return self.packing.pack(text)

    def decode(self, source: BitReader) -> str:
        return self.packing.unpack(source, self.length)


def digits(length: int) -> Coding:
    """Make a coding of four bits a digit, so that a Select can match the start of a key."""
    return _Fixed(length, _NIBBLES, f"[0-9]{{{length}}}", f"{length} digits")


def number(length: int) -> Coding:
    return _Fixed(length, _INTEGER, f"[0-9]{{{length}}}", f"{length} digits")


FLAG = _Fixed(1, _Alphabet("01"), "[01]", "0 or 1")
COUNTRY = _Fixed(2, _SIX_BITS, "[A-Z]{2}", "two capital letters")


@dataclass(frozen=True)
class Numeral:
    """Digits, after their count."""

    most: int
    least: int = 1

    @property
    def pattern(self) -> str:
        return f"[0-9]{{{self.least},{self.most}}}"

    @property
    def wanted(self) -> str:
        return f"{self.least} to {self.most} digits"

    def encode(self, text: str) -> str:
        return bits(len(text), self.most.bit_length()) + _INTEGER.pack(text)

    def decode(self, source: BitReader) -> str:
        return _INTEGER.unpack(source, source.take(self.most.bit_length()))


@dataclass(frozen=True)
class Text:
    """Characters in whichever packing is shortest, after its indicator and their count."""

    most: int
    least: int = 1

    @property
    def pattern(self) -> str:
        return f"{CHARACTER}{{{self.least},{self.most}}}"

    @property
    def wanted(self) -> str:
        return f"{self.least} to {self.most} of GS1's 82 characters"

    def encode(self, text: str) -> str:
        count = bits(len(text), self.most.bit_length())
        possible = (
            bits(indicator, 3) + count + packing.pack(text)
            for indicator, (holds, packing) in enumerate(_TEXT_PACKINGS)
            if re.fullmatch(holds, text)
        )
        return min(possible, key=len)

    def decode(self, source: BitReader) -> str:
        if (indicator := source.take(3)) >= len(_TEXT_PACKINGS):
            raise ValueError("a text has a reserved encoding indicator")
        return _TEXT_PACKINGS[indicator][1].unpack(source, source.take(self.most.bit_length()))


@dataclass(frozen=True)
class Delimited:
    """Leading digits as nibbles, then F for the end, or E and the rest as `Text`."""

    character: str
    described: str

    @property
    def pattern(self) -> str:
        return f"[0-9]{{4}}{self.character}{{1,26}}"

    @property
    def wanted(self) -> str:
        return f"a company prefix and more, up to 30 of {self.described}"

    def encode(self, text: str) -> str:
        rest = text.lstrip(string.digits)
        if not rest:
            return _NIBBLES.pack(text + "F")
        return _NIBBLES.pack(text.removesuffix(rest) + "E") + Text(30).encode(rest)

    def decode(self, source: BitReader) -> str:
        text = ""
        while (nibble := source.take(4)) < 10:
            text += str(nibble)
        if nibble < 0xE:
            raise ValueError("a digit is above 9")
        return text + Text(30).decode(source) if nibble == 0xE else text


def _pack_time(text: str) -> str:
    widths = _TIME_WIDTHS[: len(text) // 2]
    return "".join(bits(int(text[2 * at : 2 * at + 2]), width) for at, width in enumerate(widths))


def _unpack_time(source: BitReader, length: int) -> str:
    values = [source.take(width) for width in _TIME_WIDTHS[: length // 2]]
    if values[0] > 99:
        raise ValueError("a year is above 99")
    return "".join(f"{value:02}" for value in values)


@dataclass(frozen=True)
class _Time:
    """A date, perhaps with a time. Where there are several `lengths`, an indicator picks one."""

    lengths: tuple[int, ...]
    pattern: str
    wanted: str

    def encode(self, text: str) -> str:
        return bits(self.lengths.index(len(text)), self._indicator_bits) + _pack_time(text)

    def decode(self, source: BitReader) -> str:
        return _unpack_time(source, self.lengths[source.take(self._indicator_bits)])

    @property
    def _indicator_bits(self) -> int:
        return (len(self.lengths) - 1).bit_length()


DATE = _Time((6,), _DAY, "a date as YYMMDD")
DATE_AND_TIME = _Time((10,), _DAY + _HOUR + _MINUTE, "a time as YYMMDDhhmm")
DATE_OR_TIME = _Time(
    (8, 10, 12, 6),
    f"{_DAY}(?:{_HOUR}(?:{_MINUTE}){{0,2}})?",
    "a date as YYMMDD, perhaps with hours, minutes and seconds",
)


class DateRange:
    pattern, wanted = f"(?:{_DAY}){{1,2}}", "one or two dates as YYMMDD"

    def encode(self, text: str) -> str:
        return bits(len(text) > 6, 1) + _pack_time(text[:6]) + _pack_time(text[6:])

    def decode(self, source: BitReader) -> str:
        return "".join(_unpack_time(source, 6) for _ in range(1 + source.take(1)))


class Minus:
    pattern, wanted = "-?", "perhaps a minus sign"

    def encode(self, text: str) -> str:
        return "1" if text else "0"

    def decode(self, source: BitReader) -> str:
        return "-" if source.take(1) else ""


class OneOfSeveral:
    pattern, wanted = "[1-9]/[1-9]", "two digits as in 1/3"

    def encode(self, text: str) -> str:
        return _NIBBLES.pack(text.replace("/", ""))

    def decode(self, source: BitReader) -> str:
        return "/".join(_NIBBLES.unpack(source, 2))
