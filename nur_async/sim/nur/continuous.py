"""The continuous operations that are no inventory: tracing, EAS alarms and EPC enumeration."""

import contextlib
import itertools
from collections.abc import Callable

from nur_async.drivers.nur.wire import chips, notifications, tracing
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.gen2 import Bank, with_epc_length
from nur_async.sim.nur.module import (
    Encoded,
    Handlers,
    MalformedHandlers,
    Module,
    Refusal,
    Reinterpreted,
    selection_in,
    sighting,
)
from nur_async.sim.nur.program import Steps, Wait
from nur_async.sim.nur.streams import STREAMS
from nur_async.sim.tag import Access, TagFault

_TIDS_REMEMBERED = 64


def _repeat(module: Module, activity: str, attempt: Callable[[], None]) -> None:
    """Make an attempt each `interval`. A request puts it off, and nothing is lost."""

    def turn() -> Steps[None]:
        is_interrupted = module.host.watch_for_input()
        yield Wait(module.sim.interval, until=is_interrupted)
        if not is_interrupted():
            attempt()

    module.start(activity, turn)


def _trace(module: Module, request: Fields) -> Fields | None:
    if request["bank"] not in (Bank.EPC, Bank.TID, Bank.USER):
        raise Refusal(Status.BAD_PARAMETER)
    found = module.reached(selection_in(request))
    without_epc = {"epc": b""} if request["flags"] & tracing.WITHOUT_EPC else {}
    return sighting(found[0]) | without_epc if found else None


def trace(module: Module, request: Fields) -> Fields:
    if not (seen := _trace(module, request)):
        raise Refusal(Status.NO_TAG)
    return seen


def start_trace(module: Module, request: Fields) -> None:
    def attempt() -> None:
        seen = _trace(module, request)
        module.notify(notifications.TRACE, seen, 0 if seen else Status.NO_TAG)

    _trace(module, request)  # refuses a bad selection now
    _repeat(module, "trace", attempt)


def stop_trace(module: Module, request: Fields) -> None:
    module.stop("trace")


def _malformed_trace(module: Module, payload: bytes) -> Encoded:
    if payload and not payload[0] & tracing.STOP:
        raise Refusal(Status.BAD_LENGTH)
    module.stop("trace")
    return Encoded(b"")


def _alarm(module: Module) -> bool:
    lacks_it = module.model.generation is Generation.NUR3
    return not lacks_it and any(response.tag.eas for response in module.reached())


def check_eas(module: Module, request: Fields) -> None:
    if module.model.generation is Generation.NUR3:
        raise Refusal(Status.NOT_READY)
    if not _alarm(module):
        raise Refusal(Status.NO_TAG)


def _malformed_eas_check(module: Module, payload: bytes) -> Reinterpreted:
    if module.model.modern:
        raise Refusal(Status.BAD_LENGTH)
    return Reinterpreted(b"")


def start_eas(module: Module, request: Fields) -> None:
    started = module.now()

    def attempt() -> None:
        flags = notifications.EAS_ALARM_FLAG if _alarm(module) else 0
        if module.now() - started >= module.sim.stream_timeout:
            flags |= notifications.EAS_STOPPED_FLAG
            module.stop("eas", asked=False)
        if flags:
            module.notify(notifications.EAS, {"flags": flags})

    _repeat(module, "eas", attempt)


def stop_eas(module: Module, request: Fields) -> None:
    module.stop("eas")


def _malformed_eas_stream(module: Module, payload: bytes) -> Reinterpreted:
    if len(payload) != 1:
        raise Refusal(Status.BAD_LENGTH)
    return Reinterpreted(b"\1")


def _numbered_epc(request: Fields, number: int) -> bytes:
    """Return the base with a big-endian counter in it. The TID is only reported."""
    size = 2 * request["epc_words"]
    spare = 8 * size - request["counter_address"] - request["counter_bits"]
    field = (1 << request["counter_bits"]) - 1 << spare
    base = int.from_bytes(request["base_epc"][:size])
    return bytes((base & ~field | number << spare & field).to_bytes(size))


def _as_written(module: Module, request: Fields, epc: bytes) -> bytes:
    """Return the EPC that the tag gets.

    L2 gets block writes wrong: the tag has only the end of the EPC that is reported.
    """
    if request["block_words"] and module.model.generation is Generation.L2:
        return epc[-2:].ljust(len(epc), b"\0")
    return epc


def _check_enumeration(module: Module, request: Fields) -> None:
    if module.activities.keys() & STREAMS:
        raise Refusal(Status.NOT_READY)
    problems = 0
    for limit in tracing.START_ENUMERATION.violations(request):
        problems |= limit.detail
    if not module.setup["antenna_mask"] >> request["antenna"] & 1:
        problems |= 0x01
    if problems:
        raise Refusal(Status.BAD_PARAMETER, problems)
    if request["counter_address"] + request["counter_bits"] > 16 * request["epc_words"]:
        raise Refusal(Status.BAD_PARAMETER, 0x40)


def start_enumeration(module: Module, request: Fields) -> None:
    _check_enumeration(module, request)
    if request["reset"]:
        module.enumerated.clear()
    numbers = itertools.count(request["start"])

    def attempt() -> None:
        for response in module.reached(antenna=request["antenna"]):
            tag = Access(response.tag, None, response.spare_db)
            with contextlib.suppress(TagFault):
                tid = tag.read(Bank.TID, request["tid_address"], request["tid_words"])
                if tid in module.enumerated:
                    continue
                tag.write(Bank.EPC, 1, with_epc_length(b"", bytes(2 * request["epc_words"])))
                epc = _numbered_epc(request, next(numbers))
                tag.write(Bank.EPC, 2, _as_written(module, request, epc))
                module.enumerated[:] = [*module.enumerated, tid][-_TIDS_REMEMBERED:]
                lengths = {"epc_length": len(epc), "tid_length": len(tid)}
                module.notify(
                    notifications.ENUMERATION, {**request, **lengths, "epc": epc, "tid": tid}
                )
                return

    _repeat(module, "enumeration", attempt)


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
MALFORMED_HANDLERS: MalformedHandlers = {
    tracing.TRACE.code: _malformed_trace,
    chips.CHECK_EAS.code: _malformed_eas_check,
    chips.START_EAS.code: _malformed_eas_stream,
}
