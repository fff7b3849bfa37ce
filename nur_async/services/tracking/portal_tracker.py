"""Turning reads and a trigger's edges into crossings and passages. No I/O."""

import math
import time

from nur_async._checks import typed
from nur_async.events import InputChanged
from nur_async.gen2 import Batch
from nur_async.services.tracking.clock import RecordedBatch
from nur_async.services.tracking.config import PortalConfig
from nur_async.services.tracking.direction import (
    INSIDE,
    OUTSIDE,
    decide_direction,
    note_read,
    seconds_at_rest,
    shorten_rest,
)
from nur_async.services.tracking.events import Crossed, Direction, Passage
from nur_async.services.tracking.gaps import Gaps, split_at_gaps
from nur_async.services.tracking.names import MissingNames, reader_of_trigger, readers_in_places
from nur_async.services.tracking.passages import (
    CUT_SHORT,
    ENDED_EARLY,
    BatchTime,
    PendingPassage,
    PendingPassages,
    commonest_direction,
)
from nur_async.services.tracking.places import group_of_each_place, reader_of
from nur_async.services.tracking.visits import (
    NO_RSSI,
    AntennaStats,
    TrackedReader,
    Visit,
    VisitTable,
)

MAX_CROSSINGS = 10_000
"""A passage with this many is reported and goes on as another, in case the input is stuck."""
_APPROACH_SECONDS = 1.5  # a tag is strongest at an antenna, which stands before the barrier
_APPROACH_DB = 6  # more than a still tag's RSSI varies
# In units of `depart_after`:
_HEARTBEAT = 1 / 16
_LONGEST_WAIT_FOR_TAGS = 3
_REST = 3


