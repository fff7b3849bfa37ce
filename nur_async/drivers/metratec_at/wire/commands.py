"""Building commands. Only checked numbers, hex and fixed words get into a line."""

import re
from dataclasses import dataclass
from typing import TypeAlias

from nur_async.core import USUAL_TIMEOUT
from nur_async.drivers.metratec.wire.commands import require_mask
from nur_async.drivers.metratec_at.wire.lines import MAX_COMMAND_BYTES
from nur_async.errors import UnsupportedError
from nur_async.gen2 import (
    EPC_BIT_ADDRESS,
    PC_BIT_ADDRESS,
    Bank,
    LockArea,
    LockState,
    Select,
)

Values: TypeAlias = tuple[str, ...]
"""A setting's fields, as they stand between the commas."""

MAX_WORDS = 8  # of one read or write
PC_WORD, FIRST_EPC_WORD = 1, 2
OUTPUT_PLACES = 4
MASKED = "********"
MASK = "MSK"
NO_MASK: Values = ("OFF",)

_ONE_ANTENNA_TIMEOUT = 5.0
_BANKS = {Bank.RESERVED: "RES", Bank.EPC: "EPC", Bank.TID: "TID", Bank.USER: "USR"}
_AREAS = {
    LockArea.USER: "USR",
    LockArea.EPC: "EPC",
    LockArea.ACCESS_PASSWORD: "LCK",
    LockArea.KILL_PASSWORD: "KILL",
}
_LOCKS = {LockState.OPEN: "ULCK", LockState.SECURED: "LCK", LockState.PERMANENTLY_LOCKED: "PLCK"}
_INVENTORIES = ("INV", "MINV", "INVR")
_STARTS = ("CINV", "CMINV", "CINVR")
_TAG_COMMANDS = {"READ", "WRT", "LCK", "ULCK", "PLCK", "BLCK", "PWD", "KILL", "TID", "IAS"}
_TAG_COMMANDS |= {"PMACT", "SRACT"}
_NAME = re.compile(r" *(?:AT\+? *)?([A-Z]*)", re.IGNORECASE)
# All that follows is masked, since a slip of the hand can move a password to another field.
_BEFORE_SECRET = re.compile(
    r"(?:LCK|PWD) *= *(?:(?:EPC|USR|TID|LCK|KILL|RES|[01]{5}) *,)?"
    r"|(?:KILL|PMACT|SRACT) *=|WRT *= *RES *,(?: *\d{1,3} *,)?",
    re.IGNORECASE,
)
_SECRET_REPLY = re.compile(r"READ *= *RES", re.IGNORECASE)


@dataclass(frozen=True, repr=False)
class Request:
    text: str
    repeatable: bool = True
    timeout: float = USUAL_TIMEOUT

    def __post_init__(self) -> None:
        if not (self.text.isascii() and self.text.isprintable() and self.text.strip()):
            raise ValueError("a command must be one line of printable ASCII")
        if len(self.text) >= MAX_COMMAND_BYTES:
            raise ValueError(f"a command must be at most {MAX_COMMAND_BYTES - 1} characters long")

    @property
    def name(self) -> str:
        """What the lines of its reply are named: `PWR` for `AT+PWR=9`, and `I` for `ATI`."""
        return name_of(self.text)

    @property
    def title(self) -> str:
        """The command without its arguments."""
        return f"AT+{self.name}" if "+" in self.text else f"AT{self.name}"

    @property
    def has_data(self) -> bool:
        """Whether lines come before its `OK`."""
        return self.text.endswith("?") or self.name in ("I", "TEMP") or self._asks_tags

    @property
    def transmits(self) -> bool:
        return self.starts_stream or self._asks_tags or self.name == "SEL"

    @property
    def starts_stream(self) -> bool:
        return self.name in _STARTS

    @property
    def _asks_tags(self) -> bool:
        return self.name in _INVENTORIES or self.name in _TAG_COMMANDS

    def __repr__(self) -> str:
        return f"Request({mask_request(self.text)!r})"


def name_of(line: str) -> str:
    found = _NAME.match(line)
    assert found
    return found[1].upper()


