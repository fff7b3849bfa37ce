"""The one argument checker. Each check raises a `ValueError` that names the argument.

`@typed` judges the kind of each argument by its annotation, and generously: hex text passes for
bytes, a name for an enum, any number or `None` for a switch. The functions here then judge the
value. Both take NumPy's numbers and arrays, and hand on Python's own.
"""

import dataclasses
import functools
import inspect
import itertools
import math
import numbers
import operator
import os
import re
import sys
import types
import typing
from collections import abc
from collections.abc import Callable, Collection
from enum import Enum, Flag, IntEnum, IntFlag
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar, cast

E = TypeVar("E", bound=Enum)
F = TypeVar("F", bound=IntFlag)
C = TypeVar("C", bound=Callable[..., Any])

LAST_ANTENNA = 31  # the widest mask has 32 bits

_SWITCHES = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}
_LONGEST_SHOWN_BITS = 128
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


def native(value: Any) -> Any:
    """Return the value with Python's numbers and lists in the place of NumPy's, however deep."""
    if hasattr(type(value), "tolist") and not isinstance(value, memoryview):
        return value.tolist()
    if type(value) in (list, tuple):
        items = [native(item) for item in value]
        return value if all(map(operator.is_, items, value)) else type(value)(items)
    if type(value) is dict:
        pairs = tuple(value.items())
        return value if (converted := native(pairs)) is pairs else dict(converted)
    return value


def _is_whole(value: object) -> TypeGuard[int]:
    return isinstance(value, int)


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real)


def _shown(value: object) -> str:
    if _is_whole(value) and value.bit_length() > _LONGEST_SHOWN_BITS:
        return f"a number of about {round(value.bit_length() * math.log10(2))} digits"
    return repr(value)


def from_text(name: str, text: str, kind: type) -> Any:
    """Return what an option's text stands for: a `bool`, an `int`, a `float` or a `str`."""
    try:
        return _SWITCHES[text.lower()] if kind is bool else kind(text)
    except (KeyError, ValueError):
        wanted = "on or off" if kind is bool else "a number"
        if kind is int and re.search(r"\d", text):
            wanted = "a whole number"
        raise ValueError(f"{name} must be {wanted}, not {text[:40]!r}") from None


def one_of(name: str, value: object, allowed: Collection[int]) -> int:
    value = native(value)
    if _is_whole(value) and not isinstance(value, bool) and int(value) in allowed:
        return value
    if isinstance(allowed, range):
        steps = f" in steps of {allowed.step}" if allowed.step > 1 else ""
        wanted = f"a whole number from {allowed.start} to {allowed[-1]}{steps}"
    else:
        wanted = "one of " + ", ".join(map(str, allowed))
    raise ValueError(f"{name} must be {wanted}, not {_shown(value)}")


def likely(name: str, names: Collection[str]) -> str:
    """Return advice for an unknown `name`: the one that was probably meant, or all `names`."""
    import difflib

    like = [known for known in names if known.startswith(name.lower())]
    like = like or difflib.get_close_matches(name[:100].lower(), names, 1)
    return f"did you mean {' or '.join(like)}?" if like else f"there are {', '.join(names)}"


def whole(name: str, value: object, low: int, high: int) -> int:
    return one_of(name, value, range(low, high + 1))


def number(name: str, value: object, low: float, high: float = math.inf, unit: str = "") -> float:
    value, highest = native(value), min(high, sys.float_info.max)
    if _is_number(value) and not isinstance(value, bool) and low <= value <= highest:
        return value
    wanted = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
    raise ValueError(f"{name} must be {wanted}{unit and ' '}{unit}, not {_shown(value)}")


def seconds(name: str, value: object, low: float = 0.001, high: float = math.inf) -> float:
    return number(name, value, low, high, "seconds")


def milliseconds(name: str, value: object, low: float, high: float) -> int:
    """Return a duration that is given in seconds as the milliseconds that the wire takes."""
    return round(seconds(name, value, low, high) * 1000)


