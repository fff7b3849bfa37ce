"""The rules of `Presence(adaptive=True)`. docs/presence.md gives their reasons and results."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from nur_async.services.tracking.config import PresenceConfig
from nur_async.services.tracking.visits import NO_RSSI, AntennaStats, TrackedReader, Visit

MAX_REMEMBERED = 10_000
"""Departed tags whose gaps are kept, in case they were only hidden."""

# A tag that was silent for so long may well be again.
_TIMEOUT_IN_GAPS = 5
_GAP_LIFETIME = 15.0
# A still tag's RSSI at one antenna is steady. One that has just dropped is being carried away.
_FADED_DB = 5
_PEAK_DECAY_DB_A_SECOND = 0.5
_FADED_SECONDS = 3.0
# A tag that barely has the power to answer does so erratically, whatever its first gaps were.
_WEAK_DBM = -68
_READS_TO_KNOW_GAPS = 10
_SMOOTHING = 0.3  # the weight of the newest RSSI
_READS_TO_MOVE = 2
_DOMINANT = 20  # times the evidence of any other place

# In units of `depart_after`:
_LONGEST_TIMEOUT = 20
_WEAK_TIMEOUT = 10
_HEARTBEAT = 1 / 16
# In units of `move_after`:
_SETTLED_AFTER_RISE = 1.5
_LONGEST_SETTLING = 5
_LONGEST_BREAK = 2
# In units of the tag's timeout:
_LONGEST_SHADING = 3


class _History:
    """One tag's gaps, and when its signal last faded and rose."""

    __slots__ = ("faded_at", "first_reader", "first_turn", "gap", "rose_at")

    def __init__(self, reader: TrackedReader, gap: float) -> None:
        self.gap = gap  # its longest silence, with older ones counting less
        self.faded_at, self.rose_at = -math.inf, 0.0
        self.first_reader, self.first_turn = reader, reader.turn


class _SignalLevels:
    """How strongly one antenna hears one tag."""

    __slots__ = ("latest_read", "level", "level_beside_assigned", "recent_peak", "wins")

    def __init__(self, rssi: float) -> None:
        self.level = self.recent_peak = rssi
        self.level_beside_assigned = -math.inf  # its level when the assigned one last heard it
        self.wins = self.latest_read = 0


class _Departure(NamedTuple):
    gap: float
    reader: TrackedReader
    last_heard: float


