"""The other continuous operations: tracing, EAS alarms and EPC enumeration."""

import contextlib
import itertools

from nur_async.gen2 import Bank, with_epc_length
from nur_async.sim.nur.module import Handlers, Module, Refusal, mask_of, sighting
from nur_async.sim.tag import Access, TagFault
from nur_async.wire.nur import chips, notifications, tracing
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.status import Status

_TIDS_REMEMBERED = 64


def _trace(module: Module, request: Fields) -> Fields | None:
    found = module.reached(mask_of(request, bad_bank=3, bad_mask=2))
    without_epc = {"epc": b""} if request["flags"] & tracing.WITHOUT_EPC else {}
    return sighting(found[0]) | without_epc if found else None


def trace(module: Module, request: Fields) -> Fields:
    module.require_idle()
    if not (seen := _trace(module, request)):
        raise Refusal(Status.NO_TAG)
    return seen


def start_trace(module: Module, request: Fields) -> None:
    def each_round() -> None:
        seen = _trace(module, request)
        module.notify(notifications.TRACE, seen, 0 if seen else Status.NO_TAG)

    _trace(module, request)  # refuses a bad selection now
    module.start("trace", each_round)


def stop_trace(module: Module, request: Fields) -> None:
    module.stop("trace")


def _alarm(module: Module) -> bool:
    return any(echo.tag.eas for echo in module.reached())


def check_eas(module: Module, request: Fields) -> None:
    module.require_idle()
    if not _alarm(module):
        raise Refusal(Status.NO_TAG)


def start_eas(module: Module, request: Fields) -> None:
    started = module.now()

    def each_round() -> None:
        flags = notifications.EAS_ALARM_FLAG * _alarm(module)
        if module.now() - started >= module.sim.stream_timeout:
            flags |= notifications.EAS_STOPPED_FLAG
            module.stop(asked=False)
        if flags:
            module.notify(notifications.EAS, {"flags": flags})

    module.start("eas", each_round)


def stop_eas(module: Module, request: Fields) -> None:
    module.stop("eas")


def _numbered_epc(request: Fields, tid: bytes, number: int) -> bytes:
    """The manual does not say where the TID words go. Here they end the EPC, under the counter."""
    size = 2 * request["epc_words"]
    spare = 8 * size - request["counter_address"] - request["counter_bits"]
    field = (1 << request["counter_bits"]) - 1 << spare
    base = int.from_bytes(request["base_epc"][: size - len(tid)] + tid)
    return bytes((base & ~field | number << spare & field).to_bytes(size))


def start_enumeration(module: Module, request: Fields) -> None:
    if module.activity in (notifications.INVENTORY.name, notifications.INVENTORY_EX.name):
        raise Refusal(Status.NOT_READY)
    if not module.setup["antenna_mask"] >> request["antenna"] & 1:
        raise Refusal(Status.BAD_PARAMETER, 0x01)
    if request["counter_address"] + request["counter_bits"] > 16 * request["epc_words"]:
        raise Refusal(Status.BAD_PARAMETER, 0x40)
    if request["reset"]:
        module.enumerated.clear()
    numbers = itertools.count(request["start"])

    def each_round() -> None:
        for echo in module.reached(antenna=request["antenna"]):
            tag = Access(echo.tag, None, echo.spare_db)
            with contextlib.suppress(TagFault):
                tid = tag.read(Bank.TID, request["tid_address"], request["tid_words"])
                if tid in module.enumerated:
                    continue
                tag.write(Bank.EPC, 1, with_epc_length(b"", bytes(2 * request["epc_words"])))
                epc = _numbered_epc(request, tid, next(numbers))
                tag.write(Bank.EPC, 2, epc)
                module.enumerated[:] = [*module.enumerated, tid][-_TIDS_REMEMBERED:]
                lengths = {"epc_length": len(epc), "tid_length": len(tid)}
                module.notify(
                    notifications.ENUMERATION, {**request, **lengths, "epc": epc, "tid": tid}
                )
                return

    module.start("enumeration", each_round)


def stop_enumeration(module: Module, request: Fields) -> None:
    module.stop("enumeration")


HANDLERS: Handlers = {
    tracing.TRACE: trace,
    tracing.START_TRACE: start_trace,
    tracing.STOP_TRACE: stop_trace,
    chips.CHECK_EAS: check_eas,
    chips.START_EAS: start_eas,
    chips.STOP_EAS: stop_eas,
    tracing.START_ENUMERATION: start_enumeration,
    tracing.STOP_ENUMERATION: stop_enumeration,
}
