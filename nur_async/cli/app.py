"""The table of commands, and turning errors into one line and an exit status."""

import importlib
import logging
import sys
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperCommand

from nur_async.cli.mistakes import no_such_file
from nur_async.cli.parsing import Command, Group, Verbose
from nur_async.cli.running import drop_output, tell
from nur_async.errors import NurError


class _Entry(NamedTuple):
    module: str
    function: str
    """A function, or a `typer.Typer` that uses the classes of `parsing`."""
    summary: str


_COMMANDS = {
    "stream": _Entry("reading", "stream", "Show every read until Ctrl-C."),
    "inventory": _Entry("reading", "inventory", "List the tags in the field now."),
    "watch": _Entry("watch", "watch", "Show arrivals, moves, departures and crossings."),
    "count": _Entry("stock", "count", "Count the tags in view, and compare them with a list."),
    "sweep": _Entry("sweep", "sweep", "Try settings, and find the lowest that reads every tag."),
    "tag": _Entry("inspection", "tag", "Show one tag whole: chip, meaning and every bank."),
    "epc": _Entry("epcs", "epc", "Convert any form of an EPC to all the others."),
    "encode": _Entry("stock", "encode", "Put each EPC of a list on a tag of its own."),
    "info": _Entry("devices", "info", "Show what the reader is, and its power and region."),
    "check": _Entry("check", "check", "Check the link, region, power, antennas and reads."),
    "read": _Entry("tags", "read", "Read a tag's memory."),
    "write": _Entry("tags", "write", "Write to a tag's memory."),
    "write-epc": _Entry("tags", "write_epc", "Give a tag a new EPC."),
    "password": _Entry("tags", "password", "Set a tag's access or kill password."),
    "lock": _Entry("tags", "lock", "Lock or unlock parts of a tag."),
    "kill": _Entry("tags", "kill", "Silence a tag for ever."),
    "locate": _Entry("reading", "locate", "Show one tag's signal as a live bar, to find it."),
    "gpio": _Entry("devices", "gpio", "Show the pins, after driving or configuring some."),
    "events": _Entry("devices", "events", "Show what the reader sends unasked."),
    "antennas": _Entry("devices", "antennas", "Measure each antenna's reflected power."),
    "firmware": _Entry("firmware", "firmware", "Show firmware versions, or update the reader."),
    "discover": _Entry("devices", "discover", "Find readers on USB and on the local network."),
    "decode": _Entry("decode", "decode", "Name the fields of NUR frames, or read back a capture."),
    "simulate": _Entry("serving", "simulate", "Run a simulated reader."),
    "publish": _Entry("publish", "publish", "Publish readers' events to other systems."),
    "setup": _Entry("settings", "setup", "Show, change, store or copy the reader's settings."),
}

_WITHOUT_RICH: dict[str, Any] = {"pretty_exceptions_enable": False, "rich_markup_mode": None}
_STATUS_IS_A_RESULT = ("count", "sweep", "encode", "check", "firmware", "setup")
"""Their status 0 says that all is well, which nobody knows if their output was cut short."""


class _ToStderr(logging.Handler):
    """A log handler that looks stderr up for each record, since a live table replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage() + (f" ({record.exc_info[1]!r})" if record.exc_info else ""))


def _build_command(name: str, target: Any) -> Any:
    """Return the parser that typer makes of a function or of a `typer.Typer`."""
    holder = typer.Typer(add_completion=False, **_WITHOUT_RICH)
    if isinstance(target, typer.Typer):
        holder.add_typer(target, name=name)
    else:
        holder.command(name, cls=Command)(target)
    return typer.main.get_group(holder).commands[name]


class _LoadedOnUse(Mapping[str, Any]):
    """The commands by name. Looking one up imports its module."""

    def __getitem__(self, name: str) -> Any:
        entry = _COMMANDS[name]
        module = importlib.import_module(f"nur_async.cli.{entry.module}")
        return _build_command(name, getattr(module, entry.function))

    def __iter__(self) -> Iterator[str]:
        return iter(_COMMANDS)

    def __len__(self) -> int:
        return len(_COMMANDS)


class _Commands(Group):
    def __init__(self, **settings: Any) -> None:
        settings["commands"] = _LoadedOnUse()
        super().__init__(**settings)

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            drop_output()
            raise typer.Exit(1 if ctx.invoked_subcommand in _STATUS_IS_A_RESULT else 0) from None

    def list_commands(self, ctx: Any) -> list[str]:
        return list(_COMMANDS)

    def shell_complete(self, ctx: Any, incomplete: str) -> Any:
        """Complete from names and summaries, since loading every command would slow each Tab."""
        self.commands = {
            name: TyperCommand(name, short_help=entry.summary) for name, entry in _COMMANDS.items()
        }
        return super().shell_complete(ctx, incomplete)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, entry.summary) for name, entry in _COMMANDS.items()])


app = typer.Typer(
    name="nur",
    cls=_Commands,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    **_WITHOUT_RICH,
)


def _show_version(context: typer.Context, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:  # as for shell completion
        from importlib.metadata import version

        print(version("nur-async"))
        raise typer.Exit


@app.callback()
def _common(
    verbose: Verbose = 0,
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Drive Nordic ID NUR and metraTec UHF RFID readers. Try: nur stream sim://"""


def _error_message(error: Exception) -> str:
    """Return one line for `error`, without the "[Errno 2]" of a failed system call."""
    if not (isinstance(error, OSError) and error.strerror):
        return str(error) or type(error).__name__
    if error.filename is None:
        return error.strerror
    if isinstance(error, FileNotFoundError):
        return no_such_file(error.filename)
    return f"cannot use '{error.filename}': {error.strerror}"


def _is_a_bad_argument(error: Exception) -> bool:
    if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
        return error.filename is not None
    return isinstance(error, ValueError)


def run_app() -> None:
    """Run the command line, and exit with 2 for a bad argument or 1 for any other failure."""
    log = logging.getLogger("nur_async")
    log.setLevel(logging.WARNING)
    log.handlers = [_ToStderr()]
    try:
        app(prog_name="nur")
    except (NurError, ValueError, OSError) as error:
        tell(_error_message(error))
        sys.exit(2 if _is_a_bad_argument(error) else 1)
