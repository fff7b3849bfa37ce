"""Trying a reader's settings one after another on the same tags."""

import asyncio
import itertools
import math
import os
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._tasks import now
from nur_async.core.configure import Baseline, apply, family_settings
from nur_async.core.reader import Reader
from nur_async.core.settings import NO_ANTENNA_POWERS, Settings
from nur_async.drivers.table import abilities_of
from nur_async.errors import HardwareError
from nur_async.gen2 import Select, TagRead
from nur_async.services.advice import if_milliwatts
from nur_async.services.commissioning.report import report_file
from nur_async.services.commissioning.results import Sweep, SweepStep, SweptTag
from nur_async.services.tags.comparing import (
    CountedTag,
    StockCount,
    Tally,
    checked_rows,
    list_problems,
    unnamed_missing,
)
from nur_async.services.tags.lists import ListRow
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.reading import Plan, checked_selects, read_all, unfiltered

T = TypeVar("T")

MAX_STEPS = 1000
_MOST_UNNAMED_TAGS = 10_000


class _Variant(NamedTuple):
    """A setting without its power."""

    antennas: tuple[int | str, ...] | None
    session: int | None
    q: int | None
    rf_profile: int | str | None

    @classmethod
    def of(cls, step: SweepStep) -> "_Variant":
        return cls(step.antennas, step.session, step.q, step.rf_profile)


@typed
async def sweep(
    reader: Reader,
    powers: Iterable[float],
    duration: float,
    *,
    expected: Iterable[ListRow] | None = None,
    antennas: Iterable[int | str | Sequence[int | str]] | None = None,
    sessions: Iterable[int] | None = None,
    q_values: Iterable[int] | None = None,
    rf_profiles: Iterable[int | str] | None = None,
    select: Select | Iterable[Select] | None = None,
    margin_db: float = 3.0,
    report: str | os.PathLike[str] | None = None,
    stop: asyncio.Event | None = None,
    progress: Callable[[SweepStep, int, int], None] | None = None,
) -> Sweep:
    """Count for `duration` seconds with each combination of the settings, and compare the counts.

    `powers` are dBm, and every antenna follows them, whatever power it has of its own. Each item
    of `antennas` is an antenna, or a list of antennas that are used together. Without `expected`
    the tags to find are those that any setting reads. `report` names a file for an HTML page with
    plots. `progress` gets each step when it is done, its number from 1, and the number of steps.

    However it ends, the reader is left with the settings that it had. Setting `stop` ends it early
    with the steps that are done. Raises `ValueError`, `OSError` or the reader's refusal of a
    setting before anything is transmitted, `HardwareError` if no step could transmit, and
    `ConnectionLost` if the reader is away at the end of one.
    """
    check.number("margin_db", margin_db, 0, 60, "dB")
    rows = None if expected is None else checked_rows(expected)
    levels = _listed("powers", powers)
    choices = (
        _choices("antennas", antennas, _as_group),
        _choices("sessions", sessions, lambda one: check.whole("sessions", one, 0, 3)),
        _choices("q_values", q_values, lambda one: check.whole("q_values", one, 0, 15)),
        _choices("rf_profiles", rf_profiles, lambda one: one),
    )
    if (total := len(levels) * math.prod(map(len, choices))) > MAX_STEPS:
        raise ValueError(f"a sweep has at most {MAX_STEPS:,} settings, not {total:,}")
    variants = list(itertools.starmap(_Variant, itertools.product(*choices)))
    plan = Plan(duration=duration, selects=checked_selects(select), stop=stop or asyncio.Event())
    levels = sorted(_checked_power(reader, dbm) for dbm in levels)
    trials = _Trials(reader, plan, rows)
    with report_file(report) as save:
        await trials.run(variants, levels, progress)
        result = trials.result(margin_db, total, list_problems(expected))
        save(result)
    return result


def _listed(name: str, values: Iterable[T]) -> list[T]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"{name} must be a list, not {type(values).__name__}")
    listed = list(itertools.islice(values, MAX_STEPS + 1))
    if not listed:
        raise ValueError(f"{name} must not be empty")
    return [value for place, value in enumerate(listed) if value not in listed[:place]]


def _choices(name: str, values: Iterable[Any] | None, checked: Callable[[Any], T]) -> list[Any]:
    return [None] if values is None else [checked(value) for value in _listed(name, values)]


def _as_group(antennas: int | str | Sequence[int | str]) -> tuple[int | str, ...]:
    return (antennas,) if isinstance(antennas, int | str) else tuple(_listed("antennas", antennas))


def _checked_power(reader: Reader, dbm: float) -> float:
    low, high = reader.info.min_power_dbm, reader.info.max_power_dbm
    try:
        return check.number("powers", dbm, -10 if low is None else low, high or 40, "dBm")
    except ValueError as error:
        raise ValueError(f"{error}{if_milliwatts(dbm)}") from None


