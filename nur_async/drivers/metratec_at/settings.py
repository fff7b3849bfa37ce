"""Turning what is wanted of an AT reader into its commands, and reading it back."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from nur_async import _checks as check
from nur_async.core.settings import (
    ANTENNA_POWER,
    ANTENNAS,
    POWER,
    REGION,
    FamilySettings,
    Search,
    Settings,
)
from nur_async.drivers.metratec_at.link import INPUT_EVENTS, REFUSALS, MetratecAtLink
from nur_async.drivers.metratec_at.wire import replies, setup
from nur_async.drivers.metratec_at.wire.commands import Values
from nur_async.errors import SetupRejectedError, UnsupportedError

HEARTBEAT = "heartbeat"
LAST_PIN = 98
_EACH_POWER = "antenna_powers"
_LAST_ANTENNA = 63
_NO_THRESHOLD = -100
_NO_THRESHOLD_HINT = ", which min_rssi sets; presence has a min_rssi for any reader"
_HIGHEST_Q, _LOW_Q = 15, 4


def weaker_antennas(fields: Mapping[str, Any]) -> dict[int, int]:
    """Return the dBm of each antenna that is below the reader's power, from `read_fields`."""
    powers = enumerate(fields.get(_EACH_POWER, ()))
    return {antenna: dbm for antenna, dbm in powers if dbm < fields["power_dbm"]}


