"""How one reader of a fleet is opened, set up and streamed."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async.core.base import link_behind
from nur_async.core.configure import family_settings
from nur_async.core.options import InventoryOptions
from nur_async.core.reader import Reader
from nur_async.core.settings import Settings
from nur_async.core.stream import DEFAULT_BUFFER, InventoryStream, Overflow
from nur_async.drivers.urls import open_reader
from nur_async.gen2 import Filter, ReadOption, Select, Target, read_option

_LAST_PIN = 7
_SETTING_KEYS = (
    "power_dbm",
    "antennas",
    "antenna_power_dbm",
    "min_rssi",
    "max_rssi",
    "inputs",
    "outputs",
)


@typed
@dataclass(frozen=True)
class ReaderConfig:
    """A reader of a fleet. A setting that is left out stays as the reader has it.

    `q`, `session`, `rounds`, `select`, `read`, `buffer` and `overflow` are the arguments of
    `inventory_stream`. A bad value raises a `ValueError` that names it.
    """

    url: str | Reader
    region: int | str | None = None
    power_dbm: float | None = None
    antennas: Sequence[int | str] | None = None
    """Numbers, or on NUR also the names that the reader gives them."""
    q: int | None = None
    session: int | None = None
    rounds: int | None = None
    select: Select | None = None
    read: ReadOption | None = None
    buffer: int = DEFAULT_BUFFER
    overflow: Overflow = "pause"
    _: KW_ONLY
    antenna_power_dbm: (
        Mapping[int, float] | Mapping[str, float] | Mapping[int | str, float] | None
    ) = None
    """The power of the antennas that differ from `power_dbm`. NUR and metraTec AT only."""
    min_rssi: int | None = None
    """The reader leaves out weaker reads, in dBm. NUR and metraTec AT only."""
    max_rssi: int | None = None
    """The reader leaves out stronger reads, in dBm. NUR only."""
    target: Target | str | None = None
    """The side of the session's flag that answers. NUR and metraTec AT only."""
    setup: Mapping[str, Any] | None = None
    """The reader's own fields, as `nur setup` names them. The other settings override them."""
    inputs: Sequence[int] = ()
    """Pins that report each edge as an `InputChanged`."""
    outputs: Sequence[int] = ()
    """Pins to configure as outputs. A metraTec reader's outputs need no such step."""
    record: str | os.PathLike[str] | None = None
    """Append all traffic to this capture file."""
    serial: str | None = None
    """Refuse a reader with any other serial number."""
    restore: bool = False
    """When the fleet stops, put back the power and the antennas that the reader had before."""
    filters: Sequence[Filter] = ()
    """Up to 8 Gen2 Select commands for each round, as sensor tags need. NUR only."""

    def __post_init__(self) -> None:
        InventoryOptions(
            q=self.q,
            session=self.session,
            rounds=self.rounds,
            select=self.select,
            read=read_option(self.read),
            filters=self.filters,
        )
        if self.power_dbm is not None:
            _check_power("power_dbm", self.power_dbm)
        if self.antennas is not None:
            if not isinstance(self.antennas, list | tuple | range):
                raise ValueError(
                    f"antennas must be a list of numbers or names, not {self.antennas!r}"
                )
            for antenna in self.antennas:
                _check_antenna("antennas", antenna)
            if not self.antennas:
                raise ValueError("antennas must not be empty")
        if self.target is not None:
            check.member("target", self.target, Target)
        if not isinstance(self.setup, Mapping | None):
            raise ValueError(f"setup must map names of fields to values, not {self.setup!r}")
        self._check_antenna_power()
        self._check_rssi()
        self._check_pins()
        self._check_opening()

    def _check_antenna_power(self) -> None:
        if not isinstance(powers := self.antenna_power_dbm, Mapping | None):
            raise ValueError(f"antenna_power_dbm must map antennas to dBm, not {powers!r}")
        for antenna, dbm in (powers or {}).items():
            _check_antenna("an antenna of antenna_power_dbm", antenna)
            _check_power("antenna_power_dbm", dbm)

    def _check_rssi(self) -> None:
        if self.min_rssi is not None:
            check.whole("min_rssi", self.min_rssi, -128, -1)
        if self.max_rssi is not None:
            check.whole("max_rssi", self.max_rssi, self.min_rssi or -128, -1)

    def _check_pins(self) -> None:
        _check_numbers("inputs", self.inputs, _LAST_PIN)
        _check_numbers("outputs", self.outputs, _LAST_PIN)

    def _check_opening(self) -> None:
        if not isinstance(self.record, str | os.PathLike | None):
            raise ValueError(f"record must name a file, not {self.record!r}")
        if not isinstance(self.serial, str | None):
            raise ValueError(f"serial must be text, not {self.serial!r}")
        if (self.record or self.serial) and not isinstance(self.url, str):
            raise ValueError("record and serial need a url; give them to the reader itself instead")


def _check_power(name: str, dbm: object) -> None:
    check.number(name, dbm, -10, 40, "dBm")


def _check_antenna(name: str, antenna: object) -> None:
    # Only the reader knows its names. A number in quotes is a slip, and no name.
    if not (isinstance(antenna, str) and any(map(str.isalpha, antenna))):
        check.whole(name, antenna, 0, check.LAST_ANTENNA)


def _check_numbers(name: str, numbers: object, highest: int) -> None:
    if not isinstance(numbers, list | tuple | range):
        raise ValueError(f"{name} must be a list of numbers, not {numbers!r}")
    for number in numbers:
        check.whole(name, number, 0, highest)


def check_reader(config: ReaderConfig, name: str) -> None:
    """Check the URL, and the settings against what its reader has, without connecting.

    Raises `UrlError`, `UnsupportedError` or `ValueError`.
    """
    reader = make_reader(config, name)
    settings_of(config, reader)
    new_stream(config, reader)


def make_reader(config: ReaderConfig, name: str) -> Reader:
    """Return the reader, not yet open."""
    if not isinstance(config.url, str):
        if not hasattr(config.url, "__aenter__"):
            raise ValueError(
                "url must be text or an async reader; blocking.Fleet takes blocking ones"
            )
        return config.url
    given = {key: getattr(config, key) for key in ("region", "record", "serial")}
    options = {key: value for key, value in given.items() if value is not None}
    return open_reader(config.url, name=name, **options)


def settings_of(config: ReaderConfig, reader: Reader) -> Settings:
    """Return what the configuration wants of its reader. Raise for what that cannot have."""
    family, fields = family_settings(reader), dict(config.setup or {})
    if config.restore and not link_behind(reader):
        raise family.lacks("restore")
    try:
        family.parse_fields(fields)
    except ValueError as error:
        raise ValueError(f"setup: {error}") from None
    if config.region is not None and "region" in fields:
        raise ValueError("region is given twice; take it out of setup")
    # A reader that is made from a URL has its region from the start.
    keys = _SETTING_KEYS if isinstance(config.url, str) else ("region", *_SETTING_KEYS)
    given = {key: getattr(config, key) for key in keys}
    return family.parse(fields | {k: v for k, v in given.items() if v not in (None, (), [], {})})


def new_stream(config: ReaderConfig, reader: Reader) -> InventoryStream:
    names = ("q", "session", "rounds", "select", "read", "buffer", "overflow")
    options = {name: getattr(config, name) for name in names}
    # The common interface of the families has neither of these.
    if config.target is not None:
        options["target"] = config.target
    if config.filters:
        options["filters"] = config.filters
    return reader.inventory_stream(**options)
