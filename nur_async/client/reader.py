"""The interface that both families satisfy, and the reader for any URL."""

import os
from collections.abc import Iterable
from typing import Any, Protocol, Self, TypeVar, overload, runtime_checkable

from nur_async.client.metratec.reader import MetratecReader
from nur_async.client.notifications import Subscription
from nur_async.client.nur.reader import NurReader
from nur_async.client.stream import InventoryStream, Overflow
from nur_async.client.url import family_of
from nur_async.events import Event
from nur_async.gen2 import (
    BankLike,
    LockAreasLike,
    LockStateLike,
    Password,
    ReadOption,
    Select,
    TagRead,
    TagSelector,
)
from nur_async.info import ReaderInfo, Stats

E = TypeVar("E", bound=Event)


class Pins(Protocol):
    async def get(self, pin: int) -> bool: ...
    async def set(self, pin: int, high: bool) -> None: ...


@runtime_checkable
class Reader(Protocol):
    """What both families can do. `NurReader` documents each method."""

    @property
    def url(self) -> str: ...
    @property
    def name(self) -> str | None: ...
    @property
    def connected(self) -> bool: ...
    @property
    def info(self) -> ReaderInfo: ...
    @property
    def stats(self) -> Stats: ...
    @property
    def gpio(self) -> Pins: ...
    async def __aenter__(self) -> Self: ...
    async def __aexit__(self, *exc_info: object) -> None: ...
    async def open(self) -> None: ...
    async def close(self) -> None: ...
    async def ping(self) -> None: ...
    async def get_power(self) -> int: ...
    async def set_power(self, dbm: float) -> None: ...
    async def set_region(self, region: str) -> None: ...
    async def set_antennas(self, antennas: Iterable[int]) -> None: ...
    @overload
    def notifications(self, *, buffer: int = ...) -> Subscription[Event]: ...
    @overload
    def notifications(self, *types: type[E], buffer: int = ...) -> Subscription[E]: ...

    async def inventory(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: ReadOption | None = None,
    ) -> list[TagRead]: ...

    def inventory_stream(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: ReadOption | None = None,
        buffer: int = ...,
        overflow: Overflow = ...,
    ) -> InventoryStream: ...

    async def single_out(self, tag: TagSelector) -> Select: ...
    async def read_bank(
        self, bank: BankLike, *, tag: TagSelector, password: Password | None = None
    ) -> bytes: ...
    async def read(
        self,
        bank: BankLike,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> bytes: ...
    async def write(
        self,
        bank: BankLike,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None: ...
    async def write_epc(
        self, epc: bytes | str, *, tag: TagSelector, password: Password | None = None
    ) -> None: ...
    async def set_access_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None: ...
    async def set_kill_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None: ...
    async def lock(
        self,
        areas: LockAreasLike,
        state: LockStateLike = ...,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None: ...
    async def kill(self, *, tag: TagSelector, password: Password) -> None: ...


def open_reader(url: str | os.PathLike[str], **options: Any) -> Reader:
    """The reader for `url`, ready for `async with`. `options` are those of `NurReader`."""
    if family_of(os.fspath(url)) == "metratec":
        return MetratecReader(url, **options)
    return NurReader(url, **options)
