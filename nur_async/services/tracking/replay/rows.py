"""One row of a read log as a `TagRead`."""

import functools
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nur_async import _checks as check
from nur_async.gen2 import TagRead
from nur_async.services.gs1 import encode_epc
from nur_async.services.tables import cells, values
from nur_async.services.tables.header import is_remark, says_pc
from nur_async.services.tables.names import plain_name, unit_of
from nur_async.services.tracking.events import LAST_TIME

_CLOCK = re.compile(r"\d\d?:[^/]*")
_LAST_TIME = float(LAST_TIME)
_DAY = 86_400.0
_REMEMBERED = 1024
_LONGEST_REMEMBERED = 1024
_TIME, _SEEN = TagRead._fields.index("received_at"), TagRead._fields.index("seen_at")
_PC, _PHASE = TagRead._fields.index("pc"), TagRead._fields.index("phase_deg")
_LARGE_FIELDS = ("timestamp_ms", "link_frequency_hz")
_MOST_READS = 10**9
_SHORTEST_USUAL_EPC = 4
_DEGREES = {"deg": 1.0, "rad": 180 / math.pi, "raw": 360 / 4096}
_OUTCOMES = ("status", "result", "found")
_UNREAD = ("missing", "miss", "notfound", "notread", "notseen", "unread", "absent")


class SummedRead(TagRead):
    """A row of an export that stands for several reads of its tag."""

    times: int


class _Memo(dict[object, Any]):
    """The values of a field's latest cells."""

    __slots__ = ("_parse",)

    def __init__(self, parse: Callable[[Any], Any]) -> None:
        self._parse = parse

    def __missing__(self, cell: object) -> Any:
        if len(self) == _REMEMBERED:
            self.clear()
        value = self[cell] = self._parse(cell)
        return value


class RowReader:
    """Turns the rows under one header into reads.

    Most cells of a log repeat, so each field remembers the cells that it has checked.
    """

    def __init__(
        self,
        titles: Sequence[object],
        places: Mapping[str, int],
        *,
        has_pc: bool = False,
        phase_unit: str | None = None,
        month_first: bool | None = None,
        is_json: bool = False,
    ) -> None:
        self.width = len(titles)
        self._needs_time = "received_at" in places
        keys: dict[str, Any] = {name: titles[at] if is_json else at for name, at in places.items()}
        self._time, self._date = keys.get("received_at"), keys.get("date")
        is_own = self._needs_time and plain_name(titles[places["received_at"]]) == "receivedat"
        # A field that the log lacks is given the EPC's cell, and makes nothing of it.
        taken = (keys.get(field, keys["epc"]) for field in TagRead._fields)
        # The unread keys are taken too, so that an object with others in their place is noticed.
        unread = [title for title in titles if title not in keys.values()] if is_json else []
        self._cells = operator.itemgetter(*taken, *unread)
        self._parsers: list[Any] = [
            _parser(field, titles[places[field]], is_own, is_json, month_first)
            if field in places
            else _nothing
            for field in TagRead._fields
        ]
        if has_pc or says_pc(titles[places["epc"]]):
            self._parsers[0] = lambda cell: _pc_and_epc(cell)[1]
            if "pc" not in places:
                self._parsers[_PC] = lambda cell: _pc_and_epc(cell)[0]
        if "phase_deg" in places:
            unit = unit_of(titles[places["phase_deg"]], "phase_deg") or phase_unit
            self._parsers[_PHASE] = functools.partial(_phase, unit=unit and unit[:3])
        self._memos = [_Memo(parse) for parse in self._parsers]
        # An export of a count against a list also has the tags that did not answer.
        spelled = {plain_name(title): title if is_json else at for at, title in enumerate(titles)}
        telling = () if self._needs_time else _OUTCOMES
        self._outcome = next(((name, spelled[name]) for name in telling if name in spelled), None)
        # Nordic ID's demo heads the number of reads `found`, where others write yes or no.
        self._reads = None if self._needs_time else keys.get("reads", spelled.get("found"))

    def read(self, row: Any, line: str = "") -> TagRead:
        """Return the read in a list of cells or a JSON object, which came from this `line`.

        Raise `ValueError` with the cause, or `KeyError` for an object with other keys.
        """
        if self._date is not None and _CLOCK.fullmatch(clock := cells.shown(row[self._time])):
            row = row.copy()
            row[self._time] = f"{cells.shown(row[self._date])} {clock}"
        given = self._cells(row)
        times = None if self._reads is None else _times_read(row[self._reads])
        if self._outcome and not times:
            _require_read(self._outcome[0], cells.shown(row[self._outcome[1]]))
        # To a dict, JSON's true is the number 1.
        is_plain = len(line) <= _LONGEST_REMEMBERED and "true" not in line and "false" not in line
        try:
            fields = list(map(operator.getitem, self._memos, given)) if is_plain else None
        except TypeError:  # a JSON list or object, which is no key
            fields = None
        if fields is None:
            fields = [parse(cell) for parse, cell in zip(self._parsers, given, strict=False)]
        if fields[0] is None:
            raise ValueError("it has no epc")
        if len(fields[0]) < _SHORTEST_USUAL_EPC and isinstance(row, list) and is_remark(row):
            raise ValueError("it is a row of totals")
        if fields[_TIME] is None:
            if self._needs_time:
                raise ValueError("it has no received_at")
            fields[_TIME] = 0.0
        if not fields[_SEEN]:
            fields[_SEEN] = fields[_TIME]
        elif abs(fields[_TIME] - fields[_SEEN]) > _DAY:  # the last cell of a line that was cut off
            raise ValueError("its seen_at is more than a day from its received_at")
        if not times or times == 1:
            return tuple.__new__(TagRead, fields)
        read = tuple.__new__(SummedRead, fields)
        read.times = times
        return read


