"""The UDP query that Ethernet readers answer. Unlike in frames, numbers are big-endian."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address

import construct as c

from nur_async.drivers.nur.wire.layout import (
    FLAG,
    REST,
    U8,
    Trailing,
    adapt,
    fixed_text,
    parse,
    record,
)
from nur_async.drivers.nur.wire.system import VERSION, Version
from nur_async.errors import ProtocolError

PORT = 4331
_DEVICE = 1  # the other kind of reply, 4, acknowledges a command


class Order(IntEnum):
    """What a query asks. The driver sends only the first: the others' data is not published."""

    IDENTIFY = 1
    SET_NETWORK = 4
    BEEP = 5


@dataclass(frozen=True)
class Announcement:
    """What a reader says of itself. Nothing proves it. Later fields may be left off."""

    title: str
    address: IPv4Address
    netmask: IPv4Address
    gateway: IPv4Address
    static_address: IPv4Address
    mac: bytes
    version: int
    port: int
    static: bool | None
    connected: bool | None
    board_id: int | None
    board_type: int | None
    raw_temperature: int | None
    raw_light: int | None
    raw_tap: int | None
    inputs: int | None
    uptime: int | None
    client_mode: bool | None
    host: IPv4Address | None
    host_port: int | None
    firmware: Version | None
    serial: str | None
    alt_serial: str | None
    model: str | None
    hardware: str | None
    antennas: int | None


_U16, _U32 = c.Int16ub, c.Int32ub
_ADDRESS = adapt(_U32, IPv4Address, int)
_QUERY = c.Struct(
    c.Const(b"\xff\x02\xa1"),
    "filter_type" / c.Default(U8, 0),
    "filter_operation" / c.Default(U8, 0),
    "filter" / c.Default(c.Bytes(16), bytes(16)),
    "order" / U8,
    "data" / c.Prefixed(U8, REST),
)
_REPLY = c.Struct(c.Const(b"\xfe\x02\xa1"), "kind" / U8, "data" / c.Prefixed(U8, REST))
_ANNOUNCEMENT = record(
    Announcement,
    "title" / fixed_text(32),
    *(name / _ADDRESS for name in ("address", "netmask", "gateway", "static_address")),
    "mac" / c.Bytes(6),
    "version" / _U32,
    "port" / _U16,
    "static" / Trailing(FLAG),
    "connected" / Trailing(FLAG),
    "board_id" / Trailing(U8),
    "board_type" / Trailing(U8),
    *(name / Trailing(_U16) for name in ("raw_temperature", "raw_light", "raw_tap")),
    "inputs" / Trailing(U8),
    "uptime" / Trailing(_U16),
    "client_mode" / Trailing(FLAG),
    "host" / Trailing(_ADDRESS),
    "host_port" / Trailing(_U16),
    "firmware" / Trailing(VERSION),
    *(name / Trailing(fixed_text(16)) for name in ("serial", "alt_serial", "model")),
    "hardware" / Trailing(fixed_text(8)),
    "antennas" / Trailing(U8),
)


def _with_check(data: bytes) -> bytes:
    return data + bytes([(len(data) + sum(data)) % 256])


ASK_EVERYONE = _with_check(_QUERY.build({"order": Order.IDENTIFY, "data": b""}))


def parse_announcement(datagram: bytes) -> Announcement:
    """Parse a reader's whole answer. Raises `ProtocolError` for any other datagram."""
    what = "the answer to a UDP query"
    if _with_check(datagram[:-1]) != datagram:
        raise ProtocolError(f"{what} has a wrong check byte")
    reply = parse(_REPLY, datagram[:-1], what)
    if reply.kind != _DEVICE:
        raise ProtocolError(f"{what} describes no reader")
    announcement: Announcement = parse(_ANNOUNCEMENT, reply.data, what)
    return announcement
