"""`nur setup` and `nur gpio`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nur_async import _checks as check
from nur_async.cli import arguments as args
from nur_async.cli import setup_file, setup_values
from nur_async.cli.mistakes import check_antennas, check_power, power
from nur_async.cli.output import show_record, show_rows
from nur_async.cli.running import run, tell
from nur_async.cli.setup_values import NotTaken, settings_of
from nur_async.drivers.metratec.reader import MetratecReader
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.nur.wire.gpio import Edge, PinConfig, PinFunction, TriggerAction
from nur_async.errors import UnsupportedError
from nur_async.services.plain import plain

setup = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Show, change, store or copy the reader's settings.",
)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A file of settings, in TOML.")]
Store = Annotated[bool, typer.Option("--store", help="Keep them over a restart.")]

_LEVELS = {"high": True, "1": True, "low": False, "0": False}
_METRATEC_INPUTS = (0, 1)


async def _store(reader: NurReader | MetratecReader) -> None:
    if isinstance(reader, NurReader):
        await reader.setup.store()
        tell("stored; the reader now starts with these settings")
    else:
        await reader.setup.save_profile(0)
        tell("saved profile 0; this family loads it only when told to, with setup.load_profile(0)")


def _only(values: dict[str, Any], names: list[str]) -> dict[str, Any]:
    for name in names:
        if name not in values:
            raise ValueError(f"this reader has no setting {name!r}; {check.likely(name, values)}")
    return {name: values[name] for name in names} or values


@setup.command()
def show(
    url: args.Url,
    names: Annotated[list[str] | None, typer.Argument(metavar="[NAME]...")] = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show all settings, or the named ones."""

    async def main() -> dict[str, Any]:
        async with args.connect(url, record) as reader:
            return await settings_of(reader)

    show_record(style, _only(run(main()), [name.replace("-", "_") for name in names or []]))


@setup.command("set")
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

    async def main() -> dict[str, Any]:
        async with args.connect(url, record) as reader:
            _only(await settings_of(reader), list(values))
            if "power_dbm" in values:
                values["power_dbm"] = power("power_dbm", texts["power_dbm"])
                check_power("power_dbm", values["power_dbm"], reader.info)
            check_antennas("antennas", values.get("antennas"), reader.info)
            await setup_values.change(reader, values)
            if store:
                await _store(reader)
            return await settings_of(reader)

    show_record(style, _only(run(main()), list(values)))


@setup.command()
def store(url: args.Url, record: args.Record = None) -> None:
    """Keep the present settings over a restart."""

    async def main() -> None:
        async with args.connect(url, record) as reader:
            await _store(reader)

    run(main())


@setup.command()
def save(url: args.Url, file: File, record: args.Record = None) -> None:
    """Write the settings to a file, for `nur setup apply`."""

    async def main() -> setup_file.Saved:
        async with args.connect(url, record) as reader:
            return await setup_values.to_save(reader)

    saved = run(main())
    setup_file.save(file, saved)
    tell(f"saved {len(saved.settings)} settings of {saved.model} to {file}")


@setup.command()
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
            region = (await settings_of(reader)).get("region")
            not_taken = await setup_values.apply(reader, saved)
            if (now := (await settings_of(reader)).get("region")) != region:
                tell(f"the region is now {plain(now)}, in place of {plain(region)}")
            taken = len(saved.settings) - len(not_taken)
            tell(f"{reader.info.model} has {taken} of the {len(saved.settings)} settings in {file}")
            if store:
                await _store(reader)
            return not_taken

    not_taken = run(main())
    show_rows(style, not_taken, NotTaken._fields)
    if not_taken:
        raise typer.Exit(1)


def _pin_config(text: str) -> PinConfig:
    if text == "off":
        return PinConfig(PinFunction.INPUT, enabled=False)
    function, action, edge, *_ = [*text.split(":", 2), "", ""]
    return PinConfig(
        check.member("a pin's setting, unless high, low or off,", function, PinFunction),
        check.member("EDGE", edge or "both", Edge),
        check.member(
            "ACTION", action or ("notify" if function == "input" else "none"), TriggerAction
        ),
    )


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
    """Show the pins, after driving or configuring some. They are numbered from 0."""
    texts = {
        args.integer("PIN", pin): text.strip().lower()
        for pin, text in args.assignments(changes or [], "PIN=SETTING").items()
    }
    levels = {pin: _LEVELS[text] for pin, text in texts.items() if text in _LEVELS}
    configs = {pin: _pin_config(text) for pin, text in texts.items() if text not in _LEVELS}

    async def main() -> list[dict[str, Any]]:
        async with args.connect(url, record) as reader:
            if isinstance(reader, NurReader):
                return await _nur_pins(reader, configs, levels)
            if configs:
                raise UnsupportedError("the pins of a metraTec reader cannot be configured")
            rows = [
                {"pin": n, "function": "input", "high": await reader.gpio.get(n)}
                for n in _METRATEC_INPUTS
            ]
            for pin, high in levels.items():
                await reader.gpio.set(pin, high)
            return rows + [
                {"pin": n, "function": "output", "high": high} for n, high in levels.items()
            ]

    show_rows(style, run(main()), ("pin", "enabled", "function", "action", "edge", "high"))


async def _nur_pins(
    reader: NurReader, configs: dict[int, PinConfig], levels: dict[int, bool]
) -> list[dict[str, Any]]:
    now = await reader.gpio.get_config()
    for pin in (configs | levels).keys() - now.keys():
        raise ValueError(f"PIN must be one of {', '.join(map(str, now))} on this reader, not {pin}")
    # An unused pin becomes an output when it is driven. One in use is not taken over silently.
    configs = {
        pin: PinConfig(PinFunction.OUTPUT) for pin in levels if not now[pin].enabled
    } | configs
    if configs:
        await reader.gpio.configure(configs)
    for pin, high in levels.items():
        await reader.gpio.set(pin, high)
    return [
        {"pin": pin, **vars(config), "high": await reader.gpio.get(pin)}
        for pin, config in (now | configs).items()
    ]
