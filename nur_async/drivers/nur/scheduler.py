"""All of NUR's timing: safe moments, ACKs, silence, antenna cycles, lost rounds and host stalls.

It all follows from three things that the firmware does. A request in mid-round makes the reader
throw away the tags that it has found so far, which in sessions 1 to 3 then stay silent. A setup
write or a tag access makes it lose its place among the antennas. And it can end a stream without a
word: after a supply dip, a restart, or 3.5 s without an ACK.

There is no I/O and no clock here. The protocol and the stream's job say what happened and when.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from enum import Enum, auto

from nur_async.core.clocks import CLOCK_SLACK, TICK
from nur_async.core.state import (
    ON_AIR,
    PROMPT_ANSWER,
    START_RETRY,
    Action,
    Due,
    Machine,
    RadioState,
    Scheduler,
)
from nur_async.drivers.nur.wire.notifications import RECORDS_START
from nur_async.drivers.nur.wire.records import latest_timestamp

FIRST_PATIENCE = 4.0
LONGEST_PATIENCE = 20.0
QUIET_PATIENCE = 1.5
"""How long a request waits for a round's end on a reader that is known to be quiet."""
LONGEST_CYCLE = 5.0
"""For so long after a stream has resumed, operations wait until each antenna has had a turn."""
CHECK_EVERY = 5.0
SOONEST_CHECK = 3.0
"""The least time between two checks for faults, when rounds fail."""
SLOW_ROUND_TRIP, QUICK_ROUND_TRIP = 0.004, 0.002
"""A link is slow from above the first until below the second."""
_TIMED_REPLIES = 3
_LUBY = (1, 1, 2, 1, 1, 2, 4)
_REST_SECONDS = 0.02  # of the reader's 50 ms; the remainder is for the line
_REST_AFTER_REQUEST, _SLOW_START = 0.05, 0.11
_REQUESTS_PER_REST = 8  # so that a loop of calls cannot keep the radio off
_RESEND_EVERY, _ACK_PATIENCE = 0.5, 3.5  # a reader sends a report 7 times
# The longest that a restart waits for the end of a round.
_AFTER_OVERDUE_ACK, _AFTER_REBOOT, _AFTER_FAULT = 0.3, 1.0, 3.0


class _Hold(Enum):
    NONE = auto()
    WAITING = auto()
    REPORTED = auto()
    """A report has come, and the next round has begun."""
    SAFE = auto()
    """A report has come, and the reader waits for its ACK."""


class SafeMoments:
    """When a request may go out during a stream, and whether one has cost a round.

    The reader stands still while it waits for a report's ACK. So a request waits for the next
    report, and goes out just before its ACK in the same write. The reader then rests for 50 ms, in
    which a few more are safe.

    A reader that wants no ACKs has no such moment. There the request follows a report at once, when
    the round has only just begun, and that round counts as cut.
    """

    def __init__(
        self,
        hold_until: Callable[[], float | None],
        on_cut: Callable[[float, float, bool], None],
    ) -> None:
        """Make one for each connection.

        Args:
            hold_until: How long a request may wait, or `None` while no rounds run.
            on_cut: Gets the times of a request that may have cost a round and of its reply, and
                whether the reader reported that round as empty.
        """
        self.hold_until, self._on_cut = hold_until, on_cut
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
        if deadline is None or self.moment_has_come or now + CLOCK_SLACK >= deadline:
            return False
        return not (now < self._rests_until and self._sent_in_rest < _REQUESTS_PER_REST)

    def hold(self) -> None:
        self._set(_Hold.WAITING)

    def abandon_hold(self) -> None:
        self._set(_Hold.NONE)

    def reported(self, has_tags: bool, awaits_ack: bool) -> None:
        if (
            has_tags and awaits_ack
        ):  # NUR2 and NUR3 finish the round for the first request after an ACK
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
        elif now < self._rests_until + CLOCK_SLACK:
            self._rests_until = now + _REST_SECONDS
            self._sent_in_rest += 1
        elif self._cut_at is None:
            self._cut_at, self._cut_was_reported = now, False
        self._set(_Hold.NONE)

    def replied(self, now: float, round_trip: float = 0.0) -> None:
        if self._cut_at is not None:
            cut_at, self._cut_at = self._cut_at, None
            self._rests_until, self._sent_in_rest = now - round_trip + _REST_SECONDS, 0
            self._set(self._hold)
            self._on_cut(cut_at, now, self._cut_was_reported)

    def _set(self, hold: _Hold) -> None:
        self._hold = hold
        self.is_busy = hold is not _Hold.NONE or self._cut_at is not None
        self.moment_has_come = hold in (_Hold.REPORTED, _Hold.SAFE)


