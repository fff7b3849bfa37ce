"""A portal's directions on real read logs, as they are and under changes that should not matter.

NUR_VECTORS names a folder with `reads/truth.json` and the logs that it lists, each as
`reads/NAME.csv.gz` with the columns time_s, epc, antenna and rssi_dbm. docs/presence.md says where
they come from.
"""

import csv
import gzip
import json
import math
import os
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import show, target
from nur_async import Batch, TagRead
from nur_async.services import Crossed, PortalConfig, PortalTracker

BATCH_SECONDS = 0.05
WINDOW_SECONDS = 18  # of a tag that does not cross, these count as one trial
WHOLE_LOG_SECONDS = 120
CUT_SECONDS = 0.5  # after the photocell
HALVES = (([1, 2], [3, 4]), ([1, 4], [2, 3]))  # the two ways to divide the square into sides
CROSSING = ("conveyor", "conveyor, cut", "walks")
NOT_CROSSING = ("still", "wandering")
KIND_OF_FOLDER = {"conveyor": "conveyor", "walk": "walks", "grid": "still", "quadrant": "wandering"}
NEAR = (0.45, 0.55)  # confidences that a small change could take across the threshold


class Read(NamedTuple):
    time: float
    antenna: int
    rssi: int


class Log(NamedTuple):
    kind: str
    reads_by_epc: dict[str, list[Read]]
    truth: dict[str, Any]


class Trial(NamedTuple):
    """One tag's reads. If its kind crosses, it goes in."""

    kind: str
    reads: list[Read]
    outside: list[int]
    inside: list[int]


def load(folder: Path) -> list[Log]:
    """Return the logs that say something about direction."""
    logs = []
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        if kind := KIND_OF_FOLDER.get(name.partition("/")[0]):
            reads = defaultdict(list)
            with gzip.open(folder / f"{name}.csv.gz", "rt") as file:
                for row in csv.DictReader(file):
                    rssi = round(float(row["rssi_dbm"]))
                    reads[row["epc"]].append(Read(float(row["time_s"]), int(row["antenna"]), rssi))
            logs.append(Log(kind, reads, truth))
    return logs


def between(reads: list[Read], start: float, end: float) -> list[Read]:
    return [read for read in reads if start <= read.time <= end]


def trials(logs: list[Log], window: int = WINDOW_SECONDS, step: int = 0) -> Iterator[Trial]:
    """Yield each tag of each pass, and a window every `step` seconds of the other logs."""
    for log in logs:
        if log.kind in NOT_CROSSING:
            reads = log.reads_by_epc[log.truth["present"][0][0]]
            last_start = max(int(log.truth["duration_s"]) - window, 0)
            for start in range(0, last_start + 1, step or window):
                for sides in HALVES:
                    yield Trial(log.kind, between(reads, start, start + window), *sides)
        else:
            yield from passes(log)


def passes(log: Log) -> Iterator[Trial]:
    for passing in log.truth["passes"]:
        if not passing.get("complete", True):
            continue
        sides = passing["from_antennas"], passing["to_antennas"]
        for epc in passing["epcs"]:
            reads = between(log.reads_by_epc[epc], passing["start_s"], passing["end_s"])
            yield Trial(log.kind, reads, *sides)
            if "photocell_s" in passing:
                cut = between(reads, 0, passing["photocell_s"][1] + CUT_SECONDS)
                yield Trial("conveyor, cut", cut, *sides)


def drop_reads(trial: Trial, rng: random.Random) -> Trial:
    return trial._replace(reads=[read for read in trial.reads if rng.random() >= 0.2])


def trim_ends(trial: Trial, rng: random.Random) -> Trial:
    first, last = (round(rng.uniform(0, 0.08) * len(trial.reads)) for _ in range(2))
    return trial._replace(reads=trial.reads[first : len(trial.reads) - last])


def change_gain(trial: Trial, rng: random.Random) -> Trial:
    gains = {rng.choice(trial.outside + trial.inside): rng.choice((-3, 3))}
    reads = [read._replace(rssi=read.rssi + gains.get(read.antenna, 0)) for read in trial.reads]
    return trial._replace(reads=reads)


