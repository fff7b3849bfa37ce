"""Answers of one line, and the lines that come unasked."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from nur_async._text import printable
from nur_async.errors import ProtocolError
from nur_async.events import Booted, Event, InputChanged, ReaderWarning
from nur_async.wire.metratec.codes import OK, code_error, error_code

BREAK_REPLIES = ("BRA", "NCM")
WAKE_REPLIES = ("GMO", "DNS")
RESTARTED = "SRT"

# From the right, since firmware may or may not put a space after the padded name.
_REVISION = re.compile(r"([A-Z][A-Z0-9_ ]{3,}?) *[bc]?(\d{4})[bc]?(\d{4})")
_INPUT = re.compile(r"IN(\d) ?(HI!|LOW)")
_REFLECTION = re.compile(r"(-?\d{1,9}) (-?\d{1,9})")
_NUMBER = re.compile(r"-?\d{1,9}")


class Model(NamedTuple):
    min_power_dbm: int
    max_power_dbm: int
    reflection_gain: int
    tag_timeout_ms: int


_MODELS = {
    "PULSAR": Model(12, 27, 7, 1000),
    "DESKID": Model(-2, 17, 10, 400),
    "DWARF": Model(-2, 17, 2, 400),
}


def model_named(name: str) -> Model | None:
    return next((model for start, model in _MODELS.items() if name.startswith(start)), None)


@dataclass(frozen=True)
class Revision:
    name: str
    architecture: tuple[int, int]
    firmware: tuple[int, int]


@dataclass(frozen=True)
class Heartbeat(Event):
    """The reader's sign of life, once `system.set_heartbeat` has turned it on."""


def unexpected(command: str, line: str) -> ProtocolError:
    # Only a few characters: the line may be a password that was read from a tag.
    shown = printable(line) if len(line) <= 3 else f"a line of {len(line)} characters"
    return ProtocolError(f"{command}: the reader answered with {shown}, which does not fit")


def expect(command: str, line: str, *answers: str) -> str:
    if line not in (answers or (OK,)):
        raise unexpected(command, line)
    return line


def is_revision(line: str) -> bool:
    return len(line) >= 23 and ("_" in line or " " in line) and bool(_REVISION.fullmatch(line))


def parse_revision(line: str) -> Revision:
    if not (found := _REVISION.fullmatch(line)):
        raise unexpected("REV", line)
    return Revision(found[1], divmod(int(found[2]), 100), divmod(int(found[3]), 100))


def parse_number(command: str, line: str) -> int:
    if not _NUMBER.fullmatch(line):
        raise unexpected(command, line)
    return int(line)


def parse_reflection_dbm(line: str, gain: int) -> float:
    if not (found := _REFLECTION.fullmatch(line)):
        raise unexpected("RRP", line)
    level = math.hypot(int(found[1]), int(found[2]))
    return 20 * math.log10(level / gain) if level else -math.inf


def unprompted_event(line: str) -> Event | None:
    """The event for a line that is never an answer, else `None`."""
    if line == "HBT":
        return Heartbeat()
    if line == RESTARTED:
        return Booted()
    if line == "PLE":
        return warning(line)
    if found := _INPUT.fullmatch(line):
        return InputChanged(int(found[1]), found[2] == "HI!")
    return None


def warning(line: str) -> ReaderWarning:
    return ReaderWarning(str(code_error("the reader's own work", line)), error_code(line))
