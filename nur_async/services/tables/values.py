"""Numbers and times, as any locale or tool writes them."""

import contextlib
import datetime
import math
import re

from nur_async.services.tables.cells import unwrapped

_SPACERS = re.compile(r"(?<=\d)[ '’\xa0\u2009\u202f](?=\d{3})")  # noqa: RUF001
_GROUPED = re.compile(r"([+-]?\d{1,3}([.,])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")
_ONE_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PER_SECOND = {"ms": 1e3, "millis": 1e3, "ns": 1e9, "s": 1, "sec": 1, "seconds": 1}
_PER_SECOND |= dict.fromkeys(("us", "μs", "µs", "micros"), 1e6)
_FIRST_DATE, _LAST_DATE = 3e8, 7e9  # the years 1979 and 2191
_CLOCK = r"(\d{1,2}):(\d\d):(\d\d(?:[.,]\d+)?)\s*([AP]M)?"
_DAY_AND_CLOCK = re.compile(rf"(\d{{1,4}})([./-])(\d{{1,2}})\2(\d{{1,4}})[,T ]+{_CLOCK}")
_OPEN_DATE = re.compile(r"(\d\d?)[/-](\d\d?)[/-](\d{4})(?!\d)")
_ROUNDED_TIME = re.compile(r"\d([.,]\d{0,8})?E\+?\d+")


def number(name: str, cell: object, *, is_large: bool = False) -> float:
    """Return a cell's number. In `1,234` the mark is decimal, unless the field `is_large`."""
    value = cell
    if isinstance(cell, str):
        text = _SPACERS.sub("", unwrapped(cell)).replace("\N{MINUS SIGN}", "-")
        grouped = _GROUPED.fullmatch(text)
        has_one_mark = text.count(".") + text.count(",") == 1
        if grouped and (not has_one_mark or (is_large and _ONE_MARK.fullmatch(text))):
            text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < math.inf:
        raise ValueError(f"{name} must be a number, not {cell!r:.40}")
    if abs(value) > 1e20:
        raise ValueError(f"{name} is too large")
    return value


def dbm(name: str, cell: object) -> float:
    """Return a signal's strength, which may have its unit."""
    return number(name, _without_unit(cell, "dbm?"))


def kilohertz(name: str, cell: object) -> int:
    """Return a UHF frequency that is given in MHz, kHz or Hz.

    `866,300` is 866.3 MHz or 866,300 kHz, which is the same.
    """
    value = number(name, _without_unit(cell, "[km]?hz"))
    if 800 <= value < 1000:
        return round(value * 1000)
    return round(value / 1000 if 8e8 <= value < 1e9 else value)


def _without_unit(cell: object, unit: str) -> object:
    return re.sub(f"(?i){unit}$", "", unwrapped(cell)) if isinstance(cell, str) else cell


def readings(cell: object) -> dict[bool, datetime.date]:
    """Return the dates that a cell such as `3/4/2026` can mean, by whether the month is first."""
    dates = {}
    if isinstance(cell, str) and (found := _OPEN_DATE.match(unwrapped(cell))):
        first, second, year = map(int, found.groups())
        for month_first, (month, day) in ((False, (second, first)), (True, (first, second))):
            with contextlib.suppress(ValueError):
                dates[month_first] = datetime.date(year, month, day)
    return dates


def seconds(
    name: str, cell: object, unit: str | None = None, month_first: bool | None = None
) -> float:
    """Return a time as `time.time()` would. A number without a `unit` tells it by its size.

    A date that has two `readings` is refused, unless `month_first` chooses one.
    """
    if isinstance(cell, datetime.datetime | datetime.time):
        cell = cell.isoformat()
    if isinstance(cell, str):
        text = unwrapped(cell).upper()
        if ":" in text or re.match(r"\d{8}T|20[0-4]\d[01]\d[0-3]\d[0-2]\d{5}\b", text):
            return _clock_time(name, text, month_first)
        if _ROUNDED_TIME.fullmatch(text):
            raise ValueError(f"{name}: a spreadsheet has rounded it to {text}")
        if _PER_SECOND.get(unit or "s") != 1 and _ONE_MARK.fullmatch(text):
            raise ValueError(f"{name}: the mark in {text} may be for decimals or for thousands")
    value = number(name, cell)
    if unit:
        return value / _PER_SECOND[unit]
    for per_second in (1e3, 1e6, 1e9):
        if _FIRST_DATE <= value / per_second <= _LAST_DATE:
            return value / per_second
    return value


def has_date(time: float) -> bool:
    """Return whether a time counts from 1970, and not from the start of a run or a day."""
    return _FIRST_DATE <= time <= _LAST_DATE


def _clock_time(name: str, text: str, month_first: bool | None) -> float:
    """Read a time of day, with its date if it has one. Without a zone it is the host's."""
    if clock := re.fullmatch(_CLOCK, text):
        return _since_midnight(*clock.groups())
    if re.search(r"(^|[ T])\d{1,2}:\d\d([.,]\d+)?( ?[AP]M|Z)?$", text):
        raise ValueError(f"{name}: {text[:40]!r} has lost its seconds or its hours")
    day = _DAY_AND_CLOCK.fullmatch(text)
    is_open = day and len(day[1]) < 4 and day[2] != "." and 12 >= int(day[1]) != int(day[3]) <= 12
    if is_open and month_first is None:
        raise ValueError(
            f"{name}: in {text[:40]!r} the day or the month may come first; write it as YYYY-MM-DD"
        )
    try:
        if day:
            since_midnight = datetime.timedelta(seconds=_since_midnight(*day.groups()[4:]))
            first, second = (day[3], day[1]) if is_open and month_first else (day[1], day[3])
            return (_midnight(first, second, day[4]) + since_midnight).timestamp()
        text = re.sub(r"^(\d{8})(?=\d)", r"\1T", re.sub(r" ?(UTC|GMT)$", "Z", text))
        text = re.sub(r" (?=[+-]\d\d:?\d\d$)", "", text)
        return datetime.datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError(f"{name} must be a number or an ISO time, not {text!r:.40}") from None


def _midnight(first: str, second: str, third: str) -> datetime.datetime:
    if len(first) == 4:
        return datetime.datetime(int(first), int(second), int(third))
    if len(third) != 4:
        raise ValueError("the year is short")
    day, month = (second, first) if int(second) > 12 else (first, second)
    return datetime.datetime(int(third), int(month), int(day))


def _since_midnight(hours: str, minutes: str, secs: str, half: str | None) -> float:
    hour = int(hours) % 12 + 12 * (half == "PM") if half else int(hours)
    return 3600 * hour + 60 * int(minutes) + float(secs.replace(",", "."))
