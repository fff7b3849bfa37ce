"""Firmware written as one sequential program, and what runs it on the event loop's timers.

A real module does one thing at a time, and most of its habits follow from that. So the simulated
one is a generator that yields whenever time must pass. It is no task, so none outlives a test.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias, TypeVar

from nur_async.sim.timers import Timers

T = TypeVar("T")
_TIMER = "firmware"


class Wait(NamedTuple):
    """Let `seconds` pass. `until` is asked whenever something happens, and may end the wait."""

    seconds: float
    until: Callable[[], bool] = lambda: False


Steps: TypeAlias = Generator[Wait, None, T]
"""A part of the program that takes time, and then gives a `T`."""


class ProgramRunner:
    """Runs a program for one connection. While `is_frozen`, a wait does not end."""

    def __init__(self, program: Steps[None], timers: Timers, is_frozen: Callable[[], bool]) -> None:
        self._program, self._timers, self._is_frozen = program, timers, is_frozen
        self._wait = Wait(0.0)
        self._expired = True
        self._running = self._wake_pending = False
        self._unfinished: Callable[[], bool] | None = None

    def wake(self) -> None:
        """Check whether the present wait is over, because something has happened."""
        if self._running:  # the program itself caused it
            self._wake_pending = True
            return
        if self._unfinished or self._is_frozen():
            return
        self._wake_pending = True
        while self._wake_pending and not self._unfinished:
            self._wake_pending = False
            if self._expired or self._wait.until():
                self._timers.cancel(_TIMER)
                self._step()
                self._arm()
        self._run_to_end()

    def finish(self, unfinished: Callable[[], bool] = lambda: False) -> None:
        """Run on without waiting for as long as `unfinished`, and then stop for good."""
        self._unfinished = unfinished
        self._timers.cancel(_TIMER)
        if not self._running:
            self._run_to_end()

    def _step(self) -> None:
        self._running, self._expired = True, False
        try:
            self._wait = next(self._program)
        finally:
            self._running = False

    def _arm(self) -> None:
        if not self._unfinished and self._wait.seconds < math.inf:
            self._timers.after(_TIMER, self._wait.seconds, self._expire)

    def _expire(self) -> None:
        self._expired = True
        self.wake()

    def _run_to_end(self) -> None:
        while self._unfinished and self._unfinished():
            self._step()
