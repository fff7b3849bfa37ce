"""What each simulated NUR model is and lacks.

The figures of `l2`, `nur2` and `nur3` are those of the published firmware named in `firmware`.
No firmware of the first generation is published, so `nur05` follows the manual, and otherwise L2.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

from nur_async.drivers.nur.wire import setup
from nur_async.drivers.nur.wire.capabilities import (
    Capabilities,
    Chip,
    Feature,
    Generation,
    ModuleType,
    generation_of,
)
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.setup import Region, RegionInfo
from nur_async.drivers.nur.wire.system import Version

UNUSED_REGION = "NA"
"""The name of a numbered region that the firmware lists but does not take."""

# Each firmware's regions, as command 0x24 lists them.
# The first channel and the spacing in kHz, the channel count, the time on each in ms, the name.
_Channels: TypeAlias = dict[int, tuple[int, int, int, int, str]]

_CHINA = "People's Republic of China (UB)"
_SHARED_CHANNELS: _Channels = {
    0: (865_700, 600, 4, 1500, "Europe"),
    1: (902_750, 500, 50, 400, "North-America"),
    2: (920_625, 250, 16, 400, _CHINA),
    3: (919_500, 500, 7, 400, "Malaysia"),
    4: (915_500, 500, 26, 400, "Brazil"),
    5: (920_500, 500, 11, 400, "Australia"),
    6: (922_000, 500, 16, 400, "New Zealand"),
    7: (916_800, 1200, 18, 400, UNUSED_REGION),
    8: (918_000, 1200, 3, 400, "Japan"),
    9: (917_300, 600, 6, 400, "Korea"),
    10: (865_700, 600, 3, 1500, "India"),
    11: (866_300, 600, 3, 1500, "Russia"),
    12: (920_250, 500, 10, 400, "Vietnam"),
    13: (920_250, 500, 10, 400, "Singapore"),
    14: (920_250, 500, 10, 400, "Thailand"),
    15: (918_250, 500, 4, 400, "Philippines"),
    16: (867_700, 200, 2, 1500, "Morocco"),
    17: (915_250, 500, 26, 400, "Peru"),
    18: (916_300, 0, 1, 400, "Israel"),
    19: (920_250, 500, 10, 400, "Hong Kong"),
    20: (920_250, 500, 10, 400, "Bahrain"),
    21: (922_250, 500, 12, 400, "Taiwan"),
    22: (915_600, 200, 17, 400, "South Africa"),
    23: (920_250, 500, 6, 1500, "Indonesia"),
}
_L2_CHANNELS: _Channels = _SHARED_CHANNELS | {
    1: (902_250, 500, 52, 383, "North-America"),
    7: (916_800, 1200, 18, 1000, "Japan 250mW LBT"),
    8: (918_000, 1200, 3, 1000, "Japan"),
    9: (917_300, 600, 6, 1000, "Korea LBT"),
    10: (865_700, 600, 3, 1000, "India"),
    18: (916_000, 0, 1, 1000, "Israel"),
}
_NUR2_CHANNELS: _Channels = _SHARED_CHANNELS | {
    24: (865_700, 600, 4, 1500, UNUSED_REGION),
    25: (916_300, 0, 1, 100, "Israel_2"),
}
_NUR3_CHANNELS: _Channels = _NUR2_CHANNELS | {
    0: (865_700, 600, 4, 4000, "Europe"),
    1: (902_750, 500, 50, 430, "North-America"),
    2: (920_625, 1000, 4, 2000, _CHINA),
    3: (919_250, 500, 8, 400, "Malaysia"),
    4: (902_750, 500, 35, 400, "Brazil"),
    5: (920_250, 500, 10, 400, "Australia"),
    6: (922_250, 500, 10, 400, "New Zealand"),
    7: (0, 0, 0, 0, UNUSED_REGION),
    8: (916_800, 1200, 4, 4000, "Japan"),
    10: (865_100, 600, 4, 4000, "India"),
    11: (916_200, 1200, 4, 4000, "Russia"),
    12: (918_750, 500, 8, 400, "Vietnam"),
    15: (918_250, 500, 4, 4000, "Philippines"),
    16: (0, 0, 0, 0, UNUSED_REGION),
    17: (916_250, 500, 23, 400, "Peru"),
    18: (916_300, 0, 1, 4000, "Israel"),
    21: (920_750, 500, 14, 400, "Taiwan"),
    23: (920_750, 500, 4, 400, "Indonesia"),
    24: (916_300, 1200, 3, 4000, "Europe Upper"),
    26: (913_250, 500, 12, 430, "Chile"),
}


def _listed(table: _Channels) -> dict[int, RegionInfo]:
    return {number: RegionInfo(Region(number), *row) for number, row in table.items()}


_FIRST_REGIONS = _listed({number: _L2_CHANNELS[number] for number in range(7)})
_L2_REGIONS, _NUR2_REGIONS, _NUR3_REGIONS = (
    _listed(_L2_CHANNELS),
    _listed(_NUR2_CHANNELS),
    _listed(_NUR3_CHANNELS),
)


@dataclass(frozen=True)
class Model:
    name: str
    module_name: str
    """The name by which firmware files know it."""
    firmware: Version
    bootloader: Version
    capabilities: Capabilities
    capabilities_size: int
    """What the firmware puts in the reply's first field."""
    regions: Mapping[int, RegionInfo]
    setup_flags: int
    defaults: Fields
    limits: Mapping[str, Container[int]]
    """The values that the plain setup fields take."""
    missing_codes: frozenset[int]
    buffer_bytes: int
    buffer_overhead: int
    """What a tag takes in the buffer beside its EPC and data."""
    power_caps: Mapping[int, int] = field(default_factory=dict)
    """The strongest TX level of each region that has one."""
    antennas: int = 4
    gpios: int = 5
    stored_antennas: int = 1
    """How many antennas are enabled in the stored setup with which the simulator starts."""

    @property
    def features(self) -> Feature:
        return self.capabilities.features

    @cached_property
    def generation(self) -> Generation:
        return generation_of(self.capabilities)

    @property
    def first_generation(self) -> bool:
        return self.generation is Generation.FIRST

    @cached_property
    def modern(self) -> bool:
        """NUR2 and NUR3 share most of their firmware."""
        return self.generation in (Generation.NUR2, Generation.NUR3)

    @property
    def sensors(self) -> int:
        return 2 if Feature.TAP_SENSOR in self.features else 0

    @property
    def ethernet(self) -> bool:
        return not self.missing_codes & _NETWORK

    def factory_setup(self) -> Fields:
        values = setup.checked(self.defaults)
        return {name: values[name] for name in setup.names_of(self.setup_flags)}

    def with_ports(self, antennas: int) -> "Model":
        return replace(
            self,
            antennas=antennas,
            stored_antennas=min(self.stored_antennas, antennas),
            capabilities=replace(self.capabilities, max_antennas=antennas),
        )


