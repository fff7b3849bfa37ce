import gc
import sys
import time

import pytest

from nur_async import Batch, TagRead
from nur_async.services import (
    Arrived,
    Departed,
    Moved,
    PresenceConfig,
    PresenceEvent,
    PresenceTracker,
    Sighting,
)
from tests.support.site import EPC, EPOCH, TICK, Site, in_full, kinds, places

BOTH = pytest.mark.parametrize("adaptive", [False, True])


def site(**options):
    return Site(PresenceTracker(PresenceConfig(**options)))


def test_a_visit_with_its_count_peak_and_dwell():
    door = site(zones={"dock": [1]})
    (arrived,) = door.play(1, a={0: -60}) + door.play(0.25, a={1: -50}) + door.play(1, a={0: -55})
    assert (type(arrived), arrived.reads, arrived.dwell) == (Arrived, 1, 0)
    assert arrived.time == EPOCH + TICK and len(door.tracker) == 1
    stay = {
        "epc": EPC,
        "data": None,
        "reader": "a",
        "antenna": 0,
        "reads": 18,
        "peak_rssi": -50,
        "dwell": 2.125,
        "first": Sighting(EPOCH + 0.125, "a", 0, None, -60),
        "peak": Sighting(EPOCH + 1.125, "a", 1, "dock", -50),
        "last": Sighting(EPOCH + 2.25, "a", 0, None, -55),
    }
    assert in_full(door.tracker.present()) == in_full([PresenceEvent(time=EPOCH + 2.25, **stay)])
    assert 3 <= door.time_until(Departed, a={}) <= 3.25
    assert in_full([door.event]) == in_full([Departed(time=EPOCH + door.now, **stay)])
    assert not door.tracker.present() and len(door.tracker) == 0


def test_the_json_form():
    door = site(zones={"dock": [("a", 0)], "hall": ["b"]})
    *_, moved = door.play(1, a={0: -60}) + door.play(1.125, b={2: None})
    first = {"time": "2027-01-15T08:00:00.125Z", "reader": "a", "antenna": 0, "zone": "dock"}
    last = {"time": "2027-01-15T08:00:02.125Z", "reader": "b", "antenna": 2, "zone": "hall"}
    assert moved.as_json() == {
        "event": "moved",
        "epc": "3034",
        "data": None,
        **last,
        "reads": 17,
        "peak_rssi": -60,
        "dwell": 1.875,
        "first": first | {"rssi": -60},
        "last": last | {"rssi": None},
        "peak": first | {"rssi": -60},
        "pc": None,
        "gs1": None,
        "from_reader": "a",
        "from_antenna": 0,
        "from_zone": "dock",
    }
    assert door.tracker.present()[0].as_json()["event"] == "present"


@pytest.mark.parametrize(("pc", "gtin"), [(0x3000, "80614141123458"), (0x31AE, None)])
def test_a_tag_whose_pc_says_iso_is_not_gs1(pc, gtin):
    read = TagRead(bytes.fromhex("3074257BF7194E4000001A85"), pc=pc)
    fields = PresenceTracker().update(Batch([read]))[0].as_json()
    assert (fields["pc"], fields["gs1"] and fields["gs1"]["gtin"]) == (pc, gtin)


def test_two_antennas_that_hear_a_tag_about_equally_do_not_trade_it():
    door, events = site(), []
    for _ in range(3):
        events += door.play(2, a={0: -51, 1: -49}) + door.play(2, a={0: -49, 1: -51})
    events += door.play(0.5, a={0: -60, 1: -40}) + door.play(2, a={0: -50, 1: -50})
    assert places(events + door.play(4, a={})) == [(Arrived, "a", 0), (Departed, "a", 0)]


@pytest.mark.parametrize("old", [{0: -60}, {}])
@pytest.mark.parametrize("move_after", [0, 1, 2])
def test_a_tag_moves_to_an_antenna_that_leads_for_long_enough(old, move_after):
    door = site(move_after=move_after)
    door.play(1, a={0: -60})
    assert door.time_until(Moved, a=old | {1: -50}) == move_after + TICK
    assert (door.event.from_antenna, door.event.antenna) == (0, 1)
    assert door.event.time == EPOCH + door.now
    assert not door.play(5, a=old | {1: -50})


@pytest.mark.parametrize(("level", "moves"), [(-55, False), (-54, True)])
def test_it_must_be_stronger_by_more_than_the_hysteresis(level, moves):
    door = site(hysteresis_db=5)
    assert (Moved in kinds(door.play(3, a={0: -60, 1: level}))) == moves


def test_a_lead_starts_when_the_smoothed_rssi_has_it():
    door = site()
    door.play(2, a={0: -60, 1: -70})
    # -70 goes halfway to -55 with each read, and is past -57 at the third.
    assert door.time_until(Moved, a={0: -60, 1: -55}) == 1 + 2 * TICK
    assert door.time_until(Moved, a={1: -55, 0: -40}) == 1


