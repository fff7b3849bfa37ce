"""Checking an installation, and the driver's open assumptions, on a real reader."""

from nur_async.services.checking.findings import Checkup, Finding, Verdict
from nur_async.services.checking.running import checkup

__all__ = ["Checkup", "Finding", "Verdict", "checkup"]
