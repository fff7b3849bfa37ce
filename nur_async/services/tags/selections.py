"""Inventories and streams of the tags that match any of several selections.

A reader that can combine the selections does so. On any other, a stream compares EPCs in the host,
and selections on other memory take turns at the reader.
"""

import asyncio
import contextlib
import inspect
import itertools
import math
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from typing import Any, Self, TypeAlias

from nur_async._tasks import cancel_and_wait, now
from nur_async.core.base import link_behind
from nur_async.core.reader import Reader
from nur_async.core.stream import InventoryStream
from nur_async.drivers.table import abilities_of
from nur_async.gen2 import EPC_BIT_ADDRESS, Bank, Filter, FilterAction, Select, TagRead

_TURN_SECONDS = 0.25
_LEAST_SLEEP = 0.001
_LONGEST_FIRST_ROUND = 10.0
_MAX_FILTER_BITS = 255  # what one Gen2 Select command holds

_Options: TypeAlias = dict[str, Any]


async def inventory_any(reader: Reader, selects: Sequence[Select], **options: Any) -> list[TagRead]:
    """Run `reader.inventory(**options)` for the tags that match any of `selects`, or for all."""
    if combined := _combine(reader, reader.inventory, selects):
        return await reader.inventory(**combined, **options)
    tags: list[TagRead] = []
    for select in selects:
        listed = Counter((tag.epc, tag.antenna, tag.data) for tag in tags)
        for tag in await reader.inventory(select=select, **options):
            listed[tag.epc, tag.antenna, tag.data] -= 1
            if listed[tag.epc, tag.antenna, tag.data] < 0:  # else an earlier selection had it
                tags.append(tag)
    return tags