class AdaptiveRules:
    """`Rules` that fit each tag's timeout to its gaps, and weigh evidence for its place."""

    def __init__(self, config: PresenceConfig, key: Callable[[bytes, bytes | None], object]):
        self._key = key
        self._shortest = config.depart_after
        self._longest = config.max_depart_after or _LONGEST_TIMEOUT * config.depart_after
        self._lifetime = max(config.move_after, 0.001)
        self._move_after, self._hysteresis_db = config.move_after, config.hysteresis_db
        self._ahead_at = 10 ** (config.hysteresis_db / 10)
        # Evidence counts both strength and number of reads, so the margin applies twice.
        self._lost_at = 10 ** (-2 * config.hysteresis_db / 10)
        self._departed: OrderedDict[object, _Departure] = OrderedDict()
        self.heartbeat = _HEARTBEAT * config.depart_after

    def note_read(self, visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> bool:
        if visit.rule_state is None:
            visit.rule_state = _History(stats.antenna.reader, self._recall_gap(visit))
        if stats.rule_state is None:
            stats.rule_state = _SignalLevels(rssi)
        elif visit.assigned.rule_state.latest_read > stats.rule_state.latest_read:
            heard_all_along = visit.decay_time - stats.decay_time <= _LONGEST_BREAK
            stats.rule_state.level_beside_assigned = (
                stats.rule_state.level if heard_all_along else -math.inf
            )
        signal: _SignalLevels = stats.rule_state
        signal.latest_read = visit.reads
        self._adapt_timeout(visit, stats, rssi, gap)
        visit.add_evidence(stats, rssi, gap, self._lifetime)
        signal.level += _SMOOTHING * (rssi - signal.level)
        if not visit.arrived:
            if rssi > stats.best:
                visit.rule_state.rose_at = visit.age
            return stats is visit.leader
        if stats is visit.assigned:
            return False
        if stats.antenna.shares_place_with(visit.assigned.antenna):
            return stats.power > visit.assigned.evidence(visit.decay_time)
        signal.wins = signal.wins + 1 if self._beats_assigned(visit, stats) else 0
        if signal.wins < _READS_TO_MOVE:
            return False
        for other in visit.by_antenna.values():
            other.rule_state.wins = 0
        return True

    def settling_left(self, visit: Visit) -> float | None:
        # While some antenna hears the tag better than ever, it is still on its way, and where to
        # is open unless one place is far ahead.
        history: _History = visit.rule_state
        rose_at = 0.0 if _is_dominant(visit) else history.rose_at
        settled_at = min(
            rose_at + _SETTLED_AFTER_RISE * self._move_after, _LONGEST_SETTLING * self._move_after
        )
        left = settled_at - visit.age - (visit.silence() if visit.leader.age == visit.age else 0)
        reader = history.first_reader
        unheard_antennas = (
            reader is visit.leader.antenna.reader and history.first_turn > reader.all_served_since
        )
        return left if left > 0 or (unheard_antennas and self._move_after) else None

    def moved_at_last(self, visit: Visit) -> bool:
        # A tag that passes quickly is gone before the assigned antenna's evidence has faded.
        return visit.leader.evidence(visit.decay_time) > self._ahead_at * visit.assigned.evidence(
            visit.decay_time
        )

    def restored(self, visit: Visit, timeout: float) -> None:
        visit.timeout = min(max(timeout, self._shortest), self._longest)
        gap = visit.timeout / _TIMEOUT_IN_GAPS
        visit.rule_state = _History(visit.assigned.antenna.reader, gap)
        visit.assigned.rule_state = _SignalLevels(visit.last_rssi)
        visit.add_evidence(visit.assigned, visit.peak_rssi, 0.0, self._lifetime)

    def ended(self, visit: Visit) -> None:
        reader = visit.leader.antenna.reader
        departure = _Departure(visit.rule_state.gap, reader, reader.now - visit.silence())
        self._departed[self._key(visit.epc, visit.data)] = departure
        while len(self._departed) > MAX_REMEMBERED or self._oldest_is_stale():
            self._departed.popitem(last=False)

    def _oldest_is_stale(self) -> bool:
        oldest = next(iter(self._departed.values()), None)
        return oldest is not None and self._absence(oldest) is None

    def _absence(self, departure: _Departure) -> float | None:
        """Return how long a departed tag has been silent, or `None` if too long for a gap."""
        seconds = departure.reader.now - departure.last_heard
        return seconds if seconds <= 2 * self._longest else None

    def _recall_gap(self, visit: Visit) -> float:
        departure = self._departed.pop(self._key(visit.epc, visit.data), None)
        if departure is None or (absence := self._absence(departure)) is None:
            return 0.0
        return max(absence, departure.gap * math.exp(-absence / _GAP_LIFETIME))

    def _adapt_timeout(self, visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> None:
        # This runs for every read, where comparisons cost a third of what max() and min() do.
        history: _History = visit.rule_state
        signal: _SignalLevels = stats.rule_state
        remembered = history.gap * math.exp(-gap / _GAP_LIFETIME)
        history.gap = gap if gap > remembered else remembered
        recent_peak = signal.recent_peak - _PEAK_DECAY_DB_A_SECOND * (visit.age - stats.age)
        signal.recent_peak = rssi if rssi > recent_peak else recent_peak
        if recent_peak - rssi >= _FADED_DB:
            history.faded_at = visit.age
        timeout = _TIMEOUT_IN_GAPS * history.gap
        if visit.reads < _READS_TO_KNOW_GAPS and NO_RSSI < visit.peak_rssi <= _WEAK_DBM:
            timeout = max(timeout, _WEAK_TIMEOUT * self._shortest)
        if timeout < self._shortest or visit.age - history.faded_at <= _FADED_SECONDS:
            visit.timeout = self._shortest
        else:
            visit.timeout = timeout if timeout < self._longest else self._longest

    def _beats_assigned(self, visit: Visit, stats: AntennaStats) -> bool:
        assigned = visit.assigned
        if (
            stats is not visit.leader
            or assigned.evidence(visit.decay_time) > self._lost_at * stats.power
        ):
            return False
        # If this antenna hears the tag as it did all along, the assigned one is only shaded.
        signal: _SignalLevels = stats.rule_state
        louder = (
            signal.level
            > min(assigned.rule_state.level, signal.level_beside_assigned) + self._hysteresis_db
        )
        return bool(louder) or visit.age - assigned.age > _LONGEST_SHADING * visit.timeout


def _is_dominant(visit: Visit) -> bool:
    leader = visit.leader
    rivals = (
        s for s in visit.by_antenna.values() if not s.antenna.shares_place_with(leader.antenna)
    )
    least = leader.evidence(visit.decay_time) / _DOMINANT
    return all(rival.evidence(visit.decay_time) < least for rival in rivals)
