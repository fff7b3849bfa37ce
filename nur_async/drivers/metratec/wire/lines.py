"""Lines: their CRC, and finding them in a byte stream."""

from binascii import crc_hqx

from nur_async.info import Stats

MAX_COMMAND_BYTES = 128  # the reader's receive buffer
MAX_LINE_BYTES = 512  # the reader's send buffer
DAMAGED = "?"
"""Stands in for a line that failed its CRC or was too long, so that parsers see the gap."""

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# After a restart the reader has forgotten CRC mode.
_SENT_WITHOUT_CRC = ("SRT", "BOD")


def crc(text: str) -> str:
    """Return CRC-16/MCRF4XX as four hex digits. It is `crc_hqx` with every bit order reversed."""
    forward = crc_hqx(text.encode("latin-1").translate(_MIRRORED), 0xFFFF)
    return forward.to_bytes(2, "little").translate(_MIRRORED).hex().upper()


def with_crc(line: str) -> str:
    return f"{line} {crc(line + ' ')}"


def without_crc(line: str) -> str | None:
    """Return `line` less its CRC, or `None` if it has no valid one."""
    return line[:-5] if line[-5:-4] == " " and crc(line[:-4]) == line[-4:].upper() else None


def encode_line(line: str, use_crc: bool = False) -> bytes:
    return f"{with_crc(line) if use_crc else line}\r".encode("latin-1")


class LineSplitter:
    """Cuts a byte stream into runs of whole lines. It holds at most `MAX_LINE_BYTES`."""

    def __init__(self, stats: Stats) -> None:
        self._stats = stats
        self._held = ""
        self._overlong = False

    def feed(self, data: bytes) -> list[tuple[str, bool]]:
        """Return runs of lines, each line with its CR, and whether an LF closed the run."""
        text = self._held + data.decode("latin-1")
        *closed, tail = text.split("\n")
        runs = [(self._whole_lines(run, closed=True), True) for run in closed]
        if lines := self._whole_lines(tail, closed=False):
            runs.append((lines, False))
        return runs

    def verified(self, lines: str) -> str:
        """Return `lines` less their CRCs, with `DAMAGED` for each that fails."""
        good = []
        for line in lines.split("\r")[:-1]:
            bare = line if line in _SENT_WITHOUT_CRC else without_crc(line)
            if bare is None:
                self._stats.crc_errors += 1
                self._stats.frames -= line != DAMAGED
            good.append(f"{DAMAGED if bare is None else bare}\r")
        return "".join(good)

    def _whole_lines(self, run: str, closed: bool) -> str:
        end = run.rfind("\r") + 1
        lines, rest = run[:end], run[end:]
        self._stats.frames += lines.count("\r")
        if lines and (self._overlong or _has_long_line(lines)):
            lines = self._drop_overlong(lines)
        if closed or len(rest) > MAX_LINE_BYTES:
            self._stats.discarded_bytes += len(rest)
            self._stats.framing_errors += closed and (bool(rest) or self._overlong)
            self._overlong = not closed
            rest = ""
        self._held = rest
        return lines

    def _drop_overlong(self, lines: str) -> str:
        kept = []
        for line in lines.split("\r")[:-1]:
            if self._overlong or len(line) > MAX_LINE_BYTES:
                self._stats.framing_errors += 1
                self._stats.frames -= 1
                self._stats.discarded_bytes += len(line)
                self._overlong, line = False, DAMAGED
            kept.append(line + "\r")
        return "".join(kept)


def _has_long_line(lines: str) -> bool:
    at, last = 0, len(lines) - MAX_LINE_BYTES
    while at < last:
        at = lines.rfind("\r", at, at + MAX_LINE_BYTES + 1) + 1
        if not at:
            return True
    return False
