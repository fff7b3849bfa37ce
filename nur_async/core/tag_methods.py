"""The methods with which every family's readers read and change a tag."""

import logging

from nur_async import _checks as check
from nur_async import gen2
from nur_async.core import identify
from nur_async.core.access import TagAccess
from nur_async.gen2 import (
    Bank,
    BankLike,
    LockAreasLike,
    LockState,
    LockStateLike,
    Password,
    Select,
    TagSelector,
)

log = logging.getLogger("nur_async.tags")


class TagMethods:
    """`tag=` is an EPC or its start, a `Select`, `ANY_TAG`, or a `TagRead`.

    A `TagRead` never reaches a tag with a longer EPC. It goes by its TID if it was read with one,
    and its antenna is tried first. Where several tags match, a NUR reader acts on one of them and
    a metraTec reader on all; `single_out` rules out both.
    """

    _access: TagAccess

    async def single_out(self, tag: TagSelector) -> Select:
        """Return a `Select` that names the one matching tag by its TID, to give as `tag=`.

        It counts tags, not EPCs, and goes on naming the tag when that gets a new EPC. A chip with
        no serial number of its own is named by its whole EPC instead.

        Raises `NoTagError`, `SeveralTagsError`, or `TagError` if the tag is too weak to be read.
        It changes no tag, so it can be cancelled freely. Like `inventory`, it empties a NUR
        reader's tag buffer.
        """
        return await identify.single_out(self._access, tag)

    async def read_bank(
        self, bank: BankLike, *, tag: TagSelector, password: Password | None = None
    ) -> bytes:
        """Read a whole bank of unknown size, up to 65,536 words. It is empty if the tag has none.

        The EPC bank starts with the CRC and the PC word, and includes the words after the EPC.
        Raises as `read` does, and can be cancelled freely.
        """
        chosen = check.member("bank", bank, Bank)
        return await identify.read_bank(self._access, chosen, tag, password)

    async def read(
        self,
        bank: BankLike,
        address: int,
        words: int,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> bytes:
        """Read `words` 16-bit words from word `address`.

        Raises `NoTagError`, `AccessDeniedError`, `TagError`, or `ProtocolError` for a short read.
        """
        words = check.whole("words", words, 1, gen2.MAX_ACCESS_WORDS)
        return await self._access.read(*_place(bank, address, words), words, tag, password)

    async def write(
        self,
        bank: BankLike,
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
        """Give a tag a new EPC, and set the length in its PC word.

        The PC's other bits stay, except that a GS1 EPC clears the ISO toggle and its AFI. Raises
        as `write` does. A metraTec reader would write to every tag that matches, so there several
        raise `SeveralTagsError`.
        """
        await self._access.write_epc(check.word_data("epc", epc, gen2.MAX_EPC_WORDS), tag, password)

    async def set_access_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """Set the access password. `password` is the present one.

        It protects nothing until `lock` secures an area. Raises as `write` does.
        """
        data = gen2.password_value(new, "new").to_bytes(4)
        await self.write(
            Bank.RESERVED, gen2.ACCESS_PASSWORD_ADDRESS, data, tag=tag, password=password
        )

    async def set_kill_password(
        self, new: Password, *, tag: TagSelector, password: Password | None = None
    ) -> None:
        """Set the kill password. `password` is the access password. Raises as `write` does."""
        data = gen2.password_value(new, "new").to_bytes(4)
        await self.write(
            Bank.RESERVED, gen2.KILL_PASSWORD_ADDRESS, data, tag=tag, password=password
        )

    async def lock(
        self,
        areas: LockAreasLike,
        state: LockStateLike = LockState.SECURED,
        *,
        tag: TagSelector,
        password: Password | None = None,
    ) -> None:
        """Put `areas` into `state`. `LockState.OPEN` unlocks; the permanent states are final.

        `SECURED` protects nothing while the tag's access password is zero, and logs a warning.
        Raises `NoTagError`, `AccessDeniedError` or `TagError`.
        After a cancellation the tag may or may not be locked.
        """
        wanted = check.member("state", state, LockState)
        await self._access.lock(gen2.lock_areas(areas), wanted, tag, password)
        # A tag takes a lock only from a reader that has its password.
        if wanted is LockState.SECURED and _is_zero(password):
            log.warning(
                "the tag's access password is zero, so this lock protects nothing until one is set"
            )

    async def kill(self, *, tag: TagSelector, password: Password) -> None:
        """Silence a tag for ever. `password` is its kill password, which must not be zero.

        Raises `NoTagError`, `AccessDeniedError` or `TagError`. After a cancellation the tag may or
        may not be dead.
        """
        await self._access.kill(tag, password)


def _is_zero(password: object) -> bool:
    """Return whether a password is zero. One that the reader holds in a slot counts as set."""
    if isinstance(password := check.native(password), int | bytes | str):
        return not gen2.password_value(password)
    return password is None


def _place(bank: BankLike, address: int, words: int) -> tuple[Bank, int]:
    return check.member("bank", bank, Bank), check.whole("address", address, 0, 2**64 - words)
