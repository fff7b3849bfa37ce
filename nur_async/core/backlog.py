"""The bounded queues behind `async for`: a source's own, and one for each tee and tracker."""

import asyncio
import contextlib
import logging
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Generic, Literal, Protocol, Self, TypeAlias, TypeVar, cast

from nur_async import _checks as check
from nur_async._tasks import WaitQueue, release
from nur_async.core.clocks import CLOCK_SLACK
from nur_async.errors import NurError, StreamError
from nur_async.gen2 import Batch

T = TypeVar("T")
Overflow: TypeAlias = Literal["pause", "drop_oldest"]
Decode: TypeAlias = Callable[[Any, float], Any]
"""Makes a `Batch`, or a list of items, from a report and the watched time at its arrival."""

DEFAULT_BUFFER = 100_000
# What may still arrive once the buffer is full: before the reader confirms the stop, and after.
OVERRUN_BYTES = 32 << 20
OVERRUN_BYTES_AFTER_STOP = 1 << 20
ENTRY_OVERHEAD_BYTES = 400
TURN_SECONDS = 0.002
"""A consumer with a backlog lets other tasks run this often. It looks at the clock in between."""
_ITEMS_PER_LOOK = 32
_ONLY_TEES = "only the tees were read, so this source has kept nothing"
KEPT_FOR_A_LOOP = 10_000
"""Beside a tracker, a source keeps this many reads for a loop that has yet to begin."""
# How long a consumer whose backlog is full may take nothing while another waits for reads.
IDLE_SECONDS, IDLE_SECONDS_IF_NEVER_READ = 5.0, 1.0
_HOLD_UP_CHECK = 0.1

log = logging.getLogger("nur_async.stream")


class EmptyBatch(Batch):
    """A batch without reads, with the time that those would have given it. It equals a `Batch`."""

    at = 0.0
    """The host's `time.time()` when it came."""

    def now(self) -> Self:
        """Note that it has come just now."""
        self.at = time.time()
        return self

    def _replace(self, **fields: Any) -> Self:
        changed = super()._replace(**fields)
        changed.at = self.at
        return changed


class BacklogSource(Protocol):
    """What a backlog needs of the `FanOut` that fills it."""

    own: "Backlog[Any]"
    own_buffer_is_small: bool
    turn_seconds: float

    def demand(self) -> None: ...

    def dropped(self, count: int) -> None: ...

    def changed(self) -> None: ...


class BacklogSharing(Protocol):
    """What a backlog and its tee need of their `Sharing`."""

    @property
    def dropped(self) -> int: ...

    def discard(self, error: NurError | None) -> None: ...


