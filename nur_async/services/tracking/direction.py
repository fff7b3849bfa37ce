"""Which way a visit to a portal went. docs/presence.md gives the reasons and the results.

Each antenna hears a passing tag best when it is nearest, so the side whose reads centre earlier
is where it came from. That counts only if each side has led, and the tag did not turn back. Only
sums are kept, so a visit of any length takes the same memory.
"""

import math
from collections.abc import Callable, Iterable
from statistics import fmean
from typing import NamedTuple

from nur_async.services.tracking.events import Direction, SideEvidence
from nur_async.services.tracking.visits import NO_RSSI, AntennaStats, Visit

OUTSIDE, INSIDE = "outside", "inside"

_EVIDENCE_LIFETIME = 0.5  # seconds
_CLEARLY = 4  # so many times the power, or the reads, is clearly more
# The centres must be further apart, as a share of the visit, than chance would put them.
_LEAST_CHANCE, _MOST_CHANCE = 0.045, 0.2
_CARRIED_DB = 3.5  # the standard deviation of the RSSI of a tag that is calmly carried past
_READS_OF_CHANCE = 2  # any two reads are in some order


class DirectionResult(NamedTuple):
    direction: Direction
    confidence: float
    outside: SideEvidence
    inside: SideEvidence


class _Moments:
    """The weighted mean and variance of a series of values."""

    __slots__ = ("squares", "total", "weight")

    def __init__(self) -> None:
        self.weight = self.total = self.squares = 0.0

    def add(self, value: float, weight: float = 1.0) -> None:
        self.weight += weight
        self.total += weight * value
        self.squares += weight * value * value

    def mean(self) -> float:
        return self.total / self.weight

    def variance(self) -> float:
        return max(self.squares / self.weight - self.mean() ** 2, 0.0)

    def scale(self, share: float) -> None:
        """Let the values so far count for only a share of their weight."""
        self.weight *= share
        self.total *= share
        self.squares *= share

    def spread(self, start: float, end: float) -> None:
        """Replace the values with ones of the same weight that lie evenly in a range."""
        self.total = self.weight * (start + end) / 2
        self.squares = self.weight * (start * start + start * end + end * end) / 3


class _AntennaSums:
    """One antenna's reads. Its moments shrink when a rest is shortened."""

    __slots__ = ("reads", "rssi", "times")

    def __init__(self) -> None:
        self.reads = 0
        self.rssi = _Moments()
        # Weighted by amplitude. By power, one lucky reflection would outweigh all other reads.
        self.times = _Moments()


class _SideSums:
    """What one side received at the visit's start, and of late."""

    __slots__ = ("first_reads", "first_seconds", "has_led", "last_seconds", "recent_amplitude")

    def __init__(self) -> None:
        self.first_reads = 0.0  # power, with later reads counting less
        self.first_seconds = self.last_seconds = 0.0  # power that fades in silence too
        self.recent_amplitude = 0.0  # by power, a faint side could seldom take the lead
        self.has_led = False


class _VisitSums:
    """What a visit's antennas have in common. Times are the visit's age."""

    __slots__ = ("began", "resting_side", "resting_since", "sides", "times")

    def __init__(self) -> None:
        self.began = 0.0  # when the visit counts as begun
        self.times = _Moments()
        self.sides = {OUTSIDE: _SideSums(), INSIDE: _SideSums()}
        self.resting_side: str | None = None
        self.resting_since = 0.0

    def leads(self, side: _SideSums) -> bool:
        """Return whether a side has of late heard the tag at least as well as the other."""
        outside, inside = self.sides.values()
        return side.recent_amplitude >= max(outside.recent_amplitude, inside.recent_amplitude)

    def pass_time(self, seconds: float) -> None:
        """Note which side led for these seconds, and let what both received fade."""
        for side in self.sides.values():
            side.has_led = side.has_led or self.leads(side)
        kept = math.exp(-seconds / _EVIDENCE_LIFETIME)
        for side in self.sides.values():
            side.last_seconds *= kept
            side.recent_amplitude *= kept


