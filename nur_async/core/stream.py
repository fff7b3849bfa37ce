"""Streams as an application holds them."""

import contextlib
import logging
import weakref
from typing import Any, Generic, Self, TypeVar

from nur_async import _checks as check
from nur_async._marks import advising_with, reads_by_batch
from nur_async._tasks import now, shielded
from nur_async.core.backlog import DEFAULT_BUFFER, Backlog, Overflow
from nur_async.core.fan_out import FanOut, Sharing
from nur_async.core.link import Link
from nur_async.core.radio import Job, StreamState
from nur_async.errors import ConnectionLost, StreamError
from nur_async.gen2 import Batch, TagRead

__all__ = ["DEFAULT_BUFFER", "Batches", "InventoryStream", "Overflow", "Stream", "Tee"]

T = TypeVar("T")

_LEAVING_HOLD = 2.0
"""The longest that a stream whose reads are discarded waits for the end of a round."""
_LEFT = "this stream ended with its first loop; use ", " to loop twice"

log = logging.getLogger("nur_async.stream")


class _Loop:
    """One `async for`. Its `lease`, if it has one, ends a bare stream when the loop is freed."""

    __slots__ = ("_backlog", "_lease", "_ready", "_source")

    def __init__(self, source: object, backlog: Backlog[Any], lease: "_Lease | None") -> None:
        self._source, self._backlog, self._lease = source, backlog, lease
        self._ready = backlog.ready

    def __aiter__(self) -> Self:
        return self

    async def aclose(self) -> None:
        if self._lease:
            await self._lease.give_back()


class Items(_Loop, Generic[T]):
    __slots__ = ()
    _ready: list[T]

    async def __anext__(self) -> T:
        if self._ready:
            return self._ready.pop()
        try:
            await self._backlog.refill()
        except BaseException:
            del self  # a traceback would keep the loop alive, and so the radio on
            raise
        return self._ready.pop()


class Batches(_Loop):
    __slots__ = ()

    async def __anext__(self) -> Batch:
        try:
            return await self._backlog.next_batch()
        except BaseException:
            del self  # as above
            raise

    def _shared(self, fan_out: FanOut, heartbeat: float) -> "SharedBatches":
        shared = SharedBatches(self._source, fan_out.sharing_of(self._backlog), self._lease)
        ask_for_heartbeat(fan_out, shared._backlog, heartbeat)  # noqa: SLF001 - of this class
        return shared


class SharedBatches(Batches):
    """A tracker's batches. It gets every read, whoever else takes from its source."""

    __slots__ = ("_sharing",)

    def __init__(self, source: object, sharing: Sharing, lease: "_Lease | None") -> None:
        self._sharing = sharing
        super().__init__(source, sharing.add(), lease)

    async def aclose(self) -> None:
        if self._sharing.remove(self._backlog):
            await super().aclose()
        self._lease = None

    def __del__(self) -> None:
        if hasattr(self, "_backlog"):
            self._sharing.abandon(self._backlog)


class _Lease:
    """Shared by the loops over a bare stream, which ends when the last of them is freed."""

    __slots__ = ("__weakref__", "_link", "_state")

    def __init__(self, link: Link[Any], state: StreamState) -> None:
        self._link, self._state = link, state

    async def give_back(self) -> None:
        if not self._state.entered:
            self._state.own.discard()
            if self._state.ended:
                await _stop(self._link, self._state, hurry=True)

    def __del__(self) -> None:
        state = self._state
        if not state.entered and state.attached:
            state.abandon(state.own, advising_with(StreamError, *_LEFT))


async def _start(link: Link[Any], state: StreamState) -> None:
    link.check_loop()
    if not link.up:
        with contextlib.suppress(ConnectionLost):  # then it starts when the link is back
            await link.wait_until_up(link.timeout)
    link.attach(state)
    await link.changed.until(lambda: state.has_run or not (link.up and link.machine.wanted))
    if not state.has_run:
        state.own.raise_error()
        if not (link.up or link.machine.will_recover):
            raise ConnectionLost(link.outage)


async def _stop(link: Link[Any], state: StreamState, hurry: bool) -> None:
    _set_paused(link, state, True)
    try:
        with shielded():
            if await _wait_until_off(link, state, hurry):
                state.end()
                await _wait_until_off(link, state, hurry)  # ending may have left more to undo
    finally:
        state.end()


def _set_paused(link: Link[Any], state: StreamState, paused: bool) -> None:
    link.check_loop()
    state.paused = paused
    link.stream_changed(state)


async def _wait_until_off(link: Link[Any], state: StreamState, hurry: bool) -> bool:
    """Return whether the reader has confirmed the stop of a paused stream in time."""

    def settled() -> bool:
        return link.radio.has_undone(state) or not state.paused

    if settled():
        return True
    deadline, scheduler = now(), link.machine.scheduler
    if hurry:
        scheduler.hurry(deadline + min(_LEAVING_HOLD, link.timeout * 2 / 3))
    else:
        deadline = max(deadline, scheduler.hold_requests_until() or deadline)
    confirmed = await link.changed.until(settled, deadline + link.timeout)
    if not confirmed:
        log.warning("%s: the reader has not confirmed the stop yet", link.label)
    return confirmed


