"""What a reader sends unasked: the layouts, and the events that they become."""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import construct as c

from nur_async.drivers.nur.wire import accessory_events
from nur_async.drivers.nur.wire.diagnostics import REPORT, Diagnostics
from nur_async.drivers.nur.wire.frame import WITH_READ_DATA, Frame
from nur_async.drivers.nur.wire.gpio import LAST_PIN
from nur_async.drivers.nur.wire.layout import (
    FLAG,
    I8,
    MILLI,
    REST,
    U8,
    U16,
    U32,
    Layout,
    Trailing,
    fast_format,
    fixed_text,
    parse,
    record,
    set_bits,
    text,
    typed,
)
from nur_async.drivers.nur.wire.raw_event import RawNotification as RawNotification
from nur_async.drivers.nur.wire.records import RECORDS, RecordFormat, decode_records
from nur_async.drivers.nur.wire.setup import Region
from nur_async.drivers.nur.wire.tracing import SIGHTING
from nur_async.errors import ProtocolError
from nur_async.events import Booted, Event, InputChanged
from nur_async.gen2 import Batch, TagRead, with_origin

SENSOR_SOURCE = 0x80
EAS_ALARM_FLAG, EAS_STOPPED_FLAG = 0x01, 0x02


@dataclass(frozen=True)
class InventoryReport(Event):
    """Reads from an inventory that the reader ran by itself, as after a GPIO trigger.

    The reader sends it as notification 0x82 or 0x88.
    """

    tags: tuple[TagRead, ...]
    rounds: int | None
    collisions: int | None
    q: int | None
    stopped: bool
    status: int = 0


@dataclass(frozen=True)
class TrackingReport(Event):
    """The reads of one group of antennas in tag tracking. `stopped` marks the end of a sweep.

    The reader sends it as notification 0x83.
    """

    tags: tuple[TagRead, ...]
    stopped: bool
    header: bytes
    """The bytes from which the properties come."""

    @property
    def rounds(self) -> int:
        """How many inventory rounds the group had."""
        return int(TRACKING_HEADER.parse(self.header).rounds)

    @property
    def collisions(self) -> int:
        """How often several tags answered at once."""
        return int(TRACKING_HEADER.parse(self.header).collisions)

    @property
    def q(self) -> int:
        """The Q of the last round."""
        return int(TRACKING_HEADER.parse(self.header).q)

    @property
    def antennas(self) -> tuple[int, ...]:
        """The antennas of this group."""
        return set_bits(TRACKING_HEADER.parse(self.header).scanned_mask)

    @property
    def enabled_antennas(self) -> tuple[int, ...]:
        """All the antennas that a sweep goes through."""
        return set_bits(TRACKING_HEADER.parse(self.header).enabled_mask)


@dataclass(frozen=True)
class TrackingScan(Event):
    """Tag tracking has `begun` to read a group of antennas, or else has finished it."""

    begun: bool
    antennas: tuple[int, ...]


@dataclass(frozen=True)
class TagTraced(Event):
    """One attempt of a trace. `tag` is `None` if it did not answer.

    The reader sends it as notification 0x84.
    """

    tag: TagRead | None


@dataclass(frozen=True)
class TriggeredRead(Event):
    """The scan that a pin or a sensor set off. `tag` is `None` if the field was empty.

    The reader sends it as notification 0x85.
    """

    pin: int
    sensor: bool
    tag: TagRead | None


@dataclass(frozen=True)
class FrequencyHop(Event):
    """The radio has moved to another channel. `OpFlag.HOP_EVENTS` turns these on.

    The reader sends it as notification 0x86.
    """

    region: Region
    channel: int
    frequency_khz: int | None


@dataclass(frozen=True)
class FirmwareLog(Event):
    """Lines of the firmware's own log, which `system.configure_diagnostics` turns on.

    The reader sends it as notification 0x87.
    """

    lines: tuple[str, ...]


@dataclass(frozen=True)
class EasAlarm(Event):
    """Whether a tag with NXP's anti-theft bit answered, and whether the search has ended.

    The reader sends it as notification 0x89.
    """

    alarm: bool
    stopped: bool


@dataclass(frozen=True)
class EpcEnumerated(Event):
    """A tag has been given `epc`. `tid` is what was read from it at word `tid_address`.

    The reader sends it as notification 0x8A.
    """

    epc: bytes
    tid: bytes
    tid_address: int


@dataclass(frozen=True)
class Autotuned(Event):
    """The reader has tuned an antenna by itself. `OpFlag.AUTOTUNE_EVENTS` turns these on.

    The reader sends it as notification 0x8D.
    """

    capacitor_1: int
    capacitor_2: int
    reflected_dbm: float
    antenna: int
    frequency_khz: int


