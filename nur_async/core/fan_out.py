"""Giving each report to every backlog: a source's own, its tees' and its trackers'."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from typing import Any

from nur_async.core.backlog import (
    DEFAULT_BUFFER,
    TURN_SECONDS,
    Backlog,
    Decode,
    EmptyBatch,
    Overflow,
)
from nur_async.core.clocks import CLOCK_SLACK
from nur_async.errors import NurError, StreamError
from nur_async.gen2 import Batch

_ONLY_TEES = "only the tees were read, so this source has kept nothing"
# How long a consumer whose backlog is full may take nothing while another waits for reads.
IDLE_SECONDS, IDLE_SECONDS_IF_NEVER_READ = 5.0, 1.0
_HOLD_UP_CHECK = 0.1

log = logging.getLogger("nur_async.stream")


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
