"""Inventories that find every matching tag, whatever the application has set up.

A module's buffer has one entry for each EPC, even if the data read with it differs. Tags that
share an EPC show only in two ways: with a filter that leaves out a known TID, and with
inventory + read of the data alone, where the data takes the EPC's place.

Everything here runs inside an operation, whose end undoes its overrides.
"""

from nur_async import gen2
from nur_async.core import identify
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import inventory, setup
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.frame import WITH_READ_DATA
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.records import RecordFormat, decode_records
from nur_async.drivers.nur.wire.status import Status
from nur_async.gen2 import Bank, Filter, FilterAction, Select, SelectState, TagRead

_NO_REPORT_FILTERS = {
    "inventory_rssi_filter": setup.RssiRange(0, 0),
    "read_rssi_filter": setup.RssiRange(0, 0),
    "inventory_epc_length": -1,
}
_FILTER_BYTES = inventory.MAX_MASK_BITS // 8
_TID_STEP_BITS = 32  # from one usual length of a TID to the next


class TagCounter:
    def __init__(self, link: NurLink) -> None:
        self._link = link
        self._can_read = bool(
            link.capabilities and Feature.INVENTORY_READ in link.capabilities.features
        )
        self._baseline_read: Fields | None = None

    async def disable_report_filters(self) -> None:
        link = self._link
        for name, neutral in _NO_REPORT_FILTERS.items():
            if link.setup.get(name, neutral) != neutral:
                await link.override_setup({name: neutral})
        if self._can_read:
            self._baseline_read = await link.send(inventory.GET_INVENTORY_READ())
            if self._baseline_read["on"]:  # it hides the tags that lack that memory
                await self._override_read(inventory.SWITCH_INVENTORY_READ(on=False))

    async def count(self, select: Select | None, read: identify.Read) -> int:
        epcs = await self.inventory(select)
        if not epcs:
            return 0
        tid = await identify.read_tid(read, select or gen2.ANY_TAG)
        others = await self.inventory(select, _all_but(gen2.tid_selection(tid))) if tid else []
        least = max(len(epcs), 1 + len(others))
        if least == 1 and not await self._tids_differ_in_length(select, tid):
            return 1
        return max(least, 2, await self._count_tids(select, tid))

    async def _tids_differ_in_length(self, select: Select | None, tid: bytes) -> bool:
        """Look for longer TIDs that start with this one, which its filter leaves out too.

        A tag that lacks a bit matches neither of its values.
        """
        if len(tid) >= 2 * gen2.TID_WORDS:
            return False
        further = 8 * len(tid) + _TID_STEP_BITS - 1
        zero, one = (Select(Bank.TID, further, mask, bits=1) for mask in (b"\x00", b"\x80"))
        has_longer = await self.inventory(select, zero) or await self.inventory(select, one)
        return bool(has_longer and await self.inventory(select, _all_but(zero), _all_but(one)))

    async def inventory(self, select: Select | None, *also: Select) -> list[TagRead]:
        """Return one read for each EPC among the tags that match all of the selections."""
        link = self._link
        filters = [inventory.filter_fields(chosen) for chosen in _filters(select, also)]
        request = inventory.INVENTORY_EX(
            q=0,
            session=0,
            rounds=0,
            transit_time_ms=0,
            target=gen2.Target.A,
            select_state=SelectState.SL if filters else SelectState.ALL,
            filters=filters,
        )
        await link.send(inventory.CLEAR_BUFFER())
        for _ in link.antennas_in_use:  # NUR2 and NUR3 take the next antenna at each call
            await link.exchange(request, Status.NO_TAG, Status.BUFFER_FULL, Status.BUFFER_FULL_L2)
        frame = await link.exchange(inventory.TAKE_TAGS(), Status.NO_TAG)
        if frame.status:
            return []
        return decode_records(frame.payload, bool(frame.flags & WITH_READ_DATA), 0, RecordFormat())[
            0
        ]

    async def _count_tids(self, select: Select | None, known: bytes) -> int:
        async def read_tids(words: int) -> set[bytes]:
            place = {"bank": Bank.TID, "address": 0, "words": words}
            kind = inventory.ReadKind.DATA_ONLY
            await self._override_read(inventory.SET_INVENTORY_READ(on=True, kind=kind, **place))
            return {read.epc for read in await self.inventory(select)}

        return await identify.count_tids(read_tids, len(known) // 2) if self._can_read else 0

    async def _override_read(self, request: Request[None]) -> None:
        self._link.radio.undo_later("inventory read override", self._restore_read)
        await self._link.send(request)

    async def _restore_read(self) -> None:
        held = self._baseline_read
        if held and held["words"]:  # while it is off too, since `resume_read` relies on it
            await self._link.send(inventory.SET_INVENTORY_READ(**held))
        else:
            await self._link.send(inventory.SWITCH_INVENTORY_READ(on=False))


def _all_but(select: Select) -> Select:
    return Select(select.bank, select.bit_address, select.mask, bits=select.bits, invert=True)


def _filters(select: Select | None, also: tuple[Select, ...]) -> list[Filter]:
    """Return filters that leave SL asserted on just the wanted tags."""
    parts = []
    if select:
        # A filter's mask is shorter than an access command's, so a long one goes in parts.
        for start in range(0, len(select.mask), _FILTER_BYTES):
            mask = select.mask[start : start + _FILTER_BYTES]
            bits = min(8 * len(mask), select.bits - 8 * start)
            parts.append(Select(select.bank, select.bit_address + 8 * start, mask, bits=bits))
    return [
        Filter(part, FilterAction.KEEP_CLEAR if place else FilterAction.SET_CLEAR)
        for place, part in enumerate([*parts, *also])
    ]
