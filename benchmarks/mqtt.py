"""Acknowledged messages a second through a stock mosquitto, against bare paho.

paho gets ready-made payloads and no limit on messages in flight, which is its fastest setting.
The publisher starts from reads or events, so its time includes the JSON and the GS1 meaning.
"""

import asyncio
import functools
import statistics
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.harness import show, target
from benchmarks.mosquitto import BATCH, fill, mosquitto, reads
from nur_async import Batch
from nur_async.services import MqttConfig, MqttPublisher, PresenceConfig, SpoolConfig
from nur_async.services.gateway.messages import Publishable, message_of
from nur_async.services.gateway.spool import Spool
from nur_async.services.tracking import PresenceTracker

MESSAGES, RUNS = 30_000, 5


def _bare_paho(port: int, items: Sequence[Publishable]) -> float:
    made = (message_of(item, "bench") for item in items)
    ready = [(f"nur/bench/{message.subtopic}", message.payload) for message in made]
    client = Client(CallbackAPIVersion.VERSION2)
    client.max_inflight_messages = 0
    began = time.perf_counter()
    client.connect("127.0.0.1", port)
    client.loop_start()
    for topic, payload in ready:
        last = client.publish(topic, payload, qos=1)
    last.wait_for_publish()
    spent = time.perf_counter() - began
    client.disconnect()
    client.loop_stop()
    return spent


async def _publish(port: int, items: Sequence[Publishable], spool: Path | None) -> None:
    publisher = MqttPublisher(
        MqttConfig(f"mqtt://127.0.0.1:{port}", "nur", "bench", len(items), 600)
    )
    if spool:
        async with Spool(SpoolConfig(spool), [publisher.outbox]) as opened, publisher:
            await fill(opened, items)
    else:
        async with publisher:
            for at in range(0, len(items), BATCH):
                for item in items[at : at + BATCH]:
                    publisher.publish(item)
                await asyncio.sleep(0)
    assert publisher.published == len(items)


def _ours(port: int, items: Sequence[Publishable], spooled: bool) -> float:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        asyncio.run(_publish(port, items, Path(folder, "spool.db") if spooled else None))
        return time.perf_counter() - began


def _compare(label: str, port: int, items: Sequence[Publishable]) -> None:
    contenders = {
        "bare paho": _bare_paho,
        "publisher": functools.partial(_ours, spooled=False),
        "publisher with a spool": functools.partial(_ours, spooled=True),
    }
    rates: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(RUNS):
        for name, seconds in contenders.items():
            rates[name].append(len(items) / seconds(port, items))
    for name, values in rates.items():
        spread = f"({min(values):.0f} to {max(values):.0f})"
        show(f"{label} a second: {name}", f"{statistics.median(values):.0f} {spread}")
    paho, plain, spooled = map(statistics.median, rates.values())
    target(f"{label}: publisher against bare paho", plain / paho, least=0.6)
    target(f"{label}: with a spool against bare paho", spooled / paho, least=0.5)


def main() -> None:
    tags = list(reads(MESSAGES))
    arrivals = PresenceTracker(PresenceConfig()).update(Batch(tags, reader="door-1"))
    with mosquitto() as port:
        _compare("reads", port, tags)
        _compare("arrivals", port, arrivals)
