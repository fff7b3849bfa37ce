"""Naming the likely mistake: a unit, a decimal comma, counting from 1, the wrong folder."""

import math
import os
import re

from nur_async.info import ReaderInfo

_WITH_UNIT = re.compile(r"\s*([+-]?\d+(?:[.,]\d+)?)\s*([a-z%]*)\s*", re.IGNORECASE)
_MILLIWATTS = {"mw": 1, "w": 1000}
_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600}
_USUAL_MILLIWATTS = (50, 4000)
_URL_AS_A_PATH = re.compile(r"[a-z+]{3,}:([/\\]|$)")  # a `Path` has only one slash left, or none


def _in_dbm(milliwatts: float) -> str:
    return f"{milliwatts:g} mW is {round(10 * math.log10(milliwatts))} dBm"


def number_advice(text: str, unit: str | None) -> str | None:
    """Say what to write in place of a `text` that is no number. `unit` is an option's metavar."""
    if not (found := _WITH_UNIT.fullmatch(text.replace("\u2212", "-"))):
        return None
    number, typed = float(found[1].replace(",", ".")), found[2].lower()
    if unit == "DBM" and typed in _MILLIWATTS and number > 0:
        return f"it is in dBm, and {_in_dbm(number * _MILLIWATTS[typed])}"
    if unit == "DBM" and typed not in ("", "db", "dbm"):
        return "it is in dBm, such as 20; `nur info` shows the reader's range"
    if unit == "S" and typed in _SECONDS:
        return f"it is in seconds, so write {number * _SECONDS[typed]:g}"
    if typed:
        return "write the number without a unit"
    if "\u2212" in text:
        return "type a plain minus sign"
    if "," not in text:
        return None
    return (
        "write a whole number, and no comma"
        if unit == "N"
        else "write a decimal point, and no comma"
    )


def no_such_file(path: str | os.PathLike[str]) -> str:
    """Return the message for a missing file, with the folder that was searched."""
    if _URL_AS_A_PATH.match(os.fspath(path)):
        return "a URL stands where a file belongs; --help shows the order of the arguments"
    folder = os.path.dirname(os.path.abspath(path))
    if not os.path.isdir(folder):
        return f"cannot open '{path}': No such file, since there is no folder {folder}"
    return f"cannot open '{path}': No such file in {folder}"


def power(name: str, text: str) -> float:
    """Parse a power in dBm, or raise a `ValueError` that says what to write instead."""
    try:
        return float(text)
    except ValueError:
        hint = number_advice(text, "DBM") or "it is a number of dBm, such as 20"
        raise ValueError(f"{name} cannot be {text!r}; {hint}") from None


def if_milliwatts(dbm: object) -> str:
    """Return a hint for the refusal of a power that looks like milliwatts, or else nothing."""
    if isinstance(dbm, int | float) and _USUAL_MILLIWATTS[0] <= dbm <= _USUAL_MILLIWATTS[1]:
        return f"; if that was milliwatts, {_in_dbm(dbm)}"
    return ""


def check_power(name: str, dbm: float, info: ReaderInfo) -> None:
    """Raise a `ValueError` for a power outside the reader's range, with the likely mistake."""
    low, high = info.min_power_dbm, info.max_power_dbm
    if low is None or high is None or low <= dbm <= high:
        return
    message = f"{name} must be from {low} to {high} dBm on {info.model}, not {dbm:g}"
    raise ValueError(message + if_milliwatts(dbm))


def its_ports(info: ReaderInfo) -> str:
    """Name the ports of a reader that says how many it has."""
    last = (info.max_antennas or 1) - 1
    return f"{info.model} has ports 0 to {last}" if last else f"{info.model} has only port 0"


def check_antennas(name: str, antennas: object, info: ReaderInfo) -> None:
    """Raise a `ValueError` for a number that is no port of the reader."""
    ports = info.max_antennas
    for antenna in antennas if isinstance(antennas, list) else [antennas]:
        if ports and isinstance(antenna, int) and not 0 <= antenna < ports:
            hint = f", so the last is {ports - 1}" if antenna == ports > 1 else ""
            raise ValueError(f"{name} {antenna}: {its_ports(info)}; they count from 0{hint}")