class Silence:
    """How long to wait for a silent stream, from what this connection has shown of its reader.

    Silence has three causes that look alike: the round is long, the reader has ended the stream
    without a word, or it is of a kind that does not report an empty field. Asking settles it, at
    the price of the round. So the waits follow Luby's sequence (1, 1, 2, 1, 1, 2, 4), which finds a
    dead stream soon and still lets a round of unknown length finish in the end.
    """

    def __init__(self, keepalive: float) -> None:
        self._shortest = min(keepalive, FIRST_PATIENCE)
        self.in_a_row = 0
        self.reports_empty_rounds = False
        self.is_normal = False
        """The reader says nothing over an empty field, so its silence is no fault."""

    def patience(self, longest_round: float | None) -> float:
        """Return the seconds from the last sign until the reader is asked."""
        base = FIRST_PATIENCE if longest_round is None else max(self._shortest, 2 * longest_round)
        return min(base * _LUBY[self.in_a_row % len(_LUBY)], LONGEST_PATIENCE)

    def request_patience(self, longest_round: float | None) -> float:
        """Return the seconds from the last sign for which a request waits for a round's end."""
        patience = self.patience(longest_round)
        if self.is_normal:
            return min(max(QUIET_PATIENCE, 2 * (longest_round or 0)), patience)
        return patience

    def broken(self, by_empty_round: bool) -> None:
        self.in_a_row = 0
        if by_empty_round:
            self.reports_empty_rounds, self.is_normal = True, False

    def outlasted(self, round_was_running: bool) -> None:
        """Note that the patience ran out, and that the reader answered."""
        self.in_a_row += 1
        if round_was_running:  # even the doubled wait was too short, so the rounds never end
            self.is_normal |= self.in_a_row > 2
        elif not self.reports_empty_rounds:  # a stream that was started afresh was silent too
            self.is_normal |= self.in_a_row > 1

    def explained(self) -> None:
        """Start counting anew, since a named fault explains this silence."""
        self.in_a_row = 0


class RoundTrip:
    """The link's round trip: the least of the latest few, since a reply may wait for a round."""

    def __init__(self) -> None:
        self._taken: deque[float] = deque(maxlen=_TIMED_REPLIES)
        self._waited: deque[float] = deque(maxlen=_TIMED_REPLIES)
        self.seconds = 0.0
        self.is_slow = False

    def note(self, seconds: float, host_busy: float) -> None:
        """Take a reply's delay, of which the host spent `host_busy` seconds on other work.

        A busy host is no slow link: it needs the ACKs, which make its readers wait for it.
        """
        self._taken.append(seconds)
        self._waited.append(seconds - host_busy)
        self.seconds = min(self._taken)
        self.is_slow = min(self._waited) > (QUICK_ROUND_TRIP if self.is_slow else SLOW_ROUND_TRIP)


class RoundTimer:
    """When the round of each report began, from which the timestamps of its tags count.

    A round begins when the reader has the ACK of the last report, or without ACKs when it has sent
    that. The reader may rest first, and then only the round's usual length can tell.
    """

    def __init__(self, round_trip: RoundTrip) -> None:
        self._round_trip = round_trip
        self.period = 0.0
        """A round may begin as late as this after the last one began."""
        self.rests_when_busy = False
        """It does so after a round with tags too."""
        self.is_slow_to_start = False
        """Its radio takes a while to come on, after a start and after each request."""
        self._free_at = self._first_byte_at = self._length = 0.0
        self._rests_to_come = 0

    def started(self, now: float) -> None:
        self._free_at = now - self._round_trip.seconds / 2 + _SLOW_START * self.is_slow_to_start
        self._rests_to_come = 0

    def replied(self, now: float) -> None:
        rest = _SLOW_START if self.is_slow_to_start else _REST_AFTER_REQUEST
        self._free_at = max(self._free_at, now - self._round_trip.seconds / 2 + rest)

    def acknowledged_again(self, now: float) -> None:
        self._free_at = now + self._round_trip.seconds / 2

    def frame_began(self, now: float) -> None:
        self._first_byte_at = now

    def reported(self, now: float, body: bytes, awaits_ack: bool) -> float:
        """Return the seconds since the round of this report began."""
        one_way, began = self._round_trip.seconds / 2, self._free_at
        sent, self._first_byte_at = (self._first_byte_at or now) - one_way, 0.0
        if self._rests_to_come and sent - began <= self.period + self._length:
            self._length = min(self._length, sent - began)
            began = max(began, sent - max(self._length, latest_timestamp(body[RECORDS_START:])))
        else:
            self._length = sent - began
        self._free_at = now + one_way if awaits_ack else sent
        if self.period:  # the first round with tags is still followed by a rest
            is_restful = self.rests_when_busy or len(body) <= RECORDS_START
            self._rests_to_come = 2 if is_restful else max(self._rests_to_come - 1, 0)
        return now - began


