"""The models of the simulated AT reader, its state, and the parsing that its commands share."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from nur_async.gen2 import Select
from nur_async.sim.tag import SimTag

INVENTORY_DEFAULTS = ("0", "1", "0", "0", "0", "ALL", "DUAL", "-100")
BAD_VALUE = "Invalid argument"


class Model(NamedTuple):
    name: str
    firmware: str
    max_power_dbm: int
    ports: int = 1
    inputs: int = 0
    outputs: int = 0
    regions: tuple[str, ...] = ("ETSI", "ETSI_HIGH", "FCC", "CHINA")
    inventory_fields: int = 8
    has_beeper: bool = False
    is_recent: bool = True
    """It takes a TID's size in `AT+INVS` and `AT+BLCK`, and reports failures as `+ERR`."""


def _desk(name: str, firmware: str, region: str, has_beeper: bool) -> Model:
    return Model(name, firmware, 9, 1, 0, 0, (region,), 7, has_beeper, is_recent=False)


MODELS = {
    "pulsar-lr": Model("PULSAR_LR", "0106", 30, ports=4, inputs=2, outputs=4),
    "plrm": Model("PLRM", "0113", 30, ports=4, outputs=4),
    "deskid-v2": _desk("DeskID_UHF_v2_E", "0105", "ETSI", has_beeper=True),
    "deskid-v2-fcc": _desk("DeskID_UHF_v2_F", "0106", "FCC", has_beeper=True),
    "qrg2": _desk("QRG2_ETSI", "0110", "ETSI", has_beeper=False),
    "qrg2-fcc": _desk("QRG2_FCC", "0109", "FCC", has_beeper=False),
    "dwarfg2-v2": Model("DwarfG2_v2", "0104", 21, inputs=2, outputs=4),
    "dwarfg2-mini-v2": Model("DwarfG2-Mini_v2", "0105", 9, inputs=2, outputs=4),
    "dwarfg2-xr-v2": Model("DwarfG2_XR_v2", "0104", 27, inputs=2, outputs=4),
}


class Refusal(Exception):
    """Raised by a command to end in `ERROR`, after its message if it has one."""


class Arguments:
    """A command's fields, taken from left to right. Bad syntax gives a bare `ERROR`."""

    def __init__(self, text: str) -> None:
        self.left = [field.strip() for field in text.split(",")] if text else []

    def take(self, *allowed: str) -> str:
        if not self.left:
            raise Refusal
        word = self.left.pop(0).upper()
        if allowed and word not in allowed:
            raise Refusal(BAD_VALUE)
        return word

    def number(self, allowed: Collection[int] = range(2**16)) -> int:
        if not re.fullmatch(r"-?[0-9]+", word := self.take()):
            raise Refusal
        if int(word) not in allowed:
            raise Refusal(BAD_VALUE)
        return int(word)

    def numbers(self, allowed: Collection[int]) -> list[int]:
        return [self.number(allowed) for _ in range(len(self.left) or 1)]

    def digits(self) -> str:
        if not re.fullmatch(r"[0-9A-F]+", word := self.take()):
            raise Refusal
        return word

    def octets(self) -> bytes:
        if len(digits := self.digits()) % 2:
            raise Refusal
        return bytes.fromhex(digits)

    def password(self, may_be_empty: bool = False) -> int | None:
        if may_be_empty and self.left[:1] == [""]:
            self.take()
            return None
        if len(data := self.octets()) != 4:
            raise Refusal(BAD_VALUE)
        return int.from_bytes(data)

    def end(self) -> None:
        if self.left:
            raise Refusal


@dataclass
class State:
    """What a reset loses. Nobody has published what a real reader keeps, so this one keeps none."""

    model: Model
    inventory: list[str]
    echo: bool
    region: str
    powers: list[int]
    multiplexers: list[int] = field(default_factory=lambda: [0, 0, 0, 0])
    antenna: int = 1
    sequence: list[int] = field(default_factory=lambda: [1])
    """As `AT+MUX` gave it."""
    q: list[int] = field(default_factory=lambda: [4, 2, 15])
    session: str = "AUTO"
    rf_mode: int = 223
    channel_mask: int = 0
    impinj: list[int] = field(default_factory=lambda: [0, 0])
    mask: Select | None = None
    mask_fields: str = "OFF"
    details: dict[str, str] = field(default_factory=dict)
    """The keys of `AT+IST` that have been set."""
    outputs: dict[int, bool] = field(default_factory=dict)
    input_events: int = 0
    heartbeat: int = 0
    high_on_tag: list[int] = field(default_factory=list)
    reported: set[SimTag] = field(default_factory=set)
    """The tags that the present stream has reported."""

    @property
    def antennas(self) -> int:
        return sum(max(size, 1) for size in self.multiplexers) if self.model.ports > 1 else 1

    @property
    def antennas_in_turn(self) -> list[int]:
        return self.sequence if len(self.sequence) > 1 else list(range(1, self.sequence[0] + 1))

    def inventory_field(self, place: int) -> str:
        return (*self.inventory, *INVENTORY_DEFAULTS[len(self.inventory) :])[place]

    def set_multiplexers(self, sizes: list[int]) -> None:
        self.multiplexers = sizes
        self.powers = (self.powers + self.powers[-1:] * self.antennas)[: self.antennas]
        if max(self.antenna, *self.sequence) > self.antennas:
            self.antenna, self.sequence = 1, [1]


def require(has_it: object) -> None:
    """Refuse as a model does that lacks the command."""
    if not has_it:
        raise Refusal
