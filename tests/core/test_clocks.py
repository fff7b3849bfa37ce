"""The watched clock, and the patience with a silent stream."""

import pytest

from nur_async.core.clocks import StallDetector, WatchedClock
from nur_async.drivers.nur.scheduler import Silence


def after_rounds(*gaps, stalls=None):
    clock = WatchedClock(stalls or StallDetector(None))
    for gap in gaps:
        clock.round_ended(clock.last_sign + gap)
    return clock


@pytest.mark.parametrize(
    ("gaps", "seconds"),
    [
        ([], 0),
        ([3], 3),
        ([0.0625, 0.25], 0.3125),
        ([0.0625, 0.5], 0.125),
        ([1, 2], 3),
        ([1, 2.5], 2),
        ([1, 8, 8], 3),  # one hang is no habit
        ([1, 8, 8, 8], 11),
        ([0.125, 0.125, 1, 1, 1], 1.5),
        ([4, 4, *[0.125] * 14, 4], 13.75),
        ([4, 4, *[0.125] * 15, 4], 10),
    ],
)
def test_a_long_gap_counts_only_once_such_rounds_are_the_habit(gaps, seconds):
    assert after_rounds(*gaps).seconds == seconds


def test_time_without_a_report_counts_only_when_it_is_vouched_for():
    clock = after_rounds(1, 2)
    clock.skip_to(10)
    clock.count_until(9)
    assert (clock.seconds, clock.longest_round) == (3, 2)
    clock.count_until(10.5)
    clock.forget_rounds()
    assert (clock.seconds, clock.longest_round) == (3.5, None)


@pytest.mark.parametrize(
    ("keepalive", "longest_round", "patience"),
    [(5, None, 4), (1, None, 4), (5, 0.1, 4), (1, 0.1, 1), (5, 3, 6), (5, 60, 20)],
)
def test_the_first_patience_is_twice_the_longest_round(keepalive, longest_round, patience):
    silence = Silence(keepalive)
    assert silence.patience(longest_round) == silence.request_patience(longest_round) == patience


@pytest.mark.parametrize("ending", [Silence.explained, lambda silence: silence.broken(False)])
def test_patience_follows_lubys_sequence_until_the_silence_ends(ending):
    silence, waits = Silence(1), []
    for _ in range(9):
        waits.append(silence.patience(0.1))
        silence.outlasted(True)
    assert waits == [1, 1, 2, 1, 1, 2, 4, 1, 1]
    ending(silence)
    for wait in (1, 1, 2):
        assert silence.patience(0.1) == wait
        silence.outlasted(True)


@pytest.mark.parametrize(
    ("has_reported_an_empty_round", "round_was_running", "habit"),
    [
        (False, False, [False, True, True, True]),
        (False, True, [False, False, True, True]),
        (True, False, [False] * 4),
        (True, True, [False, False, True, True]),
    ],
)
def test_when_silence_becomes_a_habit(has_reported_an_empty_round, round_was_running, habit):
    silence = Silence(5)
    silence.broken(has_reported_an_empty_round)
    assert silence.reports_empty_rounds is has_reported_an_empty_round
    for is_normal in habit:
        silence.outlasted(round_was_running)
        assert silence.is_normal is is_normal


@pytest.mark.parametrize("round_was_running", [True, False])
def test_requests_wait_less_on_a_quiet_reader_until_it_reports_an_empty_round(round_was_running):
    silence = Silence(5)
    for _ in range(3):
        silence.outlasted(round_was_running)
    silence.broken(False)
    silence.outlasted(round_was_running)
    waits = [silence.request_patience(longest) for longest in (None, 0.1, 1, 60)]
    assert waits == [1.5, 1.5, 2, 20]
    silence.broken(True)
    assert silence.request_patience(1) == 4


@pytest.mark.parametrize(
    ("gaps", "ran", "counted"), [([0], 0.125, 0.125), ([0], 9, 0.25), ([1, 2], 9, 1), ([], 9, 0.25)]
)
def test_a_stopped_round_counts_as_a_usual_one_at_most(gaps, ran, counted):
    clock = after_rounds(*gaps)
    before = clock.seconds
    clock.round_stopped(clock.last_sign + ran)
    clock.round_stopped(clock.last_sign)
    assert (clock.seconds - before, clock.last_sign) == (counted, before + ran)


@pytest.mark.parametrize("tick_comes_first", [False, True])
def test_a_stall_of_the_host_never_becomes_the_habit(tick_comes_first):
    noticed = []
    stalls = StallDetector(lambda *stall: noticed.append(stall))
    clock = after_rounds(0.5, 0.5, stalls=stalls)
    for moment in (5, 9, 13, 17):
        stalls.tick(moment - 4, another_follows=True)
        if tick_comes_first:
            stalls.tick(moment, another_follows=True)
        clock.round_ended(moment)
    assert (clock.seconds, clock.longest_round) == (3, 0.5)
    assert noticed == [(moment, 3.5) for moment in (5, 9, 13, 17)]
    stalls.tick(17.125, another_follows=True)
    clock.round_ended(18)
    assert (clock.seconds, clock.longest_round) == (4, 1)
