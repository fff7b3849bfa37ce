"""Inventories of the tags that match any of several selections, on either family."""

import contextlib
import itertools
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from typing import Any, Self

from nur_async.cli.running import after
from nur_async.core.stream import InventoryStream
from nur_async.drivers.metratec.reader import MetratecReader
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.nur.wire.inventory import MAX_FILTERS
from nur_async.gen2 import EPC_BIT_ADDRESS, Bank, Filter, FilterAction, Select, TagRead

_TURN_SECONDS = 0.25


def _at_once(
    reader: NurReader | MetratecReader, selects: Sequence[Select]
) -> dict[str, Any] | None:
    """The options with which the reader itself matches any of them. metraTec has one mask."""
    if len(selects) < 2:
        return {"select": selects[0] if selects else None}
    if isinstance(reader, MetratecReader):
        return None
    if len(selects) > MAX_FILTERS:
        raise ValueError(
            f"a NUR reader takes --select at most {MAX_FILTERS} times, not {len(selects)}"
        )
    first, *rest = selects
    return {"filters": [Filter(first), *(Filter(more, FilterAction.SET_KEEP) for more in rest)]}


async def inventory(
    reader: NurReader | MetratecReader, selects: Sequence[Select], **options: Any
) -> list[TagRead]:
    """`reader.inventory(**options)` for the tags that match any of `selects`, or for all."""
    if together := _at_once(reader, selects):
        return await reader.inventory(**together, **options)
    tags: list[TagRead] = []
    for select in selects:
        listed = Counter((tag.epc, tag.antenna, tag.data) for tag in tags)
        for tag in await reader.inventory(select=select, **options):
            listed[tag.epc, tag.antenna, tag.data] -= 1
            if listed[tag.epc, tag.antenna, tag.data] < 0:  # else an earlier selection had it
                tags.append(tag)
    return tags


class Reads:
    """`reader.inventory_stream(**options)` for any of `selects`. It gives lists of reads.

    On metraTec, selections by EPC are applied here, and others take turns at the reader.
    """

    def __init__(
        self, reader: NurReader | MetratecReader, selects: Sequence[Select], **options: Any
    ) -> None:
        self._reader, self._options = reader, options
        self._by_epc: Sequence[Select] = ()
        if together := _at_once(reader, selects):
            turns = [together]
        elif all(s.bank is Bank.EPC and s.bit_address >= EPC_BIT_ADDRESS for s in selects):
            turns, self._by_epc = [{}], selects
        else:
            turns = [{"select": select} for select in selects]
        self._turns = itertools.cycle(turns)
        self._turn_seconds = _TURN_SECONDS if len(turns) > 1 else None
        self._stream = self._next_stream()
        self._turn = contextlib.AsyncExitStack()
        self._stopped = False

    async def __aenter__(self) -> Self:
        await self._begin_turn()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._turn.aclose()

    async def stop(self) -> None:
        """End the iteration, after the reads that have already come."""
        self._stopped = True
        await self._stream.stop()

    async def __aiter__(self) -> AsyncIterator[list[TagRead]]:
        while True:
            async for batch in self._stream.batches():
                yield self._wanted(batch.tags)
            if self._stopped or not self._turn_seconds:
                return
            await self._turn.aclose()
            self._stream = self._next_stream()
            await self._begin_turn()

    async def _begin_turn(self) -> None:
        await self._turn.enter_async_context(self._stream)
        await self._turn.enter_async_context(after(self._turn_seconds, self._stream.stop))

    def _next_stream(self) -> InventoryStream:
        return self._reader.inventory_stream(**next(self._turns), **self._options)

    def _wanted(self, tags: list[TagRead]) -> list[TagRead]:
        if not self._by_epc:
            return tags
        return [tag for tag in tags if any(_matches(tag.epc, select) for select in self._by_epc)]


def _matches(epc: bytes, select: Select) -> bool:
    spare = 8 * len(epc) - (select.bit_address - EPC_BIT_ADDRESS) - select.bits
    wanted = int.from_bytes(select.mask) >> -select.bits % 8
    return spare >= 0 and int.from_bytes(epc) >> spare & (1 << select.bits) - 1 == wanted
