"""Reads a second beside Nordic ID's C library, through a proxy that delays as a network does.

It runs on the simulator, and on the firmware images too when NUR_FIRMWARE is set.
"""

import asyncio
import contextlib
import json
import os
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.harness import process, show, target
from nur_async import NurReader
from nur_async.sim import serve_tcp
from tests.support.bench import MODELS, open_bench
from tests.support.delay import Proxy
from tests.support.vendor import STREAM_EVENT, vendor_library

TAGS, ROUND, SECONDS = 20, 0.05, 12


class Case(NamedTuple):
    round_trip: float
    antennas: int
    least: float | None


CASES = (Case(0, 4, 0.95), Case(0.02, 4, 1), Case(0.1, 4, 1.3), Case(0.1, 1, 2), Case(0.4, 4, None))


class Result(NamedTuple):
    reads_a_second: float
    connect: float
    first_read: float


class _Reports:
    def __init__(self) -> None:
        self.times: list[float] = []
        self.counts: list[int] = []

    def add(self, count: int) -> None:
        if count:
            self.times.append(time.monotonic())
            self.counts.append(count)

    def result(self, began: float, connected: float) -> Result:
        rate = sum(self.counts[1:]) / (self.times[-1] - self.times[0])
        return Result(rate, connected - began, self.times[0] - connected)


async def _driver(url: str) -> Result:
    reports, began = _Reports(), time.monotonic()
    async with NurReader(url) as reader:
        connected = time.monotonic()
        async with reader.inventory_stream() as stream:
            async for batch in stream.batches():
                reports.add(len(batch.tags))
                if time.monotonic() > connected + SECONDS:
                    break
    return reports.result(began, connected)


def _library(url: str) -> Result:
    reports, began = _Reports(), time.monotonic()
    with vendor_library(url) as vendor:
        vendor.on_event(
            lambda kind, _: kind == STREAM_EVENT and reports.add(vendor.take_array()[1])
        )
        connected = time.monotonic()
        assert vendor.StartInventoryStream(0, 0, 0) == 0
        time.sleep(SECONDS)
        result = reports.result(began, connected)
        vendor.StopInventoryStream()
    return result


async def _serve(kind: str, model: str, round_trip: float, antennas: int) -> None:
    """Print the URL of a reader with tags at its first antenna, and serve it until stdin ends."""
    async with open_bench(kind, model, "tcp") as bench, contextlib.AsyncExitStack() as stack:
        await bench.tags(TAGS)
        await bench.round(ROUND * antennas if kind == "sim" else ROUND)
        url = await stack.enter_async_context(serve_tcp(bench.sim)) if kind == "sim" else bench.url
        async with NurReader(url) as reader:
            await reader.set_antennas(range(antennas))
        async with Proxy(url, round_trip) as proxy:
            print(proxy.url if round_trip else url, flush=True)
            await asyncio.to_thread(sys.stdin.read)


@contextlib.contextmanager
def _reader(kind: str, model: str, case: Case) -> Iterator[str]:
    options = {"round_trip": case.round_trip, "antennas": case.antennas}
    with process("radio", kind=kind, model=model, **options) as child:
        assert child.stdin and child.stdout
        try:
            yield child.stdout.readline().strip()
        finally:
            child.stdin.close()  # so that it ends its emulator
            child.wait(5)


def main() -> None:
    images = [("image", model) for model in MODELS] if os.environ.get("NUR_FIRMWARE") else []
    for kind, model in [("sim", "nur2"), *images]:
        for case in CASES:
            with _reader(kind, model, case) as url:
                own, library = asyncio.run(_driver(url)), _library(url)
            label = f"{model} {kind}, {1000 * case.round_trip:.0f} ms, 1 of {case.antennas}"
            ratio = own.reads_a_second / library.reads_a_second
            rates = f"{label}: {own.reads_a_second:.0f} against {library.reads_a_second:.0f}"
            if case.least is None:
                show(rates, f"{ratio:.2f}")
            else:
                target(rates, ratio, least=case.least)
            if case == CASES[2]:
                show(f"{label}: connecting", f"{own.connect:.2f} s against {library.connect:.2f}")
                show(
                    f"{label}: first read",
                    f"{own.first_read:.2f} s against {library.first_read:.2f}",
                )


if __name__ == "__main__":
    asyncio.run(_serve(**json.loads(sys.argv[1])))