def note_read(visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> None:
    """Add a read, which came `gap` seconds after the one before, to the visit's sums."""
    if stats.rule_state is None:
        stats.rule_state, visit.rule_state = _AntennaSums(), visit.rule_state or _VisitSums()
    antenna: _AntennaSums = stats.rule_state
    sums: _VisitSums = visit.rule_state
    power = visit.add_evidence(stats, rssi, gap, _EVIDENCE_LIFETIME)
    amplitude, answered_after = math.sqrt(power), visit.answered_after()
    antenna.reads += 1
    antenna.rssi.add(rssi)
    antenna.times.add(answered_after, weight=amplitude)
    sums.times.add(answered_after)
    if gap:  # of reads that come together, the first has not led
        sums.pass_time(gap)
    side = sums.sides[INSIDE if stats.antenna.zone == INSIDE else OUTSIDE]
    side.first_reads += power * math.exp(-visit.decay_time)
    side.first_seconds += power * math.exp(-visit.age / _EVIDENCE_LIFETIME)
    side.last_seconds += power
    side.recent_amplitude += amplitude


def decide_direction(visit: Visit, min_confidence: float) -> DirectionResult:
    """Return the direction that the visit's reads so far show, with its evidence."""
    outside, inside = _side_evidence(visit, OUTSIDE), _side_evidence(visit, INSIDE)
    if outside.centre is None or inside.centre is None or outside.centre == inside.centre:
        return DirectionResult(Direction.UNKNOWN, 0.0, outside, inside)
    inwards = outside.centre < inside.centre
    origin, goal = (OUTSIDE, INSIDE) if inwards else (INSIDE, OUTSIDE)
    has_turned_back = _first_side(visit) == goal or _last_side(visit) == origin
    if has_turned_back or not _has_each_side_led(visit):
        return DirectionResult(Direction.UNKNOWN, 0.0, outside, inside)
    apart = abs(inside.centre - outside.centre)
    confidence = apart / (apart + _chance(visit) * _duration(visit))
    direction = Direction.IN if inwards else Direction.OUT
    if confidence < min_confidence:
        direction = Direction.UNKNOWN
    return DirectionResult(direction, confidence, outside, inside)


def seconds_at_rest(visit: Visit) -> float:
    """Return for how long the tag has been clearly on one side, each time that this was asked."""
    sums: _VisitSums = visit.rule_state
    side = _present_side(visit)
    if side is None or side != sums.resting_side:
        sums.resting_side, sums.resting_since = side, visit.age
    return visit.age - sums.resting_since


def shorten_rest(visit: Visit, seconds: float) -> None:
    """Let the visit count as if the tag had stood where it is for just `seconds`.

    Otherwise an hour's reads at both sides would drown those of the moment in which it crosses.
    """
    sums: _VisitSums = visit.rule_state
    kept = seconds / (visit.age - sums.began)
    sums.began = visit.age - seconds
    sums.times.scale(kept)
    sums.times.spread(sums.began, visit.age)
    for name, side in sums.sides.items():
        side.first_reads = side.first_seconds = _last_reads(visit, name)
        side.has_led = name == sums.resting_side
    for stats in visit.by_antenna.values():
        antenna: _AntennaSums = stats.rule_state
        share = kept if stats.age >= sums.began else 0  # 0 if it has not heard the tag meanwhile
        antenna.rssi.scale(share)
        antenna.times.scale(share)
        antenna.times.spread(sums.began, visit.age)


def _antennas_of(visit: Visit, side: str) -> list[AntennaStats]:
    return [stats for stats in visit.by_antenna.values() if stats.antenna.zone == side]


def _sums_with_reads(antennas: Iterable[AntennaStats]) -> list[_AntennaSums]:
    return [stats.rule_state for stats in antennas if stats.rule_state.times.weight]


def _side_evidence(visit: Visit, side: str) -> SideEvidence:
    antennas = _antennas_of(visit, side)
    peak = max((stats.best for stats in antennas), default=NO_RSSI)
    heard = _sums_with_reads(antennas)
    counts = [antenna.rssi.weight for antenna in heard]
    # Each antenna has one vote, whatever its gain and its cable, unless it has clearly fewer reads.
    votes = [min(_CLEARLY * count / max(counts), 1) ** 2 for count in counts]
    return SideEvidence(
        reads=sum(stats.rule_state.reads for stats in antennas),
        peak_rssi=None if peak == NO_RSSI else peak,
        centre=fmean([antenna.times.mean() for antenna in heard], votes) if heard else None,
    )


def _clear_side(power: Callable[[str], float]) -> str | None:
    """Return the side that has clearly more power than the other, if one has."""
    outside, inside = power(OUTSIDE), power(INSIDE)
    if outside > _CLEARLY * inside:
        return OUTSIDE
    return INSIDE if inside > _CLEARLY * outside else None


def _last_reads(visit: Visit, side: str) -> float:
    """Return the power of a side's reads, with earlier ones counting less."""
    return sum(stats.evidence(visit.decay_time) for stats in _antennas_of(visit, side))


def _present_side(visit: Visit) -> str | None:
    return _clear_side(lambda side: _last_reads(visit, side))


def _first_side(visit: Visit) -> str | None:
    """Return the side on which the tag clearly began.

    By time alone, one faint reflection from the far side could decide. By reads alone, a side that
    hears the tag strongly would outweigh the few faint reads that came seconds before.
    """
    sums: _VisitSums = visit.rule_state
    by_time = _clear_side(lambda side: sums.sides[side].first_seconds)
    by_reads = _clear_side(lambda side: sums.sides[side].first_reads)
    return by_time if by_time == by_reads else None


def _last_side(visit: Visit) -> str | None:
    """Return the side on which the tag clearly ended, judged like the first."""
    sums: _VisitSums = visit.rule_state
    by_time = _clear_side(lambda side: sums.sides[side].last_seconds)
    return by_time if by_time == _present_side(visit) else None


def _has_each_side_led(visit: Visit) -> bool:
    sums: _VisitSums = visit.rule_state
    return all(side.has_led or sums.leads(side) for side in sums.sides.values())


def _duration(visit: Visit) -> float:
    """Return how long evenly spaced reads would last, if their times varied as the visit's do.

    Unlike the time from the first read to the last, it grows little with one late read.
    """
    sums: _VisitSums = visit.rule_state
    return math.sqrt(12 * sums.times.variance() * (visit.reads - 1) / (visit.reads + 1))


def _chance(visit: Visit) -> float:
    """Return how far apart, as a share of the visit, the centres may be without a crossing.

    A tag whose RSSI is steadier than a carried one's has hardly moved, and one whose RSSI swings
    more has a few strong reads that pull a centre. Either way, more of its order is chance.
    """
    heard = _sums_with_reads(visit.by_antenna.values())
    # Faint reads scatter even if the tag is still, so the antennas that hear it best count most.
    amplitudes = [antenna.times.weight for antenna in heard]
    variance = fmean([antenna.rssi.variance() for antenna in heard], amplitudes)
    lower, higher = sorted((variance, _CARRIED_DB**2))
    from_rssi = min(_LEAST_CHANCE * (higher / lower) ** 2, _MOST_CHANCE) if lower else _MOST_CHANCE
    return max(from_rssi, _READS_OF_CHANCE / max(visit.reads - _READS_OF_CHANCE, 1))
