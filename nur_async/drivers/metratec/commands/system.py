"""`reader.system`, `reader.rf` and `reader.gpio` of a metraTec reader."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.pins import BasePins, PinDriver
from nur_async.core.settings import ANTENNAS
from nur_async.drivers.metratec.link import INPUT_EVENTS, MetratecLink
from nur_async.drivers.metratec.retry import again_after_reboot
from nur_async.drivers.metratec.wire import commands, replies
from nur_async.drivers.metratec.wire.commands import FIELD_OFF, FIELD_ON, Request
from nur_async.drivers.metratec.wire.replies import Revision
from nur_async.errors import UnsupportedError

T = TypeVar("T")

_RESET_SECONDS = 0.05
_LAST_ANTENNA = 15


@namespace
class System:
    """`reader.system`: versions, the link's modes and restarts.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: MetratecLink) -> None:
        self._link = link

    @typed
    async def restart(self, *, keep_settings: bool = True) -> None:
        """Restart the reader (RST), and return when it is ready.

        The application's settings are restored. Without `keep_settings`, only the region and the
        CRC mode are.
        """
        async with self._link.rebooting(_RESET_SECONDS):
            if not keep_settings:
                self._link.forget_settings()
            self._link.protocol.detecting_crc = True
            await self._link.confirm(commands.RESET)

    @again_after_reboot
    async def revision(self) -> Revision:
        """Return the product's name, hardware architecture and firmware (REV)."""
        async with self._link.operation():
            return await self._link.ask_revision()

    async def serial_number(self) -> str:
        """Return the serial number (RSN)."""
        return await self._link.call(Request("RSN"))

    async def hardware_revision(self) -> str:
        """Return the version of the circuit board (RHR)."""
        return await self._link.call(Request("RHR"))

    @again_after_reboot
    async def standby(self) -> None:
        """Save power until `wake` or any other command (STB). An open stream wakes it at once."""
        async with self._link.operation():
            await self._link.standby()

    @again_after_reboot
    async def wake(self) -> None:
        """End the standby (WAK). It does no harm if the reader is awake."""
        async with self._link.operation():
            await self._link.confirm(commands.WAKE, *replies.WAKE_REPLIES)

    async def stop_all(self) -> None:
        """Stop what the reader runs by itself (BRK). An open stream starts again afterwards."""
        await self._link.call(commands.BREAK)

    @typed
    @again_after_reboot
    async def set_crc(self, on: bool) -> None:
        """Guard every line with a CRC, or stop (CON, COF). Without it, damage can pass unseen."""
        link = self._link
        async with link.operation():
            await link.check_for_reboot()
            link.crc = bool(on)
            await link.switch_crc(link.crc)
            for pin in link.input_events:  # their stored commands need the same mode
                await link.send_input_events(pin, True)

    @typed
    async def set_end_of_frame(self, on: bool) -> None:
        """Turn the mark at the end of each reply on or off (EOF, NEF).

        The driver turns it on for as long as a reply of several lines needs it.
        """
        request = commands.END_OF_FRAME_ON if on else commands.END_OF_FRAME_OFF
        await self._link.configure("end of frame", request)

    @typed
    async def set_verbosity(self, level: int) -> None:
        """Set how much `raw` returns, from 0 to 2 (VBL). The driver's tag commands run at 1."""
        await self._link.configure("verbosity", commands.number("VBL", "level", level, 0, 2))

    @typed
    async def set_heartbeat(self, interval: int | None) -> None:
        """Ask for a `Heartbeat` event every 1 to 300 seconds, or for none (HBT).

        It needs firmware 3.
        """
        request = (
            Request("HBT OFF")
            if interval is None
            else commands.number("HBT", "interval", interval, 1, 300)
        )
        await self._link.configure("heartbeat", request)


