"""The table of reader families. Code above `drivers/` learns about a family only from here."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

from nur_async.core.abilities import Abilities

if TYPE_CHECKING:
    from nur_async.core.base import BaseReader
    from nur_async.core.capture import CaptureDecoder
    from nur_async.core.checks import Checks
    from nur_async.core.discovery import NetworkDiscovery
    from nur_async.core.reader import Reader
    from nur_async.sim.simulator import Simulator

T = TypeVar("T")

_FTDI = 0x0403


@dataclass(frozen=True)
class Lazy(Generic[T]):
    """A class or module that is imported on first use, so that a program loads one family only."""

    path: str

    def load(self) -> T:
        return cast(T, pkgutil.resolve_name(f"nur_async.{self.path}"))


@dataclass(frozen=True, kw_only=True)
class Driver:
    """One family of readers."""

    family: str
    """Its name in `ReaderInfo.family`, in stored files, and before the `+` of a URL."""
    title: str
    """Its name in messages."""
    tcp_port: int
    usb_ids: tuple[tuple[int, int], ...]
    """Vendor and product ids that only this family uses."""
    url_options: tuple[str, ...]
    """Keys of a URL's query that are for the reader rather than for the transport."""
    abilities: Abilities
    reader: "Lazy[type[BaseReader]]"
    simulator: "Lazy[type[Simulator]]"
    """Its class also lists its models, URL options and `nur simulate` flags."""
    capture: "Lazy[type[CaptureDecoder]]"
    """Decodes recorded traffic, for replay and `nur decode`."""
    checks: "Lazy[type[Checks[Any]]]"
    """What `nur check` tries."""
    tools: Lazy[Any]
    """What the commands for pins and antennas do on this family."""
    firmware: Lazy[Any] | None = None
    """Reads and updates firmware."""
    discovery: "Lazy[NetworkDiscovery] | None" = None
    """Finds readers on the network."""

    @property
    def url_prefix(self) -> str:
        """What its URLs start with. The default family needs no prefix."""
        return "" if self is DEFAULT else f"{self.family}+"


NUR = Driver(
    family="nur",
    title="NUR",
    tcp_port=4333,
    usb_ids=((0x04E6, 0x0112), (0x0E05, 0x0112), (0x0E05, 0x0911)),
    url_options=("region", "serial"),
    abilities=Abilities(
        max_selects=8,
        reports_pc=True,
        has_sessions=True,
        merges_equal_epcs=True,
        names_antennas=True,
        has_antenna_power=True,
        traces_tags=True,
    ),
    reader=Lazy("drivers.nur.reader:NurReader"),
    simulator=Lazy("sim.nur.simulator:NurSimulator"),
    capture=Lazy("drivers.nur.capture:NurCapture"),
    checks=Lazy("drivers.nur.checks:NurChecks"),
    tools=Lazy("drivers.nur.tools:NurTools"),
    firmware=Lazy("drivers.nur.firmware"),
    discovery=Lazy("drivers.nur.discovery"),
)
METRATEC = Driver(
    family="metratec",
    title="metraTec",
    tcp_port=10_001,
    usb_ids=tuple((_FTDI, product) for product in range(0xB000, 0xB004)),
    url_options=("region", "serial", "crc"),
    abilities=Abilities(reports_empty_rounds=True, acts_on_every_match=True),
    reader=Lazy("drivers.metratec.reader:MetratecReader"),
    simulator=Lazy("sim.metratec.simulator:MetratecSimulator"),
    capture=Lazy("drivers.metratec.capture:MetratecCapture"),
    checks=Lazy("drivers.metratec.checks:MetratecChecks"),
    tools=Lazy("drivers.metratec.tools:MetratecTools"),
)
METRATEC_AT = Driver(
    family="metratec-at",
    title="metraTec AT",
    tcp_port=10_001,
    usb_ids=(),
    url_options=("region", "serial"),
    abilities=Abilities(
        reports_empty_rounds=True,
        has_sessions=True,
        acts_on_every_match=True,
        has_antenna_power=True,
        lacks_access_password=True,
    ),
    reader=Lazy("drivers.metratec_at.reader:MetratecAtReader"),
    simulator=Lazy("sim.metratec_at.simulator:MetratecAtSimulator"),
    capture=Lazy("drivers.metratec_at.capture:MetratecAtCapture"),
    checks=Lazy("drivers.metratec_at.checks:MetratecAtChecks"),
    tools=Lazy("drivers.metratec_at.tools:MetratecAtTools"),
)

DEFAULT = NUR
"""The family of a URL without a prefix."""
DRIVERS: Mapping[str, Driver] = {driver.family: driver for driver in (NUR, METRATEC, METRATEC_AT)}


def abilities_of(reader: "Reader") -> Abilities:
    """Return what a reader that has been opened can do. An unknown family can do the least."""
    driver = DRIVERS.get(reader.info.family)
    return driver.abilities if driver else Abilities()
