"""Reading every tag in range of one reader for a time, and saying why some may have been missed."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

from nur_async import _checks as check
from nur_async._tasks import cancel_and_wait, now
from nur_async._text import printable
from nur_async.core.configure import family_settings, override
from nur_async.core.options import InventoryOptions
from nur_async.core.reader import Reader
from nur_async.core.settings import Search
from nur_async.drivers.table import abilities_of
from nur_async.errors import CommandTimeout, ConnectionLost
from nur_async.gen2 import EPC_BIT_ADDRESS, Bank, Filter, FilterTarget, Select, TagRead
from nur_async.services.tags.faults import FaultWatch, outage_problem
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.selections import SelectionStream, inventory_any, takes_filters
from nur_async.services.tags.survey import list_tags

_INVENTORY_PAUSE = 0.05
_LEAST_PAUSE = 0.001
_TURN_SECONDS = 0.5
_EVERY_TAG = Select(Bank.EPC, EPC_BIT_ADDRESS, b"")
_LINK_LOST = "the link to the reader was lost during the count; count again"

log = logging.getLogger("nur_async.tags")

Take: TypeAlias = Callable[[Iterable[tuple[TagRead, bytes]]], None]
"""Gets reads, each with as much of its tag's TID as was read."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What to read, and for how long."""

    duration: float
    selects: Sequence[Select] = ()
    by_tid: bool = False
    session: int | None = None
    q: int | None = None
    stop: asyncio.Event = field(default_factory=asyncio.Event)

    def __post_init__(self) -> None:
        check.seconds("duration", self.duration)
        InventoryOptions(session=self.session, q=self.q)  # for its checks
        if self.by_tid and self.session:
            raise ValueError("session must be 0 in a count by TID, which asks each tag repeatedly")


class Outcome(NamedTuple):
    problems: list[str]
    blind_seconds: float
    began: float = 0.0
    """The loop's time when the reading proper began."""


def checked_selects(select: Select | Iterable[Select] | None) -> list[Select]:
    """Return the `select` argument as a list, or raise `ValueError`."""
    selects = [select] if isinstance(select, Select) else list(select or ())
    if not all(isinstance(each, Select) for each in selects):
        raise ValueError("select must be a Select, or a list of them")
    return selects


@contextlib.asynccontextmanager
async def unfiltered(reader: Reader) -> AsyncIterator[Search]:
    """Lift the settings that hide tags until the block ends."""
    search = await search_to_lift(reader)
    async with override(reader, search.thorough):
        yield search


async def search_to_lift(reader: Reader) -> Search:
    """Return how the reader looks for tags, and warn that its filters are to be lifted."""
    search = await family_settings(reader).read_search()
    for sentence in search.filters:
        name = printable(reader.name or reader.url)
        log.warning("%s: %s; that is lifted while tags are looked for", name, sentence)
    return search


async def read_all(reader: Reader, plan: Plan, take: Take, pc_words: PcWords) -> Outcome:
    """Give `take` the reads of a reader that nothing else uses, and leave its settings as found.

    Raises `HardwareError` if no antenna could transmit, and `ConnectionLost` if the reader is away
    at the end.
    """
    async with unfiltered(reader) as search:
        reading = Reading(reader, search, plan, take, pc_words)
        await reading.begin()
        await (reading.repeat_inventories() if plan.by_tid else reading.stream())
        return await reading.end()