class MetratecAtSettings(FamilySettings):
    subject = "metraTec AT readers"
    rf_profile_field = "rf_mode"

    def __init__(self, link: MetratecAtLink) -> None:
        self._link = link

    # Spellings

    def parse_fields(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        own = dict(fields)
        settings: dict[str, Any] = {}
        if (powers := own.pop(_EACH_POWER, None)) is not None:
            if not isinstance(powers, list | tuple):
                raise ValueError(f"{_EACH_POWER} must give each antenna's dBm, as in [20, 9]")
            settings[ANTENNA_POWER] = dict(enumerate(powers))
        for name, value in own.items():
            setup.encoded(name, value)
        if (qs := [own[name] for name in ("min_q", "q", "max_q") if name in own]) != sorted(qs):
            raise ValueError(f"min_q, q and max_q must rise in this order, not {qs}")
        return settings | {name: check.native(own[name]) for name in setup.FIELDS if name in own}

    def add(self, settings: dict[str, Any], key: str, value: Any, given: Mapping[str, Any]) -> None:
        if key in ("antennas", "antenna_power_dbm") and any(isinstance(n, str) for n in value):
            raise ValueError(f"{key} must have numbers, since {self.subject} name no antennas")
        if key == "antenna_power_dbm":
            settings[ANTENNA_POWER] = {**settings.get(ANTENNA_POWER, {}), **value}
        elif key == "min_rssi":
            threshold = check.whole(key, value, -128, -20) if value else _NO_THRESHOLD
            settings["rssi_threshold"] = max(threshold, _NO_THRESHOLD)
        elif key == "inputs":
            pins = [check.whole(key, pin, 0, LAST_PIN) for pin in value]
            settings |= {f"{INPUT_EVENTS}: {pin}": pin for pin in pins}
        elif key != "outputs":  # they always are outputs
            super().add(settings, key, value, given)

    # Reading

    async def read_fields(self) -> dict[str, Any]:
        link = self._link
        async with link.operation():
            powers = await self.powers()
            fields = {
                "region": await self.region() if await link.current_if_any("REG") else None,
                "power_dbm": max(powers),
                "antennas": sorted(set(link.antennas)),
                _EACH_POWER: powers if len(powers) > 1 else None,
                **await self.own_fields(),
            }
        return {name: value for name, value in fields.items() if value is not None}

    async def read(self, names: Collection[str]) -> Settings:
        fields = await self.read_fields()
        if "q" in names or "min_q" in names or "max_q" in names:  # each can move the others
            names = {*names, "q", "min_q", "max_q"}
        everywhere = dict.fromkeys(range(self._link.antenna_count))
        fields["antenna_power_dbm"] = everywhere | weaker_antennas(fields)
        return Settings({n: value for n, value in self.parse(fields).items() if n in names})

    async def read_antennas(self) -> dict[int, float | None]:
        fields = await self.read_fields()
        return {antenna: weaker_antennas(fields).get(antenna) for antenna in fields["antennas"]}

    async def read_search(self) -> Search:
        fields = await self.read_fields()
        hiding = {
            name: neutral
            for name, neutral in setup.UNFILTERED.items()
            if fields.get(name, neutral) != neutral
        }
        if fields.get("target") == "b":
            hiding["target"] = "a"
        filters = [f"{name} is {fields[name]}, which hides some tags" for name in hiding]
        if fields.get("max_q", _HIGHEST_Q) < _HIGHEST_Q:
            hiding["max_q"] = _HIGHEST_Q
            if fields["max_q"] < _LOW_Q:
                filters.append(f"max_q is {fields['max_q']}, so many tags collide")
        session = fields.get("session")
        return Search(
            antennas=tuple(self._link.antennas),
            session=0 if session == "auto" else session,
            filters=filters,
            thorough=Settings(hiding),
        )

    async def silencing_session(self) -> int | None:
        async with self._link.operation():
            session = await self._link.current_if_any("SES")
            target = setup.decoded("target", await self._link.current("INVS"))
        is_lasting = session in (("2",), ("3",))
        return int(session[0]) if is_lasting and target != "ab" else None

    async def region(self) -> str:
        """Return the region, inside an operation, as the next three do theirs."""
        return (await self._link.current("REG"))[0].lower()

    async def own_fields(self) -> dict[str, Any]:
        fields = {}
        for name, field in setup.FIELDS.items():
            if values := await self._link.current_if_any(field.command):
                fields[name] = setup.decoded(name, values)
        return {name: value for name, value in fields.items() if value is not None}

    async def powers(self) -> list[int]:
        """Return the dBm of each antenna."""
        powers = replies.numbers("PWR", await self._link.current("PWR"))
        return powers * self._link.antenna_count if len(powers) == 1 else powers

    async def power(self) -> int:
        """Return the highest dBm among the antennas that have no power of their own."""
        own = self._link.desired.in_force(ANTENNA_POWER) or {}
        powers = await self.powers()
        return max([dbm for antenna, dbm in enumerate(powers) if antenna not in own] or powers)

    # Writing

    async def write(self, name: str, value: Any) -> None:
        link = self._link
        if name == ANTENNA_POWER:
            await self._write_antenna_powers(value)
            return
        async with link.operation():
            await self.send(name, value)
            link.desired.remember(name, value)
            if name in setup.FIELDS:
                await self._follow_moved_fields(name)
            if name.startswith(INPUT_EVENTS):
                await link.pins.track(value)

    async def set_power(self, dbm: float) -> None:
        """Set the reader's power. An antenna keeps a power of its own only if that is weaker."""
        link, wanted = self._link, self._checked_power(dbm)
        async with link.operation():
            own = link.desired.values.get(ANTENNA_POWER, {})
            weaker = {antenna: power for antenna, power in own.items() if power < wanted}
            await self._send_powers(POWER, wanted, weaker)
            if ANTENNA_POWER in link.desired.values:
                link.desired.remember(ANTENNA_POWER, weaker)
            link.desired.remember(POWER, wanted, await self._lowered(wanted, weaker))

    async def set_antennas(self, antennas: list[int]) -> None:
        chosen = sorted({check.whole("antennas", one, 0, _LAST_ANTENNA) for one in antennas})
        if not chosen:
            raise ValueError("antennas must not be empty")
        await self.write(ANTENNAS, chosen)

    async def send(self, name: str, value: Any) -> str | None:
        link = self._link
        if name in (POWER, ANTENNA_POWER):
            return await self._restore_powers(name)
        if name == REGION:
            await self._change(name, "REG", (value,))
        elif name == ANTENNAS:
            await self._send_antennas(value)
        elif name == HEARTBEAT:
            await link.change("HBT", (str(value),))
        elif name.startswith(INPUT_EVENTS):
            if value not in await link.levels("IN"):
                raise UnsupportedError(f"{link.model} has no input {value}")
            await link.change("IEV", ("1",))
        else:
            command = setup.FIELDS[name].command
            values = setup.with_field(name, value, await link.current_if_any(command))
            if values is None:
                hint = _NO_THRESHOLD_HINT if name == "rssi_threshold" else ""
                raise UnsupportedError(f"{link.model} has no setting {name}{hint}")
            await self._change(name, command, values)
        return None

    async def store(self) -> str:
        raise UnsupportedError(
            f"{self.subject} have no command to store settings; power-cycle the reader and run "
            "`nur setup show` to see which it keeps by itself"
        )

    async def _change(self, name: str, command: str, values: Values) -> None:
        try:
            await self._link.change(command, values)
        except REFUSALS as error:
            if not await self._link.current_if_any(command):
                raise
            status = getattr(error, "status", "ERROR")
            message = f"{self._link.model} refuses {name} {','.join(values)} ({status})"
            raise SetupRejectedError(message, status, (name,)) from error

    async def _follow_moved_fields(self, changed: str) -> None:
        """Keep the desired values of Q's limits true, where a change has made them give way."""
        link, command = self._link, setup.FIELDS[changed].command
        for name in [name for name in link.desired.values if name in setup.FIELDS]:
            if name != changed and command == setup.FIELDS[name].command == "Q":
                link.desired.remember(name, setup.decoded(name, await link.current(command)))

    async def _send_antennas(self, antennas: list[int]) -> None:
        link = self._link
        if max(antennas) >= link.antenna_count:
            message = f"{link.model} has no antenna {max(antennas)}"
            raise SetupRejectedError(message, "ERROR", (ANTENNAS,))
        if antennas == link.antennas:
            return
        if len(antennas) > 1:
            await self._change(ANTENNAS, "MUX", tuple(str(one + 1) for one in antennas))
            return
        await self._change(ANTENNAS, "ANT", (str(antennas[0] + 1),))
        if len(link.antennas) > 1:  # so that the next connection finds one antenna too
            await self._change(ANTENNAS, "MUX", ("1",))

    # Powers

    def _checked_power(self, dbm: float) -> int:
        return math.floor(check.number("dbm", dbm, *self._link.limits.possible_dbm, "dBm"))

    async def _write_antenna_powers(self, wanted: Mapping[int, float | None]) -> None:
        """Give antennas their dBm. With `None`, one follows the reader's power."""
        link = self._link
        given = {
            check.whole("antenna", antenna, 0, link.antenna_count - 1): self._checked_power(dbm)
            for antenna, dbm in wanted.items()
            if dbm is not None
        }
        async with link.operation():
            earlier = link.desired.values.get(ANTENNA_POWER, {})
            own = {n: dbm for n, dbm in earlier.items() if n not in wanted} | given
            power = await self.power()
            following = {n: power for n in wanted if n < link.antenna_count}
            await self._send_powers(ANTENNA_POWER, None, following | own)
            link.desired.remember(ANTENNA_POWER, own, await self._lowered(None, own))

    async def _restore_powers(self, name: str) -> str | None:
        """Send the power and those of single antennas together, cut to what this model has."""
        link = self._link
        power: int | None = link.desired.values.get(POWER)
        own: dict[int, int] = link.desired.values.get(ANTENNA_POWER, {})
        own = {antenna: dbm for antenna, dbm in own.items() if antenna < link.antenna_count}
        usual, possible = (
            (link.limits.power_dbm or link.limits.possible_dbm),
            link.limits.possible_dbm,
        )

        async def send_at_most(highest: int) -> None:
            limited = {antenna: min(dbm, highest) for antenna, dbm in own.items()}
            await self._send_powers(name, None if power is None else min(power, highest), limited)

        try:
            await send_at_most(possible[1])
        except SetupRejectedError:
            await send_at_most(usual[1])
        return await (self._lowered(power, own) if name == POWER else self._lowered(None, own))

    async def _send_powers(self, name: str, power: int | None, own: Mapping[int, int]) -> None:
        link, present = self._link, await self.powers()
        wanted = [
            own.get(antenna, dbm if power is None else power) for antenna, dbm in enumerate(present)
        ]
        if len(present) < link.antenna_count and len({*wanted, *own.values()}) > 1:
            raise UnsupportedError(f"{link.model} has no power for each antenna of a multiplexer")
        if wanted != present:
            is_uniform = len(set(wanted)) == 1
            await self._change(name, "PWR", tuple(map(str, wanted[:1] if is_uniform else wanted)))

    async def _lowered(self, power: int | None, own: Mapping[int, int]) -> str | None:
        """Return in words how the reader has taken less than was asked, if it has."""
        for antenna, dbm in enumerate(await self.powers()):
            wanted = own.get(antenna, power)
            if wanted is not None and dbm < wanted:
                return (
                    f"{self._link.model} has lowered the power from {wanted} dBm to {dbm} dBm, "
                    "which is its maximum"
                )
        return None
