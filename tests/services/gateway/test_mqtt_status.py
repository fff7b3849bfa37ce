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
