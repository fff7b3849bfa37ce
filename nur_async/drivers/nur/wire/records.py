"""Tag records: their declaration, and the fast path that is derived from it."""

import math
import struct
from functools import lru_cache
from typing import Any, NamedTuple

import construct as c

from nur_async.drivers.nur.wire.layout import I8, REST, U8, U16, U32, fast_format, fast_offset
from nur_async.gen2 import MAX_EPC_WORDS, PC_HAS_XPC, XPC_HAS_SECOND_WORD, InventoryRead, TagRead

_SIGNAL = ("rssi" / I8, "scaled_rssi" / U8, "timestamp_ms" / U16, "frequency_khz" / U32)
_SOURCE = ("pc" / U16, "channel" / U8, "antenna" / U8)
# Indexed by the frame's WITH_READ_DATA flag.
_META = (c.Struct(*_SIGNAL, *_SOURCE), c.Struct(*_SIGNAL, "data_length" / U8, *_SOURCE))

RECORD = c.Prefixed(
    U8,
    c.IfThenElse(
        c.this._params.with_data,  # noqa: SLF001 - construct's protocol
        c.Struct(*_META[1].subcons, "epc_and_data" / REST),
        c.Struct(*_META[0].subcons, "epc_and_data" / REST),
    ),
)
RECORDS = c.GreedyRange(RECORD)
ID_RECORDS = c.GreedyRange(c.Prefixed(U8, c.Struct("antenna" / U8, "epc" / REST)))

_FORMATS = tuple(fast_format(meta) for meta in _META)
_STRUCTS = tuple(struct.Struct(text) for text in _FORMATS)
# Offsets from a record's length byte.
_PC_HIGH_AT = tuple(2 + fast_offset(meta, "pc") for meta in _META)
_TIMESTAMP_AT = 1 + fast_offset(_META[0], "timestamp_ms")
_DATA_LENGTH_AT = 1 + fast_offset(_META[1], "data_length")
_PC_HIGH_WITHOUT_XPC = bytes(high for high in range(256) if not high << 8 & PC_HAS_XPC)
_MAX_EPC_BYTES = 2 * MAX_EPC_WORDS
MAX_RECORD_SIZE = 1 + _STRUCTS[1].size + 4 + _MAX_EPC_BYTES + 64


class RecordFormat(NamedTuple):
    """What the host has set up that changes a record's meaning. The frame does not say."""

    reader: str | None = None
    phase: bool = False
    """The timestamp's place holds the phase."""
    link_frequency: bool = False
    """The frequency's place holds the exact link frequency."""
    data_only: bool = False
    """The EPC's place holds the read data."""
    read: InventoryRead | None = None
    """What inventory + read takes from each tag."""
    pins_from_one: bool = False
    """The first pin is 1 in notifications, as on L2."""


def count_records(data: bytes) -> int:
    if not data or not data[0]:
        return 0
    lengths = data[:: data[0] + 1]
    if lengths.count(data[0]) == len(lengths):
        return len(lengths)
    count = at = 0
    while at < len(data) and data[at]:
        at += data[at] + 1
        count += 1
    return count


def content_sizes(data: bytes, with_data: bool) -> list[int]:
    """Return the bytes of EPC and read data in each record."""
    sizes, at = [], 0
    while at < len(data) and data[at]:
        sizes.append(data[at] - _STRUCTS[with_data].size)
        at += data[at] + 1
    return sizes


def latest_timestamp(data: bytes) -> float:
    """Return the seconds into its round at which the last of these records' tags answered."""
    latest = at = 0
    while at + _TIMESTAMP_AT + 2 <= len(data) and data[at]:
        latest = max(latest, data[at + _TIMESTAMP_AT] | data[at + _TIMESTAMP_AT + 1] << 8)
        at += data[at] + 1
    return latest / 1000


def decode_records(
    data: bytes,
    with_data: bool,
    received_at: float,
    record_format: RecordFormat,
    began: float = math.inf,
) -> tuple[list[TagRead], bool]:
    """Return the reads in `data`, and whether all were intact. A bad record costs only itself.

    `began` is the `time.time()` from which their timestamps count, if that is known.
    """
    if data and not (
        record_format.phase or record_format.link_frequency or record_format.data_only
    ):
        tags = decode_alike(data, with_data, received_at, record_format.reader, began)
        if tags is not None:
            return tags, True
    return _decode_each(data, with_data, received_at, record_format, began)