@dataclass(frozen=True)
class WlanNetwork(Event):
    """A wireless network that the reader has found in a scan.

    The reader sends it as notification 0x8E.
    """

    index: int
    ssid: str
    mac: bytes
    security: int
    rssi: int


@dataclass(frozen=True)
class ExternalInput(RawNotification):
    """An Ethernet reader's external input changed.

    The reader sends it as notification 0x8B.
    """


@dataclass(frozen=True)
class GeneralNotification(RawNotification):
    """The first byte of `data` is 1 for a deactivated tag and 2 for a health report.

    The reader sends it as notification 0x8C.
    """


class Arrival(NamedTuple):
    """A frame, with what the host knew when it came."""

    frame: Frame
    received_at: float = 0.0
    record_format: RecordFormat = RecordFormat()
    began: float = math.inf
    """The `time.time()` at which its round began, if that is known."""

    def sighting(self, fields: Any) -> TagRead:
        return TagRead(
            fields["epc"],
            fields.get("rssi"),
            fields["antenna"],
            received_at=self.received_at,
            reader=self.record_format.reader,
            scaled_rssi=fields.get("scaled_rssi"),
        )

    def records(self, start: int) -> tuple[list[TagRead], bool]:
        flags, body = self.frame
        tags, intact = decode_records(
            body[start:],
            flags & WITH_READ_DATA != 0,
            self.received_at,
            self.record_format,
            self.began,
        )
        return with_origin(tags, self.record_format.read), intact


class Notification(NamedTuple):
    name: str
    code: int
    event: type[Event]
    layout: Layout
    make: Callable[[Any, Arrival], Event] = lambda event, _: event

    def parse(self, frame: Frame) -> Any:
        with_data = bool(frame.flags & WITH_READ_DATA)
        what = f"the {self.name} notification"
        return parse(self.layout, frame.payload, what, with_data=with_data)


ROUND_HEADER = c.Struct("stopped" / U8, "rounds" / U8, "collisions" / U16, "q" / U8)
_ROUND_HEADER = struct.Struct(fast_format(ROUND_HEADER))
RECORDS_START = 2 + _ROUND_HEADER.size
TRACKING_HEADER = c.Struct(*ROUND_HEADER.subcons, "scanned_mask" / U32, "enabled_mask" / U32)
TRACKING_SCAN = c.Struct("begun" / FLAG, "mask" / U32, c.Terminated)
_TRACKING_HEADER_SIZE = TRACKING_HEADER.sizeof()


def decode_batch(arrival: Arrival, watched: float = 0.0) -> tuple[Batch, bool]:
    """Decode an inventory notification by the fast path. Also return whether it was intact."""
    body, reader = arrival.frame.body, arrival.record_format.reader
    if len(body) < RECORDS_START:  # a failure may come as a bare status
        return Batch([], reader=reader, watched=watched), any(body[1:2])
    stopped, rounds, collisions, q = _ROUND_HEADER.unpack_from(body, 2)
    tags, intact = arrival.records(RECORDS_START)
    return Batch(tags, rounds, collisions, q, stopped != 0, reader, watched), intact


def _inventory(name: str, code: int) -> Notification:
    def make(_: Any, arrival: Arrival) -> Event:
        batch = decode_batch(arrival)[0]
        status = arrival.frame.status
        return InventoryReport(
            tuple(batch.tags), batch.rounds, batch.collisions, batch.q, batch.stopped, status
        )

    layout = c.Struct(*ROUND_HEADER.subcons, "tags" / RECORDS)
    return Notification(name, code, InventoryReport, layout, make)


def _raw(name: str, code: int, event: type[RawNotification]) -> Notification:
    return Notification(name, code, event, REST, lambda data, a: event(code, a.frame.status, data))


def _source(value: int, record_format: RecordFormat) -> dict[str, Any]:
    """Name a pin or a sensor, numbered from 0. Other sources, such as a trigger, keep theirs."""
    if record_format.pins_from_one and 1 <= value <= LAST_PIN + 1:
        value -= 1
    return {"pin": value & ~SENSOR_SOURCE, "sensor": bool(value & SENSOR_SOURCE)}


def _tracking(fields: Any, arrival: Arrival) -> Event:
    if "begun" in fields:
        return TrackingScan(fields.begun, set_bits(fields.mask))
    tags = tuple(arrival.records(2 + _TRACKING_HEADER_SIZE)[0])
    return TrackingReport(tags, bool(fields.header[0]), fields.header)


