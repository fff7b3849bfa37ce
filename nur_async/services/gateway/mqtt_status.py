"""A gateway's retained statuses, and keeping the broker's copies true. No I/O.

Others write to the same topics: the will of this gateway's previous run, which the broker may
publish long after the restart, and a second gateway that was given the same name. So the gateway
listens to its own topics, and each status says which run wrote it.
"""

import json
import logging
import time
import uuid
from typing import Any

from nur_async._text import printable
from nur_async.services.fleet import Health
from nur_async.services.gateway.messages import level, payload
from nur_async.services.gateway.mqtt_connection import Incoming
from nur_async.services.plain import utc

_MAX_STATUS_BYTES = 65_536
_MAX_DUPLICATES = 100
_RETIRED = "no longer configured"

log = logging.getLogger("nur_async.mqtt")


class Statuses:
    def __init__(self, prefix: str, gateway: str) -> None:
        self.root = f"{prefix}/{level(gateway)}"
        self.unsent: set[str] = set()
        """The topics to publish next."""
        self._gateway, self._own_topic = gateway, f"{self.root}/status"
        self._instance = uuid.uuid4().hex[:12]
        self._latest: dict[str, dict[str, Any]] = {}
        self._duplicates: set[str] = set()

    @property
    def filters(self) -> list[str]:
        return [self._own_topic, f"{self.root}/+/status"]

    @property
    def will(self) -> tuple[str, bytes]:
        """It is written long before it is sent, so it knows neither the time nor the drops."""
        fields = {"online": False, "time": None, "dropped": None}
        return self._own_topic, payload(self._gateway, fields)

    def set_gateway(self, online: bool, dropped: int) -> None:
        self._set(self._own_topic, online=online, time=utc(time.time()), dropped=dropped)

    def set_reader(self, health: Health) -> None:
        info = health.info
        self._set(
            f"{self.root}/{level(health.name)}/status",
            reader=health.name,
            online=health.connected,
            time=utc(health.since),
            error=health.error,
            model=info and info.model,
            serial=info and info.serial,
            firmware=info and info.firmware,
        )

    def resend_all(self) -> None:
        self.unsent = set(self._latest)

    def take_unsent(self, most: int | None = None) -> list[tuple[str, bytes]]:
        topics = sorted(self.unsent)[:most]
        self.unsent.difference_update(topics)
        return [(topic, payload(self._gateway, self._latest[topic])) for topic in topics]

    def on_message(self, message: Incoming) -> None:
        """Put right what someone else has left on one of these topics."""
        message = message._replace(topic=self._as_published(message.topic))
        theirs, ours = _parsed(message.payload), self._latest.get(message.topic)
        if theirs.get("instance") == self._instance:
            return
        if ours is None:
            is_left_online = message.retained and theirs.get("online") is True
            if is_left_online and self._is_reader_topic(message.topic):
                self._retire(message.topic, theirs)
        elif message.retained:
            return  # from before this connection, which has already replaced it
        elif ours.get("error") == _RETIRED:  # someone has removed it, or has the reader now
            del self._latest[message.topic]
            self.unsent.discard(message.topic)
        elif theirs.get("online") is not True:
            # Only "online" is ever insisted on, so that two gateways cannot argue for ever.
            if ours["online"]:
                self.unsent.add(message.topic)
        elif message.topic == self._own_topic:
            self._warn_of_duplicate(str(theirs.get("instance"))[:64])

    def _is_reader_topic(self, topic: str) -> bool:
        """Return whether it is a reader's status under this gateway. amqtt also sends others."""
        root = topic.rsplit("/", 2)[0]
        return topic.endswith("/status") and root in (self.root, _on_rabbitmq(self.root))

    def _as_published(self, topic: str) -> str:
        """Undo RabbitMQ's spelling of a topic, or a live status would look abandoned."""
        if topic in self._latest:
            return topic
        return next((own for own in self._latest if _on_rabbitmq(own) == topic), topic)

    def _set(self, topic: str, **fields: Any) -> None:
        self._latest[topic] = fields | {"instance": self._instance}
        self.unsent.add(topic)

    def _retire(self, topic: str, old: dict[str, Any]) -> None:
        self._set(
            topic,
            reader=old.get("reader"),
            online=False,
            time=utc(time.time()),
            error=_RETIRED,
            **{name: old.get(name) for name in ("model", "serial", "firmware")},
        )

    def _warn_of_duplicate(self, instance: str) -> None:
        if instance in self._duplicates:
            return
        if len(self._duplicates) >= _MAX_DUPLICATES:
            self._duplicates.clear()
        self._duplicates.add(instance)
        self.unsent.add(self._own_topic)  # so that the other one notices too
        log.warning(
            "another gateway is also named '%s', and their statuses overwrite each other; "
            "give each a name of its own with --gateway",
            printable(self._gateway),
        )


def _on_rabbitmq(topic: str) -> str:
    """Return a topic as RabbitMQ delivers it, with its dots turned into slashes."""
    return topic.replace(".", "/")


def _parsed(text: bytes) -> dict[str, Any]:
    try:
        found = json.loads(text) if len(text) <= _MAX_STATUS_BYTES else None
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}
