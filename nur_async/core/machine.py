"""The session's state machine: events and the time go in, and the next action comes out.

It has no I/O, no clock of its own and no knowledge of reader families. states.py has its tables.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from nur_async.core.silence import QUIET_PATIENCE, Silence
from nur_async.core.states import (
    LINK_MOVES,
    ON_AIR,
    RADIO_MOVES,
    LinkEvent,
    LinkState,
    RadioEvent,
    RadioState,
)
from nur_async.core.watched import WatchedClock

CLOCK_SLACK = 1e-4  # timers may fire a hair early
START_RETRY = 1.0
UNDO_RETRY = 0.1
MAX_UNDO_FAILURES = 2
SHORTEST_RUN = 0.02  # so that a reader which stops at once does not make the host spin
LINGER = 0.01
"""A stream waits this long after an operation, so that a series of them pauses it only once."""
LONGEST_ABSENCE = 1.0
"""After this long the stream gets a round, even if more operations follow."""
PROMPT_ANSWER = 1.0
"""A reader that answers later than this may have hung."""
LONGEST_LAP = 5.0
"""For so long after a stream has resumed, operations wait until each antenna has had a turn."""
SOONEST_CHECK = 3.0
"""The least time between two checks, when rounds fail."""
PULSE = 0.5
"""How often the host shows that it runs. A pulse that is as much again late means a stall."""


class Action(Enum):
    CONNECT = auto()
    RECOVER = auto()
    """Greet the reader on the connection that is still open, or else release that."""
    RECONNECT = auto()
    GIVE_UP = auto()
    FINISH = auto()
    UNDO = auto()
    START = auto()
    RESTORE = auto()
    """Undo, and make up for a reboot that may have gone unnoticed. A start follows."""
    PROBE = auto()
    """Ask a reader that has been silent for a sign of life."""
    CHECK = auto()
    """Ask a streaming reader about its health."""


class Due(NamedTuple):
    at: float
    action: Action


class Verdict(Enum):
    """What follows from a failure to undo."""

    RETRY = auto()
    UNKNOWN_STATE = auto()
    IGNORES_STOP = auto()


@dataclass(frozen=True)
class Cadence:
    """How a kind of stream shows that it is alive. Durations are seconds."""

    longest_run: float = math.inf
    """After this long since the start, the reader's own stop must have been missed."""
    longest_silence: float = math.inf
    """After this long since the last report, the stream must have ended."""
    fragile_rounds: bool = False
    """Any request makes the reader drop the round that it is in."""
    check_every: float = math.inf
    antennas: int = 1
    """It serves so many in turn, with a report after each."""


@dataclass(frozen=True)
class Policy:
    reconnect: bool
    can_reopen: bool
    keepalive: float
    timeout: float
    connect_timeout: float
    delays: Callable[[], Iterator[float]]
    """Makes the waits between the attempts of one outage."""


