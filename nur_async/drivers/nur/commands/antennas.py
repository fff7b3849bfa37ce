"""Antennas by the names that the reader gives them."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from nur_async import _checks as check
from nur_async._text import printable
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import rf, setup
from nur_async.errors import UnsupportedError

Antenna: TypeAlias = int | str
_MASKS = setup.TWINS[0]


def named(names: Mapping[int, str], antenna: str, argument: str) -> list[int]:
    """Return the number of the antenna of this name, or else those of the group of this name.

    `Beam1.X` is in the group `Beam1`. Raises `ValueError` if there is neither.
    """
    wanted = antenna.strip().casefold()
    exact = [number for number, name in names.items() if name.casefold() == wanted]
    group = [number for number, name in names.items() if name.casefold().startswith(f"{wanted}.")]
    if not (exact or group):
        known = printable(", ".join(f"{name} ({number})" for number, name in names.items()))
        raise ValueError(f"{argument}: this reader has no antenna {antenna!r}; it has {known}")
    return exact or group


def only(numbers: list[int], antenna: Antenna, argument: str) -> int:
    """Return the one number that `antenna` stands for. Raises `ValueError` if there are several."""
    if len(numbers) > 1:
        several = ", ".join(map(str, numbers))
        raise ValueError(f"{argument} must be one antenna, but {antenna!r} stands for {several}")
    return numbers[0]


async def read_names(link: NurLink) -> dict[int, str]:
    """Return each antenna's name by its number. Call it inside an operation."""
    try:
        return await link.send(rf.GET_ANTENNA_MAP())
    except UnsupportedError:
        raise UnsupportedError(f"{link.model} has no names for its antennas; use numbers") from None


async def numbers_of(
    link: NurLink, antennas: Iterable[Antenna], argument: str = "antennas"
) -> list[int]:
    """Return `antennas` with numbers in place of names.

    The reader is asked only if there is a name. Other values are left for the caller to check.
    """
    if not isinstance(antennas, Iterable):
        raise ValueError(f"{argument} must be a list of numbers or names, not {antennas!r}")
    given = [antennas] if isinstance(antennas, str) else list(antennas)
    names = {}
    if any(isinstance(antenna, str) for antenna in given):
        async with link.operation(needs_radio=False):
            names = await read_names(link)
    numbers = []
    for antenna in given:
        numbers += named(names, antenna, argument) if isinstance(antenna, str) else [antenna]
    return numbers


async def number_of(link: NurLink, antenna: Antenna, argument: str = "antenna") -> int:
    """Return one antenna's number. Raises `ValueError` for the name of a group."""
    return only(await numbers_of(link, [antenna], argument), antenna, argument)


def fields_with_names(changes: Mapping[str, object]) -> dict[str, list[Antenna]]:
    """Return the setup fields in `changes` that hold an antenna's name or a list of antennas."""
    found: dict[str, list[Antenna]] = {}
    for field, value in changes.items():
        if field in _MASKS and isinstance(value, list | tuple) and value:
            found[field] = [_in_a_mask(antenna, field) for antenna in value]
        elif field in (*_MASKS, "selected_antenna") and isinstance(value, str):
            found[field] = [value]
    return found


def _in_a_mask(antenna: object, field: str) -> Antenna:
    if isinstance(antenna, str):
        return antenna
    return check.whole(f"an antenna of {field}", antenna, 0, check.LAST_ANTENNA)


async def with_numbers(link: NurLink, changes: Mapping[str, object]) -> dict[str, object]:
    """Return changes of the setup with a number or a mask in place of antennas' names."""
    numbered = dict(changes)
    for field, names in fields_with_names(changes).items():
        if field in _MASKS:
            numbered[field] = sum({1 << n for n in await numbers_of(link, names, field)})
        else:
            numbered[field] = await number_of(link, names[0], field)
    return numbered
