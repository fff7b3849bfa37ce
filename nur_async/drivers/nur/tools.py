"""What the commands for pins, antennas and setup files do on a NUR reader."""

import contextlib
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, cast

from nur_async import _checks as check
from nur_async.core.base import link_of
from nur_async.core.tools import Tools
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.nur.wire import setup
from nur_async.drivers.nur.wire.gpio import Edge, PinConfig, PinFunction, TriggerAction
from nur_async.errors import UnsupportedError

_MODEL_SPECIFIC = ("tx_level", "selected_antenna", *setup.TWINS[0], *setup.TWINS[1])
"""The fields for which a setup file has `power_dbm`, `antennas` and `antenna_power_dbm`."""
_NAMED_FLAGS = functools.reduce(operator.or_, setup.OpFlag)
"""The other bits of `op_flags` are the firmware's own, so a file neither holds nor changes them."""


class NurTools(Tools[NurReader]):
    """A reader whose pins are configurable, and which measures and tunes each antenna."""

    title = "NUR"
    file_settings = (
        "power_dbm",
        "antennas",
        "antenna_power_dbm",
        *(name for name in setup.FIELD_NAMES if name not in _MODEL_SPECIFIC),
    )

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

    @classmethod
    def check_file_setting(cls, name: str, value: object) -> object:
        return _file_form(name, setup.checked({name: value})[name])

    async def read_file_settings(self) -> dict[str, Any]:
        link = cast(NurLink, link_of(self.reader))
        fields = await link.settings.read_fields()
        if levels := fields.get("antenna_power_ex") or fields.get("antenna_power"):
            fields["antenna_power_dbm"] = {
                antenna: link.dbm_of(level) for antenna, level in enumerate(levels) if level >= 0
            }
        return {
            name: _file_form(name, fields[name]) for name in self.file_settings if name in fields
        }

    async def write_file_setting(self, name: str, value: Any) -> None:
        if name == "op_flags":
            await self.reader.setup.set_op_flags(_NAMED_FLAGS, on=False)
            await self.reader.setup.set_op_flags(value)
        else:
            await super().write_file_setting(name, value)


def _file_form(name: str, value: Any) -> Any:
    if name == "op_flags":
        return value & _NAMED_FLAGS
    return list(value) if isinstance(value, tuple) else value
