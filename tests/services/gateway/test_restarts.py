"""Kills, reboots and changed configurations leave each zone's and each door's sum right."""

import asyncio
import json
import random
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest

from nur_async import InventoryRead
from nur_async._tasks import cancel_and_wait
from nur_async.core.pins import level_events
from nur_async.services import (
    Arrived,
    Crossed,
    Departed,
    Fleet,
    GatewayConfig,
    Moved,
    Passage,
    PortalConfig,
    PresenceConfig,
    ReaderConfig,
    SpoolError,
)
from nur_async.services.gateway.pipeline import Pipeline
from nur_async.services.tracking.portal_live import relay_inputs
from nur_async.sim import NurSimulator
from tests.services.tracking.test_portal import groups
from tests.support.clock import now
from tests.support.site import EPOCH

VERSION_2 = Path(__file__).with_name("state-v2.json")
SIDES = {"outside": [("door", 0)], "inside": [("door", 1)]}
PORTALS = {
    "plain": PortalConfig(**SIDES),
    "barrier": PortalConfig(**SIDES, trigger_pin=0, trigger_reader="door"),
    "lamp": PortalConfig(**SIDES, trigger_pin=0, trigger_reader="door", report_after=0.5),
}
PALLET, STRAY, TWINS = b"\xaa\xaa", b"\xbb\xbb", b"\xcc\xcc"


@pytest.fixture(autouse=True)
async def host_clock(monkeypatch):
    loop = asyncio.get_running_loop()
    monkeypatch.setattr(time, "time", lambda: EPOCH + loop.time())


class Disk:
    """A spool in memory, so that the clock stays virtual. Events count once they are committed."""

    def __init__(self, presence=None):
        self.saved, self.committed = json.dumps(presence), []

    def open(self):
        self.presence, self.events = json.loads(self.saved), []

    def note_presence(self, entries):
        self.entries |= entries

    def replace_presence(self, entries, version):
        self.entries, self.version = dict(entries), version

    def commit(self):
        tags = [entry for entry in self.entries.values() if entry]
        self.saved = json.dumps({"version": self.version, "tags": tags})
        self.committed += self.events
        self.events = []


async def run(config, disk, seconds, killed):
    """Do what a gateway does with its pipeline, and return what is present at the end."""
    disk.open()
    pipeline, end, commit_at = Pipeline(config, disk), now() + seconds, now()
    disk.events += pipeline.restore()
    async with Fleet(config.readers) as fleet:
        levels = level_events(fleet["door"], 0)
        relay = asyncio.create_task(relay_inputs(levels, "door", pipeline.portals))
        async for batch in fleet.batches(heartbeat=pipeline.heartbeat):
            disk.events += pipeline.update(batch)[1]
            if now() >= end:
                break
            if now() >= commit_at:
                disk.commit()
                commit_at = now() + 0.3
        await cancel_and_wait(relay)
    if not killed:
        disk.events += pipeline.finish()
        disk.commit()
    return pipeline.presence.present()


class Site:
    """A door with a barrier, and a shelf whose four antennas take 1.5 s each."""

    def __init__(self):
        self.door, self.shelf = NurSimulator(0, interval=0.2), NurSimulator(0, interval=6)
        self.pallet = self.door.field.add(PALLET, antenna=0)
        self.door.field.add(STRAY, antenna=1)
        for number in (1, 2):
            self.door.field.add(TWINS, antenna=1, tid=bytes([0xE2, 0, 0, number]))
        for antenna in range(4):
            self.shelf.field.add(bytes([1, antenna]), antenna=antenna)
        self.trips = []
        tid = InventoryRead("tid", 0, 2)
        readers = {
            "door": ReaderConfig(self.door.url, antennas=[0, 1], inputs=[0], read=tid),
            "shelf": ReaderConfig(self.shelf.url, antennas=[0, 1, 2, 3]),
        }
        self.config = GatewayConfig(readers, portals=PORTALS)

    async def carry(self):
        """Take the pallet through the door, and put it down in range."""
        await asyncio.sleep(3)
        self.door.set_input(0, True)
        await asyncio.sleep(1)
        self.pallet.antenna = 1 - self.pallet.antenna
        self.trips.append("in" if self.pallet.antenna else "out")
        await asyncio.sleep(2)
        self.door.set_input(0, False)

    def any_config(self, rng):
        readers, zones = dict(self.config.readers), {}
        if rng.random() < 0.2:
            del readers["shelf"]
        for place in [(name, n) for name, one in readers.items() for n in one.antennas]:
            if zone := rng.choice(["yard", "hall", "store", None]):
                zones.setdefault(zone, []).append(place)
        key, adaptive = rng.choice(["epc", "epc+data"]), rng.random() < 0.5
        presence = PresenceConfig(zones=zones, key=key, adaptive=adaptive)
        portals = {name: replace(portal, key=key) for name, portal in PORTALS.items()}
        return GatewayConfig(readers, presence=presence, portals=portals)


def zone_sums(events):
    sums = Counter()
    for event in events:
        if isinstance(event, Arrived | Moved):
            sums[event.zone, event.epc] += 1
        if isinstance(event, Moved | Departed):
            sums[getattr(event, "from_zone", event.zone), event.epc] -= 1
        assert min(sums.values(), default=0) >= 0, event
    return sums


def crossings(events, portal):
    own = [event for event in events if getattr(event, "portal", None) == portal]
    return [(c.epc, c.direction) for event in own for c in getattr(event, "crossings", [event])]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
