"""The events of `reader.notifications()` that every family has."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Event:
    """Base of every event."""

    received_at: float = field(default=0.0, kw_only=True, compare=False)
    """The host's `time.time()` when it happened."""


@dataclass(frozen=True)
class ConnectionEvent(Event):
    """Base of `Connected` and `Disconnected`."""


@dataclass(frozen=True)
class Connected(ConnectionEvent):
    """The link is up and the application's settings are in force."""

    blind_seconds: float = 0.0
    """Since the reader was last heard before the outage; 0 for the first connect."""


@dataclass(frozen=True)
class Disconnected(ConnectionEvent):
    """The link dropped or the reader rebooted. No tag is seen until `Connected`."""

    reason: str
    """What happened, in words."""


@dataclass(frozen=True)
class Booted(Event):
    """The reader announced that it has started."""

    bootloader: bool = False


@dataclass(frozen=True)
class InputChanged(Event):
    """A GPIO input changed, or a sensor fired (0 is tap, 1 is light)."""

    pin: int
    high: bool
    sensor: bool = False


@dataclass(frozen=True)
class ReaderWarning(Event):
    """A fault that no call was there to raise, such as a missing antenna during a stream."""

    message: str
    """The fault in words."""
    status: int | str | None = None
    """The reader's own status or code, if it gave one."""
