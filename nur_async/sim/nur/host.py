"""A module's dealings with its host: waiting requests, notifications and acknowledgements."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from nur_async.drivers.nur.wire import frame, notifications
from nur_async.drivers.nur.wire.frame import encode_frame
from nur_async.drivers.nur.wire.system import ACK
from nur_async.sim.nur.line import Request
from nur_async.sim.nur.models import Model
from nur_async.sim.nur.program import Steps, Wait

_ACK_SECONDS = 0.5
_SENDS = 7
_SEND_QUEUE_BYTES = 5120  # NUR2 and NUR3 start to wait once the rest of a frame fits in here
_MAX_WAITING = 512
_NEVER_ACKNOWLEDGED = (notifications.LOG.code, notifications.DIAGNOSTICS.code)
_HARMLESS_INPUT = (encode_frame(bytes([ACK.code])), b"\xff")


class Outlet(NamedTuple):
    """Where a module's frames go."""

    send: Callable[[bytes, str], None]
    """Takes a frame, and "replies" or "notifications"."""
    seconds_until: Callable[[int], float]
    """How long the line takes until no more than so many bytes are left to send."""


class _Notice(NamedTuple):
    body: bytes
    flags: int
    wants_ack: bool


class Host:
    """The host, as the firmware sees it."""

    def __init__(self, model: Model, outlet: Outlet) -> None:
        self._model, self._outlet = model, outlet
        self.acknowledges = False
        self.bytes_out = 0
        self._sequence = 1
        self._requests: deque[Request] = deque()
        self._notices: deque[_Notice] = deque()
        self.start_over()

    def start_over(self) -> None:
        """Forget what was received from, or owed to, the previous host."""
        self._requests.clear()
        self._notices.clear()
        self._awaits_ack = self._interrupted = self._shielded = self._answering = False
        self.in_step = True
        """Whether the last input ended in a sound frame."""

    @property
    def has_request(self) -> bool:
        return bool(self._requests)

    @property
    def has_notice(self) -> bool:
        return bool(self._notices)

    def is_owed_a_reply(self) -> bool:
        return self._answering or self.has_request

    def hear(self, data: bytes, in_step: bool) -> None:
        """Note that bytes came, whatever they are. That is what cuts a radio operation short."""
        self.in_step = in_step
        if not self._model.modern or not (self._shielded or data in _HARMLESS_INPUT):
            self._interrupted = True

    def take(self, requests: Iterable[Request]) -> None:
        for request in requests:
            is_ack = request.intact and request.code == ACK.code
            # L2 takes any frame for the acknowledgement.
            if self._awaits_ack and (is_ack or (request.intact and not self._model.modern)):
                self._awaits_ack, self._shielded = False, True
                if is_ack:
                    continue
            ignored = is_ack if self._model.modern else not request.intact
            if not ignored and len(self._requests) < _MAX_WAITING:
                self._requests.append(request)

    def listen(self) -> Callable[[], bool]:
        """Begin a radio operation. Return a test of whether input has come to cut it short."""
        self._interrupted = False
        return lambda: self._interrupted

    def next_request(self) -> Request:
        self._shielded, self._answering = False, True
        return self._requests.popleft()

    def reply(self, body: bytes | None, flags: int = 0) -> None:
        """End the request that was taken last, with no reply if `body` is `None`."""
        self._answering = False
        if body is not None:
            self._send(encode_frame(body, flags), "replies")

    def queue(self, body: bytes, flags: int = 0, *, wants_ack: bool = True) -> None:
        """Queue a notification, to be sent when the present operation is over."""
        if len(self._notices) < _MAX_WAITING:
            wants_ack = wants_ack and body[0] not in _NEVER_ACKNOWLEDGED
            self._notices.append(_Notice(body, flags | frame.NOTIFICATION, wants_ack))

    def deliver(self, on_missed_ack: Callable[[int], None]) -> Steps[bool]:
        """Send the next notification. Return False if its acknowledgement never came."""
        body, flags, wants_ack = self._notices.popleft()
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
        return self._outlet.seconds_until(_SEND_QUEUE_BYTES if self._model.modern else 0)

    def _send(self, data: bytes, kind: str) -> None:
        self.bytes_out += len(data)
        self._outlet.send(data, kind)