def mask_request(line: str) -> str:
    """Return a command, or its echo, without any password."""
    found = _BEFORE_SECRET.search(line)
    return line[: found.end()] + MASKED if found else line


def returns_secret(line: str) -> bool:
    return bool(_SECRET_REPLY.search(line))


PING = Request("AT")
IDENTIFY = Request("ATI")
ECHO_OFF = Request("ATE0")
RESET = Request("AT+RST", repeatable=False)
TEMPERATURES = Request("AT+TEMP")
STOP, STOP_MULTI, STOP_REPORTS = Request("AT+BINV"), Request("AT+BMINV"), Request("AT+BINVR")
STOPS = (STOP, STOP_MULTI, STOP_REPORTS)
START, START_MULTI = Request("AT+CINV", repeatable=False), Request("AT+CMINV", repeatable=False)


def query(name: str) -> Request:
    return Request(f"AT+{name}?")


def setting(name: str, values: Values) -> Request:
    # Four fields are a mask in bits, which has a command of its own.
    command = "BMSK" if name == MASK and len(values) == 4 else name
    return Request(f"AT+{command}={','.join(values)}")


def inventory(antennas: int = 1) -> Request:
    """Return the command for one round at each of so many antennas."""
    if antennas == 1:
        return Request("AT+INV", timeout=_ONE_ANTENNA_TIMEOUT)
    return Request("AT+MINV", timeout=_ONE_ANTENNA_TIMEOUT * antennas)


def mask(select: Select | None) -> Values:
    """Return the fields of a mask, in bytes where it can be. Its EPC starts at address 0."""
    if select is None:
        return NO_MASK
    require_mask(select)
    bank, bit = _BANKS[select.bank], select.bit_address
    if select.bank is Bank.EPC and bit >= EPC_BIT_ADDRESS:
        bit -= EPC_BIT_ADDRESS
    elif select.bank is Bank.EPC and bit >= PC_BIT_ADDRESS:
        bank, bit = "PC", bit - PC_BIT_ADDRESS
    elif select.bank is Bank.EPC:
        raise UnsupportedError("metraTec's AT readers cannot select by the CRC of an EPC")
    digits = select.mask.hex().upper()
    if bit % 8 or select.bits % 8:
        return bank, str(bit), digits, str(select.bits)
    return bank, str(bit // 8), digits


def _tag_command(name: str, *fields: object, repeatable: bool = False) -> Request:
    return Request(f"AT+{name}={','.join(map(str, fields))}", repeatable, _ONE_ANTENNA_TIMEOUT)


def _place(bank: Bank, address: int) -> tuple[str, int]:
    """Return the reader's bank and byte address for a word of Gen2's memory."""
    if bank is not Bank.EPC:
        return _BANKS[bank], 2 * address
    assert address >= PC_WORD
    return ("PC", 0) if address == PC_WORD else ("EPC", 2 * (address - FIRST_EPC_WORD))


def read(bank: Bank, address: int, words: int) -> Request:
    return _tag_command("READ", *_place(bank, address), 2 * words, repeatable=True)


def write(bank: Bank, address: int, data: bytes) -> Request:
    return _tag_command("WRT", *_place(bank, address), data.hex().upper())


def set_password(area: LockArea, new: bytes, password: int) -> Request:
    """Return the command that changes a password, and also locks it."""
    present = f"{password:08X}" if password else ""
    return _tag_command("PWD", _AREAS[area], present, new.hex().upper())


def locks(areas: LockArea, state: LockState, password: int) -> list[Request]:
    """Return a command for each area, unless only the newest firmware's `BLCK` can do it."""
    if state in _LOCKS and all(area in _AREAS for area in areas):
        return [_tag_command(_LOCKS[state], _AREAS[area], f"{password:08X}") for area in areas]
    present = f"{password:08X}" if password else ""
    return [_tag_command("BLCK", f"{areas.value:05b}", present, state >> 1, state & 1)]


def kill(password: int) -> Request:
    return _tag_command("KILL", f"{password:08X}")


def outputs(levels: dict[int, str]) -> Request:
    """Return the command that drives these outputs, counted from 0, and leaves the others."""
    places = range(max(OUTPUT_PLACES, max(levels) + 1))
    return setting("OUT", tuple(levels.get(pin, "") for pin in places))
