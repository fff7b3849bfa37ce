"""Reads become arrivals, moves and departures."""

from nur_async.services.tracking.presence import Presence, PresenceConfig
from nur_async.services.tracking.tracker import Arrived, Departed, Moved, PresenceEvent

__all__ = ["Arrived", "Departed", "Moved", "Presence", "PresenceConfig", "PresenceEvent"]
