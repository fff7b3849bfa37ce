"""Tuning, measurements, carriers and hop tables."""

import math
from dataclasses import replace

from nur_async.sim.nur.module import Handlers, Module, Refusal
from nur_async.wire.nur import rf
from nur_async.wire.nur.layout import Fields, set_bits
from nur_async.wire.nur.rf import ChannelLevel, HopTable, ReflectedPower, TuningSource
from nur_async.wire.nur.status import Status

_DIVISOR = 350
_NOISE_FLOOR_DBM = -85


def reflection(module: Module, antenna: int, frequency_khz: int) -> ReflectedPower:
    """An antenna that matches best at 890 MHz, and 12 dB better once it is tuned."""
    dbm = -10 - antenna + abs(frequency_khz - 890_000) / 20_000 - 12 * (antenna in module.tuned)
    level = _DIVISOR * 10 ** (dbm / 20) / math.sqrt(2)
    return ReflectedPower(round(level), -round(level), _DIVISOR, frequency_khz)


def tune(module: Module, request: Fields) -> Fields:
    module.require_idle()
    antenna = request["antenna"]
    if antenna >= module.model.antennas:
        raise Refusal(Status.BAD_PARAMETER)
    module.tuned |= {antenna}
    if request["save"]:
        module.flash.tuned |= {antenna}
    measured = (reflection(module, antenna, khz) for khz in rf.BAND_CENTRES_KHZ)
    bands = [{"i": found.i, "q": found.q, "reflected_dbm": found.dbm} for found in measured]
    return {**request, "bands": bands, "result": bands[request["band"]]}


def restore_tuning(module: Module, request: Fields) -> None:
    if request["source"] == TuningSource.FACTORY_RESET:
        module.flash.tuned = frozenset()
    module.tuned = module.flash.tuned if request["source"] == TuningSource.USER else frozenset()


def save_tuning(module: Module, request: Fields) -> None:
    number = request["antenna_plus_one"]
    chosen = {number - 1} if number else set(range(module.model.antennas))
    module.flash.tuned = module.flash.tuned - chosen | module.tuned & chosen


def reflected_power(module: Module, request: Fields) -> ReflectedPower:
    module.require_idle()
    channels, selected = module.frequencies_khz(), module.setup["selected_antenna"]
    antenna = set_bits(module.setup["antenna_mask"])[0] if selected < 0 else selected
    return reflection(module, antenna, request["frequency_khz"] or channels[len(channels) // 2])


def extend_carrier(module: Module, request: Fields) -> None:
    channel_time = 1.0
    module.carrier_until = module.now() + channel_time if request["on"] else None


def _channel(module: Module, channel: int) -> int:
    if channel >= len(module.frequencies_khz()):
        raise Refusal(Status.BAD_PARAMETER)
    return channel


def carrier(module: Module, request: Fields) -> None:
    if "channel" in request:
        module.channel = _channel(module, request["channel"])
    module.carrier = "channel" in request


def hold_channel(module: Module, request: Fields) -> None:
    channel = request["channel"]
    module.held_channel = None if channel == rf.RESUME_HOPPING else _channel(module, channel)


def scan_channels(module: Module, request: Fields) -> list[ChannelLevel]:
    module.require_idle()
    levels = [
        ChannelLevel(khz, _NOISE_FLOOR_DBM + khz // 100 % 7) for khz in module.frequencies_khz()
    ]
    return levels if request["channel"] is None else [levels[_channel(module, request["channel"])]]


def antenna_map(module: Module, request: Fields) -> dict[int, str]:
    return {antenna: f"AUX{antenna}" for antenna in range(module.model.antennas)}


def get_hop_table(module: Module, request: Fields) -> HopTable | None:
    return module.hop_table


def set_hop_table(module: Module, request: Fields) -> None:
    table = rf.hop_table(request)
    if any(khz not in rf.HOP_FREQUENCIES_KHZ for khz in table.frequencies_khz):
        raise Refusal(Status.BAD_PARAMETER, 0x40)
    module.hop_table = replace(
        table, lbt_threshold_dbm=table.lbt_threshold_dbm or 0, max_tx_level=table.max_tx_level or 0
    )


HANDLERS: Handlers = {
    rf.TUNE_ALL: tune,
    rf.TUNE_BAND: tune,
    rf.RESTORE_TUNING: restore_tuning,
    rf.SAVE_TUNING: save_tuning,
    rf.GET_REFLECTED_POWER: reflected_power,
    rf.GET_REFLECTED_POWER_EX: reflected_power,
    rf.EXTEND_CARRIER: extend_carrier,
    rf.START_CARRIER: carrier,
    rf.STOP_CARRIER: carrier,
    rf.HOLD_CHANNEL: hold_channel,
    rf.SCAN_CHANNELS: scan_channels,
    rf.GET_ANTENNA_MAP: antenna_map,
    rf.GET_HOP_TABLE: get_hop_table,
    rf.GET_HOP_TABLE_EX: get_hop_table,
    rf.SET_HOP_TABLE: set_hop_table,
    rf.SET_HOP_TABLE_EX: set_hop_table,
}
