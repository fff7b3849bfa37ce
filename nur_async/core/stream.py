"""Streams as an application holds them."""

import asyncio
import contextlib
import logging
import weakref
from typing import Any, Generic, Self, TypeVar

from nur_async import _checks as check
from nur_async._tasks import now, shielded
from nur_async.core.backlog import DEFAULT_BUFFER, Backlog, Overflow
from nur_async.core.flow import Job, StreamState
from nur_async.core.link import Link
from nur_async.core.outlets import FanOut
from nur_async.errors import ConnectionLost, StreamError
from nur_async.gen2 import Batch, TagRead

__all__ = ["DEFAULT_BUFFER", "Batches", "InventoryStream", "Overflow", "Stream", "Tee"]

T = TypeVar("T")

_LEAVING_HOLD = 2.0
"""The longest that a stream whose reads are discarded waits for the end of a round."""
_LEFT = "this stream ended with its first loop; use `async with` to loop twice"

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


class _Control:
    """Runs one flow on a link."""

    def __init__(self, link: Link[Any], job: Job[Any], buffer: int, overflow: Overflow) -> None:
        self._link, self._runner = link, link.runner
        self.flow = StreamState(job, buffer, overflow, link.stats, self._begin, self._changed)
        self.reader_name = link.name
        self.entered = False
        self._recorded_heartbeat: float | None = None

    async def start(self) -> None:
        link, flow = self._link, self.flow
        self._runner.check_loop()
        if not link.up:
            with contextlib.suppress(ConnectionLost):  # then it starts when the link is back
                await self._runner.wait_until_up(link.timeout)
        self._begin(flow)
        await self._runner.changed.until(
            lambda: flow.has_run or not (link.up and link.machine.wanted)
        )
        if not flow.has_run:
            flow.own.raise_error()
            if not (link.up or link.machine.will_recover):
                raise ConnectionLost(self._runner.outage)

    async def stop(self, hurry: bool) -> None:
        self._runner.check_loop()
        try:
            with shielded():
                if await self.pause(hurry):
                    self.flow.end()
                    await self._radio_off(hurry)  # ending may have left more to undo
        finally:
            self.flow.end()

    async def pause(self, hurry: bool = False) -> bool:
        """Whether the reader has confirmed it."""
        self._runner.check_loop()
        self.flow.paused = True
        self._changed(self.flow)
        return await self._radio_off(hurry)

    async def _radio_off(self, hurry: bool) -> bool:
        link, flow = self._link, self.flow

        def settled() -> bool:
            return link.radio.is_rid_of(flow) or not flow.paused

        if settled():
            return True
        deadline = now()
        if hurry:
            link.machine.hurry(deadline + min(_LEAVING_HOLD, link.timeout * 2 / 3))
        else:
            deadline = max(deadline, link.machine.hold_requests_until() or deadline)
        confirmed = await self._runner.changed.until(settled, deadline + link.timeout)
        if not confirmed:
            log.warning("%s: the reader has not confirmed the stop yet", link.label)
        return confirmed

    def resume(self) -> None:
        self._runner.check_loop()
        self.flow.paused = False
        self._changed(self.flow)

    def check_loop(self) -> None:
        self._runner.check_loop()

    def leave(self) -> None:
        """Nobody holds a loop over a bare stream any more."""
        if not self.entered and self.flow.begun:
            self.flow.abandon(self.flow.own, StreamError(_LEFT))

    def _begin(self, flow: StreamState) -> None:
        link = self._link
        self._runner.check_loop()
        if flow.begun:
            return
        try:
            if not (link.up or link.machine.will_recover):
                raise ConnectionLost(f"{link.label} is not connected: {self._runner.outage}")
            if link.radio.flow:
                link.radio.flow.discard_abandoned()
            link.radio.attach(flow)
        except BaseException:
            flow.end()
            raise
        flow.runs_in(asyncio.get_running_loop())
        self._record_heartbeat()
        if link.desired.bar:
            link.warn_of_shortfalls()

    def _changed(self, flow: StreamState) -> None:
        if flow is self._link.radio.flow:
            self._record_heartbeat()
            self._link.radio.reconsider()

    def _record_heartbeat(self) -> None:
        """A busy field gives no heartbeats, so a replay could not tell that they were wanted."""
        recorder = self._link.recorder
        if recorder and (heartbeat := self.flow.heartbeat) != self._recorded_heartbeat:
            self._recorded_heartbeat = heartbeat
            recorder.write(heartbeat_every=heartbeat)


