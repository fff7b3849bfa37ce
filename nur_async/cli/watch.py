"""`nur watch`: presence, zones and crossings, live or from a recording."""

import asyncio
import contextlib
import dataclasses
import math
from collections.abc import AsyncGenerator, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from nur_async._tasks import cancel_and_wait
from nur_async.cli import arguments as args
from nur_async.cli import watch_summary
from nur_async.cli.columns import Columns, SkipBadRows
from nur_async.cli.lists import SheetNames, log_columns, read_expected, split_sheets
from nur_async.cli.live import live
from nur_async.cli.output import Format, Lines, chosen, console, emit
from nur_async.cli.running import after, afterwards, end_with_pipe, run, tell
from nur_async.cli.watch_board import Board, Event, event_line
from nur_async.cli.watch_sources import Opened, Sources, has_recordings, named_sources
from nur_async.services.commissioning.read_rate import PassageShare, ReadRate
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tags import ListRow
from nur_async.services.tracking import Passage, PortalConfig, PresenceConfig, PresenceTracker
from nur_async.services.tracking.clock import RecordedBatch
from nur_async.services.tracking.feed import Tracker
from nur_async.services.tracking.names import UnknownReader, check_readers
from nur_async.services.tracking.places import Place
from nur_async.services.tracking.portal_live import LivePortalTracker, batches_in_time, relay_inputs
from nur_async.services.tracking.replay.replay import problems_so_far

_COLUMNS = (
    *("time", "event", "epc", "data", "reader", "antenna", "zone"),
    *("from_reader", "from_antenna", "from_zone", "portal", "direction", "confidence"),
    *("reads", "peak_rssi", "dwell", "first", "last", "peak", "opened_at", "crossings"),
)
_BY_NUMBER = "antennas go by their numbers, which `nur antennas URL` shows"


def _places(option: str, text: str) -> list[Place]:
    """Parse `0,1`, `door` or `door:0`."""
    places: list[Place] = []
    for part in map(str.strip, text.split(",")):
        reader, _, antenna = part.rpartition(":")
        if not part or (reader and not antenna.isdecimal()):
            wanted = f"{option} must list places such as 0,1 or door:0"
            raise ValueError(f"{wanted}, not {text!r}; {_BY_NUMBER}")
        if not antenna.isdecimal():
            places.append(part)
        else:
            places.append((reader, int(antenna)) if reader else int(antenna))
    return places


def _zones(texts: list[str]) -> dict[str, list[Place]]:
    zones: dict[str, list[Place]] = {}
    for text in texts:
        name, equals, places = text.partition("=")
        if not equals:
            raise ValueError(f"--zone must be NAME=PLACES, such as dock=0,1, not {text!r}")
        zones.setdefault(name.strip(), []).extend(_places("--zone", places))
    return zones


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _check_readers(config: PresenceConfig | PortalConfig, names: Collection[str | None]) -> None:
    try:
        check_readers(config, names)
    except UnknownReader as error:
        advice = f"name one as in {error.name}=URL. In a place, {_BY_NUMBER}"
        raise ValueError(f"{error.option}: no reader is named {error.name}; {advice}") from None


