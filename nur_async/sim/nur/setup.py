"""The module setup, regions, baud rate and storing."""

from typing import Any

from nur_async.drivers.nur.wire import gen2x, setup
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.setup import Region, RegionInfo, RfProfile, RssiRange, StoreGroup
from nur_async.drivers.nur.wire.status import Status
from nur_async.sim.nur.models import UNUSED_REGION
from nur_async.sim.nur.module import (
    Encoded,
    Handlers,
    MalformedHandlers,
    Module,
    Refusal,
    Reinterpreted,
)

_MASKS, _POWERS = setup.TWINS
_FLAGS_SIZE = 4
_EVERY_FIELD = setup.flags_of(setup.FIELD_NAMES)
_EVERY_GROUP = 0x0F
_LAST_ANTENNA = 31
_L2_FAINTEST_DBM = -90
_L2_NARROW_REGIONS = (Region.JAPAN_250_MW, Region.JAPAN_500_MW, Region.RUSSIA)
_L2_NARROW_LINK_HZ = 256_000
_PROFILE_LINKS_HZ = {
    RfProfile.ROBUST: 160_000,
    RfProfile.NOMINAL: 256_000,
    RfProfile.HIGH_SPEED: 320_000,
    RfProfile.HIGH_SPEED_2: 640_000,
    RfProfile.FAST: 320_000,
    RfProfile.AUTOMATIC: 256_000,
}
_LINK_PROFILES = {hz: profile for profile, hz in reversed(_PROFILE_LINKS_HZ.items())}
_SHORTEST_SLEEP_MS = 500
# Both of a region's cap and a selected antenna depend on a field that comes later on the wire.
_CHECKED_FIRST = ("region", *_MASKS)


class _Refused(Exception):
    """One field's value is refused. The request's other fields are still applied."""


def _require(condition: object) -> None:
    if not condition:
        raise _Refused


def _region(module: Module, region: Region) -> Region:
    if region == Region.CUSTOM:
        _require(module.model.generation is not Generation.NUR3)
        return Region.CUSTOM if module.custom_hop_table() else Region.EU
    _require(region in module.model.regions and module.model.regions[region].name != UNUSED_REGION)
    return region


def _antenna_mask(module: Module, name: str, mask: int) -> int:
    ports = mask & (1 << module.model.antennas) - 1
    if module.model.modern:
        _require(name == "antenna_mask_ex" or mask < 1 << 4)
        return ports or 1
    _require(ports)
    return ports


def _selected_antenna(module: Module, antenna: int) -> int:
    _require(-1 <= antenna <= _LAST_ANTENNA)
    _require(antenna < 0 or module.model.modern or module.setup["antenna_mask"] >> antenna & 1)
    return antenna


def _is_valid_range(module: Module, rssi: RssiRange) -> bool:
    if module.model.modern:
        return max(rssi) <= 0 and (rssi.min_dbm <= rssi.max_dbm or not rssi.min_dbm)
    return _L2_FAINTEST_DBM <= rssi.min_dbm <= rssi.max_dbm


def _accepted_value(module: Module, name: str, value: Any) -> Any:
    """Return what the firmware makes of a value, which may differ. Raises `_Refused`."""
    model = module.model
    levels = range(model.capabilities.power_steps)
    match name:
        case "region":
            return _region(module, value)
        case "antenna_mask" | "antenna_mask_ex":
            return _antenna_mask(module, name, value)
        case "selected_antenna":
            return _selected_antenna(module, value)
        case "tx_level":
            _require(value in levels)
            return max(value, module.strongest_level())
        case "antenna_power" | "antenna_power_ex":
            _require(all(level == -1 or level in levels for level in value))
        case "power_offset":
            _require(model.modern or -1 <= value[0] <= 1)
            return value[:1] * len(value)
        case "read_rssi_filter" | "write_rssi_filter" | "inventory_rssi_filter":
            _require(_is_valid_range(module, value))
        case "sleep_after_ms" if value:
            return max(value, _SHORTEST_SLEEP_MS)
        case _ if name in model.limits:
            _require(int(value) in model.limits[name])
    return value


def _dependent_fields(module: Module, name: str, value: Any) -> Fields:
    """Return the other fields that change with this one."""
    match name:
        case "antenna_mask" | "antenna_mask_ex":
            return dict.fromkeys(_MASKS, value)
        case "antenna_power":
            further = len(module.setup["antenna_power_ex"]) - len(value)
            return {"antenna_power_ex": value + (-1,) * further}
        case "antenna_power_ex":
            return {"antenna_power": value[:4]}
        case "link_frequency_hz":
            return {"rf_profile": _LINK_PROFILES[value]}
        case "rf_profile":
            return {"link_frequency_hz": _PROFILE_LINKS_HZ[value]}
        case "region" if not module.model.modern:
            return {"tx_level": max(module.setup["tx_level"], module.strongest_level())}
    return {}


def _reply(module: Module, requested: int, accepted: int) -> Encoded:
    """Encode the accepted flags, and the present values of the requested fields that exist."""
    known = {"flags": requested & module.model.setup_flags}
    values = setup.GET_SETUP.response.build(dict.fromkeys(setup.FIELD_NAMES) | module.setup | known)
    status = Status.OK if accepted == requested else Status.BAD_PARAMETER
    return Encoded(accepted.to_bytes(_FLAGS_SIZE, "little") + values[_FLAGS_SIZE:], status=status)


def get_setup(module: Module, request: Fields) -> Encoded:
    flags = module.model.setup_flags if request["flags"] is None else request["flags"]
    return _reply(module, flags, accepted=flags & module.model.setup_flags)


