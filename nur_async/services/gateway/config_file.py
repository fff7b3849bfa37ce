"""The TOML form of a gateway's configuration, which docs/gateway-configuration.md describes."""

import contextlib
import difflib
import inspect
import logging
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from nur_async import _checks as check
from nur_async._text import printable
from nur_async.errors import UnsupportedError, UrlError
from nur_async.gen2 import InventoryRead, Select
from nur_async.services.gateway import options
from nur_async.services.gateway.config import GatewayConfig
from nur_async.services.gateway.toml_file import BACKSLASH_HINT, read_toml
from nur_async.services.reader_config import ReaderConfig, check_reader
from nur_async.services.tracking import PortalConfig, PresenceConfig

T = TypeVar("T")

VERSION = 1
_LONGEST_ERROR = 900
_SECTIONS: dict[str, type] = {
    "mqtt": options.MqttConfig,
    "webhook": options.WebhookConfig,
    "spool": options.SpoolConfig,
    "http": options.HttpConfig,
    "presence": PresenceConfig,
}
_PATH_KEYS = ("ca_file", "cert_file", "key_file", "path", "record")
_TEXT_KEYS = (*_PATH_KEYS, "url", "region", "topic", "gateway", "mask", "listen", "serial")
_SWITCH_KEYS = ("restore", "invert", "data_only")
_SECRET_KEYS = {
    "username": options.USERNAME_VARIABLE,
    "password": options.PASSWORD_VARIABLE,
    "key_password": options.KEY_PASSWORD_VARIABLE,
    "token": options.WEBHOOK_TOKEN_VARIABLE,
}
# How a check's error ends when it was given a number or a switch as text.
_QUOTED_VALUE = re.compile(r"not [\[(]?'\s*(-?[\d.,]+|true|false)\s*'", re.IGNORECASE)
_LIKE_A_NUMBER = re.compile(r"\s*([-+]?[\d.]|true|false)", re.IGNORECASE)
_QUOTES_HINT = "numbers, true and false are written without quotes"

log = logging.getLogger("nur_async.config")


def load_config(path: str | os.PathLike[str]) -> GatewayConfig:
    """Read a TOML file of at most 1 MB. Paths in it are relative to its folder.

    A mistake raises a `ValueError` of one line that names the file and the key.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not {path!r}")
    try:
        return _gateway(read_toml(path), Path(path).parent)
    except OSError as error:
        problem = str(error.strerror)
    except ValueError as error:
        problem = str(error)
    if len(problem) > _LONGEST_ERROR:
        problem = f"{problem[:_LONGEST_ERROR]}..."
    if _QUOTED_VALUE.search(problem):
        problem += f"; {_QUOTES_HINT}"
    raise ValueError(printable(f"{path}: {problem}"))


def _gateway(document: dict[str, Any], folder: Path) -> GatewayConfig:
    version = document.pop("version", VERSION)
    if isinstance(version, str):
        raise ValueError(f"version must be a number, not {version!r}")
    if version != VERSION:
        raise ValueError(f"version is {version!r}, but this release reads only version = {VERSION}")
    values = _fields("", {"mqtt": None} | document, GatewayConfig, folder)
    for name, kind in _SECTIONS.items():
        if name in document:
            values[name] = _built(name, document[name], kind, folder)
    values["readers"] = _named(
        "readers", document["readers"], lambda place, table: _reader(place, table, folder)
    )
    if "portals" in document:
        values["portals"] = _named(
            "portals",
            document["portals"],
            lambda place, table: _built(place, table, PortalConfig, folder),
        )
    return GatewayConfig(**values)


def _named(place: str, tables: object, build: Callable[[str, object], T]) -> dict[str, T]:
    if not isinstance(tables, dict) or not tables or "" in tables:
        raise ValueError(f"{place} must hold tables with names, such as [{place}.door-1]")
    return {name: build(f"{place}.{name}", table) for name, table in tables.items()}


def _reader(place: str, table: object, folder: Path) -> ReaderConfig:
    values = _fields(place, table, ReaderConfig, folder)
    if "read" in values:
        values["read"] = _built(f"{place}.read", values["read"], InventoryRead, folder)
    if "select" in values:
        select = _with_plain_mask(f"{place}.select", values["select"])
        values["select"] = _built(f"{place}.select", select, Select, folder)
    if isinstance(powers := values.get("antenna_power_dbm"), dict):  # TOML's keys are all text
        values["antenna_power_dbm"] = {
            int(antenna) if antenna.isdecimal() else antenna: dbm for antenna, dbm in powers.items()
        }
    with _within(place, values):
        config = ReaderConfig(**values)
        check_reader(config, place)
    return config


def _with_plain_mask(place: str, table: object) -> object:
    """Version 1 allows a mask in groups of any width, which `Select` would refuse as doubtful."""
    if not isinstance(table, dict) or not isinstance(mask := table.get("mask"), str):
        return table
    joined = check.joined_hex(mask).upper()
    if _is_mask(mask) or not _is_mask(joined):
        return table
    log.warning("%s.mask is taken as %s; write it so, in one piece", printable(place), joined)
    return table | {"mask": joined}


def _is_mask(text: str) -> bool:
    try:
        check.bit_data("mask", text, None)
    except ValueError:
        return False
    return True


def _built(place: str, table: object, kind: Callable[..., T], folder: Path) -> T:
    values = _fields(place, table, kind, folder)
    with _within(place, values):
        return kind(**values)


def _fields(place: str, table: object, kind: Callable[..., object], folder: Path) -> dict[str, Any]:
    """The arguments for `kind`, once the table's keys are known to be its parameters."""
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table")
    prefix = f"{place}." if place else ""
    parameters = inspect.signature(kind).parameters
    for key, value in table.items():
        _check_key(prefix, key, list(parameters))
        _check_type(prefix, key, value)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in table:
            raise ValueError(f"{prefix}{name} is missing")
    return table | {key: str(folder / table[key]) for key in _PATH_KEYS if table.get(key)}


