"""Replies, the errors that they stand for, and the events that come unasked."""

import re
from typing import NamedTuple

from nur_async._text import printable
from nur_async.drivers.metratec.wire.replies import Heartbeat
from nur_async.drivers.metratec.wire.rounds import TagResult
from nur_async.drivers.metratec_at.wire.commands import Request, Values, returns_secret
from nur_async.drivers.metratec_at.wire.lines import DAMAGED, name_and_value
from nur_async.errors import (
    AccessDeniedError,
    CommandError,
    HardwareError,
    NurError,
    ProtocolError,
    TagError,
    TagErrorCode,
    UnsupportedError,
    tag_error,
)
from nur_async.events import Event, InputChanged

NO_TAGS = "NO TAGS FOUND"
HEX = re.compile(r"(?:[0-9A-Fa-f]{2})*")

_ANTENNA_FAULTS = ("ANTENNA ERROR", "OPERATION ERROR")
_LEVELS = {"HIGH": True, "1": True, "LOW": False, "0": False}
_LEVEL = re.compile(r"([1-9][0-9]?) *, *(HIGH|LOW|1|0)", re.IGNORECASE)
_NUMBER = re.compile(r"-?[0-9]{1,9}")
_NAME_AND_VERSION = re.compile(r"(.*?) +([0-9]{2})\.?([0-9]{2})")
_OLDER_FAMILY = re.compile(r"(UCO|CCE|IVF [0-9]{2,3})( [0-9A-F]{4})?")
_SPELLINGS = {"ETSI_LOWER": "ETSI", "ETSI_UPPER": "ETSI_HIGH"}
_TAG_CODES = {
    "MEMORY OVERRUN": TagErrorCode.MEMORY_OVERRUN,
    "MEMORY LOCKED": TagErrorCode.MEMORY_LOCKED,
    "INSUFFICIENT POWER": TagErrorCode.LOW_POWER,
}
_STATUSES = ("OK", "ERROR", "ACCESS ERROR", *_TAG_CODES)
_LONGEST_QUOTE = 80
NO_PASSWORDS = (
    "this reader takes no password for reads and writes; unlock the memory first, by a lock "
    "with the state open, and lock it again afterwards"
)


class Reply(NamedTuple):
    ok: bool
    lines: tuple[str, ...] = ()
    """The `+NAME: value` lines before the `OK` or `ERROR`, with `DAMAGED` for any other."""

    def values(self, name: str) -> list[str]:
        named = (name_and_value(line) for line in self.lines if line != DAMAGED)
        return [value for found, value in named if found == name]

    @property
    def message(self) -> str | None:
        """The reader's last words in angle brackets, if it has any."""
        values = (name_and_value(line)[1] for line in reversed(self.lines))
        return next(filter(None, map(message_in, values)), None)


class Identity(NamedTuple):
    name: str
    firmware: tuple[int, int] | None
    hardware: str | None
    serial: str | None


def message_in(value: str) -> str | None:
    """Return the text of `<text>`, fit to show, or `None` for any other value."""
    return printable(value.strip("<> ")[:_LONGEST_QUOTE]) if value.startswith("<") else None


def is_antenna_fault(message: str) -> bool:
    return any(fault in message.upper() for fault in _ANTENNA_FAULTS)


def antenna_fault(message: str, antenna: int | None) -> str:
    which = "an antenna" if antenna is None else f"antenna {antenna}"
    return f"{which} is bad or missing; check its cable ({message})"


def is_from_older_family(line: str) -> bool:
    """Return whether only a metraTec reader without AT commands sends such a line."""
    return bool(_OLDER_FAMILY.fullmatch(line))


def failure(request: Request, reply: Reply, model: str) -> NurError:
    """Return the error for a reply that ends in `ERROR`."""
    message = reply.message
    if message is None:
        return UnsupportedError(f"{model} does not support {request.title}, or not these values")
    if is_antenna_fault(message):
        return HardwareError(f"{request.title}: {antenna_fault(message, None)}", message)
    return CommandError(f"{request.title}: the reader refused ({message})", message)


def malformed(title: str) -> ProtocolError:
    # Nothing is quoted, since a line may hold a password that was read from a tag.
    return ProtocolError(f"{title}: the reply was cut off or damaged")