def _times_read(cell: object) -> int | None:
    """Return an export's number of reads, if it gives one. Raise `ValueError` for 0."""
    try:
        times = round(values.number("it", cell, is_large=True))
    except ValueError:
        return None
    if times == 0:
        raise ValueError("it has 0 reads, so the tag was not read")
    return times if 0 < times <= _MOST_READS else None


def _require_read(title: str, text: str) -> None:
    """Raise `ValueError` if this cell says that its row's tag was only looked for."""
    is_denied = title == "found" and text.lower() in ("no", "false", "0")
    if is_denied or plain_name(text) in _UNREAD:
        raise ValueError(f"its {title} is {text[:20]!r}, so the tag was not read")


def _is_unknown(cell: object) -> bool:
    """Return whether a cell is empty, or has another tool's word for that."""
    return cells.is_empty(cell) or plain_name(cell) in ("null", "none", "na", "nan")


def _nothing(cell: object) -> None:
    return None


def _parser(
    field: str, title: object, is_own: bool, is_json: bool, month_first: bool | None
) -> Callable[[Any], Any]:
    """Return the function that reads a field's cells, and gives `None` for an empty one."""
    parse: Callable[[str, Any], Any]
    if field in ("received_at", "seen_at"):
        return _time_parser(field, unit_of(title, "received_at"), month_first)
    if field == "epc":  # a reader reports a tag whose EPC has no words
        return lambda cell: None if cell is None else _epc(cell, may_be_empty=is_own)
    if field == "rssi":
        per_dbm = 100 if unit_of(title, field) == "cdbm" else 1
        parse = functools.partial(_rssi, per_dbm=per_dbm, is_own=is_own)
    elif field == "pc":
        parse = functools.partial(_pc, is_own=is_own)
    elif field == "data" and plain_name(title) != "data":
        parse = _tid
    elif field == "reader":
        parse = _text if is_json and is_own else _reader
    else:
        parse = _PARSERS.get(field, _whole)
    is_empty = (lambda cell: cell is None) if is_json else cells.is_empty
    is_empty = is_empty if is_own else _is_unknown
    return lambda cell: None if is_empty(cell) else parse(field, cell)


