"""What every destination shares: an outbox, retries with backoff, and a bounded flush."""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from typing import Self

from nur_async._tasks import backoff, cancel_and_wait, now, outlast
from nur_async._text import printable
from nur_async.services.gateway.outbox import Outbox
from nur_async.services.gateway.tls import describe_error

STALLED_SECONDS = 5.0
"""A destination that leaves events unanswered for so long counts as failing."""
_HEALTHY_AFTER = 1.0


class TryLater(Exception):
    """The other side failed, and may have said how many seconds to wait."""

    def __init__(self, reason: str, delay: float = 0.0) -> None:
        super().__init__(reason)
        self.delay = delay


class Destination(ABC):
    """Sends an outbox's events in order, for as long as its `async with` lasts."""

    _shutdown_seconds = 0.0
    """How long `_deliver` may go on after `_out_of_time` is set."""

    def __init__(
        self, name: str, address: str, buffer: int, flush_timeout: float, log: logging.Logger
    ) -> None:
        self.outbox = Outbox(name, buffer, log)
        self.address = printable(address)
        self.connected = False
        """Whether the latest attempt to reach it succeeded, and it has not stalled since."""
        self.error: str | None = None
        """Why not."""
        self.since = time.time()
        """The host's `time.time()` when it last began to work, or to fail."""
        self._flush_timeout, self._log = flush_timeout, log
        self._task: asyncio.Task[None] | None = None
        self._closing = self._out_of_time = False

    @property
    def pending(self) -> int:
        """Events that are not acknowledged yet."""
        return self.outbox.pending

    @property
    def published(self) -> int:
        """Events that were acknowledged."""
        return self.outbox.delivered

    @property
    def dropped(self) -> int:
        """Events that were given up, for lack of room or of time to flush."""
        return self.outbox.dropped

    @property
    def refused(self) -> int:
        """Events that were refused for good. An MQTT 3.1.1 broker has no way to."""
        return self.outbox.refused

    async def __aenter__(self) -> Self:
        self._closing = self._out_of_time = False
        self._task = asyncio.create_task(self._run(), name=f"nur_async {self.outbox.name}")
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        assert self._task
        self._closing = True
        self.outbox.changed.notify()
        try:
            await outlast(self._task, self._flush_timeout)
            self._out_of_time = True
            self.outbox.changed.notify()
            if self.connected:
                await outlast(self._task, self._shutdown_seconds)
        finally:
            await cancel_and_wait(self._task)
            self.connected = False
            self.outbox.abandon()
            if self.dropped:
                self._log.error("%d events never reached %s", self.dropped, self.address)

    @abstractmethod
    async def _deliver(self) -> None:
        """Send until `_finished`. Raising anything leads to another call, after a delay."""

    def _finished(self) -> bool:
        return self._out_of_time or (self._closing and not self.pending)

    def _mark_connected(self) -> None:
        if not self.connected:
            self._log.info("connected to %s", self.address)
            self.since = time.time()
        self.connected, self.error = True, None

    def _mark_failing(self, reason: str) -> None:
        if self.error is None:
            self.since = time.time()
        self.connected, self.error = False, reason

    async def _run(self) -> None:
        delays = backoff()
        while True:
            began, published, asked_delay = now(), self.published, 0.0
            try:
                return await self._deliver()
            except Exception as error:  # the libraries let errors of all kinds through
                if isinstance(error, TryLater):
                    asked_delay = error.delay
                reason = printable(describe_error(error))
            if reason != self.error:
                self._log.warning("%s: %s; retrying", self.address, reason)
            if self.published > published or (self.connected and now() - began > _HEALTHY_AFTER):
                delays = backoff()
            self._mark_failing(reason)
            retry_at = now() + max(next(delays), asked_delay)
            if await self.outbox.changed.until(self._finished, retry_at):
                return None
