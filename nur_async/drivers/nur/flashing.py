"""A link for writing firmware, which takes a reader in its bootloader too."""

import contextlib
from collections.abc import Callable

from nur_async.core.link import Address, Options
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import firmware, system
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.firmware import FirmwareInfo
from nur_async.drivers.nur.wire.status import Status
from nur_async.drivers.nur.wire.system import Mode, Versions
from nur_async.errors import CommandError, CommandTimeout, ConnectionLost, HardwareError
from nur_async.info import ReaderInfo

_BOOT_SECONDS = 2.0
_TRIES_A_PAGE = 5
_TRIES_TO_SWITCH = 3


class FlashingLink(NurLink):
    """It changes no setting, and restores none."""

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
        text = await self.optional(system.GET_FIRMWARE_INFO(chip=chip))
        return next(iter(firmware.markers_in((text or "").encode())), None)

    async def switch_to(self, mode: Mode) -> None:
        """One command switches either way, and succeeds even with no application to start."""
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
        """Always from the first page, whose writing erases the whole application."""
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
