"""What is present, in a form that outlives the process. docs/presence.md has the format."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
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
    zones: tuple[str | None, ...]
    """The zone that its events gave, if the entry shows that; else nothing."""


def save(visits: Iterable[Visit], earlier_zones: Mapping[Visit, str | None]) -> dict[str, Any]:
    """Return a snapshot. `earlier_zones` has the tags whose move to their zone is still to come."""
    entries = [_entry(v, earlier_zones.get(v, v.assigned.antenna.zone)) for v in visits]
    return {"version": VERSION, "tags": entries}


def _entry(visit: Visit, zone: str | None) -> dict[str, Any]:
    last = visit.last.antenna.sighting(visit.last_at, visit.last_rssi)
    sightings = {"first": visit.first, "last": last, "peak": visit.peak}
    place = visit.assigned.antenna
    entry = {
        "epc": plain(visit.epc),
        "data": plain(visit.data),
        "pc": visit.pc,
        "reader": place.reader.name,
        "antenna": place.number,
        "reads": visit.reads,
        "dwell": visit.age,
        "timeout": visit.timeout,
    } | {name: [s.time, s.reader, s.antenna, s.zone, s.rssi] for name, s in sightings.items()}
    if _zones_shown(place.reader.name, place.number, last, visit.peak, visit.first) != (zone,):
        entry["zone"] = zone
    return entry


def _zones_shown(
    reader: str | None, antenna: int | None, *sightings: Sighting
) -> tuple[str | None, ...]:
    """Return the zone of the first sighting at this antenna, or nothing if there is none."""
    return tuple(s.zone for s in sightings if (s.reader, s.antenna) == (reader, antenna))[:1]


def load(snapshot: object) -> list[SavedVisit]:
    """Return the saved visits. Raise `ValueError` for anything that `save` cannot have written."""
    if not isinstance(snapshot, Mapping) or "version" not in snapshot:
        raise ValueError("snapshot is not what PresenceTracker.snapshot() returns")
    if (version := snapshot["version"]) != VERSION:
        raise ValueError(f"snapshot has version {version!r}, but this release reads {VERSION}")
    with reporting_damage():
        return [_saved(entry) for entry in snapshot["tags"]]


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """Turn whatever goes wrong in reading an entry into a `ValueError`."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"snapshot is damaged: {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"snapshot is damaged: {error}") from None


def _saved(entry: Mapping[str, Any]) -> SavedVisit:
    tag = identity(entry)
    reader, antenna = text("reader", entry["reader"]), whole("antenna", entry["antenna"], 0)
    first, last, peak = (sighting(*entry[name]) for name in ("first", "last", "peak"))
    shown = _zones_shown(reader, antenna, last, peak, first)
    return SavedVisit(
        *tag,
        reader=reader,
        antenna=antenna,
        reads=check.whole("reads", entry["reads"], 1, 2**62),
        dwell=check.seconds("dwell", entry["dwell"], 0),
        timeout=check.seconds("timeout", entry["timeout"]),
        first=first,
        last=last,
        peak=peak,
        zones=(text("zone", entry["zone"]),) if "zone" in entry else shown,
    )


def identity(entry: Mapping[str, Any]) -> tuple[bytes, bytes | None, int | None]:
    """Return an entry's EPC, data and PC."""
    data = None if entry["data"] is None else check.octets("data", entry["data"])
    return check.octets("epc", entry["epc"]), data, whole("pc", entry.get("pc"), 0)


def sighting(at: object, reader: object, antenna: object, zone: object, rssi: object) -> Sighting:
    return Sighting(
        time=check.number("time", at, 0, LAST_TIME),
        reader=text("reader", reader),
        antenna=whole("antenna", antenna, 0),
        zone=text("zone", zone),
        rssi=whole("rssi", rssi, -999),
    )


def text(name: str, value: object) -> str | None:
    if value is None or isinstance(value, str):
        return value
    raise ValueError(f"{name} must be text, not {value!r}")


def whole(name: str, value: object, low: int) -> int | None:
    return None if value is None else check.whole(name, value, low, 0xFFFF)


def restore_visit(saved: SavedVisit, table: VisitTable) -> Visit:
    """Add the visit to `table` as if its latest read had just come."""

    def antenna(at: SavedVisit | Sighting) -> Antenna:
        return table.antenna(table.reader(at.reader), at.antenna)

    visit = table.begin(
        saved.epc, saved.data, saved.first, AntennaStats(antenna(saved), saved.dwell)
    )
    visit.assigned.antenna.reader.expect(saved.antenna)
    visit.arrived, visit.reads, visit.pc = True, saved.reads, saved.pc
    visit.last = AntennaStats(antenna(saved.last), saved.dwell)
    visit.last_at, visit.last_rssi = saved.last.time, saved.last.rssi or NO_RSSI
    visit.peak, visit.peak_rssi = saved.peak, saved.peak.rssi or NO_RSSI
    return visit


def departure(visit: Visit, saved: SavedVisit) -> Departed:
    """Return the departure of a visit that cannot go on, from the zone that its events gave."""
    event = visit.event(Departed, visit.assigned, time.time())
    (zone,) = saved.zones or (event.zone or saved.last.zone,)
    return replace(event, zone=zone, last=saved.last)
