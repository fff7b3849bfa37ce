import pytest

from nur_async.services.gateway.mqtt_connection import Incoming
from nur_async.services.gateway.mqtt_status import Statuses


def test_a_retired_status_that_was_removed_does_not_come_back_at_a_reconnect():
    statuses, topic = Statuses("nur", "g"), "nur/g/old/status"
    statuses.on_message(Incoming(topic, b'{"reader": "old", "online": true}', retained=True))
    statuses.resend_all()
    assert list(dict(statuses.take_unsent())) == [topic]
    statuses.on_message(Incoming(topic, b"", retained=False))
    statuses.resend_all()
    assert statuses.take_unsent() == []


@pytest.mark.parametrize(
    ("topic", "is_retired"),
    [
        ("nur/hall.lan/old/status", True),
        ("nur/hall/lan/old/status", True),  # as RabbitMQ spells it
        ("nur/yard/door/status", False),
        ("nur/yard/status", False),
        ("nur/hall.lan2/door/status", False),
        ("nur/hall.lan/door/events", False),
        ("other/hall.lan/door/status", False),
        ("lights/kitchen", False),
    ],
)
def test_only_its_own_readers_are_retired_whatever_the_broker_hands_it(topic, is_retired):
    statuses = Statuses("nur", "hall.lan")
    statuses.on_message(Incoming(topic, b'{"reader": "old", "online": true}', retained=True))
    assert list(dict(statuses.take_unsent())) == [topic] * is_retired