class _Trackers:
    """Presence and every portal, fed from one source."""

    def __init__(
        self,
        presence: PresenceConfig,
        portals: Mapping[str | None, PortalConfig],
        expected: list[ListRow] | None,
    ):
        self.presence = PresenceTracker(presence)
        self.zones = list(presence.zones or ())
        self._portals = [LivePortalTracker(config, name) for name, config in portals.items()]
        self._has_trigger = any(portal.trigger_pin is not None for portal in portals.values())
        self._has_finished = False
        self.read_rate = None if expected is None else ReadRate(expected, self._has_trigger)

    def _with_shares(self, events: list[Event], is_last: bool = False) -> list[Event]:
        if not (rate := self.read_rate):
            return events
        return [*events, *rate.update(events), *(rate.finish() if is_last else ())]

    async def events(
        self, opened: Opened, duration: float | None
    ) -> AsyncGenerator[list[Event], None]:
        """Yield the events of each batch. For a recording, `duration` is in its own time."""
        every: list[Tracker[Event]] = [self.presence, *self._portals]
        heartbeat = min(tracker.heartbeat for tracker in every)
        last_second = math.inf if opened.stop or duration is None else duration
        relays = [
            asyncio.create_task(relay_inputs(inputs, reader, self._portals))
            for reader, inputs in opened.inputs
        ]
        lacks_inputs = self._has_trigger and not opened.inputs
        try:
            batches = opened.source.batches(heartbeat=heartbeat)
            if self.read_rate:
                self.read_rate.source_problems = (
                    opened.faults.problems if opened.faults else lambda: problems_so_far(batches)
                )
            async for batch in batches_in_time(batches, self._portals if relays else ()):
                if batch is None:
                    yield self._with_shares(
                        [e for portal in self._portals for e in portal.overdue()]
                    )
                    continue
                if batch.watched > last_second:
                    break
                if isinstance(batch, RecordedBatch) and batch.inputs:
                    lacks_inputs = False
                yield self._with_shares([e for tracker in every for e in tracker.update(batch)])
        finally:
            await cancel_and_wait(*relays)
        if lacks_inputs:
            tell("no input changes in the recording, so it has no passages; record with --trigger")
        if self.read_rate and opened.faults:
            await opened.faults.ask()
        yield self.finish()

    def finish(self) -> list[Event]:
        """Return the events that were still undecided. A second call gives none."""
        every: list[Tracker[Event]] = [] if self._has_finished else [self.presence, *self._portals]
        self._has_finished = True
        return self._with_shares([e for tracker in every for e in tracker.finish()], is_last=True)


async def _sum_up(trackers: _Trackers, opened: Opened, style: Format, lines: Lines) -> None:
    """Judge a passage that Ctrl-C found undecided, and show the summary once the radio is off."""
    if rate := trackers.read_rate:
        if opened.faults:
            await opened.faults.ask()
        last = [event for event in trackers.finish() if isinstance(event, PassageShare)]
        problems = rate.problems  # while the readers are still open
        afterwards(lambda: watch_summary.show_summary(rate, last, problems, style, lines))


async def _show(
    trackers: _Trackers, sources: Sources, style: Format, count: int | None, duration: float | None
) -> None:
    rate, left = trackers.read_rate, count
    lines = Lines(style, _COLUMNS + watch_summary.COLUMNS if rate else _COLUMNS)
    has_pace = not sources.are_recordings or sources.speed is not None
    on_board = style is Format.TABLE and has_pace and console().is_interactive
    board = Board(trackers.presence.present, trackers.zones)
    end_with_pipe()
    async with contextlib.AsyncExitStack() as stack:
        opened = await stack.enter_async_context(sources.open())
        if opened.stop:
            await stack.enter_async_context(after(duration, opened.stop))
        if on_board:
            await stack.enter_async_context(live(board.render))
        await emit(lines.header())
        if rate:
            if opened.faults:
                await stack.enter_async_context(opened.faults.following())
            stack.push_async_callback(_sum_up, trackers, opened, style, lines)
        groups = trackers.events(opened, duration)
        async for group in await stack.enter_async_context(contextlib.aclosing(groups)):
            events = group[:left]
            for passage in (event for event in events if isinstance(event, Passage)):
                for problem in passage.problems:
                    tell(f"a passage may be incomplete: {problem}")
            if on_board:
                board.add(events)
            elif style is Format.TABLE:
                await emit("".join(f"{event_line(event)}\n" for event in events))
            else:
                await emit(lines.text(event.as_json() for event in events))
            if left is not None and (left := left - len(events)) == 0:
                break


