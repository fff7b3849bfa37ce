"""The module setup (0x22), regions, baud rate and storing."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from enum import Enum, IntFlag
from typing import Any, NamedTuple, cast

import construct as c

from nur_async import _checks as check
from nur_async._checks import OpenEnum
from nur_async.drivers.nur.wire.command import Command, between
from nur_async.drivers.nur.wire.layout import (
    I8,
    SHORT_TEXT,
    U8,
    U16,
    U32,
    Fields,
    Layout,
    Trailing,
    adapt,
    parse,
    record,
    set_bits,
    tuple_of,
    typed,
)
from nur_async.gen2 import Target

BAUD_RATES = (115_200, 230_400, 500_000, 1_000_000, 1_500_000, 38_400, 9_600)
_UNNAMED_MEMBER = re.compile(r"\s*(?:unknown[_-])?([0-9]{1,10})\s*", re.IGNORECASE)


class Region(OpenEnum):
    """Each model has only some of these. A number that has no name here is passed on as it is."""

    EU = 0
    NORTH_AMERICA = 1
    CHINA = 2
    MALAYSIA = 3
    BRAZIL = 4
    AUSTRALIA = 5
    NEW_ZEALAND = 6
    JAPAN_250_MW = 7
    JAPAN_500_MW = 8
    KOREA = 9
    INDIA = 10
    RUSSIA = 11
    VIETNAM = 12
    SINGAPORE = 13
    THAILAND = 14
    PHILIPPINES = 15
    MOROCCO = 16
    PERU = 17
    ISRAEL = 18
    HONG_KONG = 19
    BAHRAIN = 20
    TAIWAN = 21
    SOUTH_AFRICA = 22
    INDONESIA = 23
    EU_UPPER_BAND = 24
    ISRAEL_DUTY_CYCLE = 25
    CHILE = 26
    CUSTOM = 254
    ETSI = EU
    FCC = NORTH_AMERICA


class RxDecoding(OpenEnum):
    """How tags encode their answers. FM0 is the fastest, and Miller 8 bears most noise."""

    FM0 = 0
    MILLER_2 = 1
    MILLER_4 = 2
    MILLER_8 = 3


class Modulation(OpenEnum):
    """How the reader modulates what it sends to tags."""

    ASK = 0
    PR_ASK = 1


class AutoPeriod(OpenEnum):
    """How long a stream rests between inventories, to save power."""

    OFF = 0
    UP_TO_1000_MS = 1
    UP_TO_500_MS = 2
    UP_TO_100_MS = 3
    ALWAYS_1000_MS = 4
    ALWAYS_500_MS = 5
    ALWAYS_100_MS = 6


class RxSensitivity(OpenEnum):
    """How sensitive the receiver is. `LOW` bears more interference."""

    NOMINAL = 0
    LOW = 1
    HIGH = 2


class RfProfile(OpenEnum):
    """A set of radio parameters, from the most robust to the fastest."""

    ROBUST = 0
    NOMINAL = 1
    HIGH_SPEED = 2
    HIGH_SPEED_2 = 3
    FAST = 4
    AUTOMATIC = 5


class OpFlag(IntFlag):
    """Bits 2 to 6 are the firmware's own: keep them as they are."""

    HOP_EVENTS = 1 << 0
    EMPTY_ROUNDS = 1 << 1
    EXTERNAL_INPUT_EVENTS = 1 << 7
    EXTERNAL_OUTPUT_0 = 1 << 8
    EXTERNAL_OUTPUT_1 = 1 << 9
    EXTERNAL_OUTPUT_2 = 1 << 10
    EXTERNAL_OUTPUT_3 = 1 << 11
    AUTOTUNE_EVENTS = 1 << 12
    EXACT_LINK_FREQUENCY = 1 << 13
    PHASE = 1 << 14
    NXP_BRAND_ID = 1 << 15
    KEEP_EPC_ON_OVERRUN = 1 << 16
    PHASE_DIFFERENCE = 1 << 17


class StoreGroup(IntFlag):
    """The groups of settings that `setup.store` can keep."""

    RADIO = 1
    GPIO = 2
    BAUD_RATE = 4
    OP_FLAGS = 8


