"""From any form of an EPC to all the others."""

from dataclasses import dataclass

from nur_async import _checks as check
from nur_async._tds.barcodes import QUALIFIERS
from nur_async._tds.bits import BitReader
from nur_async.services.gs1.epc import (
    check_options,
    decode_epc,
    gs1_fields,
    refusal,
    with_options,
)
from nur_async.services.gs1.identity import Identity, from_bits, from_text, to_epc


@dataclass(frozen=True)
class EpcForms:
    """One EPC in all its forms. `Gs1` describes the fields after the first."""

    epc: bytes
    scheme: str
    filter: int | None
    gtin: str | None
    sscc: str | None
    serial: str | None
    uri: str
    tag_uri: str
    element_string: str | None
    digital_link: str | None


def convert_epc(
    text: str,
    *,
    prefix_length: int | None = None,
    filter: int | None = None,
    scheme: str | None = None,
) -> EpcForms:
    """All forms of an EPC that is given as hex, or in any form that `encode_epc` takes.

    Unlike there, `filter` and `scheme` replace what the text says, `prefix_length` counts only
    where the text has none, and without a scheme the long one is used when the short one is too
    small. Raises `ValueError` with the reason.
    """
    check_options(prefix_length, filter, scheme)
    if not isinstance(text, str):
        raise ValueError(f"text must be text, not {type(text).__name__}")
    text = text.strip()
    try:
        found, epc = _read(text)
        if epc is None or filter is not None or scheme is not None:
            epc = to_epc(with_options(found, filter, scheme), prefix_length, may_grow=True)
    except ValueError as reason:
        raise refusal(text, reason) from None
    return EpcForms(epc, **gs1_fields(decode_epc(epc)))


def is_scanned(text: str) -> bool:
    """Whether `convert_epc` takes the text for what a barcode scanner types, and not for hex."""
    try:
        return text.startswith(("\x1d", *QUALIFIERS)) and _read(text)[1] is None
    except ValueError:
        return False


def _read(text: str) -> tuple[Identity, bytes | None]:
    """What the text says, and if it is hex its bytes."""
    try:
        digits = check.hex_digits("text", text)
    except ValueError:
        return from_text(text), None
    try:
        # The standard prints its examples without the zeros that fill the last word.
        found = from_bits(BitReader(int(digits or "0", 16), 4 * len(digits)))
    except ValueError as reason:
        if text.startswith(("00", "01", "25", "80")):  # no header, but the start of a barcode
            return from_text(text), None
        raise ValueError(f"it is not a GS1 EPC: {reason}") from None
    return found, bytes.fromhex(digits + "0" * (-len(digits) % 4))