@pytest.mark.parametrize(("faded_to", "moves"), [(-62, False), (-64, True)])
def test_a_tag_at_rest_is_held_to_its_latest_rssi_and_not_its_best(faded_to, moves):
    door = site(move_after=0.25)
    door.play(1, a={0: -50})
    door.play(2, a={0: faded_to})
    assert kinds(door.play(0.375, a={1: -60, 0: faded_to})) == [Moved] * moves


def test_without_rssi_only_silence_at_its_antenna_moves_a_tag():
    door = site()
    assert places(door.play(5, a={0: None, 1: None})) == [(Arrived, "a", 0)]
    assert door.time_until(Moved, a={1: None}) == 1
    (tag,) = door.tracker.present()
    assert (tag.antenna, tag.peak_rssi, tag.peak, tag.last.rssi) == (1, None, None, None)


def test_strong_reads_that_are_far_apart_are_no_lead():
    door, events = site(), []
    for _ in range(4):
        events += door.play(3.5, a={0: -60}) + door.once(a={0: -60, 1: -40})
    assert kinds(events) == [Arrived]
    assert kinds(door.play(2.875, a={0: -60}) + door.once(a={0: -60, 1: -40})) == [Moved]


def test_one_stray_read_elsewhere_is_no_move_and_its_antenna_is_found_again():
    door = site()
    events = door.play(1, a={0: -50}) + door.play(2, a={}) + door.once(a={1: -70})
    events += door.play(2, a={}) + door.play(5, a={0: -50}) + door.play(4, a={})
    assert places(events) == [(Arrived, "a", 0), (Departed, "a", 0)]


@BOTH
@pytest.mark.parametrize("rssi", [-50, -55, -65])
def test_a_tag_departs_from_where_it_last_was(adaptive, rssi):
    door = site(adaptive=adaptive)
    events = door.play(0.875, a={0: -50}) + door.play(0.875, a={1: rssi}) + door.play(4, a={})
    assert kinds(events) == [Arrived, Departed]
    assert (events[1].antenna, events[1].first.antenna, events[1].last.antenna) == (1, 0, 1)


@pytest.mark.parametrize(
    ("seconds", "back_again", "antenna"), [(0.5, 0, 0), (0.625, 0, 1), (0.75, 1, 0)]
)
def test_but_not_from_where_it_was_heard_briefly(seconds, back_again, antenna):
    door = site()
    door.play(1, a={0: -50})
    door.play(seconds, a={1: -50})
    door.once(a={0: -50} if back_again else {})
    assert places(door.play(4, a={})) == [(Departed, "a", antenna)]


@BOTH
def test_a_reader_that_is_down_keeps_its_tags(adaptive):
    door = site(adaptive=adaptive)
    door.play(3, a={0: -50}, b={})
    assert not door.once(b={0: -70}) + door.play(20, b={})
    assert 3 <= door.time_until(Departed, a={}, b={}) <= 3.25


@BOTH
@pytest.mark.parametrize("seconds", [0.75, 4])
def test_but_not_those_that_moved_on_however_many_antennas_heard_them(adaptive, seconds):
    door = site(adaptive=adaptive)
    door.play(3, a={0: -50, 1: -55, 2: -60}, c={0: -65})
    door.play(seconds, b={0: -45})
    assert 3 <= door.time_until(Departed, b={}) <= 3.25 and door.event.reader == "b"
    assert not door.play(5, a={}, c={})


@BOTH
@pytest.mark.parametrize("down_for", [0, 60])
@pytest.mark.parametrize(("seconds", "rssi"), [(0.75, -50), (2, -60), (4, -70)])
def test_nor_those_that_another_reader_heard_more_weakly(adaptive, down_for, seconds, rssi):
    door = site(adaptive=adaptive)
    door.play(5, a={0: -45}, b={})
    door.play(down_for, b={})
    door.play(seconds, b={0: rssi})
    assert 3 <= door.time_until(Departed, b={}) <= 6.25 and door.event.reader == "b"


@pytest.mark.parametrize("best", [0, 1])
def test_a_tag_that_fades_past_several_antennas_departs_from_the_best_of_them(best):
    door = site(adaptive=True)
    door.play(5, a={2: -30})
    door.play(1, a={0: -75, 1: -75, best: -70})
    assert door.time_until(Departed, a={}) and door.event.antenna == best


def test_a_reader_that_is_only_slow_keeps_the_tag_that_it_hears_best():
    door, events = site(adaptive=True), []
    for _ in range(10):
        events += door.once(a={0: -45}) + door.play(1, b={0: -70}) + door.play(1.5, b={})
        door.clocks["a"] += 2.5
    assert places(events) == [(Arrived, "a", 0)]


