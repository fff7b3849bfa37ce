"""An inventory stream on a NUR reader.

While it runs, the driver has the reader report empty rounds too. They show that the stream is
alive without a request, which would cost a round, and each brings an ACK for a waiting request
to go with. The application sees neither the flag nor those reports, unless it set the flag itself.
"""

import contextlib
import math

from nur_async.client.nur import empty_rounds
from nur_async.client.nur.health import CHECK_EVERY
from nur_async.client.nur.jobs import NurJob
from nur_async.client.nur.link import NurLink
from nur_async.client.nur.plan import Plan
from nur_async.client.options import InventoryOptions
from nur_async.client.session.machine import Cadence
from nur_async.client.session.radio import STREAM
from nur_async.errors import SetupRejectedError
from nur_async.gen2 import Batch
from nur_async.wire.nur import inventory, notifications
from nur_async.wire.nur.frame import WANTS_ACK, Frame
from nur_async.wire.nur.notifications import RECORDS_START, Arrival, decode_batch
from nur_async.wire.nur.records import count_records
from nur_async.wire.nur.setup import OpFlag

# Offsets in a report's body.
_STATUS, _STOPPED, _ROUNDS = 1, 2, 3


class InventoryJob(NurJob[Batch]):
    def __init__(self, link: NurLink, options: InventoryOptions) -> None:
        self._plan = Plan(link, options)
        extended = self._plan.extended
        super().__init__(link, inventory.STOP_STREAM_EX() if extended else inventory.STOP_STREAM())
        self.code = (notifications.INVENTORY_EX if extended else notifications.INVENTORY).code
        self._stats = link.stats
        self._hides_empty_rounds = True
        self._last_was_stray = False

    async def start(self) -> None:
        link = self._link
        if not link.radio.will_undo(STREAM):  # else the reader has stopped, and is still set up
            await self._plan.prepare()
            await self._ask_for_empty_rounds()
            # Starting does not empty the buffer, which an earlier inventory may have filled.
            await link.send(inventory.CLEAR_BUFFER())
        check_every = CHECK_EVERY if link.health.can_be_asked else math.inf
        self.cadence = Cadence(fragile_rounds=True, check_every=check_every)
        await self._run_until_undone(self._plan.request(stream=True))

    def receive(self, report: Arrival) -> bool:
        link, frame = self._link, report.frame
        flags, body = frame
        awaits_ack = flags & WANTS_ACK != 0
        if len(body) > RECORDS_START:
            count = count_records(body[RECORDS_START:])
            self._stats.reads += count
            self._last_was_stray = False
            watched = self._machine.round_ended(self._now(), False, awaits_ack)
            if awaits_ack != link.was_acknowledging:
                self._note_acknowledging(frame)
        else:
            count, watched = 0, self._empty_report(frame)
            is_plain = len(body) == RECORDS_START and not (body[_STATUS] or body[_STOPPED])
            if is_plain and self._hides_empty_rounds:
                link.beat()
                return False
        link.deliver(report, count, len(body), watched, report.received_at)
        if len(body) > _STOPPED and body[_STOPPED]:
            self._reader_stopped()
        if len(body) > _STATUS and body[_STATUS]:
            self._note_status(frame)
        return True

    def decode(self, report: Arrival, watched: float) -> Batch:
        batch, intact = decode_batch(report, watched)
        if not intact:
            self._stats.malformed += 1
        return batch

    async def _ask_for_empty_rounds(self) -> None:
        link = self._link
        self._hides_empty_rounds = not link.setup.get("op_flags", 0) & OpFlag.EMPTY_ROUNDS
        if loan := empty_rounds.loan_for(link.setup):
            with contextlib.suppress(SetupRejectedError):  # it works without, more slowly
                await link.borrow_setup(loan)

    def _empty_report(self, frame: Frame) -> float:
        """Tell the machine what an empty report proves. Returns the watched time."""
        link, machine, body = self._link, self._machine, frame.body
        awaits_ack = bool(frame.flags & WANTS_ACK)
        if link.rounds.cutting:  # the reply to the request that cut it settles this round
            return machine.clock.seconds
        if link.was_acknowledging and not awaits_ack and not self._last_was_stray:
            # This is how L2 reports a round that a repeated ACK has cancelled.
            self._last_was_stray = True
            link.round_was_lost()
            machine.round_failed(self._now(), ask_why=False)
            return machine.clock.seconds
        self._last_was_stray = False
        self._note_acknowledging(frame)
        is_whole = len(body) == RECORDS_START
        if not is_whole or (link.health.can_be_asked and not body[_ROUNDS]):
            ask_why = link.health.can_be_asked and not link.health.has_named_a_fault
            machine.round_failed(self._now(), ask_why)
            if ask_why:
                link.runner.changed.notify()
            return machine.clock.seconds
        return machine.round_ended(self._now(), not body[_STOPPED], awaits_ack)
