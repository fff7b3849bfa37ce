"""`reader.accessory`: what an EXA handheld has beside its module, and the sensors of any reader."""

import contextlib
import re
from dataclasses import replace
from typing import Any

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.notifications import DEFAULT_QUEUE, Subscription
from nur_async.drivers.nur.link import NurLink, Resend
from nur_async.drivers.nur.wire import accessory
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
    TriggerChanged,
)
from nur_async.drivers.nur.wire.command import Request
from nur_async.drivers.nur.wire.frame import Frame
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.errors import ConnectionLost, ProtocolError, UnsupportedError

_BOOT_SECONDS = 2.0
_NO_BARCODE = (Status.NO_TAG, Status.NOT_READY)  # none was found, or the read was cancelled
_MAX_FORMAT_BYTES = 255
_EXA31_OR_51 = AccessoryHardware.EXA31 | AccessoryHardware.EXA51
_EXA31_OR_51_NAME = re.compile(r"EXA[ -]?[35]1", re.IGNORECASE)
_NO_CONFIG = (Status.UNKNOWN_COMMAND, Status.BAD_PARAMETER, Status.WRONG_HARDWARE)
_FILTER_NUMBERS = ("near_mm", "far_mm", "fall_ms", "rise_ms")


def _source(source: int) -> int:
    return check.whole("source", source, 0, 255)


def _text(name: str, text: object, most_bytes: int) -> str:
    if not isinstance(text, str) or "\0" in text or len(text.encode(errors="replace")) > most_bytes:
        raise ValueError(f"{name} must be text of at most {most_bytes} bytes, not {text!r}")
    return text


