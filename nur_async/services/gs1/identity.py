"""What any written form of an EPC says, from there to bits and back, and the `Gs1` value."""

import re
from dataclasses import dataclass, field, replace
from functools import lru_cache
from urllib.parse import quote

from nur_async import _checks as check
from nur_async._tds import barcodes, classic
from nur_async._tds.bits import BitReader, to_words
from nur_async._tds.classic import ClassicScheme
from nur_async._tds.elements import Elements, components
from nur_async._tds.keys import KEYS, join_parts, kind_of, split_parts
from nur_async._tds.plus import PlusScheme
from nur_async._tds.schemes import BY_HEADER, BY_NAME, Scheme
from nur_async.gen2 import MAX_EPC_WORDS

TAG_URI_PREFIX = "urn:epc:tag:"
URI_PREFIX = "urn:epc:id:"
MAX_TEXT_LENGTH = 2048


@dataclass(frozen=True)
class Identity:
    """Each form tells only some of this. A URN gives `parts`, and a barcode `elements`."""

    kind: str
    parts: list[str] = field(default_factory=list)
    elements: Elements = field(default_factory=dict)
    host: str = barcodes.CANONICAL_HOST
    scheme: Scheme | None = None
    filter: int | None = None

    @property
    def prefix_length(self) -> int | None:
        return len(self.parts[0]) if self.parts and self.kind in KEYS else None

    def all_elements(self) -> Elements:
        if self.parts and self.kind in KEYS:
            return KEYS[self.kind].to_elements(self.parts)
        return self.elements

    def uri(self) -> str:
        if self.parts:
            return f"{URI_PREFIX}{self.kind}:{join_parts(self.parts)}"
        return barcodes.digital_link(self.elements, self.host)

    def tag_uri(self) -> str:
        assert self.scheme
        if self.parts:
            filter_part = f"{self.filter}." if self.scheme.filter_bits else ""
            return f"{TAG_URI_PREFIX}{self.scheme.name}:{filter_part}{join_parts(self.parts)}"
        # A Digital Link may have keys of anyone's own in its query.
        link, coding = self.uri(), f"scheme={quote(self.scheme.name)}&filter={self.filter}"
        return f"{link}&{coding}" if "?" in link else f"{link}?{coding}"


def scheme_named(name: object) -> Scheme:
    if isinstance(name, str) and (scheme := BY_NAME.get(name.strip().lower())):
        return scheme
    raise ValueError(f"scheme must be one of {', '.join(BY_NAME)}, not {name!r}")


def classic_schemes(kind: str) -> list[ClassicScheme]:
    return [scheme for scheme in classic.SCHEMES if scheme.kind == kind]


def from_bits(source: BitReader) -> Identity:
    """Decode an EPC's bits. Raises `ValueError` with the reason why they are no GS1 EPC."""
    if (scheme := BY_HEADER.get(header := source.take(8))) is None:
        raise ValueError(f"no scheme has the header {header:02X}")
    if isinstance(scheme, ClassicScheme):
        filter_value, parts = scheme.decode(source)
        found = Identity(scheme.kind, parts, scheme=scheme, filter=filter_value)
    else:
        filter_value, elements, host = scheme.decode(source)
        found = Identity(scheme.kind, [], elements, host, scheme, filter_value)
    if not source.only_zeros_left:
        raise ValueError(f"more than padding follows its {scheme.name}")
    return found


def from_text(text: str) -> Identity:
    """Parse any form but hex."""
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(f"it is longer than {MAX_TEXT_LENGTH} characters")
    start = text.lower()
    if start.startswith(TAG_URI_PREFIX):
        return _from_tag_uri(text[len(TAG_URI_PREFIX) :])
    if start.startswith(URI_PREFIX):
        return _from_uri(text[len(URI_PREFIX) :])
    if start.startswith(("https://", "http://")):
        return _from_link(text)
    if start.startswith("("):
        return from_elements(barcodes.parse_element_string(text))
    if start.startswith(("]", "\x1d", *barcodes.QUALIFIERS)):
        try:
            return from_elements(barcodes.parse_scan(text))
        except ValueError:
            if not is_bare_key(text):  # which may happen to start like an identifier
                raise
    if is_bare_key(text):
        return _from_bare_key(re.sub("[ -]", "", text))
    raise ValueError("it is not an EPC's URI, an element string or a Digital Link")


def is_bare_key(text: str) -> bool:
    """Return whether the text has the digits of an SSCC or a GTIN, and no identifier before."""
    return bool(re.fullmatch("[0-9]{18}|[0-9]{12,14}|[0-9]{8}", re.sub("[ -]", "", text)))


