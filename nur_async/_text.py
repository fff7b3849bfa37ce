"""Text that comes from outside: files that users saved, and strings that readers sent."""

import codecs
import io
import math
import os
import re
import sys
from typing import TextIO

_UNICODE = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_ASCII_RUN = re.compile(r"[\t\n\r -~]{3,}")


def printable(text: str) -> str:
    """Escape the control characters in `text`, so that it cannot steer a terminal or a log."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def missing_extra(purpose: str, extra: str, *packages: str) -> str:
    """Return the message for a missing extra, with a command that works without a clone."""
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{purpose} needs the extra [{extra}]: {python} -m pip install {' '.join(packages)}"


def encoding_of(data: bytes, *, code_page: bool = True) -> str:
    """Return the encoding of text that starts with `data`: UTF-8, UTF-16, UTF-32 or cp1252.

    Without `code_page` it is never cp1252. Text in another code page keeps its ASCII.
    """
    from charset_normalizer import from_bytes  # here, to keep start-up short

    whole_characters = data + bytes(-len(data) % 4)
    encodings = [*_UNICODE, "cp1252"] if code_page else _UNICODE
    matches = from_bytes(whole_characters, cp_isolation=encodings, threshold=math.inf)
    # Its own ranking is for prose, and takes some short lists for Chinese.
    scores = {match.encoding: match.bom + _ascii_share(str(match)[:4096]) for match in matches}
    best = max(encodings, key=lambda encoding: scores.get(encoding, 0))
    if best in ("utf_8", "cp1252") and data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf_16"  # with a damaged character
    return "utf_8_sig" if best == "utf_8" or data.startswith(codecs.BOM_UTF8) else best


def _ascii_share(text: str) -> float:
    return sum(map(len, _ASCII_RUN.findall(text))) / (len(text) or 1)


def open_text(path: str | os.PathLike[str], errors: str = "strict") -> TextIO:
    """Open Unicode text to stream it, as any editor may have saved it: with a BOM, in UTF-16."""
    binary = open(path, "rb")  # noqa: SIM115 - the wrapper owns it
    return io.TextIOWrapper(binary, encoding_of(binary.peek(), code_page=False), errors)


def decode_any(data: bytes) -> str:
    """Decode a whole text in any usual encoding."""
    return data.decode(encoding_of(data), "replace")
