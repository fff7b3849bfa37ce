"""Refusals that are the caller's mistake, and so are a `ValueError` as well.

Firmware takes more than the protocol's manual allows, so a value is sent for the reader to judge.
If it refuses one that the manual rules out too, no other reader would have done better.
"""

import contextlib
from collections.abc import Container, Iterator
from enum import IntEnum

from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import CommandError, SetupRejectedError

_WORDS_TO_READ_ALONG = range(1, 33)
_IN_THE_MANUAL: dict[str, Container[int]] = {
    "link_frequency_hz": (160_000, 256_000, 320_000),
    "tx_level": range(64),
    "inventory_q": range(16),
    "inventory_session": range(4),
    "inventory_rounds": range(11),
    "scan_single_timeout_ms": range(50, 501),
    "inventory_trigger_timeout_ms": range(60_001),
    "selected_antenna": range(-1, 32),
    "inventory_epc_length": range(-1, 63),
    "read_timeout_ms": range(50, 1001),
    "power_offset": range(-1, 2),
    **dict.fromkeys(("antenna_mask", "antenna_mask_ex"), range(1, 2**32)),
    **dict.fromkeys(("antenna_power", "antenna_power_ex"), range(-1, 64)),
    **dict.fromkeys(("write_timeout_ms", "lock_timeout_ms", "kill_timeout_ms"), range(200, 2001)),
    **dict.fromkeys(
        ("read_rssi_filter", "write_rssi_filter", "inventory_rssi_filter"), range(-128, 1)
    ),
}


class BadSettingError(SetupRejectedError, ValueError):
    """The reader refused a setup value that is out of range."""


class BadParameterError(CommandError, ValueError):
    """The reader refused an argument that is out of range."""


def setup_error(refused: Fields) -> type[SetupRejectedError]:
    """Return the class of error for these refused setup fields."""
    is_mistake = any(_is_ruled_out(name, value) for name, value in refused.items())
    return BadSettingError if is_mistake else SetupRejectedError


@contextlib.contextmanager
def reading_along(words: int | None) -> Iterator[None]:
    """Raise `BadParameterError` if inventory + read is refused for `words` out of range."""
    try:
        yield
    except CommandError as error:
        if error.status != Status.BAD_PARAMETER or words is None or words in _WORDS_TO_READ_ALONG:
            raise
        raise BadParameterError(str(error), error.status) from None


def _is_ruled_out(name: str, value: object) -> bool:
    if isinstance(value, IntEnum):
        return value not in list(type(value))  # a number for which there is no name
    if name not in _IN_THE_MANUAL:
        return False
    numbers = value if isinstance(value, tuple) else (value,)
    return any(number not in _IN_THE_MANUAL[name] for number in numbers)
