"""`nur encode` and `nur count`."""

import asyncio
import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from nur_async.cli import arguments as args
from nur_async.cli.epcs import FilterValue, PrefixLength, Scheme
from nur_async.cli.output import Format, Lines, Xlsx, chosen, show_rows, workbook, write
from nur_async.cli.running import run, tell
from nur_async.services.tags import (
    CountedTag,
    EncodedTag,
    EncodeProgress,
    GtinTotal,
    StockCount,
    count_tags,
    encode_tags,
    read_list,
    with_epcs,
)

SheetName = Annotated[
    str | None,
    typer.Option("--sheet", metavar="NAME", help="The workbook's sheet, if several hold a list."),
]


def _columns(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def _require_apart(output: Path | None, *inputs: Path | None) -> None:
    if output and any(other and output.resolve() == other.resolve() for other in inputs):
        raise ValueError(f"--xlsx would overwrite {output}, which this command reads")


def encode(
    url: args.Url,
    path: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="CSV or xlsx, with columns gtin and serial, or sscc, or epc."
        ),
    ],
    log: Annotated[
        Path, typer.Option(metavar="FILE", help="Notes each tag. Give it again to resume.")
    ],
    prefix_length: PrefixLength = None,
    filter_value: FilterValue = None,
    scheme: Scheme = None,
    sheet: SheetName = None,
    set_access_password: Annotated[
        bool, typer.Option("--set-access-password", help="From NUR_NEW_PASSWORD or a prompt.")
    ] = False,
    set_kill_password: Annotated[
        bool, typer.Option("--set-kill-password", help="From NUR_KILL_PASSWORD or a prompt.")
    ] = False,
    lock: Annotated[
        bool,
        typer.Option("--lock", help="Set the access password, and secure the EPC and passwords."),
    ] = False,
    release: Annotated[
        list[str] | None,
        typer.Option(metavar="TID", help="This tag is destroyed, so its EPC may go to another."),
    ] = None,
    timeout: Annotated[
        float | None, typer.Option(metavar="S", help="Give up after this long with no tag done.")
    ] = None,
    ask_password: args.AskPassword = False,
    power: args.Power = None,
    antennas: args.Antennas = None,
    style: args.Style = None,
    xlsx: Xlsx = None,
    record: args.Record = None,
) -> None:
    """Put each EPC of a list on a tag of its own, one tag at a time."""
    _require_apart(xlsx, path, log)
    listed = read_list(path, sheet=sheet)
    try:
        rows = with_epcs(listed, prefix_length=prefix_length, filter=filter_value, scheme=scheme)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if not rows:
        raise ValueError(f"{path} has no rows below its header")
    present = args.secret("access", ask=ask_password)
    access = args.needed_secret("new", twice=True) if set_access_password or lock else None
    kill = args.needed_secret("kill", twice=True) if set_kill_password else None
    lines, show_data = Lines(chosen(style), ("row", "epc", "tid")), chosen(style) != Format.TABLE

    def show(step: EncodeProgress) -> None:
        tell(f"[{step.done}/{step.total}] {step.message}")
        if step.kind == "encoded" and show_data:
            write(lines.text([{"row": step.row, "epc": step.epc, "tid": step.tid}]))

    async def main() -> list[EncodedTag]:
        async with args.connect(url, record, power, antennas) as reader:
            try:
                write(lines.header())
                return await encode_tags(
                    reader,
                    rows,
                    log=log,
                    access_password=access,
                    kill_password=kill,
                    lock=lock,
                    password=present,
                    release=release or (),
                    timeout=timeout,
                    progress=show,
                )
            except BrokenPipeError:  # elsewhere a way to end well, but here 0 means all is done
                raise OSError("the output was closed; the same command resumes the job") from None
            except asyncio.CancelledError:
                tell("stopped; the same command resumes the job")
                raise

    with workbook(xlsx, _columns(EncodedTag)) as book:
        tags = run(main())
        if book:
            book.add(tags)
    tell(f"the list is done: {_tags(len(tags))}, noted in {log}")


def _tags(count: int) -> str:
    return "1 tag" if count == 1 else f"{count} tags"


@contextlib.contextmanager
def _running_total() -> Iterator[Callable[[int], None] | None]:
    def show(count: int) -> None:
        print(f"\r{_tags(count)}", end="", file=sys.stderr, flush=True)

    if not sys.stderr.isatty():
        yield None
        return
    try:
        yield show
    finally:
        print("\r" + " " * 16 + "\r", end="", file=sys.stderr, flush=True)


def _summary(result: StockCount, with_list: bool) -> str:
    summary = _tags(sum(total.count for total in result.totals))
    if not with_list:
        return summary
    outcomes = (
        f"{sum(getattr(total, status) for total in result.totals)} {status}"
        for status in ("found", "missing", "unexpected")
    )
    return f"{summary}: {', '.join(outcomes)}"


def count(
    url: args.Url,
    duration: Annotated[float, typer.Option(metavar="S", help="Read for this many seconds.")],
    expect: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A CSV or xlsx list of what should be here.")
    ] = None,
    by_gtin: Annotated[
        bool, typer.Option("--by-gtin", help="Totals for each GTIN, instead of a row a tag.")
    ] = False,
    by_tid: Annotated[
        bool, typer.Option("--by-tid", help="Tell apart tags that share an EPC. It is slower.")
    ] = False,
    sheet: SheetName = None,
    select: args.Selects = None,
    power: args.Power = None,
    antennas: args.Antennas = None,
    style: args.Style = None,
    xlsx: Xlsx = None,
    record: args.Record = None,
) -> None:
    """Count the tags in view, and compare them with a list. Ctrl-C ends the count early."""
    _require_apart(xlsx, expect)
    expected = read_list(expect, sheet=sheet) if expect else None
    masks = args.selects(select)
    # A quantity names no tags, so only totals can show that some are missing.
    by_gtin = by_gtin or any(not row.is_one_tag for row in expected or ())
    columns = _columns(GtinTotal if by_gtin else CountedTag)
    stop = asyncio.Event()

    async def main() -> StockCount:
        async with args.connect(url, record, power, antennas) as reader:
            with _running_total() as progress:
                return await count_tags(
                    reader,
                    duration,
                    expected=expected,
                    select=masks,
                    by_tid=by_tid,
                    stop=stop,
                    progress=progress,
                )

    with workbook(xlsx, columns) as book:
        result = run(main(), on_signal=stop.set)
        rows = result.totals if by_gtin else result.tags
        if book:
            book.add(rows)
    if chosen(style) is Format.TABLE:
        columns = [column for column in columns if column != "uri"]  # too wide beside the EPC
    show_rows(style, rows, columns, spare=("antennas", "peak_rssi", "reads"))
    if result.blind_seconds:
        tell(
            f"warning: the reader was away for {result.blind_seconds:.1f} s of the count, "
            "so tags may have been missed"
        )
    tell(_summary(result, expected is not None) + (" (ended early)" if stop.is_set() else ""))