class Backlog(Generic[T]):
    """One consumer's queue. Reports wait undecoded, which is far smaller than their items.

    A wait can be cancelled only before anything is taken, so nothing is lost to it. Consumers
    that compete are served in turn.
    """

    def __init__(
        self, source: BacklogSource, decode: Decode, buffer: int, overflow: Overflow
    ) -> None:
        if overflow not in ("pause", "drop_oldest"):
            raise ValueError(f"overflow must be 'pause' or 'drop_oldest', not {overflow!r}")
        self._source, self._decode = source, decode
        self._limit = self._buffer = check.whole("buffer", buffer, 1, 10**9)
        self._overflow_rule, self._drop_oldest = overflow, overflow == "drop_oldest"
        self._reports: deque[tuple[Any, int, float]] = deque()
        self._weight = 0
        self._allowance = OVERRUN_BYTES
        self._error: NurError | None = None
        self._error_repeats = False
        self._waiters = WaitQueue(self._has_news)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._clock: Callable[[], float] = float
        self._turn_ends = 0.0
        # What has been decoded waits in these lists, last first. A consumer pops from a `ready`
        # one, which holds only as much as may be taken without a look at the clock.
        self.ready: list[T] = []
        self._items: list[T] = []
        self._items_came_in = Batch([])
        self.full = self.ended = False
        self.has_consumer = False
        self.sharing: BacklogSharing | None = None
        """The trackers that take the same reads as this backlog's own loops."""
        self.on_consumer: Callable[[Backlog[Any]], None] | None = None
        self.dropped = 0
        self.heartbeat: float | None = None
        """The consumer wants a batch at least this often, in watched seconds."""
        self.watched = 0.0
        """The watched time of the latest report."""

    # The source's side

    def put(self, report: Any, count: int, size: int, watched: float) -> None:
        """Queue a report of `count` items and `size` bytes, or a `Batch` that is decoded."""
        self._reports.append((report, count, watched))
        self._weight += count or 1  # empty reports take memory too
        self.watched = watched
        if self._waiters.waiting:
            release(self._waiters.waiting[0], True)
        if self._weight >= self._limit or self.full:
            self._overflow(size)

    def stretch_to(self, limit: int) -> bool:
        """Hold this much, unless the first consumer comes. Return whether that makes room."""
        if self._weight >= limit:
            return False
        self._limit, self.full = limit, False
        return True

    def source_stopped(self) -> None:
        if self.full:
            self._allowance = min(self._allowance, OVERRUN_BYTES_AFTER_STOP)

    def end(self, error: NurError | None = None) -> None:
        """End it. Consumers get what is queued, and then one of them gets `error`."""
        if not self.ended:
            self.ended, self.full, self._error = True, False, error
            self._waiters.wake_next()
            self._source.changed()

    def discard(self, error: NurError | None = None) -> None:
        """End it and drop what is queued. Whoever still comes gets `error`."""
        self.clear()
        self.end()
        if error:
            self._error, self._error_repeats = error, True
        if self.sharing:
            self.sharing.discard(error)

    def clear(self) -> None:
        for queue in (self._reports, self.ready, self._items):
            queue.clear()
        self._weight, self.full, self._allowance = 0, False, OVERRUN_BYTES

    # For `Sharing`

    @property
    def length(self) -> int:
        return self._weight + len(self._items) + len(self.ready)

    @property
    def is_small(self) -> bool:
        """Whether it is the source's own, with a small bound that nobody chose."""
        return self._source.own_buffer_is_small and self is self._source.own

    @property
    def is_awaited(self) -> bool:
        return bool(self._waiters.waiting)

    @property
    def idle_since(self) -> float | None:
        """The loop's time when a consumer last took a turn, if one ever has."""
        return self._turn_ends or None

    def copy(self) -> "Backlog[T]":
        """Return another backlog with the same bounds and contents, which gets no reports yet."""
        copy: Backlog[T] = Backlog(self._source, self._decode, self._buffer, self._overflow_rule)
        copy.fill_from(self)
        copy.ended, copy._error, copy._error_repeats = self.ended, self._error, self._error_repeats
        return copy

    def fill_from(self, other: "Backlog[T]") -> None:
        """Replace what is queued with what `other` has queued."""
        self.clear()
        self._reports += other.copy_reports()
        self._weight = sum(count or 1 for _, count, _ in self._reports)
        self.watched, self.dropped = other.watched, other.dropped
        self.full = other.full and not self.ended
        self._waiters.wake_next()

    def copy_reports(self) -> Iterator[tuple[Batch, int, float]]:
        """Yield a copy of each batch that waits, with its count and its watched time."""
        if rest := (self._items + self.ready)[::-1]:
            batch = self._items_came_in._replace(tags=cast(list[Any], rest))
            yield batch, len(rest), batch.watched
        self._reports = deque(  # decoded once, so that a damaged report is counted once
            (report if isinstance(report, Batch) else self._decode(report, watched), count, watched)
            for report, count, watched in self._reports
        )
        for batch, count, watched in self._reports:
            yield batch._replace(tags=list(batch.tags)), count, watched

    def await_consumer(self) -> None:
        """Count as unread until a consumer next takes from it."""
        self.has_consumer, self._loop, self._turn_ends = False, None, 0.0

    def keep_for_a_loop(self) -> None:
        """Keep reads, within a small bound, in case a loop begins. One that waits goes on."""
        if not self.is_awaited:
            self.await_consumer()
            self._limit = KEPT_FOR_A_LOOP if self.is_small else min(self._buffer, KEPT_FOR_A_LOOP)
            self._drop_oldest = False  # nobody would have lost those
            self.full = self._weight >= self._limit and not self.ended

    def stop_keeping(self) -> None:
        """Go back to the bound and the rule that it was made with."""
        self._limit, self._drop_oldest = self._buffer, self._overflow_rule == "drop_oldest"

    # The consumer's side

    async def refill(self) -> None:
        """Return with something in `ready`, or raise what ends the iteration."""
        ready, waiters = self.ready, self._waiters
        while not ready:
            has_more = self._reports or self._items
            must_wait = not has_more or waiters.waiting or self._clock() >= self._turn_ends
            while must_wait:
                ticket = self._join_waiters(self._reports or self._items or ready)
                try:
                    await ticket
                finally:
                    waiters.leave(ticket)
                must_wait = not self._was_served()
            while not (ready or self._items) and self._has_more():
                self._decode_items()
            count = 1 if waiters.waiting else _ITEMS_PER_LOOK
            ready += self._items[-count:]
            del self._items[-count:]

    async def next_batch(self) -> Batch:
        """Return the next report's batch, or raise what ends the iteration."""
        # The wait is written out here and in `refill`, since a coroutine more costs a tenth of
        # a small report's time.
        has_more = self._reports or self._items or self.ready
        must_wait = not has_more or self._waiters.waiting or self._clock() >= self._turn_ends
        while must_wait:  # if only to let other tasks run
            ticket = self._join_waiters(self._reports or self._items or self.ready)
            try:
                await ticket
            finally:
                self._waiters.leave(ticket)
            must_wait = not self._was_served()
        if self.ready or self._items:  # what a loop over single reads left of its batch
            rest: list[Any] = (self._items + self.ready)[::-1]
            self._items = []
            self.ready.clear()
            return self._items_came_in._replace(tags=rest)
        report, watched = self._take()
        batch: Batch = report if isinstance(report, Batch) else self._decode(report, watched)
        return batch

    def waiting(self) -> Iterator[tuple[Any, float]]:
        """Yield each report that waits, oldest first, with its watched time."""
        return ((report, watched) for report, _, watched in self._reports)

    def raise_error(self) -> None:
        """Raise the error that ended it, if no consumer has had it yet."""
        if error := self._error:
            if not self._error_repeats:
                self._error = None
            raise error

    def _has_more(self) -> object:
        return self._reports or self._items or self.ready

    def _has_news(self) -> object:
        return self.ended or self._has_more()

    def _was_served(self) -> bool:
        """Begin the turn of a consumer that was woken, if there is something for it."""
        if self._reports or self._items or self.ready:
            self._turn_ends = self._clock() + self._source.turn_seconds
            return True
        if self.ended:
            self.raise_error()
            raise StopAsyncIteration
        return False

    def _join_waiters(self, has_more: object) -> asyncio.Future[bool]:
        loop = asyncio.get_running_loop()
        if loop is not self._loop:
            if self.on_consumer:
                self.on_consumer(self)
                has_more = self._has_more()
            self.has_consumer = True
            self.stop_keeping()
            if not self.ended:
                self._source.demand()
                # Not at once, so that consumers which start together are all known by then.
                loop.call_soon(self._source.changed)
            self._loop, self._clock = loop, loop.time
        return self._waiters.join(loop, has_more or self.ended)

    def _decode_items(self) -> None:
        report, watched = self._take()
        decoded: Any = report if isinstance(report, Batch) else self._decode(report, watched)
        if isinstance(decoded, Batch):
            self._items_came_in, decoded = decoded, decoded.tags
        self._items = decoded[::-1]

    def _take(self) -> tuple[Any, float]:
        report, count, watched = self._reports.popleft()
        self._weight -= count or 1
        if self.full and not self._reports:
            self.full, self._allowance = False, OVERRUN_BYTES
            self._source.changed()
        return report, watched

    def _overflow(self, size: int) -> None:
        if self._drop_oldest:
            while self._weight > self._limit and len(self._reports) > 1:
                _, count, _ = self._reports.popleft()
                self._weight -= count or 1
                self.dropped += count
                self._source.dropped(count)
        elif not self.full:
            self.full = True
            self._source.changed()
        else:
            self._allowance -= size + ENTRY_OVERHEAD_BYTES
            if self._allowance < 0:
                self.end(
                    StreamError("the reader ignores the stop, and the stream's buffer is full")
                )


