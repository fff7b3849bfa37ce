"""The values and events that only metraTec readers have."""

from nur_async.wire.metratec.commands import DirectCommand, PasswordSlot, Region
from nur_async.wire.metratec.profile import Profile
from nur_async.wire.metratec.replies import Heartbeat, Revision
from nur_async.wire.metratec.rounds import TagResult

__all__ = [
    "DirectCommand",
    "Heartbeat",
    "PasswordSlot",
    "Profile",
    "Region",
    "Revision",
    "TagResult",
]
