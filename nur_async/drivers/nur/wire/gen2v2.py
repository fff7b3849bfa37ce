"""Gen2 version 2: untraceable, authenticate and read buffer."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import construct as c

from nur_async.drivers.nur.wire.access import tag_command
from nur_async.drivers.nur.wire.command import Command, Limit, between
from nur_async.drivers.nur.wire.layout import FLAG, U8, U16, Fields, Layout, adapt, bits_as_bytes

ATTENUATE = 0x01
RESELECT = 0x02
_WORD = between(0, 0xFFFF)


class TidVisibility(IntEnum):
    """How much of its TID a tag shows after `gen2v2.untraceable`."""

    SHOW = 0
    HIDE_SOME = 1
    HIDE_ALL = 2


class RangePolicy(IntEnum):
    """Whether a tag answers at its full range after `gen2v2.untraceable`."""

    NORMAL = 0
    TOGGLE = 1
    REDUCED = 2


class AuthResult(IntEnum):
    REPLY = 0
    NO_REPLY = 1
    TAG_ERROR = 2


@dataclass(frozen=True)
class BitString:
    """The first `bits` bits of `data`."""

    data: bytes
    bits: int


def _command(
    name: str, sub: int, body: Layout, reply: tuple[Layout, ...], limits: dict[str, Limit]
) -> Command[Any]:
    block = adapt(
        c.Struct(c.Const(sub, U16), "options" / U16, "body" / c.Prefixed(U16, body)),
        lambda parsed: {"options": parsed.options, **parsed.body},
        lambda fields: {"options": fields.get("options", 0), "body": fields},
    )
    response = c.Struct(c.Const(sub, U16), *reply) if reply else c.Pass
    # NUR2 and NUR3 handle these although their capabilities never say so.
    return tag_command(name, 0x46, block, response, limits=limits)


_BITS = ("bits" / U16, "data" / bits_as_bytes("bits"))

UNTRACEABLE: Command[None] = _command(
    "untraceable",
    0xE200,
    c.Struct(
        "u_bit" / FLAG,
        "hide_epc" / FLAG,
        "epc_words" / U8,
        "tid" / U8,
        "hide_user" / FLAG,
        "range_policy" / U8,
    ),
    (),
    {"epc_words": between(0, 31), "tid": between(0, 2), "range_policy": between(0, 2)},
)
AUTHENTICATE: Command[Fields] = _command(
    "authenticate",
    0x00D5,
    c.Struct("suite" / U8, "rx_bits" / U16, "timeout_ms" / U16, "wait_us" / U16, *_BITS),
    ("result" / U8, c.Padding(2), *_BITS),
    {"suite": between(0, 255), "rx_bits": _WORD, "bits": between(1, 4095)},
)
READ_BUFFER: Command[Fields] = _command(
    "read_buffer",
    0x00D2,
    c.Struct("bit_address" / U16, "bits" / U16, "timeout_ms" / c.Default(U16, 25)),
    _BITS,
    {"bit_address": _WORD, "bits": _WORD},
)
