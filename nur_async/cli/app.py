"""The table of commands, and turning errors into one line and an exit status."""

import logging
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from nur_async.cli import decode, devices, reading, serving, settings, tags
from nur_async.cli.running import tell
from nur_async.errors import NurError

app = typer.Typer(
    name="nur",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    reading.stream,
    reading.inventory,
    devices.info,
    tags.read,
    tags.write,
    tags.write_epc,
    tags.password,
    tags.lock,
    tags.kill,
    reading.locate,
    settings.gpio,
    devices.events,
    devices.antennas,
    devices.discover,
    decode.decode,
    serving.simulate,
    serving.publish,
):
    app.command()(_command)
app.add_typer(settings.setup, name="setup")


class _ToStderr(logging.Handler):
    """Looks stderr up for each record, since a live table replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage() + (f" ({record.exc_info[1]!r})" if record.exc_info else ""))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(version("nur-async"))
        raise typer.Exit


@app.callback()
def _common(
    verbose: Annotated[
        int, typer.Option("--verbose", "-v", count=True, help="Log more; twice for the traffic.")
    ] = 0,
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Drive Nordic ID NUR and metraTec UHF RFID readers. Try: nur stream sim://"""
    log = logging.getLogger("nur_async")
    log.setLevel((logging.WARNING, logging.INFO, logging.DEBUG)[min(verbose, 2)])
    log.handlers = [_ToStderr()]


def run_app() -> None:
    try:
        app(prog_name="nur")
    except (NurError, ValueError, OSError) as error:
        tell(str(error))
        sys.exit(2 if isinstance(error, ValueError) else 1)
