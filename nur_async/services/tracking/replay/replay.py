"""A recording as a source of reads and batches, in its own time."""

import asyncio
import functools
import heapq
import logging
import os
import re
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Self, TypeAlias

from nur_async import _checks as check
from nur_async._tasks import now
from nur_async._text import open_text, printable
from nur_async.core.capture import FORMAT, bounded_lines
from nur_async.gen2 import Batch, TagRead
from nur_async.services.tables.header import NoHeaderError
from nur_async.services.tables.names import checked_columns
from nur_async.services.tracking.clock import RecordedBatch, recorded
from nur_async.services.tracking.replay.captures import capture_batches
from nur_async.services.tracking.replay.logs import NEEDS_TIDS, ReadLog, Skip

Path: TypeAlias = str | os.PathLike[str]
Parser: TypeAlias = Callable[[str | None, Skip, Callable[[str], None]], Iterator[RecordedBatch]]
"""Gives a file's batches under a reader's name, and reports skipped lines and other problems."""
Problems: TypeAlias = dict[tuple[str, str], str]
"""Sentences that say why reads may be missing, by their file and their subject."""

_LINES_TO_TELL_FORMAT = 20
_WARNINGS = 10
_MOST_PROBLEMS = 100
_LONGEST_TURN = 1.5  # a shorter gap may be one round, in which a live run has no heartbeat
_MOST_HEARTBEATS = 2000  # in one gap; every timeout has run out long before
_LONGEST_WAIT = 60.0
_BATCHES_PER_TURN = 50

log = logging.getLogger("nur_async.replay")


class Replay:
    """`Presence(Replay("door.jsonl"))` gives the events of the run that was recorded.

    `path` is a capture of any family, or a read log of `nur stream` or of another tool. A
    mapping of readers' names to paths plays several together, like a fleet. `speed` is 1 for the
    recording's own pace, and `None` for as fast as possible; the events are the same. `columns`
    maps a log's field, such as `time` or `rssi`, to its header, its column's number from 1, or
    `None` to leave it unread. `sheet` names a workbook's sheet, if several hold a log.

    `async for` gives each read once. Cancelling a wait loses nothing. A file that is missing raises
    `OSError`, and one that is no recording `ValueError`. A damaged line is skipped with a warning,
    and iterating raises `ValueError` if that leaves nothing.
    """

    def __init__(
        self,
        path: Path | Mapping[str, Path],
        *,
        speed: float | None = None,
        columns: Mapping[str, str | int | None] | None = None,
        sheet: str | None = None,
    ) -> None:
        if speed is not None and not check.number("speed", speed, 0):
            raise ValueError("speed must be more than 0, or None for as fast as possible")
        named: Iterable[tuple[str | None, Path]]
        named = path.items() if isinstance(path, Mapping) else [(None, path)]
        self._files = [(_parser_for(file, columns, sheet), file, name) for name, file in named]
        if not self._files or not all(isinstance(name, str | None) for name, _ in named):
            raise ValueError("path must be a file, or map readers' names to files")
        self._speed = speed
        self._own_batches = self.batches()
        self._ready: deque[TagRead] = deque()
        self._turn = asyncio.Lock()

    def batches(self, *, heartbeat: float | None = None) -> AsyncIterator[Batch]:
        """Play the batches from the start, as `InventoryStream.batches` gave them."""
        if heartbeat is not None:
            check.seconds("heartbeat", heartbeat)
        problems: Problems = {}
        files = (
            _with_heartbeats(_parse_with_warnings(parse, path, name, problems), heartbeat)
            for parse, path, name in self._files
        )
        return _Player(heapq.merge(*files, key=lambda batch: batch.at), self._speed, problems)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        self._ready.clear()
        self._own_batches = _Player(iter(()), None, {})  # which lets the files close

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> TagRead:
        async with self._turn:
            while not self._ready:
                self._ready += (await anext(self._own_batches)).tags
            return self._ready.popleft()


def problems_so_far(batches: AsyncIterator[Batch]) -> list[str]:
    """Return why reads may be missing from what these batches gave, if they are a replay's."""
    return _sentences(batches.problems) if isinstance(batches, _Player) else []


def _sentences(problems: Problems) -> list[str]:
    """Leave out what was said of "an antenna", if the same was said of it by its number."""
    texts = problems.values()
    vague = {same for text in texts if (same := re.sub(r"antenna \d+", "an antenna", text)) != text}
    return [text for text in texts if text not in vague]


