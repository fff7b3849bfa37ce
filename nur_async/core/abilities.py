"""What a reader can do, for code that must work with any family."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """What all readers of one family can do. A single model may still lack a feature."""

    max_selects: int = 1
    """Selections that one inventory can combine, as `filters`."""
    reports_pc: bool = False
    """Each read has the tag's PC word."""
    reports_empty_rounds: bool = False
    """A stream starts before its first round and reports each, so silence means no round yet."""
    has_sessions: bool = False
    """An inventory takes a Gen2 session."""
    merges_equal_epcs: bool = False
    """An inventory reports tags that share an EPC as one."""
    acts_on_every_match: bool = False
    """A tag command reaches every tag that matches, and not just one of them."""
    lacks_access_password: bool = False
    """Reads and writes take no password, so locked memory is out of reach until it is unlocked."""
    names_antennas: bool = False
    """An antenna may be given by its name."""
    has_antenna_power: bool = False
    """Each antenna can have its own power."""
    traces_tags: bool = False
    """It can follow one tag's signal without an inventory, with `tags.trace_stream`."""
