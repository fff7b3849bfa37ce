"""Text that comes from outside: files that users saved, and strings that readers sent."""

import codecs
import io
import os
import sys
from typing import TextIO


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that it cannot steer a terminal or a log."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def missing_extra(purpose: str, extra: str, *packages: str) -> str:
    """The message for an optional dependency, with a command that works without a clone."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{purpose} needs the extra [{extra}]: {python} -m pip install {' '.join(packages)}"


def sniff_encoding(start: bytes) -> str:
    """The encoding of a file whose first character is ASCII, from its first four bytes."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if start[:1] == b"\0" else "utf-8-sig"


def open_text(path: str | os.PathLike[str], errors: str = "strict") -> TextIO:
    """Open a file as any editor may have saved it: with a BOM, in UTF-16, with CRLF."""
    binary = open(path, "rb")  # noqa: SIM115 - the wrapper owns it
    return io.TextIOWrapper(binary, sniff_encoding(binary.peek(4)[:4]), errors)


def decode_any(data: bytes) -> str:
    """The text of a file in any usual encoding, for a caller that needs only its ASCII exact.

    No code page can be told from another, but all usual ones agree on ASCII.
    """
    encoding = sniff_encoding(data[:4])
    start = data[:1024]
    if encoding == "utf-8-sig" and start.count(0) > len(start) / 8:
        # UTF-16 without a BOM, which starts in another script.
        little_endian = start[1::2].count(0) > start[::2].count(0)
        encoding = "utf-16-le" if little_endian else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            return data.decode(encoding, "replace")
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
