"""`reader.tags`: the less common things to do with tags."""

import contextlib
import logging
import time
from collections.abc import Iterable, Sequence
from typing import Any

from nur_async import _checks as check
from nur_async import gen2
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.options import InventoryOptions
from nur_async.core.radio import STREAM
from nur_async.core.stream import DEFAULT_BUFFER, Overflow, Stream
from nur_async.drivers.nur.access import addressing, call
from nur_async.drivers.nur.commands.antennas import Antenna, named, only, read_names
from nur_async.drivers.nur.jobs import EventJob
from nur_async.drivers.nur.limits import require_addresses
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.plan import InventoryPlan
from nur_async.drivers.nur.wire import access, inventory, notifications, tracing
from nur_async.drivers.nur.wire.access import BLOCKS_PER_PERMALOCK_WORD as PER_WORD
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.notifications import (
    Arrival,
    EpcEnumerated,
    TagTraced,
    TrackingReport,
    TrackingScan,
    decode_event,
)
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import CommandError, ProtocolError
from nur_async.gen2 import (
    Bank,
    BankLike,
    Filter,
    Password,
    Select,
    SelectStateLike,
    TagRead,
    TagSelector,
    Target,
    TargetLike,
)

_MAX_ERASE_WORDS = 255
_SCAN_BYTES = 5

log = logging.getLogger("nur_async.tags")


async def sight(link: NurLink, request: Request[Fields]) -> TagRead | None:
    """Run a command that answers with at most one tag, and return that tag or `None`."""
    async with link.operation():
        frame = await link.exchange(request, Status.NO_TAG, Status.SELECT_FAILED)
    if frame.status:
        return None
    link.stats.reads += 1
    return Arrival(frame, time.time(), link.record_format).sighting(
        request.command.parse_reply(frame)
    )


def _trace_fields(link: NurLink, tag: TagSelector, flags: int) -> Fields:
    if not (select := gen2.selection(tag)):
        raise ValueError("tag must name a tag to trace, not ANY_TAG")
    if isinstance(tag, TagRead) and tag.pc is not None and select.bank is Bank.EPC:
        # The tag may be out of reach, so it cannot be asked for its PC word.
        exact = gen2.exact_selection(tag.pc.to_bytes(2), tag.epc)
        select = exact if exact.bits <= inventory.MAX_MASK_BITS else select
    if select.bits > inventory.MAX_MASK_BITS and select is not tag:
        raise ValueError(
            "a tag whose EPC has 32 bytes or more must be traced by its TID, which single_out gives"
        )
    require_addresses(link, select)
    return tracing.trace_fields(select, flags)


