"""Decoding EPCs on readers that report no PC word, whose ISO toggle says that an EPC is not GS1."""

from nur_async.core.reader import Reader
from nur_async.drivers.table import abilities_of
from nur_async.gen2 import Bank, InventoryRead, Select, TagRead
from nur_async.services.gs1 import Gs1, decode_epc
from nur_async.services.tags.survey import inventory_in_session_0

_PC_WORD = InventoryRead(Bank.EPC, 1, 1)
_ISO_TOGGLE_SET = Select(Bank.EPC, 23, b"\x80", bits=1)


class PcWords:
    """Makes up for a missing PC word. With a reader that reports it, nothing more is sent.

    `prepare` has the word read with each tag, which is exact but slows the inventory.
    `find_iso_tags` leaves the inventory as it is, but knows only the tags in view at that moment.
    """

    def __init__(self) -> None:
        self._data_is_pc = False
        self._iso_epcs: set[bytes] = set()

    async def prepare(self, reader: Reader, read: InventoryRead | None) -> InventoryRead | None:
        """Return the `read=` option for an inventory whose reads will go through `fill_in`.

        An inventory reads one place only, so beside the caller's `read` it finds the ISO tags now.
        """
        if read is not None:
            await self.find_iso_tags(reader)
            return read
        self._data_is_pc = not abilities_of(reader).reports_pc
        return _PC_WORD if self._data_is_pc else None

    def fill_in(self, reads: list[TagRead]) -> list[TagRead]:
        """Move the PC word that was read as `data` into `pc`."""
        if not self._data_is_pc:
            return reads
        return [
            read._replace(pc=int.from_bytes(read.data) if read.data else None, data=None)
            for read in reads
        ]

    async def find_iso_tags(self, reader: Reader) -> None:
        """Note the tags in view that have the toggle set, by selecting on it."""
        if not abilities_of(reader).reports_pc:
            reads = await inventory_in_session_0(reader, _ISO_TOGGLE_SET)
            self._iso_epcs.update(read.epc for read in reads)

    def is_known_iso(self, read: TagRead) -> bool:
        """Return whether `find_iso_tags` has found this read's EPC."""
        return read.epc in self._iso_epcs

    def decode(self, read: TagRead) -> Gs1 | None:
        """Decode the read's EPC as `decode_epc` would if the reader had reported the PC word."""
        return None if self.is_known_iso(read) else decode_epc(read)
