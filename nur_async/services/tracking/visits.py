"""The tags in view, where each was heard, and whether its visit has ended.

Presence and portals both keep a `VisitTable`, and differ in the rules that they apply to it.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from nur_async.gen2 import Batch
from nur_async.services.tracking.clock import ReaderClock, Timers
from nur_async.services.tracking.config import PortalConfig, PresenceConfig
from nur_async.services.tracking.events import Direction, PresenceEvent, Sighting
from nur_async.services.tracking.places import Place, least_rssi, look_up

E = TypeVar("E", bound=PresenceEvent)

NO_RSSI = -128
SMOOTHING = 0.5  # the weight of the newest RSSI in `AntennaStats.level`
_LONGEST_STEP = 0.25  # in units of the evidence's lifetime
_LEAST_CONTINUED = 2 * _LONGEST_STEP  # in the same units; more than one read can add


class TrackedReader(ReaderClock):
    """A reader: its clock, its antennas, and the timers of the visits that it leads."""

    def __init__(self, name: str | None, timeout: float) -> None:
        super().__init__(timeout)
        self.name = name
        self.antennas: dict[int | None, Antenna] = {}
        self.timers: Timers[Visit] = Timers(timeout)
        self.now_at_last_check = 0.0  # its clock when the table last looked for stopped readers


class Antenna:
    """One antenna of one reader, with its zone and its RSSI limit."""

    __slots__ = ("least_rssi", "number", "reader", "zone")

    def __init__(
        self, reader: TrackedReader, number: int | None, zone: str | None, least: float
    ) -> None:
        self.reader, self.number, self.zone, self.least_rssi = reader, number, zone, least

    def shares_place_with(self, other: "Antenna") -> bool:
        return self is other or (self.zone is not None and self.zone == other.zone)

    def sighting(self, at: float, rssi: int) -> Sighting:
        known_rssi = None if rssi == NO_RSSI else rssi
        return Sighting(at, self.reader.name, self.number, self.zone, known_rssi)


class AntennaStats:
    """What one antenna has heard of one visit."""

    __slots__ = (
        "age",
        "antenna",
        "best",
        "decay_time",
        "first_rssi",
        "level",
        "power",
        "rule_state",
        "seen",
        "turn",
    )

    def __init__(self, antenna: Antenna, age: float) -> None:
        self.antenna = antenna
        # When it was last heard here: as the visit's age, the reader's time and its turn.
        self.age, self.seen, self.turn = age, antenna.reader.now, antenna.reader.turn
        self.best = self.first_rssi = NO_RSSI
        self.power = self.decay_time = 0.0
        self.level = 0.0  # its smoothed RSSI, under fixed rules
        self.rule_state: Any = None  # for the rules that are in use

    def evidence(self, decay_time: float) -> float:
        """Return the power received here, with older reads counting less."""
        return self.power * math.exp(self.decay_time - decay_time)


class Visit:
    """One tag, from its first read until its silence has lasted for `timeout`."""

    __slots__ = (
        "age",
        "arrived",
        "assigned",
        "by_antenna",
        "data",
        "decay_time",
        "epc",
        "first",
        "first_lag",
        "first_seen",
        "lag",
        "last",
        "last_at",
        "last_rssi",
        "leader",
        "pc",
        "peak",
        "peak_rssi",
        "peak_seen",
        "reads",
        "reported",
        "rule_state",
        "slot",
        "steady_at",
        "timeout",
    )

    def __init__(
        self, epc: bytes, data: bytes | None, first: Sighting, stats: AntennaStats, timeout: float
    ) -> None:
        self.epc, self.data, self.timeout = epc, data, timeout
        self.pc: int | None = None
        self.first = self.peak = first
        self.first_seen = self.peak_seen = stats.seen  # on the clocks of those reads' readers
        self.last_at = first.time
        self.first_lag = self.lag = 0.0  # from those answers to their reports, which `age` follows
        self.last_rssi = self.peak_rssi = first.rssi or NO_RSSI
        self.by_antenna = {stats.antenna: stats}
        self.last = stats
        self.assigned = stats  # where events say that the tag is
        self.leader = stats  # where it seems to be; that reader's clock ends the visit
        self.age = stats.age  # seconds of watching from the first read to the latest
        self.decay_time = 0.0  # like `age`, but it all but stands still while the tag is silent
        self.reads = self.slot = 0
        self.arrived = False
        self.reported: Direction | None = None  # at a portal, the crossing that this follows on
        self.steady_at: Antenna | None = None  # while set, the rules need not see its reads there
        self.rule_state: Any = None  # for the rules that are in use

    def answered_after(self) -> float:
        """Return the watched seconds from the tag's first answer to its latest."""
        return max(self.age + self.first_lag - self.lag, 0.0) if self.age else 0.0

    def add_evidence(self, stats: AntennaStats, rssi: int, gap: float, lifetime: float) -> float:
        """Add a read to its antenna's evidence, and make the antenna with the most the leader.

        Evidence fades with reads and not with silence, which says nothing about the place.
        Return the read's power.
        """
        step = gap / lifetime
        self.decay_time += step if step < _LONGEST_STEP else _LONGEST_STEP
        power: float = 10 ** (rssi / 10)
        stats.power, stats.decay_time = stats.evidence(self.decay_time) + power, self.decay_time
        if stats is not self.leader and stats.power > self.leader.evidence(self.decay_time):
            self.set_leader(stats)
        return power

    def set_leader(self, stats: AntennaStats) -> None:
        """Change the leader and move the timer, so that the old reader cannot hold the tag."""
        old, new = self.leader.antenna.reader, stats.antenna.reader
        self.leader = stats
        if new is not old:
            old.timers.remove(self, self.slot)
            self.slot = new.timers.add(self, new.now)

    def heard_after(
        self, decay_time: float, candidates: Iterable[AntennaStats]
    ) -> AntennaStats | None:
        """Return the best candidate that heard the tag more than briefly after `decay_time`."""
        later = (stats for stats in candidates if stats.decay_time - decay_time >= _LEAST_CONTINUED)
        return max(later, key=lambda stats: stats.evidence(self.decay_time), default=None)

    def heard_by_others(self, reader: TrackedReader) -> list[AntennaStats]:
        """Return the antennas of other readers that have heard the tag within its timeout."""
        return [
            stats
            for antenna, stats in self.by_antenna.items()
            if antenna.reader is not reader and antenna.reader.now - stats.seen < self.timeout
        ]

    def last_place(self) -> AntennaStats:
        """Return the leader, unless the tag went on to an antenna that hears it more weakly."""
        return self.heard_after(self.leader.decay_time, self.by_antenna.values()) or self.leader

    def check_again_in(self, seconds: float) -> None:
        reader = self.leader.antenna.reader
        reader.timers.remove(self, self.slot)
        self.slot = reader.timers.add(self, reader.now + max(seconds, 0))

    def silence(self) -> float:
        """Return the seconds that the leading reader has watched since the latest read anywhere."""
        leader = self.leader
        return leader.antenna.reader.now - leader.seen - (self.age - leader.age)

    def has_ended(self) -> bool:
        """Return whether the timeout has passed and every antenna has had a turn since."""
        reader = self.leader.antenna.reader
        latest = self.last if self.last.antenna.reader is reader else self.leader
        return self.silence() >= self.timeout and latest.turn <= reader.all_served_since

    def event(self, kind: type[E], stats: AntennaStats, at: float, **more: Any) -> E:
        peak = None if self.peak_rssi == NO_RSSI else self.peak
        return kind(
            epc=self.epc,
            data=self.data,
            reader=stats.antenna.reader.name,
            antenna=stats.antenna.number,
            zone=stats.antenna.zone,
            pc=self.pc,
            time=at,
            reads=self.reads,
            peak_rssi=peak.rssi if peak else None,
            dwell=self.answered_after(),
            first=self.first,
            last=self.last.antenna.sighting(self.last_at, self.last_rssi),
            peak=peak,
            **more,
        )


