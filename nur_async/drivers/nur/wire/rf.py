"""Tuning, measurements, carriers and hop tables."""

import math
from dataclasses import dataclass
from enum import IntEnum

import construct as c

from nur_async import _checks as check
from nur_async.drivers.nur.wire.command import Command, Limit, between
from nur_async.drivers.nur.wire.layout import (
    I32,
    MILLI,
    SHORT_TEXT,
    U8,
    U32,
    Fields,
    Layout,
    Trailing,
    adapt,
    record,
    tuple_of,
)
from nur_async.drivers.nur.wire.status import by_flag

BAND_CENTRES_KHZ = (850_000, 870_000, 890_000, 910_000, 930_000, 950_000)
ALL_BANDS = -1
RESUME_HOPPING = 0xFF
HOP_FREQUENCIES_KHZ = range(840_000, 960_001, 25)
_HOP_LINK_FREQUENCIES_HZ = (160_000, 256_000, 320_000, 640_000)
_FREQUENCY = between(840_000, 960_000)
_ANTENNA = between(0, 31)


class TuneDepth(IntEnum):
    """How widely `rf.tune` searches. A wider search takes longer."""

    FAST = 0
    MEDIUM = 1
    WIDE = 2
    FULL = 3


class TuningSource(IntEnum):
    """`FACTORY_RESET` also overwrites the tuning that the user saved."""

    USER = 0
    FACTORY = 1
    FACTORY_RESET = 2


@dataclass(frozen=True)
class TuneResult:
    """How well an antenna is matched in one band, after tuning."""

    antenna: int
    band: int
    frequency_khz: int
    reflected_dbm: float
    i: int
    q: int


@dataclass(frozen=True)
class ReflectedPower:
    """How much of its own signal an antenna sends back. A lower `dbm` is a better match."""

    i: int
    q: int
    divisor: int
    frequency_khz: int | None = None

    @property
    def dbm(self) -> float:
        """Lower is a better match. Minus infinity when the reader measured nothing."""
        level = math.hypot(self.i, self.q)
        return 20 * math.log10(level / self.divisor) if level and self.divisor > 0 else -math.inf


@dataclass(frozen=True)
class ChannelLevel:
    """How strong other transmitters are on one channel."""

    frequency_khz: int
    dbm: int


@dataclass(frozen=True)
class HopTable:
    """Channels for `Region.CUSTOM`. Giving either of the last two needs the extended command."""

    frequencies_khz: tuple[int, ...]
    channel_time_ms: int = 400
    silent_time_ms: int = 0
    link_frequency_hz: int = 256_000
    tari: int = 2
    """1 is 12.5 microseconds and 2 is 25."""
    lbt_threshold_dbm: int | None = None
    """Listen before talk; 0 turns it off."""
    max_tx_level: int | None = None


def hop_table_fields(table: HopTable) -> Fields:
    for frequency in table.frequencies_khz:
        check.one_of("frequencies_khz", frequency, HOP_FREQUENCIES_KHZ)
    return vars(table) | {"channel_count": len(table.frequencies_khz)}


# No command here asks for a capability: NUR2 scans channels and NUR3 tunes without listing it.
_BAND_RESULT = c.Struct("i" / I32, "q" / I32, "reflected_dbm" / MILLI)
_TUNE_LIMITS = {"depth": between(0, 3), "antenna": _ANTENNA, "good_enough_dbm": between(-127, 0)}


def _tune(name: str, band: Layout, response: Layout, limits: dict[str, Limit]) -> Command[Fields]:
    request = c.Struct(
        "depth" / U32,
        "antenna" / U32,
        "band" / band,
        "save" / U32,
        "good_enough_dbm" / I32,
        c.Padding(8),
    )
    return Command(
        name,
        0x66,
        request,
        response,
        timeout=25.0,
        repeatable=False,
        radio=True,
        limits=_TUNE_LIMITS | limits,
    )


TUNE_ALL = _tune(
    "tune_all_bands",
    c.Const(ALL_BANDS, I32),
    c.Struct("antenna" / U32, c.Padding(12), "bands" / _BAND_RESULT[len(BAND_CENTRES_KHZ)]),
    {},
)
TUNE_BAND = _tune(
    "tune_band",
    I32,
    c.Select(  # NUR2 and NUR3 leave the antenna out
        c.Struct("antenna" / U32, "band" / U32, "result" / _BAND_RESULT),
        c.Struct("antenna" / c.Pass, "band" / U32, "result" / _BAND_RESULT),
    ),
    {"band": between(0, len(BAND_CENTRES_KHZ) - 1)},
)
RESTORE_TUNING: Command[None] = Command(
    "restore_tuning",
    0x66,
    c.Struct("source" / U32, c.Padding(12)),
    radio=True,
    limits={"source": between(0, 2)},
)
SAVE_TUNING: Command[None] = Command(
    "save_tuning",
    0x66,
    c.Struct("antenna_plus_one" / U32, c.Padding(4)),  # 0 saves every antenna
    timeout=5.0,
    radio=True,
    limits={"antenna_plus_one": between(0, 4)},
)
EXTEND_CARRIER: Command[None] = Command(
    "extend_carrier", 0x62, c.Struct("on" / U32), radio=True, limits={"on": between(0, 1)}
)

