"""The life of a connection: opening, taking turns, keeping alive, reconnecting and closing.

A reader family subclasses `Link` with its handshake and its commands. One task per reader does
all background work, by looking at what is wanted and what is the case.
"""

import asyncio
import contextlib
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Generic, TypeVar

from nur_async import _checks as check
from nur_async._tasks import Signal, backoff, cancel_and_wait, now, outlast
from nur_async._text import printable
from nur_async.client.notifications import Hub
from nur_async.client.radio import Chore, Radio
from nur_async.client.url import Address
from nur_async.errors import CommandError, ConnectError, ConnectionLost, NotReadyError, NurError
from nur_async.events import Connected, Disconnected, ReaderWarning
from nur_async.info import ReaderInfo, Stats
from nur_async.protocol.capture import Recorder
from nur_async.protocol.exchange import Exchanger, Rebooted

P = TypeVar("P", bound=Exchanger[Any, Any])

KNOCK_SECONDS = 0.5
FAREWELL_SECONDS = 1.0
_BOOT_POLL_SECONDS = 0.1
_REPEAT_WARNING_AFTER = 60.0
_CLOCK_SLACK = 1e-4  # timers may fire a hair early

log = logging.getLogger("nur_async.link")


@dataclass(frozen=True)
class Options:
    reconnect: bool
    name: str | None
    timeout: float
    connect_timeout: float
    keepalive: float
    record: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        for name in ("timeout", "connect_timeout", "keepalive"):
            check.seconds(name, getattr(self, name))


