"""Finding readers: on USB by their ids, and on the network by mDNS and UDP. None is opened."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from ipaddress import IPv4Address

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._tasks import cancel_and_wait
from nur_async._text import missing_extra
from nur_async.core.discovery import FoundReader
from nur_async.drivers.table import DRIVERS, Driver
from nur_async.errors import ConnectError, UnsupportedError
from nur_async.transport import serial
from nur_async.transport.tcp import host_and_port

__all__ = ["FoundReader", "discover"]

_MAX_SERVICES = 1024
# FTDI's own ids, which readers of any family share with countless other devices. A URL without a
# baud rate finds the rate of such a reader.
_ADAPTER_IDS = {(0x0403, product) for product in (0x6001, 0x6010, 0x6011, 0x6014, 0x6015)}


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
    """Return the readers on USB, and those that answer on the network within `timeout` seconds.

    What a reader on the network says of itself is not checked. Raises `UnsupportedError` if mDNS
    is wanted and its extra is missing, and `ConnectError` if one of `interfaces` cannot be used.
    Cancelling is safe.

    Args:
        interfaces: Ask only on the interfaces that have these addresses.
        addresses: Send the UDP query to these IPv4 addresses, each with `:PORT` or without, and
            broadcast nothing. mDNS is then used only if `interfaces` are given too.
        mdns: Without it only the UDP query is sent, which needs no extra.
    """
    check.seconds("timeout", timeout)
    interfaces = _checked(interfaces)
    families = {d: d.discovery.load() for d in DRIVERS.values() if d.discovery}
    routes = {}
    if addresses is not None:
        routes = {family: family.routes_to(addresses) for family in families.values()}
    found = await asyncio.to_thread(_on_usb) if usb else []
    if not network:
        return found
    uses_mdns = mdns and (addresses is None or bool(interfaces))
    if uses_mdns:
        _require_zeroconf()
    if addresses is None:
        if not uses_mdns:  # else mDNS says what is wrong with them
            _require_ipv4(interfaces)
        routes = {family: family.broadcast_routes(interfaces) for family in families.values()}
    strict = addresses is not None or bool(interfaces)
    queries = [
        asyncio.create_task(family.find(its_routes, timeout, strict=strict))
        for family, its_routes in routes.items()
    ]
    try:
        if uses_mdns:
            services = {family.MDNS_SERVICE: driver for driver, family in families.items()}
            found += await _by_mdns(services, timeout, interfaces)
        answers = [reader for query in queries for reader in await query]
    finally:
        for query in queries:
            await cancel_and_wait(query)
    known = {reader.url for reader in found}
    return found + [reader for reader in answers if reader.url not in known]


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


def _on_usb() -> list[FoundReader]:
    drivers = {ids: driver for driver in DRIVERS.values() for ids in driver.usb_ids}
    found = []
    for path, vendor, product, name in serial.usb_ports():
        description = f"{name} ({vendor:04X}:{product:04X})"
        if driver := drivers.get((vendor, product)):
            url = f"{driver.url_prefix}serial://{path}" if driver.url_prefix else path
            found.append(FoundReader(url, driver.family, "usb", description))
        elif (vendor, product) in _ADAPTER_IDS:
            found.append(FoundReader(path, None, "usb", description))
    return found


def _require_zeroconf() -> None:
    try:
        import zeroconf.asyncio  # noqa: F401 - only to see that it is there
    except ImportError:
        raise UnsupportedError(missing_extra("mDNS", "discovery", "zeroconf")) from None


async def _by_mdns(
    drivers: Mapping[str, Driver], timeout: float, interfaces: Sequence[str]
) -> list[FoundReader]:
    """Return the readers that announce one of the service types in `drivers`."""
    from zeroconf import InterfaceChoice, IPVersion
    from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

    names: set[tuple[str, str]] = set()

    def seen(service_type: str, name: str, **_: object) -> None:
        if len(names) < _MAX_SERVICES:
            names.add((service_type, name))

    try:
        mdns = AsyncZeroconf(list(interfaces) or InterfaceChoice.All, ip_version=IPVersion.V4Only)
    except (OSError, RuntimeError, ValueError) as error:
        raise ConnectError(
            f"cannot listen for mDNS; check the interface's address ({error})"
        ) from error
    async with mdns:
        async with AsyncServiceBrowser(mdns.zeroconf, list(drivers), handlers=[seen]):
            await asyncio.sleep(timeout)
        lookups = (mdns.async_get_service_info(kind, name, 1000) for kind, name in sorted(names))
        services = await asyncio.gather(*lookups, return_exceptions=True)
    found = []
    for (kind, _), service in zip(sorted(names), services, strict=True):
        if service and not isinstance(service, BaseException) and service.parsed_addresses():
            driver = drivers[kind]
            details = (f"{key}={value}" for key, value in service.decoded_properties.items())
            description = " ".join([service.name.removesuffix(f".{kind}"), *details])
            place = host_and_port(service.parsed_addresses()[0], service.port or driver.tcp_port)
            url = f"{driver.url_prefix}tcp://{place}"
            found.append(FoundReader(url, driver.family, "mdns", description))
    return found
