"""What is wrong with a reader now, since when, and what has lately been wrong.

A family reports each sign of a fault. The fault then lasts until there is evidence of its end:
the reader's own word, or enough good rounds without another sign. An outage is no such evidence.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from nur_async._tasks import now
from nur_async.events import Event
from nur_async.info import ConditionKind, ReaderCondition

_REMEMBERED = 64
_GOOD_CYCLES = 2  # a reader may skip antennas in one cycle, after an interruption
_QUIET_SECONDS: dict[ConditionKind, float] = {"antenna": 1.0, "radio": 1.0, "supply": 10.0}
"""The kinds that good rounds can end, and how long after their last sign at the earliest."""

log = logging.getLogger("nur_async.link")

_Key = tuple[ConditionKind, int | str | None]


@dataclass(frozen=True)
class ConditionsChanged(Event):
    """A condition has begun or ended. Only a subscriber that names this class hears it."""


@dataclass(slots=True)
class _Evidence:
    last_sign: float
    number: int
    """Of that sign, among all signs of faults."""
    good_rounds: int = 0


class Conditions:
    def __init__(self, label: str, on_change: Callable[[], None]) -> None:
        self._label, self._on_change = label, on_change
        self._current: dict[_Key, ReaderCondition] = {}
        self._ended: deque[tuple[ReaderCondition, float]] = deque(maxlen=_REMEMBERED)
        self.signs = 0
        """How many signs of faults there have been."""
        self._last_unnamed_sign = 0
        self.awaiting_rounds: dict[_Key, _Evidence] = {}
        """The conditions that good rounds can end. It is quick to ask for each report."""

    @property
    def current(self) -> tuple[ReaderCondition, ...]:
        """Unmet settings first, and then oldest first."""
        return tuple(sorted(self._current.values(), key=lambda one: one.kind != "setting"))

    def since(self, moment: float) -> list[ReaderCondition]:
        """Return the conditions that have held at any time since this `time.time()`."""
        return [*(one for one, ended_at in self._ended if ended_at >= moment), *self.current]

    def has(self, *kinds: ConditionKind) -> bool:
        return any(kind in kinds for kind, _ in self._current)

    def antennas(self) -> list[int]:
        """Return the antennas that are known to be at fault."""
        return [one.antenna for one in self._current.values() if one.antenna is not None]

    def report(self, kind: ConditionKind, message: str, antenna: int | None = None) -> bool:
        """Note a sign of a fault, which begins a condition or prolongs it.

        Return False if the sign names no antenna, and a condition that names one explains it.
        """
        key = kind, antenna
        self.signs += 1
        if kind == "antenna" and antenna is None and self.antennas():
            self._last_unnamed_sign = self.signs
            return False
        if kind in _QUIET_SECONDS:
            self.awaiting_rounds[key] = _Evidence(now(), self.signs)
        since = time.time()
        if antenna is not None and (vague := self._current.pop((kind, None), None)):
            del self.awaiting_rounds[kind, None]  # it is the same fault, now with its antenna
            since = vague.since
        self._hold(key, ReaderCondition(kind, message, since, antenna))
        return True

    def round_failed(self, any_antenna: bool) -> None:
        """Prolong the faults that name no antenna, or with `any_antenna` those that do as well."""
        # A bad antenna fails its rounds for good, however well the radio works in between.
        blamed = "antenna" if self.has("antenna") else "radio"
        for kind, antenna in self.awaiting_rounds:
            if kind == blamed and (any_antenna or antenna is None):
                self.awaiting_rounds[kind, antenna] = _Evidence(now(), self.signs)

    def round_succeeded(self, antennas: int) -> bool:
        """Count a good round of a cycle of `antennas`. Return whether that ended a condition."""
        ended = []
        for key, evidence in self.awaiting_rounds.items():
            evidence.good_rounds += 1
            is_quiet = now() - evidence.last_sign >= _QUIET_SECONDS[key[0]]
            if is_quiet and evidence.good_rounds >= _GOOD_CYCLES * antennas:
                ended.append(key)
        self._end(ended)
        return bool(ended)

    def inventory_succeeded(self, signs_before: int) -> None:
        """End the faults of which an inventory on every antenna gave no further sign."""
        ended = []
        for key, evidence in self.awaiting_rounds.items():
            latest = max(evidence.number, self._last_unnamed_sign if key[0] == "antenna" else 0)
            # A supply that dips holds up for most inventories.
            may_dip = key[0] == "supply" and now() - evidence.last_sign < _QUIET_SECONDS["supply"]
            if latest <= signs_before and not may_dip:
                ended.append(key)
        self._end(ended)

    def end(self, *kinds: ConditionKind) -> None:
        self._end([key for key in self._current if key[0] in kinds])

    def end_faults(self) -> None:
        """End all but the unmet settings, since the reader is closed or another one answers."""
        self._end([key for key in self._current if key[0] != "setting"])

    def set_unmet(self, messages: Mapping[str, str]) -> None:
        """Make these the unmet settings."""
        self._end([key for key in self._current if key[0] == "setting" and key[1] not in messages])
        for name, message in messages.items():
            self._hold(("setting", name), ReaderCondition("setting", message, time.time()))

    def _hold(self, key: _Key, condition: ReaderCondition) -> None:
        before = self._current.get(key)
        if before is None or before.message != condition.message:
            self._current[key] = replace(condition, since=before.since) if before else condition
            self._on_change()

    def _end(self, keys: list[_Key]) -> None:
        for key in keys:
            condition = self._current.pop(key)
            self.awaiting_rounds.pop(key, None)
            self._ended.append((condition, time.time()))
            log.info("%s: no longer: %s", self._label, condition.message)
        if keys:
            self._on_change()
