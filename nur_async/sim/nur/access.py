"""Commands for one tag: the standard ones, custom ones, chip features and Gen2v2."""

import contextlib
import hashlib
from collections.abc import Iterator

from nur_async.drivers.nur.wire import access, chips, custom, gen2v2
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.chips import MonzaQt
from nur_async.drivers.nur.wire.custom import ExchangeFlag
from nur_async.drivers.nur.wire.gen2v2 import AuthResult, RangePolicy, TidVisibility
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import TagErrorCode
from nur_async.gen2 import Bank, with_epc_length
from nur_async.sim.nur import air
from nur_async.sim.nur.module import Handlers, Module, Refusal
from nur_async.sim.tag import Access, TagFault

_GEN2_READ, _GEN2_WRITES = 0xC2, (0xC3, 0xC7)
_LARGEST_EXCHANGE_BITS, _LARGEST_BUFFER_BITS = 1023, 4095
_EXCHANGE_TIMEOUTS_MS = range(20, 101)
# The detail bytes of a refused parameter. Those above 10 are NUR2's and NUR3's.
_BAD_BLOCK, _BAD_LENGTH, _BAD_LOCK, _BAD_EXCHANGE, _BAD_GEN2V2 = 6, 7, 9, 12, 14


def _refuse_on_nur3(module: Module) -> None:
    """Refuse a command that NUR3 parses and checks, but that its radio lacks."""
    if module.model.generation is Generation.NUR3:
        raise Refusal(Status.NOT_READY)


def read(module: Module, request: Fields) -> bytes:
    if not request["words"] and not air.is_new(module):
        raise Refusal(Status.BAD_PARAMETER, _BAD_LENGTH)
    address = air.word_address(module, request["address"])
    with air.opened(module, request, air.READING) as tag:
        data = tag.read(Bank(request["bank"]), address, request["words"])
    module.counters["reads"] += 1
    return data[: 2 * access.MAX_READ_WORDS]


def _write(module: Module, request: Fields, data: bytes) -> None:
    address = air.word_address(module, request["address"])
    with air.opened(module, request, air.WRITING) as tag:
        try:
            tag.write(Bank(request["bank"]), address, data)
        except TagFault:
            module.counters["write_errors"] += 1
            raise
    module.counters["writes"] += 1


