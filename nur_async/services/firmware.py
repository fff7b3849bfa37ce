"""Showing a NUR module's firmware, and updating its application."""

import asyncio
import contextlib
import hashlib
import os
import re
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._text import printable
from nur_async.core import USUAL_TIMEOUT
from nur_async.core.link import Options
from nur_async.core.runner import Runner
from nur_async.drivers.nur.flashing import FlashingLink
from nur_async.drivers.nur.wire import firmware
from nur_async.drivers.nur.wire.firmware import FirmwareInfo
from nur_async.drivers.nur.wire.system import Mode, Version
from nur_async.drivers.urls import family_of, parse_url
from nur_async.errors import NurError, UnsupportedError

_RADIO_CHIP = 2
_ZIP_START = b"PK\x03\x04"
_KINDS = {"LOADER": "a bootloader", "SEC_CHIP_APP": "the firmware of a radio chip"}
_L2_MODULES = ("NUR-05WL2", "NUR-10W")
# L2's 6.x is a port to another processor, whose bootloaders start at 2.0.
_FIRST_PORTED_APPLICATION, _FIRST_PORTED_BOOTLOADER = 6, 2
_NO_VERSION = (0, 0xFF)  # what erased flash reads as


class FirmwareFileError(NurError, ValueError):
    """The file is no application for this reader. Nothing on the reader has been changed."""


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


@dataclass(frozen=True)
class FirmwareFile:
    """An application for NUR modules, as `read_firmware` gives it."""

    data: bytes = field(repr=False)
    info: FirmwareInfo = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "info", _application_in(self.data))

    @property
    def md5(self) -> str:
        """To compare with the vendor's list. Nothing else proves that a file is whole."""
        return hashlib.md5(self.data, usedforsecurity=False).hexdigest()

    @typed
    def require_fit(self, installed: InstalledFirmware) -> None:
        """Raises `FirmwareFileError` unless this application is for that module."""
        module, info = installed.module, self.info
        if module is None:
            raise FirmwareFileError("the reader does not name its module, so no file is safe")
        if module not in info.modules:
            names = " and ".join(info.modules)
            raise FirmwareFileError(f"the file is for {names}, but the reader's module is {module}")
        if module in _L2_MODULES:
            _require_same_processor(info, installed)


