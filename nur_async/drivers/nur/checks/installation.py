"""Checking the installation of a NUR reader."""

import asyncio
import contextlib
import math
import statistics
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, TypeAlias

from nur_async._tasks import now
from nur_async.core.checks import STILL_TRANSMITS, Checks
from nur_async.core.findings import Verdict, count_of, milliseconds
from nur_async.core.options import InventoryOptions
from nur_async.drivers.nur.checks.trials import (
    TRIALS,
    UNTRIABLE,
    link_to,
    override_for_steady_reports,
)
from nur_async.drivers.nur.commands.inventory import run_inventory
from nur_async.drivers.nur.reader import NurReader
from nur_async.drivers.nur.wire.diagnostics import Condition, Diagnostics
from nur_async.drivers.nur.wire.notifications import InventoryReport
from nur_async.drivers.nur.wire.setup import Region, checked_region
from nur_async.drivers.nur.wire.status import Status
from nur_async.errors import (
    CommandError,
    ConnectError,
    HardwareError,
    NotReadyError,
    UnsupportedError,
)
from nur_async.events import ReaderWarning
from nur_async.gen2 import TagRead

_Inventories: TypeAlias = tuple[list[TagRead], list[float]]
"""The tags that some inventories found, and the seconds that each took."""

_INVENTORIES = 3
_HIGH_REFLECTION_DBM = -2.0
_LOW_POWER_DB = 15
"""This far below the maximum, the range is less than a fifth."""
_NOT_FAULTS = (None, Status.BUFFER_FULL)
_LONGEST_REST, _WHILE_IT_RESTS = 30.0, 0.5
_RESTORE_WITHIN, _BETWEEN_TRIES = 10.0, 0.5
_UPTIME_WRAPS_MS = 2**32
_NOT_THE_ANTENNAS = {Status.HARDWARE_FAULT: "radio", Status.LOW_VOLTAGE: "supply"}
"""The subjects of faults that show when an antenna is tried, but that no new antenna mends."""
_RADIO_FAULT = "the radio has a fault; power-cycle the reader, and have it serviced if this repeats"


