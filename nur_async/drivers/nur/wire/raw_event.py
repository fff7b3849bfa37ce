"""The event for a notification as it came."""

from dataclasses import dataclass

from nur_async.events import Event


@dataclass(frozen=True)
class RawNotification(Event):
    """A notification whose layout is unknown, or that did not fit its layout."""

    code: int
    status: int
    data: bytes
