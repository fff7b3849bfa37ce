"""Ten gateway processes send arrivals and departures through one mosquitto into one `Subscriber`.

Every connection is cut several times on the way, so that messages really are repeated. A second
part drains a lasting session's backlog, against bare paho that only decodes the JSON.
"""

import asyncio
import contextlib
import itertools
import json
import statistics
import sys
import tempfile
import time
from collections import Counter, deque
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.harness import percentile, process, show, target
from benchmarks.mosquitto import mosquitto, reads
from nur_async import Batch
from nur_async.services import (
    Arrived,
    Gateway,
    GatewayConfig,
    MqttConfig,
    MqttPublisher,
    PresenceConfig,
    PresenceEvent,
    SpoolConfig,
    Subscriber,
)
from nur_async.services.tracking import PresenceTracker
from nur_async.sim import NurSimulator, SimTag
from nur_async.sim.field import sgtin_96

GATEWAYS, SECONDS, CUTS = 10, 21, 2
NEW_TAGS, TICK, TICKS_IN_FIELD = 5, 0.1, 5
BACKLOG, RUNS = 20_000, 3
_QUIET_SECONDS = 3.0
_SESSION = "site"


async def _gateway(name: str, port: int, folder: str) -> None:
    """Print a line once it reads; then, after a line on stdin, how many events it has made."""
    simulator = NurSimulator(0, interval=TICK)
    mqtt = MqttConfig(f"mqtt://127.0.0.1:{port}", gateway=name, flush_timeout=60, client_id=name)
    spool = SpoolConfig(Path(folder, f"{name}.db"))
    presence = PresenceConfig(depart_after=0.5)
    gateway = Gateway(GatewayConfig({"door": simulator.url}, mqtt, presence=presence, spool=spool))
    running = asyncio.create_task(gateway.run())
    while not running.done() and not simulator.streaming:
        await asyncio.sleep(TICK)
    print(flush=True)
    told = asyncio.create_task(asyncio.to_thread(sys.stdin.readline))
    serials = itertools.count()
    in_field: deque[SimTag] = deque()
    while not told.done():
        in_field += (simulator.field.add(sgtin_96(1, next(serials))) for _ in range(NEW_TAGS))
        while len(in_field) > NEW_TAGS * TICKS_IN_FIELD:
            simulator.field.remove(in_field.popleft())
        await asyncio.sleep(TICK)
    gateway.stop()
    await running
    publisher = gateway.destinations["mqtt"]
    print(publisher.published + publisher.pending + publisher.dropped, flush=True)


def _cut(port: int, client_id: str) -> None:
    """Make the broker throw a client out, by taking its id for a moment. Its session stays."""
    rival = Client(CallbackAPIVersion.VERSION2, client_id, clean_session=False, manual_ack=True)
    rival.connect("127.0.0.1", port)
    rival.loop(1)
    rival.disconnect()


async def _site(port: int, folder: str) -> None:
    got: Counter[tuple[str | None, type, bytes, float]] = Counter()
    latencies, names = [], [f"hall-{number}" for number in range(GATEWAYS)]

    async def listen() -> None:
        async for event in subscriber:
            assert isinstance(event, PresenceEvent)
            got[event.gateway, type(event), event.epc, event.time] += 1
            if isinstance(event, Arrived):
                latencies.append(time.time() - event.time)

    async with contextlib.AsyncExitStack() as stack:
        subscriber = Subscriber(f"mqtt://127.0.0.1:{port}", session=_SESSION)
        await stack.enter_async_context(subscriber)
        listening, pipes = asyncio.create_task(listen()), []
        for name in names:
            child = stack.enter_context(process("subscriber", name=name, port=port, folder=folder))
            assert child.stdin and child.stdout
            pipes.append((child.stdin, child.stdout))
        for _, output in pipes:
            await asyncio.to_thread(output.readline)
        before, began = got.total(), time.perf_counter()
        for cut in range(CUTS + 1):
            await asyncio.sleep(SECONDS / (CUTS + 1))
            for client_id in [*names, _SESSION] * (cut < CUTS):
                _cut(port, client_id)
        rate = (got.total() - before) / (time.perf_counter() - began)
        for commands, _ in pipes:
            print(file=commands, flush=True)
        made = sum([int(await asyncio.to_thread(output.readline)) for _, output in pipes])
        count = -1
        while count != got.total():
            count = got.total()
            await asyncio.sleep(_QUIET_SECONDS)
    await listening
    median, p99 = (percentile(latencies, rank) for rank in (50, 99))
    show(f"{GATEWAYS} gateways: events in all, and a second", f"{made}, {rate:.0f}")
    show("from arrival to subscriber, median and p99", f"{median:.2f} s, {p99:.2f} s")
    target("repeats that the subscriber dropped", subscriber.repeats, least=1)
    target("events lost", abs(made - len(got)), most=0)
    target("events doubled", got.total() - len(got), most=0)


async def _drain(port: int) -> dict[str, float]:
    """Return the events a second at which each contender empties a session of its own."""
    url, count = f"mqtt://127.0.0.1:{port}", itertools.count(1)
    for session in ("ours", "paho"):
        async with Subscriber(url, session=session):
            pass
    batch = Batch(list(reads(BACKLOG)), reader="door-1")
    async with MqttPublisher(MqttConfig(url, flush_timeout=600)) as publisher:
        for event in PresenceTracker(PresenceConfig()).update(batch):
            publisher.publish(event)

    began = time.perf_counter()
    async with Subscriber(url, session="ours") as subscriber:
        for _ in range(BACKLOG):
            await anext(subscriber)
    ours = BACKLOG / (time.perf_counter() - began)

    client = Client(CallbackAPIVersion.VERSION2, "paho", clean_session=False)
    client.on_message = lambda _client, _data, message: (
        json.loads(message.payload) and next(count) == BACKLOG and client.disconnect()
    )
    began = time.perf_counter()
    client.connect("127.0.0.1", port)
    client.loop_forever()
    return {"subscriber": ours, "bare paho": BACKLOG / (time.perf_counter() - began)}


def main() -> None:
    # As it comes, mosquitto drops what a subscriber is more than 1,000 messages behind with.
    settings = ("max_queued_messages 1000000", "set_tcp_nodelay true")
    with mosquitto(*settings) as port, tempfile.TemporaryDirectory() as folder:
        asyncio.run(_site(port, folder))
    runs = []
    for _ in range(RUNS):
        with mosquitto(*settings) as port:
            runs.append(asyncio.run(_drain(port)))
    rates = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
    for name, rate in rates.items():
        show(f"a session's backlog, events a second: {name}", f"{rate:.0f}")
    show("subscriber against bare paho", f"{rates['subscriber'] / rates['bare paho']:.2f}")


if __name__ == "__main__":
    asyncio.run(_gateway(**json.loads(sys.argv[1])))
