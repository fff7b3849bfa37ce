"""The continuous operations of a NUR reader."""

from collections.abc import Callable
from typing import Any, TypeVar

from nur_async.client.nur.link import NurLink
from nur_async.client.stream import Job
from nur_async.errors import ProtocolError
from nur_async.wire.nur.command import Request
from nur_async.wire.nur.notifications import Arrival, Notification, decode_event

T = TypeVar("T")

# A reader stops a stream 20.0 to 20.2 s after its start.
MISSED_STOP_TIMEOUT = 21.0


class EventJob(Job[list[T]]):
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
        self._link, self._start, self._stop, self._items = link, start, stop, items
        self.code, self.timeout = notification and notification.code, timeout
        self.reports = 0

    async def start(self) -> None:
        await start_until_unwound(self._link, self._start(), self._stop)

    def inspect(self, report: Arrival) -> tuple[int, bool]:
        self.reports += 1
        try:
            return 1, getattr(decode_event(report), "stopped", False)
        except ProtocolError:
            self._link.stats.malformed += 1
            return 0, False

    def decode(self, report: Arrival, watched: float) -> list[T]:
        try:
            return self._items(decode_event(report))
        except ProtocolError:
            return []


async def start_until_unwound(link: NurLink, start: Request[Any], stop: Request[Any]) -> None:
    # Any status will do: a reader that refuses a stop has nothing of this kind to stop.
    link.radio.on_unwind("stream", lambda: link.protocol.exchange(stop, insist=True))
    await link.send(start)
