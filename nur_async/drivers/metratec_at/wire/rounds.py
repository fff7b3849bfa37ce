"""Rounds of an inventory: a line for each tag, and after them one that names the antenna."""

import re
from binascii import a2b_hex
from typing import NamedTuple

from nur_async.drivers.metratec_at.wire.commands import Values
from nur_async.drivers.metratec_at.wire.lines import DAMAGED, is_sound, name_and_value
from nur_async.drivers.metratec_at.wire.replies import HEX, is_antenna_fault, message_in
from nur_async.gen2 import MAX_EPC_WORDS, TagRead

MAX_ROUND_CHARACTERS = 1 << 20
ONE_OFF = ("INV", "MINV", "INVR")
STREAMED = ("CINV", "CMINV", "CINVR")
ONLY_NEW, WITH_RSSI, WITH_TID, FAST_START, PHASE, SELECT, TARGET, THRESHOLD = range(8)
"""The fields of `AT+INVS`. Firmware has the first three at least."""

_END = re.compile(r"(?:ROUND|REPORT) FINISHED(?:.*ANT *= *([0-9]{1,2}))?.*", re.IGNORECASE)
_SIGNED = re.compile(r"[-+]?[0-9]{1,9}")
_DBM = {str(level): level for level in range(-128, 0)}
_EPC_SIZES = frozenset(range(4, 4 * MAX_EPC_WORDS + 1, 4))


class RecordFormat(NamedTuple):
    """What a tag's line has after the EPC. Phases or a count may follow these."""

    with_tid: bool = False
    with_rssi: bool = True


class Round(NamedTuple):
    text: str
    """The tags' lines, each with a CR."""
    antenna: int | None
    """Counted from 0, if the round names it."""
    fault: str | None = None
    """The reader's words, if the antenna has failed."""


def format_of(settings: Values) -> RecordFormat:
    """Return the format of tags' lines under these fields of `AT+INVS`."""
    flags = (*settings, "0", "0", "0")
    return RecordFormat(flags[WITH_TID] != "0", flags[WITH_RSSI] != "0")


class RoundSplitter:
    """Collects lines into rounds. It holds at most `MAX_ROUND_CHARACTERS`."""

    def __init__(self) -> None:
        self._text = ""
        self._messages: list[str] = []

    def feed(self, lines: str) -> list[Round]:
        """Take whole lines, each with a CR, and return the rounds that they end."""
        rounds, start = [], 0
        while (bracket := lines.find("<", start)) >= 0:
            self._add(lines[start : max(lines.rfind("\r", start, bracket) + 1, start)])
            start = lines.index("\r", bracket) + 1
            message = message_in(lines[bracket : start - 1]) or ""
            if end := _END.fullmatch(message):
                number = int(end[1] or 0)
                rounds.append(self._take(number - 1 if number else None))
                continue
            if message in self._messages:  # so this firmware does not mark the end of a round
                rounds.append(self._take(None))
            self._messages = [*self._messages[-7:], message]
        self._add(lines[start:])
        return rounds

    def finish(self) -> list[Round]:
        """Return the round that has begun and not been ended, if there is one."""
        return [self._take(None)] if self._text.strip() or self._messages else []

    def _add(self, lines: str) -> None:
        if len(self._text) > MAX_ROUND_CHARACTERS:
            self._text = DAMAGED + "\r"
        self._text += lines

    def _take(self, antenna: int | None) -> Round:
        fault = next(filter(is_antenna_fault, self._messages), None)
        text, self._text, self._messages = self._text, "", []
        return Round(text, antenna, fault)


def decode_reads(
    text: str, record_format: RecordFormat, antenna: int | None, at: float, reader: str | None
) -> tuple[list[TagRead], bool]:
    """Return the reads of one round, with any TID as `data`, and whether the round was intact."""
    is_usual = record_format.with_rssi and not record_format.with_tid
    if is_usual and (usual := _decode_usual(text, antenna, at, reader)) is not None:
        return usual, True
    reads: list[TagRead] = []
    before_damage = None
    for line in filter(None, text.split("\r")):
        if fields := _tag_fields(line, record_format):
            epc, rssi, tid = fields
            reads.append(TagRead(epc, rssi, antenna, data=tid, received_at=at, reader=reader))
        else:
            before_damage = len(reads)
    if before_damage:  # the damaged line may have been the end of another antenna's round
        reads[:before_damage] = [read._replace(antenna=None) for read in reads[:before_damage]]
    return reads, before_damage is None


def _decode_usual(
    text: str, antenna: int | None, at: float, reader: str | None
) -> list[TagRead] | None:
    """Decode quickly a round in which each line has an EPC and an RSSI. Else return `None`."""
    words = text.replace(",", " ").split()
    prefixes, epcs, levels = words[::3], words[1::3], words[2::3]
    count = text.count(",")
    if not words:
        return None if count else []
    if not (
        len(words) == 3 * count == 3 * prefixes.count(prefixes[0])
        and prefixes[0][1:-1] in STREAMED + ONE_OFF
        and text.isascii()
        and _EPC_SIZES.issuperset(map(len, epcs))
    ):
        return None
    new, kind, dbm, ant, no = tuple.__new__, TagRead, _DBM, antenna, None
    try:
        return [
            new(kind, (epc, dbm[level], ant, no, no, no, at, reader, no, no, no, no, no, no, at))
            for epc, level in zip(map(a2b_hex, epcs), levels, strict=True)
        ]
    except (ValueError, KeyError):
        return None


def _tag_fields(
    line: str, record_format: RecordFormat
) -> tuple[bytes, int | None, bytes | None] | None:
    """Return a line's EPC, RSSI and TID, or `None` if it is no tag's line."""
    name, value = name_and_value(line)
    epc, *rest = (field.strip() for field in value.split(","))
    if not is_sound(line) or name not in STREAMED + ONE_OFF or len(rest) < sum(record_format):
        return None
    tid = rest.pop(0) if record_format.with_tid else ""
    has_words = not epc or len(epc) in _EPC_SIZES
    if not (has_words and HEX.fullmatch(epc) and HEX.fullmatch(tid)):
        return None
    if not all(map(_SIGNED.fullmatch, rest)):
        return None
    # Old firmware gives a positive level on a scale of its own, which is no dBm.
    rssi = _DBM.get(str(int(rest[0]))) if record_format.with_rssi else None
    return bytes.fromhex(epc), rssi, bytes.fromhex(tid) or None
