"""Text that comes from outside: files that users saved, and strings that readers sent."""

import codecs
import io
import json
import os
import sys
from typing import TextIO

_NARROW_ENCODINGS = ["utf_8", "cp1252"]
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_SAMPLE_BYTES = 2**20
_NOT_ASCII = bytes(range(128, 256))
_FEWEST_WIDE_ZEROS = 3  # in UTF-16 each ASCII character has a zero byte, as in "epc"


def printable(text: str) -> str:
    """Escape the control characters in `text`, so that it cannot steer a terminal or a log."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def missing_extra(purpose: str, extra: str, *packages: str) -> str:
    """Return the message for a missing extra, with a command that works without a clone."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{purpose} needs the extra [{extra}]: {python} -m pip install {' '.join(packages)}"


def sniff_encoding(start: bytes) -> str:
    """Return the Unicode encoding of a file whose first character is ASCII, from four bytes.

    JSON's rule is exact for such a file, and damage further on cannot mislead it.
    """
    return json.detect_encoding(start)


def open_text(path: str | os.PathLike[str], errors: str = "strict") -> TextIO:
    """Open a file to stream it, as any editor may have saved it: with a BOM, in UTF-16, CRLF."""
    binary = open(path, "rb")  # noqa: SIM115 - the wrapper owns it
    return io.TextIOWrapper(binary, sniff_encoding(binary.peek(4)[:4]), errors)


def any_encoding(path: str | os.PathLike[str]) -> str:
    """Return the encoding of a file that a spreadsheet or another tool saved, from its start."""
    with open(path, "rb") as file:
        start = file.read(_SAMPLE_BYTES)
    if len(start) == _SAMPLE_BYTES and not _is_wide(start):
        start = start.rstrip(_NOT_ASCII)  # a character that is cut in two would rule out UTF-8
    return _detect(start)


def decode_any(data: bytes) -> str:
    """Decode text in any usual encoding. If damaged or in another code page, it keeps its ASCII."""
    return data.decode(_detect(data), "replace").removeprefix("\ufeff")


def _is_wide(data: bytes) -> bool:
    return data[:4096].partition(b"\0" * 8)[0].count(0) >= _FEWEST_WIDE_ZEROS


def _detect(data: bytes) -> str:
    from charset_normalizer import from_bytes  # here, to keep start-up short

    if data.startswith(codecs.BOM_UTF8):
        return "utf_8_sig"
    # Offered UTF-16 as well, it takes some short files in UTF-8 or cp1252 for Chinese.
    encodings = _WIDE_ENCODINGS if _is_wide(data) else _NARROW_ENCODINGS
    match = from_bytes(data, cp_isolation=encodings, threshold=1).best()
    return match.encoding if match else sniff_encoding(data)
