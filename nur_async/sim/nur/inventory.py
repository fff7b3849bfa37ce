"""Inventory rounds, the one-off inventories that are made of them, and fetching the results."""

import math
from collections import defaultdict
from typing import Any, NamedTuple, NoReturn

from nur_async.drivers.nur.wire import inventory, notifications
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.frame import WITH_READ_DATA
from nur_async.drivers.nur.wire.inventory import XTID_WITH_HEADER, InventorySummary, ReadKind
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.records import encode_record
from nur_async.drivers.nur.wire.setup import OpFlag, Region
from nur_async.drivers.nur.wire.status import Status
from nur_async.gen2 import Bank, Filter, FilterAction, FilterTarget, Select, TagRead, Target
from nur_async.sim.field import TagResponse, flags_of, query
from nur_async.sim.nur.module import (
    Encoded,
    Handlers,
    MalformedHandlers,
    Module,
    NoReply,
    Refusal,
    Reinterpreted,
    ignore_payload,
    refuse_with,
    scaled,
    selection_in,
    sighting,
)
from nur_async.sim.nur.program import Steps, Wait
from nur_async.sim.nur.rf import reflection
from nur_async.sim.tag import Access, TagFault

BAD_Q, BAD_SESSION, BAD_BANK, BAD_FORMAT, BAD_TARGET = 0x01, 0x02, 0x04, 0x08, 0x10
_MAX_ROUNDS = 10
_MAX_READ_BYTES = 64
_DUTY_CYCLE_PAUSE = 99  # times as long as the radio was on
_NO_TAG_MATCHES = Select(Bank.EPC, 2**63, b"\0")
_MAX_READ_WORDS = 32
_SHORTEST_SELECTION_REQUEST = 12
_EXTENDED_HEAD, _FILTER_HEAD = 9, 9  # bytes before the filters, and before a filter's mask
_AS_STREAM, _AS_BEFORE = 0x01, 0x02
_NO_PARAMETERS: Fields = {"filters": []}
_SCAN_STEP_SECONDS = 0.02
# A long `interval` is for slow streams. It must not make an inventory outlast even `timeout=0.2`.
_LONGEST_INVENTORY = 0.75


class RoundParameters:
    """An inventory request's parameters, with the setup's where it gives none."""

    def __init__(self, module: Module, request: Fields) -> None:
        def given(name: str) -> Any:
            value = request.get(name)
            return module.setup[f"inventory_{name}"] if value is None else value

        self.q, self.session, self.target = given("q"), given("session"), given("target")
        self.rounds = min(given("rounds"), _MAX_ROUNDS)
        self.state = request.get("select_state", 0) & 3
        self._refuse_if_wrong(module, request)
        if self.target > Target.AB or (
            self.target == Target.AB
            and self.session < 2
            and module.model.generation is Generation.NUR2
        ):
            self.target = Target.A
        self.filters = [
            Filter(_mask(module, fields), FilterAction(fields["action"] & 7), fields["target"])
            for fields in request.get("filters", ())
            if fields["target"] <= FilterTarget.SL
        ]
        self.select = None
        if block := request.get("select"):
            self.select = _mask(module, block, bool(block["flags"] & inventory.SELECT_INVERTED))

    def statistics(self, found: int, antennas: int = 1) -> Fields:
        """Invent a round's statistics. With no working antenna there are no rounds."""
        q = self.q or min(found.bit_length() + 1, 15)
        rounds = (self.rounds or 1) * antennas
        return {"rounds": rounds, "collisions": min(found**2 >> q + 1, 0xFFFF), "q": q}

    def _refuse_if_wrong(self, module: Module, request: Fields) -> None:
        modern, select = module.model.modern, request.get("select")
        masks = [select] if select else request.get("filters", ())
        banks = range(0 if modern else 1, len(Bank))
        problems = {
            BAD_Q: self.q > 15,
            BAD_SESSION: self.session > 3,
            BAD_BANK: any(mask["bank"] not in banks for mask in masks),
            BAD_FORMAT: len(masks) > inventory.MAX_FILTERS,
            BAD_TARGET: modern and self.target > Target.AB,
        }
        if detail := sum(flag for flag, is_wrong in problems.items() if is_wrong):
            raise Refusal(Status.BAD_PARAMETER, detail)


def _mask(module: Module, fields: Fields, invert: bool = False) -> Select:
    if fields["bank"] == Bank.RESERVED:
        fields = vars(_NO_TAG_MATCHES)
    elif module.model.modern:
        fields = {**fields, "bit_address": fields["bit_address"] % 2**32}
    return selection_in(fields, invert)