class RssiRange(NamedTuple):
    """Only tags heard within these dBm take part. 0 turns a limit off."""

    min_dbm: int = 0
    max_dbm: int = 0


class Autotune(NamedTuple):
    """With `use_threshold`, the reader tunes only when more than `threshold_dbm` is reflected."""

    enabled: bool = False
    use_threshold: bool = False
    threshold_dbm: int = 0


# A value is checked only against what its field can carry. Limits differ from model to model and
# from one firmware to the next, so the reader judges the rest.
Coerce = Callable[[str, object], Any]
_SPANS = {U8: (0, 2**8 - 1), I8: (-(2**7), 2**7 - 1), U16: (0, 2**16 - 1), U32: (0, 2**32 - 1)}


def _setting(layout: Layout, coerce: Coerce) -> Any:
    return field(default=None, metadata={"layout": layout, "coerce": coerce})


def _number(layout: Any) -> Any:
    return _setting(layout, lambda name, value: check.whole(name, value, *_SPANS[layout]))


def _member(name: str, value: object, kind: type[Enum], layout: Any) -> Any:
    """Return a member of `kind`. An open enum also takes any number that `layout` can carry."""
    if issubclass(kind, OpenEnum):
        if isinstance(value, str) and (unnamed := _UNNAMED_MEMBER.fullmatch(value)):
            value = int(unnamed[1])
        if type(value) in (int, kind):
            return kind(check.whole(name, int(cast(int, value)), *_SPANS[layout]))
    return check.member(name, value, kind)


def checked_region(value: object) -> Region:
    """Return a region by its name or by any number from 0 to 255.

    Raises `ValueError` for others.
    """
    region: Region = _member("region", value, Region, U8)
    return region


def _choice(layout: Layout, kind: type[Enum]) -> Any:
    return _setting(typed(layout, kind), lambda name, value: _member(name, value, kind, layout))


def _signed_bytes(name: str, value: object, count: int) -> tuple[int, ...]:
    low, high = _SPANS[I8]
    if not isinstance(value, list | tuple) or len(value) != count:
        raise ValueError(f"{name} must be {count} numbers from {low} to {high}, not {value!r}")
    return tuple(check.whole(name, part, low, high) for part in value)


def _per_antenna(count: int, unset: int) -> Any:
    def coerce(name: str, value: object) -> tuple[int, ...]:
        given = list(value) if isinstance(value, list | tuple) else [value]
        return _signed_bytes(name, given + [unset] * (count - len(given)), count)

    return _setting(tuple_of(I8[count]), coerce)


def _rssi_range() -> Any:
    return _setting(
        adapt(I8[2], RssiRange._make, list),
        lambda name, value: RssiRange(*_signed_bytes(name, value, 2)),
    )


class _AutotuneWithOtherBits(Autotune):
    """Keeps the bits that have no known meaning, so that they are written back as they came."""

    other_bits = 0


def _decode_autotune(raw: Sequence[int]) -> Autotune:
    mode, threshold_dbm = raw
    value = Autotune(bool(mode & 1), bool(mode & 2), threshold_dbm)
    if mode & ~3:
        value = _AutotuneWithOtherBits(*value)
        value.other_bits = mode & ~3
    return value


def _encode_autotune(value: Autotune) -> list[int]:
    other_bits = value.other_bits if isinstance(value, _AutotuneWithOtherBits) else 0
    return [value.enabled | value.use_threshold << 1 | other_bits, value.threshold_dbm]


def _autotune(name: str, value: object) -> Autotune:
    if isinstance(value, _AutotuneWithOtherBits):
        return value
    is_triple = isinstance(value, list | tuple) and len(value) == 3
    parts = cast(Sequence[object], value)
    if not is_triple or any(switch not in (False, True) for switch in parts[:2]):
        raise ValueError(f"{name} must be (enabled, use_threshold, threshold_dbm), not {value!r}")
    return Autotune(bool(parts[0]), bool(parts[1]), check.whole(name, parts[2], *_SPANS[I8]))


