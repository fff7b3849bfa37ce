"""A gateway's configuration, and its TOML form, which docs/mqtt.md describes."""

import contextlib
import dataclasses
import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from nur_async._text import open_text, printable
from nur_async.errors import UnsupportedError, UrlError
from nur_async.gen2 import InventoryRead, Select
from nur_async.services.fleet import Fleet
from nur_async.services.gateway.mqtt import MqttConfig
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tracking.presence import PresenceConfig

VERSION = 1
_TEXT_KEYS = ("url", "region", "topic", "gateway", "ca_file", "cert_file", "key_file", "mask")


@dataclass(frozen=True)
class GatewayConfig:
    readers: Mapping[str, ReaderConfig]
    mqtt: MqttConfig
    publish: Literal["presence", "reads"] = "presence"
    presence: PresenceConfig = field(default_factory=PresenceConfig)

    def __post_init__(self) -> None:
        if self.publish not in ("presence", "reads"):
            raise ValueError(f"publish must be 'presence' or 'reads', not {self.publish!r}")


def load_config(path: str | os.PathLike[str]) -> GatewayConfig:
    """Read a TOML file. A mistake raises a `ValueError` that names the file and the key."""
    try:
        with open_text(path) as file:
            document = tomllib.loads(file.read().rstrip("\x1a"))
        return _gateway(document, Path(path).parent)
    except UnicodeError:
        problem = "it is neither UTF-8 nor UTF-16; save it as UTF-8"
    except OSError as error:
        problem = str(error.strerror)
    except ValueError as error:
        problem = str(error)
    raise ValueError(printable(f"{path}: {problem}"))


def _gateway(document: dict[str, Any], folder: Path) -> GatewayConfig:
    version = document.pop("version", VERSION)
    if version != VERSION:
        raise ValueError(f"version is {version!r}, but this release reads only version = {VERSION}")
    _table("", document, GatewayConfig)
    mqtt = _table("mqtt", document["mqtt"], MqttConfig)
    mqtt |= {key: str(folder / value) for key, value in mqtt.items() if key.endswith("_file")}
    with _within("mqtt", mqtt):
        document["mqtt"] = MqttConfig(**mqtt)
    presence = _table("presence", document.get("presence", {}), PresenceConfig)
    with _within("presence", presence):
        document["presence"] = PresenceConfig(**presence)
    readers = document["readers"]
    if not isinstance(readers, dict) or not readers:
        raise ValueError("readers must hold a table for each reader, such as [readers.door-1]")
    document["readers"] = {name: _reader(name, table) for name, table in readers.items()}
    return GatewayConfig(**document)


def _reader(name: str, table: object) -> ReaderConfig:
    place = f"readers.{name}"
    values = _table(place, table, ReaderConfig)
    if "read" in values:
        read = _table(f"{place}.read", values["read"], InventoryRead)
        with _within(f"{place}.read", read):
            values["read"] = InventoryRead(**read)
    if "select" in values:
        select = _table(f"{place}.select", values["select"], Select, optional=("bits", "invert"))
        with _within(f"{place}.select", select):
            values["select"] = Select(**select)
    with _within(place, values):
        config = ReaderConfig(**values)
        Fleet({name: config})  # checks the URL, and the settings against its family
    return config


def _table(place: str, table: object, kind: Any, optional: Iterable[str] = ()) -> dict[str, Any]:
    """`table`, once its keys are known to be the fields of the dataclass `kind`."""
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table")
    prefix, fields = f"{place}." * bool(place), dataclasses.fields(kind)
    known = [declared.name for declared in fields]
    for key, value in table.items():
        if key in ("username", "password"):
            raise ValueError(f"{prefix}{key} does not belong in a file; set NUR_MQTT_{key.upper()}")
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
            raise ValueError(f"{prefix}{key} is unknown; {hint}")
        if key in _TEXT_KEYS and not isinstance(value, str):
            raise ValueError(f"{prefix}{key} must be text in quotes")
        if key in ("invert", "data_only") and not isinstance(value, bool):
            raise ValueError(f"{prefix}{key} must be true or false")
    for declared in fields:
        required = declared.default is declared.default_factory is dataclasses.MISSING
        if required and declared.name not in (*table, *optional):
            raise ValueError(f"{prefix}{declared.name} is missing")
    return table


@contextlib.contextmanager
def _within(place: str, table: Mapping[str, Any]) -> Iterator[None]:
    """Put the key's full path before an error, whose text names the argument at fault."""
    try:
        yield
    except UrlError as error:
        raise ValueError(f"{place}.url: {error}") from None
    except (ValueError, UnsupportedError) as error:
        key = next((word for word in re.findall(r"\w+", str(error)) if word in table), None)
        raise ValueError(f"{place}.{key}: {error}" if key else f"{place}: {error}") from None
