"""An inventory stream on a NUR reader.

While it runs, the driver has the reader report empty rounds too. They show that the stream is
alive without a request, which would cost a round, and each brings an ACK for a waiting request
to go with. The application sees neither the flag nor those reports, unless it set the flag itself.
"""

import math
import struct
from typing import Any

from nur_async.core.options import InventoryOptions
from nur_async.core.radio import STREAM
from nur_async.drivers.nur import empty_rounds
from nur_async.drivers.nur.jobs import NurJob
from nur_async.drivers.nur.link import NurLink, setup_request
from nur_async.drivers.nur.plan import InventoryPlan
from nur_async.drivers.nur.wire import inventory, notifications, tag_buffer
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.frame import WANTS_ACK, WITH_READ_DATA, Frame
from nur_async.drivers.nur.wire.layout import Fields, fast_format
from nur_async.drivers.nur.wire.notifications import (
    RECORDS_START,
    ROUND_HEADER,
    Arrival,
    InventoryReport,
    decode_batch,
)
from nur_async.drivers.nur.wire.records import (
    RecordFormat,
    content_sizes,
    count_records,
    decode_alike,
)
from nur_async.drivers.nur.wire.setup import AutoPeriod, OpFlag
from nur_async.drivers.nur.wire.status import Status
from nur_async.events import ReaderWarning
from nur_async.gen2 import Batch

_ROUND = struct.Struct(f"<2x{fast_format(ROUND_HEADER)[1:]}")
"""A report's header, from the start of its body."""
# Offsets in a report's body.
_STATUS, _STOPPED, _ROUNDS = 1, 2, 3
_PERIODS: dict[object, tuple[float, bool]] = {
    AutoPeriod.UP_TO_100_MS: (0.1, False),
    AutoPeriod.UP_TO_500_MS: (0.5, False),
    AutoPeriod.UP_TO_1000_MS: (1.0, False),
    AutoPeriod.ALWAYS_100_MS: (0.1, True),
    AutoPeriod.ALWAYS_500_MS: (0.5, True),
    AutoPeriod.ALWAYS_1000_MS: (1.0, True),
}
_DUTY_CYCLE_REGION = 25
_NEVER_FULL = 1 << 16
_LEAST_SHARE_SENT = 0.4  # of a tag's bytes in the buffer
_BUFFER_FILLED = ReaderWarning(
    "the reader's tag buffer is full after one round, so further tags may be missing; lower the "
    "power or the number of rounds, or select fewer tags",
    Status.BUFFER_FULL,
)


