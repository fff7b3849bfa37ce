"""How soon a new tag becomes an event in a large fleet: through presence, and through a gateway."""

import asyncio
import contextlib
import json
import resource
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator
from typing import NamedTuple

import paho.mqtt.client as paho
import psutil

from benchmarks.harness import percentile, process, show, target
from benchmarks.mosquitto import mosquitto
from benchmarks.site import NEW_TAG_EVERY, sent_at
from nur_async import Batch
from nur_async.services import Arrived, Departed, Fleet, Presence

WARM_UP, SECONDS = 15, 20


class Load(NamedTuple):
    readers: int
    rate: float
    """Reports a second from each reader."""
    tags: int = 5

    def __str__(self) -> str:
        return f"{self.readers} readers x {self.rate:g} x {self.tags} tags"


LOADS = (Load(100, 10, 100), Load(500, 20), Load(1000, 4))


class _Score:
    """The events of one run. Only tags that came while it measured count."""

    def __init__(self) -> None:
        self.began = time.monotonic() + WARM_UP
        self._delays: list[float] = []
        self._false_departures = 0

    def note(self, epc: bytes, arrived: bool) -> None:
        at = sent_at(epc)
        if at is None:
            self._false_departures += not arrived and time.monotonic() < self.began + SECONDS
        elif arrived and self.began <= at < self.began + SECONDS:
            self._delays.append(time.monotonic() - at)

    def show(self, label: str, load: Load) -> None:
        # A tag that never became an event, or that the site never got to send, counts as late.
        expected = load.readers * SECONDS / NEW_TAG_EVERY
        in_time = sum(delay <= 1 for delay in self._delays) / expected
        target(f"{label}: % of new tags within 1 s", min(100 * in_time, 100), least=95)
        ranks = (50, 95) if len(self._delays) > 1 else ()
        delays = ", ".join(f"{percentile(self._delays, rank):.3f} s" for rank in ranks)
        show(f"{label}: delay, median and p95", delays)
        target(f"{label}: false departures", self._false_departures, most=0)


class _Counted:
    """Counts the reads that presence has finished with."""

    def __init__(self, fleet: Fleet) -> None:
        self._batches, self.reads = fleet.batches, 0

    async def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]:
        async for batch in self._batches(heartbeat=heartbeat):
            yield batch
            self.reads += len(batch.tags)


@contextlib.contextmanager
def _site(load: Load) -> Iterator[tuple[dict[str, str], Callable[[], int]]]:
    """Give the readers' URLs by name, and a function for the reads that they have sent."""
    with process("site", **load._asdict()) as site:
        assert site.stdin and site.stdout
        urls = site.stdout.readline().split()

        def sent() -> int:
            print(file=site.stdin, flush=True)
            return int(site.stdout.readline())

        yield {f"r{number}": url for number, url in enumerate(urls)}, sent


async def _through_presence(load: Load, urls: dict[str, str], sent: Callable[[], int]) -> None:
    async with Fleet(urls) as fleet:
        source, score = _Counted(fleet), _Score()

        async def consume() -> None:
            async for event in Presence(source):
                if isinstance(event, Arrived | Departed):
                    score.note(event.epc, isinstance(event, Arrived))

        consuming = asyncio.create_task(consume())
        await asyncio.sleep(WARM_UP)
        reads, cpu = source.reads, time.process_time()
        await asyncio.sleep(SECONDS)
        reads, cpu = source.reads - reads, time.process_time() - cpu
        await asyncio.sleep(1)
        await fleet.stop()
        await consuming
    score.show(str(load), load)
    offered = load.readers * load.rate * load.tags
    target(f"{load}: reads a second in presence", reads / SECONDS, least=0.98 * offered)
    show(f"{load}: share of one core", f"{cpu / SECONDS:.2f}")
    target(f"{load}: reads lost", abs(sent() - source.reads), most=0)


def _through_gateway(load: Load, urls: dict[str, str]) -> None:
    def heard(client: object, data: object, message: paho.MQTTMessage) -> None:
        event = json.loads(message.payload)
        if event.get("event") in ("arrived", "departed"):
            score.note(bytes.fromhex(event["epc"]), event["event"] == "arrived")

    score = _Score()
    with mosquitto() as port:
        subscriber = paho.Client(paho.CallbackAPIVersion.VERSION2)
        subscriber.on_message = heard
        subscriber.connect("127.0.0.1", port)
        subscriber.subscribe("#")
        subscriber.loop_start()
        readers = (f"{name}={url}" for name, url in urls.items())
        command = ["-m", "nur_async", "publish", *readers, "--mqtt", f"mqtt://127.0.0.1:{port}"]
        with subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL) as gateway:
            time.sleep(WARM_UP)
            before = sum(psutil.Process(gateway.pid).cpu_times()[:2])
            time.sleep(SECONDS)
            cpu = sum(psutil.Process(gateway.pid).cpu_times()[:2]) - before
            time.sleep(1)
            gateway.kill()
        subscriber.loop_stop()
    score.show(f"{load}, gateway", load)
    show(f"{load}, gateway: share of one core", f"{cpu / SECONDS:.2f}")


def main() -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8192), most))
    for load in LOADS:
        with _site(load) as (urls, sent):
            asyncio.run(_through_presence(load, urls, sent))
        if load is LOADS[0]:
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            target(f"{load}: peak memory in MB", peak, most=150)
        else:
            with _site(load) as (urls, _):
                _through_gateway(load, urls)
