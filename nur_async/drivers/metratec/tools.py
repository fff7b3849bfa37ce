"""What the commands for pins, antennas and setup files do on a metraTec reader."""

import contextlib
from collections.abc import Sequence

from nur_async import _checks as check
from nur_async.core.tools import Tools
from nur_async.drivers.metratec.reader import MetratecReader
from nur_async.drivers.metratec.settings import SEARCH_LIMITS
from nur_async.drivers.metratec.wire.profile import ELEMENTS, element_words
from nur_async.errors import UnsupportedError

_INPUT_PINS = (0, 1)


class MetratecTools(Tools[MetratecReader]):
    """A reader with two fixed inputs, which measures only the port that it is on."""

    title = "metraTec"
    file_settings = ("antennas", *ELEMENTS, *SEARCH_LIMITS)

    async def enable_input_events(self) -> None:
        with contextlib.suppress(UnsupportedError):
            for pin in _INPUT_PINS:
                await self.reader.gpio.set_input_events(pin)

    async def reflected_dbm(self, antenna: int | None) -> float:
        return await self.reader.rf.reflected_power_dbm()

    async def input_pins(self) -> Sequence[int]:
        return _INPUT_PINS

    @classmethod
    def check_file_setting(cls, name: str, value: object) -> object:
        if name in SEARCH_LIMITS:
            return check.whole(name, value, 0, SEARCH_LIMITS[name])
        element_words(name, value)
        return value
