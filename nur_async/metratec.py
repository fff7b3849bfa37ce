"""The values and events that only metraTec readers have."""

from nur_async.drivers.metratec.wire.commands import DirectCommand, PasswordSlot, Region
from nur_async.drivers.metratec.wire.profile import Profile
from nur_async.drivers.metratec.wire.replies import Heartbeat, Revision
from nur_async.drivers.metratec.wire.rounds import TagResult

__all__ = [
    "DirectCommand",
    "Heartbeat",
    "PasswordSlot",
    "Profile",
    "Region",
    "Revision",
    "TagResult",
]
