"""One cell of a table, with what spreadsheets do to it undone where that is certain."""

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal

from nur_async import _checks as check
from nur_async._tds.elements import components
from nur_async.gen2 import MAX_EPC_WORDS
from nur_async.services.gs1.epc import decode_epc, is_scanned

_KEPT_DIGITS = 15  # of a number in a spreadsheet
_BLANKS = " \t\r\n\xa0\u2007\u2009\u202f\u200b\u200e\u200f\u202c\u202d\u3000\ufeff\x1a"
_BETWEEN_DIGITS = re.compile(f"[{_BLANKS}-]")
_ROUNDED = re.compile(r"[0-9]+([.,][0-9]*E[+-]?|E[+-])[0-9]{1,3}", re.IGNORECASE)
_KEPT_AS_TEXT = re.compile(r"""="(.*)"|'([0-9A-Fa-f]+|[=+@-].*)""")
_FORMATTED = re.compile(r"[0-9]+[.,]0+|[1-9][0-9]{0,2}([.,'][0-9]{3})+")
_ADVICE = "format the column as text, and enter or import it again"
_SHORTEST_GTIN = 5
_UNIT = re.compile(r"(?<=\d)\s*(pcs?|pieces?|ea|units?|stk?|kpl)\.?$", re.IGNORECASE)
_BYTES_LITERAL = re.compile(r"b'([0-9A-Fa-f]*)'")  # as Python prints an EPC that sllurp gave
_SEVERAL_EPCS = re.compile(r"[0-9a-f]{24}[\s:-]{1,9}[0-9a-f]{24}", re.IGNORECASE)
_SURE_EPC = re.compile(
    r"(0x)?([0-9a-f]{4}){6,31}|[0-9a-f]{50}|(0x|(?=\d*[a-f]))([0-9a-f]{4}){4,5}"
    r"|[0-9a-f]{2}([ :-][0-9a-f]{2}){11,61}|[0-9a-f]{4}([ :-][0-9a-f]{4}){5,30}"
    r"|[0-9a-f]{4}[ :-]([0-9a-f]{4}){6,31}"  # after its PC word
    r"|[0-9a-f]{8}([ :-][0-9a-f]{8}){2,15}|urn:epc:(id|tag):.*|\(0[01]\)\d{14}.{4,}",
    re.IGNORECASE,
)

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
        text = unwrapped(cell)
        if _ROUNDED.fullmatch(cell.strip(_BLANKS)):
            raise ValueError(f"a spreadsheet has rounded it to {text}; {_ADVICE}")
        return text
    if isinstance(cell, bool) or not isinstance(cell, int | float):
        raise ValueError(f"a spreadsheet has turned it into {cell}; {_ADVICE}")
    if abs(cell) >= 10**_KEPT_DIGITS:
        raise ValueError(f"a spreadsheet has rounded it to the number {cell:.5G}; {_ADVICE}")
    if cell != int(cell):
        raise ValueError(f"{cell} is not a whole number")
    return str(int(cell))


def unwrapped(text: str) -> str:
    """Return text without its blanks, and without the marks that keep it text in a spreadsheet."""
    text = text.strip(_BLANKS)
    if kept := _KEPT_AS_TEXT.fullmatch(text):
        return (kept[1] or kept[2] or "").strip(_BLANKS)
    return text


def shown(cell: object) -> str:
    """Return any cell as text for people, such as an item's name."""
    if cell is None or cell is UNSAVED_FORMULA:
        return ""
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return unwrapped(cell) if isinstance(cell, str) else str(cell)


def epc_text(cell: str) -> str:
    literal = _BYTES_LITERAL.fullmatch(text := text_of(cell))
    if _SEVERAL_EPCS.search(text):
        raise ValueError("it holds several EPCs; give each a row")
    return literal[1] if literal else text


def hex_of(cell: object) -> str:
    """Return a cell's hex digits in lower case, or nothing if it holds anything else."""
    text = unwrapped(cell[:300]).lower() if isinstance(cell, str) else ""
    digits = re.sub(r"^(0x|b')|'$|[\s:-]", "", text)
    return digits if re.fullmatch("[0-9a-f]+", digits) else ""


