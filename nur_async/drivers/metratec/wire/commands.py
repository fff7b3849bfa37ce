"""Building instructions. Only checked numbers, hex and fixed words get into a line."""

import re
from dataclasses import dataclass, replace
from enum import Enum, StrEnum, auto

from nur_async import _checks as check
from nur_async.drivers.metratec.wire.lines import MAX_COMMAND_BYTES
from nur_async.errors import UnsupportedError
from nur_async.gen2 import Bank, LockArea, LockState, Password, Select, password_value

MAX_MASK_BITS = 248
MAX_READ_WORDS = 56  # under the 120 bytes that one answer may have
MAX_WRITE_WORDS = 24  # what fits the receive buffer beside the longest address and a CRC
LAST_SLOT = 7
_MAX_TEXT = MAX_COMMAND_BYTES - len(" FFFF\r")

BANKS = {Bank.RESERVED: "RES", Bank.EPC: "EPC", Bank.TID: "TID", Bank.USER: "USR"}
AREAS = {
    LockArea.USER: "USR",
    LockArea.TID: "TID",
    LockArea.EPC: "EPC",
    LockArea.ACCESS_PASSWORD: "ACP",
    LockArea.KILL_PASSWORD: "KLP",
}

# The reserved bank, unless the address is one of 4 to FF, which lie past the passwords.
_PASSWORD_WORDS = r"RES(?! +0*(?:[4-9A-F]|[1-9A-F][0-9A-F]) +\S)"
_SECRET_ARGUMENT = re.compile(
    rf"(SET +(?:ACP|APS|KLP|KPS) +|WDT +(?:SSL +)?(?:ACP|KLP|{_PASSWORD_WORDS} +\S+) +)"
    r"(?!OFF\b)\S+|(DRC +).*",
    re.IGNORECASE,
)
_SECRET_REPLY = re.compile(rf"RDT +(SSL +)?({_PASSWORD_WORDS}|ACP|KLP|KPL)|DRC|RSC", re.IGNORECASE)
MASKED = "********"
_EPC_WRITE = re.compile(r"WDT +(SSL +)?(EPC|LEN)\b", re.IGNORECASE)
_TRANSMITTING = re.compile(r" *(INV|RDT|WDT|LCK|KIL|DRC|RRP|SRI +(ON|TIM))\b", re.IGNORECASE)


class Region(StrEnum):
    """The radio rules that a metraTec reader can follow."""

    ETSI = "ETS"
    FCC = "FCC"
    ISR = "ISR"
    EU = "ETS"


class Reply(Enum):
    """The shape of an instruction's answer."""

    LINE = auto()
    BLOCK = auto()
    """Lines up to a line feed."""
    TAGS = auto()
    """Results per tag, then IVF and a line feed."""
    ROUNDS = auto()
    """`TAGS` again and again. The first round is the only acknowledgement."""
    BREAK = auto()
    WAKE = auto()
    REVISION = auto()


@dataclass(frozen=True)
class PasswordSlot:
    """As `password=`: one that is stored in the reader, so that it never crosses the link."""

    slot: int

    def __post_init__(self) -> None:
        check.whole("slot", self.slot, 0, LAST_SLOT)


@dataclass(frozen=True, repr=False)
class Request:
    text: str
    reply: Reply = Reply.LINE
    repeatable: bool = True

    def __post_init__(self) -> None:
        if not (self.text.isascii() and self.text.isprintable() and self.text.strip()):
            raise ValueError("a command must be one line of printable ASCII")
        if len(self.text) > _MAX_TEXT:
            raise ValueError(f"a command must be at most {_MAX_TEXT} characters long")

    @property
    def name(self) -> str:
        """The instruction without its arguments."""
        first, *rest = self.text.split()
        return " ".join([first, *rest[:1]] if first in ("SET", "CFG", "SAP", "SRI") else [first])

    @property
    def changes_epc(self) -> bool:
        return bool(_EPC_WRITE.search(self.text))

    @property
    def transmits(self) -> bool:
        return bool(_TRANSMITTING.match(self.text))

    def __repr__(self) -> str:
        return f"Request({mask_request(self.text)!r})"


def mask_request(line: str) -> str:
    return _SECRET_ARGUMENT.sub(lambda found: (found[1] or found[2]) + MASKED, line)


def returns_secret(line: str) -> bool:
    return bool(_SECRET_REPLY.search(line))


BREAK = Request("BRK", Reply.BREAK)
WAKE = Request("WAK", Reply.WAKE)
REVISION = Request("REV", Reply.REVISION)
STANDBY = Request("STB", repeatable=False)
RESET = Request("RST", repeatable=False)
# A repeat would come in the wrong mode.
CRC_ON, CRC_OFF = Request("CON", repeatable=False), Request("COF", repeatable=False)
END_OF_FRAME_ON, END_OF_FRAME_OFF = Request("EOF"), Request("NEF")
FIELD_ON, FIELD_OFF = Request("SRI ON"), Request("SRI OFF")
USUAL_VERBOSITY = Request("VBL 1")


