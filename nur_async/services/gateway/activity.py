"""What the readers heard lately, for the page and the metrics. Its memory is bounded."""

from collections import Counter, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from nur_async._tasks import now
from nur_async.gen2 import Batch, TagRead
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tracking import Passage, PresenceEvent

HISTORY_SECONDS = 60
IN_VIEW_SECONDS = 3
EVENT_KINDS = ("arrived", "moved", "departed", "crossed", "passage", "input")
_MAX_TAGS_A_SECOND = 2000
_LATEST_EVENTS = 30

Antenna: TypeAlias = tuple[str, int | None]
"""A reader's name and an antenna's number, which some readers do not report."""


@dataclass(slots=True)
class TagActivity:
    """A tag's reads in some span of time."""

    count: int
    strongest: TagRead
    antennas: dict[Antenna, "TagActivity"] = field(default_factory=dict)
    """The same for each antenna that heard it."""

    def add(self, count: int, read: TagRead) -> None:
        self.count += count
        if strength(read) > strength(self.strongest):
            self.strongest = read


@dataclass(slots=True)
class _Second:
    reads: Counter[Antenna] = field(default_factory=Counter)
    tags: dict[bytes, dict[Antenna, TagActivity]] = field(default_factory=dict)


def strength(read: TagRead) -> int:
    return -128 if read.rssi is None else read.rssi


def _may_use(config: ReaderConfig, antenna: int) -> bool:
    given = config.antennas
    return not given or antenna in given or any(isinstance(one, str) for one in given)


class Activity:
    def __init__(self, readers: Mapping[str, ReaderConfig]) -> None:
        self.reads: Counter[Antenna] = Counter()
        """Since the start. A configured antenna is there even if it has heard nothing."""
        self.event_counts: Counter[str] = Counter()
        self.latest_events: deque[PresenceEvent | Passage] = deque(maxlen=_LATEST_EVENTS)
        self._seconds: dict[int, _Second] = {}
        self.set_readers(readers)

    def set_readers(self, readers: Mapping[str, ReaderConfig]) -> None:
        """Forget the antennas that are no longer configured, and expect those that are."""
        for name, antenna in list(self.reads):
            if name not in readers or (
                antenna is not None and not _may_use(readers[name], antenna)
            ):
                del self.reads[name, antenna]
        for name, config in readers.items():
            for given in config.antennas or ():
                if isinstance(given, int):  # one that is given by name comes with its first read
                    self.reads.setdefault((name, given), 0)

    def note(self, batch: Batch, events: Sequence[PresenceEvent | Passage]) -> None:
        self.latest_events += events
        self.event_counts.update(type(event).__name__.lower() for event in events)
        if not batch.tags:
            return
        second = self._this_second()
        for antenna, count in Counter(read.antenna for read in batch.tags).items():
            self.reads[batch.reader or "", antenna] += count
            second.reads[batch.reader or "", antenna] += count
        for read in batch.tags:
            if (by_antenna := second.tags.get(read.epc)) is None:
                if len(second.tags) >= _MAX_TAGS_A_SECOND:
                    continue
                by_antenna = second.tags[read.epc] = {}
            if heard := by_antenna.get(place := (batch.reader or "", read.antenna)):
                heard.add(1, read)
            else:
                by_antenna[place] = TagActivity(1, read)

    def rates(self) -> dict[Antenna, list[int]]:
        """Return each antenna's reads in each of the latest whole seconds, oldest first."""
        seconds = self._whole_seconds(HISTORY_SECONDS)
        return {antenna: [second.reads[antenna] for second in seconds] for antenna in self.reads}

    def in_view(self) -> list[TagActivity]:
        """Return the tags that were read in the latest whole seconds."""
        tags: dict[bytes, TagActivity] = {}
        for second in self._whole_seconds(IN_VIEW_SECONDS):
            for epc, by_antenna in second.tags.items():
                strongest = max((heard.strongest for heard in by_antenna.values()), key=strength)
                tag = tags.setdefault(epc, TagActivity(0, strongest))
                tag.strongest = strongest  # the latest second's, to follow a hand
                for place, heard in by_antenna.items():
                    earlier = tag.antennas[place].count if place in tag.antennas else 0
                    tag.antennas[place] = TagActivity(earlier + heard.count, heard.strongest)
                    tag.count += heard.count
        return list(tags.values())

    def _whole_seconds(self, count: int) -> list[_Second]:
        current = int(now())
        return [self._seconds.get(at) or _Second() for at in range(current - count, current)]

    def _this_second(self) -> _Second:
        current = int(now())
        if current not in self._seconds:
            for at, second in list(self._seconds.items()):
                if at < current - HISTORY_SECONDS:
                    del self._seconds[at]
                elif at < current - IN_VIEW_SECONDS:
                    second.tags.clear()
            self._seconds[current] = _Second()
        return self._seconds[current]
