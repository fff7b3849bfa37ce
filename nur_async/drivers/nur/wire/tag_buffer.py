"""When a reader's tag buffer is full. It holds so many bytes, rather than so many tags."""

from collections.abc import Iterable

from nur_async.drivers.nur.wire.capabilities import Capabilities, Generation, generation_of

_USUAL_ENTRY_BYTES = 40  # of the 96-bit EPCs in which `tag_buffer_size` counts
_ALIGNMENT = 4


def capacity_in_bytes(capabilities: Capabilities | None) -> int | None:
    tags = capabilities and capabilities.tag_buffer_size
    return tags * _USUAL_ENTRY_BYTES if tags else None


def is_full(capabilities: Capabilities | None, sizes: Iterable[int]) -> bool:
    """Return whether one more tag like these would not fit. `sizes` has each one's EPC and data."""
    capacity = capacity_in_bytes(capabilities)
    overhead = 26 if generation_of(capabilities) is Generation.L2 else 28
    entries = [overhead + size + -(overhead + size) % _ALIGNMENT for size in sizes]
    return bool(capacity and entries and sum(entries) + max(entries) > capacity)
