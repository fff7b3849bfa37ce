"""The commands of a simulated handheld's controller."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from nur_async.drivers.nur.wire import accessory
from nur_async.drivers.nur.wire.accessory import AccessoryHardware, AccessorySensor
from nur_async.drivers.nur.wire.accessory_events import AccessoryEvent
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.handheld import Controller
from nur_async.sim.nur.module import Handlers, MalformedHandlers, Module, Refusal, refuse_with


def _require(handheld: Controller, part: AccessoryHardware) -> None:
    if part not in handheld.config.hardware:
        raise Refusal(Status.WRONG_HARDWARE)


def _set_config(handheld: Controller, request: Fields) -> None:
    handheld.config = replace(request["config"], hardware=handheld.config.hardware)


def _set_led(handheld: Controller, request: Fields) -> None:
    handheld.led = request["mode"]


def _beep(handheld: Controller, request: Fields) -> None:
    handheld.beeps += 1


def _vibrate(handheld: Controller, request: Fields) -> None:
    _require(handheld, AccessoryHardware.VIBRATOR)
    if request["times"] * request["duration_ms"] > accessory.MAX_VIBRATION_MS:
        raise Refusal(Status.BAD_PARAMETER)
    handheld.vibrations += request["times"]


def _charging(handheld: Controller, request: Fields) -> bool:
    _require(handheld, AccessoryHardware.WIRELESS_CHARGING)
    handheld.wireless_charging = bool(request.get("on", handheld.wireless_charging))
    return handheld.wireless_charging


def _imager(handheld: Controller, request: Fields) -> bytes:
    _require(handheld, AccessoryHardware.IMAGER)
    return b""


def _aim(handheld: Controller, request: Fields) -> None:
    _require(handheld, AccessoryHardware.IMAGER)
    handheld.aiming = request["on"]


def _forget_pairings(handheld: Controller, request: Fields) -> None:
    handheld.pairings = 0


def _set_format(handheld: Controller, request: Fields) -> None:
    handheld.keyboard_formats[request["which"]] = request["text"]


def _list_sensors(handheld: Controller, request: Fields) -> list[AccessorySensor]:
    if handheld.config.hardware & (AccessoryHardware.EXA31 | AccessoryHardware.EXA51):
        handheld.config = replace(handheld.config, name="\x13")  # as before firmware 2.3.4
    return list(handheld.sensors.values())


def _sensor(handheld: Controller, request: Fields) -> AccessorySensor:
    if request["source"] not in handheld.sensors:
        raise Refusal(Status.BAD_PARAMETER)
    return handheld.sensors[request["source"]]


def _set_sensor(handheld: Controller, request: Fields) -> None:
    handheld.sensors[request["source"]] = replace(_sensor(handheld, request), mode=request["mode"])


def _filter(handheld: Controller, request: Fields) -> accessory.SensorFilter:
    source = _sensor(handheld, request).source
    handheld.filters[source] = request.get("filter", handheld.filters[source])
    return handheld.filters[source]


def _read_sensor(handheld: Controller, request: Fields) -> AccessoryEvent:
    return handheld.measure(_sensor(handheld, request).source)


_OF_THE_CONTROLLER: dict[Command[Any], Callable[[Controller, Fields], Any]] = {
    accessory.GET_VERSION: lambda handheld, _: handheld.version,
    accessory.GET_MODEL: lambda handheld, _: handheld.model,
    accessory.GET_CONNECTION: lambda handheld, _: "USB",
    accessory.GET_HEALTH: lambda handheld, _: {"NUR": "OK", "BATTERY": "OK"},
    accessory.GET_BATTERY: lambda handheld, _: handheld.battery,
    accessory.GET_VOLTAGE: lambda handheld, _: handheld.battery.voltage_mv or 0,
    accessory.GET_CONFIG: lambda handheld, _: handheld.config,
    accessory.SET_CONFIG: _set_config,
    accessory.READ_BARCODE: lambda handheld, r: handheld.begin_read(r["timeout_ms"] / 1000),
    accessory.SET_LED: _set_led,
    accessory.BEEP: _beep,
    accessory.VIBRATE: _vibrate,
    accessory.GET_CHARGING: _charging,
    accessory.SET_CHARGING: _charging,
    accessory.TRIGGER_IMAGER: _imager,
    accessory.CANCEL_IMAGER: _imager,
    accessory.IMAGER_COMMAND: _imager,
    accessory.POWER_IMAGER: _imager,
    accessory.AIM_IMAGER: _aim,
    accessory.FORGET_PAIRINGS: _forget_pairings,
    accessory.GET_KEYBOARD_FORMAT: lambda handheld, r: handheld.keyboard_formats.get(
        r["which"], ""
    ),
    accessory.SET_KEYBOARD_FORMAT: _set_format,
    accessory.LIST_SENSORS: _list_sensors,
    accessory.GET_SENSOR: _sensor,
    accessory.SET_SENSOR: _set_sensor,
    accessory.GET_FILTER: _filter,
    accessory.SET_FILTER: _filter,
    accessory.READ_SENSOR: _read_sensor,
    accessory.SET_SENSOR_SETTINGS: _sensor,
}


def _handler(command: Command[Any]) -> Callable[[Module, Fields], Any]:
    def handle(module: Module, request: Fields) -> Any:
        assert module.board.handheld  # any other model lacks the opcode
        if command.violations(request):
            raise Refusal(Status.BAD_PARAMETER)
        return _OF_THE_CONTROLLER[command](module.board.handheld, request)

    return handle


def _restart(module: Module, request: Fields) -> None:
    module.restarting = True


def _leave(module: Module, request: Fields) -> None:
    module.leaving = True


HANDLERS: Handlers = {
    **{command: _handler(command) for command in _OF_THE_CONTROLLER},
    accessory.RESTART: _restart,
    accessory.RESTART_TO_UPDATE: _leave,
    accessory.POWER_OFF: _leave,
}
MALFORMED_HANDLERS: MalformedHandlers = {accessory.CODE: refuse_with(Status.BAD_PARAMETER)}
