"""One simulated Gen2 tag."""

import hashlib
import itertools
from typing import TypedDict

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.errors import TagErrorCode
from nur_async.gen2 import (
    MAX_EPC_WORDS,
    PC_HAS_XPC,
    Bank,
    LockArea,
    LockState,
    Password,
    password_value,
    stored_crc,
    with_epc_length,
)

BLOCK_WORDS = 4
"""The usual size of a permalock block. Each chip has its own."""
_TID_HEADER = bytes.fromhex("E28011052000")
_made_up_tids = itertools.count()
_AREAS = {Bank.EPC: LockArea.EPC, Bank.TID: LockArea.TID, Bank.USER: LockArea.USER}
_PERMANENT = (LockState.PERMANENTLY_OPEN, LockState.PERMANENTLY_LOCKED)


class TagFault(Exception):
    """The tag answered with an error code, after taking `written` words."""

    def __init__(self, code: TagErrorCode, written: int = 0) -> None:
        super().__init__(code.name)
        self.code, self.written = code, written


class WrongPassword(Exception):
    """The tag stayed silent, as it does for a wrong password."""


class TagOptions(TypedDict, total=False):
    """The keywords of `SimTag`, for the functions that make one."""

    tid: bytes | str | None
    user: bytes | str
    antenna: int
    min_power_dbm: float
    access_password: Password
    kill_password: Password
    xpc: bytes | str
    block_words: int | None


class SimTag:
    """A tag in front of `antenna` that answers from `min_power_dbm` up. Writing needs 3 dB more.

    Without `tid` it gets one that no other tag has. A test may read and change its attributes;
    `epc`, `tid` and the other views of `memory` change with that. Setting an attribute that it
    does not have raises `AttributeError`.

    `user` is the user bank, by default 32 words of zeros. `xpc` gives it XPC words, and
    `block_words` is the size of a permalock block. With a metraTec multiplexer, `antenna` is its
    port.
    """

    __slots__ = (
        "__weakref__",
        "_xpc",
        "antenna",
        "block_words",
        "eas",
        "killed",
        "locks",
        "memory",
        "min_power_dbm",
        "permalocked_blocks",
        "public",
        "read_protected",
        "response_buffer",
        "short_range",
        "shown_words",
    )

    @typed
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
        block_words: int | None = None,
    ) -> None:
        epc = check.word_data("epc", epc, MAX_EPC_WORDS, least=0)
        passwords = password_value(kill_password, "kill_password") << 32
        passwords |= password_value(access_password, "access_password")
        if tid is None:
            tid = made_up_tid(next(_made_up_tids).to_bytes(8))
        self.memory = {
            Bank.RESERVED: bytearray(passwords.to_bytes(8)),
            Bank.EPC: bytearray(bytes(2) + with_epc_length(b"", epc) + epc.ljust(62, b"\0")),
            Bank.TID: bytearray(check.word_data("tid", tid, 255)),
            Bank.USER: bytearray(check.word_data("user", user, 2**20, least=0)),
        }
        """The bytes of each bank."""
        self.antenna = antenna
        """The antenna in front of which it lies."""
        self.min_power_dbm = min_power_dbm
        """The least power at which it answers."""
        self.xpc = xpc
        self.locks = dict.fromkeys(LockArea, LockState.OPEN)
        """The state of each area."""
        self.locks[LockArea.TID] = LockState.PERMANENTLY_LOCKED
        block_words = BLOCK_WORDS if block_words is None else block_words
        """The size of a permalock block in user memory, by default 4."""
        self.block_words = check.whole("block_words", block_words, 1, 2**16)
        """The size of a permalock block in user memory."""
        self.permalocked_blocks: set[int] = set()
        """The blocks of user memory that are locked for ever."""
        self.killed = False
        """Whether it is silent for ever."""
        self.eas = False
        """Whether its theft alarm is armed."""
        self.read_protected = False
        """Whether NXP's read protection is on."""
        self.short_range = False
        """Whether Monza QT's short range is on."""
        self.public = False
        """Whether it has Monza QT's public profile."""
        self.shown_words: dict[Bank, int] = {}
        """For each bank that is untraceable, how much shows without the password."""
        self.response_buffer = b""
        """What `gen2v2.read_buffer` reads."""

    @property
    def xpc(self) -> bytes:
        """The XPC words. The stored PC word says whether there are any."""
        return self._xpc

    @xpc.setter
    def xpc(self, words: bytes | str) -> None:
        self._xpc = check.word_data("xpc", words, 2, least=0)
        bank = self.memory[Bank.EPC]
        pc = int.from_bytes(bank[2:4]) & ~PC_HAS_XPC
        bank[2:4] = (pc | PC_HAS_XPC if self._xpc else pc).to_bytes(2)
        _update_crc(self)

    @property
    def epc(self) -> bytes:
        """The EPC, as long as the PC word says."""
        bank = self.memory[Bank.EPC]
        return bytes(bank[4 : 4 + 2 * (bank[2] >> 3)])

    @property
    def pc(self) -> int:
        """The PC word as the tag sends it, which counts XPC words in its length."""
        stored = int.from_bytes(self.memory[Bank.EPC][2:4]) & ~PC_HAS_XPC
        return (stored + (len(self.xpc) << 10) & 0xFFFF) | PC_HAS_XPC if self.xpc else stored

    @property
    def tid(self) -> bytes:
        """The TID bank."""
        return bytes(self.memory[Bank.TID])

    @property
    def user(self) -> bytes:
        """The user bank."""
        return bytes(self.memory[Bank.USER])

    @property
    def kill_password(self) -> int:
        """The kill password in the reserved bank; 0 is none."""
        return int.from_bytes(self.memory[Bank.RESERVED][:4])

    @property
    def access_password(self) -> int:
        """The access password in the reserved bank; 0 is none."""
        return int.from_bytes(self.memory[Bank.RESERVED][4:])

    def __repr__(self) -> str:
        return f"SimTag({self.epc.hex().upper()!r}, antenna={self.antenna})"


def made_up_tid(seed: bytes) -> bytes:
    """Return a Monza 4QT's TID, with a serial number that follows from `seed`."""
    return _TID_HEADER + hashlib.sha256(seed).digest()[:6]


def _update_crc(tag: SimTag) -> None:
    bank = tag.memory[Bank.EPC]
    bank[:2] = stored_crc(bytes(bank[2:4]), tag.epc)


class Access:
    """A tag that a reader has singled out, in the open or the secured state."""

    def __init__(self, tag: SimTag, password: int | None, spare_db: float) -> None:
        if password is not None and password != tag.access_password:
            raise WrongPassword
        self.tag = tag
        self.secured = password is not None or not tag.access_password
        self._can_write = spare_db >= 3

    def read(self, bank: Bank, address: int, words: int) -> bytes:
        """Read `words` words, or with 0 all that follow `address`."""
        memory = self.tag.memory[bank]
        size = len(memory) // 2
        if not self.secured:
            size = min(size, self.tag.shown_words.get(bank, size))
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
                block = at // self.tag.block_words
                blocked = bank is Bank.USER and block in self.tag.permalocked_blocks
                if blocked or self._locked(bank, at):
                    raise TagFault(TagErrorCode.MEMORY_LOCKED, done)
                if not self._can_write:
                    raise TagFault(TagErrorCode.LOW_POWER, done)
                memory[2 * at : 2 * at + 2] = data[2 * done : 2 * done + 2]
        finally:
            _update_crc(self.tag)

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
        if any(2 * self.tag.block_words * block >= len(self.tag.user) for block in blocks):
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
