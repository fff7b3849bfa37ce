"""The steps of a check that all families share. Each driver's checks extend `Checks`."""

import asyncio
import contextlib
import itertools
import statistics
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from nur_async._tasks import now
from nur_async.core.base import link_behind
from nur_async.core.findings import Finding, Verdict, count_of, finding, milliseconds
from nur_async.core.reader import Reader
from nur_async.core.state import ON_AIR
from nur_async.errors import (
    CommandError,
    ConnectionLost,
    HardwareError,
    NurError,
    UnsupportedError,
)
from nur_async.events import ReaderWarning
from nur_async.gen2 import Bank, Batch, TagRead

R = TypeVar("R", bound=Reader)
Outcome: TypeAlias = tuple[Verdict, str]
Trial: TypeAlias = Callable[[Any], Awaitable[Outcome]]
"""A function that gets the family's `Checks`, and tries one assumption."""

NEEDS_A_TAG = Verdict.UNTRIED, "it needs a tag in the field"
STILL_TRANSMITS = "the reader goes on transmitting after it was told to stop; power-cycle it"
_AFTER_A_FAULT = Verdict.UNTRIED, "a fault has come up during the trials"
_STOP_MARGIN = 0.3
_PINGS = 20
_MOST_BATCHES = 10_000
_MOST_TAGS_TRIED = 3
_FEWEST_ROUNDS = 3
_DAMAGE_COUNTERS = {"crc_errors": "damaged frame", "framing_errors": "broken frame"}
_LOSS_COUNTERS = {
    "timeouts": "missing answer",
    "missed": "missing report",
    "retries": "repeated request",
}
# A host that stands still for a moment causes these too, so they fail no check.
_MINOR_COUNTERS = {
    "late_replies": "stray answer",
    "duplicates": "repeated report",
    "malformed": "unreadable report",
}
_SLOW_ANSWER = 0.5
_LINE_ADVICE = "check the cable, the network and the baud rate"


class CheckAborted(Exception):
    """The reader takes no more commands, and a finding has said why."""


