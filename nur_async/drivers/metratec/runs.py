"""Running a tag command, once or continuously, with settings that last only as long as it does."""

import asyncio
import time
from collections.abc import Mapping
from typing import TypeAlias, TypeVar

from nur_async import gen2
from nur_async.core.options import InventoryOptions
from nur_async.core.radio import STREAM, Job
from nur_async.core.state import RunLimits
from nur_async.drivers.metratec.link import MetratecLink
from nur_async.drivers.metratec.retry import again_after_reboot
from nur_async.drivers.metratec.wire import commands
from nur_async.drivers.metratec.wire.codes import code_error, error_code
from nur_async.drivers.metratec.wire.commands import (
    FIELD_ON,
    USUAL_VERBOSITY,
    PasswordSlot,
    Request,
)
from nur_async.drivers.metratec.wire.rounds import (
    RecordFormat,
    TagResult,
    decode_reads,
    decode_results,
    split_rounds,
)
from nur_async.errors import ProtocolError, UnsupportedError
from nur_async.events import ReaderWarning
from nur_async.gen2 import Batch, Password, TagRead, TagSelector

T = TypeVar("T")
Overrides: TypeAlias = Mapping[str, Request]
"""Settings to override for one operation, by their key."""
AnyPassword: TypeAlias = Password | PasswordSlot
Round: TypeAlias = tuple[str, int, float, RecordFormat]


def overrides_for(tag: TagSelector, password: AnyPassword | None) -> dict[str, Request]:
    overrides = {"mask": commands.set_mask(gen2.selection(tag))}
    if password is not None:
        overrides["access password"] = commands.set_access_password(password)
    return overrides


def overrides_for_kill(tag: TagSelector, password: AnyPassword) -> dict[str, Request]:
    if not isinstance(password, PasswordSlot):
        password = gen2.kill_password_value(password)
    return overrides_for(tag, None) | {"kill password": commands.set_kill_password(password)}


async def override_all(link: MetratecLink, overrides: Overrides) -> None:
    """Get ready for tag commands, with the field on."""
    await _override_settings(link, overrides)
    await link.override("field", FIELD_ON)


async def _override_settings(link: MetratecLink, overrides: Overrides) -> None:
    if "mask" not in overrides:  # which is always sent, and serves as well
        await link.check_for_reboot()
    # The parser needs IVF lines and line feeds, whatever the application has set for raw().
    needed = {"end of frame": commands.END_OF_FRAME_ON, "verbosity": USUAL_VERBOSITY}
    for key, request in (needed | dict(overrides)).items():
        await link.override(key, request)


async def _rounds(link: MetratecLink, request: Request) -> list[tuple[str, int]]:
    await link.field.prepare_for(request)
    rounds, rest = split_rounds(await link.send(request))
    if rest:
        link.protocol.distrust()
        if not error_code(rest[:-1]):
            raise ProtocolError(f"{request.name}: the reply was cut off or damaged")
        rounds.append((rest, 0))  # an error that came without an IVF
    return rounds


async def run(link: MetratecLink, request: Request, antenna: int | None = None) -> list[TagResult]:
    """Return the results of one tag command, inside an operation that has its overrides."""
    record_format = link.record_format._replace(command=request.name)
    if antenna is not None:
        record_format = record_format._replace(antenna=antenna)
    results = []
    try:
        with link.parsing():
            for text, found in await _rounds(link, request):
                more, intact = decode_results(text, found, record_format)
                if not intact:
                    raise ProtocolError(f"{request.name}: the reply was damaged")
                results += more
    except ProtocolError as error:
        error.outcome_unknown = not request.repeatable
        raise
    return results


