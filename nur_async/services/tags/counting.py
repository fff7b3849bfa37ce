"""Counting stock with one reader, several, a fleet or a recording."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._tasks import cancel_and_wait
from nur_async._text import printable
from nur_async.core.configure import family_settings
from nur_async.core.reader import Reader
from nur_async.errors import CommandTimeout, ConnectionLost, HardwareError, NurError
from nur_async.gen2 import Select, TagRead
from nur_async.services.fleet import Fleet
from nur_async.services.tags.comparing import StockCount, Tally, checked_rows, list_problems
from nur_async.services.tags.lists import ListRow
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.reading import Outcome, Plan, Reading, Take, checked_selects, read_all
from nur_async.services.tags.selections import is_on_epc, matching
from nur_async.services.tracking.feed import BatchSource
from nur_async.services.tracking.replay.replay import FileReads, problems_so_far

_FLEET_PATIENCE = 5.0
"""The longest wait for the readers of a fleet that has just been entered."""

log = logging.getLogger("nur_async.tags")

Source: TypeAlias = Reader | Iterable[Reader] | Mapping[str, Reader] | Fleet | BatchSource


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
    It lifts a reader's filters meanwhile, except in a fleet, whose own reading goes on. The
    result's `problems` say why it may be short.

    Tags are told apart by their EPCs. `by_tid` also tells apart those that share one, but reads
    several times more slowly, and logs a warning where it gets no TID. Several selections mean any
    of them. `progress` gets the number of tags so far whenever it grows.

    Setting `stop` ends the count early with what it has; cancelling stops the radio and gives no
    result. Raises `HardwareError` if no antenna could transmit, `ConnectionLost` if the reader is
    away or silent at the end, what else its streams raise, or `ValueError` past 1,000,000 tags.
    Of several readers, one that fails so is only a problem, unless all do.
    """
    check.seconds("duration", duration)
    rows = None if expected is None else checked_rows(expected)
    plan = Plan(
        duration=duration,
        selects=checked_selects(select),
        by_tid=by_tid,
        session=session,
        q=q,
        stop=stop or asyncio.Event(),
    )
    pc_words = PcWords()
    tally = Tally(pc_words.decode)

    def take(reads: Iterable[tuple[TagRead, bytes]]) -> None:
        before = len(tally)
        for read, tid in reads:
            tally.add(read, tid)
        if progress and len(tally) > before:
            progress(len(tally))

    problems, blind, _ = await _read_source(reader, plan, take, pc_words)
    result = tally.compared_with(rows)
    if by_tid and (unnamed := sum(tag.tid is None and tag.reads > 0 for tag in result.tags)):
        problems.append(
            f"no serial number could be read from the TID for {unnamed} of the tags, "
            "so others with the same EPC may be uncounted"
        )
        log.warning("%s", problems[-1])
    return replace(result, blind_seconds=blind, problems=(*problems, *list_problems(expected)))


def count_files(
    files: Mapping[str | None, FileReads],
    duration: float | None,
    expected: Iterable[ListRow] | None,
    selects: Sequence[Select],
) -> StockCount:
    """Count the tags in recordings or exports, by their names, or in the first seconds of each."""
    _require_on_epc(selects)
    tally, problems = Tally(), []
    for name, reads in files.items():
        first = None
        for read in reads:
            first = read.received_at if first is None else first
            if duration is not None and read.received_at - first > duration:
                break
            if matching([read], selects):
                tally.add(read._replace(reader=name) if name and not read.reader else read)
        problems += reads.problems
    result = tally.compared_with(None if expected is None else checked_rows(expected))
    return replace(result, problems=(*problems, *list_problems(expected)))


def _require_on_epc(selects: Sequence[Select]) -> None:
    if not all(map(is_on_epc, selects)):
        raise ValueError("select must be on the EPC, since a recording has no other memory")


async def _read_source(source: Source, plan: Plan, take: Take, pc_words: PcWords) -> Outcome:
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
    """Run each reader's part. One that is away or cannot transmit leaves the others going."""

    async def attempt(part: Awaitable[Outcome]) -> Outcome | NurError:
        try:
            return await part
        except (ConnectionLost, CommandTimeout, HardwareError) as error:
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
    batches = source.batches()
    async for batch in batches:
        if batch.watched > plan.duration or plan.stop.is_set():
            break
        take((read, b"") for read in matching(batch.tags, plan.selects))
    return Outcome(problems_so_far(batches), 0.0)


async def _read_fleet(fleet: Fleet, plan: Plan, take: Take, pc_words: PcWords) -> Outcome:
    """Count beside a fleet's own reading, which goes on as it is configured.

    Its session may keep tags silent. So each reader also runs an inventory in session 0 at the
    start and at the end, and throughout if the fleet's reads cannot tell which tags are meant.
    """
    if plan.session:
        raise ValueError("session must be 0 with a fleet; ReaderConfig has its readers' own")
    takes_reads = not plan.by_tid and all(map(is_on_epc, plan.selects))
    readings: dict[str | None, Reading] = {}

    async def read_member(name: str) -> Outcome:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(_until_tried(fleet, name), _FLEET_PATIENCE)
        if not (health := fleet.health()[name]).connected or health.paused:
            why = "it is paused" if health.connected else health.error or "it is not connected"
            raise ConnectionLost(f"it counted nothing: {why}")
        search = await family_settings(fleet[name]).read_search()
        reading = Reading(fleet[name], search, plan, _named(take, name), pc_words)
        await reading.begin()
        if takes_reads:
            readings[name] = reading
            await reading.inventory()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(plan.stop.wait(), plan.duration)
            await reading.inventory()
        else:
            await reading.repeat_inventories()
        outcome = await reading.end()
        return outcome._replace(problems=[*outcome.problems, *search.filters])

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
            outcome = await _together({name: read_member(name) for name in fleet.health()})
            if sharing.done():
                sharing.result()
            return outcome
        finally:
            await cancel_and_wait(sharing)


async def _until_tried(fleet: Fleet, name: str) -> None:
    async for health in fleet.health_changes():
        if health.name == name and (health.connected or health.error):
            return
