"""GPIO pins and the table reader's sensors. Both are numbered from 0."""

from dataclasses import dataclass

import construct as c

from nur_async import _checks as check
from nur_async._checks import OpenEnum
from nur_async.drivers.nur.wire.command import Command, between
from nur_async.drivers.nur.wire.layout import FLAG, U8, Trailing, per_bit, record, typed

LAST_PIN = 7


class PinFunction(OpenEnum):
    """What a pin does: the host's input or output, or a signal that the reader drives."""

    OUTPUT = 0
    INPUT = 1
    RF_ON_INDICATOR = 2
    READ_INDICATOR = 3
    BEEPER = 4
    ANTENNA_1_CONTROL = 5
    ANTENNA_2_CONTROL = 6


class Edge(OpenEnum):
    """Which change of an input sets off its action."""

    FALLING = 0
    RISING = 1
    BOTH = 2


class TriggerAction(OpenEnum):
    """What an input or a sensor sets off. The result arrives in `reader.notifications()`."""

    NONE = 0
    NOTIFY = 1
    SCAN_SINGLE = 2
    INVENTORY = 3


class Sensor(OpenEnum):
    """A sensor that some readers have built in."""

    TAP = 0
    LIGHT = 1


@dataclass(frozen=True)
class PinConfig:
    """What a pin is for. `edge` and `action` matter for an input."""

    function: PinFunction
    edge: Edge = Edge.FALLING
    action: TriggerAction = TriggerAction.NONE
    enabled: bool = True


@dataclass(frozen=True)
class SensorConfig:
    """What the reader does when a sensor fires."""

    action: TriggerAction = TriggerAction.NOTIFY
    enabled: bool = True


@dataclass(frozen=True)
class PinState:
    """A pin's function and its level now."""

    pin: int
    enabled: bool
    function: PinFunction
    high: bool


def checked_pin(config: PinConfig) -> PinConfig:
    return PinConfig(
        check.member("function", config.function, PinFunction),
        check.member("edge", config.edge, Edge),
        check.member("action", config.action, TriggerAction),
        bool(config.enabled),
    )


def checked_sensor(config: SensorConfig) -> SensorConfig:
    return SensorConfig(check.member("action", config.action, TriggerAction), bool(config.enabled))


_FUNCTION = "function" / typed(U8, PinFunction)
_ACTION = "action" / typed(U8, TriggerAction)
_PINS = per_bit(record(PinConfig, "enabled" / FLAG, _FUNCTION, "edge" / typed(U8, Edge), _ACTION))
_SENSORS = per_bit(record(SensorConfig, "enabled" / FLAG, _ACTION))

GET_GPIO_CONFIG: Command[dict[int, PinConfig]] = Command("get_gpio_config", 0x0F, response=_PINS)
SET_GPIO_CONFIG: Command[dict[int, PinConfig] | None] = Command(
    "set_gpio_config", 0x0F, c.Struct("pins" / _PINS), Trailing(_PINS)
)
GET_GPIO: Command[dict[int, PinState]] = Command(
    "get_gpio",
    0x10,
    c.Struct("mask" / U8),
    per_bit(record(PinState, "pin" / U8, "enabled" / FLAG, _FUNCTION, "high" / FLAG)),
    limits={"mask": between(1, 0xFF)},
)
SET_GPIO: Command[object] = Command(
    "set_gpio",
    0x11,
    c.Struct("levels" / per_bit(FLAG)),
    Trailing(per_bit(c.Struct("pin" / U8, "high" / FLAG))),
    explain=lambda _: "configure the pin as an output first",
)
GET_SENSORS: Command[dict[int, SensorConfig]] = Command("get_sensors", 0x12, response=_SENSORS)
SET_SENSORS: Command[dict[int, SensorConfig] | None] = Command(
    "set_sensors", 0x12, c.Struct("sensors" / _SENSORS), Trailing(_SENSORS)
)
