"""A running gateway's state as JSON's types, for the page, the API and the probe."""

import heapq
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from nur_async.core.reader import Reader
from nur_async.drivers.table import abilities_of
from nur_async.services.fleet import Fleet, Health
from nur_async.services.gateway.activity import (
    HISTORY_SECONDS,
    IN_VIEW_SECONDS,
    Activity,
    TagActivity,
    strength,
)
from nur_async.services.gateway.destination import Destination
from nur_async.services.gateway.outbox import EventQueue
from nur_async.services.gateway.pipeline import Pipeline
from nur_async.services.gateway.powers import Power, Powers
from nur_async.services.gateway.problems import Monitor, Problem
from nur_async.services.gateway.spool import Spool
from nur_async.services.gs1 import Gs1, decode_epc
from nur_async.services.plain import plain, utc
from nur_async.services.tracking import Passage, PresenceEvent

_TAGS_SHOWN = 100


@dataclass(frozen=True, kw_only=True)
class Report:
    name: str
    fleet: Fleet
    pipeline: Pipeline
    activity: Activity
    destinations: Mapping[str, Destination]
    queue: EventQueue
    spool: Spool | None
    monitor: Monitor
    powers: Powers

    def history(self) -> dict[str, Any]:
        """Return how far the history reaches."""
        totals = self.queue.history
        return {
            "events": totals.events,
            "recorded": totals.end,
            "since": None if totals.oldest_time is None else utc(totals.oldest_time),
            "missing": self.queue.missing_from_history,
        }

    def state(self, wanted: str = "") -> dict[str, Any]:
        """Return what the page shows, with the strongest tags whose description has `wanted`."""
        rates: dict[str, dict[int | None, list[int]]] = {}
        for (reader, antenna), seconds in self.activity.rates().items():
            rates.setdefault(reader, {})[antenna] = seconds
        diagnosis = self.monitor.check()
        in_view = self.activity.in_view()
        matching = _matching(in_view, wanted)
        shown = heapq.nlargest(_TAGS_SHOWN, matching, lambda heard: strength(heard.strongest))
        return {
            "gateway": self.name,
            "time": utc(time.time()),
            "status": diagnosis.status,
            "since": utc(diagnosis.since),
            "problems": [_problem(problem) for problem in diagnosis.problems],
            "readers": [
                _reader(self.fleet[name], health, rates.get(name, {}), self.powers[name])
                for name, health in self.fleet.health().items()
            ],
            "destinations": [_destination(*named) for named in self.destinations.items()],
            "spool": _spool(self.spool) if self.spool else None,
            "history": self.history(),
            "present": len(self.pipeline.presence),
            "in_view": len(in_view),
            "matching": len(matching),
            "tags": [_tag(heard) for heard in shown],
            "events": [_event(event) for event in reversed(self.activity.latest_events)],
        }


def _problem(problem: Problem) -> dict[str, Any]:
    return problem._asdict() | {"since": problem.since and utc(problem.since)}


def _reader(
    reader: Reader, health: Health, rates: dict[int | None, list[int]], power: Power | None
) -> dict[str, Any]:
    info = health.info
    return {
        "name": health.name,
        "online": health.connected,
        "paused": health.paused,
        "since": utc(health.since),
        "error": health.error,
        "behind_seconds": health.behind_seconds,
        **{
            name: getattr(info, name) if info else None
            for name in ("family", "model", "serial", "firmware", "min_power_dbm", "max_power_dbm")
        },
        "has_antenna_power": info is not None and abilities_of(reader).has_antenna_power,
        "power_dbm": power.dbm if power else None,
        "antennas": _antennas(rates, power),
    }


def _antennas(rates: dict[int | None, list[int]], power: Power | None) -> list[dict[str, Any]]:
    """Return the antennas that have heard something or should have."""
    powers: dict[int | None, float] = dict(power.antennas.items()) if power else {}
    if None in rates:  # its reads name no antenna, so none is known to be silent
        rates = {antenna: one for antenna, one in rates.items() if antenna is None or any(one)}
    elif powers:
        lately_heard = {antenna: one for antenna, one in rates.items() if any(one)}
        rates = {antenna: [0] * HISTORY_SECONDS for antenna in powers} | lately_heard
    return [
        {
            "antenna": antenna,
            "reads_per_second": rates[antenna],
            "power_dbm": powers.get(antenna, power.dbm if power and not powers else None),
        }
        for antenna in sorted(rates, key=lambda antenna: antenna or 0)
    ]


def _destination(name: str, destination: Destination) -> dict[str, Any]:
    return {
        "name": name,
        "address": destination.address,
        "connected": destination.connected,
        "error": destination.error,
        "pending": destination.pending,
        "oldest_age": round(destination.outbox.oldest_age, 1),
        "published": destination.published,
        "dropped": destination.dropped,
        "refused": destination.refused,
        "since": utc(destination.since),
    }


def _spool(spool: Spool) -> dict[str, Any]:
    return {
        "used_bytes": spool.used_bytes,
        "limit_bytes": spool.limit_bytes,
        "set_aside": spool.set_aside,
        "error": spool.error,
    }


def _matching(in_view: list[TagActivity], wanted: str) -> list[TagActivity]:
    if not (wanted := wanted.strip().lower()):
        return in_view
    digits = re.sub(r"\b0x|[\s:-]", "", wanted)  # of an EPC as people type it
    return [
        heard
        for heard in in_view
        if (digits and digits in heard.strongest.epc.hex()) or wanted in _description(heard).lower()
    ]


def _description(heard: TagActivity) -> str:
    """Return what the page says of a tag, and so what someone may type into its filter."""
    read = heard.strongest
    places = (
        str(reader) if antenna is None else f"{reader} / {antenna}"
        for reader, antenna in heard.antennas or [(read.reader, read.antenna)]
    )
    return " · ".join([read.epc.hex(), _meaning(decode_epc(read)), *places])


def _meaning(gs1: Gs1 | None) -> str:
    if not gs1:
        return "no GS1 meaning"
    if gs1.gtin:
        return f"GTIN {gs1.gtin} · serial {gs1.serial}" if gs1.serial else f"GTIN {gs1.gtin}"
    return f"SSCC {gs1.sscc}" if gs1.sscc else gs1.uri


def _tag(heard: TagActivity) -> dict[str, Any]:
    read = heard.strongest
    gs1 = decode_epc(read)
    return {
        "epc": plain(read.epc),
        "gs1": plain(gs1),
        "meaning": _meaning(gs1),
        "reader": read.reader,
        "antenna": read.antenna,
        "rssi": read.rssi,
        "reads_per_second": round(heard.count / IN_VIEW_SECONDS, 1),
        "antennas": [
            {
                "reader": reader,
                "antenna": antenna,
                "rssi": there.strongest.rssi,
                "reads_per_second": round(there.count / IN_VIEW_SECONDS, 1),
            }
            for (reader, antenna), there in sorted(
                heard.antennas.items(), key=lambda item: (item[0][0], item[0][1] or 0)
            )
        ],
    }


def _event(event: PresenceEvent | Passage) -> dict[str, Any]:
    if isinstance(event, Passage):  # it may hold a pallet's worth of crossings
        return {
            "event": "passage",
            "time": utc(event.time),
            "portal": event.portal,
            "direction": event.direction.value,
            "tags": len(event.crossings),
            **({"problems": list(event.problems)} if event.problems else {}),
        }
    return event.as_json()
