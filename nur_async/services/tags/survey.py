"""The tags in view, one by one even where they share an EPC."""

import contextlib
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple, TypeAlias

from nur_async import gen2
from nur_async.core.identify import USUAL_TID_WORDS, has_serial
from nur_async.core.reader import Reader
from nur_async.drivers.table import abilities_of
from nur_async.errors import UnsupportedError
from nur_async.gen2 import Bank, InventoryRead, Select, TagRead
from nur_async.services.tags.tid import stated_serial_end

EpcAndTid: TypeAlias = tuple[bytes, bytes]


class TagInView(NamedTuple):
    read: TagRead
    tid: bytes
    """As much of it as was read, which may be nothing."""


def has_whole_serial(tid: bytes) -> bool:
    return has_serial(tid) and (stated_serial_end(tid) or 0) <= len(tid)


def distinct(seen: Iterable[EpcAndTid]) -> list[EpcAndTid]:
    """Sort the tags, and drop each that is only another with a part of its TID unread."""
    ordered = sorted(seen)
    return [
        (epc, tid)
        for (epc, tid), following in zip_longest(ordered, ordered[1:])
        if not (following and following[0] == epc and following[1].startswith(tid))
    ]


async def list_tags(
    reader: Reader, select: Select | None = None, *, q: int | None = None
) -> list[TagInView]:
    """List the matching tags in view, each with as much of its TID as can be read."""
    seen = {(read.epc, b""): read for read in await inventory_in_session_0(reader, select, q=q)}
    if not seen:
        return []
    usual, *shorter = USUAL_TID_WORDS
    with contextlib.suppress(UnsupportedError):
        await _add_tids(reader, select, usual, seen, q)
        stated = {(stated_serial_end(tid) or 0) // 2 for _, tid in seen}
        # A tag whose TID is shorter than the read gives nothing.
        for words in (*(longer for longer in stated if longer > usual), *shorter):
            await _add_tids(reader, select, words, seen, q)
    return [TagInView(seen[epc, tid], tid) for epc, tid in distinct(seen)]


async def _add_tids(
    reader: Reader, select: Select | None, words: int, seen: dict[EpcAndTid, TagRead], q: int | None
) -> None:
    unplaced: set[bytes] = set()
    if abilities_of(reader).merges_equal_epcs:
        # Such a reader reports each EPC once. Without EPCs it reports each TID once.
        alone = await inventory_in_session_0(
            reader, select, InventoryRead(Bank.TID, 0, words, data_only=True), q=q
        )
        known = {tid[: 2 * words] for _, tid in seen}
        if not (unplaced := {bytes(read.data) for read in alone if read.data} - known):
            return
    for read in await inventory_in_session_0(
        reader, select, InventoryRead(Bank.TID, 0, words), q=q
    ):
        if tid := bytes(read.data or b""):
            seen[read.epc, tid] = read
            unplaced.discard(tid)
    for tid in unplaced:
        for read in await inventory_in_session_0(reader, gen2.tid_selection(tid)):
            if has_serial(tid) or (read.epc, b"") in seen:  # else it may be outside `select`
                seen[read.epc, tid] = read


async def inventory_in_session_0(
    reader: Reader,
    select: Select | None,
    read: InventoryRead | None = None,
    *,
    q: int | None = None,
) -> list[TagRead]:
    """Run an inventory in the one session in which a tag that has just answered does so again."""
    session = 0 if abilities_of(reader).has_sessions else None
    if q is None:
        return await reader.inventory(select=select, read=read, session=session)
    return await reader.inventory(select=select, read=read, session=session, q=q)
