"""Setup fields as desired settings: kept in dBm and antenna numbers, worked out for each reader.

A TX level is an attenuation from a model's own maximum, so the level that means 27 dBm on one
reader means 30 on its replacement. And firmware repairs some values without saying so: only the
values in its reply tell.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

from nur_async.core.settings import ANTENNA_POWER, ANTENNAS, POWER, REGION
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire import setup
from nur_async.drivers.nur.wire.layout import Fields, set_bits
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import SetupRejectedError

_MASKS, _LEVELS = setup.TWINS
_SETTING_OF_FIELD = {
    "region": REGION,
    "tx_level": POWER,
    **dict.fromkeys(_MASKS, ANTENNAS),
    **dict.fromkeys(_LEVELS, ANTENNA_POWER),
}
_AS_GENERAL = -1
"""An antenna's level when it follows `tx_level`."""
_IN_TURN = -1


def setting_of(field: str) -> str:
    """Return the name of the setting that a setup field is a spelling of."""
    return _SETTING_OF_FIELD.get(field, field)


class DesiredSetup:
    """Each method runs inside an operation or a handshake."""

    def __init__(self, link: NurLink) -> None:
        self._link, self._desired = link, link.desired

    async def change(self, changes: Fields, exactly: Collection[str] = ()) -> Fields:
        """Write fields and remember them. A repair of one that is wanted `exactly` is undone."""
        link = self._link
        link.require_fields(changes)
        before = {name: link.setup[name] for name in changes}
        values, error = await link.try_setup(changes)
        if harmful := self._harmful_repair(changes, values, exactly):
            await link.try_setup(before)
            raise harmful
        for name in setup.FIELD_NAMES:  # the wide field of a pair comes later, and so wins
            if name in changes and name in values:
                self._remember(name, changes[name], values[name])
        if "region" in values:  # it caps the power, and does not give back what it took
            await link.apply_desired([POWER, ANTENNA_POWER])
        if error:
            raise error
        return values

    async def set_power(self, dbm: float) -> None:
        self._desired.remember(POWER, dbm, await self.apply(POWER, dbm))

    async def set_antenna_powers(self, changes: Mapping[int, float | None]) -> None:
        """Give these antennas their dBm. With `None`, one follows the reader's power."""
        for antenna, dbm in changes.items():
            if dbm is not None:
                self._level_for(dbm, antenna)
        has_none = all(dbm is None for dbm in changes.values())
        if has_none and self._levels_field not in self._link.setup:
            return
        powers = {**self._desired.values.get(ANTENNA_POWER, {}), **changes}
        try:
            self._fields_for(ANTENNA_POWER, powers)
        except SetupRejectedError as error:  # another antenna's power is still to be mended
            self._desired.remember(ANTENNA_POWER, powers)
            self._desired.refused(ANTENNA_POWER, str(error))
        else:
            self._desired.remember(ANTENNA_POWER, powers, await self.apply(ANTENNA_POWER, powers))

    async def apply(self, name: str, wanted: Any) -> str | None:
        """Send a setting, and return how it falls short. Raise if it is refused or could harm."""
        link = self._link
        changes = self._fields_for(name, wanted)
        link.require_fields(changes)
        values = await link.write_setup(changes)
        if harmful := self._harmful_repair(changes, values, ()):
            raise harmful
        field = next(iter(changes))
        return self._unmet(field, wanted, values[field])

    def _fields_for(self, name: str, wanted: Any) -> Fields:
        """Return the fields that a setting comes to on this reader, its own field first."""
        link = self._link
        if name == POWER:
            level = self._level_for(wanted)
            return {"tx_level": level} | self._without_stronger_antennas(level)
        if name == ANTENNA_POWER:
            link.require_fields((self._levels_field,))
            levels = list(link.setup[self._levels_field])
            for antenna, dbm in wanted.items():
                if antenna < len(levels):
                    levels[antenna] = _AS_GENERAL if dbm is None else self._level_for(dbm, antenna)
            return {self._levels_field: tuple(levels)}
        if name == ANTENNAS:
            mask = wanted if link.mask_field == "antenna_mask_ex" else wanted & 0xFF
            selected = link.setup.get("selected_antenna", _IN_TURN)
            is_left_out = selected != _IN_TURN and not mask >> selected & 1
            return {link.mask_field: mask} | ({"selected_antenna": _IN_TURN} if is_left_out else {})
        return {name: wanted}

    @property
    def _levels_field(self) -> str:
        return "antenna_power_ex" if "antenna_power_ex" in self._link.setup else "antenna_power"

    def _level_for(self, dbm: float, antenna: int | None = None) -> int:
        scale = self._link.power_scale
        level = max(math.ceil((scale.max_power_dbm - dbm) / scale.power_step_db), 0)
        if level >= scale.power_steps:
            lowest = self._link.dbm_of(scale.power_steps - 1)
            asked = f"{dbm:g} was asked for" + ("" if antenna is None else f" on antenna {antenna}")
            raise SetupRejectedError(
                f"{self._link.model} cannot go below {lowest} dBm, and {asked}",
                Status.BAD_PARAMETER,
                ("tx_level",),
            )
        return level

    def _without_stronger_antennas(self, level: int) -> Fields:
        """Return the change that clears antennas' stronger levels, which would override `level`."""
        asked = self._desired.values.get(ANTENNA_POWER, {})
        held = self._link.setup.get(self._levels_field, ())
        levels = tuple(
            _AS_GENERAL if own < level and asked.get(antenna) is None else own
            for antenna, own in enumerate(held)
        )
        return {} if levels == tuple(held) else {self._levels_field: levels}

    def _remember(self, field: str, asked: Any, got: Any) -> None:
        wanted = asked
        if field == "tx_level":
            wanted = self._link.dbm_of(asked)
        elif field in _LEVELS:
            powers = {n: None if own < 0 else self._link.dbm_of(own) for n, own in enumerate(asked)}
            wanted = {**self._desired.values.get(ANTENNA_POWER, {}), **powers}
        elif field in _MASKS:
            selected = self._desired.values.get("selected_antenna", _IN_TURN)
            if selected != _IN_TURN and not asked >> selected & 1:
                self._desired.forget("selected_antenna")
        self._desired.remember(setting_of(field), wanted, self._unmet(field, wanted, got))

    def _harmful_repair(
        self, changes: Fields, values: Fields, exactly: Collection[str]
    ) -> SetupRejectedError | None:
        """Return an error for a silent repair that must not stand."""
        for name, asked in changes.items():
            got: Any = values.get(name, asked)
            if name in _MASKS and name in exactly and got != asked:
                return self._link.rejection({name: asked}, self._missing_antennas(asked, got))
            if (name == "region" and got != asked) or (name == "tx_level" and got < asked):
                why = f"it went to {getattr(got, 'name', got)} instead"
                return self._link.rejection({name: asked}, why)
        return None

    def _unmet(self, field: str, wanted: Any, got: Any) -> str | None:
        if field == "tx_level":
            return self._lower_power("", wanted, got)
        if field in _LEVELS:
            return self._lower_antenna_powers(wanted, got)
        if got == wanted:
            return None
        if field in _MASKS:
            in_use = ", ".join(map(str, set_bits(got)))
            return f"{self._missing_antennas(wanted, got)}; it uses antenna {in_use}"
        shown = getattr(got, "name", got), getattr(wanted, "name", wanted)
        return "{} has set {} to {} in place of {}".format(self._link.model, field, *shown)

    def _missing_antennas(self, asked: int, got: int) -> str:
        link = self._link
        if not asked:
            return f"{link.model} needs at least one antenna"
        missing = ", ".join(map(str, set_bits(asked & ~got)))
        ports = link.capabilities and link.capabilities.max_antennas
        counted = f"its {ports} ports count from 0" if ports else "ports count from 0"
        return f"{link.model} has no antenna {missing} ({counted})"

    def _lower_antenna_powers(self, powers: Mapping[int, float | None], got: Any) -> str | None:
        found = [
            self._lower_power(f" on antenna {antenna}", dbm, got[antenna])
            for antenna, dbm in powers.items()
            if dbm is not None and antenna < len(got) and got[antenna] >= 0
        ]
        return "; ".join(filter(None, found)) or None

    def _lower_power(self, where: str, dbm: float, level: int) -> str | None:
        if self._link.dbm_of(level) > dbm - self._link.power_scale.power_step_db:
            return None
        limit = "its region's limit" if level else "its maximum"
        return (
            f"{self._link.model} has lowered the power{where} from {dbm:g} dBm to "
            f"{self._link.dbm_of(level)} dBm, which is {limit}"
        )
