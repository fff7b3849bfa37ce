"""Pins, sensors, and what they set off."""

from nur_async.drivers.nur.wire import gpio, notifications
from nur_async.drivers.nur.wire.capabilities import Generation, counts_pins_from_one
from nur_async.drivers.nur.wire.gpio import (
    Edge,
    PinConfig,
    PinFunction,
    PinState,
    SensorConfig,
    TriggerAction,
)
from nur_async.drivers.nur.wire.layout import Fields, set_bits
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.inventory import scan
from nur_async.sim.nur.module import (
    Handlers,
    MalformedHandlers,
    Module,
    Refusal,
    Reinterpreted,
    sighting,
)
from nur_async.sim.nur.program import Steps
from nur_async.sim.nur.streams import start_triggered_inventory


def input_changed(module: Module, pin: int, high: bool) -> None:
    config = module.pins[pin]
    listening = config.enabled and config.function is PinFunction.INPUT
    if listening and config.edge in (Edge.BOTH, Edge.RISING if high else Edge.FALLING):
        first_pin = 1 if counts_pins_from_one(module.model.capabilities) else 0
        _trigger(module, first_pin + pin, high, config.action)


def sensor_fired(module: Module, sensor: int, high: bool) -> None:
    if module.sensors[sensor].enabled:
        _trigger(module, notifications.SENSOR_SOURCE | sensor, high, module.sensors[sensor].action)


def _trigger(module: Module, source: int, high: bool, action: TriggerAction) -> None:
    def scan_once() -> Steps[None]:
        response = yield from scan(module)
        module.stop("scan", asked=False)
        body = {"source": source, "tag": sighting(response) if response else None}
        module.notify(notifications.TRIGGERED_READ, body, Status.OK if response else Status.NO_TAG)

    if action is TriggerAction.NOTIFY:
        module.notify(notifications.IO_CHANGE, {"source": source, "high": high})
    elif module.model.generation is Generation.NUR2:
        return  # it takes the other two actions, and does nothing
    elif action is TriggerAction.SCAN_SINGLE:
        module.start("scan", scan_once)
    elif action is TriggerAction.INVENTORY:
        start_triggered_inventory(module)


def level(module: Module, pin: int) -> bool:
    config = module.pins[pin]
    if not config.enabled:
        return False
    if config.function is PinFunction.RF_ON_INDICATOR:
        return module.transmitting
    levels = module.board.inputs if config.function is PinFunction.INPUT else module.outputs
    return levels.get(pin, False)


def configure(module: Module, request: Fields) -> dict[int, PinConfig]:
    """Configure pins. The firmware keeps any function, edge and action, even meaningless ones."""
    if "pins" not in request:
        return module.pins
    pins = request["pins"]
    if pins and not pins.keys() & module.pins:
        raise Refusal(Status.BAD_PARAMETER)
    if pins.keys() - module.pins or not (pins or module.model.modern):
        raise Refusal(Status.BAD_LENGTH)
    module.pins.update(pins)
    return module.pins


def _without_absent_pins(module: Module, payload: bytes) -> Reinterpreted:
    """Drop the pins that the module lacks, for which the firmware expects no values."""
    if not payload:
        raise Refusal(Status.BAD_LENGTH)
    return Reinterpreted(bytes([payload[0] & (1 << module.model.gpios) - 1]) + payload[1:])


def _malformed_configuration(module: Module, payload: bytes) -> Reinterpreted:
    known = _without_absent_pins(module, payload)
    if not known.payload[0]:
        raise Refusal(Status.BAD_PARAMETER)
    return known


def get(module: Module, request: Fields) -> dict[int, PinState]:
    if not (pins := [pin for pin in set_bits(request["mask"]) if pin in module.pins]):
        raise Refusal(Status.BAD_PARAMETER)
    return {
        pin: PinState(pin, module.pins[pin].enabled, module.pins[pin].function, level(module, pin))
        for pin in pins
    }


def set_levels(module: Module, request: Fields) -> dict[int, Fields]:
    levels = request["levels"]
    if levels.keys() - module.pins or not (levels or module.model.modern):
        raise Refusal(Status.BAD_LENGTH)
    outputs = [p for p, c in module.pins.items() if c.enabled and c.function is PinFunction.OUTPUT]
    if not levels or levels.keys() - outputs:
        raise Refusal(Status.BAD_PARAMETER)
    module.outputs.update(levels)
    return {pin: {"pin": pin, "high": high} for pin, high in levels.items()}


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
MALFORMED_HANDLERS: MalformedHandlers = {
    gpio.SET_GPIO_CONFIG.code: _malformed_configuration,
    gpio.SET_GPIO.code: _without_absent_pins,
}
