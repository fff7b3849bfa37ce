"""`reader.gpio`: pins and sensors, numbered from 0."""

from collections.abc import Iterable, Mapping

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.drivers.nur.link import NurLink, Resend
from nur_async.drivers.nur.streaming import InventoryJob
from nur_async.drivers.nur.wire import gpio
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.drivers.nur.wire.gpio import PinConfig, PinState, Sensor, SensorConfig
from nur_async.errors import ProtocolError, UnsupportedError

_SCANS = (gpio.TriggerAction.SCAN_SINGLE, gpio.TriggerAction.INVENTORY)


def _pin(pin: int) -> int:
    return check.whole("pin", pin, 0, gpio.LAST_PIN)


@namespace
class Gpio:
    """`reader.gpio`: the reader's pins and sensors. Pins are numbered from 0.

    Cancelling a call is safe, but a request that has been sent may still take effect.
    """

    def __init__(self, link: NurLink) -> None:
        self._link = link

    @property
    def _stream_selects(self) -> bool:
        """Whether the open stream suspends triggers, and so has to start anew after a change."""
        stream = self._link.radio.stream
        return bool(stream and isinstance(stream.job, InventoryJob) and stream.job.selects)

    async def get_config(self) -> dict[int, PinConfig]:
        """Return the configuration of every pin that the reader has."""
        pins = await self._link.call(gpio.GET_GPIO_CONFIG())
        return pins | self._link.triggers.suspended["pins"]

    @typed
    async def configure(self, pins: Mapping[int, PinConfig]) -> None:
        """Configure these pins and leave the others. It is restored after a reconnect.

        Raises `UnsupportedError` if an input is to set off a scan or an inventory on NUR2, which
        would take the setting and do nothing. No pin is changed then.
        """
        chosen = {_pin(pin): gpio.checked_pin(config) for pin, config in pins.items()}
        if not chosen:
            raise ValueError("pins must not be empty")
        link = self._link
        async with link.operation(needs_radio=self._stream_selects):
            self._require_actions(
                c for c in chosen.values() if c.function is gpio.PinFunction.INPUT
            )
            await link.send(gpio.SET_GPIO_CONFIG(pins=chosen))
            for pin, config in chosen.items():
                request = gpio.SET_GPIO_CONFIG(pins={pin: config})
                link.desired.remember(
                    f"pin {pin}", Resend(request, transmits=config.action in _SCANS)
                )

    @typed
    async def state(self, pin: int) -> PinState:
        """Return a pin's function and level."""
        states = await self._link.call(gpio.GET_GPIO(mask=1 << _pin(pin)))
        if pin not in states:
            raise ProtocolError(f"get_gpio: the reply leaves out pin {pin}")
        return states[pin]

    @typed
    async def get(self, pin: int) -> bool:
        """Return whether a pin is high. A pin that is not enabled reads as low."""
        return (await self.state(pin)).high

    @typed
    async def set(self, pin: int, high: bool) -> None:
        """Drive a pin that is configured as an output. The level is not restored after a reboot."""
        await self._link.call(gpio.SET_GPIO(levels={_pin(pin): bool(high)}))

    async def get_sensors(self) -> dict[Sensor, SensorConfig]:
        """Return the configuration of a table reader's tap and light sensors."""
        link = self._link
        sensors = await link.call(gpio.GET_SENSORS()) | link.triggers.suspended["sensors"]
        return {Sensor(number): config for number, config in sensors.items()}

    @typed
    async def configure_sensors(self, sensors: Mapping[Sensor, SensorConfig]) -> None:
        """Configure these sensors. It is restored after a reconnect."""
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
            if config.enabled and config.action > gpio.TriggerAction.NOTIFY:
                raise UnsupportedError(
                    f"{self._link.model} ignores the trigger action {config.action.name}; "
                    "use NOTIFY, and start the inventory when InputChanged arrives"
                )
