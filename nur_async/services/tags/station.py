"""Which tags at an encoding station are new."""

import asyncio
from collections import Counter
from typing import NamedTuple

from nur_async import gen2
from nur_async.core.reader import Reader
from nur_async.errors import NoTagError, SeveralTagsError, TagError, UnsupportedError
from nur_async.gen2 import ANY_TAG, Bank, TagRead, TagSelector
from nur_async.services.tags.encode_log import EncodeLog
from nur_async.services.tags.survey import TagInView, has_whole_serial, list_tags

AWAY_SECONDS = 1.0
"""A tag that was set aside counts as new again once it has been out of view for this long."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 8.0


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
        self._retry_at: dict[bytes, float] = {}
        self._pauses: dict[bytes, float] = {}
        self._in_view: Counter[bytes] = Counter()  # by EPC, at the last look

    def set_aside(self, tag: NewTag) -> None:
        self._last_seen[tag.name] = self._clock()

    def postpone(self, tag: NewTag) -> None:
        """Set a tag aside for a moment, and each time for longer, even if it stays in view."""
        self.set_aside(tag)
        pause = self._pauses.get(tag.name, _FIRST_PAUSE)
        self._retry_at[tag.name] = self._clock() + pause
        self._pauses[tag.name] = min(2 * pause, _LONGEST_PAUSE)

    def was_postponed(self, tag: NewTag) -> bool:
        return tag.name in self._pauses

    async def look(self) -> list[NewTag]:
        """Return the tags in view that are neither done nor set aside."""
        began, done = self._clock(), self._log.done
        tags: list[NewTag] = []
        in_view = await list_tags(self._reader)
        self._in_view.clear()
        for read, tid in in_view:
            owner = self._log.tids.get(read.epc)
            # A tag that refused a long read at first is logged with only the start of its TID.
            if owner and owner in done and (owner.startswith(tid) or tid.startswith(owner)):
                self._in_view[read.epc] += 1
            elif len(tid) >= 2 * gen2.TID_WORDS and has_whole_serial(tid):
                tags.append(NewTag(read.epc, tid))
            else:
                tags += await self._identify(read, tid, in_view)
        self._in_view.update(tag.epc for tag in tags)
        for tag in tags:
            if tag.name in self._last_seen:
                self.set_aside(tag)
        self._last_seen = {
            name: at for name, at in self._last_seen.items() if began - at < AWAY_SECONDS
        }
        for name in [name for name, at in self._retry_at.items() if at <= began]:
            del self._retry_at[name]
            self._last_seen.pop(name, None)
        return [tag for tag in tags if tag.name not in self._last_seen]

    async def count(self, epc: bytes) -> int:
        """Count the tags with this EPC, new or not. Raises `TagError` if one is too weak to say."""
        return self._in_view[epc] + await self.count_hidden(epc)

    async def count_hidden(self, epc: bytes) -> int:
        """Count the further tags with this EPC that the last look could not tell apart."""
        try:
            if epc:
                await self._reader.single_out(TagRead(epc))
        except SeveralTagsError as error:
            return max(error.count - self._in_view[epc], 0)
        except (NoTagError, UnsupportedError):  # the latter for an EPC that fits no mask
            pass
        return 0

    async def _identify(self, read: TagRead, tid: bytes, in_view: list[TagInView]) -> list[NewTag]:
        """Identify a tag by tag access, which is slow, if it is faint or its TID is short."""
        unknown = NewTag(read.epc, None)
        selector: TagSelector
        if has_whole_serial(tid):
            selector = gen2.tid_selection(tid)
            listed = sum(other.tid.startswith(tid) for other in in_view)
        else:
            selector = read if read.epc else ANY_TAG
            listed = sum(other.read.epc == read.epc for other in in_view)
        try:
            select = await self._reader.single_out(selector)
        except SeveralTagsError as error:
            return [unknown] * (1 + max(error.count - listed, 0))
        except (NoTagError, TagError):
            return [unknown]
        if select.bank is Bank.TID:
            return [NewTag(read.epc, select.mask)]
        return [NewTag(read.epc, None, anonymous=True)]
