"""`@typed` refuses an argument that its annotation has no room for, with a `ValueError`.

It judges the kind alone, and generously: hex text passes for bytes, a name for an enum, any number
or `None` for a switch. What a value may be is left to the function, with the help of `_checks`.
"""

import dataclasses
import functools
import inspect
import itertools
import numbers
import os
import types
import typing
from collections import abc
from collections.abc import Callable
from enum import Enum, Flag
from typing import Any, NamedTuple, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


class _Kind(NamedTuple):
    words: str
    fits: Callable[[Any], bool]


def _instances(words: str, *classes: type) -> _Kind:
    return _Kind(words, lambda value: isinstance(value, classes))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) or hasattr(value, "__float__")  # as NumPy's have


_ANYTHING = _Kind("anything", lambda value: True)
_SIMPLE: dict[object, _Kind] = {
    Any: _ANYTHING,
    object: _ANYTHING,
    None: _instances("None", types.NoneType),
    types.NoneType: _instances("None", types.NoneType),
    bool: _Kind("True or False", lambda value: value is None or _is_number(value)),
    int: _Kind("a whole number", lambda value: hasattr(value, "__index__")),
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
    """That of a list's items or a dict's values, if those are to be dataclasses."""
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


def typed(function: F) -> F:
    """Check each call of a function or a method, or the constructor of a dataclass."""
    if isinstance(function, type):
        function.__init__ = typed(function.__init__)  # type: ignore[misc]
        return cast(F, function)
    check = _Checker(function).check

    def call(*args: Any, **kwargs: Any) -> Any:
        check(args, kwargs)
        return function(*args, **kwargs)

    async def call_and_wait(*args: Any, **kwargs: Any) -> Any:
        check(args, kwargs)
        return await function(*args, **kwargs)

    is_async = inspect.iscoroutinefunction(function)
    return cast(F, functools.wraps(function)(call_and_wait if is_async else call))
