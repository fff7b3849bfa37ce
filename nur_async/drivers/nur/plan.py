"""The requests that an inventory's options come to on a NUR reader."""

from typing import Any

from nur_async import _checks as check
from nur_async.core.options import InventoryOptions
from nur_async.drivers.nur.limits import require_addresses
from nur_async.drivers.nur.link import READ_OFF, NurLink
from nur_async.drivers.nur.wire import inventory
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.inventory import XTID_WITH_HEADER, ReadKind, XtidRead
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.gen2 import (
    Bank,
    Filter,
    FilterTarget,
    InventoryRead,
    SelectState,
)


def read_request(read: InventoryRead | XtidRead) -> Request[None]:
    kind = ReadKind.DATA_ONLY if read.data_only else ReadKind.EPC_AND_DATA
    if isinstance(read, InventoryRead):
        return inventory.SET_INVENTORY_READ(on=True, kind=kind, **vars(read))
    # The firmware finds the place itself, but checks that these three are valid.
    xtid = kind | ReadKind.EPC_AND_XTID | XTID_WITH_HEADER * read.with_header
    return inventory.SET_INVENTORY_READ(on=True, kind=xtid, bank=Bank.TID, address=1, words=1)


class InventoryPlan:
    """The requests for a set of options. Making one raises for whatever cannot be sent."""

    def __init__(self, link: NurLink, options: InventoryOptions) -> None:
        options.refuse(link.model, "single", "only_new")
        self._link, self._options = link, options
        self.extended = bool(options.given("filters", "target", "select_state", "transit_time"))
        self._read = options.read and read_request(options.read)
        require_addresses(link, options.select, options.read, *options.filters)
        if self._read:
            link.require(self._read.command.feature, "inventory + read")
        self._fields = self._extended_fields() if self.extended else {}
        if options.select and not self.extended:
            self._fields = {"select": inventory.select_fields(options.select)}

    @property
    def selects(self) -> bool:
        """Whether it leaves out tags that an inventory with the reader's setup would find."""
        has_own_session = self._options.session not in (None, self._link.setup["inventory_session"])
        return has_own_session or bool(
            self._options.given("select", "filters", "select_state", "target")
        )

    @property
    def session(self) -> int:
        session: int = self._round_fields()["session"]
        return session

    def request(self, stream: bool) -> Request[Any]:
        options = self._options
        if not self._fields and not options.given("q", "session", "rounds"):
            return inventory.START_STREAM_DEFAULT() if stream else inventory.INVENTORY_DEFAULT()
        fields = {"select": None} | self._fields | self._round_fields()
        if self.extended:
            return (inventory.START_STREAM_EX if stream else inventory.INVENTORY_EX)(**fields)
        if stream:
            return inventory.START_STREAM(**fields)
        return (inventory.INVENTORY_SELECT if options.select else inventory.INVENTORY)(**fields)

    def tracking_request(self, sweep: Fields) -> Request[None]:
        if not (self._fields or self._options.given("q", "session", "rounds")):
            return inventory.START_TRACKING(**sweep)
        return inventory.START_TRACKING_EX(
            **sweep, **self._extended_fields(), **self._round_fields()
        )

    async def prepare(self) -> None:
        if self._read:
            link = self._link
            link.radio.undo_later("read", self._restore_read)
            await link.configure_read(self._read)

    async def _restore_read(self) -> None:
        link = self._link
        if link.capabilities or link.wanted_read is not READ_OFF:
            await link.configure_read(link.wanted_read)
        else:  # a first-generation module, which may well refuse it
            await link.protocol.exchange(READ_OFF)
            link.record_format = link.record_format._replace(data_only=False)

    def _round_fields(self) -> Fields:
        fields = {}
        for name in ("q", "session", "rounds", "target"):
            value = getattr(self._options, name)
            fields[name] = self._link.setup.get(f"inventory_{name}", 0) if value is None else value
        return fields

    def _extended_fields(self) -> Fields:
        options = self._options
        filters = [*([Filter(options.select)] if options.select else []), *options.filters]
        check.whole("the number of filters", len(filters), 0, inventory.MAX_FILTERS)
        uses_sl = any(chosen.target is FilterTarget.SL for chosen in filters)
        usual = SelectState.SL if uses_sl else SelectState.ALL
        return {
            "filters": [inventory.filter_fields(chosen) for chosen in filters],
            "select_state": usual if options.select_state is None else options.select_state,
            "transit_time_ms": round(1000 * (options.transit_time or 0)),
        }
