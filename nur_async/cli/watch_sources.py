"""What `nur watch` takes its reads from: one reader, a fleet, or recordings."""

import contextlib
import os
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from nur_async.cli import arguments as args
from nur_async.cli.named_sources import numbered, parse_sources
from nur_async.core.configure import apply, family_settings, warn_of_session
from nur_async.core.pins import level_events
from nur_async.core.reader import Reader
from nur_async.events import InputChanged
from nur_async.services.commissioning.door_faults import DoorFaults
from nur_async.services.fleet import Fleet
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tracking import PortalConfig, Replay
from nur_async.services.tracking.feed import BatchSource

_RECORDING_SUFFIXES = (".jsonl", ".json", ".csv", ".tsv", ".txt", ".xlsx")


class Opened(NamedTuple):
    source: BatchSource
    inputs: list[tuple[str | None, AsyncIterable[InputChanged]]]
    """Each trigger input, with its reader's name."""
    stop: Callable[[], Awaitable[None]] | None
    """Ends the batches. A recording has none."""
    faults: DoorFaults | None = None
    """A recording has none, since its batches say what was wrong."""


@dataclass(frozen=True)
class Sources:
    """The sources and their options. A lone source without a name has the name `None`."""

    given: Mapping[str | None, str]
    configured: Mapping[str, ReaderConfig]
    portals: Collection[PortalConfig]
    power: float | None
    antennas: list[str] | None
    record: Path | None
    speed: float | None
    columns: Mapping[str, str | int | None] | None
    sheet: str | None

    def __post_init__(self) -> None:
        if not self.given and not self.configured:
            raise ValueError("give a reader's URL, a recording, or --config FILE")
        if len({is_recording(text) for text in self.given.values()}) > 1:
            raise ValueError("give either readers or recordings, not both")
        if self.speed is not None and not self.are_recordings:
            raise ValueError("--speed is for recordings")
        is_set = self.power is not None or self.antennas or self.record
        if is_set and (self.are_recordings or not self.given):
            raise ValueError("--power, --antenna and --record are for readers given by URL")
        is_vague = any(p.trigger_pin is not None and not p.trigger_reader for p in self.portals)
        if is_vague and len(self.given or self.configured) > 1:
            raise ValueError("say which reader has the trigger, as in --trigger READER:PIN")
        if self.record and len(self.given) > 1:
            raise ValueError("--record takes one reader, since a capture is one reader's")

    @property
    def are_recordings(self) -> bool:
        return has_recordings(self.given)

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[Opened]:
        if self.are_recordings:
            files = {name: path for name, path in self.given.items() if name is not None}
            replay = Replay(
                files or self.given[None], speed=self.speed, columns=self.columns, sheet=self.sheet
            )
            yield Opened(replay, [], None)
        elif len(self.given) == 1:  # unlike a fleet, it fails at once if the URL is wrong
            ((name, url),) = self.given.items()
            async with args.connect(
                url, self.record, self.power, self.antennas, name=name
            ) as reader:
                await warn_of_session(reader)
                pins = {"inputs": self._trigger_pins(name)}
                await apply(reader, family_settings(reader).parse(pins))
                inputs = self._inputs(name, reader)
                async with reader.inventory_stream() as stream:
                    yield Opened(stream, inputs, stream.stop, DoorFaults(reader))
        else:
            readers = {str(name): self._config(name, url) for name, url in self.given.items()} or {
                name: replace(config, inputs=sorted({*config.inputs, *self._trigger_pins(name)}))
                for name, config in self.configured.items()
            }
            async with Fleet(readers) as fleet:
                inputs = [one for name in readers for one in self._inputs(name, fleet[name])]
                yield Opened(fleet, inputs, fleet.stop, DoorFaults(fleet))

    def _inputs(
        self, name: str | None, reader: Reader
    ) -> list[tuple[str | None, AsyncIterable[InputChanged]]]:
        return [(name, level_events(reader, pin)) for pin in self._trigger_pins(name)]

    def _config(self, name: str | None, url: str) -> ReaderConfig:
        pins = self._trigger_pins(name)
        antennas = args.antennas(self.antennas)
        return ReaderConfig(url, power_dbm=self.power, antennas=antennas, inputs=pins, restore=True)

    def _trigger_pins(self, name: str | None) -> list[int]:
        own = (portal for portal in self.portals if portal.trigger_reader in (None, name))
        return sorted({portal.trigger_pin for portal in own if portal.trigger_pin is not None})


def named_sources(texts: list[str], configured: Mapping[str, object]) -> dict[str | None, str]:
    """Return the sources by name. One bare source stands for one configured reader."""

    def default_name(number: int, text: str) -> str | None:
        if len(texts) > 1:
            return Path(text).stem if is_recording(text) else numbered(number, text)
        return next(iter(configured)) if len(configured) == 1 else None

    return parse_sources(texts, default_name)


def has_recordings(given: Mapping[str | None, str]) -> bool:
    return any(map(is_recording, given.values()))


def is_recording(text: str) -> bool:
    """Tell a recording from a reader. A serial port is a path too, but no regular file."""
    looks_like_one = text.lower().endswith(_RECORDING_SUFFIXES) and "://" not in text
    return looks_like_one or os.path.isfile(text)
