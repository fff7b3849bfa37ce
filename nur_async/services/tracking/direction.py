"""Which way a visit to a portal went. docs/presence.md gives the reasons and the results.

Each antenna hears a passing tag best when it is nearest, so the side whose reads centre earlier
is where it came from. Only sums are kept, so a visit of any length takes the same memory.
"""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

from nur_async.services.tracking.events import Direction, SideEvidence
from nur_async.services.tracking.visits import NO_RSSI, AntennaStats, Visit

OUTSIDE, INSIDE = "outside", "inside"

_EVIDENCE_LIFETIME = 0.5
# The centres must be further apart, as a share of the visit, than chance would put them.
# The steadier a tag's RSSI, the less it has moved, and the more of any order is chance.
_STEADY_SHARE_TIMES_VARIANCE, _LARGEST_STEADY_SHARE = 0.8, 0.2
# The more its RSSI swings, the further a few strong reads can pull a centre.
_SWINGING_SHARE_PER_VARIANCE, _LARGEST_SWINGING_SHARE = 0.006, 0.15
_READS_OF_CHANCE = 2  # any two reads are in some order
_CLEARLY = 7  # a tag is clearly on the side that has this many times the other's power
_EARLY_SECONDS = 0.5


class _Sums:
    """One antenna's reads. All but `reads` shrink when a rest is shortened."""

    __slots__ = (
        "count",
        "early_evidence",
        "early_power",
        "reads",
        "rssi",
        "rssi_squared",
        "weight",
        "weighted_age",
    )

    def __init__(self) -> None:
        self.reads = 0
        self.count = self.rssi = self.rssi_squared = self.weight = self.weighted_age = 0.0
        self.early_power = 0.0  # of the visit's first moment
        self.early_evidence = 0.0  # of its first reads, with later ones counting less


class _VisitState:
    """When a visit counts as begun, and since when the tag is on one side, both as its age."""

    __slots__ = ("began", "side", "side_since")

    def __init__(self) -> None:
        self.began = self.side_since = 0.0
        self.side: str | None = None


class DirectionResult(NamedTuple):
    direction: Direction
    confidence: float
    outside: SideEvidence
    inside: SideEvidence


def note_read(visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> None:
    """Add a read to its antenna's sums."""
    if stats.rule_state is None:
        stats.rule_state, visit.rule_state = _Sums(), visit.rule_state or _VisitState()
    sums: _Sums = stats.rule_state
    power = visit.add_evidence(stats, rssi, gap, _EVIDENCE_LIFETIME)
    amplitude = power**0.5  # by power, one lucky reflection would outweigh all other reads
    sums.reads += 1
    sums.count += 1
    sums.rssi += rssi
    sums.rssi_squared += rssi * rssi
    sums.weight += amplitude
    sums.weighted_age += amplitude * (visit.age - visit.lag)
    sums.early_evidence += power * math.exp(-visit.decay_time)
    if visit.age <= _EARLY_SECONDS:
        sums.early_power += power


def decide_direction(visit: Visit, min_confidence: float) -> DirectionResult:
    """Return the direction that the visit's reads so far show, with its evidence."""
    outside, inside = _side_evidence(visit, OUTSIDE), _side_evidence(visit, INSIDE)
    if outside.centre is None or inside.centre is None or outside.centre == inside.centre:
        return DirectionResult(Direction.UNKNOWN, 0.0, outside, inside)
    inwards = outside.centre < inside.centre
    origin, goal = (OUTSIDE, INSIDE) if inwards else (INSIDE, OUTSIDE)
    if _first_side(visit) == goal or _present_side(visit) == origin:  # it turned back
        return DirectionResult(Direction.UNKNOWN, 0.0, outside, inside)
    apart = abs(inside.centre - outside.centre) / (visit.age - visit.rule_state.began)
    confidence = apart / (apart + _chance(visit))
    direction = Direction.IN if inwards else Direction.OUT
    if confidence < min_confidence:
        direction = Direction.UNKNOWN
    return DirectionResult(direction, confidence, outside, inside)


def seconds_at_rest(visit: Visit) -> float:
    """Return for how long the tag has been clearly on one side, each time that this was asked."""
    state: _VisitState = visit.rule_state
    side = _present_side(visit)
    if side is None or side != state.side:
        state.side, state.side_since = side, visit.age
    return visit.age - state.side_since


def shorten_rest(visit: Visit, seconds: float) -> None:
    """Let the visit count as if the tag had stood where it is for just `seconds`.

    Otherwise an hour's reads at both sides would drown those of the moment in which it crosses.
    """
    state: _VisitState = visit.rule_state
    kept = seconds / (visit.age - state.began)
    state.began = visit.age - seconds
    for stats in visit.by_antenna.values():
        sums: _Sums = stats.rule_state
        if stats.age < state.began:  # this antenna has not heard it meanwhile
            sums.count = sums.rssi = sums.rssi_squared = sums.weight = 0.0
        sums.count *= kept
        sums.rssi *= kept
        sums.rssi_squared *= kept
        sums.weight *= kept
        sums.weighted_age = sums.weight * (visit.age - seconds / 2)
        sums.early_power = sums.early_evidence = stats.evidence(visit.decay_time)


def _antennas_of(visit: Visit, side: str) -> list[AntennaStats]:
    return [stats for stats in visit.by_antenna.values() if stats.antenna.zone == side]


def _side_evidence(visit: Visit, side: str) -> SideEvidence:
    antennas = _antennas_of(visit, side)
    peak = max((stats.best for stats in antennas), default=NO_RSSI)
    centres = [
        stats.rule_state.weighted_age / stats.rule_state.weight
        for stats in antennas
        if stats.rule_state.weight
    ]
    return SideEvidence(
        reads=sum(stats.rule_state.reads for stats in antennas),
        peak_rssi=None if peak == NO_RSSI else peak,
        # Each antenna has one vote, whatever its gain and its cable.
        centre=fmean(centres) if centres else None,
    )


def _clear_side(visit: Visit, power: Callable[[AntennaStats], float]) -> str | None:
    outside, inside = (sum(map(power, _antennas_of(visit, side))) for side in (OUTSIDE, INSIDE))
    if outside > _CLEARLY * inside:
        return OUTSIDE
    return INSIDE if inside > _CLEARLY * outside else None


def _first_side(visit: Visit) -> str | None:
    # A reflection can bring one faint read from the far side, so the next reads must agree.
    at_once = _clear_side(visit, lambda stats: stats.rule_state.early_power)
    soon = _clear_side(visit, lambda stats: stats.rule_state.early_evidence)
    return at_once if at_once == soon else None


def _present_side(visit: Visit) -> str | None:
    return _clear_side(visit, lambda stats: stats.evidence(visit.decay_time))


def _chance(visit: Visit) -> float:
    """Return how far apart, as a share of the visit, the centres may be without a crossing."""
    all_sums: list[_Sums] = [
        stats.rule_state for stats in visit.by_antenna.values() if stats.rule_state.count
    ]
    variance = sum(s.rssi_squared - s.rssi**2 / s.count for s in all_sums)
    variance /= sum(s.count for s in all_sums)
    steady = _STEADY_SHARE_TIMES_VARIANCE / variance if variance > 0 else math.inf
    return max(
        min(steady, _LARGEST_STEADY_SHARE),
        min(_SWINGING_SHARE_PER_VARIANCE * variance, _LARGEST_SWINGING_SHARE),
        _READS_OF_CHANCE / max(visit.reads - _READS_OF_CHANCE, 1),
    )
