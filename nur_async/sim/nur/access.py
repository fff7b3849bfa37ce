"""Commands for one tag: the standard ones, custom ones, chip features and Gen2v2."""

import hashlib

from nur_async.errors import TagErrorCode
from nur_async.gen2 import Bank, with_epc_length
from nur_async.sim.nur.module import Handlers, Module, Refusal, mask_of
from nur_async.sim.tag import Access, TagFault
from nur_async.wire.nur import access, chips, custom, gen2v2
from nur_async.wire.nur.chips import MonzaQt
from nur_async.wire.nur.custom import ExchangeFlag
from nur_async.wire.nur.gen2v2 import AuthResult, RangePolicy, TidVisibility
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.status import Status

_GEN2_READ, _GEN2_WRITES = 0xC2, (0xC3, 0xC7)


def _open(module: Module, request: Fields, rssi_filter: str = "write_rssi_filter") -> Access:
    module.require_radio()
    select = request["select"] and mask_of(request["select"], bad_bank=3, bad_mask=2)
    found = module.reached(select, module.setup[rssi_filter])
    if not found:
        raise Refusal(Status.SELECT_FAILED if select else Status.NO_TAG)
    echo = max(found, key=lambda echo: echo.spare_db)
    return Access(echo.tag, request["password"], echo.spare_db)


def read(module: Module, request: Fields) -> bytes:
    if not request["words"] and module.model.first_generation:
        raise Refusal(Status.BAD_PARAMETER, 7)
    tag = _open(module, request, "read_rssi_filter")
    data = tag.read(Bank(request["bank"]), request["address"], request["words"])
    module.counters["reads"] += 1
    return data[: 2 * access.MAX_READ_WORDS]


def write(module: Module, request: Fields) -> Fields:
    words = request["words"]
    if words % min(request.get("block_words") or words, words):
        raise Refusal(Status.BAD_PARAMETER, 8)
    data = request.get("data", bytes(2 * words))
    try:
        _open(module, request).write(Bank(request["bank"]), request["address"], data)
    except TagFault as fault:
        module.counters["write_errors"] += 1
        if fault.written and fault.code is TagErrorCode.MEMORY_OVERRUN:
            raise Refusal(Status.PARTIAL_WRITE, fault.written) from None
        raise Refusal(Status.TAG_ERROR, fault.code, fault.written) from None
    module.counters["writes"] += 1
    return request


def lock(module: Module, request: Fields) -> None:
    _open(module, request).lock(request["mask"], request["action"])


def kill(module: Module, request: Fields) -> None:
    _open(module, request | {"password": None}).kill(request["password"] or 0)


def permalock(module: Module, request: Fields) -> Fields:
    opened = _open(module, request)
    if request["bank"] != Bank.USER:
        raise TagFault(TagErrorCode.UNSUPPORTED)
    if "masks" in request:
        opened.permalock(access.blocks_in(request["masks"], request["start"]))
    masks = access.masks_for(opened.tag.permalocked_blocks, request["start"], request["count"])
    return request | {"masks": masks}


def custom_access(module: Module, request: Fields) -> bytes | Fields:
    """The simulated tags have no commands of their own: they know only Gen2's."""
    known = _GEN2_WRITES if "data" in request else (_GEN2_READ,)
    if request["command"] not in known or request["command_bits"] != 8 or request["bank"] > 3:
        _open(module, request)
        raise TagFault(TagErrorCode.UNSUPPORTED)
    return write(module, request) if "data" in request else read(module, request)


def exchange(module: Module, request: Fields) -> bytes:
    control = request["control"]
    silent = control & (ExchangeFlag.TX_ONLY | ExchangeFlag.NO_TX_CRC)
    any_length = control & (ExchangeFlag.AS_WRITE | ExchangeFlag.RX_LENGTH_UNKNOWN)
    if not (silent or any_length or request["rx_bits"]):
        raise Refusal(Status.BAD_PARAMETER)
    opened = _open(module, request)
    if silent:
        return b""
    handle = b"" if control & ExchangeFlag.STRIP_HANDLE else opened.tag.tid[-2:]
    return opened.exchange(request["data"]) + handle


def _secured(module: Module, request: Fields) -> Access:
    opened = _open(module, request)
    opened.require_secured()
    return opened


def set_read_protect(module: Module, request: Fields) -> None:
    _secured(module, request).tag.read_protected = request["on"]


def set_eas(module: Module, request: Fields) -> None:
    _secured(module, request).tag.eas = request["on"]


def monza_qt(module: Module, request: Fields) -> MonzaQt:
    tag = _secured(module, request).tag
    if qt := request.get("qt"):
        tag.short_range, tag.public = qt.short_range, qt.public
    return MonzaQt(tag.short_range, tag.public)


def untraceable(module: Module, request: Fields) -> None:
    opened = _secured(module, request)
    tag, words = opened.tag, request["epc_words"]
    opened.write(Bank.EPC, 1, with_epc_length(opened.read(Bank.EPC, 1, 1), bytes(2 * words)))
    hidden = {
        Bank.EPC: 2 + words if request["hide_epc"] else None,
        Bank.TID: {TidVisibility.HIDE_SOME: 2, TidVisibility.HIDE_ALL: 0}.get(request["tid"]),
        Bank.USER: 0 if request["hide_user"] else None,
    }
    tag._shown_words = {bank: shown for bank, shown in hidden.items() if shown is not None}
    if request["range_policy"] != RangePolicy.TOGGLE:
        tag.short_range = request["range_policy"] == RangePolicy.REDUCED


def authenticate(module: Module, request: Fields) -> Fields:
    """Suite 0 answers with a hash of TID and challenge. This is no real cryptography."""
    tag = _open(module, request).tag
    if request["suite"]:
        return {"result": AuthResult.TAG_ERROR, "bits": 8, "data": bytes([TagErrorCode.CRYPTO])}
    bits = min(request["rx_bits"] or 128, 256)
    tag._response_buffer = hashlib.sha256(tag.tid + request["data"]).digest()[: (bits + 7) // 8]
    return {"result": AuthResult.REPLY, "bits": bits, "data": tag._response_buffer}


def read_buffer(module: Module, request: Fields) -> Fields:
    held, bits = _open(module, request).tag._response_buffer, request["bits"]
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
    access.BLOCK_ERASE: write,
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
    chips.GET_QT: monza_qt,
    chips.SET_QT: monza_qt,
    gen2v2.UNTRACEABLE: untraceable,
    gen2v2.AUTHENTICATE: authenticate,
    gen2v2.READ_BUFFER: read_buffer,
}
