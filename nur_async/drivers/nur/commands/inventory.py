"""Inventories on a NUR reader: once, and step by step through its buffer."""

import logging
import math
import time
from typing import Any, Unpack

from nur_async import gen2
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.keywords import RunOptions
from nur_async.core.options import InventoryOptions
from nur_async.drivers.nur.faults import FAULT_STATUSES
from nur_async.drivers.nur.limits import require_addresses
from nur_async.drivers.nur.link import READ, READ_OFF, NurLink
from nur_async.drivers.nur.plan import InventoryPlan, read_request
from nur_async.drivers.nur.wire import inventory, tag_buffer
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.inventory import (
    XTID_WITH_HEADER,
    InventorySummary,
    ReadKind,
    XtidRead,
)
from nur_async.drivers.nur.wire.notifications import Arrival
from nur_async.drivers.nur.wire.records import MAX_RECORD_SIZE
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.events import ReaderWarning
from nur_async.gen2 import (
    InventoryRead,
    ReadOption,
    TagRead,
)

_MAX_FETCHES = 64
_OLD_FRAME_LIMIT = 8191
"""Headers give this as the longest frame, so an old module may cut a fetch off there."""
_FULL = (Status.BUFFER_FULL, Status.BUFFER_FULL_L2)
_ONE_ANTENNA_A_CALL = (Generation.NUR2, Generation.NUR3)
_SUMMARY_BYTES = 8
_BUFFER_IS_FULL = ReaderWarning(
    "the reader's tag buffer is full, so further tags may be missing; lower the power or "
    "select fewer tags",
    Status.BUFFER_FULL,
)
_NOTHING_FOUND = InventorySummary(0, 0, 0, 0, 0)

log = logging.getLogger("nur_async.inventory")


def _records(link: NurLink, frame: Frame, began: float = math.inf) -> list[TagRead]:
    if frame.status:
        return []
    arrival = Arrival(frame, time.time(), link.record_format, began)
    if frame.code == inventory.FETCH_IDS.code:
        tags = [arrival.sighting(fields) for fields in inventory.FETCH_IDS.parse_reply(frame)]
    else:
        tags, intact = arrival.records(2)
        link.stats.malformed += not intact
    link.stats.reads += len(tags)
    return tags


async def _run_once(link: NurLink, request: Request[InventorySummary]) -> InventorySummary:
    frame = await link.exchange(request, Status.NO_TAG, *_FULL, *FAULT_STATUSES)
    summary = _NOTHING_FOUND
    if len(frame.payload) >= _SUMMARY_BYTES or not frame.status:
        summary = request.command.parse_reply(frame)
    if frame.status in FAULT_STATUSES:
        # The status is the last antenna's alone, and the others may have found tags.
        error = status_error(request.command.name, frame.status)
        if not summary.tags_found:
            raise error
        link.warn(ReaderWarning(str(error), error.status))
    usual_size = link.capabilities and link.capabilities.tag_buffer_size
    if frame.status in _FULL or summary.tags_in_buffer == usual_size:  # else only a fetch tells
        link.warn(_BUFFER_IS_FULL)
    return summary


async def _run(link: NurLink, request: Request[InventorySummary]) -> InventorySummary:
    """Run an inventory on every antenna that is in use."""
    is_extended = request.command.code == inventory.INVENTORY_EX.code
    calls = 1
    if is_extended and generation_of(link.capabilities) in _ONE_ANTENNA_A_CALL:
        calls = max(len(link.antennas_in_use), 1)
    may_end_fault = link.faults.has_fault and "selected_antenna" not in link.baseline
    if may_end_fault:
        await link.read_fault_counters()
    signs = link.conditions.signs
    for _ in range(2):
        runs = [await _run_once(link, request) for _ in range(calls)]
        # The status can hide a fault. The reader's counters show it from their second reading.
        if any(run.rounds for run in runs) or not await link.read_fault_counters():
            break
    if may_end_fault:
        await link.read_fault_counters()
        link.conditions.inventory_succeeded(signs)
    return InventorySummary(
        tags_found=sum(run.tags_found for run in runs),
        tags_in_buffer=max(run.tags_in_buffer for run in runs),
        rounds=sum(run.rounds for run in runs),
        collisions=sum(run.collisions for run in runs),
        q=runs[-1].q,
    )


def _warn_if_full(link: NurLink, tags: list[TagRead]) -> bool:
    sizes = (len(tag.epc) + len(tag.data or b"") for tag in tags)
    if is_full := tag_buffer.is_full(link.capabilities, sizes):
        link.warn(_BUFFER_IS_FULL)
    return is_full


async def _take_all(link: NurLink, request: Request[Any], began: float = math.inf) -> list[TagRead]:
    tags = []
    for _ in range(_MAX_FETCHES):
        frame = await link.exchange(request, Status.NO_TAG)
        tags += _records(link, frame, began)
        if not 0 <= _OLD_FRAME_LIMIT - len(frame.body) < MAX_RECORD_SIZE + 2:
            break
    return tags


