"""Counting stock with one reader, several, a fleet or a recording."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, replace
from typing import TypeAlias

from nur_async._checks import typed
from nur_async._tasks import cancel_and_wait
from nur_async._text import printable
from nur_async.core.configure import override
from nur_async.core.reader import Reader
from nur_async.core.settings import Search
from nur_async.errors import ConnectionLost, HardwareError, NurError, UnsupportedError
from nur_async.gen2 import Select, TagRead
from nur_async.services.fleet import Fleet, merged_of
from nur_async.services.fleet_member import Member
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tags.comparing import StockCount, Tally, checked_rows, list_problems
from nur_async.services.tags.lists import ListRow
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.reading import (
    Outcome,
    Plan,
    Reading,
    Take,
    checked_selects,
    read_all,
    search_to_lift,
)
from nur_async.services.tags.selections import is_on_epc, matching
from nur_async.services.tracking.feed import BatchSource
from nur_async.services.tracking.replay.captures import RECORDED_FAULT
from nur_async.services.tracking.replay.replay import FileReads, problems_so_far
from nur_async.services.tracking.replay.rows import SummedRead

_FLEET_PATIENCE = 5.0
"""The longest wait for the readers of a fleet that has just been entered."""
_FLEET_PAUSE = 1.0

log = logging.getLogger("nur_async.tags")

Source: TypeAlias = Reader | Iterable[Reader] | Mapping[str, Reader] | Fleet | BatchSource


@dataclass(frozen=True)
class Unopened:
    """Readers by their names, which a count opens and closes, each on its own."""

    names: Iterable[str]
    connect: Callable[[str], AbstractAsyncContextManager[Reader]]


@typed
async def count_tags(
    reader: Source,
    duration: float,
    *,
    expected: Iterable[ListRow] | None = None,
    select: Select | Iterable[Select] | None = None,
    by_tid: bool = False,
    session: int | None = None,
    q: int | None = None,
    stop: asyncio.Event | None = None,
    progress: Callable[[int], None] | None = None,
) -> StockCount:
    """Read for `duration` seconds, and compare what answered with `expected`, from `read_list`.

    `reader` is an open reader, a list or a mapping of them, a running `Fleet`, or a `Replay`. The
    count uses session 0 and a Q that suits any number of tags, unless `session` or `q` is given.
    It lifts a reader's filters meanwhile; a fleet's own reading goes on, and keeps them. The
    result's `problems` say why it may be short.

    Tags are told apart by their EPCs. `by_tid` also tells apart those that share one, but reads
    several times more slowly, and logs a warning where it gets no TID. Several selections mean any
    of them. `progress` gets the number of tags so far whenever it grows.

    Setting `stop` ends the count early with what it has; cancelling stops the radio and gives no
    result. Raises `HardwareError` if no antenna could transmit, `ConnectionLost` if the reader is
    away or silent at the end, what else its streams raise, or `ValueError` past 1,000,000 tags.
    Of several readers, one that fails so is only a problem, unless all do.
    """
    plan = Plan(
        duration=duration,
        selects=checked_selects(select),
        by_tid=by_tid,
        session=session,
        q=q,
        stop=stop or asyncio.Event(),
    )
    return await run_count(reader, plan, expected, progress)


async def run_count(
    source: Source | Unopened,
    plan: Plan,
    expected: Iterable[ListRow] | None,
    progress: Callable[[int], None] | None,
) -> StockCount:
    """Do the work of `count_tags`, also for readers that have yet to be opened."""
    rows = None if expected is None else checked_rows(expected)
    pc_words = PcWords()
    tally = Tally(pc_words.decode)

    def take(reads: Iterable[tuple[TagRead, bytes]]) -> None:
        before = len(tally)
        for read, tid in reads:
            tally.add(read, tid)
        if progress and len(tally) > before:
            progress(len(tally))

    problems, blind, _ = await _read_source(source, plan, take, pc_words)
    result = _with_problems(tally.compared_with(rows), problems, expected, plan.by_tid)
    return replace(result, blind_seconds=blind)


def _with_problems(
    result: StockCount, problems: list[str], expected: Iterable[ListRow] | None, by_tid: bool
) -> StockCount:
    if by_tid and (unnamed := sum(tag.tid is None and tag.reads > 0 for tag in result.tags)):
        problems.append(
            f"no serial number could be read from the TID for {unnamed} of the tags, "
            "so others with the same EPC may be uncounted"
        )
        log.warning("%s", problems[-1])
    return replace(result, problems=(*problems, *result.problems, *list_problems(expected)))


def count_files(
    files: Mapping[str | None, FileReads],
    duration: float | None,
    expected: Iterable[ListRow] | None,
    selects: Sequence[Select],
    by_tid: bool = False,
) -> StockCount:
    """Count the tags in recordings or exports, by their names, or in the first seconds of each."""
    _require_on_epc(selects)
    tally, problems, has_reads = Tally(), [], False
    for name, reads in files.items():
        first, has_epcs = None, False
        for read in reads:
            first = read.received_at if first is None else first
            if duration is not None and read.received_at - first > duration:
                break
            has_epcs |= _has_its_epc(read)
            if _has_its_epc(read) and matching([read], selects):
                named = read._replace(reader=name) if name and not read.reader else read
                tid = read.data if by_tid and read.data else b""
                tally.add(named, tid, read.times if isinstance(read, SummedRead) else 1)
        problems += reads.problems
        _require_epcs(first is not None, has_epcs)
        has_reads |= first is not None
    _require_working_reader(has_reads, problems)
    result = tally.compared_with(None if expected is None else checked_rows(expected))
    return _with_problems(result, problems, expected, by_tid)


def _has_its_epc(read: TagRead) -> bool:
    """Return False for a read that asked for a tag's data alone, as a count by TID does too."""
    return bool(read.epc or not read.data)


