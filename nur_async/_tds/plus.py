"""The schemes of TDS 2. They hold a barcode's elements as they are, and so have no URN."""

import re
from dataclasses import dataclass

from nur_async._tds.barcodes import CANONICAL_HOST
from nur_async._tds.bits import BitReader, bits
from nur_async._tds.codings import DATE
from nur_async._tds.elements import (
    Elements,
    components,
    decode_ai,
    decode_value,
    encode_ai,
    encode_value,
)
from nur_async._tds.hosts import decode_host, encode_host
from nur_async._tds.keys import KEYS, NO_EXTENSION

_DATE_AIS = ("11", "13", "15", "16", "17", "7006", "7007")  # in the order of their indicators


@dataclass(frozen=True)
class PlusScheme:
    name: str
    header: int
    kind: str
    dated: bool = False
    """A date stands before the key, where a Select can match it."""
    filter_bits = 3

    @property
    def has_host(self) -> bool:
        return self.name.endswith("++")

    def encode(self, filter_value: int, elements: Elements, host: str) -> str:
        added, body = dict(elements), ""
        if self.dated:
            dates = (
                ai for ai in added if ai in _DATE_AIS and re.fullmatch(DATE.pattern, added[ai])
            )
            if (ai := next(dates, None)) is None:
                raise ValueError(f"{self.name} needs a date in one of ({'), ('.join(_DATE_AIS)})")
            body += bits(_DATE_AIS.index(ai), 4) + DATE.encode(added.pop(ai))
        for ai in KEYS[self.kind].ais:
            body += encode_value(ai, added.pop(ai, NO_EXTENSION))
        if self.has_host:
            body += encode_host(host)
        body += "".join(encode_ai(ai) + encode_value(ai, value) for ai, value in added.items())
        return bits(self.header, 8) + bits(bool(added), 1) + bits(filter_value, 3) + body

    def decode(self, source: BitReader) -> tuple[int, Elements, str]:
        """Return the filter value, the elements and the host, from the bits after the header."""
        has_added_data, filter_value = source.take(1), source.take(3)
        date = self._decode_date(source) if self.dated else {}
        key = KEYS[self.kind]
        elements = {ai: decode_value(ai, source) for ai in key.ais} | date
        key.require_whole(elements)
        host = decode_host(source) if self.has_host else CANONICAL_HOST
        while has_added_data and not source.only_zeros_left:
            if (ai := decode_ai(source)) in elements:
                raise ValueError(f"it holds ({ai}) twice")
            elements[ai] = decode_value(ai, source)
        return filter_value, elements, host

    def _decode_date(self, source: BitReader) -> Elements:
        if (indicator := source.take(4)) >= len(_DATE_AIS):
            raise ValueError("its kind of date is reserved")
        ai, value = _DATE_AIS[indicator], DATE.decode(source)
        components(ai, value)
        return {ai: value}


# The headers of the + scheme and of the ++ scheme.
_HEADERS = {
    "sgtin": (0xF7, 0xFD),
    "dsgtin": (0xFB, 0xFC),
    "sscc": (0xF9, 0xEF),
    "sgln": (0xF2, 0xE9),
    "grai": (0xF1, 0xEB),
    "giai": (0xFA, 0xEE),
    "gsrn": (0xF4, 0xE7),
    "gsrnp": (0xF5, 0xE8),
    "gdti": (0xF6, 0xEA),
    "cpi": (0xF0, 0xE6),
    "sgcn": (0xF8, 0xEC),
    "itip": (0xF3, 0xED),
}
SCHEMES = tuple(
    PlusScheme(stem + suffix, header, stem.removeprefix("d"), dated=stem == "dsgtin")
    for stem, headers in _HEADERS.items()
    for suffix, header in zip(("+", "++"), headers, strict=True)
)