class PortalTracker:
    """`Portal` for code that has its own loop: batches go in, and events come out.

    In such a loop, `report_after` is kept to within one batch.
    """

    def __init__(self, config: PortalConfig, name: str | None = None) -> None:
        if not isinstance(config, PortalConfig):
            raise ValueError(f"config must be a PortalConfig, not {config!r}")
        if not isinstance(name, str | None):
            raise ValueError(f"name must be text, not {name!r}")
        self._config, self._name = config, name
        sides = group_of_each_place("sides", {OUTSIDE: config.outside, INSIDE: config.inside})
        self._table = VisitTable(config, sides, only_zones=True)
        self._passages = PendingPassages(config.report_after)
        self._time = 0.0
        self._names = MissingNames(readers_in_places(config))
        # Only a replay's inputs come with its batches, and so must have their reader's name.
        self._trigger_name = MissingNames(reader_of_trigger(config))
        # At a site with many doors, most batches are another door's.
        self._readers = {reader_of(place) for place in sides}
        self._any_reader = any(isinstance(place, int) for place in sides)
        self._gaps = Gaps(self.heartbeat, filter(None, self._readers))

    @property
    def heartbeat(self) -> float:
        """The value for `batches(heartbeat=)`, so that time passes in a silent field too."""
        return _HEARTBEAT * self._config.depart_after

    @typed
    def input(self, event: InputChanged, reader: str | None = None) -> None:
        """Tell of a change of one of `reader`'s inputs. Any but the trigger is ignored."""
        if self._is_trigger(event, reader):
            is_active = event.high == self._config.trigger_high
            self._passages.add_edge(event.received_at, is_active, reader)

    def update(self, batch: Batch) -> list[Crossed | Passage]:
        """Return the events that one batch causes. Give each reader's batches in their order."""
        if not isinstance(batch, Batch):  # @typed would cost a large fleet 6% of its time
            raise ValueError(f"batch must be a Batch, not {type(batch).__name__}")
        self._names.note(batch)
        if isinstance(batch, RecordedBatch):
            self._trigger_name.note(batch)
            for change in batch.inputs:
                self.input(change, batch.reader)
        elif batch.removed:
            return self._remove(self._table.reader(batch.reader))
        if not self._any_reader and batch.reader not in self._readers:
            if self._depends_on(batch.reader):
                self._note_gap(batch)
            return []
        events: list[Crossed | Passage] = []
        reader = self._table.reader(batch.reader)
        if self._config.trigger_pin is not None:
            self._note_gap(batch)
        if self._config.report_after is not None:  # a live portal does not wait for this batch
            self._report_due(reader.earliest_time(batch), events)
        for visit, stats, rssi, gap in self._table.add_reads(reader, batch):
            self._note_read(visit, stats, rssi, gap)
        self._time = reader.wall_time(batch)
        if self._config.trigger_pin is not None:
            self._passages.advance(reader.name, BatchTime(self._time, reader.now), bool(batch.tags))
        for visit in reader.timers.take_due(reader.now):
            if visit.has_ended():
                self._end(visit, events)
            else:
                self._table.wait_for_end(visit)
                self._notice_rest(visit, events)
        self._advance_passages(reader, events)
        return events

    def current(self) -> Passage | None:
        """Return the passage that has begun and is not yet reported, with its tags so far.

        A tag that has come near but has no direction yet is among them as unknown.
        """
        passage = self._passages.latest()
        if passage is None:
            return None
        in_range = ((visit, self._crossing(visit)) for visit in self._in_range(passage))
        so_far = [
            crossed
            for visit, crossed in in_range
            if crossed and (crossed.direction != Direction.UNKNOWN or came_near(visit, passage))
        ]
        return self._passage(passage, [*passage.crossings, *so_far], self._time)

    def finish(self) -> list[Crossed | Passage]:
        """End the open visits and passages and return their events, once no batch will come."""
        events: list[Crossed | Passage] = []
        self._warn_of_missing_names()
        self._passages.finish()
        for visit in list(self._table.visits.values()):
            self._end(visit, events)
        for passage in self._passages.unreported():
            self._report_at_end(passage, events)
        self._passages.waiting.clear()
        while self._passages.presumed:
            self._report_presumed(events)
        return events

    def _is_trigger(self, event: InputChanged, reader: str | None) -> bool:
        is_its_reader = self._config.trigger_reader in (None, reader)
        return is_its_reader and event.pin == self._config.trigger_pin and not event.sensor

    def _depends_on(self, reader: str | None) -> bool:
        """Return whether a reader has the trigger, or antennas of a portal with a trigger."""
        config = self._config
        is_named = reader in self._readers or (reader and reader == config.trigger_reader)
        return config.trigger_pin is not None and bool(self._any_reader or is_named)

    def _note_gap(self, batch: Batch) -> None:
        """Note the gap that a batch may end, before its reads are taken."""
        gap = self._gaps.note(batch)
        if gap and self._config.trigger_reader in (None, gap.reader):
            if passage := self.current():
                gap.under_way = {crossed.epc: crossed.direction for crossed in passage.crossings}
            self._passages.presume(gap.reader, gap.start, gap.end)

    def _warn_of_missing_names(self) -> None:
        self._names.warn()
        self._trigger_name.warn()

    def _note_read(self, visit: Visit, stats: AntennaStats, rssi: int, gap: float) -> None:
        if stats.first_rssi == NO_RSSI:
            stats.first_rssi = rssi
        note_read(visit, stats, rssi, gap)

    def _remove(self, reader: TrackedReader) -> list[Crossed | Passage]:
        """End the visits and passages that only this reader could have ended."""
        events: list[Crossed | Passage] = []
        self._passages.close_for(reader.name, time.time())
        for visit in reader.timers.waiting():
            if others := visit.heard_by_others(reader):
                visit.set_leader(others[0])
            else:
                self._end(visit, events)
        for passage in self._passages.unreported():
            if passage.closed and (passage.reader == reader.name or not self._table.visits):
                self._report_at_end(passage, events)
        while self._passages.presumed and not self._table.visits:
            self._report_presumed(events)
        reader.end_stream()
        self._gaps.remove(reader.name)
        return events

    def _notice_rest(self, visit: Visit, events: list[Crossed | Passage]) -> None:
        """Report a tag that crossed and was put down in range, as its visit may last for days."""
        config = self._config
        if seconds_at_rest(visit) < _REST * config.depart_after or visit.reads < config.min_reads:
            return
        direction = decide_direction(visit, config.min_confidence).direction
        if direction in (Direction.UNKNOWN, visit.reported):
            shorten_rest(visit, config.depart_after)
        elif config.trigger_pin is None or self._waits_in_barrier(visit):
            self._end_and_continue(visit, direction, events)

    def _waits_in_barrier(self, visit: Visit) -> bool:
        """Return whether its passage is open. One that has closed will soon end the visit."""
        passage = self._passages.owner(visit)
        return passage is not None and passage.closed is None

    def _end_and_continue(
        self, visit: Visit, direction: Direction, events: list[Crossed | Passage]
    ) -> Visit:
        """Report a visit that is not over, and return its rest, which can only cross back."""
        self._end(visit, events)
        antenna = visit.last.antenna
        first, stats = antenna.sighting(visit.last_at, visit.last_rssi), AntennaStats(antenna, 0.0)
        rest = self._table.begin(visit.epc, visit.data, first, stats)
        rest.pc, rest.reported, rest.reads = visit.pc, direction, 1
        stats.best = visit.last_rssi
        self._note_read(rest, stats, visit.last_rssi, 0.0)
        return rest

    def _crossing(self, visit: Visit) -> Crossed | None:
        """Return the event that a visit gives if it ends now."""
        if visit.reads < self._config.min_reads:
            return None
        result = decide_direction(visit, self._config.min_confidence)
        if visit.reported and result.direction in (Direction.UNKNOWN, visit.reported):
            return None
        at = max(self._time, visit.last_at)
        return visit.event(Crossed, visit.last, at, portal=self._name, **result._asdict())

    def _end(self, visit: Visit, events: list[Crossed | Passage]) -> None:
        self._table.end(visit)
        if (crossed := self._crossing(visit)) is None:
            return
        if self._config.trigger_pin is None:
            events.append(crossed)
        elif (passage := self._passages.owner(visit)) and not passage.is_reported:
            has_direction = crossed.direction != Direction.UNKNOWN
            if passage.is_presumed and not (has_direction or _vanished_in(visit, passage)):
                return
            passage.crossings.append(crossed)
            if len(passage.crossings) == MAX_CROSSINGS:
                events.append(self._passage(passage, passage.crossings, self._time))
                passage.crossings.clear()

    def _in_range(self, passage: PendingPassage) -> list[Visit]:
        return [v for v in self._table.visits.values() if self._passages.owner(v) is passage]

    def _end_crossed(self, visits: list[Visit], events: list[Crossed | Passage]) -> None:
        """Report the visits that have a direction. The others may have stood there all along."""
        for visit in visits:
            if (crossed := self._crossing(visit)) and crossed.direction != Direction.UNKNOWN:
                self._end_and_continue(visit, crossed.direction, events)

    def _advance_passages(self, reader: TrackedReader, events: list[Crossed | Passage]) -> None:
        waiting = self._passages.waiting
        if self._config.report_after is not None:
            for passage in self._passages.unreported():
                if self._has_waited(passage, reader, self._config.report_after):
                    self._report(passage, events)
        while waiting and self._is_complete(waiting[0], reader):
            self._report(waiting[0], events)
            waiting.popleft()
        # These ignore `report_after`, since the input may yet become active for their tags.
        while self._passages.presumed and self._is_complete(self._passages.presumed[0], reader):
            self._report_presumed(events)

    def _has_waited(self, passage: PendingPassage, reader: TrackedReader, seconds: float) -> bool:
        """Return whether it closed so long ago, where an outage or a step hides the host's time."""
        if passage.closed is None:
            return False
        if passage.close_noticed_at is None:
            passage.close_noticed_at = self._time
        # A backlog's empty batches come in a rush, and may be older than the edge.
        keeps_pace = self._time - passage.close_noticed_at > seconds / 2
        is_after_edge = reader.name in passage.closed.placed or keeps_pace
        return _watched_since_close(passage, reader) >= seconds and is_after_edge

    def _is_complete(self, passage: PendingPassage, reader: TrackedReader) -> bool:
        if passage.closed is None:
            return False
        waited = _watched_since_close(passage, reader) / self._config.depart_after
        return waited >= _LONGEST_WAIT_FOR_TAGS or (waited >= 1 and not self._in_range(passage))

    def _report_due(self, at: float, events: list[Crossed | Passage]) -> None:
        for passage in self._passages.due_at(at):
            self._report(passage, events, at)

    def _report_at_end(self, passage: PendingPassage, events: list[Crossed | Passage]) -> None:
        """Report a passage for which no more reads will come."""
        if not passage.closed:
            passage.problems += (CUT_SHORT,)
        elif self._time < passage.closed.at + _APPROACH_SECONDS and not passage.problems:
            passage.problems += (ENDED_EARLY,)
        self._report(passage, events)

    def _report_presumed(self, events: list[Crossed | Passage]) -> None:
        """End the oldest passage that stands for a gap, and add it unless it has no tags."""
        passage = self._passages.presumed[0]
        self._end_crossed(self._in_range(passage), events)
        if passage.crossings:
            events.append(self._passage(passage, passage.crossings, self._time))
        self._passages.presumed.popleft()

    def _report(
        self, passage: PendingPassage, events: list[Crossed | Passage], at: float | None = None
    ) -> None:
        """Judge the tags that are still in range, and add the passage unless it was reported."""
        self._end_crossed(self._in_range(passage), events)
        if not passage.is_reported:
            whole = self._passage(passage, passage.crossings, at or self._time)
            events += split_at_gaps(whole, self._gaps.between(whole.opened_at, whole.time))
            passage.is_reported, passage.crossings = True, []

    def _problems(self, passage: PendingPassage, at: float) -> tuple[str, ...]:
        """Return why a passage may be wrong, as far as is known at this time of the host."""
        start = passage.opened.at - _APPROACH_SECONDS
        end = passage.closed.at + _APPROACH_SECONDS if passage.closed else math.inf
        gaps = [*self._gaps.between(start, end), *self._gaps.still_open(at, end)]
        return tuple(dict.fromkeys([*passage.problems, *(gap.describe() for gap in gaps)]))

    def _passage(self, passage: PendingPassage, crossings: list[Crossed], at: float) -> Passage:
        return Passage(
            portal=self._name,
            reader=passage.reader,
            time=passage.closed.at if passage.closed else max(self._time, passage.opened.at),
            opened_at=passage.opened.at,
            direction=commonest_direction(crossings),
            crossings=tuple(crossings),
            problems=self._problems(passage, at),
        )


def _watched_since_close(passage: PendingPassage, reader: TrackedReader) -> float:
    return reader.now - passage.clocks_at_close.setdefault(reader.name, reader.now)


def _vanished_in(visit: Visit, presumed: PendingPassage) -> bool:
    """Return whether a tag was on its way to the door when a gap began, and gone afterwards."""
    return visit.last_at <= presumed.opened.at and came_near(visit, presumed)


def came_near(visit: Visit, passage: PendingPassage) -> bool:
    """Return whether a tag appeared or grew strong around the passage, unlike a bystander."""
    is_new = visit.first_seen >= passage.opened.watched(visit.first.reader) - _APPROACH_SECONDS
    has_risen = any(s.best - s.first_rssi >= _APPROACH_DB for s in visit.by_antenna.values())
    return is_new or (has_risen and passage.distance(visit) <= _APPROACH_SECONDS)