def _accessory(event: accessory_events.AccessoryEvent, arrival: Arrival) -> Event:
    return replace(event, status=arrival.frame.status, data=arrival.frame.payload)


BOOT = Notification(
    "boot", 0x80, Booted, text(REST), lambda mode, _: Booted(mode.startswith("LOADER"))
)
IO_CHANGE = Notification(
    "io_change",
    0x81,
    InputChanged,
    c.Struct("source" / U8, "high" / FLAG),
    lambda f, a: InputChanged(high=f.high, **_source(f.source, a.record_format)),
)
INVENTORY = _inventory("inventory", 0x82)
TRACKING = Notification(
    "tracking",
    0x83,
    TrackingReport,
    c.Select(TRACKING_SCAN, c.Struct("header" / c.Bytes(_TRACKING_HEADER_SIZE), "tags" / RECORDS)),
    _tracking,
)
TRACE = Notification(
    "trace",
    0x84,
    TagTraced,
    Trailing(SIGHTING),
    lambda f, a: TagTraced(a.sighting(f) if f and not a.frame.status else None),
)
TRIGGERED_READ = Notification(
    "triggered_read",
    0x85,
    TriggeredRead,
    c.Struct(
        "source" / U8,
        "tag" / Trailing(c.Struct("antenna" / U8, "rssi" / I8, "scaled_rssi" / U8, "epc" / REST)),
    ),
    lambda f, a: TriggeredRead(
        tag=a.sighting(f.tag) if f.tag and not a.frame.status else None,
        **_source(f.source, a.record_format),
    ),
)
HOP = Notification(
    "hop",
    0x86,
    FrequencyHop,
    record(
        FrequencyHop, "region" / typed(U8, Region), "channel" / U8, "frequency_khz" / Trailing(U32)
    ),
)
LOG = Notification(
    "log",
    0x87,
    FirmwareLog,
    text(REST),
    lambda log, _: FirmwareLog(tuple(log.replace("\r", "").removesuffix("\n").split("\n"))),
)
INVENTORY_EX = _inventory("inventory_ex", 0x88)
EAS = Notification(
    "eas_alarm",
    0x89,
    EasAlarm,
    c.Struct("flags" / U8),
    lambda f, _: EasAlarm(bool(f.flags & EAS_ALARM_FLAG), bool(f.flags & EAS_STOPPED_FLAG)),
)
ENUMERATION = Notification(
    "enumeration",
    0x8A,
    EpcEnumerated,
    c.Struct(
        "epc_length" / U8,
        "tid_length" / U8,
        "tid_address" / U8,
        "epc" / c.FixedSized(16, REST),
        "tid" / c.FixedSized(16, REST),
    ),
    lambda f, _: EpcEnumerated(f.epc[: f.epc_length], f.tid[: f.tid_length], f.tid_address),
)
EXTERNAL_INPUT = _raw("external_input", 0x8B, ExternalInput)
GENERAL = _raw("general", 0x8C, GeneralNotification)
AUTOTUNE = Notification(
    "autotune",
    0x8D,
    Autotuned,
    record(
        Autotuned,
        "capacitor_1" / U8,
        "capacitor_2" / U8,
        "reflected_dbm" / MILLI,
        "antenna" / U8,
        "frequency_khz" / U32,
    ),
)
WLAN = Notification(
    "wlan",
    0x8E,
    WlanNetwork,
    record(
        WlanNetwork,
        "index" / U8,
        "ssid" / fixed_text(32),
        "mac" / c.Bytes(6),
        "security" / U8,
        "rssi" / U8,
    ),
)
DIAGNOSTICS = Notification("diagnostics", 0x8F, Diagnostics, REPORT)
ACCESSORY = Notification(
    "accessory",
    accessory_events.CODE,
    accessory_events.AccessoryEvent,
    accessory_events.READING,
    _accessory,
)

_BY_CODE = {
    value.code: value for value in list(globals().values()) if isinstance(value, Notification)
}


def notification_for(code: int) -> Notification:
    return _BY_CODE.get(code) or _raw("unknown", code, RawNotification)


def decode_event(arrival: Arrival) -> Event:
    """Return the typed event for a notification. Raises `ProtocolError` if it does not fit."""
    frame = arrival.frame
    if len(frame.body) < 2:
        raise ProtocolError(f"notification 0x{frame.code:02X} has no status byte")
    notification = notification_for(frame.code)
    event = notification.make(notification.parse(frame), arrival)
    return replace(event, received_at=arrival.received_at)
