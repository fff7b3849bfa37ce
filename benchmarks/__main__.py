"""`python -m benchmarks [NAME...]` prints each table, and fails if a target is missed."""

import importlib
import platform
import subprocess
import sys

from benchmarks.harness import missed

NAMES = (
    "radio",
    "nur",
    "metratec",
    "metratec_at",
    "fleet",
    "presence",
    "direction",
    "replay",
    "gs1",
    "mqtt",
    "backlog",
    "history",
    "gateways",
    "subscriber",
    "startup",
    "soak",
)


def main(names: list[str]) -> int:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(NAMES)}")
    if len(names) == 1:
        print(f"\n## {names[0]} (Python {platform.python_version()}, {platform.machine()})")
        importlib.import_module(f"benchmarks.{names[0]}").main()
        return bool(missed)
    # A process each, so that one's memory and threads do not count against the next.
    return max(subprocess.call([sys.executable, "-m", "benchmarks", n]) for n in names or NAMES)


sys.exit(main(sys.argv[1:]))
