"""`nur firmware`."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from nur_async._text import printable
from nur_async.cli import arguments as args
from nur_async.cli.output import show_record
from nur_async.cli.running import run, tell
from nur_async.core.firmware import Mode
from nur_async.services.firmware import (
    FirmwareFile,
    InstalledFirmware,
    installed_firmware,
    read_firmware,
    update_firmware,
)

_UNPROVEN = "This update has not run on hardware, only on emulated firmware."
_STEPS_IN_A_LOG = 10


def firmware(
    url: args.Url,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="The application's .bin file.")
    ] = None,
    yes: args.Yes = False,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show a reader's firmware versions, or update its application from FILE."""
    image = None if file is None else read_firmware(file)
    installed = run(installed_firmware(url, record=record))
    if image:
        image.require_fit(installed)
        _ask(image, installed, yes)
        installed = _update(url, image, installed.serial, record)
        tell(f"the reader now runs {installed.application}")
    elif installed.mode is Mode.BOOTLOADER:
        tell("the reader is stuck in its bootloader; give this command an application's file")
    show_record(style, installed)


def _ask(image: FirmwareFile, installed: InstalledFirmware, yes: bool) -> None:
    present = f"has {installed.application or 'no application'}"
    if installed.mode is Mode.BOOTLOADER:  # it still names an application that is half erased
        present = "is stuck in its bootloader"
    plan = printable(
        f"{installed.module} {installed.serial or ''} {present}, "
        f"and the file has {image.info.version} (MD5 {image.md5})."
    )
    if yes:
        tell(f"{plan} {_UNPROVEN}")
        return
    with contextlib.suppress(typer.Abort):
        if typer.confirm(f"{plan}\n{_UNPROVEN}\nKeep the reader powered. Update it?", err=True):
            return
    tell("nothing was changed; --yes skips the question")
    raise typer.Exit(1)


def _update(
    url: str, image: FirmwareFile, serial: str | None, record: Path | None
) -> InstalledFirmware:
    same_reader = (serial or "").strip() or None  # the one that the user was asked about
    try:
        with _progress() as progress:
            return run(
                update_firmware(url, image, progress=progress, serial=same_reader, record=record)
            )
    except typer.Exit:
        tell("the update was interrupted; run the same command again to finish it")
        raise


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    screen, told = Console(stderr=True), 0

    def show(written: int, total: int) -> None:
        nonlocal told
        bar.update(task, completed=written, total=total)
        step = _STEPS_IN_A_LOG * written // total
        if step > told and not screen.is_interactive:
            told = step
            tell(f"{100 * written // total} % written")

    with Progress(console=screen, transient=True, disable=not screen.is_interactive) as bar:
        task = bar.add_task("writing", total=None)
        yield show
