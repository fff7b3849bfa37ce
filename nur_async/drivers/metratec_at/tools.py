"""What the commands for pins, information and setup files do on an AT reader."""

import contextlib
from collections.abc import Sequence
from typing import Any, cast

from nur_async.core.base import link_of
from nur_async.core.tools import Tools
from nur_async.drivers.metratec_at.link import REFUSALS, MetratecAtLink
from nur_async.drivers.metratec_at.reader import MetratecAtReader
from nur_async.drivers.metratec_at.settings import weaker_antennas
from nur_async.drivers.metratec_at.wire import setup
from nur_async.errors import UnsupportedError


class MetratecAtTools(Tools[MetratecAtReader]):
    """A reader with fixed pins, which cannot measure its antennas."""

    title = "metraTec AT"
    file_settings = ("region", "power_dbm", "antennas", "antenna_power_dbm", *setup.FIELDS)
    applied_first = ("region", "multiplexers", "power_dbm")

    async def details(self) -> dict[str, Any]:
        details: dict[str, Any] = {}
        with contextlib.suppress(*REFUSALS):
            details["region"] = await self.reader.get_region()
        with contextlib.suppress(*REFUSALS):
            details["temperatures"] = await self.reader.system.temperatures()
        return details

    async def enable_input_events(self) -> None:
        with contextlib.suppress(UnsupportedError):
            for pin in await self.input_pins():
                await self.reader.gpio.set_input_events(pin)

    def require_measuring(self, *, chosen: bool, tune: bool) -> None:
        raise UnsupportedError(
            f"{self.title} readers cannot measure or tune an antenna; `nur check` tries each"
        )

    async def input_pins(self) -> Sequence[int]:
        link = cast(MetratecAtLink, link_of(self.reader))
        async with link.operation(needs_radio=False):
            try:
                return list(await link.levels("IN"))
            except UnsupportedError:
                await link.levels("OUT")  # raises for a model with no pins at all
                return []

    async def read_file_settings(self) -> dict[str, Any]:
        fields = await link_of(self.reader).settings.read_fields()
        fields["antenna_power_dbm"] = weaker_antennas(fields)
        return {name: fields[name] for name in self.file_settings if name in fields}

    @classmethod
    def check_file_setting(cls, name: str, value: object) -> object:
        if name == "region":
            return setup.region_word(value).lower()
        return setup.FIELDS[name].decode(setup.encoded(name, value))
