"""Deciding when a tag has arrived, moved and departed. No I/O and no clock of its own.

Time is each reader's `Batch.watched`, which stands still while that reader is paused or out of
reach, and travels with the reads. So neither an outage nor a backlog makes a tag depart.
"""

import math
import time
from collections import defaultdict
from typing import Any, TypeVar

from nur_async.gen2 import Batch, TagRead
from nur_async.services.tracking.events import Arrived, Departed, Moved
from nur_async.services.tracking.events import PresenceEvent as PresenceEvent

_SMOOTHING = 0.5  # the weight of the newest RSSI
_SLOTS_PER_TIMEOUT = 16
_NO_RSSI = -128


E = TypeVar("E", bound=PresenceEvent)


class _Watch:
    """One reader's clock, and its sightings by the slot of time in which they may expire."""

    __slots__ = ("due", "first_slot", "last_watched", "name", "now")

    def __init__(self, name: str | None) -> None:
        self.name = name
        self.now = self.last_watched = 0.0
        self.due: defaultdict[int, list[_Sighting]] = defaultdict(list)
        self.first_slot = math.inf


class _Sighting:
    """One tag at one antenna."""

    __slots__ = ("antenna", "home_reads", "leading_since", "rssi", "seen", "tag", "watch")

    def __init__(self, tag: "_Tag", watch: _Watch, antenna: int | None, rssi: float) -> None:
        self.tag: _Tag | None = tag
        self.watch, self.antenna, self.rssi, self.seen = watch, antenna, rssi, watch.now
        self.leading_since, self.home_reads = watch.now, tag.home_reads


class _Tag:
    __slots__ = (
        "data",
        "epc",
        "first_at",
        "home",
        "home_reads",
        "last_at",
        "peak",
        "reads",
        "sightings",
    )

    def __init__(self, read: TagRead) -> None:
        self.epc, self.data, self.first_at = read.epc, read.data, read.received_at
        self.last_at, self.peak = read.received_at, _NO_RSSI
        self.reads = self.home_reads = 0
        self.home: _Sighting
        self.sightings: list[_Sighting] = []


class Tracker:
    def __init__(
        self, depart_after: float, move_after: float, hysteresis_db: float, by_data: bool
    ) -> None:
        self._depart_after, self._move_after = depart_after, move_after
        self._hysteresis_db, self._by_data = hysteresis_db, by_data
        self._slot_seconds = depart_after / _SLOTS_PER_TIMEOUT
        self._tags: dict[object, _Tag] = {}
        self._most_tags = 0
        self._watches: dict[str | None, _Watch] = {}

    def present(self) -> list[PresenceEvent]:
        return [_event(PresenceEvent, tag, tag.last_at) for tag in self._tags.values()]

    def update(self, batch: Batch) -> list[PresenceEvent]:
        watch = self._watches.get(batch.reader) or self._watches.setdefault(
            batch.reader, _Watch(batch.reader)
        )
        step = batch.watched - watch.last_watched
        watch.now += step if step >= 0 else batch.watched  # a new stream counts from 0
        watch.last_watched = batch.watched
        events: list[PresenceEvent] = []
        tags, by_data, now = self._tags, self._by_data, watch.now
        for read in batch.tags:
            epc, rssi, antenna = read.epc, read.rssi or _NO_RSSI, read.antenna
            tag = tags.get((epc, read.data) if by_data else epc)
            if tag is None:
                events.append(self._arrive(read, rssi, watch))
                continue
            tag.reads += 1
            tag.last_at = read.received_at
            if rssi > tag.peak:
                tag.peak = rssi
            home = tag.home
            if home.watch is watch and home.antenna == antenna and home.tag:
                home.seen = now
                home.rssi += _SMOOTHING * (rssi - home.rssi)
                tag.home_reads += 1
            elif moved := self._seen_elsewhere(tag, watch, antenna, rssi):
                events.append(moved)
        if now >= watch.first_slot * self._slot_seconds:
            self._expire(watch, events)
        return events

    def _arrive(self, read: TagRead, rssi: int, watch: _Watch) -> Arrived:
        tag = _Tag(read)
        tag.reads, tag.peak = 1, rssi
        tag.home = self._sight(tag, watch, read.antenna, rssi)
        self._tags[self._key(tag)] = tag
        self._most_tags = max(self._most_tags, len(self._tags))
        return _event(Arrived, tag, tag.last_at)

    def _seen_elsewhere(
        self, tag: _Tag, watch: _Watch, antenna: int | None, rssi: int
    ) -> Moved | None:
        here = next((s for s in tag.sightings if s.watch is watch and s.antenna == antenna), None)
        here, home = here or self._sight(tag, watch, antenna, rssi), tag.home
        here.seen = watch.now
        here.rssi += _SMOOTHING * (rssi - here.rssi)
        if home.watch is watch and home.antenna == antenna:  # back after its sighting expired
            tag.home = here
            tag.home_reads += 1
            return None
        # It leads while it is clearly stronger, or while the tag's home does not hear the tag.
        heard_at_home, here.home_reads = here.home_reads != tag.home_reads, tag.home_reads
        stronger = rssi != _NO_RSSI and here.rssi > home.rssi + self._hysteresis_db
        if heard_at_home and not stronger:
            here.leading_since = watch.now
            return None
        if watch.now - here.leading_since < self._move_after:
            return None
        tag.home = here
        for other in tag.sightings:
            other.leading_since = other.watch.now
        if home.watch is not watch:  # a reader that is down must not hold back the departure
            _forget(home)
        return _event(Moved, tag, tag.last_at, home.watch.name, home.antenna)

    def _sight(self, tag: _Tag, watch: _Watch, antenna: int | None, rssi: int) -> _Sighting:
        sighting = _Sighting(tag, watch, antenna, rssi)
        tag.sightings.append(sighting)
        self._schedule(sighting)
        return sighting

    def _schedule(self, sighting: _Sighting) -> None:
        # A read only notes the time. The sighting is looked at once per timeout, not per read.
        slot = math.floor((sighting.seen + self._depart_after) / self._slot_seconds) + 1
        watch = sighting.watch
        watch.due[slot].append(sighting)
        if slot < watch.first_slot:
            watch.first_slot = slot

    def _expire(self, watch: _Watch, events: list[PresenceEvent]) -> None:
        oldest_kept, at = watch.now - self._depart_after, time.time()
        for slot in sorted(s for s in watch.due if s * self._slot_seconds <= watch.now):
            for sighting in watch.due.pop(slot):
                if not (tag := sighting.tag):
                    continue
                if sighting.seen > oldest_kept:
                    self._schedule(sighting)
                    continue
                _forget(sighting)
                if not tag.sightings:
                    del self._tags[self._key(tag)]
                    events.append(_event(Departed, tag, at))
        watch.first_slot = min(watch.due, default=math.inf)
        if len(self._tags) < self._most_tags // 4:  # a dict never gives memory back by itself
            self._tags, self._most_tags = dict(self._tags.items()), len(self._tags)

    def _key(self, tag: _Tag) -> object:
        return (tag.epc, tag.data) if self._by_data else tag.epc


def _forget(sighting: _Sighting) -> None:
    if sighting.tag:
        sighting.tag.sightings.remove(sighting)
        sighting.tag = None


def _event(kind: type[E], tag: _Tag, at: float, *more: Any) -> E:
    place = tag.home.watch.name, tag.home.antenna
    peak = None if tag.peak == _NO_RSSI else tag.peak
    return kind(
        tag.epc, tag.data, *place, at, tag.reads, peak, max(tag.last_at - tag.first_at, 0.0), *more
    )
