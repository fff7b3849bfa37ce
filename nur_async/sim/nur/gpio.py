"""Pins, sensors, and what they set off."""

from nur_async.sim.nur.inventory import start_triggered_inventory
from nur_async.sim.nur.module import Handlers, Module, Refusal, sighting
from nur_async.wire.nur import gpio, notifications
from nur_async.wire.nur.gpio import (
    Edge,
    PinConfig,
    PinFunction,
    PinState,
    SensorConfig,
    TriggerAction,
)
from nur_async.wire.nur.layout import Fields, set_bits
from nur_async.wire.nur.status import Status


def input_changed(module: Module, pin: int, high: bool) -> None:
    config = module.pins[pin]
    listening = config.enabled and config.function is PinFunction.INPUT
    if listening and config.edge in (Edge.BOTH, Edge.RISING if high else Edge.FALLING):
        _trigger(module, pin, high, config.action)


def sensor_fired(module: Module, sensor: int, high: bool) -> None:
    if module.sensors[sensor].enabled:
        _trigger(module, notifications.SENSOR_SOURCE | sensor, high, module.sensors[sensor].action)


def _trigger(module: Module, source: int, high: bool, action: TriggerAction) -> None:
    if action is TriggerAction.NOTIFY:
        module.notify(notifications.IO_CHANGE, {"source": source, "high": high})
    elif module.activity:
        return
    elif action is TriggerAction.SCAN_SINGLE:
        found = module.reached()
        body = {"source": source, "tag": sighting(found[0]) if found else None}
        module.notify(notifications.TRIGGERED_READ, body, 0 if found else Status.NO_TAG)
    elif action is TriggerAction.INVENTORY:
        start_triggered_inventory(module)


def level(module: Module, pin: int) -> bool:
    config = module.pins[pin]
    if not config.enabled:
        return False
    if config.function is PinFunction.RF_ON_INDICATOR:
        return bool(module.sim.transmitting)
    levels = module.sim._inputs if config.function is PinFunction.INPUT else module.outputs
    return levels.get(pin, False)


def configure(module: Module, request: Fields) -> dict[int, PinConfig]:
    if "pins" in request:
        try:
            pins = {pin: gpio.checked_pin(config) for pin, config in request["pins"].items()}
        except ValueError:
            raise Refusal(Status.BAD_PARAMETER) from None
        if not pins or pins.keys() - module.pins:
            raise Refusal(Status.BAD_PARAMETER)
        module.pins.update(pins)
    return module.pins


def get(module: Module, request: Fields) -> dict[int, PinState]:
    if request["mask"] >> module.model.gpios:
        raise Refusal(Status.BAD_PARAMETER)
    return {
        pin: PinState(pin, module.pins[pin].enabled, module.pins[pin].function, level(module, pin))
        for pin in set_bits(request["mask"])
    }


def set_levels(module: Module, request: Fields) -> dict[int, Fields]:
    outputs = [p for p, c in module.pins.items() if c.enabled and c.function is PinFunction.OUTPUT]
    if not request["levels"] or request["levels"].keys() - outputs:
        raise Refusal(Status.BAD_PARAMETER)
    module.outputs.update(request["levels"])
    return {pin: {"pin": pin, "high": level(module, pin)} for pin in outputs}


def sensors(module: Module, request: Fields) -> dict[int, SensorConfig]:
    changes = request.get("sensors", {})
    if changes.keys() - module.sensors or any(
        c.action > max(TriggerAction) for c in changes.values()
    ):
        raise Refusal(Status.BAD_PARAMETER)
    module.sensors.update(changes)
    return module.sensors


HANDLERS: Handlers = {
    gpio.GET_GPIO_CONFIG: configure,
    gpio.SET_GPIO_CONFIG: configure,
    gpio.GET_GPIO: get,
    gpio.SET_GPIO: set_levels,
    gpio.GET_SENSORS: sensors,
    gpio.SET_SENSORS: sensors,
}
