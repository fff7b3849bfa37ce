"""What a reader says about itself, and what the driver counts."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

ConditionKind: TypeAlias = Literal["antenna", "radio", "heat", "supply", "setting"]


@dataclass(frozen=True)
class ReaderInfo:
    """Identity, read at connect. A field is `None` where the reader reports none."""

    family: str
    """The prefix of its URLs, such as `"nur"` or `"metratec"`."""
    model: str
    serial: str | None = None
    firmware: str | None = None
    hardware: str | None = None
    min_power_dbm: int | None = None
    max_power_dbm: int | None = None
    antennas: int | None = None
    max_antennas: int | None = None
    gpios: int | None = None
    sensors: int | None = None
    regions: int | None = None
    alt_serial: str | None = None
    fcc_id: str | None = None


@dataclass(frozen=True)
class ReaderCondition:
    """Something that is wrong with a reader now."""

    kind: ConditionKind
    """`"antenna"`, `"radio"`, `"heat"`, `"supply"`, or `"setting"` for one that is not met."""
    message: str
    """What is wrong and what to do about it, in a sentence."""
    since: float
    """The host's `time.time()` at its first sign."""
    antenna: int | None = None
    """The antenna at fault, where that is known."""


@dataclass(slots=True)
class Stats:
    """Counters over the life of a reader object. `reader.stats` is a copy taken when read."""

    frames: int = 0
    """Intact frames received (lines, on metraTec)."""
    crc_errors: int = 0
    """Frames or lines with a wrong checksum. A metraTec line has one only with `crc=on`."""
    framing_errors: int = 0
    """Bad headers, impossible lengths, frames that never ended and overlong lines."""
    discarded_bytes: int = 0
    """Bytes that were part of no intact frame or line."""
    malformed: int = 0
    """Notifications that arrived whole but could not be decoded in full."""
    duplicates: int = 0
    """Dropped copies of notifications, which a NUR reader resends if the acknowledgement is late.
    """
    missed: int = 0
    """Notifications missing from the reader's sequence numbers."""
    timeouts: int = 0
    """Requests that got no reply in time."""
    retries: int = 0
    """Requests sent again, after a timeout or because the reader got them damaged."""
    late_replies: int = 0
    """Replies that came when nobody waited for them, as after a timeout or a cancellation."""
    reconnects: int = 0
    """Recoveries from a lost link or a reboot."""
    restarts: int = 0
    """Streams started again because the reader had ended them, or may have."""
    reads: int = 0
    """Tag reads received, whether or not they have been taken."""
    pauses: int = 0
    """Times the radio was stopped because a stream's buffer was full."""
    drops: int = 0
    """Reads lost to `overflow="drop_oldest"`, and tags that an `inventory` found but never sent."""
    event_drops: int = 0
    """Events lost to a full `notifications()` queue."""
    lost_rounds: int = 0
    """Rounds of a NUR stream whose tags may have been lost, since a request could not wait."""
    blind_seconds: float = 0.0
    """Time in outages, each counted from when the reader was last heard, the present one included.
    """