def _time_parser(
    name: str, unit: str | None, month_first: bool | None
) -> Callable[[Any], float | None]:
    def parse(cell: Any) -> float | None:
        if unit is None:  # plain seconds, as in each row of `nur stream`
            is_plain = type(cell) is float or (
                type(cell) is str and cell.replace(".", "", 1).isdecimal()
            )
            if is_plain and 0.0 <= (time := float(cell)) <= _LAST_TIME:
                return time
        if cells.is_empty(cell):
            return None
        return check.number(name, values.seconds(name, cell, unit, month_first), 0, LAST_TIME)

    return parse


def _epc(cell: object, may_be_empty: bool) -> bytes | None:
    if not isinstance(cell, str):
        raise ValueError(f"epc must be hex text, not {cell!r:.40}; a number may have lost digits")
    if cell.isalnum():
        try:
            return bytes.fromhex(cell)
        except ValueError:
            pass  # the general way names the cause
    try:
        text = cells.epc_text(cell)
    except ValueError as error:
        raise ValueError(f"epc: {error}") from None
    if text.lower().startswith("urn:epc:tag:"):
        return encode_epc(text)
    return check.octets("epc", text) if text or may_be_empty else None


def _pc_and_epc(cell: object) -> tuple[int | None, bytes | None]:
    data = None if cell is None else _epc(cell, may_be_empty=False)
    return (None, None) if data is None else cells.split_pc(data)


def _tid(name: str, cell: object) -> bytes | None:
    """Read a TID. Tools write an error in its place, which must not cost the read."""
    digits = cells.hex_of(cell)
    return bytes.fromhex(digits) if digits and not len(digits) % 2 else None


def _phase(cell: object, unit: str | None) -> float | None:
    if unit is None or _is_unknown(cell):
        return None
    return values.number("phase_deg", cell) * _DEGREES[unit]


def _octets(name: str, cell: object) -> bytes:
    return check.octets(name, cells.unwrapped(cell) if isinstance(cell, str) else cell)


def _whole(name: str, cell: object) -> int:
    return round(values.number(name, cell, is_large=name in _LARGE_FIELDS))


def _rssi(name: str, cell: object, per_dbm: int, is_own: bool) -> int:
    """Read an RSSI, after which other tools than `nur stream` may write its unit."""
    value = values.number(name, cell) if is_own else values.dbm(name, cell)
    per_dbm = 100 if value <= -1000 else per_dbm  # as Impinj's readers report it
    return check.whole(name, round(value / per_dbm), -128, 127)


def antenna_number(name: str, cell: object) -> int:
    """Read an antenna that is given as `2` or as `Antenna 2`."""
    if isinstance(cell, str):
        cell = re.sub(
            r"^\s*(antenn[ae]|ant|port)[ _#-]*(port ?)?(?=\d)", "", cell, flags=re.IGNORECASE
        )
    return check.whole(name, _whole(name, cell), 0, 0xFFFF)


def _pc(name: str, cell: object, is_own: bool) -> int:
    """Read a PC word, which `nur stream` writes in decimal and other tools as four hex digits."""
    text = cells.shown(cell)
    if re.fullmatch("(0x)?[0-9a-f]{4}", text, re.IGNORECASE) and not (is_own and text.isdecimal()):
        return int(text, 16)
    return check.whole(name, round(values.number(name, cell, is_large=True)), 0, 0xFFFF)


def _text(name: str, cell: object) -> str:
    if not isinstance(cell, str):
        raise ValueError(f"{name} must be text")
    return cell


def _reader(name: str, cell: object) -> str:
    return str(cell).strip().removeprefix("'")  # which kept a spreadsheet from running it


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "data": _octets,
    "xpc": _octets,
    "antenna": antenna_number,
    "frequency_khz": values.kilohertz,
}
