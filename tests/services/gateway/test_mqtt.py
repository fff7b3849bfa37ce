import asyncio
import logging
import shutil
import signal
import sys
from datetime import datetime

import pytest
import trustme

from nur_async import TagRead
from nur_async.services import (
    Gateway,
    GatewayConfig,
    MqttConfig,
    MqttPublisher,
    PresenceConfig,
    ReaderConfig,
)
from nur_async.sim import NurSimulator, serve_tcp
from tests.support.broker import Front, broker, free_port, subscribed
from tests.support.clock import until

pytestmark = pytest.mark.real_time
MOSQUITTO = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
needs_mosquitto = pytest.mark.skipif(not MOSQUITTO, reason="mosquitto is not installed")


@pytest.fixture(params=["amqtt", pytest.param(MOSQUITTO, id="mosquitto", marks=needs_mosquitto)])
def kind(request):
    return request.param


def payloads(got, leaf):
    return [payload for topic, payload, _ in got if topic.endswith(leaf)]


def read(number):
    return TagRead(number.to_bytes(2), reader="door", received_at=1_800_000_000.5)


async def test_presence_events_and_retained_statuses(kind):
    sim = NurSimulator(0, interval=0.01)
    tag = sim.field.add("3074257BF7194E4000001A85")
    async with broker(kind) as port, subscribed(port) as got:
        mqtt = MqttConfig(f"mqtt://127.0.0.1:{port}", gateway="hall")
        readers = {
            "door/3 #": ReaderConfig(sim.url),
            "away": ReaderConfig(f"tcp://127.0.0.1:{free_port()}"),
        }
        gateway = Gateway(GatewayConfig(readers, mqtt, presence=PresenceConfig(0.1)))
        running = asyncio.create_task(gateway.run())
        await until(lambda: payloads(got, "/events"))
        sim.field.remove(tag)
        await until(lambda: len(payloads(got, "/events")) == 2)
        async with subscribed(port) as late:
            await until(lambda: len({topic for topic, _, _ in late}) == 3)
        gateway.stop()
        await running
        await until(lambda: not payloads(got, "hall/status")[-1]["online"])
    assert {topic: (payload["online"], message.retain) for topic, payload, message in late} == {
        "nur/hall/status": (True, True),
        "nur/hall/door%2F3 %23/status": (True, True),
        "nur/hall/away/status": (False, True),
    }
    arrived, departed = payloads(got, "nur/hall/door%2F3 %23/events")
    assert list(arrived) == [
        *("version", "gateway", "id", "event", "epc", "data", "reader", "antenna", "time"),
        *("reads", "peak_rssi", "dwell", "gs1"),
    ]
    assert (arrived["event"], departed["event"], arrived["reader"]) == (
        "arrived",
        "departed",
        "door/3 #",
    )
    assert (arrived["epc"], arrived["gs1"]["gtin"]) == (
        "3074257BF7194E4000001A85",
        "80614141123458",
    )
    assert (
        arrived["id"] != departed["id"] and not datetime.fromisoformat(arrived["time"]).utcoffset()
    )
    assert {message.qos for _, _, message in got} == {1}
    assert not payloads(got, "%23/status")[-1]["online"] and not sim.transmitting


async def test_nothing_is_lost_through_a_broker_restart(kind):
    async with Front() as front, MqttPublisher(f"mqtt://127.0.0.1:{front.port}") as publisher:
        async with broker(kind) as port, subscribed(port) as before:
            front.backend = port
            for number in range(50):
                publisher.publish(read(number))
            await until(lambda: len(payloads(before, "/reads")) == publisher.published == 50)
            front.backend = None
        for number in range(50, 300):  # some go out on the dead connection
            publisher.publish(read(number))
        await until(lambda: not publisher.connected)
        async with broker(kind) as port, subscribed(port) as after:
            front.backend = port
            await until(lambda: len(payloads(after, "/reads")) >= 250 and not publisher.pending)
    reads = {message["id"]: message for message in payloads(before + after, "/reads")}.values()
    assert [int(message["epc"], 16) for message in reads] == list(range(300))
    assert {message["time"] for message in reads} == {"2027-01-15T08:00:00.500Z"}
    assert payloads(after, "/status")[0]["online"]


async def test_past_the_bound_drops_are_counted_and_credentials_stay_out_of_logs(
    monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("NUR_MQTT_USERNAME", "gate-user")
    monkeypatch.setenv("NUR_MQTT_PASSWORD", "hunter2")
    async with Front() as front, broker("amqtt") as port, subscribed(port) as got:
        async with MqttPublisher(
            MqttConfig(f"mqtt://127.0.0.1:{front.port}", buffer=10)
        ) as publisher:
            for number in range(25):
                publisher.publish(read(number))
            front.backend = port  # leaving the block flushes
        await until(lambda: len(payloads(got, "/status")) == 2)
    assert [int(message["epc"], 16) for message in payloads(got, "/reads")] == list(range(15, 25))
    assert publisher.dropped == payloads(got, "/status")[-1]["dropped"] == 15
    assert "buffer is full" in caplog.text and b"gate-user\0\7hunter2" in front.sent
    assert "hunter2" not in caplog.text + repr(vars(publisher))


async def test_the_flush_is_bounded(caplog):
    async with MqttPublisher(
        MqttConfig(f"mqtt://127.0.0.1:{free_port()}", flush_timeout=0.1)
    ) as publisher:
        publisher.publish(read(1))
    assert publisher.dropped == 1 and "1 events never reached" in caplog.text


@pytest.mark.parametrize(
    ("name", "trusted"), [("127.0.0.1", True), ("127.0.0.1", False), ("other.example", True)]
)
async def test_tls_verifies_the_issuer_and_the_name(tmp_path, caplog, name, trusted):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca_file := str(tmp_path / "ca.pem"))
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(
        pem := str(tmp_path / "broker.pem")
    )
    async with broker("amqtt", pem) as port:
        config = MqttConfig(
            f"mqtts://127.0.0.1:{port}", ca_file=ca_file if trusted else None, flush_timeout=0.1
        )
        async with MqttPublisher(config) as publisher:
            publisher.publish(read(1))
            await until(lambda: publisher.published or "CERTIFICATE_VERIFY_FAILED" in caplog.text)
    assert publisher.published == (trusted and name == "127.0.0.1")


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
async def test_the_command_flushes_on_sigterm_and_leaves_a_will_otherwise(kind, ending):
    sim = NurSimulator(3)
    async with broker(kind) as port, subscribed(port) as got, serve_tcp(sim) as url:
        arguments = f"publish door={url} --mqtt mqtt://127.0.0.1:{port} --gateway g --reads"
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-m", "nur_async", *arguments.split()
        )
        await until(lambda: payloads(got, "nur/g/door/reads"))
        process.send_signal(ending)
        status = await process.wait()
        await until(lambda: not payloads(got, "nur/g/status")[-1]["online"])
    if ending == signal.SIGTERM:
        assert (status, len(payloads(got, "/reads")), sim.streaming) == (
            0,
            sim.reads_reported,
            False,
        )
    assert (payloads(got, "nur/g/status")[-1]["time"] is None) == (ending == signal.SIGKILL)
