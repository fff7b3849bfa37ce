import json
from pathlib import Path

import pytest

from nur_async import Batch, TagRead
from nur_async.services import Arrived, Departed, Moved, PresenceConfig, PresenceTracker
from tests.services.tracking.test_clock import cycles
from tests.support.site import EPC, Site, in_full, places

VERSION_1 = json.loads(Path(__file__).with_name("snapshot-v1.json").read_text())


def restarted(door, config):
    tracker = PresenceTracker(config)
    assert tracker.restore(json.loads(json.dumps(door.tracker.snapshot()))) == []
    return Site(tracker)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_restart_repeats_no_arrival_and_forgets_no_departure(adaptive):
    config = PresenceConfig(adaptive=adaptive, zones={"dock": [0]})
    before = Site(PresenceTracker(config))
    before.play(3, a={0: -50, 1: -60})
    stayed, left, moved = (restarted(before, config) for _ in range(3))
    assert in_full(stayed.tracker.present()) == in_full(before.tracker.present())
    assert len(stayed.tracker) == 1
    assert not stayed.play(0.25, a={1: -60}) + stayed.play(5, a={0: -50, 1: -60})
    assert stayed.tracker.present()[0].dwell == pytest.approx(8.125)
    assert not left.play(30, b={})
    assert 3 <= left.time_until(Departed, a={}) <= 3.25 and left.event.reads == 48
    assert places(moved.play(3, b={1: -50})) == [(Moved, "b", 1)]


@pytest.mark.parametrize(
    ("options", "seconds", "after_a_read"),
    [({}, 10, 9.917), ({"max_depart_after": 5}, 5, 4.959), ({"depart_after": 11}, 11, 11)],
)
def test_an_adaptive_timeout_is_kept_within_the_new_bounds(options, seconds, after_a_read):
    door = Site(PresenceTracker(PresenceConfig(adaptive=True, key="epc+data", **options)))
    door.tracker.restore(VERSION_1)
    assert door.tracker.snapshot()["tags"][0]["timeout"] == seconds
    door.tracker.update(Batch([TagRead(EPC, -50, 2, data=b"\xe2")], reader="door", watched=0.125))
    assert door.tracker.snapshot()["tags"][0]["timeout"] == pytest.approx(after_a_read, abs=0.01)


def test_version_1_is_read_and_written():
    tracker = PresenceTracker(PresenceConfig(adaptive=True))
    tracker.restore(VERSION_1)
    tracker.restore(VERSION_1)
    assert tracker.snapshot() == VERSION_1 and len(tracker) == 2


def test_a_restore_passes_over_tags_that_are_present_and_takes_their_twins():
    config = PresenceConfig(key="epc+data")
    reads = [TagRead(EPC, -50, 0, data=data) for data in (b"one", b"two")]
    before, after = PresenceTracker(config), PresenceTracker(config)
    before.update(Batch(reads, watched=1))
    after.update(Batch(reads[:1], watched=1))
    after.restore(before.snapshot())
    assert len(after) == 2
    assert sorted(tag.data for tag in after.present()) == [b"one", b"two"]


def test_tags_of_a_reader_that_is_gone_depart_at_once():
    tracker = PresenceTracker()
    tracker.update(Batch([TagRead(b"\1")], reader="hall"))
    twice = VERSION_1 | {"tags": VERSION_1["tags"][1:] * 2 + VERSION_1["tags"][:1]}
    assert places(tracker.restore(twice, readers=[None, "hall"])) == [(Departed, "door", 2)]
    assert len(tracker) == len(tracker.present()) == 2
    assert not tracker.update(Batch([], reader="door", watched=100))


def test_a_snapshot_of_only_some_events_tags():
    tracker = PresenceTracker(PresenceConfig(key="epc+data", min_reads=2))
    reads = [TagRead(EPC, data=bytes([n])) for n in (1, 1, 2, 2, 3)]
    first, _ = tracker.update(Batch(reads))
    gone = Arrived(b"", None, None, None, 0, 0, None, 0)
    assert [tag["data"] for tag in tracker.snapshot([first, first, gone])["tags"]] == ["01"]
    assert [tag["data"] for tag in tracker.snapshot()["tags"]] == ["01", "02"]


@pytest.mark.parametrize(
    ("snapshot", "message"),
    [
        (None, "snapshot must be a dict"),
        ({"version": 2, "tags": []}, "has version 2"),
        ({"version": 1}, "'tags' is missing"),
        ({"version": 1, "tags": [*VERSION_1["tags"], 7]}, "damaged"),
        *(
            ({"version": 1, "tags": [VERSION_1["tags"][0] | {key: value}]}, "damaged")
            for key, value in {"epc": 1, "reader": [], "dwell": -1, "peak": [1], "last": 0}.items()
        ),
    ],
)
def test_a_bad_snapshot_restores_nothing(snapshot, message):
    tracker = PresenceTracker()
    with pytest.raises(ValueError, match=message):
        tracker.restore(snapshot)
    assert not tracker.present()


def test_a_restored_tag_without_rssi_is_last_seen_where_it_is_read():
    door = Site(PresenceTracker())
    door.play(2, a={0: None, 1: None})
    door = restarted(door, PresenceConfig())
    door.once(a={0: None})
    assert door.tracker.present()[0].last.antenna == 0


def zones(events):
    return [(type(event), getattr(event, "from_zone", None), event.zone) for event in events]


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("antennas", [4, 8])
def test_restored_tags_wait_for_their_slow_antennas(adaptive, antennas):
    config = PresenceConfig(adaptive=adaptive, max_depart_after=3)
    tags = [(bytes([antenna]), {antenna: -50}) for antenna in range(antennas)]
    before = Site(PresenceTracker(config), 1.5)
    cycles(before, 3, antennas, tags, 1)
    after = restarted(before, config)
    after.tick = 1.5
    assert not cycles(after, 3, antennas, tags, 1) and len(after.tracker) == antennas


def in_the_dock():
    """Return a site whose tag is in the dock, where none of its saved reads was."""
    site = Site(PresenceTracker(PresenceConfig(zones={"dock": [("a", 1)], "yard": [("a", 0)]})))
    site.play(1, a={0: -40})
    site.play(3, a={1: -50, 0: -70})
    return site


@pytest.mark.parametrize("zone", ["hall", None])
def test_an_antenna_in_another_zone_moves_its_tags_once(zone):
    config = PresenceConfig(zones=zone and {zone: [1]})
    after = restarted(restarted(in_the_dock(), config), config)
    assert zones(after.play(1, a={1: -50})) == [(Moved, "dock", zone)]
    assert not restarted(after, config).play(1, a={1: -50})


def test_the_tags_of_a_reader_that_is_gone_depart_from_their_zone():
    departures = PresenceTracker().restore(in_the_dock().tracker.snapshot(), readers=["b"])
    assert zones(departures) == [(Departed, None, "dock")]
    assert PresenceTracker().restore(VERSION_1, readers=[None])[0].zone == "hall"


def test_tags_that_the_key_no_longer_tells_apart_depart():
    before, after = PresenceTracker(PresenceConfig(key="epc+data")), PresenceTracker()
    before.update(Batch([TagRead(EPC, data=data) for data in (b"1", b"2")]))
    assert [event.data for event in after.restore(before.snapshot())] == [b"1", b"2"]
    assert len(after) == 0


def test_a_tag_departs_from_the_zone_that_its_events_gave():
    site = in_the_dock()
    events = site.play(0.75, a={0: -40}) + site.play(4, a={})
    assert zones(events) == [(Moved, "dock", "yard"), (Departed, None, "yard")]
