"""Consumer CPU per tag on metraTec's AT readers, against the vendor's Python SDK.

Both read from a pty, since that SDK cannot connect over TCP to a reader that frames its lines as
the vendor's other libraries expect.
"""

import asyncio
import time

from metratec_rfid import PulsarLR

from benchmarks.harness import compare, driver_cpu, feed, target

TAGS = 50_000


async def sdk_cpu(path: str) -> float:
    sdk, seen, done = PulsarLR("benchmark", path), 0, asyncio.Event()

    def on_tags(tags: list[object]) -> None:
        nonlocal seen
        seen += len(tags)
        if seen >= TAGS:
            done.set()

    await sdk.connect()
    sdk.set_cb_inventory(on_tags)
    began = time.process_time()
    await sdk.start_inventory()
    await asyncio.wait_for(done.wait(), 120)
    spent = time.process_time() - began
    await sdk.disconnect()
    assert seen == TAGS
    return spent


def main() -> None:
    for size in (100, 5):
        with feed(tags=TAGS, size=size, family="metratec-at", pty=True) as path:
            ours = f"metratec-at+serial://{path}"
            contenders = {
                "batches()": lambda url=ours: asyncio.run(driver_cpu(url, TAGS, True)),
                "async for tag": lambda url=ours: asyncio.run(driver_cpu(url, TAGS, False)),
                "metraTec's SDK": lambda path=path: asyncio.run(sdk_cpu(path)),
            }
            batches, each, sdk = compare(
                {f"{size} tags: {name}": (TAGS, run) for name, run in contenders.items()}
            ).values()
        target(f"{size} tags: batches() against the SDK", sdk / batches, least=2)
        target(f"{size} tags: async for tag against the SDK", sdk / each, least=2)
