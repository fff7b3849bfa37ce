"""From an EPC to what it identifies, and back."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from nur_async import _checks as check
from nur_async._text import printable
from nur_async.gen2 import PC_ISO_TOGGLE, TagRead
from nur_async.services.gs1 import barcodes, classic
from nur_async.services.gs1.bits import BitReader
from nur_async.services.gs1.elements import check_digit
from nur_async.services.gs1.identity import (
    TAG_URI_PREFIX,
    Identity,
    from_bits,
    from_text,
    scheme_named,
    to_epc,
)
from nur_async.services.gs1.keys import KEYS

GS1_FIELDS = (
    "scheme",
    "filter",
    "gtin",
    "sscc",
    "serial",
    "uri",
    "tag_uri",
    "element_string",
    "digital_link",
)
_SHOWN_LENGTH = 120


@dataclass(frozen=True)
class Gs1:
    """What an EPC identifies, in each form that GS1's Tag Data Standard gives it."""

    scheme: str
    """Such as `sgtin-96` or `sgtin+`."""
    uri: str
    """The pure identity: `urn:epc:id:sgtin:0614141.812345.6789`. For a scheme that has no URN,
    its Digital Link."""
    tag_uri: str
    """The same with the encoding and the filter value, which `encode_epc` takes."""
    gtin: str | None = None
    sscc: str | None = None
    serial: str | None = None

    @property
    def filter(self) -> int | None:
        """The filter value, which tells items from cases and pallets. A GID has none."""
        return _parsed(self.tag_uri).filter

    @property
    def elements(self) -> dict[str, str]:
        """The key and any added data by application identifier: `{"01": ..., "21": ...}`."""
        return dict(_parsed(self.tag_uri).all_elements())

    @property
    def element_string(self) -> str | None:
        """`(01)80614141123458(21)6789`, or `None` without a GS1 key."""
        return barcodes.element_string(self.elements) or None

    @property
    def digital_link(self) -> str | None:
        """`https://id.gs1.org/01/80614141123458/21/6789`, or `None` without a GS1 key."""
        elements = self.elements
        return barcodes.digital_link(elements, _parsed(self.tag_uri).host) if elements else None


_parsed = lru_cache(maxsize=256)(from_text)


def gs1_fields(found: Gs1 | None) -> dict[str, Any]:
    """Every form by its name, for a row of output. All are `None` for a tag that is not GS1."""
    return {name: getattr(found, name, None) for name in GS1_FIELDS}


def decode_epc(epc: bytes | str | TagRead, *, pc: int | None = None) -> Gs1 | None:
    """What an EPC identifies, or `None` if it is not a valid GS1 one.

    Zero words after the EPC are padding. A tag whose PC word has the ISO toggle set is not GS1
    whatever its bits look like, so pass the `TagRead`, or its `pc`, when you have it.
    Raises `ValueError` only for an argument of the wrong type, or text that is not hex.
    """
    if type(epc) is not bytes:
        if isinstance(epc, TagRead):
            return decode_epc(epc.epc, pc=epc.pc if pc is None else pc)
        epc = check.octets("epc", epc)
    if pc is not None and check.whole("pc", pc, 0, 0xFFFF) & PC_ISO_TOGGLE:
        return None
    return _decode_sgtin_96(epc) if len(epc) == 12 and epc[0] == 0x30 else _decode(epc)


@lru_cache(maxsize=4096)
def _decode(epc: bytes) -> Gs1 | None:
    if len(epc) % 2:
        return None
    try:
        return describe(from_bits(BitReader(int.from_bytes(epc), 8 * len(epc))))
    except ValueError:
        return None


def describe(identity: Identity) -> Gs1:
    assert identity.scheme
    kind, elements = identity.kind, identity.all_elements()
    serial = None
    if kind not in KEYS or (kind == "sscc" and identity.parts):
        serial = identity.parts[-1]  # of an SSCC the serial reference, with its extension digit
    elif kind != "sgln":
        serial = KEYS[kind].serial(elements)
    return Gs1(
        identity.scheme.name,
        identity.uri(),
        identity.tag_uri(),
        gtin=elements["01"] if kind == "sgtin" else None,
        sscc=elements["00"] if kind == "sscc" else None,
        serial=serial,
    )


