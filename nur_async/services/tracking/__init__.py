"""Reads become arrivals, moves, departures and crossings."""

from nur_async.services.tracking.config import PortalConfig, PresenceConfig
from nur_async.services.tracking.events import (
    Arrived,
    Crossed,
    Departed,
    Direction,
    Moved,
    Passage,
    PresenceEvent,
    SideEvidence,
    Sighting,
)
from nur_async.services.tracking.presence import Presence

__all__ = [
    "Arrived",
    "Crossed",
    "Departed",
    "Direction",
    "Moved",
    "Passage",
    "PortalConfig",
    "Presence",
    "PresenceConfig",
    "PresenceEvent",
    "SideEvidence",
    "Sighting",
]
