"""From an EPC to what it identifies and back, and from any of its forms to all the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, wraps
from typing import Any, overload

from nur_async import _checks as check
from nur_async._tds import classic
from nur_async._tds.barcodes import QUALIFIERS
from nur_async._tds.bits import BitReader
from nur_async._tds.keys import KEYS
from nur_async._text import printable
from nur_async.gen2 import PC_ISO_TOGGLE, TagRead
from nur_async.services.gs1.identity import (
    TAG_URI_PREFIX,
    Gs1,
    Identity,
    from_bits,
    from_text,
    is_bare_key,
    scheme_named,
    to_epc,
)
from nur_async.services.gs1.sgtin96 import decode_sgtin_96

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
_from_hex = bytes.fromhex


def gs1_fields(found: Gs1 | None) -> dict[str, Any]:
    """Return every form by its name, for a row of output; all `None` for a tag that is not GS1."""
    return {name: getattr(found, name, None) for name in GS1_FIELDS}


def decode_epc(epc: bytes | str | TagRead, *, pc: int | None = None) -> Gs1 | None:
    """Return what an EPC identifies, or `None` if it is not a valid GS1 one.

    Zero words after the EPC are padding, and it may also end with its last byte. A tag whose PC
    word has the ISO toggle set is not GS1 whatever its bits look like, so pass the `TagRead`, or
    its `pc`, when you have it. Raises `ValueError` only for an argument of the wrong type, or text
    that is not hex.
    """
    if type(epc) is not bytes:
        if isinstance(epc, TagRead):
            return decode_epc(epc.epc, pc=epc.pc if pc is None else pc)
        try:
            epc = _from_hex(epc) if isinstance(epc, str) else check.octets("epc", epc)
        except ValueError:  # the general way takes longer than the decoding
            epc = check.octets("epc", epc)
    if pc is not None and check.whole("pc", pc, 0, 0xFFFF) & PC_ISO_TOGGLE:
        return None
    return decode_sgtin_96(epc) if len(epc) == 12 and epc[0] == 0x30 else _decode(epc)


@lru_cache(maxsize=4096)
def _decode(epc: bytes) -> Gs1 | None:
    source = BitReader(int.from_bytes(epc), 8 * len(epc))
    try:
        identity = from_bits(source)
        # Half a word is right only where the EPC ends in it, as an SGTIN-198 in 25 bytes does.
        return None if len(epc) % 2 and source.bits_left >= 8 else describe(identity)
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


def _text_for_tag_uri(encode: Callable[..., bytes]) -> Callable[..., bytes]:
    """Take the keyword `text` as well as `tag_uri`, its name when it could be nothing else."""

    @wraps(encode)
    def either(*args: Any, **options: Any) -> bytes:
        if "text" in options and "tag_uri" not in options:
            options["tag_uri"] = options.pop("text")
        return encode(*args, **options)

    return either


@overload
def encode_epc(
    tag_uri: str,
    *,
    prefix_length: int | None = None,
    filter: int | None = None,
    scheme: str | None = None,
) -> bytes: ...
@overload
def encode_epc(
    *,
    text: str,
    prefix_length: int | None = None,
    filter: int | None = None,
    scheme: str | None = None,
) -> bytes: ...
@_text_for_tag_uri
def encode_epc(
    tag_uri: str,
    *,
    prefix_length: int | None = None,
    filter: int | None = None,
    scheme: str | None = None,
) -> bytes:
    """Encode a tag URI, a pure-identity URI, an element string or a Digital Link as an EPC.

    A tag URI such as `urn:epc:tag:sgtin-96:1.0614141.812345.6789` says all. The other forms leave
    open the `filter` value, which is then 0, and the `scheme`, which is then the short one, such
    as `sgtin-96`: a longer EPC may not fit the tag, so it is never chosen unasked. An element
    string or a link also needs `prefix_length`, the digits in the company prefix, except for a
    `+` scheme. By keyword, the first argument is `text` or `tag_uri`.

    Raises `ValueError` with the reason, also when an option contradicts the text.
    """
    check_options(prefix_length, filter, scheme)
    if not isinstance(tag_uri, str):
        raise ValueError(f"text (or tag_uri) must be text, not {type(tag_uri).__name__}")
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
    """Return all forms of an EPC that is given as hex, or in any form that `encode_epc` takes.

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
    """Return whether `convert_epc` takes the text for a barcode scanner's output, not hex."""
    try:
        return text.startswith(("\x1d", *QUALIFIERS)) and _read(text)[1] is None
    except ValueError:
        return False


def _read(text: str) -> tuple[Identity, bytes | None]:
    """Return what the text says, and if it is hex its bytes."""
    try:
        digits = check.hex_digits("text", text)
    except ValueError:
        return from_text(text), None
    try:
        # The standard prints its examples without the zeros that fill the last word.
        found = from_bits(BitReader(int(digits or "0", 16), 4 * len(digits)))
    except ValueError as reason:
        # These are no header, but the start of a barcode.
        if text.startswith(("00", "01", "25", "80")) or is_bare_key(text):
            return from_text(text), None
        raise ValueError(f"it is not a GS1 EPC: {reason}") from None
    return found, bytes.fromhex(digits + "0" * (-len(digits) % 4))
