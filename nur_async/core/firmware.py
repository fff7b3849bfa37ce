"""The values that describe firmware, for the drivers that read it and for `services`."""

from dataclasses import dataclass
from enum import StrEnum

from nur_async.errors import NurError


class Mode(StrEnum):
    """Which of a module's two programs runs."""

    APPLICATION = "A"
    BOOTLOADER = "B"


@dataclass(frozen=True)
class FirmwareInfo:
    """How a firmware describes itself, in its file or while it runs."""

    modules: tuple[str, ...]
    """The modules that a file is for. A running firmware names only its own."""
    kind: str
    """`"APP"`, `"LOADER"` or `"SEC_CHIP_APP"`."""
    version: str
    date: str | None = None


@dataclass(frozen=True)
class InstalledFirmware:
    """What a module runs. A field is `None` if the module does not say."""

    module: str | None
    """The name by which firmware files know it."""
    serial: str | None
    mode: Mode
    application: str | None
    bootloader: str | None
    radio_chip: str | None


class FirmwareFileError(NurError, ValueError):
    """The file is no application for this reader. Nothing on the reader has been changed."""
