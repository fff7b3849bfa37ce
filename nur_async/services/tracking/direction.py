"""Which way a visit to a portal went. docs/presence.md gives the reasons and the results.

Each antenna hears a passing tag best when it is nearest, so the side whose reads centre earlier
is where it came from. Only sums are kept, so a visit of any length takes the same memory.
"""

import math
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

from nur_async.services.tracking.events import Direction, SideEvidence
from nur_async.services.tracking.stays import NO_RSSI, Spot, Stay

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


class _Visit:
    """The times are the stay's ages."""

    __slots__ = ("began", "side", "side_since")

    def __init__(self) -> None:
        self.began = self.side_since = 0.0
        self.side: str | None = None


class Verdict(NamedTuple):
    direction: Direction
    confidence: float
    outside: SideEvidence
    inside: SideEvidence


def note_read(stay: Stay, spot: Spot, rssi: int, gap: float) -> None:
    if spot.notes is None:
        spot.notes, stay.notes = _Sums(), stay.notes or _Visit()
    sums: _Sums = spot.notes
    power = stay.weigh(spot, rssi, gap, _EVIDENCE_LIFETIME)
    amplitude = power**0.5  # by power, one lucky reflection would outweigh all other reads
    sums.reads += 1
    sums.count += 1
    sums.rssi += rssi
    sums.rssi_squared += rssi * rssi
    sums.weight += amplitude
    sums.weighted_age += amplitude * stay.age
    sums.early_evidence += power * math.exp(-stay.airtime)
    if stay.age <= _EARLY_SECONDS:
        sums.early_power += power


def judge(stay: Stay, min_confidence: float) -> Verdict:
    outside, inside = _evidence(stay, OUTSIDE), _evidence(stay, INSIDE)
    if outside.centre is None or inside.centre is None or outside.centre == inside.centre:
        return Verdict(Direction.UNKNOWN, 0.0, outside, inside)
    inwards = outside.centre < inside.centre
    origin, goal = (OUTSIDE, INSIDE) if inwards else (INSIDE, OUTSIDE)
    if _first_side(stay) == goal or _present_side(stay) == origin:  # it turned back
        return Verdict(Direction.UNKNOWN, 0.0, outside, inside)
    apart = abs(inside.centre - outside.centre) / (stay.age - stay.notes.began)
    confidence = apart / (apart + _chance(stay))
    direction = Direction.IN if inwards else Direction.OUT
    if confidence < min_confidence:
        direction = Direction.UNKNOWN
    return Verdict(direction, confidence, outside, inside)


def seconds_at_rest(stay: Stay) -> float:
    """For how long the tag has been clearly on one side, each time that this was asked."""
    visit: _Visit = stay.notes
    side = _present_side(stay)
    if side is None or side != visit.side:
        visit.side, visit.side_since = side, stay.age
    return stay.age - visit.side_since


def shorten_rest(stay: Stay, seconds: float) -> None:
    """Let the visit count as if the tag had stood where it is for just `seconds`.

    Otherwise an hour's reads at both sides would drown those of the moment in which it crosses.
    """
    visit: _Visit = stay.notes
    kept = seconds / (stay.age - visit.began)
    visit.began = stay.age - seconds
    for spot in stay.spots.values():
        sums: _Sums = spot.notes
        if spot.age < visit.began:  # this antenna has not heard it meanwhile
            sums.count = sums.rssi = sums.rssi_squared = sums.weight = 0.0
        sums.count *= kept
        sums.rssi *= kept
        sums.rssi_squared *= kept
        sums.weight *= kept
        sums.weighted_age = sums.weight * (stay.age - seconds / 2)
        sums.early_power = sums.early_evidence = spot.evidence(stay.airtime)


def _spots(stay: Stay, side: str) -> list[Spot]:
    return [spot for spot in stay.spots.values() if spot.antenna.zone == side]


def _evidence(stay: Stay, side: str) -> SideEvidence:
    spots = _spots(stay, side)
    peak = max((spot.best for spot in spots), default=NO_RSSI)
    centres = [spot.notes.weighted_age / spot.notes.weight for spot in spots if spot.notes.weight]
    return SideEvidence(
        reads=sum(spot.notes.reads for spot in spots),
        peak_rssi=None if peak == NO_RSSI else peak,
        # Each antenna has one vote, whatever its gain and its cable.
        centre=fmean(centres) if centres else None,
    )


def _clear_side(stay: Stay, power: Callable[[Spot], float]) -> str | None:
    outside, inside = (sum(map(power, _spots(stay, side))) for side in (OUTSIDE, INSIDE))
    if outside > _CLEARLY * inside:
        return OUTSIDE
    return INSIDE if inside > _CLEARLY * outside else None


def _first_side(stay: Stay) -> str | None:
    # A reflection can bring one faint read from the far side, so the next reads must agree.
    at_once = _clear_side(stay, lambda spot: spot.notes.early_power)
    soon = _clear_side(stay, lambda spot: spot.notes.early_evidence)
    return at_once if at_once == soon else None


def _present_side(stay: Stay) -> str | None:
    return _clear_side(stay, lambda spot: spot.evidence(stay.airtime))


def _chance(stay: Stay) -> float:
    """How far apart the centres may be, as a share of the visit, though the tag did not cross."""
    all_sums: list[_Sums] = [spot.notes for spot in stay.spots.values() if spot.notes.count]
    variance = sum(s.rssi_squared - s.rssi**2 / s.count for s in all_sums)
    variance /= sum(s.count for s in all_sums)
    steady = _STEADY_SHARE_TIMES_VARIANCE / variance if variance > 0 else math.inf
    return max(
        min(steady, _LARGEST_STEADY_SHARE),
        min(_SWINGING_SHARE_PER_VARIANCE * variance, _LARGEST_SWINGING_SHARE),
        _READS_OF_CHANCE / max(stay.reads - _READS_OF_CHANCE, 1),
    )
