"""Keeping pins and sensors from starting an inventory during a stream that selects tags.

The reader would report that inventory as it does the stream's rounds, with every tag in the field.
"""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import Any

from nur_async.drivers.nur.wire import gpio
from nur_async.drivers.nur.wire.command import Command, Request
from nur_async.drivers.nur.wire.gpio import TriggerAction

_COMMANDS: dict[str, tuple[Command[Any], Command[Any]]] = {
    "pins": (gpio.GET_GPIO_CONFIG, gpio.SET_GPIO_CONFIG),
    "sensors": (gpio.GET_SENSORS, gpio.SET_SENSORS),
}


class Triggers:
    """Each method runs inside an operation or a handshake."""

    def __init__(self, send_optional: Callable[[Request[Any]], Awaitable[Any]]) -> None:
        self._send = send_optional
        self.suspended: dict[str, dict[int, Any]] = {"pins": {}, "sensors": {}}
        """The configurations to put back, by number."""

    async def suspend(self, kind: str) -> None:
        """Have the "pins" or "sensors" that would start an inventory report their edge instead."""
        read, write = _COMMANDS[kind]
        configs = await self._send(read()) or {}
        found = {
            number: config
            for number, config in configs.items()
            if config.enabled and config.action is TriggerAction.INVENTORY
        }
        if found:
            self.suspended[kind] |= found
            quiet = {n: replace(config, action=TriggerAction.NOTIFY) for n, config in found.items()}
            await self._send(write(**{kind: quiet}))

    async def restore(self) -> None:
        for kind, (_, write) in _COMMANDS.items():
            if self.suspended[kind]:
                await self._send(write(**{kind: self.suspended[kind]}))
                self.suspended[kind] = {}

    def forget(self) -> None:
        self.suspended = {kind: {} for kind in _COMMANDS}
