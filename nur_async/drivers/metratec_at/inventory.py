"""Inventories and streams, with settings that last only as long as they do.

The reader can report only the start of a TID with each tag. For any other `read=`, the driver
follows each round with a read of every tag, and so drives a stream's rounds itself.
"""

import asyncio
import contextlib
import time
from collections import Counter
from typing import Any

from nur_async import gen2
from nur_async.core.options import InventoryOptions
from nur_async.core.radio import STREAM, Job
from nur_async.core.state import RunLimits
from nur_async.drivers.metratec_at import runs
from nur_async.drivers.metratec_at.link import REFUSALS, MetratecAtLink
from nur_async.drivers.metratec_at.scheduler import LONGEST_ROUND
from nur_async.drivers.metratec_at.wire import commands, replies, setup
from nur_async.drivers.metratec_at.wire.commands import MASK, Values
from nur_async.drivers.metratec_at.wire.rounds import (
    ONLY_NEW,
    WITH_TID,
    RecordFormat,
    Round,
    decode_reads,
    format_of,
)
from nur_async.errors import HardwareError, UnsupportedError
from nur_async.gen2 import Bank, Batch, InventoryRead, TagRead

_PLAIN_REPORT = ("0", "1", "0")
"""The first fields of `AT+INVS` for every tag in each round, with its RSSI and without its TID."""
_USUAL_TID_WORDS = 4
_MOST_TID_WORDS = 16
_LONGEST_PAUSE = 0.1
_READ_BYTES = 300  # of memory, for one that is decoded


async def plain_report(link: MetratecAtLink) -> Values:
    """Give the reader the driver's usual format of tags' lines for good, and return `AT+INVS`.

    Call it before any override, which a lasting change would take for the reader's own setting.
    """
    baseline = await link.baseline("INVS")
    if len(baseline) < len(_PLAIN_REPORT):
        raise replies.malformed("AT+INVS")
    plain = (*_PLAIN_REPORT, *baseline[len(_PLAIN_REPORT) :])
    if baseline != plain:
        await link.change("INVS", plain)
        await link.check_for_reboot()  # now, since mending one would undo the overrides
    return plain


def _with(values: Values, place: int, text: str) -> Values:
    return (*values[:place], text, *values[place + 1 :])


class InventoryPlan:
    """The overrides for a set of options. It raises for whatever cannot be sent."""

    def __init__(self, link: MetratecAtLink, options: InventoryOptions) -> None:
        options.refuse(link.model, "filters", "transit_time")
        self._link, self._options, self.read = link, options, options.read
        if self.read and not self.read.words:
            raise UnsupportedError(f"{link.model} cannot read to the end of a bank; give words")
        if self.read and options.only_new:
            raise UnsupportedError(f"{link.model} supports only_new only without read")
        self._mask = commands.mask(options.select)
        self._fields: dict[str, Any] = {}
        if options.single:
            self._fields["max_q"] = 0
        elif options.q is not None:
            self._fields["q"] = options.q
        for name in ("target", "select_state"):
            if (member := getattr(options, name)) is not None:
                self._fields[name] = member.name

    async def apply(self) -> None:
        link, session = self._link, self._options.session
        wanted = {"INVS": await plain_report(link)}
        if self._options.only_new:
            wanted["INVS"] = _with(wanted["INVS"], ONLY_NEW, "1")
        for name, value in self._fields.items():
            command = setup.FIELDS[name].command
            present = wanted.get(command) or await link.baseline(command)
            if (changed := setup.with_field(name, value, present)) is None:
                raise UnsupportedError(f"{link.model} does not support the inventory option {name}")
            wanted[command] = changed
        # AUTO lets a tag answer every round, as session 0 does, and costs no two writes.
        if session is not None and (session or await link.baseline("SES") != ("AUTO",)):
            wanted["SES"] = (str(session),)
        for command, values in wanted.items():
            await link.override(command, values)
        await link.override(MASK, self._mask)

    async def report_tids(self) -> bool:
        """Have the reader report the wanted memory with each tag. Return False if it cannot."""
        link, read = self._link, self.read
        assert read
        words = read.address + read.words
        most = _MOST_TID_WORDS if link.takes_tid_size else _USUAL_TID_WORDS
        if read.bank is not Bank.TID or words > most:
            return False
        plain = await link.current("INVS")
        if words <= _USUAL_TID_WORDS:
            await link.override("INVS", _with(plain, WITH_TID, "1"))
            return True
        sized = _with(plain, WITH_TID, str(2 * words))
        try:
            await link.override("INVS", sized)
            link.takes_tid_size = await link.read_back("INVS") == sized  # not just taken for "on"
        except REFUSALS:
            link.takes_tid_size = False
        if not link.takes_tid_size:
            await link.override("INVS", plain)
        return link.takes_tid_size

    async def round_with_reads(self, antenna: int) -> list[TagRead]:
        """Run a round at one antenna, and return the tags whose memory could then be read."""
        link, read = self._link, self.read
        assert read
        if not (tags := await runs.inventory(link, antenna)):
            return []
        # In a lasting session, the tags that have just answered would not answer the read.
        session = await runs.use_session_0(link)
        data = await runs.read_from_all(link, read.bank, read.address, read.words, antenna)
        if session:
            await link.override("SES", session)
        return self.as_asked(
            [tag._replace(data=data[tag.epc].pop(0)) for tag in tags if data.get(tag.epc)]
        )

    def as_asked(self, tags: list[TagRead]) -> list[TagRead]:
        if self.read and self.read.data_only:
            tags = [tag._replace(epc=b"") for tag in tags]
        return gen2.with_origin(tags, self.read)


