"""What is due on a NUR reader, case by case. tests/core/test_state.py has the invariants."""

import math

import pytest

from nur_async.core.state import Action, LinkState, Machine, RadioState, UndoFailure
from tests.core.test_state import new_machine, started

AT_ONCE = -math.inf
NUR = {"antennas": 1, "checks": True}
UNCHECKED = {"antennas": 1}
HEARD = 1000  # so late that the link's own ping is never the next thing


def connected(**changes):
    machine = new_machine(**changes)
    assert machine.open() and machine.connected(1) == 0
    return machine


def running(kind=UNCHECKED):
    """A stream that began at 100, and has reported an empty round at 100.125."""
    machine = connected()
    machine.want(True)
    start(machine, 100, kind, first=True)
    assert machine.scheduler.round_ended(100.125, empty=True, awaits_ack=True) == 0.125
    return machine


def start(machine, now, kind=UNCHECKED, first=False):
    machine.starting(now, first)
    return started(machine, now, **kind)


def cut(machine, asked_at, now, was_running):
    """Whether the answer shows that the stream had ended."""
    machine.scheduler.round_cut(asked_at, now, was_running)
    return machine.lost.pop()


def stop(machine, now):
    machine.undoing(now)
    machine.stopped(now)
    machine.undone()


def quiet():
    """Its rounds never end, which the machine has learnt by 116."""
    machine = connected()
    machine.want(True)
    start(machine, 99.875, first=True)
    machine.scheduler.round_ended(100, empty=False, awaits_ack=True)
    for now in (104, 108, 116):
        assert not machine.scheduler.silence.is_normal and machine.due(HEARD) == (now, Action.PROBE)
        assert not cut(machine, now, now, was_running=True)
    assert machine.scheduler.silence.is_normal
    return machine


def test_a_new_machine_connects_and_then_only_keeps_the_link_alive():
    machine = new_machine()
    assert machine.due(0) == (AT_ONCE, Action.FINISH) and not machine.close()
    assert machine.blind_since is None and not machine.failed(1, 1)
    machine.open()
    assert machine.due(0) == (AT_ONCE, Action.CONNECT) and not machine.will_recover
    machine.connected(1)
    assert machine.due(7) == (12, Action.PROBE) and machine.scheduler.hold_requests_until() is None
    machine.want(True)
    assert machine.due(7) == (AT_ONCE, Action.START)


@pytest.mark.parametrize(
    ("changes", "reboot", "attempts"),
    [
        ({"reconnect": False}, False, []),
        ({"reconnect": False}, True, [Action.RECOVER] + [Action.RECONNECT] * 3),
        ({"can_reopen": False}, False, [Action.RECOVER]),
    ],
)
def test_when_an_outage_is_given_up(changes, reboot, attempts):
    machine, made = connected(**changes), []
    if reboot:
        machine.reboot_expected = True
    assert machine.failed(10, 9) and not machine.failed(11, 8)
    for now in range(10, 20, 2):
        if (due := machine.due(0)).action is Action.GIVE_UP:
            break
        made.append(due.action)
        machine.attempt_failed(now)
    assert (made, due.at, machine.blind_since) == (attempts, AT_ONCE, 9)
    machine.gave_up()
    assert machine.link is LinkState.LOST and machine.open()
    assert machine.blind_since is None and not machine.reboot_expected


def test_an_outage_leaves_nothing_behind():
    machine = quiet()
    machine.reboot_expected = True
    machine.scheduler.supply_failed(116)
    machine.undo_failed(116)
    machine.failed(117, 116)
    assert machine.connected(120) == 4
    assert machine.due(HEARD) == (AT_ONCE, Action.START) and machine.blind_since is None
    assert not (machine.scheduler.silence.is_normal or machine.reboot_expected)
    assert machine.undo_failed(121) is UndoFailure.RETRY
    machine.failed(122, 121)
    assert machine.close()
    machine.released()
    assert (machine.link, machine.blind_since) == (LinkState.CLOSED, None)