def _require_epcs(has_reads: bool, has_epcs: bool) -> None:
    if has_reads and not has_epcs:
        raise ValueError("a recording has only the tags' data, and a count needs their EPCs")


def _require_on_epc(selects: Sequence[Select]) -> None:
    if not all(map(is_on_epc, selects)):
        raise ValueError("select must be on the EPC, since a recording has no other memory")


def _require_working_reader(has_reads: bool, problems: Sequence[str]) -> None:
    """Refuse a recording that would list everything as missing because of a fault."""
    if not has_reads and any(RECORDED_FAULT in problem for problem in problems):
        raise HardwareError(f"no tag was read at all: {'; '.join(problems)}")


async def _read_source(
    source: Source | Unopened, plan: Plan, take: Take, pc_words: PcWords
) -> Outcome:
    if isinstance(source, Unopened):
        return await _read_unopened(source, plan, take, pc_words)
    if isinstance(source, Fleet):
        return await _read_fleet(source, plan, take, pc_words)
    if hasattr(source, "inventory_stream"):
        return await read_all(source, plan, take, pc_words)  # type: ignore[arg-type]
    if isinstance(source, BatchSource):
        return await _read_recording(source, plan, take)
    readers = _by_name(source)
    return await _together(
        {name: read_all(one, plan, _named(take, name), pc_words) for name, one in readers.items()}
    )


async def _read_unopened(source: Unopened, plan: Plan, take: Take, pc_words: PcWords) -> Outcome:
    async def read_one(name: str) -> Outcome:
        async with contextlib.AsyncExitStack() as stack:
            try:
                reader = await stack.enter_async_context(source.connect(name))
            except NurError as error:
                if _is_a_mistake(error):
                    raise
                raise _counted_nothing(str(error)) from error
            return await read_all(reader, plan, _named(take, name), pc_words)

    return await _together({name: read_one(name) for name in source.names})


def _counted_nothing(why: str) -> ConnectionLost:
    return ConnectionLost(f"it counted nothing: {why}")


def _is_a_mistake(error: NurError) -> bool:
    """Tell a bad argument, which ends the whole count, from the failure of one reader."""
    return isinstance(error, ValueError | UnsupportedError)


def _by_name(source: object) -> dict[str, Reader]:
    given = source.values() if isinstance(source, Mapping) else source
    readers = list(given) if isinstance(given, Iterable) else []
    if not readers or not all(hasattr(one, "inventory_stream") for one in readers):
        raise ValueError("reader must be an open reader, several of them, a Fleet or a Replay")
    if len(set(map(id, readers))) < len(readers):
        raise ValueError("reader holds the same reader twice")
    if isinstance(source, Mapping):
        return dict(source)
    names = [one.name or f"reader-{number}" for number, one in enumerate(readers, 1)]
    if len(set(names)) < len(names):
        raise ValueError("reader holds two readers of the same name")
    return dict(zip(names, readers, strict=True))


def _named(take: Take, name: str) -> Take:
    return lambda reads: take(
        (read if read.reader == name else read._replace(reader=name), tid) for read, tid in reads
    )


