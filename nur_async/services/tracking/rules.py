"""The rules of presence with fixed times, and what any rules have to answer."""

from typing import Protocol

from nur_async.services.tracking.config import PresenceConfig
from nur_async.services.tracking.visits import NO_RSSI, SMOOTHING, AntennaStats, Visit


class Rules(Protocol):
    heartbeat: float

    def note_read(self, visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> bool:
        """Take note of a read, and return whether the tag is now assigned to its antenna."""

    def settling_left(self, visit: Visit) -> float | None:
        """Return the seconds until the tag's place may have settled, or `None` if it has."""

    def moved_at_last(self, visit: Visit) -> bool:
        """Return whether a visit that ends now had moved to its leader."""

    def restored(self, visit: Visit, timeout: float) -> None:
        """Take over a visit from a snapshot, in which it had this timeout."""

    def ended(self, visit: Visit) -> None:
        """Take note that a visit has ended."""


class _LeadState:
    """How one antenna compares with the one that the tag is assigned to."""

    __slots__ = ("assigned_reads", "leading_since")

    def __init__(self, now: float, assigned_reads: int) -> None:
        self.leading_since, self.assigned_reads = now, assigned_reads


class FixedRules:
    """Every tag has one timeout, and moves to a place that has led for `move_after`.

    A visit's `rule_state` counts its reads outside the assigned zone.
    """

    def __init__(self, config: PresenceConfig) -> None:
        self._config = config
        self.heartbeat = config.depart_after / 4

    def note_read(self, visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> bool:
        assigned, now = visit.assigned, stats.antenna.reader.now
        if visit.rule_state is None:
            visit.rule_state = 0
        if stats.rule_state is None or self._was_lost(stats):
            stats.level, stats.rule_state = (
                rssi,
                _LeadState(now, visit.reads - 1 - visit.rule_state),
            )
        here: _LeadState = stats.rule_state
        stats.level += SMOOTHING * (rssi - stats.level)
        visit.steady_at = (
            stats.antenna if stats is assigned is visit.last and visit.arrived else None
        )
        if stats is assigned or stats.antenna.shares_place_with(assigned.antenna):
            better = stats is not assigned and (
                stats.level > assigned.level or visit.age - assigned.age > self._config.move_after
            )
            if visit.leader is not stats:
                visit.set_leader(stats)
            return better
        # It leads while it is clearly stronger, or while the assigned antenna misses the tag.
        visit.rule_state += 1
        assigned_reads = visit.reads - visit.rule_state
        heard_at_assigned, here.assigned_reads = (
            here.assigned_reads != assigned_reads,
            assigned_reads,
        )
        stronger = rssi != NO_RSSI and stats.level > assigned.level + self._config.hysteresis_db
        if heard_at_assigned and not stronger:
            here.leading_since = now
            return False
        led = now - here.leading_since
        if led >= self._config.move_after / 2:  # if it is read no more, it departs from here
            visit.set_leader(stats)
        moves = led >= self._config.move_after
        if moves:
            if assigned.antenna.reader is not stats.antenna.reader:
                assigned.rule_state = None  # to win the tag back, that reader starts anew
            for other in visit.by_antenna.values():
                if other.rule_state is not None:
                    other.rule_state.leading_since = other.antenna.reader.now
        return moves

    def settling_left(self, visit: Visit) -> float | None:
        return None

    def moved_at_last(self, visit: Visit) -> bool:
        return False

    def restored(self, visit: Visit, timeout: float) -> None:
        self.note_read(visit, visit.assigned, visit.last_rssi, 0.0)

    def ended(self, visit: Visit) -> None:
        """Remember nothing."""

    def _was_lost(self, stats: AntennaStats) -> bool:
        reader = stats.antenna.reader
        silent = reader.now - stats.seen > self._config.depart_after
        return silent and reader.turn - stats.turn > reader.cycle
