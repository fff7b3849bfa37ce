"""One cell of a list, with what spreadsheets do to it undone where that is certain."""

import re

from nur_async import _checks as check
from nur_async._tds.elements import components
from nur_async.gen2 import MAX_EPC_WORDS
from nur_async.services.gs1.epc import is_scanned

_KEPT_DIGITS = 15  # of a number in a spreadsheet
_BLANKS = " \t\r\n\xa0\u2007\u2009\u202f\u200b\u200e\u200f\u202c\u202d\u3000\ufeff\x1a"
_BETWEEN_DIGITS = re.compile(f"[{_BLANKS}-]")
_ROUNDED = re.compile(r"[0-9]+([.,][0-9]*E[+-]?|E[+-])[0-9]{1,3}", re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([0-9A-Fa-f]+|[=+@-].*)""")
_FORMATTED = re.compile(r"[0-9]+[.,]0+|[1-9][0-9]{0,2}([.,'][0-9]{3})+")
_ADVICE = "format the column as text, and enter or import it again"
_SHORTEST_GTIN = 5

UNSAVED_FORMULA = object()
"""Stands for a workbook's cell whose formula no spreadsheet has worked out."""


def text_of(cell: object) -> str:
    """Return what the cell says. Raises `ValueError` if a spreadsheet has lost part of it."""
    if cell is None:
        return ""
    if cell is UNSAVED_FORMULA:
        raise ValueError(
            "it is a formula with no saved value; open the file in a spreadsheet and save it"
        )
    if isinstance(cell, str):
        text = cell.strip(_BLANKS)
        if kept := _KEPT_AS_TEXT.fullmatch(text):
            return (kept[1] or kept[2] or "").strip(_BLANKS)
        if _ROUNDED.fullmatch(text):
            raise ValueError(f"a spreadsheet has rounded it to {text}; {_ADVICE}")
        return text
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        raise ValueError(f"a spreadsheet has turned it into {cell}; {_ADVICE}")
    if abs(cell) >= 10**_KEPT_DIGITS:
        raise ValueError(f"a spreadsheet has rounded it to the number {cell:.5G}; {_ADVICE}")
    if cell != int(cell):
        raise ValueError(f"{cell} is not a whole number")
    return str(int(cell))


def is_empty(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip(_BLANKS))


def looks_rounded(text: str) -> bool:
    """Return whether a long number has only zeros after the digits that a spreadsheet keeps."""
    return text.isdecimal() and len(text.lstrip("0")) > _KEPT_DIGITS >= len(text.strip("0"))


def _digits(text: str) -> str:
    """Return the digits of a value that can only be a whole number, however it is written."""
    if re.fullmatch(r"[0-9]{1,3}([.,'][0-9]{3}){2,}", text):
        return re.sub("[.,']", "", text)
    digits = re.sub(r"[.,]0{1,2}$", "", _BETWEEN_DIGITS.sub("", text))
    if not (digits.isascii() and digits.isdecimal()) or text.startswith("-"):
        raise ValueError(f"{text[:40]!r} is not a whole number")
    return digits


def gtin(cell: object) -> str:
    digits = _digits(text_of(cell))
    if not _SHORTEST_GTIN <= len(digits) <= 14:
        raise ValueError(f"{digits[:40]} has {len(digits)} digits, and a GTIN has 8 to 14")
    return components("01", digits.zfill(14))[0]


def sscc(cell: object) -> str:
    digits = _digits(text_of(cell).removeprefix("(00)"))
    if len(digits) == 20:
        digits = digits.removeprefix("00")
    try:
        return components("00", digits.zfill(18))[0]
    except ValueError as error:
        if looks_rounded(digits):
            raise ValueError(f"{error}; a spreadsheet has probably rounded it: {_ADVICE}") from None
        raise


def serial(cell: object) -> str:
    # A serial may hold dots and commas, so these could be meant as they stand.
    if _FORMATTED.fullmatch(text := text_of(cell)):
        raise ValueError(
            f"{text} looks like a formatted number; write it plainly, "
            "or if the serial is just so, give the row as a URI in a column named epc"
        )
    try:
        return components("21", text)[0]
    except ValueError:
        raise ValueError(
            f"{text[:40]!r} is not 1 to 20 of the characters that GS1 allows"
        ) from None


def quantity(cell: object) -> int:
    return check.whole("it", int(_digits(text_of(cell))[:20]), 0, 10**9)


def epc(cell: object) -> bytes | str:
    """Return bytes for hex, and text for any other form."""
    text = text_of(cell)
    if not isinstance(cell, str):
        raise ValueError(f"it is the number {text}, which may have lost zeros; {_ADVICE}")
    if text.lower().startswith(("urn:", "http", "(", "]")) or is_scanned(text):
        return text
    return check.word_data("it", text, MAX_EPC_WORDS)
