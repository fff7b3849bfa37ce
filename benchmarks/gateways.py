"""Ten gateway processes of ten simulated readers each publish every read through one mosquitto."""

import asyncio
import contextlib
import json
import sys
import tempfile
import threading
import time
from collections import defaultdict
from datetime import datetime
from pathlib import Path

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

from benchmarks.harness import percentile, process, show, target
from benchmarks.mosquitto import mosquitto
from nur_async.services import Gateway, GatewayConfig, MqttConfig, ReaderConfig, SpoolConfig
from nur_async.sim import NurSimulator

GATEWAYS, READERS, TAGS, INTERVAL, SECONDS = 10, 10, 4, 0.1, 20
_QUIET_SECONDS = 2.0


class _Subscriber:
    def __init__(self, port: int) -> None:
        self.ids: set[str] = set()
        self.out_of_order = 0
        self.latencies: list[float] = []
        self._latest: dict[str, float] = defaultdict(float)
        subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_message, client.on_subscribe = self._note, lambda *_: subscribed.set()
        client.connect("127.0.0.1", port)
        client.subscribe("nur/+/+/reads", qos=1)
        client.loop_start()
        assert subscribed.wait(10)

    def finish(self) -> None:
        """Wait until no more comes."""
        count = -1
        while count != len(self.ids):
            count = len(self.ids)
            time.sleep(_QUIET_SECONDS)
        self._client.disconnect()
        self._client.loop_stop()

    def _note(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        read = json.loads(message.payload)
        if read["id"] not in self.ids:
            self.ids.add(read["id"])
            at = datetime.fromisoformat(read["time"]).timestamp()
            self.out_of_order += at < self._latest[message.topic]
            self._latest[message.topic] = at
            self.latencies.append(time.time() - at)


async def _gateway(name: str, port: int, folder: str) -> None:
    """Prints a line once it reads; then, after a line on stdin, how many reads were reported."""
    simulators = [NurSimulator(TAGS, seed=n, interval=INTERVAL) for n in range(READERS)]
    gateway = Gateway(
        GatewayConfig(
            {f"door-{n}": ReaderConfig(one.url) for n, one in enumerate(simulators)},
            MqttConfig(f"mqtt://127.0.0.1:{port}", gateway=name, flush_timeout=120),
            "reads",
            spool=SpoolConfig(Path(folder, f"{name}.db")),
        )
    )
    running = asyncio.create_task(gateway.run())
    while not running.done() and not all(one.streaming for one in simulators):
        await asyncio.sleep(0.1)
    print(flush=True)
    await asyncio.to_thread(sys.stdin.readline)
    gateway.stop()
    await running
    print(sum(one.reads_reported for one in simulators), flush=True)


def main() -> None:
    with contextlib.ExitStack() as stack:
        # As it comes, mosquitto drops what a subscriber is more than 1,000 messages behind with.
        port = stack.enter_context(mosquitto("max_queued_messages 1000000"))
        folder, subscriber = stack.enter_context(tempfile.TemporaryDirectory()), _Subscriber(port)
        pipes = []
        for number in range(GATEWAYS):
            child = process("gateways", name=f"hall-{number}", port=port, folder=folder)
            started = stack.enter_context(child)
            assert started.stdin and started.stdout
            pipes.append((started.stdin, started.stdout))
        for _, output in pipes:
            output.readline()
        before = len(subscriber.ids)
        time.sleep(SECONDS)
        rate = (len(subscriber.ids) - before) / SECONDS
        for commands, _ in pipes:
            print(file=commands, flush=True)
        reported = sum(int(output.readline()) for _, output in pipes)
        subscriber.finish()
    median, p99 = (percentile(subscriber.latencies, rank) for rank in (50, 99))
    show(f"{GATEWAYS * READERS} readers: reads in all, and a second", f"{reported}, {rate:.0f}")
    show("from read to subscriber, median and p99", f"{median:.2f} s, {p99:.2f} s")
    target("reads lost", abs(reported - len(subscriber.ids)), most=0)
    target("reads out of order", subscriber.out_of_order, most=0)


if __name__ == "__main__":
    asyncio.run(_gateway(**json.loads(sys.argv[1])))
