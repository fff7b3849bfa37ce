"""A gateway's configuration and its parts, each checked when it is made."""

import contextlib
import os
import re
import socket
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, NamedTuple
from urllib.parse import SplitResult, urlsplit

from nur_async import _checks as check
from nur_async._checks import typed
from nur_async._text import printable
from nur_async.core.reader import Reader
from nur_async.services.gateway.messages import check_prefix
from nur_async.services.reader_config import ReaderConfig
from nur_async.services.tracking import PortalConfig, PresenceConfig
from nur_async.services.tracking.names import UnknownReader, check_readers

USERNAME_VARIABLE = "NUR_MQTT_USERNAME"
PASSWORD_VARIABLE = "NUR_MQTT_PASSWORD"
KEY_PASSWORD_VARIABLE = "NUR_TLS_KEY_PASSWORD"
WEBHOOK_TOKEN_VARIABLE = "NUR_WEBHOOK_TOKEN"
WEBHOOK_HEADER_PREFIX = "NUR_WEBHOOK_HEADER_"
HTTP_TOKEN_VARIABLE = "NUR_HTTP_TOKEN"

MAX_NAME_BYTES = 255
_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


@dataclass(frozen=True)
class MqttConfig:
    """A broker. A bad value raises a `ValueError` that names it.

    `mqtts://` and `wss://` verify the broker against the system's certificates, or those in
    `ca_file`. Credentials come from `NUR_MQTT_USERNAME` and `NUR_MQTT_PASSWORD`, never from here.
    """

    url: str
    """`mqtt://HOST[:PORT]`, or the same with `mqtts`, `ws` or `wss`."""
    topic: str = "nur"
    """The start of every topic."""
    gateway: str | None = None
    """By default the host's name."""
    buffer: int = 100_000
    """Without a spool, the events that may wait. Past that the oldest are dropped."""
    flush_timeout: float = 10.0
    """Seconds for sending the rest at the end. The last status may take 3 s more."""
    ca_file: str | None = None
    """The certificates to trust, as PEM. By default the system's."""
    cert_file: str | None = None
    """The gateway's own certificate, if the server asks for one. It may hold its key too."""
    key_file: str | None = None
    """The key of `cert_file`. If it is encrypted, `NUR_TLS_KEY_PASSWORD` has the password."""
    strict_certificates: bool = True
    """False accepts the certificates that Python refuses from 3.13 on, for missing extensions."""
    _: KW_ONLY
    client_id: str | None = None
    """By default one that follows from the host's name, `topic` and `gateway`."""
    max_rate: float | None = None
    """The most messages a second, statuses included."""
    retain: bool = True
    """False suits a broker without retained messages."""
    max_bytes: int | None = None
    """The broker's largest packet, at least 8,192. A passage that is larger is sent in parts."""

    def __post_init__(self) -> None:
        secure = broker_of(self.url).secure
        check_prefix(self.topic)
        _check_gateway_name(self.gateway)
        _check_shared(self, secure, "an mqtts:// or wss://")
        check_client_id("client_id", self.client_id)
        if self.max_rate is not None:
            check.number("max_rate", self.max_rate, 1, 10**6, "messages a second")
        _check_switch("retain", self.retain)
        if self.max_bytes is not None:
            check.whole("max_bytes", self.max_bytes, 8192, 2**28)


@dataclass(frozen=True)
class WebhookConfig:
    """A URL that gets batches of events by POST. A bad value raises a `ValueError` that names it.

    A bearer token comes from `NUR_WEBHOOK_TOKEN`, and further headers from `NUR_WEBHOOK_HEADER_*`.
    The fields from `buffer` to `strict_certificates` are as in `MqttConfig`.
    """

    url: str = field(repr=False)  # many services put a secret into the path
    """Where the batches go. It is sent with its escapes as you gave them."""
    format: Literal["events", "epcis"] = "events"
    """`"events"` for the MQTT messages, or `"epcis"` for EPCIS 2.0 documents."""
    batch: int = 500
    """The most events in one request, up to 2,000."""
    timeout: float = 30.0
    """Seconds for one request."""
    buffer: int = 100_000
    flush_timeout: float = 10.0
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    strict_certificates: bool = True
    resend_refused: bool = False
    """At the start, send again what the spool has set aside."""
    _: KW_ONLY
    extensions: bool = True
    """False leaves the `nur:` fields out of EPCIS."""
    capture_timeout: float = 120.0
    """Seconds for following an EPCIS capture job, up to 3,600. With 0, a 202 counts as stored."""

    def __post_init__(self) -> None:
        secure = webhook_origin(self.url).startswith("https:")
        if self.format not in ("events", "epcis"):
            raise ValueError(f"format must be 'events' or 'epcis', not {self.format!r}")
        check.whole("batch", self.batch, 1, 2000)
        check.seconds("timeout", self.timeout, 0.01, 3600)
        _check_switch("resend_refused", self.resend_refused)
        _check_switch("extensions", self.extensions)
        check.seconds("capture_timeout", self.capture_timeout, 0, 3600)
        _check_shared(self, secure, "an https://")


@dataclass(frozen=True)
class SpoolConfig:
    """The file that keeps events and presence. A bad value raises a `ValueError` that names it."""

    path: str | os.PathLike[str]
    """A file on a local disk, in a folder that exists. On macOS, commits use `F_FULLFSYNC`."""
    max_mb: float = 1000
    """Past this size, which is at least 1, the oldest events are dropped.

    Presence may use half of it, at about 40 bytes a tag. The history grows only while the file is
    under three quarters of it. Refused events may use all the free room, but keep only a quarter
    of a full spool. The spool leaves 4 MB of its disk free, so that it can still let go of
    delivered events.
    """

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or not os.fspath(self.path):
            raise ValueError(f"path must name a file, not {self.path!r}")
        check.number("max_mb", self.max_mb, 1, 10**6, "MB")


