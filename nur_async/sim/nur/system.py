"""Identity, housekeeping, network settings and diagnostics."""

from dataclasses import replace
from typing import NoReturn

from nur_async.drivers.nur.wire import diagnostics, network, system
from nur_async.drivers.nur.wire.capabilities import CAPABILITIES, Generation
from nur_async.drivers.nur.wire.diagnostics import Diagnostics, DiagnosticsConfig
from nur_async.drivers.nur.wire.layout import U32, Fields
from nur_async.drivers.nur.wire.network import NetworkSettings
from nur_async.drivers.nur.wire.status import Status
from nur_async.drivers.nur.wire.system import MemoryMap, Mode, Version, Versions
from nur_async.sim.nur.board import factory_pins, factory_sensors
from nur_async.sim.nur.module import (
    Encoded,
    Handlers,
    MalformedHandlers,
    Module,
    Refusal,
    Reinterpreted,
    ignore_payload,
    refuse_with,
)

_ERASED = Version(0xFF, 0xFF, "\xff")
_SECONDARY_CHIP = 2
_TITLE_SIZE = system.MAX_TITLE_BYTES + 1
_SCRATCH_HEAD = 9
_REPORT, _CONFIG = 1, 2  # the first byte of a diagnostics request


def ping(module: Module, request: Fields) -> str:
    is_asked = bool((request["host_flags"] or 0) & system.ASK_FOR_ACKS)
    module.host.acknowledges = is_asked and module.sim.asks_for_acks
    return "OK"


def reset(module: Module, request: Fields) -> None:
    module.stop()
    if module.model.first_generation:  # as the manual says. L2 keeps its present setup
        module.load_stored()


def stop_all(module: Module, request: Fields) -> None:
    module.stop()


def restart(module: Module, request: Fields) -> None:
    module.restarting = True


def enter_bootloader(module: Module, request: Fields) -> None:
    """Switch to the bootloader or back. It succeeds even if there is no application."""
    module.sim.bootloader = not (module.sim.bootloader and module.flash.has_application)
    if module.model.generation is Generation.NUR2:
        module.flash.write("bootloader", always=True)
    module.restarting = True


def factory_reset(module: Module, request: Fields) -> None:
    """Reset all but the title, the hop table, the diagnostics settings and the scratch pages."""
    model = module.model
    module.flash.write(
        "factory reset",
        always=model.modern,
        setup=model.factory_setup(),
        pins=factory_pins(model),
        sensors=factory_sensors(model),
    )
    pins = module.pins
    module.stop()
    module.load_stored()
    if model.modern:  # they keep the pins as they are until a restart
        module.pins = pins


def get_mode(module: Module, request: Fields) -> Mode:
    return Mode.BOOTLOADER if module.sim.bootloader else Mode.APPLICATION


def get_versions(module: Module, request: Fields) -> Versions:
    model = module.model
    if module.sim.bootloader:
        application = model.firmware if module.flash.has_application else _ERASED
        return Versions(Mode.BOOTLOADER, model.bootloader, application)
    return Versions(Mode.APPLICATION, model.firmware, model.bootloader)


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
        "regions": len(model.regions),
        "antennas": module.setup["antenna_mask"].bit_count(),
        "max_antennas": None if model.first_generation else model.antennas,
    }


def get_capabilities(module: Module, request: Fields) -> Encoded:
    payload = CAPABILITIES.build(module.model.capabilities)
    return Encoded(U32.build(module.model.capabilities_size) + payload[U32.sizeof() :])


def get_firmware_info(module: Module, request: Fields) -> str:
    model = module.model
    kind, version = "APP", str(model.firmware)
    if module.sim.bootloader:
        kind, version = "LOADER", str(model.bootloader)
    elif request["chip"] == _SECONDARY_CHIP and model.modern:
        parts = model.capabilities.secondary_chip_version or ()
        kind, version = "SEC_CHIP_APP", ".".join(map(str, parts))
    return f"<FWINFO>MODULE={model.module_name};TYPE={kind};VER={version}</FWINFO>"


def get_memory_map(module: Module, request: Fields) -> MemoryMap:
    return MemoryMap(
        bootloader_address=0,
        application_address=0x8000,
        vector_base=0x8000,
        application_size_word=0x8010,
        application_crc_word=0x8014,
        flash_size=1 << 19,
        sram_size=1 << 16,
        stack_top=1 << 16,
        settings_address=0x7F000,
        settings_size=1024,
        main_stack_usage=900,
        used_sram=40_000,
        tag_buffer_size=module.model.buffer_bytes,
    )


def beep(module: Module, request: Fields) -> None:
    module.sim.beeps += 1