class Round(NamedTuple):
    fault: Status = Status.OK
    """Why the radio did not transmit."""
    seen: int = 0
    added: int = 0
    """How many of the tags were new to the buffer and had room in it."""
    overflowed: bool = False
    cancelled: bool = False


def run_round(
    module: Module,
    parameters: RoundParameters,
    antenna: int,
    *,
    cancellable: bool,
    longest: float = math.inf,
) -> Steps[Round]:
    """Run one round, over whose time the tags answer evenly and go into the buffer.

    Those that answered before the round was cancelled have flipped their session's flag.
    """
    seconds, started = min(module.round_seconds(), longest), module.now()
    is_cancelled = module.host.watch_for_input() if cancellable else lambda: False
    fault = module.try_radio(antenna)
    khz = 0 if fault else _hop(module)
    yield Wait(seconds, until=is_cancelled)
    if fault:
        return Round(fault, cancelled=is_cancelled())
    radio_seconds = min(module.now() - started, seconds) if is_cancelled() else seconds
    reached = module.reached(parameters.select, module.setup["inventory_rssi_filter"], antenna)
    first = module.first_to_answer % len(reached) if reached else 0
    answers = query(
        reached[first:] + reached[:first],
        module.now(),
        parameters.session,
        Target(parameters.target),
        parameters.state,
        parameters.filters,
        share=radio_seconds / seconds,
    )
    reads = _reads(module, answers, khz, round(1000 * radio_seconds))
    before = len(module.buffer)
    left_out = sum(
        not module.buffer.add(read) for read in _one_read_per_epc(module, reads, antenna)
    )
    if left_out:  # real tags answer in no fixed order, so none is left out every time
        module.first_to_answer += len(reads) - left_out
    module.counters.update(tags_inventoried=len(reads), rf_on_ms=round(1000 * radio_seconds))
    is_nur2 = module.model.generation is Generation.NUR2
    if is_nur2 and module.setup["region"] == Region.ISRAEL_DUTY_CYCLE:
        module.radio_off_until = module.now() + _DUTY_CYCLE_PAUSE * radio_seconds
    return Round(
        seen=len(reads),
        added=len(module.buffer) - before,
        overflowed=bool(left_out),
        cancelled=is_cancelled(),
    )


def _one_read_per_epc(module: Module, reads: list[TagRead], antenna: int) -> list[TagRead]:
    """Keep one read of each EPC, and let tags that share an EPC take turns.

    The buffer keeps an EPC's first read, and real tags that share one are first by chance.
    """
    if len({read.epc for read in reads}) == len(reads):
        return reads
    by_epc = defaultdict(list)
    for read in reads:
        by_epc[read.epc].append(read)
    turn = module.rounds_with_shared_epcs[antenna]
    module.rounds_with_shared_epcs[antenna] += 1
    return [group[turn % len(group)] for group in by_epc.values()]


def encode_records(module: Module, reads: list[TagRead]) -> Encoded:
    """Encode reads in the layout that inventory + read asks for now, not when they were read."""
    with_data = bool(module.inventory_read["on"])
    blank = b"" if with_data else None
    records = (
        encode_record(read if (read.data is not None) == with_data else read._replace(data=blank))
        for read in reads
    )
    return Encoded(b"".join(records), WITH_READ_DATA if with_data else 0)


def _hop(module: Module) -> int:
    channels, flags = module.frequencies_khz(), module.setup["op_flags"]
    held = module.held_channel
    module.channel = (module.channel + 1 if held is None else held) % len(channels)
    khz = channels[module.channel]
    if OpFlag.HOP_EVENTS in flags and held is None:
        hop = notifications.FrequencyHop(module.setup["region"], module.channel, khz)
        module.notify(notifications.HOP, hop)
    autotune = module.setup.get("autotune")
    if autotune and autotune.enabled and 0 not in module.tuned:
        _autotune(module, khz, autotune.threshold_dbm if autotune.use_threshold else -math.inf)
    return khz


def _autotune(module: Module, khz: int, threshold_dbm: float) -> None:
    if reflection(module, 0, khz).dbm > threshold_dbm:
        module.tuned |= {0}
        if OpFlag.AUTOTUNE_EVENTS in module.setup["op_flags"]:
            event = notifications.Autotuned(12, 23, reflection(module, 0, khz).dbm, 0, khz)
            module.notify(notifications.AUTOTUNE, event)


def _read_data(module: Module, response: TagResponse) -> bytes:
    access, config = Access(response.tag, None, response.spare_db), module.inventory_read
    if config["kind"] & ~XTID_WITH_HEADER < ReadKind.EPC_AND_XTID:
        data = access.read(Bank(config["bank"]), config["address"], config["words"])
    else:
        data = access.read(Bank.TID, 0 if config["kind"] & XTID_WITH_HEADER else 2, 0)
    return data[:_MAX_READ_BYTES]


