"""A connection to one reader. A family subclasses it with its handshake and its commands."""

import asyncio
import contextlib
import logging
import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from nur_async import _checks as check
from nur_async._tasks import backoff, now, outlast
from nur_async._text import printable
from nur_async.core.capture import Recorder
from nur_async.core.exchange import Exchanger, Rebooted
from nur_async.core.machine import CLOCK_SLACK, Machine, Policy
from nur_async.core.notifications import Hub, Warnings
from nur_async.core.runner import Runner
from nur_async.core.settings import REGION, SettingChanged, Settings
from nur_async.core.states import LinkState
from nur_async.errors import (
    CommandError,
    ConnectError,
    ConnectionLost,
    NotReadyError,
    NurError,
    SetupRejectedError,
    UnsupportedError,
)
from nur_async.events import ReaderWarning
from nur_async.info import ReaderInfo, Stats
from nur_async.transport.endpoint import Endpoint

P = TypeVar("P", bound=Exchanger[Any, Any])

PROBE_SECONDS = 0.5
_BOOT_POLL_SECONDS = 0.1
_MOST_FINDINGS = 16

log = logging.getLogger("nur_async.link")


@dataclass(frozen=True)
class Address:
    url: str
    family: str
    endpoint: Endpoint
    options: dict[str, str] = field(default_factory=dict)
    """What the query holds for the reader rather than for the transport."""


@dataclass(frozen=True)
class Options:
    reconnect: bool
    name: str | None
    timeout: float
    connect_timeout: float
    keepalive: float
    record: str | os.PathLike[str] | None
    serial: str | None

    def __post_init__(self) -> None:
        for name in ("timeout", "connect_timeout", "keepalive"):
            check.seconds(name, getattr(self, name))
        if self.serial is not None and not (isinstance(self.serial, str) and self.serial.strip()):
            raise ValueError(f"serial must be a serial number as text, not {self.serial!r}")