_AUTOTUNE = adapt(c.Sequence(U8, I8), _decode_autotune, _encode_autotune)


@dataclass(frozen=True)
class Setup:
    """The module's settings. A field is `None` if it was not asked for or the model lacks it.

    The order of the fields is the wire's: the first is flag bit 0.
    """

    link_frequency_hz: int | None = _number(U32)
    """160000, 256000 or 320000. L2 and NUR3 also take 640000."""
    rx_decoding: RxDecoding | None = _choice(U8, RxDecoding)
    """How tags encode their answers. NUR2 ignores it."""
    tx_level: int | None = _number(U8)
    """Steps of 1 dB below full power: 0 to 29, and on L2 0 to 19."""
    tx_modulation: Modulation | None = _choice(U8, Modulation)
    """How the reader modulates its commands. NUR2 ignores it."""
    region: Region | None = _choice(U8, Region)
    """A `Region` or any number. NUR2 lacks 7 and 24, and NUR3 lacks 7, 16 and `CUSTOM`."""
    inventory_q: int | None = _number(U8)
    """0 to 15, where 0 is automatic."""
    inventory_session: int | None = _number(U8)
    """Gen2 session, 0 to 3."""
    inventory_rounds: int | None = _number(U8)
    """0 to 10, where 0 is automatic."""
    antenna_mask: int | None = _number(U8)
    """A bit for each of the first 8 antennas."""
    scan_single_timeout_ms: int | None = _number(U16)
    """For a scan that a trigger starts: 1 to 5000, and on L2 1 to 500."""
    inventory_trigger_timeout_ms: int | None = _number(U16)
    """For an inventory that a trigger starts: 0 to 60000."""
    selected_antenna: int | None = _number(I8)
    """An enabled antenna, or -1 to go through all of them."""
    op_flags: OpFlag | None = _setting(
        typed(U32, OpFlag), lambda name, value: check.flags(name, value, OpFlag, 32)
    )
    """Switches, which `setup.set_op_flags` changes one at a time."""
    inventory_target: Target | None = _choice(U8, Target)
    """The side of the session's flag that answers."""
    inventory_epc_length: int | None = _number(I8)
    """In bytes; -1 takes any length."""
    read_rssi_filter: RssiRange | None = _rssi_range()
    """The strengths at which a tag is read."""
    write_rssi_filter: RssiRange | None = _rssi_range()
    """The strengths at which a tag is written."""
    inventory_rssi_filter: RssiRange | None = _rssi_range()
    """The strengths at which a tag is inventoried."""
    read_timeout_ms: int | None = _number(U16)
    """0 to 2000, and on L2 20 to 1000."""
    write_timeout_ms: int | None = _number(U16)
    """0 to 2000, and on L2 20 to 2000."""
    lock_timeout_ms: int | None = _number(U16)
    """0 to 2000, and on L2 20 to 2000."""
    kill_timeout_ms: int | None = _number(U16)
    """0 to 2000, and on L2 20 to 2000."""
    auto_period: AutoPeriod | None = _choice(U16, AutoPeriod)
    """A stream's rest between inventories. L2 has only 0 to 3."""
    antenna_power: tuple[int, ...] | None = _per_antenna(4, unset=-1)
    """A TX level for each antenna; -1 uses `tx_level`."""
    power_offset: tuple[int, ...] | None = _per_antenna(4, unset=0)
    """Each is -1, 0 or 1."""
    antenna_mask_ex: int | None = _number(U32)
    """`antenna_mask` for 32 antennas."""
    autotune: Autotune | None = _setting(_AUTOTUNE, _autotune)
    """When the reader tunes by itself."""
    antenna_power_ex: tuple[int, ...] | None = _per_antenna(32, unset=-1)
    """`antenna_power` for 32 antennas."""
    rx_sensitivity: RxSensitivity | None = _choice(U8, RxSensitivity)
    """The receiver's sensitivity."""
    rf_profile: RfProfile | None = _choice(U8, RfProfile)
    """Range against speed. NUR2 has only 0 to 2, and L2 none."""
    sleep_after_ms: int | None = _number(U16)
    """0 to 65535. L2 lacks it."""


