"""The CPU that a new process takes to start, beside `python -c "import asyncio"`."""

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.harness import RUNS, show, target

BASE = "import asyncio"
PROGRAMS = {
    BASE: ["-c", "import asyncio"],
    "import NurReader and make one": ["-c", "import nur_async; nur_async.NurReader('COM3')"],
    "nur info sim://": ["-m", "nur_async", "info", "sim://"],
}
TARGETS = {"nur info sim://": 4}


def cpu_seconds(arguments: list[str], environment: dict[str, str]) -> float:
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL, env=environment
    ) as child:
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, arguments
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, so a first round writes that and does not count.
        environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        _, *rounds = (
            {name: cpu_seconds(arguments, environment) for name, arguments in PROGRAMS.items()}
            for _ in range(RUNS + 1)
        )
    show(BASE, f"{1000 * statistics.median(taken[BASE] for taken in rounds):.0f} ms")
    for name in list(PROGRAMS)[1:]:
        ratio = statistics.median(taken[name] / taken[BASE] for taken in rounds)
        if name in TARGETS:
            target(f"{name}, times that", ratio, most=TARGETS[name])
        else:
            show(f"{name}, times that", f"{ratio:.2f}")
