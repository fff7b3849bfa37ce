"""`reader.tags` and `reader.continuous`: tag commands with a result for each tag that matches."""

from abc import ABC, abstractmethod
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar

from nur_async.client.metratec.link import MetratecLink
from nur_async.client.metratec.ports import every_port, locate, run_at
from nur_async.client.metratec.retry import again_after_reboot
from nur_async.client.metratec.runs import (
    AnyPassword,
    Loans,
    ResultJob,
    borrow_all,
    loans_for,
    loans_for_kill,
)
from nur_async.client.stream import Stream
from nur_async.gen2 import Bank, LockArea, LockState, TagSelector
from nur_async.wire.metratec import commands
from nur_async.wire.metratec.commands import DirectCommand, Request
from nur_async.wire.metratec.rounds import TagResult

R = TypeVar("R")


class _TagCommands(ABC, Generic[R]):
    """One instruction each. A tag's failure is its result's `error`. `single` uses one slot."""

    def __init__(self, link: MetratecLink) -> None:
        self._link = link

    @abstractmethod
    def _run(self, request: Request, tag: TagSelector, loans: Loans) -> R: ...

    def inventory(self, *, tag: TagSelector, single: bool = False) -> R:
        """INV, with the tags that failed as well."""
        return self._run(commands.inventory(single), tag, loans_for(tag, None))

    def read(
        self,
        bank: Bank,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """RDT, of up to 56 words. With 0 the reader reads on to the end, and may add noise."""
        return self._run(commands.read(bank, address, words, single), tag, loans_for(tag, password))

    def write(
        self,
        bank: Bank,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """WDT, of up to 24 words."""
        return self._run(commands.write(bank, address, data, single), tag, loans_for(tag, password))

    def write_epc_length(
        self,
        words: int,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """WDT LEN: set how many words of the EPC bank are the EPC."""
        return self._run(commands.write_epc_length(words, single), tag, loans_for(tag, password))

    def lock(
        self,
        area: LockArea,
        state: LockState = LockState.SECURED,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """LCK, of one area."""
        return self._run(commands.lock(area, state, single), tag, loans_for(tag, password))

    def kill(self, *, tag: TagSelector, password: AnyPassword, single: bool = False) -> R:
        """KIL: silence for ever every matching tag that has this kill password."""
        return self._run(commands.kill(single), tag, loans_for_kill(tag, password))

    def direct(
        self,
        command: DirectCommand,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """DRC: send any bits. A wrong command can leave a tag unusable."""
        return self._run(commands.direct(command, single), tag, loans_for(tag, password))


class Tags(_TagCommands[Coroutine[Any, Any, list[TagResult]]]):
    """Await each for a list of `TagResult`, which is empty if no tag matches."""

    @again_after_reboot
    async def _run(self, request: Request, tag: TagSelector, loans: Loans) -> list[TagResult]:
        link = self._link
        async with link.operation():
            await borrow_all(link, loans)
            ports = every_port(link) if request.name == "INV" else await locate(link, tag)
            return await run_at(link, ports, request)


class Continuous(_TagCommands[Stream[TagResult]]):
    """Each gives a stream of `TagResult`, by repeating its instruction with CNR."""

    def __init__(self, link: MetratecLink, until_found: bool) -> None:
        super().__init__(link)
        self._until_found = until_found

    def _run(self, request: Request, tag: TagSelector, loans: Loans) -> Stream[TagResult]:
        return Stream(self._link.radio, ResultJob(self._link, request, loans, self._until_found))
