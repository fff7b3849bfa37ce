"""What a `NurReader` is made of. It is loaded with the first reader, and not with the class."""

from typing import TYPE_CHECKING

from nur_async._lazy import load_on_use

if TYPE_CHECKING:
    from nur_async.drivers.nur.access import NurAccess
    from nur_async.drivers.nur.commands.accessory import Accessory
    from nur_async.drivers.nur.commands.antennas import numbers_of
    from nur_async.drivers.nur.commands.chips import Gen2v2, Monza, Nxp
    from nur_async.drivers.nur.commands.custom import Custom
    from nur_async.drivers.nur.commands.gen2x import Gen2x
    from nur_async.drivers.nur.commands.gpio import Gpio
    from nur_async.drivers.nur.commands.inventory import Buffer, run_inventory
    from nur_async.drivers.nur.commands.rf import Rf
    from nur_async.drivers.nur.commands.setup import SetupCommands
    from nur_async.drivers.nur.commands.system import System
    from nur_async.drivers.nur.commands.tags import Tags, sight
    from nur_async.drivers.nur.link import NurLink
    from nur_async.drivers.nur.streaming import InventoryJob
    from nur_async.drivers.nur.wire.capabilities import Capabilities
    from nur_async.drivers.nur.wire.catalog import forms_of
    from nur_async.drivers.nur.wire.command import Command, Request
    from nur_async.drivers.nur.wire.frame import MAX_REQUEST_LENGTH, MIN_LENGTH
    from nur_async.drivers.nur.wire.inventory import SCAN_SINGLE
    from nur_async.drivers.nur.wire.layout import REST, set_bits
    from nur_async.drivers.nur.wire.setup import SET_SETUP, Region, checked_region
else:
    __getattr__, __dir__ = load_on_use(
        globals(),
        {
            "access": ["NurAccess"],
            "commands.accessory": ["Accessory"],
            "commands.antennas": ["numbers_of"],
            "commands.chips": ["Gen2v2", "Monza", "Nxp"],
            "commands.custom": ["Custom"],
            "commands.gen2x": ["Gen2x"],
            "commands.gpio": ["Gpio"],
            "commands.inventory": ["Buffer", "run_inventory"],
            "link": ["NurLink"],
            "commands.rf": ["Rf"],
            "commands.setup": ["SetupCommands"],
            "streaming": ["InventoryJob"],
            "commands.system": ["System"],
            "commands.tags": ["Tags", "sight"],
            "nur_async.drivers.nur.wire.catalog": ["forms_of"],
            "nur_async.drivers.nur.wire.inventory": ["SCAN_SINGLE"],
            "nur_async.drivers.nur.wire.capabilities": ["Capabilities"],
            "nur_async.drivers.nur.wire.command": ["Command", "Request"],
            "nur_async.drivers.nur.wire.frame": ["MAX_REQUEST_LENGTH", "MIN_LENGTH"],
            "nur_async.drivers.nur.wire.layout": ["REST", "set_bits"],
            "nur_async.drivers.nur.wire.setup": ["Region", "SET_SETUP", "checked_region"],
        },
    )

__all__ = [
    "MAX_REQUEST_LENGTH",
    "MIN_LENGTH",
    "REST",
    "SCAN_SINGLE",
    "SET_SETUP",
    "Accessory",
    "Buffer",
    "Capabilities",
    "Command",
    "Custom",
    "Gen2v2",
    "Gen2x",
    "Gpio",
    "InventoryJob",
    "Monza",
    "NurAccess",
    "NurLink",
    "Nxp",
    "Region",
    "Request",
    "Rf",
    "SetupCommands",
    "System",
    "Tags",
    "checked_region",
    "forms_of",
    "numbers_of",
    "run_inventory",
    "set_bits",
    "sight",
]
