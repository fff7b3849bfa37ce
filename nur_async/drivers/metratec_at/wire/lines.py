"""Finding lines in a byte stream. CR and LF end a line alike, since sources differ on them."""

from nur_async.info import Stats

MAX_COMMAND_BYTES = 128  # the largest buffer in the vendor's C library
MAX_LINE_BYTES = 512
DAMAGED = "?"
"""Stands in for a line that was too long or is no text, so that parsers see the gap."""


class LineSplitter:
    """Cuts a byte stream into runs of whole lines. It holds at most `MAX_LINE_BYTES`."""

    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self._held = ""

    def feed(self, data: bytes) -> str:
        """Return the lines that are now whole, each with a CR. Some may be empty."""
        text = self._held + data.decode("latin-1").replace("\n", "\r")
        end = text.rfind("\r") + 1
        self._held = text[end:]
        if len(self._held) > MAX_LINE_BYTES:
            self._stats.discarded_bytes += len(self._held)
            self._held = DAMAGED  # which spoils the rest of this line
        return text[:end]


def is_sound(line: str) -> bool:
    """Return whether a line can be the reader's. The protocol has no checksum to tell more."""
    return (
        len(line) <= MAX_LINE_BYTES
        and line.isascii()
        and line.isprintable()
        and (line.startswith(("+", "AT")) or line in ("OK", "ERROR"))
    )


def name_and_value(line: str) -> tuple[str, str]:
    """Return the two parts of `+NAME: value`."""
    name, _, value = line[1:].partition(":")
    return name.strip().upper(), value.strip()
