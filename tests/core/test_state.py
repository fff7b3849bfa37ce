"""The state machine, walked with no I/O."""

import itertools
import math
import re
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from nur_async.core.state import (
    LINK_TRANSITIONS,
    ON_AIR,
    RADIO_TRANSITIONS,
    Action,
    LinkEvent,
    LinkState,
    Machine,
    Policy,
    RadioEvent,
    RadioState,
    RunLimits,
    UndoFailure,
)
from nur_async.drivers.nur.scheduler import LONGEST_PATIENCE, NurScheduler

KINDS = [{"antennas": 1, "checks": True}, {"since_start": 21}, {"since_report": 5}]
RADIO_ACTIONS = (Action.UNDO, Action.START, Action.RESTORE, Action.PROBE, Action.CHECK)


def policy(**changes):
    usual = {"reconnect": True, "can_reopen": True, "keepalive": 5.0, "timeout": 3.0}
    delays = lambda: (0.05 * 2**n for n in itertools.count())  # noqa: E731
    return Policy(**usual | changes, connect_timeout=5.0, delays=delays)


def new_machine(**changes):
    """With NUR's scheduler, whose lost rounds are in `machine.lost`."""
    machine = Machine(policy(**changes), lambda: None)
    machine.lost = []
    machine.scheduler = NurScheduler(machine, machine.lost.append)
    return machine


def started(machine, now, antennas=0, checks=False, **limits):
    """With `antennas`, the run is an inventory. Returns its interrupted cycle."""
    cycle = machine.scheduler.inventory_started(antennas, checks) if antennas else 0
    machine.started(now, RunLimits(**limits))
    return cycle


class Session(RuleBasedStateMachine):
    """A runner that does what is due in steps, between which anything may happen."""

    def __init__(self):
        super().__init__()
        self.machine = new_machine()
        self.now = self.last_heard = 0.0
        self.doing = None
        self.to_undo = False
        """The model's own knowledge: the reader has been changed, and not changed back."""
        self.clock, self.watched, self.on_air = self.machine.clock, 0.0, 0.0

    @property
    def up(self):
        return self.machine.link is LinkState.UP

    @rule(seconds=st.sampled_from([0.001, 0.02, 0.3, 1.5, 4, 9, 30]))
    def time_passes(self, seconds):
        self.now += seconds
        if self.machine.radio in ON_AIR:
            self.on_air += seconds

    @rule()
    def open(self):
        was_closed = self.machine.link in (LinkState.CLOSED, LinkState.LOST)
        assert self.machine.open() == was_closed

    @precondition(lambda self: self.now > 40)
    @rule()
    def close(self):
        self.machine.close()
        if self.machine.link is LinkState.CLOSING:
            self.machine.released()
            self.doing, self.to_undo = None, False

    @rule(wanted=st.sampled_from([True, True, False]))
    def application_wants(self, wanted):
        self.machine.want(wanted)

    @precondition(lambda self: self.up and not self.doing)
    @rule(needs_radio=st.booleans(), overrides=st.booleans())
    def caller_has_a_turn(self, needs_radio, overrides):
        if self.machine.must_undo_before(needs_radio):
            self.machine.undoing(self.now)
            self.doing = Action.UNDO
            return
        assert not (needs_radio and self.to_undo), "an operation met an overridden reader"
        if overrides and needs_radio:
            self.machine.overridden()
            self.to_undo = True
        self.machine.operation_ended(self.now)

    @precondition(lambda self: self.up)
    @rule(
        news=st.sampled_from(["tags", "empty", "failed", "stop", "fault", "cut", "silent", "doubt"])
    )
    def reader_speaks(self, news):
        machine, now = self.machine, self.now
        self.last_heard = now
        {
            "tags": lambda: machine.scheduler.round_ended(now, False, True),
            "empty": lambda: machine.scheduler.round_ended(now, True, False),
            "failed": lambda: machine.scheduler.round_failed(now, True),
            "stop": machine.reader_stopped,
            "fault": lambda: machine.scheduler.supply_failed(now),
            "cut": lambda: machine.scheduler.round_cut(now, now, True),
            "silent": lambda: machine.scheduler.round_cut(now, now, False),
            "doubt": lambda: machine.scheduler.ack_overdue(now),
        }[news]()

    @precondition(lambda self: self.up and self.now > 10)
    @rule()
    def link_fails(self):
        assert self.machine.failed(self.now, self.last_heard)
        self.doing, self.to_undo = None, False

    @precondition(lambda self: not self.doing)
    @rule(works=st.sampled_from([True, True, False]), first=st.booleans())
    def runner_begins(self, works, first):
        machine, due = self.machine, self.machine.due(self.last_heard)
        self.time_passes(max(due.at - self.now, 0))
        if due.action in (Action.CONNECT, Action.RECOVER, Action.RECONNECT):
            if works or due.action is Action.CONNECT:
                machine.connected(self.now)
                self.last_heard = self.now
            else:
                machine.attempt_failed(self.now)
                assert machine.due(self.last_heard).at > self.now, "no backoff"
        elif due.action is Action.START:
            assert machine.wanted and (machine.radio is RadioState.ENDED or not self.to_undo)
            machine.starting(self.now, first)
            self.doing, self.to_undo = Action.START, True
        elif due.action in (Action.UNDO, Action.RESTORE):
            machine.undoing(self.now)
            self.doing = due.action
        elif due.action is Action.CHECK:
            machine.scheduler.checked(self.now)

    @precondition(lambda self: self.doing)
    @rule(outcome=st.sampled_from(["done", "done", "failed", "cancelled"]), kind=st.integers(0, 2))
    def runner_ends(self, outcome, kind):
        machine, doing, self.doing = self.machine, self.doing, None
        if doing is Action.START and outcome == "done":
            started(machine, self.now, **KINDS[kind])
        elif doing is Action.START:
            machine.start_failed(self.now, retry_later=outcome == "failed")
        elif outcome == "done":
            machine.stopped(self.now)
            machine.undone()
            if doing is Action.RESTORE:
                machine.restored()
            self.to_undo = False
        elif outcome == "cancelled":
            machine.undo_cancelled()
        elif machine.undo_failed(self.now) is not UndoFailure.RETRY:
            self.link_fails()

    @invariant()
    def off_means_that_nothing_is_left_to_undo(self):
        assert (self.machine.radio is RadioState.OFF) == (not self.to_undo)

    @invariant()
    def only_a_link_that_is_up_has_a_radio_or_chores(self):
        is_chore = self.machine.due(self.last_heard).action in RADIO_ACTIONS
        assert is_chore == self.up
        assert self.up or self.machine.radio is RadioState.OFF

    @invariant()
    def a_passing_state_lasts_only_while_the_runner_is_at_it(self):
        passing = (RadioState.STARTING, RadioState.STOPPING, RadioState.UNDOING)
        assert self.doing or self.machine.radio not in passing

    @invariant()
    def an_unwanted_radio_is_about_to_be_undone(self):
        if self.to_undo and not self.machine.wanted and not self.doing:
            due = self.machine.due(self.now)
            assert due.action is Action.UNDO and due.at <= self.now + 1

    @invariant()
    def a_wanted_radio_that_is_off_is_about_to_start(self):
        if self.up and self.machine.wanted and not (self.to_undo or self.doing):
            due = self.machine.due(self.now)
            assert due.action in (Action.START, Action.RESTORE) and due.at <= self.now + 1

    @invariant()
    def every_wait_is_bounded(self):
        if self.up and not self.doing:
            assert self.machine.due(self.last_heard).at <= self.now + 21
        held = self.machine.scheduler.hold_requests_until()
        assert held is None or (
            self.machine.radio in ON_AIR and held <= self.now + LONGEST_PATIENCE
        )

    @invariant()
    def watched_time_only_grows_and_never_outruns_the_time_on_air(self):
        if self.machine.clock is not self.clock:  # another stream
            self.clock, self.watched, self.on_air = self.machine.clock, 0.0, 0.0
        assert self.watched <= self.clock.seconds <= self.on_air + 1e-6
        self.watched = self.clock.seconds


