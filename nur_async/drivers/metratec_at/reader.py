"""`MetratecAtReader`."""

import os
from collections.abc import Iterable

from nur_async._checks import typed
from nur_async.core.base import BaseReader
from nur_async.core.link import Address, Options
from nur_async.core.options import InventoryOptions
from nur_async.core.settings import ANTENNA_POWER, REGION
from nur_async.drivers.metratec_at.access import MetratecAtAccess
from nur_async.drivers.metratec_at.commands.gpio import Gpio, MetratecAtPins
from nur_async.drivers.metratec_at.commands.setup import SetupCommands
from nur_async.drivers.metratec_at.commands.system import System
from nur_async.drivers.metratec_at.inventory import InventoryJob, run_inventory
from nur_async.drivers.metratec_at.link import MetratecAtLink
from nur_async.drivers.metratec_at.settings import MetratecAtSettings
from nur_async.drivers.metratec_at.wire import commands, setup
from nur_async.drivers.metratec_at.wire.commands import Request
from nur_async.drivers.table import METRATEC_AT
from nur_async.drivers.urls import parse_url
from nur_async.gen2 import TagRead

_RAW_TIMEOUT = 10.0


class MetratecAtReader(BaseReader):
    """A metraTec PulsarLR, PLRM, DeskID UHF v2, QRG2 or DwarfG2 v2, used like a `NurReader`.

    Its tag commands act on every tag that matches, and its reads and writes take no password.
    """

    _link: MetratecAtLink

    def _parse_url(self, url: str | os.PathLike[str]) -> Address:
        return parse_url(url, METRATEC_AT.family)

    def _set_up(self, address: Address, options: Options, region: int | str | None) -> None:
        self._link = link = MetratecAtLink(address, options)
        link.settings = self._settings = MetratecAtSettings(link)
        link.pins = MetratecAtPins(link)
        if region is not None:
            link.desired.set_initial(REGION, setup.region_word(region))
        self._access = MetratecAtAccess(link)
        self.setup = SetupCommands(link)
        """Q, the session, the RF mode and the multiplexers."""
        self.gpio = Gpio(link)
        """Input and output pins."""
        self.system = System(link)
        """Restarts, the heartbeat, temperatures and the beeper."""

    async def ping(self) -> None:
        """Check that the reader answers."""
        async with self._link.operation(needs_radio=False):
            await self._link.send(commands.PING)

    async def get_power(self) -> int:
        """Return the transmit power in dBm: the highest, if the reader came with several."""
        async with self._link.operation():
            return await self._settings.power()

    @typed
    async def set_power(self, dbm: float, *, antenna: int | None = None) -> None:
        """Transmit at `dbm`, rounded down. `info` has the range.

        With `antenna`, that antenna alone does. Without, an antenna keeps a power that it was
        given only if that is weaker. Raises `SetupRejectedError` if the reader refuses.
        """
        if antenna is None:
            await self._settings.set_power(dbm)
        else:
            await self._settings.write(ANTENNA_POWER, {antenna: dbm})

    async def get_region(self) -> str:
        """Return the region whose channels the reader uses, as `set_region` takes it."""
        async with self._link.operation():
            return await self._settings.region()

    @typed
    async def set_region(self, region: str) -> None:
        """Use the channels of `"etsi"`, `"etsi_high"`, `"fcc"` or `"china"`.

        Raises `SetupRejectedError` on a model that is made for another region.
        """
        await self._settings.write(REGION, setup.region_word(region))

    async def get_antennas(self) -> tuple[int, ...]:
        """Return the antennas that inventories use."""
        async with self._link.operation():
            return tuple(sorted(set(self._link.antennas)))

    @typed
    async def set_antennas(self, antennas: Iterable[int]) -> None:
        """Use these antennas in turn. They are numbered from 0, on through any multiplexers.

        Raises `SetupRejectedError` if the reader lacks one of them.
        """
        await self._settings.set_antennas(list(antennas))

    @typed
    async def raw(self, line: str) -> list[str]:
        """Send any AT command once, and return the lines before its `OK`.

        What it changes is not restored after a reconnect. A mask lasts until the next call that
        sets its own. Raises `CommandError`, or `UnsupportedError` for a bare `ERROR`.
        """
        link, request = self._link, Request(line.strip(), repeatable=False, timeout=_RAW_TIMEOUT)
        if request.starts_stream or request.name == commands.RESET.name:
            raise ValueError("line changes the link's mode; use the typed method for it")
        async with link.operation():
            return list((await link.send_unknown(request)).lines)

    async def _inventory(self, options: InventoryOptions) -> list[TagRead]:
        return await run_inventory(self._link, options)

    def _inventory_job(self, options: InventoryOptions) -> InventoryJob:
        return InventoryJob(self._link, options)
