"""metraTec's spellings of settings: the fields of `Profile`, the search, and input pins."""

import contextlib
from collections.abc import Collection, Mapping
from typing import Any

from nur_async import _checks as check
from nur_async.core.settings import ANTENNAS, POWER, FamilySettings, Native, Search, Settings
from nur_async.drivers.metratec.commands.setup import SetupCommands
from nur_async.drivers.metratec.commands.system import Gpio, Rf
from nur_async.drivers.metratec.link import INPUT_EVENTS, MetratecLink, ProfileSetting
from nur_async.drivers.metratec.wire.commands import LAST_SLOT
from nur_async.drivers.metratec.wire.profile import element_words
from nur_async.errors import CommandError, UnsupportedError

SEARCH_LIMITS = {"q": 15, "retries": 10}
_LAST_INPUT = 1
_USUAL_Q = 4


class MetratecSettings(FamilySettings):
    subject = "metraTec readers"

    def __init__(self, link: MetratecLink) -> None:
        self._link = link
        self._setup, self._gpio, self._rf = SetupCommands(link), Gpio(link), Rf(link)

    def parse_fields(self, fields: Mapping[str, Any], slot: int | None = None) -> dict[str, Any]:
        """Return settings for the profile in `slot`, or for all."""
        settings: dict[str, Any] = {}
        for field, value in fields.items():
            if field in SEARCH_LIMITS:
                settings[field] = check.whole(field, value, 0, SEARCH_LIMITS[field])
            else:
                name = ProfileSetting(*element_words(field, value), slot).name
                settings[name] = Native({"slot": slot, field: value})
        return settings

    def parse_shown(self, values: Mapping[str, Any]) -> Settings:
        shared = {key: values[key] for key in ("power_dbm", "antennas") if key in values}
        own = {key: value for key, value in values.items() if key not in shared}
        return Settings({**self.parse_fields(own, slot=0), **self.parse(shared)})

    def add(self, settings: dict[str, Any], key: str, value: Any, given: Mapping[str, Any]) -> None:
        if key == "inputs":
            pins = [check.whole(key, pin, 0, _LAST_INPUT) for pin in value]
            settings |= {f"{INPUT_EVENTS}: {pin}": pin for pin in pins}
        elif key == "antennas" and any(isinstance(antenna, str) for antenna in value):
            raise ValueError(f"antennas must be numbers, since {self.subject} name none")
        elif key != "outputs":  # they always are outputs
            super().add(settings, key, value, given)

    async def read_fields(self) -> dict[str, Any]:
        values = vars(await self._setup.get_profile())
        values = values | {
            "q": await self._setup.get_q(),
            "retries": await self._setup.get_retries(),
        }
        if antennas := await self._antennas():
            values["antennas"] = antennas
        return values

    async def read_search(self) -> Search:
        has_few_slots = await self._setup.get_q() < _USUAL_Q
        return Search(
            antennas=await self._antennas(),
            thorough=self.parse({"q": _USUAL_Q} if has_few_slots else {}),
        )

    async def read(self, names: Collection[str]) -> Settings:
        settings: dict[str, Any] = {}
        if any(name == POWER or name.startswith("CFG") for name in names):
            for slot in range(1 if self._link.is_new else LAST_SLOT + 1):
                profile = vars(await self._setup.get_profile(slot))
                for field, value in profile.items():
                    if value is not None and self.parse_fields({field: value}).keys() & names:
                        settings |= self.parse_fields({field: value}, slot)
        if "q" in names:
            settings["q"] = await self._setup.get_q()
        if "retries" in names:
            settings["retries"] = await self._setup.get_retries()
        if ANTENNAS in names and (antennas := await self._antennas()):
            settings[ANTENNAS] = antennas
        return Settings(settings)

    async def read_antennas(self) -> dict[int, float | None]:
        return dict.fromkeys(await self._antennas())

    async def write(self, name: str, value: Any) -> None:
        if isinstance(value, Native):
            await self._setup.set_profile(**value.fields)
        elif name == "q":
            await self._setup.set_q(value)
        elif name == "retries":
            await self._setup.set_retries(value)
        else:
            await self._gpio.set_input_events(value)

    async def store(self) -> str:
        await self._setup.save_profile(0)
        return "saved profile 0; this family loads it only when told to, with setup.load_profile(0)"

    async def _antennas(self) -> list[int]:
        """Return the ports that inventories use; none if the model cannot switch between them."""
        if self._link.multiplexed:
            return list(range(self._link.multiplexed))
        if self._link.is_new:
            with contextlib.suppress(UnsupportedError, CommandError):
                return [await self._rf.get_antenna()]
        return []
