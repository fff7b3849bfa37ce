"""How NUR2 and NUR3 watch their radio, heat and supply, and what they tell the host unasked."""

import math
from collections import Counter, deque
from collections.abc import Callable

from nur_async.drivers.nur.wire import diagnostics, notifications
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.diagnostics import Condition, Diagnostics, DiagnosticsFlag
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.board import Board
from nur_async.sim.nur.host import Host

SOON = 1e-6
"""What is due within this many seconds is due now: a timer may fire a rounding error early."""

_HOT_C, _TOO_HOT_C = 80, 90
_FIRST_READING_SECONDS, _READING_SECONDS = 20.0, 10.0
_COOLING_SECONDS, _COOLING_SECONDS_A_DEGREE = 0.1, 0.02
_LOG_STARTS_SECONDS = 5.0
_LOG_LINES_KEPT = 64
_COUNTED_AS = {Status.BAD_ANTENNA: "antenna_errors", Status.HARDWARE_FAULT: "hardware_errors"}
_NUR2_LINES = {
    Status.BAD_ANTENNA: "TAG OP REVPWRLEVTOOHIGH -> BAD ANTENNA",
    Status.HARDWARE_FAULT: "TAG OP CMD ERROR 1 -> NUR_ERROR_READER_HW",
    Status.LOW_VOLTAGE: "TAG OP FWDPWRLEVERROR => LOW_VOLTAGE",
}
_NUR3_LINES = {
    Status.BAD_ANTENNA: "Bad antenna[{antenna}-{antenna}] detected, reason 'PowerControlLoopOp'",
    Status.HARDWARE_FAULT: "TagOp[0] error; status 96; antenna {antenna}; Reinit needed!",
}


class HealthMonitor:
    """The fault counters, error log and thermometer. The last two start late after a boot."""

    def __init__(
        self, board: Board, host: Host, now: Callable[[], float], has_just_booted: bool
    ) -> None:
        self._board, self._host, self._now = board, host, now
        self._has_just_booted = has_just_booted
        self.counters: Counter[str] = Counter()
        self.too_hot = False
        self._warned_of_heat = False
        self._lines: deque[str] = deque(maxlen=_LOG_LINES_KEPT)
        self._started_at: float | None = None
        self._log_from = self._next_reading = self._last_report = math.inf

    def start(self) -> None:
        """Set the clocks going. That takes an event loop, so it waits for the first host."""
        if self._started_at is None:
            self._started_at = self._last_report = now = self._now()
            fresh = self._has_just_booted
            self._log_from = now + _LOG_STARTS_SECONDS if fresh else now
            self._next_reading = now + (_FIRST_READING_SECONDS if fresh else _READING_SECONDS)

    def log(self, line: str) -> None:
        if self._is_on(DiagnosticsFlag.ERROR_LOG) and len(self._lines) < _LOG_LINES_KEPT:
            self._lines.append(line)

    def try_radio(self, antenna: int) -> Status:
        """Return why this antenna cannot transmit, or OK. A fault is counted and logged."""
        if self.too_hot:
            return Status.TOO_HOT
        if fault := self._board.fault_at(antenna):
            is_nur2 = self._board.model.generation is Generation.NUR2
            self.log((_NUR2_LINES if is_nur2 else _NUR3_LINES)[fault].format(antenna=antenna))
            if fault in _COUNTED_AS:
                self.counters[_COUNTED_AS[fault]] += 1
        return fault

    def note_dip(self) -> None:
        self.counters["error_conditions"] += 1
        self._warn(Condition.LOW_VOLTAGE)

    def measure(self) -> Diagnostics:
        """Read the thermometer, and return the answer to a diagnostics request."""
        was_too_hot = self.too_hot
        self.too_hot = self._board.temperature_c >= _TOO_HOT_C
        if self.too_hot and not was_too_hot:
            self._warn_of_heat(Condition.TOO_HOT)
        return self._report(Condition.HOT if self._is_hot() else Condition(0))

    def reset_counters(self) -> None:
        self.counters.clear()
        self._host.bytes_out = 0

    def restart_reports(self) -> None:
        self._last_report = self._now()

    def seconds_to_next_task(self) -> float:
        due = self._next_report()
        if self._lines:
            due = min(due, self._log_from)
        if self._is_hot() or self._warned_of_heat:
            due = min(due, self._next_reading)
        return max(due - self._now(), 0.0)

    def skip_past_readings(self) -> None:
        """Skip the readings that a cool module set no timer for. Call it before heating one."""
        if self._started_at is not None and self._next_reading < self._now():
            self._schedule_reading()

    def run_due_tasks(self) -> float:
        """Queue what is due. Return the seconds for which a hot module then does nothing."""
        now = self._now() + SOON
        while self._lines and now >= self._log_from:
            line = f"<E>0 {self._lines.popleft()}\n"
            self._host.queue(bytes([notifications.LOG.code, 0]) + line.encode())
        if now >= self._next_report():
            self.restart_reports()
            self._send_report(Condition.PERIODIC)
        if now < self._next_reading:
            return 0.0
        self._schedule_reading()
        return self._read_thermometer()

    def _schedule_reading(self) -> None:
        passed = (self._now() + SOON - self._next_reading) // _READING_SECONDS
        self._next_reading += (passed + 1) * _READING_SECONDS

    def _read_thermometer(self) -> float:
        celsius = self._board.temperature_c
        self.too_hot = celsius >= _TOO_HOT_C
        if not self._is_hot():
            if self._warned_of_heat:
                self._warn_of_heat(Condition(0))
            return 0.0
        self._warn_of_heat(Condition.HOT)
        if self.too_hot:
            self._warn_of_heat(Condition.TOO_HOT)
        return _COOLING_SECONDS + (min(celsius, _TOO_HOT_C) - _HOT_C) * _COOLING_SECONDS_A_DEGREE

    def _is_hot(self) -> bool:
        return self._board.temperature_c >= _HOT_C

    def _is_on(self, flag: DiagnosticsFlag) -> bool:
        return self._board.model.modern and flag in self._board.flash.diagnostics.flags

    def _next_report(self) -> float:
        if not self._is_on(DiagnosticsFlag.PERIODIC_REPORT):
            return math.inf
        return self._last_report + self._board.flash.diagnostics.interval

    def _warn_of_heat(self, condition: Condition) -> None:
        self._warned_of_heat = bool(condition)
        self._warn(condition)

    def _warn(self, condition: Condition) -> None:
        if self._is_on(DiagnosticsFlag.REPORT_ON_WARNING):
            self._send_report(condition)

    def _send_report(self, condition: Condition) -> None:
        kind = notifications.DIAGNOSTICS
        self._host.queue(bytes([kind.code, 0]) + kind.layout.build(self._report(condition)))

    def _report(self, conditions: Condition) -> Diagnostics:
        counters = self.counters + Counter(bytes_out=self._host.bytes_out)
        return Diagnostics(
            conditions,
            uptime_ms=round(1000 * (self._now() - (self._started_at or 0))) % 2**32,
            rf_on_ms=counters["rf_on_ms"] % 2**32,
            temperature_c=self._board.temperature_c,
            **{name: counters[name] % 2**32 for name in diagnostics.COUNTERS},
        )
