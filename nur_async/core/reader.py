"""The interface that every family satisfies."""

import abc
from collections.abc import AsyncIterator, Iterable
from typing import TYPE_CHECKING, Protocol, Self, TypeVar, overload, runtime_checkable

from nur_async.core.notifications import Subscription
from nur_async.core.stream import InventoryStream, Overflow
from nur_async.errors import ConnectionLost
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
    """What every family can do with its pins."""

    async def get(self, pin: int) -> bool:
        """Return whether input `pin` is high."""

    def levels(self, pin: int) -> AsyncIterator[bool]:
        """Yield whether input `pin` is high: now, and at each change, also one in an outage."""

    async def set(self, pin: int, high: bool, *, keep: bool = False) -> None:
        """Drive output `pin`. With `keep`, the level is set again after each reconnect."""

    async def pulse(self, pin: int, seconds: float) -> None:
        """Drive output `pin` high for `seconds`. It goes low again even if this is cancelled."""


if TYPE_CHECKING:
    _ProtocolType = abc.ABCMeta
else:
    _ProtocolType = type(Protocol)


class _ReaderType(_ProtocolType):
    def __instancecheck__(cls, instance: object) -> bool:
        try:
            return super().__instancecheck__(instance)
        except ConnectionLost:  # Python 3.11 calls each property, and `info` needs a connection
            members = (name for name in vars(cls) if name[0] != "_" and name != "info")
            return all(hasattr(instance, name) for name in members)


@runtime_checkable
class Reader(Protocol, metaclass=_ReaderType):
    """What every family can do. `NurReader` says more about each method.

    A method that talks to the reader may raise `ConnectionLost`, `CommandTimeout`,
    `UnsupportedError` or `CommandError`, and may be cancelled without harm to the next call.
    """

    @property
    def url(self) -> str:
        """The URL that it was made with."""

    @property
    def name(self) -> str | None:
        """The name that goes into each read and into logs, if it was given one."""

    @property
    def connected(self) -> bool:
        """Whether the link is up now."""

    @property
    def info(self) -> ReaderInfo:
        """Identity, as read at the latest connect."""

    @property
    def stats(self) -> Stats:
        """A copy of the counters, as they are now."""

    @property
    def gpio(self) -> Pins:
        """Its input and output pins."""

    async def __aenter__(self) -> Self: ...
    async def __aexit__(self, *exc_info: object) -> None: ...
    async def open(self) -> None:
        """Connect, or raise `ConnectError` with the cause."""

    async def close(self) -> None:
        """Stop the radio and release the port, in bounded time."""

    async def ping(self) -> None:
        """Check that the reader answers."""

    async def get_power(self) -> int:
        """Return the transmit power in dBm."""

    async def set_power(self, dbm: float) -> None:
        """Transmit at `dbm`, or at the step just below. `info` has the range."""

    async def set_region(self, region: str) -> None:
        """Use the channels of the region where the reader stands."""

    async def set_antennas(self, antennas: Iterable[int]) -> None:
        """Use these antennas in turn. They are numbered from 0."""

    @overload
    def notifications(self, *, buffer: int = ...) -> Subscription[Event]:
        """Subscribe to events of the given classes, or of all, from now on."""

    @overload
    def notifications(self, *types: type[E], buffer: int = ...) -> Subscription[E]:
        """Subscribe to events of the given classes, or of all, from now on."""

    async def inventory(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: ReadOption | None = None,
    ) -> list[TagRead]:
        """Return the tags in the field now. An argument left out means the reader's own setting."""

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
    ) -> InventoryStream:
        """Stream every read until the caller leaves the loop or the block."""

    async def single_out(self, tag: TagSelector) -> Select:
        """Return a `Select` for exactly this tag. Raises `NoTagError` or `SeveralTagsError`."""

    async def read_bank(
        self, bank: BankLike, *, tag: TagSelector, password: Password | None = None
    ) -> bytes:
        """Read a whole bank of unknown size. Raises `NoTagError` if no tag answers."""

    async def read(
        self,
        bank: BankLike,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> bytes:
        """Read 16-bit words from word `address`. Raises `NoTagError` if no tag answers."""

    async def write(
        self,
        bank: BankLike,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Write whole words from word `address`. Raises `NoTagError` if no tag answers."""

    async def write_epc(
        self, epc: bytes | str, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """Give a tag a new EPC. Raises `NoTagError` if no tag answers."""

    async def set_access_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """Give a tag the password that its locks ask for."""

    async def set_kill_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """Give a tag the password that `kill` asks for."""

    async def lock(
        self,
        areas: LockAreasLike,
        state: LockStateLike = ...,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Lock or unlock parts of a tag. A permanent state cannot be undone."""

    async def kill(self, *, tag: TagSelector, password: Password) -> None:
        """Silence a tag for ever. `password` is its kill password."""