class NurChecks(Checks[NurReader]):
    """The checks of a NUR reader."""

    trials = TRIALS
    untriable = UNTRIABLE
    # In the other sessions the tags would stay silent for the application that comes next.
    stream_options: ClassVar[Mapping[str, Any]] = MappingProxyType({"session": 0})
    _has_rested = False
    _uptime_ms = 0
    _working: Mapping[int, str] = MappingProxyType({})
    """The antennas that have transmitted, each with its subject."""

    async def run(self) -> None:
        await self.reader.system.set_acknowledgements(True)  # they are on trial on any link
        await super().run()

    async def check_region(self) -> None:
        for fault in link_to(self.reader).firmware_faults:
            self.note("firmware", Verdict.WARNING, str(fault))
        region = await self.reader.get_region()
        message = f"the region is {region.name}"
        with contextlib.suppress(CommandError, UnsupportedError):
            plan = await self.reader.setup.region_info()
            channels = count_of(plan.channel_count, "channel")
            message += f", with {channels} from {plan.base_frequency_khz / 1000:g} MHz"
        if self.region is not None and checked_region(self.region) != region:
            self.can_transmit = False  # it may be against the law here
            advice = "set it with `nur setup set URL region=NAME --store`"
            self.note("region", Verdict.FAULT, f"{message}, not {self.region}; {advice}")
        elif region is Region.CUSTOM:
            self.note("region", Verdict.WARNING, f"{message}; make sure that they are legal here")
        else:
            self.note("region", Verdict.OK, f"{message}; it must be where the reader stands")

    async def check_power(self) -> None:
        reader, link = self.reader, link_to(self.reader)
        dbm, highest = await reader.get_power(), link.power_scale.max_power_dbm
        message = f"the power is {dbm} dBm, of at most {highest}"
        levels = link.setup.get("antenna_power_ex") or link.setup.get("antenna_power", ())
        powers = dict.fromkeys(link.antennas_in_use, dbm)
        for antenna in powers.keys() & range(len(levels)):
            if levels[antenna] >= 0:
                powers[antenna] = link.dbm_of(levels[antenna])
                message += f"; antenna {antenna} has its own {powers[antenna]} dBm"
        if min(powers.values(), default=dbm) <= highest - _LOW_POWER_DB:
            self.note("power", Verdict.WARNING, f"{message}; so low, it reaches only near tags")
        else:
            self.note("power", Verdict.OK, message)
        search = await link.settings.read_search()
        for message in (*search.filters, *search.lasting_filters):
            self.note("filters", Verdict.WARNING, message)
        if warning := await link.settings.session_warning():
            self.note("session", Verdict.WARNING, warning)

    async def check_antennas(self) -> None:
        reader, names, working = self.reader, {}, {}
        with contextlib.suppress(CommandError, UnsupportedError):
            names = await reader.rf.antenna_map()
        in_use = await reader.get_antennas()
        for antenna in in_use:
            name = names.get(antenna)
            subject = f"antenna {antenna} ({name})" if name else f"antenna {antenna}"
            if await self._check_antenna(antenna, subject):
                working[antenna] = subject
        self._working = working
        self.can_transmit = bool(working) and not self._has_rested
        if working and self._has_rested:
            self.why_no_reads = "the region's duty cycle allows too few rounds"
            self.note("stream", Verdict.UNTRIED, self.why_no_reads)
        if unused := [str(n) for n in range(reader.info.max_antennas or 0) if n not in in_use]:
            message = f"not in use, and so not tried: {', '.join(unused)}"
            self.note("other antennas", Verdict.UNTRIED, message)

    async def check_stop(self) -> None:
        """Listen for further reports, since the reply to a stop does not prove it."""
        link = link_to(self.reader)
        async with link.operation():
            await override_for_steady_reports(link)
            async with self.reader.notifications(InventoryReport) as reports:
                await asyncio.sleep(self.seconds_to_confirm_stop)
        if len([report async for report in reports]) > 1:  # one may have been on its way
            self.has_streamed = False  # so that the trials start no other
            self.note("stream", Verdict.FAULT, STILL_TRANSMITS)

    async def check_radio_again(self) -> None:
        for antenna, subject in self._working.items():
            await self._try_antenna(antenna, subject, count=1)

    async def check_health(self) -> None:
        if (report := await self._diagnostics()) is None:
            return
        self._note_heat(report, too_hot=Condition.TOO_HOT in report.conditions)
        if self.has_noted(Status.LOW_VOLTAGE):
            return
        if Condition.LOW_VOLTAGE in report.conditions:
            message = "the supply voltage has been too low; strengthen the supply"
            self.note_fault("supply", message, Status.LOW_VOLTAGE)
        elif report.error_conditions and not self.has_noted(Status.TOO_HOT):
            alarms = count_of(report.error_conditions, "alarm")
            message = f"the reader has counted {alarms} since it started, as after a dip in voltage"
            self.note("supply", Verdict.WARNING, f"{message}; check the supply and the cooling")

    async def after_close(self) -> None:
        """Connect again if a lost link has left a setting overridden, since that restores it."""
        link, deadline = link_to(self.reader), now() + _RESTORE_WITHIN
        while link.baseline and now() < deadline:
            await asyncio.sleep(_BETWEEN_TRIES)
            with contextlib.suppress(ConnectError):
                await self.reader.open()
                await self.reader.close()
        if link.baseline:
            fields = ", ".join(link.baseline)
            message = f"the check could not put back {fields}; power-cycle the reader"
            self.note("settings", Verdict.FAULT, message)

    def _note_heat(self, report: Diagnostics | None, too_hot: bool) -> None:
        """Note the temperature. `too_hot` may come from an inventory, which can know better."""
        if self.has_noted(Status.TOO_HOT):
            return
        celsius = report.temperature_c if report else None
        heat = "" if celsius is None else f" at {celsius} degrees Celsius"
        advice = "cool it or lower the power"
        if too_hot:
            message = f"the reader is too hot to transmit{heat}; {advice}"
            self.note_fault("temperature", message, Status.TOO_HOT)
        elif report and Condition.HOT in report.conditions:
            message = f"the reader is hot{heat}, and reads more slowly; {advice}"
            self.note_fault("temperature", message, Status.TOO_HOT)
        elif heat:
            self.note("temperature", Verdict.OK, f"the reader is{heat}")

    def verdict_on(self, warning: ReaderWarning) -> Verdict:
        return Verdict.WARNING if warning.status in _NOT_FAULTS else Verdict.FAULT

    async def _check_antenna(self, antenna: int, subject: str) -> bool:
        """Note what an antenna reads, and return whether it transmits."""
        if (tried := await self._try_antenna(antenna, subject, _INVENTORIES)) is None:
            return False
        tags, times = tried
        self.note_antenna(subject, tags, await self._reflection(antenna, has_tags=bool(tags)))
        usual, found = statistics.median(times), count_of(len({tag.epc for tag in tags}), "tag")
        message = f"an inventory of {found} on antenna {antenna} takes {milliseconds(usual)}"
        self.round_seconds += usual
        self.note("round time", Verdict.OK, message, usual)
        return True

    async def _try_antenna(self, antenna: int, subject: str, count: int) -> _Inventories | None:
        """Return the results of `count` inventories on one antenna, or note why they failed.

        The antenna is tried alone, since an inventory's status is that of its last antenna only.
        """
        before = await self._diagnostics()
        try:
            tried = await self._inventories(antenna, count)
        except NotReadyError:
            message = "the reader is busy, or rests for its region's duty cycle"
            self.note(subject, Verdict.WARNING, message)
            return None
        except HardwareError as error:
            message = str(error).removeprefix("inventory: ")
            self._note_failure(subject, message, error.status, before)
            return None
        after = await self._diagnostics()
        if before and after and (after.hardware_errors or 0) > (before.hardware_errors or 0):
            # The inventory's status was 0.
            self._note_failure(subject, _RADIO_FAULT, Status.HARDWARE_FAULT, after)
            return None
        return tried

    def _note_failure(
        self, antenna: str, message: str, status: Any, report: Diagnostics | None
    ) -> None:
        """Note a failure against the part that is at fault, and only once."""
        if status == Status.TOO_HOT:
            self._note_heat(report, too_hot=True)
        elif status not in _NOT_THE_ANTENNAS:
            self.note_fault(antenna, message, status)
            return
        elif not self.has_noted(status):
            self.note_fault(_NOT_THE_ANTENNAS[status], message, status)
        self.note(antenna, Verdict.UNTRIED, "the reader does not transmit")

    async def _inventories(self, antenna: int, count: int) -> _Inventories:
        link, tags, times = link_to(self.reader), list[TagRead](), list[float]()
        only = None if link.antennas_in_use == (antenna,) else antenna
        deadline = now() + _LONGEST_REST
        while len(times) < (1 if self._has_rested else count):
            began = now()
            try:
                tags += await run_inventory(link, InventoryOptions(session=0), only)
                times.append(now() - began)
            except NotReadyError:  # under a duty cycle, one inventory an antenna has to do
                if began >= deadline:
                    raise
                self._has_rested = True
                await asyncio.sleep(_WHILE_IT_RESTS)
        return tags, times

    async def _reflection(self, antenna: int, has_tags: bool) -> str:
        """Return a clause about the antenna's reflected power, or nothing if it is unknown."""
        try:
            dbm = (await self.reader.rf.reflected_power(antenna=antenna)).dbm
        except (CommandError, UnsupportedError):
            return ""
        if not math.isfinite(dbm):
            return ""
        is_open = dbm > _HIGH_REFLECTION_DBM and not has_tags
        return f", and reflects {dbm:.1f} dBm" + (", as a missing antenna does" if is_open else "")

    async def _diagnostics(self) -> Diagnostics | None:
        try:
            report = await self.reader.system.diagnostics()
        except UnsupportedError:
            return None
        if 0 < self._uptime_ms - report.uptime_ms < _UPTIME_WRAPS_MS / 2:
            message = "the reader has restarted without a word; check the power supply"
            self.note("reader", Verdict.FAULT, message)
        self._uptime_ms = report.uptime_ms
        return report
