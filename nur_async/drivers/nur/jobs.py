"""The continuous operations of a NUR reader."""

import asyncio
import math
from collections.abc import Callable
from typing import Any, TypeVar

from nur_async.core.radio import STREAM, Job
from nur_async.core.state import RunLimits
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.frame import WANTS_ACK, Frame
from nur_async.drivers.nur.wire.notifications import Arrival, Notification, decode_event
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.errors import ProtocolError
from nur_async.events import ReaderWarning

T = TypeVar("T")

# A reader stops a stream 20.0 to 20.2 s after its start.
MISSED_STOP_TIMEOUT = 21.0


class NurJob(Job[T]):
    def __init__(self, link: NurLink, stop: Request[Any]) -> None:
        self._link, self._machine, self._stop = link, link.machine, stop
        self._scheduler = link.scheduler
        self._now: Callable[[], float]

    def _undo_start(self) -> None:
        link = self._link
        self._now = asyncio.get_running_loop().time
        # Any status will do: a reader that refuses a stop has nothing of this kind to stop.
        link.radio.undo_later(STREAM, lambda: link.protocol.exchange(self._stop, insist=True))

    def _note_status(self, frame: Frame) -> None:
        if len(frame.body) > 1 and frame.status not in (Status.OK, Status.NO_TAG):
            error = status_error("stream", frame.status)
            self._link.warn(ReaderWarning(str(error), Status(frame.status)))


class EventJob(NurJob[list[T]]):
    """Runs from `start` to `stop`. `items` picks what to deliver of each notification's event."""

    def __init__(
        self,
        link: NurLink,
        start: Callable[[], Request[Any]],
        stop: Request[Any],
        notification: Notification | None = None,
        items: Callable[[Any], list[T]] = lambda event: [event],
        timeout: float | None = MISSED_STOP_TIMEOUT,
    ) -> None:
        super().__init__(link, stop)
        self._start, self._items = start, items
        if notification:
            self.code, self.event = notification.code, notification.event
        self.limits = RunLimits(since_start=timeout or math.inf)
        self.reports = 0

    async def start(self) -> None:
        start = self._start()
        self._undo_start()
        await self._link.send(start)

    def receive(self, report: Arrival) -> bool:
        link, frame = self._link, report.frame
        self.reports += 1
        try:
            count, stopped = 1, getattr(decode_event(report), "stopped", False)
        except ProtocolError:
            link.stats.malformed += 1
            count, stopped = 0, False
        watched = self._machine.round_ended(self._now())
        if link.radio.active:
            link.radio.active.put(report, count, len(frame.body), watched)
        if stopped:
            self._machine.reader_stopped()
        self._scheduler.note_ack_flag(self._now(), bool(frame.flags & WANTS_ACK))
        self._note_status(frame)
        return True

    def decode(self, report: Arrival, watched: float) -> list[T]:
        try:
            return self._items(decode_event(report))
        except ProtocolError:
            return []
