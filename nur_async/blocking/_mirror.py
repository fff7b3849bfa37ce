"""Blocking twins of async classes, made from those classes when they are first needed.

A twin holds the async object as `__wrapped__` and does everything to it on the background loop.
Twins among the arguments are unwrapped on the way in, and results are wrapped on the way out.
"""

import asyncio
import contextlib
import dataclasses
import functools
import inspect
import re
import threading
import types
import weakref
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any, Generic, Self, TypeVar, cast, overload

from nur_async import _checks as check
from nur_async._marks import is_namespace, is_read_by_batch, reword_for_blocking
from nur_async.blocking._loop import Block, background
from nur_async.errors import NurError
from nur_async.gen2 import Batch

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

MAX_TAKEN = 1_000_000
PROPERTIES = (property, functools.cached_property)
FORWARDED_SPECIAL_METHODS = ("__contains__", "__getitem__", "__len__")
_ENDINGS = ("aclose", "close", "stop")

_twins: "weakref.WeakValueDictionary[int, Twin]" = weakref.WeakValueDictionary()
_classes: dict[type, "type[Twin]"] = {}
_making_a_class = threading.RLock()


@overload
def run(function: Callable[..., Awaitable[T]], /, *args: Any, **kwargs: Any) -> T: ...
@overload
def run(
    function: Callable[..., AbstractAsyncContextManager[T]], /, *args: Any, **kwargs: Any
) -> AbstractContextManager[T]: ...
@overload
def run(function: Callable[..., AsyncIterator[T]], /, *args: Any, **kwargs: Any) -> "Items[T]": ...
@overload
def run(function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T: ...
def run(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Call a function, async or not, on the readers' event loop, and wait for its result.

    Use it for what has no blocking form, as in `run(simulator.unplug)`. A blocking reader or
    stream among the arguments arrives as the async one. A plain function must not block.
    It raises what the function raises. Ctrl-C cancels the function.
    """
    background.require_running()  # first, since Python may have emptied `inspect` by then
    if inspect.iscoroutine(function):  # the habit from `asyncio.run`
        function.close()
        name = function.__name__
        raise ValueError(f"function must not be called: write run({name}), and not run({name}())")
    if not callable(function):
        raise ValueError(f"function must be a function, not {type(function).__name__}")

    async def work() -> Any:
        result = function(*_unwrap(args), **_unwrap(kwargs))
        return _wrap(await result if inspect.isawaitable(result) else result)

    return _wait(work)


def _wait(work: Callable[[], Awaitable[T]]) -> T:
    try:
        return background.run(work)
    except NurError as error:
        reword_for_blocking(error)
        raise


def in_plain_words(text: str) -> str:
    """Return a docstring as it holds for code without asyncio."""
    return re.sub(r"\basync (?=with\b|for\b)|(?<=`)await ", "", text).replace("Await ", "Call ")


class _TwinType(type):
    def __instancecheck__(cls, instance: object) -> bool:
        # A twin is an instance wherever its original is one, protocols included.
        original = vars(cls).get("_original")
        if original and isinstance(instance, Twin):
            return isinstance(instance.__wrapped__, original)
        return super().__instancecheck__(instance)


class Twin(metaclass=_TwinType):
    __wrapped__: Any

    def _adopt(self, original: object) -> None:
        self.__wrapped__ = original
        _twins[id(original)] = self
        if hasattr(original, "open") and hasattr(original, "close"):
            background.readers.add(original)

    def __repr__(self) -> str:
        return f"<blocking {self.__wrapped__!r}>"

    def __dir__(self) -> list[str]:
        attributes = getattr(self.__wrapped__, "__dict__", ())
        return [*super().__dir__(), *(name for name in attributes if not name.startswith("_"))]

    def _attribute(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return run(getattr, self, name)

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        if name in _ENDINGS and background.has_ended():  # from a `__del__`; it is done already
            return None
        return run(getattr(self.__wrapped__, name), *args, **kwargs)

    def _left(self) -> None:
        """Note that its `with` block has ended."""


class _Context(Twin):
    def _adopt(self, original: object) -> None:
        super()._adopt(original)
        self._blocks: list[Block] = []

    def __enter__(self) -> Any:
        block = Block(self.__wrapped__)
        try:
            value = run(block.enter)
            self._blocks.append(block)
        except Exception:
            raise
        except BaseException as interruption:  # it may have come just after the entry
            run(block.leave, interruption)
            raise
        return value

    def __exit__(self, kind: object, cause: BaseException | None, traceback: object) -> Any:
        block = self._blocks.pop()
        try:
            if background.has_ended() or block.is_inherited:
                return None
            if background.is_this_thread():  # the garbage collector is closing a generator
                block.begin_leaving(cause)
                return None
            return run(block.leave, cause)
        finally:
            self._left()


class Items(Twin, Generic[T_co]):
    """A stream, a subscription or any other source of items, for `for`, `next` and `take`.

    Several threads may take from one, and each item goes to one of them.
    """

    def _adopt(self, original: object) -> None:
        super()._adopt(original)
        self._fetched: deque[T_co] = deque()
        self._own_loop: _Loop[T_co] | None = None

    def __iter__(self) -> Iterator[T_co]:
        return _Loop(self, self._fetched)

    def __next__(self) -> T_co:
        self._own_loop = self._own_loop or _Loop(self, self._fetched)
        try:
            return self._own_loop.take_one()
        except KeyboardInterrupt as interruption:
            del self  # a prompt or a notebook keeps the traceback, which must not keep the radio on
            raise interruption.with_traceback(None) from None

    def take(self, count: int = MAX_TAKEN, *, timeout: float | None = None) -> list[T_co]:
        """Return the next `count` items, or fewer if `timeout` seconds pass or the items end.

        It counts as one loop, so outside `with` it leaves a stream stopped. It raises what
        iterating raises. After an error or Ctrl-C, the items so far wait for the next call.
        """
        check.whole("count", count, 1, MAX_TAKEN)
        if timeout is not None:
            check.seconds("timeout", timeout)
        try:
            return _Loop(self, self._fetched).take(count, timeout)
        except KeyboardInterrupt as interruption:
            del self  # as above
            raise interruption.with_traceback(None) from None

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        result = super()._call(name, *args, **kwargs)
        if name == "aclose":
            self._left()
        elif name == "batches" and (reads := _pop(self._fetched, len(self._fetched))):
            batches: Items[Batch] = result  # it begins with what a loop left of its last batch
            batches._fetched.append(Batch(reads, reader=reads[0].reader))
        return result

    def _left(self) -> None:
        if hasattr(self.__wrapped__, "aclose"):  # which discards the backlog
            self._fetched.clear()


class _Loop(Generic[T]):
    """One `for` loop. It alone holds the async iterator, whose end stops a bare stream."""

    def __init__(self, items: Items[T], fetched: deque[T]) -> None:
        self._items, self._fetched = weakref.ref(items), fetched
        self._source: Any = items.__wrapped__
        self._iterator: AsyncIterator[Any] | None = None
        # Changing threads costs far more than a read does, so reads come a batch at a time.
        self._by_batch = is_read_by_batch(type(self._source))

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        try:
            return self.take_one()
        except KeyboardInterrupt as interruption:
            # A kept traceback holds a comprehension's frame, and that holds this loop.
            self._source = self._iterator = None
            raise interruption.with_traceback(None) from None

    def take_one(self) -> T:
        while True:
            with contextlib.suppress(IndexError):
                return self._fetched.popleft()
            if not _wait(self._fetch) and not self._fetched:
                raise StopIteration

    def take(self, count: int, timeout: float | None) -> list[T]:
        taken: list[T] = []  # apart from `_fetched`, which other threads empty too

        async def fetch() -> None:
            try:
                async with asyncio.timeout(timeout) as patience:
                    taken.extend(_pop(self._fetched, count))
                    while missing := count - len(taken):
                        if (items := await self._next_items()) is None:
                            break
                        taken.extend(items[:missing])
                        self._fetched.extend(items[missing:])
            except TimeoutError:
                if not patience.expired():
                    raise
            finally:
                self._iterator = None

        try:
            _wait(fetch)
        except BaseException:
            self._fetched.extendleft(reversed(taken))
            raise
        return taken + _pop(self._fetched, count - len(taken))

    async def _fetch(self) -> bool:
        """Return whether there may be more. Items go straight to `_fetched`; Ctrl-C loses none."""
        while not self._fetched:
            if (items := await self._next_items()) is None:
                return False
            self._fetched.extend(items)
        return True

    async def _next_items(self) -> list[T] | None:
        """Return the next items, or `None` at the end."""
        if self._source is None:  # after Ctrl-C, it goes on only if the program kept the source
            if (items := self._items()) is None:
                return None
            self._source = items.__wrapped__
        if self._iterator is None:
            self._iterator = aiter(self._source.batches() if self._by_batch else self._source)
        try:
            item = await anext(self._iterator)
        except StopAsyncIteration:
            return None
        return list(item.tags) if self._by_batch else [_wrap(item)]


def _pop(items: deque[Any], count: int) -> list[Any]:
    taken: list[Any] = []
    with contextlib.suppress(IndexError):  # there are fewer, or another thread takes them too
        while len(taken) < count:
            taken.append(items.popleft())
    return taken


def _unwrap(value: Any) -> Any:
    """Return the value with the async original in the place of each twin, however deep."""
    if isinstance(value, Twin):
        return value.__wrapped__
    if not _holds_twin(value):
        return value
    if isinstance(value, Mapping):
        return {key: _unwrap(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_unwrap, value))
    return dataclasses.replace(value, **_unwrap(_fields(value)))


def _holds_twin(value: Any) -> bool:
    if dataclasses.is_dataclass(type(value)):
        value = _fields(value)
    if isinstance(value, Mapping):
        value = list(value.values())
    return any(map(_holds_twin, value)) if type(value) in (list, tuple) else isinstance(value, Twin)


def _fields(record: Any) -> dict[str, Any]:
    return {one.name: getattr(record, one.name) for one in dataclasses.fields(record) if one.init}


def _wrap(value: Any) -> Any:
    kind: type = type(value)
    if kind in (list, tuple) and value and needs_twin(type(value[0])):
        return kind(map(_wrap, value))
    if not needs_twin(kind):
        return value
    if (twin := _twins.get(id(value))) is None:
        twin = object.__new__(twin_class(kind))
        twin._adopt(value)  # its __init__ would make a new original
    return twin


def needs_twin(kind: type) -> bool:
    """Return whether instances belong to the loop. Values go to any thread as they are."""
    return is_namespace(kind) or hasattr(kind, "__aenter__") or hasattr(kind, "__aiter__")


def members(kind: type) -> dict[str, Any]:
    """Return the methods and properties that a twin of `kind` has, as their classes hold them."""
    return {
        name: member
        for base in reversed(kind.__mro__)
        for name, member in vars(base).items()
        if (not name.startswith("_") or name in FORWARDED_SPECIAL_METHODS)
        and (inspect.isroutine(member) or isinstance(member, PROPERTIES))
    }


def documentation(owner: object, name: str | None = None) -> str | None:
    text = inspect.getdoc(getattr(owner, name) if name else owner)
    return text and in_plain_words(text)


def twin_class(kind: type) -> type[Twin]:
    with _making_a_class:
        if kind not in _classes:
            _classes[kind] = _make_class(kind)
        return _classes[kind]


def _make_class(kind: Any) -> type[Twin]:
    abilities = {"__aenter__": _Context, "__aiter__": Items}
    bases = tuple(base for method, base in abilities.items() if hasattr(kind, method))

    @functools.wraps(kind.__init__)
    def construct(self: Twin, *args: Any, **kwargs: Any) -> None:
        run(lambda: self._adopt(kind(*_unwrap(args), **_unwrap(kwargs))))

    construct.__doc__ = documentation(construct)
    namespace = {name: _twin_member(kind, name, member) for name, member in members(kind).items()}
    namespace |= {
        "_original": kind,
        "__init__": construct,
        "__getattr__": lambda self, name: self._attribute(name),
        "__class_getitem__": classmethod(types.GenericAlias),
        "__module__": "nur_async.blocking",
        "__doc__": documentation(kind),
    }
    return cast(type[Twin], _TwinType(kind.__name__, bases or (Twin,), namespace))


def _twin_member(kind: type, name: str, member: Any) -> Any:
    if isinstance(member, PROPERTIES):
        return property(lambda self: self._attribute(name), doc=documentation(kind, name))
    if isinstance(member, classmethod | staticmethod):
        return staticmethod(twin_function(getattr(kind, name)))

    @functools.wraps(member, updated=())
    def method(self: Twin, /, *args: Any, **kwargs: Any) -> Any:
        return self._call(name, *args, **kwargs)

    method.__name__, method.__doc__ = name, documentation(kind, name)
    return method


def twin_function(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function, updated=())
    def twin(*args: Any, **kwargs: Any) -> Any:
        return run(function, *args, **kwargs)

    twin.__doc__, twin.__module__ = documentation(function), "nur_async.blocking"
    return twin
