"""Commands that single out one tag: the blocks that they share, and the standard ones."""

from collections.abc import Iterable
from typing import Any

import construct as c

from nur_async.drivers.nur.wire.command import Command, Limit, between
from nur_async.drivers.nur.wire.inventory import BANK, mask_fields
from nur_async.drivers.nur.wire.layout import (
    REST,
    U8,
    U16,
    U32,
    U64,
    Fields,
    Layout,
    Trailing,
    adapt,
    bits_as_bytes,
    set_bits,
    tuple_of,
)
from nur_async.drivers.nur.wire.status import by_number
from nur_async.gen2 import Password, TagSelector, password_value, selection

MAX_READ_WORDS = 255
MAX_WRITE_WORDS = 122
MAX_PERMALOCK_WORDS = 120
BLOCKS_PER_PERMALOCK_WORD = 16
NOT_SUPPORTED = 10
MAX_MASK_BITS = 496
_ACCESS_TIMEOUT = 10.0

_SECURED, _SELECTED, _WIDE_SELECT, _WIDE_ADDRESS = 0x01, 0x02, 0x04, 0x08

ACCESS_PROBLEMS = by_number(
    {
        1: "the selection is missing or malformed",
        2: "the selection's mask is missing or does not match its length",
        3: "the selection's bank is not EPC, TID or user",
        4: "the bank does not exist",
        5: "the read block has the wrong size",
        6: "the write block has the wrong size",
        7: "this firmware cannot read a whole bank; give a word count",
        8: "the data is empty or does not match the word count",
        9: "the lock block is malformed",
        NOT_SUPPORTED: "this firmware does not support the command",
        12: "the exchange's timeout or a length in bits is out of range",
        14: "an address or a length in bits is out of range",
    }
)

_SELECT = c.Prefixed(
    U8,
    c.Struct(
        BANK,
        "bit_address" / c.IfThenElse(c.this._.flags & _WIDE_SELECT, U64, U32),
        "bits" / U16,
        "mask" / bits_as_bytes("bits"),
        c.Terminated,
    ),
)
ADDRESS = "address" / c.IfThenElse(c.this._.flags & _WIDE_ADDRESS, U64, U32)
DATA = "data" / c.Bytes(2 * c.this.words)


def addressee(tag: TagSelector, password: Password | None) -> Fields:
    """Return the `select` and `password` fields for a method's `tag` and `password` arguments."""
    select = selection(tag)
    return {
        "select": select and mask_fields(select, MAX_MASK_BITS),
        "password": None if password is None else password_value(password),
    }


def _nest(fields: Fields) -> Fields:
    password, select = fields["password"], fields["select"]
    flags = _SECURED * (password is not None) | _WIDE_ADDRESS * (fields.get("address", 0) >= 2**32)
    if select:
        flags |= _SELECTED | _WIDE_SELECT * (select["bit_address"] >= 2**32)
    return {"flags": flags, "password": password or 0, "select": select, "block": fields}


def _flatten(parsed: Any) -> Fields:
    # Lock and kill use the password whatever the flag says.
    password = parsed.password if parsed.flags & _SECURED or parsed.password else None
    return {"password": password, "select": parsed.select, **parsed.block}


def sized(*members: Layout) -> Layout:
    """Declare an information block that starts with its own size."""
    return c.Prefixed(U8, c.Struct(*members, c.Terminated))


def tag_command(
    name: str,
    code: int,
    block: Layout,
    response: Layout = c.Pass,
    *,
    repeatable: bool = False,
    limits: dict[str, Limit] | None = None,
    opaque: bool = False,
) -> Command[Any]:
    """Declare a command of flags, password, optional selection and `block`, with flat fields."""
    request = c.Struct(
        "flags" / U8,
        "password" / U32,
        "select" / c.If(c.this.flags & _SELECTED, _SELECT),
        "block" / block,
    )
    return Command(
        name,
        code,
        adapt(request, _flatten, _nest),
        response,
        timeout=_ACCESS_TIMEOUT,
        repeatable=repeatable,
        radio=True,
        limits={"address": between(0, 2**64 - 1)} | (limits or {}),
        explain=ACCESS_PROBLEMS,
        opaque=opaque,
    )


_PLACE = (BANK, ADDRESS, "words" / U8)
_ANY_BANK = {"bank": between(0, 3, 4)}
_WORD_COUNT = c.Struct("words" / Trailing(U8))

READ: Command[bytes] = tag_command(
    "read", 0x33, sized(*_PLACE), REST, repeatable=True, limits=_ANY_BANK
)
WRITE: Command[Fields] = tag_command(
    "write", 0x34, sized(*_PLACE, DATA), _WORD_COUNT, limits=_ANY_BANK
)
BLOCK_WRITE: Command[Fields] = tag_command(
    "block_write", 0x35, sized(*_PLACE, DATA), _WORD_COUNT, limits=_ANY_BANK
)
SIZED_BLOCK_WRITE: Command[Fields] = tag_command(
    "sized_block_write",
    0x42,
    sized(*_PLACE, "block_words" / U8, DATA),
    _WORD_COUNT,
    limits=_ANY_BANK,
)
BLOCK_ERASE: Command[Fields] = tag_command(
    "block_erase",
    0x40,
    sized(*_PLACE),
    _WORD_COUNT,
    limits=_ANY_BANK,
)
LOCK: Command[None] = tag_command("lock", 0x36, sized("mask" / U16, "action" / U16))
KILL: Command[None] = tag_command("kill", 0x37, c.Struct())

_BLOCKS = (BANK, "start" / U32, "count" / U8)
# Bit 0 of a mask word is its first block. The firmware reverses each word for the tag.
_MASKS = "masks" / tuple_of(U16[c.this.count])
GET_PERMALOCK: Command[Fields] = tag_command(
    "get_permalock",
    0x44,
    sized(c.Const(0, U8), *_BLOCKS),
    c.Struct(*_BLOCKS, _MASKS),
    repeatable=True,
)
SET_PERMALOCK: Command[None] = tag_command(
    "set_permalock",
    0x44,
    sized(c.Const(1, U8), *_BLOCKS, _MASKS),
)


def blocks_in(masks: Iterable[int], start: int) -> set[int]:
    """Return the blocks that permalock mask words name. The first word is number `start`."""
    return {
        BLOCKS_PER_PERMALOCK_WORD * number + bit
        for number, word in enumerate(masks, start)
        for bit in set_bits(word)
    }


def masks_for(blocks: Iterable[int], start: int, count: int) -> list[int]:
    """Return `count` permalock mask words from word number `start`.

    Blocks outside them are left out.
    """
    masks = [0] * count
    for block in blocks:
        number, bit = divmod(block, BLOCKS_PER_PERMALOCK_WORD)
        if start <= number < start + count:
            masks[number - start] |= 1 << bit
    return masks
