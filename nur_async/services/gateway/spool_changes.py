"""The values that pass between a spool and its file."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nur_async.services.gateway.messages import Message


class Contents(NamedTuple):
    """What the file held when it was opened."""

    end: int
    """The number of the next event."""
    positions: dict[str, int]
    """For each destination, the first event that it has not acknowledged."""
    owed_to_absent: dict[str, int]
    """How many events are kept for each destination that is no longer configured."""
    missed: dict[str, int]
    """How many events were made while each destination that is back was not configured."""
    presence: dict[str, Any] | None


class Run(NamedTuple):
    """Events with consecutive numbers."""

    first: int
    messages: list[Message]


class Refused(NamedTuple):
    """A batch that is to be set aside."""

    reason: str
    messages: list[Message]


class SetAsideRow(NamedTuple):
    id: int
    messages: list[Message] | None
    """`None` if the row is damaged."""


class SetAsideTotals(NamedTuple):
    """What is set aside."""

    events: int
    size: int
    last_id: int
    evicted: int
    """The events that had to make room since the file was opened."""


@dataclass
class Changes:
    """What one commit writes."""

    events: Run
    positions: dict[str, int]
    present: dict[str, Any] = field(default_factory=dict)
    """Presence entries by key. `None` removes one."""
    presence_version: int | None = None
    """If given, `present` replaces all that was stored."""
    refused: list[Refused] = field(default_factory=list)
    resent_ids: list[int] = field(default_factory=list)
    """The rows that are set aside no longer."""
    history: list[Message] = field(default_factory=list)
