"""Handhelds, and the sensors of fixed readers (0x55). A reply does not repeat its sub-command."""

from dataclasses import dataclass, replace
from enum import IntFlag
from typing import Any

import construct as c

from nur_async._checks import OpenEnum
from nur_async.core import USUAL_TIMEOUT
from nur_async.drivers.nur.wire.accessory_events import READING, AccessoryEvent
from nur_async.drivers.nur.wire.command import Command, Limit, Request, between
from nur_async.drivers.nur.wire.layout import (
    FLAG,
    I8,
    REST,
    U8,
    U16,
    U32,
    Layout,
    Trailing,
    adapt,
    fixed_text,
    record,
    text,
    typed,
)

CODE = 0x55
CANCEL_BARCODE = b"\xff"
"""It goes outside any frame, and gets no reply."""
MAX_NAME_BYTES = 31  # 32 on the handheld, with the final zero
MAX_VIBRATION_MS = 2000
SAVE_IMAGER = b"\x1bZ2\r"
_CONFIG_SIGNATURE = 0x21039807
_NAME_IN_CONFIG = slice(12, 12 + MAX_NAME_BYTES + 1)
_UNKNOWN = -1
_BY_RANGE, _BY_TIME = 1, 2


class AccessoryHardware(IntFlag):
    """What a handheld is, and what is built into it."""

    EXA51 = 1 << 0
    EXA31 = 1 << 1
    IMAGER = 1 << 2
    WIRELESS_CHARGING = 1 << 3
    VIBRATOR = 1 << 4


class AccessoryFlag(IntFlag):
    """A handheld's switches. As a keyboard it types what it reads."""

    BARCODE_KEYBOARD = 1 << 0
    RFID_KEYBOARD = 1 << 1
    PAIRING = 1 << 5
    USB_KEYBOARD = 1 << 6


class Led(OpenEnum):
    """What a handheld's LED does. `DEFAULT` gives it back to the firmware."""

    DEFAULT = 0
    OFF = 1
    ON = 2
    BLINK = 3


class SensorKind(OpenEnum):
    """How an accessory sensor measures."""

    ULTRASONIC = 0
    PIN = 1
    TAP = 2
    TIME_OF_FLIGHT = 3
    TIME_OF_FLIGHT_ZONES = 4


class SensorMode(IntFlag):
    """What an accessory sensor sends: `InputChanged` events, its values, or both."""

    REPORT_CHANGES = 1 << 0
    STREAM_VALUES = 1 << 1


@dataclass(frozen=True)
class AccessoryVersion:
    """The firmware of a handheld's own controller, which is not the module's."""

    application: str
    details: str
    bootloader: str | None


@dataclass(frozen=True)
class AccessoryConfig:
    """What a handheld keeps in its flash. The last three fields are for its keyboard modes."""

    hardware: AccessoryHardware
    flags: AccessoryFlag
    name: str
    barcode_timeout_ms: int
    rfid_timeout_ms: int
    max_tags: int


@dataclass(frozen=True)
class Battery:
    """A handheld's battery. A value is `None` if the handheld does not know it."""

    charging: bool
    percent: int | None
    voltage_mv: int | None
    current_ma: int | None
    capacity_mah: int | None


@dataclass(frozen=True)
class AccessorySensor:
    """Sources 0 to 3 are pins, 128 is the tap, 130 to 133 are USB, 134 and 135 time of flight."""

    source: int
    kind: SensorKind
    features: int
    mode: SensorMode


@dataclass(frozen=True)
class SensorFilter:
    """When a sensor reports a change: within a range, after a time, or both."""

    by_range: bool = False
    by_time: bool = False
    near_mm: int = 0
    far_mm: int = 0
    fall_ms: int = 0
    rise_ms: int = 0


def _version(line: str) -> AccessoryVersion:
    running, has_bootloader, bootloader = line.partition(";")
    application, _, details = running.strip().partition(" ")
    return AccessoryVersion(application, details, bootloader.strip() if has_bootloader else None)


