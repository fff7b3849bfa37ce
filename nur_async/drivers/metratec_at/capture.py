"""Decoding recorded AT traffic, for replay and `nur decode`."""

from typing import Any

from nur_async import _checks as check
from nur_async.core.capture import CaptureDecoder, Entry, Kind, Report, Row, line_of
from nur_async.drivers.metratec_at.wire import commands, replies
from nur_async.drivers.metratec_at.wire.commands import Values
from nur_async.drivers.metratec_at.wire.lines import DAMAGED, name_and_value
from nur_async.drivers.metratec_at.wire.rounds import (
    ONE_OFF,
    STREAMED,
    RecordFormat,
    Round,
    RoundSplitter,
    decode_reads,
    format_of,
)
from nur_async.events import InputChanged
from nur_async.gen2 import Batch, TagRead

_STOPS = {stop.name for stop in commands.STOPS}
_MAX_READS = 100_000


class MetratecAtCapture(CaptureDecoder):
    """Decodes the `line` entries of a capture, and the `reads` of rounds that the host drove."""

    def __init__(self, reader: str | None = None, *, show_passwords: bool = False) -> None:
        super().__init__(reader, show_passwords=show_passwords)
        self._reader = reader
        self._format, self._rounds = RecordFormat(), RoundSplitter()
        self._antenna = 0
        self._asked, self._arguments = "", ""
        self._is_multi = False
        self._reads: list[TagRead] = []
        """Of the single inventory whose reply is coming."""

    def sent(self, entry: Entry) -> bool:
        line = line_of(entry)
        self._asked, self._arguments = commands.name_of(line), line.partition("=")[2]
        if self._asked in _STOPS:  # the round that is under way still comes
            self.streaming = False
        elif self._asked in STREAMED + ONE_OFF:
            self.streaming = self._asked in STREAMED
            self._is_multi = self._asked not in ("INV", "CINV")
            self._rounds, self._reads = RoundSplitter(), []
        return True

    def received(self, entry: Entry, at: float) -> Report | InputChanged | None:
        if "reads" in entry:
            return Report(Batch(self._recorded_reads(entry["reads"], at), reader=self._reader))
        line = line_of(entry)
        name, value = name_and_value(line)
        if line in ("OK", "ERROR"):
            return self._end_reply(line == "OK", at)
        if isinstance(event := replies.unprompted_event(line), InputChanged):
            return InputChanged(event.pin, event.high, received_at=at)
        if line.startswith("AT") or not (name in STREAMED + ONE_OFF or line == DAMAGED):
            self._follow_setting(name, replies.fields_of(value))
            return None
        for finished in self._rounds.feed(line.replace("\r", "") + "\r"):
            if name not in STREAMED:
                self._reads = (self._reads + self._decode(finished, at))[:_MAX_READS]
            elif finished.text or not finished.fault:
                return Report(Batch(self._decode(finished, at), reader=self._reader))
        return None

    def unfinished(self, at: float) -> Batch:
        reads = [read for rest in self._rounds.finish() for read in self._decode(rest, at)]
        return Batch(reads, reader=self._reader)

    def describe(self, entry: Entry, kind: Kind, at: float) -> list[Row]:
        line = line_of(entry)
        row: Row = {"kind": kind, "name": "line", "fields": {"line": line}}
        if kind == "request":
            row["name"] = line.partition("=")[0]
        elif line.startswith("+"):
            row["name"] = name_and_value(line)[0]
        elif line == "ERROR":
            row |= {"name": line, "error": "the reader refused the command"}
        return [row]

    def _end_reply(self, ok: bool, at: float) -> Report | None:
        asked, self._asked = self._asked, ""
        if asked in ONE_OFF:
            reads = self._reads + self.unfinished(at).tags
            return Report(Batch(reads, reader=self._reader), streamed=False)
        if ok and self._arguments:
            self._follow_setting(asked, replies.fields_of(self._arguments))
        return None

    def _follow_setting(self, name: str, values: Values) -> None:
        if name == "INVS" and not values[0].startswith("<"):
            self._format = format_of(values)
        elif name == "ANT" and values[0].isdecimal():
            self._antenna = max(int(values[0][:2]) - 1, 0)

    def _decode(self, finished: Round, at: float) -> list[TagRead]:
        antenna = finished.antenna
        if antenna is None and not self._is_multi:
            antenna = self._antenna
        return decode_reads(finished.text, self._format, antenna, at, self._reader)[0]

    def _recorded_reads(self, rows: Any, at: float) -> list[TagRead]:
        if not (isinstance(rows, list) and all(isinstance(row, list) for row in rows)):
            raise ValueError("its reads are not a list of reads")
        return [
            TagRead(
                check.octets("epc", epc),
                None if rssi is None else check.whole("rssi", rssi, -128, 0),
                None if antenna is None else check.whole("antenna", antenna, 0, 255),
                data=None if data is None else check.octets("data", data),
                received_at=at,
                reader=self._reader,
            )
            for epc, rssi, antenna, data in rows
        ]