async def run_inventory(link: MetratecAtLink, options: InventoryOptions) -> list[TagRead]:
    plan = InventoryPlan(link, options)
    tags: list[TagRead] = []
    async with link.operation():
        signs = link.conditions.signs
        await plan.apply()
        for _ in range(options.rounds or 1):
            found = await (_inventory_with_reads(link, plan) if plan.read else runs.inventory(link))
            tags += _not_among(tags, found)
    link.conditions.inventory_succeeded(signs)
    link.stats.reads += len(tags)
    return tags


async def _inventory_with_reads(link: MetratecAtLink, plan: InventoryPlan) -> list[TagRead]:
    antennas, tags, faults = dict.fromkeys(link.antennas), [], []
    for antenna in antennas:
        try:
            tags += await plan.round_with_reads(antenna)
        except HardwareError as error:
            faults.append(error)
    if len(faults) == len(antennas):
        raise faults[0]
    return tags


def _not_among(earlier: list[TagRead], found: list[TagRead]) -> list[TagRead]:
    """Return the reads that earlier rounds lack. Tags that share an EPC count one by one."""
    listed, new = Counter((tag.epc, tag.antenna, tag.data) for tag in earlier), []
    for tag in found:
        listed[tag.epc, tag.antenna, tag.data] -= 1
        if listed[tag.epc, tag.antenna, tag.data] < 0:
            new.append(tag)
    return new


class InventoryJob(Job[Batch]):
    limits = RunLimits(since_report=LONGEST_ROUND)

    def __init__(self, link: MetratecAtLink, options: InventoryOptions) -> None:
        self._link, self._plan = link, InventoryPlan(link, options)
        self._format = RecordFormat()
        self._only_antenna: int | None = None
        self._driven_rounds = 0
        self._ended_at: float | None = None

    async def start(self) -> None:
        link, plan = self._link, self._plan
        self._now = asyncio.get_running_loop().time
        await link.check_for_reboot()
        await plan.apply()
        if plan.read and not await plan.report_tids():
            await self._drive_round(plan.read)
            return
        self._format = format_of(await link.current("INVS"))
        self._only_antenna = link.antennas[0] if len(link.antennas) == 1 else None
        if self._only_antenna is None and (seconds := link.machine.clock.longest_round):
            link.mark_interruption(seconds * len(link.antennas))
        link.radio.undo_later(STREAM, link.stop_stream)
        try:
            await link.start_stream()
        except HardwareError as error:  # the runner tries again
            link.antenna_failed(self._only_antenna, str(error.status))
            link.machine.reader_stopped()

    def receive(self, report: tuple[Round, float]) -> bool:
        link, (finished, at) = self._link, report
        antenna = self._only_antenna if finished.antenna is None else finished.antenna
        count = finished.text.count("+")
        if finished.fault:
            link.antenna_failed(antenna, finished.fault)
            self._round_failed()
        else:
            is_first = link.machine.clock.longest_round is None
            link.machine.round_ended(self._now())
            if is_first:  # its length brings the scheduler's check forward
                link.changed.notify()
            self._round_succeeded()
        link.stats.reads += count
        if count or not finished.fault:
            queued = (finished.text, self._format, antenna, at)
            link.deliver(queued, count, len(finished.text), link.machine.clock.seconds, at)
        return True

    def decode(self, report: tuple[str, RecordFormat, int | None, float], watched: float) -> Batch:
        link, read = self._link, self._plan.read
        tags, intact = decode_reads(*report, link.name)
        if not intact:
            link.stats.malformed += 1
        if read:
            tags = self._plan.as_asked([tag._replace(data=_part(tag.data, read)) for tag in tags])
        return Batch(tags, reader=link.name, watched=watched)

    async def _drive_round(self, read: InventoryRead) -> None:
        """Run the next good antenna's round as a whole run, after which the runner starts anew."""
        link, clock = self._link, self._link.machine.clock
        for _ in link.antennas:  # the runner would wait after a run without a round
            antenna = link.antennas[self._driven_rounds % len(link.antennas)]
            self._driven_rounds += 1
            with contextlib.suppress(HardwareError):  # it is a condition by now
                tags = await self._plan.round_with_reads(antenna)
                break
        else:
            self._round_failed()
            link.machine.reader_stopped()
            return
        # The pause between two rounds counts as watched, unless something else came in between.
        if self._ended_at is not None and self._now() - self._ended_at < _LONGEST_PAUSE:
            clock.skip_to(self._ended_at)
        self._ended_at = self._now()
        clock.round_ended(self._ended_at)
        self._round_succeeded()
        link.stats.reads += len(tags)
        if link.recorder:  # a replay could not tell these commands from the application's
            link.recorder.write(reads=[_recorded(tag, read) for tag in tags])
        batch = Batch(tags, reader=link.name, watched=clock.seconds)
        link.deliver(batch, len(tags), _READ_BYTES * len(tags), clock.seconds, time.time())
        link.machine.reader_stopped()

    def _round_failed(self) -> None:
        """Count the antenna's turn, but no watched time, so that no tag departs for it."""
        clock, self._ended_at = self._link.machine.clock, None
        clock.rounds += 1
        clock.skip_to(self._now())

    def _round_succeeded(self) -> None:
        if self._link.conditions.awaiting_rounds:
            self._link.conditions.round_succeeded(len(self._link.antennas))


def _part(tid: bytes | None, read: InventoryRead) -> bytes | None:
    start, end = 2 * read.address, 2 * (read.address + read.words)
    return tid[start:end] if tid and len(tid) >= end else None


def _recorded(tag: TagRead, read: InventoryRead) -> list[object]:
    data = bytes(tag.data or b"")
    secret = min(gen2.password_bytes(read.address), len(data)) if read.bank is Bank.RESERVED else 0
    return [tag.epc.hex(), tag.rssi, tag.antenna, (bytes(secret) + data[secret:]).hex() or None]