class SelectionStream:
    """`reader.inventory_stream(**options)` for any of `selects`. It gives lists of reads.

    It ends after `duration` seconds of reading. Selections that take turns share that time equally,
    in turns of at most `longest_turn` seconds, so each gets a turn however short the time is.
    A restart may land on any antenna, so a turn goes on until each of `antennas` has had a round.
    `after_turn` is called when a turn has ended, and may raise to end the stream.
    """

    def __init__(
        self,
        reader: Reader,
        selects: Sequence[Select],
        *,
        duration: float | None = None,
        longest_turn: float = _TURN_SECONDS,
        after_turn: Callable[[], None] | None = None,
        antennas: Sequence[int] = (),
        **options: Any,
    ) -> None:
        self._reader, self._options, self._after_turn = reader, options, after_turn
        self._host_selects: Sequence[Select] = ()
        if combined := _combine(reader, reader.inventory_stream, selects):
            turns = [combined]
        elif all(map(is_on_epc, selects)):
            turns, self._host_selects = [{}], selects
        else:
            turns = [{"select": select} for select in selects]
        self._selections, self._duration = turns, math.inf if duration is None else duration
        self._turns, self._turn_seconds = _schedule(len(turns), duration, longest_turn)
        self._present = next(self._turns)
        self._stream = self._make_stream()
        self._antennas = set(antennas)
        self._link = link_behind(reader) if len(antennas) > 1 else None
        self._unserved = set(range(len(turns)))
        self._longest_round: float | None = None
        self._ends_at = math.inf
        self._turn = contextlib.AsyncExitStack()
        self._stopped = False

    @property
    def takes_turns(self) -> bool:
        return len(self._selections) > 1

    @property
    def has_served_all(self) -> bool:
        """Whether each selection has had a round on each antenna, as far as the reader tells."""
        return not self._unserved

    async def __aenter__(self) -> Self:
        self._ends_at = now() + self._duration
        await self._begin_turn()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._turn.aclose()

    async def stop(self) -> None:
        """End the iteration, after the reads that have already come."""
        self._stopped = True
        await self._stream.stop()

    async def __aiter__(self) -> AsyncGenerator[list[TagRead], None]:
        while True:
            unheard = set(self._antennas)
            async for batch in self._stream.batches():
                if unheard:
                    unheard.difference_update(tag.antenna for tag in batch.tags)
                yield matching(batch.tags, self._host_selects)
            self._note_turn(has_heard_all=not unheard)
            await self._turn.aclose()
            if self._after_turn:
                self._after_turn()
            if self._stopped or (following := next(self._turns, None)) is None:
                return
            # Turns that waited for the antennas have used up the time of later ones.
            if following == 0 and now() >= self._ends_at:
                return
            self._present = following
            self._stream = self._make_stream()
            await self._begin_turn()

    def _make_stream(
        self,
    ) -> InventoryStream:
        return self._reader.inventory_stream(**self._selections[self._present], **self._options)

    @property
    def _hears_every_round(self) -> bool:
        return abilities_of(self._reader).reports_empty_rounds

    def _note_turn(self, has_heard_all: bool) -> None:
        clock = self._link.machine.clock if self._link else None
        self._longest_round = (clock and clock.longest_round) or self._longest_round
        # A reader that reports no round at all may be of a kind that is silent over an empty field.
        may_be_silent = not clock or not (clock.rounds or self._hears_every_round)
        if has_heard_all or may_be_silent or (clock and clock.rounds >= len(self._antennas)):
            self._unserved.discard(self._present)

    async def _begin_turn(self) -> None:
        await self._turn.enter_async_context(self._stream)
        if self._turn_seconds is not None:
            timer = asyncio.create_task(self._end_turn_after(self._turn_seconds))
            self._turn.push_async_callback(cancel_and_wait, timer)

    async def _end_turn_after(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        if self.takes_turns:
            await self._wait_for_antennas()
        await self._stream.stop()

    async def _wait_for_antennas(self) -> None:
        if not self._link:
            return
        clock, antennas = self._link.machine.clock, len(self._antennas)
        if self._hears_every_round and not self._longest_round:
            # A first round that outlasts a turn would otherwise be cut off in every turn.
            deadline = min(now() + _LONGEST_FIRST_ROUND, self._ends_at)
            while not (clock.longest_round or self._stopped) and now() < deadline:
                await asyncio.sleep(min(_TURN_SECONDS, deadline - now()) + _LEAST_SLEEP)
        if usual := clock.longest_round or self._longest_round:
            deadline = min(now() + 2 * antennas * usual, self._ends_at)
            while clock.rounds < antennas and now() < deadline:
                await asyncio.sleep(min(usual / 4, deadline - now()) + _LEAST_SLEEP)


def matching(tags: list[TagRead], selects: Sequence[Select]) -> list[TagRead]:
    """Return the reads that match any of these selections on the EPC, or all if there is none."""
    if not selects:
        return tags
    return [tag for tag in tags if any(_matches(tag.epc, select) for select in selects)]


def _combine(
    reader: Reader, method: Callable[..., object], selects: Sequence[Select]
) -> _Options | None:
    """Return the options with which one call of `method` matches any of them, if there are such."""
    if len(selects) < 2:
        return {"select": selects[0] if selects else None}
    if len(selects) > abilities_of(reader).max_selects or not takes_filters(method):
        return None
    if any(select.bits > _MAX_FILTER_BITS for select in selects):
        return None
    first, *rest = selects
    return {"filters": [Filter(first), *(Filter(more, FilterAction.SET_KEEP) for more in rest)]}


def takes_filters(method: Callable[..., object]) -> bool:
    """Check for `filters`, which is no part of `Reader`, so that a user's wrapper may lack it."""
    parameters = inspect.signature(method).parameters.values()
    return any(each.name == "filters" or each.kind is each.VAR_KEYWORD for each in parameters)


def _schedule(
    selections: int, duration: float | None, longest_turn: float
) -> tuple[Iterator[int], float | None]:
    """Return whose turn each is, in order, and the seconds of each."""
    turns = range(selections)
    if selections == 1:
        return iter(turns), duration
    if duration is None or math.isinf(duration):
        return itertools.cycle(turns), longest_turn
    cycles = max(math.ceil(duration / selections / longest_turn), 1)
    return (turn for _ in range(cycles) for turn in turns), duration / cycles / selections


def is_on_epc(select: Select) -> bool:
    return select.bank is Bank.EPC and select.bit_address >= EPC_BIT_ADDRESS


def _matches(epc: bytes, select: Select) -> bool:
    spare = 8 * len(epc) - (select.bit_address - EPC_BIT_ADDRESS) - select.bits
    wanted = int.from_bytes(select.mask) >> -select.bits % 8
    holds_mask = spare >= 0 and int.from_bytes(epc) >> spare & (1 << select.bits) - 1 == wanted
    return holds_mask != select.invert
