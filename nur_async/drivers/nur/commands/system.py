"""`reader.system`: identity, restarts, diagnostics, storage and the network."""

import contextlib
from dataclasses import replace
from ipaddress import IPv4Address

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.drivers.nur.link import NurLink, Resend
from nur_async.drivers.nur.wire import diagnostics, network, system
from nur_async.drivers.nur.wire.capabilities import Capabilities, Generation, generation_of
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.diagnostics import Diagnostics, DiagnosticsConfig, DiagnosticsFlag
from nur_async.drivers.nur.wire.network import NetworkSettings
from nur_async.drivers.nur.wire.system import MemoryMap, Mode, Versions
from nur_async.errors import UnsupportedError
from nur_async.info import ReaderInfo

_BOOT_SECONDS = 2.0
_SECONDARY_CHIP = 2


def _title(title: str) -> str:
    if (
        not isinstance(title, str)
        or not title.isprintable()
        or len(title.encode()) > system.MAX_TITLE_BYTES
    ):
        raise ValueError(f"title must be at most {system.MAX_TITLE_BYTES} bytes of printable text")
    return title


def _scratch_place(page: int, offset: int, length: int) -> dict[str, int]:
    check.whole("offset", offset, 0, system.SCRATCH_PAGE_SIZE - 1)
    check.whole("length", length, 1, system.SCRATCH_PAGE_SIZE - offset)
    return {"page": page, "offset": offset, "length": length}


