"""EPC Gen2 values that every layer and all reader families share."""

import functools
import sys
from binascii import crc_hqx
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, IntFlag
from typing import Any, Final, Literal, NamedTuple, TypeAlias

from nur_async import _checks as check

PC_BIT_ADDRESS = 16
EPC_BIT_ADDRESS = 32  # after the stored CRC and the PC word
MAX_EPC_WORDS = 31
MAX_ACCESS_WORDS = 65_536
KILL_PASSWORD_ADDRESS = 0
ACCESS_PASSWORD_ADDRESS = 2
PC_HAS_XPC = 0x0200
PC_ISO_TOGGLE = 0x0100
XPC_HAS_SECOND_WORD = 0x8000
TID_WORDS = 6
"""This much of a TID holds the chip's model and, on nearly every chip, its whole serial number."""

_PC_LENGTH_SHIFT = 11
_PC_AFI = 0x00FF
_TID_SERIAL_ADDRESS = 3

_PASSWORD_WORDS = 4
_WRAPPING_ADDRESS = 256  # a reader may drop the upper bits of an address, and so reach word 0


class Bank(IntEnum):
    """A tag's four memory banks."""

    RESERVED = 0
    EPC = 1
    TID = 2
    USER = 3


class Target(check.OpenEnum):
    """Which side of a session's inventoried flag takes part in an inventory."""

    A = 0
    B = 1
    AB = 2


class SelectState(IntEnum):
    """Which value of the SL flag takes part in an inventory."""

    ALL = 0
    NOT_SL = 2
    SL = 3


class FilterTarget(IntEnum):
    """The flag that a `Filter` changes."""

    S0 = 0
    S1 = 1
    S2 = 2
    S3 = 3
    SL = 4


class FilterAction(IntEnum):
    """What a `Filter` does to matching tags, then to the others.

    To set a flag is to assert SL, or to put a session's flag to A.
    """

    SET_CLEAR = 0
    SET_KEEP = 1
    KEEP_CLEAR = 2
    TOGGLE_KEEP = 3
    CLEAR_SET = 4
    CLEAR_KEEP = 5
    KEEP_SET = 6
    KEEP_TOGGLE = 7


class LockArea(IntFlag):
    """What `lock` protects. Combine areas with `|`."""

    USER = 1
    TID = 2
    EPC = 4
    ACCESS_PASSWORD = 8
    KILL_PASSWORD = 16


class LockState(IntEnum):
    """`SECURED` memory needs the access password. The two permanent states cannot be undone."""

    OPEN = 0
    """Anyone may write the area."""
    PERMANENTLY_OPEN = 1
    """Open, and can never be locked."""
    SECURED = 2
    """Writing needs the access password, and so does reading if the area is a password."""
    PERMANENTLY_LOCKED = 3
    """Can never be written again."""


# An argument may give a member by its name. Any letter case works; these are the checked spellings.
BankLike: TypeAlias = (
    Bank | Literal["reserved", "epc", "tid", "user", "RESERVED", "EPC", "TID", "USER"]
)
TargetLike: TypeAlias = Target | Literal["a", "b", "ab", "A", "B", "AB"]
SelectStateLike: TypeAlias = SelectState | Literal["all", "not_sl", "sl"]
FilterTargetLike: TypeAlias = FilterTarget | Literal["s0", "s1", "s2", "s3", "sl"]
FilterActionLike: TypeAlias = (
    FilterAction
    | Literal["set_clear", "set_keep", "keep_clear", "toggle_keep"]
    | Literal["clear_set", "clear_keep", "keep_set", "keep_toggle"]
)
LockStateLike: TypeAlias = (
    LockState | Literal["open", "permanently_open", "secured", "permanently_locked"]
)
LockAreasLike: TypeAlias = LockArea | str | Sequence[LockArea | str]
"""Flags, a list of names, or names joined by commas."""


def _selectable(bank: object) -> Bank:
    chosen = check.member("bank", bank, Bank)
    if chosen is Bank.RESERVED:
        raise ValueError("bank must be epc, tid or user here: Gen2 cannot select by a password")
    return chosen