def _decode_sgtin_96(epc: bytes) -> Gs1 | None:
    """The one fast path, for the scheme of nearly all tags. benchmarks/gs1.py shows its worth."""
    value = int.from_bytes(epc)
    if (product := _sgtin_product(value >> 38)) is None:
        return None
    uri_start, tag_uri_start, gtin = product
    serial = f"{value & 0x3F_FFFF_FFFF}"
    found = object.__new__(Gs1)  # a frozen dataclass's __init__ takes longer than all the rest
    fields = found.__dict__
    fields["scheme"] = "sgtin-96"
    fields["uri"] = uri_start + serial
    fields["tag_uri"] = tag_uri_start + serial
    fields["gtin"] = gtin
    fields["sscc"] = None
    fields["serial"] = serial
    return found


@lru_cache(maxsize=16_384)
def _sgtin_product(start: int) -> tuple[str, str, str] | None:
    """What all tags of a product share, from the 58 bits before the serial."""
    if (partition := start >> 44 & 7) >= len(classic.PARTITIONS):
        return None
    digits, prefix_bits = classic.PARTITIONS[partition]
    prefix_value, item_value = divmod(start & 0xFFF_FFFF_FFFF, 1 << 44 - prefix_bits)
    prefix, item = str(prefix_value).zfill(digits), str(item_value).zfill(13 - digits)
    if len(body := f"{item[0]}{prefix}{item[1:]}") != 13:
        return None
    return (
        f"urn:epc:id:sgtin:{prefix}.{item}.",
        f"urn:epc:tag:sgtin-96:{start >> 47 & 7}.{prefix}.{item}.",
        body + check_digit(body),
    )


def encode_epc(
    tag_uri: str,
    *,
    prefix_length: int | None = None,
    filter: int | None = None,
    scheme: str | None = None,
) -> bytes:
    """The EPC for a tag URI, a pure-identity URI, an element string or a Digital Link.

    A tag URI such as `urn:epc:tag:sgtin-96:1.0614141.812345.6789` says all. The other forms leave
    open the `filter` value, which is then 0, and the `scheme`, which is then the short one, such
    as `sgtin-96`: a longer EPC may not fit the tag, so it is never chosen unasked. An element
    string or a link also needs `prefix_length`, the digits in the company prefix, except for a
    `+` scheme.

    Raises `ValueError` with the reason, also when an option contradicts the text.
    """
    check_options(prefix_length, filter, scheme)
    if not isinstance(tag_uri, str):
        raise ValueError(f"tag_uri must be text, not {type(tag_uri).__name__}")
    text = tag_uri.strip()
    try:
        found = from_text(text)
        _require_agreement("prefix_length", prefix_length, found.prefix_length)
        _require_agreement("filter", filter, found.filter)
        if scheme and found.scheme:
            _require_agreement("scheme", scheme_named(scheme).name, found.scheme.name)
        return to_epc(with_options(found, filter, scheme), prefix_length)
    except ValueError as reason:
        raise refusal(text, reason) from None


def check_options(prefix_length: int | None, filter: int | None, scheme: str | None) -> None:
    if prefix_length is not None:
        check.one_of("prefix_length", prefix_length, classic.PREFIX_LENGTHS)
    if filter is not None:
        check.whole("filter", filter, 0, 63)
    if scheme is not None:
        scheme_named(scheme)


def with_options(found: Identity, filter: int | None, scheme: str | None) -> Identity:
    return replace(
        found,
        filter=found.filter if filter is None else filter,
        scheme=found.scheme if scheme is None else scheme_named(scheme),
    )


def _require_agreement(name: str, given: object, in_text: object) -> None:
    if given is not None and in_text is not None and given != in_text:
        raise ValueError(f"{name} is {given}, but the text says {in_text}")


def refusal(text: str, reason: ValueError) -> ValueError:
    shown = text if len(text) <= _SHOWN_LENGTH else text[:_SHOWN_LENGTH] + "..."
    message = f"'{shown}': {reason}"
    if text.startswith("urn:") and not text.startswith("urn:epc:id:"):
        message += f"; a tag URI looks like {TAG_URI_PREFIX}sgtin-96:1.0614141.812345.6789"
    return ValueError(printable(message))
