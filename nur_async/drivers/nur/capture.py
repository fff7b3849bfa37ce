"""Decoding recorded NUR traffic, for replay and `nur decode`."""

import contextlib
from typing import Any

from nur_async import _checks as check
from nur_async.core.capture import CaptureDecoder, Entry, Kind, Report, Row
from nur_async.drivers.nur.wire import inventory, notifications, records, setup, system
from nur_async.drivers.nur.wire.capabilities import counts_pins_from_one
from nur_async.drivers.nur.wire.catalog import identify
from nur_async.drivers.nur.wire.describe import Describer
from nur_async.drivers.nur.wire.frame import NOTIFICATION, WANTS_ACK, Frame, Framer
from nur_async.drivers.nur.wire.notifications import Arrival, decode_batch, decode_event
from nur_async.errors import ProtocolError
from nur_async.events import InputChanged
from nur_async.gen2 import Batch, TagRead
from nur_async.info import Stats

_REPORT_CODES = (notifications.INVENTORY.code, notifications.INVENTORY_EX.code)
_STARTS = (inventory.START_STREAM.name, inventory.START_STREAM_EX.name)
_STOPS = (inventory.STOP_STREAM.name, inventory.STOP_STREAM_EX.name)


class NurCapture(CaptureDecoder):
    """Decodes the `frame` entries of a capture."""

    def __init__(self, reader: str | None = None, *, show_passwords: bool = False) -> None:
        super().__init__(reader, show_passwords=show_passwords)
        self._describer = Describer(show_passwords)
        self._format = records.RecordFormat(reader)
        self._acknowledged: Frame | None = None

    def sent(self, entry: Entry) -> bool:
        frame = _frame(entry)
        if frame.code == system.ACK.code or not (found := identify(frame.body)):
            return False
        command, fields = found
        if command.name in _STARTS + _STOPS:
            self.streaming = command.name in _STARTS
        elif frame.code == inventory.SET_INVENTORY_READ.code and "on" in fields:
            data_only = fields["on"] and fields.get("kind", 0) & inventory.ReadKind.DATA_ONLY
            self._format = self._format._replace(data_only=bool(data_only))
        return True

    def received(self, entry: Entry, at: float) -> Report | InputChanged | None:
        frame = _frame(entry)
        if frame.flags & WANTS_ACK:
            if frame == self._acknowledged:  # the reader missed the acknowledgement
                return None
            self._acknowledged = frame
        arrival = Arrival(frame, at, self._format)
        with contextlib.suppress(ProtocolError):  # the live run made nothing of it either
            return self._notified(arrival) if frame.flags & NOTIFICATION else self._replied(arrival)
        return None

    def unfinished(self, at: float) -> Batch:
        return Batch([], reader=self._format.reader)

    def describe(self, entry: Entry, kind: Kind, at: float) -> list[Row]:
        rows, problem = self.describe_bytes(check.octets("frame", entry.get("frame")), kind)
        if problem:
            raise ValueError(problem)
        return [row | {"fields": _with_time(row["fields"], at)} for row in rows]

    def describe_bytes(self, data: bytes, kind: Kind | None) -> tuple[list[Row], str | None]:
        frames, problem = _split_frames(data)
        return [self._describer.describe(frame, kind) for frame in frames], problem

    def whole_messages(self, data: bytes) -> int:
        framer = Framer(Stats())
        framer.feed(data)
        return len(data) - framer.held_size

    def _notified(self, arrival: Arrival) -> Report | InputChanged | None:
        code = arrival.frame.code
        if code in _REPORT_CODES:
            return Report(decode_batch(arrival)[0])
        if code == notifications.BOOT.code:
            self.streaming, self._acknowledged = False, None
        elif code == notifications.IO_CHANGE.code:
            event = decode_event(arrival)
            return event if isinstance(event, InputChanged) else None
        return None

    def _replied(self, arrival: Arrival) -> Report | None:
        frame = arrival.frame
        if len(frame.body) < 2 or frame.status:
            return None
        if frame.code == inventory.FETCH_TAGS.code:
            return Report(Batch(arrival.records(2)[0], reader=self._format.reader), streamed=False)
        if frame.code == system.GET_CAPABILITIES.code:
            from_one = counts_pins_from_one(system.GET_CAPABILITIES.parse_reply(frame))
            self._format = self._format._replace(pins_from_one=from_one)
        elif frame.code == setup.GET_SETUP.code:
            flags = setup.present(setup.GET_SETUP.parse_reply(frame)).get("op_flags")
            if flags is not None:
                self._format = self._format._replace(
                    phase=bool(flags & (setup.OpFlag.PHASE | setup.OpFlag.PHASE_DIFFERENCE)),
                    link_frequency=bool(flags & setup.OpFlag.EXACT_LINK_FREQUENCY),
                )
        return None


def _frame(entry: Entry) -> Frame:
    frames = Framer(Stats()).feed(check.octets("frame", entry.get("frame")))
    if len(frames) != 1:
        raise ValueError("its frame is damaged")
    return frames[0]


def _split_frames(data: bytes) -> tuple[list[Frame], str | None]:
    """Return the frames in `data`, and what is wrong with the rest."""
    framer = Framer(stats := Stats())
    frames = framer.feed(data)
    cut_off = framer.pending
    frames += framer.abandon()
    if not stats.discarded_bytes:
        return frames, None
    cause = "they do not start with A5"
    if stats.crc_errors:
        cause = "the CRC is wrong"
    elif cut_off:
        cause = "the frame is cut off"
    elif stats.framing_errors:
        cause = "the header's check byte or length is wrong"
    return frames, f"{stats.discarded_bytes} bytes are not a frame: {cause}"


def _with_time(value: Any, at: float) -> Any:
    """Return `value` with `at` as the `received_at` of every read in it."""
    if isinstance(value, TagRead):
        return value._replace(received_at=at)
    if isinstance(value, dict):
        return {name: _with_time(item, at) for name, item in value.items()}
    if type(value) in (list, tuple):
        return [_with_time(item, at) for item in value]
    return value
