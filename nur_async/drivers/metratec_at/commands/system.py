"""`reader.system` of an AT reader."""

import re
from typing import Literal

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.settings import REGION
from nur_async.drivers.metratec_at.link import MetratecAtLink
from nur_async.drivers.metratec_at.settings import HEARTBEAT
from nur_async.drivers.metratec_at.wire import commands, replies
from nur_async.drivers.metratec_at.wire.commands import Request

_RESET_SECONDS = 0.2
_SENSORS = ("cpu", "radio", "amplifier")
_SIGNALS = ("start", "good", "bad")
_NOTES = re.compile(r"(?:[A-G][sb]?[0-9]|x){1,64}")


@namespace
class System:
    """`reader.system`: restarts, the heartbeat, temperatures and the beeper.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: MetratecAtLink) -> None:
        self._link = link

    @typed
    async def restart(self, *, keep_settings: bool = True) -> None:
        """Restart the reader (AT+RST), and return when it is ready.

        The application's settings are restored. Without `keep_settings`, only the region is.
        """
        link = self._link
        async with link.rebooting(_RESET_SECONDS):
            if not keep_settings:
                link.desired.forget(*(name for name in link.desired.values if name != REGION))
            await link.send(commands.RESET)

    @typed
    async def set_heartbeat(self, interval: int | None) -> None:
        """Ask for a `metratec.Heartbeat` event every 1 to 60 seconds, or for none (AT+HBT)."""
        seconds = 0 if interval is None else check.whole("interval", interval, 1, 60)
        await self._link.settings.write(HEARTBEAT, seconds)

    async def temperatures(self) -> dict[str, int]:
        """Return the degrees Celsius of the `cpu`, the `radio` and the `amplifier` (AT+TEMP)."""
        link = self._link
        async with link.operation(needs_radio=False):
            reply = await link.send(commands.TEMPERATURES)
            with link.parsing():
                degrees = replies.numbers("TEMP", replies.parse_setting("TEMP", reply))
        return dict(zip(_SENSORS, degrees, strict=False))

    @typed
    async def beep(self, signal: Literal["start", "good", "bad"] = "good") -> None:
        """Sound one of a DeskID's signals (AT+FDB). Other models raise `UnsupportedError`."""
        if signal not in _SIGNALS:
            raise ValueError(f"signal must be one of {', '.join(_SIGNALS)}, not {signal!r}")
        await self._sound(f"AT+FDB={_SIGNALS.index(signal)}")

    @typed
    async def play(self, notes: str, *, repeats: int = 1, step: float = 0.1) -> None:
        """Play notes such as `"C4xDs4Eb5"` on a DeskID, each for `step` seconds (AT+PLY).

        An `s` or a `b` after the letter is sharp or flat, and `x` is a pause.
        """
        if not _NOTES.fullmatch(notes):
            raise ValueError("notes must be 1 to 64 notes or pauses, as in C4xDs4Eb5")
        count = check.whole("repeats", repeats, 1, 255)
        await self._sound(f"AT+PLY={notes},{count},{check.milliseconds('step', step, 0.001, 10)}")

    @typed
    async def set_startup_sound(self, on: bool) -> None:
        """Choose whether a DeskID beeps when it starts (AT+SUS)."""
        await self._sound(f"AT+SUS={bool(on):d}")

    async def _sound(self, text: str) -> None:
        request = Request(text, repeatable=False)
        async with self._link.operation(needs_radio=False):
            await self._link.send(request)
