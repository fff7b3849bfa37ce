"""Tuning, measurements, carriers and hop tables. The measured values are invented."""

import math
from dataclasses import replace
from typing import NoReturn

from nur_async.drivers.nur.wire import rf
from nur_async.drivers.nur.wire.layout import I32, U32, Fields
from nur_async.drivers.nur.wire.rf import (
    ChannelLevel,
    HopTable,
    ReflectedPower,
    TuneDepth,
    TuningSource,
)
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.module import (
    Encoded,
    Handlers,
    MalformedHandler,
    MalformedHandlers,
    Module,
    Refusal,
    Reinterpreted,
    ignore_payload,
    refuse_with,
)

_DIVISOR = 350
_NOISE_FLOOR_DBM = -85
_BAND_KHZ = range(840_000, 960_001)
_CHANNEL_SECONDS = 1.0
_CARRIER_ON, _CARRIER_OFF = 0x22, 0x88
_MAX_CHANNELS = 100
_BAD_COUNT, _BAD_FREQUENCY = 0x20, 0x40
_HOP_HEAD = ("channel_count", "channel_time_ms", "silent_time_ms", "link_frequency_hz", "tari")
_HOP_HEAD_EX = (*_HOP_HEAD, "lbt_threshold_dbm", "max_tx_level")


def reflection(module: Module, antenna: int, frequency_khz: int) -> ReflectedPower:
    """Model an antenna that matches best at 890 MHz, and 12 dB better once it is tuned."""
    dbm = -10 - antenna + abs(frequency_khz - 890_000) / 20_000 - 12 * (antenna in module.tuned)
    if antenna in module.board.bad_antennas:
        dbm = 0.0  # an open cable throws everything back
    level = _DIVISOR * 10 ** (dbm / 20) / math.sqrt(2)
    return ReflectedPower(round(level), -round(level), _DIVISOR, frequency_khz)


def tune(module: Module, request: Fields) -> Fields:
    """Tune an antenna. The firmware checks neither the antenna nor the band."""
    modern = module.model.modern
    if request["depth"] > max(TuneDepth) and not modern:
        raise Refusal(Status.BAD_PARAMETER, 1)
    antenna = request["antenna"] % module.model.antennas
    module.tuned |= {antenna}
    if request["save"] and not modern:
        module.flash.write("tuning", tuned=module.flash.tuned | {antenna})
    measured = (reflection(module, antenna, khz) for khz in rf.BAND_CENTRES_KHZ)
    bands = [{"i": found.i, "q": found.q, "reflected_dbm": found.dbm} for found in measured]
    if request["band"] == rf.ALL_BANDS:
        return {"antenna": request["antenna"], "bands": bands}
    return {
        "antenna": None if modern else request["antenna"],
        "band": request["band"] % 2**32,
        "result": bands[request["band"] % len(bands)],
    }


def restore_tuning(module: Module, request: Fields) -> Encoded:
    source, modern = request["source"], module.model.modern
    if source > max(TuningSource) and not modern:
        raise Refusal(Status.BAD_PARAMETER)
    if source == TuningSource.FACTORY_RESET:
        module.flash.write("tuning", tuned=frozenset())
    module.tuned = module.flash.tuned if source == TuningSource.USER else frozenset()
    return Encoded(U32.build(0 if modern else source) + bytes(12))


def save_tuning(module: Module, request: Fields) -> None:
    number, flash = request["antenna_plus_one"], module.flash
    chosen = {number - 1} if number else set(range(module.model.antennas))
    if not module.model.modern:  # the others take the request and write nothing
        flash.write("tuning", tuned=flash.tuned - chosen | module.tuned & chosen)


def _malformed_tuning(module: Module, payload: bytes) -> Encoded | Reinterpreted:
    if len(payload) != U32.sizeof():
        raise Refusal(Status.BAD_LENGTH)
    return Encoded(b"") if module.model.modern else Reinterpreted(payload + bytes(12))


def reflected_power(module: Module, request: Fields) -> ReflectedPower:
    channels, khz = module.frequencies_khz(), request["frequency_khz"]
    if khz is None or (module.model.modern and not khz):
        khz = channels[len(channels) // 2]
    elif khz not in _BAND_KHZ:
        raise Refusal(Status.BAD_PARAMETER)
    return reflection(module, module.antennas()[0], khz)


def extend_carrier(module: Module, request: Fields) -> None:
    if request["on"] > 1 and not module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)
    module.carrier_until = module.now() + _CHANNEL_SECONDS if request["on"] else None


def _malformed_extension(module: Module, payload: bytes) -> Encoded:
    return Encoded(b"", status=Status.BAD_LENGTH if module.model.modern else Status.OK)


def start_carrier(module: Module, request: Fields) -> Encoded:
    channels = module.frequencies_khz()
    module.carrier, module.channel = True, request["channel"] % len(channels)
    return Encoded(bytes([_CARRIER_ON, 0, 0]) + U32.build(channels[module.channel]))


def stop_carrier(module: Module, request: Fields) -> None:
    module.carrier = False


