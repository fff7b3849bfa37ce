"""Pure identities: how the parts of a URN make up a GS1 key, and back."""

from dataclasses import dataclass
from urllib.parse import unquote

from nur_async._tds.elements import Elements, check_digit

_URN_ESCAPES = str.maketrans({c: f"%{ord(c):02X}" for c in '"#%&/<>?'})
NO_EXTENSION = "0"
"""What an SGLN holds for a location that has no extension."""


@dataclass(frozen=True)
class Key:
    """A URN starts with the company prefix and a reference. A check digit follows in the key."""

    ai: str
    digits: int | None = None
    """Before the check digit. `None` for a key of any length, which has none."""
    serial_ai: str | None = None
    """Where the URN's last part goes: an AI of its own, or the key's, whose end it then is."""
    indicator: bool = False
    """The reference's first digit stands before the company prefix."""
    lead: str = ""
    pairs: int = 0
    """Two-digit parts after the check digit."""

    @property
    def ais(self) -> tuple[str, ...]:
        return (self.ai,) if self.serial_ai in (None, self.ai) else (self.ai, str(self.serial_ai))

    def to_elements(self, parts: list[str]) -> Elements:
        prefix, reference, *rest = parts
        value = reference[:1] + prefix + reference[1:] if self.indicator else prefix + reference
        if self.digits:
            value = self.lead + value + check_digit(value)
        elements = {self.ai: value + "".join(rest[: self.pairs])}
        if self.serial_ai:
            elements[self.serial_ai] = elements.get(self.serial_ai, "") + rest[-1]
        return elements

    def to_parts(self, elements: Elements, prefix_length: int) -> list[str]:
        body = elements[self.ai].removeprefix(self.lead)
        tail = ""
        if self.digits:
            body, tail = body[: self.digits], body[self.digits + 1 :]
        indicator, body = (body[0], body[1:]) if self.indicator else ("", body)
        parts = [body[:prefix_length], indicator + body[prefix_length:]]
        parts += [tail[2 * at : 2 * at + 2] for at in range(self.pairs)]
        return parts if (serial := self.serial(elements)) is None else [*parts, serial]

    def serial(self, elements: Elements) -> str | None:
        """Return the URN's last part: `None` if this key has none, and empty if it is missing."""
        if self.serial_ai == self.ai:
            return elements[self.ai][len(self.lead) + (self.digits or 0) + 1 :]
        if self.serial_ai:
            return elements.get(self.serial_ai, NO_EXTENSION if self.serial_ai == "254" else "")
        return None

    def require_whole(self, elements: Elements) -> None:
        """Refuse a key that lacks what a barcode may leave out, since an EPC names one object."""
        if not elements[self.ai].startswith(self.lead):
            raise ValueError(f"({self.ai}) must start with {self.lead}")
        if self.serial(elements) == "":
            raise ValueError(f"the serial is missing; it belongs in ({self.serial_ai})")


KEYS = {
    "sgtin": Key("01", 13, "21", indicator=True),
    "itip": Key("8006", 13, "21", indicator=True, pairs=2),
    "sscc": Key("00", 17, indicator=True),
    "grai": Key("8003", 12, "8003", lead="0"),
    "giai": Key("8004"),
    "cpi": Key("8010", serial_ai="8011"),
    "gdti": Key("253", 12, "253"),
    "sgcn": Key("255", 12, "255"),
    "gsrn": Key("8018", 17),
    "gsrnp": Key("8017", 17),
    "sgln": Key("414", 12, "254"),
}


def kind_of(elements: Elements) -> str:
    """Return the kind of the first key among the elements."""
    for ai in elements:
        for kind, key in KEYS.items():
            if key.ai == ai:
                return kind
    raise ValueError("it has no key that an EPC can hold, such as a GTIN (01) or an SSCC (00)")


def join_parts(parts: list[str]) -> str:
    return ".".join(parts).translate(_URN_ESCAPES)


def split_parts(text: str, count: int) -> list[str]:
    """Split a URN's body at its dots. Only the last part can hold a dot."""
    if len(parts := text.split(".", count - 1)) != count:
        raise ValueError(f"it must have {count} parts between dots, not {len(parts)}")
    return [unquote(part) for part in parts]
