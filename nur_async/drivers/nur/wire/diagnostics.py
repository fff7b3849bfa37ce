"""The reader's own counters and temperature."""

from dataclasses import dataclass, fields
from enum import IntFlag

import construct as c

from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.layout import I32, U8, U32, Trailing, adapt, record, typed
from nur_async.events import Event

_NO_SENSOR = 1000


class Condition(IntFlag):
    """Why a diagnostics report was sent: its time had come, or something is wrong."""

    PERIODIC = 1
    HOT = 2
    TOO_HOT = 4
    LOW_VOLTAGE = 8


class DiagnosticsFlag(IntFlag):
    """A kind of report or log that the reader can send unasked."""

    PERIODIC_REPORT = 1
    REPORT_ON_WARNING = 2
    ERROR_LOG = 4
    DEBUG_LOG = 8


@dataclass(frozen=True)
class Diagnostics(Event):
    """A reply, and also an event once reports are turned on.

    The reader sends it as notification 0x8F.
    """

    conditions: Condition
    uptime_ms: int
    rf_on_ms: int
    temperature_c: int | None
    bytes_in: int | None = None
    bytes_out: int | None = None
    bytes_ignored: int | None = None
    antenna_errors: int | None = None
    hardware_errors: int | None = None
    tags_inventoried: int | None = None
    collisions: int | None = None
    reads: int | None = None
    read_errors: int | None = None
    writes: int | None = None
    write_errors: int | None = None
    error_conditions: int | None = None
    setup_errors: int | None = None
    invalid_commands: int | None = None


@dataclass(frozen=True)
class DiagnosticsConfig:
    """Which diagnostics the reader sends unasked."""

    flags: DiagnosticsFlag
    interval: int
    """Seconds between periodic reports."""


COUNTERS = tuple(field.name for field in fields(Diagnostics) if field.default is None)
REPORT = record(
    Diagnostics,
    "conditions" / typed(U32, Condition),
    "uptime_ms" / U32,
    "rf_on_ms" / U32,
    "temperature_c"
    / adapt(
        I32, lambda t: None if t == _NO_SENSOR else t, lambda t: _NO_SENSOR if t is None else t
    ),
    *(name / Trailing(U32) for name in COUNTERS),
)
_CONFIG = ("flags" / typed(U32, DiagnosticsFlag), "interval" / U32)

_REPORT_REQUEST = c.Struct(c.Const(1, U8), "reset" / c.Const(0, U32))
_RESET_REQUEST = c.Struct(c.Const(1, U8), "reset" / c.Const(1, U32))
GET_DIAGNOSTICS: Command[Diagnostics] = Command(
    "get_diagnostics", 0x2B, _REPORT_REQUEST, REPORT, feature=Feature.DIAGNOSTICS
)
TAKE_DIAGNOSTICS: Command[Diagnostics] = Command(
    "get_and_reset_diagnostics",
    0x2B,
    _RESET_REQUEST,
    REPORT,
    repeatable=False,
    feature=Feature.DIAGNOSTICS,
)
GET_DIAGNOSTICS_CONFIG: Command[DiagnosticsConfig] = Command(
    "get_diagnostics_config",
    0x2B,
    c.Struct(c.Const(2, U8)),
    record(DiagnosticsConfig, *_CONFIG),
    feature=Feature.DIAGNOSTICS,
)
SET_DIAGNOSTICS_CONFIG: Command[None] = Command(
    "set_diagnostics_config", 0x2B, c.Struct(c.Const(2, U8), *_CONFIG), feature=Feature.DIAGNOSTICS
)
