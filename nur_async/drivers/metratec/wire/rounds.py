"""The answer to a tag command: for each tag a result, its EPC and its RSSI; then IVF."""

import re
import struct
from binascii import a2b_hex
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from nur_async.drivers.metratec.wire.codes import OK, code_error, error_code
from nur_async.errors import NurError
from nur_async.gen2 import MAX_EPC_WORDS, TagRead

ROUND_END = re.compile(r"IVF (\d{2,3})\r")
_HEX = re.compile(r"(?:[0-9A-Fa-f]{2})*")
_EPC = re.compile(rf"(?:[0-9A-Fa-f]{{4}}){{0,{MAX_EPC_WORDS}}}")
_RSSI = re.compile(r"-\d{1,3}")
_ANTENNA = re.compile(r"ARP (\d{1,2})\r")
_PROFILE = re.compile(r"PROFILE \d:")
# A two-digit RSSI, as the byte that its digits make when they are read as hex.
_RSSI_BYTES = {f"-{level}": int(str(level), 16) for level in range(10, 100)}
_DBM_BY_BYTE = {byte: int(line) for line, byte in _RSSI_BYTES.items()}
_EPC_SIZES = frozenset(range(0, 4 * MAX_EPC_WORDS + 1, 4))
_CUT_SHORT = ("TMT", "TOE")


@dataclass(frozen=True)
class TagResult:
    """What one tag answered. `epc` and `rssi` are `None` if the reader did not say."""

    epc: bytes | None
    rssi: int | None = None
    antenna: int | None = None
    data: bytes | None = field(default=None, repr=False)  # may be a password
    error: NurError | None = None


class RecordFormat(NamedTuple):
    """What the host has set up that changes a round's lines."""

    command: str = "INV"
    with_epc: bool = True
    with_rssi: bool = True
    antenna: int | None = None
    """The selected antenna, for rounds that do not name one."""
    reader: str | None = None
    data_only: bool = False


def split_rounds(text: str) -> tuple[list[tuple[str, int]], str]:
    """Return each finished round's lines with its count of tags, and the lines after the last."""
    rounds, start = [], 0
    # Looking for one letter first is many times quicker than the pattern alone.
    while (letter := text.find("V", start)) >= 0 and (
        end := ROUND_END.search(text, max(letter - 1, start))
    ):
        rounds.append((text[start : end.start()], int(end[1])))
        start = end.end()
    return rounds, text[start:]


def _without_antenna(text: str, record_format: RecordFormat) -> tuple[str, int | None]:
    """Return the round less the ARP line that may end it, and its antenna."""
    start = text.rfind("\r", 0, -1) + 1
    if found := _ANTENNA.fullmatch(text, start):
        return text[:start], int(found[1])
    return text, record_format.antenna


def decode_reads(
    text: str, found: int, at: float, record_format: RecordFormat
) -> tuple[list[TagRead], bool]:
    """Return the reads of one round of INV or RDT, and whether the round was intact."""
    if record_format.command == "INV" and record_format.with_epc and record_format.with_rssi:
        tags = _decode_usual(*_without_antenna(text, record_format), at, record_format.reader)
        if tags is not None and len(tags) == found:
            return tags, True
    results, intact = decode_results(text, found, record_format)
    return [
        TagRead(
            b"" if record_format.data_only else result.epc or b"",
            result.rssi,
            result.antenna,
            data=result.data,
            received_at=at,
            reader=record_format.reader,
        )
        for result in results
        if not result.error
    ], intact


def _decode_usual(
    text: str, antenna: int | None, at: float, reader: str | None
) -> list[TagRead] | None:
    """Decode quickly a round in which each EPC comes twice, then its RSSI. Else return `None`."""
    new, kind, dbm, ant, no = tuple.__new__, TagRead, _DBM_BY_BYTE, antenna, None
    try:
        count, rows = _rows(text)
        tags = [
            new(kind, (epc, dbm[level], ant, no, no, no, at, reader, no, no, no, no, no, no, at))
            for epc, again, level in rows
            if epc == again
        ]
    except (ValueError, KeyError):
        return None
    return tags if len(tags) == count else None


def _rows(text: str) -> tuple[int, Iterator[tuple[bytes, bytes, int]]]:
    """Return the count of tags, and each one's three lines as hex. Other lines raise an error."""
    digits = text.find("\r")
    step = 2 * digits + len("\r\r-00\r")
    count, size = len(text) // step, digits // 2
    if (
        digits in _EPC_SIZES
        and len(text) == count * step
        and text[digits::step] == text[step - 5 :: step] == text[step - 1 :: step] == "\r" * count
        and text[step - 4 :: step] == "-" * count
    ):
        data = bytes.fromhex(text.replace("-", " "))  # which skips blanks and CRs
        if len(data) == count * (2 * size + 1):
            return count, struct.iter_unpack(f"{size}s{size}sB", data)
    *lines, _ = text.split("\r")
    if not _EPC_SIZES.issuperset(map(len, lines[::3])) or lines[::3] != lines[1::3]:
        raise ValueError
    epcs = list(map(a2b_hex, lines[::3]))
    return len(epcs), zip(epcs, epcs, map(_RSSI_BYTES.__getitem__, lines[2::3]), strict=True)


def decode_results(
    text: str, found: int, record_format: RecordFormat
) -> tuple[list[TagResult], bool]:
    """Return every result of one round, and whether the round was intact."""
    text, antenna = _without_antenna(text, record_format)
    lines = [line for line in text.split("\r")[:-1] if not _PROFILE.fullmatch(line)]
    patterns = [_EPC] * record_format.with_epc + [_RSSI] * record_format.with_rssi
    results, intact, at = [], True, 0
    while at < len(lines):
        line, extras = lines[at], lines[at + 1 : at + 1 + len(patterns)]
        named = len(extras) == len(patterns) and all(map(re.Pattern.fullmatch, patterns, extras))
        epc = bytes.fromhex(extras[0]) if named and record_format.with_epc else None
        rssi = int(extras[-1]) if named and record_format.with_rssi else None
        if code := error_code(line):
            # EPC and RSSI follow an error only if the tag got that far.
            if code == "TMT" or not named:
                epc = rssi = None
                extras = []
            results.append(
                TagResult(epc, rssi, antenna, error=code_error(record_format.command, line))
            )
        elif named and _is_result(line, extras, record_format):
            value = None if line == OK else bytes.fromhex(line)
            if record_format.command == "INV":
                epc, value = value, None
            results.append(TagResult(epc, rssi, antenna, value))
        else:
            intact = False
            at = _after_damage(lines, at, record_format)
            continue
        at += 1 + len(extras)
    cut_short = any(line in _CUT_SHORT for line in lines)
    return results, intact and (len(results) >= found or cut_short)


def _is_result(line: str, extras: list[str], record_format: RecordFormat) -> bool:
    if record_format.command == "INV":
        return bool(_EPC.fullmatch(line)) and (not record_format.with_epc or extras[0] == line)
    if record_format.command in ("RDT", "DRC"):
        return bool(_HEX.fullmatch(line))
    return line == OK


def _after_damage(lines: list[str], at: int, record_format: RecordFormat) -> int:
    """Return where the next tag starts. Only an RSSI line shows that for certain."""
    if not record_format.with_rssi:
        return len(lines) if record_format.with_epc else at + 1
    return next((i + 1 for i in range(at, len(lines)) if _RSSI.fullmatch(lines[i])), len(lines))