def member(name: str, value: object, kind: type[E]) -> E:
    """Return a member of `kind`, given as itself, its value or its name in any case."""
    value = native(value)
    spelled = value.strip().upper().replace("-", "_") if isinstance(value, str) else None
    if isinstance(value, kind) or not isinstance(value, bool | Enum):
        for key, candidate in kind.__members__.items():
            if key == spelled or value is candidate or candidate.value == value:
                return candidate
    names = ", ".join(key.lower() for key in kind.__members__)
    raise ValueError(f"{name} must be one of {names}, not {_shown(value)}")


def flags(name: str, value: object, kind: type[F], bits: int) -> F:
    """Return flags that are given as a number, or as names joined by commas."""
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
    """Join the groups of hex text, unchecked. `hex_digits` refuses those that leave a doubt."""
    groups = [part.lower().removeprefix("0x") for part in _HEX_SEPARATORS.split(text) if part]
    are_bytes = len(groups) > 1 and all(1 <= len(group) <= 2 for group in groups)
    return "".join(group.zfill(2) if are_bytes else group for group in groups)


def hex_digits(name: str, text: str) -> str:
    """Read hex as people type it: either case, spaces, colons, dashes, 0x.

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
    """Return bytes, given as such or as hex text."""
    if isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    if not isinstance(value, str):
        raise ValueError(f"{name} must be bytes or hex text, not {type(value).__name__}")
    digits = hex_digits(name, value)
    if len(digits) % 2:
        raise ValueError(f"{name} must be whole bytes, but has {len(digits)} hex digits")
    return bytes.fromhex(digits)


def word_data(name: str, value: object, most: int, least: int = 1) -> bytes:
    """Return whole 16-bit words, from `least` to `most` of them."""
    data = octets(name, value)
    if len(data) % 2 or not least <= len(data) // 2 <= most:
        raise ValueError(
            f"{name} must be {least} to {most} words of 2 bytes, not {len(data)} bytes"
        )
    return data


def bit_data(
    name: str, value: object, bits: int | None, *, may_be_empty: bool = False
) -> tuple[bytes, int]:
    """Return the first `bits` bits of bytes or hex text (by default all), and their count."""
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


class _Kind(NamedTuple):
    words: str
    fits: Callable[[Any], bool]


def _instances(words: str, *classes: type) -> _Kind:
    return _Kind(words, lambda value: isinstance(value, classes))


_ANYTHING = _Kind("anything", lambda value: True)
_SIMPLE: dict[object, _Kind] = {
    Any: _ANYTHING,
    object: _ANYTHING,
    None: _instances("None", types.NoneType),
    types.NoneType: _instances("None", types.NoneType),
    bool: _Kind("True or False", lambda value: value is None or _is_number(value)),
    int: _Kind("a whole number", _is_whole),
    float: _Kind("a number", _is_number),
    str: _instances("text", str),
    bytes: _instances("bytes", bytes, bytearray, memoryview, str),
    os.PathLike: _instances("a path", os.PathLike),
    abc.Callable: _Kind("a function", callable),
    abc.Mapping: _instances("a dict", abc.Mapping),
    abc.AsyncIterable: _instances("an async iterable", abc.AsyncIterable),
}
_COLLECTIONS = (abc.Iterable, abc.Collection, abc.Sequence, list, tuple, set, frozenset)


def _kind_of(hint: Any) -> _Kind:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return _any_of([_kind_of(argument) for argument in arguments])
    if origin is typing.Literal:
        return _any_of([_kind_of(type(argument)) for argument in arguments])
    if origin in _SIMPLE:
        return _SIMPLE[origin]
    if origin in _COLLECTIONS:
        return _Kind("a list", lambda v: isinstance(v, abc.Iterable) and not isinstance(v, str))
    if not isinstance(origin, type):  # a type variable, or a name that only type checkers import
        return _ANYTHING
    return _class_kind(origin)


def _any_of(kinds: list[_Kind]) -> _Kind:
    words = " or ".join(dict.fromkeys(kind.words for kind in kinds))
    return _Kind(words, lambda value: any(kind.fits(value) for kind in kinds))


def _class_kind(kind: type) -> _Kind:
    words = f"{'an' if kind.__name__[0] in 'AEIOU' else 'a'} {kind.__name__}"
    if typing.Protocol in cast(tuple[object, ...], kind.__bases__):
        # A test's stand-in may have only the members that it needs.
        members = [name for name in vars(kind) if not name.startswith("_")]
        return _Kind(words, lambda value: any(hasattr(value, name) for name in members))
    if issubclass(kind, Flag):
        return _instances(words, kind, int, str, list, tuple)
    if issubclass(kind, Enum):
        return _instances(words, kind, int, str)
    if issubclass(kind, tuple):
        return _instances(words, tuple, list)
    return _instances(words, kind)


def _record_kind(hint: Any) -> _Kind | None:
    """Return the kind of a list's items or a dict's values, if those are to be dataclasses."""
    if typing.get_origin(hint) in (abc.Mapping, *_COLLECTIONS):
        item = typing.get_args(hint)[-1]
        if isinstance(item, type) and dataclasses.is_dataclass(item):
            return _class_kind(item)
    return None


def _check_items(name: str, value: object, kind: _Kind) -> None:
    items = value.values() if isinstance(value, abc.Mapping) else value
    if isinstance(items, abc.Collection):  # looking at an iterator would use it up
        for item in items:
            if not kind.fits(item):
                found = type(item).__name__
                raise ValueError(f"each item of {name} must be {kind.words}, not {found}")


class _Checker:
    """Reads the annotations at the first call, so that importing costs nothing."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._is_read = False
        self._in_order: list[str] = []
        self._starred = ""
        self._kinds: dict[str, _Kind] = {}
        self._record_kinds: dict[str, _Kind] = {}
        self._defaults: dict[str, object] = {}

    def _read(self) -> None:
        parameters = inspect.signature(self._function).parameters
        for name, parameter in parameters.items():
            hint = Any if parameter.annotation is parameter.empty else parameter.annotation
            if typing.get_origin(hint) is typing.Unpack:
                keywords = typing.get_args(hint)[0].__annotations__
                self._kinds |= {key: _kind_of(one) for key, one in keywords.items()}
            else:
                self._kinds[name], self._defaults[name] = _kind_of(hint), parameter.default
            # A constructor is left to judge its items: a configuration takes URLs for readers.
            if self._function.__name__ != "__init__" and (records := _record_kind(hint)):
                self._record_kinds[name] = records
            if parameter.kind is parameter.VAR_POSITIONAL:
                self._starred = name
        self._in_order = [n for n, p in parameters.items() if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self._is_read = True

    def check(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not self._is_read:
            self._read()
        names = itertools.chain(self._in_order, itertools.repeat(self._starred))
        for name, value in (*zip(names, args, strict=False), *kwargs.items()):
            kind = self._kinds.get(name, _ANYTHING)
            if not kind.fits(value) and value is not self._defaults.get(name, _ANYTHING):
                # The value is not quoted, since it may be a password.
                raise ValueError(f"{name} must be {kind.words}, not {type(value).__name__}")
            if name in self._record_kinds:
                _check_items(name, value, self._record_kinds[name])


def typed(function: C) -> C:
    """Check each call of a function or a method, or the constructor of a dataclass."""
    if isinstance(function, type):
        function.__init__ = typed(function.__init__)  # type: ignore[misc]
        return cast(C, function)
    check = _Checker(function).check

    def call(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = native(args), native(kwargs)
        check(args, kwargs)
        return function(*args, **kwargs)

    async def call_and_wait(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = native(args), native(kwargs)
        check(args, kwargs)
        return await function(*args, **kwargs)

    is_async = inspect.iscoroutinefunction(function)
    return cast(C, functools.wraps(function)(call_and_wait if is_async else call))
