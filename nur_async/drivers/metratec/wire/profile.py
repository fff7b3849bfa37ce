"""The radio profiles of the CFG instruction."""

from collections.abc import Collection
from dataclasses import dataclass, field, fields
from typing import Any, TypedDict

from nur_async import _checks as check
from nur_async.drivers.metratec.wire.commands import on_off
from nur_async.drivers.metratec.wire.replies import expect, parse_number
from nur_async.errors import ProtocolError


def _element(key: str, allowed: Collection[int] | None = None) -> Any:
    return field(default=None, metadata={"key": key, "allowed": allowed})


@dataclass(frozen=True)
class Profile:
    """One of the reader's eight sets of radio parameters. Numbers are the reader's own steps."""

    active: bool | None = _element("PRO")
    mixer_gain: bool | None = _element("DMG")
    mixer_attenuation: bool | None = _element("MIA")
    fast_settling: bool | None = _element("SSU")
    pr_ask: bool | None = _element("PAS")
    encoding: int | None = _element("MIL", range(4))
    """0 is FM0; 1, 2 and 3 are Miller 2, 4 and 8."""
    tari: int | None = _element("TAR", (1, 2))
    """1 is 12.5 microseconds and 2 is 25."""
    link_frequency: int | None = _element("LKF", (0, 6, 9, 12, 15))
    """In this order: 40, 160, 256, 320 and 640 kHz."""
    trcal: int | None = _element("TRC", range(4096))
    """Steps of 0.1 microseconds."""
    no_response_wait: int | None = _element("NRW", range(256))
    """Steps of 25.6 microseconds."""
    rx_wait: int | None = _element("RWT", range(256))
    """Steps of 6.4 microseconds."""
    low_pass: int | None = _element("LPF", range(8))
    high_pass: int | None = _element("HPF", range(8))
    power_dbm: int | None = _element("PWR", range(-2, 28))
    hysteresis: int | None = _element("DHS", range(8))
    """Steps of 3 dB."""
    rx_gain: int | None = _element("RXG", range(-3, 4))
    """Steps of 3 dB."""


class ProfileChanges(TypedDict, total=False):
    """The fields of `Profile`, as the keywords of `setup.set_profile`."""

    active: bool
    mixer_gain: bool
    mixer_attenuation: bool
    fast_settling: bool
    pr_ask: bool
    encoding: int
    tari: int
    link_frequency: int
    trcal: int
    no_response_wait: int
    rx_wait: int
    low_pass: int
    high_pass: int
    power_dbm: int
    hysteresis: int
    rx_gain: int


ELEMENTS = {declared.name: declared.metadata for declared in fields(Profile)}
NAMES_BY_KEY = {element["key"]: name for name, element in ELEMENTS.items()}


def element_words(name: str, value: object) -> tuple[str, str]:
    """Return the key and the value with which CFG sets one element."""
    if name not in ELEMENTS:
        raise ValueError(f"{name!r} is not a profile field; they are {', '.join(ELEMENTS)}")
    key, allowed = ELEMENTS[name]["key"], ELEMENTS[name]["allowed"]
    if allowed is not None:
        return key, f"{check.one_of(name, value, allowed):d}"
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return key, on_off(value)


def parse_profile(text: str) -> Profile:
    first, *lines = text.split("\r")
    expect("CFG PRP", first)
    values: dict[str, Any] = {}
    for line in lines:
        if name := NAMES_BY_KEY.get(line[:3]):
            word = line.rpartition(" ")[2]
            is_switch = ELEMENTS[name]["allowed"] is None
            values[name] = word == "ON" if is_switch else parse_number("CFG PRP", word)
    if "power_dbm" not in values:
        raise ProtocolError("CFG PRP: the reader's answer has no PWR line")
    return Profile(**values)