def test_an_outage_is_not_watched():
    machine = running()
    machine.failed(101, 100.125)
    assert machine.scheduler.round_ended(101, empty=True, awaits_ack=True) == 0.125
    machine.connected(200)
    machine.starting(200, first=False)
    assert machine.clock.last_sign == 200
    started(machine, 201, **UNCHECKED)
    assert machine.scheduler.round_ended(201.0625, empty=True, awaits_ack=True) == 0.1875


def test_rounds_that_fail_and_time_on_the_line_are_not_watched():
    machine = running()
    machine.scheduler.round_failed(101, ask_why=False)
    machine.scheduler.line_busy(2)
    assert machine.due(HEARD) == (107, Action.PROBE)
    assert machine.scheduler.round_ended(103.125, empty=False, awaits_ack=True) == 0.25


def test_only_a_overridden_or_unwanted_radio_must_undo_before_of_every_command():
    def in_the_way():
        return machine.must_undo_before(False), machine.must_undo_before(True)

    machine = running()
    assert in_the_way() == (False, True)
    machine.want(False)
    assert in_the_way() == (True, True) and machine.due(HEARD) == (AT_ONCE, Action.UNDO)
    stop(machine, 101)
    assert in_the_way() == (False, False)
    machine.overridden()
    assert in_the_way() == (True, True)


@pytest.mark.parametrize(("ended_at", "due"), [(101.5, 101.51), (101.999, 102.009), (102, AT_ONCE)])
@pytest.mark.parametrize("stop_is_confirmed", [True, False])
def test_a_stream_lingers_after_an_operation_but_not_for_long(ended_at, due, stop_is_confirmed):
    machine = running()
    machine.operation_ended(100.5)
    machine.undoing(100.5 if stop_is_confirmed else 101)
    if stop_is_confirmed:
        machine.stopped(101)
    machine.undone()
    machine.operation_ended(ended_at)
    assert machine.due(HEARD) == (pytest.approx(due), Action.START)


@pytest.mark.parametrize(("retry_later", "at"), [(True, 102), (False, AT_ONCE)])
def test_a_start_that_failed_is_undone(retry_later, at):
    machine = running()
    stop(machine, 101)
    machine.starting(101, first=False)
    machine.start_failed(101, retry_later)
    assert machine.due(HEARD) == (at, Action.UNDO)


@pytest.mark.parametrize(
    ("kind", "due"),
    [
        ({"since_start": 21}, (121, Action.RESTORE)),
        ({"since_report": 5}, (105.125, Action.RESTORE)),
        ({}, (HEARD + 5, Action.PROBE)),
        (UNCHECKED, (104.125, Action.PROBE)),
    ],
)
def test_each_kind_has_its_own_deadline(kind, due):
    machine = running(kind)
    assert machine.due(HEARD) == due
    assert machine.scheduler.hold_requests_until() == (104.125 if "antennas" in kind else None)


def test_long_rounds_are_given_twice_their_time_and_no_ping_for_the_links_sake():
    machine = running()
    machine.scheduler.round_ended(103.125, empty=False, awaits_ack=True)
    assert (
        machine.due(0) == (109.125, Action.PROBE)
        and machine.scheduler.hold_requests_until() == 109.125
    )


def test_health_is_checked_only_where_that_is_safe_or_rounds_fail():
    machine = connected()
    start(machine, 100, {"antennas": 1, "checks": True}, first=True)
    assert machine.due(HEARD).action is Action.PROBE
    machine.scheduler.round_failed(100.5, ask_why=True)
    assert machine.due(HEARD) == (103, Action.CHECK)
    machine.scheduler.checked(103)
    assert machine.due(HEARD).action is Action.PROBE
    machine.scheduler.round_ended(103.5, empty=True, awaits_ack=True)
    assert machine.due(HEARD) == (108, Action.CHECK)
    cut(machine, 104, 104, was_running=True)
    assert machine.due(HEARD).action is Action.PROBE


