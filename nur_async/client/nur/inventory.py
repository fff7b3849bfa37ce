"""Inventories on a NUR reader: once, as a stream, and step by step through its buffer."""

import logging
import time
from typing import Any

from nur_async import _checks as check
from nur_async import gen2
from nur_async.client.nur.jobs import MISSED_STOP_TIMEOUT, start_until_unwound
from nur_async.client.nur.link import READ_OFF, NurLink
from nur_async.client.options import InventoryOptions
from nur_async.client.stream import Job
from nur_async.gen2 import (
    Bank,
    Batch,
    Filter,
    FilterTarget,
    InventoryRead,
    ReadOption,
    SelectState,
    TagRead,
)
from nur_async.wire.nur import inventory, notifications
from nur_async.wire.nur.command import Request
from nur_async.wire.nur.frame import MAX_LENGTH, Frame
from nur_async.wire.nur.inventory import XTID_WITH_HEADER, InventorySummary, ReadKind, XtidRead
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.notifications import RECORDS_START, Arrival, decode_batch
from nur_async.wire.nur.records import MAX_RECORD_SIZE, count_records
from nur_async.wire.nur.status import Status

_MAX_FETCHES = 64
_NOTHING_FOUND = InventorySummary(0, 0, 0, 0, 0)

log = logging.getLogger("nur_async.inventory")


def read_request(read: InventoryRead | XtidRead) -> Request[None]:
    kind = ReadKind.DATA_ONLY if read.data_only else ReadKind.EPC_AND_DATA
    if isinstance(read, InventoryRead):
        return inventory.SET_INVENTORY_READ(on=True, kind=kind, **vars(read))
    # The firmware finds the place itself, but checks that these three are valid.
    xtid = kind | ReadKind.EPC_AND_XTID | XTID_WITH_HEADER * read.with_header
    return inventory.SET_INVENTORY_READ(on=True, kind=xtid, bank=Bank.TID, address=1, words=1)


class Plan:
    """The requests for a set of options. Making one raises for whatever cannot be sent."""

    def __init__(self, link: NurLink, options: InventoryOptions) -> None:
        options.refuse(link.model, "single", "only_new")
        self._link, self._options = link, options
        self.extended = bool(options.given("filters", "target", "select_state", "transit_time"))
        self._read = options.read and read_request(options.read)
        if self._read:
            link.require(self._read.command.feature, "inventory + read")
        self._fields = self._extended_fields() if self.extended else {}
        if options.select and not self.extended:
            self._fields = {"select": inventory.select_fields(options.select)}

    def request(self, stream: bool) -> Request[Any]:
        options = self._options
        if not self._fields and not options.given("q", "session", "rounds"):
            return inventory.START_STREAM_DEFAULT() if stream else inventory.INVENTORY_DEFAULT()
        fields = {"select": None} | self._fields
        for name in ("q", "session", "rounds", "target"):
            value = getattr(options, name)
            fields[name] = self._link.setup.get(f"inventory_{name}", 0) if value is None else value
        if self.extended:
            return (inventory.START_STREAM_EX if stream else inventory.INVENTORY_EX)(**fields)
        if stream:
            return inventory.START_STREAM(**fields)
        return (inventory.INVENTORY_SELECT if options.select else inventory.INVENTORY)(**fields)

    async def prepare(self) -> None:
        if self._read:
            link = self._link
            link.radio.on_unwind("read", self._restore_read)
            await link.configure_read(self._read)

    async def _restore_read(self) -> None:
        link = self._link
        if link.capabilities or link.wanted_read is not READ_OFF:
            await link.configure_read(link.wanted_read)
        else:  # a first-generation module, which may well refuse it
            await link.protocol.exchange(READ_OFF)
            link.meaning = link.meaning._replace(data_only=False)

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


class InventoryJob(Job[Batch]):
    timeout = MISSED_STOP_TIMEOUT

    def __init__(self, link: NurLink, options: InventoryOptions) -> None:
        self._link, self._stats, self._plan = link, link.stats, Plan(link, options)
        extended = self._plan.extended
        self.code = (notifications.INVENTORY_EX if extended else notifications.INVENTORY).code
        self._stop = inventory.STOP_STREAM_EX() if extended else inventory.STOP_STREAM()

    async def start(self) -> None:
        await self._plan.prepare()
        await start_until_unwound(self._link, self._plan.request(stream=True), self._stop)

    def inspect(self, report: Arrival) -> tuple[int, bool]:
        body = report[0][1]
        count = count_records(body[RECORDS_START:])
        self._stats.reads += count
        return count, len(body) > 2 and body[2] != 0

    def decode(self, report: Arrival, watched: float) -> Batch:
        batch, intact = decode_batch(report, watched)
        if not intact:
            self._stats.malformed += 1
        return batch


def _records(link: NurLink, frame: Frame) -> list[TagRead]:
    if frame.status:
        return []
    arrival = Arrival(frame, time.time(), link.meaning)
    if frame.code == inventory.FETCH_IDS.code:
        tags = [arrival.sighting(fields) for fields in inventory.FETCH_IDS.parse_reply(frame)]
    else:
        tags, intact = arrival.records(2)
        link.stats.malformed += not intact
    link.stats.reads += len(tags)
    return tags


