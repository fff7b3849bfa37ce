"""Inventories, and the commands that act on every tag that matches the mask."""

import hashlib
from collections.abc import Callable
from typing import TypeAlias

from nur_async.errors import TagErrorCode
from nur_async.gen2 import (
    Bank,
    FilterAction,
    FilterTarget,
    LockArea,
    LockState,
    SelectState,
    Target,
    lock_words,
)
from nur_async.sim.field import TagField, TagResponse, flags_of, matches, query
from nur_async.sim.metratec_at.settings import BANKS, parse_select
from nur_async.sim.metratec_at.state import BAD_VALUE, Arguments, Refusal, State, require
from nur_async.sim.tag import Access, TagFault, WrongPassword

NO_TAGS = "<NO TAGS FOUND>"
Action: TypeAlias = Callable[[TagResponse], list[str]]
"""Acts on one tag, and returns what follows its EPC in each line."""

_MOST_BYTES = 16
_USUAL_TID_BYTES = 8
_ONLY_NEW, _WITH_RSSI, _WITH_TID, _, _PHASE, _SELECT, _TARGET, _THRESHOLD = range(8)
_SELECT_STATES = {"ALL": SelectState.ALL, "SL": SelectState.SL, "NSL": SelectState.NOT_SL}
_TARGETS = {"A": Target.A, "B": Target.B, "DUAL": Target.AB}
_AREAS = {
    "EPC": LockArea.EPC,
    "USR": LockArea.USER,
    "LCK": LockArea.ACCESS_PASSWORD,
    "KILL": LockArea.KILL_PASSWORD,
    "RES": LockArea.ACCESS_PASSWORD | LockArea.KILL_PASSWORD,
}
_STATUSES = {
    TagErrorCode.MEMORY_OVERRUN: "MEMORY OVERRUN",
    TagErrorCode.MEMORY_LOCKED: "MEMORY LOCKED",
    TagErrorCode.LOW_POWER: "INSUFFICIENT POWER",
}


def answering(state: State, field: TagField, antenna: int, now: float) -> list[TagResponse]:
    """Return the tags that answer one round at an antenna, which is counted from 1."""
    reached = field.echoes({antenna - 1: state.powers[antenna - 1]}, state.mask)
    select, target = (state.inventory_field(place) for place in (_SELECT, _TARGET))
    session = 0 if state.session == "AUTO" else int(state.session)
    side = Target.A if not session and target == "DUAL" else _TARGETS[target]
    found = query(reached, now, session, side, _SELECT_STATES[select])
    if not state.q[2] and len(found) > 1:
        return []  # they collide in the one slot
    return [one for one in found if one.rssi >= int(state.inventory_field(_THRESHOLD))]


