"""What discovery finds, and what a driver offers to find its readers on the network."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol


@dataclass(frozen=True)
class FoundReader:
    """A reader that `discover` has found. Its `url` is for `open_reader`."""

    url: str
    family: str | None
    """`None` for a plain USB serial adapter, which may be a reader of any family or none."""
    via: str
    """`"usb"`, `"mdns"` or `"udp"`."""
    description: str


class Route(NamedTuple):
    """From which of this host's addresses a query goes where."""

    interface: str
    host: str
    port: int


class NetworkDiscovery(Protocol):
    """The module that `Driver.discovery` names."""

    MDNS_SERVICE: str

    def routes_to(self, addresses: Sequence[str]) -> list[Route]:
        """Return a route to each address. Raises `ValueError` for a malformed one."""

    def broadcast_routes(self, interfaces: Sequence[str] | None) -> list[Route]:
        """Return a route to every host on these interfaces, or on all."""

    async def find(
        self, routes: Sequence[Route], timeout: float, *, strict: bool
    ) -> list[FoundReader]:
        """Send the family's query along `routes`, and return the readers that answer in time.

        With `strict`, an interface that cannot be used raises `ConnectError`.
        """
