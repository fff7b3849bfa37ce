"""A connection to one reader, as commands and streams use it.

A family subclasses `Link` with its handshake and its commands. runner.py has the task that
connects, reconnects and closes it.
"""

import asyncio
import contextlib
import contextvars
import logging
import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from nur_async import _checks as check
from nur_async._marks import advising_with
from nur_async._tasks import Notifier, WrongLoopError, backoff, now, require_loop
from nur_async._text import printable
from nur_async.core.capture import Recorder
from nur_async.core.clocks import CLOCK_SLACK
from nur_async.core.conditions import Conditions, ConditionsChanged
from nur_async.core.desired import DesiredSettings, OutputLevel
from nur_async.core.exchange import Exchanger, Rebooted
from nur_async.core.notifications import Hub, Warnings
from nur_async.core.radio import Radio, StreamState
from nur_async.core.settings import FamilySettings
from nur_async.core.state import LinkState, Machine, Policy, RadioState
from nur_async.errors import (
    CommandError,
    ConnectError,
    ConnectionLost,
    NotReadyError,
    NurError,
    SetupRejectedError,
    UnsupportedError,
)
from nur_async.events import Connected, Disconnected, ReaderWarning
from nur_async.info import ConditionKind, ReaderInfo, Stats
from nur_async.transport.endpoint import Endpoint

P = TypeVar("P", bound=Exchanger[Any, Any])

PROBE_SECONDS = 0.5
NOT_OPEN = "the reader is not open"
CLOSED = "the reader is closed"
LOOP_ENDED = "the reader was closed when its event loop ended"
_MOST_EARLY_WARNINGS = 16
_CYCLE_POLL = 0.005  # a notification would cost time at every report
_RESERVATION_TIMEOUTS = 3

_reservation: contextvars.ContextVar[object] = contextvars.ContextVar("reservation", default=None)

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


class PinHooks:
    """What a link needs of its pins, each inside a turn or a handshake. pins.py has the rest."""

    async def read_inputs(self) -> None:
        """Read the inputs that are in use, and publish each edge that was missed."""

    async def restore(self, level: OutputLevel) -> None:
        """Drive an output to its desired level."""

    async def end_pulses(self) -> None:
        """End the pulses that are under way, before closing."""


