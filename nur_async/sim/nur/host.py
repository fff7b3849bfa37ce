"""A module's link to its host: parsing requests, sending at the line's pace, and ACKs."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from nur_async.drivers.nur.wire import frame, notifications
from nur_async.drivers.nur.wire.frame import encode_frame
from nur_async.drivers.nur.wire.system import ACK
from nur_async.sim.nur.models import Model
from nur_async.sim.nur.program import Steps, Wait
from nur_async.sim.timers import Timers

_HEADER_SIZE = frame.HEADER.sizeof()
_CRC_SIZE = 2
_NO_COMMAND = b"\xff"  # what the firmware takes an empty body for
_BITS_A_BYTE = 10  # with the start and the stop bit
_PACE_SECONDS = 0.01
_MAX_UNSENT_BYTES = 1 << 20
_ACK_SECONDS = 0.5
_SENDS = 7
_SEND_QUEUE_BYTES = 5120  # NUR2 and NUR3 start to wait once the rest of a frame fits in here
_MAX_WAITING = 512
_NEVER_ACKNOWLEDGED = (notifications.LOG.code, notifications.DIAGNOSTICS.code)
_HARMLESS_INPUT = (encode_frame(bytes([ACK.code])), b"\xff")


class ReceivedRequest(NamedTuple):
    """A request as it arrived. With a damaged header even its code is unknown, and is 0."""

    body: bytes
    intact: bool = True

    @property
    def code(self) -> int:
        return self.body[0]


class RequestParser:
    """A parser that, unlike the driver's, never looks back: a false start costs what follows."""

    def __init__(self, max_length: int) -> None:
        self._max_length = max_length
        self._held = bytearray()
        self.in_sync = True
        """Whether the last byte so far ended a valid frame."""

    def feed(self, data: bytes) -> list[ReceivedRequest]:
        held, requests = self._held, []
        held += data
        while held:
            self.in_sync = False
            start = held.find(frame.START)
            del held[: start if start >= 0 else len(held)]
            if len(held) < _HEADER_SIZE:
                break
            length = int.from_bytes(held[1:3], "little")
            if not _header_is_valid(held[:_HEADER_SIZE]):
                requests.append(ReceivedRequest(b"\0", intact=False))
                del held[:_HEADER_SIZE]
            elif not _CRC_SIZE <= length <= self._max_length:
                del held[:_HEADER_SIZE]
            elif len(held) < _HEADER_SIZE + length:
                break
            else:
                whole = bytes(held[: _HEADER_SIZE + length])
                del held[: len(whole)]
                body = whole[_HEADER_SIZE:-_CRC_SIZE]
                self.in_sync = frame.encode_frame(body)[-_CRC_SIZE:] == whole[-_CRC_SIZE:]
                requests.append(ReceivedRequest(body or _NO_COMMAND, intact=self.in_sync))
        return requests

    def forget(self) -> None:
        """Drop the start of a frame that never ended."""
        self._held.clear()


def _header_is_valid(header: bytearray) -> bool:
    folded = 0
    for byte in header:
        folded ^= byte
    return folded == 0xFF


class Pacer:
    """Hands bytes to `write` no faster than a serial line of `baud_rate` carries them."""

    def __init__(self, baud_rate: int, timers: Timers, write: Callable[[bytes], None]) -> None:
        self._bytes_a_second = baud_rate / _BITS_A_BYTE
        self._timers, self._write = timers, write
        self._unsent = bytearray()

    def send(self, data: bytes) -> None:
        if len(self._unsent) < _MAX_UNSENT_BYTES:
            self._unsent += data
        if "line" not in self._timers:
            self._start_piece()

    def seconds_until(self, unsent_bytes: int) -> float:
        """Return how long it takes until no more than so many bytes are left to send."""
        return max(len(self._unsent) - unsent_bytes, 0) / self._bytes_a_second

    def _start_piece(self) -> None:
        size = min(len(self._unsent), max(int(self._bytes_a_second * _PACE_SECONDS), 1))
        if size:
            self._timers.after("line", size / self._bytes_a_second, lambda: self._end_piece(size))

    def _end_piece(self, size: int) -> None:
        piece = bytes(self._unsent[:size])
        del self._unsent[:size]
        self._start_piece()
        self._write(piece)


