"""The commands that only change or report the reader's state."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from nur_async.gen2 import EPC_BIT_ADDRESS, PC_BIT_ADDRESS, Bank, Select
from nur_async.sim.metratec_at.state import BAD_VALUE, Arguments, Refusal, State, require

BANKS = {
    "PC": (Bank.EPC, PC_BIT_ADDRESS),
    "EPC": (Bank.EPC, EPC_BIT_ADDRESS),
    "TID": (Bank.TID, 0),
    "USR": (Bank.USER, 0),
}
"""Each of the reader's banks as a Gen2 bank, and the bit at which it starts there."""

_SWITCH = ("0", "1")
_LEVELS = {"1": True, "HIGH": True, "0": False, "LOW": False}
_RF_MODES = (103, 120, 222, 223, 241, 244, 285, 302, 323, 344, 345)
_DETAILS = {
    "abort_on_fail": "false",
    "remain_on": "false",
    "verbose": "false",
    "min_q_cycles": "1",
    "max_queries_since_valid_epc": "16",
    "tid_query_length": "4",
    "standby_timeout": "50",
    "sjc_step_size": "8",
}


class Setting(NamedTuple):
    write: Callable[[State, Arguments], None]
    read: Callable[[State], str | list[str]] | None = None
    is_present: Callable[[State], object] = lambda state: True


def _joined(values: Iterable[object]) -> str:
    return ",".join(map(str, values))


def _assign(name: str, parse: Callable[[State, Arguments], object]) -> Callable[..., None]:
    def write(state: State, arguments: Arguments) -> None:
        value = parse(state, arguments)
        arguments.end()
        setattr(state, name, value)

    return write


def _powers(state: State, arguments: Arguments) -> list[int]:
    powers = arguments.numbers(range(state.model.max_power_dbm + 1))
    if len(powers) not in (1, state.antennas):
        raise Refusal(BAD_VALUE)
    return powers * state.antennas if len(powers) == 1 else powers


def _q(state: State, arguments: Arguments) -> list[int]:
    values = arguments.numbers(range(16))
    if len(values) not in (1, 3):
        raise Refusal
    start, low, high = values + state.q[len(values) :]
    if not low <= start <= high:
        raise Refusal(BAD_VALUE)
    return [start, low, high]


def _inventory(state: State, arguments: Arguments) -> list[str]:
    require(len(arguments.left) == len(state.inventory))
    tid_sizes = map(str, range(2, 33, 2)) if state.model.is_recent else ()
    allowed = (
        *(_SWITCH, _SWITCH, (*_SWITCH, *tid_sizes), _SWITCH, _SWITCH),
        ("ALL", "SL", "NSL"),
        ("A", "B", "DUAL"),
        tuple(map(str, range(-100, -19))),
    )
    return [arguments.take(*words) for words in allowed[: len(state.inventory)]]


def parse_select(arguments: Arguments, unit: int, has_length: bool) -> tuple[Select, str]:
    """Return a mask whose address counts `unit` bits, and its fields as a query gives them."""
    word = arguments.take(*BANKS)
    address, digits = unit * arguments.number(), arguments.digits()
    bits = arguments.number(range(1, 4 * len(digits) + 1)) if has_length else 4 * len(digits)
    if bits > 255:  # what one Gen2 Select holds
        raise Refusal(BAD_VALUE)
    bank, start = BANKS[word]
    return Select(bank, start + address, digits, bits=bits), _joined((word, address, digits, bits))


def _mask(unit: int) -> Callable[[State, Arguments], None]:
    def write(state: State, arguments: Arguments) -> None:
        if [word.upper() for word in arguments.left] == ["OFF"]:
            state.mask, state.mask_fields = None, "OFF"
            return
        mask = parse_select(arguments, unit, has_length=unit == 1 and len(arguments.left) > 3)
        arguments.end()
        state.mask, state.mask_fields = mask

    return write


