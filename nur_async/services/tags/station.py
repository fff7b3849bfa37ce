"""Which tags at an encoding station are new."""

import asyncio
from typing import NamedTuple

from nur_async.client.reader import Reader
from nur_async.errors import NoTagError, SeveralTagsError, TagError
from nur_async.gen2 import ANY_TAG, Bank, TagRead
from nur_async.services.tags.encode_log import EncodeLog
from nur_async.services.tags.survey import survey

AWAY_SECONDS = 1.0
"""A tag that was set aside counts as new again once it has been out of view for this long."""


class NewTag(NamedTuple):
    epc: bytes
    tid: bytes | None
    """`None` if it could not be read just now, or if the chip is `anonymous`."""
    anonymous: bool = False
    """Its TID has no serial number."""

    @property
    def name(self) -> bytes:
        return self.tid or self.epc


class Station:
    def __init__(self, reader: Reader, log: EncodeLog) -> None:
        self._reader, self._log = reader, log
        self._clock = asyncio.get_running_loop().time
        self._last_seen: dict[bytes, float] = {}  # of the tags that are set aside

    def set_aside(self, tag: NewTag) -> None:
        self._last_seen[tag.name] = self._clock()

    async def look(self) -> list[NewTag]:
        """The tags in view that are neither done nor set aside."""
        began, done = self._clock(), self._log.done
        tags: list[NewTag] = []
        for read, tid in await survey(self._reader):
            owner = self._log.tids.get(read.epc)
            # A tag that refused a long read at first is logged with only the start of its TID.
            if owner and owner in done and (tid is None or tid.startswith(owner)):
                continue
            tags += [NewTag(read.epc, tid)] if tid else await self._identify(read)
        for tag in tags:
            if tag.name in self._last_seen:
                self.set_aside(tag)
        self._last_seen = {
            name: at for name, at in self._last_seen.items() if began - at < AWAY_SECONDS
        }
        return [tag for tag in tags if tag.name not in self._last_seen]

    async def _identify(self, read: TagRead) -> list[NewTag]:
        """The slow way, for a TID that is shorter or longer than usual, or a faint tag."""
        unknown = NewTag(read.epc, None)
        try:
            select = await self._reader.single_out(read if read.epc else ANY_TAG)
        except SeveralTagsError as error:
            return [unknown] * error.count
        except (NoTagError, TagError):
            return [unknown]
        if select.bank is Bank.TID:
            return [NewTag(read.epc, select.mask)]
        return [NewTag(read.epc, None, anonymous=True)]
