"""Running one round, or one tag command, at one antenna. All of it needs an operation."""

import time
from collections import defaultdict
from collections.abc import Iterator

from nur_async.core.access import spans
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.drivers.metratec_at.link import MetratecAtLink
from nur_async.drivers.metratec_at.wire import commands, replies
from nur_async.drivers.metratec_at.wire.commands import FIRST_EPC_WORD, PC_WORD, Request, Values
from nur_async.drivers.metratec_at.wire.rounds import (
    Round,
    RoundSplitter,
    decode_reads,
    format_of,
)
from nur_async.errors import HardwareError, ProtocolError
from nur_async.gen2 import Bank, TagRead, stored_crc

TRIES = 3
"""A read can miss a tag that lies on the antenna, and find it the next time."""


async def select_antenna(link: MetratecAtLink, antenna: int) -> None:
    if len(link.antennas) > 1:
        await link.override("ANT", (str(antenna + 1),))


async def use_session_0(link: MetratecAtLink) -> Values | None:
    """Let a tag answer every command. Return the session that this replaces, if any."""
    session = await link.current_if_any("SES")
    if session in ((), ("0",), ("AUTO",)):
        return None
    await link.override("SES", ("0",))
    return session


async def inventory(link: MetratecAtLink, antenna: int | None = None) -> list[TagRead]:
    """Run a round at one antenna, or at each that is in use.

    A bad antenna becomes a condition. Raises `HardwareError` only if every round has failed.
    """
    antennas = link.antennas if antenna is None else [antenna]
    if antenna is not None:
        await select_antenna(link, antenna)
    request = commands.inventory(len(antennas))
    record_format = format_of(await link.current("INVS"))
    reply = await link.transmit(request)
    splitter = RoundSplitter()
    rounds = splitter.feed("".join(f"{line}\r" for line in reply.lines)) + splitter.finish()
    if not (reply.ok or any(finished.fault for finished in rounds)):
        raise replies.failure(request, reply, link.model)
    only, at = antennas[0] if len(antennas) == 1 else None, time.time()
    rounds = [one._replace(antenna=only) if one.antenna is None else one for one in rounds]
    reads = []
    for finished in rounds:
        more, intact = decode_reads(finished.text, record_format, finished.antenna, at, link.name)
        link.stats.malformed += not intact
        reads += more
        if finished.fault:
            link.antenna_failed(finished.antenna, finished.fault)
    if not reads and rounds and all(finished.fault for finished in rounds):
        raise _all_failed(request, rounds[0])
    return reads


def _all_failed(request: Request, first: Round) -> HardwareError:
    assert first.fault
    message = replies.antenna_fault(first.fault, first.antenna)
    return HardwareError(f"{request.title}: {message}", first.fault)


async def run(link: MetratecAtLink, request: Request, antenna: int) -> list[TagResult]:
    """Return the results of a tag command. A harmless one is repeated if its reply is damaged."""
    await select_antenna(link, antenna)
    try:
        return await _run_once(link, request, antenna)
    except ProtocolError:
        if not request.repeatable:
            raise
    link.stats.retries += 1
    return await _run_once(link, request, antenna)


async def _run_once(link: MetratecAtLink, request: Request, antenna: int) -> list[TagResult]:
    reply = await link.transmit(request)
    has_results = any(value[:1] != "<" for value in reply.values(request.name))
    message = reply.message or ""
    is_about_tags = replies.is_antenna_fault(message) or replies.NO_TAGS in message.upper()
    if not (reply.ok or has_results or is_about_tags):
        raise replies.failure(request, reply, link.model)
    if replies.is_antenna_fault(message):
        link.antenna_failed(antenna, message)
    with link.parsing(request):
        results = replies.parse_results(request, _under_own_name(request, reply), antenna)
    if not reply.ok and results and not any(result.error for result in results):
        error = replies.failure(request, reply, link.model)
        results.append(TagResult(results[-1].epc, antenna=antenna, error=error))
    return results


def _under_own_name(request: Request, reply: replies.Reply) -> replies.Reply:
    """Return the reply with the `+ERR` line of newer firmware named as older firmware does."""
    lines = (line.replace("+ERR:", f"+{request.name}:", 1) for line in reply.lines)
    return reply._replace(lines=tuple(lines))


def pieces_of(bank: Bank, address: int, words: int) -> Iterator[tuple[int, int]]:
    """Yield the address and word count of each command. The PC word is a bank of its own."""
    end = address + words
    while bank is Bank.EPC and address < min(FIRST_EPC_WORD, end):
        yield address, 1
        address += 1
    yield from spans(address, end - address, commands.MAX_WORDS)


async def read_piece(
    link: MetratecAtLink, bank: Bank, address: int, words: int, antenna: int
) -> list[TagResult]:
    """Read one of `pieces_of` from every tag that matches."""
    is_crc = bank is Bank.EPC and address < PC_WORD
    results = await run(link, commands.read(bank, PC_WORD if is_crc else address, words), antenna)
    if not is_crc:
        return results
    # No command reaches the CRC, so it is worked out as the tag does.
    return [
        TagResult(one.epc, None, antenna, stored_crc(one.data[:2], one.epc or b""))
        if one.data
        else one
        for one in results
    ]


async def read_from_all(
    link: MetratecAtLink, bank: Bank, address: int, words: int, antenna: int
) -> dict[bytes, list[bytes | None]]:
    """Return what each tag that can be read holds there, by its EPC.

    It is `None` where tags share an EPC and their pieces cannot be told apart.
    """
    by_epc: dict[bytes, list[bytes | None]] | None = None
    for at, count in pieces_of(bank, address, words):
        found = defaultdict(list)
        for result in await read_piece(link, bank, at, count, antenna):
            if result.data and len(result.data) >= 2 * count:
                found[result.epc or b""].append(result.data[: 2 * count])
        if by_epc is None:
            by_epc = {epc: [*pieces] for epc, pieces in found.items()}
        else:
            by_epc = {epc: _joined(by_epc[epc], found[epc]) for epc in by_epc if epc in found}
    return by_epc or {}


def _joined(starts: list[bytes | None], ends: list[bytes]) -> list[bytes | None]:
    if len(starts) != len(ends) or (len(set(starts)) > 1 and len(set(ends)) > 1):
        return [None] * min(len(starts), len(ends))
    return [start and start + end for start, end in zip(starts, ends, strict=True)]
