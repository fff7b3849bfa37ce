"""What each simulated NUR model is and lacks."""

from dataclasses import dataclass

from nur_async.gen2 import Target
from nur_async.wire.nur import setup
from nur_async.wire.nur.capabilities import (
    Capabilities,
    Chip,
    Feature,
    Generation,
    ModuleType,
    generation_of,
)
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.setup import Region, RegionInfo
from nur_async.wire.nur.system import Version


@dataclass(frozen=True)
class Model:
    name: str
    firmware: Version
    capabilities: Capabilities
    antennas: int
    regions: int
    setup_flags: int
    missing_codes: frozenset[int]
    gpios: int = 4
    first_generation: bool = False

    @property
    def features(self) -> Feature:
        return self.capabilities.features

    @property
    def generation(self) -> Generation:
        return generation_of(self.capabilities)

    @property
    def sensors(self) -> int:
        return 2 if Feature.TAP_SENSOR in self.features else 0


_BASIC = (
    Feature.FM0
    | Feature.MILLER_2
    | Feature.MILLER_4
    | Feature.MILLER_8
    | Feature.LINK_160_KHZ
    | Feature.LINK_256_KHZ
    | Feature.LINK_320_KHZ
)
_SINCE_L2 = (
    _BASIC
    | Feature.TUNING
    | Feature.CHANNEL_SCAN
    | Feature.INVENTORY_READ
    | Feature.ANTENNA_POWER
    | Feature.POWER_OFFSET
    | Feature.FETCH_ONE
    | Feature.ANTENNA_MAP
    | Feature.GEN2V2
)
_TABLE_READER = Feature.BEEPER | Feature.LIGHT_SENSOR | Feature.TAP_SENSOR
_SINCE_NUR2 = _SINCE_L2 | Feature.RF_PROFILE | Feature.DIAGNOSTICS | Feature.PHASE | Feature.SLEEP
_NETWORK = {0x15, 0x16, 0x17, 0x18}
_SENSORS = {0x12}
_CUSTOM_READ_WRITE = {0x3C, 0x3D, 0x3E}
_NEW_IN_L2 = {0x0B, 0x0C, 0x25, 0x2A, 0x40, 0x42, 0x43, 0x44, 0x62, 0x67, 0x79}

MODELS = {
    "nur2": Model(
        "NUR2-1W",
        Version(7, 8, "A"),
        Capabilities(
            _SINCE_NUR2,
            30,
            1,
            1000,
            30,
            1187,
            4,
            4,
            Chip.R2000,
            ModuleType.NUR2_1W,
            0x22,
            1,
            (2, 6, 6, 48),
        ),
        antennas=4,
        regions=20,
        setup_flags=0x7FFFFFFF,
        missing_codes=frozenset(_SENSORS | _CUSTOM_READ_WRITE),
    ),
    "l2": Model(
        "NUR05WL2",
        Version(5, 10, "A"),
        Capabilities(
            _SINCE_L2 | _TABLE_READER,
            27,
            1,
            500,
            20,
            696,
            2,
            4,
            Chip.AS3993,
            ModuleType.NUR05WL2,
            0,
            1,
            (0, 0, 0, 0),
        ),
        antennas=2,
        regions=16,
        setup_flags=0x1FFFFFFF,
        missing_codes=frozenset(_NETWORK),
    ),
    "nur05": Model(
        "NUR05W",
        Version(2, 4, "B"),
        Capabilities(_BASIC, 27, 1, 500, 20, 300),
        antennas=1,
        regions=7,
        setup_flags=0x3FFFF,
        missing_codes=frozenset(_NETWORK | _SENSORS | _NEW_IN_L2),
        first_generation=True,
    ),
}

_REGIONS = {
    Region.EU: RegionInfo(Region.EU, 865_700, 600, 4, 1500, "Europe"),
    Region.FCC: RegionInfo(Region.FCC, 902_750, 500, 50, 383, "FCC"),
}


def region_info(region: Region) -> RegionInfo:
    """Only the EU and North American channel plans are the real ones."""
    return _REGIONS.get(region) or RegionInfo(region, 920_250, 500, 10, 400, region.name.title())


def factory_setup(model: Model) -> Fields:
    every_antenna = (1 << model.antennas) - 1
    values = setup.checked(
        {
            "link_frequency_hz": 256_000,
            "rx_decoding": "miller_4",
            "tx_level": 0,
            "tx_modulation": "pr_ask",
            "region": "eu",
            "inventory_q": 0,
            "inventory_session": 0,
            "inventory_rounds": 0,
            "antenna_mask": every_antenna,
            "scan_single_timeout_ms": 500,
            "inventory_trigger_timeout_ms": 1000,
            "selected_antenna": -1,
            "op_flags": 0,
            "inventory_target": Target.A,
            "inventory_epc_length": -1,
            "read_rssi_filter": (0, 0),
            "write_rssi_filter": (0, 0),
            "inventory_rssi_filter": (0, 0),
            "read_timeout_ms": 500,
            "write_timeout_ms": 1000,
            "lock_timeout_ms": 1000,
            "kill_timeout_ms": 1000,
            "auto_period": "off",
            "antenna_power": (),
            "power_offset": (),
            "antenna_mask_ex": every_antenna,
            "autotune": (False, False, -10),
            "antenna_power_ex": (),
            "rx_sensitivity": "nominal",
            "rf_profile": "nominal",
            "sleep_after_ms": 0,
        }
    )
    return {name: values[name] for name in setup.names_of(model.setup_flags)}
