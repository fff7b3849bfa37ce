"""Inventories, their streams and the reader's tag buffer."""

from dataclasses import dataclass
from enum import IntEnum

import construct as c

from nur_async import _checks as check
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.command import Command, Limit, between
from nur_async.drivers.nur.wire.layout import (
    FLAG,
    I8,
    REST,
    U8,
    U16,
    U32,
    U64,
    Fields,
    Layout,
    Trailing,
    bits_as_bytes,
    record,
    typed,
)
from nur_async.drivers.nur.wire.records import ID_RECORDS, RECORDS
from nur_async.drivers.nur.wire.status import by_flag
from nur_async.gen2 import Bank, Filter, FilterAction, Select, SelectState, Target

MAX_MASK_BITS = 255
MAX_FILTERS = 8
SELECT_INVERTED = 0x01
_SELECT_64_BIT = 0x02
_INVENTORY_TIMEOUT = 17.0


class ReadKind(IntEnum):
    """What inventory + read stores. OR `XTID_WITH_HEADER` into the XTID kinds."""

    EPC_AND_DATA = 0
    DATA_ONLY = 1
    EPC_AND_XTID = 2
    XTID_ONLY = 3


XTID_WITH_HEADER = 0x80


@dataclass(frozen=True)
class XtidRead:
    """Read each tag's extended TID, whatever its length, as it is inventoried. Only on L2."""

    with_header: bool = False
    data_only: bool = False


@dataclass(frozen=True)
class InventorySummary:
    """What one `buffer.run` found. The tags themselves wait in the reader's buffer."""

    tags_found: int
    tags_in_buffer: int
    rounds: int
    collisions: int
    q: int


def mask_fields(select: Select, most_bits: int = MAX_MASK_BITS, least_bits: int = 1) -> Fields:
    check.whole("the mask's length in bits", select.bits, least_bits, most_bits)
    return {name: getattr(select, name) for name in ("bank", "bit_address", "bits", "mask")}


def select_fields(select: Select) -> Fields:
    wide = _SELECT_64_BIT if select.bit_address >= 2**32 else 0
    return mask_fields(select) | {"flags": wide | SELECT_INVERTED * select.invert}


def filter_fields(chosen: Filter) -> Fields:
    check.whole("a filter's bit_address", chosen.select.bit_address, 0, 2**32 - 1)
    action = chosen.action
    if chosen.select.invert:  # the same action, with matching and other tags swapped
        action = FilterAction["_".join(reversed(action.name.split("_")))]
    # Some sensor tags are told to measure by a Select with an empty mask.
    return mask_fields(chosen.select, least_bits=0) | {"target": chosen.target, "action": action}


BANK = "bank" / typed(U8, lambda value: Bank(value) if value < len(Bank) else value)
MASK = ("bits" / U8, "mask" / bits_as_bytes("bits"))
_SELECT = c.Prefixed(
    U8,
    c.Struct(
        BANK,
        "flags" / U8,
        "bit_address" / c.IfThenElse(c.this.flags & _SELECT_64_BIT, U64, U32),
        *MASK,
        c.Terminated,
    ),
)
_FILTER = c.Struct(
    "truncate" / c.Default(U8, 0), "target" / U8, "action" / U8, BANK, "bit_address" / U32, *MASK
)
_ROUND = ("q" / U8, "session" / U8, "rounds" / U8)
_SUMMARY = record(
    InventorySummary,
    "tags_found" / U16,
    "tags_in_buffer" / U16,
    "rounds" / U8,
    "collisions" / U16,
    "q" / U8,
)

ROUND_LIMITS = {"q": between(0, 15, 0x01), "session": between(0, 3, 0x02), "rounds": between(0, 10)}
_EXTENDED_LIMITS = ROUND_LIMITS | {"target": between(0, 2), "select_state": between(0, 3)}
_PROBLEMS = by_flag(
    "Q is over 15",
    "the session is over 3",
    "a mask's bank is wrong",
    "the parameters' or a mask's length is wrong, or there are over 8 filters",
    "the target is not A, B or AB",
)


def _once(
    name: str, code: int, request: Layout, limits: dict[str, Limit] = ROUND_LIMITS
) -> Command[InventorySummary]:
    return Command(
        name,
        code,
        request,
        _SUMMARY,
        timeout=_INVENTORY_TIMEOUT,
        radio=True,
        limits=limits,
        explain=_PROBLEMS,
    )


def _start(
    name: str, code: int, request: Layout, limits: dict[str, Limit] = ROUND_LIMITS
) -> Command[None]:
    return Command(name, code, request, radio=True, limits=limits, explain=_PROBLEMS)


