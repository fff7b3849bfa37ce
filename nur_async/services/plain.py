"""The driver's values as JSON's types, the same for the command line and for MQTT."""

import dataclasses
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from enum import Enum, Flag
from typing import Any

from nur_async.gen2 import TagRead


def plain(value: Any) -> Any:
    """Turn bytes into upper-case hex, enums into their lower-case names, and records into dicts."""
    if value is None or type(value) in (int, str, bool):
        return value
    if type(value) is TagRead:
        return _plain_read(value)
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, Flag):
        unnamed = value.value & ~sum(member.value for member in value)
        return [str(member.name).lower() for member in value] + [unnamed] * bool(unnamed)
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, tuple) and type(value).__str__ is not tuple.__str__:
        return str(value)  # it has a notation of its own, as a version does
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "_asdict") and not isinstance(value, Mapping):
        value = value._asdict()
    if isinstance(value, Mapping):
        named = ((str(plain(key)), item) for key, item in value.items())
        return {key: plain(item) for key, item in named if not key.startswith("_")}
    if isinstance(value, list | tuple | frozenset):
        return [plain(item) for item in value]
    return str(value)


def _plain_read(read: TagRead) -> dict[str, Any]:
    # Field by field, a read would take longer than writing its JSON does.
    fields: dict[str, Any] = dict(zip(read._fields, read, strict=False))
    for name in ("epc", "data", "xpc"):
        if (octets := fields[name]) is not None:
            fields[name] = octets.hex().upper()
    if read.phase_deg is not None:
        fields["phase_deg"] = plain(read.phase_deg)
    return fields


def utc(timestamp: float) -> str:
    """Format a Unix time as ISO 8601 in UTC, to the millisecond."""
    moment = datetime.fromtimestamp(timestamp, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
