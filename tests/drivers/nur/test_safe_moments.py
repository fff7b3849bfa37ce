"""When a request may go to a reader that runs rounds, and when it counts as a cut."""

import pytest

from nur_async.drivers.nur.scheduler import SafeMoments


class Watched(SafeMoments):
    """Requests may be held until 10."""

    def __init__(self):
        self.deadline, self.cuts = 10, []
        super().__init__(lambda: self.deadline, lambda at, _, ran: self.cuts.append((at, ran)))

    def ask(self, now):
        self.sending(now)
        self.replied(now + 0.001)

    def wait_for_a_report(self, awaits_ack=True):
        self.hold()
        assert (self.is_busy, self.moment_has_come) == (True, False)
        self.reported(has_tags=True, awaits_ack=awaits_ack)
        assert self.is_busy and self.moment_has_come and not self.must_hold(1)


@pytest.fixture
def rounds():
    return Watched()


def test_a_request_is_held_only_while_rounds_run_and_only_until_the_deadline(rounds):
    assert not (rounds.is_busy or rounds.moment_has_come or rounds.cutting)
    assert [rounds.must_hold(now) for now in (0, 9.99, 9.99995, 11)] == [True, True, False, False]
    rounds.deadline = None
    assert not rounds.must_hold(1)
    rounds.ask(1)
    assert not rounds.cuts


def test_a_report_that_nobody_waits_for_is_no_moment(rounds):
    rounds.hold()
    rounds.abandon_hold()
    assert not rounds.is_busy
    rounds.reported(has_tags=True, awaits_ack=True)
    assert rounds.must_hold(1) and not rounds.is_busy


@pytest.mark.parametrize("awaits_ack", [True, False])
def test_eight_more_requests_may_follow_in_the_rest(rounds, awaits_ack):
    for began in (1, 2):
        rounds.wait_for_a_report(awaits_ack)
        for number in range(9):
            assert not rounds.must_hold(began + number * 0.015)
            rounds.ask(began + number * 0.015)
            assert not rounds.is_busy
        assert rounds.must_hold(began + 9 * 0.015)
    assert rounds.cuts == ([] if awaits_ack else [(1, False), (2, False)])


@pytest.mark.parametrize("requests", [1, 2])
@pytest.mark.parametrize("awaits_ack", [True, False])
def test_the_rest_is_over_after_20_ms(rounds, awaits_ack, requests):
    rounds.wait_for_a_report(awaits_ack)
    for _ in range(requests):
        rounds.ask(1)
    rounds.cuts.clear()
    assert (rounds.must_hold(1.019), rounds.must_hold(1.022)) == (False, True)
    rounds.ask(1.022)
    assert rounds.cuts == [(1.022, False)]


def test_a_request_that_was_let_go_at_the_last_instant_of_the_rest_is_no_cut(rounds):
    rounds.wait_for_a_report()
    rounds.ask(1)
    rounds.ask(1.02005)
    assert not rounds.cuts


def test_a_new_run_does_not_inherit_the_rest_or_the_hold(rounds):
    rounds.wait_for_a_report()
    rounds.ask(1)
    rounds.hold()
    rounds.deadline = None
    rounds.ask(1.001)
    rounds.deadline = 10
    assert rounds.must_hold(1.002) and not rounds.is_busy


@pytest.mark.parametrize(
    ("report_has_tags", "cuts"), [(None, [(10, False)]), (False, [(10, True)]), (True, [])]
)
def test_what_comes_before_the_reply_tells_what_a_request_has_cost(rounds, report_has_tags, cuts):
    rounds.sending(10)
    rounds.sending(13)  # tried again
    assert rounds.cutting and rounds.is_busy
    if report_has_tags is not None:
        rounds.reported(has_tags=report_has_tags, awaits_ack=True)
    assert rounds.is_busy == bool(cuts)
    rounds.replied(14)
    rounds.replied(15)
    assert rounds.cuts == cuts and not (rounds.cutting or rounds.is_busy)


def test_a_late_reply_leaves_the_next_requests_hold_alone(rounds):
    rounds.sending(1)
    rounds.hold()
    rounds.replied(2)
    rounds.reported(has_tags=True, awaits_ack=True)
    assert rounds.moment_has_come