@lru_cache(maxsize=256)
def _unpacker(with_data: bool, length: int, data_length: int) -> struct.Struct | None:
    epc_length = length - _STRUCTS[with_data].size - data_length
    if not 0 <= epc_length <= _MAX_EPC_BYTES:
        return None
    tail = f"{epc_length}s{data_length}s" if with_data else f"{epc_length}s"
    return struct.Struct(f"<x{_FORMATS[with_data][1:]}{tail}")


def decode_alike(
    data: bytes, with_data: bool, at: float, reader: str | None, began: float = math.inf
) -> list[TagRead] | None:
    """Decode intact records of one size and without XPC words in one pass. Else return `None`."""
    size = data[0] + 1
    count, rest = divmod(len(data), size)
    if rest or size <= _STRUCTS[with_data].size or data[::size].count(size - 1) != count:
        return None
    data_length = data[_DATA_LENGTH_AT] if with_data else 0
    if with_data and data[_DATA_LENGTH_AT::size].count(data_length) != count:
        return None
    if data[_PC_HIGH_AT[with_data] :: size].translate(None, _PC_HIGH_WITHOUT_XPC):
        return None
    if not (unpacker := _unpacker(with_data, size - 1, data_length)):
        return None
    new, kind, rows, no = tuple.__new__, TagRead, unpacker.iter_unpack(data), None
    last_ms = 1000 * (at - began)  # no tag answers after its report has come
    # fmt: off
    if not with_data:
        return [
            new(kind, (epc, rssi, ant, khz, pc, no, at, reader, scaled, ms, channel, no, no, no,
                       began + ms * 0.001 if ms <= last_ms else at))
            for rssi, scaled, ms, khz, pc, channel, ant, epc in rows
        ]
    return [
        new(kind, (epc, rssi, ant, khz, pc, read, at, reader, scaled, ms, channel, no, no, no,
                   began + ms * 0.001 if ms <= last_ms else at))
        for rssi, scaled, ms, khz, _, pc, channel, ant, epc, read in rows
    ]
    # fmt: on


def _decode_each(
    data: bytes, with_data: bool, received_at: float, record_format: RecordFormat, began: float
) -> tuple[list[TagRead], bool]:
    meta = _STRUCTS[with_data]
    reader, phase = record_format.reader, record_format.phase
    link_frequency, data_only = record_format.link_frequency, record_format.data_only
    tags: list[TagRead] = []
    intact, at = True, 0
    while at < len(data):
        start, end = at + 1, at + 1 + data[at]
        if end == start or end > len(data):
            return tags, intact and not any(data[at:])  # zeros are padding
        at = end
        if end - start < meta.size:
            intact = False
            continue
        rssi, scaled, ms, khz, *data_length, pc, channel, antenna = meta.unpack_from(data, start)
        start += meta.size
        split = start if data_only else end - sum(data_length)
        xpc_end = start
        if pc & PC_HAS_XPC and split - start >= 2:
            two_words = data[start] << 8 & XPC_HAS_SECOND_WORD and split - start >= 4
            xpc_end += 4 if two_words else 2
        if not 0 <= split - xpc_end <= _MAX_EPC_BYTES:
            intact = False
            continue
        values: tuple[Any, ...] = (
            data[xpc_end:split],
            rssi,
            antenna,
            None if link_frequency else khz,
            pc,
            data[split:end] if with_data or data_only else None,
            received_at,
            reader,
            scaled,
            None if phase else ms,
            channel,
            data[start:xpc_end] or None,
            ms / 10 if phase else None,
            khz if link_frequency else None,
            received_at if phase else min(began + ms * 0.001, received_at),
        )
        tags.append(tuple.__new__(TagRead, values))
    return tags, intact


def encode_record(tag: TagRead) -> bytes:
    """Return the record for `tag`. It has the read-data layout unless `tag.data` is `None`."""
    with_data = tag.data is not None
    data = tag.data or b""
    meta = _STRUCTS[with_data].pack(
        tag.rssi,
        tag.scaled_rssi,
        tag.timestamp_ms,
        tag.frequency_khz,
        *([len(data)] if with_data else []),
        tag.pc,
        tag.channel,
        tag.antenna,
    )
    block = meta + (tag.xpc or b"") + tag.epc + data
    return bytes([len(block)]) + block
