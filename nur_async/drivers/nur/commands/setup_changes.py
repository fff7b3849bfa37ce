"""`SetupChanges`, for tests/test_types.py."""

from nur_async.drivers.nur.commands.setup import SetupChanges

__all__ = ["SetupChanges"]