@BOTH
def test_silence_counts_from_the_latest_read_at_any_reader(adaptive):
    door = site(adaptive=adaptive, max_depart_after=3)
    door.play(3, a={0: -50}, b={})
    door.play(2, a={}, b={})
    door.once(a={}, b={0: -70})
    assert 3 <= door.time_until(Departed, a={}, b={}) <= 3.25
    assert (door.event.reader, door.event.last.reader, door.event.dwell) == ("a", "b", 5)


@BOTH
def test_dwell_is_watched_time_also_when_two_readers_share_a_tag(adaptive):
    door = site(adaptive=adaptive)
    door.play(7, b={})
    door.play(4, a={0: -50}, b={0: -50})
    door.play(2, b={0: -50})
    door.play(1, a={0: -50})
    assert door.tracker.present()[0].dwell == 6.75


@BOTH
@pytest.mark.parametrize("step", [86_400, -86_400])
def test_no_duration_follows_the_wall_clock(adaptive, step):
    door = site(adaptive=adaptive)
    door.play(1, a={0: -50})
    door.now += step
    door.play(1, a={0: -50})
    assert 3 <= door.time_until(Departed, a={}) <= 3.25 and door.event.dwell == 1.875


@pytest.mark.parametrize(("later", "expected"), [(4.5, 4), (5, 5), (600, 600)])
def test_a_departure_after_an_outage_has_the_hosts_time(monkeypatch, later, expected):
    tracker = PresenceTracker()
    tracker.update(Batch([TagRead(EPC, received_at=EPOCH)], watched=1))
    monkeypatch.setattr(time, "time", lambda: EPOCH + later)
    assert tracker.update(Batch([], watched=5))[0].time == EPOCH + expected


@pytest.mark.parametrize(("received_at", "expected"), [(77.0, 77), (0.0, EPOCH)])
def test_a_departure_has_the_time_of_its_batchs_reads(monkeypatch, received_at, expected):
    tracker = PresenceTracker()
    tracker.update(Batch([TagRead(EPC)]))
    monkeypatch.setattr(time, "time", lambda: EPOCH)
    reads = [TagRead(b"", received_at=1.0)] * 2 + [TagRead(b"", received_at=received_at)]
    assert tracker.update(Batch(reads, watched=5))[-1].time == expected


def test_a_new_stream_counts_on_from_the_old_one():
    door = site()
    door.play(10, a={0: -50})
    door.play(1, a={})
    door.clocks["a"] = 0.5
    assert 1.5 <= door.time_until(Departed, a={}) <= 1.75


@BOTH
def test_a_move_is_between_zones(adaptive):
    door = site(adaptive=adaptive, zones={"dock": [0, ("b", 1)], "hall": ["b"], "lab": [("a", 3)]})
    events = door.play(3, a={0: -50}) + door.play(3, b={1: -50})
    assert [(tag.reader, tag.zone) for tag in door.tracker.present()] == [("b", "dock")]
    events += door.play(3, b={0: -50}) + door.play(3, b={2: -50}) + door.play(3, a={1: -50})
    events += door.play(3, a={2: -50}) + door.play(4, a={})
    assert [(type(e), getattr(e, "from_zone", "-"), e.zone) for e in events] == [
        (Arrived, "-", "dock"),
        (Moved, "dock", "hall"),
        (Moved, "hall", None),
        (Moved, None, None),
        (Departed, "-", None),
    ]
    assert (events[2].from_reader, events[2].from_antenna) == ("b", 2)


@BOTH
def test_a_zone_is_as_strong_as_its_best_antenna(adaptive):
    door = site(adaptive=adaptive, zones={"dock": [0, 1], "hall": [2]})
    door.play(3, a={0: -60})
    assert not door.play(3, a={0: -60, 1: -45}) + door.play(3, a={0: -60, 1: -45, 2: -48})
    assert not door.play(1, a={1: -45, 0: -60}) and door.tracker.present()[0].antenna == 1


@BOTH
def test_a_tag_with_too_few_reads_gives_no_event(adaptive):
    door = site(adaptive=adaptive, min_reads=4)
    assert not door.play(0.375, a={0: -50}) + door.tracker.finish() + door.play(2, a={})
    assert not door.tracker.present() and len(door.tracker) == 0
    assert not door.play(2, a={}) and len(door.tracker) == 0
    door = site(adaptive=adaptive, min_reads=20)
    assert door.time_until(Arrived, a={0: -50}) == 20 * TICK and door.event.reads == 20
    assert 3 <= door.time_until(Departed, a={}) <= 3.25


