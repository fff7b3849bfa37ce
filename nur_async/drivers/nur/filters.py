"""The settings with which a NUR reader leaves out tags that are in range."""

import contextlib
from collections.abc import Mapping
from typing import Any

from nur_async.drivers.nur.commands.gen2x import Gen2x
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.wire.gen2x import Gen2xMode
from nur_async.errors import CommandError, UnsupportedError
from nur_async.gen2 import Target


def setup_filters(setup: Mapping[str, Any]) -> dict[str, str]:
    """Return a sentence for each field of the setup that hides tags, by the field's name."""
    found = {}
    if any(levels := setup.get("inventory_rssi_filter", ())):
        found["inventory_rssi_filter"] = f"{levels[0]},{levels[1]}, which hides other tags"
    if (length := setup.get("inventory_epc_length", -1)) >= 0:
        found["inventory_epc_length"] = f"{length} bytes, which hides other tags"
    if setup.get("inventory_target") == Target.B:
        found["inventory_target"] = "B, which hides every tag that has not just been read"
    return {name: f"{name} is {effect}" for name, effect in found.items()}


async def gen2x_filters(link: NurLink) -> list[str]:
    """Ask for the Gen2X mode, and return a sentence if it hides tags."""
    with contextlib.suppress(CommandError, UnsupportedError):
        if (await Gen2x(link).get()).mode is Gen2xMode.GEN2X:
            return ["the Gen2X mode is gen2x, which hides every tag without Gen2X"]
    return []
