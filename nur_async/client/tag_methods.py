"""The methods with which both families' readers read and change a tag."""

from nur_async import _checks as check
from nur_async import gen2
from nur_async.client.access import TagAccess
from nur_async.gen2 import (
    Bank,
    LockArea,
    LockState,
    Password,
    TagSelector,
)


class TagMethods:
    _access: TagAccess

    async def read(
        self,
        bank: Bank,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> bytes:
        """`words` 16-bit words from word `address`.

        Raises `NoTagError`, `AccessDeniedError`, `TagError`, or `ProtocolError` for a short read.
        """
        check.whole("words", words, 1, gen2.MAX_ACCESS_WORDS)
        return await self._access.read(*_place(bank, address, words), words, tag, password)

    async def write(
        self,
        bank: Bank,
        address: int,
        data: bytes | str,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Write whole words from word `address`. It is never sent twice.

        An error's `words_written` says how far it got. After a cancellation, or an error with
        `outcome_unknown`, read the tag to find out.
        """
        data = check.word_data("data", data, gen2.MAX_ACCESS_WORDS)
        await self._access.write(*_place(bank, address, len(data) // 2), data, tag, password)

    async def write_epc(
        self, epc: bytes | str, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """Give a tag a new EPC, setting the length in its PC word and keeping the other bits."""
        await self._access.write_epc(check.word_data("epc", epc, gen2.MAX_EPC_WORDS), tag, password)

    async def set_access_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """It protects nothing until `lock` secures an area. `password` is the present one."""
        data = gen2.password_value(new, "new").to_bytes(4)
        await self.write(
            Bank.RESERVED, gen2.ACCESS_PASSWORD_ADDRESS, data, tag=tag, password=password
        )

    async def set_kill_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """`password` is the tag's access password."""
        data = gen2.password_value(new, "new").to_bytes(4)
        await self.write(
            Bank.RESERVED, gen2.KILL_PASSWORD_ADDRESS, data, tag=tag, password=password
        )

    async def lock(
        self,
        areas: LockArea,
        state: LockState = LockState.SECURED,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Put `areas` into `state`. `LockState.OPEN` unlocks; the permanent states are final."""
        state = check.member("state", state, LockState)
        await self._access.lock(gen2.lock_areas(areas), state, tag, password)

    async def kill(self, *, tag: TagSelector, password: Password) -> None:
        """Silence a tag for ever. `password` is its kill password, which must not be zero."""
        await self._access.kill(tag, password)


def _place(bank: Bank, address: int, words: int) -> tuple[Bank, int]:
    return check.member("bank", bank, Bank), check.whole("address", address, 0, 2**64 - words)
