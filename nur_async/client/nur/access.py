"""Reading, writing, locking and killing through a NUR reader."""

from typing import Any

from nur_async import gen2
from nur_async.client.access import spans, whole_read, write_in_pieces
from nur_async.client.nur.link import NurLink
from nur_async.gen2 import Bank, LockArea, LockState, Password, TagSelector
from nur_async.wire.nur import access
from nur_async.wire.nur.access import addressee
from nur_async.wire.nur.command import Command
from nur_async.wire.nur.layout import Fields
from nur_async.wire.nur.status import Status, status_error


async def write_words(
    link: NurLink, command: Command[Fields], address: int, data: bytes, most: int, /, **fields: Any
) -> None:
    """Write with any of the write commands, `most` words a packet, inside an operation."""

    async def write(at: int, piece: bytes) -> None:
        words = len(piece) // 2
        reply = await link.send(command(address=at, words=words, data=piece, **fields))
        if reply["words"] is not None and reply["words"] < words:
            raise status_error(command.name, Status.PARTIAL_WRITE, bytes([reply["words"]]))

    await write_in_pieces(address, data, most, write)


class NurAccess:
    def __init__(self, link: NurLink) -> None:
        self._link = link

    async def read(
        self, bank: Bank, address: int, words: int, tag: TagSelector, password: Password | None
    ) -> bytes:
        whom = addressee(tag, password)
        async with self._link.operation():
            return await self._read(bank, address, words, whom)

    async def write(
        self, bank: Bank, address: int, data: bytes, tag: TagSelector, password: Password | None
    ) -> None:
        whom = addressee(tag, password)
        async with self._link.operation():
            await self._write(bank, address, data, whom)

    async def write_epc(self, epc: bytes, tag: TagSelector, password: Password | None) -> None:
        whom = addressee(tag, password)
        async with self._link.operation():
            pc = await self._read(Bank.EPC, 1, 1, whom)
            await self._write(Bank.EPC, 1, gen2.with_epc_length(pc, epc) + epc, whom)

    async def lock(
        self, areas: LockArea, state: LockState, tag: TagSelector, password: Password | None
    ) -> None:
        await self._link.call(
            access.LOCK(**gen2.lock_words(areas, state), **addressee(tag, password))
        )

    async def kill(self, tag: TagSelector, password: Password) -> None:
        await self._link.call(access.KILL(**addressee(tag, gen2.kill_password_value(password))))

    async def _read(self, bank: Bank, address: int, words: int, whom: Fields) -> bytes:
        data = b""
        for at, count in spans(address, words, access.MAX_READ_WORDS):
            piece = await self._link.send(access.READ(bank=bank, address=at, words=count, **whom))
            data += whole_read(piece, count)
        return data

    async def _write(self, bank: Bank, address: int, data: bytes, whom: Fields) -> None:
        most = access.MAX_WRITE_WORDS
        await write_words(self._link, access.WRITE, address, data, most, bank=bank, **whom)
