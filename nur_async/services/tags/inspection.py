"""Everything that one tag holds."""

from dataclasses import dataclass

from nur_async import gen2
from nur_async._checks import typed
from nur_async.core.reader import Reader
from nur_async.errors import TagError, TagErrorCode
from nur_async.gen2 import ANY_TAG, Bank, Password, Select, TagSelector
from nur_async.services.gs1 import Gs1, decode_epc
from nur_async.services.tags.tid import Chip, decode_tid

_SHORTEST_TEXT = 2


@dataclass(frozen=True)
class BankContents:
    """One memory bank, as far as the tag let it be read."""

    words: int | None
    """The size that was found. `None` if the tag refused."""
    data: bytes | None = None
    """Always `None` for the reserved bank, which holds the passwords."""
    text: str | None = None
    """The data, or of the EPC bank the EPC, where that is text with nothing but zeros after it."""
    refusal: str | None = None
    """Why the tag did not let the bank be read."""


@dataclass(frozen=True)
class TagContents:
    """What `inspect_tag` found."""

    epc: bytes
    pc: int
    """As stored in the tag."""
    gs1: Gs1 | None
    afi: int | None
    """The application family, if the PC word says that the identifier follows ISO's rules."""
    chip: Chip | None
    banks: dict[Bank, BankContents]
    access_password: str
    """`zero`, `set`, `locked` (against reading, so perhaps set) or `absent`. Never its value."""
    kill_password: str


@typed
async def inspect_tag(
    reader: Reader, tag: TagSelector = ANY_TAG, *, password: Password | None = None
) -> TagContents:
    """Read all of the one tag that matches.

    Raises `NoTagError`, `SeveralTagsError`, or `AccessDeniedError` for a wrong password. It changes
    no tag, so it can be cancelled freely.
    """
    one = await reader.single_out(tag)
    epc_bank = await reader.read_bank(Bank.EPC, tag=one, password=password)
    pc = int.from_bytes(epc_bank[2:4])
    epc = epc_bank[4 : 4 + 2 * gen2.epc_words(epc_bank[2:4])]
    kill, access = [
        await _password_state(reader, one, address, password)
        for address in (gen2.KILL_PASSWORD_ADDRESS, gen2.ACCESS_PASSWORD_ADDRESS)
    ]
    banks = {
        Bank.RESERVED: BankContents(sum(2 for state in (kill, access) if state != "absent")),
        Bank.EPC: BankContents(len(epc_bank) // 2, epc_bank, _as_text(epc)),
        Bank.TID: await _contents(reader, one, Bank.TID, password),
        Bank.USER: await _contents(reader, one, Bank.USER, password),
    }
    return TagContents(
        epc=epc,
        pc=pc,
        gs1=decode_epc(epc, pc=pc),
        afi=pc & 0xFF if pc & gen2.PC_ISO_TOGGLE else None,
        chip=decode_tid(banks[Bank.TID].data or b""),
        banks=banks,
        access_password=access,
        kill_password=kill,
    )


async def _contents(
    reader: Reader, tag: Select, bank: Bank, password: Password | None
) -> BankContents:
    try:
        data = await reader.read_bank(bank, tag=tag, password=password)
    except TagError as error:
        return BankContents(None, refusal=str(error))
    return BankContents(len(data) // 2, data, _as_text(data))


async def _password_state(
    reader: Reader, tag: Select, address: int, password: Password | None
) -> str:
    try:
        value = await reader.read(Bank.RESERVED, address, 2, tag=tag, password=password)
    except TagError as error:
        return "absent" if error.code == TagErrorCode.MEMORY_OVERRUN else "locked"
    return "set" if any(value) else "zero"


def _as_text(data: bytes) -> str | None:
    try:
        text = data.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return None
    is_text = len(text) >= _SHORTEST_TEXT and "".join(text.split()).isprintable()
    return text if is_text else None
