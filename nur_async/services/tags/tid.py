"""What a TID says about a tag's chip."""

from dataclasses import dataclass

from nur_async import _checks as check
from nur_async.services.tags.chips import MAKERS, MODELS

_GS1_CLASS, _ISO_CLASS = 0xE2, 0xE0
_ISO_BYTES = 8
_EXTENDED = 0x80  # in the second byte: an XTID header follows the model number
_USUAL_END = 12


@dataclass(frozen=True)
class Chip:
    """A tag's chip. A field is `None` where the TID or the table of chips does not say."""

    maker: str | None = None
    model: str | None = None
    serial: bytes | None = None
    """The number that the maker gave this one chip."""
    mdid: int | None = None
    """The maker's number in GS1's list of mask designers."""
    tmn: int | None = None
    """The maker's number for the model."""
    tid_bank_words: int | None = None
    epc_bank_words: int | None = None
    """With the CRC and the PC word, so an EPC can be two words shorter than this."""
    user_bank_words: int | None = None


def decode_tid(tid: bytes | str) -> Chip | None:
    """Return the chip that has this TID, read from word 0, or `None` if it is no TID.

    Two words give the maker and the model; the serial needs six on most chips. Raises
    `ValueError` only for an argument of the wrong type, or text that is not hex.
    """
    data = check.octets("tid", tid)
    if len(data) >= _ISO_BYTES and data[0] == _ISO_CLASS:
        return Chip(serial=data[2:_ISO_BYTES])
    if len(data) < 4 or data[0] != _GS1_CLASS:
        return None
    numbers = int.from_bytes(data[1:4])
    mdid, tmn = numbers >> 12 & 0x1FF, numbers & 0xFFF
    maker, serial = MAKERS.get(mdid), _serial(data)
    if (model := MODELS.get(mdid, {}).get(tmn)) is None:
        return Chip(maker, serial=serial, mdid=mdid, tmn=tmn)
    return Chip(
        maker,
        model.name,
        serial,
        mdid=mdid,
        tmn=tmn,
        tid_bank_words=model.tid_words,
        epc_bank_words=model.epc_words,
        user_bank_words=model.user_words,
    )


def _serial(tid: bytes) -> bytes | None:
    if not tid[1] & _EXTENDED:
        # No standard covers these. Their makers put the serial straight after the model.
        return tid[4:_USUAL_END] if len(tid) >= 8 else None
    end = stated_serial_end(tid)
    return tid[6:end] if end and len(tid) >= end else None


def stated_serial_end(tid: bytes) -> int | None:
    """Return the byte at which the serial number ends, if an XTID header says so."""
    if len(tid) < 6 or tid[0] != _GS1_CLASS or not tid[1] & _EXTENDED or not tid[4] >> 5:
        return None
    return 6 + 2 * (2 + (tid[4] >> 5))