class InventoryJob(NurJob[Batch]):
    event = InventoryReport

    def __init__(self, link: NurLink, options: InventoryOptions) -> None:
        self._plan = InventoryPlan(link, options)
        extended = self._plan.extended
        super().__init__(link, inventory.STOP_STREAM_EX() if extended else inventory.STOP_STREAM())
        self.code = (notifications.INVENTORY_EX if extended else notifications.INVENTORY).code
        self._stats, self.selects = link.stats, False
        self._hides_empty_rounds = True
        self._plain_format: RecordFormat | None = None
        self._may_be_full_at = _NEVER_FULL
        """The size of the shortest report that a full buffer can give."""
        self._empty_in_a_row = 0
        self._antennas: tuple[int, ...] = ()
        self._last_with_tags: Arrival | None = None
        """It shows where the antenna cycle stands, unless a round has been lost since."""
        self._rounds_lost = 0
        self._conditions = link.conditions

    async def start(self) -> None:
        link, scheduler = self._link, self._scheduler
        link.require_radio()
        changes: Fields = {}
        before: list[Request[Any]] = []
        if not link.radio.will_undo(STREAM):  # else the reader has stopped, and is still set up
            self._empty_in_a_row, self._last_with_tags = 0, None  # it may go on with any antenna
            await self._plan.prepare()
            self.selects = self._plan.selects
            if self.selects:
                await self._suspend_triggers()
            self._hides_empty_rounds = not link.setup.get("op_flags", 0) & OpFlag.EMPTY_ROUNDS
            if changes := empty_rounds.override_for(link.setup):
                link.keep_baseline(changes)
            # Starting does not empty the buffer, which an earlier inventory may have filled.
            before.append(inventory.CLEAR_BUFFER())
        capacity = tag_buffer.capacity_in_bytes(link.capabilities)
        self._may_be_full_at = int(capacity * _LEAST_SHARE_SENT) if capacity else _NEVER_FULL
        self._antennas, scheduler.session = link.antennas_in_use, self._plan.session
        if ping := link.choose_acks(scheduler.session):
            before.append(ping)
        await self._send_start(changes, before, self._plan.request(stream=True))
        self._plain_format = link.record_format if _is_plain(link.record_format) else None
        antennas = len(self._antennas)
        if cycle := scheduler.inventory_started(
            antennas, link.has_diagnostics, link.has_dropped_acks
        ):
            link.mark_interruption(cycle)

    async def _suspend_triggers(self) -> None:
        link = self._link
        if generation_of(link.capabilities) is not Generation.NUR2:  # whose triggers do nothing
            link.radio.undo_later("triggers", link.triggers.restore)
            await link.triggers.suspend("pins")
            if link.info and link.info.sensors:
                await link.triggers.suspend("sensors")

    async def _send_start(
        self, changes: Fields, before: list[Request[Any]], start: Request[Any]
    ) -> None:
        link = self._link
        self._undo_start()
        async with link.sent_ahead(*([setup_request(changes)] if changes else []), *before, start):
            if changes:
                await link.try_setup(changes)  # it works without them too, more slowly
            for request in (*before, start):
                await link.send(request)
        self._scheduler.timer.started(self._now())
        self._note_rests()

    def _note_rests(self) -> None:
        setup, timer = self._link.setup, self._scheduler.timer
        chosen = setup.get("auto_period") if self._scheduler.session < 2 else None
        timer.period, timer.rests_when_busy = _PERIODS.get(chosen, (0.0, False))
        has_every_report = "op_flags" in self._link.baseline or not self._hides_empty_rounds
        if setup.get("region") == _DUTY_CYCLE_REGION or not has_every_report:
            timer.period, timer.rests_when_busy = math.inf, True

    def ended(self) -> None:
        link = self._link
        if link.has_dropped_acks and link.up:
            link.radio.undo_last("acks", link.restore_acks)

    def receive(self, report: Arrival) -> bool:
        link, frame = self._link, report.frame
        flags, body = frame
        size, awaits_ack = len(body), flags & WANTS_ACK != 0
        if size > RECORDS_START:
            count = count_records(body[RECORDS_START:])
            self._stats.reads += count
            if size >= self._may_be_full_at:
                self._warn_if_full(frame)
            self._empty_in_a_row, self._last_with_tags = 0, report
            self._rounds_lost = self._stats.lost_rounds + self._stats.missed
            watched = self._scheduler.round_ended(self._now(), False, awaits_ack)
            if self._conditions.awaiting_rounds:
                link.faults.round_succeeded(len(self._antennas))
        else:
            self._empty_in_a_row += 1
            count, watched = 0, self._empty_report(body, awaits_ack)
            is_plain = size == RECORDS_START and not (body[_STATUS] or body[_STOPPED])
            if is_plain and self._hides_empty_rounds:
                if self._empty_in_a_row >= len(self._antennas):  # else a tag may await its turn
                    link.heartbeat_if_due()
                return False
        link.deliver(report, count, size, watched, report.received_at, report.began)
        if size > _STOPPED and body[_STOPPED]:
            self._machine.reader_stopped()
        if size > _STATUS and body[_STATUS]:
            self._note_status(frame)
        return True

    def decode(self, report: Arrival, watched: float) -> Batch:
        (flags, body), received_at, record_format, began = report
        if record_format is self._plain_format and len(body) > RECORDS_START:
            # The usual case skips the four calls that `decode_batch` takes to get here.
            with_data = flags & WITH_READ_DATA != 0
            tags = decode_alike(
                body[RECORDS_START:], with_data, received_at, record_format.reader, began
            )
            if tags is not None:
                stopped, rounds, collisions, q = _ROUND.unpack_from(body)
                values = (tags, rounds, collisions, q, stopped != 0, record_format.reader, watched)
                return tuple.__new__(Batch, (*values, False, False))
        batch, intact = decode_batch(report, watched)
        if not intact:
            self._stats.malformed += 1
        return batch

    def _warn_if_full(self, report: Frame) -> None:
        sizes = content_sizes(report.body[RECORDS_START:], report.flags & WITH_READ_DATA != 0)
        if tag_buffer.is_full(self._link.capabilities, sizes):
            self._link.warn(_BUFFER_FILLED)

    def _empty_report(self, body: bytes, awaits_ack: bool) -> float:
        """Tell the scheduler what an empty report proves, and return the watched time."""
        link, scheduler, now = self._link, self._scheduler, self._now()
        if scheduler.is_lost_round(now, awaits_ack):
            return self._machine.clock.seconds
        if len(body) != RECORDS_START or (not body[_ROUNDS] and link.has_diagnostics):
            scheduler.round_failed(now, ask_why=link.has_diagnostics and not link.faults.has_fault)
            link.faults.round_failed(self._present_antenna(), len(self._antennas) == 1)
            return self._machine.clock.seconds
        if self._conditions.awaiting_rounds:
            link.faults.round_succeeded(len(self._antennas))
        return scheduler.round_ended(now, not body[_STOPPED], awaits_ack)

    def _present_antenna(self) -> int | None:
        """Return the antenna of the empty report that has just come, if that can be told."""
        antennas, stats = self._antennas, self._stats
        if len(antennas) == 1:
            return antennas[0]
        # Without ACKs, a report that a serial line loses leaves no trace.
        is_counted = self._scheduler.acknowledging or not self._link.on_serial_line
        if not (self._last_with_tags and is_counted):
            return None
        tags = decode_batch(self._last_with_tags)[0].tags
        heard = {tag.antenna for tag in tags}
        if stats.lost_rounds + stats.missed != self._rounds_lost or len(heard) != 1:
            return None
        if (last := heard.pop()) not in antennas:
            return None
        return antennas[(antennas.index(last) + self._empty_in_a_row) % len(antennas)]


def _is_plain(record_format: RecordFormat) -> bool:
    return not (
        record_format.phase
        or record_format.link_frequency
        or record_format.data_only
        or record_format.read
    )
