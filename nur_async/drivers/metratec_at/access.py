"""`Reader`'s tag methods on an AT reader, where a command acts on every tag that matches."""

import contextlib
import itertools
from collections import Counter, defaultdict
from collections.abc import AsyncIterator

from nur_async import gen2
from nur_async.core import every_match
from nur_async.core.access import whole_read
from nur_async.drivers.metratec.wire.commands import MAX_MASK_BITS
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.drivers.metratec_at import runs
from nur_async.drivers.metratec_at.link import REFUSALS, MetratecAtLink
from nur_async.drivers.metratec_at.matches import Matches, no_tag
from nur_async.drivers.metratec_at.wire import commands
from nur_async.drivers.metratec_at.wire.commands import FIRST_EPC_WORD, PC_WORD, Request
from nur_async.drivers.metratec_at.wire.replies import NO_PASSWORDS
from nur_async.errors import (
    AddressTooLargeError,
    CommandError,
    NurError,
    SeveralTagsError,
    UnsupportedError,
    write_failure,
)
from nur_async.gen2 import Bank, LockArea, LockState, Password, TagSelector

_PASSWORD_AREAS = {
    gen2.KILL_PASSWORD_ADDRESS: LockArea.KILL_PASSWORD,
    gen2.ACCESS_PASSWORD_ADDRESS: LockArea.ACCESS_PASSWORD,
}
_PASSWORD_BYTES = 4
_WORDS_IN_REACH = 2**15  # no source says how wide a byte address is


def _value(password: Password | None) -> int:
    return 0 if password is None else gen2.password_value(password)