def _malformed_carrier(module: Module, payload: bytes) -> Reinterpreted:
    """Turn the carrier on for any payload that does not say "off"."""
    if not payload:
        raise Refusal(Status.BAD_LENGTH)
    if payload[0] == _CARRIER_OFF:
        return Reinterpreted(payload[:1])
    return Reinterpreted(bytes([_CARRIER_ON]) + (payload[1:2] or b"\0"))


def hold_channel(module: Module, request: Fields) -> None:
    channel = request["channel"]
    if channel == rf.RESUME_HOPPING:
        module.held_channel = None
    elif channel < len(module.frequencies_khz()):
        module.held_channel = channel
    elif not module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)


def scan_channels(module: Module, request: Fields) -> list[ChannelLevel]:
    levels = [
        ChannelLevel(khz, _NOISE_FLOOR_DBM + khz // 100 % 7) for khz in module.frequencies_khz()
    ]
    if (channel := request["channel"]) is None:
        return levels
    if channel >= len(levels):
        raise Refusal(Status.BAD_PARAMETER)
    return [levels[channel]]


def antenna_map(module: Module, request: Fields) -> dict[int, str]:
    return {antenna: f"AUX{antenna + 1}" for antenna in range(module.model.antennas)}


def get_hop_table(module: Module, request: Fields) -> HopTable | None:
    return module.custom_hop_table()


def _hop_problems(module: Module, table: Fields) -> int:
    """Return a flag for each thing that is wrong before the list of frequencies."""
    problems = {
        0x01: not 1 <= table["channel_count"] <= _MAX_CHANNELS,
        0x02: not 100 <= table["channel_time_ms"] < 2**31,
        0x04: not 0 <= table["silent_time_ms"] <= 1000,
        0x08: table["link_frequency_hz"] not in module.model.limits["link_frequency_hz"],
        0x10: table["tari"] not in (1, 2),
        0x80: table.get("lbt_threshold_dbm", 0) < -90 or table.get("max_tx_level", 0) > 19,
    }
    return sum(flag for flag, is_wrong in problems.items() if is_wrong)


def set_hop_table(module: Module, request: Fields) -> None:
    table, modern = rf.hop_table(request), module.model.modern
    if not modern and not 1 <= request["channel_count"] <= _MAX_CHANNELS:
        raise Refusal(Status.BAD_LENGTH)
    problems = _hop_problems(module, request)
    frequencies = table.frequencies_khz
    is_repeated = len(set(frequencies)) < len(frequencies)
    is_off_grid = any(khz not in rf.HOP_FREQUENCIES_KHZ for khz in frequencies)
    if (is_repeated or is_off_grid) and (modern or not problems):
        problems |= _BAD_FREQUENCY
    if problems:
        raise Refusal(Status.BAD_PARAMETER, problems)
    module.hop_table = replace(
        table, lbt_threshold_dbm=table.lbt_threshold_dbm or 0, max_tx_level=table.max_tx_level or 0
    )
    if not modern:
        module.flash.write("hop table", hop_table=module.hop_table)


def _malformed_hop_table(names: tuple[str, ...]) -> MalformedHandler:
    """Make the handler for too many or too few frequencies. `names` are the fields before them."""

    def refuse(module: Module, payload: bytes) -> NoReturn:
        words, rest = divmod(len(payload), U32.sizeof())
        if rest or words <= len(names):
            raise Refusal(Status.BAD_LENGTH)
        table = dict(zip(names, I32[len(names)].parse(payload), strict=True))
        problems = _hop_problems(module, table) | _BAD_COUNT
        if module.model.modern and table["channel_count"] > words - len(names):
            problems |= _BAD_FREQUENCY
        raise Refusal(Status.BAD_PARAMETER, problems)

    return refuse


HANDLERS: Handlers = {
    rf.TUNE_ALL: tune,
    rf.TUNE_BAND: tune,
    rf.RESTORE_TUNING: restore_tuning,
    rf.SAVE_TUNING: save_tuning,
    rf.GET_REFLECTED_POWER: reflected_power,
    rf.GET_REFLECTED_POWER_EX: reflected_power,
    rf.EXTEND_CARRIER: extend_carrier,
    rf.START_CARRIER: start_carrier,
    rf.STOP_CARRIER: stop_carrier,
    rf.HOLD_CHANNEL: hold_channel,
    rf.SCAN_CHANNELS: scan_channels,
    rf.GET_ANTENNA_MAP: antenna_map,
    rf.GET_HOP_TABLE: get_hop_table,
    rf.GET_HOP_TABLE_EX: get_hop_table,
    rf.SET_HOP_TABLE: set_hop_table,
    rf.SET_HOP_TABLE_EX: set_hop_table,
}
MALFORMED_HANDLERS: MalformedHandlers = {
    rf.TUNE_ALL.code: _malformed_tuning,
    rf.GET_REFLECTED_POWER.code: ignore_payload,
    rf.GET_REFLECTED_POWER_EX.code: ignore_payload,
    rf.EXTEND_CARRIER.code: _malformed_extension,
    rf.START_CARRIER.code: _malformed_carrier,
    rf.GET_ANTENNA_MAP.code: refuse_with(Status.UNKNOWN_COMMAND),
    rf.SET_HOP_TABLE.code: _malformed_hop_table(_HOP_HEAD),
    rf.SET_HOP_TABLE_EX.code: _malformed_hop_table(_HOP_HEAD_EX),
}