async def _together(parts: Mapping[str, Awaitable[Outcome]]) -> Outcome:
    """Run each reader's part. One that fails leaves the others going."""

    async def attempt(part: Awaitable[Outcome]) -> Outcome | NurError:
        try:
            return await part
        except NurError as error:
            if _is_a_mistake(error):
                raise
            return error

    tasks = [asyncio.create_task(attempt(part)) for part in parts.values()]
    try:
        results = dict(zip(map(printable, parts), await asyncio.gather(*tasks), strict=True))
    finally:
        await cancel_and_wait(*tasks)
    errors = {name: result for name, result in results.items() if isinstance(result, NurError)}
    if len(errors) == len(results):
        first = next(iter(errors.values()))
        first.args = ("; ".join(f"{name}: {error}" for name, error in errors.items()),)
        raise first
    problems = [f"{name}: {error}" for name, error in errors.items()]
    blind = 0.0
    for name, result in results.items():
        if isinstance(result, Outcome):
            problems += [f"{name}: {problem}" for problem in result.problems]
            blind = max(blind, result.blind_seconds)
    return Outcome(problems, blind)


async def _read_recording(source: BatchSource, plan: Plan, take: Take) -> Outcome:
    if plan.by_tid or plan.session is not None or plan.q is not None:
        raise ValueError("by_tid, session and q are for readers, not for a recording")
    _require_on_epc(plan.selects)
    batches, has_reads, has_epcs = source.batches(), False, False
    async for batch in batches:
        if batch.watched > plan.duration or plan.stop.is_set():
            break
        has_reads |= bool(batch.tags)
        has_epcs |= any(map(_has_its_epc, batch.tags))
        take((read, b"") for read in matching(batch.tags, plan.selects) if _has_its_epc(read))
    _require_epcs(has_reads, has_epcs)
    problems = problems_so_far(batches)
    _require_working_reader(has_reads or plan.stop.is_set(), problems)
    return Outcome(problems, 0.0)


async def _read_fleet(fleet: Fleet, plan: Plan, take: Take, pc_words: PcWords) -> Outcome:
    """Count beside a fleet's own reading, which goes on as it is configured.

    Each reader also runs inventories of the count's own: at the start and at the end, each second
    if its stream leaves tags out, and throughout if the fleet's reads cannot tell which are meant.
    """
    if plan.session:
        raise ValueError("session must be 0 with a fleet; ReaderConfig has its readers' own")
    takes_reads = not plan.by_tid and all(map(is_on_epc, plan.selects))
    readings: dict[str | None, Reading] = {}

    async def read_member(member: Member) -> Outcome:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(_until_tried(fleet, member.name), _FLEET_PATIENCE)
        if not (health := member.health()).connected or health.paused:
            why = "it is paused" if health.connected else health.error or "it is not connected"
            raise _counted_nothing(why)
        search = await search_to_lift(member.reader)
        reading = _MemberReading(member, search, plan, _named(take, member.name), pc_words)
        await reading.begin()
        if takes_reads:
            readings[member.name] = reading
            is_partial = _leaves_tags_out(member.config, search)
            await reading.repeat_inventories(_FLEET_PAUSE if is_partial else plan.duration)
            await reading.inventory()
        else:
            await reading.repeat_inventories()
        return await reading.end()

    async def share_reads(source: BatchSource) -> None:
        async for batch in source.batches():
            if reading := readings.get(batch.reader):
                reading.take(matching(batch.tags, plan.selects))

    async with fleet.tee() as tee:
        sharing = asyncio.create_task(share_reads(tee))
        try:
            await asyncio.sleep(0)
            if sharing.done():  # the fleet is not running
                sharing.result()
            if not (members := merged_of(fleet).members):
                raise ValueError("reader is a fleet without readers")
            outcome = await _together({name: read_member(one) for name, one in members.items()})
            if sharing.done():
                sharing.result()
            return outcome
        finally:
            await cancel_and_wait(sharing)


def _leaves_tags_out(config: ReaderConfig, search: Search) -> bool:
    session = search.session if config.session is None else config.session
    options = (config.select, config.filters, config.read, config.target, config.q is not None)
    return bool(session or search.thorough or any(options))


class _MemberReading(Reading):
    """The part of a fleet's reader. Its filters are lifted only while its stream is held off."""

    def __init__(
        self, member: Member, search: Search, plan: Plan, take: Take, pc_words: PcWords
    ) -> None:
        super().__init__(member.reader, search, plan, take, pc_words)
        self._member = member

    async def inventory(self) -> None:
        if self._member.health().paused:
            self._problems.append("it was paused during the count, so tags may have been missed")
        elif lifted := self._search.thorough:
            async with self._member.held(), override(self._reader, lifted):
                await super().inventory()
        else:
            await super().inventory()


async def _until_tried(fleet: Fleet, name: str) -> None:
    async for health in fleet.health_changes():
        if health.name == name and (health.connected or health.error):
            return
