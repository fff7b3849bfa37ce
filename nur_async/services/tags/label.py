"""The steps that turn one blank label into a finished one. Each can safely be done again."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TypeVar

from nur_async import gen2
from nur_async.core.reader import Reader
from nur_async.drivers.table import abilities_of
from nur_async.errors import AccessDeniedError, CommandError, NoTagError, TagError, TagErrorCode
from nur_async.gen2 import Bank, LockArea

T = TypeVar("T")

_LOCKED_AREAS = LockArea.EPC | LockArea.ACCESS_PASSWORD | LockArea.KILL_PASSWORD
_READ_TRIES = 2


@dataclass(frozen=True)
class Protection:
    present_password: int | None = field(repr=False)
    access_password: int | None = field(repr=False)
    kill_password: int | None = field(repr=False)
    lock: bool

    def new_passwords(self) -> list[tuple[int, bytes]]:
        """List them by address, the access password last: it changes how the tag is reached."""
        wanted = {
            gen2.KILL_PASSWORD_ADDRESS: self.kill_password,
            gen2.ACCESS_PASSWORD_ADDRESS: self.access_password,
        }
        return [(at, value.to_bytes(4)) for at, value in wanted.items() if value is not None]


def _is_too_weak(error: CommandError) -> bool:
    return isinstance(error, TagError) and error.code == TagErrorCode.LOW_POWER


class Label:
    """A tag named by its TID, so that no step can reach another."""

    def __init__(self, reader: Reader, tid: bytes, protection: Protection) -> None:
        self._reader, self._protection = reader, protection
        self.select = gen2.tid_selection(tid)
        self._can_give_password = not abilities_of(reader).lacks_access_password

    async def read_pc(self) -> bytes:
        return await self._read(Bank.EPC, 1, 1)

    async def restore_pc(self, pc: bytes) -> None:
        """Write the old PC word back, since writing a GS1 EPC clears the ISO toggle and AFI."""
        if await self.read_pc() != pc:
            await self._with_any_of(
                [self._protection.present_password],
                lambda password: self._reader.write(
                    Bank.EPC, 1, pc, tag=self.select, password=password
                ),
            )

    async def read_epc(self) -> bytes:
        words = gen2.epc_words(await self.read_pc())
        return await self._read(Bank.EPC, 2, words) if words else b""

    async def unfit_for(self, epc: bytes) -> str | None:
        """Return why the job cannot be done on this tag, as far as reading shows."""
        try:
            await self._read(Bank.EPC, 1 + len(epc) // 2, 1)
        except TagError as error:
            if error.code != TagErrorCode.MEMORY_OVERRUN:
                raise
            return f"its chip is too small for an EPC of {8 * len(epc)} bits"
        for address, _ in self._protection.new_passwords():
            try:
                await self._read_password(address)
            except (TagError, AccessDeniedError) as error:
                if _is_too_weak(error):
                    raise
                return "its passwords are locked, or its chip has none"
        return None

    async def write_epc(self, epc: bytes) -> None:
        # Never with the new password: a tag that an earlier job locked is to stay as it is.
        await self._with_any_of(
            [self._protection.present_password],
            lambda password: self._reader.write_epc(epc, tag=self.select, password=password),
        )

    async def finish(self, epc: bytes) -> None:
        """Do whichever steps are still to be done, and read each back."""
        if not await self._holds(epc):
            await self.write_epc(epc)
            if not await self._holds(epc):
                raise CommandError("the EPC reads back wrongly")
        for address, value in self._protection.new_passwords():
            if not await self._holds_password(address, value):
                await self._write_password(address, value)
                if not await self._holds_password(address, value):
                    raise CommandError("a password reads back wrongly")
        if self._protection.lock:
            password = self._protection.access_password
            await self._reader.lock(_LOCKED_AREAS, tag=self.select, password=password)

    async def _holds(self, epc: bytes) -> bool:
        """Return whether the tag has the EPC, under the right PC word for it."""
        pc = await self.read_pc()
        if pc != gen2.pc_for_new_epc(pc, epc):
            return False
        return await self._read(Bank.EPC, 2, len(epc) // 2) == epc

    async def _holds_password(self, address: int, value: bytes) -> bool:
        try:
            return await self._read_password(address) == value
        except TagError as error:
            # The job locks a password only once it has read back, and locking again proves that
            # the tag has the job's access password.
            is_locked = error.code == TagErrorCode.MEMORY_LOCKED
            if is_locked and self._protection.lock and not self._can_give_password:
                return True
            raise

    async def _read_password(self, address: int) -> bytes:
        return await self._with_any_of(
            [self._protection.present_password, self._protection.access_password],
            lambda password: self._read(Bank.RESERVED, address, 2, password),
        )

    async def _write_password(self, address: int, value: bytes) -> None:
        await self._with_any_of(
            [self._protection.present_password, self._protection.access_password],
            lambda password: self._reader.write(
                Bank.RESERVED, address, value, tag=self.select, password=password
            ),
        )

    async def _with_any_of(
        self, passwords: list[int | None], step: Callable[[int | None], Awaitable[T]]
    ) -> T:
        """Try `step` without a password, and then with each.

        A blank tag has none, and a crash can leave half of one.
        """
        *earlier, last = dict.fromkeys([None, *passwords] if self._can_give_password else [None])
        for password in earlier:
            try:
                return await step(password)
            except (TagError, AccessDeniedError) as error:
                if _is_too_weak(error):  # a wrong password next would make it seem locked
                    raise
        return await step(last)

    async def _read(
        self, bank: Bank, address: int, words: int, password: int | None = None
    ) -> bytes:
        for _ in range(_READ_TRIES - 1):
            try:
                return await self._reader.read(
                    bank, address, words, tag=self.select, password=password
                )
            except NoTagError:
                continue
        return await self._reader.read(bank, address, words, tag=self.select, password=password)
