"""The settings that the application has made, and those that the present reader does not meet.

A setting is kept as dBm, a region or antenna numbers, never as one model's encoding of them, so
that it can be worked out anew for whichever reader answers after an outage.
"""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from nur_async.core.settings import ANTENNA_POWER, REGION, limits_radio


@dataclass(frozen=True)
class Unmet:
    message: str
    refused: bool
    """The reader has not taken the setting at all, as opposed to taking less."""


@dataclass(frozen=True)
class OutputLevel:
    """The level that an output must have after a reconnect."""

    pin: int
    high: bool
    of_pulse: bool = False

    @property
    def name(self) -> str:
        return f"output {self.pin}"


class DesiredSettings:
    def __init__(self, on_change: Callable[[str | None], None]) -> None:
        """`on_change` gets the name of a setting that was just made, or else `None`."""
        self._on_change = on_change
        self._values: dict[str, Any] = {}
        self._initial: dict[str, Any] = {}
        self._unmet: dict[str, Unmet] = {}
        self._awaited: dict[str, Unmet] = {}
        self._awaited_antennas: Collection[int | str] = ()
        self.revisions: Counter[str] = Counter()
        """How often each setting has been made."""

    @property
    def values(self) -> Mapping[str, Any]:
        """Oldest first."""
        return self._values

    @property
    def unmet(self) -> Mapping[str, Unmet]:
        return self._unmet | self._awaited

    @property
    def blocking(self) -> str | None:
        """The name of a refused setting that keeps the radio off."""
        if not (self._unmet or self._awaited):
            return None
        return next((n for n, one in self.unmet.items() if one.refused and limits_radio(n)), None)

    def describe_unmet(self) -> dict[str, str]:
        """Return a sentence for each setting that the reader has not taken in full."""
        words = {}
        for name, unmet in self.unmet.items():
            words[name] = unmet.message
            if unmet.refused:
                words[name] = f"the setting '{name}' is not in force: {unmet.message}"
            if name == self.blocking:
                words[name] += "; the radio stays off until another is set"
        return words

    def in_force(self, name: str) -> Any:
        """Return the setting, or `None` if there is none or the reader has refused it."""
        unmet = self._unmet.get(name)
        return None if unmet and unmet.refused else self._values.get(name)

    def remember(self, name: str, value: Any, unmet: str | None = None) -> None:
        """Keep what the reader has just taken. `unmet` says how it took less."""
        self._values.pop(name, None)
        self._values[name] = value
        if name != ANTENNA_POWER or all(one in value for one in self._awaited_antennas):
            self._awaited.pop(name, None)
        self.revisions[name] += 1
        self._note(name, unmet, refused=False)
        self._on_change(name)

    def set_initial(self, name: str, value: object) -> None:
        """Keep a setting from the URL or the constructor, to which a reset goes back."""
        self._values[name] = self._initial[name] = value

    def initial_region_refusal(self) -> str | None:
        """Return why the reader refuses the region of its URL or constructor, if it does."""
        unmet = self._unmet.get(REGION)
        is_initial = REGION in self._initial and self._initial[REGION] == self._values.get(REGION)
        return unmet.message if unmet and unmet.refused and is_initial else None

    def applied(self, name: str, unmet: str | None) -> None:
        self._note(name, unmet, refused=False)
        self._on_change(None)

    def refused(self, name: str, why: str) -> None:
        self._note(name, why, refused=True)
        self._on_change(None)

    def require(self, name: str, wanted: Any, why: str) -> None:
        """Count a setting as refused until it is next made in full, whatever a reconnect does."""
        self._awaited[name] = Unmet(why, refused=True)
        if name == ANTENNA_POWER:
            self._awaited_antennas = wanted.keys()
        self._on_change(None)

    def release(self, name: str) -> None:
        """End a requirement, since all that it wanted has been made."""
        if self._awaited.pop(name, None):
            self._on_change(None)

    def forget(self, *names: str) -> None:
        """Drop these settings. An initial one goes back to its first value."""
        for name in names:
            self._unmet.pop(name, None)
            self._values.pop(name, None)
            if name in self._initial:
                self._values[name] = self._initial[name]
        self._on_change(None)

    def _note(self, name: str, message: str | None, refused: bool) -> None:
        if message is None:
            self._unmet.pop(name, None)
        else:
            self._unmet[name] = Unmet(message, refused)
