"""Elements as barcodes carry them: an element string, a scanner's output or a Digital Link."""

import re
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from nur_async._tds.elements import Elements, components, formats

CANONICAL_HOST = "id.gs1.org"
# Each key that an EPC can hold, with the AIs that follow it in a link's path, in their order.
QUALIFIERS = {
    "01": ("22", "10", "21"),
    "8006": ("22", "10", "21"),
    "8010": ("8011",),
    "8003": (),
    "8004": (),
    "253": (),
    "255": (),
    "8017": ("8019",),
    "8018": ("8019",),
    "00": (),
    "414": ("254",),
}
_GTIN_LENGTHS = (8, 12, 13)


class Link(NamedTuple):
    elements: Elements
    host: str
    extras: dict[str, str]
    """The query's keys that are not AIs."""


def element_string(elements: Elements) -> str:
    return "".join(f"({ai}){value}" for ai, value in elements.items())


def digital_link(elements: Elements, host: str = CANONICAL_HOST) -> str:
    key = next(iter(elements))
    # GS1's grammar escapes every symbol but - . _ and the double quote.
    escaped = {ai: quote(value, safe='"') for ai, value in elements.items()}
    path = "".join(f"/{ai}/{escaped.pop(ai)}" for ai in (key, *QUALIFIERS[key]) if ai in escaped)
    query = "&".join(f"{ai}={value}" for ai, value in escaped.items())
    return f"https://{host}{path}?{query}" if query else f"https://{host}{path}"


def _checked(pairs: Iterable[tuple[str, str]]) -> Elements:
    elements: Elements = {}
    for ai, value in pairs:
        if ai in elements:
            raise ValueError(f"({ai}) is given twice")
        elements[ai] = value.zfill(14) if ai == "01" and len(value) in _GTIN_LENGTHS else value
        components(ai, elements[ai])
    return elements


def parse_element_string(text: str) -> Elements:
    """Parse `(01)80614141123458(21)6789`. Brackets around anything but an AI belong to a value."""
    pairs: list[tuple[str, str]] = []
    before, *pieces = re.split(r"\(([0-9]{2,4})\)", text)
    if before:
        raise ValueError("an element string looks like (01)80614141123458(21)6789")
    for ai, value in zip(pieces[::2], pieces[1::2], strict=True):
        if ai in formats() or not pairs:
            pairs.append((ai, value))
        else:
            pairs[-1] = (pairs[-1][0], f"{pairs[-1][1]}({ai}){value}")
    return _checked((ai, value.strip()) for ai, value in pairs)


def parse_scan(text: str) -> Elements:
    """Parse what a scanner types: no brackets, perhaps a symbology's mark such as `]d2` first."""
    from biip import ParseError
    from biip.gs1_messages import GS1Message

    try:
        message = GS1Message.parse(re.sub(r"^(\][A-Za-z][0-9])?\x1d?", "", text))
    except ParseError:
        raise ValueError(
            "it is not a barcode's data; an element string looks like (01)80614141123458(21)6789"
        ) from None
    return _checked((element.ai.ai, element.value) for element in message.element_strings)


def parse_link(text: str) -> Link:
    url = urlsplit(text)
    if url.fragment:
        raise ValueError("a # in a Digital Link must be written as %23")
    segments = url.path.strip("/").split("/")
    # Anything may stand before the key, so pairs are counted from the end.
    for start in range(len(segments) % 2, len(segments), 2):
        if segments[start] in QUALIFIERS and all(ai in formats() for ai in segments[start::2]):
            break
    else:
        raise ValueError("a Digital Link looks like https://id.gs1.org/01/80614141123458/21/6789")
    pairs = list(zip(segments[start::2], segments[start + 1 :: 2], strict=True))
    extras = {}
    for name, _, value in (item.partition("=") for item in url.query.split("&") if item):
        if name.isdecimal():
            pairs.append((name, value))
        else:
            extras[name] = unquote(value)
    elements = _checked((ai, unquote(value)) for ai, value in pairs)
    return Link(elements, url.netloc.rpartition("@")[2], extras)
