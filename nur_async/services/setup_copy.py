"""Copying one reader's settings to another, which may be of another model or family."""

import contextlib
from typing import Any, NamedTuple

from nur_async.core.reader import Reader
from nur_async.core.settings import NO_ANTENNA_POWERS
from nur_async.core.tools import Tools
from nur_async.drivers.table import DRIVERS
from nur_async.errors import CommandError, SetupRejectedError, UnsupportedError
from nur_async.info import ReaderInfo
from nur_async.services.advice import its_ports
from nur_async.services.plain import plain
from nur_async.services.setup_file import SetupFile

_REFUSALS = (CommandError, UnsupportedError, ValueError)
_LISTED_FIRST = ("region", "power_dbm", "antennas", "antenna_power_dbm")


class NotTaken(NamedTuple):
    """A setting that a reader does not have as the file gives it."""

    setting: str
    wanted: Any
    now: Any
    reason: str


async def read(reader: Reader) -> SetupFile:
    """Return the reader's settings, in terms that mean the same on every model."""
    values = await _tools(reader).read_file_settings()
    settings = {
        name: plain(values[name])
        for name in (*_LISTED_FIRST, *values)
        if values.get(name) is not None
    }
    return SetupFile(reader.info.family, reader.info.model, settings)


async def apply(reader: Reader, file: SetupFile) -> list[NotTaken]:
    """Make each setting that the reader can take, and return those that then read back otherwise.

    For a power or antennas beyond the model's range, the reader gets the nearest that it has.
    """
    wanted, reasons = file.settings, {}
    now = (await read(reader)).settings
    first = _tools(reader).applied_first
    for name in dict.fromkeys(name for name in (*first, *wanted) if name in wanted):
        if name not in now:
            reasons[name] = f"{reader.info.model} has no such setting"
        elif now[name] != wanted[name]:
            try:
                await _write_nearest(_tools(reader), name, wanted[name])
            except _REFUSALS as error:
                reasons[name] = _reason(error, reader.info)
            now = (await read(reader)).settings  # one setting can move another
    return [
        NotTaken(name, value, now.get(name), reasons.get(name, "the reader chose another value"))
        for name, value in wanted.items()
        if now.get(name, {}) != value  # any reader can have no powers for single antennas
    ]


def _tools(reader: Reader) -> Tools[Reader]:
    tools: Tools[Reader] = DRIVERS[reader.info.family].tools.load()(reader)
    return tools


def _reason(error: Exception, info: ReaderInfo) -> str:
    """Word a refusal. The driver names the field that was sent, which need not be in the file."""
    if isinstance(error, SetupRejectedError) and any(f in str(error) for f in error.fields):
        return f"{info.model} refused this value"
    return str(error)


async def _write_nearest(tools: Tools[Reader], name: str, value: Any) -> None:
    """Write the nearest value that the reader has, and raise if that is not `value`."""
    info = tools.reader.info
    if name == "power_dbm":
        await tools.write_file_setting(name, _nearest_power(info, value))
        _require_power(info, value)
    elif name == "antennas":
        if ports := _existing_ports(info, value):
            await _write_most_antennas(tools, ports)
        _require_ports(info, value)
    elif name == "antenna_power_dbm":
        powers = {int(antenna): dbm for antenna, dbm in value.items()}
        nearest = {n: _nearest_power(info, powers[n]) for n in _existing_ports(info, list(powers))}
        await tools.write_file_setting(name, {**NO_ANTENNA_POWERS, **nearest})
        _require_ports(info, list(powers))
        for dbm in powers.values():
            _require_power(info, dbm)
    else:
        await tools.write_file_setting(name, value)


async def _write_most_antennas(tools: Tools[Reader], antennas: list[int]) -> None:
    """Drop antennas from the end until the reader takes the rest, and raise its first refusal."""
    try:
        await tools.write_file_setting("antennas", antennas)
    except _REFUSALS:
        if len(antennas) > 1:
            with contextlib.suppress(*_REFUSALS):
                await _write_most_antennas(tools, antennas[:-1])
        raise


def _nearest_power(info: ReaderInfo, dbm: float) -> float:
    low, high = info.min_power_dbm, info.max_power_dbm
    return dbm if low is None or high is None else min(max(dbm, low), high)


def _require_power(info: ReaderInfo, dbm: float) -> None:
    if _nearest_power(info, dbm) != dbm:
        raise ValueError(f"{info.model} has {info.min_power_dbm} to {info.max_power_dbm} dBm")


def _existing_ports(info: ReaderInfo, antennas: list[int]) -> list[int]:
    return [antenna for antenna in antennas if not info.max_antennas or antenna < info.max_antennas]


def _require_ports(info: ReaderInfo, antennas: list[int]) -> None:
    if _existing_ports(info, antennas) != antennas:
        raise ValueError(its_ports(info))
