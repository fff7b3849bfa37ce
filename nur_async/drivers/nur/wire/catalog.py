"""Every declared command, by opcode."""

from collections import defaultdict
from typing import Any

from nur_async.drivers.nur.wire import (
    access,
    accessory,
    chips,
    custom,
    diagnostics,
    firmware,
    gen2v2,
    gen2x,
    gpio,
    inventory,
    network,
    rf,
    setup,
    system,
    tracing,
)
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.errors import ProtocolError

_SUBJECTS = (
    system,
    gpio,
    setup,
    rf,
    inventory,
    access,
    tracing,
    custom,
    chips,
    gen2v2,
    network,
    diagnostics,
    accessory,
    gen2x,
    firmware,
)

COMMANDS: tuple[Command[Any], ...] = tuple(
    value for subject in _SUBJECTS for value in vars(subject).values() if isinstance(value, Command)
)
_FORMS: dict[int, list[Command[Any]]] = defaultdict(list)
for _command in COMMANDS:
    _FORMS[_command.code].append(_command)


def forms_of(code: int) -> list[Command[Any]]:
    return _FORMS.get(code, [])


def identify(body: bytes) -> tuple[Command[Any], Fields] | None:
    """Return the first form of its opcode that a request fits exactly, with its fields."""
    for command in forms_of(body[0]):
        try:
            return command, command.parse_request(body[1:])
        except ProtocolError:
            continue
    return None
