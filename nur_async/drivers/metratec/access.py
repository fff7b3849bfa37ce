"""`Reader`'s tag methods on a metraTec reader, where a command acts on every tag that matches."""

import contextlib
from collections.abc import AsyncIterator

from nur_async import gen2
from nur_async.core.access import pieces, spans, whole_read, write_in_pieces
from nur_async.core.every_match import Port, require_one_for_epc
from nur_async.drivers.metratec import finding
from nur_async.drivers.metratec.finding import all_good, first_good, first_guess
from nur_async.drivers.metratec.link import MetratecLink
from nur_async.drivers.metratec.ports import locate, run_at
from nur_async.drivers.metratec.retry import again_after_reboot
from nur_async.drivers.metratec.runs import (
    Overrides,
    override_all,
    overrides_for,
    overrides_for_kill,
)
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.commands import Request
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.errors import AddressTooLargeError, NoTagError, NurError, write_failure
from nur_async.gen2 import Bank, LockArea, LockState, Password, TagSelector


class MetratecAccess:
    most_mask_bits = commands.MAX_MASK_BITS

    def __init__(self, link: MetratecLink) -> None:
        self._link = link

    @again_after_reboot
    async def read(
        self, bank: Bank, address: int, words: int, tag: TagSelector, password: Password | None
    ) -> bytes:
        """Read from the first tag that answers, which has to give every further packet too."""
        overrides = overrides_for(first_guess(tag), password)
        self._require_address(address + words)
        data, source = b"", None
        async with self._reaching(tag, overrides) as ports:
            for at, count in spans(address, words, commands.MAX_READ_WORDS):
                request = commands.read(bank, at, count)
                results = await run_at(self._link, ports[:1], request)
                if data:
                    results = [result for result in results if result.epc in (source, None)]
                first = first_good(request, results)
                data += whole_read(first.data or b"", count)
                source = first.epc
        return data

    @again_after_reboot
    async def write(
        self, bank: Bank, address: int, data: bytes, tag: TagSelector, password: Password | None
    ) -> None:
        overrides = overrides_for(first_guess(tag), password)
        self._require_address(address + len(data) // 2)
        async with self._reaching(tag, overrides) as ports:
            await write_in_pieces(
                address,
                data,
                commands.MAX_WRITE_WORDS,
                lambda at, piece: self._do(ports, commands.write(bank, at, piece)),
            )

    @again_after_reboot
    async def write_epc(self, epc: bytes, tag: TagSelector, password: Password | None) -> None:
        async with self._reaching(tag, overrides_for(first_guess(tag), password)) as ports:
            request = commands.read(Bank.EPC, 1, 1)
            found = await run_at(self._link, ports, request)
            count = len(found)
            if finding.may_answer_twice(self._link):
                count = await finding.count(self._link, tag)
            require_one_for_epc(count, "TMT")
            pc = whole_read(first_good(request, found).data or b"", 1)
            data = gen2.pc_for_new_epc(pc, epc) + epc
            # The end first: once the start has changed, the mask no longer finds the tag.
            for at, piece in reversed(list(pieces(1, data, commands.MAX_WRITE_WORDS))):
                try:
                    await self._do(ports, commands.write(Bank.EPC, at, piece))
                except NurError as error:
                    raise write_failure(error, 0, len(data) // 2) from None

    @again_after_reboot
    async def lock(
        self, areas: LockArea, state: LockState, tag: TagSelector, password: Password | None
    ) -> None:
        async with self._reaching(tag, overrides_for(first_guess(tag), password)) as ports:
            for area in areas:
                await self._do(ports, commands.lock(area, state))

    @again_after_reboot
    async def kill(self, tag: TagSelector, password: Password) -> None:
        async with self._reaching(tag, overrides_for_kill(first_guess(tag), password)) as ports:
            await self._do(ports, commands.kill())

    @again_after_reboot
    async def count(self, tag: TagSelector) -> int:
        link, overrides = self._link, overrides_for(first_guess(tag), None)
        async with link.operation():
            try:
                await override_all(link, await finding.with_exact_mask(link, tag, overrides))
            except NoTagError:
                return 0
            return await finding.count(link, tag)

    @contextlib.asynccontextmanager
    async def _reaching(self, tag: TagSelector, overrides: Overrides) -> AsyncIterator[list[Port]]:
        """Open an operation, make its overrides, and yield the ports at which the tags are."""
        async with self._link.operation():
            await override_all(
                self._link, await finding.with_exact_mask(self._link, tag, overrides)
            )
            yield await locate(self._link, tag)

    async def _do(self, ports: list[Port], request: Request) -> list[TagResult]:
        return all_good(request, await run_at(self._link, ports, request))

    def _require_address(self, end: int) -> None:
        if end > 2**32:
            raise AddressTooLargeError(f"{self._link.model} does not support 64-bit addresses")
