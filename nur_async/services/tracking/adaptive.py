"""The rules of `Presence(adaptive=True)`. docs/presence.md gives their reasons and results."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from nur_async.services.tracking.config import PresenceConfig
from nur_async.services.tracking.stays import NO_RSSI, Spot, Stay, Watch

MAX_REMEMBERED = 10_000
"""Departed tags whose gaps are kept, in case they were only hidden."""

# A tag that was silent for so long may well be again.
_TIMEOUT_IN_GAPS = 5
_GAP_LIFETIME = 15.0
# A still tag's RSSI at one antenna is steady. One that has just dropped is being carried away.
_FADED_DB = 5
_CREST_DB_A_SECOND = 0.5
_FADED_SECONDS = 3.0
# A tag that barely has the power to answer does so erratically, whatever its first gaps were.
_WEAK_DBM = -68
_READS_TO_KNOW_GAPS = 10
_SMOOTHING = 0.3  # the weight of the newest RSSI
_READS_TO_MOVE = 2
_UNRIVALLED = 20  # times the evidence of any other place

# In units of `depart_after`:
_LONGEST_TIMEOUT = 20
_WEAK_TIMEOUT = 10
_HEARTBEAT = 1 / 16
# In units of `move_after`:
_SETTLED_AFTER_RISE = 1.5
_LONGEST_SETTLING = 5
_LONGEST_BREAK = 2
# In units of the tag's timeout:
_LONGEST_SHADOW = 3


class _History:
    """What is known of one tag's ways."""

    __slots__ = ("faded_at", "first_turn", "first_watch", "gap", "rose_at")

    def __init__(self, watch: Watch, gap: float) -> None:
        self.gap = gap  # its longest silence, with older ones counting less
        self.faded_at, self.rose_at = -math.inf, 0.0
        self.first_watch, self.first_turn = watch, watch.turn


class _Signal:
    """How one antenna hears it."""

    __slots__ = ("beside_home", "crest", "latest_read", "level", "wins")

    def __init__(self, rssi: float) -> None:
        self.level = self.crest = rssi
        self.beside_home = -math.inf  # its level when the tag's home last heard the tag too
        self.wins = self.latest_read = 0


class _Departure(NamedTuple):
    gap: float
    watch: Watch
    last_heard: float