_REFLECTION = ("i" / I32, "q" / I32, "divisor" / I32)
_AT_FREQUENCY = c.Struct("frequency_khz" / Trailing(U32))
# The manual prints 0x61, which keys the transmitter.
GET_REFLECTED_POWER: Command[ReflectedPower] = Command(
    "get_reflected_power",
    0x60,
    _AT_FREQUENCY,
    record(ReflectedPower, *_REFLECTION),
    radio=True,
    limits={"frequency_khz": _FREQUENCY},
)
GET_REFLECTED_POWER_EX: Command[ReflectedPower] = Command(
    "get_reflected_power_ex",
    0x67,
    _AT_FREQUENCY,
    record(ReflectedPower, *_REFLECTION, "frequency_khz" / Trailing(U32)),
    radio=True,
    limits={"frequency_khz": _FREQUENCY},
)
START_CARRIER: Command[None] = Command(
    "start_carrier",
    0x61,
    c.Struct(c.Const(0x22, U8), "channel" / U8),
    radio=True,
    limits={"channel": between(0, 254)},
)
STOP_CARRIER: Command[None] = Command("stop_carrier", 0x61, c.Struct(c.Const(0x88, U8)), radio=True)
HOLD_CHANNEL: Command[None] = Command("hold_channel", 0x6A, c.Struct("channel" / U8), radio=True)
SCAN_CHANNELS: Command[list[ChannelLevel]] = Command(
    "scan_channels",
    0x63,
    c.Struct("channel" / Trailing(U8)),
    c.GreedyRange(
        record(ChannelLevel, "frequency_khz" / U32, "dbm" / I32, "raw" / c.Default(U32, 0))
    ),
    timeout=10.0,
    radio=True,
    limits={"channel": between(0, 254)},
)
GET_ANTENNA_MAP: Command[dict[int, str]] = Command(
    "get_antenna_map",
    0x25,
    response=adapt(
        c.PrefixedArray(U8, c.Sequence(U8, SHORT_TEXT)), dict, lambda names: list(names.items())
    ),
)

_HOP_BASICS = (
    "channel_time_ms" / U32,
    "silent_time_ms" / U32,
    "link_frequency_hz" / U32,
    "tari" / U32,
)
_HOP_EXTRAS = ("lbt_threshold_dbm" / I32, "max_tx_level" / U32)
_HOP_LIMITS = {
    "channel_count": between(1, 100, 0x01),
    "channel_time_ms": between(100, 2**32 - 1, 0x02),
    "silent_time_ms": between(0, 1000, 0x04),
    "link_frequency_hz": Limit(_HOP_LINK_FREQUENCIES_HZ, 0x08),
    "tari": between(1, 2, 0x10),
    "lbt_threshold_dbm": between(-90, 0, 0x80),
    "max_tx_level": between(0, 19, 0x80),
}
_HOP_PROBLEMS = by_flag(
    "the channel count is not 1 to 100",
    "the channel time is under 100 ms",
    "the silent time is over 1000 ms",
    "this model lacks the link frequency",
    "tari is not 1 or 2",
    "the frequency list does not match the channel count",
    "a frequency is repeated, outside 840 to 960 MHz or not a multiple of 25 kHz",
    "the LBT threshold is under -90 dBm or the TX level is over 19",
)


def _hop_commands(
    name: str, code: int, *members: Layout
) -> tuple[Command[HopTable | None], Command[None]]:
    table = (
        "channel_count" / U32,
        *members,
        "frequencies_khz" / tuple_of(U32[c.this.channel_count]),
    )
    stored = adapt(
        c.Struct(
            "count" / c.Peek(U32),
            "table" / c.IfThenElse(c.this.count == 0, c.Const(0, U32), c.Struct(*table)),
        ),
        lambda reply: hop_table(reply.table) if reply.count else None,
        lambda value: (
            {"count": 1, "table": hop_table_fields(value)} if value else {"count": 0, "table": 0}
        ),
    )
    return (
        Command(f"get_{name}", code, response=stored),
        Command(
            f"set_{name}",
            code,
            c.Struct(*table),
            radio=True,
            limits=_HOP_LIMITS,
            explain=_HOP_PROBLEMS,
        ),
    )


def hop_table(fields: Fields) -> HopTable:
    return HopTable(**{name: fields[name] for name in HopTable.__match_args__ if name in fields})


GET_HOP_TABLE, SET_HOP_TABLE = _hop_commands("hop_table", 0x29, *_HOP_BASICS)
GET_HOP_TABLE_EX, SET_HOP_TABLE_EX = _hop_commands("hop_table_ex", 0x2A, *_HOP_BASICS, *_HOP_EXTRAS)