def write(module: Module, request: Fields) -> Fields:
    if air.is_new(module):  # they never say how many words were written
        _write(module, request, request["data"])
        return {"words": None}
    if not request["words"]:
        raise Refusal(Status.BAD_PARAMETER, _BAD_BLOCK)
    try:
        _write(module, request, request["data"])
    except TagFault as fault:
        if module.model.generation is Generation.L2:  # it counts only whole blocks of a given size
            block = request.get("block_words") or request["words"]
            raise Refusal(Status.TAG_ERROR, fault.code, fault.written // block * block) from None
        if fault.written and fault.code is TagErrorCode.MEMORY_OVERRUN:
            raise Refusal(Status.PARTIAL_WRITE, fault.written) from None
        raise Refusal(Status.TAG_ERROR, fault.code, fault.written) from None
    return request


def erase(module: Module, request: Fields) -> Fields:
    if not request["words"]:
        raise Refusal(Status.BAD_PARAMETER, _BAD_LENGTH)
    _write(module, request, bytes(2 * request["words"]))
    return {"words": None}


def lock(module: Module, request: Fields) -> None:
    with air.opened(module, request, air.LOCKING) as tag:
        tag.lock(request["mask"], request["action"])


def kill(module: Module, request: Fields) -> None:
    with air.opened(module, request | {"password": None}, air.KILLING) as tag:
        try:
            tag.kill(request["password"] or 0)
        except TagFault as fault:
            if module.model.generation is Generation.L2 and fault.code is TagErrorCode.OTHER:
                raise Refusal(Status.TAG_ERROR) from None
            raise


def permalock(module: Module, request: Fields) -> Fields:
    if not air.is_new(module) and not (request["count"] and request["bank"] in (1, 2, 3)):
        raise Refusal(Status.BAD_PARAMETER, _BAD_LOCK)
    with air.opened(module, request, air.LOCKING) as opened:
        has_blocks = request["bank"] == Bank.USER
        if "masks" in request:
            if not has_blocks:
                raise TagFault(TagErrorCode.UNSUPPORTED)
            opened.permalock(access.blocks_in(request["masks"], request["start"]))
        locked = opened.tag.permalocked_blocks if has_blocks else ()
    return request | {"masks": access.masks_for(locked, request["start"], request["count"])}


def custom_access(module: Module, request: Fields) -> bytes | Fields:
    """Run a custom read or write. The simulated tags know only Gen2's own commands."""
    known = _GEN2_WRITES if "data" in request else (_GEN2_READ,)
    if request["command"] not in known or request["command_bits"] != 8 or request["bank"] > 3:
        with air.opened(module, request, air.WRITING):
            raise TagFault(TagErrorCode.UNSUPPORTED)
    return write(module, request) if "data" in request else read(module, request)


def exchange(module: Module, request: Fields) -> bytes:
    control, is_new = request["control"], air.is_new(module)
    silent = control & (ExchangeFlag.TX_ONLY | ExchangeFlag.NO_TX_CRC)
    any_length = control & (ExchangeFlag.AS_WRITE | ExchangeFlag.RX_LENGTH_UNKNOWN)
    if request["timeout_ms"] not in _EXCHANGE_TIMEOUTS_MS:
        raise Refusal(Status.BAD_PARAMETER, _BAD_EXCHANGE if is_new else _BAD_BLOCK)
    lacks_length = not (is_new or silent or any_length or request["rx_bits"])
    if lacks_length or request["rx_bits"] > _LARGEST_EXCHANGE_BITS:
        raise Refusal(Status.BAD_PARAMETER, _BAD_EXCHANGE if is_new else _BAD_LENGTH)
    _refuse_on_nur3(module)
    with air.opened(module, request, air.WRITING) as opened:
        if silent:
            return b""
        handle = b"" if control & ExchangeFlag.STRIP_HANDLE else opened.tag.tid[-2:]
        return opened.exchange(request["data"]) + handle


@contextlib.contextmanager
def _secured(module: Module, request: Fields, attempt: air.Attempt) -> Iterator[Access]:
    with air.opened(module, request, attempt) as opened:
        opened.require_secured()
        yield opened


def _check_nxp(module: Module, request: Fields) -> None:
    if air.is_new(module) and not request["password"]:
        raise Refusal(Status.BAD_PARAMETER)
    _refuse_on_nur3(module)


def set_read_protect(module: Module, request: Fields) -> None:
    _check_nxp(module, request)
    with _secured(module, request, air.NXP) as opened:
        opened.tag.read_protected = request["on"]


def set_eas(module: Module, request: Fields) -> None:
    _check_nxp(module, request)
    with _secured(module, request, air.NXP) as opened:
        opened.tag.eas = request["on"]


def set_qt(module: Module, request: Fields) -> None:
    _refuse_on_nur3(module)
    with _secured(module, request, air.MONZA) as opened:
        opened.tag.short_range, opened.tag.public = request["qt"].short_range, request["qt"].public


def get_qt(module: Module, request: Fields) -> MonzaQt:
    try:
        _refuse_on_nur3(module)
        with _secured(module, request, air.MONZA) as opened:
            return MonzaQt(opened.tag.short_range, opened.tag.public)
    except Refusal as refusal:
        if air.is_new(module):  # they send the word whatever the status
            refusal.detail += bytes(2)
        raise


def _require_gen2v2(module: Module) -> None:
    if module.model.first_generation:
        raise Refusal(Status.UNKNOWN_COMMAND)


def untraceable(module: Module, request: Fields) -> None:
    _require_gen2v2(module)
    words = request["epc_words"]
    with _secured(module, request, air.WRITING) as opened:
        opened.write(Bank.EPC, 1, with_epc_length(opened.read(Bank.EPC, 1, 1), bytes(2 * words)))
    hidden = {
        Bank.EPC: 2 + words if request["hide_epc"] else None,
        Bank.TID: {TidVisibility.HIDE_SOME: 2, TidVisibility.HIDE_ALL: 0}.get(request["tid"]),
        Bank.USER: 0 if request["hide_user"] else None,
    }
    opened.tag.shown_words = {bank: shown for bank, shown in hidden.items() if shown is not None}
    if request["range_policy"] != RangePolicy.TOGGLE:
        opened.tag.short_range = request["range_policy"] == RangePolicy.REDUCED


def authenticate(module: Module, request: Fields) -> Fields:
    """Answer suite 0 with a hash of TID and challenge. This is no real cryptography."""
    _require_gen2v2(module)
    with air.opened(module, request, air.WRITING) as opened:
        tag = opened.tag
    if request["suite"]:
        return {"result": AuthResult.TAG_ERROR, "bits": 8, "data": bytes([TagErrorCode.CRYPTO])}
    bits = min(request["rx_bits"] or 128, 256)
    tag.response_buffer = hashlib.sha256(tag.tid + request["data"]).digest()[: (bits + 7) // 8]
    return {"result": AuthResult.REPLY, "bits": bits, "data": tag.response_buffer}


def read_buffer(module: Module, request: Fields) -> Fields:
    _require_gen2v2(module)
    bits = request["bits"]
    if not bits or max(bits, request["bit_address"]) > _LARGEST_BUFFER_BITS:
        detail = [_BAD_GEN2V2] if air.is_new(module) else []
        raise Refusal(Status.BAD_PARAMETER, *detail)
    _refuse_on_nur3(module)
    with air.opened(module, request, air.READING) as opened:
        held = opened.tag.response_buffer
    spare = 8 * len(held) - request["bit_address"] - bits
    if spare < 0:
        raise TagFault(TagErrorCode.MEMORY_OVERRUN)
    value = (int.from_bytes(held) >> spare & (1 << bits) - 1) << -bits % 8
    return {"bits": bits, "data": value.to_bytes((bits + 7) // 8)}


HANDLERS: Handlers = {
    access.READ: read,
    access.WRITE: write,
    access.BLOCK_WRITE: write,
    access.SIZED_BLOCK_WRITE: write,
    access.BLOCK_ERASE: erase,
    access.LOCK: lock,
    access.KILL: kill,
    access.GET_PERMALOCK: permalock,
    access.SET_PERMALOCK: permalock,
    custom.CUSTOM_READ: custom_access,
    custom.CUSTOM_WRITE: custom_access,
    custom.CUSTOM_BLOCK_WRITE: custom_access,
    custom.CUSTOM_EXCHANGE: exchange,
    chips.SET_READ_PROTECT: set_read_protect,
    chips.SET_EAS: set_eas,
    chips.GET_QT: get_qt,
    chips.SET_QT: set_qt,
    gen2v2.UNTRACEABLE: untraceable,
    gen2v2.AUTHENTICATE: authenticate,
    gen2v2.READ_BUFFER: read_buffer,
}
