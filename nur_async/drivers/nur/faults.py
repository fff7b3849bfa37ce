"""Faults of the antenna, the supply and the temperature, put into plain words.

A stream's status is always 0, whatever is wrong. The signs are error log lines and diagnostics
reports. Both come unasked unless a stored setting has turned them off, so the driver also asks.
"""

import re

from nur_async._tasks import now
from nur_async.drivers.nur.conversation import Conversation
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.diagnostics import GET_DIAGNOSTICS, Condition, Diagnostics
from nur_async.drivers.nur.wire.notifications import FirmwareLog
from nur_async.drivers.nur.wire.status import Status
from nur_async.events import Event, ReaderWarning

CHECK_EVERY = 5.0
_FAULT_IS_KNOWN_FOR = 60.0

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


class FaultMonitor:
    """It is made anew for each connection."""

    def __init__(self, link: Conversation) -> None:
        self._link = link
        self._counted: Diagnostics | None = None
        self._told_at: dict[object, float] = {}

    @property
    def can_be_asked(self) -> bool:
        return Feature.DIAGNOSTICS in self._link.power_scale.features

    @property
    def has_named_a_fault(self) -> bool:
        """Whether the application has lately been told why rounds fail."""
        return any(map(self._was_told, self._told_at))

    async def check(self) -> bool:
        """Warn of any fault. True if errors were counted that only another check can date."""
        report = await self._link.optional(GET_DIAGNOSTICS()) if self.can_be_asked else None
        if report is None:
            return False
        self._note_conditions(report.conditions)
        before, self._counted = self._counted, report
        if before is None:  # the counters run from the reader's start
            return bool(report.antenna_errors or report.hardware_errors)
        more_antenna_errors = (report.antenna_errors or 0) > (before.antenna_errors or 0)
        if more_antenna_errors and not self._was_told(Status.BAD_ANTENNA):
            self._bad_antenna(None)
        if (report.hardware_errors or 0) > (before.hardware_errors or 0):
            self._warn(_RADIO_FAULT)
        return False

    def notice(self, event: Event) -> None:
        if isinstance(event, Diagnostics):
            self._note_conditions(event.conditions)
        elif isinstance(event, FirmwareLog):
            for line in event.lines:
                self._note_line(line)

    def stream_died(self) -> None:
        if not self._was_told(Status.LOW_VOLTAGE):
            self._warn(_DIED)

    def _note_line(self, line: str) -> None:
        if found := _ANTENNA_LINE.search(line):
            self._bad_antenna(found[1])
        elif _VOLTAGE_LINE.search(line):
            self._low_voltage()
        elif _RADIO_LINE.search(line):
            self._warn(_RADIO_FAULT)

    def _note_conditions(self, conditions: Condition) -> None:
        if Condition.TOO_HOT in conditions:
            self._warn(_TOO_HOT)
        elif Condition.HOT in conditions:
            self._warn(_HOT)
        if Condition.LOW_VOLTAGE in conditions:
            self._low_voltage()

    def _bad_antenna(self, number: str | None) -> None:
        which = "an antenna" if number is None else f"antenna {number}"
        self._warn(ReaderWarning(_BAD_ANTENNA.format(which), Status.BAD_ANTENNA))

    def _low_voltage(self) -> None:
        self._warn(_LOW_VOLTAGE)
        self._link.machine.fault(now())  # it may have ended the stream without a word
        self._link.runner.changed.notify()

    def _warn(self, warning: ReaderWarning) -> None:
        self._told_at[warning.status] = now()
        self._link.warn(warning)

    def _was_told(self, status: object) -> bool:
        return status in self._told_at and now() - self._told_at[status] < _FAULT_IS_KNOWN_FOR
