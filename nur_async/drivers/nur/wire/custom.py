"""Custom Gen2 commands, whose bits the host gives."""

from enum import IntFlag

import construct as c

from nur_async.drivers.nur.wire.access import ADDRESS, DATA, sized, tag_command
from nur_async.drivers.nur.wire.command import Command, between
from nur_async.drivers.nur.wire.layout import (
    REST,
    U8,
    U16,
    U32,
    Fields,
    Trailing,
    bits_as_bytes,
    typed,
)

MAX_WRITE_WORDS = 118  # what the block's size byte leaves room for


class ExchangeFlag(IntFlag):
    """How `custom.exchange` frames what it sends, and reads the tag's answer."""

    AS_WRITE = 0x001
    APPEND_HANDLE = 0x002
    XOR_RN16 = 0x004
    TX_ONLY = 0x008
    NO_TX_CRC = 0x010
    NO_RX_CRC = 0x020
    CRC_5 = 0x040
    RX_LENGTH_UNKNOWN = 0x080
    STRIP_HANDLE = 0x100
    NO_RESELECT = 0x200


_HEAD = (
    "command" / U32,
    "command_bits" / U8,
    "bank" / U32,
    "bank_bits" / U8,
    ADDRESS,
    "words" / U8,
)
_LIMITS = {
    "command": between(0, 2**32 - 1),
    "command_bits": between(1, 32, 5),
    "bank": between(0, 2**32 - 1),
    "bank_bits": between(0, 32, 4),
    "words": between(1, 255, 7),
}


def _write(name: str, code: int) -> Command[Fields]:
    written = c.Struct("words" / Trailing(U8))
    return tag_command(name, code, sized(*_HEAD, DATA), written, limits=_LIMITS, opaque=True)


# Not repeatable: only the caller knows what the command does to the tag.
CUSTOM_READ: Command[bytes] = tag_command(
    "custom_read", 0x3C, sized(*_HEAD), REST, limits=_LIMITS, opaque=True
)
CUSTOM_WRITE = _write("custom_write", 0x3D)
CUSTOM_BLOCK_WRITE = _write("custom_block_write", 0x3E)
# The manual prints 0x3E, which writes to the tag.
CUSTOM_EXCHANGE: Command[bytes] = tag_command(
    "custom_exchange",
    0x3F,
    c.Struct(
        "control" / typed(U16, ExchangeFlag),
        "bits" / U16,
        "rx_bits" / U16,
        "timeout_ms" / U8,
        "data" / bits_as_bytes("bits"),
    ),
    REST,
    limits={"bits": between(1, 1023), "rx_bits": between(0, 0xFFFF), "timeout_ms": between(0, 255)},
    opaque=True,
)
