"""Every fault at once, with concurrent callers that are cancelled at random."""

import asyncio
import itertools
import os
import random

import pytest

from nur_async import Bank, ConnectionEvent, Disconnected, NoTagError, NurError, Select, open_reader
from nur_async.sim import field
from tests.support.rigs import SIMULATORS, served


async def storm(family, link, seed, seconds, monkeypatch):
    rng, sim = random.Random(seed), SIMULATORS[family](4, seed=seed, interval=0.2)
    fixed, streamed = list(sim.field), sim.field.add("AA000000")
    bank = streamed.memory[Bank.EPC]
    real_matches = field.matches

    def matches(tag, select):  # each report of this tag carries the number of reports before it
        bank[5:8] = sim.reads_reported.to_bytes(3)
        return real_matches(tag, select)

    monkeypatch.setattr(field, "matches", matches)
    numbers, outcomes, log = [], {"answered": 0, "failed": 0, "cancelled": 0}, []

    async def caller(tag):
        for value in itertools.count(1):
            mark = value.to_bytes(2)
            try:
                async with asyncio.timeout(rng.choice([0, 0.001, 0.3, None, None, None])):
                    assert await reader.read(Bank.TID, 0, 6, tag=tag.epc) == tag.tid
                    await reader.write(Bank.USER, 0, tag.tid + mark, tag=tag.epc)
                    assert tag.user[:14] == tag.tid + mark
                    found = await reader.inventory(select=Select(Bank.EPC, 32, tag.epc))
                    assert [read.epc for read in found] in (
                        [tag.epc],
                        [] if reader.stats.malformed else [tag.epc],
                    )
                outcomes["answered"] += 1
            except NurError as error:
                assert not isinstance(error, NoTagError), (
                    "the tag is there: this was another's reply"
                )
                outcomes["failed"] += 1
            except TimeoutError:
                outcomes["cancelled"] += 1
            await asyncio.sleep(rng.uniform(0, 6))

    async def saboteur():
        while True:
            await asyncio.sleep(rng.uniform(5, 25))
            fault = rng.choice([sim.disconnect, sim.reboot, sim.hang])
            fault()
            if fault == sim.hang:
                await asyncio.sleep(rng.uniform(0, 14))
                sim.resume()

    async def consume():
        async for read in stream:
            numbers.append(int.from_bytes(read.epc[1:]))

    async def listen(events):
        async for event in events:
            log.append(event)

    async with served(sim, link) as url, open_reader(url) as reader:
        async with (
            reader.inventory_stream(select=Select(Bank.EPC, 32, "AA")) as stream,
            asyncio.TaskGroup() as group,
        ):
            listening = group.create_task(listen(reader.notifications(ConnectionEvent)))
            group.create_task(consume())
            sim.faults.delay_seconds = 3.5
            sim.faults.randomize(split=0.1, corrupt=0.01, drop=0.01, delay=0.004, repeat=0.03)
            spare_unnumbered(sim)
            if family == "metratec-at":
                corrupt_visibly(sim, rng)
            troubles = [group.create_task(work) for work in (saboteur(), *map(caller, fixed))]
            await asyncio.sleep(seconds)
            for task in troubles:
                task.cancel()
            sim.faults.clear()
            sim.resume()
            await asyncio.sleep(30)
            assert reader.connected and sim.streaming
            await stream.stop()
            listening.cancel()
        assert not sim.transmitting
    return sim, reader.stats, numbers, outcomes, log, fixed


def spare_unnumbered(sim):
    """No host can tell that a report without a sequence number was repeated or dropped whole."""
    pick = sim.faults._pick

    def picked(kind):
        fault, numbered = pick(kind), sim.family == "nur" and sim._module.host.acknowledges
        unnumbered = kind == "notifications" and sim.streaming and not numbered
        return None if unnumbered and fault in ("repeat", "drop") else fault

    sim.faults._pick = picked


def corrupt_visibly(sim, rng):
    """Without a checksum, no host can tell a hex digit that has turned into another."""
    damage = sim.faults._damage

    def damaged(frame, kind):
        pieces = damage(frame, kind)
        if len(pieces) == 1 and len(pieces[0][1]) == len(frame) and pieces[0][1] != frame:
            at = rng.randrange(len(frame))
            return [(0.0, frame[:at] + bytes([frame[at] | 0x80]) + frame[at + 1 :])]
        return pieces

    sim.faults._damage = damaged


def judge(sim, stats, numbers, outcomes, log, fixed):
    assert numbers == sorted(set(numbers)), "a read came twice or out of order"
    assert numbers[-1] == sim.reads_reported - 1, "the stream did not recover"
    assert all(tag.user[:12] in (bytes(12), tag.tid) for tag in fixed), "a write hit the wrong tag"
    # What a broken link swallowed is announced. Each other gap must show in a counter.
    outages = sum(isinstance(event, Disconnected) for event in log)
    gaps = sum(b - a > 1 for a, b in itertools.pairwise([-1, *numbers]))
    assert gaps <= outages + stats.missed + stats.malformed + stats.framing_errors + stats.restarts
    assert outages == stats.reconnects == len(log) / 2
    assert outcomes["answered"] and stats.crc_errors + stats.framing_errors


@pytest.mark.parametrize("seed", range(int(os.environ.get("NUR_CHAOS_SEEDS", 2))))
@pytest.mark.slow
async def test_ten_minutes_in_process(family, seed, no_task_is_left, monkeypatch):
    result = await storm(family, "memory", seed, 600, monkeypatch)
    judge(*result)
    assert all(result[3].values())


@pytest.mark.slow
@pytest.mark.io
@pytest.mark.parametrize("over", ["tcp", "pty"])
async def test_over_real_links(family, over, no_task_is_left, monkeypatch):
    judge(*await storm(family, over, 1, 90, monkeypatch))
