"""The one fast path, for the scheme of nearly all tags. benchmarks/gs1.py shows its worth.

It keeps no cache, so a tag of a new product costs no more than another. Tests compare it with the
table-driven decoder.
"""

from typing import Any

from nur_async._tds.classic import PARTITIONS
from nur_async.services.gs1.identity import Gs1

_DIGITS = 13  # of the company prefix and the item together
_LIMIT = 10**_DIGITS
_Layout = tuple[str, int, int, int, slice, int, slice]


def _layout(second_byte: int) -> _Layout | None:
    """Return what follows from the filter value and the partition."""
    filter_value, partition = second_byte >> 5, second_byte >> 2 & 7
    if partition >= len(PARTITIONS):
        return None
    digits, prefix_bits = PARTITIONS[partition]
    item_bits = 44 - prefix_bits
    return (
        f"urn:epc:tag:sgtin-96:{filter_value}.",
        item_bits,
        (1 << item_bits) - 1,
        10 ** (_DIGITS - digits),
        slice(1, digits + 1),
        digits + 1,
        slice(digits + 2, None),
    )


_LAYOUTS = [_layout(byte) for byte in range(256)]
# Modulo 0xFFFF a number is the sum of its 16-bit words. For a GTIN's ASCII that adds up the seven
# digits that weigh 3 in the low bytes, and the six that weigh 1 in the high bytes.
_ALL_ZEROS = int.from_bytes(b"0" * _DIGITS)
_CHECK_DIGITS = {
    (_ALL_ZEROS + (light << 8) + heavy) % 0xFFFF: str(-(light + 3 * heavy) % 10)
    for light in range(6 * 9 + 1)
    for heavy in range(7 * 9 + 1)
}
_from_bytes = int.from_bytes


class _Unfrozen:
    """Becomes a `Gs1` once it is filled. A frozen class's `__init__` would double the time."""


def decode_sgtin_96(epc: bytes) -> Gs1 | None:
    """Decode 12 bytes that start with the scheme's header."""
    if (layout := _LAYOUTS[epc[1]]) is None:
        return None
    tag_uri_start, item_bits, item_mask, item_limit, prefix_at, indicator_at, reference_at = layout
    value = _from_bytes(epc)
    product = value >> 38 & 0xFFF_FFFF_FFFF
    item = product & item_mask
    number = (product >> item_bits) * item_limit + item
    if item >= item_limit or number >= _LIMIT:
        return None
    digits = f"{_LIMIT + number}"  # the 1 in front keeps leading zeros
    prefix, indicator, reference = digits[prefix_at], digits[indicator_at], digits[reference_at]
    serial = f"{value & 0x3F_FFFF_FFFF}"
    parts = f"{prefix}.{indicator}{reference}.{serial}"
    body = f"{indicator}{prefix}{reference}"
    found: Any = _Unfrozen()
    found.scheme = "sgtin-96"
    found.uri = "urn:epc:id:sgtin:" + parts
    found.tag_uri = tag_uri_start + parts
    found.gtin = body + _CHECK_DIGITS[_from_bytes(body.encode()) % 0xFFFF]
    found.sscc = None
    found.serial = serial
    found.__class__ = Gs1
    return found  # type: ignore[no-any-return]
