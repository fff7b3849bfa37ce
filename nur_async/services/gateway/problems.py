"""What is wrong with a gateway now, and since when. The page, the probe and the metrics agree."""

import time
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple, TypeAlias

from nur_async.services.fleet import Fleet, Health
from nur_async.services.fleet_member import BEHIND
from nur_async.services.gateway.destination import Destination
from nur_async.services.gateway.spool import Spool

Status: TypeAlias = Literal["ok", "degraded", "failing"]


class Problem(NamedTuple):
    part: Literal["reader", "destination", "spool"]
    name: str
    """The reader's or the destination's, or `"spool"`."""
    kind: str
    message: str
    since: float | None = None
    """The host's `time.time()`. `Monitor` fills it in where the part itself does not know."""
    antenna: int | None = None


class Diagnosis(NamedTuple):
    status: Status
    since: float
    problems: list[Problem]


class Monitor:
    """Call `check` often: a problem that has no time of its own dates from when it is found."""

    def __init__(
        self, fleet: Fleet, destinations: Mapping[str, Destination], spool: Spool | None
    ) -> None:
        self._fleet, self._destinations, self._spool = fleet, destinations, spool
        self._found_at: dict[tuple[str, str, str], float] = {}
        self._latest: Diagnosis | None = None

    def check(self) -> Diagnosis:
        """Return "failing" if no reader is connected or nothing is saved, else the problems."""
        readers, moment = self._fleet.health().values(), time.time()
        found = [problem for health in readers for problem in _of_reader(health)]
        for name, one in self._destinations.items():
            if one.error:
                found.append(Problem("destination", name, "failing", one.error, one.since))
        if self._spool:
            found += _of_spool(self._spool)
        undated = [one[:3] for one in found if one.since is None]
        self._found_at = {key: self._found_at.get(key, moment) for key in undated}
        problems = [one._replace(since=one.since or self._found_at[one[:3]]) for one in found]
        status: Status = "degraded" if problems else "ok"
        if not any(health.connected for health in readers) or (self._spool and self._spool.error):
            status = "failing"
        since = self._latest.since if self._latest and self._latest.status == status else moment
        self._latest = Diagnosis(status, since, problems)
        return self._latest


def _of_reader(health: Health) -> Iterator[Problem]:
    name = health.name
    if not health.connected:
        yield Problem("reader", name, "offline", health.error or "connecting", health.since)
        return
    for one in health.conditions:
        yield Problem("reader", name, one.kind, one.message, one.since, one.antenna)
    if health.behind_seconds >= BEHIND:
        message = f"its reads wait {health.behind_seconds:.0f} s, since the gateway is overloaded"
        yield Problem("reader", name, "behind", message)


def _of_spool(spool: Spool) -> Iterator[Problem]:
    if spool.error:
        yield Problem("spool", "spool", "failing", spool.error)
    if spool.presence_left_out:
        message = f"it has no room for {spool.presence_left_out} present tags; raise max_mb"
        yield Problem("spool", "spool", "too small", message)
