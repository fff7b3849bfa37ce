"""Deciding when a tag has arrived, moved and departed. No I/O and no timer."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from nur_async._checks import typed
from nur_async.gen2 import Batch
from nur_async.services.tracking import snapshots
from nur_async.services.tracking.adaptive import AdaptiveRules
from nur_async.services.tracking.config import PresenceConfig
from nur_async.services.tracking.events import Arrived, Departed, Moved, PresenceEvent
from nur_async.services.tracking.names import MissingNames, readers_in_places
from nur_async.services.tracking.places import group_of_each_place
from nur_async.services.tracking.rules import FixedRules, Rules
from nur_async.services.tracking.stays import Ledger, Spot, Stay


class PresenceTracker:
    """`Presence` for code that has its own loop: batches go in, and events come out."""

    def __init__(self, config: PresenceConfig | None = None) -> None:
        config = PresenceConfig() if config is None else config
        if not isinstance(config, PresenceConfig):
            raise ValueError(f"config must be a PresenceConfig, not {config!r}")
        self._min_reads = config.min_reads
        self._ledger = Ledger(config, group_of_each_place("zones", config.zones or {}))
        self._rules: Rules = (
            AdaptiveRules(config, self._ledger.key) if config.adaptive else FixedRules(config)
        )
        self._count = 0
        self._names = MissingNames(readers_in_places(config))

    @property
    def heartbeat(self) -> float:
        """What to pass to `batches(heartbeat=)`, so that time passes in a silent field too."""
        return self._rules.heartbeat

    def __len__(self) -> int:
        """How many tags are present."""
        return self._count

    def present(self) -> list[PresenceEvent]:
        """The tags that have arrived and not departed."""
        stays = self._ledger.stays.values()
        return [s.event(PresenceEvent, s.home, s.last_at) for s in stays if s.arrived]

    @typed
    def update(self, batch: Batch) -> list[PresenceEvent]:
        """The events that one batch causes. Give each reader's batches in their order."""
        events: list[PresenceEvent] = []
        self._names.note(batch)
        watch, heard = self._ledger.watch(batch.reader), self._rules.heard
        for stay, spot, rssi, gap in self._ledger.enter(watch, batch):
            if heard(stay, spot, rssi, gap):
                self._make_home(stay, spot, events)
            if not stay.arrived and stay.reads == self._min_reads:
                self._settle(stay, events)
        for stay in watch.timers.take_due(watch.now):
            if stay.has_ended():
                self._depart(stay, watch.wall_time(batch), events)
            elif not stay.arrived and stay.reads >= self._min_reads:
                self._settle(stay, events)
            else:
                self._ledger.wait_for_end(stay)
        return events

    def finish(self) -> list[PresenceEvent]:
        """When no more batches will come: the arrivals that were still settling."""
        self._names.warn()
        events: list[PresenceEvent] = []
        for stay in self._ledger.stays.values():
            self._arrive(stay, events)
        return events

    @typed
    def snapshot(self, only: Iterable[PresenceEvent] | None = None) -> dict[str, Any]:
        """What is present, as JSON's types, for `restore`.

        With `only`, it has just those of these events' tags that are still present.
        """
        ledger = self._ledger
        keys = ledger.stays if only is None else {ledger.key(e.epc, e.data): None for e in only}
        stays = (ledger.stays.get(key) for key in keys)
        return snapshots.save(stay for stay in stays if stay and stay.arrived)

    @typed
    def restore(
        self, snapshot: Mapping[str, Any], readers: Collection[str | None] | None = None
    ) -> list[Departed]:
        """Take a snapshot's tags as present, so that they do not arrive again.

        Each departs once its reader has watched for its timeout without reading it. Those at a
        reader that is not among `readers` depart at once, and are returned. A snapshot that is
        damaged or of a later version raises `ValueError`, and nothing is restored.
        """
        departures = []
        for saved in snapshots.load(snapshot):
            if self._ledger.key(saved.epc, saved.data) in self._ledger.stays:
                continue
            stay = snapshots.revive(saved, self._ledger)
            if readers is None or saved.reader in readers:
                self._rules.restored(stay, saved.timeout)
                self._count += 1
            else:
                self._ledger.end(stay)
                departures.append(snapshots.departure(stay))
        return departures

    def _make_home(self, stay: Stay, spot: Spot, events: list[PresenceEvent]) -> None:
        old, stay.home = stay.home.antenna, spot
        if stay.arrived and not old.shares_place_with(spot.antenna):
            origin = {"from_reader": old.watch.name, "from_antenna": old.number}
            events.append(stay.event(Moved, spot, stay.last_at, **origin, from_zone=old.zone))

    def _settle(self, stay: Stay, events: list[PresenceEvent]) -> None:
        left = self._rules.settling_left(stay)
        if left is None:
            self._arrive(stay, events)
            stay.look_again_in(0)
        else:
            stay.look_again_in(min(left, stay.timeout - stay.silence()))

    def _arrive(self, stay: Stay, events: list[PresenceEvent]) -> None:
        if not stay.arrived and stay.reads >= self._min_reads:
            stay.arrived = True
            self._count += 1
            events.append(stay.event(Arrived, stay.home, stay.last_at))

    def _depart(self, stay: Stay, at: float, events: list[PresenceEvent]) -> None:
        self._arrive(stay, events)
        if self._rules.moved_at_last(stay):
            self._make_home(stay, stay.lead, events)
        self._rules.ended(stay)
        self._ledger.end(stay)
        if stay.arrived:
            self._count -= 1
            events.append(stay.event(Departed, stay.last_place(), at))
