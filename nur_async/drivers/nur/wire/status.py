"""Status bytes, and the error that each becomes."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from nur_async._checks import OpenEnum
from nur_async.errors import (
    AccessDeniedError,
    CommandError,
    HardwareError,
    NoTagError,
    NotReadyError,
    PartialWriteError,
    tag_error,
)

Explain: TypeAlias = Callable[[int], str]
"""Turns the byte that follows `BAD_PARAMETER` into words."""


class Status(OpenEnum):
    """`CommandError.status` on a NUR reader."""

    OK = 0x00
    UNKNOWN_COMMAND = 0x01
    BAD_LENGTH = 0x02
    OUT_OF_RANGE = 0x03
    RECEIVE_TIMEOUT = 0x04
    BAD_PARAMETER = 0x05
    PROGRAMMING_FAILED = 0x06
    PARAMETER_MISMATCH = 0x07
    WRONG_HARDWARE = 0x08
    RESERVED = 0x09
    PAGE_PROGRAMMING_FAILED = 0x0A
    MEMORY_CHECK_FAILED = 0x0B
    PARAMETER_CRC = 0x0C
    NOT_READY = 0x0D
    NO_APPLICATION = 0x0E
    BUFFER_FULL_L2 = 0x0F
    """L2's answer to an inventory that filled the buffer. The counts follow as usual."""
    GENERAL = 0x10
    RESEND = 0x11
    BUFFER_FULL = 0x1F
    NO_TAG = 0x20
    AIR_ERROR = 0x21
    SELECT_FAILED = 0x22
    SELECT_DATA_MISSING = 0x23
    ACCESS_FAILED = 0x24
    READ_FAILED = 0x30
    PARTIAL_READ = 0x31
    WRITE_FAILED = 0x40
    PARTIAL_WRITE = 0x41
    TAG_ERROR = 0x42
    SPECIAL = 0x50
    HARDWARE_FAULT = 0x60
    BAD_ANTENNA = 0x61
    LOW_VOLTAGE = 0x62
    TOO_HOT = 0x63


_CLOSER = "move the tag closer or raise the power"
_FIRMWARE = "this firmware may use another layout"
_BUFFER_FULL = "the reader's tag buffer is full; fetch it or use a stream"
_SERVICE = "power-cycle the reader, and have it serviced if this repeats"

_MEANINGS: dict[int, tuple[type[CommandError], str]] = {
    Status.UNKNOWN_COMMAND: (CommandError, "the reader does not know this command"),
    Status.BAD_LENGTH: (CommandError, f"the reader expected another length; {_FIRMWARE}"),
    Status.OUT_OF_RANGE: (CommandError, "a value is out of this model's range; check each one"),
    Status.RECEIVE_TIMEOUT: (NotReadyError, "the reader got only part of it; check the cable"),
    Status.BAD_PARAMETER: (CommandError, "the reader refused a parameter"),
    Status.PROGRAMMING_FAILED: (HardwareError, f"writing the reader's flash failed; {_SERVICE}"),
    Status.PARAMETER_MISMATCH: (CommandError, "the parameters disagree; check them together"),
    Status.WRONG_HARDWARE: (CommandError, "this is meant for other hardware; check the model"),
    Status.RESERVED: (CommandError, f"the reader sent a reserved status; {_FIRMWARE}"),
    Status.PAGE_PROGRAMMING_FAILED: (HardwareError, f"a flash page failed; {_SERVICE}"),
    Status.MEMORY_CHECK_FAILED: (HardwareError, f"the reader's memory check failed; {_SERVICE}"),
    Status.PARAMETER_CRC: (CommandError, "a CRC inside the parameters is wrong; check the data"),
    Status.NOT_READY: (NotReadyError, "the reader is busy or still starting; try again"),
    Status.NO_APPLICATION: (HardwareError, "the reader has no firmware; install one"),
    Status.GENERAL: (CommandError, "the reader failed without saying why; try again or restart it"),
    Status.RESEND: (NotReadyError, "the request keeps arriving damaged; check cable and baud rate"),
    Status.BUFFER_FULL_L2: (CommandError, f"the inventory ended early: {_BUFFER_FULL}"),
    Status.BUFFER_FULL: (CommandError, _BUFFER_FULL),
    Status.NO_TAG: (NoTagError, f"no tag answered; {_CLOSER}"),
    Status.AIR_ERROR: (CommandError, f"the tag's answer was garbled; {_CLOSER}"),
    Status.SELECT_FAILED: (NoTagError, f"no matching tag answered; check the EPC, or {_CLOSER}"),
    Status.SELECT_DATA_MISSING: (CommandError, "the command needs a selection; name a tag"),
    Status.ACCESS_FAILED: (AccessDeniedError, "the tag refused the password; check it"),
    Status.READ_FAILED: (CommandError, f"the tag did not answer; check the address, or {_CLOSER}"),
    Status.PARTIAL_READ: (CommandError, f"only part of the data was read; {_CLOSER}"),
    Status.WRITE_FAILED: (CommandError, f"the tag did not confirm; read it back, and {_CLOSER}"),
    Status.PARTIAL_WRITE: (PartialWriteError, f"the write stopped; check its size, or {_CLOSER}"),
    Status.SPECIAL: (CommandError, f"the firmware reported an internal error; {_SERVICE}"),
    Status.HARDWARE_FAULT: (HardwareError, f"the radio has a fault; {_SERVICE}"),
    Status.BAD_ANTENNA: (HardwareError, "the antenna is bad or missing; check its cable and port"),
    Status.LOW_VOLTAGE: (HardwareError, "the supply is too weak; strengthen it or lower the power"),
    Status.TOO_HOT: (HardwareError, "the reader is too hot; let it cool, or lower the power"),
}
_UNKNOWN = (CommandError, "the reader sent a status that this driver does not know")


def by_flag(*problems: str) -> Explain:
    """Explain a detail byte that has one bit per problem, from bit 0 up."""
    return lambda detail: " and ".join(
        problem for bit, problem in enumerate(problems) if detail >> bit & 1
    )


def by_number(problems: Mapping[int, str]) -> Explain:
    return lambda detail: problems.get(detail, "")


def status_error(
    command: str, status: int, detail: bytes = b"", explain: Explain | None = None
) -> CommandError:
    """Return the error for a failed command. `detail` is what followed the status byte."""
    error: CommandError
    if status == Status.TAG_ERROR:
        error = tag_error(command, Status(status), detail[0] if detail else None)
        error.words_written = detail[1] if len(detail) > 1 else None
        return error
    kind, meaning = _MEANINGS.get(status, _UNKNOWN)
    if status == Status.BAD_PARAMETER:
        problems = explain(detail[0] if detail else 0) if explain else ""
        meaning += f": {problems}" if problems else "; check the values against this model"
    error = kind(f"{command}: {meaning} (status 0x{status:02X})", Status(status))
    if status == Status.PARTIAL_WRITE and detail:
        error.words_written = detail[0]
    return error
