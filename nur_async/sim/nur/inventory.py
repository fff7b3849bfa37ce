"""One-off inventories, and fetching what they found."""

import math
from typing import NoReturn

from nur_async.drivers.nur.wire import inventory
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.inventory import XTID_WITH_HEADER, InventorySummary, ReadKind
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.gen2 import Bank, FilterTarget, TagRead
from nur_async.sim.field import Echo, flags_of
from nur_async.sim.nur.module import (
    Encoded,
    Handlers,
    Module,
    NoReply,
    OddHandlers,
    Refusal,
    Reread,
    ignore_payload,
    refuse_with,
    sighting,
)
from nur_async.sim.nur.program import Steps, Wait
from nur_async.sim.nur.rounds import (
    BAD_BANK,
    BAD_Q,
    BAD_SESSION,
    BAD_SHAPE,
    Plan,
    Round,
    encode_records,
    run_round,
)

_MAX_READ_WORDS = 32
_SHORTEST_SELECTION_REQUEST = 12
_EXTENDED_HEAD, _FILTER_HEAD = 9, 9  # bytes before the filters, and before a filter's mask
_AS_STREAM, _AS_BEFORE = 0x01, 0x02
_NO_PARAMETERS: Fields = {"filters": []}
_SCAN_STEP_SECONDS = 0.02
# A long `interval` is for slow streams. It must not make an inventory outlast even `timeout=0.2`.
_LONGEST_INVENTORY = 0.75


def _sweep(
    module: Module, plan: Plan, antennas: tuple[int, ...], cancellable: bool
) -> Steps[list[Round]]:
    rounds, longest = [], _LONGEST_INVENTORY / len(module.antennas())
    for antenna in antennas:
        outcome = yield from run_round(
            module, plan, antenna, cancellable=cancellable, longest=longest
        )
        rounds.append(outcome)
        if outcome.cancelled or outcome.fault is Status.LOW_VOLTAGE:
            break
    return rounds


def _summary(module: Module, plan: Plan, rounds: list[Round], found: int, status: int) -> Encoded:
    if module.model.generation is Generation.L2 and any(each.overflowed for each in rounds):
        status = Status.BUFFER_FULL_L2
    statistics = plan.statistics(found, antennas=sum(not each.fault for each in rounds))
    summary = InventorySummary(min(found, 0xFFFF), len(module.buffer), **statistics)
    return Encoded(inventory.INVENTORY.response.build(summary), status=status)


def _status_of(module: Module, rounds: list[Round]) -> Status:
    """Return an inventory's status. NUR2 and NUR3 tell at most how the last antenna fared."""
    last, found = rounds[-1], any(each.added for each in rounds)
    found_before, module.last_inventory_found = module.last_inventory_found, found
    is_nur2 = module.model.generation is Generation.NUR2
    if last.cancelled:
        return Status.NOT_READY
    if not module.model.modern or last.fault is Status.HARDWARE_FAULT or (found and not is_nur2):
        return Status.OK
    if last.fault:
        return last.fault
    return Status.OK if last.seen or (is_nur2 and found_before) else Status.NO_TAG


def run_inventory(module: Module, request: Fields) -> Steps[Encoded]:
    plan = Plan(module, request)
    rounds = yield from _sweep(module, plan, module.antennas(), cancellable=module.model.modern)
    found = sum(each.added for each in rounds)
    return _summary(module, plan, rounds, found, _status_of(module, rounds))


def run_extended(module: Module, request: Fields) -> Steps[Encoded]:
    """Run an extended inventory.

    NUR2 and NUR3 use the next antenna only, and hide every fault behind status 0.
    """
    plan, modern = Plan(module, request), module.model.modern
    module.last_extended = request
    antennas = (module.next_antenna(),) if modern else module.antennas()
    rounds = yield from _sweep(module, plan, antennas, cancellable=True)
    if rounds[-1].fault is Status.LOW_VOLTAGE:
        raise NoReply
    if modern and rounds[-1].cancelled:
        module.buffer.clear()
    found = sum(each.seen if modern else each.added for each in rounds)
    return _summary(module, plan, rounds, found, Status.OK)


