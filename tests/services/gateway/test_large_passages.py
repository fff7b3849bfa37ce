"""A pallet's passage, and a broker that limits the size of packets."""

import json
from dataclasses import replace

import pytest

from nur_async.services import MqttConfig, MqttPublisher, Subscriber
from nur_async.services.gateway.messages import in_parts, message_of
from tests.services.test_subscriber import CROSSED, EVENTS
from tests.support.broker import mosquitto, needs_mosquitto
from tests.support.clock import take, until

pytestmark = pytest.mark.real_time

LIMIT = 10_000
ARRIVED = EVENTS[0]
PALLET = replace(
    EVENTS[4], crossings=tuple(replace(CROSSED, epc=n.to_bytes(12)) for n in range(300))
)


@needs_mosquitto
@pytest.mark.parametrize("max_rate", [None, 100])
async def test_max_bytes_gets_every_tag_through_and_what_waits_behind(tmp_path, max_rate):
    async with mosquitto(tmp_path, f"max_packet_size {LIMIT}") as (port, _):
        url = f"mqtt://127.0.0.1:{port}"
        config = MqttConfig(url, max_bytes=LIMIT, max_rate=max_rate)
        async with Subscriber(url) as subscriber:
            async with MqttPublisher(config) as publisher:
                publisher.publish(PALLET)
                publisher.publish(ARRIVED)
            assert (publisher.published, publisher.dropped) == (2, 0)
            (first,) = await take(subscriber, 1)
            count = first.part[1]
            *parts, behind = [first, *await take(subscriber, count)]
    assert [one.part for one in parts] == [(n + 1, count) for n in range(count)]
    assert sum((one.crossings for one in parts), ()) == PALLET.crossings
    assert behind == ARRIVED


@needs_mosquitto
async def test_without_max_bytes_the_error_names_the_size_and_the_remedy(tmp_path):
    async with mosquitto(tmp_path, f"max_packet_size {LIMIT}") as (port, _):
        config = MqttConfig(f"mqtt://127.0.0.1:{port}", flush_timeout=0)
        async with MqttPublisher(config) as publisher:
            publisher.publish(PALLET)
            await until(lambda: "set max_bytes" in (publisher.error or ""))
            assert publisher.pending == 1


@pytest.mark.parametrize("limit", [2000, 8192, 50_000])
def test_parts_fit_and_keep_their_ids_when_they_are_sent_again(limit):
    whole = message_of(PALLET, "hall").payload
    parts = in_parts(whole, limit)
    assert max(map(len, parts)) <= limit
    assert len({json.loads(part)["id"] for part in parts}) == len(parts)
    assert in_parts(whole, limit) == parts
    assert in_parts(whole, len(whole)) == [whole]
