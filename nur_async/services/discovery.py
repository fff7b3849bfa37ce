"""Finding readers: on USB by their ids, and on the network by mDNS. No reader is opened."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from nur_async import _checks as check
from nur_async.errors import ConnectError, UnsupportedError
from nur_async.transport import serial
from nur_async.transport.tcp import host_and_port

MDNS_SERVICE = "_nur._tcp.local."
_MAX_SERVICES = 1024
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
    url: str
    family: str | None
    """`None` for a plain USB serial adapter, which may be a reader of either family or none."""
    via: str
    """`"usb"` or `"mdns"`."""
    description: str


async def discover(
    timeout: float = 2.0,
    *,
    usb: bool = True,
    network: bool = True,
    interfaces: Sequence[str] | None = None,
) -> list[FoundReader]:
    """Listen for `timeout` seconds, on the interfaces with these addresses or on all."""
    check.seconds("timeout", timeout)
    found = await asyncio.to_thread(_on_usb) if usb else []
    return found + (await _on_network(timeout, interfaces) if network else [])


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


async def _on_network(timeout: float, interfaces: Sequence[str] | None) -> list[FoundReader]:
    try:
        from zeroconf import InterfaceChoice, IPVersion
        from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf
    except ImportError:
        raise UnsupportedError("mDNS needs an extra: pip install '.[discovery]'") from None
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
            place = host_and_port(service.parsed_addresses()[0], service.port or 4333)
            found.append(FoundReader(f"tcp://{place}", "nur", "mdns", description))
    return found
