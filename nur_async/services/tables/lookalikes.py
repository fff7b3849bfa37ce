"""Hex that looks like an EPC but may be none: a TID, a database's id, or a PC word and an EPC."""

import re
from collections.abc import Sequence

from nur_async.gen2 import PC_ISO_TOGGLE
from nur_async.services.gs1.epc import decode_epc
from nur_async.services.tables import cells
from nur_async.services.tables.names import plain_name, words_of

_USUAL_DIGITS = 24
_USUAL_WORDS = (6, 8, 16)
_ISO_AFIS = range(0x90, 0xD0)
# A factory's EPC starts as its TID does, but lacks the XTID header, or Higgs's own, after that.
_TID = re.compile(r"e2[89a-f]\w{5}(20|3\w)00\w{12,}|e200341[24]01\w{14,}")
_UUID = re.compile(r"\w{12}[1457]\w{3}[89ab]\w{15}")
_OBJECT_ID = re.compile(r"[4-7]\w{23}")  # a database's, which starts with the time
_TAG_WORDS = re.compile("epc|rfid|tag|label|etikett|transponder")
_ID_WORDS = {"id", "uuid", "guid", "hash", "key"}
_TID_WORDS = {"tid", "uid", "crc"}


def what_else(title: object, column: Sequence[object]) -> str | None:
    """Return what a column of hex may hold other than EPCs, if its header is no sure one."""
    words, name = set(words_of(title)), plain_name(title)
    if words & _TID_WORDS or name.startswith("tid"):
        return "TIDs or other words of the tags' memory"
    values = [digits for cell in column if (digits := cells.hex_of(cell))]
    if not values or any(map(_is_gs1, values)) or may_have_pcs(column):
        return None
    if 2 * sum(bool(_TID.fullmatch(value)) for value in values) > len(values):
        return "TIDs"
    if all(map(_UUID.fullmatch, values)):
        return "UUIDs"
    if _TAG_WORDS.search(name):
        return None
    if any(len(value) == _USUAL_DIGITS for value in values):
        is_id = words & _ID_WORDS and all(map(_OBJECT_ID.fullmatch, values))
    else:  # the EPCs of one site start alike, and hashes do not
        starts = {value[:4] for value in values if cells.is_surely_epc(value)}
        is_id = bool(name) or len(starts) > 1
    return "ids of another kind" if is_id else None


def may_have_pcs(column: Sequence[object]) -> bool:
    """Return whether most of the cells start with a PC word that gives the length of the rest."""
    return 2 * sum(_starts_with_pc(cells.hex_of(cell)) for cell in column) > len(column)


def surely_has_pcs(column: Sequence[object]) -> bool:
    """Return whether most cells start with a PC word, some with a GS1 EPC after it."""
    after_pcs = (value[4:] for value in map(cells.hex_of, column) if _starts_with_pc(value))
    return may_have_pcs(column) and any(map(_is_gs1, after_pcs))


def is_bank_of(column: Sequence[object], epcs: Sequence[object]) -> bool:
    """Return whether a column repeats these EPCs after their PC word, or their CRC and PC word."""
    pairs = list(zip(map(cells.hex_of, column), map(cells.hex_of, epcs), strict=False))
    return any(
        len(epc) >= 16 and bank != epc and (bank.startswith(epc, 4) or bank.startswith(epc, 8))
        for bank, epc in pairs
    )


def _starts_with_pc(value: str) -> bool:
    words, rest = divmod(len(value), 4)
    if rest or words <= _USUAL_WORDS[0] or words in _USUAL_WORDS:
        return False
    pc = int(value[:4], 16)
    has_usual_bits = pc & 0xFF in _ISO_AFIS if pc & PC_ISO_TOGGLE else not pc & 0xFF
    is_padded_epc = _is_gs1(value) and not _is_gs1(value[4:])
    return pc >> 11 == words - 1 and has_usual_bits and not is_padded_epc


def _is_gs1(value: str) -> bool:
    return not len(value) % 2 and decode_epc(value) is not None