class MetratecAtAccess:
    most_mask_bits = MAX_MASK_BITS

    def __init__(self, link: MetratecAtLink) -> None:
        self._link = link

    async def read(
        self, bank: Bank, address: int, words: int, tag: TagSelector, password: Password | None
    ) -> bytes:
        self._refuse(password)
        self._require_address(address + words)
        async with self._finding(tag) as matches:
            try:
                return await matches.read(bank, address, words)
            except SeveralTagsError:
                if not await matches.narrow_to_one():
                    raise
            return await matches.read(bank, address, words)

    async def write(
        self, bank: Bank, address: int, data: bytes, tag: TagSelector, password: Password | None
    ) -> None:
        is_password = bank is Bank.RESERVED and len(data) == _PASSWORD_BYTES
        if is_password and address in _PASSWORD_AREAS:
            await self._write_password(address, data, tag, _value(password))
            return
        self._refuse(password)
        self._require_address(address + len(data) // 2)
        if bank is Bank.EPC and address < PC_WORD:
            raise UnsupportedError(f"{self._link.model} cannot write the CRC; start at word 1")
        async with self._finding(tag) as matches:
            await matches.keep_out_longer_epcs()
            pieces = _pieces(bank, address, data)
            if bank is Bank.EPC and len(pieces) > 1 and await matches.count() == 1:
                await matches.narrow_to_one()
            await self._write_pieces(matches, bank, pieces)

    async def write_epc(self, epc: bytes, tag: TagSelector, password: Password | None) -> None:
        self._refuse(password)
        async with self._finding(tag) as matches:
            await matches.keep_out_longer_epcs()
            every_match.require_one_for_epc(await matches.count())
            results = await matches.read_piece(Bank.EPC, PC_WORD, 1, matches.antennas)
            every_match.require_one_for_epc(len(results))  # one that the inventory missed
            first = every_match.first_good(results, no_tag("AT+READ"))
            old_pc = whole_read(first.data or b"", 1)
            is_by_tid = matches.select is not None and matches.select.bank is Bank.TID
            if not (is_by_tid or await matches.narrow_to_one()):
                await matches.narrow_to_epc(first.epc or b"")
            pieces = _pieces(Bank.EPC, FIRST_EPC_WORD, epc)
            # The length comes last, so that it never says that a failed EPC is there.
            if (pc := gen2.pc_for_new_epc(old_pc, epc)) != old_pc:
                pieces.append((PC_WORD, pc))
            await self._write_pieces(matches, Bank.EPC, pieces)

    async def lock(
        self, areas: LockArea, state: LockState, tag: TagSelector, password: Password | None
    ) -> None:
        requests = commands.locks(areas, state, _value(password))
        async with self._finding(tag) as matches:
            await matches.keep_out_longer_epcs()
            for request in requests:
                await _change(matches, request)

    async def kill(self, tag: TagSelector, password: Password) -> None:
        request = commands.kill(gen2.kill_password_value(password))
        async with self._finding(tag) as matches:
            await matches.keep_out_longer_epcs()
            await _change(matches, request)

    async def count(self, tag: TagSelector) -> int:
        async with self._finding(tag) as matches:
            return await matches.count()

    @contextlib.asynccontextmanager
    async def _finding(self, tag: TagSelector) -> AsyncIterator[Matches]:
        matches = Matches(self._link, tag)
        async with self._link.operation():
            await matches.find()
            yield matches

    async def _write_password(
        self, address: int, new: bytes, tag: TagSelector, password: int
    ) -> None:
        """Write it plainly if that can do, since the command that takes a password also locks."""
        async with self._finding(tag) as matches:
            await matches.keep_out_longer_epcs()
            if not password:
                try:
                    await self._write_pieces(matches, Bank.RESERVED, [(address, new)])
                    return
                except NurError as error:
                    # Only the reader's own refusal will do, and no failure of a tag or an antenna.
                    if type(error) not in REFUSALS or error.outcome_unknown:
                        raise
            await _change(matches, commands.set_password(_PASSWORD_AREAS[address], new, password))

    async def _write_pieces(
        self, matches: Matches, bank: Bank, pieces: list[tuple[int, bytes]]
    ) -> None:
        total, done = sum(len(data) // 2 for _, data in pieces), 0
        earlier: list[bytes | None] = []
        for address, data in pieces:
            try:
                epcs = await _write_piece(matches, bank, address, data)
                if bank is not Bank.EPC and earlier:
                    _require_same_tags(earlier, epcs)
                earlier, done = epcs, done + len(data) // 2
                if bank is Bank.EPC and done < total:
                    await _require_no_more(matches, len(epcs))
            except NurError as error:
                failure = write_failure(error, done, total)
                if failure is error:
                    raise
                raise failure from error

    def _refuse(self, password: Password | None) -> None:
        if _value(password):
            raise UnsupportedError(f"{self._link.model}: leave the password out, as {NO_PASSWORDS}")

    def _require_address(self, end: int) -> None:
        if end > _WORDS_IN_REACH:
            last = _WORDS_IN_REACH - 1
            raise AddressTooLargeError(f"{self._link.model} reaches no address past word {last}")


def _pieces(bank: Bank, address: int, data: bytes) -> list[tuple[int, bytes]]:
    return [
        (at, data[2 * (at - address) : 2 * (at - address + words)])
        for at, words in runs.pieces_of(bank, address, len(data) // 2)
    ]


async def _change(matches: Matches, request: Request) -> list[TagResult]:
    return every_match.all_good(await matches.run(request), no_tag(request.title))


async def _write_piece(
    matches: Matches, bank: Bank, address: int, data: bytes
) -> list[bytes | None]:
    """Write up to 16 bytes, and return an EPC for each tag that has them now.

    Firmware gives a line for each word, or perhaps one for each tag. So fewer lines than words
    may mean that a tag has left, and then the data is read back.
    """
    request, words = commands.write(bank, address, data), len(data) // 2
    if not (results := await matches.run(request)):
        raise no_tag(request.title)
    if error := next((result.error for result in results if result.error), None):
        error.words_written = _words_before_failure(results, words)
        raise error
    if bank is Bank.EPC:
        await matches.follow_write(address, data)
    # An EPC that is being written may differ from line to line, and so names no tag.
    lines = Counter(None if bank is Bank.EPC else result.epc for result in results)
    if not any(count % words for count in lines.values()):
        return [epc for epc, count in lines.items() for _ in range(count // words)]
    held = await matches.read_piece(bank, address, words, matches.antennas)
    has_left = not held or lines.keys() - {None, *(result.epc for result in held)}
    if has_left or any((result.data or b"")[: len(data)] != data for result in held):
        error = CommandError(f"{request.title}: a tag did not confirm every word; read it back")
        error.outcome_unknown = True
        error.words_written = 0 if has_left else min(_same_words(data, one.data) for one in held)
        raise error
    return [result.epc for result in held]


def _require_same_tags(earlier: list[bytes | None], now: list[bytes | None]) -> None:
    """Raise if one of several matching tags has got some pieces of a write, and not all."""
    if epc := next(iter(set(earlier) ^ set(now)), None):
        which = "this piece" if epc in earlier else "the pieces before"
        raise CommandError(f"AT+WRT: tag {epc.hex().upper()} matches too, but missed {which}")


def _words_before_failure(results: list[TagResult], words: int) -> int:
    """Return how many words from the start each tag has confirmed."""
    by_tag = defaultdict(list)
    for result in results:
        by_tag[result.epc, result.antenna].append(result)
    counts = [
        len(list(itertools.takewhile(lambda line: not line.error, lines))) % words
        for lines in by_tag.values()
        if any(line.error for line in lines)
    ]
    return min(counts)


def _same_words(data: bytes, held: bytes | None) -> int:
    pairs = zip(data, held or b"", strict=False)
    return len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))) // 2


async def _require_no_more(matches: Matches, count: int) -> None:
    """Raise if a mask that has followed a write to the EPC now reaches other tags too."""
    is_by_epc = matches.select and matches.select.bank is Bank.EPC
    if is_by_epc and (now := await matches.count()) > count:
        message = "another tag starts with the new EPC, so the rest was not written"
        raise SeveralTagsError(f"AT+WRT: {message}", count=now)
