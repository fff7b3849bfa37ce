"""Inventories, streams and the tag buffer."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from nur_async.gen2 import Bank, Filter, FilterTarget, TagRead
from nur_async.sim.field import Echo, flags_of, query
from nur_async.sim.nur.module import Encoded, Handlers, Module, Refusal, mask_of, scaled, sighting
from nur_async.sim.nur.rf import reflection
from nur_async.sim.tag import Access, TagFault
from nur_async.wire.nur import inventory, notifications
from nur_async.wire.nur.capabilities import ModuleType
from nur_async.wire.nur.frame import MAX_LENGTH, WITH_READ_DATA
from nur_async.wire.nur.inventory import XTID_WITH_HEADER, InventorySummary, ReadKind
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.notifications import Notification
from nur_async.wire.nur.records import encode_record
from nur_async.wire.nur.setup import OpFlag
from nur_async.wire.nur.status import Status

_MAX_RECORD_BYTES = MAX_LENGTH - notifications.RECORDS_START - 2
_BAD_BANK, _BAD_MASK = 0x04, 0x08
_ROUND_MS = 20


def _filter(fields: Fields) -> Filter:
    select = mask_of(fields, _BAD_BANK, _BAD_MASK)
    try:
        return Filter(select, fields["action"], fields["target"])
    except ValueError:
        raise Refusal(Status.BAD_PARAMETER, _BAD_MASK) from None


class Plan:
    """An inventory request's parameters, with the setup's where it gives none."""

    def __init__(self, module: Module, request: Fields) -> None:
        def given(name: str) -> Any:
            value = request.get(name)
            return module.setup[f"inventory_{name}"] if value is None else value

        self.q, self.session, self.rounds, self.target = map(
            given, ("q", "session", "rounds", "target")
        )
        self.state = request.get("select_state", 0)
        self.filters = [_filter(fields) for fields in request.get("filters", ())]
        if len(self.filters) > inventory.MAX_FILTERS:
            raise Refusal(Status.BAD_PARAMETER, _BAD_MASK)
        self.select = None
        if block := request.get("select"):
            invert = bool(block["flags"] & inventory.SELECT_INVERTED)
            self.select = mask_of(block, _BAD_BANK, _BAD_MASK, invert)

    def statistics(self, found: int) -> Fields:
        q = self.q or min(found.bit_length() + 1, 15)
        return {"rounds": self.rounds or 1, "collisions": min(found**2 >> q + 1, 0xFFFF), "q": q}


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


def _read_along(config: Fields, echo: Echo) -> bytes:
    access = Access(echo.tag, None, echo.spare_db)
    if config["kind"] & ~XTID_WITH_HEADER < ReadKind.EPC_AND_XTID:
        return access.read(config["bank"], config["address"], config["words"])
    return access.read(Bank.TID, 0 if config["kind"] & XTID_WITH_HEADER else 2, 0)[:64]


def _run(module: Module, plan: Plan) -> list[TagRead]:
    setup, config = module.setup, module.inventory_read
    khz, flags = _hop(module), setup["op_flags"]
    frequency = setup["link_frequency_hz"] if OpFlag.EXACT_LINK_FREQUENCY in flags else khz
    phase, length = OpFlag.PHASE in flags, setup["inventory_epc_length"]
    reached = module.reached(plan.select, setup["inventory_rssi_filter"])
    answers = query(reached, module.now(), plan.session, plan.target, plan.state, plan.filters)
    reads = []
    for index, echo in enumerate(answers):
        tag = echo.tag
        epc, xpc, data = tag.epc, tag.xpc, None
        if tag.read_protected:
            epc = bytes(len(epc))
        if length >= 0 and len(epc) != length:
            continue
        if config["on"]:
            try:
                data = _read_along(config, echo)
            except TagFault:
                if OpFlag.KEEP_EPC_ON_OVERRUN not in flags:
                    continue
                data = b""
            if config["kind"] & ReadKind.DATA_ONLY:
                epc, xpc, data = data, b"", b""
        stamp = (khz + sum(epc) * 7) % 3600 if phase else index % _ROUND_MS
        rssi = echo.rssi
        reads.append(
            TagRead(
                epc,
                rssi,
                tag.antenna,
                frequency,
                tag.pc,
                data,
                0,
                None,
                scaled(rssi),
                stamp,
                module.channel,
                xpc,
            )
        )
    module.counters.update(tags_inventoried=len(reads), rf_on_ms=_ROUND_MS)
    return reads


def _frames(reads: Iterable[TagRead]) -> Iterator[list[bytes]]:
    """Encoded records, in groups that each fit a frame. Always at least one group."""
    group: list[bytes] = []
    size = 0
    for record in map(encode_record, reads):
        if size + len(record) > _MAX_RECORD_BYTES:
            yield group
            group, size = [], 0
        group.append(record)
        size += len(record)
    yield group


def _flags(reads: list[TagRead]) -> int:
    return WITH_READ_DATA if reads and reads[0].data is not None else 0


def _stream(module: Module, plan: Plan, kind: Notification, seconds: Callable[[], float]) -> None:
    started = module.now()

    def each_round() -> None:
        reads = _run(module, plan)
        over = module.now() - started >= seconds() and not module.sim.faults.ignore_stop
        if over:
            module.stop(asked=False)
        if reads or over or OpFlag.EMPTY_ROUNDS in module.setup["op_flags"]:
            module.sim.reads_reported += len(reads)
            groups = list(_frames(reads))
            for group in groups:
                stopped = {"stopped": over and group is groups[-1]}
                header = notifications.ROUND_HEADER.build(plan.statistics(len(reads)) | stopped)
                module.notify(kind, Encoded(header + b"".join(group), _flags(reads)))

    module.enumerated.clear()
    module.start(kind.name, each_round)


def start_triggered_inventory(module: Module) -> None:
    seconds = (module.setup["inventory_trigger_timeout_ms"] or 1000) / 1000
    _stream(module, Plan(module, {}), notifications.INVENTORY, lambda: seconds)


def start_stream(module: Module, request: Fields) -> None:
    kind = notifications.INVENTORY_EX if "filters" in request else notifications.INVENTORY
    _stream(module, Plan(module, request), kind, lambda: module.sim.stream_timeout)


def stop_stream(module: Module, request: Fields) -> None:
    module.stop(notifications.INVENTORY.name)


def stop_stream_ex(module: Module, request: Fields) -> None:
    module.stop(notifications.INVENTORY_EX.name)


def run_inventory(module: Module, request: Fields) -> InventorySummary:
    module.require_idle()
    plan = Plan(module, request)
    if "filters" in request:
        module.last_extended = request
    reads, room = _run(module, plan), module.model.capabilities.tag_buffer_size or 0
    if _flags(reads) != _flags(list(module.buffer.values())) and reads:
        module.buffer.clear()  # one reply has one record layout
    for read in reads:
        if len(module.buffer) < room or (read.epc, read.data) in module.buffer:
            module.buffer[read.epc, read.data] = read
    found = min(len(reads), 0xFFFF)
    return InventorySummary(found, len(module.buffer), **plan.statistics(found))


def run_again(module: Module, request: Fields) -> InventorySummary:
    if module.last_extended is None:
        raise Refusal(Status.BAD_PARAMETER, _BAD_MASK)
    return run_inventory(module, module.last_extended)


def clear_buffer(module: Module, request: Fields) -> None:
    module.buffer.clear()


def _fetch(module: Module, request: Fields) -> list[TagRead]:
    """As many reads as fit one reply. Clearing removes only those."""
    reads = list(module.buffer.values())
    if not reads:
        raise Refusal(Status.NO_TAG)
    if "index" in request:
        if request["index"] >= len(reads):
            raise Refusal(Status.BAD_PARAMETER)
        return [reads[request["index"]]]
    reads = reads[: len(next(_frames(reads)))]
    if "clear" in request:
        for read in reads:
            del module.buffer[read.epc, read.data]
    return reads


def fetch_tags(module: Module, request: Fields) -> Encoded:
    reads = _fetch(module, request)
    return Encoded(b"".join(map(encode_record, reads)), _flags(reads))


def fetch_ids(module: Module, request: Fields) -> list[Fields]:
    return [read._asdict() for read in _fetch(module, request)]


def scan_single(module: Module, request: Fields) -> Fields:
    module.require_idle()
    if not (found := module.reached()):
        raise Refusal(Status.NO_TAG)
    return sighting(max(found, key=lambda echo: echo.spare_db))


def reset_to_target(module: Module, request: Fields) -> None:
    module.require_idle()
    for echo in module.reached():
        flags_of(echo.tag).set(FilterTarget(request["session"]), request["to_a"], module.now())


def inventory_read(module: Module, request: Fields) -> Fields:
    config: Fields = {name: request.get(name, old) for name, old in module.inventory_read.items()}
    lacks_xtid = module.model.capabilities.module is ModuleType.NUR2_1W
    if config["on"] and (
        not config["words"] or (lacks_xtid and config["kind"] > ReadKind.DATA_ONLY)
    ):
        raise Refusal(Status.BAD_PARAMETER)
    module.inventory_read = config
    return config


HANDLERS: Handlers = {
    inventory.START_STREAM_DEFAULT: start_stream,
    inventory.START_STREAM: start_stream,
    inventory.START_STREAM_EX: start_stream,
    inventory.STOP_STREAM: stop_stream,
    inventory.STOP_STREAM_EX: stop_stream_ex,
    inventory.INVENTORY_DEFAULT: run_inventory,
    inventory.INVENTORY: run_inventory,
    inventory.INVENTORY_SELECT: run_inventory,
    inventory.INVENTORY_EX: run_inventory,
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
