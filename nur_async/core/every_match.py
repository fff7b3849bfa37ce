"""Tag access on readers whose commands act on every tag that matches, at one antenna at a time.

Such a command gives a result for each tag. A command for certain tags first looks for them with
inventories, and then runs only at the antennas that reach them.
"""

from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from nur_async.core import identify
from nur_async.errors import NoTagError, NurError, SeveralTagsError
from nur_async.gen2 import TagRead, TagSelector

_NO_RSSI = -1000


class Result(Protocol):
    """What one tag answered."""

    @property
    def epc(self) -> bytes | None: ...
    @property
    def rssi(self) -> int | None: ...
    @property
    def data(self) -> bytes | None: ...
    @property
    def error(self) -> NurError | None: ...


R = TypeVar("R", bound=Result)
InventoryAt: TypeAlias = Callable[[int], Awaitable[Sequence[Result]]]
"""Runs an inventory at one antenna, under the present mask."""


class Port(NamedTuple):
    antenna: int | None
    """`None` for the one antenna of a reader that does not multiplex."""
    epcs: frozenset[bytes | None] = frozenset()
    best_rssi: int = _NO_RSSI


def no_tag(command: str, status: str) -> NoTagError:
    advice = "check the EPC, move the tag closer or raise the power"
    return NoTagError(f"{command}: no matching tag answered; {advice}", status)


def all_good(results: list[R], if_none: NoTagError) -> list[R]:
    """Return the results, or raise the first tag's error."""
    if not results:
        raise if_none
    errors = [result.error for result in results if result.error]
    if errors and len(errors) < len(results):
        errors[0].args = (f"{errors[0]}; {len(results) - len(errors)} other tags succeeded",)
    if errors:
        raise errors[0]
    return results


def first_good(results: list[R], if_none: NoTagError) -> R:
    good = [result for result in results if not result.error]
    return all_good(good[:1] or results, if_none)[0]


def require_one_for_epc(count: int, status: int | str = 0) -> None:
    """Raise if several tags would be given one EPC."""
    if count > 1:
        message = f"{count} tags match, and all would get this EPC; name one by its TID"
        raise SeveralTagsError(f"write_epc: {message}", status, count)


async def locate(
    antennas: Sequence[int], tag: TagSelector, inventory_at: InventoryAt
) -> list[Port]:
    """Find ports that together reach each tag under the present mask, best first.

    A read's own antenna is tried first, and is enough if the tag is still there.
    """
    others = list(antennas)
    if isinstance(tag, TagRead) and tag.antenna in others:
        port = _port(tag.antenna, await inventory_at(tag.antenna))
        if port.epcs:
            return [port]
        others.remove(tag.antenna)
    ports = [_port(antenna, await inventory_at(antenna)) for antenna in others]
    ports.sort(key=lambda port: (len(port.epcs), port.best_rssi), reverse=True)
    needed = []
    reached: set[bytes | None] = set()
    for port in ports:
        if port.epcs - reached:
            needed.append(port)
            reached |= port.epcs
    return needed


def _port(antenna: int, results: Sequence[Result]) -> Port:
    found = [result for result in results if not result.error]
    levels = [result.rssi for result in found if result.rssi is not None]
    return Port(antenna, frozenset(result.epc for result in found), max(levels, default=_NO_RSSI))


async def count_across(
    by_port: Sequence[Sequence[Result]],
    read_tids: Callable[[int], Awaitable[Sequence[Result]]],
    *,
    repeats_at_a_port: bool = False,
) -> int:
    """Count the tags in the inventories of several ports, where one tag may have answered twice.

    `read_tids` reads so many words of the TID at all those ports.
    """
    epcs = {result.epc for results in by_port for result in results if not result.error}
    if len(epcs) == sum(map(len, by_port)):
        return len(epcs)

    async def tids(words: int) -> set[bytes]:
        return {result.data for result in await read_tids(words) if result.data}

    at_one_port = 1 if repeats_at_a_port else max(map(len, by_port))
    return max(at_one_port, len(epcs), await identify.count_tids(tids))
