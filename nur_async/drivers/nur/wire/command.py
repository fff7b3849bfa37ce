"""A command is one object, which the client, the simulator and the decoder all use."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import construct as c

from nur_async import _checks as check
from nur_async.core import USUAL_TIMEOUT
from nur_async.drivers.nur.wire.capabilities import Feature
from nur_async.drivers.nur.wire.frame import WITH_READ_DATA, Frame
from nur_async.drivers.nur.wire.layout import NOTHING, Fields, Layout, parse
from nur_async.drivers.nur.wire.status import Explain
from nur_async.errors import ProtocolError

T = TypeVar("T")


class Limit(NamedTuple):
    """The values that a field may take, and the detail byte with which a reader refuses others."""

    allowed: Collection[int]
    detail: int = 0


def between(low: int, high: int, detail: int = 0) -> Limit:
    return Limit(range(low, high + 1), detail)


@dataclass(frozen=True, eq=False, repr=False)
class Command(Generic[T]):
    """One form of one opcode. `T` is what its reply decodes to. Call it to build a request."""

    name: str
    code: int
    request: Layout = NOTHING
    response: Layout = c.Pass
    timeout: float = USUAL_TIMEOUT
    repeatable: bool = True
    """Safe to send again when no reply came."""
    radio: bool = False
    """Cannot run beside a stream."""
    feature: Feature | None = None
    limits: Mapping[str, Limit] = field(default_factory=dict)
    explain: Explain | None = None
    echoed: int = 0
    """How many bytes of the request a successful reply starts with."""
    opaque: bool = False
    """The driver cannot tell what its `data` means, so it may hold a password."""

    def __call__(self, **fields: Any) -> "Request[T]":
        for name, limit in self.limits.items():
            if fields.get(name) is not None:
                check.one_of(name, fields[name], limit.allowed)
        return Request(self, self.request.build(fields))

    def violations(self, fields: Fields) -> list[Limit]:
        return [
            limit
            for name, limit in self.limits.items()
            if fields.get(name) is not None and int(fields[name]) not in limit.allowed
        ]

    def fits(self, payload: bytes) -> bool:
        """Return whether a request's payload has exactly this form."""
        try:
            self.parse_request(payload)
        except ProtocolError:
            return False
        return True

    def parse_request(self, payload: bytes) -> Fields:
        fields: Fields = parse(self.request, payload, f"the {self.name} request", strict=True)
        return fields

    def parse_reply(self, frame: Frame, *, strict: bool = False) -> T:
        value: T = parse(
            self.response,
            frame.payload,
            f"the reply to {self.name}",
            strict=strict,
            with_data=bool(frame.flags & WITH_READ_DATA),
        )
        return value

    def __repr__(self) -> str:
        return f"<Command {self.name} 0x{self.code:02X}>"


@dataclass(frozen=True)
class Request(Generic[T]):
    command: Command[T]
    payload: bytes = field(repr=False)  # may hold a password

    @property
    def body(self) -> bytes:
        return bytes([self.command.code]) + self.payload
