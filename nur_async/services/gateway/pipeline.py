"""From the fleet's batches to what a gateway publishes, with the state that a spool keeps."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from nur_async.gen2 import Batch
from nur_async.services.gateway.config import GatewayConfig
from nur_async.services.gateway.errors import SpoolError
from nur_async.services.gateway.messages import Publishable
from nur_async.services.gateway.spool import Spool
from nur_async.services.plain import plain
from nur_async.services.tracking import (
    Crossed,
    Departed,
    Passage,
    PresenceEvent,
    PresenceTracker,
    portal_state,
    snapshots,
)
from nur_async.services.tracking.portal_live import LivePortalTracker
from nur_async.services.tracking.portal_state import RestartablePortalTracker

VERSION_WITH_PORTALS = 2
"""Beside the entries of a presence snapshot, the spool has some with a `portal` key."""

# A visit's reads and times change without an event, so they are saved from time to time as well.
_REFRESH_EVERY = 300.0
_REFRESH_UP_TO_TAGS = 5000


class Pipeline:
    """Nothing here awaits, so events and the state behind them reach the spool together."""

    def __init__(self, config: GatewayConfig, spool: Spool | None) -> None:
        self._config, self._spool = config, spool
        self._publishes_reads = config.publish == "reads"
        self._tracks = not self._publishes_reads or config.http is not None
        # With reads, presence serves only the page. What consumers were last told stays stored.
        self._earlier_presence: dict[str, Any] = {}
        self.presence = PresenceTracker(config.presence)
        self.portals: list[LivePortalTracker] = []
        self._set_portals(config, kept={})
        self._refresh_at = time.monotonic() + _REFRESH_EVERY

    def restore(self) -> Sequence[PresenceEvent | Passage]:
        """Go on from the spool. Return what a kill or a changed configuration has left to say."""
        events: list[PresenceEvent | Passage] = []
        if self._spool and self._spool.presence:
            try:
                presence, portals = _split(self._spool.presence)
                events += self._restore_presence(presence)
                events += self._restore_portals(portals)
            except ValueError as error:
                raise SpoolError(f"the presence in the spool cannot be used: {error}") from None
            self._spool.presence = None
        self._save_all()
        return events

    def reconfigure(self, config: GatewayConfig) -> list[PresenceEvent | Passage]:
        """Take over the rules of presence and the portals. Return what the change has to say.

        The tags that are present stay so. A portal that has changed decides what it has open.
        """
        changes: list[PresenceEvent] = []
        if config.presence != self._config.presence:
            changes += self.presence.finish()
            snapshot, self.presence = self.presence.snapshot(), PresenceTracker(config.presence)
            changes += [*self.presence.restore(snapshot), *self.presence.finish()]
        crossings: list[Crossed | Passage] = []
        kept = {}
        for (name, portal), tracker in zip(self._config.portals.items(), self.portals, strict=True):
            if config.portals.get(name) == portal:
                kept[name] = tracker
            else:
                crossings += tracker.finish()
        self._config = config
        self._set_portals(config, kept)
        self._save_all()
        return [*crossings] if self._publishes_reads else [*changes, *crossings]

    def update(self, batch: Batch) -> tuple[Sequence[Publishable], list[PresenceEvent | Passage]]:
        """Return what to publish, and the events among it or behind it."""
        changes = self.presence.update(batch) if self._tracks else []
        crossings = [event for portal in self.portals for event in portal.update(batch)]
        self._save(changes, crossings)
        events = [*changes, *crossings]
        return [*batch.tags, *crossings] if self._publishes_reads else events, events

    def overdue(self) -> list[Crossed | Passage]:
        """Return the passages that cannot wait for another batch."""
        crossings = [event for portal in self.portals for event in portal.overdue()]
        self._save([], crossings)
        return crossings

    def finish(self) -> Sequence[PresenceEvent | Passage]:
        """Return the events that were still open when the readers stopped.

        With a spool, a portal keeps for the next run what it cannot decide yet.
        """
        changes = self.presence.finish()
        if self._spool:
            crossings = [event for portal in self._restartable for event in portal.suspend()]
        else:
            crossings = [event for portal in self.portals for event in portal.finish()]
        self._save_all()
        return crossings if self._publishes_reads else [*changes, *crossings]

    def _set_portals(self, config: GatewayConfig, kept: Mapping[str, LivePortalTracker]) -> None:
        kind = RestartablePortalTracker if self._spool else LivePortalTracker
        # In place, since the gateway's loop holds the list.
        self.portals[:] = [
            kept[name] if name in kept else kind(one, name) for name, one in config.portals.items()
        ]
        self._restartable = [p for p in self.portals if isinstance(p, RestartablePortalTracker)]
        self.heartbeat = min(self.presence.heartbeat, *(p.heartbeat for p in self.portals), 1.0)

    def _restore_presence(self, snapshot: dict[str, Any]) -> list[PresenceEvent]:
        if self._publishes_reads:
            snapshots.load(snapshot)
            self._earlier_presence = {f"{e['epc']}+{e['data']}": e for e in snapshot["tags"]}
            return []
        departures = self.presence.restore(snapshot, readers=self._config.readers)
        return [*departures, *self.presence.finish()]

    def _restore_portals(self, entries: list[Any]) -> list[Crossed | Passage]:
        events: list[Crossed | Passage] = []
        trackers = {portal.name: portal for portal in self._restartable}
        for name, saved in portal_state.load(entries).items():
            tracker = trackers.get(name)
            events += tracker.resume(saved, self._config.readers) if tracker else saved.events()
        return events

    def _save(self, events: list[PresenceEvent], crossings: list[Crossed | Passage]) -> None:
        if not self._spool:
            return
        if time.monotonic() >= self._refresh_at and len(self.presence) <= _REFRESH_UP_TO_TAGS:
            self._refresh_at = time.monotonic() + _REFRESH_EVERY
            self._save_all()
            return
        entries: dict[str, Any] = {}
        if events and not self._publishes_reads:
            departed = (event for event in events if isinstance(event, Departed))
            entries = {self._key(plain(event.epc), plain(event.data)): None for event in departed}
            entries |= self._by_key(self.presence.snapshot(only=events))
        for portal in self._restartable:
            entries |= portal.changes(has_reported=bool(crossings))
        if entries:
            self._spool.note_presence(entries)

    def _save_all(self) -> None:
        if not self._spool:
            return
        if self._publishes_reads:
            entries = dict(self._earlier_presence)
        else:
            entries = self._by_key(self.presence.snapshot())
        for portal in self._restartable:
            entries |= portal.entries()
        version = VERSION_WITH_PORTALS if self.portals else snapshots.VERSION
        self._spool.replace_presence(entries, version)

    def _by_key(self, snapshot: dict[str, Any]) -> dict[str, Any]:
        return {self._key(entry["epc"], entry["data"]): entry for entry in snapshot["tags"]}

    def _key(self, epc: str, data: str | None) -> str:
        return (epc if self._config.presence.key == "epc" else f"{epc}+{data}").upper()


def _split(stored: Mapping[str, Any]) -> tuple[dict[str, Any], list[Any]]:
    """Return the presence snapshot in what a spool has stored, and the portals' entries."""
    if (version := stored["version"]) not in (snapshots.VERSION, VERSION_WITH_PORTALS):
        known = f"this release reads up to {VERSION_WITH_PORTALS}"
        raise ValueError(f"snapshot has version {version!r}, but {known}")
    tags: list[Any] = []
    portals: list[Any] = []
    for entry in stored["tags"]:
        (portals if isinstance(entry, Mapping) and "portal" in entry else tags).append(entry)
    return {"version": snapshots.VERSION, "tags": tags}, portals
