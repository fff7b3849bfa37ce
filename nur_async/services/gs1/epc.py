"""GS1 identifiers in EPCs, through `epcpy`."""

import sys
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from urllib.parse import unquote

from nur_async import _checks as check
from nur_async._text import printable

TAG_URI_PREFIX = "urn:epc:tag:"
_SERIALISED = ("sgtin", "grai", "gdti", "sgcn", "cpi", "itip")


@dataclass(frozen=True)
class Gs1:
    scheme: str
    """Such as `sgtin-96`."""
    uri: str
    """The pure identity: `urn:epc:id:sgtin:0614141.812345.6789`."""
    tag_uri: str
    """The same with the encoding and the filter value, which `encode_epc` takes."""
    gtin: str | None = None
    sscc: str | None = None
    serial: str | None = None


def decode_epc(epc: bytes | str) -> Gs1 | None:
    """What an EPC identifies, or `None` if it is not a valid GS1 one."""
    return _decode(check.octets("epc", epc))


@lru_cache(maxsize=4096)
def _decode(epc: bytes) -> Gs1 | None:
    # Late, because it compiles many patterns.
    from epcpy.epc_schemes.base_scheme import GS1Element
    from epcpy.utils.parsers import binary_to_tag_encodable

    bits = "".join(f"{byte:08b}" for byte in epc)
    try:
        found: Any = binary_to_tag_encodable(bits)
        coding = found.header_to_schemes()[bits[:8]]
        scheme, kind = str(coding.value), found.epc_uri.split(":")[3]
        identity = found.epc_uri.split(":", 4)[4]
        tag_uri = f"{TAG_URI_PREFIX}{scheme}:{int(bits[8:11], 2)}.{identity}"
        # Encoding it again shows up what the decoder lets pass, such as a wrong length.
        if not isinstance(found, GS1Element) or encode_epc(tag_uri) != epc:
            return None
        key: Any = found
        return Gs1(
            scheme,
            found.epc_uri,
            tag_uri,
            gtin=key.gtin() if kind == "sgtin" else None,
            sscc=key.gs1_key() if kind == "sscc" else None,
            serial=_serial(kind, identity),
        )
    except Exception:  # epcpy raises whatever it trips over
        return None


def _serial(kind: str, identity: str) -> str | None:
    fields_before = 4 if kind == "itip" else 2
    if kind == "sscc":  # the serial reference, which starts with the extension digit
        return identity.split(".")[1]
    return unquote(identity.split(".", fields_before)[-1]) if kind in _SERIALISED else None


def encode_epc(tag_uri: str) -> bytes:
    """The EPC for a tag URI such as `urn:epc:tag:sgtin-96:1.0614141.812345.6789`."""
    from epcpy.utils.parsers import binary_to_tag_encodable, tag_uri_to_tag_encodable

    try:
        scheme, _, rest = tag_uri.strip().removeprefix(TAG_URI_PREFIX).partition(":")
        found: Any = tag_uri_to_tag_encodable(tag_uri.strip())
        names = vars(sys.modules[type(found).__module__])
        arguments = {"binary_coding_scheme": found.BinaryCodingScheme(scheme)}
        for name, filter_values in names.items():
            if name.endswith("FilterValue"):
                arguments["filter_value"] = filter_values(rest.partition(".")[0])
        bits = found.binary(**arguments)
        bits += "0" * (-len(bits) % 16)
        if binary_to_tag_encodable(bits) != found:  # epcpy lets a field overflow into the next
            raise ValueError("a field is too large")
        return int(bits, 2).to_bytes(len(bits) // 8)
    except Exception as error:
        raise ValueError(
            f"'{printable(tag_uri)}' is not a valid EPC tag URI; "
            f"one looks like {TAG_URI_PREFIX}sgtin-96:1.0614141.812345.6789"
        ) from error
