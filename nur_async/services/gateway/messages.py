"""MQTT topics and payloads. They are documented in docs/mqtt.md, and must stay as they are."""

import json
import time
import uuid
from typing import Any

from nur_async.gen2 import TagRead
from nur_async.services.fleet import Health
from nur_async.services.gs1 import decode_epc
from nur_async.services.plain import plain, utc
from nur_async.services.tracking.tracker import PresenceEvent

VERSION = 1
UNNAMED_READER = "reader"
MAX_LEVEL_BYTES = 255


def level(name: str) -> str:
    """A name as one topic level: what MQTT would interpret is percent-encoded."""
    return "".join(
        c
        if c.isprintable() and c not in "/+#%$"
        else "".join(f"%{b:02X}" for b in c.encode(errors="replace"))
        for c in name
    )


def check_prefix(topic: str) -> str:
    if not isinstance(topic, str) or not all(
        part and part == level(part) for part in topic.split("/")
    ):
        raise ValueError(f"topic must be levels joined by /, without + # % or $, not {topic!r}")
    return topic


class Messages:
    def __init__(self, prefix: str, gateway: str) -> None:
        if (
            not isinstance(gateway, str)
            or not 0 < len(gateway.encode(errors="replace")) <= MAX_LEVEL_BYTES
        ):
            raise ValueError(f"gateway must be a name of 1 to {MAX_LEVEL_BYTES} bytes")
        self._gateway, self._root = gateway, f"{check_prefix(prefix)}/{level(gateway)}"

    def event(self, item: PresenceEvent | TagRead) -> tuple[str, bytes]:
        fields, reader = plain(item), item.reader or UNNAMED_READER
        if isinstance(item, TagRead):
            leaf, kind, at = "reads", "read", fields.pop("received_at")
        else:
            leaf, kind, at = "events", type(item).__name__.lower(), item.time
            fields |= {"dwell": round(item.dwell, 3), "gs1": plain(decode_epc(item.epc))}
        fields |= {"reader": reader, "time": utc(at)}
        payload = self._payload(id=str(uuid.uuid4()), event=kind, **fields)
        return f"{self._root}/{level(reader)}/{leaf}", payload

    def reader_status(self, health: Health) -> tuple[str, bytes]:
        info = health.info
        return f"{self._root}/{level(health.name)}/status", self._payload(
            reader=health.name,
            online=health.connected,
            time=utc(health.since),
            error=health.error,
            model=info and info.model,
            serial=info and info.serial,
            firmware=info and info.firmware,
        )

    def gateway_status(self, online: bool, dropped: int | None) -> tuple[str, bytes]:
        """`dropped` is `None` for the last will, which is written long before it is sent."""
        at = None if dropped is None else utc(time.time())
        return f"{self._root}/status", self._payload(online=online, time=at, dropped=dropped)

    def _payload(self, **fields: Any) -> bytes:
        return json.dumps({"version": VERSION, "gateway": self._gateway, **fields}).encode()
