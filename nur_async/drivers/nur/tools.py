"""What the commands for pins and antennas do on a NUR reader."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from nur_async import _checks as check
from nur_async.core.tools import Tools
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.nur.wire.gpio import Edge, PinConfig, PinFunction, TriggerAction
from nur_async.errors import UnsupportedError


class NurTools(Tools[NurReader]):
    """A reader whose pins are configurable, and which measures and tunes each antenna."""

    title = "NUR"

    async def details(self) -> dict[str, Any]:
        capabilities = self.reader.capabilities
        return {
            "region": await self.reader.get_region(),
            "features": capabilities and capabilities.features,
        }

    def require_measuring(self, *, chosen: bool, tune: bool) -> None:
        """Allow all. A model that cannot tune says so when it is asked to."""

    async def antennas_to_measure(self, only: Sequence[int | str] | None) -> dict[int, str | None]:
        reader, names = self.reader, {}
        with contextlib.suppress(UnsupportedError):
            names = await reader.rf.antenna_map()
        numbers = await (reader.rf.antenna_numbers(*only) if only else reader.get_antennas())
        return {antenna: names.get(antenna) for antenna in numbers}

    async def reflected_dbm(self, antenna: int | None) -> float:
        return (await self.reader.rf.reflected_power(antenna=antenna)).dbm

    async def tune(self, antenna: int, *, save: bool) -> None:
        await self.reader.rf.tune(antenna, save=save)

    @classmethod
    def parse_pin_config(cls, text: str) -> PinConfig:
        """Parse `off` or `FUNCTION[:ACTION[:EDGE]]`."""
        if text == "off":
            return PinConfig(PinFunction.INPUT, enabled=False)
        function, action, edge, *_ = [*text.split(":", 2), "", ""]
        usual_action = "notify" if function == "input" else "none"
        return PinConfig(
            check.member("a pin's setting, unless high, low or off,", function, PinFunction),
            check.member("EDGE", edge or "both", Edge),
            check.member("ACTION", action or usual_action, TriggerAction),
        )

    async def update_pins(
        self, configs: Mapping[int, PinConfig], levels: Mapping[int, bool]
    ) -> list[dict[str, Any]]:
        gpio = self.reader.gpio
        now = await gpio.get_config()
        for pin in (*configs, *levels):
            if pin not in now:
                pins = ", ".join(map(str, now))
                raise ValueError(f"PIN must be one of {pins} on this reader, not {pin}")
        # An unused pin becomes an output when it is driven. One in use is not taken over silently.
        changes = {pin: PinConfig(PinFunction.OUTPUT) for pin in levels if not now[pin].enabled}
        changes.update(configs)
        if changes:
            await gpio.configure(changes)
        for pin, high in levels.items():
            await gpio.set(pin, high)
        return [
            {"pin": pin, **vars(config), "high": await gpio.get(pin)}
            for pin, config in (now | changes).items()
        ]
