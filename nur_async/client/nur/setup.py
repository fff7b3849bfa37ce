"""`reader.setup`: the module's settings. Changes last until a restart, unless stored."""

from collections.abc import Iterable

from nur_async import _checks as check
from nur_async.client.nur.link import NurLink
from nur_async.errors import UnsupportedError
from nur_async.wire.nur import setup
from nur_async.wire.nur.setup import OpFlag, Region, RegionInfo, Setup, StoreGroup

_ALL_BUT_BAUD_RATE = StoreGroup.RADIO | StoreGroup.GPIO | StoreGroup.OP_FLAGS


class SetupCommands:
    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def get(self, *names: str) -> Setup:
        """The named fields, or all that this reader has."""
        flags = setup.flags_of(names)
        async with self._link.operation(needs_radio=False):
            self._require(names)
            return Setup(**await self._link.read_setup(flags or None))

    async def set(self, **changes: object) -> Setup:
        """Change fields of `Setup` by name, and return their new values. Enums may be names.

        Raises `SetupRejectedError` with the fields that the reader refused; it may have taken
        the others. The driver sets them again after a reconnect or a reboot.
        """
        values = setup.checked(changes)
        if not values:
            raise ValueError("give at least one setup field, as in set(tx_level=3)")
        self._require(values)
        async with self._link.operation():
            return Setup(**await self._link.write_setup(values))

    async def set_op_flags(self, flags: OpFlag, on: bool = True) -> None:
        """Turn some operation flags on or off, and keep the rest."""
        flags = check.flags("flags", flags, OpFlag, 32)
        async with self._link.operation():
            before = int((await self._link.read_setup(setup.flags_of(["op_flags"])))["op_flags"])
            await self._link.write_setup(
                {"op_flags": OpFlag(before | flags if on else before & ~int(flags))}
            )

    async def store(self, groups: StoreGroup = _ALL_BUT_BAUD_RATE) -> None:
        """Keep the present settings over a restart. The baud rate is stored only if asked."""
        await self._link.call(
            setup.STORE_SETUP(groups=check.flags("groups", groups, StoreGroup, 4))
        )

    async def region_info(self, region: Region | str | None = None) -> RegionInfo:
        """The channel plan of a region, by default of the one in use."""
        chosen = None if region is None else check.member("region", region, Region)
        return await self._link.call(setup.GET_REGION_INFO(region=chosen))

    async def get_baud_rate(self) -> int:
        """The rate of the module's serial port."""
        return await self._link.call(setup.GET_BAUD_RATE())

    async def set_baud_rate(self, baud_rate: int) -> None:
        """The host's port follows. The reader keeps the rate after `close`, until it restarts."""
        check.one_of("baud_rate", baud_rate, sorted(setup.BAUD_RATES))
        async with self._link.operation():
            await self._link.change_baud_rate(baud_rate)

    def _require(self, names: Iterable[str]) -> None:
        if self._link.up and (lacking := [name for name in names if name not in self._link.setup]):
            raise UnsupportedError(
                f"{self._link.model} does not have the setting {', '.join(lacking)}"
            )
