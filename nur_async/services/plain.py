"""The driver's values as JSON's types, the same for the command line and for MQTT."""

import dataclasses
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from enum import Enum, Flag
from typing import Any

from nur_async.drivers.nur.wire.system import Version


def plain(value: Any) -> Any:
    """Bytes become upper-case hex, enums their lower-case names, and records dicts."""
    if value is None or type(value) in (int, str, bool):
        return value
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Flag):
        unnamed = value.value & ~sum(member.value for member in value)
        return [str(member.name).lower() for member in value] + [unnamed] * bool(unnamed)
    if isinstance(value, Enum):
        return value.name.lower()
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict") and not isinstance(value, Version | Mapping):
        value = value._asdict()
    if isinstance(value, Mapping):
        named = ((str(plain(key)), item) for key, item in value.items())
        return {key: plain(item) for key, item in named if not key.startswith("_")}
    if isinstance(value, list | tuple | frozenset) and not isinstance(value, Version):
        return [plain(item) for item in value]
    return str(value)


def utc(timestamp: float) -> str:
    moment = datetime.fromtimestamp(timestamp, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
