"""Pointing out a reader's name that the source lacks, which would otherwise just never match."""

import logging
from collections.abc import Collection, Iterable, Mapping

from nur_async._text import printable
from nur_async.gen2 import Batch
from nur_async.services.tracking.config import PortalConfig, PresenceConfig
from nur_async.services.tracking.places import Place, reader_of

_PATIENCE = 10.0  # a fleet's readers do not all connect at once

log = logging.getLogger("nur_async.presence")


def named_readers(config: PresenceConfig | PortalConfig) -> dict[str, str]:
    """Each reader that the places name, with an option that does so."""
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


def check_names(wanted: Mapping[str, str], readers: Collection[str | None]) -> None:
    """Raises `ValueError` if one of `named_readers` is not among these."""
    for name, option in wanted.items():
        if name not in readers:
            raise ValueError(_complaint(f"{option}: no reader is named {name!r}", readers))


def _complaint(problem: str, readers: Collection[str | None]) -> str:
    names = ", ".join(repr(reader) for reader in readers if reader is not None)
    known = f"the source has {names}" if names else "the source's reader has no name"
    return printable(f"{problem}; {known}. In a place, antennas go by their numbers")


class MissingNames:
    """Warns once of each name that no batch has had, for sources that cannot list their readers."""

    def __init__(self, wanted: Mapping[str, str]) -> None:
        self._missing = dict(wanted)
        self._began: dict[str | None, float] = {}

    def note(self, batch: Batch) -> None:
        if not self._missing:
            return
        if batch.reader is not None:
            self._missing.pop(batch.reader, None)
        if batch.watched - self._began.setdefault(batch.reader, batch.watched) >= _PATIENCE:
            self.warn()

    def warn(self) -> None:
        if self._began:
            for name, option in self._missing.items():
                problem = f"{option}: nothing has come from a reader named {name!r}"
                log.warning("%s", _complaint(problem, self._began))
            self._missing.clear()
