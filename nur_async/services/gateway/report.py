"""A running gateway's state as JSON's types, for the page, the API and the probe."""

import heapq
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from nur_async.core.reader import Reader
from nur_async.drivers.table import abilities_of
from nur_async.gen2 import TagRead
from nur_async.services.fleet import Fleet, Health
from nur_async.services.fleet_member import BEHIND
from nur_async.services.gateway.activity import IN_VIEW_SECONDS, Activity, TagActivity, strength
from nur_async.services.gateway.destination import Destination
from nur_async.services.gateway.spool import Spool
from nur_async.services.gs1 import Gs1, decode_epc
from nur_async.services.plain import plain, utc
from nur_async.services.tracking import Passage, PresenceEvent, PresenceTracker

_TAGS_SHOWN = 100


@dataclass(frozen=True, kw_only=True)
class Report:
    name: str
    fleet: Fleet
    presence: PresenceTracker
    activity: Activity
    destinations: Mapping[str, Destination]
    spool: Spool | None

    def condition(self) -> Literal["ok", "degraded", "failing"]:
        """Return "failing" if nothing is read or saved, and "degraded" if only a part is down."""
        readers = self.fleet.health().values()
        readers_up = [health.connected for health in readers]
        if not any(readers_up) or (self.spool and self.spool.error):
            return "failing"
        if not all(readers_up) or any(one.error for one in self.destinations.values()):
            return "degraded"
        return "degraded" if any(one.behind_seconds >= BEHIND for one in readers) else "ok"

    def state(self, wanted: str = "") -> dict[str, Any]:
        """Return what the page shows, with the strongest tags whose description has `wanted`."""
        antennas: dict[str, list[dict[str, Any]]] = {}
        for (reader, antenna), rates in self.activity.rates().items():
            antennas.setdefault(reader, []).append({"antenna": antenna, "reads_per_second": rates})
        in_view = self.activity.in_view()
        matching = _matching(in_view, wanted)
        shown = heapq.nlargest(_TAGS_SHOWN, matching, lambda heard: strength(heard.strongest))
        return {
            "gateway": self.name,
            "time": utc(time.time()),
            "status": self.condition(),
            "readers": [
                _reader(self.fleet[name], health, antennas.get(name, []))
                for name, health in self.fleet.health().items()
            ],
            "destinations": [_destination(*named) for named in self.destinations.items()],
            "spool": _spool(self.spool) if self.spool else None,
            "present": len(self.presence),
            "in_view": len(in_view),
            "matching": len(matching),
            "tags": [_tag(heard) for heard in shown],
            "events": [_event(event) for event in reversed(self.activity.latest_events)],
        }


def _reader(reader: Reader, health: Health, antennas: list[dict[str, Any]]) -> dict[str, Any]:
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
        "antennas": sorted(antennas, key=lambda one: one["antenna"] or 0),
    }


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
    return [heard for heard in in_view if wanted in _description(heard.strongest).lower()]


def _description(read: TagRead) -> str:
    """Return what the page says of a tag, and so what someone may type into its filter."""
    place = read.reader if read.antenna is None else f"{read.reader} / {read.antenna}"
    return f"{read.epc.hex()} · {_meaning(decode_epc(read))} · {place}"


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
    }


def _event(event: PresenceEvent | Passage) -> dict[str, Any]:
    if isinstance(event, Passage):  # it may hold a pallet's worth of crossings
        return {
            "event": "passage",
            "time": utc(event.time),
            "portal": event.portal,
            "direction": event.direction.value,
            "tags": len(event.crossings),
        }
    return event.as_json()
