"""The signs of a fault of the antenna, the radio, the supply or the temperature, as conditions.

A stream's status is always 0, whatever is wrong. The signs are error log lines and diagnostics
reports. Both come unasked unless a stored setting has turned them off, so the driver also asks.

Only NUR3's lines say which antenna is bad. Otherwise it follows from a failed round's place in the
cycle, once a tag has shown where the cycle stands.
"""

import re
from typing import Any

from nur_async._tasks import now
from nur_async.core.link import Link
from nur_async.drivers.nur.scheduler import NurScheduler
from nur_async.drivers.nur.wire.diagnostics import Condition, Diagnostics
from nur_async.drivers.nur.wire.notifications import FirmwareLog
from nur_async.drivers.nur.wire.status import Status
from nur_async.events import Event, ReaderWarning
from nur_async.info import ConditionKind

_TOO_HOT_C = 90
_BAD_ANTENNA = "{} is bad or missing, so no tags are read there; check its cable and port"
_RADIO_FAULT = ReaderWarning(
    "the radio has a fault, so no tags are read; power-cycle the reader, and have it serviced "
    "if this repeats",
    Status.HARDWARE_FAULT,
)
_LOW_VOLTAGE = ReaderWarning(
    "the supply voltage was too low for the radio; strengthen the supply or lower the power",
    Status.LOW_VOLTAGE,
)
_DIED = ReaderWarning(
    "the reader ended its stream without a word, as it does when its supply voltage is too low "
    "or it restarts; check the supply if this repeats",
    Status.LOW_VOLTAGE,
)
_HOT = ReaderWarning(
    "the reader is hot, and reads more slowly; lower its temperature or the power", Status.TOO_HOT
)
_TOO_HOT = ReaderWarning(
    "the reader is too hot to transmit, and reads nothing until its temperature falls; "
    "cool it or lower the power",
    Status.TOO_HOT,
)
_ANTENNA_LINE = re.compile(r"bad antenna(?:\[([0-9]{1,2})\b)?", re.IGNORECASE)
_VOLTAGE_LINE = re.compile(r"low[_ ]voltage", re.IGNORECASE)
_RADIO_LINE = re.compile(r"READER_HW|status 96\b")
_BY_STATUS: dict[int, tuple[ConditionKind, str]] = {
    Status.BAD_ANTENNA: ("antenna", _BAD_ANTENNA.format("an antenna")),
    Status.HARDWARE_FAULT: ("radio", _RADIO_FAULT.message),
    Status.LOW_VOLTAGE: ("supply", _LOW_VOLTAGE.message),
    Status.TOO_HOT: ("heat", _TOO_HOT.message),
}
FAULT_STATUSES = tuple(_BY_STATUS)


class FaultMonitor:
    def __init__(self, link: Link[Any], scheduler: NurScheduler) -> None:
        self._link, self._conditions, self._scheduler = link, link.conditions, scheduler
        self._counted: Diagnostics | None = None
        self._lines_name_antennas = False
        self._suspects: set[int] = set()
        """The antennas whose rounds have failed since the last good one."""

    @property
    def has_fault(self) -> bool:
        return self._conditions.has("antenna", "radio", "heat", "supply")

    def forget_counters(self) -> None:
        """Let the next report's counters prove nothing, since they may count what is over."""
        self._counted = None

    def note_report(self, report: Diagnostics) -> bool:
        """Take a report that was asked for. Return True if only another can date its errors."""
        self._note_flags(report)
        before, self._counted = self._counted, report
        if before is None:  # the counters run from the reader's start
            return bool(report.antenna_errors or report.hardware_errors)
        if (report.antenna_errors or 0) > (before.antenna_errors or 0):
            self._bad_antenna(None)
        if (report.hardware_errors or 0) > (before.hardware_errors or 0):
            self._link.fault("radio", _RADIO_FAULT)
        return False

    def note_event(self, event: Event) -> None:
        if isinstance(event, Diagnostics):
            self._note_flags(event)
        elif isinstance(event, FirmwareLog):
            for line in event.lines:
                self._note_line(line)

    def note_status(self, status: int) -> None:
        """Take the status of a reply. It gives no warning, since its caller hears of it."""
        if status in _BY_STATUS:
            self._conditions.report(*_BY_STATUS[status])

    def round_failed(self, antenna: int | None, is_only_one: bool) -> None:
        """Take a round in which the reader could not transmit, on this antenna if known."""
        conditions = self._conditions
        fails_everywhere = conditions.has("radio", "heat", "supply")
        if fails_everywhere:
            self._suspects.clear()
        elif antenna is not None and conditions.has("antenna"):
            if antenna in conditions.antennas() or is_only_one:
                self._bad_antenna(antenna)
            else:  # it may be the radio that is failing, which only a good round rules out
                self._suspects.add(antenna)
        is_known = antenna is not None and not fails_everywhere
        conditions.round_failed(any_antenna=not (is_known or self._lines_name_antennas))

    def round_succeeded(self, antennas: int) -> None:
        """Take a good round of a cycle of so many antennas."""
        while self._suspects:
            self._bad_antenna(self._suspects.pop())
        if self._conditions.round_succeeded(antennas):
            self.forget_counters()

    def stream_died(self) -> None:
        if not self._conditions.has("supply"):
            self._link.fault("supply", _DIED)

    def _note_line(self, line: str) -> None:
        if found := _ANTENNA_LINE.search(line):
            self._lines_name_antennas = found[1] is not None
            self._bad_antenna(int(found[1]) if found[1] else None)
        elif _VOLTAGE_LINE.search(line):
            self._low_voltage()
        elif _RADIO_LINE.search(line):
            self._link.fault("radio", _RADIO_FAULT)

    def _note_flags(self, report: Diagnostics) -> None:
        flags = report.conditions
        if flags & (Condition.TOO_HOT | Condition.HOT):
            # NUR2 sets either flag in turn while it is too hot.
            is_too_hot = Condition.TOO_HOT in flags or (report.temperature_c or 0) >= _TOO_HOT_C
            self._link.fault("heat", _TOO_HOT if is_too_hot else _HOT)
        else:
            self._conditions.end("heat")
        if Condition.LOW_VOLTAGE in flags:
            self._low_voltage()

    def _bad_antenna(self, number: int | None) -> None:
        which = "an antenna" if number is None else f"antenna {number}"
        warning = ReaderWarning(_BAD_ANTENNA.format(which), Status.BAD_ANTENNA)
        self._link.fault("antenna", warning, number)

    def _low_voltage(self) -> None:
        self._link.fault("supply", _LOW_VOLTAGE)
        self._scheduler.supply_failed(now())
