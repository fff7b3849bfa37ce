"""Turning reads into arrivals, moves and departures."""

import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from nur_async._checks import typed
from nur_async.gen2 import Batch
from nur_async.services.tracking import snapshots
from nur_async.services.tracking.adaptive import AdaptiveRules
from nur_async.services.tracking.config import Key, PresenceConfig
from nur_async.services.tracking.events import Arrived, Departed, Moved, PresenceEvent
from nur_async.services.tracking.feed import Feed, Source
from nur_async.services.tracking.names import MissingNames, readers_in_places
from nur_async.services.tracking.places import Place, RssiLimits, group_of_each_place
from nur_async.services.tracking.rules import FixedRules, Rules
from nur_async.services.tracking.visits import AntennaStats, TrackedReader, Visit, VisitTable


class PresenceTracker:
    """`Presence` for code that has its own loop: batches go in, and events come out."""

    def __init__(self, config: PresenceConfig | None = None) -> None:
        config = PresenceConfig() if config is None else config
        if not isinstance(config, PresenceConfig):
            raise ValueError(f"config must be a PresenceConfig, not {config!r}")
        self._min_reads = config.min_reads
        self._table = VisitTable(config, group_of_each_place("zones", config.zones or {}))
        self._rules: Rules = (
            AdaptiveRules(config, self._table.key) if config.adaptive else FixedRules(config)
        )
        self._count = 0
        # Restored tags whose antenna is in another zone than before, with the zone that it was in.
        self._earlier_zones: dict[Visit, str | None] = {}
        self._names = MissingNames(readers_in_places(config))

    @property
    def heartbeat(self) -> float:
        """The value for `batches(heartbeat=)`, so that time passes in a silent field too."""
        return self._rules.heartbeat

    def __len__(self) -> int:
        """Return how many tags are present."""
        return self._count

    @typed
    def present(self, epc: bytes | None = None) -> list[PresenceEvent]:
        """Return the tags that have arrived and not departed, or only those with this EPC."""
        visits = [visit for visit in self._table.visits.values() if epc in (None, visit.epc)]
        return [s.event(PresenceEvent, s.assigned, s.last_at) for s in visits if s.arrived]

    def update(self, batch: Batch) -> list[PresenceEvent]:
        """Return the events that one batch causes. Give each reader's batches in their order."""
        if not isinstance(batch, Batch):  # @typed would cost a large fleet 6% of its time
            raise ValueError(f"batch must be a Batch, not {type(batch).__name__}")
        events = self._moves_by_configuration() if self._earlier_zones else []
        self._names.note(batch)
        reader, note_read = self._table.reader(batch.reader), self._rules.note_read
        if batch.removed:
            self._remove(reader, events)
            return events
        for visit, stats, rssi, gap in self._table.add_reads(reader, batch):
            if note_read(visit, stats, rssi, gap):
                self._assign(visit, stats, events)
            if not visit.arrived and visit.reads == self._min_reads:
                self._settle(visit, events)
        for visit in reader.timers.take_due(reader.now):
            if visit.has_ended():
                self._depart(visit, reader.wall_time(batch), events)
            elif not visit.arrived and visit.reads >= self._min_reads:
                self._settle(visit, events)
            else:
                self._table.wait_for_end(visit)
        return events

    def finish(self) -> list[PresenceEvent]:
        """Return the arrivals and moves that were still open, once no batch will come."""
        self._names.warn()
        events = self._moves_by_configuration()
        for visit in self._table.visits.values():
            self._arrive(visit, events)
        return events

    @typed
    def snapshot(self, only: Iterable[PresenceEvent] | None = None) -> dict[str, Any]:
        """Return what is present, as JSON's types, for `restore`.

        With `only`, it has just those of these events' tags that are still present.
        """
        table = self._table
        keys = table.visits if only is None else {table.key(e.epc, e.data): None for e in only}
        visits = (table.visits.get(key) for key in keys)
        return snapshots.save((v for v in visits if v and v.arrived), self._earlier_zones)

    @typed
    def restore(
        self, snapshot: Mapping[str, Any], readers: Collection[str | None] | None = None
    ) -> list[Departed]:
        """Take a snapshot's tags as present, so that they do not arrive again.

        Each departs once its reader has watched for its timeout without reading it. Those at a
        reader that is not among `readers` depart at once, and are returned, as are those that `key`
        no longer tells apart. One whose antenna is in another zone now moves with the next batch.
        A snapshot that is damaged or of a later version raises `ValueError`, and nothing is
        restored.
        """
        table, departures = self._table, []
        by_key: dict[object, dict[bytes | None, snapshots.SavedVisit]] = {}
        for saved in snapshots.load(snapshot):
            if (key := table.key(saved.epc, saved.data)) not in table.visits:
                by_key.setdefault(key, {}).setdefault(saved.data, saved)
        for twins in by_key.values():
            for saved in twins.values():
                visit = snapshots.restore_visit(saved, table)
                if len(twins) > 1 or not (readers is None or saved.reader in readers):
                    table.end(visit)
                    departures.append(snapshots.departure(visit, saved))
                    continue
                self._rules.restored(visit, saved.timeout)
                self._count += 1
                if saved.zones and visit.assigned.antenna.zone not in saved.zones:
                    self._earlier_zones[visit] = saved.zones[0]
        return departures

    def _moves_by_configuration(self) -> list[PresenceEvent]:
        zones, self._earlier_zones = self._earlier_zones, {}
        return [
            visit.event(
                Moved,
                visit.assigned,
                time.time(),
                from_reader=visit.assigned.antenna.reader.name,
                from_antenna=visit.assigned.antenna.number,
                from_zone=zone,
            )
            for visit, zone in zones.items()
        ]

    def _remove(self, reader: TrackedReader, events: list[PresenceEvent]) -> None:
        """Let a reader's tags depart, or move to another reader that hears them too."""
        for visit in list(self._table.visits.values()):
            others = visit.heard_by_others(reader)
            if visit.assigned.antenna.reader is reader:
                if not others:
                    self._depart(visit, time.time(), events)
                    continue
                self._assign(visit, max(others, key=lambda stats: stats.best), events)
            if visit.leader.antenna.reader is reader:
                visit.set_leader(visit.assigned)
            visit.steady_at = None
            visit.by_antenna = {a: s for a, s in visit.by_antenna.items() if a.reader is not reader}
        reader.end_stream()

    def _assign(self, visit: Visit, stats: AntennaStats, events: list[PresenceEvent]) -> None:
        old, visit.assigned = visit.assigned.antenna, stats
        if visit.arrived and not old.shares_place_with(stats.antenna):
            origin = {"from_reader": old.reader.name, "from_antenna": old.number}
            events.append(visit.event(Moved, stats, visit.last_at, **origin, from_zone=old.zone))

    def _settle(self, visit: Visit, events: list[PresenceEvent]) -> None:
        left = self._rules.settling_left(visit)
        if left is None:
            self._arrive(visit, events)
            visit.check_again_in(0)
        else:
            visit.check_again_in(min(left, visit.timeout - visit.silence()))

    def _arrive(self, visit: Visit, events: list[PresenceEvent]) -> None:
        if not visit.arrived and visit.reads >= self._min_reads:
            visit.arrived = True
            self._count += 1
            events.append(visit.event(Arrived, visit.assigned, visit.last_at))

    def _depart(self, visit: Visit, at: float, events: list[PresenceEvent]) -> None:
        self._arrive(visit, events)
        if self._rules.moved_at_last(visit):
            self._assign(visit, visit.leader, events)
        self._rules.ended(visit)
        self._table.end(visit)
        if visit.arrived:
            self._count -= 1
            place = visit.last_place()
            if place.antenna.zone != visit.assigned.antenna.zone:  # so that zones add up
                self._assign(visit, place, events)
            events.append(visit.event(Departed, place, at))