class FrameOutput(NamedTuple):
    """Where a module's frames go."""

    send: Callable[[bytes, str], None]
    """Takes a frame, and "replies" or "notifications"."""
    seconds_until: Callable[[int], float]
    """How long the line takes until no more than so many bytes are left to send."""


class _QueuedNotification(NamedTuple):
    body: bytes
    flags: int
    wants_ack: bool


class Host:
    """The host, as the firmware sees it."""

    def __init__(self, model: Model, output: FrameOutput) -> None:
        self._model, self._output = model, output
        self.acknowledges = False
        self.bytes_out = 0
        self._sequence = 1
        self._requests: deque[ReceivedRequest] = deque()
        self._notifications: deque[_QueuedNotification] = deque()
        self.start_over()

    def start_over(self) -> None:
        """Forget what was received from, or owed to, the previous host."""
        self._requests.clear()
        self._notifications.clear()
        self._awaits_ack = self._interrupted = self._ignores_input = self._answering = False
        self.in_sync = True
        """Whether the last input ended in a valid frame."""

    @property
    def has_request(self) -> bool:
        return bool(self._requests)

    @property
    def has_notification(self) -> bool:
        return bool(self._notifications)

    def is_owed_a_reply(self) -> bool:
        return self._answering or self.has_request

    def note_input(self, data: bytes, in_sync: bool) -> None:
        """Note that bytes came, whatever they are. That is what cuts a radio operation short."""
        self.in_sync = in_sync
        if not self._model.modern or not (self._ignores_input or data in _HARMLESS_INPUT):
            self._interrupted = True

    def take(self, requests: Iterable[ReceivedRequest]) -> None:
        for request in requests:
            is_ack = request.intact and request.code == ACK.code
            # L2 takes any frame for the acknowledgement.
            if self._awaits_ack and (is_ack or (request.intact and not self._model.modern)):
                self._awaits_ack, self._ignores_input = False, True
                if is_ack:
                    continue
            ignored = is_ack if self._model.modern else not request.intact
            if not ignored and len(self._requests) < _MAX_WAITING:
                self._requests.append(request)

    def watch_for_input(self) -> Callable[[], bool]:
        """Begin a radio operation. Return a test of whether input has come to cut it short."""
        self._interrupted = False
        return lambda: self._interrupted

    def next_request(self) -> ReceivedRequest:
        self._ignores_input, self._answering = False, True
        return self._requests.popleft()

    def reply(self, body: bytes | None, flags: int = 0) -> None:
        """End the request that was taken last, with no reply if `body` is `None`."""
        self._answering = False
        if body is not None:
            self._send(encode_frame(body, flags), "replies")

    def queue(self, body: bytes, flags: int = 0, *, wants_ack: bool = True) -> None:
        """Queue a notification, to be sent when the present operation is over."""
        if len(self._notifications) < _MAX_WAITING:
            wants_ack = wants_ack and body[0] not in _NEVER_ACKNOWLEDGED
            self._notifications.append(
                _QueuedNotification(body, flags | frame.NOTIFICATION, wants_ack)
            )

    def deliver(self, on_missed_ack: Callable[[int], None]) -> Steps[bool]:
        """Send the next notification. Return False if its acknowledgement never came."""
        body, flags, wants_ack = self._notifications.popleft()
        if not (wants_ack and self.acknowledges):
            self._send(encode_frame(body, flags), "notifications")
            if seconds := self._seconds_to_hand_over():
                yield Wait(seconds)
            return True
        self._sequence = (self._sequence + 1) % frame.SEQUENCE_COUNT
        data = encode_frame(body, flags | frame.WANTS_ACK | self._sequence << frame.SEQUENCE_SHIFT)
        for sends_left in reversed(range(_SENDS)):
            self._send(data, "notifications")
            if self._model.modern and (seconds := self._seconds_to_hand_over()):
                self._awaits_ack = False  # one that comes meanwhile is lost
                yield Wait(seconds)
            self._awaits_ack = True
            draining = 0 if self._model.modern else self._seconds_to_hand_over()
            yield Wait(draining + _ACK_SECONDS, lambda: not self._awaits_ack)
            if not self._awaits_ack:
                return True
            on_missed_ack(sends_left)
        self._awaits_ack = False
        return False

    def _seconds_to_hand_over(self) -> float:
        return self._output.seconds_until(_SEND_QUEUE_BYTES if self._model.modern else 0)

    def _send(self, data: bytes, kind: str) -> None:
        self.bytes_out += len(data)
        self._output.send(data, kind)
