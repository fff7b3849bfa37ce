"""The columns of a read log that its header leaves open, and the doubts that remain."""

import contextlib
import dataclasses
import datetime
import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from nur_async.services.tables import cells, names, values
from nur_async.services.tables.header import Header, NoHeaderError, advice
from nur_async.services.tables.names import Columns, plain_name, unit_of, words_of
from nur_async.services.tables.workbooks import LAST_ROW
from nur_async.services.tracking.replay.rows import antenna_number

# A header with such a word is worth a warning, if no column is known to hold the field.
_HINTS = {
    "rssi": {"rssi", "signal", "strength"},
    "antenna": {"antenna", "antennas", "antenne", "ant", "port"},
    "reader": {"reader", "device", "host", "gate", "gateway", "door", "portal", "station"}
    | {"zone", "location", "source", "scanner", "readpoint", "point", "leser", "gerät"},
}
_SPREADSHEET_DAYS = (40_000, 55_000)  # the years 2009 to 2050
_PHASE_UNITS = {"deg": "degrees", "rad": "radians", "raw": "4096ths of a turn"}


def completed(header: Header, columns: Columns, *, needs_time: bool) -> Header:
    """Add the columns that their cells give away, and require a time if one is needed."""
    if needs_time and "received_at" not in header.places:
        header = _with_time(header)
    if "antenna" not in columns and _names_its_antennas(header):
        places = {field: at for field, at in header.places.items() if field != "antenna"}
        header = dataclasses.replace(header, places=places)
    guesses = {"rssi": _is_rssi}
    if cells.are_empty(header.cells):
        guesses["antenna"] = _is_antenna
    for field, fits in guesses.items():
        is_open = field not in header.places and field not in columns
        if is_open and len(found := header.holding(fits)) == 1:
            header = header.with_place(field, found[0])
    return header


def phase_unit(header: Header) -> str | None:
    """Return the unit that the size of the first phases suggests, if there are any."""
    column = header.column(header.places["phase_deg"]) if "phase_deg" in header.places else []
    phases = [abs(values.number("it", cell)) for cell in column if _is_within(cell, -360, 4096)]
    if not phases:
        return None
    if max(phases) > 360:
        return "raw"
    return "rad" if max(phases) <= math.tau + 0.01 and any(one % 1 for one in phases) else "deg"


def date_order(header: Header) -> tuple[bool | None, str | None]:
    """Return whether the month is first in dates such as `3/4/2026`, and a warning for a guess.

    A date that has one reading settles it. Otherwise the reading wins in which the log is shorter,
    and then a clock with AM and PM means that the month is first.
    """
    places = [header.places[field] for field in ("date", "received_at") if field in header.places]
    sample = [cell for place in places for cell in header.column(place)]
    if not (first := next(filter(None, map(values.readings, sample)), None)):
        return None, None
    last = first
    for last in _dates(header, places):
        if len(last) == 1:
            return next(iter(last)), None
    is_american = any(cells.shown(cell).upper().endswith(("AM", "PM")) for cell in sample)
    both = [order for order in (is_american, not is_american) if order in first]
    month_first = min(both, key=lambda order: abs(last[order] - first[order]))
    if len(set(first.values())) == len(set(last.values())) == 1:
        return month_first, None
    return month_first, (
        f"in its dates the day or the month may come first; the last is taken as "
        f"{last[month_first]}, and if that is wrong, write them as YYYY-MM-DD"
    )


def _dates(header: Header, places: list[int]) -> Iterator[dict[bool, datetime.date]]:
    with contextlib.suppress(ValueError):  # damage is named when the log is played
        for number, row in islice(header.sheet.rows(len(header.cells)), LAST_ROW):
            if number > header.row:
                found = (values.readings(row[place]) for place in places if place < len(row))
                yield from filter(None, found)


