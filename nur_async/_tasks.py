"""Small asyncio tools that the layers share."""

import asyncio
import random
from collections.abc import Callable, Iterator
from typing import Any

import anyio

FIRST_RETRY = 0.05
LONGEST_RETRY = 5.0


class Signal:
    """Wakes everyone who waits now. Unlike `asyncio.Event` it has no state to clear."""

    def __init__(self) -> None:
        self._waiters: list[asyncio.Future[bool]] = []

    def notify(self) -> None:
        for waiter in self._waiters:
            _release(waiter, True)

    async def wait(self, deadline: float | None = None) -> bool:
        """True at the next `notify`, or False at loop time `deadline`."""
        loop = asyncio.get_running_loop()
        waiter: asyncio.Future[bool] = loop.create_future()
        self._waiters.append(waiter)
        timer = None if deadline is None else loop.call_at(deadline, _release, waiter, False)
        try:
            return await waiter
        finally:
            self._waiters.remove(waiter)
            if timer:
                timer.cancel()

    async def until(self, condition: Callable[[], object], deadline: float | None = None) -> bool:
        """Whether `condition` came true by `deadline`. It is checked after each `notify`."""
        while not condition():
            if not await self.wait(deadline):
                return bool(condition())
        return True


def _release(waiter: asyncio.Future[bool], notified: bool) -> None:
    if not waiter.done():
        waiter.set_result(notified)


def now() -> float:
    return asyncio.get_running_loop().time()


async def outlast(work: asyncio.Future[Any], timeout: float | None = None) -> None:
    """Wait for clean-up `work`, even inside a cancelled anyio scope.

    A fresh asyncio cancellation ends the wait, but never the work.
    """
    with anyio.CancelScope(shield=True):
        await asyncio.wait([work], timeout=timeout)


async def cancel_and_wait(*tasks: asyncio.Future[Any]) -> None:
    for task in tasks:
        task.cancel()
    await outlast(asyncio.gather(*tasks, return_exceptions=True))


def backoff() -> Iterator[float]:
    """Delays that double up to a ceiling, jittered so that a site's readers spread out."""
    delay = FIRST_RETRY
    while True:
        yield delay * random.uniform(0.5, 1.0)
        delay = min(2 * delay, LONGEST_RETRY)