def slow_rounds(trial: Trial, rng: random.Random) -> Trial:
    """Keep one read of each antenna in every 0.5 s, and report it when that time ends."""
    phase = rng.uniform(0, 0.5)
    rssi = {((read.time + phase) // 0.5, read.antenna): read.rssi for read in trial.reads}
    reads = [Read((turn + 1) * 0.5, port, level) for (turn, port), level in sorted(rssi.items())]
    return trial._replace(reads=reads)


def take_turns(trial: Trial, rng: random.Random) -> Trial:
    """Keep one read of each antenna in every second, and report the antennas one after another."""
    ports, phase = trial.outside + trial.inside, rng.uniform(0, 1)
    offsets = {port: phase + n / len(ports) for n, port in enumerate(rng.sample(ports, len(ports)))}
    rssi = {
        (
            math.ceil(read.time + offsets[read.antenna]) - offsets[read.antenna],
            read.antenna,
        ): read.rssi
        for read in trial.reads
        if read.antenna in offsets
    }
    return trial._replace(
        reads=[Read(at, port, level) for (at, port), level in sorted(rssi.items())]
    )


def reverse_time(trial: Trial, rng: random.Random) -> Trial:
    end = max((read.time for read in trial.reads), default=0)
    reads = [read._replace(time=end - read.time) for read in reversed(trial.reads)]
    return Trial(trial.kind, reads, trial.inside, trial.outside)


CHANGES: dict[str, tuple[Callable[[Trial, random.Random], Trial], int]] = {
    "20% of the reads dropped": (drop_reads, 5),
    "up to 8% cut off each end": (trim_ends, 5),
    "3 dB more or less on one antenna": (change_gain, 5),
    "rounds of 0.5 s": (slow_rounds, 5),
    "antennas in turn, each once a second": (take_turns, 5),
    "time reversed": (reverse_time, 1),
}
"""Each change, and how often it is drawn for each trial."""


def judge(trial: Trial, swap_sides: bool = False) -> tuple[str, float]:
    """Return "right", "wrong" or "none", and the highest confidence of the trial's events."""
    outside, inside = (trial.inside, trial.outside) if swap_sides else (trial.outside, trial.inside)
    tracker = PortalTracker(PortalConfig(outside=outside, inside=inside))
    events, now = [], trial.reads[0].time if trial.reads else 0.0
    for number, reads in groupby(trial.reads, lambda read: int(read.time / BATCH_SECONDS)):
        end = (number + 1) * BATCH_SECONDS
        while (now := now + tracker.heartbeat) < end:
            events += tracker.update(Batch([], watched=now))
        tags = [TagRead(b"\x30", read.rssi, read.antenna, received_at=read.time) for read in reads]
        now = end
        events += tracker.update(Batch(tags, watched=now))
    crossings = [event for event in events + tracker.finish() if isinstance(event, Crossed)]
    said = {crossed.direction for crossed in crossings} - {"unknown"}
    confidence = max((crossed.confidence for crossed in crossings), default=0)
    if not said:
        return "none", confidence
    is_right = trial.kind in CROSSING and said == {"out" if swap_sides else "in"}
    return "right" if is_right else "wrong", confidence


def score(name: str, all_trials: list[Trial], swap_sides: bool = False) -> dict[str, float]:
    """Show and return the percentages of right directions, or of false crossings, by kind."""
    verdicts = defaultdict(list)
    for trial in all_trials:
        verdicts[trial.kind].append(judge(trial, swap_sides))
    print(f"\n{name}")
    figures = {}
    for kind in (*CROSSING, *NOT_CROSSING):
        count = len(verdicts[kind])
        if not count:
            continue
        tally = Counter(verdict for verdict, _ in verdicts[kind])
        near = sum(NEAR[0] <= confidence < NEAR[1] for _, confidence in verdicts[kind])
        if kind in CROSSING:
            figures[kind] = 100 * tally["right"] / count
            result = f"{figures[kind]:.1f}% right, {tally['wrong']} wrong"
        else:
            figures[kind] = 100 * tally["wrong"] / count
            result = f"{figures[kind]:.1f}% false"
        show(f"  {kind} ({count} trials, {near} with a confidence near 0.5)", result)
    return figures


def main() -> None:
    if not (folder := os.environ.get("NUR_VECTORS")):
        print("skipped: NUR_VECTORS does not name the folder that has the read logs")
        return
    logs = load(Path(folder, "reads"))
    recorded = list(trials(logs))
    figures = score("as recorded", recorded)
    score("sides swapped", recorded, swap_sides=True)
    staying = [log for log in logs if log.kind in NOT_CROSSING]
    for window in (12, 9):
        score(f"windows of {window} s, every 3 s", list(trials(staying, window, step=3)))
    score("whole logs", list(trials(staying, WHOLE_LOG_SECONDS)))
    for name, (change, draws) in CHANGES.items():
        rng = random.Random(name)
        score(name, [change(trial, rng) for trial in recorded for _ in range(draws)])
    print()
    for kind, least in zip(CROSSING, (98, 98, 85), strict=True):
        target(f"right direction, %, {kind}", figures[kind], least=least)
    for kind, most in zip(NOT_CROSSING, (2, 5), strict=True):
        target(f"false crossings, %, {kind}", figures[kind], most=most)
