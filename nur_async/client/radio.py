"""Who has the radio, and what must be undone before anyone else can.

Whatever changes the reader for a while (a running stream, a mask, a password) first says how to
undo itself. The steps run when its operation ends, or if that was cancelled, from the link's
task; in any case before the next operation. So no cancellation leaves anything behind.
"""

import logging
import math
from collections.abc import Awaitable, Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeAlias

from nur_async._tasks import now
from nur_async.client.stream import Stream
from nur_async.errors import (
    CommandTimeout,
    ConnectionLost,
    HardwareError,
    NotReadyError,
    NurError,
    ProtocolError,
    StreamError,
)
from nur_async.events import ReaderWarning

if TYPE_CHECKING:
    from nur_async.client.link import Link

Step: TypeAlias = Callable[[], Awaitable[object]]
Chore: TypeAlias = tuple[float, Step]
"""Something for the link's task to do, and the loop time at which it is due."""

_MAX_UNDO_FAILURES = 2
_UNDO_RETRY = 0.1
_START_RETRY = 1.0
_SHORTEST_RUN = 0.02  # so that a reader which stops at once does not make the host spin
_PASSING_FAULTS = (CommandTimeout, HardwareError, NotReadyError, ProtocolError)

log = logging.getLogger("nur_async.stream")


class Radio:
    def __init__(self, link: "Link[Any]") -> None:
        self._link = link
        self.stats, self.changed, self.name = link.stats, link.changed, link.name
        self.stream: Stream[Any] | None = None
        """The stream that the application has open."""
        self.sink: Stream[Any] | None = None
        """The stream that was started last. Late reports are still its own."""
        self._running = False
        self._undo: dict[str, Step] = {}
        self._undo_failures: list[bool] = []
        self._not_before = self._started_at = 0.0
        self._reader_stopped = False

    @property
    def busy(self) -> bool:
        return bool(self._undo or self.stream)

    def on_unwind(self, key: str, step: Step) -> None:
        """Register an undo step, before the change that it undoes. The last one runs first."""
        self._undo.setdefault(key, step)

    async def make_way(self, needs_radio: bool) -> None:
        """Undo what is in the way of an operation, or left over from one."""
        if self._undo and (needs_radio or not self._running):
            await self._unwind()

    async def begin(self, stream: Stream[Any]) -> None:
        self._require_free()
        try:
            async with self._link.operation():
                self._require_free()
                self.stream = stream
                await self._start()
        except ConnectionLost:
            if not self._link.will_reconnect:
                raise
            if self.stream is not stream:  # it starts when the link is back
                self._require_free()
                self.stream = stream
                self.changed.notify()
        if stream._ended:
            self.detach(stream)

    def detach(self, stream: Stream[Any]) -> None:
        if self.stream is stream:
            self.stream = None
            if self.sink is stream and not self._undo:
                self.sink = None
            self.changed.notify()

    async def stop(self, stream: Stream[Any]) -> None:
        self.detach(stream)
        deadline = now() + self._link.timeout
        if not await self.changed.until(lambda: self.sink is not stream, deadline):
            log.warning("%s: the reader has not confirmed the stop yet", self._link.label)

    def reader_stopped(self) -> None:
        """The reader ended the run by itself."""
        if self._running:
            self._reader_stopped = True
            self.changed.notify()

    def suspect_reboot(self) -> None:
        """Treat the stream as overdue, so that it starts again with the settings restored."""
        self._started_at, self._reader_stopped = -math.inf, False
        self.changed.notify()

    def link_lost(self) -> None:
        """The next handshake undoes everything."""
        if self.sink:
            self.sink._watching = False
        self.sink, self._running = None, False
        self._undo.clear()
        self._undo_failures, self._not_before = [], 0.0

    def chores(self) -> Iterator[Chore]:
        stream = self.stream
        if stream is None or stream._full or stream is not self.sink or not self._running:
            if self._undo:
                yield self._not_before, self._unwind
            elif stream and not stream._full:
                yield self._not_before, self._resume
        elif self._reader_stopped:
            yield self._started_at + _SHORTEST_RUN, self._restart
        else:
            job = stream._job
            since = stream._last_sign if job.always_reports else self._started_at
            yield since + (job.timeout or math.inf), self._restart
            if stream._heartbeat and not job.always_reports:
                yield max(stream._last_sign + stream._heartbeat, self._not_before), self._confirm

    def _require_free(self) -> None:
        if self.stream and self.stream._abandoned:
            self.stream._discard()
        if self.stream:
            raise StreamError("this reader already runs a stream; leave that one first")

    async def _start(self) -> None:
        stream = self.sink = self.stream
        assert stream
        # Set first: the reader's stop can arrive together with the reply.
        self._running, self._reader_stopped, self._started_at = True, False, now()
        stream._watching, stream._last_sign = False, now()
        try:
            await stream._job.start()
        except BaseException:
            self._running = False
            if not self._undo and self.sink is stream:
                self.sink = None
            raise
        stream._watching, stream._last_sign = self._running, now()

    async def _resume(self) -> None:
        stream = self.stream
        if stream is None or stream._full:
            return
        try:
            await self._start()
        except ConnectionLost:
            raise
        except _PASSING_FAULTS as error:
            self._not_before = now() + _START_RETRY
            self._link.warn(
                ReaderWarning(f"the stream cannot start: {error}", getattr(error, "status", None))
            )
        except NurError as error:
            stream._end(error)

    async def _restart(self) -> None:
        self.stats.restarts += 1
        if not self._reader_stopped:
            log.info("%s: restarting the stream, in case it has stopped unheard", self._link.label)
            await self._unwind()
            await self._link.refresh()
        await self._resume()

    async def _confirm(self) -> None:
        stream = self.stream
        assert stream and stream._heartbeat
        self._not_before = now() + min(stream._heartbeat, _UNDO_RETRY)
        await self._link.prove_alive()
        stream._put(None, 0, 0)

    async def _unwind(self) -> None:
        self._running = False
        while self._undo:
            key = next(reversed(self._undo))
            try:
                await self._undo[key]()
            except ConnectionLost:
                raise
            except NurError as error:
                self._undo_failed(error)
                raise
            self._undo.pop(key, None)
            self._undo_failures = []
            if self.sink and self.sink._watching:
                self.sink._radio_stopped()
        if self.sink is not self.stream:
            self.sink = None
        self.changed.notify()

    def _undo_failed(self, error: NurError) -> None:
        self._not_before, sink = now() + _UNDO_RETRY, self.sink
        still_reporting = sink is not None and now() - sink._last_sign < self._link.timeout / 2
        self._undo_failures.append(still_reporting)
        if len(self._undo_failures) >= _MAX_UNDO_FAILURES:
            if sink and all(self._undo_failures):  # else it may only have hung for a while
                sink._end(StreamError(f"the reader ignores the stop ({error})"))
            self._link.protocol.abort(
                ConnectionLost(f"the reader is in an unknown state ({error})")
            )