def _up_to(last: int, first: int = 0) -> range:
    return range(first, last + 1)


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
    | Feature.INVENTORY_READ
    | Feature.ANTENNA_POWER
    | Feature.POWER_OFFSET
    | Feature.FETCH_ONE
    | Feature.ANTENNA_MAP
)
_SINCE_NUR2 = _SINCE_L2 | Feature.RF_PROFILE | Feature.DIAGNOSTICS | Feature.PHASE
_NEW_IN_NUR3 = Feature.SLEEP | Feature.PHASE_DIFFERENCE | Feature.GEN2X
_TABLE_READER = Feature.BEEPER | Feature.LIGHT_SENSOR | Feature.TAP_SENSOR

_NETWORK = frozenset({0x15, 0x16})
_SENSORS = frozenset({0x12})
_ACCESSORIES = frozenset({0x55})
_BEYOND_A_BARE_MODULE = _NETWORK | _SENSORS | _ACCESSORIES | {0x56}
_GEN2X, _DIAGNOSTICS, _HOP_TABLES = 0x47, 0x2B, {0x29, 0x2A}
_DROPPED_IN_NUR2 = {0x03, 0x3C, 0x3D, 0x3E, 0x40, 0x43}
_NEW_IN_L2 = {0x0B, 0x0C, 0x17, 0x18, 0x25, 0x2A, 0x40, 0x41, 0x42, 0x43, 0x44, 0x45, 0x46}
_RADIO_TOOLS_OF_L2 = {0x62, 0x63, 0x66, 0x67, 0x79}

