"""One simulated Gen2 tag."""

import hashlib
import math
from binascii import crc_hqx

from nur_async import _checks as check
from nur_async.errors import TagErrorCode
from nur_async.gen2 import (
    MAX_EPC_WORDS,
    PC_HAS_XPC,
    Bank,
    FilterTarget,
    LockArea,
    LockState,
    Password,
    Select,
    password_value,
    with_epc_length,
)

BLOCK_WORDS = 4
"""The size of a permalock block. Each chip has its own."""
_TID_HEADER = bytes.fromhex("E28011052000")
# How long a session's flag stays at B. S0 lasts only while the field is on.
_PERSISTENCE = (0.0, 2.0, 60.0, 60.0)
_AREAS = {Bank.EPC: LockArea.EPC, Bank.TID: LockArea.TID, Bank.USER: LockArea.USER}
_PERMANENT = (LockState.PERMANENTLY_OPEN, LockState.PERMANENTLY_LOCKED)


class TagFault(Exception):
    """The tag answered with an error code, after taking `written` words."""

    def __init__(self, code: TagErrorCode, written: int = 0) -> None:
        super().__init__(code.name)
        self.code, self.written = code, written


class WrongPassword(Exception):
    """The tag stayed silent, as it does for a wrong password."""


class SimTag:
    """A tag in front of `antenna` that answers from `min_power_dbm` up. Writing needs 3 dB more.

    A test may read and change every attribute that has no leading underscore.
    """

    def __init__(
        self,
        epc: bytes | str,
        *,
        tid: bytes | str | None = None,
        user: bytes | str = bytes(64),
        antenna: int = 0,
        min_power_dbm: float = 0.0,
        access_password: Password = 0,
        kill_password: Password = 0,
        xpc: bytes | str = b"",
    ) -> None:
        epc = check.word_data("epc", epc, MAX_EPC_WORDS, least=0)
        passwords = password_value(kill_password) << 32 | password_value(access_password)
        made_up_tid = _TID_HEADER + hashlib.sha256(epc).digest()[:6]
        self.memory = {
            Bank.RESERVED: bytearray(passwords.to_bytes(8)),
            Bank.EPC: bytearray(bytes(2) + with_epc_length(b"", epc) + epc.ljust(62, b"\0")),
            Bank.TID: bytearray(made_up_tid if tid is None else check.word_data("tid", tid, 255)),
            Bank.USER: bytearray(check.word_data("user", user, 2**20, least=0)),
        }
        self.antenna = antenna
        self.min_power_dbm = min_power_dbm
        self.xpc = check.word_data("xpc", xpc, 2, least=0)
        self.locks = dict.fromkeys(LockArea, LockState.OPEN)
        self.locks[LockArea.TID] = LockState.PERMANENTLY_LOCKED
        self.permalocked_blocks: set[int] = set()
        self.killed = False
        self.eas = False
        self.read_protected = False
        self.short_range = False
        self.public = False
        self._shown_words: dict[Bank, int] = {}
        self._response_buffer = b""
        self._sl = False
        self._b_until = [-math.inf] * 4
        self._update_crc()

    @property
    def epc(self) -> bytes:
        bank = self.memory[Bank.EPC]
        return bytes(bank[4 : 4 + 2 * (bank[2] >> 3)])

    @property
    def pc(self) -> int:
        """The PC word as the tag sends it, which counts XPC words in its length."""
        stored = int.from_bytes(self.memory[Bank.EPC][2:4]) & ~PC_HAS_XPC
        return (stored + (len(self.xpc) << 10) & 0xFFFF) | PC_HAS_XPC if self.xpc else stored

    @property
    def tid(self) -> bytes:
        return bytes(self.memory[Bank.TID])

    @property
    def user(self) -> bytes:
        return bytes(self.memory[Bank.USER])

    @property
    def kill_password(self) -> int:
        return int.from_bytes(self.memory[Bank.RESERVED][:4])

    @property
    def access_password(self) -> int:
        return int.from_bytes(self.memory[Bank.RESERVED][4:])

    def __repr__(self) -> str:
        return f"SimTag({self.epc.hex().upper()!r}, antenna={self.antenna})"

    def _update_crc(self) -> None:
        bank = self.memory[Bank.EPC]
        bank[:2] = (crc_hqx(bytes(bank[2:4]) + self.epc, 0xFFFF) ^ 0xFFFF).to_bytes(2)

    def _matches(self, select: Select) -> bool:
        memory = self.memory[select.bank]
        spare = 8 * len(memory) - select.bit_address - select.bits
        wanted = int.from_bytes(select.mask) >> -select.bits % 8
        found = spare >= 0 and int.from_bytes(memory) >> spare & (1 << select.bits) - 1 == wanted
        return found != select.invert

    def _flag(self, flag: int, now: float) -> bool:
        """Whether SL is asserted, or a session's flag is at A."""
        return self._sl if flag == FilterTarget.SL else now >= self._b_until[flag]

    def _set_flag(self, flag: int, value: bool, now: float) -> None:
        if flag == FilterTarget.SL:
            self._sl = value
        else:
            self._b_until[flag] = -math.inf if value else now + (_PERSISTENCE[flag] or math.inf)