class Stream(Generic[T]):
    """A continuous operation. It runs through the reader's own stops and through reconnects.

    `async with` starts the radio on entry and has stopped it on exit. A bare `async for` stops
    it when the loop is left. Cancelling a wait for the next item loses nothing, and several
    tasks that take from one stream get the items in turn.

    Iterating raises `ConnectionLost` if the link is lost for good, and `StreamError` if the
    reader ignores a stop; either comes after the items that were already received.
    """

    def __init__(
        self,
        link: Link[Any],
        job: Job[Any],
        buffer: int = DEFAULT_BUFFER,
        overflow: Overflow = "pause",
    ) -> None:
        self._link = link
        self._state = StreamState(
            job, buffer, overflow, link.stats, link.attach, link.stream_changed
        )
        self._state.link = link
        self._backlog: Backlog[T] = self._state.own
        self._lease: weakref.ref[_Lease] | None = None

    async def __aenter__(self) -> Self:
        state = self._state
        if state.entered or state.attached or state.ended:
            raise StreamError("a stream runs once; ask the reader for a new one")
        state.entered = True
        try:
            await _start(self._link, state)
        except BaseException:
            self._backlog.discard()
            state.end()
            raise
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def __aiter__(self) -> Items[T]:
        return Items(self, self._backlog, self._share_lease())

    async def __anext__(self) -> T:
        ready = self._backlog.ready
        if not ready:
            await self._backlog.refill()
        return ready.pop()

    def __del__(self) -> None:
        if hasattr(self, "_backlog") and not self._state.entered:  # its arguments may be bad
            self._state.abandon(self._backlog, None)

    async def stop(self) -> None:
        """Stop the radio. Loops over the stream end after what was already received."""
        await _stop(self._link, self._state, hurry=False)

    async def aclose(self) -> None:
        """Stop the radio and discard the backlog."""
        self._link.check_loop()
        self._backlog.discard()
        await _stop(self._link, self._state, hurry=True)

    async def pause(self) -> None:
        """Stop the radio until `resume`. Loops wait meanwhile, and watched time stands still."""
        _set_paused(self._link, self._state, True)
        await _wait_until_off(self._link, self._state, hurry=False)

    async def resume(self) -> None:
        """Let the radio run again after `pause`. It returns before the reader has started."""
        _set_paused(self._link, self._state, False)

    def _share_lease(self) -> _Lease:
        lease = self._lease() if self._lease else None
        if lease is None:
            lease = _Lease(self._link, self._state)
            self._lease = weakref.ref(lease)
        return lease


@reads_by_batch
class InventoryStream(Stream[TagRead]):
    """Every read, in order, never merged by EPC."""

    def batches(self, *, heartbeat: float | None = None) -> Batches:
        """Iterate over one `Batch` per notification, which is the faster way.

        With `heartbeat`, an empty field gives an empty batch about that often, for as long as
        the reader shows that its radio is on. If a cycle of the antennas takes longer than that,
        an `interrupted` batch says when a command or a pause has upset their order.
        """
        ask_for_heartbeat(self._state, self._backlog, heartbeat)
        return Batches(self, self._backlog, self._share_lease())

    def tee(self, *, buffer: int = DEFAULT_BUFFER, overflow: Overflow = "pause") -> "Tee":
        """Return a second source that gets every read from now on, beside this stream's loop.

        `buffer` and `overflow` are the tee's own: with `"pause"`, a full tee stops the radio
        for all, and with `"drop_oldest"` it holds up nobody.
        """
        return Tee(self._state, buffer, overflow)


@reads_by_batch
class Tee:
    """Every read of a stream or a fleet, in a backlog of its own. It ends when its source does.

    Cancelling a wait for the next read loses nothing. Closing or dropping the tee leaves the
    source running.
    """

    def __init__(self, source: FanOut, buffer: int, overflow: Overflow) -> None:
        self._source = source
        self._backlog: Backlog[TagRead] = source.branch(buffer, overflow)

    @property
    def dropped(self) -> int:
        """Reads that this tee has lost to `overflow="drop_oldest"`."""
        return (self._backlog.sharing or self._backlog).dropped

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    def __aiter__(self) -> Items[TagRead]:
        return Items(self, self._backlog, None)

    async def __anext__(self) -> TagRead:
        ready = self._backlog.ready
        if not ready:
            await self._backlog.refill()
        return ready.pop()

    def __del__(self) -> None:
        if hasattr(self, "_backlog"):
            self._source.abandon(self._backlog, None)

    def batches(self, *, heartbeat: float | None = None) -> Batches:
        """Iterate over one `Batch` per notification, as `InventoryStream.batches` does."""
        ask_for_heartbeat(self._source, self._backlog, heartbeat)
        return Batches(self, self._backlog, None)

    async def aclose(self) -> None:
        """Take no more reads, and discard the backlog."""
        self._backlog.discard()


def share(loop: Batches, fan_out: FanOut, heartbeat: float) -> SharedBatches:
    """Return a tracker's batches, in the place of a new `loop` over its source."""
    return loop._shared(fan_out, heartbeat)  # noqa: SLF001 - as below


def fan_out_of(source: InventoryStream | Tee) -> FanOut:
    """Return where the reads of a stream or a tee come from, for the package's own use."""
    return source._source if isinstance(source, Tee) else source._state  # noqa: SLF001 - as below


def link_of_stream(stream: InventoryStream) -> Link[Any]:
    """Return a stream's link, for the package's own use."""
    return stream._link  # noqa: SLF001 - so that a stream shows no internals


def ask_for_heartbeat(source: FanOut, backlog: Backlog[Any], heartbeat: float | None) -> None:
    if heartbeat is not None:
        backlog.heartbeat = check.seconds("heartbeat", heartbeat)
        source.needs_changed()
