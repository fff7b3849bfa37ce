"""The state of a simulated NUR module, and the table of its command handlers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import Any, TypeAlias

from nur_async.gen2 import Select, TagRead
from nur_async.sim.field import Echo, echoes
from nur_async.sim.nur.models import Model, factory_setup, region_info
from nur_async.wire.nur.command import Command
from nur_async.wire.nur.diagnostics import DiagnosticsConfig, DiagnosticsFlag
from nur_async.wire.nur.gpio import PinConfig, PinFunction, SensorConfig, TriggerAction
from nur_async.wire.nur.layout import Fields, set_bits
from nur_async.wire.nur.network import NetworkSettings
from nur_async.wire.nur.rf import HopTable
from nur_async.wire.nur.setup import BAUD_RATES, Region, RssiRange
from nur_async.wire.nur.status import Status

_NOWHERE = IPv4Address(0)
_EXAMPLE_ADDRESS = IPv4Address("192.0.2.10")


class Refusal(Exception):
    """Raised by a handler to answer with a failure status."""

    def __init__(self, status: int, *detail: int, after: float = 0.0) -> None:
        super().__init__(status)
        self.status, self.detail = status, bytes(detail)
        self.after = after
        """Seconds for which the reader tries before it answers."""


@dataclass(frozen=True)
class Encoded:
    """A handler's answer that is already bytes, with the header flags that go with it."""

    payload: bytes
    flags: int = 0


def _factory_network() -> NetworkSettings:
    mask, mac = IPv4Address("255.255.255.0"), bytes.fromhex("020000000001")
    return NetworkSettings(
        "simulator",
        mask,
        _NOWHERE,
        False,
        _NOWHERE,
        4333,
        False,
        _NOWHERE,
        0,
        _EXAMPLE_ADDRESS,
        mac,
        1,
    )


@dataclass
class Flash:
    """What survives a restart."""

    setup: Fields
    pins: dict[int, PinConfig]
    sensors: dict[int, SensorConfig]
    baud_rate: int = BAUD_RATES[0]
    tuned: frozenset[int] = frozenset()
    scratch: bytearray = field(default_factory=lambda: bytearray(b"\xff" * 512))
    network: NetworkSettings = field(default_factory=_factory_network)

    @classmethod
    def from_factory(cls, model: Model) -> "Flash":
        return cls(
            factory_setup(model),
            dict.fromkeys(range(model.gpios), PinConfig(PinFunction.INPUT, enabled=False)),
            dict.fromkeys(range(model.sensors), SensorConfig(TriggerAction.NONE, enabled=False)),
        )


class Module:
    """What a restart loses."""

    def __init__(self, simulator: Any, model: Model, flash: Flash) -> None:
        self.sim, self.model, self.flash = simulator, model, flash
        self.load_stored()
        self.baud_rate = flash.baud_rate
        self.tuned = flash.tuned
        self.outputs: dict[int, bool] = {}
        self.hop_table: HopTable | None = None
        self.held_channel: int | None = None
        self.channel = 0
        self.carrier = False
        self.carrier_until: float | None = None
        self.inventory_read: Fields = {"on": False, "kind": 0, "bank": 0, "address": 0, "words": 0}
        self.buffer: dict[tuple[bytes, bytes | None], TagRead] = {}
        self.last_extended: Fields | None = None
        self.enumerated: list[bytes] = []
        self.activity: str | None = None
        self.diagnostics = DiagnosticsConfig(DiagnosticsFlag(0), 0)
        self.counters: Counter[str] = Counter()
        self.started_at: float | None = None

    def load_stored(self) -> None:
        self.setup = dict(self.flash.setup)
        self.pins = dict(self.flash.pins)
        self.sensors = dict(self.flash.sensors)

    def start(self, activity: str, each_round: Callable[[], None]) -> None:
        """Begin a continuous operation. It replaces any other."""

        def run() -> None:
            if not self.sim._awaits_ack:
                each_round()

        self.activity = activity
        self.sim._every("round", lambda: self.sim.interval, run)

    def stop(self, activity: str | None = None, *, asked: bool = True) -> None:
        if activity in (None, self.activity) and not (asked and self.sim.faults.ignore_stop):
            self.activity = None
            self.sim._stop("round")

    def now(self) -> float:
        now: float = self.sim._now()
        return now

    def notify(self, kind: Any, value: Any, status: int = 0) -> None:
        self.sim._notify(kind, value, status)

    def require_radio(self) -> None:
        """Refuse a command that needs the air while the radio cannot transmit."""
        self.require_idle()

    def require_idle(self) -> None:
        if self.activity or self.carrier:
            raise Refusal(Status.NOT_READY)

    def power_dbm(self, antenna: int | None = None) -> int:
        levels = self.setup.get("antenna_power_ex")
        level: int = self.setup["tx_level"]
        if levels and antenna is not None and levels[antenna] >= 0:
            level = levels[antenna]
        limits = self.model.capabilities
        return limits.max_power_dbm - level * limits.power_step_db

    def reached(
        self, select: Select | None = None, rssi: RssiRange | None = None, antenna: int = -1
    ) -> list[Echo]:
        selected = self.setup["selected_antenna"] if antenna < 0 else antenna
        antennas = set_bits(self.setup["antenna_mask"]) if selected < 0 else (selected,)
        found = echoes(self.sim.field, {a: self.power_dbm(a) for a in antennas}, select)
        if rssi and any(rssi):
            return [e for e in found if (rssi.min_dbm or -128) <= e.rssi <= rssi.max_dbm]
        return found

    def frequencies_khz(self) -> tuple[int, ...]:
        if self.setup["region"] is Region.CUSTOM and self.hop_table:
            return self.hop_table.frequencies_khz
        plan = region_info(self.setup["region"])
        steps = range(plan.channel_count)
        return tuple(plan.base_frequency_khz + n * plan.channel_spacing_khz for n in steps)


Handlers: TypeAlias = dict[Command[Any], Callable[[Module, Fields], Any]]
"""A handler gets the request's fields, and returns what the response layout builds from."""


def scaled(rssi: int) -> int:
    return max(0, min(100, round((rssi + 85) * 1.75)))


def sighting(echo: Echo) -> Fields:
    tag = echo.tag
    epc = bytes(len(tag.epc)) if tag.read_protected else tag.epc
    return {"rssi": echo.rssi, "scaled_rssi": scaled(echo.rssi), "antenna": tag.antenna, "epc": epc}


def mask_of(fields: Fields, bad_bank: int, bad_mask: int, invert: bool = False) -> Select:
    """The selection in a request, refused with the detail bytes that its command uses."""
    if fields["bank"] not in (1, 2, 3):
        raise Refusal(Status.BAD_PARAMETER, bad_bank)
    if not fields["bits"]:
        raise Refusal(Status.BAD_PARAMETER, bad_mask)
    place = fields["bank"], fields["bit_address"]
    return Select(*place, fields["mask"], bits=fields["bits"], invert=invert)
