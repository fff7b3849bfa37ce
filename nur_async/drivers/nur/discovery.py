"""Finding Ethernet readers by mDNS and Nordic ID's UDP query. Whatever answers is untrusted."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Sequence
from ipaddress import IPv4Address
from typing import Any, NamedTuple

from nur_async._text import printable
from nur_async.core.discovery import FoundReader, Route
from nur_async.drivers.nur.wire import broadcast
from nur_async.drivers.nur.wire.broadcast import Announcement
from nur_async.drivers.table import NUR
from nur_async.errors import ConnectError, ProtocolError
from nur_async.transport.tcp import host_and_port

MDNS_SERVICE = "_nur._tcp.local."
MAX_READERS = 1024
_ANY_INTERFACE, _EVERYONE = "0.0.0.0", "255.255.255.255"

log = logging.getLogger("nur_async.discovery")


class Answer(NamedTuple):
    """What a reader says of itself, and the address from which that came."""

    reader: Announcement
    sender: str


def routes_to(addresses: Sequence[str]) -> list[Route]:
    """Return a route to each IPv4 address, which may have a `:PORT`.

    Raises `ValueError` for anything else.
    """
    if not isinstance(addresses, list | tuple):
        raise ValueError(f"addresses must be a list of IPv4 addresses, not {addresses!r}")
    routes = []
    for address in addresses:
        host, has_port, port_text = str(address).strip().partition(":")
        try:
            is_local = IPv4Address(host).is_loopback
            port = int(port_text) if has_port else broadcast.PORT
        except ValueError:
            port = 0
        if not 0 < port < 2**16:
            raise ValueError(f"addresses must be IPv4, as 192.0.2.7 or with :PORT, not {address!r}")
        routes.append(Route("127.0.0.1" if is_local else _ANY_INTERFACE, host, port))
    return routes


def broadcast_routes(interfaces: Sequence[str] | None) -> list[Route]:
    """Return a route to every host on these interfaces, or on all. Loopback has no broadcast."""
    routes = []
    for interface in interfaces or _own_addresses():
        with contextlib.suppress(ValueError):  # mDNS also takes IPv6 addresses
            if not IPv4Address(interface).is_loopback:
                routes.append(Route(interface, _EVERYONE, broadcast.PORT))
    return routes


def _own_addresses() -> list[str]:
    try:
        import ifaddr  # zeroconf brings it
    except ImportError:
        return [_ANY_INTERFACE]  # the system then chooses one interface
    adapters = ifaddr.get_adapters()
    return [ip.ip for adapter in adapters for ip in adapter.ips if isinstance(ip.ip, str)]


class _Collector(asyncio.DatagramProtocol):
    def __init__(self, by_mac: dict[bytes, Answer]) -> None:
        self._by_mac = by_mac

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        if len(self._by_mac) < MAX_READERS:
            with contextlib.suppress(ProtocolError):
                reader = broadcast.parse_announcement(data)
                self._by_mac.setdefault(reader.mac, Answer(reader, addr[0]))

    def error_received(self, exc: Exception) -> None:
        log.debug("a UDP query failed: %s", exc)


async def ask(routes: Sequence[Route], timeout: float, *, strict: bool) -> list[Answer]:
    """Send the query, and return the first 1,024 answers that come in time, one for each reader.

    With `strict`, an interface that cannot be used raises `ConnectError`. Else it is skipped.
    """
    by_mac: dict[bytes, Answer] = {}
    with contextlib.ExitStack() as sockets:
        for interface in dict.fromkeys(route.interface for route in routes):
            try:
                transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                    lambda: _Collector(by_mac),
                    (interface, 0),
                    family=socket.AF_INET,
                    allow_broadcast=not IPv4Address(interface).is_loopback,
                )
            except OSError as error:
                if strict:
                    raise ConnectError(f"cannot ask from {interface}: {error.strerror}") from error
                log.debug("cannot ask from %s: %s", interface, error)
                continue
            sockets.callback(transport.abort)
            for route in routes:
                if route.interface == interface:
                    transport.sendto(broadcast.ASK_EVERYONE, (route.host, route.port))
        if routes:
            await asyncio.sleep(timeout)
    await asyncio.sleep(0)  # a transport closes its socket in the loop's next turn
    return list(by_mac.values())


async def find(routes: Sequence[Route], timeout: float, *, strict: bool) -> list[FoundReader]:
    """Send the query as `ask` does, and return each reader that answers with its URL."""
    return [_found_reader(answer) for answer in await ask(routes, timeout, strict=strict)]


def _host_of(answer: Answer) -> str:
    """Return the address that a reader claims, or the sender's if no reader can be there."""
    claimed, sender = answer.reader.address, IPv4Address(answer.sender)
    is_no_host = claimed.packed[0] == 0 or claimed.is_multicast or claimed.is_reserved
    # Such a claim would point the URL at this host's own services, or at a cloud's link-local ones.
    is_ours = claimed.is_loopback and not sender.is_loopback
    return str(sender if is_no_host or is_ours or claimed.is_link_local else claimed)


def _found_reader(answer: Answer) -> FoundReader:
    reader, host = answer.reader, _host_of(answer)
    details = {
        "model": reader.model,
        "serial": reader.serial,
        "firmware": reader.firmware,
        "mac": reader.mac.hex(":").upper(),
        "dials": reader.client_mode and f"{reader.host}:{reader.host_port}",
        "sender": host != answer.sender and answer.sender,
    }
    words = [reader.title, *(f"{key}={value}" for key, value in details.items() if value)]
    url = f"{NUR.url_prefix}tcp://{host_and_port(host, reader.port or NUR.tcp_port)}"
    return FoundReader(url, NUR.family, "udp", printable(" ".join(words).strip()))
