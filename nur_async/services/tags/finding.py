"""Finding the tag that has an identity, whatever its filter value, scheme and padding."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass

from nur_async.core.reader import Reader
from nur_async.drivers.table import abilities_of
from nur_async.errors import NoTagError
from nur_async.gen2 import TagRead
from nur_async.services.gs1 import convert_epc, decode_epc
from nur_async.services.gs1.identity import from_text
from nur_async.services.plain import plain
from nur_async.services.tags.lists import object_key
from nur_async.services.tags.reading import unfiltered
from nur_async.services.tags.selections import SelectionStream
from nur_async.services.tags.survey import inventory_in_session_0

_SEARCH_SECONDS = 1.0
_ANY_PREFIX_LENGTH = 7  # no match depends on it


@dataclass(frozen=True)
class Wanted:
    """An object, named by a pure-identity URI, an element string or a Digital Link."""

    text: str
    key: object

    @classmethod
    def parse(cls, text: str) -> "Wanted | None":
        """Return what a text names, or `None` if it also says how the tag encodes that.

        Raises `ValueError` if it is no identity that a tag can hold.
        """
        epc = convert_epc(text, prefix_length=_ANY_PREFIX_LENGTH).epc
        if from_text(text := text.strip()).scheme or not (found := decode_epc(epc)):
            return None
        return cls(text, object_key(found))

    def among(self, reads: Iterable[TagRead]) -> list[TagRead]:
        """Return the reads of the tags that have this identity."""
        return [read for read in reads if (gs1 := decode_epc(read)) and object_key(gs1) == self.key]


def stream_every_tag(reader: Reader, duration: float | None = None) -> SelectionStream:
    """Return a stream in which tags answer again and again, whatever session the reader is in."""
    session = 0 if abilities_of(reader).has_sessions else None
    return SelectionStream(reader, (), duration=duration, session=session)


async def find_epc(reader: Reader, wanted: Wanted) -> bytes:
    """Return the EPC of the tag in view that has this identity.

    Raises `NoTagError` if none answers, and `ValueError` if different EPCs have it.
    """
    async with unfiltered(reader):
        epcs = sorted({read.epc for read in await _search(reader, wanted)})
    if not epcs:
        raise NoTagError(
            f"no tag with the identity {wanted.text} answered; move it closer or raise the power"
        )
    if len(epcs) > 1:
        names = ", ".join(map(plain, epcs[:5]))
        raise ValueError(f"{len(epcs)} tags have the identity {wanted.text}; name one of {names}")
    return epcs[0]


async def _search(reader: Reader, wanted: Wanted) -> list[TagRead]:
    if reads := wanted.among(await inventory_in_session_0(reader, None)):
        return reads
    # It may be faint, or one of more than an inventory holds.
    async with (
        stream_every_tag(reader, _SEARCH_SECONDS) as stream,
        contextlib.aclosing(aiter(stream)) as groups,
    ):
        async for group in groups:
            if reads := wanted.among(group):
                break
    return reads