class Link(ABC, Generic[P]):
    protocol: P

    def __init__(self, address: Address, options: Options) -> None:
        self.address, self.options = address, options
        self.name, self.timeout = options.name, options.timeout
        self.label = printable(options.name or address.url)
        self.info: ReaderInfo | None = None
        self.stats = Stats()
        self.events = Hub(self.stats)
        self.recorder: Recorder | None = None
        self.settings = FamilySettings()
        self.pins = PinHooks()
        self.desired = DesiredSettings(self._desired_changed)
        self.conditions = Conditions(self.label, self._conditions_changed)
        self.changed = Notifier()
        """Wakes whoever waits for a state of the link or the radio."""
        policy = Policy(
            reconnect=options.reconnect,
            can_reopen=address.endpoint.can_reconnect,
            keepalive=options.keepalive,
            timeout=options.timeout,
            connect_timeout=options.connect_timeout,
            delays=backoff,
        )
        self.machine = Machine(policy, self.changed.notify)
        self.radio = Radio(self.machine, self.desired, self.drop)
        self.turn = asyncio.Lock()
        self.outage = NOT_OPEN
        """Why the link is not up."""
        self.loop: asyncio.AbstractEventLoop | None = None
        """The event loop in which the reader is open."""
        self.has_answered = False
        """Since it was opened. Until then it may be no reader at all."""
        self.supervised = False
        """Its owner opens it again whenever it has closed, so subscriptions go on."""
        self._has_connected = False
        self._process = 0
        self._reserved_by: object = None
        self.warnings = Warnings(self.label, self.events)
        self._early_warnings: list[ReaderWarning] = []

    # What a family provides

    @abstractmethod
    def new_protocol(self, *shared: Any) -> P: ...

    @abstractmethod
    async def probe(self) -> bool:
        """Try once, briefly, to get the attention of a reader in any state."""

    @abstractmethod
    async def handshake(self) -> None:
        """Stop whatever the reader runs, and call `identified` and then `apply_desired`."""

    @abstractmethod
    async def apply(self, name: str, value: Any) -> str | None:
        """Send one desired setting in this reader's terms. Return how the result falls short."""

    @abstractmethod
    async def prove_alive(self) -> None: ...

    @abstractmethod
    async def refresh(self) -> None:
        """Make up for a reboot that may have gone unnoticed."""

    @abstractmethod
    async def shut_down(self) -> None:
        """Turn the radio off before closing."""

    @abstractmethod
    def send_shutdown(self) -> None:
        """Send the commands of `shut_down` without waiting for their replies."""

    async def check_faults(self) -> None:
        """Ask the reader what is wrong with it, inside a turn, and update `conditions`."""

    def setting_rank(self, name: str) -> int:
        """Return when a setting is restored. Within a rank, they go in the order of asking."""
        return 0

    # Turns

    @property
    def up(self) -> bool:
        return self.machine.link is LinkState.UP

    def operation(self, needs_radio: bool = True) -> contextlib.AbstractAsyncContextManager[None]:
        """Take the sole use of the reader, in the order of asking. A stream pauses if need be."""
        return _Operation(self, needs_radio)

    @contextlib.asynccontextmanager
    async def rebooting(self, announced_within: float) -> AsyncIterator[None]:
        """Run an operation that restarts the reader, and wait until that is ready again."""
        async with self.operation():
            self.machine.reboot_expected = True
            try:
                yield
                await self.changed.until(lambda: not self.up, now() + announced_within)
            finally:
                self.protocol.interrupt(Rebooted("the reader was told to restart"))
        await self.wait_until_up(self.options.connect_timeout + self.timeout)

    @contextlib.contextmanager
    def reserved(self) -> Iterator[None]:
        """Make operations wait for the block, except those of this task and its children."""
        self._reserved_by = object()
        token = _reservation.set(self._reserved_by)
        try:
            yield
        finally:
            _reservation.reset(token)
            self._reserved_by = None
            self.changed.notify()

    async def wait_for_earlier_operations(self) -> None:
        async with self.turn:
            pass

    async def wait_until_up(self, timeout: float) -> None:
        def settled() -> bool:
            coming = self.machine.will_recover or self.machine.link is LinkState.OPENING
            return self.up or not (coming or self._awaits_first_attempt)

        if self._awaits_first_attempt:
            timeout += self.options.connect_timeout
        await self.changed.until(settled, now() + timeout)
        if not self.up:
            raise self._not_connected()

    async def take_turn(self, needs_radio: bool) -> asyncio.Lock:
        self.check_loop()
        if not self.up:
            await self.wait_until_up(self.timeout)
        if self._reserved_by and self._reserved_by is not _reservation.get():
            deadline = now() + _RESERVATION_TIMEOUTS * self.timeout
            if not await self.changed.until(lambda: not self._reserved_by, deadline):
                raise NotReadyError(f"{self.label} is still being set up; try again")
        turn = self.turn
        await turn.acquire()
        try:
            self._require_up()
            if self.machine.must_undo_before(needs_radio):
                scheduler = self.machine.scheduler
                while (deadline := scheduler.hold_operations_until()) > now() + CLOCK_SLACK:
                    await self.changed.wait(min(deadline, now() + _CYCLE_POLL))
                    self._require_up()
                await self.radio.undo()
        except BaseException:
            turn.release()
            raise
        return turn

    async def end_turn(self, turn: asyncio.Lock, undo: bool) -> None:
        """Give the reader to the next in line. Without `undo`, that is left to the runner."""
        try:
            if undo and self.machine.radio is RadioState.RESTORE_PENDING:
                with contextlib.suppress(NurError):  # the runner tries again
                    await self.radio.undo()
        finally:
            turn.release()
            if self.machine.wanted:
                self.machine.operation_ended(now())

    @property
    def _awaits_first_attempt(self) -> bool:
        return self.supervised and self.outage == NOT_OPEN

    def _not_connected(self) -> ConnectionLost:
        message = f"{self.label} is not connected: {self.outage}"
        if self._awaits_first_attempt:
            return ConnectionLost(f"{self.label} is not connected yet")
        if self.outage == NOT_OPEN:
            return advising_with(ConnectionLost, f"{message}; use ")
        return ConnectionLost(message)

    def _require_up(self) -> None:
        if not self.up:
            raise ConnectionLost(self.outage)

    # Identity and settings

    def identified(self, info: ReaderInfo) -> bool:
        """Take the identity of the reader that has answered. Return False if it is a new one."""
        pinned, before = self.options.serial, self.info
        if pinned is not None and pinned.strip() != (info.serial or "").strip():
            raise ConnectError(
                f"{self.label} is {_described(info)}, but serial number {printable(pinned)} was "
                "asked for; connect that reader, or change the serial option"
            )
        self.info = info
        if before and (before.serial, before.model) != (info.serial, info.model):
            swap = f"another reader answers: {_described(info)} in place of {_described(before)}"
            self.conditions.end_faults()
            self.warn(ReaderWarning(swap))
            return False
        return True

    async def apply_desired(self, names: Collection[str] | None = None) -> None:
        """Apply these desired settings, or all. A refusal is noted, and the others still go."""
        values = self.desired.values
        chosen = [name for name in values if names is None or name in names]
        levels = [name for name in chosen if isinstance(values[name], OutputLevel)]
        others = sorted((name for name in chosen if name not in levels), key=self.setting_rank)
        for name in others + levels:  # a pin must be an output before it can be driven
            try:
                if name in levels:
                    await self.pins.restore(values[name])
                    self.desired.applied(name, None)
                else:
                    self.desired.applied(name, await self.apply(name, values[name]))
            except NotReadyError:
                raise
            except (CommandError, UnsupportedError) as error:
                self.desired.refused(name, str(error))
        if self.up:
            self._warn_of_unmet()

    def require_radio(self) -> None:
        """Raise if a refused setting keeps the radio off."""
        if name := self.desired.blocking:
            raise SetupRejectedError(self.desired.describe_unmet()[name], fields=(name,))

    def _desired_changed(self, made: str | None) -> None:
        self.radio.update()
        unmet = self.desired.describe_unmet()
        self.conditions.set_unmet(unmet)
        if made in unmet:
            self.warn(ReaderWarning(unmet[made]))

    # Warnings and conditions

    def warn(self, warning: ReaderWarning, at_once: bool = False) -> None:
        """Log and publish it, but the same one only once a minute.

        While the link connects it waits, to follow `Connected`, unless it is wanted `at_once`.
        """
        connecting = (LinkState.OPENING, LinkState.RECOVERING, LinkState.DOWN)
        if at_once or self.machine.link not in connecting:
            if self.warnings.give(warning) and self.recorder:
                self.recorder.write(warning=warning.message)
        elif warning not in self._early_warnings:
            self._early_warnings = [*self._early_warnings[-_MOST_EARLY_WARNINGS:], warning]

    def fault(
        self, kind: ConditionKind, warning: ReaderWarning, antenna: int | None = None
    ) -> None:
        """Warn of a fault that lasts, which `conditions` then has until it ends."""
        if self.conditions.report(kind, warning.message, antenna):
            self.warn(warning)

    def _warn_of_unmet(self) -> None:
        for message in self.desired.describe_unmet().values():
            self.warn(ReaderWarning(message))

    def _conditions_changed(self) -> None:
        self.events.publish(ConditionsChanged(), by_name_only=True)
        if self.recorder:
            self.recorder.write(conditions=[one.message for one in self.conditions.current])

    # Streams

    def attach(self, stream: StreamState) -> None:
        """Give the reader to a stream, which then runs whenever it can. A failure ends it."""
        self.check_loop()
        if stream.attached:
            return
        try:
            if not (self.up or self.machine.will_recover):
                raise self._not_connected()
            self.radio.attach(stream)
        except BaseException:
            stream.end()
            raise
        stream.runs_in(asyncio.get_running_loop())
        self.stream_changed(stream)
        if self.desired.blocking:
            self._warn_of_unmet()

    def stream_changed(self, stream: StreamState) -> None:
        if stream is not self.radio.stream:
            return
        # A busy field gives no heartbeats, so a replay could not tell that they were wanted.
        if self.recorder and (heartbeat := stream.heartbeat) != stream.recorded_heartbeat:
            stream.recorded_heartbeat = heartbeat
            self.recorder.write(heartbeat_every=heartbeat)
        self.radio.update()

    def deliver(
        self, report: Any, count: int, size: int, watched: float, at: float, began: float = math.inf
    ) -> None:
        """Queue a stream's report of `count` items in `size` bytes.

        It came `at` that `time.time()`, and its tags' timestamps count from `began`.
        """
        if stream := self.radio.active:
            stream.put(report, count, size, watched)
            if self.recorder:
                known = {"began": began} if count and began < at else {}
                self.recorder.write(watched=watched, at=at, **known)

    def heartbeat_if_due(self) -> None:
        """Tell the stream that watched time has passed without a report to queue."""
        stream, watched = self.radio.active, self.machine.clock.seconds
        if stream and stream.heartbeat_if_due(self.name, watched) and self.recorder:
            self.recorder.write(watched=watched, at=time.time(), heartbeat=True)

    def mark_interruption(self, cycle: float) -> None:
        """Tell the stream that it goes on with any antenna. A `cycle` of them takes so long."""
        stream = self.radio.active
        watched = stream.mark_interruption(self.name, cycle) if stream else None
        if watched is not None and self.recorder:
            self.recorder.write(watched=watched, at=time.time(), heartbeat=True)

    # The connection's life

    @property
    def last_heard(self) -> float:
        return self.protocol.last_heard if self.has_protocol else -math.inf

    @property
    def has_protocol(self) -> bool:
        return hasattr(self, "protocol")

    @property
    def blind_for(self) -> float:
        """Seconds since the reader was last heard, during an outage."""
        since = self.machine.blind_since
        return self.loop.time() - since if self.loop and since is not None else 0.0

    @property
    def is_inherited(self) -> bool:
        """Whether it was open when this process was forked, and so is the parent's."""
        return self.loop is not None and self._process != os.getpid()

    def check_loop(self) -> None:
        """Raise if the reader belongs to another event loop. One that has ended gives it up."""
        if self.loop is None or self.loop is asyncio.get_running_loop():
            return
        if self.is_inherited:
            raise WrongLoopError(
                f"{self.label} is open in the parent process, and a forked child cannot use it"
            )
        require_loop(self.loop)
        with contextlib.suppress(RuntimeError):  # nothing can be scheduled on that loop
            self.closing(LOOP_ENDED)
            self.shut_down_at_once()
            self.drop(ConnectionLost(LOOP_ENDED))
        self.closed()

    def begin_supervision(self) -> None:
        """Note that an owner is about to open it, and opens it again whenever it has closed."""
        self.supervised = self.address.endpoint.can_reconnect
        if self.supervised and self.loop is None:
            self.outage = NOT_OPEN
            self.events.reopen()

    def end_supervision(self) -> None:
        was_supervised, self.supervised = self.supervised, False
        if was_supervised and self.loop is None:
            self.outage = CLOSED
            self.events.end()
            self.changed.notify()

    def opening(self) -> None:
        """Bind the link to the running event loop, or raise if it is open already."""
        if not self.machine.open():
            raise advising_with(
                ConnectError, f"{self.label} is already open; share the one ", " block"
            )
        self.loop = self.events.loop = asyncio.get_running_loop()
        self.turn, self.outage = asyncio.Lock(), NOT_OPEN
        self.has_answered = self._has_connected = False
        self._process = os.getpid()
        self.events.reopen()

    def connected(self) -> None:
        blind = self.machine.connected(now())
        self._has_connected = True
        self.stats.blind_seconds += blind
        log.info("%s: connected", self.label)
        self.events.publish(Connected(blind))
        self.warnings.forget()
        early, self._early_warnings = self._early_warnings, []
        for warning in early:
            self.warn(warning, at_once=True)
        self._warn_of_unmet()

    def failed(self, error: ConnectionLost) -> None:
        """Begin an outage, unless one has begun."""
        machine = self.machine
        if machine.link is LinkState.CLOSING:  # the shutdown has yet to undo
            return
        self.radio.forget()
        if not (self.loop and machine.failed(self.loop.time(), self.last_heard)):
            return
        self.outage = str(error)
        level = logging.INFO if machine.reboot_expected else logging.WARNING
        log.log(level, "%s: %s", self.label, error)
        self.events.publish(Disconnected(self.outage))
        if self.recorder:
            self.recorder.write(lost=self.outage)

    def drop(self, error: ConnectionLost) -> None:
        """Fail every request, and cut the connection."""
        if self.has_protocol:
            self.protocol.abort(error)

    def closing(self, reason: str) -> None:
        """Fail every request, and take no more."""
        if self.machine.close():
            self.outage = reason
            if self.has_protocol:
                self.protocol.interrupt(ConnectionLost(reason))

    def shut_down_at_once(self) -> None:
        if self.has_protocol and self.protocol.is_open and self.has_answered:
            self.send_shutdown()

    def end_streams(self) -> None:
        reason = None if self.outage == CLOSED else self.outage
        self.radio.forget()
        if stream := self.radio.stream:
            stream.end(ConnectionLost(reason) if reason else None)
        if self._has_connected and not self.supervised:  # else `open` may be tried again
            self.events.end(reason)
            self.changed.notify()

    def closed(self) -> None:
        """Free the link of its event loop, now that the connection is released."""
        if self.machine.link is not LinkState.LOST:
            self.closing(LOOP_ENDED)  # if the runner was cancelled before its first step
        self.end_streams()
        self.conditions.end_faults()
        self.machine.released()
        self.loop = self.events.loop = None


class _Operation:
    """A caller's turn. It is a class since `asynccontextmanager` adds a tenth to a short call."""

    __slots__ = ("_link", "_needs_radio", "_turn")

    def __init__(self, link: Link[Any], needs_radio: bool) -> None:
        self._link, self._needs_radio = link, needs_radio

    async def __aenter__(self) -> None:
        self._turn = await self._link.take_turn(self._needs_radio)

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._link.end_turn(self._turn, kind is None or issubclass(kind, CommandError))


def _described(info: ReaderInfo) -> str:
    return printable(f"{info.model} with serial number {info.serial or 'unknown'}")