@dataclass(frozen=True)
class HttpConfig:
    """The gateway's own HTTP server. A bad value raises a `ValueError` that names it.

    The token for changes, and for reading beyond loopback, comes from `NUR_HTTP_TOKEN`.
    """

    listen: str
    """`HOST:PORT`. Port 0 picks a free one."""
    hosts: Sequence[str] = ()
    """Names by which clients may ask for the server, besides its own addresses and host name."""

    def __post_init__(self) -> None:
        listen_address(self.listen)
        if not isinstance(self.hosts, list | tuple) or not all(
            isinstance(host, str) and re.fullmatch(r"[\w.-]+|[0-9A-Fa-f]*:[0-9A-Fa-f:]+", host)
            for host in self.hosts
        ):
            raise ValueError(f"hosts must be a list of names without ports, not {self.hosts!r}")
        object.__setattr__(self, "hosts", tuple(self.hosts))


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
        _check_gateway_name(self.gateway)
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
    """Return the name of the reader that has the portal's trigger input, if it has one."""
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


def _check_gateway_name(name: object) -> None:
    if name is None:
        return
    if not isinstance(name, str) or not 0 < len(name.encode(errors="replace")) <= MAX_NAME_BYTES:
        raise ValueError(f"gateway must be a name of 1 to {MAX_NAME_BYTES} bytes")


def check_client_id(name: str, value: object) -> None:
    if value is None:
        return
    if not (
        isinstance(value, str) and value.isprintable() and 0 < len(value.encode()) <= MAX_NAME_BYTES
    ):
        raise ValueError(f"{name} must be printable text of 1 to {MAX_NAME_BYTES} bytes")


def _check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, not {value!r}")


def _check_shared(config: MqttConfig | WebhookConfig, secure: bool, secure_kind: str) -> None:
    check.whole("buffer", config.buffer, 1, 10**8)
    check.seconds("flush_timeout", config.flush_timeout, 0)
    for name in ("ca_file", "cert_file", "key_file"):
        if (path := getattr(config, name)) is None:
            continue
        if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
            raise ValueError(f"{name} must be a file that exists, not '{path}'")
        if not secure:
            raise ValueError(f"{name} needs {secure_kind} url")
    if config.key_file and not config.cert_file:
        raise ValueError("key_file needs cert_file, the certificate that belongs to the key")
    if not isinstance(config.strict_certificates, bool):
        raise ValueError("strict_certificates must be true or false")


class Broker(NamedTuple):
    host: str
    port: int
    secure: bool
    websocket_path: str | None


def broker_of(url: object) -> Broker:
    if isinstance(url, str) and "@" in url:
        raise _credentials_error(f"{USERNAME_VARIABLE} and {PASSWORD_VARIABLE}")
    parts = _split(url)
    if parts and parts.hostname and parts.scheme in _BROKER_PORTS and not parts.query:
        websocket = parts.scheme in ("ws", "wss")
        if websocket or not parts.path.strip("/"):
            return Broker(
                host=parts.hostname,
                port=parts.port or _BROKER_PORTS[parts.scheme],
                secure=parts.scheme in ("mqtts", "wss"),
                websocket_path=(parts.path or "/mqtt") if websocket else None,
            )
    raise ValueError(
        "url must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT], "
        "or for WebSocket ws://HOST[:PORT][/PATH] or wss://HOST[:PORT][/PATH]"
    )


def webhook_origin(url: object) -> str:
    """Return the URL without its path and query, which is all that is safe to show."""
    parts = _split(url)
    # Some services have an @ in the path. A password with a slash in it leaves no usable port.
    if isinstance(url, str) and "@" in (parts.netloc if parts else url):
        raise _credentials_error(WEBHOOK_TOKEN_VARIABLE)
    if not parts or parts.scheme not in ("http", "https"):
        raise ValueError("url must be http://HOST[:PORT][/PATH] or https://HOST[:PORT][/PATH]")
    return f"{parts.scheme}://{parts.netloc}"


def _credentials_error(variables: str) -> ValueError:
    return ValueError(f"url must not hold credentials; set {variables}")


def _split(url: object) -> SplitResult | None:
    """Split a URL that has a host and a usable port. No error quotes it, for its secrets."""
    if not isinstance(url, str):
        return None
    with contextlib.suppress(ValueError):
        parts = urlsplit(url := url.strip())
        if parts.hostname and parts.port != 0 and url.isprintable() and " " not in url:
            parts.hostname.encode("idna")
            return parts
    return None


def listen_address(listen: object) -> tuple[str, int]:
    if isinstance(listen, str):
        host, _, port = listen.strip().rpartition(":")
        if re.fullmatch(r"[\w.-]+|\[[\w:.%]+\]", host) and _is_port(port):
            return host.strip("[]"), int(port)
    raise ValueError(f"listen must be HOST:PORT, such as 127.0.0.1:8080, not {listen!r}")


def _is_port(text: str) -> bool:
    return text.isdecimal() and float(text) < 2**16  # `int` refuses thousands of digits


def token_from(variable: str) -> str | None:
    """Return a token from the environment. Raise `ValueError` if no header could carry it."""
    token = os.environ.get(variable, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise ValueError(f"{variable} must be printable ASCII on one line")
    return token or None
