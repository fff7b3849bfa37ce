"""Many small inventory reports, decoded in one pass.

A host that has fallen behind a reader finds hundreds of reports in one read. With a tag or two in
each, taking them one by one costs four times what their tags do.
"""

import struct
from dataclasses import dataclass
from typing import Self

from nur_async.core.backlog import Burst
from nur_async.drivers.nur.wire.frame import NOTIFICATION, WITH_READ_DATA, Frame
from nur_async.drivers.nur.wire.layout import fast_format
from nur_async.drivers.nur.wire.notifications import RECORDS_START, ROUND_HEADER
from nur_async.drivers.nur.wire.records import RecordFormat, decode_records, records_are_plain
from nur_async.gen2 import Batch, TagRead, with_origin

ROUND = struct.Struct(f"<2x{fast_format(ROUND_HEADER)[1:]}")
"""A report's header, from the start of its body."""
_LARGEST_REPORT = 512
"""Larger ones are quicker one by one, since fewer reads are then alive at once."""


@dataclass(slots=True)
class ReportBurst(Burst):
    count: int
    _bodies: list[bytes]
    _records: bytes
    _with_data: bool
    _received_at: float
    _format: RecordFormat

    @classmethod
    def of(
        cls, frames: list[Frame], code: object, at: float, record_format: RecordFormat
    ) -> Self | None:
        """`None` unless all are intact reports of as many tags, with nothing else to tell."""
        flags, first = frames[0]
        size = len(first)
        if flags & ~WITH_READ_DATA != NOTIFICATION or first[0] != code:
            return None
        if not RECORDS_START < size <= _LARGEST_REPORT:
            return None
        usual = bytes([first[0], 0, 0])  # no error, and not stopped
        bodies = [b for f, b in frames if f == flags and len(b) == size and b[:3] == usual]
        records, with_data = b"".join([b[RECORDS_START:] for b in bodies]), flags != NOTIFICATION
        record_size = first[RECORDS_START] + 1
        if len(bodies) < len(frames) or (size - RECORDS_START) % record_size:
            return None
        if not records_are_plain(records, with_data):
            return None
        return cls(len(records) // record_size, bodies, records, with_data, at, record_format)

    def items(self) -> list[TagRead]:
        tags, _ = decode_records(self._records, self._with_data, self._received_at, self._format)
        return with_origin(tags, self._format.read)

    def batches(self, watched: float) -> list[Batch]:
        tags, each, reader = self.items(), self.count // len(self._bodies), self._format.reader
        new, rounds = tuple.__new__, map(ROUND.unpack_from, self._bodies)
        return [
            new(Batch, (tags[at : at + each], count, collisions, q, False, reader, watched))
            for at, (_, count, collisions, q) in zip(range(0, len(tags), each), rounds, strict=True)
        ]
