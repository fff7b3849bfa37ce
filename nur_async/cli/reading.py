"""`nur stream`, `nur inventory` and `nur locate`."""

import contextlib
import math
from collections.abc import AsyncIterable, AsyncIterator, Callable
from typing import Annotated, Any

import typer

from nur_async.cli import arguments as args
from nur_async.cli.live import SignalBar, TagTable, gs1_text, live
from nur_async.cli.output import Format, Lines, chosen, emit, show_rows
from nur_async.cli.running import after, end_with_pipe, run, tell
from nur_async.client.nur.reader import NurReader
from nur_async.client.stream import Stream
from nur_async.gen2 import TagRead, selection

Q = Annotated[int | None, typer.Option("--q", help="2**Q slots a round.")]
Session = Annotated[int | None, typer.Option(help="The Gen2 session, 0 to 3.")]
Rounds = Annotated[int | None, typer.Option(help="Rounds an inventory.")]
Antennas = Annotated[
    list[int] | None, typer.Option("--antenna", help="Use this one; may be repeated.")
]
Only = Annotated[
    str | None,
    typer.Option("--select", help="Only EPCs that start with this hex, or BANK:BIT:HEX."),
]
Read = Annotated[
    str | None,
    typer.Option("--read", metavar="BANK:ADDRESS:WORDS", help="Read this from each tag too."),
]


async def _follow(
    stream: Stream[Any],
    groups: AsyncIterable[list[TagRead]],
    display: TagTable | SignalBar,
    style: Format,
    count: int | None,
    duration: float | None,
) -> None:
    lines, left = Lines(style, TagRead._fields), count or math.inf
    end_with_pipe()
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(stream)
        await stack.enter_async_context(after(duration, stream.stop))
        if style is Format.TABLE:
            await stack.enter_async_context(live(display.render))
        await emit(lines.header())
        async for tags in groups:
            tags = tags[: int(min(left, len(tags)))]
            if style is Format.TABLE:
                display.add(tags)
            else:
                await emit(lines.text(tags))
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
    antennas: Antennas = None,
    q: Q = None,
    session: Session = None,
    rounds: Rounds = None,
    select: Only = None,
    read: Read = None,
    record: args.Record = None,
) -> None:
    """Show every read until Ctrl-C."""
    mask, along = args.select(select), args.read(read)

    async def main() -> None:
        async with args.connect(url, record, power) as reader:
            if antennas:
                await reader.set_antennas(antennas)
            reads = reader.inventory_stream(
                q=q, session=session, rounds=rounds, select=mask, read=along
            )
            groups = _each(reads.batches(), lambda batch: batch.tags)
            await _follow(reads, groups, TagTable(reader), chosen(style), count, duration)

    run(main(), endless=True)


def inventory(
    url: args.Url,
    power: args.Power = None,
    style: args.Style = None,
    antennas: Antennas = None,
    q: Q = None,
    session: Session = None,
    rounds: Rounds = None,
    select: Only = None,
    read: Read = None,
    record: args.Record = None,
) -> None:
    """List the tags in the field now."""
    mask, along = args.select(select), args.read(read)

    async def main() -> list[TagRead]:
        async with args.connect(url, record, power) as reader:
            if antennas:
                await reader.set_antennas(antennas)
            return await reader.inventory(
                q=q, session=session, rounds=rounds, select=mask, read=along
            )

    tags = run(main())
    if chosen(style) is Format.TABLE:
        rows = [tag._asdict() | {"gs1": gs1_text(tag.epc)} for tag in tags]
        show_rows(style, rows, ("epc", "gs1", "rssi", "antenna", "data"))
    else:
        show_rows(style, tags, TagRead._fields)
    if not tags:
        tell("no tags found")


def locate(
    url: args.Url,
    tag: Annotated[str, typer.Argument(metavar="EPC", help="The tag's EPC or tag URI.")],
    count: args.Count = None,
    duration: args.Duration = None,
    power: args.Power = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show one tag's signal as a live bar, to find it."""
    epc = args.epc("EPC", tag)
    mask = selection(epc)

    async def main() -> None:
        async with args.connect(url, record, power) as reader:
            source: Stream[Any]
            if isinstance(reader, NurReader):
                source = reader.tags.trace_stream(epc)
                groups = _each(source, lambda traced: [traced.tag] if traced.tag else [])
            else:
                source = reader.inventory_stream(select=mask)
                groups = _each(source, lambda read: [read])
            await _follow(source, groups, SignalBar(epc), chosen(style), count, duration)

    run(main(), endless=True)
