"""An Ethernet reader's network settings."""

from dataclasses import dataclass
from ipaddress import IPv4Address

import construct as c

from nur_async.drivers.nur.wire.command import Command, between
from nur_async.drivers.nur.wire.layout import FLAG, SHORT_TEXT, U8, U32, adapt, fixed_text, record


@dataclass(frozen=True)
class NetworkSettings:
    """In `client_mode` the reader dials `host` instead of listening on `server_port`."""

    title: str
    netmask: IPv4Address
    gateway: IPv4Address
    static: bool
    """False asks DHCP."""
    static_address: IPv4Address
    server_port: int
    client_mode: bool
    host: IPv4Address
    host_port: int
    address: IPv4Address | None = None
    """The address in use. Like the two below, it cannot be set."""
    mac: bytes | None = None
    version: int | None = None


_IP = adapt(c.Bytes(4), IPv4Address, lambda address: IPv4Address(address).packed)
_ROUTING = ("netmask" / _IP, "gateway" / _IP, "static" / FLAG, "static_address" / _IP)
_RESERVED = "reserved" / c.Default(c.GreedyBytes, bytes(8))

GET_NETWORK: Command[NetworkSettings] = Command(
    "get_network",
    0x15,
    response=record(
        NetworkSettings,
        "title" / SHORT_TEXT,
        "version" / U32,
        "address" / _IP,
        *_ROUTING,
        "mac" / c.Bytes(6),
        "server_port" / U32,
        "client_mode" / FLAG,
        "host" / _IP,
        "host_port" / U32,
        _RESERVED,
    ),
)
# Unlike the reply above: a padded title and big-endian ports.
SET_NETWORK: Command[None] = Command(
    "set_network",
    0x16,
    c.Struct(
        "title_length" / c.Rebuild(U8, lambda this: len(this.title.encode())),
        "title" / fixed_text(32),
        *_ROUTING,
        "server_port" / c.Int16ub,
        "client_mode" / FLAG,
        "host" / _IP,
        "host_port" / c.Int16ub,
        c.Padding(8),
    ),
    timeout=5.0,
    repeatable=False,
    limits={"server_port": between(1, 65_535), "host_port": between(0, 65_535)},
)
