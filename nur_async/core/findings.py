"""What a check has found."""

from dataclasses import dataclass
from enum import StrEnum

from nur_async._text import printable
from nur_async.info import ReaderInfo


class Verdict(StrEnum):
    """Only a `FAULT` fails a check."""

    OK = "ok"
    """In order, or as the driver assumes."""
    WARNING = "warning"
    """Working, but worth a look."""
    FAULT = "fault"
    """To be mended; the message says how."""
    DIFFERS = "differs"
    """The reader does not do what the driver's authors assumed. They would like the report."""
    UNTRIED = "untried"
    """Could not be tried; the message says why."""


@dataclass(frozen=True)
class Finding:
    """One result of a check, in plain words."""

    subject: str
    """What was checked, such as `link`, `temperature`, `supply` or `radio`."""
    verdict: Verdict
    message: str
    """What was found, and for a fault what to do."""
    assumption: bool = False
    """It is about one of the driver's open assumptions, and not about the installation."""
    seconds: float | None = None
    """The time that was measured, if the finding is about one."""


@dataclass(frozen=True)
class Checkup:
    """The findings of `checkup`, in the order in which they were made."""

    info: ReaderInfo | None
    """`None` if the reader never answered."""
    findings: tuple[Finding, ...]

    @property
    def faults(self) -> tuple[Finding, ...]:
        """The findings that fail the check."""
        return tuple(found for found in self.findings if found.verdict is Verdict.FAULT)

    @property
    def passed(self) -> bool:
        """Whether there is no fault. There may be warnings."""
        return not self.faults


def finding(subject: str, verdict: Verdict, message: str, seconds: float | None = None) -> Finding:
    """Return a finding whose message is safe to print."""
    rounded = None if seconds is None else round(seconds, 4)
    return Finding(subject, verdict, printable(message), seconds=rounded)


def count_of(count: int, thing: str) -> str:
    """Return a count with its noun, as in "1 tag" and "2 tags"."""
    return f"{count} {thing}" if count == 1 else f"{count} {thing}s"


def milliseconds(seconds: float) -> str:
    """Return a time as text in milliseconds."""
    return f"{1000 * seconds:.1f} ms" if seconds < 0.1 else f"{1000 * seconds:.0f} ms"
