"""A gateway's message, turned back into the event that it was made of."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

from nur_async.services.gateway.config import MAX_NAME_BYTES
from nur_async.services.gateway.messages import VERSION
from nur_async.services.tracking import (
    Arrived,
    Crossed,
    Departed,
    Direction,
    Moved,
    Passage,
    PresenceEvent,
    SideEvidence,
    Sighting,
)

_MAX_ID_LENGTH = 64
_PLAIN_KINDS = {"present": PresenceEvent, "arrived": Arrived, "departed": Departed}


class Parsed(NamedTuple):
    gateway: str
    id: str
    event: PresenceEvent | Passage | None
    """`None` for an input's edge, which is about no tag."""


def parse_message(payload: bytes) -> Parsed:
    """Raise `ValueError` for anything but a gateway's event. Unknown fields are ignored."""
    try:
        message = _Fields(json.loads(payload))
        if message.get("version", int) != VERSION:
            raise ValueError(f"its version is not {VERSION}")
        gateway, identity = message.get("gateway", str), message.get("id", str)
        if len(gateway) > MAX_NAME_BYTES or len(identity) > _MAX_ID_LENGTH:
            raise ValueError("its gateway or id is too long")
        return Parsed(gateway, identity, _event(message, gateway))
    except (RecursionError, OverflowError):
        raise ValueError("it is nested too deeply, or a number is too large") from None


class _Fields:
    """A JSON object whose values are checked as they are taken."""

    def __init__(self, values: object) -> None:
        if not isinstance(values, dict):
            raise ValueError("it is no JSON object")
        self._values: Mapping[str, Any] = values

    def get(self, key: str, kind: type) -> Any:
        value = self._values.get(key)
        if kind is float and type(value) is int:
            return float(value)
        if type(value) is not kind:
            raise ValueError(f"its {key} is missing, or of the wrong type")
        return value

    def optional(self, key: str, kind: type) -> Any:
        return None if self._values.get(key) is None else self.get(key, kind)

    def time(self, key: str) -> float:
        moment = datetime.fromisoformat(self.get(key, str))
        if moment.tzinfo is None:
            raise ValueError(f"its {key} has no time zone")
        return moment.timestamp()


def _event(message: _Fields, gateway: str) -> PresenceEvent | Passage | None:
    match message.get("event", str):
        case "input":
            return None
        case "passage":
            return _passage(message, gateway)
        case "crossed":
            return _crossed(message, gateway)
        case "moved":
            return Moved(
                **_visit(message, gateway),
                from_reader=message.optional("from_reader", str),
                from_antenna=message.optional("from_antenna", int),
                from_zone=message.optional("from_zone", str),
            )
        case kind if kind in _PLAIN_KINDS:
            return _PLAIN_KINDS[kind](**_visit(message, gateway))
    raise ValueError("its event is of an unknown kind")


def _visit(message: _Fields, gateway: str) -> dict[str, Any]:
    """Return the fields of `PresenceEvent`."""
    data = message.optional("data", str)
    return {
        "epc": bytes.fromhex(message.get("epc", str)),
        "data": None if data is None else bytes.fromhex(data),
        "reader": message.get("reader", str),
        "antenna": message.optional("antenna", int),
        "time": message.time("time"),
        "reads": message.get("reads", int),
        "peak_rssi": message.optional("peak_rssi", int),
        "dwell": message.get("dwell", float),
        "zone": message.optional("zone", str),
        "pc": message.optional("pc", int),
        **{key: _sighting(message.optional(key, dict)) for key in ("first", "last", "peak")},
        "gateway": gateway,
    }


def _sighting(values: object) -> Sighting | None:
    if values is None:
        return None
    read = _Fields(values)
    return Sighting(
        time=read.time("time"),
        reader=read.get("reader", str),
        antenna=read.optional("antenna", int),
        zone=read.optional("zone", str),
        rssi=read.optional("rssi", int),
    )


def _crossed(message: _Fields, gateway: str) -> Crossed:
    return Crossed(
        **_visit(message, gateway),
        portal=message.optional("portal", str),
        direction=_direction(message),
        confidence=message.get("confidence", float),
        outside=_side(_Fields(message.get("outside", dict))),
        inside=_side(_Fields(message.get("inside", dict))),
    )


def _side(side: _Fields) -> SideEvidence:
    return SideEvidence(
        reads=side.get("reads", int),
        peak_rssi=side.optional("peak_rssi", int),
        centre=side.optional("centre", float),
    )


def _passage(message: _Fields, gateway: str) -> Passage:
    return Passage(
        portal=message.optional("portal", str),
        reader=message.get("reader", str),
        time=message.time("time"),
        opened_at=message.time("opened_at"),
        direction=_direction(message),
        crossings=tuple(_crossed(_Fields(one), gateway) for one in message.get("crossings", list)),
        gateway=gateway,
        part=_part(message),
        problems=tuple(map(str, message.optional("problems", list) or ())),
    )


def _part(message: _Fields) -> tuple[int, int] | None:
    match message.optional("part", list):
        case None:
            return None
        case [int(number), int(count)]:
            return number, count
    raise ValueError("its part is no pair of numbers")


def _direction(message: _Fields) -> Direction:
    if (name := message.get("direction", str)) not in tuple(Direction):
        raise ValueError("its direction is none of in, out and unknown")
    return Direction(name)
