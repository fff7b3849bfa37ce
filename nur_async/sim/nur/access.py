"""Tag access: finding one tag, and the standard, custom, chip and Gen2v2 commands for it."""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from nur_async.drivers.nur.wire import access, chips, custom, gen2v2
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.chips import MonzaQt
from nur_async.drivers.nur.wire.custom import ExchangeFlag
from nur_async.drivers.nur.wire.gen2v2 import AuthResult, RangePolicy, TidVisibility
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import TagErrorCode
from nur_async.gen2 import Bank, Select, with_epc_length
from nur_async.sim.nur.module import Handlers, Module, Refusal
from nur_async.sim.tag import Access, TagFault, WrongPassword

_NUR2_MASK_BITS = 256
_BAD_MASK, _BAD_SELECT_BANK = 2, 3
_OLDEST_TIMEOUT_MS = 500  # for a module without these settings
_WORD_ADDRESSES = {Generation.NUR2: 2**16, Generation.NUR3: 2**32}
_GEN2_READ, _GEN2_WRITES = 0xC2, (0xC3, 0xC7)
_LARGEST_EXCHANGE_BITS, _LARGEST_BUFFER_BITS = 1023, 4095
_EXCHANGE_TIMEOUTS_MS = range(20, 101)
# The detail bytes of a refused parameter. Those above 10 are NUR2's and NUR3's.
_BAD_BLOCK, _BAD_LENGTH, _BAD_LOCK, _BAD_EXCHANGE, _BAD_GEN2V2 = 6, 7, 9, 12, 14


class _AccessKind(NamedTuple):
    """What differs between kinds of command when no tag answers."""

    timeout: str
    """The setup field that says how long the reader tries."""
    l2_status: Status = Status.SELECT_FAILED
    rssi_filter: str = "write_rssi_filter"


_READING = _AccessKind("read_timeout_ms", rssi_filter="read_rssi_filter")
_WRITING = _AccessKind("write_timeout_ms")
_LOCKING = _AccessKind("lock_timeout_ms", Status.WRITE_FAILED)
_KILLING = _AccessKind("kill_timeout_ms", Status.WRITE_FAILED)
_NXP = _AccessKind("write_timeout_ms", Status.WRITE_FAILED)
_MONZA = _AccessKind("write_timeout_ms", Status.NO_TAG)


def _is_nur2_or_nur3(module: Module) -> bool:
    """Return whether it is a NUR2 or NUR3, which handle tag commands alike."""
    return module.model.generation in _WORD_ADDRESSES


def _word_address(module: Module, address: int) -> int:
    """Return what the firmware keeps of an address."""
    return address % _WORD_ADDRESSES.get(module.model.generation, 2**64)


def _selection(module: Module, fields: Fields | None) -> Select | None:
    if not fields:
        return None
    bank, bit_address, bits = fields["bank"], fields["bit_address"], fields["bits"]
    if bank not in (1, 2, 3):  # NUR2 and NUR3 would pass bank 0 on, but Gen2 cannot select by it
        raise Refusal(Status.BAD_PARAMETER, _BAD_SELECT_BANK)
    if bits > _NUR2_MASK_BITS if _is_nur2_or_nur3(module) else not bits:
        raise Refusal(Status.BAD_PARAMETER, _BAD_MASK)
    if not bits:
        return None
    if _is_nur2_or_nur3(module):
        bit_address %= 2**32
    return Select(bank, bit_address, fields["mask"], bits=bits)


@contextlib.contextmanager
def _open_tag(module: Module, request: Fields, kind: _AccessKind) -> Iterator[Access]:
    """Yield the strongest matching tag, opened with the request's password."""
    select = _selection(module, request["select"])
    module.require_radio()
    module.skip_antenna()
    found = module.reached(select, module.setup[kind.rssi_filter])
    if not found:
        raise _no_answer(module, kind, select)
    response = max(found, key=lambda response: response.spare_db)
    # NUR2 and NUR3 send no Access command for a password of 0.
    password = request["password"] or None if _is_nur2_or_nur3(module) else request["password"]
    try:
        tag = Access(response.tag, password, response.spare_db)
    except WrongPassword:
        if module.model.generation is Generation.L2:
            raise _no_answer(module, kind, select) from None
        raise Refusal(Status.ACCESS_FAILED) from None
    try:
        yield tag
    except WrongPassword:
        if module.model.generation is Generation.FIRST:
            raise Refusal(Status.ACCESS_FAILED) from None
        raise _no_answer(module, kind, select) from None


def _no_answer(module: Module, kind: _AccessKind, select: Select | None) -> Refusal:
    status = Status.SELECT_FAILED
    if module.model.generation is Generation.L2:
        status = kind.l2_status
    elif module.model.generation is Generation.FIRST and not select:
        status = Status.NO_TAG
    return Refusal(status, after=module.setup.get(kind.timeout, _OLDEST_TIMEOUT_MS) / 1000)


def _refuse_on_nur3(module: Module) -> None:
    """Refuse a command that NUR3 parses and checks, but that its radio lacks."""
    if module.model.generation is Generation.NUR3:
        raise Refusal(Status.NOT_READY)


