"""The keywords of `setup.set`, for type checkers and editors."""

from collections.abc import Sequence
from typing import TypedDict

from nur_async.drivers.nur.wire.setup import (
    AutoPeriod,
    Autotune,
    Modulation,
    OpFlag,
    Region,
    RfProfile,
    RssiRange,
    RxDecoding,
    RxSensitivity,
)
from nur_async.gen2 import Target


class SetupChanges(TypedDict, total=False):
    """The fields of `Setup`, each in every form that it may be given in."""

    link_frequency_hz: int
    rx_decoding: RxDecoding | int | str
    tx_level: int
    tx_modulation: Modulation | int | str
    region: Region | int | str
    inventory_q: int
    inventory_session: int
    inventory_rounds: int
    antenna_mask: int | str | Sequence[str]
    scan_single_timeout_ms: int
    inventory_trigger_timeout_ms: int
    selected_antenna: int | str
    op_flags: OpFlag | int | str | Sequence[OpFlag | int | str]
    inventory_target: Target | int | str
    inventory_epc_length: int
    read_rssi_filter: RssiRange | Sequence[int]
    write_rssi_filter: RssiRange | Sequence[int]
    inventory_rssi_filter: RssiRange | Sequence[int]
    read_timeout_ms: int
    write_timeout_ms: int
    lock_timeout_ms: int
    kill_timeout_ms: int
    auto_period: AutoPeriod | int | str
    antenna_power: Sequence[int] | int
    power_offset: Sequence[int] | int
    antenna_mask_ex: int | str | Sequence[str]
    autotune: Autotune | Sequence[int]
    antenna_power_ex: Sequence[int] | int
    rx_sensitivity: RxSensitivity | int | str
    rf_profile: RfProfile | int | str
    sleep_after_ms: int
