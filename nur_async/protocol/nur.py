"""The NUR protocol: frames, acknowledgements and notifications."""

import asyncio
import time
from collections.abc import Callable, Iterable
from typing import Any

from nur_async.protocol.exchange import Exchanger, Rebooted, Traits
from nur_async.wire.nur import system
from nur_async.wire.nur.command import Request
from nur_async.wire.nur.frame import (
    NOTIFICATION,
    SEQUENCE_COUNT,
    SEQUENCE_SHIFT,
    WANTS_ACK,
    Frame,
    Framer,
    encode_frame,
)
from nur_async.wire.nur.masking import mask_reply, mask_request
from nur_async.wire.nur.notifications import BOOT
from nur_async.wire.nur.status import Status

HALF_FRAME_TIMEOUT = 5.0
_HALF_FRAME_CHECK = 0.25
_ANY_COMMAND = 0x00  # an echo that answers whatever was asked
_ACK = encode_frame(system.ACK().body)


class NurProtocol(Exchanger[Request[Any], Frame]):
    def __init__(self, *args: Any, on_notification: Callable[[Frame, float], None]) -> None:
        super().__init__(*args)
        self._on_notification = on_notification
        self._framer = Framer(self._stats)
        self._last_acknowledged: Frame | None = None
        self._last_byte_at = 0.0
        self._half_frame_timer: asyncio.TimerHandle | None = None
        self._damage_tapped = self._stats.discarded_bytes
        self.ping = system.PING(host_flags=system.ASK_FOR_ACKS)
        """Every ping also says whether the host wants to acknowledge."""

    def data_received(self, data: bytes) -> None:
        self._dispatch(self._framer.feed(data))
        if self._framer.pending:
            self._last_byte_at = self._loop.time()
            self._watch_half_frame()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._half_frame_timer:
            self._half_frame_timer.cancel()
        self._dispatch(self._framer.abandon())
        super().connection_lost(exc)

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
            self._watch_half_frame()

    def _dispatch(self, frames: list[Frame]) -> None:
        tapped, received_at = self._tapped, time.time()
        if tapped and (damage := self._stats.discarded_bytes - self._damage_tapped):
            self._damage_tapped += damage
            self._tap("in", damaged_bytes=damage)  # not the bytes, which cannot be masked
        for frame in frames:
            flags, body = frame
            if tapped:
                self._tap_frame(frame)
            if flags & WANTS_ACK and not self._acknowledge(frame, tapped):
                continue
            if flags & NOTIFICATION:
                self._on_notification(frame, received_at)
                if body[0] == BOOT.code:
                    self._last_acknowledged = None
                    self.interrupt(Rebooted("the reader rebooted"))
            elif len(body) > 1:
                self._replied(frame)
        if frames:
            self.last_heard = self._loop.time()

    def _acknowledge(self, frame: Frame, tapped: bool) -> bool:
        """Whether the frame is new."""
        self.write(_ACK)
        if tapped:
            self._tap("out", frame=_ACK.hex().upper())
        last, self._last_acknowledged = self._last_acknowledged, frame
        if frame == last:
            self._stats.duplicates += 1
            return False
        if last:
            step = (frame.flags >> SEQUENCE_SHIFT) - (last.flags >> SEQUENCE_SHIFT)
            self._stats.missed += max(step % SEQUENCE_COUNT - 1, 0)
        return True

    def _replied(self, frame: Frame) -> None:
        kind = None if frame.code == _ANY_COMMAND else frame.code
        asked = self._oldest(kind)
        echo = asked.payload[: asked.command.echoed] if asked and kind else b""
        if frame.status or frame.payload.startswith(echo):
            self._answer(kind, frame)
        else:
            self._stats.late_replies += 1

    def _tap_frame(self, frame: Frame) -> None:
        body = frame.body
        if not frame.flags & NOTIFICATION:
            # With several unanswered, the reply might belong to a later one.
            asked = self._oldest(frame.code) if len(self._unanswered) == 1 else None
            body = mask_reply(body, asked.body if asked else None)
        masked = {"masked": True} if body != frame.body else {}
        self._tap("in", frame=encode_frame(body, frame.flags).hex().upper(), **masked)

    def transmit(self, request: Request[Any]) -> None:
        body = request.body
        self.write(encode_frame(body))
        if self._tapped:
            shown = mask_request(body)
            masked = {"masked": True} if shown != body else {}
            self._tap("out", frame=encode_frame(shown).hex().upper(), **masked)

    def _traits(self, request: Request[Any]) -> Traits:
        command = request.command
        return Traits(command.name, command.code, command.timeout, command.repeatable)

    def _barriers(self) -> Iterable[Request[Any]]:
        yield self.ping
        yield from (system.GET_MODE(), system.GET_INFO(), system.GET_VERSIONS())

    def _asks_for_resend(self, reply: Frame) -> bool:
        return reply.status == Status.RESEND
