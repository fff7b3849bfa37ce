"""The part of `reader.accessory` that is about sensors."""

import re
from dataclasses import replace

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.core.notifications import DEFAULT_QUEUE, Subscription
from nur_async.drivers.nur.link import NurLink, Resend
from nur_async.drivers.nur.wire import accessory
from nur_async.drivers.nur.wire.accessory import (
    AccessoryHardware,
    AccessorySensor,
    SensorFilter,
    SensorKind,
    SensorMode,
)
from nur_async.drivers.nur.wire.accessory_events import (
    AccessoryEvent,
    SensorPlugged,
    SensorRange,
    SensorZones,
)
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import ProtocolError, UnsupportedError

_FRAGILE_HARDWARE = AccessoryHardware.EXA31 | AccessoryHardware.EXA51
_FRAGILE_NAME = re.compile(r"EXA[ -]?[35]1", re.IGNORECASE)
_NO_CONFIG = (Status.UNKNOWN_COMMAND, Status.BAD_PARAMETER, Status.WRONG_HARDWARE)
_FILTER_NUMBERS = ("near_mm", "far_mm", "fall_ms", "rise_ms")


def _source(source: int) -> int:
    return check.whole("source", source, 0, 255)


class Sensors:
    """A sensor goes by its `source`, which `sensors` tells."""

    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def sensors(self) -> list[AccessorySensor]:
        """The sensors that are there now.

        Raises `UnsupportedError` on an EXA31 or EXA51, without asking it: they have none, and the
        question corrupts their Bluetooth name.
        """
        link = self._link
        async with link.operation(needs_radio=False):
            if await self._is_fragile():
                raise UnsupportedError("an EXA31 or EXA51 has no sensors to list")
            return await link.send(accessory.LIST_SENSORS())

    async def get_sensor(self, source: int) -> AccessorySensor:
        """One sensor's kind and mode."""
        return await self._link.call(accessory.GET_SENSOR(source=_source(source)))

    async def set_sensor(self, source: int, mode: SensorMode | int | str) -> None:
        """Choose what a sensor sends; 0 is nothing. It is restored after a reconnect."""
        chosen = check.flags("mode", mode, SensorMode, 8)
        request = accessory.SET_SENSOR(source=_source(source), mode=chosen)
        wish = Resend(request, held=accessory.GET_SENSOR(source=source))
        await self._link.call(request, f"accessory sensor {source}", wish)

    async def get_sensor_filter(self, source: int) -> SensorFilter:
        """When a sensor reports a change."""
        return await self._link.call(accessory.GET_FILTER(source=_source(source)))

    @typed
    async def set_sensor_filter(self, source: int, filter: SensorFilter) -> None:
        """Choose when a sensor reports a change. It is restored after a reconnect."""
        if not isinstance(filter, SensorFilter):
            raise ValueError(f"filter must be a SensorFilter, not {filter!r}")
        for name in _FILTER_NUMBERS:
            check.whole(name, getattr(filter, name), 0, 2**16 - 1)
        chosen = replace(filter, by_range=bool(filter.by_range), by_time=bool(filter.by_time))
        request = accessory.SET_FILTER(source=_source(source), filter=chosen)
        wish = Resend(request, held=accessory.GET_FILTER(source=source))
        await self._link.call(request, f"accessory sensor filter {source}", wish)

    async def set_sensor_frequency(self, source: int, frequency_hz: int) -> None:
        """How often a sensor with zones measures. It is restored after a reconnect."""
        request = accessory.SET_SENSOR_SETTINGS(
            source=_source(source),
            kind=SensorKind.TIME_OF_FLIGHT_ZONES,
            frequency_hz=check.whole("frequency_hz", frequency_hz, 0, 255),
        )
        await self._link.call(request, f"accessory sensor frequency {source}")

    async def read_sensor(self, source: int) -> AccessoryEvent:
        """A sensor's value now: a `SensorRange`, or the `SensorZones` of one that has zones."""
        return await self._link.call(accessory.READ_SENSOR(source=_source(source)))

    def sensor_events(
        self, *, buffer: int = DEFAULT_QUEUE
    ) -> Subscription[SensorPlugged | SensorRange | SensorZones]:
        """Sensors' values, and their coming and going. Past `buffer` the oldest are dropped."""
        return self._link.events.subscribe((SensorPlugged, SensorRange, SensorZones), buffer)

    async def _is_fragile(self) -> bool:
        """Whether it may be an EXA31 or EXA51. It is asked each time: the device may be another."""
        link = self._link
        version = await link.send(accessory.GET_VERSION())
        if _FRAGILE_NAME.search(f"{version.application} {version.details}"):
            return True
        request = accessory.GET_CONFIG()
        frame = await link.exchange(request, *_NO_CONFIG)
        if frame.status:  # a fixed reader
            return False
        try:
            return bool(request.command.parse_reply(frame).hardware & _FRAGILE_HARDWARE)
        except ProtocolError:  # the older form, which only the first handhelds have
            return True
