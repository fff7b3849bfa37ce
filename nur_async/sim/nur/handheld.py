"""A simulated EXA handheld's own controller, as a test sees it.

No handheld's firmware can be run, so this follows the vendor's libraries and headers.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.drivers.nur.wire import accessory, accessory_events, notifications
from nur_async.drivers.nur.wire.accessory import (
    AccessoryConfig,
    AccessoryFlag,
    AccessoryHardware,
    AccessorySensor,
    AccessoryVersion,
    Battery,
    Led,
    SensorFilter,
    SensorKind,
    SensorMode,
)
from nur_async.drivers.nur.wire.accessory_events import (
    AccessoryEvent,
    BarcodeRead,
    SensorPlugged,
    SensorRange,
    SensorZones,
)
from nur_async.drivers.nur.wire.layout import U16
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.timers import Timers

_PARTS = AccessoryHardware.IMAGER | AccessoryHardware.VIBRATOR
HARDWARE = {
    "exa21": AccessoryHardware(0),
    "exa31": AccessoryHardware.EXA31 | AccessoryHardware.IMAGER,
    "exa51": AccessoryHardware.EXA51 | AccessoryHardware.WIRELESS_CHARGING | _PARTS,
    "exa81": _PARTS,
}
_DECODING_SECONDS = 0.05
_TIMER = "barcode"
_ZONES = 16
_MAX_ZONE_CM, _VALID_ZONE = 0x0FFF, 5 << 12


class SimHandheld:
    """`NurSimulator.handheld`, for the models `exa21`, `exa31`, `exa51` and `exa81`.

    `battery`, `config` and `version` are what the handheld answers, and may be replaced. `led`,
    `beeps`, `vibrations` and `aiming` show what the application has done.
    """

    @typed
    def __init__(self, model: str, timers: Timers, send: Callable[[bytes], None]) -> None:
        self._timers, self._send = timers, send
        self.model = model.upper()
        self.version = AccessoryVersion("2.4.7-A", self.model, "16")
        self.config = AccessoryConfig(
            HARDWARE[model], AccessoryFlag.PAIRING, f"{self.model} simulator", 5000, 1500, 100
        )
        self.battery = Battery(False, 80, 3900, -240, 3000)
        self.led = Led.DEFAULT
        self.beeps = self.vibrations = self.pairings = 0
        self.aiming = self.wireless_charging = False
        self.disturbances = 0
        """How often the host has sent anything but the cancel during a barcode read."""
        self.cancellations = 0
        """How often the host has cancelled a barcode read."""
        self.keyboard_formats: dict[int, str] = {}
        self.sensors: dict[int, AccessorySensor] = {}
        self.filters: dict[int, SensorFilter] = {}
        self.distances_mm: dict[int, int] = {}
        self._barcode: str | None = None
        self._reading_until = -math.inf

    @property
    def reading_barcode(self) -> bool:
        """Whether a barcode read runs. It goes on when the host has left."""
        return self._reading_until > -math.inf and self._timers.now() < self._reading_until

    @typed
    def show_barcode(self, text: str | None) -> None:
        """Hold a barcode in front of the imager until another comes, or `None`."""
        if not isinstance(text, str | None):
            raise ValueError(f"text must be text or None, not {text!r}")
        self._barcode = text
        if self.reading_barcode:
            self._schedule_end_of_read()

    def press_trigger(self) -> None:
        """Press the trigger. That also cancels a barcode read."""
        self._input_changed(accessory_events.TRIGGER_SOURCE, True)
        if self.reading_barcode:
            self._end_read(Status.NOT_READY)

    def release_trigger(self) -> None:
        """Let the trigger go."""
        self._input_changed(accessory_events.TRIGGER_SOURCE, False)

    @typed
    def plug_sensor(self, source: int, kind: SensorKind | str = SensorKind.TIME_OF_FLIGHT) -> None:
        """Add a sensor, which sends nothing until the host sets its mode."""
        check.whole("source", source, 0, 255)
        chosen = check.member("kind", kind, SensorKind)
        self.sensors[source] = AccessorySensor(source, chosen, 3, SensorMode(0))
        self.filters[source], self.distances_mm[source] = SensorFilter(), 0
        self._notify(SensorPlugged(source, removed=False))

    @typed
    def unplug_sensor(self, source: int) -> None:
        """Take a sensor away."""
        del self.sensors[check.one_of("source", source, self.sensors)]
        self._notify(SensorPlugged(source, removed=True))

    @typed
    def set_distance(self, source: int, distance_mm: int) -> None:
        """Move something before a sensor. A filter's range counts here, but its times do not."""
        mode = self.sensors[check.one_of("source", source, self.sensors)].mode
        was_within = self._is_within(source)
        self.distances_mm[source] = check.whole("distance_mm", distance_mm, 0, 2**31 - 1)
        if SensorMode.STREAM_VALUES in mode:
            self._notify(self._reading(source))
        if SensorMode.REPORT_CHANGES in mode and self._is_within(source) != was_within:
            self._input_changed(source, not was_within)

    def _reading(self, source: int) -> SensorRange | SensorZones:
        """Return a sensor's value. All zones see the same, and none is valid beyond its range."""
        distance_mm = self.distances_mm[source]
        if self.sensors[source].kind is not SensorKind.TIME_OF_FLIGHT_ZONES:
            return SensorRange(source, distance_mm)
        distance_cm = distance_mm // 10
        zone = _VALID_ZONE | distance_cm if distance_cm <= _MAX_ZONE_CM else _MAX_ZONE_CM
        return SensorZones(source, U16.build(zone) * _ZONES)

    def _is_within(self, source: int) -> bool:
        chosen = self.filters[source]
        return chosen.by_range and chosen.near_mm <= self.distances_mm[source] <= chosen.far_mm

    def _schedule_end_of_read(self) -> None:
        if self._barcode is None or AccessoryHardware.IMAGER not in self.config.hardware:
            has_imager = AccessoryHardware.IMAGER in self.config.hardware
            status = Status.NO_TAG if has_imager else Status.WRONG_HARDWARE
            seconds = self._reading_until - self._timers.now() if has_imager else _DECODING_SECONDS
            self._timers.after(_TIMER, seconds, lambda: self._end_read(status))
        else:
            data = self._barcode.encode()
            self._timers.after(_TIMER, _DECODING_SECONDS, lambda: self._end_read(Status.OK, data))

    def _end_read(self, status: Status, data: bytes = b"") -> None:
        self._timers.cancel(_TIMER)
        self._reading_until = -math.inf
        self._notify(BarcodeRead(data), status)

    def _input_changed(self, source: int, high: bool) -> None:
        self._send(bytes([notifications.IO_CHANGE.code, Status.OK, source, high]))

    def _notify(self, event: AccessoryEvent, status: Status = Status.OK) -> None:
        self._send(bytes([accessory_events.CODE, status]) + accessory_events.READING.build(event))


class Controller(SimHandheld):
    """What the simulator itself does to a handheld."""

    def begin_read(self, seconds: float) -> None:
        self._reading_until = self._timers.now() + seconds
        self._schedule_end_of_read()

    def measure(self, source: int) -> SensorRange | SensorZones:
        return self._reading(source)

    def pass_on(self, data: bytes) -> bytes:
        """Return what the module gets of the host's bytes. During a barcode read they are lost."""
        if not self.reading_barcode:
            return data
        if not data.startswith(accessory.CANCEL_BARCODE):
            self.disturbances += 1
            return b""
        self.cancellations += 1
        self._end_read(Status.NOT_READY)
        return data[1:]

    def power_up(self) -> None:
        self._reading_until, self.led, self.aiming = -math.inf, Led.DEFAULT, False
        for source, sensor in self.sensors.items():
            self.sensors[source] = replace(sensor, mode=SensorMode(0))
            self.filters[source] = SensorFilter()
