"""Firmware files, and the bootloader's commands that write them."""

import re
import zlib
from collections.abc import Iterator

import construct as c

from nur_async.core.firmware import FirmwareInfo as FirmwareInfo
from nur_async.drivers.nur.wire.command import Command, Request
from nur_async.drivers.nur.wire.layout import U16, U32, Trailing

PAGE_SIZE = 256
FIRST_APPLICATION_PAGE = 256
MAX_IMAGE_BYTES = 2 << 20
"""It keeps the pages below those of NUR2's radio chip, which start at 10064."""
APPLICATION = "APP"
# Images also hold look-alike texts, which lack the opening bracket.
_MARKER = re.compile(rb"<FWINFO>([ -;=-~]{1,400})</FWINFO>")
_WORD_BYTES = 4
_WORDS_A_PAGE = PAGE_SIZE // _WORD_BYTES
# The vendor's applications have 98,156 bytes or more, of which 253 or more follow the marker.
_LEAST_IMAGE_BYTES, _LEAST_AFTER_MARKER = 64 << 10, 128


def markers_in(data: bytes) -> list[FirmwareInfo]:
    """Return each different description that names a module, a type and a version."""
    found = []
    for marker in _MARKER.finditer(data):
        pairs = (part.partition("=") for part in marker[1].decode().split(";"))
        values = {key.strip(): value.strip() for key, _, value in pairs}
        modules = tuple(filter(None, map(str.strip, values.get("MODULE", "").split(","))))
        if modules and values.get("TYPE") and values.get("VER"):
            found.append(FirmwareInfo(modules, values["TYPE"], values["VER"], values.get("DATE")))
    return list(dict.fromkeys(found))


def is_cut_off(image: bytes) -> bool:
    """Return whether an application plainly lacks its end.

    It states no length, so not every cut shows.
    """
    after_marker = len(image) - max((found.end() for found in _MARKER.finditer(image)), default=0)
    is_short = len(image) < _LEAST_IMAGE_BYTES or after_marker < _LEAST_AFTER_MARKER
    return is_short or len(image) % _WORD_BYTES != 0


def scrambled(page: bytes, crc: int) -> bytes:
    """XOR each word of a page with `crc`. Doing it twice gives the page back."""
    key = int.from_bytes(U32.build(crc) * _WORDS_A_PAGE)
    return (int.from_bytes(page) ^ key).to_bytes(PAGE_SIZE)


_IMAGE = c.Struct("size" / U32, "crc" / U32)
WRITE_PAGE: Command[int | None] = Command(
    "write_page",
    0x71,
    c.Struct("page" / U16, "crc" / U32, "data" / c.Bytes(PAGE_SIZE)),
    Trailing(U16),
    timeout=10.0,  # the first page erases the whole application
    repeatable=False,  # the updater counts its own tries
    echoed=2,
)
VALIDATE_APPLICATION: Command[None] = Command("validate_application", 0x74, _IMAGE, timeout=10.0)
# The driver never sends this one. It is here so that `nur decode` names it.
VALIDATE_BOOTLOADER: Command[None] = Command("validate_bootloader", 0x77, _IMAGE, timeout=10.0)


def page_requests(image: bytes, first_page: int) -> Iterator[Request[int | None]]:
    for number, start in enumerate(range(0, len(image), PAGE_SIZE), first_page):
        page = image[start : start + PAGE_SIZE].ljust(PAGE_SIZE, b"\xff")
        crc = zlib.crc32(page)
        yield WRITE_PAGE(page=number, crc=crc, data=scrambled(page, crc))


def validation(image: bytes) -> Request[None]:
    return VALIDATE_APPLICATION(size=len(image), crc=zlib.crc32(image))
