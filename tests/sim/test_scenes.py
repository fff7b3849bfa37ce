import asyncio
import statistics
from collections import defaultdict

import pytest

from nur_async import Bank, UrlError, open_reader
from nur_async.services import Arrived, Departed, Fleet, Moved, Portal, Presence, ReaderConfig
from nur_async.sim import DoorScene, NurSimulator, Scene
from tests.support.clock import take
from tests.support.site import EPC

SIDES = {"outside": DoorScene.outside, "inside": DoorScene.inside}


async def collect(url, seconds, service=lambda stream: stream):
    async with open_reader(url) as reader, reader.inventory_stream() as stream:
        found = asyncio.ensure_future(_all_of(service(stream)))
        await asyncio.sleep(seconds)
        await stream.stop()
        return await found


async def _all_of(items):
    return [item async for item in items]


@pytest.mark.parametrize("start", ["sim://?interval=0.2", "metratec+sim://?region=etsi"])
async def test_a_portal_finds_the_truth_of_the_door(start):
    found = await collect(f"{start}&scene=door&tags=4&seed=3", 30, lambda s: Portal(s, **SIDES))
    scene = DoorScene(4, seed=3)
    truth = {epc: trip.direction for trip in map(scene.trip, (0, 1)) for epc in trip.epcs}
    assert {e.epc: e.direction for e in found if e.direction != "unknown"} == truth
    assert {e.epc for e in found} == {*truth, *scene.strays} and {*truth.values()} == {"in", "out"}


async def test_the_light_barrier_groups_each_pallet():
    scene = DoorScene(3)
    sim = NurSimulator(scene, interval=0.2)
    async with Fleet({"door": ReaderConfig(sim.url, inputs=[scene.barrier_pin])}) as fleet:
        portal = Portal(fleet, **SIDES, trigger_pin=scene.barrier_pin, trigger_reader="door")
        passages = await take(portal, 2)
        await portal.aclose()
    for number, passage in enumerate(passages):
        trip = scene.trip(number)
        crossed = {one.epc for one in passage.crossings if one.direction == trip.direction}
        assert (passage.direction, crossed) == (trip.direction, set(trip.epcs))


@pytest.mark.slow
async def test_adaptive_presence_follows_the_pallets_through_the_door():
    scene, stories = DoorScene(10), defaultdict(list)
    url = NurSimulator(scene, interval=0.2).url
    for event in await collect(url, 125, lambda s: Presence(s, adaptive=True, zones=SIDES)):
        stories[event.epc].append((type(event), event.zone))
    right = moved = 0
    for trip in map(scene.trip, range(8)):
        origin, goal = SIDES if trip.direction == "in" else reversed(SIDES)
        for epc in trip.epcs:
            first, *between, last = stories[epc]
            right += (first, last) == ((Arrived, origin), (Departed, goal))
            moved += between == [(Moved, goal)]
    assert right >= 76 and moved >= 68  # of 80; a tag that the far side barely reads has no move
    assert not any(kind is Departed for epc in scene.strays for kind, _ in stories[epc])


async def test_one_seed_gives_one_run():
    def signals(reads):
        return [read[:3] for read in reads[:60]]

    urls = [f"sim://?scene=door&interval=0.2&seed={seed}" for seed in (1, 1, 2)]
    first, again, other = [signals(await collect(url, 4)) for url in urls]
    assert first == again != other and len(first) == 60


async def test_the_signal_follows_the_distance_and_is_steady_for_a_still_tag():
    scene, levels = Scene({0: (0, 0), 1: (2, 0, 0)}), defaultdict(list)
    for name, x in {"01": 1, "02": 3.5, "03": 500}.items():
        scene.move(name * 2, [(0, x, 0)], min_power_dbm=3)
    for read in await collect(NurSimulator(scene, interval=0.2).url, 10):
        levels[read.epc[0], read.antenna].append(read.rssi)
    mean = {key: statistics.mean(values) for key, values in levels.items()}
    assert mean[1, 0] > mean[2, 0] + 6 and mean[2, 1] > mean[2, 0] and 3 not in {n for n, _ in mean}
    assert mean[1, 0] > mean.get((1, 1), -99) + 10  # it is behind that antenna
    assert all(max(values) - min(values) <= 3 for values in levels.values())
    assert 35 < len(levels[1, 0]) < 50  # of 50 rounds


async def test_a_tag_follows_its_path_and_answers_commands_once():
    scene = Scene({0: (0, 1), 1: (0, -1)})
    tag = scene.move(EPC, [(2, -1, 0), (6, 1, 0)], tid="E2001234")
    fixed = scene.add("AAAA", antenna=2)
    async with open_reader(NurSimulator(scene).url) as reader:
        assert scene.time == 0 and scene.position(tag) == (-1, 0)
        assert fixed.epc in {read.epc for read in await reader.inventory()}
        await asyncio.sleep(4 - scene.time)
        assert scene.position(EPC) == pytest.approx((0, 0))
        assert (await reader.read(Bank.TID, 0, 2, tag=EPC)).hex() == "e2001234"
        await asyncio.sleep(9)
        assert scene.position(tag) == (1, 0)
        scene.remove(tag)
        assert {read.epc for read in await reader.inventory()} == {fixed.epc}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Scene([]), "antennas must be a dict"),
        (lambda: Scene({0: (1,)}), "antennas must hold points of 2 or 3"),
        (lambda: DoorScene().move(EPC, []), "path must be a list"),
        (lambda: DoorScene().move(EPC, [(0, "a", 0)]), "path must be"),
        (lambda: DoorScene().move(EPC, [(1, 0, 0), (1, 1, 1)]), "in order of time"),
        (lambda: DoorScene(-1), "tags must be"),
    ],
)
def test_a_bad_argument_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_unknown_scene_is_refused():
    with pytest.raises(UrlError, match="scene must be one of door"):
        open_reader("sim://?scene=beach")
