"""A reader's settings by name, on either family: as it has them, and as any model can take them."""

import contextlib
import functools
import operator
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple, cast

from nur_async.cli.mistakes import its_ports
from nur_async.cli.setup_file import IN_A_MODELS_OWN_TERMS, Saved, as_saved
from nur_async.core.base import link_of
from nur_async.drivers.metratec.reader import MetratecReader
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.nur.wire.setup import OpFlag, present
from nur_async.errors import CommandError, SetupRejectedError, UnsupportedError
from nur_async.info import ReaderInfo
from nur_async.services.override import metratec_antennas

_NAMED_FLAGS = functools.reduce(operator.or_, OpFlag)
_REFUSALS = (CommandError, UnsupportedError, ValueError)
_FIRST = ("region", "power_dbm")
"""A region limits the power, and setting the power clears stronger powers of single antennas."""


class NotTaken(NamedTuple):
    setting: str
    wanted: Any
    now: Any
    reason: str


async def settings_of(reader: NurReader | MetratecReader) -> dict[str, Any]:
    if isinstance(reader, NurReader):
        values = present(vars(await reader.setup.get()))
        # As lists, so that what is shown can be typed back.
        values |= {name: list(value) for name, value in values.items() if isinstance(value, tuple)}
        antennas = list(await reader.get_antennas())
        return {"power_dbm": await reader.get_power()} | values | {"antennas": antennas}
    values = vars(await reader.setup.get_profile())
    values = values | {"q": await reader.setup.get_q(), "retries": await reader.setup.get_retries()}
    if antennas := await metratec_antennas(reader):
        values["antennas"] = antennas
    return values


async def change(reader: NurReader | MetratecReader, changes: dict[str, Any]) -> None:
    apart: dict[str, Callable[[Any], Awaitable[None]]] = {
        "power_dbm": reader.set_power,
        "antennas": lambda one: reader.set_antennas(one if isinstance(one, list) else [one]),
    }
    if isinstance(reader, MetratecReader):
        apart |= {"q": reader.setup.set_q, "retries": reader.setup.set_retries}
    if together := {name: value for name, value in changes.items() if name not in apart}:
        if isinstance(reader, NurReader):
            await reader.setup.set(**together)
        else:
            await reader.setup.set_profile(0, **together)
    for name, setter in apart.items():
        if name in changes:
            await setter(changes[name])


async def to_save(reader: NurReader | MetratecReader) -> Saved:
    values = await settings_of(reader)
    if levels := values.get("antenna_power_ex") or values.get("antenna_power"):
        dbm_of = cast(NurLink, link_of(reader)).dbm_of
        values["antenna_power_dbm"] = {n: dbm_of(own) for n, own in enumerate(levels) if own >= 0}
    usual = [name for name in (*_FIRST, "antennas", "antenna_power_dbm") if name in values]
    settings = {
        name: as_saved(name, values[name])
        for name in (*usual, *values)
        if name not in IN_A_MODELS_OWN_TERMS and values[name] is not None
    }
    return Saved(reader.info.family, reader.info.model, settings)


async def apply(reader: NurReader | MetratecReader, saved: Saved) -> list[NotTaken]:
    """Make each setting that the reader can take, and go by what it then says that it has."""
    wanted, reasons = saved.settings, {}
    now = (await to_save(reader)).settings
    for name in dict.fromkeys(name for name in (*_FIRST, *wanted) if name in wanted):
        if name not in now:
            reasons[name] = f"{reader.info.model} has no such setting"
        elif now[name] != wanted[name]:
            try:
                await _make(reader, name, wanted[name])
            except _REFUSALS as error:
                reasons[name] = _reason(error, reader.info)
            now = (await to_save(reader)).settings  # one setting can move another
    return [
        NotTaken(name, value, now.get(name), reasons.get(name, "the reader chose another value"))
        for name, value in wanted.items()
        if now.get(name, {}) != value  # any reader can have no powers for single antennas
    ]


def _reason(error: Exception, info: ReaderInfo) -> str:
    """The driver's message names the field that was sent, which need not be in the file."""
    if isinstance(error, SetupRejectedError) and any(f in str(error) for f in error.fields):
        return f"{info.model} refused this value"
    return str(error)


async def _make(reader: NurReader | MetratecReader, name: str, value: Any) -> None:
    """Where the reader cannot take it all, it takes the nearest that it can, and this raises."""
    if name == "power_dbm":
        await reader.set_power(_within_range(reader, value))
        _require_range(reader, value)
    elif name == "antennas":
        if ports := _existing_ports(reader, value):
            await _most_antennas(reader, ports)
        _require_ports(reader, value)
    elif name == "antenna_power_dbm" and isinstance(reader, NurReader):
        await _antenna_powers(reader, value)
    elif name == "op_flags" and isinstance(reader, NurReader):
        await reader.setup.set_op_flags(_NAMED_FLAGS, on=False)
        await reader.setup.set_op_flags(value)
    else:
        await change(reader, {name: value})


def _within_range(reader: NurReader | MetratecReader, dbm: float) -> float:
    low, high = reader.info.min_power_dbm, reader.info.max_power_dbm
    return dbm if low is None or high is None else min(max(dbm, low), high)


def _require_range(reader: NurReader | MetratecReader, dbm: float) -> None:
    if _within_range(reader, dbm) != dbm:
        info = reader.info
        raise ValueError(f"{info.model} has {info.min_power_dbm} to {info.max_power_dbm} dBm")


def _existing_ports(reader: NurReader | MetratecReader, antennas: list[int]) -> list[int]:
    ports = reader.info.max_antennas
    return [antenna for antenna in antennas if not ports or antenna < ports]


def _require_ports(reader: NurReader | MetratecReader, antennas: list[int]) -> None:
    if _existing_ports(reader, antennas) != antennas:
        raise ValueError(its_ports(reader.info))


async def _most_antennas(reader: NurReader | MetratecReader, antennas: list[int]) -> None:
    try:
        await reader.set_antennas(antennas)
    except _REFUSALS:
        if len(antennas) > 1:
            with contextlib.suppress(*_REFUSALS):
                await _most_antennas(reader, antennas[:-1])
        raise


async def _antenna_powers(reader: NurReader, powers: dict[str, float]) -> None:
    if (await reader.setup.get()).antenna_power_ex:
        await reader.setup.set(antenna_power_ex=())
    else:
        await reader.setup.set(antenna_power=())
    antennas = sorted(map(int, powers))  # those that the reader lacks come last
    for antenna in _existing_ports(reader, antennas):
        await reader.set_power(_within_range(reader, powers[str(antenna)]), antenna=antenna)
    _require_ports(reader, antennas)
    for dbm in powers.values():
        _require_range(reader, dbm)
