"""What is present, in a form that outlives the process. docs/presence.md has the format."""

import time
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from nur_async import _checks as check
from nur_async.services.plain import plain
from nur_async.services.tracking.events import LAST_TIME, Departed, Sighting
from nur_async.services.tracking.visits import NO_RSSI, Antenna, AntennaStats, Visit, VisitTable

VERSION = 1


class SavedVisit(NamedTuple):
    epc: bytes
    data: bytes | None
    pc: int | None
    reader: str | None
    antenna: int | None
    reads: int
    dwell: float
    timeout: float
    first: Sighting
    last: Sighting
    peak: Sighting


def save(visits: Iterable[Visit]) -> dict[str, Any]:
    return {"version": VERSION, "tags": [_entry(visit) for visit in visits]}


def _entry(visit: Visit) -> dict[str, Any]:
    last = visit.last.antenna.sighting(visit.last_at, visit.last_rssi)
    sightings = {"first": visit.first, "last": last, "peak": visit.peak}
    return {
        "epc": plain(visit.epc),
        "data": plain(visit.data),
        "pc": visit.pc,
        "reader": visit.assigned.antenna.reader.name,
        "antenna": visit.assigned.antenna.number,
        "reads": visit.reads,
        "dwell": visit.age,
        "timeout": visit.timeout,
    } | {name: [s.time, s.reader, s.antenna, s.zone, s.rssi] for name, s in sightings.items()}


def load(snapshot: object) -> list[SavedVisit]:
    """Return the saved visits. Raise `ValueError` for anything that `save` cannot have written."""
    if not isinstance(snapshot, Mapping) or "version" not in snapshot:
        raise ValueError("snapshot is not what PresenceTracker.snapshot() returns")
    if (version := snapshot["version"]) != VERSION:
        raise ValueError(f"snapshot has version {version!r}, but this release reads {VERSION}")
    try:
        return [_saved(entry) for entry in snapshot["tags"]]
    except KeyError as error:
        raise ValueError(f"snapshot is damaged: {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"snapshot is damaged: {error}") from None


def _saved(entry: Mapping[str, Any]) -> SavedVisit:
    return SavedVisit(
        epc=check.octets("epc", entry["epc"]),
        data=None if entry["data"] is None else check.octets("data", entry["data"]),
        pc=_whole("pc", entry.get("pc"), 0),
        reader=_name("reader", entry["reader"]),
        antenna=_whole("antenna", entry["antenna"], 0),
        reads=check.whole("reads", entry["reads"], 1, 2**62),
        dwell=check.seconds("dwell", entry["dwell"], 0),
        timeout=check.seconds("timeout", entry["timeout"]),
        first=_sighting(*entry["first"]),
        last=_sighting(*entry["last"]),
        peak=_sighting(*entry["peak"]),
    )


def _sighting(at: object, reader: object, antenna: object, zone: object, rssi: object) -> Sighting:
    return Sighting(
        time=check.number("time", at, 0, LAST_TIME),
        reader=_name("reader", reader),
        antenna=_whole("antenna", antenna, 0),
        zone=_name("zone", zone),
        rssi=_whole("rssi", rssi, -999),
    )


def _name(name: str, value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    raise ValueError(f"{name} must be text, not {value!r}")


def _whole(name: str, value: object, low: int) -> int | None:
    return None if value is None else check.whole(name, value, low, 0xFFFF)


def restore_visit(saved: SavedVisit, table: VisitTable) -> Visit:
    """Add the visit to `table` as if its latest read had just come."""

    def antenna(at: SavedVisit | Sighting) -> Antenna:
        return table.antenna(table.reader(at.reader), at.antenna)

    visit = table.begin(
        saved.epc, saved.data, saved.first, AntennaStats(antenna(saved), saved.dwell)
    )
    visit.arrived, visit.reads, visit.pc = True, saved.reads, saved.pc
    visit.last = AntennaStats(antenna(saved.last), saved.dwell)
    visit.last_at, visit.last_rssi = saved.last.time, saved.last.rssi or NO_RSSI
    visit.peak, visit.peak_rssi = saved.peak, saved.peak.rssi or NO_RSSI
    return visit


def departure(visit: Visit) -> Departed:
    return visit.event(Departed, visit.assigned, time.time())