def _reads(module: Module, answers: list[TagResponse], khz: int, round_ms: int) -> list[TagRead]:
    setup, config = module.setup, module.inventory_read
    flags, length = setup["op_flags"], setup["inventory_epc_length"]
    frequency = setup["link_frequency_hz"] if OpFlag.EXACT_LINK_FREQUENCY in flags else khz
    with_phase = bool(flags & (OpFlag.PHASE | OpFlag.PHASE_DIFFERENCE))
    reads = []
    for place, response in enumerate(answers, 1):
        tag = response.tag
        epc, xpc, data = tag.epc, tag.xpc, None
        if tag.read_protected:
            epc = bytes(len(epc))
        if length >= 0 and len(epc) != length:
            continue
        if config["on"]:
            try:
                data = _read_data(module, response)
            except TagFault:
                if OpFlag.KEEP_EPC_ON_OVERRUN not in flags:
                    continue
                data = b""
            if config["kind"] & ReadKind.DATA_ONLY:
                epc, xpc, data = data, b"", b""
        ms = round_ms * place // (len(answers) + 1) % 2**16
        reads.append(
            TagRead(
                epc=epc,
                rssi=response.rssi,
                antenna=tag.antenna,
                frequency_khz=frequency,
                pc=tag.pc,
                data=data,
                scaled_rssi=scaled(response.rssi),
                timestamp_ms=(khz + sum(epc) * 7) % 3600 if with_phase else ms,
                channel=module.channel,
                xpc=xpc,
            )
        )
    return reads


def _run_rounds(
    module: Module, parameters: RoundParameters, antennas: tuple[int, ...], cancellable: bool
) -> Steps[list[Round]]:
    rounds, longest = [], _LONGEST_INVENTORY / len(module.antennas())
    for antenna in antennas:
        outcome = yield from run_round(
            module, parameters, antenna, cancellable=cancellable, longest=longest
        )
        rounds.append(outcome)
        if outcome.cancelled or outcome.fault is Status.LOW_VOLTAGE:
            break
    return rounds


def _summary(
    module: Module, parameters: RoundParameters, rounds: list[Round], found: int, status: int
) -> Encoded:
    if module.model.generation is Generation.L2 and any(each.overflowed for each in rounds):
        status = Status.BUFFER_FULL_L2
    statistics = parameters.statistics(found, antennas=sum(not each.fault for each in rounds))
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
    parameters = RoundParameters(module, request)
    rounds = yield from _run_rounds(
        module, parameters, module.antennas(), cancellable=module.model.modern
    )
    found = sum(each.added for each in rounds)
    return _summary(module, parameters, rounds, found, _status_of(module, rounds))


def run_extended(module: Module, request: Fields) -> Steps[Encoded]:
    """Run an extended inventory.

    NUR2 and NUR3 use the next antenna only, and hide every fault behind status 0.
    """
    parameters, modern = RoundParameters(module, request), module.model.modern
    module.last_extended = request
    antennas = (module.next_antenna(),) if modern else module.antennas()
    rounds = yield from _run_rounds(module, parameters, antennas, cancellable=True)
    if rounds[-1].fault is Status.LOW_VOLTAGE:
        raise NoReply
    if modern and rounds[-1].cancelled:
        module.buffer.clear()
    found = sum(each.seen if modern else each.added for each in rounds)
    return _summary(module, parameters, rounds, found, Status.OK)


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


def scan(module: Module, timeout_ms: int | None = None) -> Steps[TagResponse | None]:
    """Return the strongest tag, as soon as there is one. A fault passes for an empty field."""
    seconds = (timeout_ms or module.setup["scan_single_timeout_ms"]) / 1000
    steps = math.ceil(seconds / _SCAN_STEP_SECONDS)
    is_interrupted = module.host.watch_for_input() if module.model.modern else lambda: False
    for _ in range(steps):
        if not module.health.too_hot and (found := module.reached()):
            return max(found, key=lambda response: response.spare_db)
        yield Wait(seconds / steps, until=is_interrupted)
        if is_interrupted():
            break
    return None


def scan_single(module: Module, request: Fields) -> Steps[Fields]:
    if not (response := (yield from scan(module, request["timeout_ms"]))):
        raise Refusal(Status.NO_TAG)
    return sighting(response)


def reset_to_target(module: Module, request: Fields) -> None:
    if request["session"] > 7 and module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)
    session = FilterTarget(request["session"] & 3)
    for response in module.reached():
        flags_of(response.tag).set(session, request["to_a"], module.now())


