"""`reader.tags`: the less common things to do with tags."""

import time
from collections.abc import Iterable
from typing import Any

from nur_async import _checks as check
from nur_async import gen2
from nur_async.client.access import spans
from nur_async.client.nur.access import write_words
from nur_async.client.nur.jobs import EventJob
from nur_async.client.nur.link import NurLink
from nur_async.client.stream import DEFAULT_BUFFER, Overflow, Stream
from nur_async.gen2 import Bank, Password, TagRead, TagSelector, Target
from nur_async.wire.nur import access, inventory, notifications, tracing
from nur_async.wire.nur.access import BLOCKS_PER_PERMALOCK_WORD as PER_WORD
from nur_async.wire.nur.access import addressee
from nur_async.wire.nur.command import Request
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.notifications import Arrival, EpcEnumerated, TagTraced
from nur_async.wire.nur.status import Status

_MAX_ERASE_WORDS = 255


async def sight(link: NurLink, request: Request[Fields]) -> TagRead | None:
    """Run a command that answers with one tag, or with none."""
    async with link.operation():
        frame = await link.exchange(request, Status.NO_TAG, Status.SELECT_FAILED)
    if frame.status:
        return None
    link.stats.reads += 1
    return Arrival(frame, time.time(), link.meaning).sighting(request.command.parse_reply(frame))


def _trace_fields(tag: TagSelector, flags: int) -> Fields:
    if not (select := gen2.selection(tag)):
        raise ValueError("tag must name a tag to trace, not ANY_TAG")
    return tracing.trace_fields(select, flags)


