"""The reader's settings as a table: for each field, its command, its place and its spellings."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

from nur_async import _checks as check
from nur_async.drivers.metratec_at.wire import rounds
from nur_async.drivers.metratec_at.wire.commands import Values
from nur_async.drivers.metratec_at.wire.replies import malformed, numbers

REGIONS = {"etsi": "ETSI", "etsi_high": "ETSI_HIGH", "fcc": "FCC", "china": "CHINA"}
_REGION_ALIASES = {"eu": "etsi", "ets": "etsi", "etsi_lower": "etsi"}
_MOST_PORTS, _LARGEST_MULTIPLEXER = 4, 16


class SetupChanges(TypedDict, total=False):
    """The keywords of `setup.set`."""

    q: int
    min_q: int
    max_q: int
    session: int | Literal["auto"]
    target: Literal["a", "b", "ab"]
    select_state: Literal["all", "sl", "not_sl"]
    fast_start: bool
    rssi_threshold: int
    rf_mode: int
    channel_mask: int
    fast_id: bool
    tag_focus: bool
    multiplexers: Sequence[int]


class Field(NamedTuple):
    command: str
    place: int | None
    """Among the command's fields, or `None` if it is all of them."""
    encode: Callable[[str, Any], str]
    """Checks a value, given the field's name for the error."""
    decode: Callable[[str], Any]


def _whole(command: str, place: int | None, low: int, high: int) -> Field:
    return Field(
        command, place, lambda name, value: f"{check.whole(name, value, low, high):d}", int
    )


def _choice(command: str, place: int | None, words: Mapping[Any, str]) -> Field:
    def encode(name: str, value: Any) -> str:
        key = value.lower() if isinstance(value, str) else value
        for choice, word in words.items():
            if type(choice) is type(key) and choice == key:
                return word
        raise ValueError(f"{name} must be one of {', '.join(map(str, words))}, not {value!r}")

    return Field(command, place, encode, {word: key for key, word in words.items()}.__getitem__)


def _channel_mask(name: str, value: Any) -> str:
    return f"{check.whole(name, value, 0, 2**64 - 1):X}"


def _multiplexers(name: str, value: Any) -> str:
    if not isinstance(value, list | tuple) or not 1 <= len(value) <= _MOST_PORTS:
        raise ValueError(f"{name} must give each port's multiplexer size, as in [4, 0, 0, 0]")
    sizes = [check.whole(name, size, 0, _LARGEST_MULTIPLEXER) for size in value]
    return ",".join(map(str, sizes + [0] * (_MOST_PORTS - len(sizes))))


_SWITCH = {False: "0", True: "1"}
FIELDS = {
    "multiplexers": Field("EMX", None, _multiplexers, lambda text: [*map(int, text.split(","))]),
    "q": _whole("Q", 0, 0, 15),
    "min_q": _whole("Q", 1, 0, 15),
    "max_q": _whole("Q", 2, 0, 15),
    "session": _choice("SES", None, {0: "0", 1: "1", 2: "2", 3: "3", "auto": "AUTO"}),
    "target": _choice("INVS", rounds.TARGET, {"a": "A", "b": "B", "ab": "DUAL"}),
    "select_state": _choice("INVS", rounds.SELECT, {"all": "ALL", "sl": "SL", "not_sl": "NSL"}),
    "fast_start": _choice("INVS", rounds.FAST_START, _SWITCH),
    "rssi_threshold": _whole("INVS", rounds.THRESHOLD, -100, -20),
    "rf_mode": _whole("RFM", None, 1, 999),  # the vendor's libraries list different ones
    "channel_mask": Field("CMSK", None, _channel_mask, lambda text: int(text, 16)),
    "fast_id": _choice("ICS", 0, _SWITCH),
    "tag_focus": _choice("ICS", 1, _SWITCH),
}
UNFILTERED = {"select_state": "all", "rssi_threshold": -100}
"""The values with which these fields hide no tag."""


def encoded(name: str, value: object) -> str:
    """Return a field's value as the reader spells it, or raise a `ValueError` that names it."""
    if name not in FIELDS:
        raise ValueError(f"{name!r} is not a setup field; {check.likely(name, FIELDS)}")
    return FIELDS[name].encode(name, check.native(value))


def decoded(name: str, values: Values) -> Any:
    """Return a field from its command's values, or `None` if this firmware lacks it."""
    field = FIELDS[name]
    if field.place is not None and field.place >= len(values):
        return None
    try:
        return field.decode(",".join(values) if field.place is None else values[field.place])
    except (KeyError, ValueError):
        raise malformed(f"AT+{field.command}") from None


def with_field(name: str, value: object, values: Values) -> Values | None:
    """Return a command's values with one field changed, or `None` if this firmware lacks it.

    The result has as many fields as `values`. Q's other two give way, to stay in order.
    """
    field, text = FIELDS[name], encoded(name, value)
    if field.place is None:
        # The reader may spell the same value otherwise, as with leading zeros.
        is_same = values and decoded(name, values) == field.decode(text)
        return values if is_same else tuple(text.split(","))
    if field.place >= len(values):
        return None
    if field.command == "Q" and len(values) == 3:
        start, low, high = numbers("Q", values)
        q = int(text)
        orders = (
            (q, min(low, q), max(high, q)),
            (max(start, q), q, max(high, q)),
            (min(start, q), min(low, q), q),
        )
        return tuple(map(str, orders[field.place]))
    return (*values[: field.place], text, *values[field.place + 1 :])


def region_word(region: object) -> str:
    key = str(region).strip().lower().replace("-", "_")
    if (word := REGIONS.get(_REGION_ALIASES.get(key, key))) is None:
        raise ValueError(f"region must be one of {', '.join(REGIONS)}, not {region!r}")
    return word


def multiplexed(values: Values) -> list[int]:
    """Return the antennas of `AT+MUX`, from 0. One number stands for so many from the first."""
    ports = numbers("MUX", values)
    if not all(1 <= port <= _MOST_PORTS * _LARGEST_MULTIPLEXER for port in ports):
        raise malformed("AT+MUX")
    return list(range(ports[0])) if len(ports) == 1 else [port - 1 for port in ports]
