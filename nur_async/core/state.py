"""The state machine of a connection: events and the time go in, and the next action comes out.

A connection is always in one state of the link and one of the radio. The link's state says whether
the reader can be reached, and the radio's says what the reader has been left doing. The two tables
below are the whole of the rules: an event that has no entry for the present state changes nothing.
That is deliberate, since news from a reader can come at any moment. The reader's own stop may
arrive together with the reply to the start, and a link can fail while it is being closed.

The radio's states follow from one idea, "undo first". Whatever changes the reader for a while says
how to undo the change before it makes it. So after any failure or cancellation the radio is either
`OFF`, with nothing to undo, or in a state from which undoing is due. A lost link needs no undoing,
since the next handshake puts everything back.

There is no I/O and no clock here, and nothing that is true of one family only. A family whose
readers have a timing of their own subclasses `Scheduler`. Every event calls `on_change`, which
wakes the task that carries out what is due, so no caller has to.

docs/architecture.md has the tables too, and a test keeps the two equal.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from nur_async.core.clocks import StallDetector, WatchedClock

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


class LinkState(Enum):
    CLOSED = auto()
    OPENING = auto()
    """The first connect, whose failure goes to the caller of `open`."""
    UP = auto()
    RECOVERING = auto()
    """Just lost. After a reboot, the connection that is still open may do."""
    DOWN = auto()
    """Between attempts to connect again."""
    LOST = auto()
    """Lost, and not to be tried again."""
    CLOSING = auto()


class LinkEvent(Enum):
    OPEN = auto()
    CONNECTED = auto()
    FAILED = auto()
    ATTEMPT_FAILED = auto()
    GAVE_UP = auto()
    CLOSE = auto()
    RELEASED = auto()


class RadioState(Enum):
    OFF = auto()
    """Nothing runs, and nothing is to be undone."""
    RESTORE_PENDING = auto()
    """No stream is known to run, but a change is still to be undone."""
    STARTING = auto()
    RUNNING = auto()
    ENDED = auto()
    """The reader has announced the end of its run. A start command is enough."""
    UNKNOWN = auto()
    """The reader may have ended the run, or rebooted, without a word."""
    STOP_PENDING = auto()
    """It runs, for a stream that is full, paused or gone."""
    STOPPING = auto()
    UNDOING = auto()
    """It has stopped, and the other changes are being undone."""


class RadioEvent(Enum):
    OVERRIDE = auto()
    START = auto()
    STARTED = auto()
    START_FAILED = auto()
    READER_STOPPED = auto()
    STATE_LOST = auto()
    UNWANTED = auto()
    UNDO = auto()
    STOPPED = auto()
    UNDONE = auto()
    UNDO_FAILED = auto()
    LINK_LOST = auto()


LINK_TRANSITIONS: dict[LinkState, dict[LinkEvent, LinkState]] = {
    LinkState.CLOSED: {LinkEvent.OPEN: LinkState.OPENING},
    LinkState.OPENING: {LinkEvent.CONNECTED: LinkState.UP, LinkEvent.CLOSE: LinkState.CLOSING},
    LinkState.UP: {LinkEvent.FAILED: LinkState.RECOVERING, LinkEvent.CLOSE: LinkState.CLOSING},
    LinkState.RECOVERING: {
        LinkEvent.CONNECTED: LinkState.UP,
        LinkEvent.ATTEMPT_FAILED: LinkState.DOWN,
        LinkEvent.GAVE_UP: LinkState.LOST,
        LinkEvent.CLOSE: LinkState.CLOSING,
    },
    LinkState.DOWN: {
        LinkEvent.CONNECTED: LinkState.UP,
        LinkEvent.ATTEMPT_FAILED: LinkState.DOWN,
        LinkEvent.GAVE_UP: LinkState.LOST,
        LinkEvent.CLOSE: LinkState.CLOSING,
    },
    LinkState.LOST: {LinkEvent.OPEN: LinkState.OPENING, LinkEvent.CLOSE: LinkState.CLOSING},
    LinkState.CLOSING: {LinkEvent.RELEASED: LinkState.CLOSED},
}

RADIO_TRANSITIONS: dict[RadioState, dict[RadioEvent, RadioState]] = {
    RadioState.OFF: {
        RadioEvent.OVERRIDE: RadioState.RESTORE_PENDING,
        RadioEvent.START: RadioState.STARTING,
    },
    RadioState.RESTORE_PENDING: {
        RadioEvent.UNDO: RadioState.UNDOING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.STARTING: {
        RadioEvent.STARTED: RadioState.RUNNING,
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.READER_STOPPED: RadioState.ENDED,
        RadioEvent.STATE_LOST: RadioState.UNKNOWN,
        RadioEvent.UNWANTED: RadioState.STOP_PENDING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.RUNNING: {
        RadioEvent.READER_STOPPED: RadioState.ENDED,
        RadioEvent.STATE_LOST: RadioState.UNKNOWN,
        RadioEvent.UNWANTED: RadioState.STOP_PENDING,
        RadioEvent.UNDO: RadioState.STOPPING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.ENDED: {
        RadioEvent.START: RadioState.STARTING,
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.UNWANTED: RadioState.RESTORE_PENDING,
        RadioEvent.UNDO: RadioState.UNDOING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.UNKNOWN: {
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.UNWANTED: RadioState.STOP_PENDING,
        RadioEvent.UNDO: RadioState.STOPPING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.STOP_PENDING: {
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.READER_STOPPED: RadioState.RESTORE_PENDING,
        RadioEvent.UNDO: RadioState.STOPPING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.STOPPING: {
        RadioEvent.READER_STOPPED: RadioState.UNDOING,
        RadioEvent.STOPPED: RadioState.UNDOING,
        RadioEvent.UNDONE: RadioState.OFF,
        RadioEvent.UNDO_FAILED: RadioState.STOP_PENDING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.UNDOING: {
        RadioEvent.UNDONE: RadioState.OFF,
        RadioEvent.UNDO_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
}

# A tuple is searched by identity, which is quicker than hashing an enum for each report.
ON_AIR = (RadioState.RUNNING, RadioState.UNKNOWN, RadioState.STOP_PENDING, RadioState.STOPPING)
"""The states in which the reader is taken to run rounds."""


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
    """Ask a streaming reader about its faults."""


class Due(NamedTuple):
    at: float
    action: Action


class UndoFailure(Enum):
    """What follows from a failure to undo."""

    RETRY = auto()
    UNKNOWN_STATE = auto()
    IGNORES_STOP = auto()


@dataclass(frozen=True)
class RunLimits:
    """The seconds after which a run must have ended without the host hearing of it."""

    since_start: float = math.inf
    since_report: float = math.inf


@dataclass(frozen=True)
class Policy:
    reconnect: bool
    can_reopen: bool
    keepalive: float
    timeout: float
    connect_timeout: float
    delays: Callable[[], Iterator[float]]
    """Makes the waits between the attempts of one outage."""


class Scheduler:
    """The hook for a family's own timing. This base suits a reader that takes requests any time."""

    requests_cost_rounds = False
    """In the present run, a request makes the reader drop the round that it is in."""

    def connected(self) -> None:
        """Forget what an earlier connection showed."""

    def run_starting(self, now: float, first: bool, resumed: bool) -> None:
        """Note a stream's `first` run, one `resumed` after a pause, or one after its own stop."""

    def host_stalled(self, now: float, seconds: float) -> None:
        """Note that this process has not run for so long."""

    def hurry(self, deadline: float) -> None:
        """Let no request of this run wait past `deadline` for the end of a round."""

    def hold_requests_until(self) -> float | None:
        """Return how long a request may wait for a round's end, or `None` if it harms none."""
        return None

    def hold_operations_until(self) -> float:
        """Return how long an operation waits before it pauses the stream."""
        return -math.inf

    def due(self) -> Iterator[Due]:
        """Yield the family's own actions for a stream that is `RUNNING` or has `ENDED`."""
        return iter(())