class FanOut(ABC):
    """Gives each report to every backlog. A source subclasses it, to hear what its consumers do."""

    turn_seconds = TURN_SECONDS
    own_buffer_is_small = False
    """The application did not choose it, and it would fill before a late loop could start."""

    def __init__(self, decode: Decode, buffer: int, overflow: Overflow) -> None:
        self._decode = decode
        self.own: Backlog[Any] = Backlog(self, decode, buffer, overflow)
        self._open = [self.own]
        self._resting: list[Backlog[Any]] = []
        """They get no reports for now, but end with the others."""
        self._sharings: list[Sharing] = []
        self._abandoned: list[tuple[Backlog[Any], NurError | None]] = []
        self._loop: asyncio.AbstractEventLoop | None = None
        """Where the source runs, once it does."""

    @abstractmethod
    def demand(self) -> None:
        """Start if need be, or raise, since a consumer waits for the first time in its loop."""

    @abstractmethod
    def dropped(self, count: int) -> None: ...

    @abstractmethod
    def needs_changed(self) -> None:
        """React to a possible change of `full`, `ended` or `heartbeat`."""

    @property
    def full(self) -> bool:
        return any(backlog.full for backlog in self._open)

    @property
    def ended(self) -> bool:
        return not self._open

    @property
    def heartbeat(self) -> float | None:
        return min((b.heartbeat for b in self._open if b.heartbeat), default=None)

    @property
    def consumed(self) -> list[Backlog[Any]]:
        """The backlogs that someone takes from."""
        return [backlog for backlog in self._open if backlog.has_consumer]

    def branch(self, buffer: int, overflow: Overflow) -> Backlog[Any]:
        backlog: Backlog[Any] = Backlog(self, self._decode, buffer, overflow)
        if self.ended:
            backlog.end()
        else:
            self._open = [*self._open, backlog]
        return backlog

    def sharing_of(self, backlog: Backlog[Any]) -> "Sharing":
        """Return what shares the reads of the source's own backlog, or a tee's, with trackers."""
        self.discard_abandoned()
        if not isinstance(backlog.sharing, Sharing):
            backlog.sharing = Sharing(self, backlog)
            self._sharings = [*self._sharings, backlog.sharing]
        return backlog.sharing

    def serve(self, backlog: Backlog[Any]) -> None:
        """Give a backlog the reports from now on."""
        self._resting = [other for other in self._resting if other is not backlog]
        if not backlog.ended and backlog not in self._open:
            self._open = [*self._open, backlog]

    def rest(self, backlog: Backlog[Any]) -> None:
        """Empty a backlog, and give it no reports until `serve`."""
        backlog.clear()
        backlog.await_consumer()
        self._open = [other for other in self._open if other is not backlog]
        self._resting = [other for other in self._resting if not other.ended] + [backlog]

    def rests(self, backlog: Backlog[Any]) -> bool:
        return backlog in self._resting

    def put(self, report: Any, count: int, size: int, watched: float) -> None:
        backlogs = self._open
        if not count and not isinstance(report, EmptyBatch):
            report = self._with_time(report, watched)
        if len(backlogs) == 1:
            backlogs[0].put(report, count, size, watched)
        elif backlogs:  # decoded once, so that a damaged report is counted once
            batch = report if isinstance(report, Batch) else self._decode(report, watched)
            for backlog in backlogs:
                backlog.put(batch._replace(tags=list(batch.tags)), count, size, watched)

    def heartbeat_if_due(self, reader: str | None, watched: float) -> bool:
        """Give an empty batch to each consumer whose heartbeat is due. Return whether any was."""
        given = False
        for backlog in self._open:
            if backlog.heartbeat and watched + CLOCK_SLACK >= backlog.watched + backlog.heartbeat:
                backlog.put(EmptyBatch([], reader=reader, watched=watched).now(), 0, 0, watched)
                given = True
        return given

    def mark_interruption(self, reader: str | None, cycle: float) -> float | None:
        """Give an `interrupted` batch to consumers whose heartbeat is within an antenna `cycle`.

        It repeats the watched time of that consumer's last batch. If any got one, return the
        latest of all, since a capture's notes go back in time only when a new stream begins.
        """
        latest = None
        for backlog in self._open:
            if backlog.heartbeat and backlog.heartbeat <= cycle:
                watched = backlog.watched
                mark = EmptyBatch([], reader=reader, watched=watched, interrupted=True)
                backlog.put(mark.now(), 0, 0, watched)
                latest = max(one.watched for one in self._open)
        return latest

    def source_stopped(self) -> None:
        for backlog in self._open:
            backlog.source_stopped()

    def end(self, error: NurError | None = None) -> None:
        for backlog in self._resting + self._open:
            backlog.end(error)

    def abandon(self, backlog: Backlog[Any], error: NurError | None) -> None:
        """Drop a backlog whose consumer is gone.

        The garbage collector calls this, at any point of any thread.
        """
        if not backlog.ended:
            self._abandoned.append((backlog, error))
            self.tidy_soon()

    def tidy_soon(self) -> None:
        """Have `discard_abandoned` called in the source's loop. Any thread may call this."""
        if self._loop:
            with contextlib.suppress(RuntimeError):  # the event loop is closed
                self._loop.call_soon_threadsafe(self.discard_abandoned)

    def discard_abandoned(self) -> None:
        for sharing in self._sharings:
            sharing.remove_abandoned()
        while self._abandoned:
            backlog, error = self._abandoned.pop(0)
            if not backlog.ended:
                backlog.discard(error)

    def runs_in(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self.discard_abandoned()

    def changed(self) -> None:
        """Note that a backlog has filled, drained or ended, or has got a consumer."""
        for sharing in self._sharings:
            sharing.update(self._loop)
        self._sharings = [sharing for sharing in self._sharings if not sharing.is_over]
        own = self.own
        if self._own_holds_up_tees() and not (own.is_small and own.stretch_to(DEFAULT_BUFFER)):
            self.own.discard(StreamError(_ONLY_TEES))
        # A new list, since `put` or `end` may be going through the old one.
        self._open = [backlog for backlog in self._open if not backlog.ended]
        self.needs_changed()

    def _with_time(self, report: Any, watched: float) -> Any:
        """Return an empty report with the time at which it came, since it may wait for long."""
        batch = report if isinstance(report, Batch) else self._decode(report, watched)
        return EmptyBatch(*batch).now() if isinstance(batch, Batch) else report

    def _own_holds_up_tees(self) -> bool:
        # Whoever reads only through tees must not be held up by the source's own backlog.
        unread = self.own.full and not self.own.has_consumer
        return unread and any(backlog.has_consumer for backlog in self._open)


class Sharing:
    """Gives every read to each tracker, and to the loops over a stream, fleet or tee itself.

    Those loops take from the `base` backlog. Each tracker has a copy of it, which begins at the
    oldest read that another tracker has yet to take. The base keeps reads in case a loop begins.
    If none has by the time that the last tracker leaves, it goes on where that left off.

    A backlog that nobody reads is put to rest: it is emptied, and gets nothing until it is read.
    """

    def __init__(self, source: FanOut, base: Backlog[Any]) -> None:
        self._source, self._base = source, base
        self._copies: list[Backlog[Any]] = []
        self._abandoned: list[Backlog[Any]] = []
        self._next_check: asyncio.TimerHandle | None = None
        self._full_since: dict[Backlog[Any], float] = {}
        base.on_consumer = self._consumer_came

    @property
    def is_over(self) -> bool:
        return self._base.ended and all(copy.ended for copy in self._copies)

    @property
    def dropped(self) -> int:
        """The most reads that one consumer has lost."""
        return max(backlog.dropped for backlog in (self._base, *self._copies))

    def add(self) -> Backlog[Any]:
        """Return the backlog of a new tracker."""
        self.remove_abandoned()
        copy = self._slowest().copy()
        copy.on_consumer = self._consumer_came
        self._copies.append(copy)
        self._serve(copy)
        self._source.changed()
        return copy

    def remove(self, copy: Backlog[Any]) -> bool:
        """End a tracker's backlog. Return whether it was the only consumer."""
        if copy not in self._copies:
            return False
        base = self._base
        if self._served() == [copy] and not base.has_consumer:
            base.stop_keeping()
            base.fill_from(copy)
            self._source.serve(base)
        self._copies.remove(copy)
        copy.discard()
        return not (self._copies or base.has_consumer)

    def abandon(self, copy: Backlog[Any]) -> None:
        """Remove a backlog whose tracker is gone. The garbage collector calls this."""
        self._abandoned.append(copy)
        self._source.tidy_soon()

    def remove_abandoned(self) -> None:
        while self._abandoned:
            self.remove(self._abandoned.pop(0))

    def discard(self, error: NurError | None) -> None:
        for copy in self._copies:
            copy.discard(error)

    def update(self, loop: asyncio.AbstractEventLoop | None) -> None:
        """React to a backlog that may have filled."""
        base, served = self._base, self._served()
        if served and base.full and not base.has_consumer:
            self._source.rest(base)
        full = [backlog for backlog in (base, *served) if backlog.full]
        if not (served and full and loop):
            self._full_since = {}
            return
        self._full_since = {one: self._full_since.get(one, loop.time()) for one in full}
        if not self._next_check and any(map(self._rivals, full)):
            self._next_check = loop.call_later(_HOLD_UP_CHECK, self._end_hold_ups, loop)

    def _served(self) -> list[Backlog[Any]]:
        return [copy for copy in self._copies if not self._source.rests(copy)]

    def _slowest(self) -> Backlog[Any]:
        return max(self._served(), key=lambda copy: copy.length, default=self._base)

    def _serve(self, copy: Backlog[Any]) -> None:
        self._source.serve(copy)
        if self._served() == [copy]:
            self._base.keep_for_a_loop()

    def _consumer_came(self, backlog: Backlog[Any]) -> None:
        self.remove_abandoned()  # they left before it came
        if not self._source.rests(backlog):
            return
        backlog.fill_from(self._slowest())
        if backlog is self._base:
            self._source.serve(backlog)
        else:
            self._serve(backlog)

    def _rivals(self, backlog: Backlog[Any]) -> list[Backlog[Any]]:
        """Return the consumers that a backlog must not hold up for long."""
        group = (self._base, *self._copies)
        # Beside a tee, a consumer that is only slow may stop the radio for all.
        others = group if backlog.has_consumer else self._source.consumed
        return [other for other in others if other is not backlog and other.has_consumer]

    def _end_hold_ups(self, loop: asyncio.AbstractEventLoop) -> None:
        self._next_check = None
        for backlog, full_since in self._full_since.items():
            if not (backlog.full and any(rival.is_awaited for rival in self._rivals(backlog))):
                continue
            if self._base.is_small and backlog.stretch_to(DEFAULT_BUFFER):
                continue
            patience = IDLE_SECONDS if backlog.has_consumer else IDLE_SECONDS_IF_NEVER_READ
            if loop.time() - (backlog.idle_since or full_since) >= patience:
                log.warning(
                    "%s took no reads and held up the others, so it loses them until it goes on",
                    "a loop" if backlog is self._base else "a Presence or a Portal",
                )
                self._source.rest(backlog)
        self._source.changed()
