"""What the commands for pins and antennas do on a metraTec reader."""

import contextlib
from collections.abc import Sequence

from nur_async.core.tools import Tools
from nur_async.drivers.metratec.reader import MetratecReader
from nur_async.errors import UnsupportedError

_INPUT_PINS = (0, 1)


class MetratecTools(Tools[MetratecReader]):
    """A reader with two fixed inputs, which measures only the port that it is on."""

    title = "metraTec"

    async def enable_input_events(self) -> None:
        with contextlib.suppress(UnsupportedError):
            for pin in _INPUT_PINS:
                await self.reader.gpio.set_input_events(pin)

    async def reflected_dbm(self, antenna: int | None) -> float:
        return await self.reader.rf.reflected_power_dbm()

    async def input_pins(self) -> Sequence[int]:
        return _INPUT_PINS
