"""The one value for what is wanted of a reader, and what a family provides to read and write it.

A setting has many spellings: a key of a fleet's configuration, a flag, a line of a setup file, a
field of the family's own setup. `parse` turns each into an entry of `Settings` under one name, so
NUR's `tx_level` and `power_dbm` are both `POWER`. Whatever holds for a power then holds for both.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nur_async import _checks as check
from nur_async.errors import UnsupportedError

# `reader.unmet_settings` shows these names. One may go on after a colon: "power: profile 2".
REGION, POWER, ANTENNAS, ANTENNA_POWER = "region", "power", "antennas", "antenna power"

NO_ANTENNA_POWERS: Mapping[int, None] = dict.fromkeys(range(check.LAST_ANTENNA + 1))
"""The `antenna_power_dbm` with which every antenna follows the reader's power."""

_EVERY_READER = {"region": REGION, "power_dbm": POWER, "antennas": ANTENNAS}
_SOME_READERS = ("antenna_power_dbm", "min_rssi", "max_rssi", "inputs", "outputs")
# The region caps the power, and a power clears the stronger powers of single antennas.
_RANKS = {REGION: -1, POWER: 1, ANTENNAS: 2, ANTENNA_POWER: 3}


def kind_of(name: str) -> str:
    """Return a setting's name without what follows the colon."""
    return name.partition(":")[0]


def limits_radio(name: str) -> bool:
    """Return whether the radio must stay off while this setting is refused."""
    return kind_of(name) in (REGION, POWER, ANTENNA_POWER)


@dataclass(frozen=True)
class Native:
    """The value of a setting as fields of one family's own setup."""

    fields: Mapping[str, Any]


class Settings(Mapping[str, Any]):
    """What is wanted of a reader, by name, in the order in which it must be applied."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        entries = sorted((values or {}).items(), key=lambda one: _RANKS.get(kind_of(one[0]), 0))
        self._values = dict(entries)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"Settings({self._values!r})"


@dataclass(frozen=True)
class Search:
    """How a reader looks for tags when an inventory gives no options."""

    antennas: Sequence[int] = ()
    """Those that take turns. Empty if the reader cannot say."""
    session: int | None = None
    """`None` if it has no sessions, or cannot say."""
    filters: Sequence[str] = ()
    """A sentence for each setting that hides some tags, and that `thorough` lifts."""
    lasting_filters: Sequence[str] = ()
    """The same for those that it does not lift."""
    thorough: Settings = field(default_factory=Settings)
    """What must change, apart from the session, for every tag in range to be found."""


class FamilySettings:
    """A family's part in settings. This base is that of a reader of no known family.

    It has only the region, the power and the antennas, which every `Reader` can set.
    """

    subject = "readers of your own class"
    rf_profile_field: str | None = None
    """The family's own field for its set of radio parameters, if it has one."""

    def parse(self, values: Mapping[str, Any]) -> Settings:
        """Turn spellings into settings, without the reader.

        The keys are `region`, `power_dbm`, `antennas`, `antenna_power_dbm`, `min_rssi`,
        `max_rssi`, `inputs` and `outputs`, or the family's own fields, which those override.
        Raises `UnsupportedError` for what the family lacks, and `ValueError` for a bad field.
        """
        shared = (*_EVERY_READER, *_SOME_READERS)
        settings = self.parse_fields({k: v for k, v in values.items() if k not in shared})
        given = {key: values[key] for key in shared if values.get(key) is not None}
        for key, value in given.items():
            self.add(settings, key, value, given)
        return Settings(settings)

    def parse_shown(self, values: Mapping[str, Any]) -> Settings:
        """Do the same for exactly what `read_fields` shows, where a field can mean more."""
        return self.parse(values)

    def parse_fields(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings that the family's own fields stand for."""
        if fields:
            raise self.lacks("setup")
        return {}

    def add(self, settings: dict[str, Any], key: str, value: Any, given: Mapping[str, Any]) -> None:
        """Add what one of the shared keys stands for. `given` has all of them."""
        if key not in _EVERY_READER:
            raise self.lacks(key)
        settings[_EVERY_READER[key]] = value

    def lacks(self, key: str) -> UnsupportedError:
        hint = "; presence has a min_rssi for any reader" if key == "min_rssi" else ""
        return UnsupportedError(f"{self.subject} have no {key}{hint}")

    async def read_fields(self) -> dict[str, Any]:
        """Return all that the reader has now, under keys that `parse_shown` takes."""
        raise self.lacks("setup")

    async def read_search(self) -> Search:
        """Return how the reader looks for tags now."""
        return Search(antennas=list(await self.read_antennas()))

    async def silencing_session(self) -> int | None:
        """Return the reader's session if a tag that has answered in it then stays silent."""
        return None

    async def session_warning(self) -> str | None:
        """Return what to tell somebody who needs each tag to answer more than once."""
        if (session := await self.silencing_session()) is None:
            return None
        return (
            f"the reader is in session {session}, where a tag answers once and then stays silent, "
            "so tags that are there will seem gone; `nur setup` can set session 0"
        )

    async def read(self, names: Collection[str]) -> Settings:
        """Return the settings with which these can later be put back exactly as they are now."""
        raise self.lacks("restore")

    async def read_antennas(self) -> dict[int, float | None]:
        """Return the antennas in use, if that is known, each with its own dBm if it has one."""
        return {}

    async def write(self, name: str, value: Any) -> None:
        """Make one setting for which `Reader` has no method. It is restored after a reconnect."""
        raise self.lacks(name)

    async def send(self, name: str, value: Any) -> str | None:
        """Send a desired field again, inside a turn. Return how the result falls short."""
        raise self.lacks(name)

    async def store(self) -> str:
        """Keep the present settings over a restart, and return a sentence on what that means."""
        raise self.lacks("stored settings")
