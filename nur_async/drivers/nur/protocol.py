"""The NUR protocol: replies go to their callers, and notifications to the link."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

from nur_async.core import USUAL_TIMEOUT
from nur_async.core.exchange import Exchanger, Rebooted, Sent, Traits, traffic_log
from nur_async.drivers.nur.barcode import BarcodeWatch
from nur_async.drivers.nur.scheduler import NurScheduler
from nur_async.drivers.nur.wire import inventory, system
from nur_async.drivers.nur.wire.accessory import CANCEL_BARCODE
from nur_async.drivers.nur.wire.command import Command, Request
from nur_async.drivers.nur.wire.frame import (
    NOTIFICATION,
    SEQUENCE_COUNT,
    SEQUENCE_SHIFT,
    WANTS_ACK,
    Frame,
    Framer,
    encode_frame,
)
from nur_async.drivers.nur.wire.masking import RecordMask, mask_reply, mask_request
from nur_async.drivers.nur.wire.notifications import BOOT, INVENTORY, INVENTORY_EX, RECORDS_START
from nur_async.drivers.nur.wire.status import Status

HALF_FRAME_TIMEOUT = 5.0
_HALF_FRAME_CHECK = 0.25
_SHORT_FRAME_BYTES, _LONG_FRAME_BYTES = 32, 512
_SLOWEST_BYTES_PER_SECOND = 960  # 9600 baud
# A reader sends a report 7 times, 0.5 s apart, and then ends its streams without a word.
_LAST_REPEAT = 6
_HOLD_SLICE = 0.1  # the end of a hold can come nearer while it lasts
_ANY_COMMAND = 0x00  # an echo that answers whatever was asked
_ACK = encode_frame(system.ACK().body)
_ONE_OFF_INVENTORIES = (
    inventory.INVENTORY.code,
    inventory.INVENTORY_SELECT.code,
    inventory.INVENTORY_EX.code,
)
_ROUND_REPORTS = (INVENTORY.code, INVENTORY_EX.code)


@lru_cache(maxsize=256)
def _traits_of(command: Command[Any]) -> Traits:
    return Traits(command.name, command.code, command.timeout, command.repeatable)


class NurProtocol(Exchanger[Request[Any], Frame]):
    def __init__(
        self,
        *args: Any,
        on_notification: Callable[[Frame, float, float], None],
        scheduler: NurScheduler,
        barcode: BarcodeWatch,
    ) -> None:
        super().__init__(*args)
        self._on_notification, self._barcode = on_notification, barcode
        self._scheduler, self._moments = scheduler, scheduler.moments
        self._framer = Framer(self._stats)
        self._records = RecordMask()
        self.last_acknowledged: Frame | None = None
        self.acknowledged_before: Frame | None = None
        """The last frame of the previous connection, which the reader may send again."""
        self._repeats = self._acks_owed = self._numbers_to_spare = 0
        self._last_byte_at = 0.0
        self._half_frame_timer: asyncio.TimerHandle | None = None
        self._damage_traced = self._stats.discarded_bytes
        self.ping = system.PING(host_flags=system.ASK_FOR_ACKS)
        """Every ping also says whether the host wants to acknowledge."""
        self.resends_early = False
        """The reader repeats a long report before its end has left, and is deaf meanwhile."""
        self.skips_numbers = False
        """The reader leaves out a sequence number for a one-off inventory."""

    def data_received(self, data: bytes) -> None:
        was_pending = self._framer.pending
        frames = self._framer.feed(data)
        self._dispatch(frames)
        if self._framer.pending:
            now = self._loop.time()
            if (frames or not was_pending) and self._framer.awaited_size > _SHORT_FRAME_BYTES:
                self._scheduler.timer.frame_began(now)
            if not frames and self._framer.awaited_size >= _LONG_FRAME_BYTES:
                taken = min(now - self._last_byte_at, len(data) / _SLOWEST_BYTES_PER_SECOND)
                self._line_time += taken
                self.last_heard = min(self.last_heard + taken, now)
                self._scheduler.line_busy(taken)
            self._last_byte_at = now
            self._watch_half_frame()

    def connection_lost(self, exc: Exception | None) -> None:
        self._dispatch(self._framer.abandon())
        if self._half_frame_timer:
            self._half_frame_timer.cancel()
        super().connection_lost(exc)

    def end_barcode_read(self) -> None:
        """Cancel a barcode read if one may still run. Without a connection, the next one will."""
        if self._barcode.is_open and self.is_open and self._barcode.close(self._loop.time()):
            self.write(CANCEL_BARCODE)
            if self._tracing:
                self._trace("out", barcode_cancel=True)
            if self._acks_owed:
                self._acknowledge(self._tracing)

    async def stop_at_next_report(self, within: float) -> None:
        """Stop a stream that an earlier connection started, at a safe moment if one comes."""
        moments = self._moments
        moments.hold()
        await self._changed.until(
            lambda: moments.moment_has_come or self.failure, self._loop.time() + within
        )
        if moments.moment_has_come:
            await self.probe(system.STOP_ALL(), within)
        moments.abandon_hold()

    def _watch_half_frame(self) -> None:
        if not self._half_frame_timer:
            self._half_frame_timer = self._loop.call_later(
                _HALF_FRAME_CHECK, self._check_half_frame
            )

    def _check_half_frame(self) -> None:
        self._half_frame_timer = None
        stalled = self._loop.time() - self._last_byte_at >= HALF_FRAME_TIMEOUT
        if stalled or self._framer.hides_frame():
            self._dispatch(self._framer.abandon())
        if self._framer.pending:
            self._repeat_lost_ack()
            self._watch_half_frame()

    def _repeat_lost_ack(self) -> None:
        # On a slow line such a reader listens only in the middle of each copy.
        last = self.last_acknowledged
        may_send = self.resends_early and self.is_open and not self._barcode.is_open
        if may_send and last and self._framer.awaits_copy_of(last):
            self._acks_owed = 1
            self._acknowledge(self._tracing)

    def _dispatch(self, frames: list[Frame]) -> None:
        tracing = self._recorder is not None or traffic_log.isEnabledFor(logging.DEBUG)
        received_at, now = time.time(), self._loop.time()
        if tracing and (damage := self._stats.discarded_bytes - self._damage_traced):
            self._damage_traced += damage
            self._trace("in", damaged_bytes=damage)  # not the bytes, which cannot be masked
        for frame in frames:
            flags, body = frame
            if tracing:
                self._trace_frame(frame)
            if flags & WANTS_ACK and not self._is_new(frame):
                continue
            if flags & NOTIFICATION:
                if self._barcode.is_open:
                    frame = self._barcode.notified(frame)
                self._on_notification(frame, received_at, now)
                if self._moments.is_busy and body[0] in _ROUND_REPORTS:
                    self._round_reported(frame)
                elif body[0] == BOOT.code:
                    self.last_acknowledged = self.acknowledged_before = None
                    self.interrupt(Rebooted("the reader rebooted"))
            elif len(body) > 1:
                self._replied(frame)
        if frames:
            self.last_heard = now
            if self._acks_owed and not (self._moments.moment_has_come or self._barcode.is_open):
                self._acknowledge(tracing)

    def _is_new(self, frame: Frame) -> bool:
        """Note that a frame wants an ACK, and say whether it is more than a resend."""
        last, self.last_acknowledged = self.last_acknowledged, frame
        if frame == (last or self.acknowledged_before):
            # Copies that came together get one ACK, since L2 drops its round for a second.
            self._acks_owed = self._acks_owed or 1
            self._stats.duplicates += 1
            self._repeats += 1
            self._scheduler.timer.acknowledged_again(self._loop.time())
            if self._repeats == _LAST_REPEAT:
                self._scheduler.ack_overdue(self._loop.time())
            return False
        self._acks_owed += 1
        self._repeats = 0
        if last:
            step = (frame.flags >> SEQUENCE_SHIFT) - (last.flags >> SEQUENCE_SHIFT)
            if (skipped := step % SEQUENCE_COUNT - 1) > self._numbers_to_spare:
                self._stats.missed += skipped - self._numbers_to_spare
        self._numbers_to_spare = 0
        return True

    def _acknowledge(self, tracing: bool, request: bytes = b"") -> None:
        """Send the ACKs that are owed, after `request` and in the same write."""
        count, self._acks_owed = self._acks_owed, 0
        self.write(request + _ACK * count)
        if tracing:
            for _ in range(count):
                self._trace("out", frame=_ACK.hex().upper())

    def _round_reported(self, frame: Frame) -> None:
        if self._scheduler.is_owed_turns:
            return
        self._moments.reported(
            has_tags=len(frame.body) > RECORDS_START, awaits_ack=bool(frame.flags & WANTS_ACK)
        )
        self._changed.notify()

    def _timed(self, sent: Sent[Request[Any], Frame]) -> None:
        if sent.request.command.timeout <= USUAL_TIMEOUT:  # else it does lengthy work
            busy = time.thread_time() - sent.cpu_at
            self._scheduler.round_trip.note(self._loop.time() - sent.at, busy)

    def _must_hold(self) -> bool:
        moments = self._moments
        return moments.hold_until() is not None and moments.must_hold(self._loop.time())

    async def _safe_moment(self) -> None:
        moments = self._moments
        moments.hold()
        try:
            while not self.failure and moments.must_hold(now := self._loop.time()):
                await self._changed.wait(min(moments.hold_until() or now, now + _HOLD_SLICE))
            self._check()
        except BaseException:
            moments.abandon_hold()
            if self._acks_owed:
                self._acknowledge(self._tracing)
            raise

    def _replied(self, frame: Frame) -> None:
        self._scheduler.timer.replied(self._loop.time())
        if self._moments.is_busy:
            self._moments.replied(self._loop.time(), self._scheduler.round_trip.seconds)
        if self._barcode.is_open:
            self._barcode.replied(frame)
        code = frame.code
        kind = None if code == _ANY_COMMAND else code
        asked = self._oldest(kind)
        echo = asked.payload[: asked.command.echoed] if asked and kind else b""
        if not echo or frame.status or frame.payload.startswith(echo):
            self._answer(kind, frame)
        else:
            self._stats.late_replies += 1

    def _trace_frame(self, frame: Frame) -> None:
        body = self._records.mask(frame)
        if not frame.flags & NOTIFICATION:
            # With several of its kind unanswered, the reply might belong to a later one.
            alike = [sent.request for sent in self._unanswered if sent.kind == frame.code]
            asked = alike[0] if len(alike) == 1 else None
            body = mask_reply(body, asked.body if asked else None)
        masked = {"masked": True} if body != frame.body else {}
        self._trace("in", frame=encode_frame(body, frame.flags).hex().upper(), **masked)

    def transmit(self, request: Request[Any]) -> None:
        body, tracing = request.body, self._tracing
        if self._barcode.is_open:
            self.end_barcode_read()
        now = self._loop.time()
        self._barcode.sending(body, now)
        self._records.note_request(body)
        self._moments.sending(now)
        if body[0] in _ONE_OFF_INVENTORIES and self.skips_numbers:
            self._numbers_to_spare += 1
        if tracing:
            shown = mask_request(body)
            masked = {"masked": True} if shown != body else {}
            self._trace("out", frame=encode_frame(shown).hex().upper(), **masked)
        self._acknowledge(tracing, encode_frame(body))

    def _traits(self, request: Request[Any]) -> Traits:
        return _traits_of(request.command)

    def _barriers(self) -> Iterable[Request[Any]]:
        yield self.ping
        yield from (system.GET_MODE(), system.GET_INFO(), system.GET_VERSIONS())

    def _asks_for_resend(self, reply: Frame) -> bool:
        return reply.status == Status.RESEND