_FIELDS = {declared.name: declared.metadata for declared in fields(Setup)}
FIELD_NAMES = tuple(_FIELDS)
# Each pair is one setting in a narrow and a wide form.
TWINS = (("antenna_mask", "antenna_mask_ex"), ("antenna_power", "antenna_power_ex"))


def flags_of(names: Iterable[str]) -> int:
    flags = 0
    for name in names:
        if name not in _FIELDS:
            raise ValueError(f"{name!r} is not a setup field; they are {', '.join(FIELD_NAMES)}")
        flags |= 1 << FIELD_NAMES.index(name)
    return flags


def names_of(flags: int) -> tuple[str, ...]:
    return tuple(FIELD_NAMES[bit] for bit in set_bits(flags) if bit < len(FIELD_NAMES))


def checked(values: Mapping[str, object]) -> Fields:
    """Return `values` as their fields' types. Raises `ValueError` for a bad name or value."""
    flags_of(values)
    return {name: _FIELDS[name]["coerce"](name, value) for name, value in values.items()}


def present(values: Mapping[str, Any]) -> Fields:
    return {name: values[name] for name in FIELD_NAMES if values.get(name) is not None}


def _flagged(name: str, layout: Layout) -> Layout:
    flag = flags_of([name])
    return name / c.If(lambda this: this.flags & flag, layout)


_VALUES = c.Struct("flags" / U32, *(_flagged(n, f["layout"]) for n, f in _FIELDS.items()))
_REPLY = c.Struct("flags" / U32, *(_flagged(n, Trailing(f["layout"])) for n, f in _FIELDS.items()))


def parse_rejection(request_payload: bytes, reply_payload: bytes) -> tuple[tuple[str, ...], Fields]:
    """Return the fields that a reader refused, and the current values of all that were sent.

    The mask in the reply has the fields that the reader accepted, and it has applied those.
    """
    what = "the reply to set_setup"
    requested = parse(U32, request_payload, "the set_setup request")
    rejected = names_of(requested & ~parse(U32, reply_payload, what))
    return rejected, present(parse(_REPLY, request_payload[:4] + reply_payload[4:], what))


@dataclass(frozen=True)
class RegionInfo:
    """A region's channel plan."""

    region: Region
    base_frequency_khz: int
    channel_spacing_khz: int
    channel_count: int
    channel_time_ms: int
    name: str | None


GET_SETUP: Command[Fields] = Command(
    "get_setup", 0x22, c.Struct("flags" / Trailing(U32)), _REPLY, echoed=4
)
SET_SETUP: Command[Fields] = Command("set_setup", 0x22, _VALUES, _REPLY, radio=True, echoed=4)
GET_REGION_INFO: Command[RegionInfo] = Command(
    "get_region_info",
    0x24,
    c.Struct("region" / Trailing(typed(U8, Region))),
    record(
        RegionInfo,
        "region" / typed(U8, Region),
        "base_frequency_khz" / U32,
        "channel_spacing_khz" / U32,
        "channel_count" / U8,
        "channel_time_ms" / U32,
        "name" / Trailing(SHORT_TEXT),
    ),
)
STORE_SETUP: Command[None] = Command(
    "store_setup",
    0x28,
    c.Struct("groups" / typed(U8, StoreGroup)),
    timeout=5.0,
    radio=True,
    limits={"groups": between(1, 15)},
)

_BAUD_RATE = c.Mapping(U8, {rate: index for index, rate in enumerate(BAUD_RATES)})
GET_BAUD_RATE: Command[int] = Command("get_baud_rate", 0x20, response=_BAUD_RATE)
# Not repeatable: if only the reply was lost, the reader already listens at the new rate.
SET_BAUD_RATE: Command[int | None] = Command(
    "set_baud_rate",
    0x20,
    c.Struct("index" / U8),
    Trailing(_BAUD_RATE),
    repeatable=False,
    radio=True,
    limits={"index": between(0, len(BAUD_RATES) - 1)},
)
