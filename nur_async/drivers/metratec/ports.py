"""Finding the ports of a multiplexer behind which a command's tags are.

A multiplexing reader moves to the next port with each tag command. So a command for certain tags
first looks for them with an inventory, and then holds the multiplexer on their port.
"""

from typing import NamedTuple

from nur_async.core.settings import ANTENNAS
from nur_async.drivers.metratec.link import MetratecLink
from nur_async.drivers.metratec.runs import run
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.commands import Request
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.gen2 import TagRead, TagSelector

_NO_RSSI = -1000


class Port(NamedTuple):
    antenna: int | None
    """`None` for the one antenna of a reader that does not multiplex."""
    epcs: frozenset[bytes | None] = frozenset()
    best_rssi: int = _NO_RSSI


def every_port(link: MetratecLink) -> list[Port]:
    return [Port(antenna) for antenna in range(link.multiplexed)] or [Port(None)]


async def locate(link: MetratecLink, tag: TagSelector) -> list[Port]:
    """Find ports that together reach each tag under the present mask, best first.

    A read's own antenna is tried first, and is enough if the tag is still there.
    """
    if not link.multiplexed:
        return [Port(None)]
    antennas = list(range(link.multiplexed))
    if isinstance(tag, TagRead) and tag.antenna in antennas:
        port = await _inventory_at(link, tag.antenna)
        if port.epcs:
            return [port]
        antennas.remove(tag.antenna)
    ports = [await _inventory_at(link, antenna) for antenna in antennas]
    ports.sort(key=lambda port: (len(port.epcs), port.best_rssi), reverse=True)
    needed = []
    reached: set[bytes | None] = set()
    for port in ports:
        if port.epcs - reached:
            needed.append(port)
            reached |= port.epcs
    return needed


async def run_at(link: MetratecLink, ports: list[Port], request: Request) -> list[TagResult]:
    """Run one tag command at each of these ports, and return all results."""
    results = []
    for port in ports:
        if port.antenna is not None:
            await link.override(ANTENNAS, Request(f"SAP MAN {port.antenna:d}"))
        results += await run(link, request, port.antenna)
    return results


async def _inventory_at(link: MetratecLink, antenna: int) -> Port:
    results = await run_at(link, [Port(antenna)], commands.inventory())
    found = [result for result in results if not result.error]
    levels = [result.rssi for result in found if result.rssi is not None]
    return Port(antenna, frozenset(result.epc for result in found), max(levels, default=_NO_RSSI))
