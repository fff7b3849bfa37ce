"""The options of presence and of portals, checked when they are made."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

from nur_async import _checks as check
from nur_async.services.tracking.places import (
    Place,
    RssiLimits,
    checked_limits,
    checked_places,
    checked_zones,
    group_of_each_place,
)

Key: TypeAlias = Literal["epc", "epc+data"]


@dataclass(frozen=True)
class PresenceConfig:
    """The options of `Presence`. A bad one raises a `ValueError` that names it."""

    depart_after: float = 3.0
    """Seconds of watching without a read, after which a tag has departed. With `adaptive` it is
    the shortest timeout."""
    move_after: float = 1.0
    """Seconds for which another place must lead before the tag has moved there. With `adaptive`
    it is how long evidence counts, and how long a tag's place settles before it arrives."""
    hysteresis_db: float = 3.0
    """How much stronger its smoothed RSSI must be to lead, while both hear the tag.

    Without `adaptive`, it also leads while the tag's present place does not hear it.
    """
    key: Key = "epc"
    """`"epc+data"` tells tags with the same EPC apart by what `read=` brings."""
    _: KW_ONLY
    adaptive: bool = False
    """Let each tag's timeout follow its own gaps and fading, and weigh evidence for its place."""
    max_depart_after: float | None = None
    """The longest adaptive timeout, in seconds. `None` is 20 times `depart_after`."""
    zones: Mapping[str, Sequence[Place]] | None = None
    """Each zone's places. An antenna in no zone is a place of its own."""
    min_reads: int = 1
    """A tag arrives only once it has this many reads. With fewer it gives no event at all."""
    min_rssi: RssiLimits | None = None
    """Weaker reads are ignored. One limit in dBm, or one for each place or zone's name.

    A reader's antenna wins over a zone's name, that over a reader, and that over a bare number. A
    read without RSSI always passes.
    """

    def __post_init__(self) -> None:
        _check_shared(self)
        check.seconds("move_after", self.move_after, 0)
        check.number("hysteresis_db", self.hysteresis_db, 0, unit="dB")
        _check_switch("adaptive", self.adaptive)
        if self.max_depart_after is not None:
            check.seconds("max_depart_after", self.max_depart_after, self.depart_after)
        if self.zones is not None:
            object.__setattr__(self, "zones", zones := checked_zones(self.zones))
            group_of_each_place("zones", zones)


@dataclass(frozen=True, kw_only=True)
class PortalConfig:
    """The options of `Portal`. A bad one raises a `ValueError` that names it."""

    outside: Sequence[Place]
    """The places that a tag passes first on its way in."""
    inside: Sequence[Place]
    """The places that it passes last."""
    depart_after: float = 3.0
    """Seconds of watching without a read on either side, after which a visit has ended."""
    min_confidence: float = 0.5
    """With less confidence than this, the direction is unknown."""
    key: Key = "epc"
    """`"epc+data"` tells tags with the same EPC apart by what `read=` brings."""
    min_reads: int = 1
    """A visit with fewer reads gives no event."""
    min_rssi: RssiLimits | None = None
    """Weaker reads are ignored. One limit in dBm, or one for each place or side's name."""
    trigger_pin: int | None = None
    """A GPIO input, such as a light barrier, that opens and closes a `Passage`."""
    trigger_reader: str | None = None
    """The name of the reader that has that input, where there are several."""
    trigger_high: bool = True
    """Whether the input is high while something is in the door."""
    report_after: float | None = None
    """Report a passage this many seconds after the input ends, judged on the reads so far. With
    `None` it waits for its tags to leave."""

    def __post_init__(self) -> None:
        _check_shared(self)
        sides = {side: checked_places(side, getattr(self, side)) for side in ("outside", "inside")}
        group_of_each_place("outside and inside must differ", sides)
        vars(self).update(sides)
        check.number("min_confidence", self.min_confidence, 0, 1)
        _check_switch("trigger_high", self.trigger_high)
        if self.trigger_pin is not None:
            check.whole("trigger_pin", self.trigger_pin, 0, 255)
        if self.trigger_reader is not None:
            if not isinstance(self.trigger_reader, str):
                raise ValueError(f"trigger_reader must be a name, not {self.trigger_reader!r}")
            if self.trigger_pin is None:
                raise ValueError("trigger_reader needs a trigger_pin")
        if self.report_after is not None:
            check.seconds("report_after", self.report_after, 0)
            if self.trigger_pin is None:
                raise ValueError("report_after needs a trigger_pin")


def _check_shared(config: PresenceConfig | PortalConfig) -> None:
    check.seconds("depart_after", config.depart_after, 0.01)
    check.whole("min_reads", config.min_reads, 1, 1_000_000)
    if config.key not in ("epc", "epc+data"):
        raise ValueError(f"key must be 'epc' or 'epc+data', not {config.key!r}")
    if config.min_rssi is not None:
        object.__setattr__(config, "min_rssi", checked_limits(config.min_rssi))


def _check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}")
