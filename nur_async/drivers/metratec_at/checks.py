"""Checking an AT reader. docs/departures.md lists its open assumptions under these names."""

import contextlib
import statistics
from typing import TypeAlias, cast

from nur_async import gen2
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
from nur_async.drivers.metratec_at.link import REFUSALS, MetratecAtLink
from nur_async.drivers.metratec_at.reader import MetratecAtReader
from nur_async.drivers.metratec_at.settings import weaker_antennas
from nur_async.drivers.metratec_at.wire import models, setup
from nur_async.errors import CommandError, HardwareError, UnsupportedError
from nur_async.gen2 import EPC_BIT_ADDRESS, Bank, Select, TagRead
from nur_async.info import ReaderCondition

_AtChecks: TypeAlias = Checks[MetratecAtReader]

_INVENTORIES = 3
_BEYOND_ANY_TID = 200
_ODD_BITS = 13


def _link_to(reader: MetratecAtReader) -> MetratecAtLink:
    return cast(MetratecAtLink, link_of(reader))


async def _identity(checks: _AtChecks) -> Outcome:
    model = checks.reader.info.model
    is_known = _link_to(checks.reader).limits is not models.UNKNOWN
    unknown = f"the driver does not know the limits of {model}"
    return ok_or_differs(is_known, f"it names a known model, {model}", unknown)


async def _stopping(checks: _AtChecks) -> Outcome:
    if not checks.has_streamed:
        return checks.without_a_stream
    reader = checks.reader
    timeouts = reader.stats.timeouts
    async with checks.streaming():
        await reader.get_power()
    is_prompt = reader.stats.timeouts == timeouts
    return ok_or_differs(is_prompt, "a stream stops for a command", "a stream's stop timed out")


async def _tag_errors(checks: _AtChecks) -> Outcome:
    if (tag := checks.readable_tag) is None:
        return checks.without_a_readable_tag
    try:
        await checks.reader.read(Bank.TID, _BEYOND_ANY_TID, 1, tag=tag)
    except CommandError as error:
        understood = f"a failed read is understood ({error.status})"
        return ok_or_differs(getattr(error, "code", None), understood, str(error))
    return Verdict.UNTRIED, "this tag lets any address be read"


async def _finds(checks: _AtChecks, tag: TagRead, select: Select) -> bool:
    return any(
        read.epc == tag.epc for read in await checks.reader.inventory(select=select, rounds=3)
    )


async def _bit_masks(checks: _AtChecks) -> Outcome:
    if (tag := checks.readable_tag) is None:
        return checks.without_a_readable_tag
    finds = await _finds(checks, tag, Select(Bank.EPC, EPC_BIT_ADDRESS, tag.epc, bits=_ODD_BITS))
    return ok_or_differs(finds, "bit 0 is the EPC's first", "a mask in bits does not find its tag")


async def _pc_masks(checks: _AtChecks) -> Outcome:
    if (tag := checks.readable_tag) is None:
        return checks.without_a_readable_tag
    pc = await checks.reader.read(Bank.EPC, 1, 1, tag=tag)
    finds = await _finds(checks, tag, Select(Bank.EPC, gen2.PC_BIT_ADDRESS, pc + tag.epc[:2]))
    as_assumed = "a mask runs on from the PC word into the EPC"
    return ok_or_differs(finds, as_assumed, "a mask on the PC word and the EPC finds no tag")


async def _rssi(checks: _AtChecks) -> Outcome:
    if not checks.tags:
        return NEEDS_A_TAG
    has_rssi = any(tag.rssi is not None for tag in checks.tags.values())
    return ok_or_differs(has_rssi, "reads have an RSSI in dBm", "reads have no RSSI in dBm")


_TRIALS: dict[str, Trial] = {
    "identity": _identity,
    "stopping a stream": _stopping,
    "tag errors": _tag_errors,
    "bit masks": _bit_masks,
    "PC masks": _pc_masks,
    "RSSI scale": _rssi,
}
_UNTRIABLE = {
    "lasting settings": "it needs a power cycle; `nur setup show` tells what has outlived one",
    "highest power": "a check never raises the power",
    "lines of a write": "a check never writes to a tag",
    "writing passwords": "a check never writes to a tag",
    "multiplexer numbers": "it needs an external multiplexer, and a tag at a known antenna",
    "output levels": "a check drives no output",
    "USB ids": "`nur discover` shows this reader's",
}


class MetratecAtChecks(Checks[MetratecAtReader]):
    """The checks of a metraTec reader that speaks AT commands."""

    trials = _TRIALS
    untriable = _UNTRIABLE

    async def check_region(self) -> None:
        """Compare the reader's region with the URL's, and keep the radio off if they differ."""
        try:
            region = await self.reader.get_region()
        except UnsupportedError:
            self.note("region", Verdict.UNTRIED, "the reader cannot tell its region")
            return
        if self.region is None or setup.region_word(self.region) == region.upper():
            self.note("region", Verdict.OK, f"the region is {region}")
            return
        self.can_transmit = False
        self.why_no_reads = "the reader is set to another region than the URL's"
        message = f"the region is {region}, but the URL says {self.region}; a check never sets it"
        self.note("region", Verdict.FAULT, message)

    async def check_power(self) -> None:
        settings = _link_to(self.reader).settings
        fields = await settings.read_fields()
        highest = self.reader.info.max_power_dbm
        message = f"the power is {fields['power_dbm']} dBm"
        message += "" if highest is None else f", of at most {highest}"
        for antenna, dbm in weaker_antennas(fields).items():
            message += f"; antenna {antenna} has {dbm} dBm"
        self.note("power", Verdict.OK, message)
        for sentence in (await settings.read_search()).filters:
            self.note("settings", Verdict.WARNING, sentence)

    async def check_antennas(self) -> None:
        tags: list[TagRead] = []
        times = []
        faults: dict[int | None, ReaderCondition] = {}
        for _ in range(_INVENTORIES):
            began = now()
            with contextlib.suppress(HardwareError):  # each bad antenna is a condition
                tags += await self.reader.inventory()
            times.append(now() - began)
            faults |= {one.antenna: one for one in self.reader.conditions if one.kind == "antenna"}
        antennas = await self.reader.get_antennas()
        for antenna in antennas:
            if fault := faults.get(antenna):
                status = fault.message.partition("(")[2][:-1]  # as the reader's warning has it
                self.note_fault(f"antenna {antenna}", fault.message, status)
            else:
                self.note_antenna(
                    f"antenna {antenna}", [t for t in tags if t.antenna == antenna], ""
                )
        if all(antenna in faults for antenna in antennas):
            self.can_transmit, self.why_no_reads = False, "no antenna works"
            return
        usual, found = statistics.median(times), count_of(len({tag.epc for tag in tags}), "tag")
        self.round_seconds = usual
        self.note(
            "round time", Verdict.OK, f"an inventory of {found} takes {milliseconds(usual)}", usual
        )

    async def check_radio_again(self) -> None:
        await self.reader.inventory()

    async def check_health(self) -> None:
        link = _link_to(self.reader)
        if link.firmware and link.firmware < link.limits.least_firmware:
            least = "{}.{}".format(*link.limits.least_firmware)
            message = f"metraTec's own library asks for {least} or later; update the reader"
            self.note("firmware", Verdict.WARNING, message)
        with contextlib.suppress(*REFUSALS):
            degrees = await self.reader.system.temperatures()
            parts = ", ".join(f"the {part} has {value} °C" for part, value in degrees.items())
            self.note("temperature", Verdict.OK, parts)