class Machine:
    """Times are the caller's, in seconds."""

    def __init__(self, policy: Policy, on_change: Callable[[], None]) -> None:
        self.policy, self.on_change = policy, on_change
        self.link, self.radio = LinkState.CLOSED, RadioState.OFF
        self.scheduler = Scheduler()
        self.stalls = StallDetector(lambda now, seconds: self.scheduler.host_stalled(now, seconds))
        self.clock = WatchedClock(self.stalls)
        self.wanted = False
        """A stream is open, and neither full, paused nor blocked by a refused setting."""
        self.blind_since: float | None = None
        """During an outage, when the reader was last heard."""
        self.reboot_expected = False
        self._delays = policy.delays()
        self._failed_at = self._retry_at = -math.inf
        self._limits = RunLimits()
        self._started_at = self._left_air_at = self._not_before = -math.inf
        self._restore_owed = False
        self._undo_failures: list[bool] = []
        """For each in a row, whether the reader went on reporting."""

    # The link

    @property
    def will_recover(self) -> bool:
        """Whether an outage, now or later, is followed by attempts to connect."""
        is_open = self.link in (LinkState.UP, LinkState.RECOVERING, LinkState.DOWN)
        return is_open and (self.policy.reconnect or self.reboot_expected)

    def open(self) -> bool:
        """Return False if it is open already."""
        if not self._link_event(LinkEvent.OPEN):
            return False
        self.blind_since, self.reboot_expected = None, False
        return True

    def connected(self, now: float) -> float:
        """Return the seconds since the reader was last heard before the outage."""
        self._link_event(LinkEvent.CONNECTED)
        blind = 0.0 if self.blind_since is None else now - self.blind_since
        self.blind_since, self.reboot_expected = None, False
        self.scheduler.connected()
        return blind

    def failed(self, now: float, last_heard: float) -> bool:
        """Return whether this is the start of an outage."""
        self._reset_radio()
        if not self._link_event(LinkEvent.FAILED):
            return False
        self.blind_since, self._failed_at, self._delays = last_heard, now, self.policy.delays()
        return True

    def attempt_failed(self, now: float) -> None:
        self._link_event(LinkEvent.ATTEMPT_FAILED)
        self._retry_at = now + next(self._delays)

    def gave_up(self) -> None:
        self._link_event(LinkEvent.GAVE_UP)

    def close(self) -> bool:
        """Return False if it is closed or closing already."""
        return self._link_event(LinkEvent.CLOSE)

    def released(self) -> None:
        self._link_event(LinkEvent.RELEASED)
        self._reset_radio()
        self.blind_since = None

    # The radio

    def want(self, wanted: bool) -> None:
        self.wanted = wanted
        if not wanted:
            self._radio_event(RadioEvent.UNWANTED)
        self.on_change()

    def overridden(self) -> None:
        self._radio_event(RadioEvent.OVERRIDE)

    def must_undo_before(self, needs_radio: bool) -> bool:
        """Return whether something must be undone before an operation."""
        if self.radio is RadioState.OFF:
            return False
        return needs_radio or self.radio in (RadioState.RESTORE_PENDING, RadioState.STOP_PENDING)

    def operation_ended(self, now: float) -> None:
        if self.radio is RadioState.OFF and now < self._left_air_at + LONGEST_ABSENCE:
            self._not_before = max(self._not_before, now + LINGER)

    def starting(self, now: float, first: bool) -> None:
        """Begin a run. A stream's watched time counts from its `first` one."""
        self.scheduler.run_starting(now, first, self.radio is RadioState.OFF and not first)
        self._radio_event(RadioEvent.START)
        self._started_at = now
        if first:
            self.clock = WatchedClock(self.stalls)
        self.clock.skip_to(now)

    def started(self, now: float, limits: RunLimits) -> None:
        self._radio_event(RadioEvent.STARTED)
        self._limits = limits
        self.clock.skip_to(now)

    def start_failed(self, now: float, retry_later: bool) -> None:
        self._radio_event(RadioEvent.START_FAILED)
        if retry_later:
            self._not_before = now + START_RETRY

    def round_ended(self, now: float) -> float:
        """Note the report of a whole round, and return the watched time."""
        if self.radio in ON_AIR:
            return self.clock.round_ended(now)
        self.clock.skip_to(now)
        return self.clock.seconds

    def reader_stopped(self) -> None:
        self._radio_event(RadioEvent.READER_STOPPED)

    def state_lost(self, after_fault: bool = False) -> bool:
        """Have the stream started afresh, since the reader may have ended it or rebooted.

        Return False if that was due already. After a fault, starts come `START_RETRY` apart.
        """
        is_news = self._radio_event(RadioEvent.STATE_LOST)
        self._restore_owed |= is_news
        if after_fault and self.radio is RadioState.UNKNOWN:
            self._not_before = self._started_at + START_RETRY
        return is_news

    def restoring(self) -> None:
        """Allow no start until `restored`, since the settings may be the reader's own."""
        self._restore_owed = True

    def restored(self) -> None:
        self._restore_owed = False

    def restore_failed(self, now: float) -> None:
        self._not_before = now + START_RETRY

    def undoing(self, now: float) -> None:
        if self.radio in ON_AIR:
            self._left_air_at = now
        self._radio_event(RadioEvent.UNDO)

    def stopped(self, now: float) -> None:
        if not self._radio_event(RadioEvent.STOPPED):
            return
        # Else commands that come in every round would stop the clock. A round that the stop has
        # cost is not counted, since its tags are lost.
        if not self.scheduler.requests_cost_rounds and now - self._left_air_at <= PROMPT_ANSWER:
            self.clock.round_stopped(self._left_air_at)
        self._left_air_at = now

    def undone(self) -> None:
        self._radio_event(RadioEvent.UNDONE)
        self._undo_failures = []

    def undo_cancelled(self) -> None:
        self._radio_event(RadioEvent.UNDO_FAILED)

    def undo_failed(self, now: float) -> UndoFailure:
        self._radio_event(RadioEvent.UNDO_FAILED)
        self._not_before = now + UNDO_RETRY
        just_reported = now - self.clock.last_sign < self.policy.timeout / 2
        self._undo_failures.append(just_reported and self.radio in ON_AIR)
        if len(self._undo_failures) < MAX_UNDO_FAILURES:
            return UndoFailure.RETRY
        # One that fell silent meanwhile may only have hung.
        return UndoFailure.IGNORES_STOP if all(self._undo_failures) else UndoFailure.UNKNOWN_STATE

    # What comes out

    def due(self, last_heard: float) -> Due:
        """Return the next action and its time. Only an event can bring it forward."""
        match self.link:
            case LinkState.OPENING:
                return Due(-math.inf, Action.CONNECT)
            case LinkState.UP:
                return min(self._radio_actions(last_heard), key=lambda due: due.at)
            case LinkState.RECOVERING:
                return Due(-math.inf, Action.RECOVER if self.will_recover else Action.GIVE_UP)
            case LinkState.DOWN if self._may_retry():
                return Due(self._retry_at, Action.RECONNECT)
            case LinkState.DOWN:
                return Due(-math.inf, Action.GIVE_UP)
            case _:
                return Due(-math.inf, Action.FINISH)

    def _radio_actions(self, last_heard: float) -> Iterator[Due]:
        radio = self.radio
        if radio in (RadioState.RESTORE_PENDING, RadioState.STOP_PENDING):
            yield Due(self._not_before, Action.UNDO)
        elif radio is RadioState.UNKNOWN:
            yield Due(self._not_before, Action.RESTORE)
        elif radio is RadioState.OFF and self.wanted:
            yield Due(self._not_before, Action.RESTORE if self._restore_owed else Action.START)
        elif radio is RadioState.ENDED:
            yield from self.scheduler.due()
            yield Due(self._started_at + SHORTEST_RUN, Action.START)
        elif radio is RadioState.RUNNING:
            yield Due(self._started_at + self._limits.since_start, Action.RESTORE)
            yield Due(self.clock.last_sign + self._limits.since_report, Action.RESTORE)
            yield from self.scheduler.due()
            if self.scheduler.requests_cost_rounds:  # then the scheduler says when to probe
                return
        yield Due(last_heard + self.policy.keepalive, Action.PROBE)

    def _may_retry(self) -> bool:
        policy = self.policy
        booting = self._retry_at < self._failed_at + policy.connect_timeout
        return policy.can_reopen and (policy.reconnect or (self.reboot_expected and booting))

    def _reset_radio(self) -> None:
        self._radio_event(RadioEvent.LINK_LOST)
        self._undo_failures, self._not_before = [], -math.inf
        self._restore_owed = False

    def _link_event(self, event: LinkEvent) -> bool:
        state = LINK_TRANSITIONS[self.link].get(event)
        self.link = state or self.link
        self.on_change()
        return state is not None

    def _radio_event(self, event: RadioEvent) -> bool:
        state = RADIO_TRANSITIONS[self.radio].get(event)
        self.radio = state or self.radio
        self.on_change()
        return state is not None
