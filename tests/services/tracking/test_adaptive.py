import pytest

from nur_async import Batch, TagRead
from nur_async.services import Arrived, Departed, Moved, PresenceConfig, PresenceTracker
from nur_async.services.tracking import adaptive
from tests.support.site import EPC, EPOCH, TICK, Site, kinds, places


def site(**options):
    return Site(PresenceTracker(PresenceConfig(adaptive=True, **options)))


def timeout(door):
    """Of the one tag in view, as a snapshot tells it."""
    door.tracker.finish()
    (tag,) = door.tracker.snapshot()["tags"]
    return tag["timeout"]


def read_after(door, gap, rssi=-50, antenna=0):
    return door.play(gap - TICK, a={}) + door.once(a={antenna: rssi})


def test_a_tag_that_always_answers_departs_at_the_shortest_timeout():
    door = site()
    door.play(10, a={0: -50})
    assert 3 <= door.time_until(Departed, a={}) <= 3.25


@pytest.mark.parametrize(
    ("options", "seconds"), [({}, 10), ({"max_depart_after": 8}, 8), ({"depart_after": 12}, 12)]
)
def test_the_timeout_is_five_times_the_longest_gap(options, seconds):
    door = site(**options)
    door.once(a={0: -50})
    read_after(door, 2)
    assert timeout(door) == seconds
    assert seconds <= door.time_until(Departed, a={}) <= seconds * 1.1


def test_the_longest_timeout_is_twenty_times_the_shortest():
    door = site(depart_after=0.5)
    for gap in (0.25, 0.375, 1.5, 5):
        read_after(door, gap)
    assert timeout(door) == 10


def test_an_old_gap_is_forgotten_over_fifteen_seconds():
    door = site()
    door.once(a={0: -50})
    read_after(door, 2.5)
    door.play(15, a={0: -50})
    assert timeout(door) == pytest.approx(12.5 / 2.71828, 1e-4)


@pytest.mark.parametrize(("rssi", "seconds"), [(-55, 10), (-56, 3), (-40, 10)])
def test_a_tag_that_fades_is_being_carried_away(rssi, seconds):
    door = site()
    door.once(a={0: -50})
    read_after(door, 2, rssi)  # by then its crest has sunk by 1 dB
    assert timeout(door) == seconds


def test_fading_is_measured_from_the_recent_peak_and_shortens_a_running_timeout():
    door = site()
    door.once(a={0: -60})
    read_after(door, 2, -50)
    read_after(door, 1, -53)
    read_after(door, 1, -56)
    assert 3 <= door.time_until(Departed, a={}) <= 3.25


def test_a_weaker_antenna_is_no_fading():
    door = site()
    door.once(a={0: -50})
    read_after(door, 2, -65, antenna=1)
    assert timeout(door) == 10


def test_a_dip_counts_for_three_seconds():
    door = site()
    door.once(a={0: -50})
    read_after(door, 2, -60)
    read_after(door, 2)
    read_after(door, 1)
    assert timeout(door) == 3
    door.once(a={0: -50})
    assert timeout(door) > 9


@pytest.mark.parametrize(
    ("rssi", "reads", "seconds"), [(-68, 9, 30), (-68, 10, 3), (-67, 1, 3), (None, 1, 3)]
)
def test_a_faint_tag_gets_time_until_its_gaps_are_known(rssi, reads, seconds):
    door = site()
    door.play(reads * TICK, a={0: rssi})
    assert timeout(door) == seconds


@pytest.mark.parametrize(("absence", "seconds"), [(4, 20), (16, 40), (80, 40), (80.125, 2)])
@pytest.mark.parametrize("key", ["epc", "epc+data"])
def test_a_false_departure_teaches_the_gap(absence, seconds, key):
    door = site(depart_after=2, key=key)
    door.play(5, a={0: -50})
    assert Departed in kinds(read_after(door, absence))
    assert timeout(door) == seconds