def _apply(module: Module, requested: int, changes: Fields) -> Encoded:
    values = module.setup
    if changes:
        module.skip_antenna(from_start=module.model.generation is Generation.NUR3)
    # NUR2 and NUR3 overlook an unknown flag among others that they write.
    accepted = requested if module.model.modern else requested & module.model.setup_flags
    for name in sorted(changes, key=lambda name: name not in _CHECKED_FIRST):
        try:
            values[name] = _accepted_value(module, name, changes[name])
        except _Refused:
            accepted &= ~setup.flags_of([name])
            module.counters["setup_errors"] += 1
            continue
        dependents = _dependent_fields(module, name, values[name])
        values.update({other: value for other, value in dependents.items() if other in values})
    if module.model.generation is Generation.L2 and values["region"] in _L2_NARROW_REGIONS:
        values["link_frequency_hz"] = min(values["link_frequency_hz"], _L2_NARROW_LINK_HZ)
    selected = values["selected_antenna"]
    if selected >= 0 and not values["antenna_mask"] >> selected & 1:
        values["selected_antenna"] = -1
    return _reply(module, requested, accepted)


def set_setup(module: Module, request: Fields) -> Encoded:
    if request["flags"] & _EVERY_FIELD & ~module.model.setup_flags:
        raise Refusal(Status.BAD_LENGTH)  # the value of a field that it lacks is left over
    return _apply(module, request["flags"], setup.present(request))


def _malformed_setup(module: Module, payload: bytes) -> Encoded | Reinterpreted:
    if len(payload) < _FLAGS_SIZE:
        raise Refusal(Status.BAD_LENGTH)
    if not (flags := int.from_bytes(payload[:_FLAGS_SIZE], "little")):
        return Reinterpreted(b"")
    known = (flags & module.model.setup_flags).to_bytes(_FLAGS_SIZE, "little")
    if not setup.SET_SETUP.fits(known + payload[_FLAGS_SIZE:]):
        raise Refusal(Status.BAD_LENGTH)
    request = setup.SET_SETUP.parse_request(known + payload[_FLAGS_SIZE:])
    return _apply(module, flags, setup.present(request))


def get_region_info(module: Module, request: Fields) -> RegionInfo:
    region = module.setup["region"] if request["region"] is None else request["region"]
    if region in module.model.regions:
        return module.model.regions[region]
    if region != Region.CUSTOM:
        raise Refusal(Status.BAD_PARAMETER)
    if table := module.custom_hop_table():
        first, *others = table.frequencies_khz
        spacing = (others[0] - first) % 2**32 if others else 0
        return RegionInfo(region, first, spacing, 1 + len(others), table.channel_time_ms, "Custom")
    if module.model.modern:
        return RegionInfo(region, 0, 0, 0, 0, UNUSED_REGION)
    return RegionInfo(region, 2**32 - 1, 0, 0xFF, 100, "Custom")


def store_setup(module: Module, request: Fields) -> None:
    """Store groups of settings in flash.

    NUR2 and NUR3 keep the operation flags with the radio's group, and L2 with their own.
    """
    groups, flash, modern = request["groups"], module.flash, module.model.modern
    changes: Fields = {}
    stored = dict(module.setup if StoreGroup.RADIO in groups else flash.setup)
    keeps_op_flags = (StoreGroup.RADIO if modern else StoreGroup.OP_FLAGS) in groups
    stored["op_flags"] = (module.setup if keeps_op_flags else flash.setup)["op_flags"]
    if StoreGroup.RADIO in groups:
        changes |= {"title": module.title, "hop_table": module.hop_table, "gen2x": module.gen2x}
    if StoreGroup.GPIO in groups:
        changes |= {"pins": dict(module.pins), "sensors": dict(module.sensors)}
    if StoreGroup.BAUD_RATE in groups:
        changes["baud_rate"] = module.baud_rate
    flash.write("setup", always=modern and module.hop_table is not None, setup=stored, **changes)


def baud_rate(module: Module, request: Fields) -> int:
    if "index" in request:
        if request["index"] >= len(setup.BAUD_RATES):
            raise Refusal(Status.BAD_PARAMETER)
        module.baud_rate = setup.BAUD_RATES[request["index"]]
    return module.baud_rate


def _malformed_baud_rate(module: Module, payload: bytes) -> Reinterpreted:
    raise Refusal(Status.BAD_LENGTH if module.model.modern else Status.BAD_PARAMETER)


def set_gen2x(module: Module, request: Fields) -> None:
    """Keep the settings, as NUR3 does. They have no effect on the simulated tags."""
    if gen2x.SET_GEN2X.violations(request):
        raise Refusal(Status.BAD_PARAMETER)
    module.gen2x = gen2x.SET_GEN2X(**request).payload


HANDLERS: Handlers = {
    setup.GET_SETUP: get_setup,
    setup.SET_SETUP: set_setup,
    setup.GET_REGION_INFO: get_region_info,
    setup.STORE_SETUP: store_setup,
    setup.GET_BAUD_RATE: baud_rate,
    setup.SET_BAUD_RATE: baud_rate,
    gen2x.GET_GEN2X: lambda module, request: Encoded(module.gen2x),
    gen2x.SET_GEN2X: set_gen2x,
}
MALFORMED_HANDLERS: MalformedHandlers = {
    setup.SET_SETUP.code: _malformed_setup,
    setup.STORE_SETUP.code: lambda module, payload: Reinterpreted(bytes([_EVERY_GROUP])),
    setup.SET_BAUD_RATE.code: _malformed_baud_rate,
}
