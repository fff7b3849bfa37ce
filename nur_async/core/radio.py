"""Carrying out what is due on the radio: starting a stream, and undoing what was borrowed.

Whatever changes the reader for a while (a running stream, a mask, a password) first says how to
undo itself. The steps run when its operation ends, or if that was cancelled, from the runner's
task; in any case before the next operation. So no cancellation leaves anything behind.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeAlias

from nur_async._tasks import Notifier, now
from nur_async.core.family import Family
from nur_async.core.flow import StreamState
from nur_async.core.machine import PULSE, Machine, Verdict
from nur_async.core.states import RadioState
from nur_async.errors import (
    CommandTimeout,
    ConnectionLost,
    HardwareError,
    NotReadyError,
    NurError,
    ProtocolError,
    StreamError,
)
from nur_async.events import ReaderWarning

Step: TypeAlias = Callable[[], Awaitable[object]]

STREAM = "stream"
"""The key of the undo step that stops a stream."""
_PASSING_FAULTS = (CommandTimeout, HardwareError, NotReadyError, ProtocolError)

log = logging.getLogger("nur_async.stream")


class Radio:
    """The runner's hands. It changes no state itself, and tells the machine what happened."""

    def __init__(self, family: Family, machine: Machine, changed: Notifier) -> None:
        self._family, self._machine, self._changed = family, machine, changed
        self._steps: dict[str, Step] = {}
        self.flow: StreamState | None = None
        """The stream that the application has open."""
        self.sink: StreamState | None = None
        """The stream that was started last. Late reports are still its own."""
        self._sink_is_at_rest = True
        self._next_pulse: asyncio.TimerHandle | None = None

    def undo_later(self, key: str, step: Step) -> None:
        """Register an undo step, before the change that it undoes. The last one runs first."""
        self._steps.setdefault(key, step)
        self._machine.borrowed()

    def will_undo(self, key: str) -> bool:
        return key in self._steps

    def is_rid_of(self, flow: StreamState) -> bool:
        """Whether all that was done for this stream has been undone."""
        return self.sink is not flow or self._sink_is_at_rest

    def attach(self, flow: StreamState) -> None:
        if self.flow:
            raise StreamError("this reader already runs a stream; leave that one first")
        flow.begun, self.flow = True, flow
        self.reconsider()

    def reconsider(self) -> None:
        """Tell the machine whether the radio is wanted, after anything that bears on that."""
        if self.flow and self.flow.ended:
            ended, self.flow, steps = self.flow, None, len(self._steps)
            ended.job.ended()
            if len(self._steps) > steps:  # leaving the stream waits for these too
                self.sink, self._sink_is_at_rest = ended, False
            elif self._sink_is_at_rest:
                self.sink = None
        flow = self.flow
        held = not flow or flow.full or flow.paused or self._family.desired.bar is not None
        self._machine.want(not held)
        self._changed.notify()

    def forget(self) -> None:
        """The link is lost, and the next handshake undoes everything."""
        self._steps.clear()
        self.sink = None
        self._end_pulse()

    async def start(self) -> None:
        machine, flow = self._machine, self.flow
        assert flow
        if machine.radio is RadioState.ENDED:
            self._family.stats.restarts += 1
        self.sink, self._sink_is_at_rest = flow, False
        machine.starting(now(), first=not flow.has_run)
        self._pulse()
        try:
            await flow.job.start()
        except BaseException as error:
            passing = flow.has_run and isinstance(error, _PASSING_FAULTS)
            machine.start_failed(now(), retry_later=passing)
            if isinstance(error, ConnectionLost) or not isinstance(error, NurError):
                raise
            if passing:
                self._cannot_start(error)
            else:
                flow.end(error)
        else:
            if lap := machine.started(now(), flow.job.cadence):
                self._family.lap_broken(lap)
            flow.has_run = True
        self._changed.notify()

    async def restore(self) -> None:
        log.info("%s: restarting the stream, in case it has stopped unheard", self._family.label)
        self._machine.restoring()
        await self.undo()
        try:
            await self._family.refresh()
        except ConnectionLost:
            raise
        except NurError as error:
            self._machine.restore_failed(now())
            self._cannot_start(error)
        else:
            self._machine.restored()
            self._family.stats.restarts += 1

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
                    if self.sink:
                        self.sink.source_stopped()
        except BaseException as error:
            if isinstance(error, NurError) and not isinstance(error, ConnectionLost):
                self._undo_failed(error)
            else:
                machine.undo_cancelled()
            raise
        else:
            machine.undone()
            self._sink_is_at_rest = True
            if self.sink is not self.flow:
                self.sink = None
        finally:
            self._changed.notify()

    def _pulse(self) -> None:
        self._end_pulse()
        if self._machine.pulse(now()):
            self._next_pulse = asyncio.get_running_loop().call_later(PULSE, self._pulse)

    def _end_pulse(self) -> None:
        if self._next_pulse:
            self._next_pulse.cancel()
            self._next_pulse = None

    def _cannot_start(self, error: NurError) -> None:
        status = getattr(error, "status", None)
        self._family.warn(ReaderWarning(f"the stream cannot start: {error}", status))

    def _undo_failed(self, error: NurError) -> None:
        verdict = self._machine.undo_failed(now())
        if verdict is Verdict.IGNORES_STOP and self.sink:
            self.sink.end(StreamError(f"the reader ignores the stop ({error})"))
        if verdict is not Verdict.RETRY:
            self._family.drop(ConnectionLost(f"the reader is in an unknown state ({error})"))
