"""The settings of Impinj's Gen2X extensions (0x47), which NUR3 has from firmware 17.1-A."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import IntFlag

import construct as c

from nur_async import _checks as check
from nur_async._checks import OpenEnum
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.command import Command, between
from nur_async.drivers.nur.wire.layout import U8, U16, U32, Fields, typed
from nur_async.gen2 import password_value

PIN_OFFSET = 13


class Gen2xFlag(IntFlag):
    """`TAG_FOCUS` needs session 1. With `FAST_ID` a read's `epc` has the TID after the EPC."""

    SCAN_ID = 1 << 0
    TAG_FOCUS = 1 << 1
    FAST_ID = 1 << 2
    EITHER_CRC_5 = 1 << 3
    POWER_BOOST = 1 << 4
    PROTECTED_MODE = 1 << 5


class Gen2xMode(OpenEnum):
    """Which tags an inventory looks for. `BOTH` takes the two kinds in turn."""

    GEN2 = 0
    GEN2X = 1
    BOTH = 2


@dataclass(frozen=True)
class Gen2xConfig:
    """NUR3's Gen2X settings, with its defaults. Numbers are the reader's own codes."""

    flags: Gen2xFlag = Gen2xFlag(0)  # noqa: RUF009 - a flag is immutable
    mode: Gen2xMode = Gen2xMode.GEN2
    code_type: int = 1
    """0 to 3."""
    collision_id: int = 3
    """0 is 32 bits, 1 is 16 bits, 2 the stored CRC and 3 the RN16."""
    protection: int = 2
    """0 is none, 1 parity, 2 CRC-5 and 3 CRC-5+."""
    id_type: int = 3
    """0 is none, 1 model and serial number, 2 a part and 3 the full id."""
    crypto: int = 0
    """0 is all tags, and 1 only those with S = 1."""
    application_id_size: int = 1
    """1 is 24 bits, 2 is 16 and 3 is 8."""
    application_id: int = 0
    pin: int = field(default=0, repr=False)
    """The secret of protected mode. Logs, captures and `repr` leave it out."""


_LIMITS = {
    "mode": between(0, 2),
    "code_type": between(0, 3),
    "collision_id": between(0, 3),
    "protection": between(0, 3),
    "id_type": between(0, 3),
    "crypto": between(0, 1),
    "application_id_size": between(1, 3),
}
_CONFIG = c.Struct(
    "flags" / typed(U16, Gen2xFlag),
    "mode" / typed(U8, Gen2xMode),
    *(name / U8 for name in _LIMITS if name != "mode"),
    "application_id" / U32,
    "password" / U32,  # the PIN, under the name by which secrets are masked
)

GET_GEN2X: Command[Fields] = Command("get_gen2x", 0x47, response=_CONFIG, feature=Feature.GEN2X)
SET_GEN2X: Command[None] = Command(
    "set_gen2x", 0x47, _CONFIG, radio=True, feature=Feature.GEN2X, limits=_LIMITS
)
_NAMES = tuple(declared.name for declared in fields(Gen2xConfig))


def config_of(reply: Fields) -> Gen2xConfig:
    return Gen2xConfig(**{name: reply["password" if name == "pin" else name] for name in _NAMES})


def checked(changes: Mapping[str, object]) -> Fields:
    """Turn fields of `Gen2xConfig` into a request's. Raises `ValueError` for a bad one."""
    values: Fields = {}
    for name, value in changes.items():
        if name == "pin":
            values["password"] = password_value(value, "pin")  # type: ignore[arg-type]
        elif name == "flags":
            values[name] = check.flags(name, value, Gen2xFlag, 16)
        elif name == "mode":
            values[name] = check.member(name, value, Gen2xMode)
        elif name == "application_id":
            values[name] = check.whole(name, value, 0, 2**32 - 1)
        elif name in _LIMITS:
            values[name] = check.one_of(name, value, _LIMITS[name].allowed)
        else:
            raise ValueError(f"{name!r} is not a Gen2X setting; they are {', '.join(_NAMES)}")
    return values
