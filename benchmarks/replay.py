"""Replaying the logs of `nur stream`, against only parsing their lines."""

import asyncio
import csv
import functools
import json
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import compare, target
from nur_async import TagRead
from nur_async.cli.output import Format, Lines
from nur_async.services import Replay
from nur_async.sim.field import sgtin_96

READS = 20_000
TAGS = 200
READS_PER_REPORT = 10


def write_log(path: Path, style: Format) -> None:
    """Write what a reader with four antennas reports of a steady field."""
    chance, lines = random.Random(1), Lines(style, TagRead._fields)
    reads = []
    for number in range(READS):
        report, channel, age = number // READS_PER_REPORT, chance.randrange(4), chance.randrange(50)
        at = 1_800_000_000 + report * 0.051
        read = TagRead(sgtin_96(1, chance.randrange(TAGS)), -chance.randrange(40, 75), report % 4)
        reads.append(
            read._replace(
                frequency_khz=865_700 + 600 * channel,
                pc=0x3000,
                received_at=at,
                scaled_rssi=chance.randrange(100),
                timestamp_ms=50 - age,
                channel=channel,
                seen_at=at - age / 1000,
            )
        )
    path.write_text(lines.header() + lines.text(reads), encoding="utf-8")


def _replay(path: Path) -> int:
    async def count() -> int:
        return sum([len(batch.tags) async for batch in Replay(path).batches()])

    return asyncio.run(count())


def _json_loads(path: Path) -> int:
    with path.open(encoding="utf-8") as file:
        return sum(1 for _ in map(json.loads, file))


def _dict_reader(path: Path) -> int:
    with path.open(encoding="utf-8", newline="") as file:
        return sum(1 for _ in csv.DictReader(file))


def _timed(read: Callable[[Path], int], path: Path) -> float:
    began = time.process_time()
    assert read(path) == READS
    return time.process_time() - began


def main() -> None:
    peers = (
        (Format.JSONL, "json.loads", _json_loads, 2.2),
        (Format.CSV, "csv.DictReader", _dict_reader, 3),
    )
    for style, peer_name, peer, most in peers:
        with tempfile.TemporaryDirectory() as folder:
            write_log(path := Path(folder, "log"), style)
            ours, theirs = compare(
                {
                    f"{name}, a read in {style.value}": (
                        READS,
                        functools.partial(_timed, read, path),
                    )
                    for name, read in (("Replay", _replay), (peer_name, peer))
                }
            ).values()
        target(f"replay of {style.value} against {peer_name}", ours / theirs, most=most)
