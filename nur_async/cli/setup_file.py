"""The file of `nur setup save` and `nur setup apply`: TOML, with powers in dBm."""

import contextlib
import json
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nur_async import _checks as check
from nur_async._text import printable
from nur_async.cli.mistakes import if_milliwatts, number_advice
from nur_async.drivers.metratec.wire import profile
from nur_async.drivers.nur.wire import setup
from nur_async.services.gateway.toml_file import read_toml
from nur_async.services.plain import plain

VERSION = 1
IN_A_MODELS_OWN_TERMS = ("tx_level", "selected_antenna", *setup.TWINS[0], *setup.TWINS[1])
"""The NUR fields that `power_dbm`, `antennas` and `antenna_power_dbm` stand for."""

_HEADING = "# A reader's settings, for `nur setup apply`. One that is left out stays as it is.\n"
_NUMBER_OR_SWITCH = re.compile(r"\s*([+-]?\d+(\.\d+)?|true|false)\s*")
_METRATEC_SEARCH = {"q": 15, "retries": 10}
_NAMES = {
    "nur": [
        "power_dbm",
        "antennas",
        "antenna_power_dbm",
        *(name for name in setup.FIELD_NAMES if name not in IN_A_MODELS_OWN_TERMS),
    ],
    "metratec": ["antennas", *profile.ELEMENTS, *_METRATEC_SEARCH],
}


class Saved(NamedTuple):
    family: str
    model: str
    settings: dict[str, Any]
    """In JSON's types, and in the one spelling that `as_saved` gives."""


def as_saved(name: str, value: Any) -> Any:
    if name == "op_flags":  # the bits without a name are the firmware's own
        return [flag for flag in plain(value) if isinstance(flag, str)]
    return plain(list(value) if isinstance(value, tuple) else value)


def save(path: Path, saved: Saved) -> None:
    """Replaces the file whole, so that a full disk does not cost the one that was there."""
    head = {"version": VERSION, "family": saved.family, "model": saved.model}
    text = f"{_HEADING}{_lines(head)}\n[settings]\n{_lines(saved.settings)}"
    if path.exists() and not path.is_file():  # such as /dev/stdout
        path.write_text(text, "utf-8")
        return
    target = path.resolve()
    try:
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".nur-") as folder:
            (draft := Path(folder, "draft")).write_text(text, "utf-8")
            os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _lines(values: dict[str, Any]) -> str:
    return "".join(f"{name} = {_toml(value)}\n" for name, value in values.items())


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(printable(value) if isinstance(value, str) else value, ensure_ascii=False)


def load(path: Path) -> Saved:
    """Raises `OSError`, or a `ValueError` that names the file and the first mistake in it."""
    try:
        return _checked(read_toml(path))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _checked(document: dict[str, Any]) -> Saved:
    version, settings = document.get("version"), document.get("settings")
    if type(version) is int and version > VERSION:
        raise ValueError(f"it has version {version}, which needs a newer nur-async")
    if version is None or not isinstance(settings, dict):
        raise ValueError("it is not from `nur setup save`, whose files have version and [settings]")
    with _suspecting_quotes(version):
        check.one_of("version", version, [VERSION])
    for key in document.keys() - {"version", "family", "model", "settings"}:
        raise ValueError(f"{key!r} is out of place; settings go below the line [settings]")
    family = str(document.get("family", "")).strip().lower()
    if family not in _NAMES:
        raise ValueError('family must be "nur" or "metratec"')
    for name in settings:
        if name not in _NAMES[family]:
            raise ValueError(f"there is no setting {name!r}; {check.likely(name, _NAMES[family])}")
    values = {}
    for name, value in settings.items():
        with _suspecting_quotes(value):
            values[name] = as_saved(name, _value(family, name, value))
    return Saved(family, str(document.get("model", "")), values)


@contextlib.contextmanager
def _suspecting_quotes(value: object) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not _has_needless_quotes(value):
            raise
        raise ValueError(f"{error}; numbers, true and false are written without quotes") from None


def _has_needless_quotes(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_needless_quotes, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and bool(_NUMBER_OR_SWITCH.fullmatch(value))


def _value(family: str, name: str, value: Any) -> Any:
    if name == "power_dbm":
        return _dbm(name, value)
    if name == "antennas":
        if not (isinstance(value, list) and value):
            raise ValueError(f"antennas must be a list such as [0, 1], not {value!r}")
        return sorted({check.whole(name, antenna, 0, check.LAST_ANTENNA) for antenna in value})
    if name == "antenna_power_dbm":
        if not (isinstance(value, dict) and all(key.isdecimal() for key in value)):
            raise ValueError(f"{name} must give antennas their dBm, as in {{1 = 20}}")
        return {
            check.whole(f"an antenna of {name}", int(key), 0, check.LAST_ANTENNA): _dbm(name, dbm)
            for key, dbm in value.items()
        }
    if family == "nur":
        return setup.checked({name: value})[name]
    if name in _METRATEC_SEARCH:
        return check.whole(name, value, 0, _METRATEC_SEARCH[name])
    profile.element_words(name, value)
    return value


def _dbm(name: str, value: object) -> float:
    if isinstance(value, str) and (hint := number_advice(value, "DBM")):
        raise ValueError(f"{name} cannot be {value!r}; {hint}")
    try:
        return check.number(name, value, -10, 40, "dBm")
    except ValueError as error:
        raise ValueError(f"{error}{if_milliwatts(value)}") from None
