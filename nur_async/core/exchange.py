"""One command in flight on a link whose replies carry no request id.

A reader answers in order, so a reply settles the oldest unanswered request of its kind and all
before it. A request goes out only when nothing is unanswered. After a timeout or a cancellation,
a barrier (a harmless request of another kind) gets the link back to that state. The one exception
is a group of repeatable requests, which saves round trips on a slow network.
"""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar, cast

from nur_async._tasks import Notifier
from nur_async.core import USUAL_TIMEOUT
from nur_async.core.capture import Recorder
from nur_async.core.clocks import CLOCK_SLACK
from nur_async.errors import CommandTimeout, ConnectionLost, NurError
from nur_async.info import Stats
from nur_async.transport.endpoint import Receiver

Q = TypeVar("Q")
R = TypeVar("R")

_MAX_RESENDS = 2
_GRACE = 0.5  # for the reply to a cancelled request, before a barrier asks
_MAX_UNSENT_BYTES = 65_536
_FLUSH_SECONDS = 0.25
MAX_LINE_DELAY = 60.0
"""The most by which long frames on a slow line put off one deadline."""

traffic_log = logging.getLogger("nur_async.traffic")


class Rebooted(ConnectionLost):
    """The reader restarted while the connection stayed open."""


class Traits(NamedTuple):
    name: str
    kind: Hashable
    """Replies of different kinds can be told apart."""
    timeout: float
    """At the usual `timeout` setting, with which it scales."""
    repeatable: bool


@dataclass(slots=True)
class Sent(Generic[Q, R]):
    request: Q
    kind: Hashable
    deadline: float
    line_time: float
    """The value of `Exchanger._line_time` when it was sent."""
    at: float
    cpu_at: float
    in_group: bool = False
    reply: R | None = None
    """Only in a group."""


