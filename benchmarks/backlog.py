"""A million events wait in a spool while the broker is away, and are then drained."""

import asyncio
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.harness import show, target
from benchmarks.mosquitto import fill, mosquitto, reads
from nur_async.services import MqttConfig, MqttPublisher, SpoolConfig
from nur_async.services.gateway.spool import Spool

EVENTS, PARTS = 1_000_000, 10


def _memory_mb() -> float:
    return psutil.Process().memory_info().rss / 2**20


def _judge(label: str, samples: list[float], seconds: float) -> None:
    """The first part warms up."""
    show(f"{label}: events a second", f"{EVENTS / seconds:.0f}")
    show(f"{label}: memory", f"{samples[0]:.0f} MB, at most {max(samples):.0f} MB")
    target(f"{label}: growth in MB after the first tenth", max(samples) - samples[0], most=10)


async def _store(config: SpoolConfig, publisher: MqttPublisher) -> None:
    samples, began = [], time.perf_counter()
    async with Spool(config, [publisher.outbox]) as spool:
        for _ in range(PARTS):
            await fill(spool, reads(EVENTS // PARTS))
            samples.append(_memory_mb())
    _judge("storing", samples, time.perf_counter() - began)
    show("bytes an event on disk", f"{Path(config.path).stat().st_size / EVENTS:.0f}")


async def _drain(config: SpoolConfig, publisher: MqttPublisher) -> None:
    samples, began = [], time.perf_counter()
    async with Spool(config, [publisher.outbox]), publisher:
        while publisher.pending:
            await asyncio.sleep(0.1)
            if publisher.published >= EVENTS // PARTS:
                samples.append(_memory_mb())
    _judge("draining", samples, time.perf_counter() - began)
    target("events lost", abs(EVENTS - publisher.published), most=0)


def main() -> None:
    with mosquitto() as port, tempfile.TemporaryDirectory() as folder:
        spool, broker = (
            SpoolConfig(Path(folder, "spool.db")),
            MqttConfig(f"mqtt://127.0.0.1:{port}"),
        )
        asyncio.run(_store(spool, MqttPublisher(broker)))
        asyncio.run(_drain(spool, MqttPublisher(broker)))
