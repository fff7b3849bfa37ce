"""`nur check`."""

import shutil
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from nur_async.cli import arguments as args
from nur_async.cli.output import Format, Lines, chosen, write
from nur_async.cli.running import run, tell
from nur_async.services.checking import Checkup, Finding, Verdict, checkup

_COLUMNS = ("subject", "verdict", "message", "assumption", "seconds")
_VERDICT_WIDTH, _SUBJECT_WIDTH, _NARROWEST = 9, 20, 60


class _Table:
    """Findings as they come, wrapped to the terminal."""

    def __init__(self) -> None:
        self._has_heading = False

    def text(self, found: Finding) -> str:
        if found.assumption and not self._has_heading:
            self._has_heading = True
            return f"\nWhat the driver assumes of this reader:\n{_row(found)}"
        return _row(found)


def _row(found: Finding) -> str:
    verdict = found.verdict.upper() if found.verdict is Verdict.FAULT else found.verdict.value
    lines = textwrap.fill(
        found.message,
        max(shutil.get_terminal_size().columns, _NARROWEST),
        initial_indent=f"{verdict:{_VERDICT_WIDTH}}{found.subject + ' ':{_SUBJECT_WIDTH}}",
        subsequent_indent=" " * (_VERDICT_WIDTH + _SUBJECT_WIDTH),
    )
    return f"{lines}\n"


def _reminder(result: Checkup) -> str:
    """Repeat the warnings and then the faults, which have scrolled away by the end."""
    warnings = [found for found in result.findings if found.verdict is Verdict.WARNING]
    wrong = [*warnings, *result.faults]
    if not wrong or len(wrong) == len(result.findings):
        return ""
    return "\nWhat needs your attention:\n" + "".join(map(_row, wrong))


def _subjects(result: Checkup, verdict: Verdict) -> str:
    return ", ".join(dict.fromkeys(f.subject for f in result.findings if f.verdict is verdict))


def _summary(result: Checkup) -> str:
    if not result.passed:
        return f"not in order: {_subjects(result, Verdict.FAULT)}"
    if warned := _subjects(result, Verdict.WARNING):
        return f"no fault was found, but look at: {warned}"
    return "everything is in order"


def check(
    url: args.Url,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the findings with a masked capture."),
    ] = None,
    duration: Annotated[float, typer.Option(metavar="S", help="How long to stream.")] = 2.0,
    style: args.Style = None,
) -> None:
    """Check the link, region, power, antennas and tag reads. Hold a tag at each antenna.

    Nothing is written to a tag or to flash, and each overridden setting is restored.

    Like any connection, it stops a running stream and resets a few settings, such as inventory +
    read, the mask, passwords, the tag timeout and the form of replies. A restart of the reader
    undoes that.
    """
    shape = chosen(style)
    lines, table = Lines(shape, _COLUMNS), _Table()

    def show(found: Finding) -> None:
        write(table.text(found) if shape is Format.TABLE else lines.text([found]))

    write(lines.header())
    try:
        result = run(checkup(url, duration=duration, report=report, on_finding=show))
    except typer.Exit as ending:  # a check that a closed pipe has cut short has not passed
        raise typer.Exit(ending.exit_code or 1) from None
    if shape is Format.TABLE:
        write(_reminder(result))
    if differing := _subjects(result, Verdict.DIFFERS):
        tell(f"the reader differs from what is assumed ({differing}); please send a --report")
    if report:
        tell(f"the report is in {report}; it has tags' EPCs, but no password")
    tell(_summary(result))
    if not result.passed:
        raise typer.Exit(1)
