"""`nur simulate` and `nur publish`: the commands that run as services."""

import asyncio
from typing import Annotated, Any

import typer

from nur_async import _checks as check
from nur_async.cli import arguments as args
from nur_async.cli.output import write
from nur_async.cli.publish import publish as publish
from nur_async.cli.running import run, tell
from nur_async.sim import MetratecSimulator, NurSimulator, Simulator, serve_pty, serve_tcp
from nur_async.sim.door import named_scene
from nur_async.sim.metratec.state import NAMES as METRATEC_MODELS
from nur_async.sim.nur.models import MODELS as NUR_MODELS

_MODELS = ", ".join([*NUR_MODELS, *METRATEC_MODELS])


def simulate(
    tcp: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Listen here; port 0 picks a free one.")
    ] = None,
    pty: Annotated[bool, typer.Option("--pty", help="Be a serial port.")] = False,
    model: Annotated[str, typer.Option(metavar="M", help=f"{_MODELS}.")] = "nur2",
    tags: Annotated[int, typer.Option(metavar="N", help="Tags in the field.")] = 10,
    seed: Annotated[int, typer.Option(help="Picks the tags.")] = 0,
    interval: Annotated[float, typer.Option(metavar="S", help="Between a stream's rounds.")] = 0.05,
    stream_timeout: Annotated[
        float | None, typer.Option(metavar="S", help="NUR: end a stream after this; 20 by default.")
    ] = None,
    firmware: Annotated[
        str | None, typer.Option(help="metraTec: 3.15 (the default) or 2.1.")
    ] = None,
    scene: Annotated[
        str | None, typer.Option(metavar="NAME", help="door: pallets of --tags tags go in and out.")
    ] = None,
) -> None:
    """Run a simulated reader. The first line of output is its URL."""
    if (tcp is not None) == pty:
        raise ValueError("give either --tcp HOST:PORT or --pty")
    simulator: Simulator
    field = tags if scene is None else named_scene(scene, tags, seed)
    shared: dict[str, Any] = {"model": model, "seed": seed, "interval": interval}
    if model in NUR_MODELS and firmware is None:
        simulator = NurSimulator(
            field, **shared, stream_timeout=20 if stream_timeout is None else stream_timeout
        )
    elif model in METRATEC_MODELS and stream_timeout is None:
        simulator = MetratecSimulator(field, **shared, firmware=firmware or "3.15")
    elif model in (*NUR_MODELS, *METRATEC_MODELS):
        raise ValueError("--firmware is for metraTec models, and --stream-timeout for NUR ones")
    else:
        raise ValueError(f"--model must be one of {_MODELS}, not {model!r}")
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
            if model in METRATEC_MODELS:
                tell("add ?region=etsi to the URL: like a real one, this reader has no region")
            await asyncio.Event().wait()

    run(main(), endless=True)
