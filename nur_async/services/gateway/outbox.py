"""The gateway's queue of events, in its memory form, and each destination's part of it.

A destination takes its events from an `Outbox`. An `EventQueue` fills the outboxes, hears what
became of their events, and keeps the history. `Spool` is the same queue in a SQLite file.
"""

import asyncio
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

from nur_async._tasks import Notifier, now, outlast
from nur_async.services.gateway import history
from nur_async.services.gateway.history import History, HistoryTotals, Page, Query
from nur_async.services.gateway.messages import Message

T = TypeVar("T")

HOW_TO_RESEND = "--resend-refused or POST /api/resend sends them again"
COMMIT_EVERY = 0.3

_BEHIND_AT = 0.5  # the share of a buffer or a spool at which to warn
_LATE_AFTER = 60.0
_REMIND_EVERY = 10.0
_REMIND_BEHIND_EVERY = 60.0
_MEMORY_HISTORY_BYTES = 32_000_000
_MAX_UNRECORDED = 100_000
_CLOSE_TIMEOUT = 5.0


class RepeatedWarning:
    """A warning about a state that lasts, logged at most once in `every` seconds."""

    def __init__(
        self,
        log: logging.Logger,
        text: str,
        every: float = _REMIND_EVERY,
        level: int = logging.WARNING,
    ) -> None:
        self._log, self._text, self._every, self._level = log, text, every, level
        self._next = 0.0

    def __call__(self, *values: object) -> None:
        if time.monotonic() >= self._next:
            self._next = time.monotonic() + self._every
            self._log.log(self._level, self._text, *values)


class Outbox:
    """One destination's events: those that wait, and those that are sent but not acknowledged.

    The memory form of the queue keeps all of them here, up to `limit`. A spool keeps it topped up,
    and counts the rest in `spooled`. A destination cannot tell the difference.

    Refused events that are sent again go ahead of those that wait, being older. They are counted
    apart, since the spool has given them no numbers.
    """

    def __init__(self, name: str, limit: int, log: logging.Logger) -> None:
        self.name = name
        self.changed = Notifier()
        """Tells the destination that there is more to send."""
        self.delivered = self.dropped = self.refused = 0
        self.next = 0
        """In a spool, the number of the first event that it has not been given."""
        self.spooled = 0
        """Events behind those held here."""
        self.set_aside = 0
        """Refused events that a spool keeps, from earlier runs too."""
        self.owed_again = 0
        """Refused events that are still to be sent again, those in the spool included."""
        self.refused_in_earlier_runs = 0
        """Of those set aside, the ones that `refused` has not counted. They are the oldest."""
        self.queue = EventQueue([self])
        """Its own, until it joins a gateway's."""
        self._limit = limit
        self._waiting: deque[Message] = deque()
        self._again: deque[Message] = deque()
        self._sent: deque[Message] = deque()
        self._sent_again = False  # which of the two queues they were taken from
        self._warn_behind = RepeatedWarning(
            log, "%s is falling behind: %d events wait, the oldest for %.0f s", _REMIND_BEHIND_EVERY
        )
        self._warn_full = RepeatedWarning(log, "the %s buffer is full: %d events dropped so far")

    @property
    def durable(self) -> bool:
        """Whether what is pending outlives the process."""
        return self.queue.durable

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def can_send(self) -> bool:
        """Whether some event is unacknowledged, or `take` would give one."""
        return bool(self._sent or (self._again if self.owed_again else self._waiting))

    @property
    def unacknowledged(self) -> int:
        return len(self._sent)

    @property
    def held(self) -> int:
        return len(self._waiting) + (0 if self._sent_again else len(self._sent))

    @property
    def position(self) -> int:
        """In a spool, the number at which a restart must go on."""
        return self.next - self.held

    @property
    def held_again(self) -> int:
        return len(self._again) + (len(self._sent) if self._sent_again else 0)

    @property
    def pending(self) -> int:
        return self.held + self.spooled + self.owed_again

    @property
    def oldest_age(self) -> float:
        """Seconds for which the oldest pending event has waited."""
        queue = self._sent or self._waiting
        return max(time.time() - queue[0].made_at, 0.0) if queue else 0.0

    def put(self, message: Message) -> None:
        """Add an event of the application's own."""
        self.queue.put(self, message)

    def offer(self, message: Message) -> None:
        """Add an event, and past the limit drop the oldest that waits."""
        self._waiting.append(message)
        if len(self._waiting) > self._limit:
            self._waiting.popleft()
            self.dropped += 1
            self._warn_full(self.name, self.dropped)
        else:
            self.check_lag(len(self._waiting) / self._limit, message.made_at)
        self.changed.notify()

    def check_lag(self, share_used: float, at: float) -> None:
        """Warn while there is still room, or when events are late however much room there is."""
        queue = self._sent or self._waiting
        if queue and (share_used > _BEHIND_AT or at - queue[0].made_at > _LATE_AFTER):
            self._warn_behind(self.name, self.pending, self.oldest_age)

    def refill(self, messages: list[Message]) -> None:
        self._waiting += messages
        self.changed.notify()

    def expect_again(self, count: int) -> None:
        """Hold back what waits until `refill_again` has given that many, and they are settled."""
        self.owed_again = count
        self.changed.notify()

    def refill_again(self, messages: list[Message]) -> None:
        self._again += messages
        self.changed.notify()

    def take(self, most: int) -> list[Message]:
        """Return the next events to send. They stay here until `acknowledge` or `refuse`."""
        if not self._sent:
            self._sent_again = self.owed_again > 0
        queue = self._again if self._sent_again else self._waiting
        taken = [queue.popleft() for _ in range(min(most, len(queue)))]
        self._sent += taken
        return taken

    def take_back(self) -> None:
        """Make what was sent but not acknowledged the next to send."""
        queue = self._again if self._sent_again else self._waiting
        queue.extendleft(reversed(self._sent))
        self._sent.clear()

    def acknowledge(self, count: int) -> None:
        """Mark the first `count` of the sent events as delivered."""
        self.delivered += count
        self._settle(count)

    def refuse(self, count: int, reason: str) -> None:
        """Mark the first `count` of the sent events as refused for good. Each counts once."""
        self.refused += min(count, self.refused_in_earlier_runs) if self._sent_again else count
        self.queue.keep_refused(list(itertools.islice(self._sent, count)), reason)
        self._settle(count)

    def abandon(self) -> None:
        """Give up on what is pending, unless a spool keeps it."""
        self.take_back()
        self.owed_again = 0  # they are still set aside
        if not self.durable:
            self.dropped += len(self._waiting)
            self._waiting.clear()

    def _settle(self, count: int) -> None:
        for _ in range(count):
            self._sent.popleft()
        if self._sent_again:
            self.owed_again -= count
            self.refused_in_earlier_runs = max(self.refused_in_earlier_runs - count, 0)
        self.queue.note_progress()


