"""`nur setup`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nur_async import _checks as check
from nur_async.cli import arguments as args
from nur_async.cli.mistakes import check_antennas, check_power, power
from nur_async.cli.output import show_record, show_rows
from nur_async.cli.parsing import Command, Group, Verbose
from nur_async.cli.running import run, tell
from nur_async.core import configure
from nur_async.core.configure import family_settings
from nur_async.services import setup_copy, setup_file
from nur_async.services.setup_copy import NotTaken
from nur_async.services.setup_file import SetupFile

setup = typer.Typer(cls=Group, no_args_is_help=True, rich_markup_mode=None)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A file of settings, in TOML.")]
Store = Annotated[bool, typer.Option("--store", help="Keep them over a restart.")]


@setup.callback()
def _common(verbose: Verbose = 0) -> None:
    """Show, change, store or copy the reader's settings."""


def _only(values: dict[str, Any], names: list[str]) -> dict[str, Any]:
    """Return the named settings, or all for no names. Raises `ValueError` for an unknown one."""
    for name in names:
        if name not in values:
            raise ValueError(f"this reader has no setting {name!r}; {check.likely(name, values)}")
    return {name: values[name] for name in names} or values


@setup.command(cls=Command)
def show(
    url: args.Url,
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...")] = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show all settings, or the named ones."""

    async def main() -> dict[str, Any]:
        async with args.connect(url, record) as reader:
            return await family_settings(reader).read_fields()

    show_record(style, _only(run(main()), [name.replace("-", "_") for name in names or []]))


@setup.command("set", cls=Command)
def change(
    url: args.Url,
    changes: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...")],
    store: Store = False,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Change settings until the reader restarts."""
    texts = args.assignments(changes, "NAME=VALUE")
    values = {name: args.value(text) for name, text in texts.items()}
    if not isinstance(values.get("antennas", []), list):
        values["antennas"] = [values["antennas"]]

    async def main() -> dict[str, Any]:
        async with args.connect(url, record) as reader:
            _only(await family_settings(reader).read_fields(), list(values))
            if "power_dbm" in values:
                values["power_dbm"] = power("power_dbm", texts["power_dbm"])
                check_power("power_dbm", values["power_dbm"], reader.info)
            check_antennas("antennas", values.get("antennas"), reader.info)
            await configure.apply(reader, family_settings(reader).parse_shown(values))
            if store:
                tell(await family_settings(reader).store())
            return await family_settings(reader).read_fields()

    show_record(style, _only(run(main()), list(values)))


@setup.command(cls=Command)
def store(url: args.Url, record: args.Record = None) -> None:
    """Keep the present settings over a restart."""

    async def main() -> None:
        async with args.connect(url, record) as reader:
            tell(await family_settings(reader).store())

    run(main())


@setup.command(cls=Command)
def save(url: args.Url, file: File, record: args.Record = None) -> None:
    """Write the settings to a file, for `nur setup apply`."""

    async def main() -> SetupFile:
        async with args.connect(url, record) as reader:
            return await setup_copy.read(reader)

    saved = run(main())
    setup_file.save(file, saved)
    tell(f"saved {len(saved.settings)} settings of {saved.model} to {file}")


@setup.command(cls=Command)
def apply(
    url: args.Url,
    file: File,
    store: Store = False,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Give the reader the settings in a file, its region included.

    What this reader cannot take is listed, and the exit status is then 1.
    """
    saved = setup_file.load(file)

    async def main() -> list[NotTaken]:
        async with args.connect(url, record) as reader:
            region = (await setup_copy.read(reader)).settings.get("region")
            not_taken = await setup_copy.apply(reader, saved)
            if (now := (await setup_copy.read(reader)).settings.get("region")) != region:
                tell(f"the region is now {now}, in place of {region}")
            taken = len(saved.settings) - len(not_taken)
            tell(f"{reader.info.model} has {taken} of the {len(saved.settings)} settings in {file}")
            if store:
                tell(await family_settings(reader).store())
            return not_taken

    not_taken = run(main())
    show_rows(style, not_taken, NotTaken._fields)
    if not_taken:
        raise typer.Exit(1)
