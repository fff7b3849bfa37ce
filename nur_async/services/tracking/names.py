"""Finding options that name an unknown reader, and so would silently never match."""

import logging
from collections.abc import Collection, Iterable, Mapping

from nur_async._text import printable
from nur_async.gen2 import Batch
from nur_async.services.tracking.config import PortalConfig, PresenceConfig
from nur_async.services.tracking.places import Place, reader_of

_WARN_AFTER = 10.0  # a fleet's readers do not all connect at once

log = logging.getLogger("nur_async.presence")


class UnknownReader(ValueError):
    """An option names a reader that the source lacks. A caller may word it for its own users."""

    def __init__(self, message: str, option: str = "", name: str = "") -> None:
        super().__init__(message)
        self.option, self.name = option, name


def readers_in_places(config: PresenceConfig | PortalConfig) -> dict[str, str]:
    """Return each reader that a zone, a side or `min_rssi` names, with an option that does so."""
    groups: dict[str, Iterable[Place]]
    if isinstance(config, PortalConfig):
        groups = {"outside": config.outside, "inside": config.inside}
        zones: Collection[str] = tuple(groups)
    else:
        zones = config.zones or ()
        groups = {f"zones.{zone}": places for zone, places in (config.zones or {}).items()}
    if isinstance(config.min_rssi, Mapping):
        groups["min_rssi"] = [place for place in config.min_rssi if place not in zones]
    return {
        reader: option
        for option, places in groups.items()
        for place in places
        if (reader := reader_of(place)) is not None
    }


def reader_of_trigger(config: PresenceConfig | PortalConfig) -> dict[str, str]:
    """Return the trigger's reader, if one is named, in the form of `readers_in_places`."""
    name = config.trigger_reader if isinstance(config, PortalConfig) else None
    return {} if name is None else {name: "trigger_reader"}


def check_readers(
    config: PresenceConfig | PortalConfig,
    readers: Collection[str | None],
    *,
    with_trigger: bool = True,
) -> None:
    """Raise `UnknownReader` if any option names a reader that is not among `readers`."""
    wanted = (reader_of_trigger(config) if with_trigger else {}) | readers_in_places(config)
    for name, option in wanted.items():
        if name not in readers:
            message = _with_known_names(f"{option}: no reader is named {name!r}", readers)
            raise UnknownReader(message, option, name)


def _with_known_names(problem: str, readers: Collection[str | None]) -> str:
    names = ", ".join(repr(reader) for reader in readers if reader is not None)
    known = f"the source has {names}" if names else "the source's reader has no name"
    return printable(f"{problem}; {known}. In a place, antennas go by their numbers")


class MissingNames:
    """Warns once of each name that no batch has had, for sources that cannot list their readers."""

    def __init__(self, wanted: Mapping[str, str]) -> None:
        self._missing = dict(wanted)
        self._began: dict[str | None, float] = {}

    def note(self, batch: Batch) -> None:
        """Tick off the batch's reader, and warn once the others have had their time."""
        if not self._missing:
            return
        if batch.reader is not None:
            self._missing.pop(batch.reader, None)
        if batch.watched - self._began.setdefault(batch.reader, batch.watched) >= _WARN_AFTER:
            self.warn()

    def warn(self) -> None:
        """Log each name that is still missing, unless no batch has come at all."""
        if self._began:
            for name, option in self._missing.items():
                problem = f"{option}: nothing has come from a reader named {name!r}"
                log.warning("%s", _with_known_names(problem, self._began))
            self._missing.clear()