def _check_key(prefix: str, key: str, known: list[str]) -> None:
    if key in _SECRET_KEYS:
        variable = options.HTTP_TOKEN_VARIABLE if prefix == "http." else _SECRET_KEYS[key]
        raise ValueError(f"{prefix}{key} does not belong in a file; set {variable}")
    if not prefix and key == "zones":
        raise ValueError("zones belong to presence; write [presence.zones]")
    if key not in known:
        close = difflib.get_close_matches(key[:100].lower(), known, n=1)
        hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
        raise ValueError(f"{prefix}{key} is unknown; {hint}")


def _check_type(prefix: str, key: str, value: object) -> None:
    if key in _TEXT_KEYS and not isinstance(value, str):
        raise ValueError(f"{prefix}{key} must be text in quotes")
    if key in _SWITCH_KEYS and not isinstance(value, bool):
        raise ValueError(f"{prefix}{key} must be true or false, not {value!r}")
    # "C:\temp\new" is valid TOML, with a tab and a line feed in it.
    if key in _PATH_KEYS and re.search(r"[\x00-\x1f]", str(value)):
        raise ValueError(f"{prefix}{key} holds a control character: {BACKSLASH_HINT}")


@contextlib.contextmanager
def _within(place: str, table: dict[str, Any]) -> Iterator[None]:
    """Put the key's full path before an error, whose text names the argument at fault."""
    try:
        yield
    except UrlError as error:
        raise ValueError(f"{place}.url: {error}") from None
    except (ValueError, UnsupportedError) as error:
        key = next((word for word in re.findall(r"\w+", str(error)) if word in table), None)
        problem = str(error).removeprefix(f"{key}: ")
        if key and problem.endswith(", not str"):  # a check of the type, which quotes no value
            problem = f"{problem.removesuffix(', not str').removesuffix(' or None')}, not text"
            if _LIKE_A_NUMBER.match(str(table[key])):
                problem += f"; {_QUOTES_HINT}"
        raise ValueError(f"{place}.{key}: {problem}" if key else f"{place}: {problem}") from None
