"""What outlasts a restart: the flash, and the world around the module."""

from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Protocol

from nur_async.drivers.nur.wire.diagnostics import DiagnosticsConfig, DiagnosticsFlag
from nur_async.drivers.nur.wire.gpio import PinConfig, PinFunction, SensorConfig, TriggerAction
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.network import NetworkSettings
from nur_async.drivers.nur.wire.rf import HopTable
from nur_async.drivers.nur.wire.setup import BAUD_RATES, TWINS
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.faults import Faults
from nur_async.sim.field import TagField
from nur_async.sim.nur.handheld import Controller
from nur_async.sim.nur.models import Model

WRITES_KEPT = 1000
_ROOM_TEMPERATURE_C = 31
_NOWHERE = IPv4Address(0)
_FACTORY_NETWORK = NetworkSettings(
    "simulator",
    IPv4Address("255.255.255.0"),
    _NOWHERE,
    False,
    _NOWHERE,
    4333,
    False,
    _NOWHERE,
    0,
    IPv4Address("192.0.2.10"),
    bytes.fromhex("020000000001"),
    1,
)
_FACTORY_DIAGNOSTICS = DiagnosticsConfig(
    DiagnosticsFlag.REPORT_ON_WARNING | DiagnosticsFlag.ERROR_LOG, interval=10
)
_FACTORY_GEN2X = bytes([0, 0, 0, 1, 3, 2, 3, 0, 1]) + bytes(8)


class SimulatorControls(Protocol):
    """The attributes of `NurSimulator` that a test may change or read at any time."""

    field: TagField
    faults: Faults
    interval: float
    stream_timeout: float
    asks_for_acks: bool
    reports_empty_rounds: bool
    ends_empty_rounds: bool
    serial: str
    bootloader: bool
    beeps: int
    reads_reported: int

    def reboot(self) -> None: ...

    def unplug(self) -> None: ...


def factory_pins(model: Model) -> dict[int, PinConfig]:
    function = PinFunction.OUTPUT if model.modern else PinFunction.INPUT
    return dict.fromkeys(range(model.gpios), PinConfig(function, enabled=False))


def factory_sensors(model: Model) -> dict[int, SensorConfig]:
    return dict.fromkeys(range(model.sensors), SensorConfig(TriggerAction.NONE, enabled=False))


@dataclass
class Flash:
    """Change it through `write`, which keeps count."""

    setup: Fields
    pins: dict[int, PinConfig]
    sensors: dict[int, SensorConfig]
    title: str = _FACTORY_NETWORK.title
    baud_rate: int = BAUD_RATES[0]
    tuned: frozenset[int] = frozenset()
    scratch: bytes = b"\xff" * 512
    network: NetworkSettings = _FACTORY_NETWORK
    diagnostics: DiagnosticsConfig = _FACTORY_DIAGNOSTICS
    hop_table: HopTable | None = None
    gen2x: bytes = _FACTORY_GEN2X
    pages: dict[int, bytes] = field(default_factory=dict)
    """What an update has written of the application."""
    has_application: bool = True
    starts_application: bool = False
    """An update has been validated, so that the next start leaves the bootloader."""
    writes: list[str] = field(default_factory=list)

    def write(self, cause: str, *, always: bool = False, **values: object) -> None:
        """Store values. Like the firmware, skip a write that changes nothing, unless `always`."""
        if always or any(getattr(self, name) != value for name, value in values.items()):
            vars(self).update(values)
            self.writes.append(cause)
            del self.writes[:-WRITES_KEPT]


class Board:
    def __init__(self, model: Model, handheld: Controller | None, is_factory: bool) -> None:
        setup = model.factory_setup()
        setup |= {name: (1 << model.stored_antennas) - 1 for name in TWINS[0] if name in setup}
        self.model, self.handheld = model, handheld
        self.is_factory = is_factory
        self.flash = Flash(setup, factory_pins(model), factory_sensors(model))
        self.inputs: dict[int, bool] = {}
        self.temperature_c = _ROOM_TEMPERATURE_C
        self.bad_antennas: set[int] = set()
        self.radio_faults: set[Status] = set()
        """Those that affect every antenna."""

    def fault_at(self, antenna: int) -> Status:
        at_antenna = Status.BAD_ANTENNA if antenna in self.bad_antennas else Status.OK
        return min(self.radio_faults, default=at_antenna)