@pytest.mark.parametrize(
    ("ended_at", "due"), [(104, (100.02, Action.START)), (105, (AT_ONCE, Action.CHECK))]
)
def test_the_readers_own_stop_is_a_safe_moment_for_a_check(ended_at, due):
    machine = running(NUR)
    machine.scheduler.round_ended(ended_at, empty=False, awaits_ack=True)
    machine.reader_stopped()
    assert machine.due(HEARD) == due and machine.scheduler.hold_requests_until() is None


@pytest.mark.parametrize(
    ("silent_for", "answer_takes", "was_running", "radio", "has_died"),
    [
        (1.25, 0, False, RadioState.RUNNING, False),
        (1.5, 0, False, RadioState.UNKNOWN, True),
        (4, 1, False, RadioState.UNKNOWN, True),
        (4, 1.25, False, RadioState.UNKNOWN, False),  # it may only have hung
        (4, 0, True, RadioState.RUNNING, False),
    ],
)
def test_what_an_answer_in_mid_round_shows(silent_for, answer_takes, was_running, radio, has_died):
    machine, asked_at = running(), 100.125 + silent_for
    now = asked_at + answer_takes
    assert cut(machine, asked_at, now, was_running) is has_died
    assert (machine.radio, machine.clock.seconds, machine.clock.last_sign) == (radio, 0.125, now)
    if radio is RadioState.UNKNOWN:
        assert machine.scheduler.hold_requests_until() == now
        assert cut(machine, now + 4, now + 4, False) is False  # it is told only once


def test_a_cut_with_the_radio_off_or_before_any_empty_report_shows_no_death():
    machine = connected()
    assert cut(machine, 50, 50, False) is False
    start(machine, 100, first=True)
    assert cut(machine, 104, 104, False) is False and machine.radio is RadioState.UNKNOWN


def test_only_silences_that_were_waited_out_make_a_habit():
    machine = running()
    for _ in range(5):
        cut(machine, machine.clock.last_sign + 3.5, machine.clock.last_sign + 3.5, True)
        cut(machine, machine.clock.last_sign + 9, machine.clock.last_sign + 11, True)
    assert not machine.scheduler.silence.is_normal


def test_a_quiet_readers_silence_is_watched_if_it_answers_promptly():
    machine = quiet()
    assert (machine.clock.seconds, machine.clock.longest_round) == (8.125, None)
    assert machine.scheduler.hold_requests_until() == 117.5
    cut(machine, 117, 117.5, was_running=True)
    assert machine.clock.seconds == 9.125
    cut(machine, 118, 120, was_running=True)
    machine.state_lost()
    cut(machine, 121, 121, was_running=True)
    assert machine.clock.seconds == 9.125


@pytest.mark.parametrize(("round_takes", "within"), [(0.125, 1), (1, 2), (2, 3)])
def test_a_fault_restarts_the_stream_after_the_round_but_at_most_once_a_second(round_takes, within):
    machine, now = running(), 100.125 + round_takes
    machine.scheduler.round_ended(now, empty=False, awaits_ack=True)
    machine.scheduler.supply_failed(now)
    assert machine.due(HEARD) == (101, Action.RESTORE)
    assert machine.scheduler.hold_requests_until() == now + within


def test_a_fault_with_the_radio_off_delays_nothing():
    machine = running()
    stop(machine, 100.5)
    machine.scheduler.supply_failed(100.5)
    assert machine.due(HEARD) == (AT_ONCE, Action.START)


def test_hurry_lasts_for_one_run():
    machine = running()
    machine.scheduler.hurry(101)
    machine.scheduler.hurry(102)
    assert machine.scheduler.hold_requests_until() == 101
    stop(machine, 101)
    start(machine, 110)
    assert machine.scheduler.hold_requests_until() == 114


@pytest.mark.parametrize("cause", [Machine.state_lost, Machine.restoring])
def test_no_start_follows_a_lost_state_until_the_settings_are_restored(cause):
    machine = running()
    cause(machine)
    stop(machine, 101)
    assert machine.due(HEARD) == (AT_ONCE, Action.RESTORE)
    machine.restore_failed(102)
    assert machine.due(HEARD) == (103, Action.RESTORE)
    machine.restored()
    assert machine.due(HEARD).action is Action.START


