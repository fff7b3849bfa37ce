"""The instructions that act on every tag that matches the mask."""

from collections.abc import Callable
from typing import NamedTuple

from nur_async.drivers.metratec.wire.commands import AREAS
from nur_async.gen2 import Bank, LockState, lock_words, with_epc_length
from nur_async.sim.field import TagField, TagResponse
from nur_async.sim.metratec.settings import BANKS_BY_WORD
from nur_async.sim.metratec.state import Refusal, State, Words
from nur_async.sim.tag import Access, TagFault, WrongPassword

MAX_TAGS = 250
_MAX_READ_BYTES = 120
_AREAS_BY_WORD = {word: area for area, word in AREAS.items()}
_PASSWORD_ADDRESSES = {"KLP": 0, "KPL": 0, "ACP": 2}

Action = Callable[[Access], bytes | None]


class TagCommand(NamedTuple):
    action: Action | None
    """`None` for an inventory."""
    single: bool
    only_new: bool


def _place(state: State, words: Words) -> tuple[Bank, int, bool]:
    """Return the bank and address, and whether they came as the name of a password."""
    word = words.take(*BANKS_BY_WORD, *(_PASSWORD_ADDRESSES if state.is_new else ()))
    if word in _PASSWORD_ADDRESSES:
        return Bank.RESERVED, _PASSWORD_ADDRESSES[word], True
    return BANKS_BY_WORD[word], words.hex(), False


def _read(state: State, words: Words) -> Action:
    bank, address, is_password = _place(state, words)
    count = 2 if is_password else words.hex(range(256))
    return lambda tag: tag.read(bank, address, count)


def _write(state: State, words: Words) -> Action:
    if words.flag("LEN"):
        epc = bytes(2 * words.hex(range(32)))
        return lambda tag: tag.write(Bank.EPC, 1, with_epc_length(tag.read(Bank.EPC, 1, 1), epc))
    bank, address, _ = _place(state, words)
    if len(digits := words.digits()) % 4:
        raise Refusal("WDL")
    return lambda tag: tag.write(bank, address, bytes.fromhex(digits))


def _lock(state: State, words: Words) -> Action:
    area = _AREAS_BY_WORD[words.take(*_AREAS_BY_WORD)]
    fields = lock_words(area, LockState(words.decimal(range(4))))
    return lambda tag: tag.lock(**fields)


def _direct(state: State, words: Words) -> Action:
    words.flag("CHB")
    digits = words.digits()
    words.left = []
    return lambda tag: tag.exchange(bytes.fromhex(digits + "0" * (len(digits) % 2)))


PARSERS: dict[str, Callable[[State, Words], Action | None]] = {
    "INV": lambda state, words: None,
    "RDT": _read,
    "WDT": _write,
    "LCK": _lock,
    "KIL": lambda state, words: lambda tag: tag.kill(state.kill_password),
    "DRC": _direct,
}


def parse(state: State, words: Words) -> TagCommand:
    name = words.take(*PARSERS)
    single = words.flag("SSL")
    only_new = name == "INV" and state.is_new and words.flag("ONT")
    action = PARSERS[name](state, words)
    words.end()
    if not state.region:
        raise Refusal("NSS")
    if not state.field_on and not state.is_new and not state.save_power:
        raise Refusal("NRF")
    return TagCommand(action, single, only_new)


def run(state: State, field: TagField, command: TagCommand) -> tuple[list[str], int]:
    """Run a command once. Return its lines, and how many tags it found."""
    state.field_on = True
    if state.multiplexed:
        state.antenna = state.next_antenna
        state.next_antenna = (state.antenna + 1) % state.multiplexed
    _forget_unpowered(state, field)
    lines, total, slots = [], 0, state.active_slots()
    for slot in slots:
        found = field.echoes({state.antenna: state.profiles[slot]["PWR"]}, state.mask)
        if command.only_new:
            found = [response for response in found if response.tag not in state.reported]
        if command.single and len(found) > 1:
            found = []  # they collide in the one slot
        if len(slots) > 1:
            lines.append(f"PROFILE {slot}:")
        for response in found[:MAX_TAGS]:
            state.reported.add(response.tag)
            lines += _answer(state, response, command.action)
        lines += _end_of_round(state, len(found))
        total += min(len(found), MAX_TAGS)
    if state.save_power:
        state.switch_field(False)
    return lines, total


def _forget_unpowered(state: State, field: TagField) -> None:
    """Forget the tags that have left or are behind another port, since they lost power."""
    powered = {tag for tag in field if tag.antenna == state.antenna}
    state.reported &= powered
    state.stale_crc &= powered


def _end_of_round(state: State, found: int) -> list[str]:
    if not state.verbosity:
        return []
    lines = ["TMT"] if found > MAX_TAGS else []
    if state.antenna_report:
        lines.append(f"ARP {state.antenna:02d}")
    return [*lines, f"IVF {min(found, MAX_TAGS):03d}"]


def _answer(state: State, response: TagResponse, action: Action | None) -> list[str]:
    epc, error = response.tag.epc.hex().upper(), None
    result = epc
    try:
        if response.tag in state.stale_crc:
            error = "CER"
        elif action:
            data = action(Access(response.tag, state.access_password, response.spare_db))
            result = "OK!" if data is None else data.hex().upper()
            error = "RDL" if len(result) > 2 * _MAX_READ_BYTES else None
    except TagFault as fault:
        error = f"HBE {fault.code:02X}"
    except WrongPassword:
        error = "ACE"
    if action and response.tag.epc.hex().upper() != epc:
        state.stale_crc.add(response.tag)  # a tag works its CRC out when it gets power
    if error and not state.verbosity:
        return []
    lines = [error or result]
    if state.with_epc:
        lines.append(epc)
    if state.with_rssi:
        lines.append(str(response.rssi))
    return lines