def split_pc(data: bytes) -> tuple[int, bytes]:
    """Return the PC word and the EPC of a cell that has both."""
    pc, rest = int.from_bytes(data[:2]), data[2:]
    if not data or 2 * (pc >> 11) != len(rest):
        raise ValueError(
            f"{pc:04X} is the PC word of {2 * (pc >> 11)} bytes, but {len(rest)} follow it"
        )
    return pc, rest


def is_surely_epc(cell: object) -> bool:
    """Return whether a cell is an EPC by its looks. Shorter numbers may be times or barcodes."""
    if not isinstance(cell, str) or not 16 <= len(cell) <= 300:
        return False
    return bool(_SURE_EPC.fullmatch(_BYTES_LITERAL.sub(r"\1", unwrapped(cell))))


def is_hex_words(cell: object) -> bool:
    return isinstance(cell, str) and bool(re.fullmatch("([0-9A-Fa-f]{4}){1,31}", unwrapped(cell)))


def is_gtin(cell: object) -> bool:
    try:
        return len(gtin(cell).lstrip("0")) >= 7
    except ValueError:
        return False


def may_be_key(cell: object) -> bool:
    """Return whether a cell of the column of tags or products is a value, and no header."""
    return is_surely_epc(cell) or is_hex_words(cell) or bool(re.match(r"\d{5}", shown(cell)))


def are_empty(row: Sequence[object]) -> bool:
    return row.count("") + row.count(None) == len(row) or all(map(is_empty, row))


def trimmed(row: Sequence[object]) -> Sequence[object]:
    """Return a row without the empty cells at its end."""
    end = len(row)
    while end and is_empty(row[end - 1]):
        end -= 1
    return row[:end]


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
    digits = _digits(text_of(_without_exponent(cell) if isinstance(cell, str) else cell))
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
    if isinstance(cell, str):
        cell = _without_exponent(_UNIT.sub("", unwrapped(cell[:200])))
    if re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", text := text_of(cell)):
        raise ValueError(f"{text!r} is not a whole number, or has a thousands mark; leave it out")
    text = re.sub(r"^(\d+)[.,]0+$", r"\1", text)
    text = re.sub(r"^(\d{1,3})([.,'])(\d{3})(?!\2)[.,]0+$|^(\d{1,3})'(\d{3})$", r"\1\3\4\5", text)
    return check.whole("it", int(_digits(text)[:20]), 0, 10**9)


def _without_exponent(text: str) -> str:
    """Write `5.0E+01` out. `1.2E+03` stays, since it lacks its last digits."""
    if not re.fullmatch(r"\d([.,]\d+)?E[+-]?\d\d?", text, re.IGNORECASE):
        return text
    value = Decimal(text.replace(",", "."))
    has_every_digit = value.same_quantum(1) or "." in f"{value:f}"
    return str(int(value)) if has_every_digit and value == int(value) else text


def epc(cell: object, has_pc: bool = False) -> bytes | str:
    """Return bytes for hex, and text for any other form."""
    if not isinstance(cell, str):
        raise ValueError(f"it is the number {text_of(cell)}, which may have lost zeros; {_ADVICE}")
    text = epc_text(cell)
    if has_pc:
        return check.word_data("it", split_pc(check.octets("it", text))[1], MAX_EPC_WORDS)
    # A small number in 96 bits may look like the barcode of an SSCC whose company prefix is 0.
    is_barcode = is_scanned(text) and not text.startswith("0" * 12)
    if is_barcode or text.lower().startswith(("urn:", "http", "(", "]")):
        return text
    if re.fullmatch("[0-9]{18}", text):  # an SSCC, since it is no whole number of words
        return text
    if re.fullmatch("[0-9A-Fa-f]{50}", text) and decode_epc(text):  # 198 bits, in whole bytes
        text += "00"
    return check.word_data("it", text, MAX_EPC_WORDS)
