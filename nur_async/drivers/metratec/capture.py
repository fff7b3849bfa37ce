"""Decoding recorded metraTec traffic, for replay and `nur decode`."""

from nur_async.core.capture import CaptureDecoder, Entry, Kind, Report, Row, line_of
from nur_async.drivers.metratec.wire.codes import code_error, error_code
from nur_async.drivers.metratec.wire.replies import unprompted_event
from nur_async.drivers.metratec.wire.rounds import ROUND_END, RecordFormat, decode_reads
from nur_async.events import InputChanged
from nur_async.gen2 import Batch

_MAX_ROUND_LINES = 10_000


class MetratecCapture(CaptureDecoder):
    """Decodes the `line` entries of a capture."""

    def __init__(self, reader: str | None = None, *, show_passwords: bool = False) -> None:
        super().__init__(reader, show_passwords=show_passwords)
        self._format = RecordFormat(reader=reader)
        self._asked: list[str] = []
        self._reading = self._repeating = False
        self._lines: list[str] = []

    def sent(self, entry: Entry) -> bool:
        words = line_of(entry).upper().split()
        if words == ["BRK"]:  # the round that is under way still comes
            self.streaming = False
            return True
        self._asked, self._lines, self._repeating = words, [], words[:1] == ["CNR"]
        command = next((word for word in words if word not in ("CNR", "BAR")), "")
        self._reading = command in ("INV", "RDT")
        self.streaming = self._repeating and self._reading
        self._format = self._format._replace(command=command)
        return True

    def received(self, entry: Entry, at: float) -> Report | InputChanged | None:
        line = line_of(entry)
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

    def describe(self, entry: Entry, kind: Kind, at: float) -> list[Row]:
        line = line_of(entry)
        failed = kind == "reply" and error_code(line)
        error = {"error": str(code_error("the command", line))} if failed else {}
        name = line.partition(" ")[0] if kind == "request" or failed else "line"
        return [{"kind": kind, "name": name, "fields": {"line": line}} | error]

    def _end_round(self, found: int, at: float) -> Batch:
        text, self._lines = "".join(self._lines), []
        return Batch(decode_reads(text, found, at, self._format)[0], reader=self._format.reader)

    def _follow_setting(self, answer: str) -> None:
        accepted = not error_code(answer)
        match self._asked, answer.split():
            case ["SET", "EPC", state], _:
                self._format = self._format._replace(with_epc=accepted and state == "ON")
            case ["SET", "TRS", state], _:
                self._format = self._format._replace(with_rssi=accepted and state == "ON")
            case ["SAP", "AUT", count, *_], _ if accepted and count != "OFF":
                self._format = self._format._replace(antenna=None)
            case ["SAP", "MAN", port], _ if accepted and port.isdecimal():
                self._format = self._format._replace(antenna=int(port))
        self._asked = []
