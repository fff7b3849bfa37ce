import asyncio
import time

import pytest

from nur_async import InputChanged, open_reader
from nur_async.nur import Edge, PinConfig, PinFunction, TriggerAction
from nur_async.services import (
    Crossed,
    Fleet,
    Passage,
    Portal,
    PortalConfig,
    PortalTracker,
    SideEvidence,
)
from nur_async.services.tracking import portal_tracker
from tests.support.clock import take
from tests.support.site import EPC, EPOCH, Site

OTHER = b"\1\2"
BARRIER = PinConfig(PinFunction.INPUT, Edge.BOTH, TriggerAction.NOTIFY)


def door(**options):
    return Site(PortalTracker(PortalConfig(**{"outside": [0], "inside": [1]} | options), "gate"))


def walk(site, *antennas, rssi=-50, epc=EPC):
    return [event for port in antennas for event in site.play(1, epc, a={port: rssi})]


def verdict(site):
    (crossed,) = site.tracker.finish()
    return crossed.direction, round(crossed.confidence, 2)


@pytest.mark.parametrize("rssi", [-50, None])
@pytest.mark.parametrize(("way", "direction"), [((0, 1), "in"), ((1, 0), "out")])
def test_one_crossing_a_visit_with_its_evidence(way, direction, rssi):
    site = door()
    assert not walk(site, *way, rssi=rssi)
    assert 3 <= site.time_until(Crossed, a={}) <= 3.25 and not site.play(9, a={})
    crossed = site.event
    sides = [SideEvidence(8, rssi, pytest.approx(centre)) for centre in (0.4375, 1.4375)]
    assert [crossed.outside, crossed.inside] == [sides[port] for port in way]
    assert (crossed.direction, crossed.portal, crossed.antenna) == (direction, "gate", way[1])
    assert crossed.confidence == pytest.approx(0.7273, abs=1e-4) and crossed.time > EPOCH + 5
    assert (
        crossed.as_json().items()
        >= {
            "event": "crossed",
            "portal": "gate",
            "direction": direction,
            "confidence": 0.727,
            "zone": "inside" if direction == "in" else "outside",
        }.items()
    )
    assert crossed.as_json()["outside" if direction == "in" else "inside"]["reads"] == 8


@pytest.mark.parametrize("elsewhere", [-30, None])
def test_sides_may_be_different_readers_and_other_antennas_are_ignored(elsewhere):
    site = door(outside=["a"], inside=[("b", 1)])
    site.play(1, a={3: -50}, b={0: elsewhere}, c={1: -30})
    site.play(1, a={}, b={0: -30, 1: -50}, c={1: -30})
    (crossed,) = site.play(4, a={}, b={0: -30}, c={1: -30})
    assert (crossed.direction, crossed.reads) == ("in", 16)


@pytest.mark.parametrize(
    "way", [(0,), (1, 1), (0, 1, 0), (0, 0, 0, 0, 0, 1, 0), (1, 0, 1, 1, 1, 1)]
)
def test_a_tag_that_stays_on_one_side_or_turns_back_has_no_direction(way):
    site = door()
    walk(site, *way)
    assert verdict(site) == ("unknown", 0)


def test_a_side_whose_reader_is_down_holds_no_visit():
    site = door(outside=["a"], inside=["b"])
    site.play(1, a={0: -40}, b={})
    site.play(1, b={0: -65})
    assert site.time_until(Crossed, b={}) <= 6.25


def test_a_long_wait_before_the_door_is_still_a_crossing():
    site = door()
    walk(site, *[0] * 30, 1)
    assert verdict(site)[0] == "in"


@pytest.mark.parametrize(("each", "direction"), [(1, "unknown"), (2, "unknown"), (3, "in")])
def test_a_few_reads_are_in_some_order_by_chance(each, direction):
    site = door()
    site.play(each / 8, a={0: -70})
    site.play(each / 8, a={1: -70})
    assert verdict(site)[0] == direction


@pytest.mark.parametrize(
    ("swing", "expected"),
    [
        (0, ("unknown", 0.35)),
        (2.75, ("unknown", 0.48)),
        (3, ("in", 0.57)),
        (4, ("in", 0.59)),
        (6, ("unknown", 0.35)),
    ],
)
def test_a_slight_order_counts_only_for_a_tag_that_is_carried_calmly(swing, expected):
    site = door()
    for step in range(80):
        level = -50 + (swing if step % 2 else -swing)
        site.once(a={port: level for port, heard in enumerate((step < 72, step >= 8)) if heard})
    assert verdict(site) == expected


def test_one_faint_read_from_the_far_side_is_no_turning_back():
    site = door()
    site.once(a={1: -70})
    site.play(0.75, a={})
    walk(site, 0, 0, 1, 1)
    assert verdict(site)[0] == "in"


