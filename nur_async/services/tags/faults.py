"""Finding out what was wrong with a reader while it read, so that a short result can say why."""

import contextlib
import time
from collections.abc import Collection, Iterator, Sequence

from nur_async._tasks import now
from nur_async.core.base import link_behind
from nur_async.core.configure import family_settings, override
from nur_async.core.reader import Reader
from nur_async.errors import HardwareError, NotReadyError, UnsupportedError
from nur_async.info import ReaderCondition
from nur_async.services.tags.survey import inventory_in_session_0

_BAD_ANTENNA = "antenna {} is bad or missing, so no tags are read there; check its cable and port"


class FaultLog:
    """What has been wrong with a reader since this was made. It never transmits."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._link = reader, link_behind(reader)
        self._began_at, self._began = time.time(), now()
        self._blind_before = reader.stats.blind_seconds

    async def ask(self) -> None:
        """Ask the reader for its faults, of which it need not speak by itself."""
        if self._link:
            async with self._link.operation(needs_radio=False):
                await self._link.check_faults()

    def conditions(self) -> list[ReaderCondition]:
        return self._link.conditions.since(self._began_at) if self._link else []

    def warnings(self) -> list[str]:
        return self._link.warnings.since(self._began) if self._link else []

    def problems(self) -> list[str]:
        """Return a sentence for each fault and warning, and one for the outages."""
        faults, others = _described(self.conditions(), self.warnings())
        blind = self._reader.stats.blind_seconds - self._blind_before
        return [*faults, *others, *([outage_problem(blind)] if blind else [])]


def problem_cell(problems: Sequence[str]) -> dict[str, str]:
    """Return the field with which a row of output names its problems, if it has any."""
    return {"problems": "; ".join(problems)} if problems else {}


def outage_problem(seconds: float) -> str:
    return f"the reader was away for {seconds:.1f} s, so tags may have been missed"


def _described(
    conditions: Sequence[ReaderCondition], warnings: Sequence[str], failed: Sequence[int] = ()
) -> tuple[list[str], list[str]]:
    """Return each fault once, with the antennas that `failed` a trial, and the other warnings."""
    bad = {one.antenna for one in conditions if one.kind == "antenna"}.union(failed)
    explained = {condition.message for condition in conditions}
    if bad - {None}:  # the same fault, before its antenna was known
        conditions = [c for c in conditions if c.kind != "antenna" or c.antenna is not None]
    faults = [*(one.message for one in conditions), *map(_BAD_ANTENNA.format, failed)]
    # A warning of a fault says what its condition says, in these or in other words.
    others = [t for t in warnings if t not in explained and not (bad and "antenna" in t)]
    return list(dict.fromkeys(faults)), others


class FaultWatch:
    """Call `begin`, read tags in any way, and then call `problems`.

    A reader need not speak of a fault unasked, nor say which antenna has it. So this asks before
    and after, and tries each antenna that is in doubt alone.
    """

    def __init__(self, reader: Reader, antennas: Sequence[int]) -> None:
        self._reader, self._antennas, self._link = reader, antennas, link_behind(reader)
        self._errors: dict[str, None] = {}
        self._log = FaultLog(reader)

    async def begin(self) -> None:
        """Start watching. A fault from before counts only if it is still there."""
        await self._log.ask()
        if any(condition.kind != "setting" for condition in self._current()):
            await self._transmits()
        self._errors.clear()
        self._log = FaultLog(self._reader)

    @contextlib.contextmanager
    def noting_errors(self) -> Iterator[None]:
        """Keep a fault that a command raises for `problems`, since other antennas may work."""
        try:
            yield
        except HardwareError as error:
            self._errors[str(error)] = None

    async def problems(self, heard: Collection[int | None]) -> list[str]:
        """Return a sentence for each thing that was wrong. `heard` has the antennas of the reads.

        Raises `HardwareError` if nothing was read and no antenna can transmit.
        """
        await self._log.ask()
        warnings = self._log.warnings()
        can_transmit = bool(heard) or await self._transmits()
        conditions = self._log.conditions()
        bad = {one.antenna for one in conditions if one.kind == "antenna"}
        failed: list[int] = []
        if bad and not self._has_radio_fault():
            doubtful = [n for n in self._antennas if n not in heard and n not in bad]
            current = self._current()
            failed = await self._failing(doubtful)
            can_transmit = can_transmit or len(failed) < len(doubtful)
            self._remember(current if doubtful else (), failed)
        faults, others = _described(conditions, warnings, failed)
        problems = faults or list(self._errors)
        if not can_transmit:
            raise HardwareError(f"no antenna could transmit: {'; '.join(problems)}")
        return problems + others

    def _current(self) -> tuple[ReaderCondition, ...]:
        return self._link.conditions.current if self._link else ()

    def _has_radio_fault(self) -> bool:
        return any(condition.kind == "radio" for condition in self._current())

    async def _transmits(self) -> bool:
        """Run an inventory, and return whether it went without a fault."""
        link = self._link
        signs = link.conditions.signs if link else 0
        with self.noting_errors():
            with contextlib.suppress(NotReadyError):  # it rests for its region's duty cycle
                await inventory_in_session_0(self._reader, None)
            await self._log.ask()
            has_new_sign = link and link.conditions.signs > signs
            return not (link and has_new_sign and link.conditions.has("antenna", "radio"))
        return False

    async def _failing(self, antennas: Sequence[int]) -> list[int]:
        """Try each antenna alone, and return those that cannot transmit."""
        failed = []
        for antenna in antennas:
            alone = {"antennas": [antenna]} if len(self._antennas) > 1 else {}
            with contextlib.suppress(UnsupportedError):
                async with override(self._reader, family_settings(self._reader).parse(alone)):
                    await self._log.ask()
                    if not await self._transmits():
                        failed.append(antenna)
        return failed

    def _remember(self, before: Sequence[ReaderCondition], failed: Sequence[int]) -> None:
        """Tell the link which antennas are bad, since trying a good one has ended their faults."""
        assert self._link
        for antenna in failed:
            self._link.conditions.report("antenna", _BAD_ANTENNA.format(antenna), antenna)
        for condition in before:
            if condition.antenna is not None:
                self._link.conditions.report("antenna", condition.message, condition.antenna)