def _pairs(line: str) -> dict[str, str]:
    parts = (part.partition("=") for part in line.split(";") if part.strip())
    return {key.strip(): value.strip() for key, _, value in parts}


def _measure(layout: Layout) -> Layout:
    return adapt(
        layout, lambda n: None if n == _UNKNOWN else n, lambda n: _UNKNOWN if n is None else n
    )


def _sub_command(
    name: str,
    start: int | bytes,
    *parameters: Layout,
    response: Layout = c.Pass,
    limits: dict[str, Limit] | None = None,
    timeout: float = USUAL_TIMEOUT,
    repeatable: bool = True,
) -> Command[Any]:
    request = c.Struct(c.Const(bytes([start]) if isinstance(start, int) else start), *parameters)
    return Command(
        f"accessory_{name}", CODE, request, response, timeout, repeatable, limits=limits or {}
    )


_TEXT = text(REST)
_VERSION = adapt(_TEXT, _version, lambda v: f"{v.application} {v.details};{v.bootloader}")
_HEALTH = adapt(_TEXT, _pairs, lambda pairs: ";".join(map("=".join, pairs.items())))
_CONFIG = record(
    AccessoryConfig,
    c.Const(_CONFIG_SIGNATURE, U32),
    "hardware" / typed(U32, AccessoryHardware),
    "flags" / typed(U32, AccessoryFlag),
    "name" / fixed_text(MAX_NAME_BYTES + 1),
    "barcode_timeout_ms" / U16,
    "rfid_timeout_ms" / U16,
    "max_tags" / U16,
)
OLD_CONFIG_START = U32.build(0x21039803)
"""How the configuration of early handhelds starts. Its other fields are not published."""
_BATTERY = record(
    Battery,
    "charging" / adapt(U16, lambda flags: bool(flags & 1), int),
    "percent" / _measure(I8),
    "voltage_mv" / _measure(c.Int16sl),
    "current_ma" / _measure(c.Int16sl),
    "capacity_mah" / _measure(c.Int16sl),
)
_SOURCE = "source" / U8
_MODE = "mode" / typed(U8, SensorMode)
_SENSOR = record(AccessorySensor, _SOURCE, "kind" / typed(U8, SensorKind), "features" / U16, _MODE)
_SENSOR_SIZE = _SENSOR.sizeof()
_SENSORS = adapt(
    c.Struct(
        "size" / Trailing(U8),
        "sensors" / c.GreedyRange(c.FixedSized(lambda this: this.size or 0, _SENSOR)),
        c.Terminated,
    ),
    lambda parsed: list(parsed.sensors),
    lambda sensors: {"size": _SENSOR_SIZE, "sensors": sensors},
)
_FILTER = adapt(
    U16[5],
    lambda raw: SensorFilter(bool(raw[0] & _BY_RANGE), bool(raw[0] & _BY_TIME), *raw[1:]),
    lambda f: [
        _BY_RANGE * f.by_range | _BY_TIME * f.by_time,
        *(f.near_mm, f.far_mm, f.fall_ms, f.rise_ms),
    ],
)
_FLASH_TIMEOUT = 5.0

