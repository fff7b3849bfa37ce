"""The tables of a gateway's configuration file, which docs/gateway-configuration.md describes.

A table's keys and their types are the parameters of the class that it becomes, so an option is
declared once. pydantic checks those, and the class checks the values as it does for any caller.
"""

import inspect
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, get_args, get_origin

from pydantic import (
    AfterValidator,
    BeforeValidator,
    TypeAdapter,
    ValidationInfo,
    WrapValidator,
    create_model,
)

from nur_async import _checks as check
from nur_async._text import printable
from nur_async.errors import UnsupportedError, UrlError
from nur_async.gen2 import Filter, InventoryRead, Select
from nur_async.services.config_files import BACKSLASH_HINT, MAX_DIGITS, BadKey, Table, quotes_hint
from nur_async.services.gateway.config import (
    HTTP_TOKEN_VARIABLE,
    KEY_PASSWORD_VARIABLE,
    PASSWORD_VARIABLE,
    USERNAME_VARIABLE,
    WEBHOOK_HEADER_PREFIX,
    WEBHOOK_TOKEN_VARIABLE,
    GatewayConfig,
    HttpConfig,
    MqttConfig,
    SpoolConfig,
    WebhookConfig,
)
from nur_async.services.reader_config import ReaderConfig, check_reader
from nur_async.services.tracking import PortalConfig, PresenceConfig

VERSION = 1

_REFUSALS = (ValueError, UnsupportedError, UrlError)

log = logging.getLogger("nur_async.config")


def _secret(variable: str) -> str:
    return f"does not belong in a file; set {variable}"


class _Section(Table):
    misplaced: ClassVar[Mapping[str, str]] = {
        "username": _secret(USERNAME_VARIABLE),
        "password": _secret(PASSWORD_VARIABLE),
        "key_password": _secret(KEY_PASSWORD_VARIABLE),
        "token": _secret(WEBHOOK_TOKEN_VARIABLE),
        "headers": _secret(f"{WEBHOOK_HEADER_PREFIX}NAME for each"),
    }

    def given(self) -> dict[str, Any]:
        """Return the values that the file has, in the order of the class's parameters."""
        return {key: value for key, value in self if key in self.model_fields_set}


class _HttpSection(_Section):
    misplaced: ClassVar[Mapping[str, str]] = {
        **_Section.misplaced,
        "token": _secret(HTTP_TOKEN_VARIABLE),
    }


class _TopLevel(_Section):
    misplaced: ClassVar[Mapping[str, str]] = {
        **_Section.misplaced,
        "zones": "belong to presence; write [presence.zones]",
    }


def _keep_as_written(value: object, validate: Callable[[object], object]) -> object:
    validate(value)  # it would turn 24 into 24.0
    return value


def _resolve_path(path: str, info: ValidationInfo) -> str:
    # "C:\temp\new" is valid TOML, with a tab and a line feed in it.
    if re.search(r"[\x00-\x1f]", path):
        raise ValueError(f"it holds a control character: {BACKSLASH_HINT}")
    assert isinstance(info.context, Path)
    return path and str(info.context / path)


def _number_antennas(powers: dict[str, Any]) -> dict[int | str, Any]:
    """Turn the keys that are numbers into numbers, since TOML's keys are all text."""
    return {
        int(key) if key.isdecimal() and len(key) <= MAX_DIGITS else key: dbm
        for key, dbm in powers.items()
    }


_Path = Annotated[str, AfterValidator(_resolve_path)]
_TOML_TYPES: dict[object, Any] = {
    bool: bool,
    int: int,
    float: Annotated[float, WrapValidator(_keep_as_written)],
    str: str,
    Sequence: list[Any],
    Mapping: dict[str, Any],
}


def _toml_type(annotation: Any) -> Any:
    """Return a parameter's type in a file. One with several forms is left to its class."""
    forms = get_args(annotation) if isinstance(annotation, UnionType) else (annotation,)
    first, *others = (form for form in forms if form is not NoneType)
    return Any if others else _TOML_TYPES.get(get_origin(first) or first, Any)


def _model(kind: type, base: type[_Section], types: Mapping[str, Any]) -> type[_Section]:
    """Make the model whose keys are the parameters of `kind`. `types` overrides their types."""
    fields: dict[str, Any] = {
        name: (
            types.get(name) or _toml_type(parameter.annotation),
            ... if parameter.default is parameter.empty else None,
        )
        for name, parameter in inspect.signature(kind).parameters.items()
    }
    return create_model(kind.__name__, __base__=base, **fields)


