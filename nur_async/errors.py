"""The one exception tree. A bad argument is a plain `ValueError` instead."""

from enum import IntEnum


class NurError(Exception):
    """Root of every error that a reader or its link can cause."""

    outcome_unknown: bool = False
    """True when a command that changes something was sent and no answer came."""

    words_written: int | None = None
    """For a failed write, how many words are known to have reached the tag. More may have."""


class ConnectError(NurError):
    """The reader could not be opened."""


class UrlError(ConnectError, ValueError):
    """The URL names no reader."""


class ConnectionLost(NurError):
    """The link dropped, the reader rebooted, or the reader is closed."""


class CommandTimeout(NurError, TimeoutError):
    """The reader did not answer in time."""


class ProtocolError(NurError):
    """The reader sent something that cannot be decoded."""


class UnsupportedError(NurError):
    """This model or family lacks the feature."""


class AddressTooLargeError(UnsupportedError, ValueError):
    """The reader would cut the address short, and so reach other memory than was named."""


class StreamError(NurError):
    """Another stream runs, this one has run already, or the reader will not stop."""


class CommandError(NurError):
    """The reader answered with a failure.

    `status` is NUR's status byte, metraTec's three-letter code, or an AT reader's words.
    """

    def __init__(self, message: str, status: int | str = 0) -> None:
        super().__init__(message)
        self.status = status


class NoTagError(CommandError):
    """No matching tag answered."""


class SeveralTagsError(CommandError):
    """More than one tag matches where exactly one must. `count` says how many were found."""

    def __init__(self, message: str, status: int | str = 0, count: int = 2) -> None:
        super().__init__(message, status)
        self.count = count


class AccessDeniedError(CommandError):
    """The tag refused the password."""


class PartialWriteError(CommandError):
    """A write stopped part of the way. `words_written` says where. It may be a `TagError` too."""


class NotReadyError(CommandError):
    """The reader did not take the command. Sending it again later may work."""


class HardwareError(CommandError):
    """The antenna, the supply, the temperature or the radio itself is at fault."""


class SetupRejectedError(CommandError):
    """The reader refused the setup values named in `fields`."""

    def __init__(self, message: str, status: int | str = 0, fields: tuple[str, ...] = ()) -> None:
        super().__init__(message, status)
        self.fields = fields


class TagErrorCode(IntEnum):
    """The error codes that a Gen2 tag sends."""

    OTHER = 0x00
    UNSUPPORTED = 0x01
    NO_PRIVILEGE = 0x02
    MEMORY_OVERRUN = 0x03
    MEMORY_LOCKED = 0x04
    CRYPTO = 0x05
    NOT_ENCAPSULATED = 0x06
    BUFFER_OVERFLOW = 0x07
    SECURITY_TIMEOUT = 0x08
    LOW_POWER = 0x0B
    NON_SPECIFIC = 0x0F


class TagError(CommandError):
    """The tag itself reported an error. Compare `code` with `TagErrorCode`."""

    def __init__(self, message: str, status: int | str = 0, code: int | None = None) -> None:
        super().__init__(message, status)
        self.code = code


class _PartialTagError(TagError, PartialWriteError):
    """A tag error in mid-write, which handlers of either class must see."""


_TAG_ADVICE = {
    0x00: "the tag reported an unspecified error; try again closer to the antenna",
    0x01: "the tag does not support this command or its parameters; check its datasheet",
    0x02: "the tag needs more privilege; give its access password or authenticate",
    0x03: "the address is past the end of the tag's memory; check the bank's size",
    0x04: "the memory is locked; give the access password, unless the lock is permanent",
    0x05: "the tag's crypto suite failed; check the suite and the key",
    0x06: "the tag takes this command only inside a secure message",
    0x07: "the tag's response buffer overflowed; ask for less",
    0x08: "the tag is in a security timeout; wait and try again",
    0x0B: "the tag has too little power; raise the power or move it closer",
    0x0F: "the tag failed without saying why; check the address and the locks",
}
# Nordic ID's library has the security timeout at 0x10, Gen2 at 0x08.
_NUR_SECURITY_TIMEOUT = 0x10


def tag_error(command: str, status: int | str, code: int | None) -> TagError:
    """The exception for a Gen2 error code, or for a tag error that came without one."""
    if code is None and command == "kill":  # an L2 module leaves this code out
        code = TagErrorCode.OTHER
    if code is None:
        return TagError(f"{command}: {_TAG_ADVICE[0]}", status)
    known = TagErrorCode.SECURITY_TIMEOUT if code == _NUR_SECURITY_TIMEOUT else code
    advice = _TAG_ADVICE.get(known, "the tag sent an error of its own; check its datasheet")
    if known == TagErrorCode.OTHER and command in ("kill", "KIL"):
        advice = "the tag refused, as it does while its kill password is zero; set one first"
    return TagError(f"{command}: {advice} (tag error 0x{code:02X})", status, int(known))


def write_failure(error: NurError, earlier_words: int, total_words: int) -> NurError:
    """`error` from one packet of a write, restated for the write as a whole."""
    written = earlier_words + (error.words_written or 0)
    message = f"{error}; {written} of {total_words} words are known to be written"
    if written and isinstance(error, TagError):
        error = _PartialTagError(message, error.status, error.code)
    elif written and isinstance(error, CommandError):
        error = PartialWriteError(message, error.status)
    else:
        error.args = (message,)
    error.words_written = written
    return error
