"""The mask for a `TagRead`, and counting the tags that a mask matches. Both need an operation."""

from nur_async import gen2
from nur_async.core import every_match, identify
from nur_async.core.access import whole_read
from nur_async.drivers.metratec.link import MetratecLink
from nur_async.drivers.metratec.ports import every_port, locate, run_at
from nur_async.drivers.metratec.runs import Overrides, override_all
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.commands import Request
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.errors import CommandError, NoTagError
from nur_async.gen2 import Bank, Select, TagRead, TagSelector


def all_good(request: Request, results: list[TagResult]) -> list[TagResult]:
    """Return the results, or raise the first tag's error or `NoTagError`."""
    return every_match.all_good(results, _no_tag(request))


def first_good(request: Request, results: list[TagResult]) -> TagResult:
    return every_match.first_good(results, _no_tag(request))


def _no_tag(request: Request) -> NoTagError:
    return every_match.no_tag(request.name, "TNR")


def first_guess(tag: TagSelector) -> TagSelector:
    """Return a mask that stands for `tag` until `with_exact_mask` has asked the tag."""
    if not isinstance(tag, TagRead) or not (select := gen2.selection(tag)):
        return tag
    return Select(select.bank, select.bit_address, select.mask[: commands.MAX_MASK_BITS // 8])


async def with_exact_mask(link: MetratecLink, tag: TagSelector, overrides: Overrides) -> Overrides:
    """Add a mask to `overrides` that keeps a `TagRead` from reaching tags with longer EPCs."""
    if not isinstance(tag, TagRead):
        return overrides
    tag_read = tag

    async def override_mask(select: TagSelector) -> None:
        await override_all(link, {"mask": commands.set_mask(gen2.selection(select))})

    async def read(bank: Bank, address: int, words: int, select: TagSelector) -> bytes:
        await override_mask(select)
        request = commands.read(bank, address, words)
        results = await run_at(link, (await locate(link, tag_read))[:1], request)
        return whole_read(first_good(request, results).data or b"", words)

    async def find_pc() -> bytes:
        await override_mask(first_guess(tag_read))
        request = commands.read(Bank.EPC, 1, 1)
        for result in await run_at(link, every_port(link), request):
            if result.data and 2 * gen2.epc_words(result.data[:2]) == len(tag_read.epc):
                return result.data[:2]
        raise _no_tag(request)

    select = await identify.selection_for_read(tag, read, find_pc, commands.MAX_MASK_BITS)
    return {**overrides, "mask": commands.set_mask(select)}


def may_answer_twice(link: MetratecLink) -> bool:
    """Return whether one tag can give several results, at several ports or in several profiles."""
    return bool(link.multiplexed or link.several_profiles)


async def count(link: MetratecLink, tag: TagSelector) -> int:
    """Count the tags that match the present mask; for a read still at its antenna, those there."""
    ports = every_port(link)
    if isinstance(tag, TagRead):
        ports = [port for port in await locate(link, tag) if port.antenna == tag.antenna] or ports
    by_port = [_of_tags(await run_at(link, [port], commands.inventory())) for port in ports]
    if not may_answer_twice(link) or not any(by_port):
        return len(by_port[0])
    return await every_match.count_across(
        by_port,
        lambda words: run_at(link, ports, commands.read(Bank.TID, 0, words)),
        repeats_at_a_port=link.several_profiles,
    )


def _of_tags(results: list[TagResult]) -> list[TagResult]:
    """Drop the line that says that there were more tags than one reply holds."""
    return [
        result
        for result in results
        if not (isinstance(result.error, CommandError) and result.error.status == "TMT")
    ]
