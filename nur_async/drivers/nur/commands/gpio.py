"""`reader.gpio`: pins and sensors, numbered from 0."""

from collections.abc import Iterable, Mapping

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.core.pins import BasePins, PinDriver
from nur_async.drivers.nur.link import NurLink, Resend
from nur_async.drivers.nur.streaming import InventoryJob
from nur_async.drivers.nur.wire import gpio
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.drivers.nur.wire.gpio import (
    Edge,
    PinConfig,
    PinFunction,
    PinState,
    Sensor,
    SensorConfig,
    TriggerAction,
)
from nur_async.errors import ProtocolError, UnsupportedError

BOTH_EDGES = PinConfig(PinFunction.INPUT, Edge.BOTH, TriggerAction.NOTIFY)
_SCANS = (TriggerAction.SCAN_SINGLE, TriggerAction.INVENTORY)


def _pin(pin: int) -> int:
    return check.whole("pin", pin, 0, gpio.LAST_PIN)


def _notifies(config: PinConfig) -> bool:
    is_input = config.enabled and config.function is PinFunction.INPUT
    return is_input and config.action is TriggerAction.NOTIFY


async def _read_config(link: NurLink) -> dict[int, PinConfig]:
    return await link.send(gpio.GET_GPIO_CONFIG()) | link.triggers.suspended["pins"]


async def _read_state(link: NurLink, pin: int) -> PinState:
    states = await link.send(gpio.GET_GPIO(mask=1 << pin))
    if pin not in states:
        raise ProtocolError(f"get_gpio: the reply leaves out pin {pin}")
    return states[pin]


async def _configure(link: NurLink, pins: Mapping[int, PinConfig]) -> None:
    await link.send(gpio.SET_GPIO_CONFIG(pins=pins))
    for pin, config in pins.items():
        request = gpio.SET_GPIO_CONFIG(pins={pin: config})
        link.desired.remember(f"pin {pin}", Resend(request, transmits=config.action in _SCANS))


class NurPins(PinDriver):
    link: NurLink
    last_pin = gpio.LAST_PIN

    async def read(self, pin: int) -> bool:
        return (await _read_state(self.link, pin)).high

    async def write(self, pin: int, high: bool) -> None:
        await self.link.send(gpio.SET_GPIO(levels={pin: high}))

    async def report_edges(self, pin: int) -> None:
        config = (await _read_config(self.link)).get(pin)
        if config is None:
            raise ValueError(f"{self.link.model} has no pin {pin}")
        is_input = config.function is PinFunction.INPUT
        if config.enabled and (not is_input or config.action in _SCANS):
            job = config.action if is_input else config.function
            raise ValueError(
                f"pin {pin} is configured as {job.name}; make it an input that notifies first"
            )
        if config != BOTH_EDGES or f"pin {pin}" not in self.link.desired.values:
            await _configure(self.link, {pin: BOTH_EDGES})
        if not _notifies(config):
            self.forget(pin)

    async def is_reported(self, pin: int, high: bool) -> bool:
        config = (await _read_config(self.link)).get(pin)
        edge = Edge.RISING if high else Edge.FALLING
        return config is not None and _notifies(config) and config.edge in (edge, Edge.BOTH)


class Gpio(BasePins):
    """`reader.gpio`: the reader's pins and sensors. Pins are numbered from 0.

    A pin must be configured as an output before it is driven, and reads as low until it is enabled.
    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        super().__init__(link)
        self._link = link

    @property
    def _stream_selects(self) -> bool:
        """Whether the open stream suspends triggers, and so has to start anew after a change."""
        stream = self._link.radio.stream
        return bool(stream and isinstance(stream.job, InventoryJob) and stream.job.selects)

    async def get_config(self) -> dict[int, PinConfig]:
        """Return the configuration of every pin that the reader has (0x0F)."""
        return await self._pins.run(lambda: _read_config(self._link))

    @typed
    async def configure(self, pins: Mapping[int, PinConfig]) -> None:
        """Configure these pins and leave the others (0x0F). It is restored after a reconnect.

        Raises `UnsupportedError` if an input is to set off a scan or an inventory on NUR2, which
        would take the setting and do nothing. No pin is changed then.
        """
        chosen = {_pin(pin): gpio.checked_pin(config) for pin, config in pins.items()}
        if not chosen:
            raise ValueError("pins must not be empty")
        link = self._link
        async with link.operation(needs_radio=self._stream_selects):
            self._require_actions(c for c in chosen.values() if c.function is PinFunction.INPUT)
            await _configure(link, chosen)
            for pin, config in chosen.items():
                if not (config.enabled and config.function is PinFunction.OUTPUT):
                    self._pins.release(pin)
                if _notifies(config):
                    await self._pins.track(pin)
                else:
                    self._pins.forget(pin)

    @typed
    async def state(self, pin: int) -> PinState:
        """Return a pin's function and level (0x10)."""
        _pin(pin)
        return await self._pins.run(lambda: _read_state(self._link, pin))

    async def get_sensors(self) -> dict[Sensor, SensorConfig]:
        """Return the configuration of a table reader's tap and light sensors (0x12)."""
        link = self._link
        sensors = await link.call(gpio.GET_SENSORS()) | link.triggers.suspended["sensors"]
        return {Sensor(number): config for number, config in sensors.items()}

    @typed
    async def configure_sensors(self, sensors: Mapping[Sensor, SensorConfig]) -> None:
        """Configure these sensors (0x12). It is restored after a reconnect."""
        chosen = {
            check.member("sensor", n, Sensor): gpio.checked_sensor(c) for n, c in sensors.items()
        }
        if not chosen:
            raise ValueError("sensors must not be empty")
        link, request = self._link, gpio.SET_SENSORS(sensors=chosen)
        async with link.operation(needs_radio=self._stream_selects):
            await link.send(request)
            link.desired.remember(f"sensors {sorted(chosen)}", Resend(request))

    def _require_actions(self, configs: Iterable[PinConfig]) -> None:
        if generation_of(self._link.capabilities) is not Generation.NUR2:
            return
        for config in configs:
            if config.enabled and config.action > TriggerAction.NOTIFY:
                raise UnsupportedError(
                    f"{self._link.model} ignores the trigger action {config.action.name}; "
                    "use NOTIFY, and start the inventory when InputChanged arrives"
                )
