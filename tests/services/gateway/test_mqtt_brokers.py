"""Brokers that are stricter than an open mosquitto, mocked as their documents describe them."""

import asyncio
import contextlib
import gc
import json
import threading

import pytest

from nur_async.services import GatewayConfig, MqttConfig, MqttPublisher
from nur_async.services.gateway import mqtt, mqtt_connection
from nur_async.services.gateway.mqtt_connection import Incoming
from nur_async.services.gateway.mqtt_status import Statuses
from tests.support.broker import (
    PUBLISH,
    SUBSCRIBE,
    free_port,
    mosquitto,
    needs_mosquitto,
    payloads,
    read_packet,
    subscribed,
)
from tests.support.clock import now, until
from tests.support.gateway import read, running

pytestmark = pytest.mark.real_time
CONNECT = 1


class StrictBroker:
    """Acknowledges what `judge` passes, discards what it does not, and hangs up if it raises."""

    def __init__(self, judge=lambda packet: True):
        self.judge, self.port = judge, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.client_ids, self._tasks = [], set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        ended = contextlib.suppress(OSError, EOFError, asyncio.CancelledError)
        with contextlib.closing(writer), ended:
            while not writer.is_closing():
                kind, whole, body = await read_packet(reader)
                if kind == CONNECT:
                    self.client_ids.append(body[12 : 12 + int.from_bytes(body[10:12])].decode())
                    writer.write(b"\x20\x02\0\0")
                elif kind == SUBSCRIBE:
                    writer.write(b"\x90\x04" + body[:2] + b"\0\0")
                elif kind == PUBLISH and self.judge(whole):
                    end = 2 + int.from_bytes(body[:2])
                    writer.write(b"\x40\x02" + body[end : end + 2])


def hang_up_on_reads(packet):
    if b"/reads" in packet:
        raise EOFError
    return True


@pytest.mark.parametrize("client_id", [None, "door-7"])
async def test_the_client_id_never_changes(monkeypatch, client_id):
    monkeypatch.setattr("nur_async._tasks.LONGEST_RETRY", 0.05)
    async with StrictBroker(hang_up_on_reads) as broker:
        config = MqttConfig(broker.url, flush_timeout=0, client_id=client_id)
        async with MqttPublisher(config) as publisher:
            publisher.publish(read(1))
            await until(lambda: len(broker.client_ids) > 6)
            assert "keeps closing the connection" in publisher.error
    assert set(broker.client_ids) == {client_id or broker.client_ids[0]}


class Quota:
    """AWS IoT Core's: what is past 100 messages in a second is discarded."""

    def __init__(self):
        self.passed = []

    def __call__(self, _):
        if sum(at > now() - 1 for at in self.passed) >= 100:
            return False
        self.passed.append(now())
        return True


@pytest.mark.slow
async def test_max_rate_drains_a_backlog_through_a_quota():
    async with (
        StrictBroker(quota := Quota()) as broker,
        MqttPublisher(MqttConfig(broker.url, max_rate=80)) as publisher,
    ):
        for number in range(130):
            publisher.publish(read(number))
    assert (publisher.published, len(quota.passed), len(broker.client_ids)) == (130, 132, 1)


@pytest.mark.parametrize("max_rate", [1, 7, 50, 51, 100, 5000])
async def test_no_second_has_more_than_max_rate_and_little_is_wasted(monkeypatch, max_rate):
    clock, sent, limit = 0.0, [], mqtt._RateLimit(max_rate)
    monkeypatch.setattr(mqtt, "now", lambda: clock)
    while clock < 10:
        limit.spend(count := limit.allowed(100))
        sent += [clock] * count
        clock += limit.delay() + 0.001  # a timer is always late
    assert all(late - early >= 1 for early, late in zip(sent, sent[max_rate:], strict=False))
    assert len(sent) >= 9.4 * max_rate


