"""The result of a sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from nur_async.info import ReaderInfo


@dataclass(frozen=True, kw_only=True)
class SweepStep:
    """One setting, and what it read. A part of the setting that was not swept is `None`."""

    power_dbm: int
    """What the reader transmitted at, which a region's limit can make less than was asked."""
    antennas: tuple[int | str, ...] | None = None
    session: int | None = None
    q: int | None = None
    rf_profile: int | str | None = None
    found: int
    """How many of the expected tags it read."""
    expected: int
    """The list's tags, or without a list those that any setting read."""
    share: float
    """`found` of `expected`, from 0 to 1."""
    seconds_to_find: float | None
    """Until the last of the found tags was first read. `None` if none was found."""
    strays: int
    """Tags that were read and are not on the list."""
    reads: int
    """All its reads, the strays' included."""
    problems: tuple[str, ...] = ()
    """Sentences that say why this setting may have read too little."""

    def __str__(self) -> str:
        return ", ".join(filter(None, [f"{self.power_dbm} dBm", variant_text(self)]))


@dataclass(frozen=True, kw_only=True)
class SweptTag:
    """A tag that any setting read, or one on the list that none did.

    One that a quantity lacks has only its GTIN. A sweep lists up to 10,000 of those.
    """

    epc: bytes | None
    gtin: str | None = None
    serial: str | None = None
    sscc: str | None = None
    uri: str | None = None
    row: int | None = None
    """Its row in the list."""
    is_stray: bool = False
    """It is not on the list, or is one more than the list's quantity."""
    least_power_dbm: int | None
    """The lowest power that read it, with the rest of the setting as in `Sweep.best`."""
    margin_db: int | None
    """By how much the power of `Sweep.best` exceeds that. It is negative if more is needed."""
    other_columns: Mapping[str, str] = field(default_factory=dict, compare=False)
    """The other cells of its row, by their headers."""


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """The result of `sweep`."""

    steps: list[SweepStep]
    """In the order in which they were tried, with the power rising."""
    tags: list[SweptTag]
    """The hardest to read first, and strays last."""
    recommended: SweepStep | None
    """The lowest setting that read everything, as did one that is `margin_db` weaker."""
    best: SweepStep | None
    """`recommended`, or else the strongest of the settings that found most."""
    margin_db: float
    """The margin that was asked for."""
    duration: float
    """Seconds for each setting."""
    has_list: bool
    """Whether `expected` was given."""
    reader: ReaderInfo
    started_at: float
    """The host's `time.time()`."""
    problems: tuple[str, ...] = ()
    """Sentences that say why the result may be incomplete, those of the steps among them."""

    @property
    def verdict(self) -> str:
        """The outcome in a sentence, with what to try if no setting is good enough."""
        best, margin = self.best, f"{self.margin_db:g} dB"
        if best is None:
            return "no setting was tried to its end"
        if not best.expected:
            return "there were no tags to find"
        every = "the one tag" if best.expected == 1 else f"all {best.expected} tags"
        every += "" if self.has_list else " that any setting saw"
        if self.recommended:
            strays = f"; it also reads {best.strays} not on the list" if best.strays else ""
            return f"{best} is the lowest setting that reads {every} with {margin} to spare{strays}"
        if best.found == best.expected:
            return f"{best} reads {every}, but no setting tried shows {margin} to spare"
        return f"no setting reads {every}; the best is {best}, with {best.found}"


def variant_text(step: SweepStep) -> str:
    """Return the step's setting apart from its power, in words."""
    antennas = step.antennas and "+".join(map(str, step.antennas))
    parts = {"antenna": antennas, "session": step.session, "Q": step.q, "profile": step.rf_profile}
    return ", ".join(f"{name} {value}" for name, value in parts.items() if value is not None)
