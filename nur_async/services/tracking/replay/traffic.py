"""Finding reads in each family's recorded traffic, by following what the host had set up."""

import contextlib
from typing import Any, NamedTuple, Protocol

from nur_async import _checks as check
from nur_async.drivers.metratec.wire.codes import error_code
from nur_async.drivers.metratec.wire.replies import unprompted_event
from nur_async.drivers.metratec.wire.rounds import ROUND_END, RecordFormat, decode_reads
from nur_async.drivers.nur.wire import inventory, notifications, records, setup, system
from nur_async.drivers.nur.wire.capabilities import counts_pins_from_one
from nur_async.drivers.nur.wire.catalog import identify
from nur_async.drivers.nur.wire.frame import NOTIFICATION, WANTS_ACK, Frame, Framer
from nur_async.drivers.nur.wire.notifications import Arrival, decode_batch, decode_event
from nur_async.errors import ProtocolError
from nur_async.events import InputChanged
from nur_async.gen2 import Batch
from nur_async.info import Stats

_REPORT_CODES = (notifications.INVENTORY.code, notifications.INVENTORY_EX.code)
_STARTS = (inventory.START_STREAM.name, inventory.START_STREAM_EX.name)
_STOPS = (inventory.STOP_STREAM.name, inventory.STOP_STREAM_EX.name)
_MAX_ROUND_LINES = 10_000


class Report(NamedTuple):
    """A stream's report, or with `streamed` false the result of a single inventory."""

    batch: Batch
    streamed: bool = True


class Traffic(Protocol):
    streaming: bool
    """The host has started a stream, and not yet asked to stop it."""

    def sent(self, entry: dict[str, Any]) -> bool:
        """Follow a line that the host sent, and say whether it awaits an answer."""

    def received(self, entry: dict[str, Any], at: float) -> Report | InputChanged | None:
        """Both raise `ValueError` for a damaged entry."""

    def unfinished(self, at: float) -> Batch:
        """The live run took a report here, though the traffic does not show its end."""


class NurTraffic:
    def __init__(self, reader: str | None) -> None:
        self.streaming = False
        self._meaning = records.RecordFormat(reader)
        self._acknowledged: Frame | None = None

    def sent(self, entry: dict[str, Any]) -> bool:
        frame = _frame(entry)
        if frame.code == system.ACK.code or not (found := identify(frame.body)):
            return False
        command, fields = found
        if command.name in _STARTS + _STOPS:
            self.streaming = command.name in _STARTS
        elif frame.code == inventory.SET_INVENTORY_READ.code and "on" in fields:
            data_only = fields["on"] and fields.get("kind", 0) & inventory.ReadKind.DATA_ONLY
            self._meaning = self._meaning._replace(data_only=bool(data_only))
        return True

    def received(self, entry: dict[str, Any], at: float) -> Report | InputChanged | None:
        frame = _frame(entry)
        if frame.flags & WANTS_ACK:
            if frame == self._acknowledged:  # the reader missed the acknowledgement
                return None
            self._acknowledged = frame
        arrival = Arrival(frame, at, self._meaning)
        with contextlib.suppress(ProtocolError):  # the live run made nothing of it either
            return self._notified(arrival) if frame.flags & NOTIFICATION else self._replied(arrival)
        return None

    def unfinished(self, at: float) -> Batch:
        return Batch([], reader=self._meaning.reader)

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
            return Report(Batch(arrival.records(2)[0], reader=self._meaning.reader), streamed=False)
        if frame.code == system.GET_CAPABILITIES.code:
            from_one = counts_pins_from_one(system.GET_CAPABILITIES.parse_reply(frame))
            self._meaning = self._meaning._replace(pins_from_one=from_one)
        elif frame.code == setup.GET_SETUP.code:
            flags = setup.present(setup.GET_SETUP.parse_reply(frame)).get("op_flags")
            if flags is not None:
                self._meaning = self._meaning._replace(
                    phase=bool(flags & (setup.OpFlag.PHASE | setup.OpFlag.PHASE_DIFFERENCE)),
                    link_frequency=bool(flags & setup.OpFlag.EXACT_LINK_FREQUENCY),
                )
        return None


def _frame(entry: dict[str, Any]) -> Frame:
    frames = Framer(Stats()).feed(check.octets("frame", entry.get("frame")))
    if len(frames) != 1:
        raise ValueError("its frame is damaged")
    return frames[0]


class MetratecTraffic:
    def __init__(self, reader: str | None) -> None:
        self.streaming = False
        self._shape = RecordFormat(reader=reader)
        self._asked: list[str] = []
        self._reading = self._repeating = False
        self._lines: list[str] = []

    def sent(self, entry: dict[str, Any]) -> bool:
        words = _line(entry).upper().split()
        if words == ["BRK"]:  # the round that is under way still comes
            self.streaming = False
            return True
        self._asked, self._lines, self._repeating = words, [], words[:1] == ["CNR"]
        command = next((word for word in words if word not in ("CNR", "BAR")), "")
        self._reading = command in ("INV", "RDT")
        self.streaming = self._repeating and self._reading
        self._shape = self._shape._replace(command=command)
        return True

    def received(self, entry: dict[str, Any], at: float) -> Report | InputChanged | None:
        line = _line(entry)
        if event := unprompted_event(line):
            if isinstance(event, InputChanged):
                return InputChanged(event.pin, event.high, received_at=at)
        elif not self._reading:
            self._follow_setting(line)
        elif end := ROUND_END.fullmatch(f"{line}\r"):
            return Report(self._end_round(int(end[1]), at), streamed=self._repeating)
        elif len(self._lines) < _MAX_ROUND_LINES:
            self._lines.append(f"{line}\r")
        return None

    def unfinished(self, at: float) -> Batch:
        return self._end_round(sum(line.startswith("-") for line in self._lines), at)

    def _end_round(self, found: int, at: float) -> Batch:
        text, self._lines = "".join(self._lines), []
        return Batch(decode_reads(text, found, at, self._shape)[0], reader=self._shape.reader)

    def _follow_setting(self, answer: str) -> None:
        accepted = not error_code(answer)
        match self._asked, answer.split():
            case ["SET", "EPC", state], _:
                self._shape = self._shape._replace(with_epc=accepted and state == "ON")
            case ["SET", "TRS", state], _:
                self._shape = self._shape._replace(with_rssi=accepted and state == "ON")
            case ["SAP", "AUT", count, *_], _ if accepted and count != "OFF":
                self._shape = self._shape._replace(antenna=None)
            case ["SAP", "MAN", port], _ if accepted and port.isdecimal():
                self._shape = self._shape._replace(antenna=int(port))
        self._asked = []


def _line(entry: dict[str, Any]) -> str:
    if not isinstance(line := entry.get("line"), str):
        raise ValueError("it has no line of text")
    return line
