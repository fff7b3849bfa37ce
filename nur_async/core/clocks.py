"""Watched time, which is when a stream's radio is known to have run, and stalls of the host.

Only the reader's own word moves watched time. A report says that a round has ended, but not that
the time since the last report was all that round: the reader may have hung, or this process. So a
long gap counts only once rounds of about that length are usual, and a stall of this process never
becomes usual. To count too little merely makes a departure late, while to count too much makes tags
depart that never left.
"""

import math
from collections import deque
from collections.abc import Callable

CLOCK_SLACK = 1e-4  # timers may fire a hair early
TICK = 0.5
"""How often the host shows that it runs. A tick that is as much again late means a stall."""
ALWAYS_BELIEVED = 0.25
"""A gap of up to this many seconds counts whole."""
_REMEMBERED_ROUNDS = 16


class StallDetector:
    """Notices that this process stood still, whether a timer or a report comes first afterwards."""

    def __init__(self, on_stall: Callable[[float, float], None]) -> None:
        """`on_stall` gets the time, and the seconds by which the tick is late."""
        self._on_stall = on_stall
        self._tick_due = math.inf
        self._ended_at = -math.inf

    def tick(self, now: float, another_follows: bool) -> None:
        self.latest_end(now)
        self._tick_due = now + TICK if another_follows else math.inf

    def cancel_tick(self) -> None:
        self._tick_due = math.inf

    def latest_end(self, now: float) -> float:
        """Return when the latest stall ended, which may be now."""
        if (late := now - self._tick_due) > TICK:
            self._ended_at, self._tick_due = now, math.inf
            self._on_stall(now, late)
        return self._ended_at


class WatchedClock:
    def __init__(self, stalls: StallDetector) -> None:
        self._stalls = stalls
        self.seconds = 0.0
        self.last_sign = 0.0
        """When the present round began, as far as the host can tell."""
        self.rounds = 0
        """How many turns of an antenna the reader has reported, failed ones included."""
        self._gaps: deque[float] = deque(maxlen=_REMEMBERED_ROUNDS)

    @property
    def longest_round(self) -> float | None:
        """Among the latest rounds; `None` before the first has ended."""
        return max(self._gaps, default=None)

    def round_ended(self, now: float) -> float:
        """Count the round that has just been reported, and return the watched time."""
        self.rounds += 1
        gap = counted = now - self.last_sign
        if gap > ALWAYS_BELIEVED:
            if self._stalls.latest_end(now) > self.last_sign:
                self.seconds += min(gap, self._usual_round() or ALWAYS_BELIEVED)
                self.last_sign = now
                return self.seconds
            if self._gaps and gap > 2 * (usual := self._usual_round()):
                counted = usual
        self._gaps.append(gap)
        self.seconds += counted
        self.last_sign = now
        return self.seconds

    def round_stopped(self, moment: float) -> None:
        """Count the part of a round that ran before a stop. It is not kept as a round's length."""
        if moment > self.last_sign:
            self.seconds += min(moment - self.last_sign, max(self._usual_round(), ALWAYS_BELIEVED))
            self.last_sign = moment

    def count_until(self, moment: float) -> None:
        """Count the time until then, although no round was reported."""
        self.seconds += max(moment - self.last_sign, 0.0)

    def forget_rounds(self) -> None:
        self._gaps.clear()

    def skip_to(self, now: float) -> None:
        """Leave out the time since the last sign."""
        self.last_sign = now

    def _usual_round(self) -> float:
        return min(sorted(self._gaps)[-2:], default=0.0)  # the longest may have been a hang
