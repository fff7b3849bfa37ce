"""`MetratecReader`."""

import math
import os
from collections.abc import Iterable

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.core.base import BaseReader
from nur_async.core.link import Address, Options
from nur_async.core.options import InventoryOptions
from nur_async.drivers.metratec.access import MetratecAccess
from nur_async.drivers.metratec.commands.setup import SetupCommands
from nur_async.drivers.metratec.commands.system import Gpio, MetratecPins, Rf, System
from nur_async.drivers.metratec.commands.tags import Continuous, Tags
from nur_async.drivers.metratec.link import MetratecLink, RegionSetting
from nur_async.drivers.metratec.retry import again_after_reboot
from nur_async.drivers.metratec.runs import InventoryJob, run_inventory
from nur_async.drivers.metratec.settings import MetratecSettings
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.commands import Region, Reply, Request
from nur_async.drivers.table import METRATEC
from nur_async.drivers.urls import parse_url
from nur_async.errors import UnsupportedError, UrlError
from nur_async.gen2 import TagRead

# These change how replies look, which the driver has to know.
_NOT_RAW = (
    "BRK",
    "CNR",
    "COF",
    "CON",
    "EOF",
    "NEF",
    "RST",
    "STB",
    "VBL",
    "WAK",
    "SET EPC",
    "SET TRS",
)


def _region(region: int | str) -> Region:
    return check.member("region", region.upper() if isinstance(region, str) else region, Region)


class MetratecReader(BaseReader):
    """A metraTec DeskID UHF, DwarfG2, DwarfG2 Mini or PulsarMX, used like a `NurReader`.

    It transmits only once it has a region. Its tag commands act on every tag that matches.
    """

    _link: MetratecLink

    def _parse_url(self, url: str | os.PathLike[str]) -> Address:
        return parse_url(url, METRATEC.family)

    def _set_up(self, address: Address, options: Options, region: int | str | None) -> None:
        try:
            crc = check.from_text("crc in a reader URL", address.options.get("crc", "off"), bool)
        except ValueError as error:
            raise UrlError(str(error)) from None
        chosen = None if region is None else _region(region)
        self._link = link = MetratecLink(address, options, chosen, crc)
        link.pins = MetratecPins(link)
        link.settings = MetratecSettings(link)
        self._access = MetratecAccess(link)
        self.setup = SetupCommands(link)
        """Radio profiles and the settings of a search."""
        self.gpio = Gpio(link)
        """Input and output pins."""
        self.rf = Rf(link)
        """The field, the antennas and their multiplexer."""
        self.system = System(link)
        """Versions, the link's modes and restarts."""
        self.tags = Tags(link)
        """Tag commands with a result for each tag that matches."""
        self.continuous = Continuous(link, until_found=False)
        """The same commands, repeated as a stream (CNR)."""
        self.until_found = Continuous(link, until_found=True)
        """Like `continuous`, but the stream ends with the first round that finds a tag (BAR)."""

    async def ping(self) -> None:
        """Check that the reader answers (BRK)."""
        await self._link.call(commands.BREAK)

    async def get_power(self) -> int:
        """Return the transmit power of the first profile, in dBm (CFG PRP)."""
        power = (await self.setup.get_profile()).power_dbm
        assert power is not None
        return power

    @typed
    async def set_power(self, dbm: float, *, antenna: int | str | None = None) -> None:
        """Transmit at `dbm`, rounded down (CFG PWR). `info` has the range.

        All antennas share one power, so giving `antenna` raises `UnsupportedError`.
        """
        if antenna is not None:
            raise UnsupportedError(f"{self._link.model} has one power for all its antennas")
        low, high = self.info.min_power_dbm, self.info.max_power_dbm
        check.number("dbm", dbm, -2 if low is None else low, 27 if high is None else high, "dBm")
        await self.setup.set_profile(power_dbm=math.floor(dbm))

    @typed
    @again_after_reboot
    async def set_region(self, region: Region | str, *, ignore_antenna: bool = False) -> None:
        """Use the channels of the region where the reader stands (STD).

        A PulsarMX checks its antenna, and `HardwareError` is raised if that reflects too much.
        `ignore_antenna` skips the check.
        """
        link, chosen = self._link, _region(region)
        async with link.operation():
            await link.change_region(RegionSetting(chosen, ignore_antenna))

    @typed
    async def set_antennas(self, antennas: Iterable[int]) -> None:
        """Use one port of a multiplexer, or the first few in turn (SAP)."""
        chosen = sorted({check.whole("antennas", antenna, 0, 15) for antenna in antennas})
        if not chosen:
            raise ValueError("antennas must not be empty")
        if len(chosen) == 1:
            await self.rf.set_antenna(chosen[0])
        elif chosen[-1] == len(chosen) - 1:
            await self.rf.set_multiplex(len(chosen))
        else:
            raise UnsupportedError(f"{self._link.model} can only go through antennas 0 to n")

    @typed
    @again_after_reboot
    async def raw(self, line: str) -> list[str]:
        """Send any instruction once, and return the lines of its answer.

        What it changes is not restored after a reconnect.
        """
        request = Request(line, Reply.BLOCK, repeatable=False)
        if " ".join(line.upper().split()).startswith(_NOT_RAW):
            raise ValueError("line changes the link's mode; use the typed method for it")
        async with self._link.operation():
            if request.transmits:
                self._link.require_radio()
            await self._link.check_for_reboot()
            await self._link.override("end of frame", commands.END_OF_FRAME_ON)
            await self._link.field.prepare_for(request)
            return (await self._link.send(request)).split("\r")[:-1]

    async def _inventory(self, options: InventoryOptions) -> list[TagRead]:
        return await run_inventory(self._link, options)

    def _inventory_job(self, options: InventoryOptions) -> InventoryJob:
        return InventoryJob(self._link, options)