OUT_THERE, IN_HERE = {0: -50, 1: -62}, {0: -62, 1: -50}


def directions(events):
    return [crossed.direction for crossed in events]


@pytest.mark.parametrize("resting", [IN_HERE, {1: -50}])
def test_a_tag_that_is_put_down_in_range_has_crossed_and_says_so_once(resting):
    site = door()
    site.play(3, a=OUT_THERE)
    assert 9 <= site.time_until(Crossed, a=resting) <= 13 and site.event.direction == "in"
    assert not site.play(100, a=resting) + site.play(9, a={}) + site.tracker.finish()


def test_and_it_can_go_out_again():
    site = door()
    events = site.play(3, a=OUT_THERE) + site.play(300, a=IN_HERE) + site.play(2, a=OUT_THERE)
    assert directions(events + site.play(4, a={})) == ["in", "out"]


def test_a_tag_that_waited_where_both_sides_hear_it_still_crosses():
    site = door()
    assert not site.play(300, a=OUT_THERE) + site.play(2, a=IN_HERE)
    (crossed,) = site.play(4, a={})
    assert (crossed.direction, crossed.reads, crossed.dwell) == ("in", 4832, 301.875)


def test_a_resting_stray_is_one_visit_whatever_the_far_side_hears():
    site, events = door(), []
    for heard in (OUT_THERE, {0: -50}, OUT_THERE, {0: -50}, {}):
        events += site.play(20, a=heard)
    assert directions(events) == ["unknown"]


def test_a_still_tag_that_both_sides_hear():
    site = door()
    site.play(10, a={0: -50, 1: -53})
    assert verdict(site) == ("unknown", 0)


def test_the_options_that_filter():
    site = door(min_confidence=0.8)
    walk(site, 0, 1)
    assert verdict(site) == ("unknown", 0.73)
    site = door(min_rssi={"inside": -49})
    walk(site, 0, 1)
    assert site.tracker.finish()[0].inside == SideEvidence(0, None, None)
    for least, events in ((16, 1), (17, 0)):
        site = door(min_reads=least)
        walk(site, 0, 1)
        assert len(site.tracker.finish()) == events


def beam(site, high, pin=2, reader="a", later=0, **more):
    site.tracker.input(
        InputChanged(pin, high, received_at=EPOCH + site.now + later, **more), reader
    )


def through(site, *way, epc=EPC):
    events = walk(site, way[0], epc=epc)
    beam(site, True)
    beam(site, False, later=0.5)
    return events + walk(site, *way[1:], epc=epc)


def groups(passages):
    return [(p.direction, [crossed.epc for crossed in p.crossings]) for p in passages]


def test_each_passage_has_its_own_tags_and_others_are_left_out():
    site = door(trigger_pin=2)
    events = walk(site, 0, 1, epc=b"") + site.play(2, a={})
    events += through(site, 0, 1) + site.play(1, a={}) + through(site, 1, 0, epc=OTHER)
    events += site.play(4, a={})
    assert groups(events) == [("in", [EPC]), ("out", [OTHER])]
    assert events[0].as_json() | {"crossings": None} == {
        "event": "passage",
        "portal": "gate",
        "reader": "a",
        "opened_at": "2027-01-15T08:00:05.000Z",
        "time": "2027-01-15T08:00:05.500Z",
        "direction": "in",
        "crossings": None,
    }


@pytest.mark.parametrize("step", [-86_400, -5, -2, 5, 86_400])
@pytest.mark.parametrize("before_part", range(1, 10))
def test_a_step_of_the_hosts_clock_changes_no_passage(step, before_part, monkeypatch):
    site, events = door(trigger_pin=2), []
    monkeypatch.setattr(time, "time", lambda: EPOCH + site.now)
    parts = [(EPC, {0: -50}), True, (EPC, {1: -50}), False, (EPC, {})]
    parts += [(OTHER, {1: -50}), True, (OTHER, {0: -50}), False, (OTHER, {})]
    for number, part in enumerate(parts):
        site.now += step if number == before_part else 0
        if isinstance(part, bool):
            beam(site, part, later=0.01)
        else:
            events += site.play(1.25, part[0], a=part[1])
    assert groups(events + site.play(4, a={})) == [("in", [EPC]), ("out", [OTHER])]


def test_nor_does_one_between_the_beam_and_the_first_read(monkeypatch):
    site = door(trigger_pin=2)
    monkeypatch.setattr(time, "time", lambda: EPOCH + site.now)
    site.play(1, a={})
    beam(site, True)
    site.now -= 86_400
    walk(site, 0, 1)
    beam(site, False, later=0.25)
    assert groups(site.play(4, a={})) == [("in", [EPC])]


