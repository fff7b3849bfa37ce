"""The former home of these names."""

from nur_async.drivers.nur.access import addressing, call, check_addressee

__all__ = ["addressing", "call", "check_addressee"]