def on_off(on: bool) -> str:
    return "ON" if on else "OFF"


def switch(instruction: str, on: bool) -> Request:
    return Request(f"{instruction} {on_off(on)}")


def number(instruction: str, name: str, value: int, low: int, high: int) -> Request:
    return Request(f"{instruction} {check.whole(name, value, low, high):d}")


def require_mask(select: Select) -> None:
    """Raise for a selection that no metraTec reader of either protocol can send."""
    if select.invert:
        raise UnsupportedError("metraTec readers cannot invert a selection")
    if not select.bits:
        raise UnsupportedError("metraTec readers cannot send an empty mask")
    if select.bits > MAX_MASK_BITS:
        raise UnsupportedError(
            f"metraTec readers take masks of up to {MAX_MASK_BITS} bits, not {select.bits}; "
            "pass a shorter Select"
        )


def set_mask(select: Select | None) -> Request:
    if select is None:
        return Request("SET MSK OFF")
    require_mask(select)
    start = check.whole("bit_address", select.bit_address, 0, 2**32 - 1)
    length = f" {select.bits:X}" if select.bits % 8 else ""
    return Request(f"SET MSK {BANKS[select.bank]} {select.mask.hex().upper()} {start:X}{length}")


def set_access_password(password: Password | PasswordSlot | None) -> Request:
    if isinstance(password, PasswordSlot):
        return Request(f"SET APL {password.slot}")
    return Request("SET ACP OFF" if password is None else f"SET ACP {password_value(password):08X}")


def set_kill_password(password: Password | PasswordSlot) -> Request:
    if isinstance(password, PasswordSlot):
        return Request(f"SET KPL {password.slot}")
    return Request(f"SET KLP {password_value(password):08X}")


def save_password(instruction: str, slot: int, password: Password) -> Request:
    return Request(f"SET {instruction} {password_value(password):08X} {PasswordSlot(slot).slot}")


def _tag_command(instruction: str, single: bool, *words: str, repeatable: bool = False) -> Request:
    if single:
        instruction += " SSL"
    return Request(" ".join([instruction, *words]), Reply.TAGS, repeatable)


def _place(bank: Bank, address: int) -> tuple[str, str]:
    word = BANKS[check.member("bank", bank, Bank)]
    return word, f"{check.whole('address', address, 0, 2**32 - 1):X}"


def inventory(single: bool = False, only_new: bool = False) -> Request:
    if only_new:  # a repeat would hide the tags that the lost reply held
        return _tag_command("INV", single, "ONT")
    return _tag_command("INV", single, repeatable=True)


def read(bank: Bank, address: int, words: int, single: bool = False) -> Request:
    count = check.whole("words", words, 0, MAX_READ_WORDS)
    return _tag_command("RDT", single, *_place(bank, address), f"{count:X}", repeatable=True)


def write(bank: Bank, address: int, data: bytes | str, single: bool = False) -> Request:
    words = check.word_data("data", data, MAX_WRITE_WORDS)
    return _tag_command("WDT", single, *_place(bank, address), words.hex().upper())


def write_epc_length(words: int, single: bool = False) -> Request:
    return _tag_command("WDT", single, "LEN", f"{check.whole('words', words, 0, 31):X}")


def lock(area: LockArea, state: LockState, single: bool = False) -> Request:
    if area not in AREAS:
        raise ValueError("area must be a single LockArea here")
    return _tag_command("LCK", single, AREAS[area], f"{check.member('state', state, LockState):d}")


def kill(single: bool = False) -> Request:
    return _tag_command("KIL", single)


@dataclass(frozen=True, repr=False)
class DirectCommand:
    """Bits to send to a tag: `data`, then the tag's handle, `more_data` and a CRC, as asked for."""

    data: bytes | str
    bits: int | None = None
    handle: bool = False
    more_data: bytes | str | None = None
    more_bits: int | None = None
    crc: bool = False
    check_header_bit: bool = False


def direct(command: DirectCommand, single: bool = False) -> Request:
    def bit_words(name: str, value: bytes | str, bits: int | None) -> list[str]:
        data, count = check.bit_data(name, value, bits)
        # The guide does not give this length's base; its other bit lengths are hex.
        return [data.hex().upper(), f"{count:X}"]

    words = ["CHB"] if command.check_header_bit else []
    words += bit_words("data", command.data, command.bits)
    if command.handle:
        words.append("H")
    if command.more_data is not None:
        if not command.handle:
            raise ValueError("more_data needs handle=True")
        words += bit_words("more_data", command.more_data, command.more_bits)
    if command.crc:
        words.append("CRC")
    return _tag_command("DRC", single, *words)


def continuous(request: Request, until_found: bool = False) -> Request:
    prefix = "CNR BAR" if until_found else "CNR"
    return replace(request, text=f"{prefix} {request.text}", reply=Reply.ROUNDS, repeatable=False)
