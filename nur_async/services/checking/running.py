"""`checkup`: opening a reader, examining it, and saving the report."""

import asyncio
import contextlib
import os
import platform
from collections.abc import Callable
from dataclasses import replace

from nur_async import _checks as check
from nur_async._tasks import now
from nur_async.core.base import link_of
from nur_async.core.capture import Recorder
from nur_async.drivers.metratec.reader import MetratecReader
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.urls import family_of, parse_url
from nur_async.errors import ConnectError, ConnectionLost
from nur_async.services.checking.findings import Checkup, Finding, Verdict, finding
from nur_async.services.checking.metratec import MetratecExaminer
from nur_async.services.checking.nur import NurExaminer
from nur_async.services.checking.nur_trials import link_to
from nur_async.services.plain import plain

REPORT_VERSION = 1
_MOST_SECONDS = 600
_PUT_BACK_WITHIN, _BETWEEN_TRIES = 10.0, 0.5


async def checkup(
    url: str,
    *,
    duration: float = 2.0,
    report: str | os.PathLike[str] | None = None,
    on_finding: Callable[[Finding], object] | None = None,
) -> Checkup:
    """Check a reader's link, region, power, antennas and reads, and the driver's assumptions.

    It writes to no tag and no flash, never raises the power, and puts back what it borrows, also
    when it is cancelled or the link drops for a moment. It never changes the region: a NUR reader's
    is compared with the URL's, and a metraTec reader gets the URL's only if it has none. A reader
    that cannot be reached is a finding. Raises `UrlError` for a malformed URL, and `OSError` if
    `report` cannot be written. A cancelled check's report has the findings so far.

    Connecting itself resets a few settings until the reader restarts, as it does for any program:
    inventory + read on NUR, and on metraTec the mask, the tag timeout and the form of its replies,
    among others.

    Args:
        duration: Seconds for which a stream runs, up to 600. It runs for three rounds at least.
        report: Append the traffic, with passwords masked, and the findings to this capture file.
        on_finding: Gets each finding as it is made.
    """
    check.kind("url", url, str | os.PathLike, "text")
    check.kind("report", report, str | os.PathLike | None, "a path")
    check.seconds("duration", duration, 0.1, _MOST_SECONDS)
    if on_finding is not None and not callable(on_finding):
        raise ValueError(f"on_finding must be a function, not {on_finding!r}")
    family = family_of(os.fspath(url)) or "nur"
    address = parse_url(url, family)
    kind = MetratecReader if family == "metratec" else NurReader
    kind(address)  # refuses a region that this family does not have
    options = dict(address.options)
    region = options.pop("region", None)
    reader = kind(replace(address, options=options), reconnect=False, record=report)
    findings: list[Finding] = []

    def tell(found: Finding) -> None:
        findings.append(found)
        if on_finding:
            on_finding(found)

    if report is not None:
        await asyncio.to_thread(_append, report, family, [{"check": _circumstances()}])
    try:
        await _examine(reader, region, duration, tell)
        if isinstance(reader, NurReader):
            await _put_back(reader, tell)
    finally:
        info = link_of(reader).info
        if report is not None:
            entries = [{"identity": plain(info)}, *({"finding": plain(each)} for each in findings)]
            await asyncio.to_thread(_append, report, family, entries)
    return Checkup(info, tuple(findings))


async def _examine(
    reader: NurReader | MetratecReader,
    region: str | None,
    duration: float,
    tell: Callable[[Finding], None],
) -> None:
    try:
        async with reader:
            if isinstance(reader, NurReader):
                await NurExaminer(reader, region, duration, tell).run()
            else:
                await MetratecExaminer(reader, region, duration, tell).run()
    except ConnectionLost as error:
        advice = "check the cable and the power supply"
        tell(finding("link", Verdict.FAULT, f"the link was lost: {error}; {advice}"))
    except ConnectError as error:
        tell(finding("link", Verdict.FAULT, str(error)))


async def _put_back(reader: NurReader, tell: Callable[[Finding], None]) -> None:
    """A link that was lost may have left a borrowed setting. A new connection returns it."""
    link, deadline = link_to(reader), now() + _PUT_BACK_WITHIN
    while link.baseline and now() < deadline:
        await asyncio.sleep(_BETWEEN_TRIES)
        with contextlib.suppress(ConnectError):
            await reader.open()
            await reader.close()
    if link.baseline:
        message = f"the check could not put back {', '.join(link.baseline)}; power-cycle the reader"
        tell(finding("settings", Verdict.FAULT, message))


def _circumstances() -> dict[str, object]:
    from importlib import metadata  # slow to load

    try:
        driver = metadata.version("nur-async")
    except metadata.PackageNotFoundError:
        driver = None
    return {
        "version": REPORT_VERSION,
        "driver": driver,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
    }


def _append(path: str | os.PathLike[str], family: str, entries: list[dict[str, object]]) -> None:
    recorder = Recorder(path, family)
    for entry in entries:
        recorder.write(**entry)
    recorder.close()