_EXTENDED = (
    *_ROUND,
    "transit_time_ms" / U16,
    "target" / typed(U8, Target),
    "select_state" / typed(U8, lambda value: SelectState(value) if value in (0, 2, 3) else value),
    "filters" / c.PrefixedArray(U8, _FILTER),
)


def _extended(flags: int) -> Layout:
    return c.Struct("flags" / c.Const(flags, U8), *_EXTENDED)


INVENTORY_DEFAULT = _once("inventory", 0x31, c.Struct())
INVENTORY = _once("inventory", 0x31, c.Struct(*_ROUND[:2], "rounds" / Trailing(U8)))
INVENTORY_SELECT = _once("inventory_select", 0x32, c.Struct(*_ROUND, "select" / _SELECT))
# The manual prints 0x3A, which is reset-to-target.
INVENTORY_EX = _once("inventory_ex", 0x3B, _extended(0), _EXTENDED_LIMITS)
INVENTORY_EX_AGAIN = _once("inventory_ex_again", 0x3B, c.Struct(c.Const(2, U8), c.Padding(8)))

START_STREAM_DEFAULT = _start(
    "start_stream", 0x39, c.Struct("ignored" / c.Default(U8, 0)), {"ignored": between(0, 1)}
)
START_STREAM = _start("start_stream", 0x39, c.Struct(*_ROUND, "select" / Trailing(_SELECT)))
STOP_STREAM: Command[None] = Command("stop_stream", 0x39, radio=True)
STOP_STREAM_EX: Command[None] = Command("stop_stream_ex", 0x3B, radio=True)
START_STREAM_EX = _start("start_stream_ex", 0x3B, _extended(1), _EXTENDED_LIMITS)

_SWEEP = ("group_mask" / U32, "new_tags" / U8)
START_TRACKING = _start("start_tracking", 0x45, c.Struct(*_SWEEP), {})
START_TRACKING_EX = _start("start_tracking", 0x45, c.Struct(*_SWEEP, *_EXTENDED), _EXTENDED_LIMITS)
TRACK_AGAIN: Command[None] = Command("track_again", 0x45, c.Struct(c.Const(1, U8)), radio=True)
STOP_TRACKING: Command[None] = Command("stop_tracking", 0x45, radio=True)

SCAN_SINGLE: Command[Fields] = Command(
    "scan_single",
    0x30,
    c.Struct("timeout_ms" / Trailing(U16)),
    c.Struct("antenna" / U8, "rssi" / I8, "scaled_rssi" / U8, "epc" / REST),
    radio=True,
)
RESET_TO_TARGET: Command[None] = Command(
    "reset_to_target",
    0x3A,
    c.Struct("session" / U8, "to_a" / FLAG),
    radio=True,
    limits={"session": between(0, 3)},
)
CLEAR_BUFFER: Command[None] = Command("clear_buffer", 0x05, radio=True)


def _fetches(name: str, code: int, response: Layout) -> tuple[Command[list[Fields]], ...]:
    clear, index = c.Struct("clear" / c.Const(1, U8)), c.Struct("index" / U32)
    return (
        Command(name, code, response=response, radio=True),
        # Not repeatable: a second try would find the buffer empty and hide the loss.
        Command(f"{name}_and_clear", code, clear, response, repeatable=False, radio=True),
        Command(
            f"{name}_one", code, index, response, radio=True, limits={"index": between(0, 0xFFFF)}
        ),
    )


FETCH_IDS, TAKE_IDS, FETCH_ID = _fetches("fetch_ids", 0x06, ID_RECORDS)
FETCH_TAGS, TAKE_TAGS, FETCH_TAG = _fetches("fetch_tags", 0x07, RECORDS)

_READ_CONFIG = c.Struct("on" / FLAG, "kind" / U8, BANK, "address" / U32, "words" / U8)
GET_INVENTORY_READ: Command[Fields] = Command(
    "get_inventory_read", 0x41, response=_READ_CONFIG, feature=Feature.INVENTORY_READ
)
SWITCH_INVENTORY_READ: Command[None] = Command(
    "switch_inventory_read", 0x41, c.Struct("on" / FLAG), radio=True, feature=Feature.INVENTORY_READ
)
SET_INVENTORY_READ: Command[None] = Command(
    "set_inventory_read",
    0x41,
    _READ_CONFIG,
    radio=True,
    feature=Feature.INVENTORY_READ,
    explain=lambda _: "modules read at most 32 words along, L2 at least 1, and only L2 an XTID",
    limits={
        "kind": Limit((0, 1, 2, 3, 0x82, 0x83)),
        "bank": between(0, 3),
        "words": between(0, 255),
    },
)
