"""The tags in view, one by one even where they share an EPC."""

from typing import NamedTuple

from nur_async import gen2
from nur_async.client.reader import Reader
from nur_async.errors import UnsupportedError
from nur_async.gen2 import Bank, InventoryRead, Select, TagRead
from nur_async.services.tags.tid import stated_serial_end


class Sighting(NamedTuple):
    read: TagRead
    tid: bytes | None
    """`None` where its usual six words could not be read, or its serial number is longer."""


async def survey(reader: Reader, select: Select | None = None) -> list[Sighting]:
    is_nur = reader.info.family == "nur"

    async def look(chosen: Select | None, read: InventoryRead | None = None) -> list[TagRead]:
        # In any session but 0, a tag that has just answered would stay silent.
        return await reader.inventory(select=chosen, read=read, session=0 if is_nur else None)

    if not (plain := await look(select)):
        return []
    try:
        with_tids = await look(select, InventoryRead(Bank.TID, 0, gen2.TID_WORDS))
    except UnsupportedError:
        with_tids = []
    by_tid = {bytes(read.data): read for read in with_tids if read.data and _is_whole(read.data)}
    if is_nur and by_tid:
        # A NUR reader reports each EPC once. Without EPCs it reports each TID once.
        for read in await look(select, InventoryRead(Bank.TID, 0, gen2.TID_WORDS, data_only=True)):
            if read.data and _is_whole(read.data) and read.data not in by_tid:
                for hidden in await look(gen2.tid_selection(read.data)):
                    by_tid[bytes(read.data)] = hidden
    known = {read.epc for read in by_tid.values()}
    others = {read.epc: read for read in plain if read.epc not in known}
    return [Sighting(read, tid) for tid, read in by_tid.items()] + [
        Sighting(read, None) for read in others.values()
    ]


def _is_whole(tid: bytes) -> bool:
    return (stated_serial_end(tid) or 0) <= len(tid)
