"""The `construct` building blocks that the declarations share."""

import dataclasses
import io
import struct
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import construct as c

from nur_async.errors import ProtocolError

if TYPE_CHECKING:
    Layout: TypeAlias = c.Construct[Any, Any]
    _Wrapper: TypeAlias = c.Subconstruct[Any, Any, Any, Any]
else:
    Layout, _Wrapper = c.Construct, c.Subconstruct

Fields: TypeAlias = dict[str, Any]

U8, U16, U32, U64 = c.Int8ul, c.Int16ul, c.Int32ul, c.Int64ul
I8, I32 = c.Int8sl, c.Int32sl
REST = c.GreedyBytes
NOTHING = c.Struct()


def adapt(layout: Layout, decode: Callable[[Any], Any], encode: Callable[[Any], Any]) -> Layout:
    return c.ExprAdapter(layout, lambda value, _: decode(value), lambda value, _: encode(value))


def typed(layout: Layout, kind: Callable[[int], Any]) -> Layout:
    """Declare an integer that decodes to an enum, a flag set or a bool."""
    return adapt(layout, kind, int)


def record(kind: Any, *members: Layout) -> Layout:
    """Declare a struct that decodes to the dataclass `kind`, from members of the same names."""
    names = {field.name for field in dataclasses.fields(kind)}
    return adapt(
        c.Struct(*members),
        lambda parsed: kind(**{name: parsed[name] for name in names if name in parsed}),
        lambda value: dict(vars(value)),
    )


def tuple_of(layout: Layout) -> Layout:
    return adapt(layout, tuple, list)


def text(layout: Layout) -> Layout:
    """Declare text up to the first zero byte. Readers are not trusted to send valid UTF-8."""
    return adapt(layout, lambda raw: raw.partition(b"\0")[0].decode(errors="replace"), str.encode)


def fixed_text(size: int) -> Layout:
    return text(c.FixedSized(size, REST))


def bits_as_bytes(count: str) -> Layout:
    """Declare as many bytes as hold the number of bits in the member `count`."""
    return c.Bytes(lambda this: (this[count] + 7) // 8)


def per_bit(item: Layout) -> Layout:
    """Declare a mask byte, then one item per set bit. It decodes to a dict by bit number."""
    return adapt(
        c.Struct("mask" / U8, "each" / c.Array(lambda this: this.mask.bit_count(), item)),
        lambda parsed: dict(zip(set_bits(parsed.mask), parsed.each, strict=True)),
        lambda by_bit: {
            "mask": sum(1 << bit for bit in by_bit),
            "each": [by_bit[bit] for bit in sorted(by_bit)],
        },
    )


def set_bits(mask: int) -> tuple[int, ...]:
    return tuple(bit for bit in range(mask.bit_length()) if mask >> bit & 1)


class Trailing(_Wrapper):
    """A member that older firmware or a shorter request leaves off the end: then `None`.

    `construct.Optional` would also drop a value that fails to build, silently.
    """

    def __init__(self, subcon: Layout) -> None:
        super().__init__(subcon)
        self.flagbuildnone = True

    def _parse(self, stream: Any, context: Any, path: str) -> Any:
        start = stream.tell()
        try:
            return self.subcon._parsereport(stream, context, path)  # noqa: SLF001 - construct's protocol
        except c.StreamError:
            is_strict = context._params.get("strict")  # noqa: SLF001 - construct's protocol
            if is_strict and stream.tell() > start:
                raise
            stream.read()  # so that no later member is read from this one's remains
            return None

    def _build(self, obj: Any, stream: Any, context: Any, path: str) -> Any:
        if obj is None:
            return None
        return self.subcon._build(obj, stream, context, path)  # noqa: SLF001 - construct's protocol


def parse(layout: Layout, data: bytes, what: str, *, strict: bool = False, **context: Any) -> Any:
    """Decode `data`. Bytes left over are newer firmware's additions, unless `strict`."""
    stream = io.BytesIO(data)
    try:
        value = layout.parse_stream(stream, strict=strict, **context)
    except (c.ConstructError, ValueError):
        # construct's own message may quote a password.
        raise ProtocolError(f"{what} cannot be decoded from its {len(data)} bytes") from None
    if strict and stream.read(1):
        raise ProtocolError(f"{what} has bytes left over")
    return value


def fast_format(layout: Any) -> str:
    """Return the `struct` format of a construct Struct of plain integers, for the fast paths."""
    return "<" + "".join(member.subcon.fmtstr[1:] for member in layout.subcons)


def fast_offset(layout: Any, name: str) -> int:
    names = [member.name for member in layout.subcons]
    return struct.calcsize(fast_format(layout)[: 1 + names.index(name)])


FLAG = typed(U8, bool)
SHORT_TEXT = text(c.Prefixed(U8, REST))
MILLI = adapt(I32, lambda value: value / 1000, lambda value: round(value * 1000))