def inventory_read(module: Module, request: Fields) -> Encoded:
    config: Fields = {name: request.get(name, old) for name, old in module.inventory_read.items()}
    kind = config["kind"]
    if config["bank"] >= len(Bank) or config["words"] > _MAX_READ_WORDS:
        raise Refusal(Status.BAD_PARAMETER)
    if module.model.modern:
        is_valid = kind <= ReadKind.DATA_ONLY
    elif kind & ~XTID_WITH_HEADER in (ReadKind.EPC_AND_XTID, ReadKind.XTID_ONLY):
        is_valid, config = True, module.inventory_read | {"on": config["on"], "kind": kind}
    else:
        is_plain = kind & ~XTID_WITH_HEADER <= ReadKind.DATA_ONLY
        is_valid = is_plain and bool(config["words"] or not (config["on"] or "kind" in request))
    if not is_valid:
        raise Refusal(Status.BAD_PARAMETER)
    module.inventory_read = config
    shown = config | {"kind": kind & ~XTID_WITH_HEADER}
    return Encoded(inventory.GET_INVENTORY_READ.response.build(shown))


def _refuse_length(module: Module) -> NoReturn:
    raise Refusal(Status.BAD_LENGTH if module.model.modern else Status.BAD_PARAMETER, BAD_FORMAT)


def _malformed_inventory(module: Module, payload: bytes) -> NoReturn:
    _refuse_length(module)


def _malformed_selection(module: Module, payload: bytes) -> Reinterpreted:
    """Go by the mask's length and ignore the block's size, as the firmware does."""
    if len(payload) < _SHORTEST_SELECTION_REQUEST:
        _refuse_length(module)
    q, session, _, size, bank = payload[:5]
    if size != len(payload) - 4 and len(payload) - 4 <= 0xFF:
        resized = payload[:3] + bytes([len(payload) - 4]) + payload[4:]
        if inventory.INVENTORY_SELECT.fits(resized):
            return Reinterpreted(resized)
    is_bad_bank = bank >= len(Bank) or not (bank or module.model.modern)
    problems = BAD_Q * (q > 15) | BAD_SESSION * (session > 3) | BAD_BANK * is_bad_bank
    raise Refusal(Status.BAD_PARAMETER, problems | BAD_FORMAT)


def _malformed_extended(module: Module, payload: bytes) -> Reinterpreted:
    """Ignore unknown flags, and bytes behind the last filter."""
    flags = payload[0]
    if flags & _AS_BEFORE and not flags & _AS_STREAM:
        return Reinterpreted(inventory.INVENTORY_EX_AGAIN().payload)
    if flags & _AS_BEFORE:
        before = module.last_extended or {"q": 0, "session": 0, "rounds": 0}
        defaults = {"transit_time_ms": 0, "target": 0, "select_state": 0, "filters": []}
        return Reinterpreted(
            inventory.START_STREAM_EX.request.build({**defaults, **before, "flags": 1})
        )
    if len(payload) == 1:
        raise Refusal(Status.BAD_PARAMETER)
    if len(payload) < _EXTENDED_HEAD:
        _refuse_length(module)
    if (count := payload[_EXTENDED_HEAD - 1]) > inventory.MAX_FILTERS:
        raise Refusal(Status.BAD_PARAMETER, BAD_FORMAT)
    end = _EXTENDED_HEAD
    for _ in range(count):
        end += _FILTER_HEAD
        if end <= len(payload):
            end += (payload[end - 1] + 7) // 8
    if end > len(payload):
        _refuse_length(module)
    return Reinterpreted(bytes([flags & _AS_STREAM]) + payload[1:end])


def _malformed_reset_to_target(module: Module, payload: bytes) -> Reinterpreted:
    if module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)
    if len(payload) < 2:
        raise Refusal(Status.BAD_LENGTH, 1)
    return Reinterpreted(payload[:2])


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
MALFORMED_HANDLERS: MalformedHandlers = {
    inventory.CLEAR_BUFFER.code: ignore_payload,
    inventory.FETCH_IDS.code: ignore_payload,
    inventory.FETCH_TAGS.code: ignore_payload,
    inventory.SCAN_SINGLE.code: refuse_with(Status.BAD_LENGTH, 1),
    inventory.INVENTORY.code: _malformed_inventory,
    inventory.INVENTORY_SELECT.code: _malformed_selection,
    inventory.START_STREAM.code: _malformed_selection,
    inventory.RESET_TO_TARGET.code: _malformed_reset_to_target,
    inventory.INVENTORY_EX.code: _malformed_extended,
}