@namespace
class Tags:
    """`reader.tags`: the less common tag commands, and following one tag.

    A call that addresses a tag raises `NoTagError` if it does not answer, and `TagError` if it
    refuses. Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @typed
    async def reset_to_target(self, session: int, target: TargetLike = Target.A) -> None:
        """Put the inventoried flag of every tag in the field to A or B (0x3A)."""
        if (target := check.member("target", target, Target)) is Target.AB:
            raise ValueError("target must be A or B here")
        await self._link.call(inventory.RESET_TO_TARGET(session=session, to_a=target is Target.A))

    @typed
    async def read_all(
        self,
        bank: BankLike,
        address: int = 0,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> bytes:
        """Return a bank from `address` to its end, up to 255 words, read in one command (0x33).

        L2 and older modules refuse this with `CommandError`; `read_bank` works on every reader.
        """
        place = {"bank": check.member("bank", bank, Bank), "address": address, "words": 0}
        return await call(self._link, access.READ, tag, password, **place)

    @typed
    async def block_write(
        self,
        bank: BankLike,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
        block_words: int | None = None,
    ) -> None:
        """Write as `reader.write` does, but with Gen2's BlockWrite (0x35 or 0x42).

        `block_words` is the number of words in each command to the tag; 0 is all of them. Raises
        `ValueError` unless it divides the data's words.
        """
        data = check.word_data("data", data, gen2.MAX_ACCESS_WORDS)
        check.whole("address", address, 0, 2**64 - len(data) // 2)
        fields: Fields = {"bank": check.member("bank", bank, Bank)}
        command, most = access.BLOCK_WRITE, access.MAX_WRITE_WORDS
        if block_words is not None:
            size = check.whole("block_words", block_words, 0, most) or 1
            if len(data) // 2 % size:
                raise ValueError(f"block_words must divide the data's {len(data) // 2} words")
            command, most = access.SIZED_BLOCK_WRITE, most - most % size
            fields["block_words"] = block_words
        async with addressing(self._link, tag, password, address, len(data) // 2) as addressee:
            await addressee.write(command, address, data, most, **fields)

    @typed
    async def block_erase(
        self,
        bank: BankLike,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Set words to zero by Gen2's BlockErase (0x40). NUR2 and NUR3 raise `UnsupportedError`."""
        chosen = check.member("bank", bank, Bank)
        zeros = bytes(2 * check.whole("words", words, 1, gen2.MAX_ACCESS_WORDS))
        check.whole("address", address, 0, 2**64 - words)
        async with addressing(self._link, tag, password, address, words) as addressee:
            await addressee.write(access.BLOCK_ERASE, address, zeros, _MAX_ERASE_WORDS, bank=chosen)

    @typed
    async def get_permalock(
        self,
        first: int = 0,
        count: int = PER_WORD,
        *,
        tag: TagSelector,
        password: Password | None = None,
        bank: BankLike = Bank.USER,
    ) -> frozenset[int]:
        """Return which of `count` blocks from `first` are locked for ever (0x44).

        The size of a block depends on the chip.
        """
        check.whole("first", first, 0, 2**36 - 1)
        fields = _block_span(first, first + check.whole("count", count, 1, 2**16) - 1, bank)
        reply = await call(self._link, access.GET_PERMALOCK, tag, password, **fields)
        locked = access.blocks_in(reply["masks"], reply["start"])
        return frozenset(block for block in locked if first <= block < first + count)

    @typed
    async def permalock(
        self,
        blocks: Iterable[int],
        *,
        tag: TagSelector,
        password: Password | None = None,
        bank: BankLike = Bank.USER,
    ) -> None:
        """Lock these blocks against writing (0x44). This cannot be undone."""
        if isinstance(blocks, str | bytes) or not isinstance(blocks, Iterable):
            raise ValueError(f"blocks must be a list of numbers, not {type(blocks).__name__}")
        chosen = {check.whole("blocks", block, 0, 2**36 - 1) for block in blocks}
        if not chosen:
            raise ValueError("blocks must not be empty")
        fields = _block_span(min(chosen), max(chosen), bank)
        masks = access.masks_for(chosen, fields["start"], fields["count"])
        await call(self._link, access.SET_PERMALOCK, tag, password, masks=masks, **fields)

    @typed
    async def trace(self, tag: TagSelector, *, with_epc: bool = True) -> TagRead | None:
        """Return a read of one tag with its present signal, or `None` if it does not answer.

        The command is 0x38.
        """
        flags = 0 if with_epc else tracing.WITHOUT_EPC
        return await sight(self._link, tracing.TRACE(**_trace_fields(self._link, tag, flags)))

    @typed
    def trace_stream(
        self,
        tag: TagSelector,
        *,
        with_epc: bool = True,
        buffer: int = DEFAULT_BUFFER,
        overflow: Overflow = "pause",
    ) -> Stream[TagTraced]:
        """Return a stream of one tag's signal, with an event for each attempt, misses included.

        The command is 0x38.
        """
        flags = tracing.CONTINUOUS | (0 if with_epc else tracing.WITHOUT_EPC)
        start = tracing.START_TRACE(**_trace_fields(self._link, tag, flags))
        stop = tracing.STOP_TRACE(**_trace_fields(self._link, tag, tracing.STOP))
        job = EventJob[TagTraced](self._link, lambda: start, stop, notifications.TRACE)
        return Stream(self._link, job, buffer, overflow)

    @typed
    def enumerate_epcs(
        self,
        base_epc: bytes | str,
        *,
        counter_address: int,
        counter_bits: int,
        start: int = 0,
        tid_address: int = 4,
        tid_words: int = 2,
        antenna: Antenna = 0,
        block_words: int = 0,
        reset: bool = True,
        buffer: int = DEFAULT_BUFFER,
    ) -> Stream[EpcEnumerated]:
        """Overwrite the EPC of every tag that comes by with `base_epc` and a counter. L2 only.

        The counter is big-endian, and `counter_address` counts bits from the start of the EPC.
        The TID words are only reported. The reader tells tags apart by the last 64 of them, which
        `reset` clears. After a pause or a reconnect the counter goes on from the writes that were
        reported. Leave `block_words` at 0: with 1 or 2 the firmware gives a tag another EPC than
        it reports, and a warning is logged. The command is 0x43.
        """
        epc = check.word_data("base_epc", base_epc, 8, least=4)
        check.whole("counter_bits", counter_bits, 1, 64)
        check.whole("counter_address", counter_address, 0, 8 * len(epc) - counter_bits)
        fields: dict[str, Any] = {
            "antenna": 0 if isinstance(antenna, str) else antenna,
            "tid_address": tid_address,
            "tid_words": tid_words,
            "block_words": block_words,
            "epc_words": len(epc) // 2,
            "counter_address": counter_address,
            "counter_bits": counter_bits,
            "base_epc": epc,
        }
        tracing.START_ENUMERATION(start=start, reset=reset, **fields)  # refuses a bad value now
        if block_words:
            log.warning("enumerate_epcs: tags will not get the reported EPCs; use block_words=0")

        job = EnumerationJob(self._link, fields | {"start": start, "reset": reset}, antenna)
        return Stream(self._link, job, buffer)

    @typed
    def tracking_stream(
        self,
        *,
        group_size: int = 1,
        new_tags: int = 0,
        q: int | None = None,
        session: int | None = None,
        rounds: int | None = None,
        select: Select | None = None,
        filters: Sequence[Filter] = (),
        target: TargetLike | None = None,
        select_state: SelectStateLike | None = None,
        transit_time: float | None = None,
        buffer: int = DEFAULT_BUFFER,
        overflow: Overflow = "pause",
    ) -> Stream[TrackingReport]:
        """Return a stream of the reader's tag tracking, which keeps sweeping the enabled antennas.

        It reads `group_size` antennas at a time and gives one report for each group. A group is
        read again, up to 11 times, while it yields more than `new_tags` new tags. The other
        arguments are those of `inventory_stream`, but `buffer` counts reports. The start and end
        of each group come to `notifications` as `TrackingScan`. The command is 0x45.
        """
        sweep = {
            "group_mask": (1 << check.whole("group_size", group_size, 1, 32)) - 1,
            "new_tags": check.whole("new_tags", new_tags, 0, 255),
        }
        options = InventoryOptions(
            q=q,
            session=session,
            rounds=rounds,
            select=select,
            filters=filters,
            target=target,
            select_state=select_state,
            transit_time=transit_time,
        )
        return Stream(self._link, TrackingJob(self._link, sweep, options), buffer, overflow)