def doubts(header: Header, columns: Columns, *, needs_time: bool) -> Iterator[str]:
    """Yield a warning for each column that would change the result, if it was misjudged."""
    yield from header.doubts
    yield from _unread(header, columns, needs_time)
    if not needs_time:
        return
    if header.sample and not header.column(header.places["epc"]):
        yield f"{header.listed([header.places['epc']])} is empty in the first rows; {advice('epc')}"
    for field in ("rssi", "antenna"):
        is_found = field in header.places and field not in columns
        if is_found and not names.name_of(header.cells[place := header.places[field]]):
            yield f"{header.listed([place])} is taken as the {field}; otherwise {advice(field)}"
    for field in ("received_at", "rssi", "antenna", "reader"):
        if field not in header.places or field in columns or not (rivals := header.rivals(field)):
            continue
        place = header.places[field]
        if plain_name(header.cells[place]) != plain_name(field):
            word = "time" if field == "received_at" else field
            used, others = header.listed([place]), header.listed(rivals)
            yield f"the {word} is {used}, not {others}; otherwise {advice(word)}"
    yield from _guessed_units(header)
    place = header.places.get("reads", -1)
    if place >= 0 and any(_is_within(cell, 2, math.inf) for cell in header.column(place)):
        yield f"each row is played as one read, though {header.listed([place])} gives it several"


def _unread(header: Header, columns: Columns, needs_time: bool) -> Iterator[str]:
    """Yield a warning for each missing field that a column which is not read may hold."""
    numeric = header.holding(lambda cell: re.search(r"\d", cells.shown(cell)))
    for field, hints in _HINTS.items():
        if field in columns or field in header.places or (field == "reader" and not needs_time):
            continue
        likely = set(numeric) if needs_time and field != "reader" else set()
        likely.update(
            place
            for place in header.unused()
            if hints.intersection(words_of(header.cells[place])) and header.column(place)
        )
        if field == "antenna" and (named := header.rivals(field)):
            yield (
                f"{header.listed(named)} is ignored, since antennas go by numbers; to take its "
                f"names as readers, {advice('reader')}"
            )
        elif likely:
            ignored = f"these are ignored: {header.listed(sorted(likely))}"
            yield f"no column is named {field}, and {ignored}; {advice(field)}"


def _guessed_units(header: Header) -> Iterator[str]:
    title = header.cells[place := header.places["received_at"]]
    is_plain = plain_name(title) != "receivedat" and not unit_of(title, "received_at")
    if is_plain and any(_is_within(cell, 0, 1e8) for cell in header.column(place)):
        remedy = "if not, head it time_ms or time_us"
        if all(_is_within(cell, *_SPREADSHEET_DAYS) for cell in header.column(place)):
            remedy = "if it counts a spreadsheet's days, format it as ISO times and save it again"
        yield f"{header.listed([place])} is taken as seconds; {remedy}"
    if unit := phase_unit(header):
        place = header.places["phase_deg"]
        if not unit_of(header.cells[place], "phase_deg"):
            yield (
                f"{header.listed([place])} is taken as {_PHASE_UNITS[unit]}; "
                "if not, head it phase_deg, phase_rad or phase_raw"
            )


def _with_time(header: Header) -> Header:
    """Add the one column that holds dates with times, whatever its header."""
    places = dict(header.places)
    for field in ("seen_at", "date", "timestamp_ms"):
        if field in places and any(map(_is_time, header.column(places[field]))):
            places["received_at"] = places.pop(field)
            return dataclasses.replace(header, places=places)
    if len(found := header.holding(_is_time)) == 1:
        return header.with_place("received_at", found[0])
    if found:
        raise ValueError(f"{header.listed(found)} could each hold the time; {advice('time')}")
    seen = header.listed(range(len(header.cells)))
    raise NoHeaderError(f"none of the columns {seen} holds the time; {advice('time')}")


def _names_its_antennas(header: Header) -> bool:
    """Return whether the antennas are names such as `Dock left`, which say no number."""
    if (place := header.places.get("antenna")) is None:
        return False
    column = header.column(place)
    named = [cell for cell in column if isinstance(cell, str) and not _is_antenna_number(cell)]
    return bool(named) and ("name" in plain_name(header.cells[place]) or named == column)


def _is_antenna_number(cell: object) -> bool:
    try:
        antenna_number("it", cell)
    except ValueError:
        return False
    return True


def _is_time(cell: Any) -> bool:
    try:
        return values.has_date(values.seconds("time", cell, month_first=False))
    except ValueError:
        return False


def _is_within(cell: object, low: float, high: float) -> bool:
    try:
        return low <= values.number("it", cell) <= high
    except ValueError:
        return False


def _is_rssi(cell: object) -> bool:
    try:
        return -110 <= values.dbm("it", cell) <= -15
    except ValueError:
        return False


def _is_antenna(cell: object) -> bool:
    return cells.shown(cell).isdecimal() and _is_within(cell, 0, 32)
