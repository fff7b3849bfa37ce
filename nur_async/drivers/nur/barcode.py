"""Whether a handheld reads a barcode just now, since nothing may be sent to it meanwhile."""

import math

from nur_async.drivers.nur.wire import accessory, accessory_events
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.status import Status

GRACE = 2.0
"""How long after its own timeout a handheld may still be at it."""
_START = accessory.READ_BARCODE(timeout_ms=1000).body[:2]
_CODES = (accessory_events.CODE, accessory_events.OLD_BARCODE_CODE)
_BARCODE = bytes([accessory_events.BARCODE])


class BarcodeWatch:
    """It follows the traffic, and outlasts a connection, as the read itself does."""

    def __init__(self) -> None:
        self.is_open = False
        """A read has been asked for, and has neither ended nor been cancelled."""
        self.deadline = -math.inf
        self.result: Frame | None = None
        self._confirmed = False
        self._follows_a_cancel = False

    def sending(self, body: bytes, now: float) -> None:
        if body.startswith(_START):
            self.is_open, self._confirmed, self.result = True, False, None
            self.deadline = now + int.from_bytes(body[2:4], "little") / 1000 + GRACE

    def replied(self, frame: Frame) -> None:
        """Any reply is the one to the start, since no other request goes out during a read."""
        if not self._confirmed:
            self._confirmed, self.is_open = True, not frame.status
            self._follows_a_cancel = False

    def notified(self, frame: Frame) -> Frame:
        """Returns the notification, and an old handheld's barcode in the present form."""
        is_failure = len(frame.body) == 2 and frame.status
        if frame.code not in _CODES or not (frame.payload[:1] == _BARCODE or is_failure):
            return frame
        may_be_stale = self._follows_a_cancel or frame.status == Status.NOT_READY
        if may_be_stale and not self._confirmed:  # the end of a cancelled read before this one
            return frame
        body = bytes([accessory_events.CODE, frame.status]) + (frame.payload or _BARCODE)
        self.is_open, self.result = False, Frame(frame.flags, body)
        return self.result

    def close(self, now: float) -> bool:
        """Whether the handheld may still be reading, and so needs the cancel."""
        was_open, self.is_open = self.is_open, False
        self._follows_a_cancel = was_open and now <= self.deadline + GRACE
        return self._follows_a_cancel
