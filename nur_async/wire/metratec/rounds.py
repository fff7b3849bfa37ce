"""The answer to a tag command: for each tag a result, its EPC and its RSSI; then IVF."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from nur_async.errors import NurError
from nur_async.gen2 import MAX_EPC_WORDS, TagRead
from nur_async.wire.metratec.codes import OK, code_error, error_code

ROUND_END = re.compile(r"IVF (\d{2,3})\r")
_HEX = re.compile(r"(?:[0-9A-Fa-f]{2})*")
_EPC = re.compile(rf"(?:[0-9A-Fa-f]{{4}}){{0,{MAX_EPC_WORDS}}}")
_RSSI = re.compile(r"-\d{1,3}")
_ANTENNA = re.compile(r"ARP (\d{1,2})")
_PROFILE = re.compile(r"PROFILE \d:")
_RSSI_VALUES = {str(dbm): dbm for dbm in range(-128, 0)}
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


class Shape(NamedTuple):
    """What the host has set up that changes a round's lines."""

    command: str = "INV"
    with_epc: bool = True
    with_rssi: bool = True
    antenna: int | None = None
    """The selected antenna, for rounds that do not name one."""
    reader: str | None = None
    data_only: bool = False


def split_rounds(text: str) -> tuple[list[tuple[str, int]], str]:
    """Each finished round's lines with its count of tags, and the lines after the last."""
    *parts, rest = ROUND_END.split(text)
    return list(zip(parts[::2], map(int, parts[1::2]), strict=True)), rest


def _lines(text: str, shape: Shape) -> tuple[list[str], int | None]:
    lines = text.split("\r")
    del lines[-1]
    if lines and lines[-1][3:4] == " " and (found := _ANTENNA.fullmatch(lines[-1])):
        return lines[:-1], int(found[1])
    return lines, shape.antenna


def decode_reads(text: str, found: int, at: float, shape: Shape) -> tuple[list[TagRead], bool]:
    """The reads of one round of INV or RDT, and whether the round was intact."""
    lines, antenna = _lines(text, shape)
    if shape.command == "INV" and shape.with_epc and shape.with_rssi and len(lines) == 3 * found:
        tags = _decode_usual(lines, antenna, at, shape.reader)
        if tags is not None:
            return tags, True
    results, intact = decode_results(text, found, shape)
    return [
        TagRead(
            b"" if shape.data_only else result.epc or b"",
            result.rssi,
            result.antenna,
            data=result.data,
            received_at=at,
            reader=shape.reader,
        )
        for result in results
        if not result.error
    ], intact


def _decode_usual(
    lines: list[str], antenna: int | None, at: float, reader: str | None
) -> list[TagRead] | None:
    """The usual round in one pass: every EPC twice, then its RSSI. Else `None`."""
    texts = lines[::3]
    # fromhex alone would take half words, overlong EPCs and blanks.
    if texts != lines[1::3] or not _EPC_SIZES.issuperset(map(len, texts)):
        return None
    if texts and not "".join(texts).encode("latin-1").isalnum():
        return None
    new, kind, no = tuple.__new__, TagRead, None
    levels = map(_RSSI_VALUES.__getitem__, lines[2::3])
    try:
        return [
            new(kind, (epc, rssi, antenna, no, no, no, at, reader, no, no, no, no, no, no))
            for epc, rssi in zip(map(bytes.fromhex, texts), levels, strict=True)
        ]
    except (ValueError, KeyError):
        return None


def decode_results(text: str, found: int, shape: Shape) -> tuple[list[TagResult], bool]:
    """Every result of one round, and whether the round was intact."""
    lines, antenna = _lines(text, shape)
    lines = [line for line in lines if not _PROFILE.fullmatch(line)]
    patterns = [_EPC] * shape.with_epc + [_RSSI] * shape.with_rssi
    results, intact, at = [], True, 0
    while at < len(lines):
        line, extras = lines[at], lines[at + 1 : at + 1 + len(patterns)]
        named = len(extras) == len(patterns) and all(map(re.Pattern.fullmatch, patterns, extras))
        epc = bytes.fromhex(extras[0]) if named and shape.with_epc else None
        rssi = int(extras[-1]) if named and shape.with_rssi else None
        if code := error_code(line):
            # EPC and RSSI follow an error only if the tag got that far.
            if code == "TMT" or not named:
                epc = rssi = None
                extras = []
            results.append(TagResult(epc, rssi, antenna, error=code_error(shape.command, line)))
        elif named and _is_result(line, extras, shape):
            value = None if line == OK else bytes.fromhex(line)
            if shape.command == "INV":
                epc, value = value, None
            results.append(TagResult(epc, rssi, antenna, value))
        else:
            intact = False
            at = _after_damage(lines, at, shape)
            continue
        at += 1 + len(extras)
    cut_short = any(line in _CUT_SHORT for line in lines)
    return results, intact and (len(results) >= found or cut_short)


def _is_result(line: str, extras: list[str], shape: Shape) -> bool:
    if shape.command == "INV":
        return bool(_EPC.fullmatch(line)) and (not shape.with_epc or extras[0] == line)
    if shape.command in ("RDT", "DRC"):
        return bool(_HEX.fullmatch(line))
    return line == OK


def _after_damage(lines: list[str], at: int, shape: Shape) -> int:
    """Where the next tag starts. Only an RSSI line shows that for certain."""
    if not shape.with_rssi:
        return len(lines) if shape.with_epc else at + 1
    return next((i + 1 for i in range(at, len(lines)) if _RSSI.fullmatch(lines[i])), len(lines))