def test_a_backlog_that_has_empty_batches_keeps_edges_in_their_place(monkeypatch):
    site = door(trigger_pin=2)
    monkeypatch.setattr(time, "time", lambda: EPOCH + 100)
    for later, high in ((2, True), (2.5, False), (4.5, True), (5, False)):
        beam(site, high, later=later)
    events = site.play(1, a={}) + walk(site, 0, 1) + site.play(0.5, a={})
    events += walk(site, 1, 0, epc=OTHER) + site.play(4, a={})
    assert groups(events) == [("in", [EPC]), ("out", [OTHER])]


def test_edges_wait_for_reads_that_are_in_a_backlog():
    site = door(trigger_pin=2)
    beam(site, True, later=21)
    beam(site, False, later=21.5)
    events = site.play(20, OTHER, a={5: -50}) + walk(site, 0, 1) + site.play(4, a={})
    assert groups(events) == [("in", [EPC])]


def test_a_flicker_is_one_passage_and_one_without_tags_is_reported():
    site = door(trigger_pin=2, trigger_high=False, trigger_reader="a")
    for later, high in ((0, False), (1, True), (1.25, False), (2, True)):
        beam(site, high, later=later)
    for other in ({"pin": 1}, {"reader": "b"}, {"sensor": True}):
        beam(site, False, later=3, **other)
    (passage,) = walk(site, 5) + site.play(9, a={}) + site.tracker.finish()
    assert (passage.time - passage.opened_at, passage.direction) == (2, "unknown")


def test_a_tag_that_stays_in_range_holds_no_passage_for_ever():
    site = door(trigger_pin=2)
    assert groups(through(site, 0, *[1] * 12)) == [("in", [EPC])]
    site = door(trigger_pin=2)
    assert groups(through(site, *[0] * 12)) == [("unknown", [])]


def test_an_input_that_is_stuck_fills_no_memory(monkeypatch):
    monkeypatch.setattr(portal_tracker, "MAX_CROSSINGS", 2)
    site = door(trigger_pin=2)
    beam(site, True)
    events = [event for n in range(3) for event in walk(site, 0, 1, epc=bytes([n]))]
    events += site.play(4, a={}) + site.tracker.finish()
    assert groups(events) == [("in", [b"\0", b"\1"]), ("in", [b"\2"])]


async def carry_in(sim):
    await asyncio.sleep(1)
    tag = sim.field.add(EPC, antenna=0)
    await asyncio.sleep(1)
    sim.set_input(0, True)
    tag.antenna = 1
    await asyncio.sleep(1)
    sim.set_input(0, False)
    sim.field.remove(tag)


@pytest.mark.parametrize("in_a_fleet", [False, True])
async def test_a_light_barrier_on_a_reader(module, in_a_fleet, no_task_is_left):
    module.field.clear()
    sides = {"outside": [0], "inside": [1], "trigger_pin": 0}
    reader = open_reader(module.url)
    async with Fleet({"door": reader}) if in_a_fleet else reader as opened:
        await asyncio.sleep(1)
        await reader.set_antennas([0, 1])
        await reader.gpio.configure({0: BARRIER})
        if in_a_fleet:
            events = Portal(opened, **sides, trigger_reader="door")
        else:
            inputs = reader.notifications(InputChanged)
            events = Portal(reader.inventory_stream(), **sides, inputs=inputs)
        (passage,), _ = await asyncio.gather(take(events), carry_in(module))
        await events.aclose()
    assert type(passage) is Passage and groups([passage]) == [("in", [EPC])]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outside": 0}, "outside must be a list"),
        ({"inside": [0]}, "0 is in both outside and inside"),
        ({"min_confidence": 2}, "min_confidence must be from 0 to 1"),
        ({"trigger_pin": "1"}, "trigger_pin must be"),
        ({"trigger_pin": 1, "trigger_reader": "other"}, "trigger_pin needs inputs="),
        ({"trigger_reader": "a"}, "trigger_reader needs a trigger_pin"),
        ({"inputs": []}, "inputs must be"),
        ({"name": 1}, "name must be text"),
    ],
)
async def test_a_bad_option_is_named(nur, options, message):
    with pytest.raises(ValueError, match=message):
        Portal(nur.inventory_stream(), **{"outside": [0], "inside": [1]} | options)


@pytest.mark.parametrize("report_after", [None, 0.5])
@pytest.mark.parametrize("goes_back", [False, True])
def test_a_tag_that_crosses_and_then_waits_in_the_barrier_keeps_its_direction(
    report_after, goes_back
):
    site = door(trigger_pin=2, report_after=report_after)
    events = site.play(1, a={0: -45, 1: -65})
    beam(site, True)
    events += site.play(1, a={0: -45, 1: -65}) + site.play(120, a={0: -60, 1: -50})
    events += site.play(2, a={0: -45, 1: -65}) if goes_back else []
    beam(site, False)
    (passage,) = events + site.play(12, a={})
    assert [one.direction for one in passage.crossings] == ["in", "out"][: 1 + goes_back]