@pytest.mark.parametrize(
    ("reports_before", "verdict"),
    [
        ((1.25, 1.25), UndoFailure.IGNORES_STOP),
        ((1.25, 1.5), UndoFailure.UNKNOWN_STATE),
        ((1.5, 0), UndoFailure.UNKNOWN_STATE),
    ],
)
def test_a_reader_ignores_the_stop_only_if_it_went_on_reporting(reports_before, verdict):
    machine, verdicts = running(), []
    for now, before in zip((110, 120), reports_before, strict=True):
        machine.undoing(now - 3)
        machine.scheduler.round_ended(now - before, empty=False, awaits_ack=True)
        verdicts.append(machine.undo_failed(now))
        assert machine.due(HEARD) == (now + 0.1, Action.UNDO)
    assert verdicts == [UndoFailure.RETRY, verdict]
    stop(machine, 121)
    machine.overridden()
    machine.scheduler.round_failed(121, ask_why=False)
    assert [machine.undo_failed(121) for _ in range(2)] == [
        UndoFailure.RETRY,
        UndoFailure.UNKNOWN_STATE,
    ]


FOUR_ANTENNAS = {"antennas": 4}


def resumed():
    machine = running(FOUR_ANTENNAS)
    assert machine.scheduler.hold_operations_until() == AT_ONCE
    stop(machine, 101)
    assert start(machine, 110, FOUR_ANTENNAS) == 0.5
    return machine


def test_operations_wait_for_the_first_cycle_after_an_interruption():
    machine = resumed()
    assert machine.scheduler.hold_operations_until() == 114
    machine.scheduler.round_failed(112, ask_why=False)
    for until in (115, AT_ONCE, AT_ONCE):
        machine.scheduler.round_ended(112, empty=True, awaits_ack=True)
        assert machine.scheduler.hold_operations_until() == until
    machine.scheduler.round_failed(113, ask_why=False)
    machine.reader_stopped()  # that keeps the antennas' order
    assert (
        start(machine, 113, FOUR_ANTENNAS) == 0
        and machine.scheduler.hold_operations_until() == AT_ONCE
    )
    stop(machine, 114)
    assert start(machine, 114, {"antennas": 2}) == 0.25


@pytest.mark.parametrize("first", [True, False])
def test_a_cycle_that_is_broken_off_is_not_told_twice_nor_owed_by_another_stream(first):
    machine = resumed()
    machine.want(False)
    assert machine.scheduler.hold_operations_until() == AT_ONCE
    stop(machine, 111)
    assert start(machine, 111, FOUR_ANTENNAS, first) == 0
    assert machine.scheduler.hold_operations_until() == (AT_ONCE if first else 115)


def test_a_cancelled_undo_is_due_again():
    machine = running()
    machine.undoing(101)
    machine.undo_cancelled()
    assert machine.due(HEARD) == (AT_ONCE, Action.UNDO)


def test_a_silence_shorter_than_two_long_rounds_is_no_habit():
    machine = running()
    machine.scheduler.round_ended(105.125, empty=False, awaits_ack=True)
    for _ in range(4):
        cut(machine, machine.clock.last_sign + 9, machine.clock.last_sign + 9, True)
    assert (
        not machine.scheduler.silence.is_normal
        and machine.scheduler.hold_requests_until() == 151.125
    )


def test_a_first_start_breaks_no_cycle_and_an_outage_is_recovered_at_once():
    machine = connected()
    assert start(machine, 100, {"antennas": 4}, first=True) == 0
    stop(machine, 101)
    assert start(machine, 101, {"antennas": 4}) == 0  # no round has been timed yet
    machine.failed(102, 101)
    assert machine.due(0) == (AT_ONCE, Action.RECOVER) and machine.will_recover
    machine.close()
    assert machine.due(0) == (AT_ONCE, Action.FINISH)
    assert not connected(reconnect=False).will_recover
