"""The rules of presence with fixed times, and what any rules have to answer."""

from typing import Protocol

from nur_async.services.tracking.config import PresenceConfig
from nur_async.services.tracking.stays import NO_RSSI, SMOOTHING, Spot, Stay


class Rules(Protocol):
    heartbeat: float

    def heard(self, stay: Stay, spot: Spot, rssi: int, gap: float) -> bool:
        """Take note of a read, and say whether it makes `spot` the tag's home."""

    def settling_left(self, stay: Stay) -> float | None:
        """Seconds until the tag's place may have settled, or `None` if it has."""

    def moved_at_last(self, stay: Stay) -> bool:
        """Whether a stay that ends at its lead had moved there."""

    def restored(self, stay: Stay, timeout: float) -> None:
        """The stay comes from a snapshot, in which it had this timeout."""

    def ended(self, stay: Stay) -> None:
        """The stay is over."""


class _Contest:
    """How one antenna stands against the tag's home."""

    __slots__ = ("home_reads", "leading_since")

    def __init__(self, now: float, home_reads: int) -> None:
        self.leading_since, self.home_reads = now, home_reads


class FixedRules:
    """Every tag has one timeout, and moves to a place that has led for `move_after`.

    A stay's notes count its reads outside its home zone.
    """

    def __init__(self, config: PresenceConfig) -> None:
        self._config = config
        self.heartbeat = config.depart_after / 4

    def heard(self, stay: Stay, spot: Spot, rssi: int, gap: float) -> bool:
        home, now = stay.home, spot.antenna.watch.now
        if stay.notes is None:
            stay.notes = 0
        if spot.notes is None or self._was_lost(spot):
            spot.level, spot.notes = rssi, _Contest(now, stay.reads - 1 - stay.notes)
        here: _Contest = spot.notes
        spot.level += SMOOTHING * (rssi - spot.level)
        stay.rests_at = spot.antenna if spot is home is stay.last and stay.arrived else None
        if spot is home or spot.antenna.shares_place_with(home.antenna):
            better = spot is not home and (
                spot.level > home.level or stay.age - home.age > self._config.move_after
            )
            if stay.lead is not spot:
                stay.follow(spot)
            return better
        # It leads while it is clearly stronger, or while the tag's home does not hear the tag.
        stay.notes += 1
        home_reads = stay.reads - stay.notes
        heard_at_home, here.home_reads = here.home_reads != home_reads, home_reads
        stronger = rssi != NO_RSSI and spot.level > home.level + self._config.hysteresis_db
        if heard_at_home and not stronger:
            here.leading_since = now
            return False
        led = now - here.leading_since
        if led >= self._config.move_after / 2:  # if it is read no more, it departs from here
            stay.follow(spot)
        moves = led >= self._config.move_after
        if moves:
            if home.antenna.watch is not spot.antenna.watch:
                home.notes = None  # to win the tag back, that reader starts anew
            for other in stay.spots.values():
                if other.notes is not None:
                    other.notes.leading_since = other.antenna.watch.now
        return moves

    def settling_left(self, stay: Stay) -> float | None:
        return None

    def moved_at_last(self, stay: Stay) -> bool:
        return False

    def restored(self, stay: Stay, timeout: float) -> None:
        self.heard(stay, stay.home, stay.last_rssi, 0.0)

    def ended(self, stay: Stay) -> None:
        """Nothing is remembered."""

    def _was_lost(self, spot: Spot) -> bool:
        watch = spot.antenna.watch
        silent = watch.now - spot.seen > self._config.depart_after
        return silent and watch.turn - spot.turn > watch.lap