class EventQueue:
    """The memory form: each outbox has its own bound, and refused events are lost.

    It delivers from the start. Its history, if it keeps one, lasts as long as its `async with`.
    """

    durable = False
    """Whether what is pending outlives the process."""

    def __init__(self, outboxes: Sequence[Outbox], keeps_history: bool = False) -> None:
        self.keeps_history = keeps_history
        self.history = HistoryTotals()
        self.missing_from_history = 0
        """Events that came faster than they could be recorded, or while the disk failed."""
        self._outboxes = outboxes
        self._changed = Notifier()
        self._closing = False
        self._unrecorded: list[Message] = []

    async def __aenter__(self) -> Self:
        if self.keeps_history:
            self._thread = ThreadPoolExecutor(1, "nur_async spool")
            try:
                await self._in_thread(self._open)
            except BaseException:
                self._release()
                raise
            self._start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        if not self.keeps_history:
            return
        self._closing = True
        self._changed.notify()
        try:
            await outlast(self._task, _CLOSE_TIMEOUT)
        finally:
            self._task.cancel()
            closed = self._release()
            self._count_losses()
        await outlast(closed, _CLOSE_TIMEOUT)

    def append(self, messages: list[Message]) -> None:
        """Add events for every destination."""
        for outbox in self._outboxes:
            for message in messages:
                outbox.offer(message)

    def put(self, outbox: Outbox, message: Message) -> None:
        """Add an event that the application gave to one destination."""
        outbox.offer(message)

    def record(self, messages: list[Message]) -> None:
        """Add events to the history, whether or not any destination gets them."""
        self._unrecorded += messages
        self._bound_unrecorded()
        self._changed.notify()

    async def search(self, query: Query) -> Page:
        """Find events in the history, off the event loop. A spool may raise `SpoolError`."""
        page = Page()
        while not page.is_complete:
            await self._in_thread(self._search, query, page)
        return page

    async def wait_for_room(self) -> None:
        """Return when more events may come. Raise what has ended the queue's own task."""
        if self.keeps_history and self._task.done():
            self._task.result()  # an unforeseen error must end the gateway, not stall it

    def keep_refused(self, messages: list[Message], reason: str) -> None:
        """Set refused events aside, which only a spool can."""

    def note_progress(self) -> None:
        """Hear that an outbox has settled some events."""

    def _open(self) -> None:
        import sqlite3

        self._db = db = sqlite3.connect(":memory:")
        for statement in history.SCHEMA:
            db.execute(statement)
        self._history = History(db)

    def _close(self) -> None:
        if hasattr(self, "_db"):
            self._db.close()

    def _start(self) -> None:
        self._task = asyncio.create_task(self._run(), name="nur_async spool")
        self._task.add_done_callback(lambda _: self._changed.notify())

    def _count_losses(self) -> None:
        """Count what could not be saved. Without a spool, each outbox counts its own."""

    async def _run(self) -> None:
        while not self._closing:
            await self._changed.until(lambda: self._unrecorded or self._closing)
            messages, self._unrecorded = self._unrecorded, []
            await self._in_thread(self._record, messages)
            self.history = self._history.totals
            await self._changed.until(lambda: self._closing, now() + COMMIT_EVERY)

    def _record(self, messages: list[Message]) -> None:
        with self._db:
            self._history.add(messages, _MEMORY_HISTORY_BYTES)

    def _search(self, query: Query, page: Page) -> None:
        self._history.search(query, page)

    def _bound_unrecorded(self) -> None:
        if (excess := len(self._unrecorded) - _MAX_UNRECORDED) > 0:
            del self._unrecorded[:excess]
            self.missing_from_history += excess

    def _release(self) -> asyncio.Future[None]:
        """Close the database after whatever the thread is doing, even if nobody waits for that."""
        closed = self._in_thread(self._close)
        self._thread.shutdown(wait=False)
        return closed

    def _in_thread(self, work: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._thread, work, *arguments)
