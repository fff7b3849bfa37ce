"""`nur stream`, `nur inventory` and `nur locate`."""

import contextlib
import math
import sys
from collections.abc import AsyncIterable, AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from nur_async.cli import arguments as args
from nur_async.cli.live import SignalBar, gs1_text, live
from nur_async.cli.output import Format, Lines, Xlsx, chosen, emit, is_pipe, show_rows, workbook
from nur_async.cli.running import after, end_with_pipe, run, tell
from nur_async.cli.tag_table import TagTable
from nur_async.core.configure import family_settings, warn_of_session
from nur_async.core.reader import Reader
from nur_async.core.stream import Stream
from nur_async.drivers.table import DRIVERS, abilities_of
from nur_async.gen2 import PC_ISO_TOGGLE, InventoryRead, Select, TagRead, selection
from nur_async.services.gs1.epc import GS1_FIELDS, gs1_fields
from nur_async.services.tags.faults import FaultWatch
from nur_async.services.tags.finding import stream_every_tag
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.reading import unfiltered
from nur_async.services.tags.selections import SelectionStream, inventory_any

Q = Annotated[
    int | None, typer.Option("--q", metavar="N", help="Give each round 2**N slots; 0 to 15.")
]
Session = Annotated[int | None, typer.Option(metavar="N", help="The Gen2 session, 0 to 3.")]
Rounds = Annotated[
    int | None, typer.Option(metavar="N", help="The number of rounds in each inventory.")
]
Read = Annotated[
    str | None,
    typer.Option(
        "--read",
        metavar="BANK:ADDRESS:WORDS",
        help="Read this from each tag too. Passwords in the reserved bank are printed.",
    ),
]
WithGs1 = Annotated[
    bool,
    typer.Option(
        "--gs1",
        help="Add the GTIN, the serial and the other GS1 fields. On metraTec it also reads the "
        "PC word, unless --read is given.",
    ),
]


class _Rows:
    """Makes reads into rows of output."""

    def __init__(self, with_gs1: bool) -> None:
        self._with_gs1 = with_gs1
        self.pc_words = PcWords()
        self.columns = (*TagRead._fields, *GS1_FIELDS) if with_gs1 else TagRead._fields

    async def prepare(self, reader: Reader, read: InventoryRead | None) -> InventoryRead | None:
        """Return the `read=` option that the rows need."""
        return await self.pc_words.prepare(reader, read) if self._with_gs1 else read

    def of(self, tags: list[TagRead]) -> list[Any]:
        if not self._with_gs1:
            return tags
        return [tag._asdict() | gs1_fields(self.pc_words.decode(tag)) for tag in tags]

    def gs1_cell(self, tag: TagRead) -> str:
        return gs1_text(tag, PC_ISO_TOGGLE if self.pc_words.is_known_iso(tag) else None)


def _check_selects(reader: Reader, selects: list[Select]) -> None:
    """Refuse more selections than a reader that combines them takes."""
    if 1 < (most := abilities_of(reader).max_selects) < len(selects):
        title = DRIVERS[reader.info.family].title
        raise ValueError(
            f"a {title} reader takes --select at most {most} times, not {len(selects)}"
        )


async def _antennas(reader: Reader) -> Sequence[int]:
    return (await family_settings(reader).read_search()).antennas


async def _follow(
    stream: Stream[Any] | SelectionStream,
    groups: AsyncIterable[list[TagRead]],
    display: TagTable | SignalBar,
    *,
    rows: _Rows,
    style: Format,
    count: int | None,
    duration: float | None,
    xlsx: Path | None = None,
) -> None:
    lines, left = Lines(style, rows.columns), count or math.inf
    end_with_pipe()
    async with contextlib.AsyncExitStack() as stack:
        book = stack.enter_context(workbook(xlsx, rows.columns))
        await stack.enter_async_context(stream)
        await stack.enter_async_context(after(duration, stream.stop))
        if style is Format.TABLE:
            # Without pictures on the way, a pipe or a dumb terminal would show nothing for ever.
            repeat = (is_pipe() or sys.stdout.isatty()) and count is None and duration is None
            await stack.enter_async_context(live(display.render, display.press, repeat=repeat))
        await emit(lines.header())
        async for tags in groups:
            tags = rows.pc_words.fill_in(tags[: int(min(left, len(tags)))])
            if book:
                book.add(rows.of(tags))
            if style is Format.TABLE:
                display.add(tags)
            else:
                await emit(lines.text(rows.of(tags)))
            if (left := left - len(tags)) <= 0:
                break


async def _each(
    items: AsyncIterable[Any], tags: Callable[[Any], list[TagRead]]
) -> AsyncIterator[list[TagRead]]:
    async for item in items:
        yield tags(item)


