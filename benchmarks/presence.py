"""Presence's CPU per read with 10,000 and with 100,000 tags in view."""

import asyncio
import functools
import random
import time
from collections.abc import AsyncIterator

from benchmarks.harness import compare, target
from nur_async import Batch, TagRead
from nur_async.services import Presence
from nur_async.sim.field import sgtin_96

READS, BATCH, RATE = 1_000_000, 100, 100_000


class _Sweeps:
    """Every tag once a sweep, in an order that has nothing to do with where it lies in memory."""

    def __init__(self, tags: int) -> None:
        self._epcs = [sgtin_96(1, number) for number in range(tags)]
        self.spent = 0.0

    async def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]:
        epcs, rng, sent = self._epcs, random.Random(1), 0
        while sent < len(epcs) + READS:
            rng.shuffle(epcs)
            for at in range(0, len(epcs), BATCH):
                # A fresh EPC object for each read, as from the wire, so that no hash is cached.
                reads = [TagRead(bytes(bytearray(epc)), -50, 0) for epc in epcs[at : at + BATCH]]
                sent += BATCH
                began = time.process_time()
                yield Batch(reads, watched=sent / RATE)
                if sent > len(epcs):  # the first sweep is the arrivals
                    self.spent += time.process_time() - began


def _cpu(tags: int) -> float:
    async def consume() -> int:
        return sum([1 async for _ in Presence(source)])

    source = _Sweeps(tags)
    assert asyncio.run(consume()) == tags
    return source.spent


def main() -> None:
    sizes = (10_000, 100_000)
    few, many = compare(
        {f"{n:,} tags in view": (READS, functools.partial(_cpu, n)) for n in sizes}
    ).values()
    target("cost a read at 100,000 tags against 10,000", many / few, most=2)