def run_again(module: Module, request: Fields) -> Steps[Encoded]:
    return run_extended(module, module.last_extended or _NO_PARAMETERS)


def clear_buffer(module: Module, request: Fields) -> None:
    module.buffer.clear()


def _fetch(module: Module, request: Fields) -> list[TagRead]:
    reads, modern = module.buffer.reads(), module.model.modern
    if not reads and (modern or "index" not in request):
        raise Refusal(Status.NO_TAG)
    if "index" in request and not (modern and request["index"] == 2**32 - 1):
        if request["index"] >= len(reads):
            raise Refusal(Status.BAD_PARAMETER)
        return [reads[request["index"]]]
    if "clear" in request:
        module.buffer.clear()
    return reads


def fetch_tags(module: Module, request: Fields) -> Encoded:
    return encode_records(module, _fetch(module, request))


def fetch_ids(module: Module, request: Fields) -> list[Fields]:
    return [{"antenna": read.antenna, "epc": read.epc} for read in _fetch(module, request)]


def scan(module: Module, timeout_ms: int | None = None) -> Steps[Echo | None]:
    """Return the strongest tag, as soon as there is one. A fault passes for an empty field."""
    seconds = (timeout_ms or module.setup["scan_single_timeout_ms"]) / 1000
    steps = math.ceil(seconds / _SCAN_STEP_SECONDS)
    is_interrupted = module.host.listen() if module.model.modern else lambda: False
    for _ in range(steps):
        if not module.health.too_hot and (found := module.reached()):
            return max(found, key=lambda echo: echo.spare_db)
        yield Wait(seconds / steps, until=is_interrupted)
        if is_interrupted():
            break
    return None


def scan_single(module: Module, request: Fields) -> Steps[Fields]:
    if not (echo := (yield from scan(module, request["timeout_ms"]))):
        raise Refusal(Status.NO_TAG)
    return sighting(echo)


def reset_to_target(module: Module, request: Fields) -> None:
    if request["session"] > 7 and module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)
    session = FilterTarget(request["session"] & 3)
    for echo in module.reached():
        flags_of(echo.tag).set(session, request["to_a"], module.now())


def inventory_read(module: Module, request: Fields) -> Encoded:
    config: Fields = {name: request.get(name, old) for name, old in module.inventory_read.items()}
    kind = config["kind"]
    if config["bank"] >= len(Bank) or config["words"] > _MAX_READ_WORDS:
        raise Refusal(Status.BAD_PARAMETER)
    if module.model.modern:
        is_sound = kind <= ReadKind.DATA_ONLY
    elif kind & ~XTID_WITH_HEADER in (ReadKind.EPC_AND_XTID, ReadKind.XTID_ONLY):
        is_sound, config = True, module.inventory_read | {"on": config["on"], "kind": kind}
    else:
        is_plain = kind & ~XTID_WITH_HEADER <= ReadKind.DATA_ONLY
        is_sound = is_plain and bool(config["words"] or not (config["on"] or "kind" in request))
    if not is_sound:
        raise Refusal(Status.BAD_PARAMETER)
    module.inventory_read = config
    shown = config | {"kind": kind & ~XTID_WITH_HEADER}
    return Encoded(inventory.GET_INVENTORY_READ.response.build(shown))


def _refuse_length(module: Module) -> NoReturn:
    raise Refusal(Status.BAD_LENGTH if module.model.modern else Status.BAD_PARAMETER, BAD_SHAPE)


def _odd_inventory(module: Module, payload: bytes) -> NoReturn:
    _refuse_length(module)


