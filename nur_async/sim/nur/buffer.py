"""The module's tag buffer."""

from nur_async.gen2 import TagRead
from nur_async.sim.nur.models import Model

_ALIGNMENT = 4


class TagBuffer:
    """It keeps the first read of each EPC, and holds so many bytes rather than so many tags."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._reads: dict[bytes, TagRead] = {}
        self._used_bytes = 0

    def __len__(self) -> int:
        return len(self._reads)

    def add(self, read: TagRead) -> bool:
        """Add a read. Return False if there was no room for a new tag."""
        if read.epc in self._reads:
            return True
        size = self._model.buffer_overhead + len(read.epc) + len(read.data or b"")
        size += -size % _ALIGNMENT
        if self._used_bytes + size > self._model.buffer_bytes:
            return False
        self._reads[read.epc] = read
        self._used_bytes += size
        return True

    def reads(self) -> list[TagRead]:
        return list(self._reads.values())

    def clear(self) -> None:
        self._reads.clear()
        self._used_bytes = 0
