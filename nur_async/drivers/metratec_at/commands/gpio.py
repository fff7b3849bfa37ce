"""`reader.gpio` of an AT reader."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.core.pins import BasePins, PinDriver
from nur_async.drivers.metratec_at.link import INPUT_EVENTS, REFUSALS, MetratecAtLink
from nur_async.drivers.metratec_at.settings import LAST_PIN
from nur_async.drivers.metratec_at.wire import commands
from nur_async.errors import UnsupportedError

T = TypeVar("T")


class MetratecAtPins(PinDriver):
    link: MetratecAtLink
    last_pin = LAST_PIN

    async def read(self, pin: int) -> bool:
        levels = await self.link.levels("IN")
        if pin not in levels:
            raise UnsupportedError(f"{self.link.model} has no input {pin}")
        return levels[pin]

    async def write(self, pin: int, high: bool) -> None:
        link = self.link
        if pin >= commands.OUTPUT_PLACES:
            raise UnsupportedError(f"{link.model} has no output {pin}")
        try:
            await link.send(commands.outputs({pin: "1" if high else "0"}))
        except REFUSALS:  # the vendor's newest library gives every level, as a word
            levels = await link.levels("OUT")
            if pin not in levels:
                raise UnsupportedError(f"{link.model} has no output {pin}") from None
            words = {n: "HIGH" if level else "LOW" for n, level in (levels | {pin: high}).items()}
            await link.send(commands.outputs(words))

    async def report_edges(self, pin: int) -> None:
        if pin not in self.link.input_events:
            await self.link.settings.send(f"{INPUT_EVENTS}: {pin}", pin)
            self.link.desired.remember(f"{INPUT_EVENTS}: {pin}", pin)

    async def is_reported(self, pin: int, high: bool) -> bool:
        return pin in self.link.input_events

    async def run(self, step: Callable[[], Awaitable[T]]) -> T:
        """Run `step` as an operation that first looks for a restart, which resets the pins."""
        async with self.link.operation():
            return await step()

    async def end_edges(self, pin: int) -> None:
        if self.link.input_events in ([], [pin]):  # one switch serves all inputs
            await self.link.change("IEV", ("0",))
        self.link.desired.forget(f"{INPUT_EVENTS}: {pin}")
        self.forget(pin)


class Gpio(BasePins):
    """`reader.gpio`: inputs and outputs, which are numbered separately, each from 0.

    The pin that the reader's label calls 1 is 0 here. Cancelling a call is safe, but a request
    that has been sent may still take effect.
    """

    _pins: MetratecAtPins

    @typed
    async def set_input_events(self, pin: int, on: bool = True) -> None:
        """Ask for an `InputChanged` event at each edge of an input, or for none (AT+IEV)."""
        check.whole("pin", pin, 0, LAST_PIN)
        await (self._pins.watch(pin) if on else self._pins.run(lambda: self._pins.end_edges(pin)))