class Exchanger(Receiver, ABC, Generic[Q, R]):
    """Sends requests `Q` and matches replies `R`. No user code runs in its callbacks."""

    def __init__(
        self,
        stats: Stats,
        timeout: float,
        recorder: Recorder | None,
        on_failure: Callable[[ConnectionLost], None],
    ) -> None:
        super().__init__()
        self._stats, self._timeout, self._recorder = stats, timeout, recorder
        self._on_failure = on_failure
        self._loop = asyncio.get_running_loop()
        self._transport: asyncio.Transport | None = None
        self._turn = asyncio.Lock()
        self._changed = Notifier()
        self._alarm: asyncio.TimerHandle | None = None
        self._unanswered: list[Sent[Q, R]] = []
        self._suspect = False
        self._awaited: Q | None = None
        self._reply: R | None = None
        self._line_time = 0.0
        """Seconds so far in which a long frame took up the line, so that no reply could come."""
        self.failure: ConnectionLost | None = None
        """Why requests fail at once, until `revive`."""
        self.last_heard = self._loop.time()
        self.silence_limit = math.inf

    @abstractmethod
    def _traits(self, request: Q) -> Traits: ...

    @abstractmethod
    def transmit(self, request: Q) -> None:
        """Put a request on the wire. Call it directly only as the last act on a connection."""

    @abstractmethod
    def _barriers(self) -> Iterable[Q]: ...

    @abstractmethod
    def _asks_for_resend(self, reply: R) -> bool:
        """Return whether the reader says that it did not get the request, and so did not run it."""

    def _timed(self, sent: Sent[Q, R]) -> None:
        """Note how long a request took, now that its reply has come."""

    def _must_hold(self) -> bool:
        """Return whether a request has to wait for `_safe_moment`."""
        return False

    async def _safe_moment(self) -> None:
        """Return when the next request does least harm. It is then sent without another await."""

    @property
    def is_open(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    async def exchange(self, request: Q, *, insist: bool = False, retry: bool = True) -> R:
        """Send `request` in its turn and return the reply. Cancelling is safe at any point.

        `insist` is for a stop. It needs no barrier, which a streaming reader may ignore, since
        the late reply to the same stop is as good as its own. Without `retry`, a repeatable
        request that times out is left for the caller to repeat.
        """
        traits = self._traits(request)
        timeout = traits.timeout * self._timeout / USUAL_TIMEOUT
        retries, resends = int(traits.repeatable and retry), _MAX_RESENDS
        async with self._turn:
            if self._unanswered or self._suspect:
                await (self._await_late_replies() if insist else self._settle(traits.name))
            self._check()
            if self._must_hold():  # before the `try`, since nothing has been sent yet
                await self._safe_moment()
            try:
                while True:
                    reply = await self._attempt(request, traits.kind, timeout)
                    if reply is None:
                        self._timed_out()
                        if not retries:
                            raise CommandTimeout(f"{traits.name}: no reply within {timeout:g} s")
                        retries -= 1
                        if timeout > self._timeout:  # find a dead link without a second long wait
                            await self._settle(traits.name)
                    elif resends and self._asks_for_resend(reply):
                        resends -= 1
                        await self._settle(traits.name)
                    else:
                        return reply
                    self._stats.retries += 1
            except (CommandTimeout, ConnectionLost) as error:
                if not traits.repeatable:
                    _mark_unknown(error, traits.name)
                raise

    async def exchange_group(self, requests: Sequence[Q]) -> list[R | None]:
        """Send quick, repeatable requests without waiting in between, and return their replies.

        `None` stands for one that was not answered, which the caller then sends by itself.
        """
        async with self._turn:
            if self._unanswered or self._suspect:
                await self._settle(self._traits(requests[0]).name)
            self._check()
            group = []
            try:
                for request in requests:
                    group.append(self._send(request, self._traits(request).kind, self._timeout))
                    group[-1].in_group = True
                await self._changed.until(
                    lambda: not self._unanswered or self.failure, group[-1].deadline
                )
            finally:
                for sent in group:
                    sent.in_group = False
            self._check()
            return [sent.reply for sent in group]

    async def probe(self, request: Q, timeout: float) -> R | None:
        """Send at once and wait briefly, for a reader that may rightly stay silent."""
        async with self._turn:
            return await self._attempt(request, self._traits(request).kind, timeout)

    def distrust(self) -> None:
        """Put a barrier before the next request, since more of a reply may follow."""
        self._suspect = True

    def write(self, data: bytes) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.write(data)
            if self._transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
                self.abort(ConnectionLost("the reader has stopped taking data"))

    def interrupt(self, error: ConnectionLost) -> None:
        """Fail every request, and keep the connection."""
        if isinstance(error, Rebooted):
            self._unanswered.clear()
        if self.failure is None:
            self.failure = error
            self._changed.notify()
            self._on_failure(error)

    def abort(self, error: ConnectionLost) -> None:
        self.interrupt(error)
        if self._transport:
            self._transport.abort()

    def revive(self) -> None:
        if self.is_open:
            self.failure = None

    async def close(self) -> None:
        """Flush for a moment, then cut the connection whatever the peer does."""
        try:
            if self._transport:
                self._transport.close()
                await self._changed.until(self._is_gone, self._loop.time() + _FLUSH_SECONDS)
        finally:
            if self._transport:
                self._transport.abort()
        await self._changed.until(self._is_gone, self._loop.time() + _FLUSH_SECONDS)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transport = None
        self._stop_alarm()
        self.interrupt(ConnectionLost(f"the link dropped ({exc})" if exc else "the reader hung up"))
        self._changed.notify()

    def _is_gone(self) -> bool:
        return self._transport is None

    @property
    def _tracing(self) -> bool:
        return self._recorder is not None or traffic_log.isEnabledFor(logging.DEBUG)

    def _trace(self, direction: str, **what: object) -> None:
        """Log and record traffic whose passwords are already masked."""
        traffic_log.debug("%s %s", direction, what)
        if self._recorder:
            self._recorder.write(direction=direction, **what)

    def _oldest(self, kind: Hashable | None) -> Q | None:
        """Return the request that a reply of `kind` (with `None`, of any kind) would answer."""
        for sent in self._unanswered:
            if kind is None or kind == sent.kind:
                return sent.request
        return None

    def _answer(self, kind: Hashable | None, reply: R) -> None:
        for index, sent in enumerate(self._unanswered):
            if kind in (None, sent.kind):
                del self._unanswered[: index + 1]
                self._changed.notify()
                self._timed(sent)
                if sent.in_group:
                    sent.reply = reply
                    return
                if sent.request is self._awaited and self._reply is None:
                    self._reply = reply
                    return
                break
        self._stats.late_replies += 1

    async def _attempt(self, request: Q, kind: Hashable, timeout: float) -> R | None:
        self._check()
        if self._must_hold():
            await self._safe_moment()
        self._awaited, self._reply = request, None
        try:
            sent = self._send(request, kind, timeout)
            while self._reply is None and not self.failure:
                deadline = self._deadline_of(sent)
                if self._loop.time() + CLOCK_SLACK >= deadline:
                    break
                self._wake_by(deadline)
                await self._changed.wait()
        finally:
            self._awaited = None
        if self._reply is None:
            self._check()
        return self._reply

    def _send(self, request: Q, kind: Hashable, timeout: float) -> Sent[Q, R]:
        now = self._loop.time()
        sent: Sent[Q, R] = Sent(
            request, kind, now + timeout, self._line_time, now, time.thread_time()
        )
        self._unanswered.append(sent)
        self.transmit(request)
        return sent

    def _wake_by(self, deadline: float) -> None:
        # One timer serves many requests, since setting one costs a fifth of a round trip.
        if self._alarm is None or self._alarm.when() > deadline:
            self._stop_alarm()
            self._alarm = self._loop.call_at(deadline, self._ring)

    def _ring(self) -> None:
        self._alarm = None
        self._changed.notify()

    def _stop_alarm(self) -> None:
        if self._alarm:
            self._alarm.cancel()
            self._alarm = None

    def _deadline_of(self, sent: Sent[Q, R]) -> float:
        return sent.deadline + min(self._line_time - sent.line_time, MAX_LINE_DELAY)

    async def _await_late_replies(self) -> None:
        if self._unanswered:
            grace = min(self._unanswered[-1].deadline, self._loop.time() + _GRACE)
            await self._changed.until(lambda: not self._unanswered or self.failure, grace)
        self._check()

    async def _settle(self, name: str) -> None:
        await self._await_late_replies()
        for _ in range(2):
            if not self._unanswered and not self._suspect:
                return
            taken = {sent.kind for sent in self._unanswered}
            barrier = next((b for b in self._barriers() if self._traits(b).kind not in taken), None)
            if barrier is None:
                self.abort(ConnectionLost("the reader has stopped answering"))
                break
            # A cancelled command may still be running.
            busy_for = max([0.0, *(sent.deadline - self._loop.time() for sent in self._unanswered)])
            kind = self._traits(barrier).kind
            if await self._attempt(barrier, kind, busy_for + self._timeout) is not None:
                self._suspect = False
                return
            self._timed_out()
        self._check()
        raise CommandTimeout(f"{name}: not sent, because the reader still owes an earlier reply")

    def _timed_out(self) -> None:
        self._stats.timeouts += 1
        silence = self._loop.time() - self.last_heard
        if silence >= self.silence_limit and len(self._unanswered) > 1:
            self.abort(ConnectionLost(f"the reader has been silent for {silence:.0f} s"))
        self._check()

    def _check(self) -> None:
        if self.failure:
            # A fresh one for each caller, since callers add to it.
            raise ConnectionLost(str(self.failure))


def _mark_unknown(error: NurError, name: str) -> None:
    error.outcome_unknown = True
    error.args = (f"{error}; the outcome of {name} is unknown, and it was not sent again",)
