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
from nur_async.services.tracking.portal import Portal
from nur_async.services.tracking.portal_tracker import PortalTracker
from nur_async.services.tracking.presence import Presence, PresenceTracker
from nur_async.services.tracking.replay.replay import Replay

__all__ = [
    "Arrived",
    "Crossed",
    "Departed",
    "Direction",
    "Moved",
    "Passage",
    "Portal",
    "PortalConfig",
    "PortalTracker",
    "Presence",
    "PresenceConfig",
    "PresenceEvent",
    "PresenceTracker",
    "Replay",
    "SideEvidence",
    "Sighting",
]
