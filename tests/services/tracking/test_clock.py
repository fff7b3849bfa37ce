"""Readers whose antennas take their turns slowly."""

import pytest

from nur_async import Batch, TagRead
from nur_async.services import Arrived, Departed, Moved, PresenceConfig, PresenceTracker
from tests.support.site import Site, kinds, places


def cycles(door, count, antennas, tags, rounds):
    """`tags` gives the RSSI of each EPC by antenna. `rounds` is None if heartbeats fill in."""
    events = []
    for antenna in [*range(antennas)] * count:
        door.now += door.tick
        reads = [TagRead(epc, heard[antenna], antenna) for epc, heard in tags if antenna in heard]
        events += door.tracker.update(Batch(reads, rounds=rounds, watched=door.now))
    return events


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("rounds", [None, 1])
@pytest.mark.parametrize(
    ("antennas", "used", "seconds"),
    [(1, [0], 2), (2, [1], 2), (4, [0], 1), (4, [3], 2), (4, [0, 2], 1), (8, range(8), 1)],
)
def test_a_tag_waits_for_its_antennas_turn_and_no_longer(adaptive, rounds, antennas, used, seconds):
    config = PresenceConfig(adaptive=adaptive, max_depart_after=3)
    door = Site(PresenceTracker(config), seconds)
    tags = [(bytes([antenna]), {antenna: -50}) for antenna in used]
    assert kinds(cycles(door, 6, antennas, tags, rounds)) == [Arrived] * len(tags)
    assert kinds(cycles(door, 2, antennas, [], rounds)) == [Departed] * len(tags)


@pytest.mark.parametrize("quick_empty_turns", [0, 4])
def test_a_load_that_slows_the_other_antennas_makes_no_tag_depart(quick_empty_turns):
    """A NUR stream hides quick empty turns, and a metraTec one gives each as a batch."""
    tracker, events, now = PresenceTracker(), [], 0
    idle = [(0.01, 0), *[(0.01, None)] * quick_empty_turns]
    loaded = [*idle, (1.5, 5), (1.5, 6), (1.5, 7), *idle[1:2]]
    for seconds, antenna in idle * 10 + loaded * 3:
        now += seconds
        reads = [] if antenna is None else [TagRead(bytes([antenna]), -50, antenna)]
        events += tracker.update(Batch(reads, watched=now))
    assert kinds(events) == [Arrived] * 4


def test_many_empty_antennas_are_learnt_from_their_reports():
    door, tags = Site(PresenceTracker(), 1), [(b"", {0: -50})]
    cycles(door, 2, 16, tags, rounds=1)
    assert not cycles(door, 5, 16, tags, rounds=1)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_slow_reader_still_sees_moves_and_invents_none(adaptive):
    door = Site(PresenceTracker(PresenceConfig(adaptive=adaptive)), 1)
    assert places(cycles(door, 9, 4, [(b"", {0: -50, 2: -52})], 1)) == [(Arrived, None, 0)]
    assert places(cycles(door, 6, 4, [(b"", {0: -60, 2: -40})], 1)) == [(Moved, None, 2)]


def test_a_place_settles_only_when_every_antenna_has_had_a_turn():
    door = Site(PresenceTracker(PresenceConfig(adaptive=True)), 1)
    assert places(cycles(door, 2, 4, [(b"", {0: -65, 3: -40})], 1)) == [(Arrived, None, 3)]


def feed(tracker, turns, rounds, start=0, seconds=1):
    """Each character is a batch: an antenna's number, or a dot for an empty one."""
    events = []
    for number, turn in enumerate(turns, start + 1):
        reads = [] if turn == "." else [TagRead(turn.encode(), antenna=int(turn))]
        events += tracker.update(Batch(reads, rounds=rounds, watched=number * seconds))
    return events


def empty_batches_until_departure(tracker, rounds, start, seconds=1):
    """Count them until no tag is left."""
    for count in range(1, 100):
        feed(tracker, ".", rounds, start + count - 1, seconds)
        if not len(tracker):
            return count
    return None


@pytest.mark.parametrize(
    ("turns", "rounds", "cycle"),
    [
        ("0", None, 4),
        ("012345", None, 6),
        ("00", None, 2),
        ("0.0", None, 3),
        ("0.0", 1, 2),
        ("0.......0", None, 4),
        ("0.......0", 1, 8),
        ("0" + "." * 40 + "0", 1, 32),
        ("0" + "0." * 8 + "0", 1, 2),
    ],
)
def test_a_departure_waits_for_the_antenna_cycle_that_was_learnt(turns, rounds, cycle):
    tracker = PresenceTracker(PresenceConfig(depart_after=1.5))
    feed(tracker, turns, rounds)
    assert empty_batches_until_departure(tracker, rounds, len(turns)) == cycle


@pytest.mark.parametrize(("rounds", "batches"), [(None, 1), (1, 4)])
def test_a_heartbeat_that_covers_a_timeout_is_a_whole_cycle_but_a_report_is_not(rounds, batches):
    tracker = PresenceTracker()
    feed(tracker, "0", rounds, seconds=3)
    assert empty_batches_until_departure(tracker, rounds, 1, seconds=3) == batches


@pytest.mark.parametrize(
    ("mark", "batches"),
    [(None, 1), (Batch([], watched=4, interrupted=True), 4), (Batch([], watched=4), 4)],
)
def test_an_interruption_starts_the_cycle_anew(mark, batches):
    tracker = PresenceTracker()
    feed(tracker, "0...", 1)
    assert not (mark and tracker.update(mark))
    assert empty_batches_until_departure(tracker, 1, 4) == batches


def test_a_new_stream_starts_the_cycle_anew():
    tracker = PresenceTracker()
    assert kinds(feed(tracker, "01230", None, seconds=1.5)) == [Arrived] * 4
    assert not feed(tracker, "01230123", None, seconds=1.5)


def test_a_departure_is_late_by_at_most_a_sixteenth_of_the_timeout():
    door = Site(PresenceTracker(PresenceConfig(depart_after=16)))
    door.once(a={0: -50})
    assert 16 <= door.time_until(Departed, a={}) <= 17


def test_the_turn_that_counts_is_that_of_the_latest_read():
    door = Site(PresenceTracker(PresenceConfig(move_after=100)), 1)
    events = cycles(door, 1, 4, [(b"", {0: -40, 3: -60})], 1)
    assert kinds(events + cycles(door, 5, 4, [(b"", {3: -60})], 1)) == [Arrived]
