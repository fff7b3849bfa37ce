"""One process takes 10 and then 100 readers, at 1,000 reads a second each, through presence."""

import asyncio
import resource
import time
from collections.abc import AsyncIterator

from benchmarks.harness import percentile, process, show, target
from benchmarks.site import PERIOD, TAGS, clock_us
from nur_async import Batch
from nur_async.services import Fleet, Presence

WARM_UP, SECONDS = 3, 30


class _Timed:
    """Notes each batch when presence has finished with it."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet, self.reads = fleet, 0
        self.latencies_ms: list[float] = []

    async def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]:
        async for batch in self._fleet.batches(heartbeat=heartbeat):
            yield batch
            if batch.tags:
                self.reads += len(batch.tags)
                self.latencies_ms.append(
                    (clock_us() - (batch.tags[0].frequency_khz or 0)) % 2**32 / 1000
                )


async def _measure(urls: list[str]) -> tuple[int, float, float]:
    """Reads in all, the share of a core, and microseconds a read."""
    async with Fleet({f"reader-{n}": url for n, url in enumerate(urls)}) as fleet:
        source = _Timed(fleet)

        async def consume() -> int:
            return len([event async for event in Presence(source, adaptive=True)])

        consuming = asyncio.create_task(consume())
        await asyncio.sleep(WARM_UP)
        source.latencies_ms.clear()
        reads, cpu = source.reads, time.process_time()
        await asyncio.sleep(SECONDS)
        reads, cpu, latencies = (
            source.reads - reads,
            time.process_time() - cpu,
            source.latencies_ms[:],
        )
        await fleet.stop()
        assert await consuming == len(urls) * TAGS, "each tag arrives once, and none departs"
    label = f"{len(urls)} readers"
    # A process that falls behind uses less CPU, so the share of a core means nothing without this.
    target(f"{label}: reads a second", reads / SECONDS, least=0.98 * len(urls) * TAGS / PERIOD)
    show(f"{label}: CPU a read", f"{1e6 * cpu / reads:.2f} us")
    show(
        f"{label}: latency, median and p99",
        f"{percentile(latencies, 50):.2f} ms, {percentile(latencies, 99):.2f} ms",
    )
    return source.reads, cpu / SECONDS, 1e6 * cpu / reads


def _run(readers: int) -> tuple[float, float]:
    with process("site", readers=readers) as site:
        assert site.stdin and site.stdout
        received, core, cost = asyncio.run(_measure(site.stdout.readline().split()))
        print(file=site.stdin, flush=True)
        target(
            f"{readers} readers: reads lost", abs(int(site.stdout.readline()) - received), most=0
        )
    return core, cost


def main() -> None:
    (_, few), (core, many) = _run(10), _run(100)
    target("100 readers: share of one core", core, most=1)
    target(
        "100 readers: peak memory in MB",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        most=150,
    )
    target("cost a read at 100 readers against 10", many / few, most=1.5)
