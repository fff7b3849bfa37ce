"""Tag access through a NUR reader: finding the tag, sending to it, and explaining failures."""

import contextlib
from collections.abc import AsyncIterator, Awaitable
from typing import Any, TypeVar

from nur_async import gen2
from nur_async.core import identify
from nur_async.core.access import read_until_end, spans, whole_read, write_in_pieces
from nur_async.drivers.nur.limits import (
    most_mask_bits,
    require_addresses,
    require_mask,
    require_words,
)
from nur_async.drivers.nur.link import NurLink
from nur_async.drivers.nur.tag_count import TagCounter
from nur_async.drivers.nur.wire import access, chips, custom, gen2v2
from nur_async.drivers.nur.wire.capabilities import Generation, generation_of
from nur_async.drivers.nur.wire.command import Command
from nur_async.drivers.nur.wire.layout import Fields
from nur_async.drivers.nur.wire.status import Status, status_error
from nur_async.errors import (
    AccessDeniedError,
    CommandError,
    NoTagError,
    NurError,
    PartialWriteError,
    TagError,
    TagErrorCode,
    UnsupportedError,
)
from nur_async.gen2 import (
    ANY_TAG,
    Bank,
    LockArea,
    LockState,
    Password,
    Select,
    TagRead,
    TagSelector,
)

T = TypeVar("T")

_NXP = {chips.SET_READ_PROTECT, chips.SET_EAS}
_MONZA = {chips.GET_QT, chips.SET_QT}
_NOT_ON_NUR3 = _NXP | _MONZA | {custom.CUSTOM_EXCHANGE, gen2v2.READ_BUFFER}
# An L2 module answers these with "write failed" when there is no tag.
_UNCONFIRMED_ON_L2 = _NXP | {access.LOCK, access.KILL, access.GET_PERMALOCK, access.SET_PERMALOCK}
# A tag ignores these until it has had its access password.
_NEED_PASSWORD = {access.LOCK, access.SET_PERMALOCK}
_CLOSER = "move the tag closer or raise the power"


class Addressee:
    """The tag and password of one operation."""

    def __init__(self, link: NurLink, select: Select | None, password: int | None) -> None:
        self._link, self.select, self._password = link, select, password

    async def send(self, command: Command[T], /, **fields: Any) -> T:
        target = access.addressee(self.select or ANY_TAG, self._password)
        try:
            return await self._link.send(command(**fields, **target))
        except CommandError as error:
            if error.status == Status.BAD_PARAMETER:  # which names no cause
                require_mask(self._link, self.select)
            clearer = await self._explain(command, error)
            if clearer is error:
                raise
            raise clearer from error

    async def read(self, bank: Bank, address: int, words: int) -> bytes:
        data = b""
        for at, count in spans(address, words, access.MAX_READ_WORDS):
            piece = await self.send(access.READ, bank=bank, address=at, words=count)
            data += whole_read(piece, count)
        return data

    async def write(
        self, command: Command[Fields], address: int, data: bytes, most: int, /, **fields: Any
    ) -> None:
        """Write with any of the write commands, `most` words a packet."""

        async def write_piece(at: int, piece: bytes) -> None:
            words = len(piece) // 2
            try:
                reply = await self.send(command, address=at, words=words, data=piece, **fields)
            except (TagError, PartialWriteError) as error:
                if not error.words_written and words > 1 and not command.opaque:
                    error.words_written = await self._words_held(error, fields["bank"], at, piece)
                raise
            if reply["words"] is not None and reply["words"] < words:
                raise status_error(command.name, Status.PARTIAL_WRITE, bytes([reply["words"]]))

        await write_in_pieces(address, data, most, write_piece)

    async def _words_held(self, error: NurError, bank: Bank, address: int, data: bytes) -> int:
        """Find how far a failed write got. NUR2 and NUR3 do not say, and L2 may wrongly say 0."""
        words = len(data) // 2
        try:
            held = await read_until_end(lambda at, n: self.read(bank, at, n), address, words)
        except NurError:
            return 0
        same = 0
        while 2 * same < len(held) and held[2 * same :][:2] == data[2 * same :][:2]:
            same += 1
        ran_out = isinstance(error, TagError) and error.code == TagErrorCode.MEMORY_OVERRUN
        # Memory that is blank, or that held all of the data already, shows nothing.
        return same if same < words and (ran_out or any(held)) else 0

    async def _explain(self, command: Command[Any], error: CommandError) -> NurError:
        link, name, status = self._link, command.name, error.status
        refused_password = command in _NXP and status == Status.BAD_PARAMETER and not self._password
        is_missing = generation_of(link.capabilities) is Generation.NUR3 and command in _NOT_ON_NUR3
        if is_missing and (status == Status.NOT_READY or refused_password):
            return UnsupportedError(f"{link.model} does not support {name}")
        if refused_password:
            advice = "give the tag an access password first"
            return CommandError(f"{name}: {link.model} refuses a password of 0; {advice}", status)
        if command in _UNCONFIRMED_ON_L2 and status == Status.WRITE_FAILED:
            message = f"no matching tag answered; check the EPC, or {_CLOSER}"
            error = NoTagError(f"{name}: {message} (status 0x{status:02X})", status)
        if isinstance(error, NoTagError):
            return await self._explain_silence(command, error)
        return error

    async def _explain_silence(self, command: Command[Any], error: NoTagError) -> NurError:
        """Tell a missing tag from a wrong password, which a tag does not answer either."""
        is_plain = command in (access.READ, access.WRITE)
        if (is_plain and self._password is None) or not await self._answers(None):
            return error
        name, status = command.name, error.status
        if command is access.KILL:
            cause = f"the tag still answers; check the kill password, or {_CLOSER}"
            return AccessDeniedError(f"{name}: {cause}", status)
        if self._password is not None and not await self._answers(self._password):
            return AccessDeniedError(f"{name}: the tag refused the password; check it", status)
        if command in _NEED_PASSWORD and not self._password:
            cause = f"the tag is there but ignored this; give its access password, or {_CLOSER}"
            return AccessDeniedError(f"{name}: {cause}", status)
        if is_plain:
            return error
        cause = f"the tag is there but did not answer; its chip may lack the command, or {_CLOSER}"
        return NoTagError(f"{name}: {cause}", status)

    async def _answers(self, password: int | None) -> bool:
        target = access.addressee(self.select or ANY_TAG, password)
        try:
            await self._link.send(access.READ(bank=Bank.EPC, address=1, words=1, **target))
        except CommandError as error:
            return isinstance(error, TagError)
        return True


