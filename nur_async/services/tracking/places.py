"""Places as users name them, and looking up which of them an antenna belongs to."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias, TypeVar

from nur_async import _checks as check

T = TypeVar("T")

Place: TypeAlias = int | str | tuple[str, int]
"""An antenna of any reader, every antenna of the named reader, or `(reader, antenna)`."""
RssiLimits: TypeAlias = float | Mapping[Place, float] | Sequence[tuple[Place, float]]
"""One limit in dBm for all places, or one for each place, as a mapping or as pairs."""


def checked_place(name: str, value: object) -> Place:
    match value:
        case bool():
            pass
        case int() if value >= 0:
            return value
        case str() if value:
            return value
        case [str(reader), int(antenna)] if reader and antenna >= 0 and type(antenna) is not bool:
            return reader, antenna
    raise ValueError(
        f"{name} must hold antennas, readers' names or (reader, antenna) pairs, not {value!r}"
    )


def checked_places(name: str, value: object) -> tuple[Place, ...]:
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list of places, not {value!r}")
    match value:
        case tuple([str(), int()]):  # as a list, it would mean a reader and an unrelated antenna
            raise ValueError(f"{name} must be a list of places: write [{value!r}]")
    places = tuple(checked_place(name, place) for place in value)
    if not places:
        raise ValueError(f"{name} must hold at least one place")
    return places


def checked_zones(zones: object) -> dict[str, tuple[Place, ...]]:
    if not isinstance(zones, Mapping) or not all(isinstance(name, str) and name for name in zones):
        raise ValueError("zones must map each zone's name to a list of places")
    return {name: checked_places(f"zones.{name}", places) for name, places in zones.items()}


def reader_of(place: Place) -> str | None:
    """Return the reader that a place names. A bare antenna names none."""
    if isinstance(place, tuple):
        return place[0]
    return place if isinstance(place, str) else None


def group_of_each_place(name: str, groups: Mapping[str, Iterable[Place]]) -> dict[Place, str]:
    """Map each place to its group. Raise `ValueError` if two groups share a place."""
    group_of: dict[Place, str] = {}
    for group, places in groups.items():
        for place in places:
            if (other := group_of.setdefault(place, group)) != group:
                raise ValueError(f"{name}: {place!r} is in both {other} and {group}")
    return group_of


def checked_limits(value: object) -> float | dict[Place, float]:
    if isinstance(value, Mapping):
        value = list(value.items())
    if not isinstance(value, list | tuple):
        return _dbm(value)
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
        raise ValueError("min_rssi must be a number of dBm, or give one for each place")
    return {checked_place("min_rssi", place): _dbm(limit) for place, limit in value}


def _dbm(value: object) -> float:
    return check.number("min_rssi", value, -128, 0, "dBm")


def look_up(table: Mapping[Place, T], reader: str | None, antenna: int | None) -> T | None:
    """Return the most exact entry for an antenna: the pair, the reader, then the number."""
    if reader is not None and antenna is not None and (reader, antenna) in table:
        return table[reader, antenna]
    if reader is not None and reader in table:
        return table[reader]
    return None if antenna is None else table.get(antenna)


def least_rssi(
    limits: RssiLimits | None, reader: str | None, antenna: int | None, zone: str | None
) -> float | None:
    """Return the limit for an antenna: its own, else its zone's, its reader's, or its number's."""
    if limits is None or isinstance(limits, int | float):
        return limits
    table = dict(limits)
    if zone is not None and zone in table and (reader, antenna) not in table:
        return table[zone]
    return look_up(table, reader, antenna)