def _scratch(module: Module, request: Fields) -> slice:
    """Return the addressed bytes. NUR2 and NUR3 run on from the first page into the second."""
    page, offset, length = request["page"], request["offset"], request["length"]
    start, size = page * system.SCRATCH_PAGE_SIZE + offset, system.SCRATCH_PAGE_SIZE
    end = len(module.flash.scratch) if module.model.modern else (page + 1) * size
    if page > 1 or length > size or start + length > end:
        raise Refusal(Status.BAD_PARAMETER)
    return slice(start, start + length)


def read_scratch(module: Module, request: Fields) -> bytes:
    if not request["length"] and not module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)
    return module.flash.scratch[_scratch(module, request)]


def write_scratch(module: Module, request: Fields) -> None:
    if not request["length"] and module.model.modern:
        raise Refusal(Status.BAD_PARAMETER)
    scratch = bytearray(module.flash.scratch)
    scratch[_scratch(module, request)] = request["data"]
    module.flash.write("scratch", always=module.model.modern, scratch=bytes(scratch))


def _malformed_scratch(module: Module, payload: bytes) -> NoReturn:
    is_write_or_cut = len(payload) < _SCRATCH_HEAD or not payload[0]
    is_length = is_write_or_cut and not module.model.modern
    raise Refusal(Status.BAD_LENGTH if is_length else Status.BAD_PARAMETER)


def get_title(module: Module, request: Fields) -> Encoded:
    return Encoded(module.title.encode()[:_TITLE_SIZE].ljust(_TITLE_SIZE, b"\0"))


def set_title(module: Module, request: Fields) -> Encoded:
    """Set the title. A bare NUR2 or NUR3 keeps it over a restart only if the setup is stored."""
    title, model = request["title"].encode(), module.model
    if len(title) > _TITLE_SIZE:
        raise Refusal(Status.BAD_PARAMETER)
    room = _TITLE_SIZE if model.modern else system.MAX_TITLE_BYTES
    module.title = title[:room].decode(errors="ignore")
    if model.ethernet or not model.modern:
        module.flash.write("title", title=module.title)
    return get_title(module, request)


def _malformed_title(module: Module, payload: bytes) -> Reinterpreted:
    if module.model.modern or len(payload) > _TITLE_SIZE:
        raise Refusal(Status.BAD_PARAMETER)
    return Reinterpreted(b"")


def get_network(module: Module, request: Fields) -> NetworkSettings:
    return replace(module.flash.network, title=module.title)


def set_network(module: Module, request: Fields) -> None:
    changes = {name: request[name] for name in NetworkSettings.__match_args__ if name in request}
    settings = replace(module.flash.network, **changes)
    module.title = settings.title
    module.flash.write("network", network=settings, title=settings.title)


def get_diagnostics(module: Module, request: Fields) -> Diagnostics:
    report = module.health.measure()
    if request["reset"]:
        module.health.reset_counters()
    return report


def get_diagnostics_config(module: Module, request: Fields) -> DiagnosticsConfig:
    return module.flash.diagnostics


def set_diagnostics_config(module: Module, request: Fields) -> None:
    config = DiagnosticsConfig(request["flags"], max(request["interval"], 1))
    module.flash.write("diagnostics", diagnostics=config)
    module.health.restart_reports()


def _malformed_diagnostics(module: Module, payload: bytes) -> Reinterpreted:
    if payload and payload[0] not in (_REPORT, _CONFIG):
        raise Refusal(Status.BAD_PARAMETER)
    if len(payload) != 1 + U32.sizeof() or payload[0] != _REPORT:
        raise Refusal(Status.BAD_LENGTH)
    return Reinterpreted(bytes([_REPORT]) + U32.build(payload[1] & 1))  # other flags are ignored


def _malformed_beep(module: Module, payload: bytes) -> Encoded:
    beep(module, {})
    return Encoded(b"")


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
MALFORMED_HANDLERS: MalformedHandlers = {
    system.PING.code: ignore_payload,
    system.RESET.code: ignore_payload,
    system.GET_MODE.code: ignore_payload,
    system.GET_MEMORY_MAP.code: ignore_payload,
    system.GET_INFO.code: ignore_payload,
    system.GET_CAPABILITIES.code: ignore_payload,
    system.GET_VERSIONS.code: ignore_payload,
    system.STOP_ALL.code: ignore_payload,
    system.RESTART.code: ignore_payload,
    system.GET_FIRMWARE_INFO.code: ignore_payload,
    system.BEEP.code: _malformed_beep,
    system.FACTORY_RESET.code: refuse_with(Status.BAD_PARAMETER),
    system.GET_TITLE.code: _malformed_title,
    system.READ_SCRATCH.code: _malformed_scratch,
    diagnostics.GET_DIAGNOSTICS.code: _malformed_diagnostics,
}
