"""`nur sweep`."""

import asyncio
import dataclasses
import re
from pathlib import Path
from typing import Annotated

import typer

from nur_async import services
from nur_async.cli import arguments as args
from nur_async.cli import mistakes
from nur_async.cli.columns import Columns, SkipBadRows
from nur_async.cli.lists import (
    Expect,
    SheetName,
    read_expected,
    require_apart,
    show_table,
    tabulate,
)
from nur_async.cli.output import Format, Xlsx, chosen, workbook
from nur_async.cli.running import run, tell
from nur_async.services.commissioning import Sweep, SweepStep, SweptTag
from nur_async.services.commissioning.report import percent

_RANGE = re.compile(r"(-?[0-9]{1,2})(?:-|\.\.)([0-9]{1,2})(?::([1-9]))?")


def _items(texts: list[str] | None) -> list[str]:
    return [item.strip() for text in texts or () for item in text.split(",")]


def _powers(texts: list[str]) -> list[float]:
    """Parse `10,20` or `10-30:5`. A range ends at its last step that is not above its end."""
    powers: list[float] = []
    for item in _items(texts):
        if not (found := _RANGE.fullmatch(item)):
            powers.append(mistakes.power("--power", item))
        elif (low := int(found[1])) <= (high := int(found[2])):
            powers += range(low, high + 1, int(found[3] or 1))
        else:
            raise ValueError(f"a range of --power must rise, as in 10-30:5, not {item!r}")
    return powers


def _numbers(option: str, texts: list[str] | None) -> list[int] | None:
    return [args.integer(option, item) for item in _items(texts)] or None


def _show_step(step: SweepStep, number: int, total: int) -> None:
    strays = f", {step.strays} not on the list" if step.strays else ""
    tell(f"[{number}/{total}] {step}: {step.found} of {step.expected} found{strays}")


def sweep(
    url: args.Url,
    powers: Annotated[
        list[str],
        typer.Option("--power", metavar="DBM,...", help="The powers to try: 10,20 or 10-30:5."),
    ],
    duration: Annotated[
        float, typer.Option(metavar="S", help="Read for this many seconds with each setting.")
    ],
    expect: Expect = None,
    antennas: Annotated[
        list[str] | None,
        typer.Option(
            "--antenna", metavar="N|NAME,...", help="Antennas to try. 0+1 uses two together."
        ),
    ] = None,
    sessions: Annotated[
        list[str] | None, typer.Option("--session", metavar="N,...", help="Gen2 sessions to try.")
    ] = None,
    q_values: Annotated[
        list[str] | None, typer.Option("--q", metavar="N,...", help="Values of Q to try.")
    ] = None,
    rf_profiles: Annotated[
        list[str] | None,
        typer.Option("--rf-profile", metavar="NAME,...", help="RF profiles to try."),
    ] = None,
    margin: Annotated[
        float, typer.Option(metavar="DB", help="The margin that a recommended setting must have.")
    ] = 3.0,
    by_tag: Annotated[
        bool, typer.Option("--by-tag", help="Show each tag's margin, not each setting.")
    ] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also save one HTML page with plots.")
    ] = None,
    sheet: SheetName = None,
    column: Columns = None,
    skip_bad_rows: SkipBadRows = False,
    select: args.Selects = None,
    style: args.Style = None,
    xlsx: Xlsx = None,
    record: args.Record = None,
) -> None:
    """Try settings, and find the lowest that reads every tag. Ctrl-C ends it early.

    Every combination of the lists is tried, up to 1,000. The report plots up to 8 combinations,
    and lists up to 2,000 tags and as many strays. It needs no other file and no network.

    With --by-tag, a tag's margin is the distance from its least power to the recommended setting,
    or if there is none, to the strongest of those that found most.

    The exit status is 1 if no setting reads every tag with the margin.
    """
    require_apart("--report", report, expect, xlsx, record)
    require_apart("--xlsx", xlsx, expect, record)
    expected = read_expected(expect, sheet, column, skip_bad_rows)
    levels, masks, stop = _powers(powers), args.selects(select), asyncio.Event()
    groups = [args.antennas(item.split("+")) or [] for item in _items(antennas)]
    chosen_sessions, chosen_q = _numbers("--session", sessions), _numbers("--q", q_values)

    async def main() -> Sweep:
        async with args.connect(url, record) as reader:
            for dbm in levels:
                mistakes.check_power("--power", dbm, reader.info)
            for group in groups:
                mistakes.check_antennas("--antenna", group, reader.info)
            return await services.sweep(
                reader,
                levels,
                duration,
                expected=expected,
                antennas=groups or None,
                sessions=chosen_sessions,
                q_values=chosen_q,
                rf_profiles=[args.value(item) for item in _items(rf_profiles)] or None,
                select=masks,
                margin_db=margin,
                report=report,
                stop=stop,
                progress=_show_step,
            )

    names = [field.name for field in dataclasses.fields(SweptTag if by_tag else SweepStep)]
    columns: list[str] = []  # the result decides them, but a bad path must show before the sweep
    signals: list[int] = []
    with workbook(xlsx, columns) as book:
        result = run(main(), on_signal=stop.set, caught=signals)
        own = [name for name in names if name != "problems"]
        table = tabulate(result.tags if by_tag else result.steps, own, result.problems)
        if not by_tag:
            table.columns.append("recommended")
            for row, step in zip(table.rows, result.steps, strict=False):
                row["recommended"] = step is result.recommended
                if result.problems:  # each setting has its own, beside those of the whole sweep
                    row["problems"] = "; ".join(_problems_of(step, result)) or None
        columns += table.columns
        if book:
            book.add(table.rows)
    if chosen(style) is Format.TABLE and not by_tag:
        for row, step in zip(table.rows, result.steps, strict=False):
            row |= {"share": percent(step.share), "recommended": "yes" * row["recommended"] or None}
    show_table(style, table, spare=("reads", "expected", "row", "gtin", "serial"))
    tell(result.verdict)
    if signals:
        raise typer.Exit(128 + signals[0])
    if not result.recommended:
        raise typer.Exit(1)


def _problems_of(step: SweepStep, result: Sweep) -> list[str]:
    of_steps = {problem for other in result.steps for problem in other.problems}
    return [*step.problems, *(problem for problem in result.problems if problem not in of_steps)]
