"""A door with antennas on both sides, and which way each tag went through it."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from typing import Any

from nur_async._checks import typed
from nur_async.core.reader import Reader
from nur_async.errors import NurError
from nur_async.events import Event, InputChanged
from nur_async.gen2 import Batch
from nur_async.services.tracking.clock import RecordedBatch
from nur_async.services.tracking.config import Key, PortalConfig
from nur_async.services.tracking.direction import (
    INSIDE,
    OUTSIDE,
    decide_direction,
    note_read,
    seconds_at_rest,
    shorten_rest,
)
from nur_async.services.tracking.events import Crossed, Direction, Passage
from nur_async.services.tracking.feed import Feed, Source
from nur_async.services.tracking.names import MissingNames, reader_of_trigger, readers_in_places
from nur_async.services.tracking.passages import BatchTime, PendingPassage, PendingPassages
from nur_async.services.tracking.places import Place, RssiLimits, group_of_each_place, reader_of
from nur_async.services.tracking.replay.replay import Replay
from nur_async.services.tracking.visits import AntennaStats, TrackedReader, Visit, VisitTable

MAX_CROSSINGS = 10_000
"""A passage with this many is reported and goes on as another, in case the input is stuck."""
_RESUBSCRIBE_SECONDS = 0.1
# In units of `depart_after`:
_HEARTBEAT = 1 / 16
_LONGEST_WAIT_FOR_TAGS = 3
_REST = 3

log = logging.getLogger("nur_async.portal")


class PortalTracker:
    """`Portal` for code that has its own loop: batches go in, and events come out."""

    def __init__(self, config: PortalConfig, name: str | None = None) -> None:
        if not isinstance(config, PortalConfig):
            raise ValueError(f"config must be a PortalConfig, not {config!r}")
        if not isinstance(name, str | None):
            raise ValueError(f"name must be text, not {name!r}")
        self._config, self._name = config, name
        sides = group_of_each_place("sides", {OUTSIDE: config.outside, INSIDE: config.inside})
        self._table = VisitTable(config, sides, only_zones=True)
        self._passages = PendingPassages()
        self._time = 0.0
        self._names = MissingNames(readers_in_places(config))
        # Only a replay's inputs come with its batches, and so must have their reader's name.
        self._trigger_name = MissingNames(reader_of_trigger(config))
        # At a site with many doors, most batches are another door's.
        self._readers = {reader_of(place) for place in sides}
        self._any_reader = any(isinstance(place, int) for place in sides)

    @property
    def heartbeat(self) -> float:
        """The value for `batches(heartbeat=)`, so that time passes in a silent field too."""
        return _HEARTBEAT * self._config.depart_after

    @typed
    def input(self, event: InputChanged, reader: str | None = None) -> None:
        """Tell of a change of one of `reader`'s inputs. Any but the trigger is ignored."""
        config = self._config
        is_its_reader = config.trigger_reader in (None, reader)
        if is_its_reader and event.pin == config.trigger_pin and not event.sensor:
            self._passages.add_edge(event.received_at, event.high == config.trigger_high, reader)

    def update(self, batch: Batch) -> list[Crossed | Passage]:
        """Return the events that one batch causes. Give each reader's batches in their order."""
        if not isinstance(batch, Batch):  # @typed would cost a large fleet 6% of its time
            raise ValueError(f"batch must be a Batch, not {type(batch).__name__}")
        self._names.note(batch)
        if isinstance(batch, RecordedBatch):
            self._trigger_name.note(batch)
            for change in batch.inputs:
                self.input(change, batch.reader)
        if not self._any_reader and batch.reader not in self._readers:
            return []
        events: list[Crossed | Passage] = []
        reader = self._table.reader(batch.reader)
        for visit, stats, rssi, gap in self._table.add_reads(reader, batch):
            note_read(visit, stats, rssi, gap)
        self._time = reader.wall_time(batch)
        if self._config.trigger_pin is not None:
            self._passages.advance(reader.name, BatchTime(self._time, reader.now), bool(batch.tags))
        for visit in reader.timers.take_due(reader.now):
            if visit.has_ended():
                self._end(visit, events)
            else:
                self._table.wait_for_end(visit)
                self._notice_rest(visit, events)
        waiting = self._passages.waiting
        while waiting and self._is_complete(waiting[0], reader, events):
            events.append(self._report(waiting.popleft()))
        return events

    def finish(self) -> list[Crossed | Passage]:
        """End the open visits and passages and return their events, once no batch will come."""
        events: list[Crossed | Passage] = []
        self._names.warn()
        self._trigger_name.warn()
        self._passages.finish()
        for visit in list(self._table.visits.values()):
            self._end(visit, events)
        events += map(self._report, self._passages.waiting)
        self._passages.waiting.clear()
        return events

    def _notice_rest(self, visit: Visit, events: list[Crossed | Passage]) -> None:
        """Report a tag that crossed and was put down in range, as its visit may last for days."""
        config = self._config
        if seconds_at_rest(visit) < _REST * config.depart_after or visit.reads < config.min_reads:
            return
        if decide_direction(visit, config.min_confidence).direction == Direction.UNKNOWN:
            shorten_rest(visit, config.depart_after)
        elif config.trigger_pin is None:  # with a trigger, its passage ends it
            self._end(visit, events)
            self._begin_continuation(visit)

    def _begin_continuation(self, visit: Visit) -> None:
        """Go on with a visit that has been reported. The rest gives an event only if it crosses."""
        antenna = visit.last.antenna
        first, stats = antenna.sighting(visit.last_at, visit.last_rssi), AntennaStats(antenna, 0.0)
        continuation = self._table.begin(visit.epc, visit.data, first, stats)
        continuation.pc, continuation.arrived, continuation.reads = visit.pc, True, 1
        stats.best = visit.last_rssi
        note_read(continuation, stats, visit.last_rssi, 0.0)

    def _end(self, visit: Visit, events: list[Crossed | Passage]) -> None:
        self._table.end(visit)
        if visit.reads < self._config.min_reads:
            return
        result = decide_direction(visit, self._config.min_confidence)
        if visit.arrived and result.direction == Direction.UNKNOWN:
            return
        at = max(self._time, visit.last_at)
        crossed = visit.event(Crossed, visit.last, at, portal=self._name, **result._asdict())
        if self._config.trigger_pin is None:
            events.append(crossed)
        elif passage := self._passages.owner(visit):
            passage.crossings.append(crossed)
            if len(passage.crossings) == MAX_CROSSINGS:
                events.append(self._report(passage))
                passage.crossings.clear()

    def _is_complete(
        self, passage: PendingPassage, reader: TrackedReader, events: list[Crossed | Passage]
    ) -> bool:
        if passage.closed is None:
            return False
        waited = reader.now - passage.clocks_at_close.setdefault(reader.name, reader.now)
        if waited < self._config.depart_after:
            return False
        lingering = [v for v in self._table.visits.values() if self._passages.owner(v) is passage]
        if lingering and waited < _LONGEST_WAIT_FOR_TAGS * self._config.depart_after:
            return False
        for visit in lingering:  # it was put down within range, or has stood there all along
            if decide_direction(visit, self._config.min_confidence).direction != Direction.UNKNOWN:
                self._end(visit, events)
        return True

    def _report(self, passage: PendingPassage) -> Passage:
        return Passage(
            portal=self._name,
            reader=passage.reader,
            time=passage.closed.at if passage.closed else max(self._time, passage.opened.at),
            opened_at=passage.opened.at,
            direction=passage.direction(),
            crossings=tuple(passage.crossings),
        )


