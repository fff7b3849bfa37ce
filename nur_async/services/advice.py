"""Advice on a number that a person mistyped, in a flag or in a file."""

import math
import re

from nur_async.info import ReaderInfo

_WITH_UNIT = re.compile(r"\s*([+-]?\d+(?:[.,]\d+)?)\s*([a-z%]*)\s*", re.IGNORECASE)
_MILLIWATTS = {"mw": 1, "w": 1000}
_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600}
_USUAL_MILLIWATTS = (50, 4000)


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


def if_milliwatts(dbm: object) -> str:
    """Return a hint for the refusal of a power that looks like milliwatts, or else nothing."""
    if isinstance(dbm, int | float) and _USUAL_MILLIWATTS[0] <= dbm <= _USUAL_MILLIWATTS[1]:
        return f"; if that was milliwatts, {_in_dbm(dbm)}"
    return ""


def its_ports(info: ReaderInfo) -> str:
    """Name the ports of a reader that says how many it has."""
    last = (info.max_antennas or 1) - 1
    return f"{info.model} has ports 0 to {last}" if last else f"{info.model} has only port 0"
