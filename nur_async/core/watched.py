"""The clock that counts the seconds in which a stream's radio is known to have run.

Only the reader's own word moves it. A report says that a round has ended, but not that the time
since the last report was all that round: the reader may have hung, or this process. So a long gap
counts only once rounds of about that length are the habit, and a stall of this process never
becomes one. To count too little merely makes a departure late, while to count too much makes tags
depart that never left.
"""

import math
from collections import deque

ALWAYS_BELIEVED = 0.25
"""A gap of up to this many seconds counts whole."""
_REMEMBERED_ROUNDS = 16


class WatchedClock:
    def __init__(self) -> None:
        self.seconds = 0.0
        self.last_sign = 0.0
        """When the present round began, as far as the host can tell."""
        self._gaps: deque[float] = deque(maxlen=_REMEMBERED_ROUNDS)
        self._host_due = math.inf
        self._stall_ended = -math.inf

    @property
    def longest_round(self) -> float | None:
        """Among the latest rounds; `None` before the first has ended."""
        return max(self._gaps, default=None)

    def round_ended(self, now: float) -> None:
        gap = counted = now - self.last_sign
        if gap > ALWAYS_BELIEVED:
            self._notice_stall(now)
            if self._stall_ended > self.last_sign:
                self.seconds += min(gap, self._usual_round() or ALWAYS_BELIEVED)
                self.last_sign = now
                return
            if self._gaps and gap > 2 * (usual := self._usual_round()):
                counted = usual
        self._gaps.append(gap)
        self.seconds += counted
        self.last_sign = now

    def round_stopped(self, moment: float) -> None:
        """The reader was running until it was stopped then. That is no length of a round."""
        if moment > self.last_sign:
            self.seconds += min(moment - self.last_sign, max(self._usual_round(), ALWAYS_BELIEVED))
            self.last_sign = moment

    def host_runs(self, now: float, next_by: float) -> None:
        """This process has stalled unless it says so again by `next_by`."""
        self._notice_stall(now)
        self._host_due = next_by

    def count_until(self, moment: float) -> None:
        """The radio ran until then, although no round was reported."""
        self.seconds += max(moment - self.last_sign, 0.0)

    def forget_rounds(self) -> None:
        self._gaps.clear()

    def skip_to(self, now: float) -> None:
        """Nothing since the last sign counts."""
        self.last_sign = now

    def _usual_round(self) -> float:
        return min(sorted(self._gaps)[-2:], default=0.0)  # the longest may have been a hang

    def _notice_stall(self, now: float) -> None:
        if now > self._host_due:
            self._stall_ended, self._host_due = now, math.inf