class InventoryPlan:
    """The command and overrides for a set of options. It raises for whatever cannot be sent."""

    def __init__(self, link: MetratecLink, options: InventoryOptions) -> None:
        options.refuse(link.model, "session", "filters", "target", "select_state", "transit_time")
        if options.rounds == 0:
            raise UnsupportedError(f"{link.model} has no automatic rounds; give 1 to 10")
        if options.only_new and (options.read or not link.is_new):
            raise UnsupportedError(f"{link.model} supports only_new from firmware 3, without read")
        self._link, read = link, options.read
        self.overrides = {"mask": commands.set_mask(options.select)} if options.select else {}
        if options.q is not None:
            self.overrides["q"] = Request(f"SQV {options.q:d}")
        if options.rounds:
            self.overrides["retries"] = Request(f"SIR {options.rounds - 1:d}")
        if read:
            self.request = commands.read(read.bank, read.address, read.words, options.single)
        else:
            self.request = commands.inventory(options.single, options.only_new)
        self._read = read
        self._data_only = bool(read and read.data_only)
        self._formats: dict[RecordFormat, RecordFormat] = {}

    def reads(self, report: Round) -> list[TagRead]:
        text, found, received_at, record_format = report
        if record_format not in self._formats:
            self._formats = {
                record_format: record_format._replace(
                    command=self.request.name, data_only=self._data_only
                )
            }
        tags, intact = decode_reads(text, found, received_at, self._formats[record_format])
        if not intact:
            self._link.stats.malformed += 1
        if "T" in text:
            for code in ("TMT", "TOE"):
                if f"{code}\r" in text:
                    self._link.warn(ReaderWarning(str(code_error(self.request.name, code)), code))
        return gen2.with_origin(tags, self._read)


@again_after_reboot
async def run_inventory(link: MetratecLink, options: InventoryOptions) -> list[TagRead]:
    plan, tags = InventoryPlan(link, options), []
    async with link.operation():
        signs = link.conditions.signs
        await override_all(link, plan.overrides)
        for _ in range(link.multiplexed or 1):  # the multiplexer moves on once per command
            for text, found in await _rounds(link, plan.request):
                tags += plan.reads((text, found, time.time(), link.record_format))
    link.conditions.inventory_succeeded(signs)
    link.stats.reads += len(tags)
    return tags


class _ContinuousJob(Job[T]):
    def __init__(
        self,
        link: MetratecLink,
        request: Request,
        overrides: Overrides,
        *,
        until_found: bool = False,
        holds_field: bool = False,
    ) -> None:
        self._link, self._overrides = link, overrides
        self._request = commands.continuous(request, until_found)
        self._holds_field = holds_field

    async def start(self) -> None:
        link = self._link
        self._now = asyncio.get_running_loop().time
        await link.wake()
        if self._holds_field:
            link.field.begin_holding()
            await _override_settings(link, self._overrides)
            await link.hold_field()
        else:
            await override_all(link, self._overrides)
        await link.field.prepare_for(self._request)
        link.radio.undo_later(STREAM, link.stop_repeating)
        await link.send(self._request)
        self.limits = RunLimits(since_report=link.protocol.tag_timeout)

    def receive(self, report: Round) -> bool:
        link = self._link
        text, found, received_at, _ = report
        link.stats.reads += found
        watched = link.machine.round_ended(self._now())
        link.deliver(report, found, len(text), watched, received_at)
        return True

    def ended(self) -> None:
        self._link.field.stream_ending()


class InventoryJob(_ContinuousJob[Batch]):
    def __init__(self, link: MetratecLink, options: InventoryOptions) -> None:
        self._plan = InventoryPlan(link, options)
        super().__init__(
            link, self._plan.request, self._plan.overrides, holds_field=options.only_new
        )

    def decode(self, report: Round, watched: float) -> Batch:
        return Batch(self._plan.reads(report), reader=self._link.name, watched=watched)


class ResultJob(_ContinuousJob[list[TagResult]]):
    def __init__(
        self, link: MetratecLink, request: Request, overrides: Overrides, until_found: bool
    ) -> None:
        super().__init__(link, request, overrides, until_found=until_found)
        self._name = request.name

    def decode(self, report: Round, watched: float) -> list[TagResult]:
        text, found, _, record_format = report
        results, intact = decode_results(text, found, record_format._replace(command=self._name))
        if not intact:
            self._link.stats.malformed += 1
        return results
