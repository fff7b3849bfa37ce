"""One source's backlogs: its own, and one more for each consumer that wants every read too."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from typing import Any

from nur_async.core.backlog import DEFAULT_BUFFER, Backlog, Decode, Overflow
from nur_async.errors import NurError, StreamError
from nur_async.gen2 import Batch

_CLOCK_SLACK = 1e-4
_ONLY_TEES = "only the tees were read, so this source has kept nothing"


class FanOut(ABC):
    """A source subclasses it, to hear what its consumers do."""

    own_buffer_is_small = False
    """The application did not choose it, and it would fill before a late loop could start."""

    def __init__(self, decode: Decode, buffer: int, overflow: Overflow) -> None:
        self._decode = decode
        self.own: Backlog[Any] = Backlog(self, decode, buffer, overflow)
        self._open = [self.own]
        self._abandoned: list[tuple[Backlog[Any], NurError | None]] = []
        self._loop: asyncio.AbstractEventLoop | None = None
        """Where the source runs, once it does."""

    @abstractmethod
    def demand(self) -> None: ...

    @abstractmethod
    def dropped(self, count: int) -> None: ...

    @abstractmethod
    def needs_changed(self) -> None:
        """`full`, `ended` or `heartbeat` may have changed."""

    @property
    def full(self) -> bool:
        return any(backlog.full for backlog in self._open)

    @property
    def ended(self) -> bool:
        return not self._open

    @property
    def heartbeat(self) -> float | None:
        return min((b.heartbeat for b in self._open if b.heartbeat), default=None)

    def branch(self, buffer: int, overflow: Overflow) -> Backlog[Any]:
        backlog: Backlog[Any] = Backlog(self, self._decode, buffer, overflow)
        if self.ended:
            backlog.end()
        else:
            self._open = [*self._open, backlog]
        return backlog

    def put(self, report: Any, count: int, size: int, watched: float) -> None:
        backlogs = self._open
        if len(backlogs) == 1:
            backlogs[0].put(report, count, size, watched)
        elif backlogs:  # decoded once, so that a damaged report is counted once
            batch = report if type(report) is Batch else self._decode(report, watched)
            for backlog in backlogs:
                backlog.put(batch._replace(tags=list(batch.tags)), count, size, watched)

    def beat(self, reader: str | None, watched: float) -> bool:
        """Give an empty batch to each consumer whose heartbeat is due. Whether any was."""
        given = False
        for backlog in self._open:
            if backlog.heartbeat and watched + _CLOCK_SLACK >= backlog.watched + backlog.heartbeat:
                backlog.put(Batch([], reader=reader, watched=watched), 0, 0, watched)
                given = True
        return given

    def beat_in_place(self, reader: str | None, lap: float) -> float | None:
        """Tell those who count heartbeats within a `lap` of the antennas that it starts anew.

        The sign is an empty batch that repeats the last one's watched time, which is returned.
        """
        watched = None
        for backlog in self._open:
            if backlog.heartbeat and backlog.heartbeat <= lap:
                watched = backlog.watched
                mark = Batch([], reader=reader, watched=watched, interrupted=True)
                backlog.put(mark, 0, 0, watched)
        return watched

    def source_stopped(self) -> None:
        for backlog in self._open:
            backlog.source_stopped()

    def end(self, error: NurError | None = None) -> None:
        for backlog in self._open:
            backlog.end(error)

    def abandon(self, backlog: Backlog[Any], complaint: NurError | None) -> None:
        """Its consumer is gone. The garbage collector calls this, at any point of any thread."""
        if not backlog.ended:
            self._abandoned.append((backlog, complaint))
            if self._loop:
                with contextlib.suppress(RuntimeError):  # the event loop is closed
                    self._loop.call_soon_threadsafe(self.discard_abandoned)

    def discard_abandoned(self) -> None:
        while self._abandoned:
            backlog, complaint = self._abandoned.pop(0)
            if not backlog.ended:
                backlog.discard(complaint)

    def runs_in(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self.discard_abandoned()

    def changed(self) -> None:
        if self._own_holds_up_tees() and not (
            self.own_buffer_is_small and self.own.stretch_to(DEFAULT_BUFFER)
        ):
            self.own.discard(StreamError(_ONLY_TEES))
        # A new list, since `put` or `end` may be going through the old one.
        self._open = [backlog for backlog in self._open if not backlog.ended]
        self.needs_changed()

    def _own_holds_up_tees(self) -> bool:
        """Whoever reads only through tees must not be held up by the source's own backlog."""
        unread = self.own.full and not self.own.has_consumer
        return unread and any(backlog.has_consumer for backlog in self._open)