@namespace
class Rf:
    """`reader.rf`: the field, the antennas and their multiplexer.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: MetratecLink) -> None:
        self._link = link

    @typed
    @again_after_reboot
    async def set_field(self, on: bool) -> None:
        """Keep the field on between commands (SRI). Otherwise it is on only while one runs."""
        async with self._link.operation():
            await self._link.check_for_reboot()
            await self._link.change("field", FIELD_ON if on else FIELD_OFF)

    @typed
    @again_after_reboot
    async def reset_field(self, duration: float = 0.1) -> None:
        """Turn the field off for up to 2 seconds, which resets every tag (SRI TIM)."""
        request = Request(f"SRI TIM {check.milliseconds('duration', duration, 0.001, 2)}")
        async with self._link.operation():
            await self._link.check_for_reboot()
            await self._link.override("field", FIELD_ON)
            await self._link.confirm(request)

    @typed
    async def set_power_saving(self, on: bool) -> None:
        """Make the reader turn its amplifier off after each tag command, or not (SRI SPM)."""
        await self._link.configure("power saving", commands.switch("SRI SPM", on))

    @again_after_reboot
    async def reflected_power_dbm(self) -> float:
        """Return how much of about 12 dBm the antenna reflects (RRP). Lower is a better match.

        Raises `UnsupportedError` for a model whose scale is unknown.
        """
        link = self._link
        async with link.operation():
            if not link.limits:
                raise UnsupportedError(f"the scale of {link.model}'s reflected power is unknown")
            link.require_radio()
            reply = await link.send(Request("RRP"))
            with link.parsing():
                return replies.parse_reflection_dbm(reply, link.limits.reflection_gain)

    @again_after_reboot
    async def get_antenna(self) -> int:
        """Return the multiplexer's present port (RAP). It needs firmware 3."""
        async with self._link.operation():
            reply = await self._link.send(Request("RAP"))
            with self._link.parsing():
                return replies.parse_port(reply).antenna

    @typed
    @again_after_reboot
    async def set_antenna(self, antenna: int) -> None:
        """Stay on one port of the multiplexer (SAP MAN). It needs firmware 3."""
        link, request = self._link, commands.number("SAP MAN", "antenna", antenna, 0, _LAST_ANTENNA)
        async with link.operation():
            await link.change(ANTENNAS, request)
            link.multiplexed, link.record_format = 0, link.record_format._replace(antenna=antenna)

    @typed
    @again_after_reboot
    async def set_multiplex(self, count: int, *, delay: float = 0.0) -> None:
        """Go through the first `count` ports of the multiplexer (SAP AUT).

        The reader waits `delay` seconds at each switch. It needs firmware 3.
        """
        link = self._link
        check.whole("count", count, 1, _LAST_ANTENNA + 1)
        request = Request(f"SAP AUT {count:d} {check.milliseconds('delay', delay, 0, 1)}")
        async with link.operation():
            await link.change("antenna report", Request("SAP ARP ON"))
            await link.change(ANTENNAS, request)
            link.multiplexed, link.record_format = count, link.record_format._replace(antenna=None)

    @typed
    async def set_multiplexer_outputs(self, outputs: int) -> None:
        """Set how many output pins drive the multiplexer (SAP PIN). It needs firmware 3."""
        await self._link.configure(
            "antenna pins", commands.number("SAP PIN", "outputs", outputs, 0, 4)
        )


class MetratecPins(PinDriver):
    link: MetratecLink

    async def read(self, pin: int) -> bool:
        return await self.link.confirm(Request(f"RIP {pin:X}"), "HI!", "LOW") == "HI!"

    async def write(self, pin: int, high: bool) -> None:
        await self.link.confirm(Request(f"WOP {pin:X} {'HI' if high else 'LOW'}"))

    async def report_edges(self, pin: int) -> None:
        if check.whole("pin", pin, 0, 1) not in self.link.input_events:
            await self.switch_events(pin, True)

    async def is_reported(self, pin: int, high: bool) -> bool:
        return pin in self.link.input_events

    @again_after_reboot
    async def run(self, step: Callable[[], Awaitable[T]]) -> T:
        return await super().run(step)

    async def switch_events(self, pin: int, on: bool) -> None:
        await self.link.send_input_events(pin, on)
        if on:
            self.link.desired.remember(f"{INPUT_EVENTS}: {pin}", True)
        else:
            self.link.desired.forget(f"{INPUT_EVENTS}: {pin}")
            self.forget(pin)


class Gpio(BasePins):
    """`reader.gpio`: inputs (RIP) and outputs (WOP), which are numbered separately, each from 0.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    _pins: MetratecPins

    @typed
    @again_after_reboot
    async def set_input_events(self, pin: int, on: bool = True) -> None:
        """Ask for an `InputChanged` event at each edge of input 0 or 1, or for none (SEC).

        It needs firmware 3, as `levels` does.
        """
        check.whole("pin", pin, 0, 1)
        async with self._pins.link.operation():
            await self._pins.switch_events(pin, on)
            if on:
                await self._pins.track(pin)