def watch(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[NAME=]URL...|FILE...",
            help="Readers, or recordings: captures, or the output of nur stream.",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Use the readers, presence and portals in a gateway's configuration.",
        ),
    ] = None,
    zones: Annotated[
        list[str] | None,
        typer.Option(
            "--zone", metavar="NAME=PLACES", help="Name a zone, as in dock=0,1 or dock=door:0."
        ),
    ] = None,
    outside: Annotated[
        str | None, typer.Option(metavar="PLACES", help="The antennas outside a door, such as 0,1.")
    ] = None,
    inside: Annotated[
        str | None, typer.Option(metavar="PLACES", help="The antennas inside that door.")
    ] = None,
    trigger: Annotated[
        str | None,
        typer.Option(metavar="[READER:]PIN", help="An input that is high during a passage."),
    ] = None,
    report_after: Annotated[
        float | None,
        typer.Option(metavar="S", help="Report a passage S seconds after the trigger ends."),
    ] = None,
    adaptive: Annotated[
        bool | None,
        typer.Option(
            "--adaptive/--fixed",
            help="Whether each tag's timeout follows how well it is read. It does, unless --expect"
            " is given or --config says otherwise. That can merge a tag's visits that are under"
            " 2 minutes apart, so count laps with --fixed.",
        ),
    ] = None,
    depart_after: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            help="A tag departs after this long unread. With --adaptive it may take longer.",
        ),
    ] = None,
    move_after: Annotated[
        float | None,
        typer.Option(
            metavar="S", help="A tag moves once another place has heard it best for this long."
        ),
    ] = None,
    min_reads: Annotated[
        int | None, typer.Option(metavar="N", help="Ignore tags with fewer reads.")
    ] = None,
    min_rssi: Annotated[
        float | None, typer.Option(metavar="DBM", help="Ignore weaker reads.")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(metavar="X", help="Play a recording at this pace, and not at once."),
    ] = None,
    expect: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The tags of a test load. Gives each passage's share."),
    ] = None,
    sheet: SheetNames = None,
    column: Columns = None,
    skip_bad_rows: SkipBadRows = False,
    count: args.Count = None,
    duration: args.Duration = None,
    power: args.Power = None,
    antennas: args.Antennas = None,
    style: args.Style = None,
    record: args.Record = None,
) -> None:
    """Show arrivals, moves, departures and crossings, live or from a recording."""
    presence = PresenceConfig(adaptive=not expect)  # adaptive presence would merge the laps
    portals: dict[str | None, PortalConfig] = {}
    configured: Mapping[str, ReaderConfig] = {}
    if config:
        from nur_async.services.gateway import load_config

        gateway = load_config(config)
        presence, configured = gateway.presence, gateway.readers
        portals.update(gateway.portals.items())
    if (outside is None) != (inside is None) or (trigger and outside is None):
        raise ValueError("a portal needs both --outside and --inside")
    if outside is not None and inside is not None:
        reader, _, pin = (trigger or "").rpartition(":")
        portals[None] = PortalConfig(
            outside=_places("--outside", outside),
            inside=_places("--inside", inside),
            trigger_pin=args.integer("--trigger", pin) if trigger else None,
            trigger_reader=reader or None,
        )
    shared = _given(depart_after=depart_after, min_reads=min_reads, min_rssi=min_rssi)
    own = _given(adaptive=adaptive, move_after=move_after, zones=_zones(zones or []) or None)
    presence = dataclasses.replace(presence, **shared, **own)
    portals = {name: dataclasses.replace(portal, **shared) for name, portal in portals.items()}
    if report_after is not None:
        triggered = [name for name, portal in portals.items() if portal.trigger_pin is not None]
        if not triggered:
            raise ValueError("--report-after needs a portal with a --trigger")
        for name in triggered:
            portals[name] = dataclasses.replace(portals[name], report_after=report_after)

    given = named_sources(sources or [], configured)
    has_log = has_recordings(given)
    list_sheet, log_sheet = split_sheets(sheet, has_list=bool(expect), has_log=has_log)
    columns = log_columns(column)
    chosen_sources = Sources(
        given, configured, portals.values(), power, antennas, record, speed, columns, log_sheet
    )
    expected = read_expected(expect, list_sheet, column, skip_bad_rows, has_log=has_log)
    if expected is not None and not any(row.quantity for row in expected):
        raise ValueError(f"{expect} lists no tags")
    if not (has_log and None in given):  # then the trackers warn
        names = [*given, *configured]
        _check_readers(presence, names)
        for portal in portals.values():
            _check_readers(portal, names)
    run(
        _show(
            _Trackers(presence, portals, expected), chosen_sources, chosen(style), count, duration
        ),
        endless=True,
    )