def fields_of(value: str) -> Values:
    """Return a setting's fields, each in the one spelling in which the driver writes it."""
    fields = (field.strip(' "').upper() for field in value.split(","))
    return tuple(
        str(int(field)) if _NUMBER.fullmatch(field) else _SPELLINGS.get(field, field)
        for field in fields
    )


def parse_setting(name: str, reply: Reply) -> Values:
    values = reply.values(name)
    if not values or DAMAGED in reply.lines:
        raise malformed(f"AT+{name}")
    return fields_of(values[-1])


def numbers(name: str, values: Values) -> list[int]:
    if not all(map(_NUMBER.fullmatch, values)):
        raise malformed(f"AT+{name}")
    return [int(value) for value in values]


def parse_identity(reply: Reply) -> Identity:
    software, hardware, serial = (
        next(iter(reply.values(name)), None) for name in ("SW", "HW", "SERIAL")
    )
    if not software or DAMAGED in reply.lines:
        raise malformed("ATI")
    if board := _NAME_AND_VERSION.fullmatch(hardware or ""):
        hardware = f"{int(board[2])}.{int(board[3])}"
    if found := _NAME_AND_VERSION.fullmatch(software):
        return Identity(found[1], (int(found[2]), int(found[3])), hardware, serial)
    return Identity(software, None, hardware, serial)


def parse_levels(name: str, reply: Reply) -> dict[int, bool]:
    """Return each pin's level, with pins counted from 0."""
    levels = [_level(value) for value in reply.values(name)]
    if not levels or None in levels or DAMAGED in reply.lines:
        raise malformed(f"AT+{name}")
    return dict(filter(None, levels))


def _level(value: str) -> tuple[int, bool] | None:
    found = _LEVEL.fullmatch(value)
    return (int(found[1]) - 1, _LEVELS[found[2].upper()]) if found else None


def unprompted_event(line: str) -> Event | None:
    """Return the event for a line that is never an answer, else `None`."""
    name, value = name_and_value(line)
    if name == "HBT" and not value:
        return Heartbeat()
    if name == "IEV" and (level := _level(value)):
        return InputChanged(*level)
    return None


def parse_results(request: Request, reply: Reply, antenna: int | None) -> list[TagResult]:
    """Return a result for each line of a tag command: one a tag, or of a write one a word.

    Raises `HardwareError` if the antenna has failed before any tag answered.
    """
    values = reply.values(request.name)
    if not values or len(values) != len(reply.lines):
        raise malformed(request.title)
    results = [_result(request, value, antenna) for value in values if value[:1] != "<"]
    for message in filter(None, map(message_in, values)):
        if is_antenna_fault(message):
            error = HardwareError(f"{request.title}: {antenna_fault(message, antenna)}", message)
            if not results:
                raise error
            results.append(TagResult(results[-1].epc, antenna=antenna, error=error))
        elif not results and not message.upper().startswith((NO_TAGS, "ROUND FINISHED")):
            raise CommandError(f"{request.title}: the reader says {message}", message)
    return results


def _result(request: Request, value: str, antenna: int | None) -> TagResult:
    epc, status, data, *_ = [*(field.strip() for field in value.split(",")), "", ""]
    if not (HEX.fullmatch(epc) and status and (request.name != "READ" or HEX.fullmatch(data))):
        raise malformed(request.title)
    if returns_secret(request.text) and status.upper() not in _STATUSES:
        raise malformed(request.title)  # damage may have moved a password into the status
    if status.upper() != "OK":
        return TagResult(bytes.fromhex(epc), None, antenna, error=_tag_failure(request, status))
    read = bytes.fromhex(data) if request.name == "READ" else None
    return TagResult(bytes.fromhex(epc), None, antenna, read)


def _tag_failure(request: Request, status: str) -> CommandError:
    status = printable(status[:_LONGEST_QUOTE].upper())
    code, takes_password = _TAG_CODES.get(status), request.name not in ("READ", "WRT")
    if status == "ACCESS ERROR":
        advice = "the tag refused the password; check it"
        advice = advice if takes_password else f"the tag wants its password, but {NO_PASSWORDS}"
        return AccessDeniedError(f"{request.title}: {advice} ({status})", status)
    if code is TagErrorCode.MEMORY_LOCKED and not takes_password:
        return TagError(f"{request.title}: the memory is locked, and {NO_PASSWORDS}", status, code)
    if code is None and request.name == "KILL":
        return tag_error("kill", status, None)
    return tag_error(request.title, status, TagErrorCode.NON_SPECIFIC if code is None else code)