def read_firmware(path: str | os.PathLike[str]) -> FirmwareFile:
    """Read an application of up to 2 MiB. Raises `OSError`, or `FirmwareFileError` for any other.

    That is a bootloader, a radio chip's firmware, an archive, a file without its marker, or one
    that is plainly cut off.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"file must be a path or a FirmwareFile, not {type(path).__name__}")
    with open(path, "rb") as file:
        image = FirmwareFile(file.read(firmware.MAX_IMAGE_BYTES + 1))
    if firmware.is_cut_off(image.data):
        size = len(image.data)
        raise FirmwareFileError(f"the file seems cut off after {size} bytes; download it again")
    return image


async def installed_firmware(
    url: str, *, connect_timeout: float = 10.0, record: str | os.PathLike[str] | None = None
) -> InstalledFirmware:
    """The versions on a NUR reader, also on one that is stuck in its bootloader.

    Raises `ConnectError`, or `UnsupportedError` for a metraTec URL. Cancelling is safe.
    """
    async with _connected(url, connect_timeout, record) as link:
        return await _installed(link)


@typed
async def update_firmware(
    url: str,
    file: FirmwareFile | str | os.PathLike[str],
    *,
    progress: Callable[[int, int], object] | None = None,
    serial: str | None = None,
    connect_timeout: float = 10.0,
    record: str | os.PathLike[str] | None = None,
) -> InstalledFirmware:
    """Write an application to a NUR reader, and return what it then runs.

    This has run on emulated firmware only, never on hardware. Stored settings stay. A file that
    does not fit raises `FirmwareFileError` before the reader is changed. After any other error or
    a cancellation the reader may stay in its bootloader; the same call then finishes the update.

    Args:
        progress: Gets the bytes written and their total, after each page.
        serial: Refuse any reader but the one with this serial number.
        connect_timeout: Seconds for the reader to answer, at first and after each restart.
    """
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function, not {progress!r}")
    if not isinstance(file, FirmwareFile):
        file = await asyncio.to_thread(read_firmware, file)
    async with _connected(url, connect_timeout, record, serial) as link:
        file.require_fit(await _installed(link))
        try:
            await _enter_bootloader(link, file)
            await link.write_application(file.data, progress or (lambda written, total: None))
            await link.switch_to(Mode.APPLICATION)
        except FirmwareFileError:
            raise
        except NurError as error:
            error.args = (f"the update is not finished; run it again ({error})",)
            raise
        return await _installed(link)


async def _enter_bootloader(link: FlashingLink, file: FirmwareFile) -> None:
    await link.switch_to(Mode.BOOTLOADER)
    try:  # an interrupted update could not be run again if the bootloader's word refused it
        file.require_fit(await _installed(link))
    except FirmwareFileError:
        await link.switch_to(Mode.APPLICATION)
        raise


@contextlib.asynccontextmanager
async def _connected(
    url: str, patience: float, record: str | os.PathLike[str] | None, serial: str | None = None
) -> AsyncIterator[FlashingLink]:
    check.kind("url", url, str | os.PathLike, "text")
    check.kind("record", record, str | os.PathLike | None, "a path")
    if family_of(os.fspath(url)) == "metratec":
        raise UnsupportedError("only the firmware of NUR readers can be shown and updated")
    address = parse_url(url, "nur")
    options = Options(
        reconnect=False,
        name=None,
        timeout=USUAL_TIMEOUT,
        connect_timeout=patience,
        keepalive=5.0,
        record=record,
        serial=address.options.get("serial") if serial is None else serial,
    )
    link = FlashingLink(address, options)
    runner = Runner(link)
    await runner.open()
    try:
        yield link
    finally:
        await runner.close()


async def _installed(link: FlashingLink) -> InstalledFirmware:
    running, versions = link.running, link.versions
    own = running.version if running else _known(versions.running if versions else None)
    other = _known(versions.other if versions else None)
    chip = None
    if link.mode is Mode.APPLICATION:
        async with link.operation():
            chip = await link.describe(_RADIO_CHIP)
    application, bootloader = (own, other) if link.mode is Mode.APPLICATION else (other, own)
    return InstalledFirmware(
        module=running.modules[0] if running else None,
        serial=link.info.serial if link.info else None,
        mode=link.mode,
        application=application,
        bootloader=bootloader,
        radio_chip=chip.version if chip and chip.kind == "SEC_CHIP_APP" else None,
    )


def _known(version: Version | None) -> str | None:
    return printable(str(version)) if version and version.major not in _NO_VERSION else None


def _application_in(data: bytes) -> FirmwareInfo:
    if not isinstance(data, bytes):
        raise ValueError(f"data must be bytes, not {type(data).__name__}")
    if data.startswith(_ZIP_START):
        raise FirmwareFileError("the file is a zip archive; only a module's .bin file is taken")
    if len(data) > firmware.MAX_IMAGE_BYTES:
        raise FirmwareFileError("the file is over 2 MiB, and so larger than any NUR application")
    markers = firmware.markers_in(data)
    if not markers:
        raise FirmwareFileError("the file has no <FWINFO> marker, so it is no NUR firmware")
    if len(markers) > 1:
        raise FirmwareFileError("the file has several <FWINFO> markers, and may have only one")
    (info,) = markers
    if info.kind != firmware.APPLICATION:
        kind = _KINDS.get(info.kind, "of another type")
        raise FirmwareFileError(f"the file is {kind} ({info.kind}); only applications are updated")
    return info


def _major(version: str | None) -> int | None:
    found = re.match(r"[0-9]{1,3}(?=\.)", version or "")
    return int(found[0]) if found else None


def _require_same_processor(info: FirmwareInfo, installed: InstalledFirmware) -> None:
    # A stuck module's application may be erased, or the very one that does not run on it.
    present, first_ported = installed.application, _FIRST_PORTED_APPLICATION
    if installed.mode is Mode.BOOTLOADER:
        present, first_ported = installed.bootloader, _FIRST_PORTED_BOOTLOADER
    own, new = _major(present), _major(info.version)
    if own is None or new is None:
        raise FirmwareFileError("L2's 5.x and 6.x cannot be told apart here, so the file is unsafe")
    if (own >= first_ported) != (new >= _FIRST_PORTED_APPLICATION):
        line = "6.x" if own >= first_ported else "5.x"
        raise FirmwareFileError(
            f"the file is version {info.version}, but this L2 module needs {line}: "
            "5.x and 6.x are for different processors"
        )
