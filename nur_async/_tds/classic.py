"""The schemes of TDS 1, which have URNs: a header, a filter value, and a list of fields."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from nur_async._tds.bits import BitReader, bits
from nur_async._tds.fields import Ascii, Cage, Digits, Field, Integer, Numeral, Terminated

PARTITIONS = ((12, 40), (11, 37), (10, 34), (9, 30), (8, 27), (7, 24), (6, 20))
"""For each value of the partition field, the digits and the bits of the company prefix."""
PREFIX_LENGTHS = range(6, 13)

_Reference: TypeAlias = Callable[[int, int], Field]
"""The field that gets what the company prefix leaves, from the prefix's digits and bits."""


def _shared(
    kind: Callable[[str, int, int], Field], name: str, width: int, length: int
) -> _Reference:
    """Make a field that has `width` bits and `length` characters with the company prefix."""
    return lambda digits, prefix_bits: kind(name, width - prefix_bits, length - digits)


@dataclass(frozen=True)
class ClassicScheme:
    name: str
    header: int
    reference: _Reference | None
    """`None` for a scheme without a company prefix."""
    rest: tuple[Field, ...] = ()
    filter_bits: int = 3
    spare_bits: int = 0

    @property
    def kind(self) -> str:
        return self.name.partition("-")[0]

    @property
    def part_count(self) -> int:
        return len(self.rest) + (2 if self.reference else 0)

    def fields(self, partition: int) -> tuple[Field, ...]:
        if self.reference is None:
            return self.rest
        digits, width = PARTITIONS[partition]
        return Digits("company prefix", width, digits), self.reference(digits, width), *self.rest

    def encode(self, filter_value: int, parts: list[str]) -> str:
        encoded, partition = bits(self.header, 8) + bits(filter_value, self.filter_bits), 0
        if self.reference:
            if len(parts[0]) not in PREFIX_LENGTHS:
                raise ValueError(
                    f"the company prefix must have 6 to 12 digits, not {len(parts[0])}"
                )
            partition = PREFIX_LENGTHS[-1] - len(parts[0])
            encoded += bits(partition, 3)
        for field, part in zip(self.fields(partition), parts, strict=True):
            encoded += field.encode(part)
        return encoded + "0" * self.spare_bits

    def decode(self, source: BitReader) -> tuple[int, list[str]]:
        """Return the filter value and the parts, from the bits after the header."""
        filter_value = source.take(self.filter_bits)
        partition = source.take(3) if self.reference else 0
        if partition >= len(PARTITIONS):
            raise ValueError("its partition value is reserved")
        parts = [field.decode(source) for field in self.fields(partition)]
        if source.take(self.spare_bits):
            raise ValueError("its reserved bits are not zero")
        return filter_value, parts


_ITEM = _shared(Digits, "indicator and item reference", 44, 13)
_LOCATION = _shared(Digits, "location reference", 41, 12)
_ASSET_TYPE = _shared(Digits, "asset type", 44, 12)
_SERVICE = _shared(Digits, "service reference", 58, 17)
_DOCUMENT = _shared(Digits, "document type", 41, 12)
_PIECE = (Digits("piece", 7, 2), Digits("total", 7, 2))
_GID = (Integer("manager number", 28), Integer("object class", 24), Integer("serial", 36))
_ADI = (
    Cage(6),
    Terminated("part number", 32, "[/0-9A-Z-]", least=0),
    Terminated("serial", 30, "^#(?=.)|[/0-9A-Z-]"),
)

# Of each kind the short scheme is first, and then the one to use when that is too small.
SCHEMES = (
    ClassicScheme("sgtin-96", 0x30, _ITEM, (Integer("serial", 38),)),
    ClassicScheme("sgtin-198", 0x36, _ITEM, (Ascii("serial", 140, 20),)),
    ClassicScheme("sscc-96", 0x31, _shared(Digits, "serial reference", 58, 17), spare_bits=24),
    ClassicScheme("sgln-96", 0x32, _LOCATION, (Integer("extension", 41),)),
    ClassicScheme("sgln-195", 0x39, _LOCATION, (Ascii("extension", 140, 20),)),
    ClassicScheme("grai-96", 0x33, _ASSET_TYPE, (Integer("serial", 38),)),
    ClassicScheme("grai-170", 0x37, _ASSET_TYPE, (Ascii("serial", 112, 16),)),
    ClassicScheme("giai-96", 0x34, _shared(Integer, "asset reference", 82, 25)),
    ClassicScheme("giai-202", 0x38, _shared(Ascii, "asset reference", 188, 30)),
    ClassicScheme("gsrn-96", 0x2D, _SERVICE, spare_bits=24),
    ClassicScheme("gsrnp-96", 0x2E, _SERVICE, spare_bits=24),
    ClassicScheme("gdti-96", 0x2C, _DOCUMENT, (Integer("serial", 41),)),
    ClassicScheme("gdti-174", 0x3E, _DOCUMENT, (Ascii("serial", 119, 17),)),
    ClassicScheme("gdti-113", 0x3A, _DOCUMENT, (Numeral("serial", 58, 17),)),
    ClassicScheme(
        "cpi-96", 0x3C, _shared(Integer, "part reference", 51, 15), (Integer("serial", 31),)
    ),
    ClassicScheme(
        "cpi-var",
        0x3D,
        lambda digits, _: Terminated("part reference", 30 - digits),
        (Integer("serial", 40, 12),),
    ),
    ClassicScheme(
        "sgcn-96", 0x3F, _shared(Digits, "coupon reference", 41, 12), (Numeral("serial", 41, 12),)
    ),
    ClassicScheme("itip-110", 0x40, _ITEM, (*_PIECE, Integer("serial", 38))),
    ClassicScheme("itip-212", 0x41, _ITEM, (*_PIECE, Ascii("serial", 140, 20))),
    ClassicScheme("gid-96", 0x35, None, _GID, filter_bits=0),
    ClassicScheme("usdod-96", 0x2F, None, (Cage(8), Integer("serial", 36)), filter_bits=4),
    ClassicScheme("adi-var", 0x3B, None, _ADI, filter_bits=6),
)