async def _run(link: NurLink, request: Request[InventorySummary]) -> InventorySummary:
    frame = await link.exchange(request, Status.NO_TAG, Status.BUFFER_FULL)
    if frame.status == Status.BUFFER_FULL:
        log.warning("%s: the reader's tag buffer is full; a stream has no such limit", link.label)
    return (
        request.command.parse_reply(frame) if frame.payload or not frame.status else _NOTHING_FOUND
    )


async def _take_all(link: NurLink, request: Request[Any]) -> list[TagRead]:
    tags = []
    for _ in range(_MAX_FETCHES):
        frame = await link.exchange(request, Status.NO_TAG)
        tags += _records(link, frame)
        if len(frame.body) + 2 + MAX_RECORD_SIZE <= MAX_LENGTH:  # another record would have fitted
            break
    return tags


async def run_inventory(link: NurLink, options: InventoryOptions) -> list[TagRead]:
    plan = Plan(link, options)
    async with link.operation():
        await plan.prepare()
        await link.send(inventory.CLEAR_BUFFER())
        summary = await _run(link, plan.request(stream=False))
        tags = await _take_all(link, inventory.TAKE_TAGS())
    full = link.capabilities and summary.tags_in_buffer == link.capabilities.tag_buffer_size
    if (missing := (summary.tags_found if full else summary.tags_in_buffer) - len(tags)) > 0:
        link.stats.drops += missing
        log.warning("%s: %d tags were found but not delivered; use a stream", link.label, missing)
    return tags


class Buffer:
    """`reader.buffer`: the steps of `inventory`, for gathering several runs in the reader."""

    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def run(self, **options: Any) -> InventorySummary:
        """Add the tags in the field to the buffer. The options are `inventory`'s, less `read`."""
        if "read" in options:
            raise ValueError("read must be set with buffer.set_read(), since it outlasts a run")
        plan = Plan(self._link, InventoryOptions(**options))
        async with self._link.operation():
            return await _run(self._link, plan.request(stream=False))

    async def run_again(self) -> InventorySummary:
        """Repeat the last extended inventory, with the filters that the reader remembers."""
        async with self._link.operation():
            return await _run(self._link, inventory.INVENTORY_EX_AGAIN())

    async def fetch(self, *, clear: bool = True, metadata: bool = True) -> list[TagRead]:
        """The buffer's tags. Without `metadata` they have only EPC and antenna.

        Without `clear`, only those that fit one reply come: about 320.
        """
        keep = inventory.FETCH_TAGS if metadata else inventory.FETCH_IDS
        take = inventory.TAKE_TAGS if metadata else inventory.TAKE_IDS
        async with self._link.operation():
            if clear:
                return await _take_all(self._link, take())
            return _records(self._link, await self._link.exchange(keep(), Status.NO_TAG))

    async def fetch_one(self, index: int, *, metadata: bool = True) -> TagRead | None:
        """The tag at `index`, or `None` if the buffer is empty."""
        request = (inventory.FETCH_TAG if metadata else inventory.FETCH_ID)(index=index)
        async with self._link.operation():
            tags = _records(self._link, await self._link.exchange(request, Status.NO_TAG))
        return tags[0] if tags else None

    async def clear(self) -> None:
        """Empty the buffer."""
        await self._link.call(inventory.CLEAR_BUFFER())

    async def get_read(self) -> InventoryRead | XtidRead | None:
        """What every inventory reads from each tag, or `None` if that is off."""
        config = await self._link.call(inventory.GET_INVENTORY_READ())
        data_only = bool(config["kind"] & ReadKind.DATA_ONLY)
        if not config["on"]:
            return None
        if config["kind"] & ReadKind.EPC_AND_XTID:
            return XtidRead(bool(config["kind"] & XTID_WITH_HEADER), data_only)
        return InventoryRead(config["bank"], config["address"], config["words"], data_only)

    async def set_read(self, read: ReadOption | XtidRead | None) -> None:
        """Make every inventory, triggered ones too, read this. `None` turns it off."""
        chosen = read if isinstance(read, XtidRead) else gen2.read_option(read)
        request = read_request(chosen) if chosen else READ_OFF
        self._link.require(request.command.feature, "inventory + read")
        async with self._link.operation():
            await self._link.configure_read(request)
            self._link.wanted_read = request

    async def resume_read(self) -> None:
        """Turn inventory + read on again, with the parameters that the reader still holds."""
        link = self._link
        link.require(inventory.SWITCH_INVENTORY_READ.feature, "inventory + read")
        async with link.operation():
            await link.send(inventory.SWITCH_INVENTORY_READ(on=True))
            held = await link.send(inventory.GET_INVENTORY_READ())
            link.wanted_read = inventory.SET_INVENTORY_READ(**held)
            await link.configure_read(link.wanted_read)
