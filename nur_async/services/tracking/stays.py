"""The tags in view, where each was heard, and when its silence has lasted long enough.

Presence and portals both keep a `Ledger`, and differ in what they make of its reads.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from nur_async.gen2 import Batch
from nur_async.services.tracking.clock import ReaderClock, Timers
from nur_async.services.tracking.config import PortalConfig, PresenceConfig
from nur_async.services.tracking.events import PresenceEvent, Sighting
from nur_async.services.tracking.places import Place, least_rssi, look_up

E = TypeVar("E", bound=PresenceEvent)

NO_RSSI = -128
SMOOTHING = 0.5  # the weight of the newest RSSI in `Spot.level`
_LONGEST_STEP = 0.25  # in units of the evidence's lifetime
_MORE_THAN_A_GLIMPSE = 2 * _LONGEST_STEP


class Watch(ReaderClock):
    """A reader: its clock, its antennas, and the stays whose end it is to notice."""

    def __init__(self, name: str | None, timeout: float) -> None:
        super().__init__(timeout)
        self.name = name
        self.antennas: dict[int | None, Antenna] = {}
        self.timers: Timers[Stay] = Timers(timeout)
        self.at_roll_call = 0.0  # its clock when the ledger last looked for readers that are down


class Antenna:
    __slots__ = ("least_rssi", "number", "watch", "zone")

    def __init__(self, watch: Watch, number: int | None, zone: str | None, least: float) -> None:
        self.watch, self.number, self.zone, self.least_rssi = watch, number, zone, least

    def shares_place_with(self, other: "Antenna") -> bool:
        return self is other or (self.zone is not None and self.zone == other.zone)

    def sighting(self, at: float, rssi: int) -> Sighting:
        known_rssi = None if rssi == NO_RSSI else rssi
        return Sighting(at, self.watch.name, self.number, self.zone, known_rssi)


class Spot:
    """One tag at one antenna."""

    __slots__ = ("age", "airtime", "antenna", "best", "level", "notes", "power", "seen", "turn")

    def __init__(self, antenna: Antenna, age: float) -> None:
        self.antenna = antenna
        # When it was last heard here: on the stay's clock, and on the reader's two.
        self.age, self.seen, self.turn = age, antenna.watch.now, antenna.watch.turn
        self.best = NO_RSSI
        self.power = self.airtime = 0.0
        self.level = 0.0  # its smoothed RSSI, under fixed rules
        self.notes: Any = None  # for the rules that are in use

    def evidence(self, airtime: float) -> float:
        """The power received here, with older reads counting less."""
        return self.power * math.exp(self.airtime - airtime)


class Stay:
    """One tag, from its first read until its silence has lasted for `timeout`."""

    __slots__ = (
        "age",
        "airtime",
        "arrived",
        "data",
        "epc",
        "first",
        "first_seen",
        "home",
        "last",
        "last_at",
        "last_rssi",
        "lead",
        "notes",
        "pc",
        "peak",
        "peak_rssi",
        "peak_seen",
        "reads",
        "rests_at",
        "slot",
        "spots",
        "timeout",
    )

    def __init__(
        self, epc: bytes, data: bytes | None, first: Sighting, spot: Spot, timeout: float
    ) -> None:
        self.epc, self.data, self.timeout = epc, data, timeout
        self.pc: int | None = None
        self.first = self.peak = first
        self.first_seen = self.peak_seen = spot.seen  # on the clocks of those reads' readers
        self.last_at = first.time
        self.last_rssi = self.peak_rssi = first.rssi or NO_RSSI
        self.spots = {spot.antenna: spot}
        self.last = spot
        self.home = spot  # where the tag is said to be
        self.lead = spot  # where it seems to be; that reader's clock ends the stay
        self.age = spot.age  # seconds of watching from the first read to the latest
        self.airtime = 0.0  # like `age`, but it all but stands still while the tag is silent
        self.reads = self.slot = 0
        self.arrived = False
        self.rests_at: Antenna | None = None  # while set, the rules need not see its reads there
        self.notes: Any = None  # for the rules that are in use

    def weigh(self, spot: Spot, rssi: int, gap: float, lifetime: float) -> float:
        """Add a read to its antenna's evidence, and let the antenna with the most lead.

        Evidence fades with reads and not with silence, which says nothing about the place.
        Returns the read's power.
        """
        step = gap / lifetime
        self.airtime += step if step < _LONGEST_STEP else _LONGEST_STEP
        power: float = 10 ** (rssi / 10)
        spot.power, spot.airtime = spot.evidence(self.airtime) + power, self.airtime
        if spot is not self.lead and spot.power > self.lead.evidence(self.airtime):
            self.follow(spot)
        return power

    def follow(self, spot: Spot) -> None:
        """Make `spot` the lead, so that a reader which the tag has left cannot hold it."""
        old, new = self.lead.antenna.watch, spot.antenna.watch
        self.lead = spot
        if new is not old:
            old.timers.remove(self, self.slot)
            self.slot = new.timers.add(self, new.now)

    def heard_after(self, airtime: float, spots: Iterable[Spot]) -> Spot | None:
        """The best of these spots that went on hearing the tag for more than a glimpse."""
        later = (spot for spot in spots if spot.airtime - airtime >= _MORE_THAN_A_GLIMPSE)
        return max(later, key=lambda spot: spot.evidence(self.airtime), default=None)

    def last_place(self) -> Spot:
        """The lead, unless the tag went on to an antenna that hears it more weakly."""
        return self.heard_after(self.lead.airtime, self.spots.values()) or self.lead

    def look_again_in(self, seconds: float) -> None:
        watch = self.lead.antenna.watch
        watch.timers.remove(self, self.slot)
        self.slot = watch.timers.add(self, watch.now + max(seconds, 0))

    def silence(self) -> float:
        """Seconds that the leading reader has watched since the latest read anywhere."""
        lead = self.lead
        return lead.antenna.watch.now - lead.seen - (self.age - lead.age)

    def has_ended(self) -> bool:
        watch = self.lead.antenna.watch
        latest = self.last if self.last.antenna.watch is watch else self.lead
        return self.silence() >= self.timeout and latest.turn <= watch.lapped

    def event(self, kind: type[E], spot: Spot, at: float, **more: Any) -> E:
        peak = None if self.peak_rssi == NO_RSSI else self.peak
        return kind(
            epc=self.epc,
            data=self.data,
            reader=spot.antenna.watch.name,
            antenna=spot.antenna.number,
            zone=spot.antenna.zone,
            pc=self.pc,
            time=at,
            reads=self.reads,
            peak_rssi=peak.rssi if peak else None,
            dwell=self.age,
            first=self.first,
            last=self.last.antenna.sighting(self.last_at, self.last_rssi),
            peak=peak,
            **more,
        )


class Ledger:
    """Sorts reads into stays. With `only_zones`, antennas in no zone are ignored."""

    def __init__(
        self,
        config: PresenceConfig | PortalConfig,
        zone_of: Mapping[Place, str],
        only_zones: bool = False,
    ) -> None:
        self.stays: dict[object, Stay] = {}
        self._config, self._zone_of, self._only_zones = config, zone_of, only_zones
        self._by_data = config.key != "epc"
        self._watches: dict[str | None, Watch] = {}
        self._most_stays = 0

    def key(self, epc: bytes, data: bytes | None) -> object:
        return (epc, data) if self._by_data else epc

    def watch(self, reader: str | None) -> Watch:
        if reader not in self._watches:
            self._watches[reader] = Watch(reader, self._config.depart_after)
        return self._watches[reader]

    def antenna(self, watch: Watch, number: int | None) -> Antenna:
        if number not in watch.antennas:
            zone = look_up(self._zone_of, watch.name, number)
            least = least_rssi(self._config.min_rssi, watch.name, number, zone)
            if self._only_zones and zone is None:
                least = math.inf
            least = -math.inf if least is None else least
            watch.antennas[number] = Antenna(watch, number, zone, least)
        return watch.antennas[number]

    def enter(self, watch: Watch, batch: Batch) -> Iterator[tuple[Stay, Spot, int, float]]:
        """Each read that the rules must see: its stay, spot and RSSI, and the silence it ended.

        The spot still tells of its previous read, until the next is asked for.
        """
        watch.advance(batch)
        if watch.now - watch.at_roll_call >= self._config.depart_after:
            self._call_roll()
        stays, antennas, by_data, now = self.stays, watch.antennas, self._by_data, watch.now
        turn, long_ago = watch.turn, now - self._config.depart_after
        for read in batch.tags:
            antenna = antennas.get(read.antenna) or self.antenna(watch, read.antenna)
            if (read.rssi or 0) < antenna.least_rssi:  # no limit stops a read without RSSI
                continue
            rssi = read.rssi or NO_RSSI
            stay = stays.get((read.epc, read.data) if by_data else read.epc)
            if stay is None:
                first = antenna.sighting(read.received_at, rssi)
                stay = self.begin(read.epc, read.data, first, Spot(antenna, 0.0))
                stay.pc = read.pc
            elif stay.rests_at is antenna:
                spot = stay.last
                if rssi <= spot.best and spot.seen >= long_ago:
                    # Most reads are of this kind. What follows does the same at twice the cost.
                    stay.age = spot.age = spot.age + (now - spot.seen)
                    stay.reads += 1
                    stay.last_at, stay.last_rssi = read.received_at, rssi
                    spot.seen, spot.turn = now, turn
                    spot.level += SMOOTHING * (rssi - spot.level)
                    continue
            spot = stay.spots.get(antenna) or _first_heard_at(stay, antenna)
            gap = spot.age + (now - spot.seen) - stay.age
            if gap > 0:
                stay.age += gap
            else:  # another reader's clock is ahead
                gap = 0.0
            stay.reads += 1
            stay.last, stay.last_at, stay.last_rssi = spot, read.received_at, rssi
            if rssi > stay.peak_rssi:
                stay.peak_rssi, stay.peak = rssi, antenna.sighting(read.received_at, rssi)
                stay.peak_seen = now
            yield stay, spot, rssi, gap
            spot.age, spot.seen, spot.turn = stay.age, now, turn
            if rssi > spot.best:
                spot.best = rssi

    def _call_roll(self) -> None:
        """Readers whose clocks have stood still give up the tags that others have heard since.

        Their evidence fades only with reads, so it could hold such a tag for ever.
        """
        down = {watch: None for watch in self._watches.values() if watch.now == watch.at_roll_call}
        for watch in down:
            for stay in watch.timers.waiting():
                if stay.last.antenna.watch is watch:
                    continue
                spots = stay.spots.values()
                left_at = max(spot.airtime for spot in spots if spot.antenna.watch is watch)
                running = (spot for spot in spots if spot.antenna.watch not in down)
                if spot := stay.heard_after(left_at, running):
                    stay.follow(spot)
        for watch in self._watches.values():
            watch.at_roll_call = watch.now

    def begin(self, epc: bytes, data: bytes | None, first: Sighting, spot: Spot) -> Stay:
        stay = Stay(epc, data, first, spot, self._config.depart_after)
        stay.look_again_in(stay.timeout)
        self.stays[self.key(epc, data)] = stay
        self._most_stays = max(self._most_stays, len(self.stays))
        return stay

    def wait_for_end(self, stay: Stay) -> None:
        # A read only notes its time, so a stay is looked at once a timeout, not once a read.
        # It is looked at that often because the next read may shorten its timeout.
        stay.look_again_in(min(stay.timeout - stay.silence(), self._config.depart_after))

    def end(self, stay: Stay) -> None:
        stay.lead.antenna.watch.timers.remove(stay, stay.slot)
        del self.stays[self.key(stay.epc, stay.data)]
        if len(self.stays) < self._most_stays // 4:  # a dict never gives memory back by itself
            self.stays, self._most_stays = dict(self.stays.items()), len(self.stays)


def _first_heard_at(stay: Stay, antenna: Antenna) -> Spot:
    last = stay.last
    spot = stay.spots[antenna] = Spot(antenna, stay.age + last.antenna.watch.now - last.seen)
    return spot
