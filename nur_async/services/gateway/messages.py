"""The JSON of events, and names in topics. They are released, as docs/mqtt.md has them."""

import dataclasses
import json
import os
import time
import uuid
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from nur_async.events import InputChanged
from nur_async.gen2 import TagRead
from nur_async.services.plain import plain, utc
from nur_async.services.tracking import Passage, PresenceEvent

VERSION = 1
UNNAMED_READER = "reader"

Publishable: TypeAlias = PresenceEvent | Passage | TagRead

_utc_of_batch = lru_cache(maxsize=16)(utc)  # the reads of one batch share their time


class Message(NamedTuple):
    """An event as every destination gets it."""

    subtopic: str
    """The end of its MQTT topic, after the gateway's name."""
    payload: bytes
    """JSON on one line."""
    made_at: float


def message_of(item: Publishable, gateway: str) -> Message:
    """Give the item a new `id`. Raise `ValueError` for anything but an event or a read."""
    if isinstance(item, TagRead):
        leaf, fields = "reads", _read_as_json(item)
    elif isinstance(item, PresenceEvent | Passage):
        leaf, fields = "events", item.as_json()
        for name in _own_fields(type(item)):
            fields.setdefault(name, plain(getattr(item, name)))
        if item.gateway is None:
            fields.pop("gateway", None)  # a subclass inherits the field
        if isinstance(item, Passage) and item.part is None:
            fields.pop("part", None)
        if isinstance(item, Passage) and not item.problems:
            fields.pop("problems", None)
    else:
        raise ValueError(f"item must be an event or a TagRead, not {type(item).__name__}")
    body = payload(gateway, {"id": _random_uuid(), **fields})
    return Message(_subtopic(fields["reader"], leaf), body, time.time())


def input_message(change: InputChanged, reader: str, gateway: str) -> Message:
    """Return an edge of a reader's input as an event, with a new `id`."""
    fields = {
        "id": _random_uuid(),
        "event": "input",
        "reader": reader,
        "pin": change.pin,
        "high": change.high,
        "time": utc(change.received_at),
    }
    return Message(_subtopic(reader, "events"), payload(gateway, fields), time.time())


def in_parts(whole: bytes, most_bytes: int) -> list[bytes]:
    """Share a large passage's crossings among several. Anything else stays whole.

    The parts' ids follow from the passage's and their crossings, so that a repeat is known as one.
    """
    if len(whole) <= most_bytes:
        return [whole]
    passage = json.loads(whole)
    crossings = passage.get("crossings") if passage["event"] == "passage" else None
    if not crossings:
        return [whole]
    most = len(crossings)
    room = most_bytes - len(json.dumps(passage | {"crossings": [], "part": [most, most]}))
    size = max(room // max(len(json.dumps(one) + ", ") for one in crossings), 1)
    starts = range(0, len(crossings), size)
    parts = (
        {
            "id": str(uuid.uuid5(uuid.UUID(passage["id"]), f"{start}+{size}")),
            "crossings": crossings[start : start + size],
            "part": [number, len(starts)],
        }
        for number, start in enumerate(starts, 1)
    )
    return [json.dumps(passage | part).encode() for part in parts]


def payload(gateway: str, fields: dict[str, Any]) -> bytes:
    return json.dumps({"version": VERSION, "gateway": gateway, **fields}).encode()


def _own_fields(kind: type) -> tuple[str, ...]:
    """Return the fields of an application's subclass, of which `as_json` does not know."""
    if kind.__module__ == PresenceEvent.__module__:
        return ()
    return tuple(field.name for field in dataclasses.fields(kind) if not field.name.startswith("_"))


def _read_as_json(read: TagRead) -> dict[str, Any]:
    fields: dict[str, Any] = {"event": "read", **plain(read)}
    del fields["received_at"]
    fields["seen_at"] = None if read.seen_at == read.received_at else utc(read.seen_at)
    fields["reader"] = read.reader or UNNAMED_READER
    fields["time"] = _utc_of_batch(read.received_at)
    return fields


def _random_uuid() -> str:
    """Return `str(uuid.uuid4())` at a third of the cost."""
    digits = os.urandom(16).hex()
    variant = "89ab"[int(digits[16], 16) % 4]
    return f"{digits[:8]}-{digits[8:12]}-4{digits[13:16]}-{variant}{digits[17:20]}-{digits[20:]}"


@lru_cache(maxsize=1024)
def _subtopic(reader: str, leaf: str) -> str:
    return f"{level(reader)}/{leaf}"


def level(name: str) -> str:
    """Make a name one topic level, by percent-encoding what MQTT would interpret."""
    return "".join(
        c
        if c.isprintable() and c not in "/+#%$"
        else "".join(f"%{b:02X}" for b in c.encode(errors="replace"))
        for c in name
    )


def check_prefix(topic: object) -> None:
    if not isinstance(topic, str) or not all(
        part and part == level(part) for part in topic.split("/")
    ):
        raise ValueError(f"topic must be levels joined by /, without + # % or $, not {topic!r}")