class _Lease:
    """Shared by the loops over a bare stream, which ends when the last of them is freed."""

    __slots__ = ("__weakref__", "_control")

    def __init__(self, control: _Control) -> None:
        self._control = control

    async def give_back(self) -> None:
        control = self._control
        if not control.entered:
            control.flow.own.discard()
            if control.flow.ended:
                await control.stop(hurry=True)

    def __del__(self) -> None:
        self._control.leave()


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
        self._control = _Control(link, job, buffer, overflow)
        self._backlog: Backlog[T] = self._control.flow.own
        self._lease: weakref.ref[_Lease] | None = None

    async def __aenter__(self) -> Self:
        control = self._control
        if control.entered or control.flow.begun or control.flow.ended:
            raise StreamError("a stream runs once; ask the reader for a new one")
        control.entered = True
        try:
            await control.start()
        except BaseException:
            self._backlog.discard()
            control.flow.end()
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
        if hasattr(self, "_backlog") and not self._control.entered:  # its arguments may be bad
            self._control.flow.abandon(self._backlog, None)

    async def stop(self) -> None:
        """Stop the radio. Loops over the stream end after what was already received."""
        await self._control.stop(hurry=False)

    async def aclose(self) -> None:
        """Stop the radio and discard the backlog."""
        self._control.check_loop()
        self._backlog.discard()
        await self._control.stop(hurry=True)

    async def pause(self) -> None:
        """Stop the radio until `resume`. Loops wait meanwhile, and watched time stands still."""
        await self._control.pause()

    async def resume(self) -> None:
        """Let the radio run again after `pause`. It returns before the reader has started."""
        self._control.resume()

    def _share_lease(self) -> _Lease:
        lease = self._lease() if self._lease else None
        if lease is None:
            lease = _Lease(self._control)
            self._lease = weakref.ref(lease)
        return lease


class InventoryStream(Stream[TagRead]):
    """Every read, in order, never merged by EPC."""

    def batches(self, *, heartbeat: float | None = None) -> Batches:
        """One `Batch` per notification. This is the faster way to iterate.

        With `heartbeat`, an empty field gives an empty batch about that often, for as long as
        the reader shows that its radio is on. If a lap of the antennas takes longer than that,
        an empty batch whose `watched` has not moved says that an interruption upset their order.
        """
        ask_for_heartbeat(self._control.flow, self._backlog, heartbeat)
        return Batches(self, self._backlog, self._share_lease())

    def tee(self, *, buffer: int = DEFAULT_BUFFER, overflow: Overflow = "pause") -> "Tee":
        """A second source that gets every read from now on, beside this stream's own loop.

        `buffer` and `overflow` are the tee's own: with `"pause"`, a full tee stops the radio
        for all, and with `"drop_oldest"` it holds up nobody.
        """
        return Tee(self._control.flow, buffer, overflow)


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
        return self._backlog.dropped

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
        """One `Batch` per notification, as `InventoryStream.batches` gives them."""
        ask_for_heartbeat(self._source, self._backlog, heartbeat)
        return Batches(self, self._backlog, None)

    async def aclose(self) -> None:
        """Take no more reads, and discard the backlog."""
        self._backlog.discard()


def reader_name_of(stream: InventoryStream) -> str | None:
    """For the package's own use."""
    return stream._control.reader_name  # noqa: SLF001 - so that a stream shows no internals


def ask_for_heartbeat(source: FanOut, backlog: Backlog[Any], heartbeat: float | None) -> None:
    if heartbeat is not None:
        backlog.heartbeat = check.seconds("heartbeat", heartbeat)
        source.needs_changed()
