"""`reader.tags` and `reader.continuous`: tag commands with a result for each tag that matches."""

from abc import ABC, abstractmethod
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._marks import namespace
from nur_async.core.stream import Stream
from nur_async.drivers.metratec.finding import first_guess, with_exact_mask
from nur_async.drivers.metratec.link import MetratecLink
from nur_async.drivers.metratec.ports import every_port, locate, run_at
from nur_async.drivers.metratec.retry import again_after_reboot
from nur_async.drivers.metratec.runs import (
    AnyPassword,
    Overrides,
    ResultJob,
    Round,
    override_all,
    overrides_for,
    overrides_for_kill,
)
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.commands import DirectCommand, Request
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.errors import NoTagError
from nur_async.gen2 import Bank, BankLike, LockArea, LockState, LockStateLike, TagRead, TagSelector

R = TypeVar("R")


class _TagCommands(ABC, Generic[R]):
    """One instruction each. A tag's failure is its result's `error`. `single` uses one slot."""

    def __init__(self, link: MetratecLink) -> None:
        self._link = link

    @abstractmethod
    def _run(self, request: Request, tag: TagSelector, overrides: Overrides) -> R: ...

    def _with(self, request: Request, tag: TagSelector, password: AnyPassword | None) -> R:
        return self._run(request, tag, overrides_for(first_guess(tag), password))

    @typed
    def inventory(self, *, tag: TagSelector, single: bool = False) -> R:
        """Run an inventory (INV), and report the tags that failed as well."""
        return self._with(commands.inventory(single), tag, None)

    @typed
    def read(
        self,
        bank: BankLike,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """Read up to 56 words (RDT). With 0 the reader reads on to the end, and may add noise."""
        request = commands.read(check.member("bank", bank, Bank), address, words, single)
        return self._with(request, tag, password)

    @typed
    def write(
        self,
        bank: BankLike,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """Write up to 24 words (WDT)."""
        request = commands.write(check.member("bank", bank, Bank), address, data, single)
        return self._with(request, tag, password)

    @typed
    def write_epc_length(
        self,
        words: int,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """Set how many words of the EPC bank are the EPC (WDT LEN)."""
        return self._with(commands.write_epc_length(words, single), tag, password)

    @typed
    def lock(
        self,
        area: LockArea,
        state: LockStateLike = LockState.SECURED,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """Lock or unlock one area (LCK)."""
        request = commands.lock(area, check.member("state", state, LockState), single)
        return self._with(request, tag, password)

    @typed
    def kill(self, *, tag: TagSelector, password: AnyPassword, single: bool = False) -> R:
        """Silence for ever every matching tag that has this kill password (KIL)."""
        return self._run(commands.kill(single), tag, overrides_for_kill(first_guess(tag), password))

    @typed
    def direct(
        self,
        command: DirectCommand,
        *,
        tag: TagSelector,
        password: AnyPassword | None = None,
        single: bool = False,
    ) -> R:
        """Send any bits to the tags (DRC). A wrong command can leave a tag unusable."""
        return self._with(commands.direct(command, single), tag, password)


@namespace
class Tags(_TagCommands[Coroutine[Any, Any, list[TagResult]]]):
    """`reader.tags`: each method gives a `TagResult` for every tag that matches."""

    @again_after_reboot
    async def _run(
        self, request: Request, tag: TagSelector, overrides: Overrides
    ) -> list[TagResult]:
        link = self._link
        async with link.operation():
            try:
                await override_all(link, await with_exact_mask(link, tag, overrides))
            except NoTagError:
                return []
            ports = every_port(link) if request.name == "INV" else await locate(link, tag)
            return await run_at(link, ports, request)


class _OneReadsJob(ResultJob):
    """Repeats an instruction for the tag of a `TagRead`, and for none with a longer EPC."""

    def __init__(
        self,
        link: MetratecLink,
        request: Request,
        tag: TagRead,
        overrides: Overrides,
        until_found: bool,
    ) -> None:
        self._tag, self._harmless, self._own_overrides = tag, request.repeatable, dict(overrides)
        self._is_exact = False
        super().__init__(link, request, self._own_overrides, until_found)

    async def start(self) -> None:
        if not self._is_exact:
            await self._link.wake()
            try:
                self._own_overrides.update(
                    await with_exact_mask(self._link, self._tag, self._own_overrides)
                )
                self._is_exact = True
            except NoTagError:
                if not self._harmless:
                    raise
        await super().start()

    def decode(self, report: Round, watched: float) -> list[TagResult]:
        results = super().decode(report, watched)
        if self._is_exact:
            return results
        return [result for result in results if result.epc in (self._tag.epc, None)]


@namespace
class Continuous(_TagCommands[Stream[TagResult]]):
    """`reader.continuous` and `reader.until_found`: the methods of `reader.tags`, as streams.

    Each repeats its instruction (CNR), and gives a stream of `TagResult`. That of `until_found`
    ends at the first tag (CNR BAR). A method that changes tags raises `NoTagError` at its start if
    a `TagRead` without a TID names a tag that is away. To wait for a tag, give its EPC.
    """

    def __init__(self, link: MetratecLink, until_found: bool) -> None:
        super().__init__(link)
        self._until_found = until_found

    def _run(self, request: Request, tag: TagSelector, overrides: Overrides) -> Stream[TagResult]:
        link, until_found = self._link, self._until_found
        if isinstance(tag, TagRead):
            return Stream(link, _OneReadsJob(link, request, tag, overrides, until_found))
        return Stream(link, ResultJob(link, request, overrides, until_found))
