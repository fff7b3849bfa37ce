"""`nur simulate`: a simulated reader of any family, on TCP or on a pty."""

import asyncio
import inspect
from collections import defaultdict
from typing import Annotated, Any

import typer

from nur_async import _checks as check
from nur_async.cli import arguments as args
from nur_async.cli.output import write
from nur_async.cli.running import run, tell
from nur_async.drivers.table import DEFAULT, DRIVERS, Driver
from nur_async.drivers.urls import driver_of_model
from nur_async.sim import serve_pty, serve_tcp
from nur_async.sim.options import Option, SimulatorSpec
from nur_async.sim.simulator import spec_of
from nur_async.sim.urls import create_simulator


def _spec(driver: Driver) -> SimulatorSpec:
    return spec_of(driver.simulator.load())


def _collect_flags() -> dict[str, dict[str, Option]]:
    """Return each flag that only some families take, with its option by the family's title."""
    flags: dict[str, dict[str, Option]] = defaultdict(dict)
    for driver in DRIVERS.values():
        for name, option in _spec(driver).options.items():
            if option.flag_help:
                flags[name][driver.title] = option
    return dict(flags)


_FAMILY_FLAGS = _collect_flags()
_MODELS = ", ".join(model for driver in DRIVERS.values() for model in _spec(driver).models)
_DEFAULT_MODEL = _spec(DEFAULT).models[0]


def _explain_flags() -> str:
    """Return a sentence that says which families take which flag."""
    first, *others = (
        (f"--{name.replace('_', '-')}", " or ".join(by_title))
        for name, by_title in sorted(_FAMILY_FLAGS.items())
    )
    clauses = [f"{first[0]} is for {first[1]} models"]
    clauses += [f"{flag} for {titles} ones" for flag, titles in others]
    return ", and ".join(clauses)


def _flag_parameter(name: str, by_title: dict[str, Option]) -> inspect.Parameter:
    option = next(iter(by_title.values()))
    text = " ".join(f"{title}: {each.flag_help}" for title, each in by_title.items())
    annotation = Annotated[option.kind | None, typer.Option(metavar=option.metavar, help=text)]  # type: ignore[name-defined]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _with_family_flags(command: Any) -> Any:
    """Show typer the families' flags in place of the command's `**` parameter."""
    signature = inspect.signature(command)
    *shared, _ = signature.parameters.values()
    flags = [_flag_parameter(name, by_title) for name, by_title in _FAMILY_FLAGS.items()]
    command.__signature__ = signature.replace(parameters=[*shared, *flags])
    return command


@_with_family_flags
def simulate(
    tcp: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Listen here; port 0 picks a free one.")
    ] = None,
    pty: Annotated[bool, typer.Option("--pty", help="Be a serial port.")] = False,
    model: Annotated[str, typer.Option(metavar="M", help=f"{_MODELS}.")] = _DEFAULT_MODEL,
    tags: Annotated[int, typer.Option(metavar="N", help="Tags in the field.")] = 10,
    seed: Annotated[int, typer.Option(help="Picks the tags.")] = 0,
    interval: Annotated[float, typer.Option(metavar="S", help="Between a stream's rounds.")] = 0.05,
    scene: Annotated[
        str | None, typer.Option(metavar="NAME", help="door: pallets of --tags tags go in and out.")
    ] = None,
    **family_flags: Any,
) -> None:
    """Run a simulated reader. The first line of output is its URL."""
    if (tcp is not None) == pty:
        raise ValueError("give either --tcp HOST:PORT or --pty")
    driver = driver_of_model(model)
    if driver is None:
        raise ValueError(f"--model must be one of {_MODELS}, not {model!r}")
    given = {name: value for name, value in family_flags.items() if value is not None}
    if any(driver.title not in _FAMILY_FLAGS[name] for name in given):
        raise ValueError(_explain_flags())
    simulator = create_simulator(
        driver.simulator.load(),
        scene,
        tags=tags,
        model=model,
        seed=seed,
        interval=interval,
        **given,
    )
    if tcp is None:
        server = serve_pty(simulator)
    else:
        host, _, port = tcp.rpartition(":")
        if not host:
            raise ValueError("--tcp must be HOST:PORT, such as 127.0.0.1:4333")
        server = serve_tcp(
            simulator, host.strip("[]"), check.whole("PORT", args.integer("PORT", port), 0, 65_535)
        )

    async def main() -> None:
        async with server as url:
            write(f"{url}\n")
            if hint := _spec(driver).usage_hint:
                tell(hint)
            await asyncio.Event().wait()

    run(main(), endless=True)
