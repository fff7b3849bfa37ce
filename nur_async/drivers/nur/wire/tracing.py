"""Following one tag's signal, and EPC enumeration."""

import construct as c

from nur_async.drivers.nur.wire.command import Command, between
from nur_async.drivers.nur.wire.inventory import BANK, MASK, mask_fields
from nur_async.drivers.nur.wire.layout import FLAG, I8, REST, U8, U32, U64, Fields, Layout
from nur_async.drivers.nur.wire.status import by_flag
from nur_async.gen2 import Select

WITHOUT_EPC = 0x01
CONTINUOUS = 0x02
STOP = 0x08
_WIDE_ADDRESS = 0x04

SIGHTING = c.Struct("rssi" / I8, "scaled_rssi" / U8, "antenna" / U8, "epc" / REST)


def trace_fields(select: Select, flags: int) -> Fields:
    return mask_fields(select) | {"flags": flags | _WIDE_ADDRESS * (select.bit_address >= 2**32)}


def _trace(wanted: int) -> Layout:
    return c.Struct(
        "flags" / U8,
        c.Check(lambda this: this.flags & (CONTINUOUS | STOP) == wanted),
        BANK,
        "bit_address" / c.IfThenElse(c.this.flags & _WIDE_ADDRESS, U64, U32),
        *MASK,
    )


TRACE: Command[Fields] = Command("trace", 0x38, _trace(0), SIGHTING, radio=True)
START_TRACE: Command[None] = Command("start_trace", 0x38, _trace(CONTINUOUS), radio=True)
STOP_TRACE: Command[None] = Command("stop_trace", 0x38, _trace(STOP), radio=True)

STOP_ENUMERATION: Command[None] = Command(
    "stop_enumeration", 0x43, c.Struct(c.Const(b"\xff" * 32)), radio=True
)
START_ENUMERATION: Command[None] = Command(
    "start_enumeration",
    0x43,
    c.Struct(
        "antenna" / U8,
        "tid_address" / U8,
        "tid_words" / U8,
        "block_words" / U8,
        "start" / U64,
        "epc_words" / U8,
        "counter_address" / U8,
        "counter_bits" / U8,
        "reset" / FLAG,
        "base_epc" / c.FixedSized(16, REST),
    ),
    repeatable=False,
    radio=True,
    limits={
        "antenna": between(0, 3, 0x01),
        "tid_address": between(0, 255),
        "tid_words": between(1, 4, 0x04),
        "block_words": between(0, 2, 0x02),
        "start": between(0, 2**64 - 1),
        "epc_words": between(4, 8, 0x08),
        "counter_address": between(0, 127, 0x20),
        "counter_bits": between(1, 64, 0x10),
    },
    explain=by_flag(
        "the antenna is not enabled",
        "block_words is over 2",
        "tid_words is not 1 to 4",
        "the EPC is not 4 to 8 words",
        "counter_bits is not 1 to 64",
        "counter_address is outside the EPC",
        "the counter runs past the end of the EPC",
    ),
)