def _odd_selection(module: Module, payload: bytes) -> Reread:
    """Go by the mask's length and ignore the block's size, as the firmware does."""
    if len(payload) < _SHORTEST_SELECTION_REQUEST:
        _refuse_length(module)
    q, session, _, size, bank = payload[:5]
    if size != len(payload) - 4 and len(payload) - 4 <= 0xFF:
        resized = payload[:3] + bytes([len(payload) - 4]) + payload[4:]
        if inventory.INVENTORY_SELECT.fits(resized):
            return Reread(resized)
    is_bad_bank = bank >= len(Bank) or not (bank or module.model.modern)
    problems = BAD_Q * (q > 15) | BAD_SESSION * (session > 3) | BAD_BANK * is_bad_bank
    raise Refusal(Status.BAD_PARAMETER, problems | BAD_SHAPE)


def _odd_extended(module: Module, payload: bytes) -> Reread:
    """Ignore unknown flags, and bytes behind the last filter."""
    flags = payload[0]
    if flags & _AS_BEFORE and not flags & _AS_STREAM:
        return Reread(inventory.INVENTORY_EX_AGAIN().payload)
    if flags & _AS_BEFORE:
        before = module.last_extended or {"q": 0, "session": 0, "rounds": 0}
        defaults = {"transit_time_ms": 0, "target": 0, "select_state": 0, "filters": []}
        return Reread(inventory.START_STREAM_EX.request.build({**defaults, **before, "flags": 1}))
    if len(payload) == 1:
        raise Refusal(Status.BAD_PARAMETER)
    if len(payload) < _EXTENDED_HEAD:
        _refuse_length(module)
    if (count := payload[_EXTENDED_HEAD - 1]) > inventory.MAX_FILTERS:
        raise Refusal(Status.BAD_PARAMETER, BAD_SHAPE)
    end = _EXTENDED_HEAD
    for _ in range(count):
        end += _FILTER_HEAD
        if end <= len(payload):
            end += (payload[end - 1] + 7) // 8
    if end > len(payload):
        _refuse_length(module)
    return Reread(bytes([flags & _AS_STREAM]) + payload[1:end])


def _odd_reset_to_target(module: Module, payload: bytes) -> Reread:
    if module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)
    if len(payload) < 2:
        raise Refusal(Status.BAD_LENGTH, 1)
    return Reread(payload[:2])


HANDLERS: Handlers = {
    inventory.INVENTORY_DEFAULT: run_inventory,
    inventory.INVENTORY: run_inventory,
    inventory.INVENTORY_SELECT: run_inventory,
    inventory.INVENTORY_EX: run_extended,
    inventory.INVENTORY_EX_AGAIN: run_again,
    inventory.CLEAR_BUFFER: clear_buffer,
    inventory.FETCH_TAGS: fetch_tags,
    inventory.TAKE_TAGS: fetch_tags,
    inventory.FETCH_TAG: fetch_tags,
    inventory.FETCH_IDS: fetch_ids,
    inventory.TAKE_IDS: fetch_ids,
    inventory.FETCH_ID: fetch_ids,
    inventory.SCAN_SINGLE: scan_single,
    inventory.RESET_TO_TARGET: reset_to_target,
    inventory.GET_INVENTORY_READ: inventory_read,
    inventory.SWITCH_INVENTORY_READ: inventory_read,
    inventory.SET_INVENTORY_READ: inventory_read,
}
ODD_HANDLERS: OddHandlers = {
    inventory.CLEAR_BUFFER.code: ignore_payload,
    inventory.FETCH_IDS.code: ignore_payload,
    inventory.FETCH_TAGS.code: ignore_payload,
    inventory.SCAN_SINGLE.code: refuse_with(Status.BAD_LENGTH, 1),
    inventory.INVENTORY.code: _odd_inventory,
    inventory.INVENTORY_SELECT.code: _odd_selection,
    inventory.START_STREAM.code: _odd_selection,
    inventory.RESET_TO_TARGET.code: _odd_reset_to_target,
    inventory.INVENTORY_EX.code: _odd_extended,
}
