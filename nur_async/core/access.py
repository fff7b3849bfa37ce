"""What tag access needs from a family, and the splitting into packets that all share."""

from collections.abc import Awaitable, Callable, Iterator
from typing import Protocol, TypeAlias

from nur_async.errors import NurError, ProtocolError, TagError, TagErrorCode, write_failure
from nur_async.gen2 import Bank, LockArea, LockState, Password, TagSelector

ReadWords: TypeAlias = Callable[[int, int], Awaitable[bytes]]
"""Reads one bank of one tag, given a word address and a count."""

# A tag that has no specific error codes sends one of the last two for every failure.
_END_OF_MEMORY = (TagErrorCode.MEMORY_OVERRUN, TagErrorCode.NON_SPECIFIC, TagErrorCode.OTHER)
_FIRST_TRY_WORDS = 32


class TagAccess(Protocol):
    """Each method is one operation. All but `tag` and `password` is already checked."""

    @property
    def most_mask_bits(self) -> int: ...

    async def read(
        self, bank: Bank, address: int, words: int, tag: TagSelector, password: Password | None
    ) -> bytes: ...

    async def write(
        self, bank: Bank, address: int, data: bytes, tag: TagSelector, password: Password | None
    ) -> None: ...

    async def write_epc(self, epc: bytes, tag: TagSelector, password: Password | None) -> None: ...

    async def lock(
        self, areas: LockArea, state: LockState, tag: TagSelector, password: Password | None
    ) -> None: ...

    async def kill(self, tag: TagSelector, password: Password) -> None: ...

    async def count(self, tag: TagSelector) -> int:
        """Count the tags that match, however many of them share an EPC."""


def spans(address: int, words: int, most: int) -> Iterator[tuple[int, int]]:
    """Yield the address and word count of each packet."""
    for at in range(address, address + words, most):
        yield at, min(most, address + words - at)


def pieces(address: int, data: bytes, most: int) -> Iterator[tuple[int, bytes]]:
    """Yield the address and data of each packet."""
    for at, words in spans(0, len(data) // 2, most):
        yield address + at, data[2 * at : 2 * (at + words)]


def whole_read(data: bytes, words: int) -> bytes:
    """Return the words asked for, or raise for a short answer, which readers do not flag."""
    if len(data) < 2 * words:
        raise ProtocolError(f"short read: the tag gave {len(data)} of {2 * words} bytes")
    return data[: 2 * words]


async def read_until_end(read: ReadWords, address: int, most: int) -> bytes:
    """Read up to `most` words from `address`, or as many as the bank has.

    A tag refuses the whole of a read that passes its end, so the size is found by halving.
    """
    data, step = b"", _FIRST_TRY_WORDS
    while (done := len(data) // 2) < most:
        step = min(step, most - done)
        try:
            data += await read(address + done, step)
        except TagError as error:
            if error.code not in _END_OF_MEMORY:
                raise
            most, step = done + step - 1, (step + 1) // 2
    return data


async def write_in_pieces(
    address: int, data: bytes, most: int, write: Callable[[int, bytes], Awaitable[object]]
) -> None:
    for at, piece in pieces(address, data, most):
        try:
            await write(at, piece)
        except NurError as error:
            failure = write_failure(error, at - address, len(data) // 2)
            if failure is error:
                raise
            raise failure from error