async def run_inventory(
    link: NurLink, options: InventoryOptions, antenna: int | None = None
) -> list[TagRead]:
    """Return the tags at the antennas in use, or at one that is enabled."""
    plan = InventoryPlan(link, options)
    async with link.operation():
        if antenna is not None:
            await link.override_setup({"selected_antenna": antenna})
        await plan.prepare()
        await link.send(inventory.CLEAR_BUFFER())
        # Timestamps count from each antenna's turn, and only the first one's time is known.
        is_timed = (
            antenna is not None or len(link.antennas_in_use) == 1
        ) and not link.faults.has_fault
        began = time.time() + link.scheduler.round_trip.seconds / 2 if is_timed else math.inf
        summary = await _run(link, plan.request(stream=False))
        tags = await _take_all(link, inventory.TAKE_TAGS(), began)
    # Over several calls a tag is found more than once, so only a single call's count tells.
    overflowed = _warn_if_full(link, tags) and not plan.extended
    found = summary.tags_found if overflowed else summary.tags_in_buffer
    if (missing := found - len(tags)) > 0:
        link.stats.drops += missing
        log.warning("%s: %d tags were found but not delivered; use a stream", link.label, missing)
    return tags


@namespace
class Buffer:
    """`reader.buffer`: the steps of `inventory`, for gathering several runs in the reader."""

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @typed
    async def run(self, **options: Unpack[RunOptions]) -> InventorySummary:
        """Add the tags in the field to the buffer. The options are `inventory`'s, less `read`.

        The command is 0x31, 0x32 or 0x3B.
        """
        if "read" in options:
            raise ValueError("read must be set with buffer.set_read(), since it outlasts a run")
        plan = InventoryPlan(self._link, InventoryOptions(**options))
        async with self._link.operation():
            return await _run(self._link, plan.request(stream=False))

    async def run_again(self) -> InventorySummary:
        """Repeat the last extended inventory, with the filters that the reader remembers (0x3B)."""
        async with self._link.operation():
            return await _run(self._link, inventory.INVENTORY_EX_AGAIN())

    @typed
    async def fetch(self, *, clear: bool = True, metadata: bool = True) -> list[TagRead]:
        """Return the buffer's tags. Without `metadata` they have only EPC and antenna.

        The command is 0x06 or 0x07.
        """
        keep = inventory.FETCH_TAGS if metadata else inventory.FETCH_IDS
        take = inventory.TAKE_TAGS if metadata else inventory.TAKE_IDS
        async with self._link.operation():
            if clear:
                tags = await _take_all(self._link, take())
            else:
                tags = _records(self._link, await self._link.exchange(keep(), Status.NO_TAG))
        _warn_if_full(self._link, tags)
        return tags

    @typed
    async def fetch_one(self, index: int, *, metadata: bool = True) -> TagRead | None:
        """Return the tag at `index`, or `None` if the buffer is empty (0x06 or 0x07)."""
        request = (inventory.FETCH_TAG if metadata else inventory.FETCH_ID)(index=index)
        async with self._link.operation():
            tags = _records(self._link, await self._link.exchange(request, Status.NO_TAG))
        return tags[0] if tags else None

    async def clear(self) -> None:
        """Empty the buffer (0x05)."""
        await self._link.call(inventory.CLEAR_BUFFER())

    async def get_read(self) -> InventoryRead | XtidRead | None:
        """Return what every inventory reads from each tag, or `None` if that is off (0x41)."""
        config = await self._link.call(inventory.GET_INVENTORY_READ())
        data_only = bool(config["kind"] & ReadKind.DATA_ONLY)
        if not config["on"]:
            return None
        if config["kind"] & ReadKind.EPC_AND_XTID:
            return XtidRead(bool(config["kind"] & XTID_WITH_HEADER), data_only)
        return InventoryRead(config["bank"], config["address"], config["words"], data_only)

    async def set_read(self, read: ReadOption | XtidRead | None) -> None:
        """Make every inventory, triggered ones too, read this (0x41). `None` turns it off."""
        chosen = read if isinstance(read, XtidRead) else gen2.read_option(read)
        require_addresses(self._link, chosen)
        request = read_request(chosen) if chosen else READ_OFF
        self._link.require(request.command.feature, "inventory + read")
        async with self._link.operation():
            await self._link.configure_read(request)
            self._link.desired.remember(READ, request)

    async def resume_read(self) -> None:
        """Turn inventory + read on again, with the parameters that the reader still holds.

        The command is 0x41.
        """
        link = self._link
        link.require(inventory.SWITCH_INVENTORY_READ.feature, "inventory + read")
        async with link.operation():
            await link.send(inventory.SWITCH_INVENTORY_READ(on=True))
            held = await link.send(inventory.GET_INVENTORY_READ())
            request = inventory.SET_INVENTORY_READ(**held)
            await link.configure_read(request)
            link.desired.remember(READ, request)
