"""Consumer CPU per tag on metraTec, against the vendor's Python SDK."""

import asyncio
import time

from metratec_rfid import PulsarMX

from benchmarks.harness import compare, driver_cpu, feed, target

TAGS = 200_000


async def sdk_cpu(url: str) -> float:
    sdk, seen, done = (
        PulsarMX("benchmark", "127.0.0.1", int(url.rpartition(":")[2])),
        [0],
        asyncio.Event(),
    )

    def on_round(tags: list[object]) -> None:
        seen[0] += len(tags)
        if seen[0] >= TAGS:
            done.set()

    await sdk.connect()
    sdk.set_cb_inventory(on_round)
    began = time.process_time()
    await sdk.start_inventory()
    await asyncio.wait_for(done.wait(), 120)
    spent = time.process_time() - began
    await sdk.disconnect()
    return spent


def main() -> None:
    with feed(tags=TAGS, family="metratec") as url:
        ours = f"{url}?region=etsi"
        batches, each, sdk = compare(
            {
                "100 tags: batches()": (TAGS, lambda: asyncio.run(driver_cpu(ours, TAGS, True))),
                "100 tags: async for tag": (
                    TAGS,
                    lambda: asyncio.run(driver_cpu(ours, TAGS, False)),
                ),
                "100 tags: metraTec's SDK": (TAGS, lambda: asyncio.run(sdk_cpu(url))),
            }
        ).values()
    target("batches() against the SDK", sdk / batches, least=2)
    target("async for tag against the SDK", sdk / each, least=2)
