"""Counting stock with a reader."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeAlias

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._tasks import cancel_and_wait
from nur_async.core.reader import Reader
from nur_async.errors import CommandTimeout, ConnectionLost
from nur_async.gen2 import Select, TagRead
from nur_async.services.tags.comparing import StockCount, Tally, checked_rows
from nur_async.services.tags.lists import ListRow
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.selections import SelectionStream
from nur_async.services.tags.survey import list_tags

_TID_PAUSE = 0.05
_TURN_SECONDS = 0.5
_LINK_LOST = "the link to the reader was lost during the count; count again"

log = logging.getLogger("nur_async.tags")


@typed
async def count_tags(
    reader: Reader,
    duration: float,
    *,
    expected: Iterable[ListRow] | None = None,
    select: Select | Iterable[Select] | None = None,
    by_tid: bool = False,
    stop: asyncio.Event | None = None,
    progress: Callable[[int], None] | None = None,
) -> StockCount:
    """Read for `duration` seconds, and compare what answered with `expected`, from `read_list`.

    Tags are told apart by their EPCs. `by_tid` also tells apart those that share one, but reads
    several times more slowly, and logs a warning where it gets no TID. Several selections mean any
    of them. `progress` gets the number of tags so far whenever it grows.

    Setting `stop` ends the count early with what it has; cancelling stops the radio and gives no
    result. Raises `ConnectionLost` if the reader is away or silent at the end, what else its
    streams raise, or `ValueError` past 1,000,000 tags.
    """
    check.seconds("duration", duration)
    rows = None if expected is None else checked_rows(expected)
    selects = [select] if isinstance(select, Select) else list(select or ())
    if not all(isinstance(each, Select) for each in selects):
        raise ValueError("select must be a Select, or a list of them")
    pc_words, stop = PcWords(), stop or asyncio.Event()
    tally = Tally(pc_words.decode)

    def take(reads: Iterable[tuple[TagRead, bytes]]) -> None:
        before = len(tally)
        for read, tid in reads:
            tally.add(read, tid)
        if progress and len(tally) > before:
            progress(len(tally))

    await pc_words.find_iso_tags(reader)
    blind_before = reader.stats.blind_seconds
    await (_read_with_tids if by_tid else _read_epcs)(reader, selects, duration, stop, take)
    await _require_answer(reader)
    blind = reader.stats.blind_seconds - blind_before
    await pc_words.find_iso_tags(reader)
    result = tally.compared_with(rows)
    if by_tid and (unnamed := sum(tag.tid is None and tag.reads > 0 for tag in result.tags)):
        log.warning(
            "no serial number could be read from the TID for %d of the tags, "
            "so others with the same EPC may be uncounted",
            unnamed,
        )
    return replace(result, blind_seconds=blind)


async def _require_answer(reader: Reader) -> None:
    """Ping the reader, since a link that died silently looks like an empty field."""
    try:
        await reader.ping()
    except CommandTimeout as error:
        raise ConnectionLost(_LINK_LOST) from error


_Take: TypeAlias = Callable[[Iterable[tuple[TagRead, bytes]]], None]


async def _read_with_tids(
    reader: Reader, selects: list[Select], duration: float, stop: asyncio.Event, take: _Take
) -> None:
    clock = asyncio.get_running_loop().time
    end = clock() + duration
    while clock() < end and not stop.is_set():
        for select in selects or (None,):
            take(await list_tags(reader, select))
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(stop.wait(), _TID_PAUSE)


async def _read_epcs(
    reader: Reader, selects: list[Select], duration: float, stop: asyncio.Event, take: _Take
) -> None:
    if stop.is_set():
        return

    def require_link() -> None:
        # A list of missing tags would be a lie if the reader was away.
        if not reader.connected:
            raise ConnectionLost(_LINK_LOST)

    stream = SelectionStream(
        reader, selects, duration=duration, longest_turn=_TURN_SECONDS, after_turn=require_link
    )

    async def stop_when_asked() -> None:
        await stop.wait()
        await stream.stop()

    async with stream:
        stopper = asyncio.create_task(stop_when_asked())
        try:
            async for reads in stream:
                take((read, b"") for read in reads)
        finally:
            await cancel_and_wait(stopper)
