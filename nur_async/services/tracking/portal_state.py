"""What a portal has not yet reported, in a form that outlives the process.

A visit is saved as the crossing that it would give now, and as its latest reads. The next run
reports that crossing at once, and goes on from those reads. So the form does not depend on the
rule that decides directions. docs/presence.md has the format.
"""

import json
import time
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

from nur_async import _checks as check
from nur_async._tasks import now
from nur_async.services.plain import plain
from nur_async.services.tracking import snapshots
from nur_async.services.tracking.config import PortalConfig
from nur_async.services.tracking.events import (
    LAST_TIME,
    Crossed,
    Direction,
    Passage,
    SideEvidence,
)
from nur_async.services.tracking.passages import (
    CUT_SHORT,
    Edge,
    PendingPassage,
    commonest_direction,
)
from nur_async.services.tracking.portal_live import LivePortalTracker
from nur_async.services.tracking.portal_tracker import came_near
from nur_async.services.tracking.visits import NO_RSSI, AntennaStats, Visit

MAX_SAVED_READS = 48
_SAVE_EVERY = 0.25
_READS_APART = 0.2  # at one antenna; closer ones are not saved
_TAIL_SECONDS = 1.0  # after a crossing, only these say where the tag is
_MOVING_SECONDS = 8.0  # a tag whose direction has not changed for so long is saved only rarely
_RESTING_SAVE_EVERY = 300.0


class SavedRead(NamedTuple):
    age: float
    reader: str | None
    antenna: int | None
    rssi: int


class SavedVisit(NamedTuple):
    epc: bytes
    data: bytes | None
    pc: int | None
    at: float
    """The host's time of its latest read."""
    reads: list[SavedRead]
    reported: Direction | None


@dataclass
class SavedPortal:
    """What one portal left."""

    name: str
    visits: list[SavedVisit] = field(default_factory=list)
    crossings: list[Crossed] = field(default_factory=list)
    """Those that belong to no passage."""
    passages: list[PendingPassage] = field(default_factory=list)

    def events(self) -> list[Crossed | Passage]:
        """Return all that it would have reported if its reads had ended there."""
        passages = (
            Passage(
                portal=self.name,
                reader=passage.reader,
                time=passage.closed.at if passage.closed else time.time(),
                opened_at=passage.opened.at,
                direction=commonest_direction(passage.crossings),
                crossings=tuple(passage.crossings),
                problems=passage.problems if passage.closed else (*passage.problems, CUT_SHORT),
            )
            for passage in self.passages
            if passage.crossings or not passage.is_presumed
        )
        return [*self.crossings, *passages]

    def last_sign(self) -> float | None:
        """Return the latest time at which its run is known to have watched."""
        times = [visit.at for visit in self.visits]
        for passage in self.passages:
            times += [(passage.closed or passage.opened).at, *(c.time for c in passage.crossings)]
        return max(times, default=None)


class _History:
    """A visit's latest reads, and what was last saved of it."""

    __slots__ = ("changed_at", "latest", "reads", "saved_at", "verdict")

    def __init__(self) -> None:
        self.reads: deque[SavedRead] = deque(maxlen=MAX_SAVED_READS)
        self.latest: dict[AntennaStats, float] = {}
        self.verdict: object = None
        self.changed_at = self.saved_at = 0.0  # as the visit's age

    def tail(self) -> list[SavedRead]:
        return [read for read in self.reads if read.age >= self.reads[-1].age - _TAIL_SECONDS]


