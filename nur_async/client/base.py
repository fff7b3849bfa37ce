"""The methods that both families' readers have."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar, overload

from nur_async import _checks as check
from nur_async import gen2
from nur_async.client.access import TagAccess
from nur_async.client.link import Link, Options
from nur_async.client.notifications import DEFAULT_QUEUE, Subscription
from nur_async.client.options import InventoryOptions
from nur_async.client.stream import DEFAULT_BUFFER, InventoryStream, Job, Overflow
from nur_async.errors import ConnectionLost
from nur_async.events import Event
from nur_async.gen2 import (
    Bank,
    Batch,
    Filter,
    LockArea,
    LockState,
    Password,
    ReadOption,
    Select,
    SelectState,
    TagRead,
    TagSelector,
    Target,
)
from nur_async.info import ReaderInfo, Stats
from nur_async.transport.url import Address, parse_url
from nur_async.wire import USUAL_TIMEOUT

E = TypeVar("E", bound=Event)


class BaseReader(ABC):
    _family: ClassVar[str]
    _link: Link[Any]
    _access: TagAccess

    def __init__(
        self,
        url: str | os.PathLike[str] | Address,
        *,
        reconnect: bool = True,
        region: int | str | None = None,
        name: str | None = None,
        timeout: float = USUAL_TIMEOUT,
        connect_timeout: float = 5.0,
        keepalive: float = 5.0,
        record: str | os.PathLike[str] | None = None,
    ) -> None:
        """Nothing is opened until `async with`. Raises `UrlError` for a malformed URL.

        Args:
            reconnect: Recover from a lost link or a reboot, and resume streams.
            region: Set this region at connect. Left out, the reader's is never touched.
            name: Goes into each read's `reader` field, and into logs.
            timeout: Seconds for a reply. Slow commands get longer, in proportion.
            connect_timeout: Seconds to reach the reader, and again for its first answer.
            keepalive: Seconds of silence after which the reader is pinged.
            record: Append all traffic to this capture file, with passwords masked.
        """
        address = url if isinstance(url, Address) else parse_url(url, self._family)
        options = Options(reconnect, name, timeout, connect_timeout, keepalive, record)
        self._set_up(address, options, address.options.get("region") if region is None else region)

    @abstractmethod
    def _set_up(self, address: Address, options: Options, region: int | str | None) -> None: ...

    @abstractmethod
    async def _inventory(self, options: InventoryOptions) -> list[TagRead]: ...

    @abstractmethod
    def _inventory_job(self, options: InventoryOptions) -> Job[Batch]: ...

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"

    async def open(self) -> None:
        """Connect, or raise `ConnectError` with the cause. Any task may then use the reader."""
        await self._link.open()

    async def close(self) -> None:
        """Stop the radio and release the port, in bounded time. Safe to call twice, or at once."""
        await self._link.close()

    @property
    def url(self) -> str:
        return self._link.address.url

    @property
    def name(self) -> str | None:
        return self._link.name

    @property
    def connected(self) -> bool:
        return self._link.up

    @property
    def info(self) -> ReaderInfo:
        """Identity, as read at the latest connect."""
        if self._link.info is None:
            raise ConnectionLost("info is read at connect; use `async with` first")
        return self._link.info

    @property
    def stats(self) -> Stats:
        return replace(self._link.stats)

    @overload
    def notifications(self, *, buffer: int = ...) -> Subscription[Event]: ...
    @overload
    def notifications(self, *types: type[E], buffer: int = ...) -> Subscription[E]: ...
    def notifications(self, *types: type[Any], buffer: int = DEFAULT_QUEUE) -> Subscription[Any]:
        """Events of these classes (or all) from now on. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
        return self._link.events.subscribe(types, buffer)

    async def inventory(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: ReadOption | None = None,
        filters: Sequence[Filter] = (),
        target: Target | None = None,
        select_state: SelectState | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> list[TagRead]:
        """The tags in the field now. An argument left out means the reader's own setting.

        Args:
            q: 2**q slots a round, 0 to 15. On NUR, 0 is automatic.
            session: 0 to 3. NUR only.
            rounds: 1 to 10. On NUR, 0 is automatic.
            select: Only the tags that match.
            read: Also read this memory from each tag.
            filters: Up to 8 Gen2 Select commands. NUR only, as are the next three.
            target: The side of the session's flag that answers.
            select_state: The SL flag that answers; by default SL if a filter changes it.
            transit_time: Seconds on a channel before the next.
            single: One slot, which is fastest for a lone tag. metraTec only, as is the next.
            only_new: Leave out the tags reported since the field came on.
        """
        extended = (filters, target, select_state, transit_time, single, only_new)
        return await self._inventory(
            InventoryOptions(q, session, rounds, select, gen2.read_option(read), *extended)
        )

    def inventory_stream(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: ReadOption | None = None,
        buffer: int = DEFAULT_BUFFER,
        overflow: Overflow = "pause",
        filters: Sequence[Filter] = (),
        target: Target | None = None,
        select_state: SelectState | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> InventoryStream:
        """Every read until the caller leaves. The arguments are those of `inventory`, and:

        Args:
            buffer: At this many unconsumed reads the radio stops until they are all taken.
            overflow: `"drop_oldest"` keeps the radio on instead, and counts `stats.drops`.
        """
        extended = (filters, target, select_state, transit_time, single, only_new)
        options = InventoryOptions(q, session, rounds, select, gen2.read_option(read), *extended)
        return InventoryStream(self._link.radio, self._inventory_job(options), buffer, overflow)

    async def read(
        self,
        bank: Bank,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> bytes:
        """`words` 16-bit words from word `address`.

        Raises `NoTagError`, `AccessDeniedError`, `TagError`, or `ProtocolError` for a short read.
        """
        check.whole("words", words, 1, gen2.MAX_ACCESS_WORDS)
        return await self._access.read(*_place(bank, address, words), words, tag, password)

    async def write(
        self,
        bank: Bank,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Write whole words from word `address`. It is never sent twice.

        An error's `words_written` says how far it got. After a cancellation, or an error with
        `outcome_unknown`, read the tag to find out.
        """
        data = check.word_data("data", data, gen2.MAX_ACCESS_WORDS)
        await self._access.write(*_place(bank, address, len(data) // 2), data, tag, password)

    async def write_epc(
        self, epc: bytes | str, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """Give a tag a new EPC, setting the length in its PC word and keeping the other bits."""
        await self._access.write_epc(check.word_data("epc", epc, gen2.MAX_EPC_WORDS), tag, password)

    async def set_access_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """It protects nothing until `lock` secures an area. `password` is the present one."""
        data = gen2.password_value(new, "new").to_bytes(4)
        await self.write(
            Bank.RESERVED, gen2.ACCESS_PASSWORD_ADDRESS, data, tag=tag, password=password
        )

    async def set_kill_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """`password` is the tag's access password."""
        data = gen2.password_value(new, "new").to_bytes(4)
        await self.write(
            Bank.RESERVED, gen2.KILL_PASSWORD_ADDRESS, data, tag=tag, password=password
        )

    async def lock(
        self,
        areas: LockArea,
        state: LockState = LockState.SECURED,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Put `areas` into `state`. `LockState.OPEN` unlocks; the permanent states are final."""
        state = check.member("state", state, LockState)
        await self._access.lock(gen2.lock_areas(areas), state, tag, password)

    async def kill(self, *, tag: TagSelector, password: Password) -> None:
        """Silence a tag for ever. `password` is its kill password, which must not be zero."""
        await self._access.kill(tag, password)


def _place(bank: Bank, address: int, words: int) -> tuple[Bank, int]:
    return check.member("bank", bank, Bank), check.whole("address", address, 0, 2**64 - words)
