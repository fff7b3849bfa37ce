"""The instructions that only change or report the reader's state."""

from collections.abc import Callable

from nur_async.drivers.metratec.wire.commands import BANKS, MAX_MASK_BITS, on_off
from nur_async.drivers.metratec.wire.profile import ELEMENTS, NAMES_BY_KEY
from nur_async.gen2 import Select
from nur_async.sim.metratec.state import OK, SLOTS, Refusal, State, Words

Instruction = Callable[[State, Words], list[str] | None]
BANKS_BY_WORD = {word: bank for bank, word in BANKS.items()}
INPUTS, OUTPUTS = range(2), range(4)


def _assign(name: str, value: Callable[[Words], object]) -> Instruction:
    def run(state: State, words: Words) -> None:
        parsed = value(words)
        words.end()
        setattr(state, name, parsed)

    return run


def _slots(state: State, words: Words) -> list[int]:
    if state.is_new:  # it has one profile, and takes no slot
        words.end()
        return [0]
    return list(range(SLOTS)) if words.flag("ALL") else [words.decimal(range(SLOTS))]


def _configure(state: State, words: Words) -> list[str] | None:
    key = words.take("PRP", "SPE", "LPE", *NAMES_BY_KEY)
    if key == "PRP":
        slot = _slots(state, words)[0]
        return OK + [_printed(slot, *element) for element in state.profiles[slot].items()]
    if key == "SPE":
        for slot in _slots(state, words):
            state.eeprom.profiles[slot] = dict(state.profiles[slot])
    elif key == "LPE":
        for slot in _slots(state, words):
            state.profiles[slot] = dict(
                state.eeprom.profiles.get(slot) or state.default_profile(slot)
            )
    else:
        allowed = ELEMENTS[NAMES_BY_KEY[key]]["allowed"]
        if key == "PWR":
            allowed = range(state.model.min_power_dbm, state.model.max_power_dbm + 1)
        value = words.switch() if allowed is None else words.decimal(allowed)
        for slot in _slots(state, words):
            state.profiles[slot][key] = value
    if not state.active_slots():
        state.profiles[0]["PRO"] = 1
    return None


def _printed(slot: int, key: str, value: int) -> str:
    if ELEMENTS[NAMES_BY_KEY[key]]["allowed"] is None:
        label = f"PRO {slot}" if key == "PRO" else key
        return f"{label} {on_off(bool(value))}"
    return f"{key} {value:0{4 if key == 'TRC' else 2}d}"


def _mask(words: Words) -> Select | None:
    if words.flag("OFF"):
        return None
    bank, digits = BANKS_BY_WORD[words.take("EPC", "TID", "USR")], words.digits()
    if 4 * len(digits) > MAX_MASK_BITS:
        raise Refusal("WDL")
    start = words.hex() if words.left else 0
    bits = words.hex(range(1, 4 * len(digits) + 1)) if words.left else None
    return Select(bank, start, digits, bits=bits)


def _save(stored: str) -> Instruction:
    def run(state: State, words: Words) -> None:
        password = words.password()
        getattr(state.eeprom, stored)[words.decimal(range(SLOTS))] = password

    return run


def _load(name: str) -> Instruction:
    def run(state: State, words: Words) -> None:
        setattr(state, name, getattr(state.eeprom, f"{name}s").get(words.decimal(range(SLOTS)), 0))

    return run


def _rssi_report(state: State, words: Words) -> None:
    if not state.has_rssi:
        raise Refusal("UPA")
    state.with_rssi = words.switch()


_SET: dict[str, Instruction] = {
    "MSK": _assign("mask", _mask),
    "ACP": _assign("access_password", lambda w: None if w.flag("OFF") else w.password()),
    "KLP": _assign("kill_password", Words.password),
    "APS": _save("access_passwords"),
    "KPS": _save("kill_passwords"),
    "APL": _load("access_password"),
    "KPL": _load("kill_password"),
    "EPC": _assign("with_epc", Words.switch),
    "TRS": _rssi_report,
    "GTO": _assign("tag_timeout_ms", lambda w: w.decimal(range(1, 1801))),
}