def _block_span(first: int, last: int, bank: BankLike) -> Fields:
    start = first // PER_WORD
    most = access.MAX_PERMALOCK_WORDS
    if last // PER_WORD - start >= most:
        raise ValueError(f"blocks must lie within {most * PER_WORD} of each other")
    return {
        "bank": check.member("bank", bank, Bank),
        "start": start,
        "count": last // PER_WORD - start + 1,
    }


class TrackingJob(EventJob[TrackingReport]):
    """Tag tracking. The reader stops after each sweep, and is then told to repeat it."""

    def __init__(self, link: NurLink, sweep: Fields, options: InventoryOptions) -> None:
        plan = InventoryPlan(link, options)
        stop = inventory.STOP_TRACKING()
        super().__init__(link, lambda: plan.tracking_request(sweep), stop, notifications.TRACKING)

    async def start(self) -> None:
        if self._link.radio.will_undo(STREAM):
            with contextlib.suppress(CommandError):  # a reader that has restarted refuses it
                await self._link.send(inventory.TRACK_AGAIN())
                return
        await self._link.send(inventory.CLEAR_BUFFER())
        await super().start()

    def receive(self, report: Arrival) -> bool:
        if len(report.frame.payload) == _SCAN_BYTES:
            if self._link.events.wanted(TrackingScan):
                self._link.events.publish(decode_event(report))
            return False
        with contextlib.suppress(ProtocolError):
            event = decode_event(report)
            if isinstance(event, TrackingReport):
                self._link.stats.reads += len(event.tags)
        return super().receive(report)


class EnumerationJob(EventJob[EpcEnumerated]):
    """EPC enumeration. After a pause or a reconnect it counts on from the reported writes."""

    def __init__(self, link: NurLink, fields: Fields, antenna: Antenna) -> None:
        stop = tracing.STOP_ENUMERATION()
        super().__init__(link, self._request, stop, notifications.ENUMERATION, timeout=None)
        self._fields, self._antenna = fields, antenna

    async def start(self) -> None:
        if isinstance(self._antenna, str):
            names = await read_names(self._link)
            try:
                number = only(named(names, self._antenna, "antenna"), self._antenna, "antenna")
            except ValueError as error:
                raise _BadAntenna(str(error)) from None
            self._fields["antenna"] = number
        await super().start()

    def _request(self) -> Request[None]:
        fields = self._fields
        if self.reports:
            fields = fields | {"start": (fields["start"] + self.reports) % 2**64, "reset": False}
        return tracing.START_ENUMERATION(**fields)


class _BadAntenna(CommandError, ValueError):
    """A bad argument that shows only when the stream starts, and so has to end the stream."""
