"""`nur info`, `nur events`, `nur antennas` and `nur discover`."""

import contextlib
import functools
import re
from typing import Annotated, Any

import typer

from nur_async import services
from nur_async.cli import arguments as args
from nur_async.cli.output import Format, Lines, chosen, emit, show_record, show_rows
from nur_async.cli.running import after, end_with_pipe, run, tell
from nur_async.drivers.nur.reader import NurReader
from nur_async.errors import UnsupportedError
from nur_async.events import Event
from nur_async.services.override import Override
from nur_async.services.plain import utc


def info(url: args.Url, style: args.Style = None, record: args.Record = None) -> None:
    """Show what the reader is, and its power and region."""

    async def main() -> dict[str, Any]:
        async with args.connect(url, record) as reader:
            values = vars(reader.info) | {"power_dbm": await reader.get_power()}
            if isinstance(reader, NurReader):
                values["region"] = await reader.get_region()
                values["features"] = reader.capabilities and reader.capabilities.features
            return values

    show_record(style, run(main()))


def _event_row(event: Event, style: Format) -> dict[str, Any]:
    name = re.sub(r"(?<!^)(?=[A-Z])", "_", type(event).__name__).lower()
    fields = {key: value for key, value in vars(event).items() if key != "received_at"}
    if style is Format.TABLE:
        return {"time": utc(event.received_at), "event": name} | fields
    head = {"event": name, "received_at": event.received_at}
    return head | ({"fields": fields} if style is Format.CSV else fields)


def events(
    url: args.Url,
    count: args.Count = None,
    duration: args.Duration = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show what the reader sends unasked: inputs, triggered reads, reboots."""
    shape = chosen(style)
    lines = Lines(shape, ("event", "received_at", "fields"))

    async def main() -> None:
        end_with_pipe()
        async with args.connect(url, record) as reader, reader.notifications() as subscription:
            if not isinstance(reader, NurReader):
                with contextlib.suppress(UnsupportedError):
                    for pin in (0, 1):
                        await reader.gpio.set_input_events(pin)
            tell("listening; Ctrl-C ends it")
            await emit(lines.header())
            seen = 0
            async with after(duration, reader.close):
                async for event in subscription:
                    await emit(lines.text([_event_row(event, shape)]))
                    if (seen := seen + 1) == count:
                        break

    run(main(), endless=True)


def antennas(
    url: args.Url,
    tune: Annotated[
        bool, typer.Option("--tune", help="Tune each antenna; up to 20 s each.")
    ] = False,
    save: Annotated[bool, typer.Option("--save", help="Keep the tuning over a restart.")] = False,
    only: args.Antennas = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Measure each antenna's reflected power. Lower is a better match."""
    if save and not tune:
        raise ValueError("--save needs --tune")

    async def main() -> list[dict[str, Any]]:
        async with args.connect(url, record) as reader:
            if isinstance(reader, NurReader):
                # Only a port that is in use can be measured.
                async with Override(power=False, antennas=bool(only)).of(reader):
                    await args.use_antennas(reader, only)
                    return await _measure(reader, args.antennas(only), tune, save)
            if only:
                raise UnsupportedError("a metraTec reader measures only the port that it is on")
            if tune:
                raise UnsupportedError("metraTec readers cannot tune an antenna")
            return [{"reflected_dbm": round(await reader.rf.reflected_power_dbm(), 1)}]

    show_rows(style, run(main()), ("antenna", "name", "reflected_dbm", "tuned_dbm"))


async def _measure(
    reader: NurReader, only: list[int | str] | None, tune: bool, save: bool
) -> list[dict[str, Any]]:
    from rich.console import Console  # slow to load, and `nur info` has no need of it
    from rich.progress import Progress, TimeElapsedColumn

    async def reflected(antenna: int) -> float:
        return round((await reader.rf.reflected_power(antenna=antenna)).dbm, 1)

    names, rows, screen = {}, [], Console(stderr=True)
    with contextlib.suppress(UnsupportedError):
        names = await reader.rf.antenna_map()
    columns = (*Progress.get_default_columns()[:2], TimeElapsedColumn())
    with Progress(
        *columns, console=screen, transient=True, disable=not screen.is_interactive
    ) as bar:
        numbers = await (reader.rf.antenna_numbers(*only) if only else reader.get_antennas())
        task = bar.add_task("", total=len(numbers))
        for antenna in numbers:
            doing = f"{'tuning' if tune else 'measuring'} antenna {antenna}"
            bar.update(task, description=doing)
            row = {
                "antenna": antenna,
                "name": names.get(antenna),
                "reflected_dbm": await reflected(antenna),
            }
            if tune:
                if not screen.is_interactive:
                    tell(doing)
                await reader.rf.tune(antenna, save=save)
                row["tuned_dbm"] = await reflected(antenna)
            rows.append(row)
            bar.advance(task)
    return rows


def discover(
    timeout: Annotated[float, typer.Option(metavar="S", help="How long to listen.")] = 2.0,
    interfaces: Annotated[
        list[str] | None,
        typer.Option(
            "--interface", metavar="ADDRESS", help="Ask only on the interface with this address."
        ),
    ] = None,
    addresses: Annotated[
        list[str] | None,
        typer.Option(
            "--address",
            metavar="ADDRESS[:PORT]",
            help="Send the UDP query here and not to everyone; may be repeated.",
        ),
    ] = None,
    network: Annotated[bool, typer.Option(help="Look on the network as well as on USB.")] = True,
    style: args.Style = None,
) -> None:
    """Find readers on USB and on the local network."""
    look = functools.partial(
        services.discover, timeout, network=network, interfaces=interfaces, addresses=addresses
    )
    try:
        found = run(look())
    except UnsupportedError as error:
        tell(f"looking without mDNS; {error}")
        found = run(look(mdns=False))
    show_rows(style, found, ("url", "family", "via", "description"))
    if not found:
        tell("no readers found")
