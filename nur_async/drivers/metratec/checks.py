"""Checking a metraTec reader. docs/departures.md lists its open assumptions under these names."""

import math
import statistics
from typing import TypeAlias

from nur_async._tasks import now
from nur_async.core.base import link_of
from nur_async.core.checks import (
    NEEDS_A_TAG,
    Checks,
    Outcome,
    Trial,
    ok_or_differs,
)
from nur_async.core.findings import Verdict, count_of, milliseconds
from nur_async.drivers.metratec.link import MetratecLink
from nur_async.drivers.metratec.reader import MetratecReader
from nur_async.errors import CommandError, HardwareError, UnsupportedError
from nur_async.gen2 import Bank, TagRead

_MetratecChecks: TypeAlias = Checks[MetratecReader]

_INVENTORIES = 3
_HIGH_REFLECTION_DBM = 9.0
"""Half of the about 12 dBm with which the reader measures."""
_NO_REGION = "NSS"
_BEYOND_ANY_TID = 200
_NEEDS_FIRMWARE_3 = Verdict.UNTRIED, "it is about firmware 3"


def _link_to(reader: MetratecReader) -> MetratecLink:
    link = link_of(reader)
    assert isinstance(link, MetratecLink)
    return link


async def _revision(checks: _MetratecChecks) -> Outcome:
    info = checks.reader.info
    is_known = _link_to(checks.reader).limits
    unknown = f"the driver does not know the limits of {info.model}"
    return ok_or_differs(is_known, f"it names a known model, {info.model}", unknown)


async def _breaking(checks: _MetratecChecks) -> Outcome:
    if not checks.has_streamed:
        return checks.without_a_stream
    reader = checks.reader
    timeouts = reader.stats.timeouts
    async with checks.streaming():
        await reader.get_power()
    is_prompt = reader.stats.timeouts == timeouts
    return ok_or_differs(
        is_prompt, "a stream breaks for a command", "a command in a stream timed out"
    )


async def _tag_errors(checks: _MetratecChecks) -> Outcome:
    reader, tag = checks.reader, checks.readable_tag
    if tag is None:
        return checks.without_a_readable_tag
    before = reader.stats
    try:
        await reader.read(Bank.TID, _BEYOND_ANY_TID, 1, tag=tag)
    except CommandError as error:
        await reader.read(Bank.TID, 0, 2, tag=tag)
        after = reader.stats
        is_in_step = (before.timeouts, before.malformed) == (after.timeouts, after.malformed)
        understood = f"a failed read is understood ({error.status})"
        return ok_or_differs(
            is_in_step, understood, "the lines after a failed read were not understood"
        )
    return Verdict.UNTRIED, "this tag lets any address be read"


async def _slots(checks: _MetratecChecks) -> Outcome:
    if not _link_to(checks.reader).is_new:
        return _NEEDS_FIRMWARE_3
    try:
        await checks.reader.setup.get_profile(1)
    except (CommandError, UnsupportedError):
        return Verdict.OK, "the reader refuses a profile's slot"
    return Verdict.DIFFERS, "the reader takes a profile's slot"


async def _port_report(checks: _MetratecChecks) -> Outcome:
    if not _link_to(checks.reader).is_new:
        return _NEEDS_FIRMWARE_3
    return Verdict.OK, f"it is understood, and names port {await checks.reader.rf.get_antenna()}"


async def _rssi(checks: _MetratecChecks) -> Outcome:
    if not checks.tags:
        return NEEDS_A_TAG
    has_rssi = any(tag.rssi is not None for tag in checks.tags.values())
    is_mini = "MINI" in checks.reader.info.model.upper()
    message = "reads have an RSSI" if has_rssi else "reads have no RSSI"
    return ok_or_differs(has_rssi != is_mini, message, message)


_TRIALS: dict[str, Trial] = {
    "revision": _revision,
    "breaking a stream": _breaking,
    "tag errors": _tag_errors,
    "profile slots": _slots,
    "port report": _port_report,
    "RSSI report": _rssi,
}
_UNTRIABLE = {
    "setting the region": "a check never changes the region",
    "saving a profile": "it writes to the reader's EEPROM",
    "highest power": "a check never raises the power",
    "failed writes": "a check never writes to a tag",
    "direct commands": "they may write to a tag",
    "empty EPC": "it needs a tag without an EPC",
    "input events": "it needs a change at an input; `nur events` shows what comes",
    "USB ids": "`nur discover` shows this reader's",
}


class MetratecChecks(Checks[MetratecReader]):
    """The checks of a metraTec reader."""

    trials = _TRIALS
    untriable = _UNTRIABLE

    async def check_region(self) -> None:
        """Find out whether the reader has a region, and give it the URL's only if it has none."""
        try:
            await self.reader.inventory()
        except CommandError as error:
            if error.status != _NO_REGION:
                raise
            self.can_transmit = False
            await self._give_region()
        else:
            self.note("region", Verdict.OK, "the reader has one, but cannot tell which")

    async def check_power(self) -> None:
        dbm, highest = await self.reader.get_power(), self.reader.info.max_power_dbm
        limit = "" if highest is None else f", of at most {highest}"
        self.note("power", Verdict.OK, f"the power is {dbm} dBm{limit}")

    async def check_antennas(self) -> None:
        tags: list[TagRead] = []
        times = []
        for _ in range(_INVENTORIES):
            began = now()
            tags += await self.reader.inventory()
            times.append(now() - began)
        if ports := _link_to(self.reader).multiplexed:
            for port in range(ports):
                self.note_antenna(f"antenna {port}", [t for t in tags if t.antenna == port], "")
        else:
            await self._check_only_antenna(tags)
        usual, found = statistics.median(times), count_of(len({tag.epc for tag in tags}), "tag")
        message = f"an inventory of {found} takes {milliseconds(usual)}"
        self.round_seconds = usual
        self.note("round time", Verdict.OK, message, usual)

    async def check_radio_again(self) -> None:
        await self.reader.inventory()

    async def _give_region(self) -> None:
        if self.region is None:
            advice = "add ?region=etsi or ?region=fcc to the URL, for where the reader stands"
            self.note("region", Verdict.FAULT, f"the reader has no region yet; {advice}")
            return
        try:
            await self.reader.set_region(self.region)
        except HardwareError as error:
            self.note("region", Verdict.UNTRIED, "the reader takes none without an antenna")
            self.note_fault("antenna", str(error), error.status)
        else:
            self.can_transmit = True
            self.note("region", Verdict.OK, f"the reader had none, and has taken {self.region}")

    async def _check_only_antenna(self, tags: list[TagRead]) -> None:
        try:
            dbm = await self.reader.rf.reflected_power_dbm()
        except UnsupportedError:
            dbm = -math.inf
        if dbm > _HIGH_REFLECTION_DBM:
            message = f"the antenna is bad or missing, and reflects {dbm:.1f} dBm; check its cable"
            self.note_fault("antenna", message, "ARH")
        else:
            reflection = f", and reflects {dbm:.1f} dBm" if math.isfinite(dbm) else ""
            self.note_antenna("antenna", tags, reflection)
