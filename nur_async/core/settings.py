"""What the application has asked for, in its own terms, and what the present reader made of it.

A wish is kept as dBm, a region or antenna numbers, never as one model's encoding of them, so that
it can be worked out anew for whichever reader answers. When that happens is not decided here.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from nur_async.events import Event

REGION, POWER, ANTENNA_POWER, ANTENNAS = "region", "power", "antenna power", "antennas"
_GUARDING_THE_RADIO = (REGION, POWER, ANTENNA_POWER)
"""A name may go on after a colon, as in "power: profile 2"."""


@dataclass(frozen=True)
class SettingChanged(Event):
    """The application has made a setting. Only a subscriber that names this class hears it."""

    name: str
    task: object = None
    """The task that made it."""


@dataclass(frozen=True)
class Shortfall:
    message: str
    refused: bool
    """The reader has not taken the wish at all, as opposed to taking less."""


class Settings:
    def __init__(self, on_change: Callable[[str | None], None]) -> None:
        """`on_change` gets the name of a new wish, or `None` for any other change."""
        self._on_change = on_change
        self._wishes: dict[str, Any] = {}
        self._given_at_creation: dict[str, Any] = {}
        self._shortfalls: dict[str, Shortfall] = {}

    @property
    def wishes(self) -> Mapping[str, Any]:
        """Oldest first."""
        return self._wishes

    @property
    def shortfalls(self) -> Mapping[str, Shortfall]:
        return self._shortfalls

    @property
    def bar(self) -> str | None:
        """The name of a refused wish that keeps the radio off."""
        for name, shortfall in self._shortfalls.items():
            if shortfall.refused and name.partition(":")[0] in _GUARDING_THE_RADIO:
                return name
        return None

    def in_force(self, name: str) -> Any:
        """The wish of this name, or `None` if there is none or the reader has refused it."""
        shortfall = self._shortfalls.get(name)
        return None if shortfall and shortfall.refused else self._wishes.get(name)

    def remember(self, name: str, value: object, shortfall: str | None = None) -> None:
        """Remember what the reader has just taken, in full or with a `shortfall`."""
        self._wishes.pop(name, None)
        self._wishes[name] = value
        self._note(name, shortfall, refused=False)
        self._on_change(name)

    def wish_from_creation(self, name: str, value: object) -> None:
        """A wish from the URL or the constructor, to which a reset goes back."""
        self._wishes[name] = self._given_at_creation[name] = value

    def is_from_creation(self, name: str) -> bool:
        given = self._given_at_creation
        return name in given and given[name] == self._wishes.get(name)

    def applied(self, name: str, shortfall: str | None) -> None:
        self._note(name, shortfall, refused=False)
        self._on_change(None)

    def refused(self, name: str, why: str) -> None:
        self._note(name, why, refused=True)
        self._on_change(None)

    def forget(self, *names: str) -> None:
        """Drop these wishes. One that was given at creation goes back to that value."""
        for name in names:
            self._shortfalls.pop(name, None)
            self._wishes.pop(name, None)
            if name in self._given_at_creation:
                self._wishes[name] = self._given_at_creation[name]
        self._on_change(None)

    def _note(self, name: str, message: str | None, refused: bool) -> None:
        if message is None:
            self._shortfalls.pop(name, None)
        else:
            self._shortfalls[name] = Shortfall(message, refused)