class VisitTable:
    """The visits that are under way. With `only_zones`, antennas in no zone are ignored."""

    def __init__(
        self,
        config: PresenceConfig | PortalConfig,
        zone_of: Mapping[Place, str],
        only_zones: bool = False,
    ) -> None:
        self.visits: dict[object, Visit] = {}
        self._config, self._zone_of, self._only_zones = config, zone_of, only_zones
        self._by_data = config.key != "epc"
        self._readers: dict[str | None, TrackedReader] = {}
        self._most_visits = 0

    def key(self, epc: bytes, data: bytes | None) -> object:
        return (epc, data) if self._by_data else epc

    def reader(self, name: str | None) -> TrackedReader:
        """Return the reader of this name, which is added at its first mention."""
        if name not in self._readers:
            self._readers[name] = TrackedReader(name, self._config.depart_after)
        return self._readers[name]

    def antenna(self, reader: TrackedReader, number: int | None) -> Antenna:
        if number not in reader.antennas:
            zone = look_up(self._zone_of, reader.name, number)
            least = least_rssi(self._config.min_rssi, reader.name, number, zone)
            if self._only_zones and zone is None:
                least = math.inf
            least = -math.inf if least is None else least
            reader.antennas[number] = Antenna(reader, number, zone, least)
        return reader.antennas[number]

    def add_reads(
        self, reader: TrackedReader, batch: Batch
    ) -> Iterator[tuple[Visit, AntennaStats, int, float]]:
        """Add a batch. For each read that the rules must see, yield its RSSI and preceding gap.

        The `AntennaStats` that comes with them still holds the previous read, until the next item
        is asked for.
        """
        reader.advance(batch)
        if reader.now - reader.now_at_last_check >= self._config.depart_after:
            self._hand_over_from_stopped_readers()
        visits, antennas, by_data, now = self.visits, reader.antennas, self._by_data, reader.now
        turn, long_ago = reader.turn, now - self._config.depart_after
        for read in batch.tags:
            antenna = antennas.get(read.antenna) or self.antenna(reader, read.antenna)
            if (read.rssi or 0) < antenna.least_rssi:  # no limit stops a read without RSSI
                continue
            rssi = read.rssi or NO_RSSI
            visit = visits.get((read.epc, read.data) if by_data else read.epc)
            if visit is None:
                first = antenna.sighting(read.seen_at, rssi)
                visit = self.begin(read.epc, read.data, first, AntennaStats(antenna, 0.0))
                visit.pc, visit.first_lag = read.pc, read.received_at - read.seen_at
                visit.peak_seen = now - visit.first_lag
            elif visit.steady_at is antenna:
                stats = visit.last
                if rssi <= stats.best and stats.seen >= long_ago:
                    # Most reads are of this kind. What follows does the same at twice the cost.
                    visit.age = stats.age = stats.age + (now - stats.seen)
                    visit.reads += 1
                    visit.last_at, visit.last_rssi = read.seen_at, rssi
                    visit.lag = read.received_at - read.seen_at
                    stats.seen, stats.turn = now, turn
                    stats.level += SMOOTHING * (rssi - stats.level)
                    continue
            stats = visit.by_antenna.get(antenna) or _first_heard_at(visit, antenna)
            gap = stats.age + (now - stats.seen) - visit.age
            if gap > 0:
                visit.age += gap
            else:  # another reader's clock is ahead
                gap = 0.0
            visit.reads += 1
            visit.last, visit.last_at, visit.last_rssi = stats, read.seen_at, rssi
            visit.lag = read.received_at - read.seen_at
            if rssi > visit.peak_rssi:
                visit.peak_rssi, visit.peak = rssi, antenna.sighting(read.seen_at, rssi)
                visit.peak_seen = now - visit.lag
            yield visit, stats, rssi, gap
            stats.age, stats.seen, stats.turn = visit.age, now, turn
            if rssi > stats.best:
                stats.best = rssi

    def _hand_over_from_stopped_readers(self) -> None:
        """Move visits from readers whose clocks stand still to those that have heard them since.

        Evidence fades only with reads, so a stopped reader could hold such a tag for ever.
        """
        down = {
            reader: None
            for reader in self._readers.values()
            if reader.now == reader.now_at_last_check
        }
        for reader in down:
            for visit in reader.timers.waiting():
                if visit.last.antenna.reader is reader:
                    continue
                all_stats = visit.by_antenna.values()
                left_at = max(
                    stats.decay_time for stats in all_stats if stats.antenna.reader is reader
                )
                running = (stats for stats in all_stats if stats.antenna.reader not in down)
                if stats := visit.heard_after(left_at, running):
                    visit.set_leader(stats)
        for reader in self._readers.values():
            reader.now_at_last_check = reader.now

    def begin(self, epc: bytes, data: bytes | None, first: Sighting, stats: AntennaStats) -> Visit:
        visit = Visit(epc, data, first, stats, self._config.depart_after)
        visit.check_again_in(visit.timeout)
        self.visits[self.key(epc, data)] = visit
        self._most_visits = max(self._most_visits, len(self.visits))
        return visit

    def wait_for_end(self, visit: Visit) -> None:
        # A read only notes its time, so a visit is checked once a timeout, not once a read.
        # It is checked that often because the next read may shorten its timeout.
        visit.check_again_in(min(visit.timeout - visit.silence(), self._config.depart_after))

    def end(self, visit: Visit) -> None:
        visit.leader.antenna.reader.timers.remove(visit, visit.slot)
        del self.visits[self.key(visit.epc, visit.data)]
        if len(self.visits) < self._most_visits // 4:  # a dict never gives memory back by itself
            self.visits, self._most_visits = dict(self.visits.items()), len(self.visits)


def _first_heard_at(visit: Visit, antenna: Antenna) -> AntennaStats:
    last = visit.last
    age = visit.age + last.antenna.reader.now - last.seen
    stats = visit.by_antenna[antenna] = AntennaStats(antenna, age)
    return stats