def test_an_earlier_long_gap_outlasts_a_short_absence():
    door = site(max_depart_after=500)
    door.once(a={0: -50})
    read_after(door, 20)
    door.once(a={0: -60})
    assert Departed in kinds(read_after(door, 4))
    assert timeout(door) == pytest.approx(100 * 2.71828 ** (-4.125 / 15), 1e-4)


def test_gaps_belong_to_one_tag_only():
    tracker = PresenceTracker(PresenceConfig(key="epc+data", adaptive=True))
    tracker.update(Batch([TagRead(EPC, data=b"a")]))
    tracker.update(Batch([], watched=4))
    back = [TagRead(EPC, data=b"b"), TagRead(b"", data=b"a"), TagRead(EPC, data=b"a")]
    tracker.update(Batch(back, watched=5))
    tracker.finish()
    assert [tag["timeout"] for tag in tracker.snapshot()["tags"]] == [3, 3, 25]


def timeouts_on_return(tags, watched):
    """Let `tags` depart and come back at `watched`, and return the timeout that each then has."""
    tracker = PresenceTracker(PresenceConfig(adaptive=True))
    reads = [TagRead(bytes([n])) for n in range(tags)]
    tracker.update(Batch(reads))
    tracker.update(Batch([], watched=4))
    tracker.update(Batch(reads, watched=watched))
    tracker.finish()
    return [tag["timeout"] for tag in tracker.snapshot()["tags"]]


def test_what_is_remembered_is_bounded_in_number_and_in_time(monkeypatch):
    monkeypatch.setattr(adaptive, "MAX_REMEMBERED", 5)
    assert timeouts_on_return(9, watched=5) == [3] * 4 + [25] * 5
    assert timeouts_on_return(1, watched=120) == [60]
    assert timeouts_on_return(1, watched=121) == [3]


@pytest.mark.parametrize("move_after", [0.5, 1, 2])
@pytest.mark.parametrize("goes_on", [{0: -60, 1: -50}, {}])
def test_a_steady_tag_arrives_after_settling_at_its_best_antenna(move_after, goes_on):
    door = site(move_after=move_after, depart_after=4)
    assert not door.once(a={0: -60, 1: -50}) and not door.tracker.present()
    assert 0 <= door.time_until(Arrived, a=goes_on) - 1.5 * move_after <= 0.25
    assert (door.event.antenna, door.event.first.antenna) == (1, 0)
    assert door.event.time == door.event.last.time >= EPOCH


def test_without_settling_it_arrives_at_once():
    door = site(move_after=0)
    assert kinds(door.once(a={0: -50})) == [Arrived]
    assert door.time_until(Moved, a={1: -50}) == 4 * TICK


@pytest.mark.parametrize(("rising_for", "arrives"), [(1, 2.5), (2, 3.5), (9, 5)])
@pytest.mark.parametrize("move_after", [1, 2])
def test_an_approaching_tag_arrives_when_it_has_stopped_rising(rising_for, arrives, move_after):
    door = site(move_after=move_after)
    door.tick *= move_after
    for step in range(100):
        rssi = -120 + min(step, rising_for * 8)
        if door.once(a={0: rssi, 1: rssi - 12}):
            break
    assert 0 <= step * TICK - arrives <= 0.25


@pytest.mark.parametrize(("behind", "zones"), [(14, None), (1, {"dock": [0, 1]})])
def test_but_without_a_rival_it_does_not_wait_for_that(behind, zones):
    door = site(zones=zones)
    step = next(n for n in range(100) if door.once(a={0: n - 100, 1: n - 100 - behind}))
    assert 0 <= step * TICK - 1.5 <= 0.25


@pytest.mark.parametrize(("seconds", "moves"), [(0.875, []), (1.25, [Moved])])
def test_a_tag_that_passes_quickly_moves_as_it_departs(seconds, moves):
    door = site()
    door.play(8, a={0: -50})
    assert not door.play(seconds, a={1: -50})
    events = door.play(4, a={})
    assert kinds(events) == [*moves, Departed] and {event.antenna for event in events} == {1}


