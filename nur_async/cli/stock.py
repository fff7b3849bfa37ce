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
from nur_async.cli.columns import Columns, SkipBadRows, parse_columns
from nur_async.cli.epcs import FilterValue, PrefixLength, Scheme
from nur_async.cli.lists import (
    Expect,
    SheetName,
    SheetNames,
    log_columns,
    read_expected,
    require_apart,
    show_table,
    split_sheets,
    tabulate,
)
from nur_async.cli.output import Format, Lines, Xlsx, chosen, workbook, write
from nur_async.cli.running import run, tell
from nur_async.cli.watch_sources import is_recording, named_sources
from nur_async.core.reader import Reader
from nur_async.services.fleet import Fleet
from nur_async.services.tags import (
    CountedTag,
    EncodedTag,
    EncodeProgress,
    GtinTotal,
    StockCount,
    encode_tags,
    read_list,
    with_epcs,
)
from nur_async.services.tags.counting import Unopened, count_files, run_count
from nur_async.services.tags.reading import Plan
from nur_async.services.tracking.replay.replay import FileReads


def _columns(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def encode(
    url: args.Url,
    path: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="CSV or xlsx, with columns gtin and serial, or sscc, or epc."
        ),
    ],
    log: Annotated[
        Path, typer.Option(metavar="FILE", help="Log each tag here. The same log resumes a job.")
    ],
    prefix_length: PrefixLength = None,
    filter_value: FilterValue = None,
    scheme: Scheme = None,
    sheet: SheetName = None,
    column: Columns = None,
    skip_bad_rows: Annotated[
        bool, typer.Option("--skip-bad-rows", help="No effect: encoding refuses a bad row.")
    ] = False,
    set_access_password: Annotated[
        bool,
        typer.Option("--set-access-password", help="Set it from NUR_NEW_PASSWORD or a prompt."),
    ] = False,
    set_kill_password: Annotated[
        bool, typer.Option("--set-kill-password", help="Set it from NUR_KILL_PASSWORD or a prompt.")
    ] = False,
    lock: Annotated[
        bool,
        typer.Option("--lock", help="Set the access password, and secure the EPC and passwords."),
    ] = False,
    release: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TID",
            help="This tag is destroyed, so its EPC may go to another. It can stay in the command "
            "when you resume: a tag that was encoded after its release keeps its EPC.",
        ),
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
    require_apart("--xlsx", xlsx, path, log)
    if skip_bad_rows:
        tell("encoding skips no rows, since each must get its tag")
    listed = read_list(path, sheet=sheet, columns=parse_columns(column))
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
    url: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=]URL...|FILE...",
            help="Readers, or files: captures, read logs, or a handheld's exports.",
        ),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            help="Read for this many seconds; required for readers. With a file, count only"
            " its first S seconds.",
        ),
    ] = None,
    expect: Expect = None,
    by_gtin: Annotated[
        bool, typer.Option("--by-gtin", help="Show one row for each GTIN, not for each tag.")
    ] = False,
    by_tid: Annotated[
        bool,
        typer.Option(
            "--by-tid",
            help="Tell apart tags that share an EPC. It is slower, and a file needs a TID column.",
        ),
    ] = False,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Use the readers in a gateway's configuration."),
    ] = None,
    session: Annotated[
        int | None, typer.Option(metavar="N", help="The Gen2 session, 0 to 3. By default 0.")
    ] = None,
    q: Annotated[
        int | None,
        typer.Option(
            "--q", metavar="N", help="Give each round 2**N slots. By default it suits many tags."
        ),
    ] = None,
    sheet: SheetNames = None,
    column: Columns = None,
    skip_bad_rows: SkipBadRows = False,
    select: args.Selects = None,
    power: args.Power = None,
    antennas: args.Antennas = None,
    style: args.Style = None,
    xlsx: Xlsx = None,
    record: args.Record = None,
) -> None:
    """Count the tags in view, and compare them with a list. Ctrl-C ends the count early."""
    given = named_sources(url or [], {})
    files = {name: text for name, text in given.items() if is_recording(text)}
    is_set = power is not None or antennas or record
    if not (given or config):
        raise ValueError("Missing argument 'URL'. Give readers' URLs, or files, or --config FILE.")
    if (given and config) or (files and files != given):
        raise ValueError("give either readers' URLs, or files, or --config FILE")
    if is_set and (files or config):
        raise ValueError("--power, --antenna and --record are for readers given by URL")
    if files and (session is not None or q is not None):
        raise ValueError("--session and --q are for readers, not for files")
    if record and len(given) > 1:
        raise ValueError("--record takes one reader, since a capture is one reader's")
    require_apart("--xlsx", xlsx, expect, config, *map(Path, files.values()))
    list_sheet, log_sheet = split_sheets(sheet, has_list=bool(expect), has_log=bool(files))
    expected = read_expected(expect, list_sheet, column, skip_bad_rows, has_log=bool(files))
    if duration is None and not files:
        raise ValueError("Missing option '--duration'. Only a file can be counted without it.")
    masks, stop = args.selects(select), asyncio.Event()
    # A quantity names no tags, so only totals can show that some are missing.
    by_gtin = by_gtin or any(not row.is_one_tag for row in expected or ())

    def connect(name: str | None) -> contextlib.AbstractAsyncContextManager[Reader]:
        return args.connect(given[name], record, power, antennas, name=name)

    async def main(seconds: float) -> StockCount:
        plan = Plan(duration=seconds, selects=masks, by_tid=by_tid, session=session, q=q, stop=stop)
        async with contextlib.AsyncExitStack() as stack:
            source: Reader | Unopened | Fleet
            if config:
                source = await stack.enter_async_context(_fleet_of(config))
            elif len(given) > 1:
                source = Unopened([str(name) for name in given], connect)
            else:
                source = await stack.enter_async_context(connect(*given))
            return await run_count(source, plan, expected, stack.enter_context(_running_total()))

    columns: list[str] = []  # the result decides them, but a bad path must show before the count
    with workbook(xlsx, columns) as book:
        if files or duration is None:
            named = log_columns(column)
            reads = {
                name: FileReads(
                    file,
                    columns=named,
                    sheet=log_sheet,
                    with_times=duration is not None,
                    by_tid=by_tid,
                )
                for name, file in files.items()
            }
            result = count_files(reads, duration, expected, masks, by_tid)
        else:
            result = run(main(duration), on_signal=stop.set)
        names = _columns(GtinTotal if by_gtin else CountedTag)
        if not (config or any(given) or len({tag.readers for tag in result.tags} - {()}) > 1):
            names = [name for name in names if name != "readers"]
        table = tabulate(result.totals if by_gtin else result.tags, names, result.problems)
        columns += table.columns
        if book:
            book.add(table.rows)
    show_table(style, table, spare=("antennas", "peak_rssi", "reads"))
    notes = " (ended early)" * stop.is_set() + " (it may be incomplete)" * bool(result.problems)
    tell(_summary(result, expected is not None) + notes)


def _fleet_of(config: Path) -> Fleet:
    from nur_async.services.gateway import load_config

    readers = load_config(config).readers
    return Fleet({name: dataclasses.replace(one, restore=True) for name, one in readers.items()})
