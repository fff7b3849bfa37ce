"""Handing events to any number of subscribers."""

import time
import weakref
from collections import deque
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar, cast

from nur_async import _checks as check
from nur_async._tasks import Signal
from nur_async.errors import ConnectionLost
from nur_async.events import ConnectionEvent, Event
from nur_async.info import Stats

E = TypeVar("E", bound=Event)

DEFAULT_QUEUE = 1000


class Subscription(Generic[E]):
    """Events from the moment that it was made, for `async for`. Cancelling loses none.

    It ends when the reader is closed, and raises `ConnectionLost` if the link is lost for good.
    """

    def __init__(self, hub: "Hub", types: tuple[type[E], ...], buffer: int) -> None:
        self._hub, self._types, self._buffer = hub, types, buffer
        self._queue: deque[Event] = deque()
        self._ended = False
        self._error: ConnectionLost | None = None

    def close(self) -> None:
        """Take no more events. Dropping the last reference does the same."""
        self._hub.subscriptions.discard(self)
        self._ended = True
        self._hub.changed.notify()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> E:
        await self._hub.changed.until(lambda: self._queue or self._ended)
        if self._queue:
            return cast(E, self._queue.popleft())
        error, self._error = self._error, None
        raise error or StopAsyncIteration

    def _wants(self, kind: type[Event], by_name_only: bool) -> bool:
        return kind in self._types if by_name_only else issubclass(kind, self._types or Event)

    def _put(self, event: Event) -> bool:
        """Whether there was room. If not, the oldest goes; connection events go last."""
        queue = self._queue
        queue.append(event)
        if len(queue) <= self._buffer:
            return True
        del queue[next((i for i, e in enumerate(queue) if not isinstance(e, ConnectionEvent)), 0)]
        return False


class Hub:
    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self.subscriptions: weakref.WeakSet[Subscription[Any]] = weakref.WeakSet()
        self.changed = Signal()
        self.ended = False
        self._reason: str | None = None

    def subscribe(self, types: tuple[type[E], ...], buffer: int) -> Subscription[E]:
        if not all(isinstance(kind, type) and issubclass(kind, Event) for kind in types):
            raise ValueError(f"types must be subclasses of Event, not {types!r}")
        subscription = Subscription(self, types, check.whole("buffer", buffer, 1, 10**7))
        self.subscriptions.add(subscription)
        if self.ended:
            self.end(self._reason)
        return subscription

    def wanted(self, kind: type[Event], by_name_only: bool = False) -> bool:
        return bool(self.subscriptions) and any(
            s._wants(kind, by_name_only) for s in self.subscriptions
        )

    def publish(self, event: Event, by_name_only: bool = False) -> None:
        if not event.received_at:
            event = replace(event, received_at=time.time())
        for subscription in self.subscriptions:
            if subscription._wants(type(event), by_name_only):
                self._stats.event_drops += not subscription._put(event)
        self.changed.notify()

    def end(self, reason: str | None = None) -> None:
        """End every subscription; with a `reason`, by `ConnectionLost`."""
        self.ended, self._reason = True, reason
        for subscription in list(self.subscriptions):
            subscription._error = ConnectionLost(reason) if reason else None
            subscription.close()
