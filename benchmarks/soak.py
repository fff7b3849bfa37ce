"""Months in minutes: memory, tasks and descriptors must stay flat."""

import asyncio
import gc
import time
from collections.abc import Awaitable, Callable

import psutil

from benchmarks.harness import feed, percentile, show, target
from nur_async import InventoryStream, NurReader
from nur_async.sim import NurSimulator, serve_pty, serve_tcp

READS, CYCLES, RESTARTS = 10_000_000, 1000, 200


class _Stopwatch(NurSimulator):
    """Notes, at the reader, how long it goes from one run of the radio to the next."""

    def __init__(self) -> None:
        super().__init__(10, interval=0.002)
        self.blind_since, self.blind_ms = 0.0, list[float]()
        self._was_streaming = False

    def _write(self, data: bytes) -> None:
        # The module sends something at once whenever it starts or stops: a reply or a report.
        if not self.streaming:
            self.blind_since = self.blind_since or time.perf_counter()
        elif self.blind_since and not self._was_streaming:  # a pty's reader streams on unheard
            self.blind_ms.append(1000 * (time.perf_counter() - self.blind_since))
            self.blind_since = 0.0
        self._was_streaming = self.streaming
        super()._write(data)

    def report(self, label: str) -> None:
        median, p99 = (percentile(self.blind_ms, rank) for rank in (50, 99))
        show(label, f"median {median:.1f} ms, p99 {p99:.1f} ms")


def _usage() -> tuple[float, int, int]:
    gc.collect()
    this = psutil.Process()
    return this.memory_info().rss / 2**20, len(asyncio.all_tasks()), this.num_fds()


async def _flat(label: str, times: int, step: Callable[[], Awaitable[object]]) -> None:
    """The first tenth warms up."""
    for _ in range(times // 10):
        await step()
    before = _usage()
    for _ in range(times):
        await step()
    memory, tasks, descriptors = (
        after - first for after, first in zip(_usage(), before, strict=True)
    )
    target(f"{label}: growth in MB", memory, most=5)
    target(f"{label}: tasks and descriptors gained", abs(tasks) + abs(descriptors), most=0)


async def _reads() -> None:
    async def thousand() -> None:
        for _ in range(1000):
            await anext(stream)

    with feed(tags=2 * READS) as url:
        async with NurReader(url) as reader, reader.inventory_stream() as stream:
            await _flat(f"{READS:,} reads", READS // 1000, thousand)


async def _next_run(simulator: _Stopwatch, stream: InventoryStream) -> None:
    runs = len(simulator.blind_ms)
    while len(simulator.blind_ms) == runs:
        await anext(stream)


async def _cycles(link: str) -> None:
    simulator = _Stopwatch()

    async def start_and_stop() -> None:
        async with reader.inventory_stream() as stream:
            await anext(stream)

    async def disconnect() -> None:
        simulator.blind_since = time.perf_counter()
        simulator.disconnect()
        await _next_run(simulator, stream)

    async with (
        serve_tcp(simulator) if link == "TCP" else serve_pty(simulator) as url,
        NurReader(url) as reader,
    ):
        await reader.set_power(25)
        await _flat(f"{link}, {CYCLES:,} starts and stops", CYCLES, start_and_stop)
        async with reader.inventory_stream() as stream:
            simulator.blind_ms.clear()
            await _flat(f"{link}, {CYCLES:,} disconnects", CYCLES, disconnect)
            simulator.report(f"{link}, blind time a reconnect")
            simulator.stream_timeout, simulator.blind_ms = 0.03, []
            for _ in range(RESTARTS):
                await _next_run(simulator, stream)
            simulator.report(f"{link}, blind time a restart")


def main() -> None:
    asyncio.run(_reads())
    for link in ("TCP", "pty"):
        asyncio.run(_cycles(link))
