"""`nur info`, `nur events`, `nur antennas`, `nur gpio` and `nur discover`."""

import functools
import re
from typing import Annotated, Any

import typer

from nur_async import services
from nur_async.cli import arguments as args
from nur_async.cli.output import Format, Lines, chosen, emit, show_record, show_rows
from nur_async.cli.running import after, end_with_pipe, run, tell
from nur_async.core.tools import Tools
from nur_async.drivers.urls import driver_for
from nur_async.errors import UnsupportedError
from nur_async.events import Event
from nur_async.services.plain import utc

_LEVELS = {"high": True, "1": True, "low": False, "0": False}


def _tools_for(url: str) -> type[Tools[Any]]:
    tools: type[Tools[Any]] = driver_for(url).tools.load()
    return tools


def info(url: args.Url, style: args.Style = None, record: args.Record = None) -> None:
    """Show what the reader is, and its power and region."""

    async def main() -> dict[str, Any]:
        async with args.connect(url, record) as reader:
            power = await reader.get_power()
            details = await _tools_for(url)(reader).details()
            return {**vars(reader.info), "power_dbm": power, **details}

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
            await _tools_for(url)(reader).enable_input_events()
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
    """Measure each antenna's reflected power. Lower is a better match.

    It measures the ports that are in use. On NUR, --antenna measures any port.
    """
    if save and not tune:
        raise ValueError("--save needs --tune")

    async def main() -> list[dict[str, Any]]:
        async with args.connect(url, record) as reader:
            tools = _tools_for(url)(reader)
            tools.require_measuring(chosen=bool(only), tune=tune)
            # Only a port that is in use can be measured.
            async with args.overridden(reader, None, only):
                return await _measure(tools, args.antennas(only), tune, save)

    show_rows(style, run(main()), ("antenna", "name", "reflected_dbm", "tuned_dbm"))


async def _measure(
    tools: Tools[Any], only: list[int | str] | None, tune: bool, save: bool
) -> list[dict[str, Any]]:
    from rich.console import Console  # slow to load, and `nur info` has no need of it
    from rich.progress import Progress, TimeElapsedColumn

    names = await tools.antennas_to_measure(only)
    if not names:
        return [{"reflected_dbm": round(await tools.reflected_dbm(None), 1)}]
    rows, screen = [], Console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], TimeElapsedColumn())
    with Progress(
        *columns, console=screen, transient=True, disable=not screen.is_interactive
    ) as bar:
        task = bar.add_task("", total=len(names))
        for antenna, name in names.items():
            doing = f"{'tuning' if tune else 'measuring'} antenna {antenna}"
            bar.update(task, description=doing)
            dbm = await tools.reflected_dbm(antenna)
            row = {"antenna": antenna, "name": name, "reflected_dbm": round(dbm, 1)}
            if tune:
                if not screen.is_interactive:
                    tell(doing)
                await tools.tune(antenna, save=save)
                row["tuned_dbm"] = round(await tools.reflected_dbm(antenna), 1)
            rows.append(row)
            bar.advance(task)
    return rows


def gpio(
    url: args.Url,
    changes: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PIN=SETTING]...", help="high, low, off, output, or input[:ACTION[:EDGE]]."
        ),
    ] = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show the pins, after driving or configuring some. They are numbered from 0.

    high and low drive an output, and make one of a pin that is not in use. off takes a pin out of
    use. A plain input reports both edges to `nur events`. ACTION is none, notify, scan-single or
    inventory, and EDGE is rising, falling or both, the default.
    """
    texts = {
        args.integer("PIN", pin): text.strip().lower()
        for pin, text in args.assignments(changes or [], "PIN=SETTING").items()
    }
    tools = _tools_for(url)
    levels = {pin: _LEVELS[text] for pin, text in texts.items() if text in _LEVELS}
    configs = {
        pin: tools.parse_pin_config(text) for pin, text in texts.items() if pin not in levels
    }

    async def main() -> list[dict[str, Any]]:
        async with args.connect(url, record) as reader:
            return await tools(reader).update_pins(configs, levels)

    show_rows(style, run(main()), ("pin", "enabled", "function", "action", "edge", "high"))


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
    """Find readers on USB and on the local network.

    Without the extra `discovery`, it leaves out mDNS and says so.
    """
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
