"""GS1's application identifiers (AIs), such as 01 for a GTIN, and what their values may be."""

import functools
import re
from typing import TypeAlias

from nur_async._tds import codings
from nur_async._tds.bits import BitReader
from nur_async._tds.codings import Coding, Delimited, Numeral, Text, digits, number

Elements: TypeAlias = dict[str, str]
"""Values by their AIs, the key's first."""

_MEASURES = " ".join(
    f"{unit}0-{unit}5" for unit in (*range(310, 317), *range(320, 338), *range(340, 358),
                                    *range(360, 370))
)  # fmt: skip
# The facts of the standard's table F, by format.
_FORMATS: dict[str, tuple[Coding, ...]] = {
    "7241": (digits(2),),
    "410-417": (digits(13),),
    "01 02 03": (digits(14),),
    "00 8006 8017 8018 8026": (digits(18),),
    "253": (digits(13), Text(17, least=0)),
    "255": (digits(13), Numeral(12, least=0)),
    "8003": (digits(14), Text(16, least=0)),
    "7023 8004": (Delimited(codings.CHARACTER, "GS1's 82 characters"),),
    "8010": (Delimited(codings.PART_CHARACTER, "0-9, A-Z, #, - and /"),),
    "7252": (number(1),),
    "20": (number(2),),
    "422 424 426": (number(3),),
    "3940-3943 8111": (number(4),),
    f"{_MEASURES} 3950-3955 8005": (number(6),),
    "7250": (number(8),),
    "7251": (number(12),),
    "7001": (number(13),),
    "8001": (number(14),),
    "402": (number(17),),
    "4309": (number(20),),
    "421": (number(3), Text(9)),
    "7030-7039": (number(3), Text(27)),
    "3910-3919 3930-3939": (number(3), Numeral(15)),
    "4330-4333": (number(6), codings.Minus()),
    "7004": (Numeral(4),),
    "242": (Numeral(6),),
    "30 37": (Numeral(8),),
    "8019": (Numeral(10),),
    "8011": (Numeral(12),),
    "423 425 3900-3909 3920-3929": (Numeral(15),),
    "7010": (Text(2),),
    "427 7008": (Text(3),),
    "7040 7041": (Text(4),),
    "7009 7255": (Text(10),),
    "7005": (Text(12),),
    "10 21 22 243 254 420 710-716 4318 7020-7022 7240 8002 8012": (Text(20),),
    "8007": (Text(24),),
    "7242 8013 8020": (Text(25),),
    "235": (Text(28),),
    "90 240 241 250 251 400 401 403 4308 4319 7002 7230-7239": (Text(30),),
    "4300 4301 4310 4311 4320": (Text(35),),
    "7253 7254 7259": (Text(40),),
    "8009": (Text(50),),
    "4302-4306 4312-4316 7257 8110 8112 8200": (Text(70),),
    "91-99 7256 8030": (Text(90),),
    "11-13 15-17 4326 7006": (codings.DATE,),
    "4324 4325 7003": (codings.DATE_AND_TIME,),
    "7011 8008": (codings.DATE_OR_TIME,),
    "7007": (codings.DateRange(),),
    "4307 4317": (codings.COUNTRY,),
    "4321-4323": (codings.FLAG,),
    "7258": (codings.OneOfSeveral(),),
}
# How many digits stand before the check digit.
_CHECKED = {"00": 17, "01": 13, "02": 13, "03": 13, "253": 12, "255": 12, "402": 16}
_CHECKED |= {"8003": 13, "8006": 13, "8017": 17, "8018": 17, "8026": 13}
_CHECKED |= {str(ai): 12 for ai in range(410, 418)}
_LONGEST_AI = 4
_DIGIT_VALUES = bytes.maketrans(b"0123456789", bytes(range(10)))


@functools.cache
def formats() -> dict[str, tuple[Coding, ...]]:
    """Return every AI, with the codings of its value's one or two components."""
    found = {}
    for names, components in _FORMATS.items():
        for span in names.split():
            first, _, last = span.partition("-")
            for ai in range(int(first), int(last or first) + 1):
                found[f"{ai:02}"] = components
    return found


def check_digit(body: str) -> str:
    values = body.encode().translate(_DIGIT_VALUES)
    return "0987654321"[(sum(values) + 2 * sum(values[::-2])) % 10]


def components(ai: str, value: str) -> tuple[str, ...]:
    """Split a value into the parts that are coded apart. Raises `ValueError` if it is invalid."""
    if ai not in formats():
        raise ValueError(f"({ai}) is not a GS1 application identifier")
    parts = formats()[ai]
    if not (match := re.fullmatch("".join(f"({part.pattern})" for part in parts), value)):
        raise ValueError(f"({ai}) must be {', then '.join(part.wanted for part in parts)}")
    if (at := _CHECKED.get(ai)) and value[at] != (right := check_digit(value[:at])):
        raise ValueError(
            f"{value[: at + 1]} has a wrong check digit: {value[at]} should be {right}"
        )
    return match.groups()


def encode_value(ai: str, value: str) -> str:
    parts = zip(components(ai, value), formats()[ai], strict=True)
    return "".join(coding.encode(part) for part, coding in parts)


def decode_value(ai: str, source: BitReader) -> str:
    value = "".join(coding.decode(source) for coding in formats()[ai])
    components(ai, value)
    return value


def encode_ai(ai: str) -> str:
    return digits(len(ai)).encode(ai)


def decode_ai(source: BitReader) -> str:
    """Decode an AI. None is the start of another, so the first that is known is the one."""
    ai = ""
    while ai not in formats():
        if len(ai) == _LONGEST_AI:
            raise ValueError("its added data has an unknown application identifier")
        ai += digits(1).decode(source)
    return ai