_L2_DEFAULTS: Fields = {
    "link_frequency_hz": 256_000,
    "rx_decoding": "miller_4",
    "tx_level": 0,
    "tx_modulation": "pr_ask",
    "region": "eu",
    "inventory_q": 0,
    "inventory_session": 0,
    "inventory_rounds": 0,
    "antenna_mask": 1,
    "scan_single_timeout_ms": 500,
    "inventory_trigger_timeout_ms": 1000,
    "selected_antenna": -1,
    "op_flags": "external_output_0, external_output_1, external_output_2, external_output_3",
    "inventory_target": "a",
    "inventory_epc_length": -1,
    "read_rssi_filter": (0, 0),
    "write_rssi_filter": (0, 0),
    "inventory_rssi_filter": (0, 0),
    "read_timeout_ms": 500,
    "write_timeout_ms": 1000,
    "lock_timeout_ms": 1000,
    "kill_timeout_ms": 1000,
    "auto_period": "up_to_100_ms",
    "antenna_power": (),
    "power_offset": (),
    "antenna_mask_ex": 1,
    "autotune": (False, False, -10),
    "antenna_power_ex": (),
    "rx_sensitivity": "nominal",
}
_NUR2_DEFAULTS = _L2_DEFAULTS | {
    "scan_single_timeout_ms": 3000,
    "inventory_trigger_timeout_ms": 3000,
    "op_flags": 0,
    "read_timeout_ms": 1000,
    "auto_period": "off",
    "rf_profile": "nominal",
    "sleep_after_ms": 500,
}

_WRITING_TIMEOUTS = ("write_timeout_ms", "lock_timeout_ms", "kill_timeout_ms")
_LINK_FREQUENCIES_HZ = (160_000, 256_000, 320_000)
_L2_LIMITS: dict[str, Container[int]] = {
    "link_frequency_hz": (*_LINK_FREQUENCIES_HZ, 640_000),
    "rx_decoding": _up_to(3),
    "inventory_q": _up_to(15),
    "inventory_session": _up_to(3),
    "inventory_rounds": _up_to(10),
    "scan_single_timeout_ms": _up_to(500, first=1),
    "inventory_trigger_timeout_ms": _up_to(60_000),
    "inventory_target": _up_to(2),
    "inventory_epc_length": (-1, *range(0, 63, 2)),
    "read_timeout_ms": _up_to(1000, first=20),
    **dict.fromkeys(_WRITING_TIMEOUTS, _up_to(2000, first=20)),
    "auto_period": _up_to(3),
    "rx_sensitivity": _up_to(2),
}
_NUR3_LIMITS = _L2_LIMITS | {
    "tx_modulation": _up_to(1),
    "scan_single_timeout_ms": _up_to(5000, first=1),
    **dict.fromkeys(("read_timeout_ms", *_WRITING_TIMEOUTS), _up_to(2000)),
    "auto_period": _up_to(6),
    "rf_profile": _up_to(5),
}
_NUR2_LIMITS = _NUR3_LIMITS | {"link_frequency_hz": _LINK_FREQUENCIES_HZ, "rf_profile": _up_to(2)}

