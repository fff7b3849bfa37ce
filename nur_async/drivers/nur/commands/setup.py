"""`reader.setup`: the module's settings. Changes last until a restart, unless stored."""

from collections.abc import Sequence
from typing import TypedDict, Unpack

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.drivers.nur.commands.antennas import with_numbers
from nur_async.drivers.nur.desired_setup import DesiredSetup
from nur_async.drivers.nur.link import BAUD_RATE, NurLink
from nur_async.drivers.nur.wire import setup
from nur_async.drivers.nur.wire.setup import (
    AutoPeriod,
    Autotune,
    Modulation,
    OpFlag,
    Region,
    RegionInfo,
    RfProfile,
    RssiRange,
    RxDecoding,
    RxSensitivity,
    Setup,
    StoreGroup,
)
from nur_async.gen2 import Target

_ALL_BUT_BAUD_RATE = StoreGroup.RADIO | StoreGroup.GPIO | StoreGroup.OP_FLAGS


class SetupChanges(TypedDict, total=False):
    """The fields of `Setup`, each in every form that it may be given in."""

    link_frequency_hz: int
    rx_decoding: RxDecoding | int | str
    tx_level: int
    tx_modulation: Modulation | int | str
    region: Region | int | str
    inventory_q: int
    inventory_session: int
    inventory_rounds: int
    antenna_mask: int | str | Sequence[str]
    scan_single_timeout_ms: int
    inventory_trigger_timeout_ms: int
    selected_antenna: int | str
    op_flags: OpFlag | int | str | Sequence[OpFlag | int | str]
    inventory_target: Target | int | str
    inventory_epc_length: int
    read_rssi_filter: RssiRange | Sequence[int]
    write_rssi_filter: RssiRange | Sequence[int]
    inventory_rssi_filter: RssiRange | Sequence[int]
    read_timeout_ms: int
    write_timeout_ms: int
    lock_timeout_ms: int
    kill_timeout_ms: int
    auto_period: AutoPeriod | int | str
    antenna_power: Sequence[int] | int
    power_offset: Sequence[int] | int
    antenna_mask_ex: int | str | Sequence[str]
    autotune: Autotune | Sequence[int]
    antenna_power_ex: Sequence[int] | int
    rx_sensitivity: RxSensitivity | int | str
    rf_profile: RfProfile | int | str
    sleep_after_ms: int


@namespace
class SetupCommands:
    """`reader.setup`: the module's settings. Changes last until a restart, unless stored."""

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @typed
    async def get(self, *names: str) -> Setup:
        """Return the named fields, or all that this reader has (0x22)."""
        flags = setup.flags_of(names)
        async with self._link.operation(needs_radio=False):
            self._link.require_fields(names)
            return Setup(**await self._link.read_setup(flags or None))

    async def set(self, **changes: Unpack[SetupChanges]) -> Setup:
        """Change fields of `Setup` by name, and return their new values (0x22). Enums may be names.

        Raises `SetupRejectedError` with the fields that the reader refused; it may have taken
        the others. A reader that takes less than was asked, such as a power above its region's
        limit, causes a `ReaderWarning`. The driver sets the fields again after a reconnect or a
        reboot, and keeps a power in dBm in case another model answers. `selected_antenna` may be
        an antenna's name, and an antenna mask a name or a list of names.
        """
        values = setup.checked(await with_numbers(self._link, check.native(changes)))
        if not values:
            raise ValueError("give at least one setup field, as in set(tx_level=3)")
        if self._link.up:  # before a stream pauses for nothing
            self._link.require_fields(values)
        async with self._link.operation():
            return Setup(**await DesiredSetup(self._link).change(values))

    @typed
    async def set_op_flags(self, flags: OpFlag, on: bool = True) -> None:
        """Turn some operation flags on or off, and keep the rest (0x22)."""
        flags = check.flags("flags", flags, OpFlag, 32)
        async with self._link.operation():
            before = int((await self._link.read_setup(setup.flags_of(["op_flags"])))["op_flags"])
            await DesiredSetup(self._link).change(
                {"op_flags": OpFlag(before | flags if on else before & ~int(flags))}
            )

    async def store(self, groups: StoreGroup = _ALL_BUT_BAUD_RATE) -> None:
        """Keep the present settings over a restart. The baud rate is stored only if asked.

        The command is 0x28.
        """
        await self._link.call(
            setup.STORE_SETUP(groups=check.flags("groups", groups, StoreGroup, 4))
        )

    async def region_info(self, region: Region | str | None = None) -> RegionInfo:
        """Return the channel plan of a region, by default of the one in use (0x24)."""
        chosen = None if region is None else setup.checked_region(region)
        return await self._link.call(setup.GET_REGION_INFO(region=chosen))

    async def get_baud_rate(self) -> int:
        """Return the rate of the module's serial port (0x20)."""
        return await self._link.call(setup.GET_BAUD_RATE())

    @typed
    async def set_baud_rate(self, baud_rate: int) -> None:
        """Change the rate, on the host's port too. It outlasts `close`, but not a restart.

        The command is 0x20.
        """
        check.one_of("baud_rate", baud_rate, sorted(setup.BAUD_RATES))
        async with self._link.operation():
            await self._link.change_baud_rate(baud_rate)
            self._link.desired.remember(BAUD_RATE, baud_rate)