def _section(
    kind: type,
    types: Mapping[str, Any] | None = None,
    *,
    base: type[_Section] = _Section,
    build: Callable[..., object] | None = None,
    example: Mapping[str, Any] | None = None,
) -> Any:
    """Return the type of a table that becomes a `kind`.

    A class with several required parameters needs an `example` of valid values for them.
    """
    model, make = _model(kind, base, types or {}), build or kind

    def convert(section: _Section) -> object:
        values = section.given()
        try:
            return make(**values)
        except _REFUSALS as error:
            key = _find_refused_key(make, values, example or {}, error)
            hint = "" if model.model_fields[key].annotation is str else quotes_hint(values[key])
            raise BadKey(key, f": {str(error).removeprefix(f'{key}: ')}{hint}") from None

    return Annotated[model, AfterValidator(convert)]


def _find_refused_key(
    make: Callable[..., object],
    values: Mapping[str, Any],
    example: Mapping[str, Any],
    error: Exception,
) -> str:
    """Add one value after another, and return the key with which `error` appears."""
    trial = dict(example)
    *earlier, last = values
    for key in earlier:
        trial[key] = values[key]
        try:
            make(**trial)
        except _REFUSALS as found:
            if found.args == error.args:
                return key
    return last


def _named(place: str, section: Any) -> Any:
    """Return the type of a table of named tables, such as `[readers.NAME]`."""

    def require_names(tables: object) -> object:
        if not isinstance(tables, dict) or not tables or "" in tables:
            raise ValueError(f"it must hold tables with names, such as [{place}.door-1]")
        return tables

    return Annotated[dict[str, section], BeforeValidator(require_names)]


def _build_reader(**values: Any) -> ReaderConfig:
    config = ReaderConfig(**values)
    check_reader(config, "reader")
    return config


def _join_masks(readers: Any) -> Any:
    """Rewrite masks in groups of odd widths, which version 1 allows and `Select` refuses."""
    for name, reader in readers.items() if isinstance(readers, dict) else ():
        match reader:
            case {"select": {"mask": str(mask)} as select}:
                joined = check.joined_hex(mask).upper()
                if _is_mask(joined) and not _is_mask(mask):
                    advice = "readers.%s.select.mask is taken as %s; write it so, in one piece"
                    log.warning(advice, printable(name), joined)
                    select["mask"] = joined
    return readers


def _is_mask(text: str) -> bool:
    try:
        check.bit_data("mask", text, None)
    except ValueError:
        return False
    return True


def _take_version(document: dict[str, Any]) -> dict[str, Any]:
    """Check the version before all else, since a later one may have other keys."""
    version = document.pop("version", VERSION)
    if isinstance(version, str):
        raise ValueError(f"version must be a number, not {version!r}{quotes_hint(version)}")
    if version != VERSION:
        raise ValueError(f"version is {version!r}, but this release reads only version = {VERSION}")
    return document


_TLS_FILES = {"ca_file": _Path, "cert_file": _Path, "key_file": _Path}
_SELECT: Any = _section(
    Select, {"mask": str}, example={"bank": "epc", "bit_address": 0, "mask": "00"}
)
_FILTER: Any = _section(Filter, {"select": _SELECT}, example={"select": Select("epc", 0, "00")})
_READER = _section(
    ReaderConfig,
    {
        "url": str,
        "region": str,
        "record": _Path,
        "antenna_power_dbm": Annotated[dict[str, Any], AfterValidator(_number_antennas)],
        "read": _section(InventoryRead, example={"bank": "tid", "address": 0, "words": 1}),
        "select": _SELECT,
        "filters": list[_FILTER],
    },
    build=_build_reader,
)
_PORTAL = _section(PortalConfig, example={"outside": ["one side"], "inside": ["the other side"]})
_DOCUMENT: Any = _model(
    GatewayConfig,
    _TopLevel,
    {
        "readers": Annotated[_named("readers", _READER), BeforeValidator(_join_masks)],
        "portals": _named("portals", _PORTAL),
        "presence": _section(PresenceConfig),
        "mqtt": _section(MqttConfig, _TLS_FILES),
        "webhook": _section(WebhookConfig, _TLS_FILES),
        "spool": _section(SpoolConfig, {"path": _Path}),
        "http": _section(HttpConfig, base=_HttpSection),
    },
)


GATEWAY_FILE: TypeAdapter[GatewayConfig] = TypeAdapter(
    Annotated[
        _DOCUMENT,
        BeforeValidator(_take_version),
        AfterValidator(lambda document: GatewayConfig(**document.given())),
    ]
)
"""A whole file. Validating it needs the file's folder as the context."""
