"""What a `NurReader` is made of. It is loaded with the first reader, and not with the class."""

from typing import TYPE_CHECKING

from nur_async._lazy import load_on_use

if TYPE_CHECKING:
    from nur_async.client.nur.access import NurAccess
    from nur_async.client.nur.accessory import Accessory
    from nur_async.client.nur.antennas import numbers_of
    from nur_async.client.nur.chips import Gen2v2, Monza, Nxp
    from nur_async.client.nur.custom import Custom
    from nur_async.client.nur.gen2x import Gen2x
    from nur_async.client.nur.gpio import Gpio
    from nur_async.client.nur.inventory import Buffer, run_inventory
    from nur_async.client.nur.link import NurLink
    from nur_async.client.nur.rf import Rf
    from nur_async.client.nur.setup import SetupCommands
    from nur_async.client.nur.streaming import InventoryJob
    from nur_async.client.nur.system import System
    from nur_async.client.nur.tags import Tags, sight
    from nur_async.wire.nur.capabilities import Capabilities
    from nur_async.wire.nur.catalog import forms_of
    from nur_async.wire.nur.command import Command, Request
    from nur_async.wire.nur.frame import MAX_REQUEST_LENGTH, MIN_LENGTH
    from nur_async.wire.nur.inventory import SCAN_SINGLE
    from nur_async.wire.nur.layout import REST, set_bits
    from nur_async.wire.nur.setup import SET_SETUP, Region, checked_region
else:
    __getattr__, __dir__ = load_on_use(
        globals(),
        {
            "access": ["NurAccess"],
            "accessory": ["Accessory"],
            "antennas": ["numbers_of"],
            "chips": ["Gen2v2", "Monza", "Nxp"],
            "custom": ["Custom"],
            "gen2x": ["Gen2x"],
            "gpio": ["Gpio"],
            "inventory": ["Buffer", "run_inventory"],
            "link": ["NurLink"],
            "rf": ["Rf"],
            "setup": ["SetupCommands"],
            "streaming": ["InventoryJob"],
            "system": ["System"],
            "tags": ["Tags", "sight"],
            "nur_async.wire.nur.catalog": ["forms_of"],
            "nur_async.wire.nur.inventory": ["SCAN_SINGLE"],
            "nur_async.wire.nur.capabilities": ["Capabilities"],
            "nur_async.wire.nur.command": ["Command", "Request"],
            "nur_async.wire.nur.frame": ["MAX_REQUEST_LENGTH", "MIN_LENGTH"],
            "nur_async.wire.nur.layout": ["REST", "set_bits"],
            "nur_async.wire.nur.setup": ["Region", "SET_SETUP", "checked_region"],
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
