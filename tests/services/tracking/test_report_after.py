"""A verdict while the pallet is still at the door."""

import asyncio
import time

import pytest

from nur_async import InputChanged, blocking, open_reader
from nur_async.services import Fleet, Passage, Portal, PortalConfig, ReaderConfig
from nur_async.sim import DoorScene, NurSimulator
from tests.services.tracking.test_portal import OTHER, beam, door, groups, walk
from tests.support.clock import now, take, until
from tests.support.site import EPC, EPOCH

SIDES = {"outside": [0, 1], "inside": [2, 3], "trigger_pin": 0, "trigger_reader": "door"}


def pass_through(site, *way, epc=EPC):
    beam(site, True)
    events = walk(site, *way, epc=epc)
    beam(site, False)
    return events


@pytest.mark.parametrize("heard", [{1: -50}, {}])
@pytest.mark.parametrize("seconds", [0.25, 0.5, 2])
def test_a_passage_comes_on_time_and_its_tags_give_no_second_event(seconds, heard):
    site = door(trigger_pin=2, report_after=seconds)
    assert not pass_through(site, 0, 1)
    assert site.time_until(Passage, a=heard) == seconds
    assert groups([site.event]) == [("in", [EPC])]
    assert not site.play(30, a=heard) + site.play(9, a={}) + site.tracker.finish()


def test_a_tag_that_is_still_in_range_does_not_join_the_next_passage():
    site = door(trigger_pin=2, report_after=0.5)
    events = pass_through(site, 0, 1) + site.play(1, a={0: -45, 1: -50})
    events += pass_through(site, 0, 1, 1) + site.play(9, a={})
    assert groups(events) == [("in", [EPC]), ("unknown", [])]


def test_nor_does_one_that_had_no_direction_in_time():
    site = door(trigger_pin=2, report_after=0.25)
    events = pass_through(site, 0) + site.play(0.5, a={0: -50}) + walk(site, 1, 1)
    events += pass_through(site, 1) + site.play(9, a={})
    assert groups(events) == [("unknown", []), ("unknown", [])]


def test_a_tag_that_comes_straight_back_is_in_both_passages():
    site = door(trigger_pin=2, report_after=0.5)
    events = pass_through(site, 0, 1) + walk(site, 1) + pass_through(site, 1, 0, 0)
    assert groups(events + site.play(1, a={})) == [("in", [EPC]), ("out", [EPC])]


@pytest.mark.parametrize(("seconds", "passages"), [(0.5, 1), (0.125, 2)])
def test_a_flicker_splits_a_passage_only_if_it_outlasts_the_wait(seconds, passages):
    site = door(trigger_pin=2, report_after=seconds)
    events = pass_through(site, 0) + site.play(0.25, a={0: -50}) + pass_through(site, 1)
    assert len(events + site.play(9, a={})) == passages


def test_a_backlog_of_empty_batches_brings_no_passage_before_its_reads(monkeypatch):
    site = door(trigger_pin=2, report_after=0.5)
    monkeypatch.setattr(time, "time", lambda: EPOCH + 100)
    beam(site, True, later=2)
    beam(site, False, later=2.5)
    events = site.play(1, a={}) + walk(site, 0, 1) + site.play(1, a={})
    assert groups(events) == [("in", [EPC])]


@pytest.mark.parametrize("heard", [{1: -50}, {}])
@pytest.mark.parametrize("step", [-86_400, 86_400])
def test_a_step_of_the_hosts_clock_does_not_delay_it(step, heard, monkeypatch):
    site = door(trigger_pin=2, report_after=0.5)
    monkeypatch.setattr(time, "time", lambda: EPOCH + site.now)
    pass_through(site, 0, 1)
    site.now += step
    assert site.time_until(Passage, a=heard) <= 0.625


def test_the_current_passage_has_its_tags_so_far_and_no_bystander():
    site = door(trigger_pin=2, report_after=0.5)
    site.play(5, OTHER, a={0: -60})
    assert site.tracker.current() is None
    beam(site, True)
    assert groups([site.tracker.current()]) == [("unknown", [])]
    walk(site, 0)
    site.play(0.125, OTHER, a={0: -60})
    assert groups([site.tracker.current()]) == [("unknown", [EPC])]
    walk(site, 1)
    beam(site, False)
    assert groups([site.tracker.current()]) == [("in", [EPC])]
    assert groups(site.play(0.5, a={})) == [("in", [EPC])] and site.tracker.current() is None


def test_without_a_trigger_there_is_no_passage():
    site = door()
    walk(site, 0, 1)
    assert site.tracker.current() is None
    with pytest.raises(ValueError, match="report_after needs a trigger_pin"):
        door(report_after=1)


@pytest.mark.parametrize("bad", [-1, "1", float("nan")])
def test_a_bad_wait_is_named(bad):
    with pytest.raises(ValueError, match="report_after must be"):
        PortalConfig(**SIDES, report_after=bad)


@pytest.fixture
async def host_clock(monkeypatch):
    """Make the host's time follow the virtual clock."""
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: EPOCH + loop.time())


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", range(5))
async def test_the_door_scene_has_its_verdict_within_a_second(seed, host_clock):
    scene = DoorScene(20, seed=seed)
    sim, right = NurSimulator(scene), 0
    async with Fleet({"door": ReaderConfig(sim.url, inputs=[0])}) as fleet:
        portal = Portal(fleet, **SIDES, report_after=0.5)
        for trip in map(scene.trip, range(2)):
            coming = asyncio.ensure_future(take(portal))
            await until(lambda trip=trip: scene.time >= trip.crosses)
            near = {crossed.epc for crossed in portal.current().crossings}
            assert len(near & set(trip.epcs)) >= 15 and near <= set(trip.epcs)
            (passage,) = await coming
            assert time.time() - passage.time < 1 and passage.direction == trip.direction
            assert {crossed.epc for crossed in passage.crossings} <= set(trip.epcs)
            right += sum(crossed.direction == trip.direction for crossed in passage.crossings)
        await portal.aclose()
    assert right >= 0.95 * 2 * 20


async def test_a_passage_comes_on_time_when_no_batch_does(module, host_clock):
    async def edges():
        for high in (True, False):
            await asyncio.sleep(1)
            yield InputChanged(0, high, received_at=time.time())
        await stream.pause()

    async with open_reader(module.url) as reader, reader.inventory_stream() as stream:
        portal = Portal(stream, **SIDES, report_after=0.5, inputs=edges())
        began = now()
        await take(portal)
        assert now() - began == pytest.approx(2.5, abs=0.05)


@pytest.mark.slow
def test_watch_takes_the_wait(cli):
    sides = ("sim://?scene=door", "--outside", "0,1", "--inside", "2,3", "--report-after", 0.5)
    assert "--report-after needs a portal with a --trigger" in cli("watch", *sides).err
    rows = cli("watch", *sides, "--trigger", 0, "--duration", 8).rows
    (passage,) = (e for e in rows if e["event"] == "passage")
    # Without the wait it would come only at the end, and with the strays.
    assert [crossed["direction"] for crossed in passage["crossings"]] == ["in"] * 10


@pytest.mark.slow
def test_blocking_code_has_both():
    sim = NurSimulator(0)
    with blocking.Fleet({"door": ReaderConfig(sim.url, inputs=[0])}) as fleet:
        portal = blocking.Portal(fleet, **SIDES, report_after=0.1)
        fleet.ready()
        assert portal.current() is None
        sim.set_input(0, True)
        assert not portal.take(1, timeout=0.5) and portal.current().crossings == ()
        sim.set_input(0, False)
        assert len(portal.take(1, timeout=2)) == 1
