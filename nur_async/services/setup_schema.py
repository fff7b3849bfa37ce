"""What a setup file may hold. This module loads pydantic, so it is imported only to read one."""

import json
from typing import Any, Self

from pydantic import field_validator, model_validator

from nur_async import _checks as check
from nur_async.core.tools import Tools
from nur_async.drivers.table import DRIVERS
from nur_async.services.advice import if_milliwatts, number_advice
from nur_async.services.config_files import Table, quotes_hint
from nur_async.services.plain import plain


class SetupDocument(Table):
    """A file of version 1. Validating it leaves each setting in its one spelling."""

    version: int
    family: str = ""
    model: str = ""
    settings: dict[str, Any]

    @model_validator(mode="before")
    @classmethod
    def _check_kind_of_file(cls, document: dict[str, Any]) -> dict[str, Any]:
        """Name a newer or a foreign file as such, rather than the first key that is odd in it."""
        version = document.get("version")
        if type(version) is int and version > 1:
            raise ValueError(f"it has version {version}, which needs a newer nur-async")
        if version is None or not isinstance(document.get("settings"), dict):
            raise ValueError(
                "it is not from `nur setup save`, whose files have version and [settings]"
            )
        if type(version) is not int or version != 1:
            raise ValueError(f"version must be one of 1, not {version!r}{quotes_hint(version)}")
        for key in document:
            if key not in cls.model_fields:
                raise ValueError(f"{key!r} is out of place; settings go below the line [settings]")
        return document

    @field_validator("family", "model", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> str:
        return str(value)

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        self.family = self.family.strip().lower()
        if self.family not in DRIVERS:
            raise ValueError("family must be " + " or ".join(map(json.dumps, DRIVERS)))
        tools: type[Tools[Any]] = DRIVERS[self.family].tools.load()
        for name in self.settings:
            if name not in tools.file_settings:
                advice = check.likely(name, tools.file_settings)
                raise ValueError(f"there is no setting {name!r}; {advice}")
        self.settings = {name: _value(tools, name, value) for name, value in self.settings.items()}
        return self


def _value(tools: type[Tools[Any]], name: str, value: object) -> Any:
    shared = {"power_dbm": _dbm, "antennas": _antennas, "antenna_power_dbm": _antenna_powers}
    try:
        return plain(shared.get(name, tools.check_file_setting)(name, value))
    except ValueError as error:
        raise ValueError(f"{error}{quotes_hint(value)}") from None


def _antennas(name: str, value: object) -> list[int]:
    if not (isinstance(value, list) and value):
        raise ValueError(f"{name} must be a list such as [0, 1], not {value!r}")
    return sorted({check.whole(name, antenna, 0, check.LAST_ANTENNA) for antenna in value})


def _antenna_powers(name: str, value: object) -> dict[int, float]:
    if not (isinstance(value, dict) and all(key.isdecimal() for key in value)):
        raise ValueError(f"{name} must give antennas their dBm, as in {{1 = 20}}")
    return {
        check.whole(f"an antenna of {name}", int(key), 0, check.LAST_ANTENNA): _dbm(name, dbm)
        for key, dbm in value.items()
    }


def _dbm(name: str, value: object) -> float:
    if isinstance(value, str) and (hint := number_advice(value, "DBM")):
        raise ValueError(f"{name} cannot be {value!r}; {hint}")
    try:
        return check.number(name, value, -10, 40, "dBm")
    except ValueError as error:
        raise ValueError(f"{error}{if_milliwatts(value)}") from None