def set_region(state: State, name: str, words: Words, antenna_connected: bool) -> None:
    """Run MOD, or from firmware 3 on STD."""
    if name == "STD":
        state.require_new_firmware()
        region = words.take("ETS", "FCC", "ISR")
    else:
        words.take("STD")
        region = words.take("ETSI")[:3]
    ignore_antenna = words.flag("AWI")
    words.end()
    if state.checks_antenna and not (antenna_connected or ignore_antenna):
        raise Refusal("ARH")
    state.region = region


def _rf_interface(state: State, words: Words) -> None:
    if words.flag("SPM"):
        state.save_power = words.switch()
    elif words.flag("TIM"):
        words.decimal(range(65_536))
        state.switch_field(False)
        state.switch_field(True)
    else:
        state.switch_field(words.switch())


def _write_pin(state: State, words: Words) -> None:
    state.require_pins()
    pin = words.hex(OUTPUTS)
    state.outputs[pin] = words.take("HI", "LOW") == "HI"


def _antenna_port(state: State, words: Words) -> None:
    state.require_new_firmware()
    state.require_pins()
    if words.flag("ARP"):
        state.antenna_report = words.switch()
    elif words.flag("PIN"):
        words.decimal(range(5))
    elif words.flag("AUT"):
        state.multiplexed = 0 if words.flag("OFF") else words.decimal(range(1, 17))
        state.next_antenna = 0  # no pin changes before the next tag command
        if words.left:
            words.decimal(range(65_536))
    else:
        words.flag("MAN")
        state.antenna, state.multiplexed = words.decimal(range(16)), 0


def _read_antenna_port(state: State, words: Words) -> list[str]:
    state.require_new_firmware()
    state.require_pins()
    if not state.multiplexed:
        return [f"MAN {state.antenna}"]
    answer = f"AUT {state.antenna} {state.multiplexed}"
    return [f"{answer} ARP" if state.antenna_report else answer]


def _pin_event(state: State, words: Words) -> None:
    state.require_new_firmware()
    state.require_pins()
    kind, pin = words.take("COMM", "EDGE"), words.decimal(INPUTS)
    if kind == "EDGE":
        state.pin_edges[pin] = words.take("BOTH", "NONE", "RISE", "FALL")
    else:
        state.pin_commands[pin], words.left = " ".join(words.left), []


def _firmware(state: State, words: Words) -> list[str]:
    state.require_new_firmware()
    return [f"{state.name:<16}{state.firmware}"]


def _standby(state: State, words: Words) -> list[str]:
    state.asleep = True
    return ["GN8"]


def _wake(state: State, words: Words) -> list[str]:
    was_asleep, state.asleep = state.asleep, False
    return ["GMO" if was_asleep else "DNS"]


INSTRUCTIONS: dict[str, Instruction] = {
    "CFG": _configure,
    "COF": _assign("crc", lambda _: False),
    "CON": _assign("crc", lambda _: True),
    "EOF": _assign("end_of_frame", lambda _: True),
    "NEF": _assign("end_of_frame", lambda _: False),
    "RAP": _read_antenna_port,
    "REV": lambda state, _: [f"{state.name:<15}0100{state.firmware}"],
    "RFW": _firmware,
    "RHR": lambda state, _: ["0102"],
    "RIR": lambda state, _: [f"{state.retries:02d}"],
    "RQV": lambda state, _: [f"{state.q:02d}"],
    "SAP": _antenna_port,
    "SEC": _pin_event,
    "SET": lambda state, words: _SET[words.take(*_SET)](state, words),
    "SIR": _assign("retries", lambda w: w.decimal(range(11))),
    "SQV": _assign("q", lambda w: w.decimal(range(16))),
    "SRI": _rf_interface,
    "STB": _standby,
    "VBL": _assign("verbosity", lambda w: w.decimal(range(3))),
    "WAK": _wake,
    "WOP": _write_pin,
}
