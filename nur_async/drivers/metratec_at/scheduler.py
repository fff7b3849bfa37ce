"""A stream's timing: when silence may be a restart, and when a command must wait for its rounds."""

import math
from collections.abc import Callable, Iterator, Sized
from typing import Any

from nur_async.core.link import Link
from nur_async.core.state import LONGEST_ABSENCE, Action, Due, RadioState, Scheduler

LONGEST_ROUND = 5.0
_UNKNOWN_ROUND = 0.6  # until the first has ended
_FIRST_MARGIN = 0.5


class MetratecAtScheduler(Scheduler):
    """The reader reports every round, even an empty one, so a silence of several is suspect.

    A stop costs it the round that it is in, and each start begins at the first antenna.
    """

    def __init__(self, link: Link[Any], antennas: Callable[[], Sized]) -> None:
        self._link, self._antennas = link, antennas
        self._margin = _FIRST_MARGIN
        self._started_at = self._served_at = -math.inf
        self._rounds_at_start = 0

    def run_starting(self, now: float, first: bool, resumed: bool) -> None:
        if first or self._has_served_all():
            self._served_at = now
        self._started_at = now
        self._rounds_at_start = 0 if first else self._link.machine.clock.rounds

    def hold_operations_until(self) -> float:
        """Wait for every antenna's turn, once commands have kept one from it for too long."""
        is_starved = self._started_at - self._served_at >= LONGEST_ABSENCE
        is_running = self._link.machine.radio is RadioState.RUNNING
        if is_starved and is_running and not self._has_served_all():
            return min(self._started_at + LONGEST_ROUND, self.suspect_at())
        return -math.inf

    def _has_served_all(self) -> bool:
        return self._link.machine.clock.rounds - self._rounds_at_start >= len(self._antennas())

    def due(self) -> Iterator[Due]:
        if self._link.machine.radio is RadioState.RUNNING:
            yield Due(self.suspect_at(), Action.RESTORE)

    def suspect_at(self) -> float:
        """Return the time by which a running stream should have sent something."""
        clock = self._link.machine.clock
        longest = _UNKNOWN_ROUND if clock.longest_round is None else clock.longest_round
        return max(clock.last_sign, self._link.last_heard) + 2 * longest + self._margin

    def was_only_slow(self) -> None:
        """Wait longer from now on, since each needless check cuts a round."""
        self._margin = min(2 * self._margin, LONGEST_ROUND)
