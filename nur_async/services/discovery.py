"""Finding readers: on USB by their ids, and on the network by mDNS and UDP. None is opened."""

import asyncio
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._tasks import cancel_and_wait
from nur_async._text import missing_extra, printable
from nur_async.errors import ConnectError, UnsupportedError
from nur_async.services import udp_query
from nur_async.transport import serial
from nur_async.transport.tcp import host_and_port

MDNS_SERVICE = "_nur._tcp.local."
_MAX_SERVICES = 1024
_USUAL_PORT = 4333
_FTDI = 0x0403
_FAMILIES: dict[tuple[int, int], str | None] = {
    (0x04E6, 0x0112): "nur",
    (0x0E05, 0x0112): "nur",
    (0x0E05, 0x0911): "nur",
    **{(_FTDI, product): "metratec" for product in range(0xB000, 0xB004)},
    # FTDI's own ids, which readers of both families share with countless other devices.
    # NUR readers among them run at 1,000,000 baud, which a URL without a rate finds.
    **{(_FTDI, product): None for product in (0x6001, 0x6010, 0x6011, 0x6014, 0x6015)},
}


@dataclass(frozen=True)
class FoundReader:
    """A reader that `discover` has found. Its `url` is for `open_reader`."""

    url: str
    family: str | None
    """`None` for a plain USB serial adapter, which may be a reader of either family or none."""
    via: str
    """`"usb"`, `"mdns"` or `"udp"`."""
    description: str


@typed
async def discover(
    timeout: float = 2.0,
    *,
    usb: bool = True,
    network: bool = True,
    interfaces: Sequence[str] | None = None,
    addresses: Sequence[str] | None = None,
    mdns: bool = True,
) -> list[FoundReader]:
    """The readers on USB, and those that answer on the network within `timeout` seconds.

    What a reader on the network says of itself is not checked. Raises `UnsupportedError` if mDNS
    is wanted and its extra is missing, and `ConnectError` if one of `interfaces` cannot be used.

    Args:
        interfaces: Ask only on the interfaces that have these addresses.
        addresses: Send the UDP query to these IPv4 addresses, each with `:PORT` or without, and
            broadcast nothing. mDNS is then used only if `interfaces` are given too.
        mdns: Without it only the UDP query is sent, which needs no extra.
    """
    check.seconds("timeout", timeout)
    interfaces = _checked(interfaces)
    routes = None if addresses is None else udp_query.routes_to(addresses)
    found = await asyncio.to_thread(_on_usb) if usb else []
    if not network:
        return found
    uses_mdns = mdns and (routes is None or bool(interfaces))
    if uses_mdns:
        _require_zeroconf()
    is_chosen = routes is not None or bool(interfaces)
    if routes is None:
        if not uses_mdns:  # else mDNS says what is wrong with them
            _require_ipv4(interfaces)
        routes = udp_query.broadcast_routes(interfaces)
    asking = asyncio.create_task(udp_query.ask(routes, timeout, strict=is_chosen))
    try:
        found += await _by_mdns(timeout, interfaces) if uses_mdns else []
        answers = await asking
    finally:
        await cancel_and_wait(asking)
    known = {reader.url for reader in found}
    return found + [reader for reader in map(_answered, answers) if reader.url not in known]


def _checked(interfaces: Sequence[str] | None) -> list[str]:
    if interfaces is None:
        return []
    if isinstance(interfaces, str | bytes) or not isinstance(interfaces, Iterable):
        raise ValueError(f"interfaces must be a list of addresses, not {interfaces!r}")
    return list(interfaces)


def _require_ipv4(interfaces: Sequence[str]) -> None:
    for interface in interfaces:
        try:
            IPv4Address(str(interface))
        except ValueError:
            problem = f"cannot ask from {interface!r}; give the interface's IPv4 address"
            raise ConnectError(problem) from None


def _host_of(answer: udp_query.Answer) -> str:
    """The address that a reader claims, unless no reader that sent this can be there."""
    claimed, sender = answer.reader.address, IPv4Address(answer.sender)
    is_no_host = claimed.packed[0] == 0 or claimed.is_multicast or claimed.is_reserved
    # Such a claim would point the URL at this host's own services, or at a cloud's link-local ones.
    is_ours = claimed.is_loopback and not sender.is_loopback
    return str(sender if is_no_host or is_ours or claimed.is_link_local else claimed)


def _answered(answer: udp_query.Answer) -> FoundReader:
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
    url = f"tcp://{host_and_port(host, reader.port or _USUAL_PORT)}"
    return FoundReader(url, "nur", "udp", printable(" ".join(words).strip()))


def _on_usb() -> list[FoundReader]:
    found = []
    for path, vendor, product, description in serial.usb_ports():
        if (vendor, product) in _FAMILIES:
            family = _FAMILIES[vendor, product]
            url = f"metratec+serial://{path}" if family == "metratec" else path
            found.append(
                FoundReader(url, family, "usb", f"{description} ({vendor:04X}:{product:04X})")
            )
    return found


def _require_zeroconf() -> None:
    try:
        import zeroconf.asyncio  # noqa: F401 - only to see that it is there
    except ImportError:
        raise UnsupportedError(missing_extra("mDNS", "discovery", "zeroconf")) from None


async def _by_mdns(timeout: float, interfaces: Sequence[str] | None) -> list[FoundReader]:
    from zeroconf import InterfaceChoice, IPVersion
    from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

    names: set[str] = set()

    def seen(name: str, **_: object) -> None:
        if len(names) < _MAX_SERVICES:
            names.add(name)

    try:
        mdns = AsyncZeroconf(
            list(interfaces or ()) or InterfaceChoice.All, ip_version=IPVersion.V4Only
        )
    except (OSError, RuntimeError, ValueError) as error:
        raise ConnectError(
            f"cannot listen for mDNS; check the interface's address ({error})"
        ) from error
    async with mdns:
        async with AsyncServiceBrowser(mdns.zeroconf, MDNS_SERVICE, handlers=[seen]):
            await asyncio.sleep(timeout)
        lookups = (mdns.async_get_service_info(MDNS_SERVICE, name, 1000) for name in sorted(names))
        services = await asyncio.gather(*lookups, return_exceptions=True)
    found = []
    for service in services:
        if service and not isinstance(service, BaseException) and service.parsed_addresses():
            details = (f"{key}={value}" for key, value in service.decoded_properties.items())
            description = " ".join([service.name.removesuffix(f".{MDNS_SERVICE}"), *details])
            place = host_and_port(service.parsed_addresses()[0], service.port or _USUAL_PORT)
            found.append(FoundReader(f"tcp://{place}", "nur", "mdns", description))
    return found
