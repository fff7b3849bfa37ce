"""`NurReader`."""

import os
from collections.abc import Iterable

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.core import USUAL_TIMEOUT
from nur_async.core.base import BaseReader
from nur_async.core.link import Address, Options
from nur_async.core.options import InventoryOptions
from nur_async.core.settings import ANTENNA_POWER, REGION
from nur_async.drivers.nur.access import NurAccess
from nur_async.drivers.nur.commands.accessory import Accessory
from nur_async.drivers.nur.commands.antennas import numbers_of
from nur_async.drivers.nur.commands.chips import Gen2v2, Monza, Nxp
from nur_async.drivers.nur.commands.custom import Custom
from nur_async.drivers.nur.commands.gen2x import Gen2x
from nur_async.drivers.nur.commands.gpio import Gpio, NurPins
from nur_async.drivers.nur.commands.inventory import Buffer, run_inventory
from nur_async.drivers.nur.commands.rf import Rf
from nur_async.drivers.nur.commands.setup import SetupCommands
from nur_async.drivers.nur.commands.system import System
from nur_async.drivers.nur.commands.tags import Tags, sight
from nur_async.drivers.nur.desired_setup import DesiredSetup
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.settings import NurSettings
from nur_async.drivers.nur.streaming import InventoryJob
from nur_async.drivers.nur.wire.capabilities import Capabilities
from nur_async.drivers.nur.wire.catalog import forms_of
from nur_async.drivers.nur.wire.command import Command, Request
from nur_async.drivers.nur.wire.frame import MAX_REQUEST_LENGTH, MIN_LENGTH
from nur_async.drivers.nur.wire.inventory import SCAN_SINGLE
from nur_async.drivers.nur.wire.layout import REST, set_bits
from nur_async.drivers.nur.wire.setup import SET_SETUP, Region, checked_region
from nur_async.drivers.table import NUR
from nur_async.drivers.urls import parse_url
from nur_async.errors import ProtocolError
from nur_async.gen2 import TagRead

_UNKNOWN_COMMAND_TIMEOUT = 10.0


