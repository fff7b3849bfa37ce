"""The module setup, regions, baud rate and storing."""

from nur_async.sim.nur.models import region_info
from nur_async.sim.nur.module import Handlers, Module, Refusal
from nur_async.wire.nur import setup
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.setup import Region, RegionInfo, StoreGroup
from nur_async.wire.nur.status import Status


def _values(module: Module, flags: int) -> Fields:
    return dict.fromkeys(setup.FIELD_NAMES) | module.setup | {"flags": flags}


def _refuse(module: Module, flags: int, rejected: int) -> Refusal:
    current = setup.GET_SETUP.response.build(_values(module, flags))[4:]
    return Refusal(Status.BAD_PARAMETER, *(flags & ~rejected).to_bytes(4, "little"), *current)


def _acceptable(module: Module, name: str, value: object, mask: int) -> bool:
    model = module.model
    try:
        typed = setup.checked({name: value})[name]
    except ValueError:
        return False
    match name:
        case "tx_level":
            return bool(typed < model.capabilities.power_steps)
        case "antenna_power" | "antenna_power_ex":
            return bool(max(typed) < model.capabilities.power_steps)
        case "region":
            return bool(module.hop_table if typed is Region.CUSTOM else typed < model.regions)
        case "antenna_mask" | "antenna_mask_ex":
            return not typed >> model.antennas
        case "selected_antenna":
            return bool(typed < 0 or (typed < model.antennas and mask >> typed & 1))
    return True


def get_setup(module: Module, request: Fields) -> Fields:
    flags = module.model.setup_flags if request["flags"] is None else request["flags"]
    if unknown := flags & ~module.model.setup_flags:
        raise _refuse(module, flags, unknown)
    return _values(module, flags)


def set_setup(module: Module, request: Fields) -> Fields:
    flags, changes, values = request["flags"], setup.present(request), module.setup
    rejected = flags & ~module.model.setup_flags
    mask = changes.get("antenna_mask_ex") or changes.get("antenna_mask") or values["antenna_mask"]
    for name, value in changes.items():
        if name not in values or not _acceptable(module, name, value, mask):
            rejected |= setup.flags_of([name])
            continue
        values[name] = value
        if name.startswith("antenna_mask"):
            values.update({twin: value for twin in setup.TWINS[0] if twin in values})
        elif name == "antenna_power":
            values["antenna_power_ex"] = value + values["antenna_power_ex"][4:]
        elif name == "antenna_power_ex":
            values["antenna_power"] = value[:4]
    if (
        values["selected_antenna"] >= 0
        and not values["antenna_mask"] >> values["selected_antenna"] & 1
    ):
        values["selected_antenna"] = -1
    if rejected:
        raise _refuse(module, flags, rejected)
    return _values(module, flags)


def get_region_info(module: Module, request: Fields) -> RegionInfo:
    region = module.setup["region"] if request["region"] is None else request["region"]
    if region is Region.CUSTOM and (table := module.hop_table):
        channels = table.frequencies_khz
        return RegionInfo(region, channels[0], 0, len(channels), table.channel_time_ms, "Custom")
    if region >= module.model.regions:
        raise Refusal(Status.BAD_PARAMETER)
    return region_info(region)


def store_setup(module: Module, request: Fields) -> None:
    groups, flash = request["groups"], module.flash
    if StoreGroup.RADIO in groups:
        flash.setup = module.setup | {"op_flags": flash.setup["op_flags"]}
    if StoreGroup.GPIO in groups:
        flash.pins, flash.sensors = dict(module.pins), dict(module.sensors)
    if StoreGroup.BAUD_RATE in groups:
        flash.baud_rate = module.baud_rate
    if StoreGroup.OP_FLAGS in groups:
        flash.setup["op_flags"] = module.setup["op_flags"]


def baud_rate(module: Module, request: Fields) -> int:
    if "index" in request:
        module.baud_rate = setup.BAUD_RATES[request["index"]]
    return module.baud_rate


HANDLERS: Handlers = {
    setup.GET_SETUP: get_setup,
    setup.SET_SETUP: set_setup,
    setup.GET_REGION_INFO: get_region_info,
    setup.STORE_SETUP: store_setup,
    setup.GET_BAUD_RATE: baud_rate,
    setup.SET_BAUD_RATE: baud_rate,
}
