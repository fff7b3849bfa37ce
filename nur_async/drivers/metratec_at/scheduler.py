"""When a stream's silence means that the reader may have restarted, which it never announces."""

from collections.abc import Iterator
from typing import Any

from nur_async.core.link import Link
from nur_async.core.state import Action, Due, RadioState, Scheduler

LONGEST_ROUND = 5.0
_UNKNOWN_ROUND = 0.6  # until the first has ended
_FIRST_MARGIN = 0.5


class SilenceScheduler(Scheduler):
    """The reader reports every round, even an empty one, so a silence of several is suspect."""

    def __init__(self, link: Link[Any]) -> None:
        self._link = link
        self._margin = _FIRST_MARGIN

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