class Reading:
    """One reader's part in a count: `begin`, then any ways of reading, and then `end`."""

    def __init__(
        self, reader: Reader, search: Search, plan: Plan, take: Take, pc_words: PcWords
    ) -> None:
        self._reader, self._search, self._plan = reader, search, plan
        self._take, self._pc_words = take, pc_words
        self._faults = FaultWatch(reader, search.antennas)
        self._heard: set[int | None] = set()
        self._problems = list(search.lasting_filters)
        self._before, self._began = reader.stats, now()

    async def begin(self) -> None:
        await self._faults.begin()
        with self._faults.noting_errors():
            await self._pc_words.find_iso_tags(self._reader)

    def take(self, reads: list[TagRead]) -> None:
        self._heard.update(read.antenna for read in reads)
        self._take((read, b"") for read in reads)

    async def stream(self) -> None:
        """Stream until the time is up."""
        reader, plan = self._reader, self._plan
        if plan.stop.is_set():
            return
        stream = SelectionStream(
            reader,
            plan.selects,
            duration=plan.duration,
            longest_turn=_TURN_SECONDS,
            after_turn=self._require_link,
            antennas=self._search.antennas,
            **self._options(plan.session),
        )
        if plan.session:
            await self._reset_flags(plan.session)
        self._began = now()
        async with stream, stopping(plan.stop, stream.stop):
            async for reads in stream:
                self.take(reads)
        if not stream.has_served_all:
            whose = " for each selection" if stream.takes_turns else ""
            self._problems.append(
                f"the time was too short for every antenna to have a turn{whose}; read for longer"
            )

    async def repeat_inventories(self, pause: float = _INVENTORY_PAUSE) -> None:
        """Run single inventories, with `pause` seconds after each, until the time is up."""
        plan = self._plan
        end = now() + plan.duration
        while now() < end and not plan.stop.is_set():
            await self.inventory()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(plan.stop.wait(), min(pause, max(end - now(), _LEAST_PAUSE)))

    async def inventory(self) -> None:
        """Ask every antenna once for each selection, in session 0."""
        reader, plan = self._reader, self._plan
        if not plan.by_tid:
            with self._faults.noting_errors():
                self.take(await inventory_any(reader, plan.selects, **self._options(None)))
            return
        for select in plan.selects or (None,):
            with self._faults.noting_errors():
                tags = await list_tags(reader, select, q=plan.q)
                self._heard.update(tag.read.antenna for tag in tags)
                self._take(tags)

    async def end(self) -> Outcome:
        reader = self._reader
        try:
            await reader.ping()  # a link that died silently looks like an empty field
        except CommandTimeout as error:
            raise ConnectionLost(_LINK_LOST) from error
        stats, before = reader.stats, self._before
        problems = [*await self._faults.problems(self._heard), *dict.fromkeys(self._problems)]
        with self._faults.noting_errors():
            await self._pc_words.find_iso_tags(reader)
        if blind := stats.blind_seconds - before.blind_seconds:
            problems.append(outage_problem(blind))
        if self._plan.session and stats.lost_rounds > before.lost_rounds:
            problems.append(
                f"a round was cut short, and in session {self._plan.session} its tags stay silent; "
                "count again in session 0"
            )
        return Outcome(problems, blind, self._began)

    def _options(self, session: int | None) -> dict[str, Any]:
        """Return the options that differ from the reader's own, which are all a wrapper needs."""
        if session is None and abilities_of(self._reader).has_sessions:
            session = None if self._search.session == 0 else 0
        options = {"session": session, "q": self._plan.q}
        return {name: value for name, value in options.items() if value is not None}

    async def _reset_flags(self, session: int) -> None:
        """Make the tags that were lately read in this session answer again."""
        reader: Any = self._reader
        if abilities_of(reader).max_selects < 2 or not takes_filters(reader.inventory):
            self._problems.append(
                f"in session {session}, tags that were read lately stay silent; use session 0"
            )
            return
        # The Select puts each flag back to A. A tag that missed it answers to B, which does too.
        reset = Filter(_EVERY_TAG, target=FilterTarget(session))
        with self._faults.noting_errors():
            await reader.inventory(session=session, filters=[reset], target="b")

    def _require_link(self) -> None:
        # A list of missing tags would be a lie if the reader was away.
        if not self._reader.connected:
            raise ConnectionLost(_LINK_LOST)


@contextlib.asynccontextmanager
async def stopping(event: asyncio.Event, stop: Callable[[], Any]) -> AsyncIterator[None]:
    """Await `stop()` if the event is set before the block ends."""

    async def stop_when_asked() -> None:
        await event.wait()
        await stop()

    stopper = asyncio.create_task(stop_when_asked())
    try:
        yield
    finally:
        await cancel_and_wait(stopper)
