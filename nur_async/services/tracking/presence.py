"""A stream of reads as arrivals, moves and departures."""

from collections.abc import Mapping, Sequence

from nur_async.services.tracking.config import Key, PresenceConfig
from nur_async.services.tracking.events import PresenceEvent
from nur_async.services.tracking.feed import Feed, Source
from nur_async.services.tracking.places import Place, RssiLimits
from nur_async.services.tracking.tracker import PresenceTracker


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
        """The tags that have arrived and not departed."""
        return self._tracker.present()