class RestartablePortalTracker(LivePortalTracker):
    """A tracker that gives its state as entries by key, and can go on from them."""

    def __init__(self, config: PortalConfig, name: str) -> None:
        super().__init__(config, name)
        self.name = name
        self._histories: dict[Visit, _History] = {}
        self._heard: dict[Visit, None] = {}
        self._ended: dict[tuple[bytes, bytes | None], None] = {}
        self._saved_passages: object = []
        self._save_at = 0.0

    def entries(self) -> dict[str, Any]:
        """Return the whole state."""
        self._ended.clear()
        visits = self._table.visits.values()
        entries = {self._key(visit.epc, visit.data): self._entry(visit) for visit in visits}
        entries |= self._passages_entry()
        return {key: entry for key, entry in entries.items() if entry}

    def changes(self, has_reported: bool) -> dict[str, Any]:
        """Return the entries that have changed, with `None` for one that is gone.

        They are gathered for a moment, unless an event has to be saved together with them.
        """
        is_time = now() >= self._save_at
        if not (is_time or has_reported):
            return {}
        changes: dict[str, Any] = {}
        for epc, data in self._ended:
            visit = self._table.visits.get(self._table.key(epc, data))
            changes[self._key(epc, data)] = visit and self._entry(visit)
        self._ended.clear()
        if is_time:
            self._save_at = now() + _SAVE_EVERY
            for visit in filter(self._needs_saving, self._heard):
                changes[self._key(visit.epc, visit.data)] = self._entry(visit)
            self._heard.clear()
        if self._passages_summary() != self._saved_passages:
            changes |= self._passages_entry()
        return changes

    def suspend(self) -> list[Crossed | Passage]:
        """Return what is decided, once no batch will come. The rest is for the next run."""
        events: list[Crossed | Passage] = []
        self._warn_of_missing_names()
        self._passages.finish()
        if self._config.trigger_pin is None:
            self._end_crossed(list(self._table.visits.values()), events)
        for passage in self._passages.unreported():
            if passage.closed and not self._has_undecided_tags(passage):
                self._report(passage, events)
        return events

    def resume(self, saved: SavedPortal, readers: Collection[str]) -> list[Crossed | Passage]:
        """Go on from an earlier run, and return what that had decided but not reported."""
        for visit in saved.visits:
            self._resume_visit(visit, readers)
        if (last_sign := saved.last_sign()) is not None:
            self._gaps.resume(filter(self._depends_on, readers), last_sign)
        has_real_passage = saved.passages and not saved.passages[-1].is_presumed
        if has_real_passage and self._config.trigger_pin is not None:
            passage = saved.passages.pop()  # only the latest can have tags that are on their way
            if not passage.closed and passage.reader not in readers:
                passage.closed = Edge(time.time(), False, passage.reader)
                passage.problems += (CUT_SHORT,)
            for edge in filter(None, (passage.opened, passage.closed)):
                edge.placed = dict.fromkeys(readers, 0.0)
            self._passages.waiting.append(passage)
        return saved.events()

    def _resume_visit(self, saved: SavedVisit, readers: Collection[str]) -> None:
        table = self._table
        heard = [
            (read, antenna)
            for read in saved.reads
            if read.reader in readers
            and (antenna := table.antenna(table.reader(read.reader), read.antenna)).zone
        ]
        if not heard or table.key(saved.epc, saved.data) in table.visits:
            return
        (first, antenna), last_age = heard[0], heard[-1][0].age
        sighting = antenna.sighting(saved.at - (last_age - first.age), first.rssi)
        visit = table.begin(saved.epc, saved.data, sighting, AntennaStats(antenna, 0.0))
        visit.pc, visit.reported = saved.pc, saved.reported
        for read, antenna in heard:
            age, ago = read.age - first.age, last_age - read.age
            stats = visit.by_antenna.setdefault(antenna, AntennaStats(antenna, age))
            gap, visit.age = age - visit.age, age
            visit.reads += 1
            visit.last, visit.last_at, visit.last_rssi = stats, saved.at - ago, read.rssi
            if read.rssi > visit.peak_rssi:
                visit.peak_rssi, visit.peak = read.rssi, antenna.sighting(visit.last_at, read.rssi)
            self._note_read(visit, stats, read.rssi, gap)
            stats.age, stats.seen, stats.best = age, -ago, max(stats.best, read.rssi)

    def _note_read(self, visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> None:
        super()._note_read(visit, stats, rssi, gap)
        history = self._histories.get(visit) or self._histories.setdefault(visit, _History())
        if visit.age - history.latest.get(stats, -_READS_APART) >= _READS_APART:
            history.latest[stats] = visit.age
            antenna = stats.antenna
            history.reads.append(SavedRead(visit.age, antenna.reader.name, antenna.number, rssi))
        self._heard[visit] = None

    def _end(self, visit: Visit, events: list[Crossed | Passage]) -> None:
        super()._end(visit, events)
        del self._histories[visit]
        self._heard.pop(visit, None)
        self._ended[visit.epc, visit.data] = None

    def _end_and_continue(
        self, visit: Visit, direction: Direction, events: list[Crossed | Passage]
    ) -> Visit:
        tail = self._histories[visit].tail()
        rest = super()._end_and_continue(visit, direction, events)
        earlier = (read._replace(age=read.age - visit.age) for read in reversed(tail))
        self._histories[rest].reads.extendleft(earlier)
        return rest

    def _has_undecided_tags(self, passage: PendingPassage) -> bool:
        visits = self._in_range(passage)
        return any(came_near(v, passage) and self._verdict(v) is None for v in visits)

    def _verdict(self, visit: Visit) -> tuple[Crossed, PendingPassage | None] | None:
        """Return the crossing that a visit has made but not reported, with its passage."""
        crossed = self._crossing(visit)
        if crossed is None or crossed.direction == Direction.UNKNOWN:
            return None
        if self._config.trigger_pin is None:
            return crossed, None
        passage = self._passages.owner(visit)
        return (crossed, passage) if passage else None

    def _needs_saving(self, visit: Visit) -> bool:
        history, verdict = self._histories[visit], self._verdict(visit)
        summary = verdict and (verdict[0].direction, verdict[1] and verdict[1].opened.at)
        if summary != history.verdict:
            history.verdict, history.changed_at = summary, visit.age
        is_moving = visit.age - history.changed_at <= _MOVING_SECONDS
        return is_moving or visit.age - history.saved_at >= _RESTING_SAVE_EVERY

    def _key(self, epc: bytes, data: bytes | None) -> str:
        return json.dumps(
            [self.name, plain(epc), None if self._config.key == "epc" else plain(data)]
        )

    def _entry(self, visit: Visit) -> dict[str, Any]:
        history = self._histories[visit]
        history.saved_at = visit.age
        crossed, passage = self._verdict(visit) or (None, None)
        reads = history.tail() if crossed else history.reads
        return {
            "portal": self.name,
            "epc": plain(visit.epc),
            "data": plain(visit.data),
            "pc": visit.pc,
            "time": visit.last_at,
            "reads": [[round(age, 3), *rest] for age, *rest in reads],
            "reported": visit.reported and visit.reported.value,
            "crossed": crossed and _crossed_entry(crossed),
            "passage": passage and passage.opened.at,
        }

    def _passages_to_save(self) -> list[PendingPassage]:
        """Return those that are not reported. A new gap changes the list, and so is saved."""
        return [*self._passages.presumed, *self._passages.unreported()]

    def _passages_summary(self) -> object:
        passages = self._passages_to_save()
        return [(p.opened.at, p.closed and p.closed.at, len(p.crossings)) for p in passages]

    def _passages_entry(self) -> dict[str, Any]:
        self._saved_passages = self._passages_summary()
        passages = [
            {
                "reader": passage.reader,
                "opened_at": passage.opened.at,
                "closed_at": passage.closed and passage.closed.at,
                "crossings": [_crossed_entry(crossed) for crossed in passage.crossings],
                "presumed": passage.is_presumed,
                "problems": list(self._problems(passage, self._time)),
            }
            for passage in self._passages_to_save()
        ]
        entry = {"portal": self.name, "passages": passages} if passages else None
        return {json.dumps([self.name]): entry}


def load(entries: Iterable[Mapping[str, Any]]) -> dict[str, SavedPortal]:
    """Return what each portal left. Raise `ValueError` for an entry that is damaged."""
    portals: dict[str, SavedPortal] = {}
    with snapshots.reporting_damage():
        for entry in sorted(entries, key=lambda entry: "passages" not in entry):
            if (name := snapshots.text("portal", entry["portal"])) is None:
                raise ValueError("a portal has no name")
            portal = portals.setdefault(name, SavedPortal(name))
            if "passages" in entry:
                portal.passages = [_passage(one, name) for one in entry["passages"]]
            else:
                _add_visit(portal, entry)
    return portals


def _add_visit(portal: SavedPortal, entry: Mapping[str, Any]) -> None:
    reported = None if entry["reported"] is None else Direction(entry["reported"])
    if entry["crossed"] is not None:
        crossed = _crossed(entry["crossed"], portal.name)
        reported = crossed.direction
        if entry["passage"] is None:
            portal.crossings.append(crossed)
        for passage in portal.passages:
            if passage.opened.at == entry["passage"]:
                passage.crossings.append(crossed)
    reads = sorted((_read(*read) for read in entry["reads"]), key=lambda read: read.age)
    at = _time(entry["time"])
    portal.visits.append(SavedVisit(*snapshots.identity(entry), at, reads, reported))


def _read(age: object, reader: object, antenna: object, rssi: object) -> SavedRead:
    return SavedRead(
        check.number("age", age, -LAST_TIME, LAST_TIME),
        snapshots.text("reader", reader),
        snapshots.whole("antenna", antenna, 0),
        check.whole("rssi", rssi, NO_RSSI, -NO_RSSI),
    )


def _passage(entry: Mapping[str, Any], portal: str) -> PendingPassage:
    reader, closed_at = snapshots.text("reader", entry["reader"]), entry["closed_at"]
    return PendingPassage(
        opened=Edge(_time(entry["opened_at"]), True, reader),
        closed=None if closed_at is None else Edge(_time(closed_at), False, reader),
        crossings=[_crossed(one, portal) for one in entry["crossings"]],
        is_presumed=entry.get("presumed") is True,
        problems=tuple(map(str, entry.get("problems", ()))),
    )


def _crossed_entry(crossed: Crossed) -> dict[str, Any]:
    parts = {
        name: getattr(crossed, name) for name in ("first", "last", "peak", "outside", "inside")
    }
    return {
        "epc": plain(crossed.epc),
        "data": plain(crossed.data),
        "pc": crossed.pc,
        "time": crossed.time,
        "reads": crossed.reads,
        "dwell": crossed.dwell,
        "direction": crossed.direction.value,
        "confidence": crossed.confidence,
    } | {name: part and list(astuple(part)) for name, part in parts.items()}


def _crossed(entry: Mapping[str, Any], portal: str) -> Crossed:
    epc, data, pc = snapshots.identity(entry)
    last = snapshots.sighting(*entry["last"])
    peak = None if entry["peak"] is None else snapshots.sighting(*entry["peak"])
    return Crossed(
        epc=epc,
        data=data,
        pc=pc,
        reader=last.reader,
        antenna=last.antenna,
        zone=last.zone,
        time=_time(entry["time"]),
        reads=check.whole("reads", entry["reads"], 1, 2**62),
        peak_rssi=peak.rssi if peak else None,
        dwell=check.seconds("dwell", entry["dwell"], 0),
        first=snapshots.sighting(*entry["first"]),
        last=last,
        peak=peak,
        portal=portal,
        direction=Direction(entry["direction"]),
        confidence=check.number("confidence", entry["confidence"], 0, 1),
        outside=_side(*entry["outside"]),
        inside=_side(*entry["inside"]),
    )


def _side(reads: object, peak_rssi: object, centre: object) -> SideEvidence:
    return SideEvidence(
        check.whole("reads", reads, 0, 2**62),
        snapshots.whole("peak_rssi", peak_rssi, -999),
        None if centre is None else check.number("centre", centre, -LAST_TIME, LAST_TIME),
    )


def _time(value: object) -> float:
    return check.number("time", value, 0, LAST_TIME)