def read(module: Module, request: Fields) -> bytes:
    if not request["words"] and not _is_nur2_or_nur3(module):
        raise Refusal(Status.BAD_PARAMETER, _BAD_LENGTH)
    address = _word_address(module, request["address"])
    with _open_tag(module, request, _READING) as tag:
        data = tag.read(Bank(request["bank"]), address, request["words"])
    module.counters["reads"] += 1
    return data[: 2 * access.MAX_READ_WORDS]


def _write(module: Module, request: Fields, data: bytes) -> None:
    address = _word_address(module, request["address"])
    with _open_tag(module, request, _WRITING) as tag:
        try:
            tag.write(Bank(request["bank"]), address, data)
        except TagFault:
            module.counters["write_errors"] += 1
            raise
    module.counters["writes"] += 1


def write(module: Module, request: Fields) -> Fields:
    if _is_nur2_or_nur3(module):  # they never say how many words were written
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
    with _open_tag(module, request, _LOCKING) as tag:
        tag.lock(request["mask"], request["action"])


def kill(module: Module, request: Fields) -> None:
    with _open_tag(module, request | {"password": None}, _KILLING) as tag:
        try:
            tag.kill(request["password"] or 0)
        except TagFault as fault:
            if module.model.generation is Generation.L2 and fault.code is TagErrorCode.OTHER:
                raise Refusal(Status.TAG_ERROR) from None
            raise


def permalock(module: Module, request: Fields) -> Fields:
    if not _is_nur2_or_nur3(module) and not (request["count"] and request["bank"] in (1, 2, 3)):
        raise Refusal(Status.BAD_PARAMETER, _BAD_LOCK)
    with _open_tag(module, request, _LOCKING) as opened:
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
        with _open_tag(module, request, _WRITING):
            raise TagFault(TagErrorCode.UNSUPPORTED)
    return write(module, request) if "data" in request else read(module, request)


def exchange(module: Module, request: Fields) -> bytes:
    control, is_new = request["control"], _is_nur2_or_nur3(module)
    silent = control & (ExchangeFlag.TX_ONLY | ExchangeFlag.NO_TX_CRC)
    any_length = control & (ExchangeFlag.AS_WRITE | ExchangeFlag.RX_LENGTH_UNKNOWN)
    if request["timeout_ms"] not in _EXCHANGE_TIMEOUTS_MS:
        raise Refusal(Status.BAD_PARAMETER, _BAD_EXCHANGE if is_new else _BAD_BLOCK)
    lacks_length = not (is_new or silent or any_length or request["rx_bits"])
    if lacks_length or request["rx_bits"] > _LARGEST_EXCHANGE_BITS:
        raise Refusal(Status.BAD_PARAMETER, _BAD_EXCHANGE if is_new else _BAD_LENGTH)
    _refuse_on_nur3(module)
    with _open_tag(module, request, _WRITING) as opened:
        if silent:
            return b""
        handle = b"" if control & ExchangeFlag.STRIP_HANDLE else opened.tag.tid[-2:]
        return opened.exchange(request["data"]) + handle


@contextlib.contextmanager
def _secured(module: Module, request: Fields, kind: _AccessKind) -> Iterator[Access]:
    with _open_tag(module, request, kind) as opened:
        opened.require_secured()
        yield opened


def _check_nxp(module: Module, request: Fields) -> None:
    if _is_nur2_or_nur3(module) and not request["password"]:
        raise Refusal(Status.BAD_PARAMETER)
    _refuse_on_nur3(module)


def set_read_protect(module: Module, request: Fields) -> None:
    _check_nxp(module, request)
    with _secured(module, request, _NXP) as opened:
        opened.tag.read_protected = request["on"]


def set_eas(module: Module, request: Fields) -> None:
    _check_nxp(module, request)
    with _secured(module, request, _NXP) as opened:
        opened.tag.eas = request["on"]


def set_qt(module: Module, request: Fields) -> None:
    _refuse_on_nur3(module)
    with _secured(module, request, _MONZA) as opened:
        opened.tag.short_range, opened.tag.public = request["qt"].short_range, request["qt"].public


def get_qt(module: Module, request: Fields) -> MonzaQt:
    try:
        _refuse_on_nur3(module)
        with _secured(module, request, _MONZA) as opened:
            return MonzaQt(opened.tag.short_range, opened.tag.public)
    except Refusal as refusal:
        if _is_nur2_or_nur3(module):  # they send the word whatever the status
            refusal.detail += bytes(2)
        raise


def _require_gen2v2(module: Module) -> None:
    if module.model.first_generation:
        raise Refusal(Status.UNKNOWN_COMMAND)


def untraceable(module: Module, request: Fields) -> None:
    _require_gen2v2(module)
    words = request["epc_words"]
    with _secured(module, request, _WRITING) as opened:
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
    with _open_tag(module, request, _WRITING) as opened:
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
        detail = [_BAD_GEN2V2] if _is_nur2_or_nur3(module) else []
        raise Refusal(Status.BAD_PARAMETER, *detail)
    _refuse_on_nur3(module)
    with _open_tag(module, request, _READING) as opened:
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