@dataclass(frozen=True, init=False, repr=False)
class Select:
    """The tags whose `bank` holds the first `bits` bits of `mask` at `bit_address`.

    The EPC starts at bit 32 of its bank. `invert` picks all other tags instead.

    An empty mask matches every tag. It is for a `Filter`, with which some sensor tags are told to
    measure, and is refused as `tag=`.
    """

    bank: Bank
    bit_address: int
    mask: bytes
    bits: int
    invert: bool

    def __init__(
        self,
        bank: BankLike,
        bit_address: int,
        mask: bytes | str,
        *,
        bits: int | None = None,
        invert: bool = False,
    ) -> None:
        mask, bits = check.bit_data("mask", mask, bits, may_be_empty=True)
        vars(self).update(
            bank=_selectable(bank),
            bit_address=check.whole("bit_address", bit_address, 0, 2**64 - 1),
            mask=mask,
            bits=bits,
            invert=bool(invert),
        )

    def __repr__(self) -> str:
        return (
            f"Select(Bank.{self.bank.name}, {self.bit_address}, {self.mask.hex().upper()!r}, "
            f"bits={self.bits}, invert={self.invert})"
        )


@dataclass(frozen=True, init=False)
class Filter:
    """One Gen2 Select command, sent before each round of an extended inventory."""

    select: Select
    action: FilterAction = FilterAction.SET_CLEAR
    target: FilterTarget = FilterTarget.SL

    def __init__(
        self,
        select: Select,
        action: FilterActionLike = FilterAction.SET_CLEAR,
        target: FilterTargetLike = FilterTarget.SL,
    ) -> None:
        if not isinstance(select, Select):
            raise ValueError(f"select must be a Select, not {type(select).__name__}")
        vars(self).update(
            select=select,
            action=check.member("action", action, FilterAction),
            target=check.member("target", target, FilterTarget),
        )


@dataclass(frozen=True, init=False)
class InventoryRead:
    """Memory to read from each tag as it is inventoried. It arrives as `TagRead.data`.

    With `data_only` the reader leaves out the EPC, and `TagRead.epc` is empty. The reader judges
    `words`: NUR modules take up to 32, and NUR2 and NUR3 take 0 for the rest of the bank.
    """

    bank: Bank
    address: int
    words: int
    data_only: bool = False

    def __init__(self, bank: BankLike, address: int, words: int, data_only: bool = False) -> None:
        vars(self).update(
            bank=check.member("bank", bank, Bank),
            address=check.whole("address", address, 0, 2**32 - 1),
            words=check.whole("words", words, 0, 255),
            data_only=data_only,
        )


def password_bytes(address: int) -> int:
    """Return how many leading bytes of data at a word of the reserved bank may be passwords."""
    if address >= _WRAPPING_ADDRESS:
        return sys.maxsize
    return 2 * max(_PASSWORD_WORDS - address, 0)


class _ReservedData(bytes):
    """Bytes from the reserved bank, which printing must not give away."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"<{len(self)} bytes of the reserved bank>"

    __str__ = __repr__


class _TidData(bytes):
    """Bytes from the TID bank that include the chip's serial number."""

    address = 0


def _literal(value: object) -> str:
    """Format like `repr`, but with bytes in the hex that labels and the command line show."""
    if isinstance(value, bytes) and value and not isinstance(value, _ReservedData):
        return f"bytes.fromhex({value.hex().upper()!r})"
    return repr(value)


class TagRead(NamedTuple):
    """One sighting of one tag. A field is `None` where the reader reports none.

    Use the fields by name: later releases may add more at the end.
    """

    epc: bytes
    """The EPC without XPC words. Compare it with `bytes.fromhex("3034...")`, not with text."""
    rssi: int | None = None
    """The strength of the answer, in dBm."""
    antenna: int | None = None
    """The antenna that heard the tag, from 0."""
    frequency_khz: int | None = None
    """The frequency on which the tag was heard."""
    pc: int | None = None
    """The PC word. No metraTec reader reports it."""
    data: bytes | None = None
    """What `read=` asked for."""
    received_at: float = 0.0
    """The host's `time.time()` when the report arrived."""
    reader: str | None = None
    """The `name` that the reader was opened with."""
    scaled_rssi: int | None = None
    """The strength on a scale from 0 to 100."""
    timestamp_ms: int | None = None
    """The reader's time since the start of this inventory."""
    channel: int | None = None
    """The channel on which the tag was heard."""
    xpc: bytes | None = None
    """The one or two XPC words, in tag order."""
    phase_deg: float | None = None
    """The answer's phase. When turned on, it takes the place of `timestamp_ms`."""
    link_frequency_hz: int | None = None
    """The rate at which the tag answered. When turned on, it takes the place of `frequency_khz`."""
    seen_at: float = 0.0
    """The host's `time.time()` when the tag answered, by `timestamp_ms`; else `received_at`."""

    def __repr__(self) -> str:
        shown = (
            f"{name}={_literal(value)}"
            for name, value in zip(self._fields, self, strict=True)
            if value is not None and (name != "seen_at" or value != self.received_at)
        )
        return f"TagRead({', '.join(shown)})"


