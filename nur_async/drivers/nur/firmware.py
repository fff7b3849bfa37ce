"""Reading and updating a NUR module's firmware."""

import contextlib
import re
from collections.abc import AsyncIterator, Callable

from nur_async._text import printable
from nur_async.core.firmware import FirmwareFileError, FirmwareInfo, InstalledFirmware, Mode
from nur_async.core.link import Address, Options
from nur_async.core.runner import Runner
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import firmware, system
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.firmware import MAX_IMAGE_BYTES
from nur_async.drivers.nur.wire.status import Status
from nur_async.drivers.nur.wire.system import Version, Versions
from nur_async.errors import CommandError, CommandTimeout, ConnectionLost, HardwareError, NurError
from nur_async.info import ReaderInfo

_BOOT_SECONDS = 2.0
_TRIES_A_PAGE = 5
_TRIES_TO_SWITCH = 3
_RADIO_CHIP = 2
_ZIP_START = b"PK\x03\x04"
_KINDS = {"LOADER": "a bootloader", "SEC_CHIP_APP": "the firmware of a radio chip"}
_L2_MODULES = ("NUR-05WL2", "NUR-10W")
# L2's 6.x is a port to another processor, whose bootloaders start at 2.0.
_FIRST_PORTED_APPLICATION, _FIRST_PORTED_BOOTLOADER = 6, 2
_NO_VERSION = (0, 0xFF)  # what erased flash reads as


class FlashingLink(NurLink):
    """A link that also takes a reader in its bootloader. It changes and restores no setting."""

    def __init__(self, address: Address, options: Options) -> None:
        super().__init__(address, options)
        self.mode = Mode.APPLICATION
        self.versions: Versions | None = None
        self.running: FirmwareInfo | None = None

    async def handshake(self) -> None:
        await self._stop_all()
        self.mode = await self.send(system.GET_MODE())
        self.versions = await self.optional(system.GET_VERSIONS())
        self.running = await self.describe(chip=None)
        reply = await self.optional(system.GET_INFO())
        self.identified(system.reader_info(reply) if reply else ReaderInfo("nur", "NUR"))

    async def describe(self, chip: int | None) -> FirmwareInfo | None:
        """Return how the running firmware, or that of a chip, describes itself."""
        text = await self.optional(system.GET_FIRMWARE_INFO(chip=chip))
        return next(iter(firmware.markers_in((text or "").encode())), None)

    async def switch_to(self, mode: Mode) -> None:
        """Restart into the application or the bootloader. Raises `HardwareError` if it fails.

        One command switches either way, and succeeds even with no application to start.
        """
        for _ in range(_TRIES_TO_SWITCH):
            if self.mode is mode:
                return
            await self._switch()
        if self.mode is not mode:
            raise HardwareError(
                f"{self.label} does not start its {mode.name.lower()}", Status.NO_APPLICATION
            )

    async def _switch(self) -> None:
        try:
            async with self.rebooting(_BOOT_SECONDS):
                with contextlib.suppress(ConnectionLost, CommandTimeout):  # USB may go at once
                    await self.send(system.ENTER_BOOTLOADER())
        except ConnectionLost as error:
            # What follows the cause is advice on the address, which has just proved right.
            cause = str(error).partition("; ")[0]
            raise ConnectionLost(f"{cause}; check the reader's power and its cable") from error

    async def write_application(self, image: bytes, progress: Callable[[int, int], object]) -> None:
        """Write and validate every page. Writing the first erases the whole application."""
        async with self.operation():
            pages = firmware.page_requests(image, firmware.FIRST_APPLICATION_PAGE)
            for count, request in enumerate(pages, 1):
                await self._write_page(request)
                progress(min(count * firmware.PAGE_SIZE, len(image)), len(image))
            await self.send(firmware.validation(image))

    async def _write_page(self, request: Request[int | None]) -> None:
        for _ in range(_TRIES_A_PAGE - 1):
            with contextlib.suppress(CommandError, CommandTimeout):
                await self.send(request)
                return
            self.stats.retries += 1
        await self.send(request)


async def read_installed(address: Address, options: Options) -> InstalledFirmware:
    """Connect to a reader, and return what it runs."""
    async with _connected(address, options) as link:
        return await _installed(link)


async def update(
    address: Address, options: Options, data: bytes, progress: Callable[[int, int], object]
) -> InstalledFirmware:
    """Write an application, and return what the reader then runs.

    Raises `FirmwareFileError`, with the reader unchanged, if it does not fit. After any other
    error or a cancellation the reader may stay in its bootloader.
    """
    info = application_in(data)
    async with _connected(address, options) as link:
        require_fit(info, await _installed(link))
        try:
            await _enter_bootloader(link, info)
            await link.write_application(data, progress)
            await link.switch_to(Mode.APPLICATION)
        except FirmwareFileError:
            raise
        except NurError as error:
            error.args = (f"the update is not finished; run it again ({error})",)
            raise
        return await _installed(link)


@contextlib.asynccontextmanager
async def _connected(address: Address, options: Options) -> AsyncIterator[FlashingLink]:
    link = FlashingLink(address, options)
    runner = Runner(link)
    await runner.open()
    try:
        yield link
    finally:
        await runner.close()


async def _enter_bootloader(link: FlashingLink, info: FirmwareInfo) -> None:
    await link.switch_to(Mode.BOOTLOADER)
    try:  # an interrupted update could not be run again if the bootloader names another module
        require_fit(info, await _installed(link))
    except FirmwareFileError:
        await link.switch_to(Mode.APPLICATION)
        raise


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


def application_in(data: bytes) -> FirmwareInfo:
    """Return how an application describes itself. Raises `FirmwareFileError` for other data."""
    if data.startswith(_ZIP_START):
        raise FirmwareFileError("the file is a zip archive; only a module's .bin file is taken")
    if len(data) > MAX_IMAGE_BYTES:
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


def is_cut_off(data: bytes) -> bool:
    """Return whether an application is plainly incomplete."""
    return firmware.is_cut_off(data)


def require_fit(info: FirmwareInfo, installed: InstalledFirmware) -> None:
    """Raise `FirmwareFileError` unless the application of `info` is for that module."""
    module = installed.module
    if module is None:
        raise FirmwareFileError("the reader does not name its module, so no file is safe")
    if module not in info.modules:
        names = " and ".join(info.modules)
        raise FirmwareFileError(f"the file is for {names}, but the reader's module is {module}")
    if module in _L2_MODULES:
        _require_same_processor(info, installed)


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
