"""The last row of a text file, which may have been cut off while it was written or copied."""

from collections.abc import Sequence

from nur_async.services.gs1.epc import decode_epc
from nur_async.services.tables import cells
from nur_async.services.tables.header import Header, is_remark

_USUAL_EPC = "0" * 24
_WHAT_TO_DO = "if it is whole, end it as the other rows end"


def check_last_row(row: Sequence[object], header: Header) -> str | None:
    """Return why the last row may be cut off, or raise `ValueError` if it plainly is.

    People also type lists without a last line end, and mix EPCs of several lengths, so that one
    sign alone is only a doubt.
    """
    if header.sheet.kind != "text" or is_remark(row):
        return None
    last = len(row) - 1
    above = [one for one in header.sample[:-1] if not is_remark(one)]
    widths = [len(one) for one in above] or [len(header.cells)]
    lacks_cells, lacks_end = len(row) < min(widths), not header.sheet.has_line_end
    field = next((field for field, place in header.places.items() if place == last), None)
    if field is None or not (lacks_cells or lacks_end):
        return None
    doubt = f"the file may be cut off in its {field}; {_WHAT_TO_DO}"
    column = [one[last] for one in above if last < len(one)]
    if field != "epc" or not (digits := cells.hex_of(row[last])):
        is_short = _is_shorter(row[last], column)
        if field in ("gtin", "sscc"):  # a check digit lets one cut in ten pass
            is_suspect = lacks_cells and is_short
        else:
            is_suspect = (lacks_cells and bool(above)) or (is_short and field in ("epc", "rssi"))
        return doubt if lacks_end and is_suspect else None

    others = [other for cell in column if (other := cells.hex_of(cell))]
    alike = [other for other in others if other.startswith(digits[:2])]
    lengths = set(map(len, alike or others or [_USUAL_EPC] * lacks_cells))
    if len(digits) >= max(lengths, default=0):
        return None
    has_both_signs = lacks_cells and lacks_end
    if len(digits) in lengths:
        return doubt if has_both_signs else None
    is_start_of_gs1 = any(_starts_gs1(digits, other, header.has_pc) for other in alike)
    if is_start_of_gs1 or (has_both_signs and alike):
        raise ValueError(f"the file is cut off in this epc, after {len(digits)} digits")
    return doubt


def _is_shorter(cell: object, column: Sequence[object]) -> bool:
    return len(cells.shown(cell)) < min((len(cells.shown(one)) for one in column), default=0)


def _starts_gs1(digits: str, whole: str, has_pc: bool) -> bool:
    """Return whether the digits are no GS1 EPC, but would be with the rest of a whole one."""
    digits, whole = (digits[4:], whole[4:]) if has_pc else (digits, whole)
    if len(whole) % 2 or (not len(digits) % 2 and decode_epc(digits)):
        return False
    return len(digits) < len(whole) and decode_epc(digits + whole[len(digits) :]) is not None
