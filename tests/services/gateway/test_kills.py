"""The gateway, the broker and the webhook die at random moments, and the events still arrive."""

import asyncio
import collections
import itertools
import random
import sys
import tempfile
from pathlib import Path

import pytest

from nur_async.sim import NurSimulator, serve_tcp
from tests.support.broker import QUICKEST, Front, broker
from tests.support.clock import now, until
from tests.support.gateway import Hook

pytestmark = [pytest.mark.real_time, pytest.mark.slow]
KILLS = 4
TAGS_IN_A_SECOND = 15  # at the least, unless the machine starves the gateway


@pytest.fixture
def spool():
    """Use a folder in memory if there is one: a busy disk is not what this test is about."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if Path("/dev/shm").is_dir() else None) as at:
        yield Path(at, "spool.db")


class Door:
    """Shows one new tag after another, each until the reader has reported it."""

    def __init__(self, number):
        self.sim, self._number = NurSimulator(0, interval=0.01), number
        self.reported_at = {}
        self.open = True

    async def run(self):
        for serial in itertools.count():
            if not self.open:
                return
            reads, tag = (
                self.sim.reads_reported,
                self.sim.field.add(f"{self._number:04X}{serial:08X}"),
            )
            await until(lambda reads=reads: self.sim.reads_reported > reads + 1)
            self.reported_at[tag.epc.hex().upper()] = now()
            self.sim.field.remove(tag)

    async def shows(self, count):
        goal = len(self.reported_at) + count
        await until(lambda: len(self.reported_at) >= goal)

    def a_second_before(self, moment):
        """A reader waits for its gateway, so time without reports is time that it did not get."""
        return min(moment - 1, *list(self.reported_at.values())[-TAGS_IN_A_SECOND:])


async def crash_broker(front, rng, calm):
    while True:
        async with broker(QUICKEST) as front.backend:
            await (asyncio.Event().wait() if calm.is_set() else asyncio.sleep(rng.uniform(0.2, 2)))
        front.backend = None
        await asyncio.sleep(rng.uniform(0, 1))


async def crash_webhook(hook, rng, calm):
    while True:
        hook.script += rng.choices([204, 204, 503, None], k=4)
        async with hook:
            await (asyncio.Event().wait() if calm.is_set() else asyncio.sleep(rng.uniform(0.2, 2)))
        await asyncio.sleep(rng.uniform(0, 1))


@pytest.mark.parametrize("seed", [1, 2])
async def test_every_event_that_was_a_second_old_arrives_in_order(spool, seed):
    rngs = [random.Random(f"{seed} {part}") for part in ("gateway", "broker", "webhook")]
    doors, hook, calm, doubtful = [Door(0), Door(1)], Hook(), asyncio.Event(), []
    async with (
        Front() as front,
        serve_tcp(doors[0].sim) as first,
        serve_tcp(doors[1].sim) as second,
        asyncio.TaskGroup() as group,
    ):
        shows = [group.create_task(door.run()) for door in doors]
        crashes = [
            group.create_task(crash_broker(front, rngs[1], calm)),
            group.create_task(crash_webhook(hook, rngs[2], calm)),
        ]
        command = [
            *(sys.executable, "-m", "nur_async", "publish", first, second, "--depart-after", "0.6"),
            *("--mqtt", front.url, "--webhook", hook.url, "--spool", spool),
        ]
        for run in range(KILLS + 1):
            process = await asyncio.create_subprocess_exec(*command)
            try:
                await until(lambda: all(door.sim.streaming for door in doors))
                await asyncio.gather(
                    asyncio.sleep(rngs[0].uniform(1.5, 3.5)),
                    *(door.shows(2 * TAGS_IN_A_SECOND) for door in doors),
                )
                if run == KILLS:
                    calm.set()
                    for door in doors:
                        door.open = False
                    await asyncio.gather(*shows)
                    last = {max(door.reported_at) for door in doors}
                    await until(
                        lambda last=last: all(last <= gone(e) for e in received(front, hook))
                    )
                    process.terminate()
                    assert await process.wait() == 0
            finally:
                if process.returncode is None:
                    process.kill()
                    since = min(door.a_second_before(now()) for door in doors)
                    await process.wait()
                    for door in doors:  # or it would go on reporting to nobody
                        door.sim.reboot(announce=False)
                    doubtful.append((since, now() + 0.1))
        for task in crashes:
            task.cancel()

    reported = doors[0].reported_at | doors[1].reported_at
    owed = {epc for epc, at in reported.items() if not any(a < at < b for a, b in doubtful)}
    by_mqtt, by_webhook = received(front, hook)
    assert len(owed) > 50 and by_mqtt == by_webhook
    stories = collections.defaultdict(list)
    for event in by_mqtt:
        stories[event["epc"]].append(event["event"])
    assert owed <= set(stories)
    assert {epc: told for epc, told in stories.items() if told != ["arrived", "departed"]} == {}
    for reader in ("reader-1", "reader-2"):
        arrivals = [e["epc"] for e in by_mqtt if (e["reader"], e["event"]) == (reader, "arrived")]
        assert arrivals == sorted(arrivals)


def received(front, hook):
    """Return each destination's events, with a repeated `id` counted once."""
    by_mqtt = [payload for topic, payload in front.acknowledged if topic.endswith("/events")]
    return [list({e["id"]: e for e in events}.values()) for events in (by_mqtt, hook.events)]


def gone(events):
    return {event["epc"] for event in events if event["event"] == "departed"}
