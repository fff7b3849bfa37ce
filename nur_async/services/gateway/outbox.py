"""One destination's events, from when they are made until it has acknowledged them."""

import itertools
import logging
import time
from collections import deque
from collections.abc import Callable

from nur_async._tasks import Notifier
from nur_async.services.gateway.messages import Message

_BEHIND_AT = 0.5  # the share of a buffer or a spool at which to warn
_LATE_AFTER = 60.0
_REMIND_EVERY = 10.0
_REMIND_BEHIND_EVERY = 60.0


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
    """A queue in two parts: events that wait, and events that are sent but not acknowledged.

    Without a spool, `put` fills it and `limit` bounds it. A spool instead keeps it topped up with
    `refill`, and counts the rest in `spooled`. A destination cannot tell the difference.

    Refused events that a spool sends again go ahead of those that wait, being older. They are
    counted apart, since the spool has given them no numbers.
    """

    def __init__(self, name: str, limit: int, log: logging.Logger) -> None:
        self.name = name
        self.changed = Notifier()
        """Tells the destination that there is more to send."""
        self.delivered = self.dropped = self.refused = 0
        self.spooled = 0
        """Events behind those held here."""
        self.set_aside = 0
        """Refused events that a spool keeps, from earlier runs too."""
        self.owed_again = 0
        """Refused events that are still to be sent again, those in the spool included."""
        self.to_spool: Callable[[list[Message]], None] | None = None
        self.on_progress: Callable[[], None] = lambda: None
        self.on_refusal: Callable[[list[Message], str], None] = lambda batch, reason: None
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
        return self.to_spool is not None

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
        """Add an event, and past the limit drop the oldest that waits."""
        if self.to_spool:  # it numbers all that is held here
            self.to_spool([message])
            return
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
        """Mark the first `count` of the sent events as refused for good."""
        self.refused += count
        self.on_refusal(list(itertools.islice(self._sent, count)), reason)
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
        self.on_progress()