class Checks(ABC, Generic[R]):
    """The checks of one reader. They only read, and restore each setting that they override."""

    trials: ClassVar[Mapping[str, Trial]]
    """The open assumptions that a check tries, by their subjects."""
    untriable: ClassVar[Mapping[str, str]]
    """The open assumptions that a harmless check cannot try, each with the reason."""
    stream_options: ClassVar[Mapping[str, Any]] = {}
    """Arguments of each `inventory_stream` that the check starts."""

    def __init__(
        self, reader: R, region: str | None, duration: float, on_finding: Callable[[Finding], None]
    ) -> None:
        self.reader: R = reader
        self.region, self.duration, self._on_finding = region, duration, on_finding
        self.can_transmit = True
        self.why_no_reads = "the reader does not transmit"
        self.tags: dict[bytes, TagRead] = {}
        self.readable_tag: TagRead | None = None
        self.has_streamed = False
        self.round_seconds = 0.0
        """How long an inventory of all the antennas in use has taken."""
        self._fault_statuses: set[object] = set()
        self._noted: set[tuple[str, Verdict]] = set()
        self._is_past_installation = self._has_late_fault = False
        self._line_counted = reader.stats

    @property
    def without_a_stream(self) -> Outcome:
        """The outcome of a trial that needs a stream, if none has run."""
        reason = "it needs a stream that runs" if self.can_transmit else self.why_no_reads
        return Verdict.UNTRIED, reason

    @property
    def without_a_readable_tag(self) -> Outcome:
        if not self.can_transmit:
            return Verdict.UNTRIED, self.why_no_reads
        return (Verdict.UNTRIED, "it needs a tag that can be read") if self.tags else NEEDS_A_TAG

    @property
    def seconds_to_confirm_stop(self) -> float:
        """Seconds in which a stream that still runs would show itself."""
        return _STOP_MARGIN + 2 * self.round_seconds

    async def run(self) -> None:
        """Check the installation of the open reader, and then try the driver's assumptions.

        Raises `ConnectionLost`, after noting what is known of its cause. Cancelling is safe.
        """
        self._line_counted = self.reader.stats  # connecting may have needed retries
        try:
            await self._check_installation()
            if not self._note_line_trouble():
                self.note("line", Verdict.OK, "nothing was damaged or lost on the link")
            self._is_past_installation = True
            await self._try_assumptions()
        except CheckAborted:
            pass
        except ConnectionLost:
            self._note_line_trouble()
            raise

    async def _check_installation(self) -> None:
        async with self._collecting_warnings(self._note_warning):
            await self._step("link", self._check_link)
            await self._step("region", self.check_region)
            await self._step("power", self.check_power)
            if self.can_transmit:
                await self._step("antennas", self.check_antennas)
            if self.can_transmit:
                await self._step("stream", self._check_stream)
                await self._step("stream", self.check_stop)
                await self._step("tag reads", self._check_tags)
            else:
                self.note("tag reads", Verdict.UNTRIED, self.why_no_reads)
            await self._step("reader", self.check_health)

    async def _check_again(self) -> None:
        """Check that the reader is still as sound as it was before the trials."""
        if self.has_streamed:
            await self._step("stream", self.check_stop)
        await self._step("link", self._ping)
        if self.has_streamed and not self._has_late_fault:
            await self._step("antennas", self.check_radio_again)
        await self._step("reader", self.check_health)
        self._note_line_trouble()

    async def _ping(self) -> None:
        await self.reader.ping()

    @contextlib.asynccontextmanager
    async def _collecting_warnings(
        self, handle: Callable[[ReaderWarning], None]
    ) -> AsyncIterator[None]:
        """Pass the block's warnings to `handle` at its end, also if the link is lost."""
        warnings = self.reader.notifications(ReaderWarning)
        try:
            async with warnings:
                yield
        finally:
            with contextlib.suppress(ConnectionLost):
                async for warning in warnings:
                    handle(warning)

    @abstractmethod
    async def check_region(self) -> None:
        """Note the region, and clear `can_transmit` if the reader may not transmit."""

    @abstractmethod
    async def check_power(self) -> None:
        """Note the power, and any setting that hides tags."""

    @abstractmethod
    async def check_antennas(self) -> None:
        """Try each antenna in use, note what it reads, and set `round_seconds`."""

    async def check_stop(self) -> None:
        """Note a fault and abort if the stop has gone unanswered and rounds keep coming."""
        link = link_behind(self.reader)
        if not link or link.machine.radio not in ON_AIR:
            return
        began = now()
        await asyncio.sleep(max(self.seconds_to_confirm_stop, link.timeout / 2))
        if link.machine.radio in ON_AIR and link.last_heard > began:
            self.note("stream", Verdict.FAULT, STILL_TRANSMITS)
            raise CheckAborted

    @abstractmethod
    async def check_radio_again(self) -> None:
        """Run one more inventory on what has worked, to find a fault that has come up since."""

    async def check_health(self) -> None:
        """Note the temperature, the supply and the reader's own counters, if it has them."""

    async def after_close(self) -> None:
        """Restore what a lost link has left overridden on the reader, which is now closed."""

    def note(
        self, subject: str, verdict: Verdict, message: str, seconds: float | None = None
    ) -> None:
        """Report a finding. Once the trials have begun, only faults and new warnings count."""
        if self._is_past_installation:
            is_new_warning = verdict is Verdict.WARNING and (subject, verdict) not in self._noted
            if not (verdict is Verdict.FAULT or is_new_warning):
                return
            self._has_late_fault |= verdict is Verdict.FAULT
        self._noted.add((subject, verdict))
        self._on_finding(finding(subject, verdict, message, seconds))

    def note_fault(self, subject: str, message: str, status: object) -> None:
        """Report a fault. The reader's own warning with the same `status` is then left out."""
        self._fault_statuses.add(status)
        self.note(subject, Verdict.FAULT, message)

    def has_noted(self, status: object) -> bool:
        """Return whether a fault with this status has been reported."""
        return status in self._fault_statuses

    def note_antenna(self, subject: str, tags: Sequence[TagRead], reflection: str) -> None:
        """Report what one antenna has read. `reflection` is a clause to append, or empty."""
        self.tags |= {tag.epc: tag for tag in tags}
        if not tags:
            advice = "hold a tag in front of it, and check its cable"
            self.note(subject, Verdict.WARNING, f"it reads no tag{reflection}; {advice}")
            return
        levels = [tag.rssi for tag in tags if tag.rssi is not None]
        strongest = f", the strongest at {max(levels)} dBm" if levels else ""
        count = count_of(len({tag.epc for tag in tags}), "tag")
        self.note(subject, Verdict.OK, f"it reads {count}{strongest}{reflection}")

    @contextlib.asynccontextmanager
    async def streaming(self) -> AsyncIterator[None]:
        """Run a stream, whose reads are dropped, for the length of the block."""
        async with self.reader.inventory_stream(overflow="drop_oldest", **self.stream_options):
            yield

    def verdict_on(self, warning: ReaderWarning) -> Verdict:
        """Return whether a warning of the reader's fails the check."""
        return Verdict.WARNING if warning.status is None else Verdict.FAULT

    async def _step(self, subject: str, step: Callable[[], Awaitable[None]]) -> None:
        try:
            await step()
        except ConnectionLost:
            raise
        except NurError as error:
            self.note_fault(subject, str(error), getattr(error, "status", None))

    async def _check_link(self) -> None:
        times = []
        for _ in range(_PINGS):
            began = now()
            await self.reader.ping()
            times.append(now() - began)
        info, usual = self.reader.info, statistics.median(times)
        who = f"{info.model} (serial number {info.serial or 'unknown'}, firmware {info.firmware})"
        verdict, message = Verdict.OK, f"{who} answers in {milliseconds(usual)}"
        if max(times) >= _SLOW_ANSWER:
            verdict = Verdict.WARNING
            message += f"; the slowest answer took {milliseconds(max(times))}, so {_LINE_ADVICE}"
        self.note("link", verdict, message, usual)

    async def _check_stream(self) -> None:
        reader, reads, times = self.reader, 0, list[float]()
        duration = max(self.duration, round(_FEWEST_ROUNDS * self.round_seconds, 1))
        async with reader.inventory_stream(**self.stream_options) as stream:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(duration):
                    async for batch in stream.batches():
                        reads += len(batch.tags)
                        self._sample(batch, times)
        self.has_streamed = True
        if not reads:
            verdict = Verdict.FAULT if self.tags else Verdict.WARNING
            why = ", although an inventory found tags" if self.tags else ""
            self.note("stream", verdict, f"no read in {duration:g} s{why}")
            return
        message, usual = f"{count_of(reads, 'read')} in {duration:g} s", None
        if gaps := list(_gaps(times)):
            usual = statistics.median(gaps)
            message += f"; reads come every {milliseconds(usual)}"
            message += f", and the longest wait was {milliseconds(max(gaps))}"
        self.note("stream", Verdict.OK, message, usual)

    def _sample(self, batch: Batch, times: list[float]) -> None:
        if batch.tags and len(times) < _MOST_BATCHES:
            times.append(batch.watched)
            self.tags.setdefault(batch.tags[0].epc, batch.tags[0])

    async def _check_tags(self) -> None:
        if not self.tags:
            advice = "hold a tag near an antenna and check again"
            self.note("tag reads", Verdict.WARNING, f"no tag was found; {advice}")
            return
        problem = None
        by_strength = sorted(self.tags.values(), key=lambda tag: -(tag.rssi or 0))
        for tag in by_strength[:_MOST_TAGS_TRIED]:
            try:
                tid = await self.reader.read(Bank.TID, 0, 2, tag=tag)
            except CommandError as error:
                problem = error
            else:
                self.readable_tag = tag
                read = f"tag {tag.epc.hex().upper()} has a TID that starts {tid.hex().upper()}"
                self.note("tag reads", Verdict.OK, read)
                return
        self.note("tag reads", Verdict.FAULT, f"tags are found, but none can be read: {problem}")

    def _note_warning(self, warning: ReaderWarning) -> None:
        if warning.status is None or not self.has_noted(warning.status):
            self._fault_statuses.add(warning.status)
            self.note("reader", self.verdict_on(warning), warning.message)

    def _note_late_warning(self, warning: ReaderWarning) -> None:
        """Note only what the reader itself reports, since the trials lose rounds on purpose."""
        if warning.status is not None:
            self._note_warning(warning)

    def _note_line_trouble(self) -> bool:
        """Note damage and losses on the link since the last call, and return whether any came."""
        trouble, minor = (
            self._counted(_DAMAGE_COUNTERS | _LOSS_COUNTERS),
            self._counted(_MINOR_COUNTERS),
        )
        if self._is_past_installation and not self._counted(_DAMAGE_COUNTERS):
            # A reader that differs from what a trial assumes may leave a request unanswered.
            trouble, minor = "", self._counted(_LOSS_COUNTERS | _MINOR_COUNTERS)
        self._line_counted = self.reader.stats
        when = " during the trials" if self._is_past_installation else ""
        advice = f"{when}; {_LINE_ADVICE}"
        if trouble:
            self.note("line", Verdict.FAULT, f"the link is unsound: {trouble}{advice}")
        elif minor:
            self.note("line", Verdict.WARNING, f"the link has brought {minor}{advice}")
        return bool(trouble or minor)

    def _counted(self, things: Mapping[str, str]) -> str:
        """Return in words how much these counters of `Stats` have grown."""
        before, after = self._line_counted, self.reader.stats
        grown = {name: getattr(after, name) - getattr(before, name) for name in things}
        return ", ".join(count_of(count, things[name]) for name, count in grown.items() if count)

    async def _try_assumptions(self) -> None:
        for subject, trial in self.trials.items():
            self._on_finding(replace(finding(subject, *await self._try(trial)), assumption=True))
        async with self._collecting_warnings(self._note_late_warning):
            await self._check_again()
        for subject, reason in self.untriable.items():
            self._on_finding(Finding(subject, Verdict.UNTRIED, reason, assumption=True))

    async def _try(self, trial: Trial) -> Outcome:
        if self._has_late_fault:
            return _AFTER_A_FAULT
        async with self._collecting_warnings(self._note_late_warning):
            verdict, message = await self._outcome_of(trial)
            if verdict is Verdict.DIFFERS:  # so does a reader that has just failed
                await self._check_again()
        if self._has_late_fault:
            return _AFTER_A_FAULT
        if verdict is Verdict.DIFFERS and self._fault_statuses - {None}:
            return Verdict.UNTRIED, f"the reader has a fault, which may explain this: {message}"
        return verdict, message

    async def _outcome_of(self, trial: Trial) -> Outcome:
        try:
            return await trial(self)
        except ConnectionLost:
            raise
        except UnsupportedError as error:
            return Verdict.UNTRIED, str(error)
        except HardwareError as error:
            if not self.has_noted(error.status):
                self.note_fault("reader", str(error), error.status)
            return Verdict.UNTRIED, str(error)
        except NurError as error:
            return Verdict.DIFFERS, str(error)


def _gaps(times: Sequence[float]) -> Iterator[float]:
    return (later - earlier for earlier, later in itertools.pairwise(times))


def ok_or_differs(holds: object, as_assumed: str, otherwise: str) -> Outcome:
    """Return the outcome of a trial, by whether its assumption holds."""
    return (Verdict.OK, as_assumed) if holds else (Verdict.DIFFERS, otherwise)
