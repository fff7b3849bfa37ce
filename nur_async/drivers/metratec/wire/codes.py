"""The three-letter codes, and the error that each becomes."""

import re

from nur_async._text import printable
from nur_async.errors import (
    AccessDeniedError,
    CommandError,
    HardwareError,
    NoTagError,
    NotReadyError,
    NurError,
    UnsupportedError,
    tag_error,
)

OK = "OK!"
UNSUPPORTED = ("UCO", "NOS")
NOT_RECEIVED = ("BOF", "CCE", "CRT", "URE")
"""The reader did not get the command whole, so it did not run it."""

_CLOSER = "move the tag closer, or look for interference"
_POWER_CYCLE = "power-cycle the reader, and have it serviced if this repeats"
_LINK = "check the cable and the baud rate"

READER_ERRORS: dict[str, tuple[type[CommandError], str]] = {
    "ARH": (HardwareError, "the antenna reflects too much; check that one is connected"),
    "BOD": (HardwareError, "the supply voltage dropped; check the power supply"),
    "BOF": (NotReadyError, "the reader's buffer overflowed; send less at once"),
    "CCE": (NotReadyError, f"the command failed its CRC; {_LINK}"),
    "CRT": (NotReadyError, f"the reader got only part of the command; {_LINK}"),
    "DNS": (CommandError, "the reader was not in standby"),
    "EDX": (CommandError, "a parameter must be a decimal number"),
    "EHF": (HardwareError, f"the radio chip is damaged; {_POWER_CYCLE}"),
    "EHX": (CommandError, "a parameter must be hex"),
    "NCM": (CommandError, "the reader was not in continuous mode"),
    "NOR": (CommandError, "a value is out of this model's range"),
    "NOS": (CommandError, "the hardware does not support this"),
    "NRF": (NotReadyError, "the RF field is off; turn it on with reader.rf.set_field(True)"),
    "NSS": (
        CommandError,
        'the reader has no region; pass region="etsi" (or "fcc", "isr"), '
        "or add ?region=etsi to the URL",
    ),
    "PLE": (HardwareError, f"the radio's oscillator is unstable; {_POWER_CYCLE}"),
    "SRT": (HardwareError, "the reader restarted after a critical error"),
    "UCO": (CommandError, "the reader does not know this command"),
    "UER": (CommandError, f"the firmware had an internal error; {_POWER_CYCLE}"),
    "UPA": (CommandError, "a parameter is unknown or missing; this firmware may differ"),
    "URE": (NotReadyError, f"the command arrived damaged; {_LINK}"),
    "WDL": (CommandError, "the data is too long or too short; give whole words"),
}
TAG_ERRORS: dict[str, tuple[type[CommandError], str]] = {
    "ACE": (AccessDeniedError, "the tag refused the password; check it"),
    "CER": (CommandError, f"the tag's answer failed its CRC; {_CLOSER}"),
    "FLE": (CommandError, "the reader's receive FIFO overran; try again"),
    "HBE": (CommandError, "the tag reported an error"),
    "PDE": (CommandError, f"the tag's answer had no preamble; {_CLOSER}"),
    "RDL": (CommandError, "the data is over 120 bytes; read fewer words"),
    "RXE": (CommandError, f"the tag's answer had the wrong length; {_CLOSER}"),
    "TCE": (CommandError, "the tag's confirmation was wrong; read the data back"),
    "TMT": (CommandError, "over 250 tags answered; lower the power or use a mask"),
    "TNR": (NoTagError, "no tag answered; move one closer or raise the power"),
    "TOE": (CommandError, "the reader ran out of time; lower Q, or raise the tag timeout"),
    "TOR": (NoTagError, f"the tag stopped answering; check the password, or {_CLOSER}"),
}
_ERRORS = READER_ERRORS | TAG_ERRORS
# EPCs and data are whole words, so ACE is a code and ACE0 is not.
_CODE = re.compile(rf"({'|'.join(_ERRORS)})(?: ([0-9A-Fa-f]{{1,2}}))?")


def error_code(line: str) -> str | None:
    return line[:3] if _CODE.fullmatch(line) else None


def code_error(command: str, line: str, model: str = "this reader") -> NurError:
    """Return the error for a line that `error_code` accepts."""
    code = line[:3]
    if code == "HBE":
        return tag_error(command, code, int(line[4:], 16) if line[4:] else None)
    if code in UNSUPPORTED:
        return UnsupportedError(f"{printable(model)} does not support {command} ({code})")
    kind, meaning = _ERRORS[code]
    return kind(f"{command}: {meaning} ({line})", code)
