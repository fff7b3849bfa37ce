"""Starting feeds, taking turns at measuring, and reporting."""

import contextlib
import gc
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from nur_async import open_reader

RUNS = 11
missed: list[str] = []


@contextlib.contextmanager
def process(module: str, **options: Any) -> Iterator["subprocess.Popen[str]"]:
    command = [sys.executable, "-m", f"benchmarks.{module}", json.dumps(options)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            yield child
        finally:
            child.kill()


@contextlib.contextmanager
def feed(**options: Any) -> Iterator[str]:
    """The URL of a `benchmarks.feed` process."""
    with process("feed", **options) as child:
        assert child.stdout
        yield child.stdout.readline().strip()


async def driver_cpu(url: str, tags: int, by_batch: bool) -> float:
    """CPU seconds for this driver to hand over `tags` reads."""
    # Leaving a stream waits for the end of a round, and a feed that is used up ends none.
    async with open_reader(url, timeout=0.3) as reader:
        seen, began = 0, time.process_time()
        async with reader.inventory_stream() as stream:
            if by_batch:
                async for batch in stream.batches():
                    seen += len(batch.tags)
                    if seen >= tags:
                        break
            else:
                async for _ in stream:
                    seen += 1
                    if seen >= tags:
                        break
            spent = time.process_time() - began
        assert seen == reader.stats.reads == tags and not reader.stats.reconnects
        return spent


def compare(contenders: dict[str, tuple[int, Callable[[], float]]]) -> dict[str, float]:
    """Median microseconds of CPU per item. Contenders take turns, so that noise hits all alike."""
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(RUNS):
        for name, (items, measure) in contenders.items():
            gc.collect()
            samples[name].append(1e6 * measure() / items)
    for name, values in samples.items():
        show(name, f"{statistics.median(values):.2f} us ({min(values):.2f} to {max(values):.2f})")
    return {name: statistics.median(values) for name, values in samples.items()}


def percentile(values: list[float], rank: int) -> float:
    return statistics.quantiles(values, n=100)[rank - 1]


def show(name: str, value: str) -> None:
    print(f"{name:<68}{value}", flush=True)


def target(
    name: str, value: float, *, least: float | None = None, most: float | None = None
) -> None:
    met = (least is None or value >= least) and (most is None or value <= most)
    bound = f"at least {least:g}" if most is None else f"at most {most:g}"
    show(name, f"{value:.2f} ({bound}: {'met' if met else 'MISSED'})")
    if not met:
        missed.append(name)
