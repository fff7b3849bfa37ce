"""Identity, housekeeping and the reader's own storage."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import construct as c

from nur_async.core.firmware import Mode as Mode
from nur_async.drivers.nur.wire.capabilities import CAPABILITIES, Capabilities
from nur_async.drivers.nur.wire.command import Command, between
from nur_async.drivers.nur.wire.layout import (
    REST,
    SHORT_TEXT,
    U8,
    U16,
    U32,
    Fields,
    Trailing,
    adapt,
    record,
    text,
)
from nur_async.info import ReaderInfo

ASK_FOR_ACKS = 1
SCRATCH_PAGE_SIZE = 256
MAX_TITLE_BYTES = 31  # 32 on the reader, with the final zero
INFO_MAGIC = 0x52444901


class Version(NamedTuple):
    """A firmware's version, which prints as `7.12-B`."""

    major: int
    minor: int
    build: str

    def __str__(self) -> str:
        return f"{self.major}.{self.minor}-{self.build}"


@dataclass(frozen=True)
class Versions:
    """The versions of a module's application and of its bootloader."""

    mode: Mode
    running: Version
    other: Version | None
    """The bootloader while the application runs, and the reverse."""


@dataclass(frozen=True)
class MemoryMap:
    """The firmware's layout, for the vendor's support."""

    bootloader_address: int
    application_address: int
    vector_base: int
    application_size_word: int
    application_crc_word: int
    flash_size: int
    sram_size: int
    stack_top: int
    settings_address: int
    settings_size: int
    main_stack_usage: int
    used_sram: int
    tag_buffer_size: int


_CHAR = adapt(U8, chr, ord)
_MODE = adapt(_CHAR, Mode, str)
VERSION = adapt(c.Sequence(U8, U8, _CHAR), lambda parts: Version(*parts), list)

_INFO = c.Struct(
    # The oldest modules send a zero byte for the magic, and no second serial.
    "magic" / c.Select(c.Const(INFO_MAGIC, U32), c.Const(0, U8), c.Pass),
    "serial" / SHORT_TEXT,
    "alt_serial" / c.If(c.this.magic == INFO_MAGIC, SHORT_TEXT),
    "model" / SHORT_TEXT,
    "fcc_id" / SHORT_TEXT,
    "hardware" / SHORT_TEXT,
    "firmware" / VERSION,
    "gpios" / Trailing(U8),
    "sensors" / Trailing(U8),
    "regions" / Trailing(U8),
    "antennas" / Trailing(U8),
    "max_antennas" / Trailing(U8),
)


def reader_info(reply: Fields) -> ReaderInfo:
    known = {field.name: reply[field.name] for field in fields(ReaderInfo) if field.name in reply}
    known.update(family="nur", firmware=str(reply["firmware"]))
    return ReaderInfo(**known)


PING: Command[str] = Command("ping", 0x01, c.Struct("host_flags" / Trailing(U32)), text(REST))
ACK: Command[None] = Command("ack", 0x02)
RESET: Command[None] = Command("reset", 0x03, radio=True)
GET_MODE: Command[Mode] = Command("get_mode", 0x04, response=_MODE)
GET_MEMORY_MAP: Command[MemoryMap] = Command(
    "get_memory_map", 0x08, response=record(MemoryMap, *(f.name / U32 for f in fields(MemoryMap)))
)
GET_INFO: Command[Fields] = Command("get_info", 0x09, response=_INFO)
GET_CAPABILITIES: Command[Capabilities] = Command("get_capabilities", 0x0B, response=CAPABILITIES)
GET_VERSIONS: Command[Versions] = Command(
    "get_versions",
    0x0C,
    response=record(Versions, "mode" / _MODE, "running" / VERSION, "other" / Trailing(VERSION)),
)
BEEP: Command[None] = Command(
    "beep",
    0x0D,
    c.Struct("frequency_hz" / U32, "duration_ms" / U32, "duty_percent" / U8),
    repeatable=False,
    limits={"frequency_hz": between(500, 3000), "duty_percent": between(5, 95)},
)
STOP_ALL: Command[None] = Command("stop_all", 0x0E, radio=True)
FACTORY_RESET: Command[None] = Command(
    "factory_reset",
    0x13,
    c.Struct("magic" / c.Const(0x994F6B32, U32)),
    timeout=5.0,
    repeatable=False,
    radio=True,
)
RESTART: Command[None] = Command("restart", 0x14, repeatable=False, radio=True)
SET_TITLE: Command[None] = Command("set_title", 0x17, c.Struct("title" / text(REST)))
GET_TITLE: Command[str] = Command(
    "get_title", 0x18, response=text(c.NullTerminated(REST, require=False))
)
GET_FIRMWARE_INFO: Command[str] = Command(
    "get_firmware_info",
    0x1E,
    c.Struct("chip" / Trailing(U8)),
    text(REST),
    limits={"chip": between(2, 2)},
)
ENTER_BOOTLOADER: Command[None] = Command("enter_bootloader", 0x73, repeatable=False, radio=True)

_SCRATCH_PLACE = ("page" / U8, "offset" / U8, "length" / U16, c.Const(0, U32))
_SCRATCH_LIMITS = {
    "page": between(0, 1),
    "offset": between(0, SCRATCH_PAGE_SIZE - 1),
    "length": between(1, SCRATCH_PAGE_SIZE),
}
READ_SCRATCH: Command[bytes] = Command(
    "read_scratch", 0x79, c.Struct(c.Const(1, U8), *_SCRATCH_PLACE), REST, limits=_SCRATCH_LIMITS
)
WRITE_SCRATCH: Command[None] = Command(
    "write_scratch",
    0x79,
    c.Struct(c.Const(0, U8), *_SCRATCH_PLACE, "data" / c.Bytes(c.this.length)),
    timeout=5.0,
    limits=_SCRATCH_LIMITS,
)
