"""Presence's CPU per read with many tags in view, and its memory while a million pass."""

import asyncio
import functools
import gc
import random
import sys
import time
from collections.abc import AsyncIterator

from benchmarks.harness import compare, show, target
from nur_async import Batch, TagRead
from nur_async.services import Presence, PresenceConfig, PresenceTracker
from nur_async.sim.field import sgtin_96

READS, BATCH, RATE = 300_000, 100, 100_000
WARM_UP = 3 * RATE  # by then every tag has settled and arrived
PASSING_TAGS, PASSING_RATE = 1_000_000, 1000


class _Sweeps:
    """Every tag once a sweep, in an order that has nothing to do with where it lies in memory."""

    def __init__(self, tags: int) -> None:
        self._epcs = [sgtin_96(1, number) for number in range(tags)]
        self.spent = 0.0

    async def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]:
        epcs, rng, sent = self._epcs, random.Random(1), 0
        while sent < WARM_UP + READS:
            rng.shuffle(epcs)
            for at in range(0, len(epcs), BATCH):
                # A fresh EPC object for each read, as from the wire, so that no hash is cached.
                reads = [TagRead(bytes(bytearray(epc)), -50, 0) for epc in epcs[at : at + BATCH]]
                sent += BATCH
                began = time.process_time()
                yield Batch(reads, watched=sent / RATE)
                if sent > WARM_UP:
                    self.spent += time.process_time() - began


def _cpu(tags: int, adaptive: bool) -> float:
    async def consume() -> int:
        return sum([1 async for _ in Presence(source, adaptive=adaptive)])

    source = _Sweeps(tags)
    assert asyncio.run(consume()) == tags
    return source.spent


def _blocks_while_tags_pass() -> list[int]:
    """Allocated blocks after each tenth of the tags, which are read once and never again."""
    tracker, blocks = PresenceTracker(PresenceConfig(adaptive=True)), []
    for passed in range(BATCH, PASSING_TAGS + 1, BATCH):
        reads = [TagRead(sgtin_96(1, passed + n), -50, 0) for n in range(BATCH)]
        tracker.update(Batch(reads, watched=passed / PASSING_RATE))
        if passed % (PASSING_TAGS // 10) == 0:
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    return blocks


def main() -> None:
    for rules, adaptive in (("fixed", False), ("adaptive", True)):
        few, many = compare(
            {
                f"{rules}, {tags:,} tags in view": (READS, functools.partial(_cpu, tags, adaptive))
                for tags in (10_000, 100_000)
            }
        ).values()
        target(f"{rules}: cost a read at 100,000 tags against 10,000", many / few, most=2)
    first, *later = _blocks_while_tags_pass()
    show("allocated blocks after 100,000 passing tags", f"{first:,}")
    target("most blocks up to a million tags, against that", max(later) / first, most=1.05)
