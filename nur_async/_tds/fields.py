"""The fields of the schemes that have a URN. Each refuses what it cannot hold, and says why."""

import re
from dataclasses import dataclass
from typing import Protocol

from nur_async._tds.bits import BitReader, bits
from nur_async._tds.codings import CHARACTER, PART_CHARACTER


class Field(Protocol):
    def encode(self, text: str) -> str: ...
    def decode(self, source: BitReader) -> str: ...


def _require_digits(name: str, text: str) -> None:
    if stray := re.search("[^0-9]", text):
        what = "a letter" if stray[0].isalpha() else "a character that is not a digit"
        raise ValueError(f"the {name} has {what}, {stray[0]!r}")


def _require_characters(name: str, text: str, allowed: str, least: int, most: int) -> str:
    if stray := re.sub(allowed, "", text):
        raise ValueError(f"the {name} has {stray[0]!r}, a character that GS1 does not allow there")
    if len(text) < least:
        raise ValueError(f"the {name} is missing")
    if len(text) > most:
        raise ValueError(f"the {name} is too long: {len(text)} characters, where {most} fit")
    return text


@dataclass(frozen=True)
class Digits:
    """Exactly `length` digits, as a number."""

    name: str
    width: int
    length: int

    def encode(self, text: str) -> str:
        _require_digits(self.name, text)
        if len(text) != self.length:
            raise ValueError(f"the {self.name} must have {self.length} digits, not {len(text)}")
        return bits(int(text or 0), self.width)

    def decode(self, source: BitReader) -> str:
        if (value := source.take(self.width)) >= 10**self.length:
            raise ValueError(f"the {self.name} has more than {self.length} digits")
        return str(value).zfill(self.length) if self.length else ""


@dataclass(frozen=True)
class Integer:
    """A number, which cannot keep a leading zero."""

    name: str
    width: int
    most_digits: int = 20

    def encode(self, text: str) -> str:
        _require_digits(self.name, text)
        if not text:
            raise ValueError(f"the {self.name} is missing")
        if text != "0" and text.startswith("0"):
            raise ValueError(f"the {self.name} has a leading zero")
        return bits(self._fitting(int(text)), self.width)

    def decode(self, source: BitReader) -> str:
        return str(self._fitting(source.take(self.width)))

    def _fitting(self, value: int) -> int:
        if value > (largest := min(2**self.width, 10**self.most_digits) - 1):
            raise ValueError(f"the {self.name} is too large (above {largest})")
        return value


@dataclass(frozen=True)
class Numeral:
    """Digits as a number with a 1 before them, which keeps leading zeros."""

    name: str
    width: int
    most: int

    def encode(self, text: str) -> str:
        _require_digits(self.name, text)
        return bits(int("1" + self._checked(text)), self.width)

    def decode(self, source: BitReader) -> str:
        if not (text := str(source.take(self.width))).startswith("1"):
            raise ValueError(f"the {self.name} lacks the 1 that marks its start")
        return self._checked(text[1:])

    def _checked(self, text: str) -> str:
        return _require_characters(self.name, text, "[0-9]", 1, self.most)


@dataclass(frozen=True)
class Ascii:
    """Seven bits a character, and zeros in the rest of the field."""

    name: str
    width: int
    most: int

    def encode(self, text: str) -> str:
        return "".join(bits(ord(c), 7) for c in self._checked(text)).ljust(self.width, "0")

    def decode(self, source: BitReader) -> str:
        text = "".join(chr(source.take(7)) for _ in range(self.most))
        if source.take(self.width - 7 * self.most):
            raise ValueError(f"the {self.name} is too long")
        return self._checked(text.rstrip("\0"))

    def _checked(self, text: str) -> str:
        return _require_characters(self.name, text, CHARACTER, 1, self.most)


def _from_six_bits(code: int) -> str:
    return chr(code + 64 if code < 32 else code)


@dataclass(frozen=True)
class Terminated:
    """Six bits a character, and six zeros for the end."""

    name: str
    most: int
    allowed: str = PART_CHARACTER
    least: int = 1

    def encode(self, text: str) -> str:
        return "".join(bits(ord(c) % 64, 6) for c in self._checked(text) + "\0")

    def decode(self, source: BitReader) -> str:
        return self._checked("".join(map(_from_six_bits, iter(lambda: source.take(6), 0))))

    def _checked(self, text: str) -> str:
        return _require_characters(self.name, text, self.allowed, self.least, self.most)


@dataclass(frozen=True)
class Cage:
    """A supplier's code of six characters, or of a space and five."""

    character_bits: int

    def encode(self, text: str) -> str:
        width = self.character_bits
        return "".join(bits(ord(c) % 2**width, width) for c in self._checked(text).rjust(6))

    def decode(self, source: BitReader) -> str:
        character = _from_six_bits if self.character_bits == 6 else chr
        text = "".join(character(source.take(self.character_bits)) for _ in range(6))
        return self._checked(text.removeprefix(" "))

    def _checked(self, text: str) -> str:
        if not re.fullmatch("[0-9A-HJ-NP-Z]{5,6}", text):
            raise ValueError("the CAGE or DoDAAC must be 5 or 6 digits and capitals, but I and O")
        return text