@namespace
class System:
    """`reader.system`: versions, diagnostics, the network and restarts.

    A command that the reader lacks raises `UnsupportedError`. Cancelling a call is safe, but a
    request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def mode(self) -> Mode:
        """Return whether the application or the bootloader runs (0x04)."""
        return await self._link.call(system.GET_MODE())

    async def versions(self) -> Versions:
        """Return the firmware's and the bootloader's versions (0x0C)."""
        return await self._link.call(system.GET_VERSIONS())

    async def info(self) -> ReaderInfo:
        """Read `reader.info` from the reader again, and return it (0x09)."""
        info, known = system.reader_info(await self._link.call(system.GET_INFO())), self._link.info
        assert known
        return replace(info, min_power_dbm=known.min_power_dbm, max_power_dbm=known.max_power_dbm)

    async def capabilities(self) -> Capabilities:
        """Read `reader.capabilities` from the reader again, and return them (0x0B)."""
        return await self._link.call(system.GET_CAPABILITIES())

    @typed
    async def firmware_info(self, *, secondary_chip: bool = False) -> str:
        """Return the firmware's description of itself, or that of the radio chip's (0x1E)."""
        return await self._link.call(
            system.GET_FIRMWARE_INFO(chip=_SECONDARY_CHIP if secondary_chip else None)
        )

    async def memory_map(self) -> MemoryMap:
        """Return the firmware's addresses and sizes (0x08)."""
        return await self._link.call(system.GET_MEMORY_MAP())

    @typed
    async def beep(
        self, duration: float = 0.2, *, frequency_hz: int = 1000, duty_percent: int = 50
    ) -> None:
        """Sound the beeper, if there is one, for 0.02 to 1 s (0x0D)."""
        duration_ms = check.milliseconds("duration", duration, 0.02, 1)
        await self._link.call(
            system.BEEP(
                frequency_hz=frequency_hz, duration_ms=duration_ms, duty_percent=duty_percent
            )
        )

    async def stop_all(self) -> None:
        """Stop what the reader runs by itself (0x0E). An open stream starts again afterwards."""
        await self._link.call(system.STOP_ALL())

    @typed
    async def set_acknowledgements(self, on: bool) -> None:
        """Have the reader wait for an ACK after each notification, or not, from now on (0x01).

        With ACKs a damaged notification is sent again, and a command costs no round. Until this is
        called the driver chooses: they are on, except for a stream in session 0 on a slow network.
        """
        async with self._link.operation():
            await self._link.set_acks(bool(on))

    async def reset(self) -> None:
        """Go back to the stored setup, and forget the settings that the application made.

        On L2 and later this restarts the reader: L2's reset command keeps the setup, and NUR2 and
        NUR3 have none. The command is 0x03 or 0x14.
        """
        if generation_of(self._link.capabilities) is not Generation.L2:
            with contextlib.suppress(UnsupportedError):
                await self._reload(system.RESET())
                return
        await self.restart(keep_settings=False)

    async def factory_reset(self) -> None:
        """Erase the stored setup. This may change the region, so check it before transmitting.

        The command is 0x13.
        """
        await self._reload(system.FACTORY_RESET())

    @typed
    async def restart(self, *, keep_settings: bool = True) -> None:
        """Reboot, and return when the reader is ready. The application's settings are restored.

        Without `keep_settings` the reader runs on its stored setup instead. The command is 0x14.
        """
        async with self._link.rebooting(_BOOT_SECONDS):
            if not keep_settings:
                self._link.forget_settings()
            await self._link.send(system.RESTART())

    @typed
    async def diagnostics(self, *, reset: bool = False) -> Diagnostics:
        """Return the reader's temperature and counters. `reset` zeroes the counters afterwards.

        The command is 0x2B.
        """
        return await self._link.call(
            (diagnostics.TAKE_DIAGNOSTICS if reset else diagnostics.GET_DIAGNOSTICS)()
        )

    async def get_diagnostics_config(self) -> DiagnosticsConfig:
        """Return which reports the reader sends unasked (0x2B)."""
        return await self._link.call(diagnostics.GET_DIAGNOSTICS_CONFIG())

    @typed
    async def configure_diagnostics(self, flags: DiagnosticsFlag, interval: int = 0) -> None:
        """Ask for `Diagnostics` events, every `interval` seconds, or for `FirmwareLog` ones.

        The command is 0x2B.
        """
        request = diagnostics.SET_DIAGNOSTICS_CONFIG(
            flags=check.flags("flags", flags, DiagnosticsFlag, 32),
            interval=check.whole("interval", interval, 0, 2**32 - 1),
        )
        desired = Resend(
            request, held=diagnostics.GET_DIAGNOSTICS_CONFIG()
        )  # setting it writes flash
        await self._link.call(request, "diagnostics", desired)

    @typed
    async def read_scratch(self, page: int, offset: int = 0, length: int | None = None) -> bytes:
        """Return bytes from one of the two 256-byte pages that the reader keeps for its user.

        Without `length` it reads to the end of the page. Raises `ValueError` for bytes outside the
        page. The command is 0x79.
        """
        rest = system.SCRATCH_PAGE_SIZE - offset if length is None else length
        return await self._link.call(system.READ_SCRATCH(**_scratch_place(page, offset, rest)))

    @typed
    async def write_scratch(self, page: int, offset: int, data: bytes | str) -> None:
        """Write bytes to one of the user's two pages, where they survive a restart (0x79).

        Raises `ValueError` if they do not fit in the page.
        """
        data = check.octets("data", data)
        await self._link.call(
            system.WRITE_SCRATCH(data=data, **_scratch_place(page, offset, len(data)))
        )

    async def get_title(self) -> str:
        """Return the name that the reader's owner has given it (0x18)."""
        return await self._link.call(system.GET_TITLE())

    async def set_title(self, title: str) -> None:
        """Give the reader a name (0x17).

        L2 writes it to flash; NUR2 and NUR3 keep it once the setup is stored. Raises `ValueError`
        unless it is printable text of up to 31 bytes.
        """
        await self._link.call(system.SET_TITLE(title=_title(title)))

    async def get_network(self) -> NetworkSettings:
        """Return an Ethernet reader's addresses and ports (0x15)."""
        return await self._link.call(network.GET_NETWORK())

    @typed
    async def set_network(self, settings: NetworkSettings) -> None:
        """Change an Ethernet reader's addresses and ports (0x16). The link may then drop.

        Make `settings` from the result of `get_network`, with `dataclasses.replace`. Raises
        `ValueError` for an address that is not IPv4.
        """
        fields = vars(settings) | {"title": _title(settings.title)}
        for name in ("netmask", "gateway", "static_address", "host"):
            try:
                fields[name] = IPv4Address(fields[name])
            except ValueError:
                raise ValueError(f"{name} must be an IPv4 address, not {fields[name]!r}") from None
        await self._link.call(network.SET_NETWORK(**fields))

    async def _reload(self, request: Request[None]) -> None:
        link = self._link
        async with link.operation():
            await link.send(request)
            await link.setup_was_reset()
