"""The methods that every family's readers have."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar, overload

from nur_async import gen2
from nur_async._checks import typed
from nur_async._marks import advising_with
from nur_async.core import USUAL_TIMEOUT
from nur_async.core.link import Address, Link, Options
from nur_async.core.notifications import DEFAULT_QUEUE, Subscription
from nur_async.core.options import InventoryOptions
from nur_async.core.radio import Job
from nur_async.core.reader import Reader
from nur_async.core.runner import Runner
from nur_async.core.stream import DEFAULT_BUFFER, InventoryStream, Overflow, link_of_stream
from nur_async.core.tag_methods import TagMethods
from nur_async.errors import ConnectionLost
from nur_async.events import Event
from nur_async.gen2 import (
    Batch,
    Filter,
    ReadOption,
    Select,
    SelectStateLike,
    TagRead,
    TargetLike,
)
from nur_async.info import ReaderCondition, ReaderInfo, Stats

E = TypeVar("E", bound=Event)


class BaseReader(TagMethods, ABC):
    _link: Link[Any]

    @typed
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
        serial: str | None = None,
    ) -> None:
        """Make a reader, which `async with` then opens. Raises `UrlError` for a malformed URL.

        Args:
            reconnect: Recover from a lost link or a reboot, and resume streams.
            region: Set this region at connect. Left out, the reader's is never touched.
            name: Goes into each read's `reader` field, and into logs.
            timeout: Seconds for a reply. Slow commands get longer, in proportion, so lower it
                only for simulators.
            connect_timeout: Seconds to reach the reader, and again for its first answer.
            keepalive: Seconds of silence after which the reader is pinged.
            record: Append all traffic to this capture file, with passwords masked.
            serial: Refuse any reader but the one with this serial number.
        """
        address = url if isinstance(url, Address) else self._parse_url(url)
        options = Options(
            reconnect=reconnect,
            name=name,
            timeout=timeout,
            connect_timeout=connect_timeout,
            keepalive=keepalive,
            record=record,
            serial=address.options.get("serial") if serial is None else serial,
        )
        self._set_up(address, options, address.options.get("region") if region is None else region)
        self._runner = Runner(self._link)

    @abstractmethod
    def _parse_url(self, url: str | os.PathLike[str]) -> Address: ...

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
        await self._runner.open()

    async def close(self) -> None:
        """Stop the radio and release the port, in bounded time. Safe to call twice, or at once."""
        await self._runner.close()

    @property
    def url(self) -> str:
        """The URL that it was made with."""
        return self._link.address.url

    @property
    def name(self) -> str | None:
        """The name that goes into each read and into logs, if it was given one."""
        return self._link.name

    @property
    def connected(self) -> bool:
        """Whether the link is up now. It is false during a reconnect."""
        return self._link.up

    @property
    def info(self) -> ReaderInfo:
        """Identity, as read at the latest connect."""
        if self._link.info is None:
            raise advising_with(ConnectionLost, "info is read at connect; use ", " first")
        return self._link.info

    @property
    def stats(self) -> Stats:
        """A copy of the counters, as they are now."""
        link = self._link
        return replace(link.stats, blind_seconds=link.stats.blind_seconds + link.blind_for)

    @property
    def unmet_settings(self) -> dict[str, str]:
        """Each setting that the present reader has refused or cut down, with the reason in words.

        A refused region or power keeps the radio off until another is set.
        """
        return self._link.desired.describe_unmet()

    @property
    def conditions(self) -> tuple[ReaderCondition, ...]:
        """What is wrong with the reader now, and since when. Unmet settings come first.

        A fault ends when the reader is seen to work again, so it stays while the radio is off.
        """
        return self._link.conditions.current

    @overload
    def notifications(self, *, buffer: int = ...) -> Subscription[Event]: ...
    @overload
    def notifications(self, *types: type[E], buffer: int = ...) -> Subscription[E]: ...
    def notifications(self, *types: type[Any], buffer: int = DEFAULT_QUEUE) -> Subscription[Any]:
        """Subscribe to events of these classes, or to all. Past `buffer` the oldest are dropped.

        What a running stream delivers comes here too only if its class is named.
        """
        return self._link.events.subscribe(types, buffer)

    @typed
    async def inventory(
        self,
        *,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        read: ReadOption | None = None,
        filters: Sequence[Filter] = (),
        target: TargetLike | None = None,
        select_state: SelectStateLike | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> list[TagRead]:
        """Return the tags in the field now. An argument left out means the reader's own setting.

        Args:
            q: 2**q slots a round, 0 to 15. On NUR, 0 is automatic.
            session: 0 to 3. Not on the older metraTec readers, nor `target` and `select_state`.
            rounds: 1 to 10. On NUR, 0 is automatic.
            select: Only the tags that match.
            read: Also read this memory from each tag.
            filters: Up to 8 Gen2 Select commands. NUR only, as is `transit_time`.
            target: The side of the session's flag that answers.
            select_state: The SL flag that answers; by default SL if a filter changes it.
            transit_time: Seconds on a channel before the next.
            single: One slot, which is fastest for a lone tag. metraTec only, as is the next.
            only_new: Leave out the tags reported since the field came on.
        """
        return await self._inventory(
            InventoryOptions(
                q=q,
                session=session,
                rounds=rounds,
                select=select,
                read=gen2.read_option(read),
                filters=filters,
                target=target,
                select_state=select_state,
                transit_time=transit_time,
                single=single,
                only_new=only_new,
            )
        )

    @typed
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
        target: TargetLike | None = None,
        select_state: SelectStateLike | None = None,
        transit_time: float | None = None,
        single: bool = False,
        only_new: bool = False,
    ) -> InventoryStream:
        """Stream every read until the caller leaves. The arguments are those of `inventory`, and:

        Args:
            buffer: At this many unconsumed reads the radio stops until they are all taken.
            overflow: `"drop_oldest"` keeps the radio on instead, and counts `stats.drops`.
        """
        options = InventoryOptions(
            q=q,
            session=session,
            rounds=rounds,
            select=select,
            read=gen2.read_option(read),
            filters=filters,
            target=target,
            select_state=select_state,
            transit_time=transit_time,
            single=single,
            only_new=only_new,
        )
        return InventoryStream(self._link, self._inventory_job(options), buffer, overflow)


def link_of(reader: BaseReader) -> Link[Any]:
    """Return a reader's link, for the package's own use."""
    return reader._link  # noqa: SLF001 - the one way in, so that `Reader` shows no internals


def runner_of(reader: BaseReader) -> Runner:
    """Return a reader's runner, for the package's own use."""
    return reader._runner  # noqa: SLF001 - as above


def link_behind(reader: Reader) -> Link[Any] | None:
    """Return the link of one of our readers, also through an application's wrapper around it.

    A wrapper forwards its reader's methods, or at least hands out its streams. A stream that is
    never started costs nothing. The answer may change when the wrapper is entered.
    """
    if isinstance(reader, BaseReader):
        return link_of(reader)
    try:
        for method in (reader.notifications, reader.get_power):
            if isinstance(owner := getattr(method, "__self__", None), BaseReader):
                return link_of(owner)
        stream = reader.inventory_stream()
    except Exception:  # the application's code, which need not expect this call
        return None
    return link_of_stream(stream) if isinstance(stream, InventoryStream) else None
