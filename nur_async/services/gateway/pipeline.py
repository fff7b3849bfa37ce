"""From the fleet's batches to what a gateway publishes, with the presence that a spool keeps."""

import time
from collections.abc import Sequence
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
)
from nur_async.services.tracking.portal_live import LivePortalTracker

# A visit's reads and times change without an event, so they are saved from time to time as well.
_REFRESH_EVERY = 300.0
_REFRESH_UP_TO_TAGS = 5000


class Pipeline:
    """Nothing here awaits, so events and the presence behind them reach the spool together."""

    def __init__(self, config: GatewayConfig, spool: Spool | None) -> None:
        self._config = config
        self._publishes_reads = config.publish == "reads"
        # With reads, presence serves only the page, and a restart has no arrivals to hold back.
        self._spool = None if self._publishes_reads else spool
        self._tracks = not self._publishes_reads or config.http is not None
        self.presence = PresenceTracker(config.presence)
        self.portals = [LivePortalTracker(one, name=name) for name, one in config.portals.items()]
        self.heartbeat = min(self.presence.heartbeat, *(p.heartbeat for p in self.portals), 1.0)
        self._refresh_at = time.monotonic() + _REFRESH_EVERY

    def restore(self) -> Sequence[Publishable]:
        """Go on from the spool's presence. Return the departures from readers that are gone."""
        departed: Sequence[Publishable] = []
        if self._spool and self._spool.presence:
            try:
                departed = self.presence.restore(self._spool.presence, readers=self._config.readers)
            except ValueError as error:
                raise SpoolError(f"the presence in the spool cannot be used: {error}") from None
            self._spool.presence = None
        self._save_all()
        return departed

    def update(self, batch: Batch) -> tuple[Sequence[Publishable], list[PresenceEvent | Passage]]:
        """Return what to publish, and the events among it or behind it."""
        changes = self.presence.update(batch) if self._tracks else []
        crossings = [event for portal in self.portals for event in portal.update(batch)]
        self._save(changes)
        events = [*changes, *crossings]
        return [*batch.tags, *crossings] if self._publishes_reads else events, events

    def overdue(self) -> list[Crossed | Passage]:
        """Return the passages that cannot wait for another batch."""
        return [event for portal in self.portals for event in portal.overdue()]

    def finish(self) -> Sequence[Publishable]:
        """Return the events that were still undecided when the readers stopped."""
        changes = self.presence.finish()
        crossings = [event for portal in self.portals for event in portal.finish()]
        self._save_all()
        return crossings if self._publishes_reads else [*changes, *crossings]

    def _save(self, events: list[PresenceEvent]) -> None:
        if not self._spool:
            return
        if time.monotonic() >= self._refresh_at and len(self.presence) <= _REFRESH_UP_TO_TAGS:
            self._refresh_at = time.monotonic() + _REFRESH_EVERY
            self._save_all()
        elif events:
            departed = (event for event in events if isinstance(event, Departed))
            gone = {self._key(plain(event.epc), plain(event.data)): None for event in departed}
            self._spool.note_presence(gone | self._by_key(self.presence.snapshot(only=events)))

    def _save_all(self) -> None:
        if self._spool:
            snapshot = self.presence.snapshot()
            self._spool.replace_presence(self._by_key(snapshot), snapshot["version"])

    def _by_key(self, snapshot: dict[str, Any]) -> dict[str, Any]:
        return {self._key(entry["epc"], entry["data"]): entry for entry in snapshot["tags"]}

    def _key(self, epc: str, data: str | None) -> str:
        return (epc if self._config.presence.key == "epc" else f"{epc}+{data}").upper()
