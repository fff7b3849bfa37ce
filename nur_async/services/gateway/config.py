"""A gateway's whole configuration, and the checks that span its parts."""

import socket
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal

from nur_async._checks import typed
from nur_async._text import printable
from nur_async.core.reader import Reader
from nur_async.services.gateway.options import (
    HttpConfig,
    MqttConfig,
    SpoolConfig,
    WebhookConfig,
    check_gateway_name,
)
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tracking import PortalConfig, PresenceConfig
from nur_async.services.tracking.names import UnknownReader, check_readers


@typed
@dataclass(frozen=True)
class GatewayConfig:
    """What a `Gateway` reads, and where it sends it. A mistake raises a `ValueError`."""

    readers: Mapping[str, ReaderConfig]
    """A URL or a reader, which `Fleet` takes too, is turned into a `ReaderConfig`."""
    mqtt: MqttConfig | None = None
    publish: Literal["presence", "reads"] = "presence"
    """Crossings of `portals` are published in either case."""
    presence: PresenceConfig = field(default_factory=PresenceConfig)
    _: KW_ONLY
    portals: Mapping[str, PortalConfig] = field(default_factory=dict)
    webhook: WebhookConfig | None = None
    spool: SpoolConfig | None = None
    http: HttpConfig | None = None
    gateway: str | None = None
    """The name in topics and messages. By default that in `mqtt`, or else the host's."""

    def __post_init__(self) -> None:
        readers = {name: _as_config(name, given) for name, given in self.readers.items()}
        object.__setattr__(self, "readers", readers)
        if self.publish not in ("presence", "reads"):
            raise ValueError(f"publish must be 'presence' or 'reads', not {self.publish!r}")
        for name, kind in _OPTIONAL_PARTS.items():
            if not isinstance(part := getattr(self, name), kind | None):
                raise ValueError(f"{name} must be a {kind.__name__}, not {type(part).__name__}")
        check_gateway_name(self.gateway)
        if self.gateway and self.mqtt and self.mqtt.gateway not in (None, self.gateway):
            raise ValueError("gateway and mqtt.gateway differ; give the name once")
        _check_reader_names(self, "presence", self.presence)
        if not isinstance(self.portals, Mapping):
            raise ValueError("portals must map names to PortalConfig")
        for name, portal in self.portals.items():
            _check_portal(self, f"portals.{name}", portal)


_OPTIONAL_PARTS: dict[str, type] = {
    "mqtt": MqttConfig,
    "webhook": WebhookConfig,
    "spool": SpoolConfig,
    "http": HttpConfig,
}


def gateway_name(config: GatewayConfig) -> str:
    in_mqtt = config.mqtt.gateway if config.mqtt else None
    return config.gateway or in_mqtt or socket.gethostname()


def trigger_reader(config: GatewayConfig, portal: PortalConfig) -> str | None:
    """The name of the reader that has the portal's trigger input, if it has one."""
    if portal.trigger_pin is None:
        return None
    return portal.trigger_reader or next(iter(config.readers))


def _as_config(name: str, given: ReaderConfig | Reader | str) -> ReaderConfig:
    try:
        return given if isinstance(given, ReaderConfig) else ReaderConfig(given)
    except ValueError as error:
        raise ValueError(printable(f"readers.{name}: {error}")) from None


def _check_portal(config: GatewayConfig, key: str, portal: object) -> None:
    if not isinstance(portal, PortalConfig):
        raise ValueError(f"{key} must be a PortalConfig, not {type(portal).__name__}")
    _check_reader_names(config, key, portal)
    is_named = portal.trigger_reader is not None
    if portal.trigger_pin is not None and not is_named and len(config.readers) != 1:
        raise ValueError(f"{key}.trigger_reader is missing; say which reader has the trigger_pin")


def _check_reader_names(
    config: GatewayConfig, key: str, part: PresenceConfig | PortalConfig
) -> None:
    try:
        # Version 1 files may have a limit for a reader that they no longer list.
        check_readers(replace(part, min_rssi=None), config.readers)
    except UnknownReader as error:
        problem = f"{key}.{error.option}: there is no reader {error.name!r}"
        raise ValueError(f"{problem}; the readers are {', '.join(config.readers)}") from None