def inventory_lines(state: State, found: list[TagResponse], count: int | None = None) -> list[str]:
    """Return each tag's line. With a `count` they are a report's, which has no phases."""
    if state.inventory[_ONLY_NEW] == "1":
        found = [response for response in found if response.tag not in state.reported]
        state.reported |= {response.tag for response in found}
    tid_bytes = int(state.inventory[_WITH_TID])
    lines = []
    for tag, rssi, _spare in found:
        fields: list[object] = [tag.epc.hex().upper()]
        if tid_bytes:
            fields.append(
                tag.tid[: _USUAL_TID_BYTES if tid_bytes == 1 else tid_bytes].hex().upper()
            )
        if state.inventory[_WITH_RSSI] == "1":
            fields.append(rssi)
        if count is not None:
            fields.append(count)
        elif state.inventory_field(_PHASE) == "1":
            fields += [-7 * rssi % 180, rssi // 2]
        lines.append(",".join(map(str, fields)))
    return lines


def send_select(state: State, field: TagField, arguments: Arguments, now: float) -> None:
    select, _fields = parse_select(arguments, 1, has_length=True)
    action = FilterAction(int(arguments.take(*(f"{n:03b}" for n in range(8))), 2))
    arguments.end()
    flag = FilterTarget.SL if state.session == "AUTO" else int(state.session)
    for tag, *_ in field.echoes({state.antenna - 1: state.powers[state.antenna - 1]}):
        step, flags = action.name.split("_")[not matches(tag, select)], flags_of(tag)
        if step != "KEEP":
            flags.set(flag, not flags.get(flag, now) if step == "TOGGLE" else step == "SET", now)


def _status(response: TagResponse, password: int | None, step: Callable[[Access], object]) -> str:
    try:
        data = step(Access(response.tag, password, response.spare_db))
    except TagFault as fault:
        return _STATUSES.get(fault.code, "ERROR")
    except WrongPassword:
        return "ACCESS ERROR"
    return f"OK,{data.hex().upper()}" if isinstance(data, bytes) else "OK"


def _once(password: int | None, step: Callable[[Access], object]) -> Action:
    return lambda response: [_status(response, password, step)]


def _place(arguments: Arguments) -> tuple[Bank, int]:
    """Return a Gen2 bank and word address."""
    word = arguments.take("RES", *BANKS)
    bank, start = BANKS.get(word, (Bank.RESERVED, 0))
    if (address := arguments.number()) % 2:
        raise Refusal(BAD_VALUE)
    return bank, start // 16 + address // 2


def _read(state: State, arguments: Arguments) -> Action:
    bank, address = _place(arguments)
    if (count := arguments.number(range(1, 2**16))) > _MOST_BYTES:
        raise Refusal("Read length too big")
    return _once(None, lambda tag: tag.read(bank, address, (count + 1) // 2)[:count])


def _write(state: State, arguments: Arguments) -> Action:
    bank, address = _place(arguments)
    data = arguments.octets()
    if len(data) % 2 or len(data) > _MOST_BYTES:
        raise Refusal(BAD_VALUE)

    def write(response: TagResponse) -> list[str]:
        words = len(data) // 2
        try:
            Access(response.tag, None, response.spare_db).write(bank, address, data)
        except TagFault as fault:
            failed = [_STATUSES.get(fault.code, "ERROR")] * (words - fault.written)
            return ["OK"] * fault.written + failed
        return ["OK"] * words

    return write


def _lock(wanted: LockState) -> Callable[[State, Arguments], Action]:
    def parse(state: State, arguments: Arguments) -> Action:
        fields = lock_words(_AREAS[arguments.take(*_AREAS)], wanted)
        return _once(arguments.password(), lambda tag: tag.lock(**fields))

    return parse


def _lock_by_bits(state: State, arguments: Arguments) -> Action:
    require(state.model.is_recent)
    areas = LockArea(int(arguments.take(*(f"{n:05b}" for n in range(32))), 2))
    password = arguments.password(may_be_empty=True)
    wanted = LockState(2 * arguments.number(range(2)) + arguments.number(range(2)))
    return _once(password, lambda tag: tag.lock(**lock_words(areas, wanted)))


def _set_password(state: State, arguments: Arguments) -> Action:
    word = arguments.take("LCK", "KILL")
    present, new = arguments.password(may_be_empty=True), arguments.password() or 0

    def change(tag: Access) -> None:
        tag.write(Bank.RESERVED, 2 if word == "LCK" else 0, new.to_bytes(4))
        tag.lock(**lock_words(_AREAS[word], LockState.SECURED))

    return _once(present, change)


def _kill(state: State, arguments: Arguments) -> Action:
    password = arguments.password() or 0
    return _once(None, lambda tag: tag.kill(password))


def _tag_mode(attribute: str) -> Callable[[State, Arguments], Action]:
    def parse(state: State, arguments: Arguments) -> Action:
        password, on = arguments.password(), bool(arguments.number(range(2)))
        return _once(password, lambda tag: setattr(tag.tag, attribute, on))

    return parse


def _authenticate(state: State, arguments: Arguments) -> Action:
    def answer(response: TagResponse) -> list[str]:
        digest = hashlib.sha256(response.tag.tid).hexdigest().upper()  # no tag's real key
        return [f"OK,{response.tag.tid[:4].hex().upper()},{digest[:16]},{digest[16:24]}"]

    return answer


PARSERS: dict[str, Callable[[State, Arguments], Action]] = {
    "READ": _read,
    "WRT": _write,
    "LCK": _lock(LockState.SECURED),
    "ULCK": _lock(LockState.OPEN),
    "PLCK": _lock(LockState.PERMANENTLY_LOCKED),
    "BLCK": _lock_by_bits,
    "PWD": _set_password,
    "KILL": _kill,
    "IAS": _authenticate,
    "PMACT": _tag_mode("read_protected"),
    "SRACT": _tag_mode("short_range"),
}


def parse(state: State, name: str, arguments: Arguments) -> tuple[Action, bytes]:
    """Return what a command does to each tag, and how the EPCs that it reaches start."""
    action = PARSERS[name](state, arguments)
    start = arguments.octets() if arguments.left else b""
    arguments.end()
    if len(start) > _MOST_BYTES:
        raise Refusal(BAD_VALUE)
    return action, start


def run(action: Action, start: bytes, found: list[TagResponse]) -> list[str]:
    lines = []
    for response in found:
        if (epc := response.tag.epc).startswith(start):
            lines += [f"{epc.hex().upper()},{result}" for result in action(response)]
    return lines or [NO_TAGS]