@namespace
class Accessory:
    """`reader.accessory`: an EXA handheld's own parts, and the sensors of any reader.

    A reader that lacks the part raises `UnsupportedError`; `is_present` tells beforehand. A sensor
    is named by its `source`, which `sensors` lists. Cancelling a call is safe, but a request that
    has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link
        self._cancellations = 0

    async def is_present(self) -> bool:
        """Ask the reader, and return whether it has any accessories. No capability bit tells."""
        async with self._link.operation(needs_radio=False):
            return await self._link.optional(accessory.GET_VERSION()) is not None

    async def version(self) -> AccessoryVersion:
        """Return the firmware version of the handheld's own controller."""
        return await self._link.call(accessory.GET_VERSION())

    async def model(self) -> str:
        """Return the handheld's model. `reader.info` has that of the module inside it."""
        return await self._link.call(accessory.GET_MODEL())

    async def connection(self) -> str:
        """Return how the handheld says that it is connected, such as `"USB"`."""
        return await self._link.call(accessory.GET_CONNECTION())

    async def health(self) -> dict[str, str]:
        """Return the handheld's own list of its parts and their states."""
        return await self._link.call(accessory.GET_HEALTH())

    async def battery(self) -> Battery:
        """Return the battery's charge, voltage, current and capacity."""
        return await self._link.call(accessory.GET_BATTERY())

    async def battery_voltage_mv(self) -> int:
        """Return the battery's voltage."""
        return await self._link.call(accessory.GET_VOLTAGE())

    async def get_config(self) -> AccessoryConfig:
        """Return the handheld's name, switches and hardware.

        Raises `UnsupportedError` if its firmware has the older form of the configuration.
        """
        async with self._link.operation(needs_radio=False):
            return accessory.GET_CONFIG.parse_reply(await self._read_config())

    @typed
    async def configure(
        self,
        *,
        flags: AccessoryFlag | int | str | None = None,
        name: str | None = None,
        barcode_timeout_ms: int | None = None,
        rfid_timeout_ms: int | None = None,
        max_tags: int | None = None,
    ) -> AccessoryConfig:
        """Change these fields, keep the others, and return them all. The handheld stores them.

        A name that is not given keeps its bytes, even if they are not UTF-8.
        """
        numbers = {
            "barcode_timeout_ms": barcode_timeout_ms,
            "rfid_timeout_ms": rfid_timeout_ms,
            "max_tags": max_tags,
        }
        changes: dict[str, Any] = {
            key: check.whole(key, n, 0, 2**16 - 1) for key, n in numbers.items() if n is not None
        }
        if flags is not None:
            changes["flags"] = check.flags("flags", flags, AccessoryFlag, 32)
        if name is not None:
            changes["name"] = _text("name", name, accessory.MAX_NAME_BYTES)
        async with self._link.operation(needs_radio=False):
            stored = await self._read_config()
            before = accessory.GET_CONFIG.parse_reply(stored)
            config = replace(before, **changes)
            if config == before:  # it would write flash
                return config
            if name is None:
                await self._link.send(accessory.set_config_but_name(config, stored.payload))
            else:
                await self._link.send(accessory.SET_CONFIG(config=config))
        return config

    @typed
    def triggers(self, *, buffer: int = DEFAULT_QUEUE) -> Subscription[TriggerChanged]:
        """Return a subscription to each press and release of the trigger from now on.

        Past `buffer` events, the oldest are dropped.
        """
        return self._link.events.subscribe((TriggerChanged,), buffer)

    @typed
    async def read_barcode(self, timeout: float = 5.0) -> str | None:
        """Return the next barcode, or `None` after `timeout` (0.5 to 20 s) or `cancel_barcode`.

        The handheld takes no command meanwhile, so a stream pauses, other calls wait and no
        keep-alive is sent. The trigger also ends the read early. So does cancelling this call,
        closing the reader or losing the link; the last two raise `ConnectionLost`.
        """
        link, cancellations = self._link, self._cancellations
        timeout_ms = check.milliseconds("timeout", timeout, 0.5, 20)
        watch = link.barcode

        def is_cancelled() -> bool:
            return self._cancellations != cancellations

        async with link.operation():
            if is_cancelled():
                return None
            protocol = link.protocol
            try:
                await self._send_to("imager", accessory.READ_BARCODE(timeout_ms=timeout_ms))
                await link.changed.until(
                    lambda: watch.result or protocol.failure or is_cancelled(), watch.deadline
                )
            finally:
                protocol.end_barcode_read()
            if watch.result:
                return self._barcode_in(watch.result)
            if protocol.failure:
                raise ConnectionLost(str(protocol.failure))
            if not is_cancelled():  # silence means "none" only if the handheld is still there
                await link.prove_alive()
            return None

    async def cancel_barcode(self) -> None:
        """Make each `read_barcode` that runs or waits give `None`. With none, nothing is sent."""
        self._link.check_loop()
        self._cancellations += 1
        self._link.changed.notify()

    @typed
    async def beep(self, duration: float = 0.2) -> None:
        """Sound the handheld's beeper for up to 5 s. It returns at once."""
        duration_ms = check.milliseconds("duration", duration, 0.001, 5)
        await self._link.call(accessory.BEEP(duration_ms=duration_ms))

    async def set_led(self, mode: Led | int | str) -> None:
        """Turn the LED on or off, or let it blink. It is not restored after a restart."""
        await self._link.call(accessory.SET_LED(mode=check.member("mode", mode, Led)))

    @typed
    async def vibrate(self, duration: float = 0.2, *, times: int = 1) -> None:
        """Vibrate `times` times for `duration` each, and for 2 s in all at most."""
        duration_ms = check.milliseconds("duration", duration, 0.001, 2)
        if check.whole("times", times, 1, 255) * duration_ms > accessory.MAX_VIBRATION_MS:
            raise ValueError(
                f"duration and times must come to 2 s at most, not {duration * times:g}"
            )
        await self._call("vibrator", accessory.VIBRATE(times=times, duration_ms=duration_ms))

    async def get_wireless_charging(self) -> bool:
        """Return whether the handheld charges a phone that lies on it."""
        request = accessory.GET_CHARGING()
        return request.command.parse_reply(await self._call("wireless charging", request))

    @typed
    async def set_wireless_charging(self, on: bool) -> None:
        """Turn wireless charging on or off. Raises `NotReadyError` if the handheld refuses."""
        await self._call("wireless charging", accessory.SET_CHARGING(on=bool(on)))

    @typed
    async def aim_imager(self, on: bool) -> None:
        """Turn the imager's aiming light on or off."""
        await self._call("imager", accessory.AIM_IMAGER(on=bool(on)))

    @typed
    async def power_imager(self, on: bool) -> None:
        """Turn the imager's supply on or off."""
        await self._call("imager", accessory.POWER_IMAGER(on=bool(on)))

    @typed
    async def trigger_imager(self, on: bool = True) -> None:
        """Pull the imager's own trigger, or let it go. To get a barcode, use `read_barcode`."""
        await self._call("imager", (accessory.TRIGGER_IMAGER if on else accessory.CANCEL_IMAGER)())

    async def imager_command(self, command: bytes) -> bytes:
        """Send the imager one of its own commands, from ESC to CR, and return its answer."""
        if not isinstance(command, bytes | bytearray) or not 1 <= len(command) <= 255:
            raise ValueError(f"command must be 1 to 255 bytes, not {command!r}")
        return (await self._call("imager", accessory.IMAGER_COMMAND(data=bytes(command)))).payload

    async def save_imager(self) -> None:
        """Make the imager keep what `imager_command` has changed."""
        await self.imager_command(accessory.SAVE_IMAGER)

    @typed
    async def get_keyboard_format(self, which: int) -> str:
        """Return a format in which the handheld types as a keyboard, by the vendor's number."""
        request = accessory.GET_KEYBOARD_FORMAT(which=check.whole("which", which, 0, 255))
        return await self._link.call(request)

    @typed
    async def set_keyboard_format(self, which: int, text: str) -> None:
        """Change a format in which the handheld types as a keyboard, by the vendor's number."""
        check.whole("which", which, 0, 255)
        text = _text("text", text, _MAX_FORMAT_BYTES)
        await self._link.call(accessory.SET_KEYBOARD_FORMAT(which=which, text=text))

    async def forget_pairings(self) -> None:
        """Forget every Bluetooth device that the handheld is paired with."""
        await self._link.call(accessory.FORGET_PAIRINGS())

    async def restart(self) -> None:
        """Restart the whole handheld, and return when it is ready. Settings are restored."""
        async with self._link.rebooting(_BOOT_SECONDS):
            await self._send_last(accessory.RESTART())

    async def restart_to_update(self) -> None:
        """Restart into the mode in which the vendor's app updates the handheld. The link drops."""
        async with self._link.operation():
            await self._send_last(accessory.RESTART_TO_UPDATE())

    async def power_off(self) -> None:
        """Turn the handheld off. The link drops."""
        async with self._link.operation():
            await self._send_last(accessory.POWER_OFF())

    async def sensors(self) -> list[AccessorySensor]:
        """Return the sensors that are there now.

        Raises `UnsupportedError` on an EXA31 or EXA51, without asking it: they have none, and the
        question corrupts their Bluetooth name.
        """
        link = self._link
        async with link.operation(needs_radio=False):
            if await self._may_be_exa31_or_51():
                raise UnsupportedError("an EXA31 or EXA51 has no sensors to list")
            return await link.send(accessory.LIST_SENSORS())

    @typed
    async def get_sensor(self, source: int) -> AccessorySensor:
        """Return one sensor's kind and mode."""
        return await self._link.call(accessory.GET_SENSOR(source=_source(source)))

    @typed
    async def set_sensor(self, source: int, mode: SensorMode | int | str) -> None:
        """Choose what a sensor sends; 0 is nothing. It is restored after a reconnect."""
        chosen = check.flags("mode", mode, SensorMode, 8)
        request = accessory.SET_SENSOR(source=_source(source), mode=chosen)
        desired = Resend(request, held=accessory.GET_SENSOR(source=source))
        await self._link.call(request, f"accessory sensor {source}", desired)

    @typed
    async def get_sensor_filter(self, source: int) -> SensorFilter:
        """Return the filter that decides when a sensor reports a change."""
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
        desired = Resend(request, held=accessory.GET_FILTER(source=source))
        await self._link.call(request, f"accessory sensor filter {source}", desired)

    @typed
    async def set_sensor_frequency(self, source: int, frequency_hz: int) -> None:
        """Choose how often a sensor with zones measures. It is restored after a reconnect."""
        request = accessory.SET_SENSOR_SETTINGS(
            source=_source(source),
            kind=SensorKind.TIME_OF_FLIGHT_ZONES,
            frequency_hz=check.whole("frequency_hz", frequency_hz, 0, 255),
        )
        await self._link.call(request, f"accessory sensor frequency {source}")

    @typed
    async def read_sensor(self, source: int) -> AccessoryEvent:
        """Return a sensor's present value: a `SensorRange`, or `SensorZones` if it has zones."""
        return await self._link.call(accessory.READ_SENSOR(source=_source(source)))

    @typed
    def sensor_events(
        self, *, buffer: int = DEFAULT_QUEUE
    ) -> Subscription[SensorPlugged | SensorRange | SensorZones]:
        """Return a subscription to sensors' values, and to their being plugged in and out.

        Past `buffer` events, the oldest are dropped.
        """
        return self._link.events.subscribe((SensorPlugged, SensorRange, SensorZones), buffer)

    async def _may_be_exa31_or_51(self) -> bool:
        """Ask the device what it is. Nothing is cached, since another one may answer next time."""
        link = self._link
        version = await link.send(accessory.GET_VERSION())
        if _EXA31_OR_51_NAME.search(f"{version.application} {version.details}"):
            return True
        request = accessory.GET_CONFIG()
        frame = await link.exchange(request, *_NO_CONFIG)
        if frame.status:  # a fixed reader
            return False
        try:
            return bool(request.command.parse_reply(frame).hardware & _EXA31_OR_51)
        except ProtocolError:  # the older form, which only the first handhelds have
            return True

    async def _send_last(self, request: Request[None]) -> None:
        with contextlib.suppress(ConnectionLost):  # the handheld may be gone before it answers
            await self._link.send(request)

    async def _read_config(self) -> Frame:
        frame = await self._link.exchange(accessory.GET_CONFIG())
        if frame.payload.startswith(accessory.OLD_CONFIG_START):
            raise UnsupportedError("this handheld has the older configuration; update its firmware")
        return frame

    async def _call(self, part: str, request: Request[Any]) -> Frame:
        async with self._link.operation(needs_radio=False):
            return await self._send_to(part, request)

    async def _send_to(self, part: str, request: Request[Any]) -> Frame:
        frame = await self._link.exchange(request, Status.WRONG_HARDWARE)
        if frame.status:
            raise UnsupportedError(f"this reader has no {part}")
        return frame

    def _barcode_in(self, result: Frame) -> str | None:
        if result.status == Status.WRONG_HARDWARE:
            raise UnsupportedError("this reader has no imager")
        if result.status and result.status not in _NO_BARCODE:
            raise status_error(accessory.READ_BARCODE.name, result.status)
        return BarcodeRead(result.payload[1:], status=result.status).text or None