class Tags:
    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def reset_to_target(self, session: int, target: Target = Target.A) -> None:
        """Put the inventoried flag of every tag in the field to A or B."""
        if (target := check.member("target", target, Target)) is Target.AB:
            raise ValueError("target must be A or B here")
        await self._link.call(inventory.RESET_TO_TARGET(session=session, to_a=target is Target.A))

    async def read_all(
        self, bank: Bank, address: int = 0, *, tag: TagSelector, password: Password | None = None
    ) -> bytes:
        """A bank from `address` to its end, up to 255 words. Old firmware refuses this."""
        bank = check.member("bank", bank, Bank)
        return await self._link.call(
            access.READ(bank=bank, address=address, words=0, **addressee(tag, password))
        )

    async def block_write(
        self,
        bank: Bank,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
        block_words: int | None = None,
    ) -> None:
        """`write` by Gen2's BlockWrite. `block_words` is the size on the air; 0 is all."""
        data = check.word_data("data", data, gen2.MAX_ACCESS_WORDS)
        check.whole("address", address, 0, 2**64 - len(data) // 2)
        fields = addressee(tag, password) | {"bank": check.member("bank", bank, Bank)}
        command, most = access.BLOCK_WRITE, access.MAX_WRITE_WORDS
        if block_words is not None:
            size = check.whole("block_words", block_words, 0, most) or 1
            if len(data) // 2 % size:
                raise ValueError(f"block_words must divide the data's {len(data) // 2} words")
            command, most, fields["block_words"] = (
                access.SIZED_BLOCK_WRITE,
                most - most % size,
                block_words,
            )
        async with self._link.operation():
            await write_words(self._link, command, address, data, most, **fields)

    async def block_erase(
        self,
        bank: Bank,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Set words to zero by Gen2's BlockErase."""
        fields = addressee(tag, password) | {"bank": check.member("bank", bank, Bank)}
        check.whole("words", words, 1, gen2.MAX_ACCESS_WORDS)
        check.whole("address", address, 0, 2**64 - words)
        async with self._link.operation():
            for at, count in spans(address, words, _MAX_ERASE_WORDS):
                await self._link.send(access.BLOCK_ERASE(address=at, words=count, **fields))

    async def get_permalock(
        self,
        first: int = 0,
        count: int = PER_WORD,
        *,
        tag: TagSelector,
        password: Password | None = None,
        bank: Bank = Bank.USER,
    ) -> frozenset[int]:
        """Which of `count` blocks from `first` are locked for ever. Each chip has its size."""
        fields = _block_span(first, first + check.whole("count", count, 1, 2**16) - 1, bank)
        reply = await self._link.call(access.GET_PERMALOCK(**fields, **addressee(tag, password)))
        locked = access.blocks_in(reply["masks"], reply["start"])
        return frozenset(block for block in locked if first <= block < first + count)

    async def permalock(
        self,
        blocks: Iterable[int],
        *,
        tag: TagSelector,
        password: Password | None = None,
        bank: Bank = Bank.USER,
    ) -> None:
        """Lock these blocks against writing. This cannot be undone."""
        chosen = {check.whole("blocks", block, 0, 2**36 - 1) for block in blocks}
        if not chosen:
            raise ValueError("blocks must not be empty")
        fields = _block_span(min(chosen), max(chosen), bank)
        masks = access.masks_for(chosen, fields["start"], fields["count"])
        await self._link.call(
            access.SET_PERMALOCK(masks=masks, **fields, **addressee(tag, password))
        )

    async def trace(self, tag: TagSelector, *, with_epc: bool = True) -> TagRead | None:
        """One tag's signal now, or `None` if it does not answer."""
        flags = 0 if with_epc else tracing.WITHOUT_EPC
        return await sight(self._link, tracing.TRACE(**_trace_fields(tag, flags)))

    def trace_stream(
        self,
        tag: TagSelector,
        *,
        with_epc: bool = True,
        buffer: int = DEFAULT_BUFFER,
        overflow: Overflow = "pause",
    ) -> Stream[TagTraced]:
        """One tag's signal again and again, misses included."""
        flags = tracing.CONTINUOUS | (0 if with_epc else tracing.WITHOUT_EPC)
        start = tracing.START_TRACE(**_trace_fields(tag, flags))
        stop = tracing.STOP_TRACE(**_trace_fields(tag, tracing.STOP))
        job = EventJob[TagTraced](self._link, lambda: start, stop, notifications.TRACE)
        return Stream(self._link.radio, job, buffer, overflow)

    def enumerate_epcs(
        self,
        base_epc: bytes | str,
        *,
        counter_address: int,
        counter_bits: int,
        start: int = 0,
        tid_address: int = 4,
        tid_words: int = 2,
        antenna: int = 0,
        block_words: int = 0,
        reset: bool = True,
        buffer: int = DEFAULT_BUFFER,
    ) -> Stream[EpcEnumerated]:
        """Overwrite the EPC of every tag that comes by with `base_epc`, TID words and a counter.

        `counter_address` counts bits from the start of the EPC. The reader tells tags apart by
        the last 64 TIDs that it read, which `reset` clears. After a pause or a reconnect the
        counter goes on from the writes that were reported.
        """
        epc = check.word_data("base_epc", base_epc, 8, least=4)
        check.whole("counter_bits", counter_bits, 1, 64)
        check.whole("counter_address", counter_address, 0, 8 * len(epc) - counter_bits)
        fields: dict[str, Any] = {
            "antenna": antenna,
            "tid_address": tid_address,
            "tid_words": tid_words,
            "block_words": block_words,
            "epc_words": len(epc) // 2,
            "counter_address": counter_address,
            "counter_bits": counter_bits,
            "base_epc": epc,
        }
        first = tracing.START_ENUMERATION(start=start, reset=reset, **fields)

        def request() -> Request[None]:
            if not job.reports:
                return first
            return tracing.START_ENUMERATION(
                start=(start + job.reports) % 2**64, reset=False, **fields
            )

        stop = tracing.STOP_ENUMERATION()
        job = EventJob[EpcEnumerated](
            self._link, request, stop, notifications.ENUMERATION, timeout=None
        )
        return Stream(self._link.radio, job, buffer)


def _block_span(first: int, last: int, bank: Bank) -> Fields:
    start = check.whole("first", first, 0, 2**36 - 1) // PER_WORD
    most = access.MAX_PERMALOCK_WORDS
    if last // PER_WORD - start >= most:
        raise ValueError(f"blocks must lie within {most * PER_WORD} of each other")
    return {
        "bank": check.member("bank", bank, Bank),
        "start": start,
        "count": last // PER_WORD - start + 1,
    }
