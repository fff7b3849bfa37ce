"""Faults of older firmware, from the vendor's release notes, and the requests that they spoil."""

from collections.abc import Callable
from typing import Any, NamedTuple

from nur_async.drivers.nur.wire import access, gen2v2, inventory, rf
from nur_async.drivers.nur.wire.capabilities import Generation
from nur_async.drivers.nur.wire.command import Command, Request
from nur_async.drivers.nur.wire.system import Version
from nur_async.gen2 import Bank

_FILTERING = (inventory.INVENTORY_EX, inventory.START_STREAM_EX, inventory.START_TRACKING_EX)


class FirmwareFault(NamedTuple):
    generation: Generation
    fixed_in: Version
    what: str
    spoils: Callable[[Request[Any]], bool] = lambda request: False
    """Such a request is refused."""
    needs_warning: bool = False
    """It can spoil any inventory, so that nothing can be refused."""

    def __str__(self) -> str:
        return f"before firmware {self.fixed_in}, {self.what}; update it with `nur firmware`"


def _any_of(*commands: Command[Any]) -> Callable[[Request[Any]], bool]:
    return lambda request: request.command in commands


def _measures_reflection(request: Request[Any]) -> bool:
    # By its code, so that `raw` cannot break the radio rules either.
    return request.command.code in (rf.GET_REFLECTED_POWER.code, rf.GET_REFLECTED_POWER_EX.code)


def _reads_whole_bank(request: Request[Any]) -> bool:
    is_read = request.command is access.READ
    return is_read and not request.command.parse_request(request.payload)["words"]


def _has_several_epc_masks(request: Request[Any]) -> bool:
    if request.command not in _FILTERING:
        return False
    filters = request.command.parse_request(request.payload)["filters"]
    return sum(one["bank"] == Bank.EPC for one in filters) > 1


_FAULTS = (
    FirmwareFault(
        Generation.NUR3,
        Version(17, 1, "D"),
        "measuring the reflected power leaves the reader on one channel, against radio rules",
        _measures_reflection,
    ),
    FirmwareFault(
        Generation.NUR3,
        Version(15, 4, "C"),
        "its own whole-bank read is faulty (read_bank is not)",
        _reads_whole_bank,
    ),
    FirmwareFault(
        Generation.NUR3,
        Version(15, 4, "A"),
        "an inventory with more than one mask on the EPC bank finds no tag",
        _has_several_epc_masks,
    ),
    FirmwareFault(
        Generation.NUR3,
        Version(15, 4, "A"),
        "a tag with XPC words is reported with a wrong EPC",
        needs_warning=True,
    ),
    FirmwareFault(
        Generation.NUR2,
        Version(7, 11, "A"),
        "it has no whole-bank read (read_bank works without)",
        _reads_whole_bank,
    ),
    FirmwareFault(
        Generation.NUR2,
        Version(7, 10, "A"),
        "block write and untraceable are parsed wrongly",
        _any_of(access.BLOCK_WRITE, access.SIZED_BLOCK_WRITE, gen2v2.UNTRACEABLE),
    ),
    FirmwareFault(
        Generation.NUR2,
        Version(7, 8, "A"),
        "it has no authenticate, untraceable or permalock",
        _any_of(gen2v2.AUTHENTICATE, access.GET_PERMALOCK, access.SET_PERMALOCK),
    ),
)


def faults_of(generation: Generation, version: Version | None) -> tuple[FirmwareFault, ...]:
    return tuple(
        fault
        for fault in _FAULTS
        if fault.generation is generation and version and version < fault.fixed_in
    )
