"""Choosing a reader's settings for a site, and proving a read rate."""

from nur_async.services.commissioning.results import Sweep, SweepStep, SweptTag
from nur_async.services.commissioning.sweeping import sweep

__all__ = ["Sweep", "SweepStep", "SweptTag", "sweep"]
