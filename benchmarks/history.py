"""Look-ups in a spool's history of a million events."""

import asyncio
import json
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import percentile, show, target
from nur_async.services import Arrived, Departed, SpoolConfig, decode_epc
from nur_async.services.gateway.history import Query
from nur_async.services.gateway.messages import Message, message_of
from nur_async.services.gateway.spool import Spool
from nur_async.services.tracking import Sighting

EVENTS, AT_ONCE, TAGS, PRODUCTS, ZONES, LOOKUPS = 1_000_000, 10_000, 100_000, 500, 20, 200
START = 1_800_000_000


def _epc(tag: int) -> bytes:
    return (0x3074257BF7194E4000000000 + (tag % PRODUCTS << 38) + tag).to_bytes(12)


def _event(number: int, chance: random.Random) -> Message:
    at, zone = START + number, f"zone-{chance.randrange(ZONES)}"
    seen = Sighting(at, "door", 0, zone, -chance.randrange(40, 80))
    values = _epc(chance.randrange(TAGS)), None, "door", 0, at, 9, seen.rssi, chance.random()
    kind = chance.choice((Arrived, Departed))
    return message_of(kind(*values, zone=zone, first=seen, last=seen, peak=seen), "site")


async def _fill(spool: Spool, chance: random.Random) -> None:
    for start in range(0, EVENTS, AT_ONCE):
        spool.record([_event(number, chance) for number in range(start, start + AT_ONCE)])
        while spool.history.end < start:
            await spool.wait_for_room()
            await asyncio.sleep(0.01)


async def _measure(spool: Spool, make: Callable[[], Query], runs: int = LOOKUPS) -> float:
    """Return the 99th percentile of the milliseconds that a search takes."""
    samples = []
    for _ in range(runs):
        query, began = make(), time.perf_counter()
        page = await spool.search(query)
        samples.append(1000 * (time.perf_counter() - began))
        for event in map(json.loads, page.events):
            found = event | event["gs1"] | {"kind": event["event"]}
            assert query.equals.items() <= found.items()
    return percentile(samples, 99)


async def _run(config: SpoolConfig) -> None:
    chance = random.Random(1)
    async with Spool(config, []) as spool:
        await _fill(spool, chance)

    def by_epc() -> Query:
        return Query(equals={"epc": _epc(chance.randrange(TAGS)).hex().upper()})

    def by_gtin() -> Query:
        meaning = decode_epc(_epc(chance.randrange(TAGS)))
        assert meaning and meaning.gtin
        return Query(equals={"gtin": meaning.gtin})

    def by_zone_and_hour() -> Query:
        since = START + chance.randrange(EVENTS)
        return Query(equals={"zone": "zone-7", "kind": "departed"}, since=since, until=since + 3600)

    began = time.perf_counter()
    async with Spool(config, []) as spool:
        show("seconds to open and check the spool", f"{time.perf_counter() - began:.1f}")
        target("events in the history", spool.history.events, least=EVENTS)
        show("bytes an event on disk", f"{Path(config.path).stat().st_size / EVENTS:.0f}")
        for name, make in (("EPC", by_epc), ("GTIN", by_gtin), ("zone and hour", by_zone_and_hour)):
            target(f"ms by {name}, 99th percentile", await _measure(spool, make), most=50)
        nothing = Query(equals={"zone": "zone-7", "kind": "moved"})
        slowest = await _measure(spool, lambda: nothing, runs=10)
        show("ms for two filters that never match together", f"{slowest:.0f}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(_run(SpoolConfig(Path(folder, "spool.db"))))
