"""Counting stock, and comparing it with a list."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._tasks import cancel_and_wait
from nur_async.core.reader import Reader
from nur_async.errors import CommandTimeout, ConnectionLost
from nur_async.gen2 import Select, TagRead
from nur_async.services.tags.lists import ListRow, object_key
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.selections import SelectionStream
from nur_async.services.tags.survey import EpcAndTid, distinct, has_whole_serial, list_tags

MAX_COUNTED_TAGS = 1_000_000
_TID_PAUSE = 0.05
_TURN_SECONDS = 0.5
_LINK_LOST = "the link to the reader was lost during the count; count again"

log = logging.getLogger("nur_async.tags")

Status: TypeAlias = Literal["found", "missing", "unexpected"]


@dataclass(frozen=True, slots=True)
class CountedTag:
    """A tag that was read, or one on the list that was not."""

    status: Status | None
    """`None` without a list."""
    epc: bytes | None
    gtin: str | None = None
    serial: str | None = None
    sscc: str | None = None
    uri: str | None = None
    tid: bytes | None = None
    reads: int = 0
    peak_rssi: int | None = None
    antennas: tuple[int, ...] = ()
    row: int | None = None
    """Its row in the list."""


@dataclass(frozen=True, slots=True)
class GtinTotal:
    """How many tags of one product were read. The last four fields are `None` without a list."""

    gtin: str | None
    """`None` for the total of all tags that have no GTIN."""
    count: int
    expected: int | None = None
    found: int | None = None
    missing: int | None = None
    unexpected: int | None = None


@dataclass(frozen=True)
class StockCount:
    """The result of `count_tags`."""

    tags: list[CountedTag]
    """Those read, by EPC, and then the missing ones in the list's order."""
    totals: list[GtinTotal]
    """By GTIN. A list's quantities show as missing only here, since they name no tags."""
    blind_seconds: float = 0.0
    """For how long the reader was away in mid-count, so that tags may have been missed."""


@dataclass(slots=True)
class _Seen:
    first: TagRead
    antennas: set[int]
    reads: int = 0
    peak_rssi: int | None = None


class _Tally:
    def __init__(self) -> None:
        self.seen: dict[EpcAndTid, _Seen] = {}

    def add(self, read: TagRead, tid: bytes) -> None:
        if (seen := self.seen.get(key := (read.epc, tid))) is None:
            if len(self.seen) == MAX_COUNTED_TAGS:
                raise ValueError(f"a count holds at most {MAX_COUNTED_TAGS:,} tags; count in parts")
            seen = self.seen[key] = _Seen(read, set())
        seen.reads += 1
        if read.antenna is not None:
            seen.antennas.add(read.antenna)
        if read.rssi is not None and (seen.peak_rssi is None or read.rssi > seen.peak_rssi):
            seen.peak_rssi = read.rssi

    def tags(self, pc_words: PcWords) -> list[tuple[CountedTag, Hashable]]:
        """Return each tag with the key by which it is matched to a list."""
        tags: list[tuple[CountedTag, Hashable]] = []
        for epc, tid in distinct(self.seen):
            seen = self.seen[epc, tid]
            tag = CountedTag(
                None,
                epc,
                tid=tid if has_whole_serial(tid) else None,
                reads=seen.reads,
                peak_rssi=seen.peak_rssi,
                antennas=tuple(sorted(seen.antennas)),
            )
            if gs1 := pc_words.decode(seen.first):
                tag = replace(tag, gtin=gs1.gtin, serial=gs1.serial, sscc=gs1.sscc, uri=gs1.uri)
            tags.append((tag, object_key(gs1) if gs1 else epc))
        return tags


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
    rows = None if expected is None else list(expected)
    if not all(isinstance(row, ListRow) for row in rows or ()):
        raise ValueError("expected must be the rows that read_list gives")
    selects = [select] if isinstance(select, Select) else list(select or ())
    if not all(isinstance(each, Select) for each in selects):
        raise ValueError("select must be a Select, or a list of them")
    tally, pc_words, stop = _Tally(), PcWords(), stop or asyncio.Event()

    def take(reads: Iterable[tuple[TagRead, bytes]]) -> None:
        before = len(tally.seen)
        for read, tid in reads:
            tally.add(read, tid)
        if progress and len(tally.seen) > before:
            progress(len(tally.seen))

    await pc_words.find_iso_tags(reader)
    blind_before = reader.stats.blind_seconds
    await (_read_with_tids if by_tid else _read_epcs)(reader, selects, duration, stop, take)
    await _require_answer(reader)
    blind = reader.stats.blind_seconds - blind_before
    await pc_words.find_iso_tags(reader)
    tags = tally.tags(pc_words)
    if by_tid and (unnamed := sum(tag.tid is None for tag, _ in tags)):
        log.warning(
            "no serial number could be read from the TID for %d of the tags, "
            "so others with the same EPC may be uncounted",
            unnamed,
        )
    result = _totalled(tags) if rows is None else _compared(tags, rows)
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


def _in_order(gtins: Iterable[str | None]) -> list[str | None]:
    return sorted(gtins, key=lambda gtin: (gtin is None, gtin))


def _totalled(read: list[tuple[CountedTag, Hashable]]) -> StockCount:
    tags = [tag for tag, _ in read]
    counts = Counter(tag.gtin for tag in tags)
    return StockCount(tags, [GtinTotal(gtin, counts[gtin]) for gtin in _in_order(counts)])


def _compared(read: list[tuple[CountedTag, Hashable]], rows: list[ListRow]) -> StockCount:
    unseen = {object_key(row): row for row in rows if row.is_one_tag}
    # An EPC in hex is also found on a tag for which it has no GS1 meaning.
    keys_by_epc = {row.epc: key for key, row in unseen.items() if row.epc}
    quantities: Counter[str | None] = Counter()
    for row in rows:
        if not row.is_one_tag:
            quantities[row.gtin] += row.quantity
    tags = []
    for tag, key in read:
        if listed := unseen.pop(keys_by_epc.get(tag.epc or b"", key), None):
            tags.append(replace(tag, status="found", row=listed.row))
        elif quantities.get(tag.gtin):
            quantities[tag.gtin] -= 1
            tags.append(replace(tag, status="found"))
        else:
            tags.append(replace(tag, status="unexpected"))
    tags += [
        CountedTag("missing", row.epc, row.gtin, row.serial, row.sscc, row.uri, row=row.row)
        for row in unseen.values()
    ]
    return StockCount(tags, _totals(tags, quantities))


def _totals(tags: list[CountedTag], missing_by_quantity: Counter[str | None]) -> list[GtinTotal]:
    counts = Counter((tag.gtin, tag.status) for tag in tags)
    totals = []
    for gtin in _in_order({tag.gtin for tag in tags} | missing_by_quantity.keys()):
        found, unexpected = counts[gtin, "found"], counts[gtin, "unexpected"]
        missing = counts[gtin, "missing"] + missing_by_quantity[gtin]
        totals.append(
            GtinTotal(
                gtin,
                count=found + unexpected,
                expected=found + missing,
                found=found,
                missing=missing,
                unexpected=unexpected,
            )
        )
    return totals
