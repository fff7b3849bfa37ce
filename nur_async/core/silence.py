"""How long to bear a silent stream, on a reader that drops its round when it is asked anything.

Silence has three causes that look alike: the round is long, the reader has ended the stream
without a word, or it is of a kind that does not report an empty field. Asking settles it, at the
price of the round. So the waits follow Luby's sequence (1, 1, 2, 1, 1, 2, 4), which finds a dead
stream soon and still lets a round of unknown length finish in the end.
"""

FIRST_PATIENCE = 4.0
LONGEST_PATIENCE = 20.0
QUIET_PATIENCE = 1.5
"""How long a request waits for a round's end on a reader that is known to be quiet."""
_LADDER = (1, 1, 2, 1, 1, 2, 4)


class Silence:
    """What one connection has shown of its reader's habits."""

    def __init__(self, keepalive: float) -> None:
        self._shortest = min(keepalive, FIRST_PATIENCE)
        self._in_a_row = 0
        self.reports_empty_rounds = False
        self.is_habit = False
        """The reader says nothing over an empty field, so its silence is no fault."""

    def patience(self, longest_round: float | None) -> float:
        """Seconds from the last sign until the reader is asked."""
        base = FIRST_PATIENCE if longest_round is None else max(self._shortest, 2 * longest_round)
        return min(base * _LADDER[self._in_a_row % len(_LADDER)], LONGEST_PATIENCE)

    def request_patience(self, longest_round: float | None) -> float:
        """Seconds from the last sign for which a request waits for the end of the round."""
        patience = self.patience(longest_round)
        if self.is_habit:
            return min(max(QUIET_PATIENCE, 2 * (longest_round or 0)), patience)
        return patience

    def broken(self, by_empty_round: bool) -> None:
        self._in_a_row = 0
        if by_empty_round:
            self.reports_empty_rounds, self.is_habit = True, False

    def outlasted(self, round_was_running: bool) -> None:
        """The patience ran out, and the reader answered."""
        self._in_a_row += 1
        if round_was_running:  # even the doubled wait was too short, so the rounds never end
            self.is_habit |= self._in_a_row > 2
        elif not self.reports_empty_rounds:  # a stream that was started afresh was silent too
            self.is_habit |= self._in_a_row > 1

    def explained(self) -> None:
        """The reader has named a fault, so this silence says nothing of its habits."""
        self._in_a_row = 0