def _mask_in_bytes(state: State) -> str:
    word, *fields = state.mask_fields.split(",")
    return _joined((word, int(fields[0]) // 8, fields[1])) if fields else word


def _channel_mask(state: State, arguments: Arguments) -> int:
    if len(digits := arguments.digits()) > 16:
        raise Refusal(BAD_VALUE)
    return int(digits, 16)


def _detail(state: State, arguments: Arguments) -> None:
    key, value = arguments.take().strip('"').lower(), arguments.take().lower()
    arguments.end()
    is_switch = _DETAILS.get(key) == "false"
    if key not in _DETAILS or not re.fullmatch("true|false|0|1" if is_switch else r"\d+", value):
        raise Refusal(BAD_VALUE)
    state.details[key] = value


def _multiplexers(state: State, arguments: Arguments) -> None:
    sizes = arguments.numbers(range(17))
    require(len(sizes) == state.model.ports)
    state.set_multiplexers(sizes)


def _outputs(state: State, arguments: Arguments) -> None:
    words = [arguments.take("", *_LEVELS) for _ in arguments.left[: state.model.outputs]]
    arguments.end()
    require(words)
    state.outputs |= {pin: _LEVELS[word] for pin, word in enumerate(words) if word}


def levels(high: dict[int, bool], count: int) -> list[str]:
    return [f"{pin + 1},{'HIGH' if high.get(pin) else 'LOW'}" for pin in range(count)]


def _high_on_tag(state: State, arguments: Arguments) -> list[int]:
    pin = arguments.number(range(state.model.outputs + 1))
    return [pin, arguments.number(range(10, 10_001))] if pin else []


def _sound(*allowed: range) -> Setting:
    def write(state: State, arguments: Arguments) -> None:
        for numbers in allowed:
            arguments.number(numbers)
        arguments.end()

    return Setting(write, is_present=lambda state: state.model.has_beeper)


def _play(state: State, arguments: Arguments) -> None:
    require(arguments.left and re.fullmatch(r"([A-G][sb]?\d|x){1,64}", arguments.left.pop(0)))
    _sound(range(256), range(1, 2**16)).write(state, arguments)


def _has_ports(state: State) -> bool:
    return state.model.ports > 1


def _antennas(state: State) -> range:
    return range(1, state.antennas + 1)


SETTINGS = {
    "REG": Setting(
        _assign("region", lambda state, given: given.take(*state.model.regions)),
        lambda state: (
            "ETSI_LOWER" if state.region == "ETSI" and _has_ports(state) else state.region
        ),
    ),
    "PWR": Setting(_assign("powers", _powers), lambda state: _joined(state.powers)),
    "Q": Setting(_assign("q", _q), lambda state: _joined(state.q)),
    "SES": Setting(
        _assign("session", lambda _, given: given.take("0", "1", "2", "3", "AUTO")),
        lambda state: state.session,
    ),
    "RFM": Setting(
        _assign("rf_mode", lambda _, given: given.number(_RF_MODES)),
        lambda state: str(state.rf_mode),
    ),
    "INVS": Setting(_assign("inventory", _inventory), lambda state: _joined(state.inventory)),
    "MSK": Setting(_mask(8), _mask_in_bytes),
    "BMSK": Setting(_mask(1), lambda state: state.mask_fields),
    "CMSK": Setting(
        _assign("channel_mask", _channel_mask), lambda state: f"{state.channel_mask:016X}"
    ),
    "ICS": Setting(
        _assign("impinj", lambda _, given: [given.number(range(2)), given.number(range(2))]),
        lambda state: _joined(state.impinj),
    ),
    "IST": Setting(
        _detail, lambda state: [f'"{key}",{now}' for key, now in (_DETAILS | state.details).items()]
    ),
    "ANT": Setting(
        _assign("antenna", lambda state, given: given.number(_antennas(state))),
        lambda state: str(state.antenna),
        lambda state: _has_ports(state) or state.model.is_recent,
    ),
    "MUX": Setting(
        _assign("sequence", lambda state, given: given.numbers(_antennas(state))),
        lambda state: _joined(state.sequence),
        _has_ports,
    ),
    "EMX": Setting(_multiplexers, lambda state: _joined(state.multiplexers), _has_ports),
    "OUT": Setting(
        _outputs,
        lambda state: levels(state.outputs, state.model.outputs),
        lambda state: state.model.outputs,
    ),
    "IEV": Setting(
        _assign("input_events", lambda _, given: given.number(range(2))),
        lambda state: str(state.input_events),
        lambda state: state.model.inputs or state.model.outputs,
    ),
    "HBT": Setting(
        _assign("heartbeat", lambda _, given: given.number(range(61))),
        lambda state: str(state.heartbeat),
    ),
    "HOT": Setting(
        _assign("high_on_tag", _high_on_tag),
        lambda state: _joined(state.high_on_tag) or "OFF",
        lambda state: state.model.outputs,
    ),
    "FDB": _sound(range(3)),
    "SUS": _sound(range(2)),
    "PLY": Setting(_play, is_present=lambda state: state.model.has_beeper),
}