class Machine:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.link, self.radio = LinkState.CLOSED, RadioState.OFF
        self.clock = WatchedClock()
        self.wanted = False
        """A stream is open, and neither full, paused nor barred by a refused setting."""
        self.blind_since: float | None = None
        """During an outage, when the reader was last heard."""
        self._silence = Silence(policy.keepalive)
        self._cadence = Cadence()
        self._delays = policy.delays()
        self._reboot_expected = False
        self._safe_moments = False
        self._restore_owed = self._resuming = False
        self._turns_owed = 0
        """Rounds that are missing from the first lap of the antennas after an interruption."""
        self._undo_failures: list[bool] = []
        # Moments on the caller's clock.
        self._failed_at = self._retry_at = self._not_before = -math.inf
        self._started_at = self._left_air_at = self._checked_at = -math.inf
        self._check_by = self._hurry_by = math.inf

    # The link

    @property
    def will_recover(self) -> bool:
        """Whether an outage, now or later, is followed by attempts to connect."""
        is_open = self.link in (LinkState.UP, LinkState.RECOVERING, LinkState.DOWN)
        return is_open and (self._policy.reconnect or self._reboot_expected)

    @property
    def reboot_expected(self) -> bool:
        return self._reboot_expected

    def open(self) -> bool:
        """False if it is open already."""
        if not self._move_link(LinkEvent.OPEN):
            return False
        self.blind_since, self._reboot_expected = None, False
        return True

    def connected(self, now: float) -> float:
        """Returns the seconds since the reader was last heard before the outage."""
        self._move_link(LinkEvent.CONNECTED)
        blind = 0.0 if self.blind_since is None else now - self.blind_since
        self.blind_since, self._reboot_expected = None, False
        self._silence = Silence(self._policy.keepalive)
        return blind

    def expect_reboot(self) -> None:
        self._reboot_expected = True

    def failed(self, now: float, last_heard: float) -> bool:
        """Whether this is the start of an outage."""
        self._radio_is_reset()
        if not self._move_link(LinkEvent.FAILED):
            return False
        self.blind_since, self._failed_at, self._delays = last_heard, now, self._policy.delays()
        return True

    def attempt_failed(self, now: float) -> None:
        self._move_link(LinkEvent.ATTEMPT_FAILED)
        self._retry_at = now + next(self._delays)

    def gave_up(self) -> None:
        self._move_link(LinkEvent.GAVE_UP)

    def close(self) -> bool:
        """False if it is closed or closing already."""
        return self._move_link(LinkEvent.CLOSE)

    def released(self) -> None:
        self._move_link(LinkEvent.RELEASED)
        self._radio_is_reset()
        self.blind_since = None

    # The radio

    @property
    def reader_is_quiet(self) -> bool:
        """It has shown that it says nothing over an empty field."""
        return self._silence.is_habit

    def want(self, wanted: bool) -> None:
        self.wanted = wanted
        if not wanted:
            self._move_radio(RadioEvent.DISMISS)

    def borrowed(self) -> None:
        self._move_radio(RadioEvent.BORROW)

    def is_in_the_way(self, needs_radio: bool) -> bool:
        """Whether something must be undone before an operation."""
        if self.radio is RadioState.OFF:
            return False
        return needs_radio or self.radio in (RadioState.RESTORE_PENDING, RadioState.STOP_PENDING)

    def operation_ended(self, now: float) -> None:
        if self.radio is RadioState.OFF and now < self._left_air_at + LONGEST_ABSENCE:
            self._not_before = max(self._not_before, now + LINGER)

    def starting(self, now: float, first: bool) -> None:
        """`first` is a stream's first run, from which its watched time counts."""
        self._resuming = self.radio is RadioState.OFF and not first
        self._move_radio(RadioEvent.START)
        self._started_at, self._hurry_by = now, math.inf
        if first:
            self.clock, self._checked_at, self._safe_moments = WatchedClock(), now, False
            self._turns_owed = 0
            self._silence.explained()
        self.clock.skip_to(now)

    def started(self, now: float, cadence: Cadence) -> float:
        """If the antennas may have lost their order since a whole lap, the seconds of a lap."""
        self._move_radio(RadioEvent.STARTED)
        self._cadence = cadence
        self.clock.skip_to(now)
        if not self._resuming or cadence.antennas < 2:
            return 0.0
        was_whole, self._turns_owed = not self._turns_owed, cadence.antennas
        return cadence.antennas * (self.clock.longest_round or 0.0) if was_whole else 0.0

    def start_failed(self, now: float, retry_later: bool) -> None:
        self._move_radio(RadioEvent.START_FAILED)
        if retry_later:
            self._not_before = now + START_RETRY

    def round_ended(self, now: float, empty: bool, safe_moment: bool) -> float:
        """The reader has reported a whole round. Returns the watched time."""
        if self.radio in ON_AIR:
            self.clock.round_ended(now)
            self._silence.broken(empty)
            if self._turns_owed:
                self._turns_owed -= 1
        else:
            self.clock.skip_to(now)
        self._safe_moments = safe_moment
        return self.clock.seconds

    def round_failed(self, now: float, ask_why: bool) -> None:
        """The reader has reported a round in which it could not transmit."""
        self.clock.skip_to(now)
        self._turns_owed = max(self._turns_owed - 1, 0)
        self._silence.explained()
        if ask_why:
            self._check_by = self._checked_at + SOONEST_CHECK

    def pulse(self, now: float) -> bool:
        """The host runs. Returns whether another pulse is due after `PULSE` seconds."""
        is_needed = self.wanted or self.radio in ON_AIR
        self.clock.host_runs(now, next_by=now + 2 * PULSE if is_needed else math.inf)
        return is_needed

    def line_busy(self, seconds: float) -> None:
        """A long report was on the line, which is neither silence nor time on air."""
        self.clock.skip_to(self.clock.last_sign + seconds)

    def round_cut(self, asked_at: float, now: float, was_running: bool) -> bool:
        """The reader has answered a request that was sent in mid-round.

        `was_running` means that it reported the round that it dropped. Returns whether this shows
        that the reader had ended the run without a word.
        """
        if self.radio not in ON_AIR:
            return False
        was_doubted = self.radio is RadioState.UNKNOWN
        silent_for = asked_at - self.clock.last_sign + CLOCK_SLACK
        patience = self._silence.patience(self.clock.longest_round)
        prompt = now - asked_at <= PROMPT_ANSWER
        if prompt and silent_for >= patience:
            self._silence.outlasted(was_running)
            if self._silence.is_habit:  # its gaps were waits for a tag, not rounds
                self.clock.forget_rounds()
        if prompt and self._silence.is_habit and not was_doubted:
            self.clock.count_until(asked_at)
        self.clock.skip_to(now)
        self._safe_moments = False
        if was_running or silent_for < min(QUIET_PATIENCE, patience):
            return False
        self.doubt(now, within=0.0)
        return self._silence.reports_empty_rounds and prompt and not was_doubted

    def reader_stopped(self) -> None:
        self._move_radio(RadioEvent.READER_STOPPED)

    def doubt(self, now: float, within: float) -> None:
        """Start afresh, at the end of a round if one ends `within` these seconds."""
        if self._move_radio(RadioEvent.DOUBT):
            self._restore_owed = True
            self.hurry(now + within)

    def fault(self, now: float) -> None:
        """The reader has named a fault after which it may have ended the run."""
        self._silence.explained()
        self.doubt(now, within=max(START_RETRY, min(2 * (self.clock.longest_round or 0), 3.0)))
        if self.radio is RadioState.UNKNOWN:
            self._not_before = self._started_at + START_RETRY

    def hurry(self, deadline: float) -> None:
        """In this run, no request waits past `deadline` for the end of a round."""
        self._hurry_by = min(self._hurry_by, deadline)

    def restoring(self) -> None:
        """No start is due from now until `restored`, since the settings may be the reader's own."""
        self._restore_owed = True

    def restored(self) -> None:
        self._restore_owed = False

    def restore_failed(self, now: float) -> None:
        self._not_before = now + START_RETRY

    def checked(self, now: float) -> None:
        self._checked_at, self._check_by = now, math.inf

    def undoing(self, now: float) -> None:
        if self.radio in ON_AIR:
            self._left_air_at = now
        self._move_radio(RadioEvent.UNDO)

    def stopped(self, now: float) -> None:
        if not self._move_radio(RadioEvent.STOPPED):
            return
        # Else commands that come in every round would stop the clock. A fragile round is not
        # counted, since its tags are lost.
        if not self._cadence.fragile_rounds and now - self._left_air_at <= PROMPT_ANSWER:
            self.clock.round_stopped(self._left_air_at)
        self._left_air_at = now

    def undone(self) -> None:
        self._move_radio(RadioEvent.UNDONE)
        self._undo_failures = []

    def undo_cancelled(self) -> None:
        self._move_radio(RadioEvent.UNDO_FAILED)

    def undo_failed(self, now: float) -> Verdict:
        self._move_radio(RadioEvent.UNDO_FAILED)
        self._not_before = now + UNDO_RETRY
        just_reported = now - self.clock.last_sign < self._policy.timeout / 2
        self._undo_failures.append(just_reported and self.radio in ON_AIR)
        if len(self._undo_failures) < MAX_UNDO_FAILURES:
            return Verdict.RETRY
        # One that fell silent meanwhile may only have hung.
        return Verdict.IGNORES_STOP if all(self._undo_failures) else Verdict.UNKNOWN_STATE

    # What comes out

    def hold_requests_until(self) -> float | None:
        """Until when a request waits for the end of a round; `None` if it can harm none."""
        if self.radio not in ON_AIR or not self._cadence.fragile_rounds:
            return None
        patience = self._silence.request_patience(self.clock.longest_round)
        return min(self.clock.last_sign + patience, self._hurry_by)

    def hold_operations_until(self) -> float:
        """Until when an operation leaves the stream running, lest regular ones starve an antenna.

        A reader goes on with any of its antennas after an interruption. The lap's last round
        needs no holding, since the stop waits for it as any request does.
        """
        if self.radio is not RadioState.RUNNING or self._turns_owed <= 1:
            return -math.inf
        return min(self._started_at + LONGEST_LAP, self.hold_requests_until() or -math.inf)

    def due(self, last_heard: float) -> Due:
        """The next action and its time. Only an event can bring it forward."""
        match self.link:
            case LinkState.OPENING:
                return Due(-math.inf, Action.CONNECT)
            case LinkState.UP:
                return min(self._chores(last_heard), key=lambda due: due.at)
            case LinkState.RECOVERING:
                return Due(-math.inf, Action.RECOVER if self.will_recover else Action.GIVE_UP)
            case LinkState.DOWN if self._may_retry():
                return Due(self._retry_at, Action.RECONNECT)
            case LinkState.DOWN:
                return Due(-math.inf, Action.GIVE_UP)
            case _:
                return Due(-math.inf, Action.FINISH)

    def _chores(self, last_heard: float) -> Iterator[Due]:
        cadence, radio = self._cadence, self.radio
        check_at = min(self._checked_at + cadence.check_every, self._check_by)
        if radio in (RadioState.RESTORE_PENDING, RadioState.STOP_PENDING):
            yield Due(self._not_before, Action.UNDO)
        elif radio is RadioState.UNKNOWN:
            yield Due(self._not_before, Action.RESTORE)
        elif radio is RadioState.OFF and self.wanted:
            yield Due(self._not_before, Action.RESTORE if self._restore_owed else Action.START)
        elif radio is RadioState.ENDED:
            if check_at <= self.clock.last_sign:
                yield Due(-math.inf, Action.CHECK)
            yield Due(self._started_at + SHORTEST_RUN, Action.START)
        elif radio is RadioState.RUNNING:
            yield Due(self._started_at + cadence.longest_run, Action.RESTORE)
            yield Due(self.clock.last_sign + cadence.longest_silence, Action.RESTORE)
            yield Due(check_at if self._safe_moments else self._check_by, Action.CHECK)
            if cadence.fragile_rounds:  # a ping for the link's sake alone would cost rounds
                patience = self._silence.patience(self.clock.longest_round)
                yield Due(self.clock.last_sign + patience, Action.PROBE)
                return
        yield Due(last_heard + self._policy.keepalive, Action.PROBE)

    def _may_retry(self) -> bool:
        policy = self._policy
        booting = self._retry_at < self._failed_at + policy.connect_timeout
        return policy.can_reopen and (policy.reconnect or (self._reboot_expected and booting))

    def _radio_is_reset(self) -> None:
        self._move_radio(RadioEvent.LINK_LOST)
        self._undo_failures, self._not_before = [], -math.inf
        self._restore_owed = False

    def _move_link(self, event: LinkEvent) -> bool:
        state = LINK_MOVES[self.link].get(event)
        self.link = state or self.link
        return state is not None

    def _move_radio(self, event: RadioEvent) -> bool:
        state = RADIO_MOVES[self.radio].get(event)
        self.radio = state or self.radio
        return state is not None
