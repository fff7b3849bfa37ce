"""Identity, housekeeping, network settings and diagnostics."""

from dataclasses import replace

from nur_async.sim.nur.module import Flash, Handlers, Module, Refusal
from nur_async.wire.nur import diagnostics, network, notifications, system
from nur_async.wire.nur.capabilities import Capabilities
from nur_async.wire.nur.diagnostics import (
    Condition,
    Diagnostics,
    DiagnosticsConfig,
    DiagnosticsFlag,
)
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.network import NetworkSettings
from nur_async.wire.nur.status import Status
from nur_async.wire.nur.system import MemoryMap, Mode, Version, Versions

_BOOTLOADER = Version(2, 4, "C")
_ROOM_TEMPERATURE_C = 31


def ping(module: Module, request: Fields) -> str:
    module.sim._ask_for_acks(bool((request["host_flags"] or 0) & system.ASK_FOR_ACKS))
    return "OK"


def reset(module: Module, request: Fields) -> None:
    stop_all(module, request)
    module.load_stored()


def stop_all(module: Module, request: Fields) -> None:
    module.stop()


def restart(module: Module, request: Fields) -> None:
    module.sim._after_reply = module.sim.reboot


def enter_bootloader(module: Module, request: Fields) -> None:
    module.sim.bootloader = True
    restart(module, request)


def factory_reset(module: Module, request: Fields) -> None:
    factory = Flash.from_factory(module.model)
    flash = module.flash
    flash.setup, flash.pins, flash.sensors = factory.setup, factory.pins, factory.sensors
    reset(module, request)


def get_mode(module: Module, request: Fields) -> Mode:
    return Mode.BOOTLOADER if module.sim.bootloader else Mode.APPLICATION


def get_versions(module: Module, request: Fields) -> Versions:
    if module.sim.bootloader:
        return Versions(Mode.BOOTLOADER, _BOOTLOADER, module.model.firmware)
    return Versions(Mode.APPLICATION, module.model.firmware, _BOOTLOADER)


def get_info(module: Module, request: Fields) -> Fields:
    model = module.model
    return {
        "serial": module.sim.serial,
        "magic": system.INFO_MAGIC,
        "alt_serial": "",
        "model": model.name,
        "fcc_id": "SIMULATED",
        "hardware": "1",
        "firmware": model.firmware,
        "gpios": model.gpios,
        "sensors": model.sensors,
        "regions": model.regions,
        "antennas": model.antennas,
        "max_antennas": None if model.first_generation else model.antennas,
    }


def get_capabilities(module: Module, request: Fields) -> Capabilities:
    return module.model.capabilities


def get_firmware_info(module: Module, request: Fields) -> str:
    model = module.model
    if request["chip"] is None:
        return f"<FWINFO>MODULE={model.name};TYPE=APP;VER={model.firmware}</FWINFO>"
    version = model.capabilities.secondary_chip_version
    if not version or not any(version):
        raise Refusal(Status.UNKNOWN_COMMAND)
    return f"<FWINFO>TYPE=RF;VER={'.'.join(map(str, version))}</FWINFO>"


def get_memory_map(module: Module, request: Fields) -> MemoryMap:
    tags = module.model.capabilities.tag_buffer_size or 0
    return MemoryMap(
        0,
        0x8000,
        0x8000,
        0x8010,
        0x8014,
        1 << 19,
        1 << 16,
        1 << 16,
        0x7F000,
        1024,
        900,
        40_000,
        tags,
    )


def beep(module: Module, request: Fields) -> None:
    module.sim.beeps += 1


def _scratch(request: Fields) -> slice:
    if request["offset"] + request["length"] > system.SCRATCH_PAGE_SIZE:
        raise Refusal(Status.BAD_PARAMETER)
    start = request["page"] * system.SCRATCH_PAGE_SIZE + request["offset"]
    return slice(start, start + request["length"])


def read_scratch(module: Module, request: Fields) -> bytes:
    return bytes(module.flash.scratch[_scratch(request)])


def write_scratch(module: Module, request: Fields) -> None:
    module.flash.scratch[_scratch(request)] = request["data"]


def get_title(module: Module, request: Fields) -> str:
    return module.flash.network.title


def set_title(module: Module, request: Fields) -> None:
    if len(request["title"].encode()) > system.MAX_TITLE_BYTES:
        raise Refusal(Status.BAD_LENGTH)
    module.flash.network = replace(module.flash.network, title=request["title"])


def get_network(module: Module, request: Fields) -> NetworkSettings:
    return module.flash.network


def set_network(module: Module, request: Fields) -> None:
    changes = {name: request[name] for name in NetworkSettings.__match_args__ if name in request}
    module.flash.network = replace(module.flash.network, **changes)


def _report(module: Module, conditions: Condition) -> Diagnostics:
    uptime_ms = round(1000 * (module.now() - (module.started_at or 0))) % 2**32
    counters = {name: module.counters[name] % 2**32 for name in diagnostics.COUNTERS}
    rf_on_ms = module.counters["rf_on_ms"] % 2**32
    return Diagnostics(conditions, uptime_ms, rf_on_ms, _ROOM_TEMPERATURE_C, **counters)


def get_diagnostics(module: Module, request: Fields) -> Diagnostics:
    report = _report(module, Condition(0))
    if request["reset"]:
        module.counters.clear()
    return report


def get_diagnostics_config(module: Module, request: Fields) -> DiagnosticsConfig:
    return module.diagnostics


def set_diagnostics_config(module: Module, request: Fields) -> None:
    module.diagnostics = config = DiagnosticsConfig(request["flags"], request["interval"])
    module.sim._stop("diagnostics")
    if DiagnosticsFlag.PERIODIC_REPORT in config.flags and config.interval:
        module.sim._every(
            "diagnostics",
            lambda: config.interval,
            lambda: module.notify(notifications.DIAGNOSTICS, _report(module, Condition.PERIODIC)),
        )


HANDLERS: Handlers = {
    system.PING: ping,
    system.RESET: reset,
    system.STOP_ALL: stop_all,
    system.RESTART: restart,
    system.ENTER_BOOTLOADER: enter_bootloader,
    system.FACTORY_RESET: factory_reset,
    system.GET_MODE: get_mode,
    system.GET_VERSIONS: get_versions,
    system.GET_INFO: get_info,
    system.GET_CAPABILITIES: get_capabilities,
    system.GET_FIRMWARE_INFO: get_firmware_info,
    system.GET_MEMORY_MAP: get_memory_map,
    system.BEEP: beep,
    system.READ_SCRATCH: read_scratch,
    system.WRITE_SCRATCH: write_scratch,
    system.GET_TITLE: get_title,
    system.SET_TITLE: set_title,
    network.GET_NETWORK: get_network,
    network.SET_NETWORK: set_network,
    diagnostics.GET_DIAGNOSTICS: get_diagnostics,
    diagnostics.TAKE_DIAGNOSTICS: get_diagnostics,
    diagnostics.GET_DIAGNOSTICS_CONFIG: get_diagnostics_config,
    diagnostics.SET_DIAGNOSTICS_CONFIG: set_diagnostics_config,
}