class NurScheduler(Scheduler):
    def __init__(self, machine: Machine, on_lost_round: Callable[[bool], None]) -> None:
        """`on_lost_round` hears whether the loss also shows that the stream had ended unheard."""
        self._machine, self._on_lost_round = machine, on_lost_round
        self.moments = SafeMoments(self.hold_requests_until, self.round_cut)
        self.silence = Silence(machine.policy.keepalive)
        self.round_trip = RoundTrip()
        self.timer = RoundTimer(self.round_trip)
        self.session = 0
        """Of the present inventory. In session 0, the tags of a lost round answer again at once."""
        self.acknowledging = False
        """The latest report of a stream asked for an ACK."""
        self._has_safe_moments = self._last_was_stray = False
        self._resumed = self._may_cut_rounds = False
        self._antennas, self._turns_owed = 1, 0
        """Rounds that are missing from the first antenna cycle after an interruption."""
        self._check_every = self._check_by = self._hurry_by = math.inf
        self._started_at = self._checked_at = -math.inf
        self._runs_on_until = -math.inf
        """A stream that lost its host may still have tags to report until then."""

    # The core's hook

    def connected(self) -> None:
        self.silence = Silence(self._machine.policy.keepalive)

    def run_starting(self, now: float, first: bool, resumed: bool) -> None:
        self._started_at, self._resumed, self._hurry_by = now, resumed, math.inf
        self.requests_cost_rounds = False
        if first:
            self._checked_at, self._has_safe_moments, self._turns_owed = now, False, 0
            self._last_was_stray = False
            self.silence.explained()

    def host_stalled(self, now: float, seconds: float) -> None:
        # The resends would show it too, but a serial port's buffer may not hold them all.
        if self.acknowledging and seconds >= _ACK_PATIENCE - TICK:
            self.ack_overdue(now)

    def hurry(self, deadline: float) -> None:
        self._hurry_by = min(self._hurry_by, deadline)

    def hold_requests_until(self) -> float | None:
        if not self.requests_cost_rounds or self._machine.radio not in ON_AIR:
            return None
        clock = self._machine.clock
        patience = self.silence.request_patience(clock.longest_round)
        return min(clock.last_sign + patience, self._hurry_by)

    def hold_operations_until(self) -> float:
        # Else regular operations could starve an antenna. The cycle's last round needs no holding,
        # since the stop waits for it as any request does.
        if self._machine.radio is not RadioState.RUNNING or self._turns_owed <= 1:
            return -math.inf
        return min(self._started_at + LONGEST_CYCLE, self.hold_requests_until() or -math.inf)

    def due(self) -> Iterator[Due]:
        if not self.requests_cost_rounds:
            return
        clock = self._machine.clock
        check_at = min(self._checked_at + self._check_every, self._check_by)
        if self._machine.radio is RadioState.RUNNING:
            may_ask = self._has_safe_moments or self._may_cut_rounds
            yield Due(check_at if may_ask else self._check_by, Action.CHECK)
            yield Due(clock.last_sign + self.silence.patience(clock.longest_round), Action.PROBE)
        elif check_at <= clock.last_sign:  # the reader's own stop is a safe moment too
            yield Due(-math.inf, Action.CHECK)

    # What the driver does

    def new_connection(self) -> None:
        self.moments = SafeMoments(self.hold_requests_until, self.round_cut)
        self.round_trip = RoundTrip()
        self.timer = RoundTimer(self.round_trip)

    def link_lost(self, now: float, rebooted: bool) -> None:
        if rebooted:
            self._runs_on_until = -math.inf
        elif self._machine.radio in ON_AIR and self.requests_cost_rounds and self.session:
            self._runs_on_until = now + self._longest_round() + _ACK_PATIENCE

    def wait_for_old_run(self, now: float) -> float:
        """Return how long a new connection should listen for a report before it sends anything.

        A request would discard the round of a stream that has run on through the outage.
        """
        until, self._runs_on_until = self._runs_on_until, -math.inf
        return max(min(until - now, self._longest_round() + 2 * _RESEND_EVERY), 0.0)

    def _longest_round(self) -> float:
        return min(self._machine.clock.longest_round or QUIET_PATIENCE, FIRST_PATIENCE)

    def needs_acks(self, session: int) -> bool:
        """Return whether an inventory on a network is worth a round trip after each report.

        ACKs buy resends and safe moments. A network needs no resends, and in session 0 a round
        that a request cuts does no harm.
        """
        return session != 0 or not self.round_trip.is_slow

    def inventory_started(self, antennas: int, can_check: bool, may_cut: bool = False) -> float:
        """Return the antenna cycle's duration if a whole cycle was interrupted, else 0.

        With `may_cut`, a check for faults is worth the round that it costs.
        """
        self.requests_cost_rounds, self._may_cut_rounds = True, may_cut
        self._check_every = CHECK_EVERY if can_check else math.inf
        self._antennas = antennas
        return self.cycle_interrupted() if self._resumed else 0.0

    def cycle_interrupted(self) -> float:
        """Owe each antenna a turn. Return the cycle's duration if the last was whole, else 0."""
        if self._antennas < 2:
            return 0.0
        was_whole, self._turns_owed = not self._turns_owed, self._antennas
        return self._antennas * (self._machine.clock.longest_round or 0.0) if was_whole else 0.0

    @property
    def is_owed_turns(self) -> bool:
        """Whether a request must let more rounds pass, lest it keep cutting one antenna's."""
        return bool(self._turns_owed) and not (self.acknowledging or self.moments.cutting)

    def checked(self, now: float) -> None:
        self._checked_at, self._check_by = now, math.inf

    # What the reader does

    def round_ended(self, now: float, empty: bool, awaits_ack: bool) -> float:
        """Note the report of a whole round, and return the watched time."""
        if awaits_ack != self.acknowledging:
            self.note_ack_flag(now, awaits_ack)
        self._has_safe_moments, self._last_was_stray = awaits_ack, False
        if self._machine.radio not in ON_AIR:
            return self._machine.round_ended(now)
        if empty or self.silence.in_a_row:
            self.silence.broken(empty)
        if self._turns_owed:
            self._turns_owed -= 1
        return self._machine.clock.round_ended(now)

    def round_failed(self, now: float, ask_why: bool) -> None:
        """Note the report of a round in which the reader could not transmit."""
        self._machine.clock.skip_to(now)
        self._machine.clock.rounds += 1
        self._turns_owed = max(self._turns_owed - 1, 0)
        self.silence.explained()
        if ask_why:
            self._check_by = self._checked_at + SOONEST_CHECK
            self._machine.on_change()

    def is_lost_round(self, now: float, awaits_ack: bool) -> bool:
        """Return whether an empty report is of a cancelled round, and so proves nothing."""
        if self.moments.cutting:  # the reply to the request that cut it settles this round
            return True
        # This is how L2 reports a round that a repeated ACK has cancelled.
        self._last_was_stray = self.acknowledging and not (awaits_ack or self._last_was_stray)
        if self._last_was_stray:
            self._on_lost_round(False)
            self.round_failed(now, ask_why=False)
        else:
            self.note_ack_flag(now, awaits_ack)
        return self._last_was_stray

    def note_ack_flag(self, now: float, awaits_ack: bool) -> None:
        if self.acknowledging and not awaits_ack:  # as after a reboot
            self._restart(by=now + _AFTER_REBOOT)
        self.acknowledging = awaits_ack

    def line_busy(self, seconds: float) -> None:
        """Note that a long report was on the line, which is neither silence nor time on air."""
        clock = self._machine.clock
        clock.skip_to(clock.last_sign + seconds)

    def round_cut(self, asked_at: float, now: float, was_running: bool) -> None:
        """Note the answer to a request in mid-round. If it `was_running`, the reader said so."""
        is_on_air = self._machine.radio in ON_AIR
        self._on_lost_round(is_on_air and self._had_ended(asked_at, now, was_running))

    def ack_overdue(self, now: float) -> None:
        """Restart the stream, which the reader has given up for want of an ACK."""
        self._restart(by=now + _AFTER_OVERDUE_ACK)

    def supply_failed(self, now: float) -> None:
        """Restart the stream, which the reader may have ended without a word."""
        self.silence.explained()
        two_rounds = 2 * (self._machine.clock.longest_round or 0)
        self._restart(by=now + max(START_RETRY, min(two_rounds, _AFTER_FAULT)), after_fault=True)

    def _had_ended(self, asked_at: float, now: float, was_running: bool) -> bool:
        clock, silence = self._machine.clock, self.silence
        was_unknown = self._machine.radio is RadioState.UNKNOWN
        silent_for = asked_at - clock.last_sign + CLOCK_SLACK
        patience = silence.patience(clock.longest_round)
        prompt = now - asked_at <= PROMPT_ANSWER
        if prompt and silent_for >= patience:
            silence.outlasted(was_running)
            if silence.is_normal:  # its gaps were waits for a tag, not rounds
                clock.forget_rounds()
        if prompt and silence.is_normal and not was_unknown:
            clock.count_until(asked_at)
        clock.skip_to(now)
        self._has_safe_moments = False
        self._machine.on_change()
        if was_running or silent_for < min(QUIET_PATIENCE, patience):
            return False
        self._restart(by=now)
        return silence.reports_empty_rounds and prompt and not was_unknown

    def _restart(self, by: float, after_fault: bool = False) -> None:
        if self._machine.state_lost(after_fault):
            self.hurry(by)
