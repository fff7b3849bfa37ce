"""What `nur check` tries on a NUR reader: the installation, and the driver's open assumptions."""

from nur_async.drivers.nur.checks.installation import NurChecks

__all__ = ["NurChecks"]