def _from_bare_key(digits: str) -> Identity:
    if len(digits) == 18:
        return from_elements(barcodes.parse_element_string(f"(00){digits}"))
    try:
        gtin = components("01", digits.zfill(14))[0]
    except ValueError as error:
        raise ValueError(f"it is not a GS1 EPC, and as a GTIN: {error}") from None
    raise ValueError(f"it is a GTIN, and an EPC also needs a serial, as in (01){gtin}(21)SERIAL")


def from_elements(elements: Elements) -> Identity:
    kind = kind_of(elements)
    key = KEYS[kind]
    key.require_whole(elements)
    return Identity(
        kind, elements={ai: elements[ai] for ai in key.ais if ai in elements} | elements
    )


def _from_tag_uri(text: str) -> Identity:
    name, _, rest = text.partition(":")
    if not isinstance(scheme := BY_NAME.get(name.lower()), ClassicScheme):
        raise ValueError(f"no scheme with a tag URI is named {name!r}")
    if not scheme.filter_bits:
        return Identity(scheme.kind, split_parts(rest, scheme.part_count), scheme=scheme)
    filter_text, *parts = split_parts(rest, 1 + scheme.part_count)
    return Identity(scheme.kind, parts, scheme=scheme, filter=_filter_value(filter_text))


def _from_uri(text: str) -> Identity:
    kind, _, rest = text.partition(":")
    if not (schemes := classic_schemes(kind.lower())):
        raise ValueError(f"the standard has no way to put {kind!r} on a tag")
    return Identity(schemes[0].kind, split_parts(rest, schemes[0].part_count))


def _from_link(text: str) -> Identity:
    link = barcodes.parse_link(text)
    found = replace(from_elements(link.elements), host=link.host)
    # Only both together are ours: a site may use either name for something else.
    if link.extras.get("scheme") in BY_NAME and "filter" in link.extras:
        scheme, filter_text = BY_NAME[link.extras["scheme"]], link.extras["filter"]
        return replace(found, scheme=scheme, filter=_filter_value(filter_text))
    return found


def _filter_value(text: str) -> int:
    if not re.fullmatch("[0-9]{1,2}", text):
        raise ValueError(f"the filter value must be a number, not {text!r}")
    return int(text)


def to_epc(identity: Identity, prefix_length: int | None, *, may_grow: bool = False) -> bytes:
    """Encode in the identity's scheme; without one in the short, or if it `may_grow` the long."""
    short, *longer = classic_schemes(identity.kind)
    scheme = identity.scheme or short
    if scheme.kind != identity.kind:
        raise ValueError(f"it is of the kind {identity.kind}, which {scheme.name} cannot hold")
    if identity.filter and not scheme.filter_bits:
        raise ValueError(f"{scheme.name} has no filter value")
    filter_value = check.whole("filter", identity.filter or 0, 0, 2**scheme.filter_bits - 1)
    if isinstance(scheme, PlusScheme):
        return _in_plus_scheme(identity, scheme, filter_value)
    parts = _parts(identity, scheme, prefix_length)
    try:
        return to_words(scheme.encode(filter_value, parts))
    except ValueError as refusal:
        if scheme is not short or not longer:
            raise
        encoded = longer[0].encode(filter_value, parts)  # if this refuses too, its reason is better
        if may_grow and not identity.scheme:
            return to_words(encoded)
        raise ValueError(
            f"{refusal}, so it needs the long scheme: {longer[0].name} instead of {short.name}"
        ) from None


def _in_plus_scheme(identity: Identity, scheme: PlusScheme, filter_value: int) -> bytes:
    if identity.parts:
        classic_schemes(identity.kind)[:2][-1].encode(0, identity.parts)  # only for its checks
    epc = to_words(scheme.encode(filter_value, identity.all_elements(), identity.host))
    if len(epc) > 2 * MAX_EPC_WORDS:
        raise ValueError(f"it takes {len(epc) // 2} words, and an EPC has at most {MAX_EPC_WORDS}")
    return epc


def _parts(identity: Identity, scheme: ClassicScheme, prefix_length: int | None) -> list[str]:
    if identity.parts:
        return identity.parts
    key = KEYS[identity.kind]
    if added := [ai for ai in identity.elements if ai not in key.ais]:
        raise ValueError(
            f"{scheme.name} has no room for ({added[0]}); "
            f"leave it out, or use the scheme {identity.kind}+"
        )
    if prefix_length is None:
        raise ValueError(
            "the prefix length is missing: a barcode does not show where its company prefix ends, "
            f"so give its length (6 to 12 digits), or use the scheme {identity.kind}+"
        )
    return key.to_parts(identity.elements, prefix_length)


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