async def test_a_stall_is_reported_through_reconnects_until_it_is_over(monkeypatch, caplog):
    for name in ("STALLED_SECONDS", "_DROPS_TOLD_EVERY", "_PROMPT_SECONDS"):
        monkeypatch.setattr(mqtt, name, 0.05)
    monkeypatch.setattr(mqtt, "_SHORT_CONNECTION", 0.1)
    monkeypatch.setattr(mqtt, "_STUCK_SECONDS", 0.15)
    async with StrictBroker(lambda _: False) as broker, MqttPublisher(broker.url) as publisher:
        publisher.publish(read(1))
        await until(lambda: publisher.error)
        since = publisher.since
        await until(lambda: len(broker.client_ids) == 3)
        assert (publisher.connected, publisher.since) == (False, since)
        assert "set max_rate" in publisher.error and caplog.text.count("set max_rate") == 1
        broker.judge = lambda _: True
        await until(lambda: publisher.connected)
        assert (publisher.error, publisher.published) == (None, 1)


@needs_mosquitto
async def test_a_broker_without_retained_messages_is_named_and_can_be_used(tmp_path):
    async with mosquitto(tmp_path, "retain_available false") as (_, port), subscribed(port) as got:
        url = f"mqtt://127.0.0.1:{port}"
        async with MqttPublisher(url) as publisher:
            await until(lambda: "retain = false" in (publisher.error or ""), within=10)
        assert not got
        async with MqttPublisher(MqttConfig(url, retain=False)) as publisher:
            publisher.publish(read(1))
        await until(lambda: len(payloads(got, "/status")) == 2)
    assert len(payloads(got, "/reads")) == 1


async def test_a_broker_that_hangs_up_on_a_retained_status_is_named_too():
    def no_retained(packet):
        if packet[0] & 1:
            raise EOFError
        return True

    async with StrictBroker(no_retained) as broker, MqttPublisher(broker.url) as publisher:
        await until(lambda: "retain = false" in (publisher.error or ""), within=10)


@pytest.mark.parametrize(
    ("gateway", "reader", "warnings"), [("a.lan", "d.1", 1), ("a", "d.1", 1), ("a", "d", 0)]
)
async def test_a_dot_in_a_name_is_warned_about_once(caplog, gateway, reader, warnings):
    async with StrictBroker() as broker:
        config = GatewayConfig({reader: "sim://"}, MqttConfig(broker.url), gateway=gateway)
        async with running(config) as started:
            await until(lambda: started.publisher.published)
    assert caplog.text.count("RabbitMQ") == warnings


def test_its_own_status_is_not_retired_when_rabbitmq_spells_the_topic_with_slashes():
    statuses = Statuses("nur", "hall.lan")
    statuses.set_gateway(True, 0)
    statuses.take_unsent()
    earlier_run = json.dumps({"online": True, "instance": "old"}).encode()
    statuses.on_message(Incoming("nur/hall/lan/status", earlier_run, retained=True))
    assert statuses.take_unsent() == []


@pytest.mark.filterwarnings("ignore:.*socket")  # paho leaves a failed handshake's socket unclosed
async def test_a_websocket_handshake_that_never_ends_is_given_up(monkeypatch):
    monkeypatch.setattr(mqtt_connection, "BROKER_TIMEOUT", 0.05)
    monkeypatch.setattr("nur_async._tasks.LONGEST_RETRY", 0.05)
    calls = []

    def threads():
        return [thread for thread in threading.enumerate() if "handshake" in thread.name]

    port = free_port()
    async with await asyncio.start_server(
        lambda _, writer: calls.append(writer), "127.0.0.1", port
    ):
        async with MqttPublisher(f"ws://127.0.0.1:{port}") as publisher:
            await until(lambda: len(calls) == 4, within=4)
            await asyncio.sleep(0.3)
            assert publisher.error == "the broker did not answer in 0.05 s"
            assert len(calls) == 4 and all(thread.daemon for thread in threads())
        for writer in calls:
            writer.close()
        await until(lambda: not threads())
    await asyncio.sleep(0.01)
    gc.collect()


@pytest.mark.parametrize(
    "option",
    [{"client_id": ""}, {"client_id": "a\0"}, {"client_id": 7}, {"max_rate": 0}, {"retain": "no"}],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must be"):
        MqttConfig("mqtt://127.0.0.1", **option)