def test_a_tag_that_leaves_while_settling_arrives_and_departs():
    door = site(depart_after=1)
    door.once(a={0: -50})
    assert not door.play(0.875, a={})
    assert kinds(door.play(0.25, a={})) == [Arrived, Departed]


def test_the_end_of_the_reads_lets_a_settling_tag_arrive_once():
    door = site()
    door.once(a={0: -50})
    assert kinds(door.tracker.finish() + door.tracker.finish()) == [Arrived]


@pytest.mark.parametrize(
    ("options", "heard", "seconds"),
    [
        ({}, {1: -50}, 1.75),
        ({"move_after": 2}, {1: -50}, 3.375),
        ({"hysteresis_db": 6}, {1: -50}, 3),
        ({}, {1: -60}, 3.875),
        ({}, {0: -50, 1: -40}, 0.75),
        ({}, {0: -50, 1: -43}, 1.75),
        ({}, {0: -50, 1: -45}, None),
    ],
)
def test_a_move_needs_evidence(options, heard, seconds):
    door = site(**options)
    door.play(8, a={0: -50})
    assert door.time_until(Moved, within=12, a=heard) == seconds


def test_flashes_elsewhere_are_no_move():
    door, events = site(), []
    for _ in range(3):
        events += door.play(1, a={0: -50}) + door.play(2, a={0: -50, 1: -70})
        events += door.once(a={0: -50, 1: -30}) + door.play(4, a={0: -50})
    assert kinds(events) == [Arrived]


def test_the_way_back_needs_evidence_afresh():
    door = site()
    door.play(3, a={0: -60})
    assert door.time_until(Moved, a={1: -40}) == 2 * TICK
    assert door.time_until(Moved, a={0: -20}) == 2 * TICK
    assert door.time_until(Moved, a={1: -1}) == 2 * TICK


def test_silence_costs_the_assigned_antenna_no_evidence():
    door = site(depart_after=20)
    door.play(5, a={0: -50})
    door.play(15, a={})
    assert door.time_until(Moved, a={1: -50}) == 1.75


@pytest.mark.parametrize(("rssi", "seconds"), [(-60, 9.25), (-57, 9.25), (-56, 3)])
def test_a_shaded_antenna_keeps_a_tag_that_others_hear_as_before(rssi, seconds):
    door = site()
    door.play(5, a={1: -60, 0: -50})
    assert door.time_until(Moved, a={1: rssi}) == seconds


@pytest.mark.parametrize(("away", "seconds"), [(2, 9.25), (2.125, 1.75)])
def test_an_antenna_that_had_lost_the_tag_is_news_again(away, seconds):
    door = site()
    door.play(5, a={0: -50, 1: -50})
    door.play(away, a={0: -50})
    assert door.time_until(Moved, a={1: -50}) == seconds


def test_a_tag_comes_back_as_quickly_as_it_went():
    door = site()
    door.play(8, a={0: -50}, b={})
    assert door.time_until(Moved, a={}, b={0: -50}) <= 2
    door.play(3, a={}, b={0: -50})
    assert door.time_until(Moved, a={0: -50}, b={}) <= 2


def test_an_antenna_that_fades_loses_the_tag_to_an_unchanged_antenna():
    door = site()
    door.play(5, a={0: -50, 1: -55})
    assert door.time_until(Moved, a={0: -70, 1: -55}) == 2.875
    assert places([door.event]) == [(Moved, "a", 1)]


def test_settling_does_not_hold_back_a_departure():
    door = site(move_after=4)
    door.play(0.5, a={0: -50})
    assert 3 <= door.time_until(Departed, a={}) <= 3.25


def test_a_settled_tag_with_just_enough_reads_arrives_in_silence():
    door = site(min_reads=2)
    door.play(2 * TICK, a={0: -50})
    assert door.time_until(Arrived, a={}) <= 1.625


def test_within_a_zone_the_stronger_antenna_is_named():
    door = site(zones={"dock": [0, 1]})
    door.play(4, a={0: -50, 1: -60})
    assert door.tracker.present()[0].antenna == 0
