"""Showing a reader's firmware, and updating its application."""

import asyncio
import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from nur_async._checks import typed
from nur_async.core import USUAL_TIMEOUT
from nur_async.core.firmware import FirmwareFileError, FirmwareInfo, InstalledFirmware
from nur_async.core.link import Address, Options
from nur_async.drivers.table import DEFAULT, DRIVERS, Driver
from nur_async.drivers.urls import driver_for, parse_url
from nur_async.errors import UnsupportedError

__all__ = [
    "FirmwareFile",
    "FirmwareFileError",
    "InstalledFirmware",
    "installed_firmware",
    "read_firmware",
    "update_firmware",
]


class _Firmware(Protocol):
    """The module that `Driver.firmware` names."""

    MAX_IMAGE_BYTES: int

    def application_in(self, data: bytes) -> FirmwareInfo: ...
    def is_cut_off(self, data: bytes) -> bool: ...
    def require_fit(self, info: FirmwareInfo, installed: InstalledFirmware) -> None: ...
    async def read_installed(self, address: Address, options: Options) -> InstalledFirmware: ...
    async def update(
        self,
        address: Address,
        options: Options,
        data: bytes,
        progress: Callable[[int, int], object],
    ) -> InstalledFirmware: ...


@dataclass(frozen=True)
class FirmwareFile:
    """An application for a reader's module, as `read_firmware` returns it."""

    data: bytes = field(repr=False)
    info: FirmwareInfo = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.data, bytes):
            raise ValueError(f"data must be bytes, not {type(self.data).__name__}")
        # A file comes without a URL, so it is taken to be for the default family.
        object.__setattr__(self, "info", _firmware_of(DEFAULT).application_in(self.data))

    @property
    def md5(self) -> str:
        """The file's MD5 sum, to compare with that of a fresh copy from the vendor."""
        return hashlib.md5(self.data, usedforsecurity=False).hexdigest()

    @typed
    def require_fit(self, installed: InstalledFirmware) -> None:
        """Raise `FirmwareFileError` unless this application is for that module."""
        _firmware_of(DEFAULT).require_fit(self.info, installed)


def read_firmware(path: str | os.PathLike[str]) -> FirmwareFile:
    """Read an application of up to 2 MiB from a file, and return it.

    Raises `OSError` if the file cannot be read. Raises `FirmwareFileError` for a bootloader, a
    radio chip's firmware, an archive, a file without its marker, or one that is plainly cut off.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"file must be a path or a FirmwareFile, not {type(path).__name__}")
    firmware = _firmware_of(DEFAULT)
    with open(path, "rb") as file:
        image = FirmwareFile(file.read(firmware.MAX_IMAGE_BYTES + 1))
    if firmware.is_cut_off(image.data):
        size = len(image.data)
        raise FirmwareFileError(f"the file seems cut off after {size} bytes; download it again")
    return image


@typed
async def installed_firmware(
    url: str, *, connect_timeout: float = 10.0, record: str | os.PathLike[str] | None = None
) -> InstalledFirmware:
    """Return the versions on a reader, also on one that is stuck in its bootloader.

    Raises `ConnectError`, or `UnsupportedError` for a family whose firmware cannot be shown.
    Cancelling is safe.
    """
    firmware, address, options = _connection(url, connect_timeout, record)
    return await firmware.read_installed(address, options)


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
    """Write an application to a reader, and return what it then runs.

    This has run on emulated firmware only, never on hardware. Stored settings stay. A file that
    does not fit raises `FirmwareFileError` before the reader is changed. After any other error or
    a cancellation the reader may stay in its bootloader; the same call then finishes the update.
    Raises `UnsupportedError` for a family whose firmware cannot be updated.

    Close any other connection to the reader first. Each page gets five tries.

    Args:
        progress: Gets the bytes written and their total, after each page.
        serial: Refuse any reader but the one with this serial number.
        connect_timeout: Seconds for the reader to answer, at first and after each restart.
    """
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function, not {progress!r}")
    if not isinstance(file, FirmwareFile):
        file = await asyncio.to_thread(read_firmware, file)
    firmware, address, options = _connection(url, connect_timeout, record, serial)
    return await firmware.update(
        address, options, file.data, progress or (lambda written, total: None)
    )


def _firmware_of(driver: Driver) -> _Firmware:
    if driver.firmware is None:
        able = " and ".join(other.title for other in DRIVERS.values() if other.firmware)
        raise UnsupportedError(f"only the firmware of {able} readers can be shown and updated")
    firmware: _Firmware = driver.firmware.load()
    return firmware


def _connection(
    url: str,
    connect_timeout: float,
    record: str | os.PathLike[str] | None,
    serial: str | None = None,
) -> tuple[_Firmware, Address, Options]:
    """Check the arguments, and return the family's firmware module and what it connects with."""
    driver = driver_for(url)
    firmware = _firmware_of(driver)
    address = parse_url(url, driver.family)
    options = Options(
        reconnect=False,
        name=None,
        timeout=USUAL_TIMEOUT,
        connect_timeout=connect_timeout,
        keepalive=5.0,
        record=record,
        serial=address.options.get("serial") if serial is None else serial,
    )
    return firmware, address, options