class Portal(Feed[Crossed | Passage]):
    """`async for crossed in Portal(stream, outside=[0], inside=[1])` gives one `Crossed` a visit.

    The source is as for `Presence`, and `PortalConfig` explains the other arguments; a bad one
    raises `ValueError`. Cancelling a wait for the next event loses nothing.

    With `trigger_pin` it gives a `Passage` each time that input has been active, and nothing for
    tags that are read at other times. A fleet and a replay bring their inputs along. With a
    stream, pass `inputs=reader.notifications(InputChanged)`.
    """

    def __init__(
        self,
        source: Source,
        *,
        outside: Sequence[Place],
        inside: Sequence[Place],
        name: str | None = None,
        depart_after: float = PortalConfig.depart_after,
        min_confidence: float = PortalConfig.min_confidence,
        key: Key = PortalConfig.key,
        min_reads: int = PortalConfig.min_reads,
        min_rssi: RssiLimits | None = None,
        trigger_pin: int | None = None,
        trigger_reader: str | None = None,
        trigger_high: bool = PortalConfig.trigger_high,
        inputs: AsyncIterable[Event] | None = None,
    ) -> None:
        config = PortalConfig(
            outside=outside,
            inside=inside,
            depart_after=depart_after,
            min_confidence=min_confidence,
            key=key,
            min_reads=min_reads,
            min_rssi=min_rssi,
            trigger_pin=trigger_pin,
            trigger_reader=trigger_reader,
            trigger_high=trigger_high,
        )
        self._tracker = PortalTracker(config, name)
        self._inputs, self._trigger_reader = _inputs_of(source, config, inputs), trigger_reader
        super().__init__(source, self._tracker, config)

    async def __anext__(self) -> Crossed | Passage:
        """Return the next event. Cancelling loses nothing, and several consumers take turns."""
        if self._inputs is not None:
            inputs, self._inputs = self._inputs, None
            relay = relay_inputs(inputs, self._trigger_reader, [self._tracker])
            self._tasks.add(asyncio.create_task(relay))
            await asyncio.sleep(0)  # edges that are already there go before their reads
        return await super().__anext__()


def _inputs_of(
    source: Any, config: PortalConfig, inputs: AsyncIterable[Event] | None
) -> AsyncIterable[Event] | None:
    if inputs is not None:
        if config.trigger_pin is None or not isinstance(inputs, AsyncIterable):
            raise ValueError("inputs must be an async iterable of events, and needs a trigger_pin")
        return inputs
    if config.trigger_pin is None or isinstance(source, Replay):
        return None
    try:
        reader: Reader = source[config.trigger_reader]
    except (TypeError, KeyError):
        raise ValueError(
            "trigger_pin needs inputs=reader.notifications(InputChanged), "
            "or a fleet with the trigger_reader in it"
        ) from None
    return lasting_inputs(reader)


async def lasting_inputs(reader: Reader) -> AsyncIterator[InputChanged]:
    """Yield the input changes of a fleet's reader, also after a fault has made it reopen."""
    while True:
        with contextlib.suppress(NurError):
            async for change in reader.notifications(InputChanged):
                yield change
        await asyncio.sleep(_RESUBSCRIBE_SECONDS)


async def relay_inputs(
    inputs: AsyncIterable[Event], reader: str | None, trackers: Sequence[PortalTracker]
) -> None:
    """Pass a reader's input changes to each tracker until they end. Log a failure."""
    try:
        async for event in inputs:
            if isinstance(event, InputChanged):
                for tracker in trackers:
                    tracker.input(event, reader)
    except Exception as error:  # nobody awaits this task
        log.warning("a portal's trigger input is lost: %s", error)
