"""NUR's spellings of settings: the fields of `Setup`, RSSI limits and pins."""

from collections.abc import Collection, Mapping
from typing import Any

from nur_async import _checks as check
from nur_async.core.settings import (
    ANTENNA_POWER,
    ANTENNAS,
    FamilySettings,
    Native,
    Search,
    Settings,
)
from nur_async.drivers.nur.commands.antennas import fields_with_names, numbers_of
from nur_async.drivers.nur.commands.gpio import BOTH_EDGES, Gpio
from nur_async.drivers.nur.commands.setup import SetupCommands
from nur_async.drivers.nur.desired_setup import DesiredSetup, setting_of
from nur_async.drivers.nur.filters import gen2x_filters, setup_filters
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import setup
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.gpio import PinConfig, PinFunction
from nur_async.drivers.nur.wire.layout import set_bits
from nur_async.errors import UnsupportedError
from nur_async.gen2 import Target

_IN_TURN = -1
_HIDES_NO_TAG = {
    "inventory_rssi_filter": (0, 0),
    "inventory_epc_length": -1,
    "inventory_target": Target.A,
}
_PINS = {
    "inputs": BOTH_EDGES,
    "outputs": PinConfig(PinFunction.OUTPUT),
}


class NurSettings(FamilySettings):
    subject = "NUR readers"
    rf_profile_field = "rf_profile"

    def __init__(self, link: NurLink) -> None:
        self._link, self._setup, self._gpio = link, SetupCommands(link), Gpio(link)
        self._desired_setup = DesiredSetup(link)

    def parse_fields(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        named = fields_with_names(fields)  # only the reader knows its antennas' names
        checked = setup.checked({k: value for k, value in fields.items() if k not in named})
        settings: dict[str, Any] = {}
        for field in setup.FIELD_NAMES:
            if field not in fields:
                continue
            name = setting_of(field)
            if name == ANTENNA_POWER:
                levels = enumerate(checked[field])
                own = {
                    n: Native({"tx_level": level}) if level >= 0 else None for n, level in levels
                }
                settings[name] = settings.get(name, {}) | own
            elif field == "selected_antenna" and ANTENNAS in map(setting_of, fields):
                settings[ANTENNAS] = _joined(settings.get(ANTENNAS), field, fields[field])
            else:
                settings[name] = _joined(settings.get(name), field, fields[field])
        return settings

    def add(self, settings: dict[str, Any], key: str, value: Any, given: Mapping[str, Any]) -> None:
        if key == "antenna_power_dbm":
            settings[ANTENNA_POWER] = {**settings.get(ANTENNA_POWER, {}), **value}
        elif key in ("min_rssi", "max_rssi"):
            limits = given.get("min_rssi", 0), given.get("max_rssi", 0)
            settings |= self.parse_fields({"inventory_rssi_filter": limits})
        elif key in _PINS:
            if both := set(given.get("inputs", ())) & set(given.get("outputs", ())):
                raise ValueError(f"outputs must not hold pin {min(both)}, which is an input")
            settings |= {f"pin {pin}": (pin, _PINS[key]) for pin in value}
        else:
            super().add(settings, key, value, given)

    async def read_fields(self) -> dict[str, Any]:
        values = setup.present(vars(await self._setup.get()))
        # As lists, so that what is shown can be typed back.
        values |= {name: list(value) for name, value in values.items() if isinstance(value, tuple)}
        selected = values.get("selected_antenna", -1)
        antennas = set_bits(values[self._link.mask_field]) if selected < 0 else [selected]
        power = self._link.dbm_of(values["tx_level"])
        return {"power_dbm": power} | values | {"antennas": list(antennas)}

    async def read_search(self) -> Search:
        link, held = self._link, self._link.setup
        filters = setup_filters(held)
        lifted = {name: _HIDES_NO_TAG[name] for name in filters}
        if held.get("inventory_q"):  # only the automatic one suits any number of tags
            lifted["inventory_q"] = 0
        has_gen2x = link.capabilities and Feature.GEN2X in link.capabilities.features
        return Search(
            antennas=link.antennas_in_use,
            session=held.get("inventory_session", 0),
            filters=list(filters.values()),
            lasting_filters=await gen2x_filters(link) if has_gen2x else (),
            thorough=self.parse(lifted),
        )

    async def silencing_session(self) -> int | None:
        session: int = self._link.setup.get("inventory_session", 0)
        is_dual = self._link.setup.get("inventory_target") == Target.AB
        return session if session >= 2 and not is_dual else None

    async def read(self, names: Collection[str]) -> Settings:
        values = setup.present(vars(await self._setup.get()))
        for narrow, wide in setup.TWINS:
            if wide in values:
                values.pop(narrow, None)
        wanted = {*names, "selected_antenna"} if ANTENNAS in names else names
        return self.parse({f: value for f, value in values.items() if setting_of(f) in wanted})

    async def read_antennas(self) -> dict[int, float | None]:
        fields = await self.read_fields()
        levels = dict(enumerate(fields.get("antenna_power_ex") or fields.get("antenna_power", ())))
        own = {n: self._link.dbm_of(level) for n, level in levels.items() if level >= 0}
        return {antenna: own.get(antenna) for antenna in fields["antennas"]}

    async def write(self, name: str, value: Any) -> None:
        if isinstance(value, Native):
            await self._write_fields(value.fields)
        elif name == ANTENNA_POWER:
            await self._write_antenna_powers(value)
        else:
            (pin, config), info = value, self._link.info
            if info and info.gpios and pin >= info.gpios:  # the reader's refusal names no pin
                raise UnsupportedError(f"{self._link.model} has no pin {pin}")
            await self._gpio.configure({pin: config})

    async def send(self, name: str, value: Any) -> str | None:
        return await self._desired_setup.apply(name, value)

    async def store(self) -> str:
        await self._setup.store()
        return "stored; the reader now starts with these settings"

    async def _write_fields(self, fields: Mapping[str, Any]) -> None:
        if len(fields) > 1 and fields.get("selected_antenna", _IN_TURN) != _IN_TURN:
            # Only an enabled antenna can be selected, and the firmware takes the mask last.
            await self._setup.set(**{**fields, "selected_antenna": _IN_TURN})
            fields = {"selected_antenna": fields["selected_antenna"]}
        await self._setup.set(**fields)

    async def _write_antenna_powers(self, wanted: Mapping[int | str, Any]) -> None:
        """Give antennas their dBm or TX level. With `None`, one follows the reader's power."""
        link = self._link
        by_number = {
            number: power
            for antenna, power in wanted.items()
            for number in await numbers_of(link, [antenna], "antenna")
        }
        powers: dict[int, float | None] = dict.fromkeys(by_number)
        for number, power in by_number.items():
            if isinstance(power, Native):
                powers[number] = self._dbm_of_level(power.fields["tx_level"])
            elif power is not None:
                powers[number] = self._check_power(power)
                ports = link.capabilities and link.capabilities.max_antennas
                check.whole("antenna", number, 0, (ports or check.LAST_ANTENNA + 1) - 1)
        async with link.operation():
            await self._desired_setup.set_antenna_powers(powers)

    def _dbm_of_level(self, level: int) -> float:
        """Return the dBm of an antenna's TX level, or raise a `ValueError` with the range."""
        last = self._link.power_scale.power_steps - 1
        return self._link.dbm_of(check.whole("antenna_power", level, -1, last))

    def _check_power(self, dbm: float) -> float:
        """Return `dbm`, or raise a `ValueError` that gives this model's range."""
        scale = self._link.power_scale
        lowest = self._link.dbm_of(scale.power_steps - 1)
        return check.number("dbm", dbm, lowest, scale.max_power_dbm, "dBm")


def _joined(earlier: Native | None, field: str, value: object) -> Native:
    return Native({**(earlier.fields if earlier else {}), field: value})