class Link(ABC, Generic[P]):
    protocol: P

    def __init__(self, address: Address, options: Options) -> None:
        self.address, self._options = address, options
        self.name, self.timeout = options.name, options.timeout
        self.label = printable(options.name or address.url)
        self.info: ReaderInfo | None = None
        self.stats = Stats()
        self.events = Hub(self.stats)
        self.desired = Settings(self._settings_changed)
        self.recorder: Recorder | None = None
        self.machine = Machine(
            Policy(
                reconnect=options.reconnect,
                can_reopen=address.endpoint.can_reconnect,
                keepalive=options.keepalive,
                timeout=options.timeout,
                connect_timeout=options.connect_timeout,
                delays=backoff,
            )
        )
        self.runner = Runner(self, self.machine, options.timeout)
        self.radio = self.runner.radio
        self.adoptable = False
        """A listener has opened it, and `async with` may still take it over."""
        self._has_answered = False
        self._answered_now = False
        """In the present attempt to connect, where `_has_answered` is since `open`."""
        self._warnings = Warnings(self.label, self.events)
        self._found_at_connect: list[ReaderWarning] = []

    # What a family provides

    @abstractmethod
    def new_protocol(self, *shared: Any) -> P: ...

    @abstractmethod
    async def probe(self) -> bool:
        """Try once, briefly, to get the attention of a reader in any state."""

    @abstractmethod
    async def handshake(self) -> None:
        """Quiet the reader, and call `identified` and then `apply_settings`."""

    @abstractmethod
    async def apply(self, name: str, wish: Any) -> str | None:
        """Work one wish out for this reader and send it. Returns how the result falls short."""

    @abstractmethod
    async def prove_alive(self) -> None: ...

    @abstractmethod
    async def refresh(self) -> None: ...

    @abstractmethod
    async def shut_down(self) -> None: ...

    @abstractmethod
    def send_shutdown(self) -> None:
        """Send the farewell's commands without waiting for their replies."""

    async def check_health(self) -> None:
        """Called as often as a job's cadence asks."""

    def wish_order(self, name: str) -> int:
        """Wishes are applied by this rank, and within a rank in the order of asking."""
        return 0

    # What a family uses

    @property
    def up(self) -> bool:
        return self.runner.up

    @property
    def blind_for(self) -> float:
        """Seconds since the reader was last heard, during an outage."""
        since, loop = self.machine.blind_since, self.runner.loop
        return loop.time() - since if loop and since is not None else 0.0

    async def open(self) -> None:
        if self.adoptable and self.up:
            self.adoptable = False
        else:
            await self.runner.open()

    def operation(self, needs_radio: bool = True) -> contextlib.AbstractAsyncContextManager[None]:
        """The sole use of the reader, in the order of asking. A stream pauses for it if need be."""
        return self.runner.operation(needs_radio)

    @contextlib.asynccontextmanager
    async def rebooting(self, announced_within: float) -> AsyncIterator[None]:
        """An operation that restarts the reader. It ends when the reader is ready again."""
        async with self.operation():
            self.machine.expect_reboot()
            try:
                yield
                await self.runner.changed.until(lambda: not self.up, now() + announced_within)
            finally:
                self.protocol.interrupt(Rebooted("the reader was told to restart"))
        await self.runner.wait_until_up(self._options.connect_timeout + self.timeout)

    def identified(self, info: ReaderInfo) -> bool:
        """Take the identity of the reader that has answered. Whether it is the one from before."""
        pinned, before = self._options.serial, self.info
        if pinned is not None and pinned.strip() != (info.serial or "").strip():
            raise ConnectError(
                f"{self.label} is {_described(info)}, but serial number {printable(pinned)} was "
                "asked for; connect that reader, or change the serial option"
            )
        self.info = info
        if before and (before.serial, before.model) != (info.serial, info.model):
            swap = f"another reader answers: {_described(info)} in place of {_described(before)}"
            self.warn(ReaderWarning(swap))
            return False
        return True

    async def apply_settings(self, names: Collection[str] | None = None) -> None:
        """Apply these wishes, or all. A refusal is noted, and the others still go."""
        wishes = self.desired.wishes
        for name in sorted((n for n in wishes if names is None or n in names), key=self.wish_order):
            try:
                self.desired.applied(name, await self.apply(name, wishes[name]))
            except NotReadyError:
                raise
            except (CommandError, UnsupportedError) as error:
                self.desired.refused(name, str(error))
        if self.up:
            self.warn_of_shortfalls()

    def require_radio(self) -> None:
        """Raise if a refused setting keeps the radio off."""
        if name := self.desired.bar:
            raise SetupRejectedError(self.shortfalls()[name], fields=(name,))

    def shortfalls(self) -> dict[str, str]:
        """In words, each wish that the present reader has not taken in full."""
        words = {}
        for name, shortfall in self.desired.shortfalls.items():
            words[name] = shortfall.message
            if shortfall.refused:
                words[name] = f"the setting '{name}' is not in force: {shortfall.message}"
            if name == self.desired.bar:
                words[name] += "; the radio stays off until another is set"
        return words

    def warn_of_shortfalls(self) -> None:
        for message in self.shortfalls().values():
            self.warn(ReaderWarning(message))

    def warn(self, warning: ReaderWarning) -> None:
        """Log and publish it, but the same one only once a minute."""
        if not self._connecting:
            self._warnings.give(warning)
        elif warning not in self._found_at_connect[-_MOST_FINDINGS:]:  # to follow `Connected`
            self._found_at_connect = [*self._found_at_connect[-_MOST_FINDINGS:], warning]

    def deliver(self, report: Any, count: int, size: int, watched: float, at: float) -> None:
        """Queue a stream's report, which holds `count` items in `size` bytes and came `at`."""
        if sink := self.radio.sink:
            sink.put(report, count, size, watched)
            if self.recorder:
                self.recorder.write(watched=watched, at=at)

    def beat(self) -> None:
        """Watched time has passed without a report to queue."""
        sink, watched = self.radio.sink, self.machine.clock.seconds
        if sink and sink.beat(self.name, watched) and self.recorder:
            self.recorder.write(watched=watched, at=time.time(), heartbeat=True)

    # What the runner uses

    @property
    def last_heard(self) -> float:
        return self.protocol.last_heard if self._has_protocol else -math.inf

    @property
    def has_connection(self) -> bool:
        return self._has_protocol and self.protocol.is_open

    async def connect(self, *, first: bool = False, reuse: bool = False) -> None:
        self._answered_now = False
        if first:
            self._has_answered = False
        if first and self._options.record is not None:
            await self._start_recording(self._options.record)
        try:
            if not reuse:
                await self._open_connection()
            await self._greet()
        except ConnectError as error:
            if not first and self._answered_now:  # unlike an outage, this needs someone to act
                self._warnings.give(ReaderWarning(str(error)))
            raise
        except Exception as error:  # whatever it is, the next attempt may work
            log.debug("%s: an attempt to connect failed", self.label, exc_info=True)
            raise ConnectError(
                f"{self.label} cannot be opened: {printable(repr(error))}"
            ) from error
        refusal = self.desired.shortfalls.get(REGION)
        if first and refusal and refusal.refused and self.desired.is_from_creation(REGION):
            raise ConnectError(f"{self.label} failed while connecting: {refusal.message}")

    def announce(self) -> None:
        self._warnings.forget()
        found, self._found_at_connect = self._found_at_connect, []
        for warning in found:
            self._warnings.give(warning)
        self.warn_of_shortfalls()

    def lap_broken(self, seconds: float) -> None:
        sink = self.radio.sink
        watched = sink.beat_in_place(self.name, seconds) if sink else None
        if watched is not None and self.recorder:
            self.recorder.write(watched=watched, at=time.time(), heartbeat=True)

    def part(self) -> None:
        if self.has_connection and self._has_answered:  # else it may be no reader at all
            self.send_shutdown()

    def interrupt(self, error: ConnectionLost) -> None:
        if self._has_protocol:
            self.protocol.interrupt(error)

    def revive(self) -> None:
        self.protocol.revive()

    def drop(self, error: ConnectionLost) -> None:
        if self._has_protocol:
            self.protocol.abort(error)

    async def release(self) -> None:
        try:
            if self._has_protocol:
                await self.protocol.close()
            await self.address.endpoint.released()
        except Exception as error:  # a port that has vanished may fail even to close
            log.info("%s: the connection did not close cleanly: %r", self.label, error)

    async def finish(self) -> None:
        try:
            await self.release()
        finally:
            recorder, self.recorder = self.recorder, None
            if recorder:
                await asyncio.to_thread(recorder.close)

    @property
    def _has_protocol(self) -> bool:
        return hasattr(self, "protocol")

    @property
    def _connecting(self) -> bool:
        return self.machine.link in (LinkState.OPENING, LinkState.RECOVERING, LinkState.DOWN)

    async def _start_recording(self, path: str | os.PathLike[str]) -> None:
        def start() -> None:
            self.recorder = Recorder(path, self.address.family, self.name)

        starting = asyncio.get_running_loop().run_in_executor(None, start)
        try:
            await asyncio.shield(starting)
        except asyncio.CancelledError:  # the file must be open before `finish` can close it
            await outlast(starting, self._options.connect_timeout)
            raise
        except OSError as error:
            place = printable(str(path))
            raise ConnectError(f"cannot record to {place}: {error.strerror}") from error

    async def _open_connection(self) -> None:
        def failed(error: ConnectionLost) -> None:
            # An earlier connection may report its end late.
            if protocol is self.protocol and self.runner.link_failed(error) and self.recorder:
                self.recorder.write(lost=str(error))

        self.protocol = protocol = self.new_protocol(
            self.stats, self.timeout, self.recorder, failed
        )
        await self.address.endpoint.connect(protocol, self._options.connect_timeout)

    async def _greet(self) -> None:
        protocol, patience = self.protocol, self._options.connect_timeout
        hint, deadline = self.address.endpoint.silence_hint, now() + patience
        protocol.silence_limit = math.inf
        problem = f"no answer from {self.label} within {patience:g} s; {hint}"
        while True:
            protocol.revive()
            try:
                if await self.probe():
                    self._has_answered = self._answered_now = True
                    await self.handshake()
                    if not protocol.failure:
                        break
            except ConnectError:
                raise
            except (NurError, OSError) as error:
                problem = f"{self.label} failed while connecting: {error}"
                booting = isinstance(error, NotReadyError) or isinstance(protocol.failure, Rebooted)
                if not protocol.is_open:
                    self._answered_now = False
                    raise ConnectError(f"{problem}; {hint}") from error
                if not booting:
                    raise ConnectError(problem) from error
                await asyncio.sleep(_BOOT_POLL_SECONDS)
            if now() >= deadline - CLOCK_SLACK:
                raise ConnectError(problem)
        protocol.silence_limit = 2 * self._options.keepalive - CLOCK_SLACK

    def _settings_changed(self, wished: str | None) -> None:
        self.radio.reconsider()
        if wished:
            self.events.publish(SettingChanged(wished, asyncio.current_task()), by_name_only=True)
            if wished in self.desired.shortfalls:
                self.warn(ReaderWarning(self.shortfalls()[wished]))


def _described(info: ReaderInfo) -> str:
    return printable(f"{info.model} with serial number {info.serial or 'unknown'}")