_new_read, _replace_in_read = TagRead.__new__, TagRead._replace


@functools.wraps(_new_read)
def _new_read_with_time(kind: type[TagRead], *fields: Any, **named: Any) -> TagRead:
    read = _new_read(kind, *fields, **named)
    return read if read.seen_at else tuple.__new__(kind, (*read[:-1], read.received_at))


@functools.wraps(_replace_in_read)
def _replace_with_time(read: TagRead, /, **changes: Any) -> TagRead:
    if "received_at" in changes:
        changes.setdefault("seen_at", changes["received_at"])
    return _replace_in_read(read, **changes)


# A program that gives a read only its `received_at` means `seen_at` too. A named tuple's body
# cannot define these two.
TagRead.__new__ = _new_read_with_time  # type: ignore[assignment,method-assign]
TagRead._replace = _replace_with_time  # type: ignore[assignment,method-assign]


class Batch(NamedTuple):
    """The reads of one notification, with the statistics of its inventory."""

    tags: list[TagRead]
    """The reads."""
    rounds: int | None = None
    """How many rounds a NUR reader ran for this report."""
    collisions: int | None = None
    """How often several tags answered a NUR reader at once."""
    q: int | None = None
    """A NUR reader's Q for that inventory."""
    stopped: bool = False
    """The reader ended its run here. A stream starts the next one by itself."""
    reader: str | None = None
    """The `name` that the reader was opened with."""
    watched: float = 0.0
    """Seconds that the stream's radio is known to have been on, up to this batch.

    A stall of the process or a hang of the reader adds one usual round. But a reader that hangs
    three times within 16 rounds looks like one with a slow antenna, so its third hang counts in
    full.
    """
    interrupted: bool = False
    """It is empty, and says that a command or a pause made the antennas start over in any order."""
    removed: bool = False
    """The reader has been removed from its fleet, so this empty batch is its last.

    It comes only with a `heartbeat`.
    """


class AnyTag(Enum):
    """The type of `ANY_TAG`."""

    ANY_TAG = "ANY_TAG"

    def __repr__(self) -> str:
        return self.name


ANY_TAG: Final = AnyTag.ANY_TAG
"""As `tag=`: whichever tag answers a NUR reader, and every tag that answers a metraTec one."""

TagSelector: TypeAlias = TagRead | Select | AnyTag | bytes | str
"""Which tag is meant: a read of it, a `Select`, its EPC as bytes or hex, or `ANY_TAG`."""
Password: TypeAlias = int | bytes | str
"""A tag's 32-bit password, as a number, 4 bytes or 8 hex digits."""
ReadOption: TypeAlias = InventoryRead | tuple[BankLike, int, int]


def with_origin(tags: list[TagRead], read: InventoryRead | None) -> list[TagRead]:
    """Mark the `data` of each read as a TID or a secret, if `read` made it one.

    The data still equals plain bytes. A TID then names its tag, and a secret stays out of reprs.
    """
    if read is None:
        return tags
    if read.bank is Bank.RESERVED:
        return [tag._replace(data=_ReservedData(tag.data)) if tag.data else tag for tag in tags]
    if read.bank is Bank.TID and read.address <= _TID_SERIAL_ADDRESS:
        return [_with_tid(tag, read.address) for tag in tags]
    return tags


def _with_tid(tag: TagRead, address: int) -> TagRead:
    if not tag.data or address + len(tag.data) // 2 < TID_WORDS:
        return tag
    tid = _TidData(tag.data)
    if address:
        tid.address = address
    return tag._replace(data=tid)


def tid_selection(tid: bytes, address: int = 0) -> Select:
    """Return the mask for TID words from `address`, cut to a length that every reader takes."""
    return Select(Bank.TID, 16 * address, tid[:24])


def exact_selection(pc: bytes, epc: bytes) -> Select:
    """Return the mask for `epc` and no longer one, by including the PC word with its length."""
    return Select(Bank.EPC, PC_BIT_ADDRESS, with_epc_length(pc, epc) + epc)


