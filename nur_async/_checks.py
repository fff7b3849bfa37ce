"""Argument checks. Each raises a `ValueError` that names the argument and what it may be."""

import functools
import math
import operator
import re
from collections.abc import Collection
from enum import Enum, IntEnum, IntFlag
from typing import Any, Self, TypeVar

E = TypeVar("E", bound=Enum)
F = TypeVar("F", bound=IntFlag)

LAST_ANTENNA = 31  # the widest mask has 32 bits

_HEX_SEPARATORS = re.compile(r"[\s:,_-]+")
_ENDS_IN_LONE_DIGIT = re.compile(r"[\s:,_-]\w\s*$")
_HEX_DIGITS = re.compile(r"[0-9a-f]+")


class OpenEnum(IntEnum):
    """An enum that still decodes a value which newer firmware adds."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        if not isinstance(value, int):
            return None
        member = int.__new__(cls, value)
        member._name_ = f"UNKNOWN_{value}"
        member._value_ = value
        return member


def one_of(name: str, value: object, allowed: Collection[int]) -> int:
    if isinstance(value, int) and not isinstance(value, bool) and int(value) in allowed:
        return value
    if isinstance(allowed, range):
        steps = f" in steps of {allowed.step}" if allowed.step > 1 else ""
        wanted = f"a whole number from {allowed.start} to {allowed[-1]}{steps}"
    else:
        wanted = "one of " + ", ".join(map(str, allowed))
    raise ValueError(f"{name} must be {wanted}, not {value!r}")


def kind(name: str, value: object, wanted: Any, words: str) -> None:
    """Refuse a value that is no instance of `wanted`. It is not quoted, as it may be a secret."""
    if not isinstance(value, wanted):
        raise ValueError(f"{name} must be {words}, not {type(value).__name__}")


def likely(name: str, names: Collection[str]) -> str:
    """Advice for a `name` that is not among `names`: the one that was probably meant, or all."""
    import difflib

    like = [known for known in names if known.startswith(name.lower())]
    like = like or difflib.get_close_matches(name[:100].lower(), names, 1)
    return f"did you mean {' or '.join(like)}?" if like else f"there are {', '.join(names)}"


def whole(name: str, value: object, low: int, high: int) -> int:
    return one_of(name, value, range(low, high + 1))


def number(name: str, value: object, low: float, high: float = math.inf, unit: str = "") -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number and isinstance(value, int | float) and low <= value <= high and value < math.inf:
        return value
    wanted = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise ValueError(f"{name} must be {wanted}{unit and ' '}{unit}, not {value!r}")


def seconds(name: str, value: object, low: float = 0.001, high: float = math.inf) -> float:
    return number(name, value, low, high, "seconds")


def milliseconds(name: str, value: object, low: float, high: float) -> int:
    """A duration that the caller gives in seconds, as the milliseconds that the wire takes."""
    return round(seconds(name, value, low, high) * 1000)


def member(name: str, value: object, kind: type[E]) -> E:
    """A member of `kind`, given as itself, its value or its name in any case."""
    spelled = value.strip().upper().replace("-", "_") if isinstance(value, str) else None
    if isinstance(value, kind) or not isinstance(value, bool | Enum):
        for key, candidate in kind.__members__.items():
            if key == spelled or value is candidate or candidate.value == value:
                return candidate
    names = ", ".join(key.lower() for key in kind.__members__)
    raise ValueError(f"{name} must be one of {names}, not {value!r}")


def flags(name: str, value: object, kind: type[F], bits: int) -> F:
    """Flags given as a number, or as names joined by commas."""
    if isinstance(value, str):
        value = [part for part in re.split(r"[,|+]", value) if part.strip()]
    if isinstance(value, list | tuple):
        parts = (
            member(name, p, kind) if isinstance(p, str) else flags(name, p, kind, bits)
            for p in value
        )
        return functools.reduce(operator.or_, parts, kind(0))
    return kind(whole(name, value, 0, (1 << bits) - 1))


def joined_hex(text: str) -> str:
    """The groups of hex text as one, unchecked. `hex_digits` refuses those that leave a doubt."""
    groups = [part.lower().removeprefix("0x") for part in _HEX_SEPARATORS.split(text) if part]
    are_bytes = len(groups) > 1 and all(1 <= len(group) <= 2 for group in groups)
    return "".join(group.zfill(2) if are_bytes else group for group in groups)


def hex_digits(name: str, text: str) -> str:
    """Hex as people type it: either case, spaces, colons, dashes, 0x.

    Groups are refused where joining them would shift digits from one number into the next. The
    error does not quote the text, which may be a password.
    """
    typed = [part.lower() for part in _HEX_SEPARATORS.split(text) if part]
    groups = [part.removeprefix("0x") for part in typed]
    if not all(_HEX_DIGITS.fullmatch(group) for group in groups):
        raise ValueError(f"{name} must be hex: digits 0-9 and A-F, with optional separators")
    widths = [len(group) for group in groups]
    if len(groups) > 1 and max(widths) <= 2:  # as in 0xA5, 0x3, 0x0
        return joined_hex(text)
    are_numbers = len(groups) > 1 and all(part.startswith("0x") for part in typed)
    if any(width % 2 for width in widths[:-1]) or (are_numbers and len(set(widths)) > 1):
        raise ValueError(
            f"{name} must be hex in groups of whole bytes, all as wide if each has 0x; "
            "write the leading zeros, as in 0x0100 0x0020"
        )
    return "".join(groups)


def octets(name: str, value: object) -> bytes:
    """Bytes, given as such or as hex text."""
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str):
        raise ValueError(f"{name} must be bytes or hex text, not {type(value).__name__}")
    digits = hex_digits(name, value)
    if len(digits) % 2:
        raise ValueError(f"{name} must be whole bytes, but has {len(digits)} hex digits")
    return bytes.fromhex(digits)


def word_data(name: str, value: object, most: int, least: int = 1) -> bytes:
    """Whole 16-bit words, from `least` to `most` of them."""
    data = octets(name, value)
    if len(data) % 2 or not least <= len(data) // 2 <= most:
        raise ValueError(
            f"{name} must be {least} to {most} words of 2 bytes, not {len(data)} bytes"
        )
    return data


def bit_data(
    name: str, value: object, bits: int | None, *, may_be_empty: bool = False
) -> tuple[bytes, int]:
    """The first `bits` bits of bytes or hex text (all of them by default), and their count."""
    if isinstance(value, str):
        digits = hex_digits(name, value)
        is_padded = _ENDS_IN_LONE_DIGIT.search(value) and not len(digits) % 2
        if is_padded and len(digits) > 2:  # E2 8: is it E28, or E208?
            raise ValueError(f"{name} must not end in a lone digit; join it to the ones before")
        data, available = bytes.fromhex(digits + "0" * (len(digits) % 2)), 4 * len(digits)
    else:
        data = octets(name, value)
        available = 8 * len(data)
    if not available and not may_be_empty:
        raise ValueError(f"{name} must not be empty")
    bits = available if bits is None else whole("bits", bits, min(1, available), available)
    return data[: (bits + 7) // 8], bits