class FileReads:
    """Every read of a capture, a log or a handheld's export, which need have no times.

    A log's times are read only `with_times`, and a warning says if it has none. With `by_tid`,
    a file is refused unless its reads' `data` are TIDs.
    """

    def __init__(
        self,
        path: Path,
        *,
        columns: Mapping[str, str | int | None] | None = None,
        sheet: str | None = None,
        with_times: bool = False,
        by_tid: bool = False,
    ) -> None:
        self._path = path
        self._parse = _parser_for(path, columns, sheet, needs_time=False, by_tid=by_tid)
        self._problems: Problems = {}
        if with_times:
            try:
                self._parse = _parser_for(path, columns, sheet, by_tid=by_tid)
            except ValueError:
                log.warning("%s has no clear times, so all of it is counted", printable(str(path)))

    @property
    def problems(self) -> list[str]:
        """Why reads may be missing from those so far: skipped lines, and a capture's faults."""
        return _sentences(self._problems)

    def __iter__(self) -> Iterator[TagRead]:
        self._problems = {}
        for batch in _parse_with_warnings(self._parse, self._path, None, self._problems):
            yield from batch.tags


def _parser_for(
    path: object,
    columns: object,
    sheet: str | None = None,
    *,
    needs_time: bool = True,
    by_tid: bool = False,
) -> Parser:
    chosen = checked_columns(columns)
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file's path, not {path!r}")
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(printable(f"{path} is not a file, which a replay must be able to reread"))
    with open_text(path, errors="replace") as file:
        if any(
            f'"{FORMAT}"' in line for line in islice(bounded_lines(file), _LINES_TO_TELL_FORMAT)
        ):
            if by_tid:
                raise ValueError(printable(f"{path}: {NEEDS_TIDS}, which a capture does not have"))
            return functools.partial(capture_batches, path)
    try:
        read_log = ReadLog(path, chosen, sheet, needs_time=needs_time, by_tid=by_tid)
    except NoHeaderError as error:
        raise ValueError(
            printable(f"{path} is neither a capture nor a read log: {error}")
        ) from None
    except ValueError as error:
        raise ValueError(printable(f"{path}: {error}")) from None
    return read_log.batches


def _parse_with_warnings(
    parse: Parser, path: Path, name: str | None, problems: Problems
) -> Iterator[RecordedBatch]:
    shown, skipped, first_problem = printable(str(path)), 0, ""

    def note(problem: str) -> None:
        if len(problems) < _MOST_PROBLEMS:
            problems[shown, problem[:300]] = f"{shown}: {printable(problem[:300])}"

    def summary() -> str:
        return f"{skipped} lines were skipped, first {first_problem}"

    def skip(number: int, problem: str) -> None:
        nonlocal skipped, first_problem
        skipped += 1
        if skipped <= _WARNINGS:
            problem = printable(problem[:200])
            first_problem = first_problem or f"line {number}: {problem}"
            log.warning("%s: line %d was skipped: %s", shown, number, problem)
        problems[shown, "skipped"] = f"{shown}: {summary()}"

    batches = parse(name, skip, note)
    if (first := next(batches, None)) is not None:
        yield first
        yield from batches
    if skipped and first is None:
        raise ValueError(f"{shown} holds no reads that can be used; {summary()}")
    if skipped > _WARNINGS:
        log.warning("%s: %d lines were skipped in all", shown, skipped)


def _with_heartbeats(
    batches: Iterator[RecordedBatch], heartbeat: float | None
) -> Iterator[RecordedBatch]:
    clocks: dict[str | None, float] = {}
    for batch in batches:
        since = clocks.get(batch.reader, batch.watched)
        clocks[batch.reader] = batch.watched
        gap = batch.watched - since
        if heartbeat and gap > _LONGEST_TURN and batch.follows_silence:
            yield from _synthetic_heartbeats(batch, since, heartbeat)
        if heartbeat or not batch.is_heartbeat:
            yield batch


def _synthetic_heartbeats(
    before: RecordedBatch, since: float, heartbeat: float
) -> Iterator[RecordedBatch]:
    for count in range(1, _MOST_HEARTBEATS + 1):
        watched = since + count * heartbeat
        if watched >= before.watched:
            return
        at = before.at - (before.watched - watched)
        yield recorded(Batch([], reader=before.reader, watched=watched), at, is_heartbeat=True)


class _Player:
    """Hands batches out at their time. Cancelling a wait loses none."""

    def __init__(
        self, batches: Iterator[RecordedBatch], speed: float | None, problems: Problems
    ) -> None:
        self.problems = problems
        self._batches, self._speed = batches, speed
        self._next: RecordedBatch | None = None
        self._recorded_at = self._due = 0.0
        self._count = 0
        self._turn = asyncio.Lock()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Batch:
        async with self._turn:
            batch = self._next = self._next or self._load()
            if self._speed and self._due > now():
                await asyncio.sleep(self._due - now())
            elif self._count % _BATCHES_PER_TURN == 0:
                await asyncio.sleep(0)
            self._next = None
            return batch

    def _load(self) -> RecordedBatch:
        batch = next(self._batches, None)
        if batch is None:
            raise StopAsyncIteration
        if not self._count:
            self._recorded_at, self._due = batch.at, now()
        if self._speed:  # between two runs, or across a step of the clock, there may be days
            self._due += min(max(batch.at - self._recorded_at, 0), _LONGEST_WAIT) / self._speed
        self._recorded_at = batch.at
        self._count += 1
        return batch
