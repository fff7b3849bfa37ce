"""The tags that one `tag=` argument means, for the length of one operation.

Each line of a reply names its tag's EPC. So a read can leave out the tags that a mask lets in by
mistake, but a change must have a mask that reaches no others, and proves that by an inventory.
"""

import contextlib

from nur_async import gen2
from nur_async.core import every_match, identify
from nur_async.core.access import whole_read
from nur_async.drivers.metratec.wire.commands import MAX_MASK_BITS
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.drivers.metratec_at import runs
from nur_async.drivers.metratec_at.inventory import plain_report
from nur_async.drivers.metratec_at.link import MetratecAtLink
from nur_async.drivers.metratec_at.wire import commands, replies, setup
from nur_async.drivers.metratec_at.wire.commands import MASK, PC_WORD, Request
from nur_async.drivers.metratec_at.wire.replies import NO_TAGS
from nur_async.errors import HardwareError, NoTagError, SeveralTagsError, TagError
from nur_async.gen2 import EPC_BIT_ADDRESS, Bank, Select, TagRead, TagSelector


def no_tag(command: str) -> NoTagError:
    return every_match.no_tag(command, NO_TAGS)


def _start_of(epc: bytes) -> Select:
    return Select(Bank.EPC, EPC_BIT_ADDRESS, epc[: MAX_MASK_BITS // 8])


class Matches:
    def __init__(self, link: MetratecAtLink, tag: TagSelector) -> None:
        """Check `tag`. Nothing is sent before `find`."""
        self._link, self._tag = link, tag
        self.select = gen2.selection(tag)
        self._whole_epc: bytes | None = None
        """The EPC of a `TagRead`, while the mask lets in longer ones too."""
        if isinstance(tag, TagRead) and tag.epc and self.select and self.select.bank is Bank.EPC:
            self.select, self._whole_epc = _start_of(tag.epc), tag.epc
        commands.mask(self.select)
        self.antennas: list[int] = []
        """Together they reach each tag, and the best comes first."""

    async def find(self) -> None:
        """Set the mask, and find the antennas at which the tags are."""
        await self._show_every_tag()
        by_epc = self.select
        read = self._tag if self._whole_epc and isinstance(self._tag, TagRead) else None
        if read and (by_tid := identify.likely_tid(read)):
            await self.aim(by_tid)
            await self._locate()
            seen = await self._inventory_unfiltered()
            if seen and all(result.epc == read.epc for result in seen):
                self._whole_epc = None
                return
        await self.aim(by_epc)
        await self._locate()

    async def aim(self, select: Select | None) -> None:
        await self._link.override(MASK, commands.mask(select))
        self.select = select

    async def run(self, request: Request) -> list[TagResult]:
        """Run a command that changes tags, once at each antenna."""
        assert not self._whole_epc
        return [one for at in self.antennas for one in await runs.run(self._link, request, at)]

    async def read(self, bank: Bank, address: int, words: int) -> bytes:
        """Read from the first tag that answers, which has to give every further piece too.

        Raises `SeveralTagsError` if tags that share its EPC could have mixed their pieces.
        """
        data, source, differing = b"", None, 0
        for at, count in runs.pieces_of(bank, address, words):
            results = await self.read_piece(bank, at, count, self.antennas[:1], source)
            first = every_match.first_good(results, no_tag("AT+READ"))
            source = first.epc
            twins = [result for result in results if result.epc == source]
            differing += len({result.data for result in twins}) > 1
            if differing > 1:
                message = f"{len(twins)} tags share this EPC; name one by its TID"
                raise SeveralTagsError(f"AT+READ: {message}", count=len(twins))
            data += whole_read(first.data or b"", count)
        return data

    async def read_piece(
        self, bank: Bank, address: int, words: int, antennas: list[int], epc: bytes | None = None
    ) -> list[TagResult]:
        """Read from each tag at these antennas, or from those with `epc`."""
        for _ in range(runs.TRIES):
            results = []
            for antenna in antennas:
                results += await runs.read_piece(self._link, bank, address, words, antenna)
            if results := [one for one in self._meant(results) if epc in (None, one.epc)]:
                break
        return results

    async def count(self) -> int:
        """Count the tags; for a read that is still at its antenna, those there."""
        tag, antennas = self._tag, list(dict.fromkeys(self._link.antennas))
        if isinstance(tag, TagRead) and self.antennas == [tag.antenna]:
            antennas = self.antennas
        for _ in range(runs.TRIES):
            by_port = {at: await self._inventory_at(at) for at in antennas}
            if reached := [at for at in antennas if by_port[at]]:
                break
        if len(reached) <= 1:
            return sum(map(len, by_port.values()))
        return await every_match.count_across(
            list(by_port.values()), lambda words: self.read_piece(Bank.TID, 0, words, reached)
        )

    async def keep_out_longer_epcs(self) -> None:
        """Get a mask under which a change reaches a read's own tags alone, or raise."""
        if (epc := self._whole_epc) is None:
            return
        seen = await self._inventory_unfiltered()
        if not (meant := self._meant(seen)):
            raise no_tag("AT+INV")
        if len(meant) == 1 and await self.narrow_to_one():
            return
        if len(meant) < len(seen):
            exact = gen2.exact_selection(await self.read(Bank.EPC, PC_WORD, 1), epc)
            if exact.bits > MAX_MASK_BITS or not await self._reaches_only(exact, epc, len(meant)):
                raise SeveralTagsError(
                    "a tag with a longer EPC matches too, and no mask tells them apart; "
                    "take it away",
                    count=len(seen),
                )
        self._whole_epc = None

    async def narrow_to_one(self) -> bool:
        """Mask on the first tag's TID. Return False, and keep the mask, if that names others."""

        async def read(bank: Bank, address: int, words: int, _: TagSelector) -> bytes:
            return await self.read(bank, address, words)

        with contextlib.suppress(SeveralTagsError, TagError):
            if identify.has_serial(tid := await identify.read_tid(read, self._tag)):
                return await self._reaches_only(gen2.tid_selection(tid), self._whole_epc, 1)
        return False

    async def narrow_to_epc(self, epc: bytes) -> None:
        """Mask on all of the one tag's EPC, which sets it apart best while that is rewritten."""
        if epc and self.select and self.select.bank is Bank.EPC:
            await self._reaches_only(_start_of(epc), epc, 1)

    async def follow_write(self, address: int, data: bytes) -> None:
        """Change a mask on the EPC bank as a write has just changed the tags."""
        select = self.select
        if not select or select.bank is not Bank.EPC:
            return
        size = 8 * len(select.mask)
        shift = select.bit_address + size - 16 * address - 8 * len(data)
        written, value = (1 << 8 * len(data)) - 1, int.from_bytes(data)
        if shift <= -8 * len(data) or shift >= size:
            return
        written, value = (n << shift if shift >= 0 else n >> -shift for n in (written, value))
        mask = (int.from_bytes(select.mask) & ~written | value) & (1 << size) - 1
        await self.aim(
            Select(Bank.EPC, select.bit_address, mask.to_bytes(size // 8), bits=select.bits)
        )

    async def _reaches_only(self, select: Select, epc: bytes | None, count: int) -> bool:
        """Take this mask if it reaches `count` tags, and each has `epc` if that is given."""
        before = self.select
        await self.aim(select)
        seen = await self._inventory_unfiltered()
        if len(seen) == count and all(epc in (None, result.epc) for result in seen):
            self._whole_epc = None
            return True
        await self.aim(before)
        return False

    async def _show_every_tag(self) -> None:
        """Override what hides tags from inventories, since commands would reach them unseen."""
        link = self._link
        values = await plain_report(link)
        await runs.use_session_0(link)
        for name, value in setup.UNFILTERED.items():
            values = setup.with_field(name, value, values) or values
        if setup.decoded("target", values) == "b":
            values = setup.with_field("target", "a", values) or values
        await link.override("INVS", values)

    async def _locate(self) -> None:
        self.antennas = list(dict.fromkeys(self._link.antennas))
        if len(self.antennas) == 1:
            return
        for _ in range(runs.TRIES):
            if ports := await every_match.locate(self.antennas, self._tag, self._inventory_at):
                break
        self.antennas = [port.antenna for port in ports if port.antenna is not None]

    async def _inventory_at(self, antenna: int) -> list[TagResult]:
        """Return the tags that are meant. One bad antenna among good ones just has none."""
        try:
            return self._meant(await self._round_at(antenna))
        except HardwareError:
            if set(self._link.antennas) <= set(self._link.conditions.antennas()):
                raise
            return []

    async def _inventory_unfiltered(self) -> list[TagResult]:
        for _ in range(runs.TRIES):
            if seen := [one for at in self.antennas for one in await self._round_at(at)]:
                break
        return seen

    async def _round_at(self, antenna: int) -> list[TagResult]:
        for _ in range(runs.TRIES):
            malformed = self._link.stats.malformed
            reads = await runs.inventory(self._link, antenna)
            if self._link.stats.malformed == malformed:  # else a tag may be missing
                return [TagResult(read.epc, read.rssi, antenna) for read in reads]
        raise replies.malformed("AT+INV")

    def _meant(self, results: list[TagResult]) -> list[TagResult]:
        return [result for result in results if self._whole_epc in (None, result.epc)]