class AdaptiveRules:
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

    def heard(self, stay: Stay, spot: Spot, rssi: int, gap: float) -> bool:
        if stay.notes is None:
            stay.notes = _History(spot.antenna.watch, self._recall_gap(stay))
        if spot.notes is None:
            spot.notes = _Signal(rssi)
        elif stay.home.notes.latest_read > spot.notes.latest_read:
            heard_all_along = stay.airtime - spot.airtime <= _LONGEST_BREAK
            spot.notes.beside_home = spot.notes.level if heard_all_along else -math.inf
        signal: _Signal = spot.notes
        signal.latest_read = stay.reads
        self._adapt_timeout(stay, spot, rssi, gap)
        stay.weigh(spot, rssi, gap, self._lifetime)
        signal.level += _SMOOTHING * (rssi - signal.level)
        if not stay.arrived:
            if rssi > spot.best:
                stay.notes.rose_at = stay.age
            return spot is stay.lead
        if spot is stay.home:
            return False
        if spot.antenna.shares_place_with(stay.home.antenna):
            return spot.power > stay.home.evidence(stay.airtime)
        signal.wins = signal.wins + 1 if self._beats_home(stay, spot) else 0
        if signal.wins < _READS_TO_MOVE:
            return False
        for other in stay.spots.values():
            other.notes.wins = 0
        return True

    def settling_left(self, stay: Stay) -> float | None:
        # While some antenna hears the tag better than ever, it is still on its way, and where to
        # is open unless one place is far ahead.
        history: _History = stay.notes
        rose_at = 0.0 if _is_unrivalled(stay) else history.rose_at
        settled_at = min(
            rose_at + _SETTLED_AFTER_RISE * self._move_after, _LONGEST_SETTLING * self._move_after
        )
        left = settled_at - stay.age - (stay.silence() if stay.lead.age == stay.age else 0)
        watch = history.first_watch
        unheard_antennas = watch is stay.lead.antenna.watch and history.first_turn > watch.lapped
        return left if left > 0 or (unheard_antennas and self._move_after) else None

    def moved_at_last(self, stay: Stay) -> bool:
        # A tag that passes quickly is gone before its home's evidence has faded.
        return stay.lead.evidence(stay.airtime) > self._ahead_at * stay.home.evidence(stay.airtime)

    def restored(self, stay: Stay, timeout: float) -> None:
        stay.timeout = min(max(timeout, self._shortest), self._longest)
        gap = stay.timeout / _TIMEOUT_IN_GAPS
        stay.notes = _History(stay.home.antenna.watch, gap)
        stay.home.notes = _Signal(stay.last_rssi)
        stay.weigh(stay.home, stay.peak_rssi, 0.0, self._lifetime)

    def ended(self, stay: Stay) -> None:
        watch = stay.lead.antenna.watch
        departure = _Departure(stay.notes.gap, watch, watch.now - stay.silence())
        self._departed[self._key(stay.epc, stay.data)] = departure
        while len(self._departed) > MAX_REMEMBERED or self._oldest_is_stale():
            self._departed.popitem(last=False)

    def _oldest_is_stale(self) -> bool:
        oldest = next(iter(self._departed.values()), None)
        return oldest is not None and self._absence(oldest) is None

    def _absence(self, departure: _Departure) -> float | None:
        """How long a departed tag has been silent, or `None` if that is too long to be a gap."""
        seconds = departure.watch.now - departure.last_heard
        return seconds if seconds <= 2 * self._longest else None

    def _recall_gap(self, stay: Stay) -> float:
        departure = self._departed.pop(self._key(stay.epc, stay.data), None)
        if departure is None or (absence := self._absence(departure)) is None:
            return 0.0
        return max(absence, departure.gap * math.exp(-absence / _GAP_LIFETIME))

    def _adapt_timeout(self, stay: Stay, spot: Spot, rssi: int, gap: float) -> None:
        # This runs for every read, where comparisons cost a third of what max() and min() do.
        history: _History = stay.notes
        signal: _Signal = spot.notes
        remembered = history.gap * math.exp(-gap / _GAP_LIFETIME)
        history.gap = gap if gap > remembered else remembered
        crest = signal.crest - _CREST_DB_A_SECOND * (stay.age - spot.age)
        signal.crest = rssi if rssi > crest else crest
        if crest - rssi >= _FADED_DB:
            history.faded_at = stay.age
        timeout = _TIMEOUT_IN_GAPS * history.gap
        if stay.reads < _READS_TO_KNOW_GAPS and NO_RSSI < stay.peak_rssi <= _WEAK_DBM:
            timeout = max(timeout, _WEAK_TIMEOUT * self._shortest)
        if timeout < self._shortest or stay.age - history.faded_at <= _FADED_SECONDS:
            stay.timeout = self._shortest
        else:
            stay.timeout = timeout if timeout < self._longest else self._longest

    def _beats_home(self, stay: Stay, spot: Spot) -> bool:
        home = stay.home
        if spot is not stay.lead or home.evidence(stay.airtime) > self._lost_at * spot.power:
            return False
        # If this antenna hears the tag as it did all along, then something only shades the home.
        signal: _Signal = spot.notes
        louder = signal.level > min(home.notes.level, signal.beside_home) + self._hysteresis_db
        return bool(louder) or stay.age - home.age > _LONGEST_SHADOW * stay.timeout


def _is_unrivalled(stay: Stay) -> bool:
    lead = stay.lead
    rivals = (s for s in stay.spots.values() if not s.antenna.shares_place_with(lead.antenna))
    least = lead.evidence(stay.airtime) / _UNRIVALLED
    return all(rival.evidence(stay.airtime) < least for rival in rivals)
