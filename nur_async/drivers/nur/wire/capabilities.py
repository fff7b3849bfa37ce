"""What a module says that it can do."""

from dataclasses import dataclass
from enum import Enum, IntFlag, auto

import construct as c

from nur_async._checks import OpenEnum
from nur_async.drivers.nur.wire.layout import I32, U16, U32, Trailing, record, tuple_of, typed


class Feature(IntFlag):
    """What a module says that it can do, in `Capabilities.features`."""

    FM0 = 1 << 0
    MILLER_2 = 1 << 1
    MILLER_4 = 1 << 2
    MILLER_8 = 1 << 3
    LINK_40_KHZ = 1 << 4
    LINK_80_KHZ = 1 << 5
    LINK_160_KHZ = 1 << 6
    LINK_256_KHZ = 1 << 7
    LINK_320_KHZ = 1 << 8
    LINK_640_KHZ = 1 << 9
    BEEPER = 1 << 12
    LIGHT_SENSOR = 1 << 13
    TAP_SENSOR = 1 << 14
    TUNING = 1 << 15
    CHANNEL_SCAN = 1 << 16
    INVENTORY_READ = 1 << 17
    ANTENNA_POWER = 1 << 18
    POWER_OFFSET = 1 << 19
    BEAM_ANTENNAS = 1 << 20
    FETCH_ONE = 1 << 21
    ANTENNA_MAP = 1 << 22
    GEN2V2 = 1 << 23
    RF_PROFILE = 1 << 24
    DIAGNOSTICS = 1 << 25
    PHASE = 1 << 26
    SLEEP = 1 << 27
    PHASE_DIFFERENCE = 1 << 28
    GEN2X = 1 << 29


class Chip(OpenEnum):
    """The radio chip in a module."""

    AS3992 = 1
    AS3993 = 2
    R2000 = 3
    R2000D = 4
    E310 = 5
    E510 = 6
    E710 = 7
    E910 = 8


class ModuleType(OpenEnum):
    """The kind of module in a reader."""

    NUR05W = 1
    NUR05WL = 2
    NUR05WL2 = 3
    NUR10W = 4
    NUR2_1W = 5
    NUR2_0W1 = 6
    NUR3IE_1W = 7
    NUR3FR_1W = 8
    NUR3MOD_1W = 9
    NUR3IR_1W = 10
    NUR3MOD_0W1 = 11
    NUR3MOD_0W5 = 12
    NUR3IOLINK_1W = 13
    NUR3FR26_1W = 14


@dataclass(frozen=True)
class Capabilities:
    """Transmit power is `max_power_dbm - level * power_step_db`, for `power_steps` levels."""

    features: Feature
    max_power_dbm: int
    power_step_db: int
    max_power_mw: int
    power_steps: int
    tag_buffer_size: int | None = None
    max_antennas: int | None = None
    max_gpios: int | None = None
    chip: Chip | None = None
    module: ModuleType | None = None
    config_flags: int | None = None
    gen2v2_level: int | None = None
    secondary_chip_version: tuple[int, ...] | None = None


class Generation(Enum):
    """Modules that run the same line of firmware, and so share its habits."""

    FIRST = auto()
    L2 = auto()
    NUR2 = auto()
    NUR3 = auto()


def generation_of(capabilities: Capabilities | None) -> Generation:
    """Return a module's generation. `None` stands for one too old to list its capabilities.

    A module type that is newer than this driver counts as NUR3.
    """
    if capabilities is None:
        return Generation.FIRST
    module, features = capabilities.module, capabilities.features
    if module in (ModuleType.NUR05W, ModuleType.NUR05WL):
        return Generation.FIRST
    if module in (ModuleType.NUR05WL2, ModuleType.NUR10W):
        return Generation.L2
    if module in (ModuleType.NUR2_1W, ModuleType.NUR2_0W1):
        return Generation.NUR2
    if module or features & (Feature.PHASE_DIFFERENCE | Feature.GEN2X):
        return Generation.NUR3
    if Feature.RF_PROFILE in features:
        return Generation.NUR2
    return Generation.L2 if Feature.INVENTORY_READ in features else Generation.FIRST


def counts_pins_from_one(capabilities: Capabilities | None) -> bool:
    """Return whether the first pin is 1 in the module's notifications.

    In requests it is always 0.
    """
    return generation_of(capabilities) is Generation.L2


CAPABILITIES = record(
    Capabilities,
    # Real readers put 38 here in a 128-byte reply, so it says nothing about the length.
    "size" / c.Default(U32, 128),
    "features" / typed(U32, Feature),
    "features_2" / c.Default(U32, 0),
    "max_power_dbm" / I32,
    "power_step_db" / I32,
    "max_power_mw" / U16,
    "power_steps" / U16,
    "tag_buffer_size" / Trailing(U16),
    "max_antennas" / Trailing(U16),
    "max_gpios" / Trailing(U16),
    "chip" / Trailing(typed(U16, Chip)),
    "module" / Trailing(typed(U16, ModuleType)),
    "config_flags" / Trailing(U32),
    "gen2v2_level" / Trailing(U16),
    "secondary_chip_version" / Trailing(tuple_of(U32[4])),
    "reserved" / c.Default(c.GreedyBytes, bytes(72)),
)