class Link(ABC, Generic[P]):
    protocol: P

    def __init__(self, address: Address, options: Options) -> None:
        self.address, self._options = address, options
        self.name, self.timeout = options.name, options.timeout
        self.label = printable(options.name or address.url)
        self.info: ReaderInfo | None = None
        self.stats = Stats()
        self.changed = Signal()
        self.events = Hub(self.stats)
        self.radio = Radio(self)
        self.up = False
        self.outage = "the reader is not open; use `async with`"
        """Why the link is not up."""
        self.will_reconnect = False
        self.adoptable = False
        """A listener has opened it, and `async with` may still take it over."""
        self.recorder: Recorder | None = None
        self._open = self._reboot_expected = False
        self._turn = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None
        self._closing: asyncio.Task[None] | None = None
        self._blind_since: float | None = None
        self._last_warning = ("", 0.0)

    @abstractmethod
    def new_protocol(self, *shared: Any) -> P: ...

    @abstractmethod
    async def knock(self) -> bool:
        """Try once, briefly, to get the attention of a reader in any state."""

    @abstractmethod
    async def handshake(self) -> None:
        """Quiet the reader, set `info`, and restore the application's settings."""

    @abstractmethod
    async def prove_alive(self) -> None: ...

    @abstractmethod
    async def refresh(self) -> None:
        """Make up for a reboot that may have gone unnoticed."""

    @abstractmethod
    async def farewell(self) -> None:
        """Turn the radio off before closing."""

    @abstractmethod
    def last_words(self) -> None:
        """The same without waiting, for when the reader does not answer in time."""

    async def open(self) -> None:
        if self.adoptable and self.up:
            self.adoptable = False
            return
        if self._closing and self._open:
            await asyncio.wait([self._closing])
        if self._open:
            raise ConnectError(f"{self.label} is already open; share the one `async with` block")
        self._open, self._closing, self._blind_since = True, None, None
        self._turn, self.events.ended = asyncio.Lock(), False
        try:
            if self._options.record is not None:
                await self._start_recording(self._options.record)
            await self._connect()
        except BaseException:
            await self.close()
            raise
        self.will_reconnect = self._options.reconnect
        self._task = asyncio.create_task(self._supervise(), name=f"nur_async {self.label}")

    async def close(self) -> None:
        if self._open and not self._closing:
            self._closing = asyncio.create_task(
                self._shut_down(), name=f"nur_async close {self.label}"
            )
        if self._closing and self._open:
            await outlast(self._closing)

    @contextlib.asynccontextmanager
    async def operation(self, needs_radio: bool = True) -> AsyncIterator[None]:
        """The sole use of the reader, in the order of asking. A stream pauses for it if need be."""
        if not self.up:
            await self.wait_until_up(self.timeout)
        async with self._turn:
            if not self.up:
                raise ConnectionLost(self.outage)
            try:
                await self.radio.make_way(needs_radio)
                try:
                    yield
                except CommandError:
                    await self._tidy()
                    raise
                await self._tidy()
            finally:
                if self.radio.busy:
                    self.changed.notify()

    async def wait_until_up(self, timeout: float) -> None:
        def settled() -> bool:
            return self.up or not (self.will_reconnect or self._reboot_expected)

        await self.changed.until(settled, now() + timeout)
        if not self.up:
            raise ConnectionLost(f"{self.label} is not connected: {self.outage}")

    @contextlib.asynccontextmanager
    async def rebooting(self, announced_within: float) -> AsyncIterator[None]:
        """An operation that restarts the reader. It ends when the reader is ready again."""
        async with self.operation():
            self._reboot_expected = True
            try:
                yield
                await self.changed.until(lambda: not self.up, now() + announced_within)
            finally:
                self.protocol.interrupt(Rebooted("the reader was told to restart"))
        await self.wait_until_up(self._options.connect_timeout + self.timeout)

    def warn(self, warning: ReaderWarning) -> None:
        """Log and publish it, but the same one only once a minute."""
        message, at = self._last_warning
        if warning.message != message or now() - at > _REPEAT_WARNING_AFTER:
            self._last_warning = warning.message, now()
            log.warning("%s: %s", self.label, warning.message)
            self.events.publish(warning)

    async def _tidy(self) -> None:
        if self.radio.busy:
            with contextlib.suppress(NurError):  # the link's task tries again
                await self.radio.make_way(needs_radio=False)

    async def _start_recording(self, path: str | os.PathLike[str]) -> None:
        def start() -> None:
            self.recorder = Recorder(path, self.address.family)

        starting = asyncio.get_running_loop().run_in_executor(None, start)
        await outlast(starting, self._options.connect_timeout)
        try:
            await starting
        except OSError as error:
            raise ConnectError(
                f"cannot record to {printable(str(path))}: {error.strerror}"
            ) from error

    async def _connect(self, reopen: bool = True) -> None:
        endpoint, patience = self.address.endpoint, self._options.connect_timeout
        if reopen:
            self.protocol = self.new_protocol(self.stats, self.timeout, self.recorder, self._failed)
            await endpoint.connect(self.protocol, patience)
        protocol, deadline = self.protocol, now() + patience
        protocol.silence_limit = float("inf")
        problem = f"no answer from {self.label} within {patience:g} s; {endpoint.silence_hint}"
        while True:
            protocol.revive()
            try:
                if await self.knock():
                    await self.handshake()
                    if not protocol.failure:
                        break
            except ConnectError:
                raise
            except NurError as error:
                problem = f"{self.label} failed while connecting: {error}"
                booting = isinstance(error, NotReadyError) or isinstance(protocol.failure, Rebooted)
                if not (booting and protocol.is_open):
                    hint = "" if protocol.is_open else f"; {endpoint.silence_hint}"
                    raise ConnectError(problem + hint) from error
                await asyncio.sleep(_BOOT_POLL_SECONDS)
            if now() >= deadline - _CLOCK_SLACK:
                raise ConnectError(problem)
        protocol.silence_limit = 2 * self._options.keepalive
        self.up, self._reboot_expected = True, False
        blind = 0.0 if self._blind_since is None else now() - self._blind_since
        log.info("%s: connected", self.label)
        self.events.publish(Connected(blind))
        self.changed.notify()

    def _failed(self, error: ConnectionLost) -> None:
        if self.up:
            self.up, self.outage, self._blind_since = False, str(error), self.protocol.last_heard
            log.log(
                logging.INFO if self._reboot_expected else logging.WARNING,
                "%s: %s",
                self.label,
                error,
            )
            if self.recorder:
                self.recorder.write(lost=self.outage)
            self.radio.link_lost()
            self.events.publish(Disconnected(self.outage))
            self.changed.notify()

    async def _supervise(self) -> None:
        try:
            while True:
                while self.up:
                    await self._tend()
                async with self._turn:  # by now every caller has had its ConnectionLost
                    pass
                if not await self._recover():
                    break
        except asyncio.CancelledError:
            if not self._closing:  # the event loop is being torn down around an open reader
                self.last_words()
                self.protocol.abort(ConnectionLost("the event loop is closing"))
                self._give_up()
            raise
        except Exception as error:
            log.exception("%s: the driver failed", self.label)
            self.last_words()
            self.protocol.abort(ConnectionLost(f"the driver failed: {error!r}"))
        self._give_up()
        await self._release()

    def _next_chore(self) -> Chore:
        keepalive = (self.protocol.last_heard + self._options.keepalive, self.prove_alive)
        return min([*self.radio.chores(), keepalive], key=itemgetter(0))

    async def _tend(self) -> None:
        due = self._next_chore()[0]
        if due > now() + _CLOCK_SLACK:
            await self.changed.wait(due)
            return
        async with self._turn:
            due, chore = self._next_chore()  # the callers before us may have changed it
            if self.up and due <= now() + _CLOCK_SLACK:
                try:
                    await chore()
                except NurError as error:  # the chore is still due, or the link is down
                    log.debug("%s: %s", self.label, error)

    async def _recover(self) -> bool:
        """Whether the link is up again. It gives up only where it may not reconnect."""
        if self.protocol.is_open and (self.will_reconnect or self._reboot_expected):
            with contextlib.suppress(ConnectError):
                await self._connect(reopen=False)
        delays, patience = backoff(), now() + self._options.connect_timeout
        while not self.up:
            allowed = self.will_reconnect or (self._reboot_expected and now() < patience)
            if not (allowed and self.address.endpoint.can_reconnect):
                return False
            await self._release()
            await asyncio.sleep(next(delays))
            try:
                await self._connect()
            except ConnectError as error:
                log.log(logging.DEBUG if str(error) == self.outage else logging.INFO, "%s", error)
                self.outage = str(error)
        self.stats.reconnects += 1
        return True

    def _give_up(self) -> None:
        self.will_reconnect = self._reboot_expected = False
        if self.radio.stream:
            self.radio.stream._end(ConnectionLost(self.outage))
        self.events.end(self.outage)
        self.changed.notify()

    async def _release(self) -> None:
        if hasattr(self, "protocol"):
            await self.protocol.close()
        await self.address.endpoint.released()

    async def _shut_down(self) -> None:
        was_up, self.up, self.outage = self.up, False, "the reader is closed"
        self.will_reconnect = self._reboot_expected = False
        self.changed.notify()
        task, self._task = self._task, None
        try:
            if task:
                self.protocol.interrupt(ConnectionLost(self.outage))
                await cancel_and_wait(task)
                await self._say_goodbye(was_up)
        finally:
            self.radio.link_lost()
            if self.radio.stream:
                self.radio.stream._end()
            if task:
                self.events.end()
            self.changed.notify()
            await self._release()
            if recorder := self.recorder:
                self.recorder = None
                await asyncio.to_thread(recorder.close)
            self._open = False

    async def _say_goodbye(self, was_up: bool) -> None:
        done = False
        try:
            with contextlib.suppress(NurError, TimeoutError):
                async with asyncio.timeout(FAREWELL_SECONDS if was_up else 0), self._turn:
                    self.protocol.revive()
                    await self.radio.make_way(needs_radio=True)
                    await self.farewell()
                    done = True
        finally:
            if not done and self.protocol.is_open:
                self.last_words()
