"""What a handheld or an accessory sensor sends unasked (0x90), and its trigger."""

from dataclasses import dataclass, field
from typing import Any

import construct as c

from nur_async.drivers.nur.wire.layout import FLAG, I32, REST, U8, adapt, record
from nur_async.drivers.nur.wire.raw_event import RawNotification
from nur_async.events import Event, InputChanged

CODE = 0x90
OLD_BARCODE_CODE = 0x83
"""Old handhelds send a barcode under the code that tag tracking has now."""
TRIGGER_SOURCE = 100
BARCODE = 1


@dataclass(frozen=True)
class AccessoryEvent(RawNotification):
    """Base of what a handheld or an accessory sensor sends. An event's `data` has it undecoded."""

    code: int = field(default=CODE, kw_only=True, repr=False)
    status: int = field(default=0, kw_only=True)
    data: bytes = field(default=b"", kw_only=True, repr=False, compare=False)


@dataclass(frozen=True)
class BarcodeRead(AccessoryEvent):
    """The end of a barcode read. `status` is 0 if one was read, and 0x0D if it was cancelled."""

    barcode: bytes

    @property
    def text(self) -> str | None:
        """The barcode with its separators, or `None`. Bytes that are no UTF-8 become U+FFFD."""
        return None if self.status else self.barcode.rstrip(b"\0").decode(errors="replace")


@dataclass(frozen=True)
class SensorPlugged(AccessoryEvent):
    """A sensor has been plugged in, or with `removed` pulled out."""

    source: int
    removed: bool


@dataclass(frozen=True)
class SensorRange(AccessoryEvent):
    """The distance that a sensor has measured."""

    source: int
    distance_mm: int


@dataclass(frozen=True)
class SensorZones(AccessoryEvent):
    """A time-of-flight sensor's 16 zones.

    Each is a little-endian 16-bit word: centimetres in the low 12 bits, and a status in the top 4,
    where 5 means valid.
    """

    source: int
    zones: bytes


@dataclass(frozen=True)
class UnknownAccessoryEvent(AccessoryEvent):
    """An event of a `kind` that is newer than this driver."""

    kind: int
    body: bytes


@dataclass(frozen=True)
class TriggerChanged(Event):
    """A handheld's trigger. Only a subscriber that names this class gets it.

    The others get the same as an `InputChanged` of pin 100.
    """

    pressed: bool


def trigger_in(event: Event) -> TriggerChanged | None:
    if isinstance(event, InputChanged) and event.pin == TRIGGER_SOURCE and not event.sensor:
        return TriggerChanged(event.high, received_at=event.received_at)
    return None


_KINDS: dict[type[AccessoryEvent], int] = {
    BarcodeRead: BARCODE,
    SensorPlugged: 2,
    SensorRange: 3,
    SensorZones: 4,
}
_BODIES = {
    _KINDS[BarcodeRead]: record(BarcodeRead, "barcode" / REST),
    _KINDS[SensorPlugged]: record(SensorPlugged, "source" / U8, "removed" / FLAG),
    _KINDS[SensorRange]: record(SensorRange, "source" / U8, "distance_mm" / I32),
    _KINDS[SensorZones]: record(SensorZones, "source" / U8, "zones" / REST),
}


def _event(parsed: Any) -> Any:
    return (
        parsed.body if parsed.kind in _BODIES else UnknownAccessoryEvent(parsed.kind, parsed.body)
    )


READING = adapt(
    c.Struct("kind" / U8, "body" / c.Switch(c.this.kind, _BODIES, default=REST)),
    _event,
    lambda event: {"kind": _KINDS[type(event)], "body": event},
)
"""The body of an event, which is also the reply when a sensor is asked for its value."""