def selection(tag: TagSelector) -> Select | None:
    """Return the mask for a `tag=` argument, or `None` for any tag.

    For a `TagRead` without a TID this is the start of the EPC. To keep longer EPCs out takes the
    tag's present PC word, which the client asks the tag for.
    """
    if tag is ANY_TAG:
        return None
    if isinstance(tag, Select):
        if tag.invert:
            raise ValueError("tag must not be an inverted Select: only inventories can invert")
        if not tag.bits:
            raise ValueError("tag must not have an empty mask; ANY_TAG addresses any tag")
        return tag
    if isinstance(tag, TagRead) and isinstance(tag.data, _TidData):
        return tid_selection(tag.data, tag.data.address)
    if isinstance(tag, TagRead) and not tag.epc and tag.received_at:  # no placeholder
        return Select(Bank.EPC, EPC_BIT_ADDRESS - 16, b"\0", bits=5)  # a length of 0 in the PC word
    epc = tag.epc if isinstance(tag, TagRead) else check.octets("tag", tag)
    if not 1 <= len(epc) <= 2 * MAX_EPC_WORDS:
        raise ValueError(
            f"tag must be an EPC of 1 to 62 bytes, not {len(epc)}; "
            "a tag with an empty EPC is named by a read of it"
        )
    return Select(Bank.EPC, EPC_BIT_ADDRESS, epc)


def password_value(password: Password, name: str = "password") -> int:
    """Parse a 32-bit password: a number, 4 bytes or 8 hex digits. Errors never quote it."""
    password = check.native(password)
    if isinstance(password, int):
        if 0 <= password < 2**32 and not isinstance(password, bool):
            return password
    elif len(data := check.octets(name, password)) == 4:
        return int.from_bytes(data)
    raise ValueError(f"{name} must be 32 bits: 0 to 0xFFFFFFFF, 4 bytes or 8 hex digits")


def kill_password_value(password: Password) -> int:
    if value := password_value(password):
        return value
    raise ValueError("password must not be zero: a tag cannot be killed until it has one")


def read_option(read: ReadOption | None) -> InventoryRead | None:
    if read is None or isinstance(read, InventoryRead):
        return read
    if isinstance(read, tuple) and len(read) == 3:
        return InventoryRead(*read)
    raise ValueError(f"read must be an InventoryRead or (bank, address, words), not {read!r}")


def lock_areas(areas: LockAreasLike) -> LockArea:
    # A Bank's number would silently name a different area.
    if isinstance(areas, Bank) or not (chosen := check.flags("areas", areas, LockArea, 5)):
        raise ValueError(f"areas must be one or more LockArea flags, not {areas!r}")
    return chosen


def lock_words(areas: LockArea, state: LockState) -> dict[str, int]:
    """Return the `mask` and `action` of a Lock: two bits an area, in the order of `LockArea`."""
    shifts = [2 * index for index, area in enumerate(LockArea) if area in areas]
    return {"mask": sum(3 << at for at in shifts), "action": sum(state << at for at in shifts)}


def with_epc_length(pc: bytes, epc: bytes) -> bytes:
    """Return the PC word with its length bits set for `epc` and its other bits kept."""
    other_bits = int.from_bytes(pc) & (1 << _PC_LENGTH_SHIFT) - 1
    return (len(epc) // 2 << _PC_LENGTH_SHIFT | other_bits).to_bytes(2)


def stored_crc(pc: bytes, epc: bytes) -> bytes:
    """Return the first word of the EPC bank, which a tag works out from the others."""
    return (crc_hqx(pc + epc, 0xFFFF) ^ 0xFFFF).to_bytes(2)


def epc_words(pc: bytes) -> int:
    """Return the EPC's length according to a stored PC word."""
    return int.from_bytes(pc) >> _PC_LENGTH_SHIFT


def pc_for_new_epc(pc: bytes, epc: bytes) -> bytes:
    """Return the PC word to write with `epc`. A GS1 EPC has no meaning under the ISO toggle."""
    word = int.from_bytes(with_epc_length(pc, epc))
    if word & PC_ISO_TOGGLE:
        from nur_async._tds.schemes import is_gs1_epc  # here, to keep start-up short

        if is_gs1_epc(epc):
            word &= ~(PC_ISO_TOGGLE | _PC_AFI)
    return word.to_bytes(2)
