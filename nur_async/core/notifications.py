"""Handing events to any number of subscribers."""

import asyncio
import logging
import time
import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar, cast

from nur_async import _checks as check
from nur_async._tasks import WaitQueue, now, require_loop
from nur_async.errors import ConnectionLost
from nur_async.events import ConnectionEvent, Event, InputChanged, ReaderWarning
from nur_async.info import Stats

E = TypeVar("E", bound=Event)

DEFAULT_QUEUE = 1000
REPEAT_WARNING_AFTER = 60.0
_REMEMBERED_WARNINGS = 64

log = logging.getLogger("nur_async.link")


class _Mailbox:
    """The hub's side of a subscription."""

    def __init__(self, types: tuple[type[Event], ...], buffer: int) -> None:
        self._types, self._buffer = types, buffer
        self.queue: deque[Event] = deque()
        self.ended = False
        self.error: ConnectionLost | None = None
        self.waiters = WaitQueue(self.has_news)

    def has_news(self) -> bool:
        return bool(self.queue) or self.ended

    def wants(self, kind: type[Event], by_name_only: bool) -> bool:
        return kind in self._types if by_name_only else issubclass(kind, self._types or Event)

    def put(self, event: Event) -> bool:
        """Queue an event. Return False if the oldest had to go; connection events go last."""
        queue = self.queue
        queue.append(event)
        self.waiters.wake_next()
        if len(queue) <= self._buffer:
            return True
        del queue[next((i for i, e in enumerate(queue) if not isinstance(e, ConnectionEvent)), 0)]
        return False

    def end(self, error: ConnectionLost | None) -> None:
        if not self.ended:
            self.ended, self.error = True, error
            self.waiters.wake_next()


class Subscription(Generic[E]):
    """Events from the moment that it was made, for `async for`. Cancelling loses none.

    It ends when the reader is closed, and raises `ConnectionLost` if the link is lost for good.
    Several tasks that take from one subscription get the events in turn.
    """

    def __init__(self, hub: "Hub", mailbox: _Mailbox) -> None:
        self._hub, self._mailbox = hub, mailbox

    def close(self) -> None:
        """Take no more events. Dropping the last reference does the same."""
        self._hub.subscriptions.pop(self, None)
        self._mailbox.end(None)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> E:
        mailbox = self._mailbox
        require_loop(self._hub.loop)
        await mailbox.waiters.take_turn()
        if mailbox.queue:
            return cast(E, mailbox.queue.popleft())
        error, mailbox.error = mailbox.error, None
        raise error or StopAsyncIteration


class Hub:
    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self.subscriptions: weakref.WeakKeyDictionary[Subscription[Any], _Mailbox]
        self.subscriptions = weakref.WeakKeyDictionary()
        self.loop: asyncio.AbstractEventLoop | None = None
        self.ended = False
        self.named: set[type[Event]] = set()
        """Each class that a subscriber has ever named. It is quick to ask for each report."""
        self.reason: str | None = None
        """Why it has ended, unless the reader was closed."""
        self.on_input: Callable[[InputChanged], None] | None = None

    def subscribe(self, types: tuple[type[E], ...], buffer: int) -> Subscription[E]:
        if not all(isinstance(kind, type) and issubclass(kind, Event) for kind in types):
            raise ValueError(f"types must be subclasses of Event, not {types!r}")
        mailbox = _Mailbox(types, check.whole("buffer", buffer, 1, 10**7))
        subscription: Subscription[E] = Subscription(self, mailbox)
        self.subscriptions[subscription] = mailbox
        self.named.update(types)
        if self.ended:
            self.end(self.reason)
        return subscription

    def wanted(self, kind: type[Event], by_name_only: bool = False) -> bool:
        return any(mailbox.wants(kind, by_name_only) for mailbox in self.subscriptions.values())

    def has_nothing_for(self, subscription: object) -> bool:
        """Return whether this is a subscription of the hub, for which no event waits."""
        mailbox = (
            self.subscriptions.get(subscription) if isinstance(subscription, Subscription) else None
        )
        return mailbox is not None and not mailbox.queue

    def publish(self, event: Event, by_name_only: bool = False) -> None:
        if not event.received_at:
            event = replace(event, received_at=time.time())
        if self.on_input and isinstance(event, InputChanged):
            self.on_input(event)
        for mailbox in list(self.subscriptions.values()):
            if mailbox.wants(type(event), by_name_only) and not mailbox.put(event):
                self._stats.event_drops += 1

    def reopen(self) -> None:
        self.ended = False

    def end(self, reason: str | None = None) -> None:
        """End every subscription; with a `reason`, by `ConnectionLost`."""
        self.ended, self.reason = True, reason
        for mailbox in list(self.subscriptions.values()):
            mailbox.end(ConnectionLost(reason) if reason else None)
        self.subscriptions.clear()


class Warnings:
    """Logs and publishes each warning, but the same one only once a minute."""

    def __init__(self, label: str, hub: Hub) -> None:
        self._label, self._hub = label, hub
        self._given_at: dict[str, float] = {}
        self._raised_at: dict[str, float] = {}

    def since(self, moment: float) -> list[str]:
        """Return each message since this loop time, also one that was held back as a repeat."""
        return [message for message, at in self._raised_at.items() if at >= moment]

    def give(self, warning: ReaderWarning) -> bool:
        """Return False if it was held back as a repeat."""
        self._raised_at.pop(warning.message, None)
        if len(self._raised_at) >= _REMEMBERED_WARNINGS:
            del self._raised_at[next(iter(self._raised_at))]
        self._raised_at[warning.message] = now()
        given_at = self._given_at.get(warning.message)
        if given_at is not None and now() - given_at <= REPEAT_WARNING_AFTER:
            return False
        if len(self._given_at) >= _REMEMBERED_WARNINGS:
            del self._given_at[next(iter(self._given_at))]
        self._given_at[warning.message] = now()
        log.warning("%s: %s", self._label, warning.message)
        self._hub.publish(warning)
        return True

    def forget(self) -> None:
        self._given_at.clear()
