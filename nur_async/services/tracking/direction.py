"""Which way a visit to a portal went. docs/presence.md gives the reasons and the results.

Each antenna hears a passing tag best when it is nearest, so the side whose reads centre earlier
is where it came from. That counts only if the lead passed from that side to the other, and the tag
did not turn back. Only sums are kept, so a visit of any length takes the same memory.
"""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

from nur_async.services.tracking.events import Direction, SideEvidence
from nur_async.services.tracking.visits import NO_RSSI, AntennaStats, Visit

OUTSIDE, INSIDE = "outside", "inside"

_EVIDENCE_LIFETIME = 0.5
_CLEARLY = 7  # so many times the power, or the reads, is clearly more
# A read that is this much stronger has ten times the weight. By power, at 10 dB, one lucky
# reflection would outweigh all other reads.
_TENFOLD_WEIGHT_DB = 25
_LEVEL_WEIGHT = 10 ** (-3 / _TENFOLD_WEIGHT_DB)  # antennas and cables differ by about 3 dB
# The centres must be further apart, as a share of the visit, than chance would put them.
# The steadier a tag's RSSI, the less it has moved, and the more of any order is chance.
_STEADY_SHARE_TIMES_VARIANCE, _LARGEST_STEADY_SHARE = 0.8, 0.2
# The more its RSSI swings, the further a few strong reads can pull a centre.
_SWINGING_SHARE_PER_VARIANCE, _LARGEST_SWINGING_SHARE = 0.006, 0.15
_READS_OF_CHANCE = 2  # any two reads are in some order


class _Sums:
    """One antenna's reads. `reads` counts all; the other sums shrink with a shortened rest."""

    __slots__ = (
        "count",
        "early_evidence",
        "early_power",
        "late_power",
        "power",
        "reads",
        "rssi",
        "rssi_squared",
        "weight",
        "weighted_age",
    )

    def __init__(self) -> None:
        self.reads = 0
        self.count = self.rssi = self.rssi_squared = self.power = 0.0
        self.weight = self.weighted_age = 0.0
        self.early_evidence = 0.0  # of the visit's first reads, with later ones counting less
        # Evidence fades with reads. These two fade with time, so also while the tag is silent.
        self.early_power = 0.0  # from the visit's start onwards
        self.late_power = 0.0  # from this antenna's latest read backwards

    def variance(self) -> float:
        """Return the variance of the RSSI."""
        return self.rssi_squared / self.count - (self.rssi / self.count) ** 2


class _VisitState:
    """What a visit's antennas have in common. Times are the visit's age."""

    __slots__ = ("began", "recent_weight", "seconds_led", "side", "side_since")

    def __init__(self) -> None:
        self.began = 0.0  # when the visit counts as begun
        self.side: str | None = None  # where the tag clearly is
        self.side_since = 0.0
        self.recent_weight = {OUTSIDE: 0.0, INSIDE: 0.0}  # it fades with time
        self.seconds_led = {OUTSIDE: 0.0, INSIDE: 0.0}

    def count_lead(self, seconds: float) -> None:
        """Add seconds to the side that leads, or to both if a gain could make the difference."""
        least = max(self.recent_weight.values()) * _LEVEL_WEIGHT
        for side, weight in self.recent_weight.items():
            if weight >= least:
                self.seconds_led[side] += seconds

    def add_weight(self, side: str, weight: float, gap: float) -> None:
        """Add a read's weight to its side, and let earlier reads fade for the gap before it."""
        kept = math.exp(-gap / _EVIDENCE_LIFETIME)
        self.recent_weight[OUTSIDE] *= kept
        self.recent_weight[INSIDE] *= kept
        self.recent_weight[side] += weight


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
    state: _VisitState = visit.rule_state
    power = visit.add_evidence(stats, rssi, gap, _EVIDENCE_LIFETIME)
    weight = 10 ** (rssi / _TENFOLD_WEIGHT_DB)
    side = INSIDE if stats.antenna.zone == INSIDE else OUTSIDE
    state.count_lead(gap)
    state.add_weight(side, weight, gap)
    sums.reads += 1
    sums.count += 1
    sums.rssi += rssi
    sums.rssi_squared += rssi * rssi
    sums.power += power
    sums.weight += weight
    sums.weighted_age += weight * visit.answered_after()
    sums.early_evidence += power * math.exp(-visit.decay_time)
    sums.early_power += power * math.exp(-visit.age / _EVIDENCE_LIFETIME)
    sums.late_power = _late_power(visit, stats) + power


