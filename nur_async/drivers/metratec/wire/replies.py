"""Answers of one line, and the lines that come unasked."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from nur_async._text import printable
from nur_async.drivers.metratec.wire.codes import OK, code_error, error_code
from nur_async.errors import ProtocolError
from nur_async.events import Booted, Event, InputChanged, ReaderWarning

BREAK_REPLIES = ("BRA", "NCM")
WAKE_REPLIES = ("GMO", "DNS")
RESTARTED = "SRT"
AT_REFUSAL = "ERROR"
"""What a reader that speaks metraTec's newer protocol says to any of these instructions."""

# A beta or a release candidate has b or c before its version, or in place of the first digit.
_VERSION = r"[bc]?[0-9]{4}|[bc][0-9]{3}"
_NAME = r"[A-Za-z][ -~]*?"
# From the right, since a name may end in a digit and fill its field.
_FULL_REVISION = re.compile(rf"({_NAME}) *({_VERSION}) ?({_VERSION})")
_SHORT_REVISION = re.compile(rf"({_NAME}) *({_VERSION})")
_HEX = re.compile(r"[0-9A-Fa-f]*")
_PORT = re.compile(r"(?:(AUT|MAN) )?([0-9]{1,2})(?: ([0-9]{1,2}))?(?: .*)?")
_LONGEST_QUOTE = 40
_INPUT = re.compile(r"IN(\d) ?(HI!|LOW)")
_REFLECTION = re.compile(r"(-?\d{1,9}) (-?\d{1,9})")
_NUMBER = re.compile(r"-?\d{1,9}")


class Model(NamedTuple):
    min_power_dbm: int
    max_power_dbm: int
    reflection_gain: int
    tag_timeout_ms: int
    saves_power: bool
    """Whether it starts with SRI SPM on."""


_MODELS = {
    "PULSAR": Model(12, 27, reflection_gain=7, tag_timeout_ms=1000, saves_power=False),
    "DESKID": Model(-2, 17, reflection_gain=10, tag_timeout_ms=400, saves_power=False),
    "DWARF": Model(-2, 17, reflection_gain=2, tag_timeout_ms=400, saves_power=True),
}


def model_named(name: str) -> Model | None:
    """Return the model of this name. Firmware spells one both DWARFG2_MINI and DwarfG2_Mini."""
    return next((model for start, model in _MODELS.items() if name.upper().startswith(start)), None)


class PortReport(NamedTuple):
    """The answer to RAP."""

    antenna: int
    multiplexed: int | None
    """How many ports the reader goes through: 0 if it stays on one, `None` if it does not say."""


@dataclass(frozen=True)
class Revision:
    """What a reader says it is. `architecture` is `(0, 0)` if it names none."""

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
    """Return whether the line is a revision and could be no EPC or data."""
    return bool(_SHORT_REVISION.fullmatch(line)) and not _HEX.fullmatch(line)


def parse_revision(line: str) -> Revision:
    text = line.strip(" ")
    if _HEX.fullmatch(text):
        raise unexpected("REV", line)
    if found := _FULL_REVISION.fullmatch(text):
        return Revision(found[1], _version(found[2]), _version(found[3]))
    if found := _SHORT_REVISION.fullmatch(text):
        return Revision(found[1], (0, 0), _version(found[2]))
    shown = printable(line[:_LONGEST_QUOTE])
    raise ProtocolError(f'REV: the reader answered with "{shown}", which is no name and version')


def _version(text: str) -> tuple[int, int]:
    return divmod(int(text.lstrip("bc")), 100)


def parse_port(line: str) -> PortReport:
    """Parse a port report: `AUT 3 4 ARP` is port 3 of 4, with antenna reports on."""
    if not (found := _PORT.fullmatch(line)):
        raise unexpected("RAP", line)
    mode, antenna, count = found.groups()
    if mode == "AUT" and count:
        return PortReport(int(antenna), int(count))
    return PortReport(int(antenna), 0 if mode == "MAN" else None)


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
    """Return the event for a line that is never an answer, else `None`."""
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