@pytest.mark.slow_after_first
@pytest.mark.parametrize("examples", [30, 150])
def test_any_session_keeps_the_invariants(examples):
    limits = settings(max_examples=examples, stateful_step_count=80)
    run_state_machine_as_test(Session, settings=limits)


def reachable(moves, start):
    found, fringe = {start}, [start]
    while fringe:
        new = set(moves[fringe.pop()].values()) - found
        found, fringe = found | new, [*fringe, *new]
    return found


def test_every_state_can_be_reached_and_left_and_every_event_is_used():
    for moves, states, events in (
        (LINK_TRANSITIONS, LinkState, LinkEvent),
        (RADIO_TRANSITIONS, RadioState, RadioEvent),
    ):
        assert all(reachable(moves, state) == set(states) for state in states)
        assert {event for ways in moves.values() for event in ways} == set(events)


def test_the_manual_has_the_same_table():
    text = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
    documented = {
        (part, state, event, target)
        for part, state, ways in re.findall(
            r"^\| (Link|Radio) \| `(\w+)` \|.*\| (.*) \|$", text, re.M
        )
        for event, target in re.findall(r"(\w+) → `(\w+)`", ways)
    }
    assert documented == {
        (part, state.name, event.name.lower(), target.name)
        for part, moves in (("Link", LINK_TRANSITIONS), ("Radio", RADIO_TRANSITIONS))
        for state, ways in moves.items()
        for event, target in ways.items()
    }


def test_reconnects_back_off_and_each_outage_starts_afresh():
    machine = new_machine()
    machine.open()
    for outage in (100, 200):
        machine.connected(outage - 1)
        machine.failed(outage, outage - 0.5)
        assert machine.due(0) == (-math.inf, Action.RECOVER)
        for delay in (0.05, 0.1, 0.2):
            machine.attempt_failed(outage)
            assert machine.due(0) == (outage + delay, Action.RECONNECT)
    assert machine.connected(203) == 3.5
