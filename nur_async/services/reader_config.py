"""How one reader of a fleet is opened, set up and streamed."""

from collections.abc import Sequence
from dataclasses import dataclass

from nur_async import _checks as check
from nur_async.client.options import InventoryOptions
from nur_async.client.reader import Reader, open_reader
from nur_async.client.stream import DEFAULT_BUFFER, InventoryStream, Overflow
from nur_async.gen2 import ReadOption, Select, read_option


@dataclass(frozen=True)
class ReaderConfig:
    """A reader of a fleet. A setting that is left out stays as the reader has it."""

    url: str | Reader
    region: str | None = None
    power_dbm: float | None = None
    antennas: Sequence[int] | None = None
    q: int | None = None
    session: int | None = None
    rounds: int | None = None
    select: Select | None = None
    read: ReadOption | None = None
    buffer: int = DEFAULT_BUFFER
    overflow: Overflow = "pause"

    def __post_init__(self) -> None:
        InventoryOptions(self.q, self.session, self.rounds, self.select, read_option(self.read))
        if self.power_dbm is not None:
            check.number("power_dbm", self.power_dbm, -10, 40, "dBm")
        if self.antennas is not None:
            if not isinstance(self.antennas, list | tuple | range) or not self.antennas:
                raise ValueError(f"antennas must be a list of numbers, not {self.antennas!r}")
            for antenna in self.antennas:
                check.whole("antennas", antenna, 0, 31)


def make_reader(config: ReaderConfig, name: str) -> Reader:
    """The reader, not yet open."""
    if isinstance(config.url, str):
        return open_reader(config.url, name=name, region=config.region)
    return config.url


async def apply_settings(config: ReaderConfig, reader: Reader) -> None:
    if config.region is not None and not isinstance(config.url, str):
        await reader.set_region(config.region)
    if config.power_dbm is not None:
        await reader.set_power(config.power_dbm)
    if config.antennas is not None:
        await reader.set_antennas(config.antennas)


def new_stream(config: ReaderConfig, reader: Reader) -> InventoryStream:
    names = ("q", "session", "rounds", "select", "read", "buffer", "overflow")
    return reader.inventory_stream(**{name: getattr(config, name) for name in names})
