"""What presence and portals report, and its one JSON form."""

from dataclasses import dataclass, field, fields
from enum import StrEnum
from functools import lru_cache
from typing import Any

from nur_async.services.gs1 import Gs1, decode_epc
from nur_async.services.plain import plain, utc

UNNAMED_READER = "reader"
LAST_TIME = 253_402_300_799  # the year 9999, after which a time has no JSON form
_GS1_FIELDS = tuple(declared.name for declared in fields(Gs1))

# An event has four times, and the events of one batch share most of them.
_utc = lru_cache(maxsize=256)(utc)


def _gs1(epc: bytes, pc: int | None) -> dict[str, Any] | None:
    found = decode_epc(epc, pc=pc)
    return None if found is None else {name: getattr(found, name) for name in _GS1_FIELDS}


@dataclass(frozen=True, slots=True)
class Sighting:
    """When, where and how strongly a tag was read once."""

    time: float
    """The read's `seen_at`."""
    reader: str | None
    antenna: int | None
    zone: str | None
    rssi: int | None

    def as_json(self) -> dict[str, Any]:
        """Return the fields as JSON's types."""
        return {
            "time": _utc(self.time),
            "reader": self.reader or UNNAMED_READER,
            "antenna": self.antenna,
            "zone": self.zone,
            "rssi": self.rssi,
        }


@dataclass(frozen=True)
class PresenceEvent:
    """A tag's visit so far. `reader`, `antenna` and `zone` say where it is, or last was."""

    epc: bytes
    """The tag's EPC."""
    data: bytes | None
    """What `read=` brought with its first read."""
    reader: str | None
    antenna: int | None
    time: float
    """The host's `time.time()` of the latest read; in `Departed` and `Crossed`, of the decision."""
    reads: int
    """How many reads the visit has had so far."""
    peak_rssi: int | None
    """The visit's strongest read so far, in dBm."""
    dwell: float
    """Seconds of watching from its first read to its latest, by their `seen_at`."""
    zone: str | None = field(default=None, kw_only=True)
    """`None` for an antenna that is in no zone."""
    # These stay out of `==`, so that an event equals one that a test has made without them.
    pc: int | None = field(default=None, kw_only=True, compare=False)
    """The PC word of its first read."""
    first: Sighting | None = field(default=None, kw_only=True, compare=False)
    """The visit's first read."""
    last: Sighting | None = field(default=None, kw_only=True, compare=False)
    """Its latest read."""
    peak: Sighting | None = field(default=None, kw_only=True, compare=False)
    """Its strongest read, the earliest of equals. `None` if the reader gives no RSSI."""
    gateway: str | None = field(default=None, kw_only=True, compare=False, repr=False)
    """The name of the gateway, if it has come through a `Subscriber`."""

    def as_json(self) -> dict[str, Any]:
        """Return the event as JSON's types: its MQTT message less `version`, `gateway`, `id`."""
        return {
            "event": "present" if type(self) is PresenceEvent else type(self).__name__.lower(),
            "epc": plain(self.epc),
            "data": plain(self.data),
            "reader": self.reader or UNNAMED_READER,
            "antenna": self.antenna,
            "zone": self.zone,
            "time": _utc(self.time),
            "reads": self.reads,
            "peak_rssi": self.peak_rssi,
            "dwell": round(self.dwell, 3),
            "first": self.first and self.first.as_json(),
            "last": self.last and self.last.as_json(),
            "peak": self.peak and self.peak.as_json(),
            "pc": self.pc,
            "gs1": _gs1(self.epc, self.pc),
        }


@dataclass(frozen=True)
class Arrived(PresenceEvent):
    """The tag was read, and was not present before."""


@dataclass(frozen=True)
class Moved(PresenceEvent):
    """The tag is now in another zone, or outside zones at another antenna.

    `from_reader`, `from_antenna` and `from_zone` say where it was.
    """

    from_reader: str | None
    from_antenna: int | None
    from_zone: str | None = field(default=None, kw_only=True)

    def as_json(self) -> dict[str, Any]:
        """Return the event as JSON's types: its MQTT message less `version`, `gateway`, `id`."""
        return super().as_json() | {
            "from_reader": self.from_reader,
            "from_antenna": self.from_antenna,
            "from_zone": self.from_zone,
        }


@dataclass(frozen=True)
class Departed(PresenceEvent):
    """No reader that saw the tag has read it for its timeout, in seconds of watching.

    Its place is where it last was for about half of `move_after`. If that is in another zone, a
    `Moved` comes first.
    """


class Direction(StrEnum):
    """Which way a tag went through a portal. Each member equals its lower-case name."""

    IN = "in"
    OUT = "out"
    UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class SideEvidence:
    """What one side of a portal heard of a visit."""

    reads: int
    peak_rssi: int | None
    centre: float | None
    """Seconds into the visit around which this side heard the tag best. `None` without reads."""

    def as_json(self) -> dict[str, Any]:
        """Return the fields as JSON's types."""
        centre = None if self.centre is None else round(self.centre, 3)
        return {"reads": self.reads, "peak_rssi": self.peak_rssi, "centre": centre}


@dataclass(frozen=True, kw_only=True)
class Crossed(PresenceEvent):
    """A tag has left a portal, or has gone through it and come to rest within range.

    `reader` and `antenna` are those of its last read.
    """

    portal: str | None
    """The portal's `name`."""
    direction: Direction
    """Equal to `"in"`, `"out"` or `"unknown"`."""
    confidence: float
    """From 0 to 1. It ranks the evidence, and is no probability."""
    outside: SideEvidence
    """What the outer antennas heard of the tag."""
    inside: SideEvidence
    """What the inner antennas heard of it."""

    def as_json(self) -> dict[str, Any]:
        """Return the event as JSON's types: its MQTT message less `version`, `gateway`, `id`."""
        return super().as_json() | {
            "portal": self.portal,
            "direction": self.direction.value,
            "confidence": round(self.confidence, 3),
            "outside": self.outside.as_json(),
            "inside": self.inside.as_json(),
        }


@dataclass(frozen=True, kw_only=True)
class Passage:
    """The tags that went through a portal while its trigger input was active.

    It is judged in watched time, so a step of the host's clock shows only in its two times.
    """

    portal: str | None
    reader: str | None
    """The reader that has the input."""
    time: float
    """The host's `time.time()` when the input became inactive."""
    opened_at: float
    """The host's `time.time()` when the input became active."""
    direction: Direction
    """What most of the tags that have a direction did."""
    crossings: tuple[Crossed, ...]
    """Empty if something without tags went through."""
    gateway: str | None = field(default=None, compare=False, repr=False)
    """The name of the gateway, if it has come through a `Subscriber`."""
    part: tuple[int, int] | None = field(default=None, repr=False)
    """As `(2, 5)`, the second of five that share the crossings of one too large for a broker."""
    problems: tuple[str, ...] = field(default=(), compare=False, repr=False)
    """Sentences that say why it may lack tags, or hold another passage's. Usually empty."""

    def as_json(self) -> dict[str, Any]:
        """Return the event as JSON's types: its MQTT message less `version`, `gateway`, `id`."""
        return {
            "event": "passage",
            "portal": self.portal,
            "reader": self.reader or UNNAMED_READER,
            "time": _utc(self.time),
            "opened_at": _utc(self.opened_at),
            "direction": self.direction.value,
            "crossings": [crossed.as_json() for crossed in self.crossings],
            **({"part": list(self.part)} if self.part else {}),
            **({"problems": list(self.problems)} if self.problems else {}),
        }