def test_a_tag_that_moves_before_it_counts_just_arrives_there():
    door = site(min_reads=20)
    assert places(door.play(0.5, a={0: -50}) + door.play(2, a={1: -50})) == [(Arrived, "a", 1)]


@pytest.mark.parametrize(
    ("limits", "heard"),
    [
        (-60, {0: -60, 3: None}),
        ({1: -61, 2: -60}, {0: -60, 1: -61, 3: None}),
        ({"a": -61, 2: -90}, {0: -60, 1: -61, 3: None}),
        ({"dock": -90, "a": -50}, {1: -61, 2: -70, 3: None}),
        ([[["a", 2], -60], ["dock", -90], ["b", -10]], {0: -60, 1: -61, 2: None, 3: None}),
    ],
)
def test_weak_reads_are_ignored(limits, heard):
    tracker = PresenceTracker(PresenceConfig(min_rssi=limits, zones={"dock": [1, 2]}))
    offered = [(2, -70), (0, -60), (1, -61), (3, None)] + [(2, None)] * (heard.get(2, 0) is None)
    reads = [TagRead(bytes([n]), rssi, port) for n, (port, rssi) in enumerate(offered)]
    assert {e.antenna: e.peak_rssi for e in tracker.update(Batch(reads, reader="a"))} == heard


@BOTH
@pytest.mark.parametrize(("key", "tags"), [("epc", [b"a"]), ("epc+data", [b"a", b"b"])])
def test_twins(adaptive, key, tags):
    tracker = PresenceTracker(PresenceConfig(key=key, adaptive=adaptive))
    reads = [TagRead(EPC, data=data) for data in (b"a", b"b")] * 2
    events = tracker.update(Batch(reads)) + tracker.update(Batch([], watched=4))
    departed = [(event.data, event.reads) for event in events if type(event) is Departed]
    assert departed == [(data, 4 // len(tags)) for data in tags] and len(events) == 2 * len(tags)


@pytest.mark.parametrize(("adaptive", "seconds"), [(False, 2), (True, 0.5)])
def test_the_heartbeat_follows_the_timeout(adaptive, seconds):
    assert PresenceTracker(PresenceConfig(8, adaptive=adaptive)).heartbeat == seconds


def size_of(root):
    """Return the bytes of the containers and tracking objects that `root` keeps alive."""
    sizes, waiting = {}, [root]
    while waiting:
        item = waiting.pop()
        is_data = type(item).__module__.startswith(("nur_async", "collections"))
        if id(item) not in sizes and (is_data or isinstance(item, dict | list | tuple | set)):
            sizes[id(item)] = sys.getsizeof(item)
            waiting += gc.get_referents(item)
    return sum(sizes.values())


def test_memory_follows_the_tags_present():
    def size_after(tags):
        tracker = PresenceTracker()
        tracker.update(Batch([TagRead(n.to_bytes(4)) for n in range(tags)]))
        assert len(tracker) == tags and len(tracker.update(Batch([], watched=4))) == tags
        return size_of(tracker)

    assert size_after(3000) < size_after(3) + 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adaptive": "yes"}, "adaptive must be true or false"),
        ({"max_depart_after": 2}, "max_depart_after must be at least 3"),
        ({"min_reads": 0}, "min_reads must be"),
        ({"min_rssi": 60}, "min_rssi must be from -128 to 0"),
        ({"min_rssi": "-60"}, "min_rssi must be"),
        ({"min_rssi": [-60]}, "min_rssi must be a number"),
        ({"min_rssi": {1.5: -60}}, "min_rssi must hold antennas"),
        ({"zones": [0, 1]}, "zones must map"),
        ({"zones": {"a": 0}}, "zones.a must be a list"),
        ({"zones": {"a": "door"}}, "zones.a must be a list"),
        ({"zones": {"a": ("door", 1)}}, r"write \[\('door', 1\)\]"),
        ({"zones": {"a": []}}, "zones.a must hold at least one"),
        ({"zones": {"a": [True]}}, "zones.a must hold antennas"),
        ({"zones": {"a": [-1]}}, "zones.a must hold antennas"),
        ({"zones": {"a": [1], "b": [1]}}, "1 is in both a and b"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        PresenceConfig(**options)


def test_a_tracker_takes_only_its_own_config():
    with pytest.raises(ValueError, match="config must be a PresenceConfig"):
        PresenceTracker({"adaptive": True})


def test_a_reader_that_lost_a_tag_must_lead_anew_to_win_it_back():
    door = site()
    events = door.play(1, a={0: -40}, b={}) + door.play(2.5, a={}, b={0: -60})
    assert places(events) == [(Arrived, "a", 0), (Moved, "b", 0)]
    # The time for which it did not hear the tag is no lead.
    assert 1 <= door.time_until(Moved, a={0: -40}, b={0: -60}) <= 1.125
