"""Naming the likely mistake: a unit, a decimal comma, counting from 1, the wrong folder."""

import os
import re

from nur_async.info import ReaderInfo
from nur_async.services.advice import if_milliwatts, its_ports, number_advice

_URL_AS_A_PATH = re.compile(r"[a-z+]{3,}:([/\\]|$)")  # a `Path` has only one slash left, or none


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


def check_power(name: str, dbm: float, info: ReaderInfo) -> None:
    """Raise a `ValueError` for a power outside the reader's range, with the likely mistake."""
    low, high = info.min_power_dbm, info.max_power_dbm
    if low is None or high is None or low <= dbm <= high:
        return
    message = f"{name} must be from {low} to {high} dBm on {info.model}, not {dbm:g}"
    raise ValueError(message + if_milliwatts(dbm))


def check_antennas(name: str, antennas: object, info: ReaderInfo) -> None:
    """Raise a `ValueError` for a number that is no port of the reader."""
    ports = info.max_antennas
    for antenna in antennas if isinstance(antennas, list) else [antennas]:
        if ports and isinstance(antenna, int) and not 0 <= antenna < ports:
            hint = f", so the last is {ports - 1}" if antenna == ports > 1 else ""
            raise ValueError(f"{name} {antenna}: {its_ports(info)}; they count from 0{hint}")
