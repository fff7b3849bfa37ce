"""Which way a visit to a portal went. docs/presence.md gives the reasons and the results.

Each antenna hears a passing tag best when it is nearest, so the side whose reads centre earlier
is where it came from. Only sums are kept, so a visit of any length takes the same memory.
"""

from statistics import fmean
from typing import NamedTuple

from nur_async.services.tracking.events import Direction, SideEvidence
from nur_async.services.tracking.stays import NO_RSSI, Spot, Stay

OUTSIDE, INSIDE = "outside", "inside"

_EVIDENCE_LIFETIME = 0.5
# The centres must be further apart, as a share of the visit, than chance would put them. Chance
# does more the more the RSSI swings, and all there is to a tag whose RSSI is steady.
_SHARE_PER_SQUARED_DB = 0.006
_SMALLEST_SHARE, _LARGEST_SHARE = 0.075, 0.15
_STEADY_DB = 2.7
_READS_OF_CHANCE = 2  # any two reads are in some order
# A side that has this many times the other's power at the wrong end shows that the tag turned.
_TURNED_AT = 7
_EARLY_SECONDS = 0.5


class _Sums:
    __slots__ = ("early_power", "reads", "rssi", "rssi_squared", "weight", "weighted_age")

    def __init__(self) -> None:
        self.reads = self.rssi = self.rssi_squared = 0
        self.weight = self.weighted_age = self.early_power = 0.0


class Verdict(NamedTuple):
    direction: Direction
    confidence: float
    outside: SideEvidence
    inside: SideEvidence


def note_read(stay: Stay, spot: Spot, rssi: int, gap: float) -> None:
    if spot.notes is None:
        spot.notes = _Sums()
    sums: _Sums = spot.notes
    power = stay.weigh(spot, rssi, gap, _EVIDENCE_LIFETIME)
    amplitude = power**0.5  # by power, one lucky reflection would outweigh all other reads
    sums.reads += 1
    sums.rssi += rssi
    sums.rssi_squared += rssi * rssi
    sums.weight += amplitude
    sums.weighted_age += amplitude * stay.age
    if stay.age <= _EARLY_SECONDS:
        sums.early_power += power


def judge(stay: Stay, min_confidence: float) -> Verdict:
    spots = stay.spots.values()
    sides = [[s for s in spots if s.antenna.zone == side] for side in (OUTSIDE, INSIDE)]
    outside, inside = map(_evidence, sides)
    if outside.centre is None or inside.centre is None or outside.centre == inside.centre:
        return Verdict(Direction.UNKNOWN, 0.0, outside, inside)
    inwards = outside.centre < inside.centre
    origin, goal = sides if inwards else reversed(sides)
    if _turned(stay, origin, goal):
        return Verdict(Direction.UNKNOWN, 0.0, outside, inside)
    apart = abs(inside.centre - outside.centre) / stay.age
    confidence = apart / (apart + _chance(stay))
    direction = Direction.IN if inwards else Direction.OUT
    if confidence < min_confidence:
        direction = Direction.UNKNOWN
    return Verdict(direction, confidence, outside, inside)


def _evidence(spots: list[Spot]) -> SideEvidence:
    if not spots:
        return SideEvidence(reads=0, peak_rssi=None, centre=None)
    peak = max(spot.best for spot in spots)
    return SideEvidence(
        reads=sum(spot.notes.reads for spot in spots),
        peak_rssi=None if peak == NO_RSSI else peak,
        # Each antenna has one vote, whatever its gain and its cable.
        centre=fmean(spot.notes.weighted_age / spot.notes.weight for spot in spots),
    )


def _turned(stay: Stay, origin: list[Spot], goal: list[Spot]) -> bool:
    """Whether the visit clearly began at its goal, or ended at its origin."""

    def early(spots: list[Spot]) -> float:
        return sum(float(spot.notes.early_power) for spot in spots)

    def late(spots: list[Spot]) -> float:
        return sum(spot.evidence(stay.airtime) for spot in spots)

    return early(goal) > _TURNED_AT * early(origin) or late(origin) > _TURNED_AT * late(goal)


def _chance(stay: Stay) -> float:
    """How far apart the centres may be, as a share of the visit, though the tag did not cross."""
    all_sums: list[_Sums] = [spot.notes for spot in stay.spots.values()]
    variance = sum(s.rssi_squared - s.rssi**2 / s.reads for s in all_sums) / stay.reads
    share = min(_SHARE_PER_SQUARED_DB * variance, _LARGEST_SHARE)
    if variance < _STEADY_DB**2:
        share = _LARGEST_SHARE
    return max(share, _SMALLEST_SHARE, _READS_OF_CHANCE / max(stay.reads - _READS_OF_CHANCE, 1))