_L2 = Model(
    name="NUR05WL2",
    module_name="NUR-05WL2",
    firmware=Version(5, 16, "A"),
    bootloader=Version(1, 5, "A"),
    capabilities=Capabilities(
        _SINCE_L2 | Feature.LINK_640_KHZ | Feature.TUNING | Feature.CHANNEL_SCAN | Feature.GEN2V2,
        max_power_dbm=27,
        power_step_db=1,
        max_power_mw=500,
        power_steps=20,
        tag_buffer_size=610,
        max_antennas=4,
        max_gpios=5,
        chip=Chip.AS3993,
        module=ModuleType.NUR05WL2,
        config_flags=0,
        gen2v2_level=1,
        secondary_chip_version=(0, 0, 0, 0),
    ),
    capabilities_size=40,
    regions=_L2_REGIONS,
    setup_flags=0x1FFFFFFF,
    defaults=_L2_DEFAULTS,
    limits=_L2_LIMITS,
    missing_codes=_BEYOND_A_BARE_MODULE | {_DIAGNOSTICS, _GEN2X},
    buffer_bytes=24_420,
    buffer_overhead=26,
    power_caps={Region.JAPAN_250_MW: 3},
)
_NUR2 = Model(
    name="NUR2-1W",
    module_name="NUR2-1W",
    firmware=Version(7, 12, "B"),
    bootloader=Version(2, 1, "A"),
    capabilities=Capabilities(
        _SINCE_NUR2 | Feature.TUNING,
        max_power_dbm=30,
        power_step_db=1,
        max_power_mw=1000,
        power_steps=30,
        tag_buffer_size=589,
        max_antennas=4,
        max_gpios=5,
        chip=Chip.R2000,
        module=ModuleType.NUR2_1W,
        config_flags=0x20,
        gen2v2_level=0,
        secondary_chip_version=(2, 6, 6, 48),
    ),
    capabilities_size=56,
    regions=_NUR2_REGIONS,
    setup_flags=0x7FFFFFFF,
    defaults=_NUR2_DEFAULTS,
    limits=_NUR2_LIMITS,
    missing_codes=_BEYOND_A_BARE_MODULE | _DROPPED_IN_NUR2 | {_GEN2X},
    buffer_bytes=23_560,
    buffer_overhead=28,
    power_caps={Region.INDONESIA: 4},
)
_NUR3 = replace(
    _NUR2,
    name="NUR3MOD-1W",
    module_name="NURV3-1W",
    firmware=Version(17, 1, "E"),
    capabilities=replace(
        _NUR2.capabilities,
        features=_SINCE_NUR2 | _NEW_IN_NUR3 | Feature.LINK_640_KHZ | Feature.CHANNEL_SCAN,
        chip=Chip.E710,
        module=ModuleType.NUR3MOD_1W,
        config_flags=0x20020,
        secondary_chip_version=(2, 0, 0, 0),
    ),
    regions=_NUR3_REGIONS,
    limits=_NUR3_LIMITS,
    missing_codes=_BEYOND_A_BARE_MODULE | _DROPPED_IN_NUR2 | _HOP_TABLES,
    power_caps={},
)
_NUR05 = replace(
    _L2,
    name="NUR05W",
    module_name="NUR-05W",
    firmware=Version(2, 4, "B"),
    capabilities=Capabilities(_BASIC, 27, 1, 500, 20, tag_buffer_size=300),
    regions=_FIRST_REGIONS,
    setup_flags=0x3FFFF,
    defaults=_L2_DEFAULTS | {"op_flags": 0},
    limits=_L2_LIMITS | {"link_frequency_hz": _LINK_FREQUENCIES_HZ},
    missing_codes=_L2.missing_codes | _NEW_IN_L2 | _RADIO_TOOLS_OF_L2,
    buffer_bytes=12_000,
    antennas=1,
    gpios=4,
)

_HANDHELD = replace(_NUR2, missing_codes=_NUR2.missing_codes - _ACCESSORIES)

HANDHELDS = dict.fromkeys(("exa21", "exa31", "exa51", "exa81"), _HANDHELD)
"""Each simulated one holds a NUR2, whatever module the real one has."""
BARE_MODULES = {"nur2": _NUR2, "nur3": _NUR3, "l2": _L2, "nur05": _NUR05}
MODELS = BARE_MODULES | {
    **HANDHELDS,
    "nur2": replace(_NUR2, stored_antennas=4, missing_codes=_NUR2.missing_codes - _NETWORK),
    "nur3": replace(_NUR3, stored_antennas=4),
    "l2": replace(
        _L2,
        stored_antennas=2,
        missing_codes=_L2.missing_codes - _SENSORS,
        capabilities=replace(_L2.capabilities, features=_L2.features | _TABLE_READER),
    ),
}
"""The same modules as a test meets them: `nur2` in an Ethernet reader, `l2` in a table reader."""
