"""Small asyncio tools that the layers share."""

import asyncio
import contextlib
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from nur_async.errors import NurError

FIRST_RETRY = 0.05
LONGEST_RETRY = 5.0


class Notifier:
    """Wakes everyone who waits now. Unlike `asyncio.Event` it has no state to clear."""

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[bool], None] = {}

    def notify(self) -> None:
        for waiter in self._waiters:
            release(waiter, True)

    async def wait(self, deadline: float | None = None) -> bool:
        """Return True at the next `notify`, or False at loop time `deadline`."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[bool] = loop.create_future()
        self._waiters[waiter] = None
        timer = None if deadline is None else loop.call_at(deadline, release, waiter, False)
        try:
            return await waiter
        finally:
            del self._waiters[waiter]
            if timer:
                timer.cancel()

    async def until(self, condition: Callable[[], object], deadline: float | None = None) -> bool:
        """Return whether `condition` came true by `deadline`, checking after each `notify`."""
        while not condition():
            if not await self.wait(deadline):
                return bool(condition())
        return True


class WaitQueue:
    """Tasks that wait for the same thing, and get it one at a time in the order of coming."""

    def __init__(self, is_ready: Callable[[], object]) -> None:
        self._is_ready = is_ready
        self.waiting: deque[asyncio.Future[bool]] = deque()

    def wake_next(self) -> None:
        """Wake the first in the queue, if there is something for it."""
        if self.waiting and self._is_ready():
            release(self.waiting[0], True)

    def join(self, loop: asyncio.AbstractEventLoop, is_ready: object) -> asyncio.Future[bool]:
        """Go to the back of the queue. Await the ticket, and then `leave` whatever happens."""
        ticket: asyncio.Future[bool] = asyncio.Future(loop=loop)
        self.waiting.append(ticket)
        if is_ready:
            loop.call_soon(self.wake_next)
        return ticket

    def leave(self, ticket: asyncio.Future[bool]) -> None:
        self.waiting.remove(ticket)
        if self.waiting:
            ticket.get_loop().call_soon(self.wake_next)

    async def take_turn(self) -> None:
        """Return when there is something to take, and nobody who came earlier waits for it."""
        must_wait = bool(self.waiting)
        while must_wait or not self._is_ready():
            ticket, must_wait = self.join(asyncio.get_running_loop(), self._is_ready()), False
            try:
                await ticket
            finally:
                self.leave(ticket)


class WrongLoopError(NurError, RuntimeError):
    """A reader was used from another event loop than the one that opened it."""


def require_loop(owner: asyncio.AbstractEventLoop | None) -> None:
    if owner is not None and owner is not asyncio.get_running_loop() and not owner.is_closed():
        raise WrongLoopError(
            "this reader was opened in another event loop; use it there, for example through "
            "asyncio.run_coroutine_threadsafe, or use nur_async.blocking"
        )


def release(waiter: asyncio.Future[bool], notified: bool) -> None:
    """Wake a waiter, unless it has been woken or cancelled already."""
    if not waiter.done():
        try:  # noqa: SIM105 - suppress() costs too much for each report
            waiter.set_result(notified)
        except RuntimeError:  # its event loop was closed under it
            pass


def now() -> float:
    return asyncio.get_running_loop().time()


def shielded() -> contextlib.AbstractContextManager[object]:
    """Keep a cancelled anyio scope out. A program without one is spared the loading of anyio."""
    if "anyio" not in sys.modules:
        return contextlib.nullcontext()
    import anyio

    return anyio.CancelScope(shield=True)


async def outlast(work: asyncio.Future[Any], timeout: float | None = None) -> None:
    """Wait for clean-up `work`, even inside a cancelled anyio scope.

    A fresh asyncio cancellation ends the wait, but never the work.
    """
    with shielded():
        await asyncio.wait([work], timeout=timeout)


async def cancel_and_wait(*tasks: asyncio.Future[Any]) -> None:
    for task in tasks:
        task.cancel()
    await outlast(asyncio.gather(*tasks, return_exceptions=True))


def backoff() -> Iterator[float]:
    """Yield delays that double up to a ceiling, jittered so that a site's readers spread out."""
    delay = FIRST_RETRY
    while True:
        yield delay * random.uniform(0.5, 1.0)
        delay = min(2 * delay, LONGEST_RETRY)
