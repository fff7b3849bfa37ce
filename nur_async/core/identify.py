"""Telling one tag from others that share its EPC, or the start of it, on any family."""

from collections.abc import Awaitable, Callable
from typing import TypeAlias

from nur_async import gen2
from nur_async.core.access import TagAccess, read_until_end
from nur_async.errors import NoTagError, SeveralTagsError, TagError, TagErrorCode
from nur_async.gen2 import TID_WORDS, Bank, Password, Select, TagRead, TagSelector

Read: TypeAlias = Callable[[Bank, int, int, TagSelector], Awaitable[bytes]]
"""Reads a bank from an address, for a count of words, from the first matching tag."""

_SHORTEST_SERIALISED_TID_WORDS = 4
USUAL_TID_WORDS = (TID_WORDS, _SHORTEST_SERIALISED_TID_WORDS, 2)
_TID_CLASSES = (b"\xe0", b"\xe2")
_HAS_XTID = 0x80  # in the TID's second byte
_XTID_SERIAL_SHIFT = 5  # in its fifth: the serial number has 2 words more than these bits say


def without_password(access: TagAccess) -> Read:
    return lambda bank, address, words, tag: access.read(bank, address, words, tag, None)


async def read_tid(read: Read, tag: TagSelector) -> bytes:
    """Read the TID up to the end of its serial number, or as much of that as the tag shows.

    It comes from a single read, so it is one tag's even if several match. Raises `TagError` if
    the tag has too little power to say.
    """
    for words in USUAL_TID_WORDS:
        if tid := await _read_if_shown(read, words, tag):
            if (longer := _words_with_serial(tid)) > words >= _SHORTEST_SERIALISED_TID_WORDS:
                return await _read_if_shown(read, longer, tag) or tid
            return tid
    return b""


async def _read_if_shown(read: Read, words: int, tag: TagSelector) -> bytes:
    try:
        return await read(Bank.TID, 0, words, tag)
    except TagError as error:
        if error.code == TagErrorCode.LOW_POWER:  # the start of a TID could name other tags too
            raise
        return b""


def _words_with_serial(tid: bytes) -> int:
    is_extended = len(tid) > 4 and tid[0] == 0xE2 and tid[1] & _HAS_XTID
    return 3 + 2 + (tid[4] >> _XTID_SERIAL_SHIFT) if is_extended else 0


def has_serial(tid: bytes) -> bool:
    return len(tid) >= 2 * _SHORTEST_SERIALISED_TID_WORDS


async def count_tids(read_tids: Callable[[int], Awaitable[set[bytes]]], longest: int = 0) -> int:
    """Count the tags that `read_tids(words)` tells apart.

    A tag whose TID is shorter than the read gives nothing, so each usual length is tried.
    """
    tids: set[bytes] = set()
    for words in sorted({max(longest, TID_WORDS), *USUAL_TID_WORDS}, reverse=True):
        counted = {tid[: 2 * words] for tid in tids}
        tids |= await read_tids(words) - counted
    return len(tids)


async def read_pc_and_epc(read: Read, tag: TagSelector) -> tuple[bytes, bytes]:
    words = gen2.epc_words(await read(Bank.EPC, 1, 1, tag))
    both = await read(Bank.EPC, 1, 1 + words, tag)
    return both[:2], both[2:]


async def single_out(access: TagAccess, tag: TagSelector) -> Select:
    count = await access.count(tag)
    if not count:
        raise NoTagError(
            "no matching tag answered; check the EPC, move the tag closer or raise the power"
        )
    if count > 1:
        raise SeveralTagsError(
            f"{count} tags match; take the others away, or name one by its TID", count=count
        )
    read = without_password(access)
    tid = await read_tid(read, tag)
    if has_serial(tid) and await access.count(by_tid := gen2.tid_selection(tid)) == 1:
        return by_tid
    by_epc = gen2.exact_selection(*await read_pc_and_epc(read, tag))
    if by_epc.bits <= access.most_mask_bits and (count := await access.count(by_epc)) == 1:
        return by_epc
    if (as_given := gen2.selection(tag)) and await access.count(as_given) == 1:
        return as_given
    raise SeveralTagsError(
        "the tag has no serial number in its TID, and its EPC is not its alone; "
        "take the others away",
        count=max(count, 2),
    )


async def read_bank(
    access: TagAccess, bank: Bank, tag: TagSelector, password: Password | None
) -> bytes:
    same_tag = await _narrow_to_one(without_password(access), tag)

    async def read(address: int, words: int) -> bytes:
        return await access.read(bank, address, words, same_tag, password)

    data = await read_until_end(read, 0, gen2.MAX_ACCESS_WORDS)
    if not data and bank is Bank.RESERVED:
        await read(0, 1)  # raises the tag's own error: its passwords are locked or absent
    return data


async def _narrow_to_one(read: Read, tag: TagSelector) -> TagSelector:
    """Return a selector that keeps many reads to one matching tag, as far as TIDs can."""
    tid = await read_tid(read, tag)
    if not has_serial(tid):
        return tag
    by_tid = gen2.tid_selection(tid)
    # The CRC stands for the EPC. It differs if the TID is a copy and led to another tag.
    if await read(Bank.EPC, 0, 2, by_tid) != await read(Bank.EPC, 0, 2, tag):
        return tag
    return by_tid


async def selection_for_read(
    tag: TagRead, read: Read, find_pc: Callable[[], Awaitable[bytes]], most_bits: int
) -> Select:
    """Return the mask for the tag that gave a read. It matches no tag with a longer EPC.

    Only the PC word holds an EPC's length, and a mask has to match its other bits too. The tag is
    asked for them, since they change when user memory is first written, and metraTec readers do
    not report them. `find_pc` is for when a tag with another length answers instead.
    """
    by_start = gen2.selection(tag)
    assert by_start
    if by_start.bank is Bank.TID:
        return by_start
    if by_tid := await _confirmed_tid(tag, read):
        return by_tid
    if not tag.epc or (len(tag.epc) == 2 * gen2.MAX_EPC_WORDS and by_start.bits <= most_bits):
        return by_start
    shortened = Select(Bank.EPC, by_start.bit_address, tag.epc[: most_bits // 8])
    pc = await read(Bank.EPC, 1, 1, shortened)
    if 2 * gen2.epc_words(pc) != len(tag.epc):
        pc = await find_pc()
    exact = gen2.exact_selection(pc, tag.epc)
    if exact.bits <= most_bits:
        return exact
    # Tags of one batch differ at the end of their EPCs, so that part is the likeliest to tell.
    size = most_bits // 8
    for start in (len(exact.mask) - size, *range(0, len(exact.mask) - size, size)):
        part = Select(Bank.EPC, exact.bit_address + 8 * start, exact.mask[start : start + size])
        if by_tid := await _confirmed_tid(tag._replace(data=await read_tid(read, part)), read):
            return by_tid
    return exact  # which the caller refuses


def likely_tid(tag: TagRead) -> Select | None:
    """Return the mask for a read's data of unknown origin, if that looks like a whole TID."""
    if not tag.data or len(tag.data) < 2 * TID_WORDS or not tag.data.startswith(_TID_CLASSES):
        return None
    return gen2.tid_selection(tag.data)


async def _confirmed_tid(tag: TagRead, read: Read) -> Select | None:
    """Return the mask for data of unknown origin if the tag confirms that it is its TID."""
    if not (by_tid := likely_tid(tag)):
        return None
    try:
        _, epc = await read_pc_and_epc(read, by_tid)
    except NoTagError:
        return None
    return by_tid if epc == tag.epc else None
