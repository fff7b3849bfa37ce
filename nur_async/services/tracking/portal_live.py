"""A portal in an event loop: its trigger's changes, and passages that cannot wait for a batch."""

import asyncio
import logging
import math
from collections import deque
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Sequence
from functools import partial
from typing import TypeVar

from nur_async._tasks import now
from nur_async.events import Event, InputChanged
from nur_async.gen2 import Batch
from nur_async.services.tracking.config import PortalConfig
from nur_async.services.tracking.events import Crossed, Passage
from nur_async.services.tracking.passages import (
    MAX_WAITING,
)
from nur_async.services.tracking.portal_tracker import PortalTracker

T = TypeVar("T")

_IDLE_SECONDS = 0.02  # a source that gives nothing for so long has no backlog

log = logging.getLogger("nur_async.portal")


class LivePortalTracker(PortalTracker):
    """A tracker in an event loop, whose clock keeps `report_after` even if no batch comes."""

    def __init__(self, config: PortalConfig, name: str | None = None) -> None:
        super().__init__(config, name)
        self.batches = 0
        """How many it has been given, which shows whether its source is idle."""
        # When each wait runs out, on the loop's clock and on the host's.
        self._deadlines: deque[tuple[float, float]] = deque(maxlen=MAX_WAITING)

    def relay(self, event: InputChanged, reader: str | None) -> None:
        """Tell of an input that has changed just now."""
        self.input(event, reader)
        wait = self._config.report_after
        is_end = self._is_trigger(event, reader) and event.high != self._config.trigger_high
        if wait is not None and is_end:
            self._deadlines.append((now() + wait, event.received_at + wait))

    def patience(self) -> float:
        """Return the seconds for which no passage can become overdue."""
        if self._deadlines:
            return self._deadlines[0][0] - now()
        return math.inf if self._config.report_after is None else self._config.report_after

    def overdue(self) -> list[Crossed | Passage]:
        """Return the passages that cannot wait for another batch."""
        events: list[Crossed | Passage] = []
        while self._deadlines and self._deadlines[0][0] <= now():
            self._report_due(self._deadlines.popleft()[1], events)
        return events

    def update(self, batch: Batch) -> list[Crossed | Passage]:
        self.batches += 1
        events = super().update(batch)
        if self._deadlines and self._passages.are_all_reported():
            self._deadlines.clear()
        return events


async def next_in_time(
    take: Callable[[], Awaitable[T]], trackers: Sequence[LivePortalTracker]
) -> T | None:
    """Return what `take` gives, or `None` when it is time to ask the trackers what is overdue.

    `take` must lose nothing when it is cancelled.
    """
    while True:
        patience = min((tracker.patience() for tracker in trackers), default=math.inf)
        if patience == math.inf:
            return await take()
        batches = [tracker.batches for tracker in trackers]
        try:
            async with asyncio.timeout(max(patience, _IDLE_SECONDS)) as timeout:
                return await take()
        except TimeoutError:
            if not timeout.expired():
                raise
        if batches == [tracker.batches for tracker in trackers]:
            return None


async def batches_in_time(
    batches: AsyncIterator[Batch], trackers: Sequence[LivePortalTracker]
) -> AsyncIterator[Batch | None]:
    """Yield the batches, and `None` when it is time to ask the trackers what is overdue."""
    take = partial(anext, batches)
    while True:
        try:
            batch = await next_in_time(take, trackers)
        except StopAsyncIteration:
            return
        yield batch


async def relay_inputs(
    inputs: AsyncIterable[Event], reader: str | None, trackers: Sequence[LivePortalTracker]
) -> None:
    """Pass a reader's input changes to each tracker until they end. Log a failure."""
    try:
        async for event in inputs:
            if isinstance(event, InputChanged):
                for tracker in trackers:
                    tracker.relay(event, reader)
    except Exception as error:  # nobody awaits this task
        log.warning("a portal's trigger input is lost: %s", error)