class _Trials:
    """Runs the steps, and keeps of each only its figures and each tag's least power."""

    def __init__(self, reader: Reader, plan: Plan, rows: list[ListRow] | None) -> None:
        self._reader, self._plan, self._rows = reader, plan, rows
        self._started_at, self._pc_words = time.time(), PcWords()
        self._all = Tally(self._pc_words.decode)
        self._steps: list[SweepStep] = []
        self._least_powers: dict[_Variant, dict[bytes | None, int]] = {}
        self._failures: list[HardwareError] = []
        self._lifted: Sequence[str] = ()

    async def run(
        self,
        variants: list[_Variant],
        powers: list[float],
        progress: Callable[[SweepStep, int, int], None] | None,
    ) -> None:
        reader, settings = self._reader, list(itertools.product(variants, powers))
        lowest = [self._settings(variant, powers[0]) for variant in variants]
        async with Baseline(reader, lowest[0]).restored(), unfiltered(reader) as search:
            self._lifted = search.filters
            for variant, setting in zip(variants, lowest, strict=True):  # to be refused early
                reader.inventory_stream(session=variant.session, q=variant.q)
                await apply(reader, setting)
            for number, (variant, power) in enumerate(settings, 1):
                step = await self._try(variant, power)
                if self._plan.stop.is_set():
                    break
                self._steps.append(step)
                if progress:
                    progress(self._with_share(step), number, len(settings))
        if self._steps and len(self._failures) >= len(self._steps):
            raise self._failures[0]

    def result(self, margin_db: float, planned: int, of_list: Iterable[str]) -> Sweep:
        steps = list(map(self._with_share, self._steps))
        recommended = _recommend(steps, margin_db)
        best = recommended or max(
            steps, key=lambda step: (step.found, step.power_dbm, -step.strays), default=None
        )
        problems = [*of_list, *dict.fromkeys(text for step in steps for text in step.problems)]
        problems += [f"{text}; the sweep lifted that, but it is back now" for text in self._lifted]
        if len(steps) < planned:
            problems.append(f"the sweep was ended after {len(steps)} of {planned} settings")
        return Sweep(
            steps=steps,
            tags=self._tags(best) if best else [],
            recommended=recommended,
            best=best,
            margin_db=margin_db,
            duration=self._plan.duration,
            has_list=self._rows is not None,
            reader=self._reader.info,
            started_at=self._started_at,
            problems=tuple(problems),
        )

    def _settings(self, variant: _Variant, power: float) -> Settings:
        family = family_settings(self._reader)
        values: dict[str, Any] = {"power_dbm": power, "antennas": variant.antennas}
        if abilities_of(self._reader).has_antenna_power:
            values["antenna_power_dbm"] = NO_ANTENNA_POWERS
        if variant.rf_profile is not None:
            if not family.rf_profile_field:
                raise family.lacks("RF profiles")
            values[family.rf_profile_field] = variant.rf_profile
        return family.parse(values)

    async def _try(self, variant: _Variant, power: float) -> SweepStep:
        await apply(self._reader, self._settings(variant, power))
        dbm = await self._reader.get_power()
        plan = replace(self._plan, session=variant.session, q=variant.q)
        tally = Tally(self._pc_words.decode)
        first_reads: dict[bytes | None, float] = {}

        def take(reads: Iterable[tuple[TagRead, bytes]]) -> None:
            for read, _ in reads:
                tally.add(read)
                first_reads.setdefault(read.epc, now())

        try:
            problems, _, began = await read_all(self._reader, plan, take, self._pc_words)
        except HardwareError as error:  # another antenna or a lower power may work
            self._failures.append(error)
            problems, began = [str(error)], now()
        count = tally.compared_with(self._rows)
        if not plan.stop.is_set():
            self._note_tags(variant, dbm, count)
        found = [tag for tag in count.tags if tag.status in (None, "found")]
        last = max((first_reads[tag.epc] for tag in found), default=None)
        return SweepStep(
            power_dbm=dbm,
            **variant._asdict(),
            found=len(found),
            expected=sum(total.expected or 0 for total in count.totals),
            share=0.0,
            seconds_to_find=None if last is None else round(last - began, 3),
            strays=sum(tag.status == "unexpected" for tag in count.tags),
            reads=sum(tag.reads for tag in count.tags),
            problems=tuple(problems),
        )

    def _note_tags(self, variant: _Variant, dbm: int, count: StockCount) -> None:
        least = self._least_powers.setdefault(variant, {})
        for tag in count.tags:
            if tag.reads:
                self._all.add_any(tag)
                least.setdefault(tag.epc, dbm)  # the powers rise

    def _with_share(self, step: SweepStep) -> SweepStep:
        expected = len(self._all) if self._rows is None else step.expected
        return replace(step, expected=expected, share=step.found / expected if expected else 0.0)

    def _tags(self, best: SweepStep) -> list[SweptTag]:
        least_powers = self._least_powers[_Variant.of(best)]

        def swept(tag: CountedTag) -> SweptTag:
            least = least_powers.get(tag.epc) if tag.reads else None
            return SweptTag(
                epc=tag.epc,
                gtin=tag.gtin,
                serial=tag.serial,
                sscc=tag.sscc,
                uri=tag.uri,
                row=tag.row,
                is_stray=tag.status == "unexpected",
                least_power_dbm=least,
                margin_db=None if least is None else best.power_dbm - least,
                other_columns=tag.other_columns,
            )

        # A quantity is filled with the tags that are easiest to read, and the rest are strays.
        count = self._all.compared_with(self._rows, lambda epc: least_powers.get(epc, math.inf))
        unnamed = (
            CountedTag("missing", None, total.gtin, other_columns=total.other_columns)
            for total, short in unnamed_missing(count)
            for _ in range(short)
        )
        return sorted(
            map(swept, [*count.tags, *itertools.islice(unnamed, _MOST_UNNAMED_TAGS)]),
            key=lambda tag: (tag.is_stray, -math.inf if tag.margin_db is None else tag.margin_db),
        )


def _recommend(steps: list[SweepStep], margin_db: float) -> SweepStep | None:
    """Return the weakest step that ends a run of complete steps which spans the margin."""
    good = []
    for _, rising in itertools.groupby(steps, _Variant.of):
        complete_from = None
        for step in rising:
            if step.share < 1:
                complete_from = None
                continue
            if complete_from is None:
                complete_from = step.power_dbm
            if step.power_dbm - complete_from >= margin_db:
                good.append(step)
    return min(
        good, key=lambda step: (step.power_dbm, step.strays, step.seconds_to_find), default=None
    )