GET_VERSION: Command[AccessoryVersion] = _sub_command("version", 0, response=_VERSION)
GET_CONFIG: Command[AccessoryConfig] = _sub_command("get_config", 1, response=_CONFIG)
SET_CONFIG: Command[None] = _sub_command(
    "set_config", 2, "config" / _CONFIG, timeout=_FLASH_TIMEOUT
)
GET_VOLTAGE: Command[int] = _sub_command("battery_voltage", 3, response=U16)
RESTART: Command[None] = _sub_command("restart", 5, repeatable=False)
RESTART_TO_UPDATE: Command[None] = _sub_command("restart_to_update", b"\x05\xb1", repeatable=False)
POWER_OFF: Command[None] = _sub_command("power_off", b"\x05\xf1", repeatable=False)
READ_BARCODE: Command[None] = _sub_command(
    "read_barcode",
    6,
    "timeout_ms" / U16,
    limits={"timeout_ms": between(500, 20_000)},
    repeatable=False,
)
SET_LED: Command[None] = _sub_command(
    "set_led", 7, "mode" / typed(U8, Led), limits={"mode": between(0, 3)}
)
BEEP: Command[None] = _sub_command(
    "beep", 8, "duration_ms" / U16, limits={"duration_ms": between(1, 5000)}, repeatable=False
)
GET_BATTERY: Command[Battery] = _sub_command("battery", 9, response=_BATTERY)
GET_HEALTH: Command[dict[str, str]] = _sub_command("health", 11, response=_HEALTH)
GET_CHARGING: Command[bool] = _sub_command("get_wireless_charging", 12, response=FLAG)
SET_CHARGING: Command[bool | None] = _sub_command(
    "set_wireless_charging", 12, "on" / FLAG, response=Trailing(FLAG)
)
TRIGGER_IMAGER: Command[None] = _sub_command("trigger_imager", b"\x0d\x01", repeatable=False)
CANCEL_IMAGER: Command[None] = _sub_command("cancel_imager", b"\x0d\x02")
IMAGER_COMMAND: Command[bytes] = _sub_command(
    "imager_command",
    b"\x0d\x04",
    "data" / c.Prefixed(U8, REST),
    response=REST,
    timeout=_FLASH_TIMEOUT,
    repeatable=False,
)
POWER_IMAGER: Command[None] = _sub_command("power_imager", b"\x0d\x05", "on" / FLAG)
AIM_IMAGER: Command[None] = _sub_command("aim_imager", b"\x0d\x06", "on" / FLAG)
VIBRATE: Command[None] = _sub_command(
    "vibrate", 14, "times" / U8, "duration_ms" / U16, repeatable=False
)
FORGET_PAIRINGS: Command[None] = _sub_command("forget_pairings", 15, repeatable=False)
GET_MODEL: Command[str] = _sub_command("model", 16, response=_TEXT)
GET_CONNECTION: Command[str] = _sub_command("connection", 18, response=_TEXT)
# Before firmware 2.3.4 this corrupts the Bluetooth name of an EXA31 or EXA51.
LIST_SENSORS: Command[list[AccessorySensor]] = _sub_command("sensors", 19, response=_SENSORS)
SET_SENSOR: Command[None] = _sub_command("set_sensor", 20, _SOURCE, _MODE)
GET_SENSOR: Command[AccessorySensor] = _sub_command("get_sensor", 21, _SOURCE, response=_SENSOR)
SET_FILTER: Command[None] = _sub_command("set_filter", 22, _SOURCE, "filter" / _FILTER)
GET_FILTER: Command[SensorFilter] = _sub_command("get_filter", 23, _SOURCE, response=_FILTER)
READ_SENSOR: Command[AccessoryEvent] = _sub_command("read_sensor", 24, _SOURCE, response=READING)
SET_SENSOR_SETTINGS: Command[None] = _sub_command(
    "set_sensor_settings",
    25,
    _SOURCE,
    "kind" / typed(U8, SensorKind),
    "frequency_hz" / Trailing(U8),
)
GET_KEYBOARD_FORMAT: Command[str] = _sub_command(
    "get_keyboard_format", b"\x1d\x00", "which" / U8, response=_TEXT
)
SET_KEYBOARD_FORMAT: Command[None] = _sub_command(
    "set_keyboard_format", b"\x1d\x01", "which" / U8, "text" / _TEXT, timeout=_FLASH_TIMEOUT
)


def set_config_but_name(config: AccessoryConfig, stored: bytes) -> Request[None]:
    """Build `SET_CONFIG` with the name from `stored`, a reply's payload. It may be no text."""
    nameless = SET_CONFIG(config=replace(config, name="")).payload
    sub_command, fields = nameless[:1], bytearray(nameless[1:])
    fields[_NAME_IN_CONFIG] = stored[_NAME_IN_CONFIG]
    return Request(SET_CONFIG, sub_command + fields)