def stream(
    url: args.Url,
    count: args.Count = None,
    duration: args.Duration = None,
    power: args.Power = None,
    style: args.Style = None,
    antennas: args.Antennas = None,
    q: Q = None,
    session: Session = None,
    rounds: Rounds = None,
    select: args.Selects = None,
    read: Read = None,
    gs1: WithGs1 = False,
    xlsx: Xlsx = None,
    record: args.Record = None,
) -> None:
    """Show every read until Ctrl-C.

    On a terminal, a live table shows the 10,000 tags last seen. The key s sorts it by arrival,
    RSSI, reads, EPC, antenna or time last seen, and r reverses it. Arrows, j, k, PgUp, PgDn, Home
    and End scroll. q stops the radio and prints all rows. If the rows do not all fit, the order of
    arrival puts the tags that are still in view first.

    In a pipe, or with TERM=dumb, --format table prints the whole table each second, or once at the
    end with --count or --duration.
    """
    masks, also_read, rows = args.selects(select), args.read(read), _Rows(gs1)

    async def main() -> None:
        async with args.connect(url, record, power, antennas) as reader:
            _check_selects(reader, masks)
            reads = SelectionStream(
                reader,
                masks,
                duration=duration,
                antennas=await _antennas(reader) if len(masks) > 1 else (),
                q=q,
                session=session,
                rounds=rounds,
                read=await rows.prepare(reader, also_read),
            )
            await _follow(
                reads,
                reads,
                TagTable(reader, rows.gs1_cell),
                rows=rows,
                style=chosen(style),
                count=count,
                duration=duration,
                xlsx=xlsx,
            )

    run(main(), endless=True)


def inventory(
    url: args.Url,
    power: args.Power = None,
    style: args.Style = None,
    antennas: args.Antennas = None,
    q: Q = None,
    session: Session = None,
    rounds: Rounds = None,
    select: args.Selects = None,
    read: Read = None,
    gs1: WithGs1 = False,
    xlsx: Xlsx = None,
    record: args.Record = None,
) -> None:
    """List the tags in the field now."""
    masks, also_read, rows = args.selects(select), args.read(read), _Rows(gs1)

    async def main() -> list[TagRead]:
        async with args.connect(url, record, power, antennas) as reader:
            _check_selects(reader, masks)
            if session is None:
                await warn_of_session(reader)
            options = {"q": q, "session": session, "rounds": rounds}
            faults, tags = FaultWatch(reader, await _antennas(reader)), []
            await faults.begin()
            with faults.noting_errors():
                wanted = await rows.prepare(reader, also_read)
                tags = await inventory_any(reader, masks, read=wanted, **options)
            for problem in await faults.problems({tag.antenna for tag in tags}):
                tell(f"warning: {problem}")
            return tags

    with workbook(xlsx, rows.columns) as book:
        tags = rows.pc_words.fill_in(run(main()))
        if book:
            book.add(rows.of(tags))
    if chosen(style) is Format.TABLE:
        shown = [tag._asdict() | {"gs1": rows.gs1_cell(tag)} for tag in tags]
        show_rows(style, shown, ("epc", "gs1", "rssi", "antenna", "data"))
    else:
        show_rows(style, rows.of(tags), rows.columns)
    if not tags:
        tell("no tags found")


def locate(
    url: args.Url,
    tag: Annotated[str, typer.Argument(metavar="EPC", help="The tag's EPC or URI.")],
    count: args.Count = None,
    duration: args.Duration = None,
    power: args.Power = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show one tag's signal as a live bar, to find it.

    A pure-identity URI, an element string or a Digital Link finds the tag whatever its filter
    value and scheme, but among many tags the bar then moves more slowly.
    """
    wanted = args.identity(tag)
    epc = b"" if wanted else args.epc("EPC", tag)
    mask = None if wanted else selection(epc)

    async def main() -> None:
        async with contextlib.AsyncExitStack() as stack:
            reader = await stack.enter_async_context(args.connect(url, record, power))
            is_traced = not wanted and abilities_of(reader).traces_tags
            if not is_traced:
                await stack.enter_async_context(unfiltered(reader))
            source: Stream[Any] | SelectionStream
            if wanted:  # no one mask covers every filter value and scheme
                source = stream_every_tag(reader)
                groups = _each(source, wanted.among)
            elif is_traced:
                source = cast(Any, reader).tags.trace_stream(epc)
                groups = _each(source, lambda traced: [traced.tag] if traced.tag else [])
            else:
                session = 0 if abilities_of(reader).has_sessions else None
                source = reader.inventory_stream(select=mask, session=session)
                groups = _each(source, lambda read: [read])
            await _follow(
                source,
                groups,
                SignalBar(wanted.text if wanted else epc.hex().upper()),
                rows=_Rows(with_gs1=False),
                style=chosen(style),
                count=count,
                duration=duration,
            )

    run(main(), endless=True)