class NurReader(BaseReader):
    """A Nordic ID NUR reader. Use it with `async with`; any task may then call it.

    Every method may raise `ConnectionLost`, `CommandTimeout`, `UnsupportedError` or
    `CommandError`, and may be cancelled at any point without harm to the next call.

    A hex number in a method's description, such as 0x22, is the code of the command that it sends.
    """

    _link: NurLink

    def _parse_url(self, url: str | os.PathLike[str]) -> Address:
        return parse_url(url, NUR.family)

    def _set_up(self, address: Address, options: Options, region: int | str | None) -> None:
        self._link = link = NurLink(address, options)
        if region is not None:
            link.desired.set_initial(REGION, checked_region(region))
        link.pins = NurPins(link)
        self._settings = link.settings = NurSettings(link)
        self._access = NurAccess(link)
        self.setup = SetupCommands(link)
        """Settings of the radio, and storing them."""
        self.gpio = Gpio(link)
        """Pins and sensors."""
        self.rf = Rf(link)
        """Antennas, tuning and channels."""
        self.system = System(link)
        """Versions, diagnostics, the network and restarts."""
        self.buffer = Buffer(link)
        """The reader's own tag buffer."""
        self.tags = Tags(link)
        """Less common tag commands, and tracing a tag."""
        self.custom = Custom(link)
        """Commands that a tag's maker defines."""
        self.nxp = Nxp(link)
        """Commands of NXP's chips."""
        self.monza = Monza(link)
        """Commands of Impinj's Monza chips."""
        self.gen2v2 = Gen2v2(link)
        """Commands that version 2 of Gen2 added."""
        self.gen2x = Gen2x(link)
        """Impinj's Gen2X extensions."""
        self.accessory = Accessory(link)
        """A handheld's battery, trigger, imager and sensors."""

    @property
    def capabilities(self) -> Capabilities | None:
        """As read at connect; `None` for a first-generation module, which cannot say."""
        return self._link.capabilities

    async def ping(self) -> None:
        """Check that the reader answers (0x01)."""
        link = self._link
        async with link.operation(needs_radio=False):
            await link.exchange(link.ping)  # its reply holds nothing worth decoding

    async def get_power(self) -> int:
        """Return the transmit power in dBm (0x22)."""
        level = _known((await self.setup.get("tx_level")).tx_level)
        return self._link.dbm_of(level)

    @typed
    async def set_power(self, dbm: float, *, antenna: int | str | None = None) -> None:
        """Transmit at `dbm`, or at the step just below (0x22). `info` has the range.

        With `antenna`, a number or a name, that antenna alone does, whatever the others use. A
        region's limit may lower the power further, which causes a `ReaderWarning`.
        """
        info = self.info
        dbm = check.number(
            "dbm", dbm, _known(info.min_power_dbm), _known(info.max_power_dbm), "dBm"
        )
        if antenna is not None:
            await self._settings.write(ANTENNA_POWER, {antenna: dbm})
            return
        async with self._link.operation():
            await DesiredSetup(self._link).set_power(dbm)

    async def get_region(self) -> Region:
        """Return the region whose channels the reader uses (0x22)."""
        return Region(_known((await self.setup.get("region")).region))

    @typed
    async def set_region(self, region: Region | str, *, ignore_antenna: bool = False) -> None:
        """Use the channels of the region where the reader stands. The driver never does so unasked.

        `ignore_antenna` changes nothing here, since only a metraTec reader checks its antenna.
        The command is 0x22.
        """
        await self.setup.set(region=region)

    async def get_antennas(self) -> tuple[int, ...]:
        """Return the antennas that inventories use (0x22)."""
        values = await self.setup.get("selected_antenna", self._link.mask_field)
        selected = _known(values.selected_antenna)
        return (
            set_bits(_known(getattr(values, self._link.mask_field)))
            if selected < 0
            else (selected,)
        )

    async def set_antennas(self, antennas: Iterable[int | str]) -> None:
        """Use these antennas in turn. Each is a number from 0, or a name of `rf.antenna_map`.

        Raises `SetupRejectedError` if the reader lacks one of the numbers, and `ValueError` for
        a name that it does not have. Nothing is changed then. The command is 0x22.
        """
        numbers = await numbers_of(self._link, check.native(antennas))
        last = 31 if self._link.mask_field == "antenna_mask_ex" else 7
        mask = sum({1 << check.whole("antennas", number, 0, last) for number in numbers})
        if not mask:
            raise ValueError("antennas must not be empty")
        link = self._link
        async with link.operation():
            changes = {"selected_antenna": -1, link.mask_field: mask}
            await DesiredSetup(link).change(changes, exactly=[link.mask_field])

    @typed
    async def scan_single(self, timeout: float = 0.5) -> TagRead | None:
        """Return the one tag at the antenna, or `None` after `timeout` (0.05 to 0.5 s).

        The command is 0x30.
        """
        timeout_ms = check.milliseconds("timeout", timeout, 0.05, 0.5)
        return await sight(self._link, SCAN_SINGLE(timeout_ms=timeout_ms))

    @typed
    async def raw(
        self, code: int, payload: bytes | str = b"", *, timeout: float | None = None
    ) -> bytes:
        """Send any command once, and return what follows the reply's status byte.

        What it changes is not restored after a reconnect. Take no opcode from the vendor's
        manual unchecked: docs/departures.md lists those that do something else.
        """
        check.whole("code", code, 1, 255)
        payload = check.octets("payload", payload)
        check.whole("the length of payload", len(payload), 0, MAX_REQUEST_LENGTH - MIN_LENGTH)
        link, forms = self._link, forms_of(code)
        usual = max((form.timeout for form in forms), default=_UNKNOWN_COMMAND_TIMEOUT)
        command = Command[bytes](
            f"command 0x{code:02X}",
            code,
            response=REST,
            timeout=usual
            if timeout is None
            else check.seconds("timeout", timeout) * USUAL_TIMEOUT / link.timeout,
            repeatable=False,
            explain=forms[0].explain if forms else None,
        )
        async with link.operation():
            reply = await link.send(Request(command, payload))
            if code == SET_SETUP.code and len(payload) > 4:  # it may change what records mean
                await link.reload_setup()
            return reply

    async def _inventory(self, options: InventoryOptions) -> list[TagRead]:
        return await run_inventory(self._link, options)

    def _inventory_job(self, options: InventoryOptions) -> InventoryJob:
        return InventoryJob(self._link, options)


def _known(value: int | None) -> int:
    if value is None:
        raise ProtocolError("get_setup: the reply leaves out a field that was asked for")
    return value
