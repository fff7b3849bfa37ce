"""One inventory round on one antenna, of which streams and one-off inventories are made."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from nur_async.drivers.nur.wire import inventory, notifications
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.frame import WITH_READ_DATA
from nur_async.drivers.nur.wire.inventory import XTID_WITH_HEADER, ReadKind
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.records import encode_record
from nur_async.drivers.nur.wire.setup import OpFlag, Region
from nur_async.drivers.nur.wire.status import Status
from nur_async.gen2 import Bank, Filter, FilterAction, FilterTarget, Select, TagRead, Target
from nur_async.sim.field import Echo, query
from nur_async.sim.nur.module import Encoded, Module, Refusal, scaled, selection_in
from nur_async.sim.nur.program import Steps, Wait
from nur_async.sim.nur.rf import reflection
from nur_async.sim.tag import Access, TagFault

BAD_Q, BAD_SESSION, BAD_BANK, BAD_SHAPE, BAD_TARGET = 0x01, 0x02, 0x04, 0x08, 0x10
_MAX_ROUNDS = 10
_MAX_READ_BYTES = 64
_DUTY_CYCLE_REST = 99  # times as long as on air
_NO_TAG_MATCHES = Select(Bank.EPC, 2**63, b"\0")


class Plan:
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
            BAD_SHAPE: len(masks) > inventory.MAX_FILTERS,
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
    module: Module, plan: Plan, antenna: int, *, cancellable: bool, longest: float = math.inf
) -> Steps[Round]:
    """Run one round, over whose time the tags answer evenly and go into the buffer.

    Those that answered before the round was cancelled have flipped their session's flag.
    """
    seconds, started = min(module.round_seconds(), longest), module.now()
    is_cancelled = module.host.listen() if cancellable else lambda: False
    fault = module.try_radio(antenna)
    khz = 0 if fault else _hop(module)
    yield Wait(seconds, until=is_cancelled)
    if fault:
        return Round(fault, cancelled=is_cancelled())
    on_air = min(module.now() - started, seconds) if is_cancelled() else seconds
    reached = module.reached(plan.select, module.setup["inventory_rssi_filter"], antenna)
    first = module.first_to_answer % len(reached) if reached else 0
    answers = query(
        reached[first:] + reached[:first],
        module.now(),
        plan.session,
        Target(plan.target),
        plan.state,
        plan.filters,
        share=on_air / seconds,
    )
    reads = _reads(module, answers, khz, round(1000 * on_air))
    before = len(module.buffer)
    left_out = sum(not module.buffer.add(read) for read in _twins_in_turn(module, reads, antenna))
    if left_out:  # real tags answer in no fixed order, so none is left out every time
        module.first_to_answer += len(reads) - left_out
    module.counters.update(tags_inventoried=len(reads), rf_on_ms=round(1000 * on_air))
    is_nur2 = module.model.generation is Generation.NUR2
    if is_nur2 and module.setup["region"] == Region.ISRAEL_DUTY_CYCLE:
        module.off_air_until = module.now() + _DUTY_CYCLE_REST * on_air
    return Round(
        seen=len(reads),
        added=len(module.buffer) - before,
        overflowed=bool(left_out),
        cancelled=is_cancelled(),
    )


def _twins_in_turn(module: Module, reads: list[TagRead], antenna: int) -> list[TagRead]:
    """Keep one read of each EPC, and let tags that share an EPC take turns.

    The buffer keeps an EPC's first read, and real tags that share one are first by chance.
    """
    if len({read.epc for read in reads}) == len(reads):
        return reads
    twins = defaultdict(list)
    for read in reads:
        twins[read.epc].append(read)
    turn = module.rounds_with_twins[antenna]
    module.rounds_with_twins[antenna] += 1
    return [group[turn % len(group)] for group in twins.values()]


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


def _read_along(module: Module, echo: Echo) -> bytes:
    access, config = Access(echo.tag, None, echo.spare_db), module.inventory_read
    if config["kind"] & ~XTID_WITH_HEADER < ReadKind.EPC_AND_XTID:
        data = access.read(Bank(config["bank"]), config["address"], config["words"])
    else:
        data = access.read(Bank.TID, 0 if config["kind"] & XTID_WITH_HEADER else 2, 0)
    return data[:_MAX_READ_BYTES]


def _reads(module: Module, answers: list[Echo], khz: int, round_ms: int) -> list[TagRead]:
    setup, config = module.setup, module.inventory_read
    flags, length = setup["op_flags"], setup["inventory_epc_length"]
    frequency = setup["link_frequency_hz"] if OpFlag.EXACT_LINK_FREQUENCY in flags else khz
    with_phase = bool(flags & (OpFlag.PHASE | OpFlag.PHASE_DIFFERENCE))
    reads = []
    for place, echo in enumerate(answers, 1):
        tag = echo.tag
        epc, xpc, data = tag.epc, tag.xpc, None
        if tag.read_protected:
            epc = bytes(len(epc))
        if length >= 0 and len(epc) != length:
            continue
        if config["on"]:
            try:
                data = _read_along(module, echo)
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
                rssi=echo.rssi,
                antenna=tag.antenna,
                frequency_khz=frequency,
                pc=tag.pc,
                data=data,
                scaled_rssi=scaled(echo.rssi),
                timestamp_ms=(khz + sum(epc) * 7) % 3600 if with_phase else ms,
                channel=module.channel,
                xpc=xpc,
            )
        )
    return reads
