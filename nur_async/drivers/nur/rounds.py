"""When a request may go to a NUR reader that runs inventory rounds, and what it costs if not.

A request in mid-round makes the reader throw away the tags that it has found so far, and in
sessions 1 to 3 they stay silent afterwards. But the reader stands still while it waits for a
report's ACK. So a request waits for the next report, and goes out just before its ACK in the same
write. The reader then rests for 50 ms, in which a few more are safe.

A reader that wants no ACKs has no such moment. There the request follows a report at once, when
the round has only just begun, and that round counts as cut.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

_REST_SECONDS = 0.02  # of the reader's 50 ms; the remainder is for the line
_REQUESTS_PER_REST = 8  # so that a loop of calls cannot keep the radio off
_CLOCK_SLACK = 1e-4


class _Hold(Enum):
    NONE = auto()
    WAITING = auto()
    REPORTED = auto()
    """A report has come, and the next round has begun."""
    SAFE = auto()
    """A report has come, and the reader waits for its ACK."""


class Rounds:
    def __init__(
        self,
        hold_until: Callable[[], float | None],
        on_cut: Callable[[float, bool], None],
        on_line_busy: Callable[[float], None] = lambda seconds: None,
    ) -> None:
        """
        Args:
            hold_until: How long a request may wait, or `None` while no rounds run.
            on_cut: Gets the time of a request that may have cost a round, and whether the reader
                reported that round as empty.
            on_line_busy: Gets the seconds that a piece of a long frame took to arrive.
        """
        self.hold_until, self._on_cut, self.line_busy = hold_until, on_cut, on_line_busy
        self._hold = _Hold.NONE
        self._rests_until, self._sent_in_rest = -math.inf, 0
        self._cut_at: float | None = None
        self._cut_was_reported = False
        # Plain attributes, since the protocol reads them for each report.
        self.is_busy = False
        """A request is held, or its effect on the round is not known yet."""
        self.moment_has_come = False
        """The request that was held goes out next, and takes the ACK with it."""

    @property
    def cutting(self) -> bool:
        """Whether an empty report that comes now may be of a round that was cut."""
        return self._cut_at is not None

    def must_hold(self, now: float) -> bool:
        deadline = self.hold_until()
        if deadline is None or self.moment_has_come or now + _CLOCK_SLACK >= deadline:
            return False
        return not (now < self._rests_until and self._sent_in_rest < _REQUESTS_PER_REST)

    def hold(self) -> None:
        self._set(_Hold.WAITING)

    def abandon_hold(self) -> None:
        self._set(_Hold.NONE)

    def reported(self, has_tags: bool, awaits_ack: bool) -> None:
        if has_tags:  # NUR2 and NUR3 finish the round for the first request after an ACK
            self._cut_at = None
        self._cut_was_reported = True
        if self._hold is _Hold.NONE:
            self._set(_Hold.NONE)
        else:
            self._set(_Hold.SAFE if awaits_ack else _Hold.REPORTED)

    def sending(self, now: float) -> None:
        if self._hold is _Hold.SAFE:
            self._rests_until, self._sent_in_rest = now + _REST_SECONDS, 0
        elif self.hold_until() is None:
            self._rests_until = -math.inf
            if not self.is_busy:
                return
        elif now < self._rests_until + _CLOCK_SLACK:
            self._rests_until = now + _REST_SECONDS
            self._sent_in_rest += 1
        elif self._cut_at is None:
            self._cut_at, self._cut_was_reported = now, False
        self._set(_Hold.NONE)

    def replied(self, now: float) -> None:
        if self._cut_at is not None:
            cut_at, self._cut_at = self._cut_at, None
            self._rests_until, self._sent_in_rest = now + _REST_SECONDS, 0
            self._set(self._hold)
            self._on_cut(cut_at, self._cut_was_reported)

    def _set(self, hold: _Hold) -> None:
        self._hold = hold
        self.is_busy = hold is not _Hold.NONE or self._cut_at is not None
        self.moment_has_come = hold in (_Hold.REPORTED, _Hold.SAFE)