async def test_the_sums_end_up_right(seed):
    rng, site, disk = random.Random(seed), Site(), Disk()

    async def work():
        for _ in range(6):
            await site.carry()
            await asyncio.sleep(rng.uniform(12, 20))

    async def reboot():
        while True:
            await asyncio.sleep(rng.uniform(10, 30))
            rng.choice([site.door, site.shelf]).reboot()

    working, rebooting = asyncio.create_task(work()), asyncio.create_task(reboot())
    while not working.done():
        config, since = site.any_config(rng), len(disk.committed)
        await run(config, disk, rng.uniform(2, 12), killed=rng.random() < 0.6)
        departed = [event for event in disk.committed[since:] if isinstance(event, Departed)]
        assert all(e.epc in (PALLET, TWINS) or e.reader not in config.readers for e in departed)
    await cancel_and_wait(rebooting)
    present = await run(site.any_config(rng), disk, 20, killed=False)

    assert zone_sums(disk.committed) == Counter((tag.zone, tag.epc) for tag in present)
    assert {PALLET, STRAY, TWINS} <= {tag.epc for tag in present}
    for portal in PORTALS:
        assert crossings(disk.committed, portal) == [(PALLET, trip) for trip in site.trips], portal


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("seconds", [3.8, 4.6, 6.2, 10])
@pytest.mark.slow_after_first
async def test_a_restart_at_any_point_of_a_trip_gives_one_crossing(seconds, killed):
    site, disk = Site(), Disk()
    await asyncio.gather(site.carry(), restarts(site.config, disk, (seconds, 15, 4), killed))
    for portal in PORTALS:
        assert crossings(disk.committed, portal) == [(PALLET, "in")], portal
    assert sum(isinstance(event, Passage) for event in disk.committed) == 2


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("downtime", [5, 100])
@pytest.mark.parametrize("next_pallet", [b"\xdd\xdd", None])
@pytest.mark.slow_after_first
async def test_a_barrier_that_is_active_at_both_ends_of_a_restart(next_pallet, downtime, killed):
    site, disk = Site(), Disk()

    async def move(tag, clears):
        await asyncio.sleep(2)
        tag.antenna = 1 - tag.antenna
        await asyncio.sleep(2)
        site.door.set_input(0, not clears)

    site.door.set_input(0, True)
    first_half = move(site.pallet, clears=False) if next_pallet else asyncio.sleep(0)
    await asyncio.gather(first_half, run(site.config, disk, 4, killed))
    await asyncio.sleep(downtime)
    if next_pallet:
        site.door.field.remove(site.pallet)
    tag = site.door.field.add(next_pallet, antenna=1) if next_pallet else site.pallet
    await asyncio.gather(move(tag, clears=True), run(site.config, disk, 16, killed))
    story = [("in", [PALLET]), ("out", [next_pallet])] if next_pallet else [("in", [PALLET])]
    for portal in ("barrier", "lamp"):
        passages = [e for e in disk.committed if isinstance(e, Passage) and e.portal == portal]
        assert groups(passages) == story
        assert all("reader door did not read" in passage.problems[0] for passage in passages)


async def test_a_passage_keeps_its_problem_through_a_kill():
    site, disk = Site(), Disk()

    async def pass_with_an_outage():
        site.door.set_input(0, True)
        await asyncio.sleep(1)
        site.door.reboot(2)
        await asyncio.sleep(4)
        site.door.set_input(0, False)

    await asyncio.gather(pass_with_an_outage(), run(site.config, disk, 7, killed=True))
    (passage,) = (e for e in restored(json.loads(disk.saved), {})[0] if e.portal == "barrier")
    assert "did not read for up to 2." in passage.problems[0]


async def restarts(config, disk, runs, killed):
    for seconds in runs:
        await run(config, disk, seconds, killed)


@pytest.mark.slow
async def test_portals_are_kept_while_reads_are_published_and_so_is_the_earlier_presence():
    site, disk = Site(), Disk()
    reads = replace(site.config, publish="reads")
    await run(site.config, disk, 8, killed=False)
    before = len(disk.committed)
    await asyncio.gather(site.carry(), restarts(reads, disk, (7, 15), killed=True))
    assert crossings(disk.committed, "plain") == [(PALLET, "in")]
    await run(site.config, disk, 8, killed=False)
    assert not any(isinstance(event, Arrived) for event in disk.committed[before:])


def restored(stored, portals):
    disk = Disk(stored)
    disk.open()
    config = GatewayConfig({"door": ReaderConfig("sim://")}, portals=portals)
    return [e for e in Pipeline(config, disk).restore() if isinstance(e, Crossed | Passage)], disk


async def test_version_2_is_read_and_a_removed_portal_reports_what_it_had():
    stored = json.loads(VERSION_2.read_text())
    events, disk = restored(stored, PORTALS)
    assert [event.portal for event in events] == ["plain"] and disk.version == 2
    events, disk = restored(stored, {})
    assert [crossings(events, name) for name in PORTALS] == [[(PALLET, "in")]] * 3
    assert disk.version == 1


@pytest.mark.parametrize("key", ["portal", "epc", "reads", "reported", "crossed", "passages"])
async def test_a_damaged_entry_is_named(key):
    stored = json.loads(VERSION_2.read_text())
    next(entry for entry in stored["tags"] if {"portal", key} <= set(entry))[key] = 7
    with pytest.raises(SpoolError, match="damaged"):
        restored(stored, PORTALS)


async def test_a_later_version_is_refused():
    with pytest.raises(SpoolError, match="version 3"):
        restored({"version": 3, "tags": []}, {})
