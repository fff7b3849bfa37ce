"""The state of a simulated metraTec reader, and the parsing that its instructions share."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field

from nur_async.drivers.metratec.wire.replies import model_named
from nur_async.gen2 import Select
from nur_async.sim.tag import SimTag

SLOTS = 8
NAMES = {
    "pulsar-mx": "PULSAR_MX",
    "deskid": "DESKID_UHF",
    "dwarfg2": "DWARFG2",
    "dwarfg2-mini": "DwarfG2_Mini",
}
FIRMWARES = {"2.1": "0201", "3.15": "0315"}
OK = ["OK!"]


class Refusal(Exception):
    """Raised by an instruction to answer with an error code."""


class Words:
    """An instruction's parameters, taken from left to right."""

    def __init__(self, words: list[str]) -> None:
        self.left = list(words)

    def take(self, *allowed: str) -> str:
        if not self.left or (allowed and self.left[0] not in allowed):
            raise Refusal("UPA")
        return self.left.pop(0)

    def flag(self, word: str) -> bool:
        return self.left[:1] == [word] and bool(self.take())

    def switch(self) -> bool:
        return self.take("ON", "OFF") == "ON"

    def decimal(self, allowed: Collection[int]) -> int:
        if not re.fullmatch(r"-?[0-9]+", word := self.take()):
            raise Refusal("EDX")
        return _within(int(word), allowed)

    def digits(self) -> str:
        if not re.fullmatch(r"[0-9A-F]+", word := self.take()):
            raise Refusal("EHX")
        return word

    def hex(self, allowed: Collection[int] = range(2**32)) -> int:
        return _within(int(self.digits(), 16), allowed)

    def password(self) -> int:
        if len(word := self.digits()) != 8:
            raise Refusal("WDL")
        return int(word, 16)

    def end(self) -> None:
        if self.left:
            raise Refusal("UPA")


def _within(value: int, allowed: Collection[int]) -> int:
    if value not in allowed:
        raise Refusal("NOR")
    return value


@dataclass
class Eeprom:
    """What survives a reset."""

    profiles: dict[int, dict[str, int]] = field(default_factory=dict)
    access_passwords: dict[int, int] = field(default_factory=dict)
    kill_passwords: dict[int, int] = field(default_factory=dict)


class State:
    """What a reset loses."""

    def __init__(self, name: str, firmware: str, eeprom: Eeprom) -> None:
        model = model_named(name)
        assert model
        self.name, self.firmware, self.model, self.eeprom = name, firmware, model, eeprom
        self.is_new = firmware >= "0300"
        self.has_pins = name not in ("DESKID_UHF", "DwarfG2_Mini")
        self.has_rssi = name != "DwarfG2_Mini"
        self.checks_antenna = name == "PULSAR_MX"
        self.q, self.retries = (6, 3) if name == "PULSAR_MX" else (4, 2)
        self.profiles = [self.default_profile(slot) for slot in range(SLOTS)]
        self.tag_timeout_ms = model.tag_timeout_ms
        self.verbosity = 1
        self.crc = self.end_of_frame = self.asleep = self.field_on = False
        self.with_epc = self.with_rssi = self.antenna_report = False
        self.save_power = model.saves_power
        self.region: str | None = None
        self.mask: Select | None = None
        self.access_password: int | None = None
        self.kill_password = 0
        self.antenna = self.next_antenna = self.multiplexed = 0
        self.outputs: dict[int, bool] = {}
        self.pin_commands: dict[int, str] = {}
        self.pin_edges: dict[int, str] = {}
        # What tags remember only while they have power.
        self.reported: set[SimTag] = set()
        self.stale_crc: set[SimTag] = set()

    def default_profile(self, slot: int) -> dict[str, int]:
        switches = {"PRO": int(slot == 0), "DMG": 0, "MIA": 0, "SSU": 1, "PAS": 0}
        timing = {"MIL": 3, "TAR": 1, "LKF": 12, "TRC": 667, "NRW": 11, "RWT": 1}
        levels = {"LPF": 4, "HPF": 0, "PWR": self.model.max_power_dbm, "DHS": 0, "RXG": -2}
        return switches | timing | levels

    def active_slots(self) -> list[int]:
        return [slot for slot, profile in enumerate(self.profiles) if profile["PRO"]]

    def switch_field(self, on: bool) -> None:
        if on and not self.region:
            raise Refusal("NSS")
        self.field_on = on
        if not on:
            self.reported.clear()
            self.stale_crc.clear()

    def require_new_firmware(self) -> None:
        if not self.is_new:
            raise Refusal("UCO")

    def require_pins(self) -> None:
        if not self.has_pins:
            raise Refusal("NOS")
