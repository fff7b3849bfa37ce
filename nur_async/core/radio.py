"""The stream that a reader runs, and the steps that undo what was changed on it for a while.

Whatever changes the reader for a while (a running stream, a mask, a password) first says how to
undo itself. The steps run when its operation ends, or if that was cancelled, from the runner's
task; in any case before the next operation. So no cancellation leaves anything behind.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeAlias, TypeVar

from nur_async._tasks import now
from nur_async.core.backlog import Overflow
from nur_async.core.clocks import TICK
from nur_async.core.desired import DesiredSettings
from nur_async.core.fan_out import FanOut
from nur_async.core.state import ON_AIR, Machine, RunLimits, UndoFailure
from nur_async.errors import ConnectionLost, NurError, StreamError
from nur_async.events import Event
from nur_async.info import Stats

T = TypeVar("T")
Step: TypeAlias = Callable[[], Awaitable[object]]

STREAM = "stream"
"""The key of the undo step that stops a stream."""


class Job(ABC, Generic[T]):
    """What a stream runs on the reader. `T` is what one report decodes to."""

    code: object = None
    """Tells the link which reports are this job's."""
    event: type[Event] | None = None
    """What its reports are to a subscriber."""
    limits = RunLimits()
    """It is read after each start."""

    @abstractmethod
    async def start(self) -> None:
        """Start it, having first said how to undo each step."""

    @abstractmethod
    def receive(self, report: Any) -> bool:
        """Take a report as it arrives, quickly. Return False to hide it from the application."""

    def ended(self) -> None:
        """Note that the stream has ended, whether or not the reader runs it just now."""

    @abstractmethod
    def decode(self, report: Any, watched: float) -> T: ...


class StreamState(FanOut):
    """A stream as the link sees it: its job, and the backlogs that its reports go to."""

    def __init__(
        self,
        job: Job[Any],
        buffer: int,
        overflow: Overflow,
        stats: Stats,
        on_demand: Callable[["StreamState"], None],
        on_change: Callable[["StreamState"], None],
    ) -> None:
        super().__init__(job.decode, buffer, overflow)
        self.job, self._stats = job, stats
        self._on_demand, self._on_change = on_demand, on_change
        self._was_full = False
        self.link: Any = None
        """The `Link` that it runs on, for what only has a tee of it."""
        self.entered = False
        """It is used with `async with`, so leaving a loop does not end it."""
        self.attached = False
        """It has been given the reader, and never will be again."""
        self.has_run = False
        self.paused = False
        self.recorded_heartbeat: float | None = None

    def demand(self) -> None:
        self._on_demand(self)

    def dropped(self, count: int) -> None:
        self._stats.drops += count

    def needs_changed(self) -> None:
        full = self.full
        if full and not self._was_full:
            self._stats.pauses += 1
        self._was_full = full
        self._on_change(self)


class Radio:
    """Starts and stops streams, and runs undo steps. It tells the machine what happened."""

    def __init__(
        self, machine: Machine, desired: DesiredSettings, drop: Callable[[ConnectionLost], None]
    ) -> None:
        """`drop` cuts the connection, for when undoing keeps failing."""
        self._machine, self._desired, self._drop = machine, desired, drop
        self._steps: dict[str, Step] = {}
        self.stream: StreamState | None = None
        """The stream that the application has open."""
        self.active: StreamState | None = None
        """The stream that was started last. Late reports are still its own."""
        self._active_is_undone = True
        self._next_tick: asyncio.TimerHandle | None = None

    def undo_later(self, key: str, step: Step) -> None:
        """Register an undo step, before the change that it undoes. The last one runs first."""
        self._steps.setdefault(key, step)
        self._machine.overridden()

    def undo_last(self, key: str, step: Step) -> None:
        """Register an undo step that runs after all the others."""
        self._steps = {key: step} | self._steps
        self._machine.overridden()

    def will_undo(self, key: str) -> bool:
        return key in self._steps

    def has_undone(self, stream: StreamState) -> bool:
        """Return whether all that was done for this stream has been undone."""
        return self.active is not stream or self._active_is_undone

    def attach(self, stream: StreamState) -> None:
        if self.stream:
            self.stream.discard_abandoned()
        if self.stream:
            raise StreamError("this reader already runs a stream; leave that one first")
        stream.attached, self.stream = True, stream
        self.update()

    def update(self) -> None:
        """Tell the machine whether the radio is wanted, after anything that bears on that."""
        if self.stream and self.stream.ended:
            ended, self.stream, steps = self.stream, None, len(self._steps)
            ended.job.ended()
            if len(self._steps) > steps:  # leaving the stream waits for these too
                self.active, self._active_is_undone = ended, False
            elif self._active_is_undone:
                self.active = None
        stream = self.stream
        held = not stream or stream.full or stream.paused or self._desired.blocking is not None
        self._machine.want(not held)

    def forget(self) -> None:
        """Drop the undo steps, since the link is lost and the next handshake undoes everything."""
        self._steps.clear()
        self.active = None
        if self._next_tick:
            self._next_tick.cancel()
        self._machine.stalls.cancel_tick()

    async def start(self, stream: StreamState) -> None:
        """Start a run of the open stream. If that raises, tell the machine `start_failed`."""
        self.active, self._active_is_undone = stream, False
        self._tick()
        self._machine.starting(now(), first=not stream.has_run)
        await stream.job.start()
        self._machine.started(now(), stream.job.limits)
        stream.has_run = True

    async def undo(self) -> None:
        machine = self._machine
        machine.undoing(now())
        try:
            while self._steps:
                key = next(reversed(self._steps))
                await self._steps[key]()
                self._steps.pop(key, None)
                if key == STREAM:
                    machine.stopped(now())
                    if self.active:
                        self.active.source_stopped()
        except BaseException as error:
            if isinstance(error, NurError) and not isinstance(error, ConnectionLost):
                self._undo_failed(error)
            else:
                machine.undo_cancelled()
            raise
        machine.undone()
        self._active_is_undone = True
        if self.active is not self.stream:
            self.active = None

    def _undo_failed(self, error: NurError) -> None:
        failure = self._machine.undo_failed(now())
        if failure is UndoFailure.IGNORES_STOP and self.active:
            self.active.end(StreamError(f"the reader ignores the stop ({error})"))
        if failure is not UndoFailure.RETRY:
            self._drop(ConnectionLost(f"the reader is in an unknown state ({error})"))

    def _tick(self) -> None:
        if self._next_tick:
            self._next_tick.cancel()
        machine = self._machine
        is_needed = machine.wanted or machine.radio in ON_AIR
        machine.stalls.tick(now(), another_follows=is_needed)
        if is_needed:
            self._next_tick = asyncio.get_running_loop().call_later(TICK, self._tick)