def open_reads(link: NurLink) -> identify.Read:
    """Return a function that reads without a password, inside an operation."""

    async def read(bank: Bank, address: int, words: int, tag: TagSelector) -> bytes:
        return await Addressee(link, gen2.selection(tag), None).read(bank, address, words)

    return read


async def find(link: NurLink, tag: TagSelector) -> Select | None:
    """Find the mask for `tag`, and keep the operation to a read's antenna if the tag is there."""
    if not isinstance(tag, TagRead):
        select = gen2.selection(tag)
        if not select or select is tag or select.bits <= most_mask_bits(link):
            return select
        tag = TagRead(select.mask)  # an EPC that no mask can hold is found as a read's is
    read = open_reads(link)

    async def find_pc() -> bytes:
        pc = tag.pc
        if pc is None:
            counter = TagCounter(link)
            await counter.disable_report_filters()
            seen = await counter.inventory(Select(Bank.EPC, gen2.EPC_BIT_ADDRESS, tag.epc))
            pc = next((other.pc for other in seen if other.epc == tag.epc), None)
        if pc is None:
            raise status_error("read", Status.SELECT_FAILED)
        return pc.to_bytes(2)

    def look() -> Awaitable[Select]:
        return identify.selection_for_read(tag, read, find_pc, most_mask_bits(link))

    antennas = link.antennas_in_use
    if len(antennas) > 1 and tag.antenna in antennas:
        await link.override_setup({"selected_antenna": tag.antenna})
        with contextlib.suppress(NoTagError):
            select = await look()
            await read(Bank.EPC, 1, 1, select)
            return select
        await link.override_setup({"selected_antenna": -1})
    return await look()


def check_addressee(link: NurLink, tag: TagSelector, password: Password | None) -> Fields:
    """Refuse what cannot be sent, so that no stream is paused for it."""
    require_addresses(link, tag)
    return access.addressee(tag, password)


@contextlib.asynccontextmanager
async def addressing(
    link: NurLink, tag: TagSelector, password: Password | None, address: int = 0, words: int = 0
) -> AsyncIterator[Addressee]:
    """Open an operation on one tag, which may reach `words` words from `address`."""
    secret = check_addressee(link, tag, password)["password"]
    require_words(link, address, words)
    async with link.operation():
        yield Addressee(link, await find(link, tag), secret)


async def call(
    link: NurLink,
    command: Command[T],
    tag: TagSelector,
    password: Password | None,
    /,
    **fields: Any,
) -> T:
    """Send one command to one tag, as a whole operation."""
    command(**fields, **check_addressee(link, tag, password))
    place = fields.get("address", 0), fields.get("words", 0)
    async with addressing(link, tag, password, *place) as addressee:
        return await addressee.send(command, **fields)


class NurAccess:
    def __init__(self, link: NurLink) -> None:
        self._link = link

    @property
    def most_mask_bits(self) -> int:
        return most_mask_bits(self._link)

    async def read(
        self, bank: Bank, address: int, words: int, tag: TagSelector, password: Password | None
    ) -> bytes:
        async with addressing(self._link, tag, password, address, words) as addressee:
            return await addressee.read(bank, address, words)

    async def write(
        self, bank: Bank, address: int, data: bytes, tag: TagSelector, password: Password | None
    ) -> None:
        async with addressing(self._link, tag, password, address, len(data) // 2) as addressee:
            await addressee.write(access.WRITE, address, data, access.MAX_WRITE_WORDS, bank=bank)

    async def write_epc(self, epc: bytes, tag: TagSelector, password: Password | None) -> None:
        async with addressing(self._link, tag, password) as addressee:
            data = gen2.pc_for_new_epc(await addressee.read(Bank.EPC, 1, 1), epc) + epc
            await addressee.write(access.WRITE, 1, data, access.MAX_WRITE_WORDS, bank=Bank.EPC)

    async def lock(
        self, areas: LockArea, state: LockState, tag: TagSelector, password: Password | None
    ) -> None:
        await call(self._link, access.LOCK, tag, password, **gen2.lock_words(areas, state))

    async def kill(self, tag: TagSelector, password: Password) -> None:
        await call(self._link, access.KILL, tag, gen2.kill_password_value(password))

    async def count(self, tag: TagSelector) -> int:
        link = self._link
        check_addressee(link, tag, None)
        async with link.operation():
            counter = TagCounter(link)
            await counter.disable_report_filters()
            try:
                return await counter.count(await find(link, tag), open_reads(link))
            except NoTagError:
                return 0