class Presence(Feed[PresenceEvent]):
    """`async for event in Presence(stream)` gives `Arrived`, `Moved` and `Departed`.

    Give it an inventory stream, a fleet or a replay itself: those say when their readers were
    watching, so that no outage or pause looks like a departure. Any other async iterable of reads
    works too, by the clock alone. `PresenceConfig` explains the other arguments; a bad one raises
    `ValueError`. Cancelling a wait for the next event loses nothing.
    """

    def __init__(
        self,
        source: Source,
        *,
        depart_after: float = PresenceConfig.depart_after,
        move_after: float = PresenceConfig.move_after,
        hysteresis_db: float = PresenceConfig.hysteresis_db,
        key: Key = PresenceConfig.key,
        adaptive: bool = PresenceConfig.adaptive,
        max_depart_after: float | None = None,
        zones: Mapping[str, Sequence[Place]] | None = None,
        min_reads: int = PresenceConfig.min_reads,
        min_rssi: RssiLimits | None = None,
    ) -> None:
        config = PresenceConfig(
            depart_after=depart_after,
            move_after=move_after,
            hysteresis_db=hysteresis_db,
            key=key,
            adaptive=adaptive,
            max_depart_after=max_depart_after,
            zones=zones,
            min_reads=min_reads,
            min_rssi=min_rssi,
        )
        self._tracker = PresenceTracker(config)
        super().__init__(source, self._tracker, config)

    def present(self) -> list[PresenceEvent]:
        """Return the tags that have arrived and not departed."""
        return self._tracker.present()
