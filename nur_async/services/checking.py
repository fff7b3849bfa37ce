"""`checkup`: opening a reader, running its family's checks, and saving the report."""

import asyncio
import os
import platform
from collections.abc import Callable
from dataclasses import replace

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.core.base import link_of
from nur_async.core.capture import Recorder
from nur_async.core.findings import Checkup, Finding, Verdict, finding
from nur_async.drivers.urls import driver_for, parse_url
from nur_async.errors import ConnectError, ConnectionLost
from nur_async.services.plain import plain

__all__ = ["Checkup", "Finding", "Verdict", "checkup"]

REPORT_VERSION = 1
_MOST_SECONDS = 600


@typed
async def checkup(
    url: str,
    *,
    duration: float = 2.0,
    report: str | os.PathLike[str] | None = None,
    on_finding: Callable[[Finding], object] | None = None,
) -> Checkup:
    """Check a reader's link, region, power, antennas and reads, and the driver's assumptions.

    Returns the findings; a reader that cannot be reached is one of them. Raises `UrlError` for a
    malformed URL, and `OSError` if `report` cannot be written.

    It writes to no tag and no flash, and never raises the power. It restores each setting that it
    overrides, also when it is cancelled or the link drops for a moment. A cancelled check's report
    has the findings so far. It never changes the region: the URL's is compared with the reader's
    if that can be read, and is set only on a reader that has none.

    Connecting itself resets a few settings until the reader restarts, as it does for any program.
    Depending on the family, they include inventory + read, the mask and the tag timeout.

    Args:
        duration: Seconds for which a stream runs, up to 600. It runs for three rounds at least.
        report: Append the traffic, with passwords masked, and the findings to this capture file.
        on_finding: Gets each finding as it is made.
    """
    check.seconds("duration", duration, 0.1, _MOST_SECONDS)
    driver = driver_for(url)
    family, reader_class = driver.family, driver.reader.load()
    address = parse_url(url, family)
    reader_class(address)  # refuses a region that this family does not have
    options = dict(address.options)
    region = options.pop("region", None)
    reader = reader_class(replace(address, options=options), reconnect=False, record=report)
    findings: list[Finding] = []

    def report_finding(found: Finding) -> None:
        findings.append(found)
        if on_finding:
            on_finding(found)

    checks = driver.checks.load()(reader, region, duration, report_finding)
    if report is not None:
        await asyncio.to_thread(_append, report, family, [{"check": _environment()}])
    try:
        try:
            async with reader:
                await checks.run()
        except ConnectionLost as error:
            advice = "check the cable and the power supply"
            report_finding(finding("link", Verdict.FAULT, f"the link was lost: {error}; {advice}"))
        except ConnectError as error:
            report_finding(finding("link", Verdict.FAULT, str(error)))
        await checks.after_close()
    finally:
        info = link_of(reader).info
        if report is not None:
            entries = [{"identity": plain(info)}, *({"finding": plain(each)} for each in findings)]
            await asyncio.to_thread(_append, report, family, entries)
    return Checkup(info, tuple(findings))


def _environment() -> dict[str, object]:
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