class Access:
    """A tag that a reader has singled out, in the open or the secured state."""

    def __init__(self, tag: SimTag, password: int | None, spare_db: float) -> None:
        if password is not None and password != tag.access_password:
            raise WrongPassword
        self.tag = tag
        self.secured = password is not None or not tag.access_password
        self._can_write = spare_db >= 3

    def read(self, bank: Bank, address: int, words: int) -> bytes:
        """`words` words, or with 0 all that follow `address`."""
        memory = self.tag.memory[bank]
        size = len(memory) // 2
        if not self.secured:
            size = min(size, self.tag._shown_words.get(bank, size))
        if not words and bank is Bank.EPC:
            size = 2 + len(self.tag.epc) // 2
        end = address + words if words else size
        if not address < end <= size:
            raise TagFault(TagErrorCode.MEMORY_OVERRUN)
        if bank is Bank.RESERVED and any(self._locked(bank, at) for at in range(address, end)):
            raise TagFault(TagErrorCode.MEMORY_LOCKED)
        data = bytes(memory[2 * address : 2 * end])
        return bytes(len(data)) if self.tag.read_protected else data

    def write(self, bank: Bank, address: int, data: bytes) -> None:
        memory = self.tag.memory[bank]
        try:
            for done in range(len(data) // 2):
                at = address + done
                if 2 * at >= len(memory):
                    raise TagFault(TagErrorCode.MEMORY_OVERRUN, done)
                blocked = bank is Bank.USER and at // BLOCK_WORDS in self.tag.permalocked_blocks
                if blocked or self._locked(bank, at):
                    raise TagFault(TagErrorCode.MEMORY_LOCKED, done)
                if not self._can_write:
                    raise TagFault(TagErrorCode.LOW_POWER, done)
                memory[2 * at : 2 * at + 2] = data[2 * done : 2 * done + 2]
        finally:
            self.tag._update_crc()

    def lock(self, mask: int, action: int) -> None:
        self.require_secured()
        wanted = {}
        for index, (area, state) in enumerate(self.tag.locks.items()):
            chosen = mask >> 2 * index & 3
            wanted[area] = LockState(state & ~chosen | action >> 2 * index & chosen)
            if state in _PERMANENT and wanted[area] != state:
                raise TagFault(TagErrorCode.MEMORY_LOCKED)
        self.tag.locks.update(wanted)

    def permalock(self, blocks: set[int]) -> None:
        self.require_secured()
        if any(2 * BLOCK_WORDS * block >= len(self.tag.user) for block in blocks):
            raise TagFault(TagErrorCode.MEMORY_OVERRUN)
        self.tag.permalocked_blocks |= blocks

    def kill(self, password: int) -> None:
        if not self.tag.kill_password:
            raise TagFault(TagErrorCode.OTHER)
        if password != self.tag.kill_password:
            raise WrongPassword
        self.tag.killed = True

    def exchange(self, bits: bytes) -> bytes:
        """Answer a command given as raw bits. Only Gen2's Read, with a short address, is known."""
        word = int.from_bytes(bits[:4].ljust(4, b"\0"))
        if word >> 24 != 0xC2 or word >> 21 & 1:
            raise TagFault(TagErrorCode.UNSUPPORTED)
        return self.read(Bank(word >> 22 & 3), word >> 14 & 0x7F, word >> 6 & 0xFF)

    def require_secured(self) -> None:
        if not self.secured:
            raise WrongPassword

    def _locked(self, bank: Bank, address: int) -> bool:
        password = LockArea.KILL_PASSWORD if address < 2 else LockArea.ACCESS_PASSWORD
        state = self.tag.locks[_AREAS.get(bank, password)]
        return state is LockState.PERMANENTLY_LOCKED or (
            state is LockState.SECURED and not self.secured
        )
