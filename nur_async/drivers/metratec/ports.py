"""Finding the ports of a multiplexer behind which a command's tags are.

A multiplexing reader moves to the next port with each tag command. So a command for certain tags
first looks for them with an inventory, and then holds the multiplexer on their port.
"""

from nur_async.core import every_match
from nur_async.core.every_match import Port
from nur_async.core.settings import ANTENNAS
from nur_async.drivers.metratec.link import MetratecLink
from nur_async.drivers.metratec.runs import run
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.commands import Request
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.gen2 import TagSelector


def every_port(link: MetratecLink) -> list[Port]:
    return [Port(antenna) for antenna in range(link.multiplexed)] or [Port(None)]


async def locate(link: MetratecLink, tag: TagSelector) -> list[Port]:
    """Find ports that together reach each tag under the present mask, best first."""
    if not link.multiplexed:
        return [Port(None)]
    return await every_match.locate(
        range(link.multiplexed), tag, lambda at: run_at(link, [Port(at)], commands.inventory())
    )


async def run_at(link: MetratecLink, ports: list[Port], request: Request) -> list[TagResult]:
    """Run one tag command at each of these ports, and return all results."""
    results = []
    for port in ports:
        if port.antenna is not None:
            await link.override(ANTENNAS, Request(f"SAP MAN {port.antenna:d}"))
        results += await run(link, request, port.antenna)
    return results