def decide_direction(visit: Visit, min_confidence: float) -> DirectionResult:
    """Return the direction that the visit's reads so far show, with its evidence."""
    outside, inside = _side_evidence(visit, OUTSIDE), _side_evidence(visit, INSIDE)
    if outside.centre is None or inside.centre is None or outside.centre == inside.centre:
        return DirectionResult(Direction.UNKNOWN, 0.0, outside, inside)
    inwards = outside.centre < inside.centre
    origin, goal = (OUTSIDE, INSIDE) if inwards else (INSIDE, OUTSIDE)
    seconds_of_chance = _chance(visit) * (visit.age - visit.rule_state.began)
    has_turned_back = _first_side(visit) == goal or _last_side(visit) == origin
    if has_turned_back or not _has_lead_passed(visit, origin, goal, seconds_of_chance):
        return DirectionResult(Direction.UNKNOWN, 0.0, outside, inside)
    apart = abs(inside.centre - outside.centre)
    confidence = apart / (apart + seconds_of_chance)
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
    state.seconds_led = {OUTSIDE: 0.0, INSIDE: 0.0}
    state.count_lead(seconds)
    for stats in visit.by_antenna.values():
        sums: _Sums = stats.rule_state
        if stats.age < state.began:  # this antenna has not heard it meanwhile
            sums.count = sums.rssi = sums.rssi_squared = sums.power = sums.weight = 0.0
        sums.count *= kept
        sums.rssi *= kept
        sums.rssi_squared *= kept
        sums.power *= kept
        sums.weight *= kept
        sums.weighted_age = sums.weight * (visit.age - seconds / 2)
        sums.early_power = sums.early_evidence = stats.evidence(visit.decay_time)


def _antennas_of(visit: Visit, side: str) -> list[AntennaStats]:
    return [stats for stats in visit.by_antenna.values() if stats.antenna.zone == side]


def _side_evidence(visit: Visit, side: str) -> SideEvidence:
    antennas = _antennas_of(visit, side)
    peak = max((stats.best for stats in antennas), default=NO_RSSI)
    heard: list[_Sums] = [stats.rule_state for stats in antennas if stats.rule_state.weight]
    centres = [sums.weighted_age / sums.weight for sums in heard]
    # Each antenna has one vote, whatever its gain and its cable, unless it has clearly fewer reads.
    full_vote = max((sums.count for sums in heard), default=0) / _CLEARLY
    votes = [min(sums.count / full_vote, 1) ** 2 for sums in heard]
    return SideEvidence(
        reads=sum(stats.rule_state.reads for stats in antennas),
        peak_rssi=None if peak == NO_RSSI else peak,
        centre=fmean(centres, votes) if heard else None,
    )


def _late_power(visit: Visit, stats: AntennaStats) -> float:
    """Return the power that an antenna received in the visit's last moment so far."""
    sums: _Sums = stats.rule_state
    return sums.late_power * math.exp((stats.age - visit.age) / _EVIDENCE_LIFETIME)


def _side_with_more(
    visit: Visit, power: Callable[[AntennaStats], float], times: float = _CLEARLY
) -> str | None:
    """Return the side that has over `times` the other's power, if one has."""
    outside, inside = (sum(map(power, _antennas_of(visit, side))) for side in (OUTSIDE, INSIDE))
    if outside > times * inside:
        return OUTSIDE
    return INSIDE if inside > times * outside else None


def _present_side(visit: Visit) -> str | None:
    return _side_with_more(visit, lambda stats: stats.evidence(visit.decay_time))


def _first_side(visit: Visit) -> str | None:
    """Return the side on which the tag clearly began.

    By time alone, one faint reflection from the far side could decide. By reads alone, a side that
    hears the tag strongly would outweigh the few faint reads that came seconds before.
    """
    by_time = _side_with_more(visit, lambda stats: stats.rule_state.early_power)
    by_reads = _side_with_more(visit, lambda stats: stats.rule_state.early_evidence)
    return by_time if by_time == by_reads else None


def _last_side(visit: Visit) -> str | None:
    """Return the side on which the tag clearly ended, judged like the first."""
    by_time = _side_with_more(visit, lambda stats: _late_power(visit, stats))
    return by_time if by_time == _present_side(visit) else None


def _has_lead_passed(visit: Visit, origin: str, goal: str, least_seconds: float) -> bool:
    """Return whether each side has led, at its own end of the visit or else for so long."""
    first = _side_with_more(visit, lambda stats: stats.rule_state.early_power, times=1)
    state: _VisitState = visit.rule_state
    goal_leads = state.recent_weight[goal] > state.recent_weight[origin]
    origin_led = first == origin or state.seconds_led[origin] >= least_seconds
    goal_led = goal_leads or state.seconds_led[goal] >= least_seconds
    return origin_led and goal_led


def _chance(visit: Visit) -> float:
    """Return how far apart, as a share of the visit, the centres may be without a crossing."""
    heard: list[_Sums] = [
        stats.rule_state for stats in visit.by_antenna.values() if stats.rule_state.power
    ]
    # Faint reads scatter even if the tag is still, so the antennas that hear it best count most.
    variance = fmean([sums.variance() for sums in heard], [sums.power for sums in heard])
    steady = _STEADY_SHARE_TIMES_VARIANCE / variance if variance > 0 else math.inf
    return max(
        min(steady, _LARGEST_STEADY_SHARE),
        min(_SWINGING_SHARE_PER_VARIANCE * variance, _LARGEST_SWINGING_SHARE),
        _READS_OF_CHANCE / max(visit.reads - _READS_OF_CHANCE, 1),
    )
