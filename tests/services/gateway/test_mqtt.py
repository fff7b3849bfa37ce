import asyncio
import json
import logging
import signal
import sys
import uuid
from dataclasses import dataclass
from datetime import datetime

import pytest

from nur_async import TagRead
from nur_async.services import (
    Arrived,
    Gateway,
    GatewayConfig,
    MqttConfig,
    MqttPublisher,
    PresenceConfig,
    ReaderConfig,
)
from nur_async.sim import NurSimulator, serve_tcp
from tests.support.broker import (
    MOSQUITTO,
    QUICKEST,
    Front,
    broker,
    free_port,
    mosquitto,
    needs_mosquitto,
    payloads,
    subscribed,
)
from tests.support.clock import until
from tests.support.gateway import STEADY, read, running

pytestmark = pytest.mark.real_time


@pytest.fixture(
    params=[
        pytest.param("amqtt", marks=pytest.mark.slow),
        pytest.param(MOSQUITTO, id="mosquitto", marks=needs_mosquitto),
    ]
)
def kind(request):
    return request.param


async def test_presence_events_and_retained_statuses(kind):
    sim = NurSimulator(0, interval=0.01)
    tag = sim.field.add("3074257BF7194E4000001A85")
    async with broker(kind) as port, subscribed(port) as got:
        mqtt = MqttConfig(f"mqtt://127.0.0.1:{port}", gateway="hall")
        readers = {
            "door/3 #": ReaderConfig(sim.url),
            "away": ReaderConfig(f"tcp://127.0.0.1:{free_port()}"),
        }
        gateway = Gateway(GatewayConfig(readers, mqtt, presence=PresenceConfig(STEADY)))
        task = asyncio.create_task(gateway.run())
        await until(lambda: payloads(got, "/events"))
        sim.field.remove(tag)
        await until(lambda: len(payloads(got, "/events")) == 2)
        await until(lambda: payloads(got, "away/status")[-1]["error"])
        async with subscribed(port) as late:
            await until(lambda: len({topic for topic, _, _ in late}) == 3)
        gateway.stop()
        await task
        await until(lambda: not payloads(got, "hall/status")[-1]["online"])
    assert {topic: (payload["online"], message.retain) for topic, payload, message in late} == {
        "nur/hall/status": (True, True),
        "nur/hall/door%2F3 %23/status": (True, True),
        "nur/hall/away/status": (False, True),
    }
    arrived, departed = payloads(got, "nur/hall/door%2F3 %23/events")
    assert set(arrived) == {
        *("version", "gateway", "id", "event", "epc", "data", "reader", "antenna", "time"),
        *("reads", "peak_rssi", "dwell", "gs1"),
        *("zone", "first", "last", "peak", "pc"),
    }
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
    async with Front() as front, broker(QUICKEST) as port, subscribed(port) as got:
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


@pytest.mark.slow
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


async def retained(port):
    """Return the statuses that a new subscriber gets, by topic."""
    marker = MqttConfig(f"mqtt://127.0.0.1:{port}", "marker")
    async with subscribed(port) as got, MqttPublisher(marker):
        await until(lambda: any(t.startswith("marker") and not m.retain for t, _, m in got))
    return {topic: payload for topic, payload, message in got if message.retain}


async def test_an_applications_own_event_is_published_with_its_own_fields():
    @dataclass(frozen=True)
    class Alarm(Arrived):
        order: bytes

    publisher = MqttPublisher("mqtt://127.0.0.1:1")
    publisher.publish(Alarm(b"\x30\x74", None, "door", 0, 0.0, 1, -50, 0.0, b"\xab"))
    message = json.loads(publisher.outbox.take(1)[0].payload)
    assert (message["event"], message["order"]) == ("alarm", "AB")
    assert message["time"] == "1970-01-01T00:00:00.000Z"


async def test_a_read_is_published_with_its_released_fields():
    tag = TagRead(b"\x30\x74", -51, 1, 865_700, 0x0800, b"\xe2", 1_800_000_000.5, phase_deg=1.5)
    async with (
        broker(QUICKEST) as port,
        Front(port) as front,
        MqttPublisher(MqttConfig(front.url, gateway="g")) as publisher,
    ):
        publisher.publish(tag)
        with pytest.raises(ValueError, match="item must be an event or a TagRead, not str"):
            publisher.publish("3074")
    (message,) = (m for topic, m in front.acknowledged if topic == "nur/g/reader/reads")
    identity = message.pop("id")
    assert str(uuid.UUID(identity, version=4)) == identity
    assert message == {
        **dict.fromkeys(set(TagRead._fields) - {"received_at"}),
        "version": 1,
        "gateway": "g",
        "event": "read",
        "time": "2027-01-15T08:00:00.500Z",
        "epc": "3074",
        "rssi": -51,
        "antenna": 1,
        "frequency_khz": 865_700,
        "pc": 0x0800,
        "data": "E2",
        "reader": "reader",
        "phase_deg": 1.5,
    }


async def test_each_acknowledgement_makes_room_for_more(monkeypatch):
    monkeypatch.setattr("nur_async.services.gateway.mqtt._PROMPT_SECONDS", 60)
    async with broker(QUICKEST) as port, Front(port) as front:
        front.passes_acks = 1 + 10  # the status, and a tenth of the first window
        async with MqttPublisher(MqttConfig(front.url, flush_timeout=0)) as publisher:
            for number in range(500):
                publisher.publish(read(number))
            await until(lambda: front.offered == 1 + 100 + 2 * 10)
            assert (publisher.published, publisher.pending) == (10, 490)
            publisher._shutdown_seconds = 0


async def test_falling_behind_is_warned_about_before_the_first_drop(caplog):
    publisher = MqttPublisher(MqttConfig("mqtt://127.0.0.1", buffer=10))
    for number in range(5):
        publisher.publish(read(number))
    assert not caplog.text
    publisher.publish(read(5))
    assert "mqtt is falling behind: 6 events wait" in caplog.text and publisher.dropped == 0


@needs_mosquitto
@pytest.mark.parametrize("guard", ["identifier", "subscription"])
async def test_the_will_of_a_run_that_lost_power_does_not_stick(tmp_path, monkeypatch, guard):
    rights = "write" if guard == "identifier" else "readwrite"
    (acl := tmp_path / "acl").write_text(f"topic {rights} #\n")
    async with (
        mosquitto(tmp_path, f"acl_file {acl}") as (port, guarded),
        Front(guarded) as front,
        subscribed(port) as got,
    ):
        config = MqttConfig(front.url, gateway="g", flush_timeout=0)
        async with MqttPublisher(config) as old:
            await until(lambda: payloads(got, "g/status"))
            front.strand()
            old._shutdown_seconds = 0
        if guard == "subscription":  # such as a container, whose host name is new at each start
            monkeypatch.setattr("socket.gethostname", lambda: "another")
        async with MqttPublisher(config):
            await until(lambda: sum(status["online"] for status in payloads(got, "g/status")) > 1)
            front.release()
            if guard == "subscription":
                await until(lambda: any(s["time"] is None for s in payloads(got, "g/status")))
                await until(lambda: payloads(got, "g/status")[-1]["online"])
            assert (await retained(port))["nur/g/status"]["online"]


async def test_a_flush_that_times_out_leaves_offline_and_the_true_count(monkeypatch):
    monkeypatch.setattr("nur_async.services.gateway.mqtt._MOST_WINDOW", 100)
    monkeypatch.setattr("nur_async.services.gateway.mqtt._LAST_ACKS_SECONDS", 30)
    monkeypatch.setattr(MqttPublisher, "_shutdown_seconds", 60)
    async with broker(QUICKEST) as port, Front(port) as front:
        front.delay = 0.001
        async with MqttPublisher(MqttConfig(front.url, "nur", "g", flush_timeout=0)) as publisher:
            for number in range(2000):
                publisher.publish(read(number))
            await until(lambda: publisher.published)
        status = (await retained(port))["nur/g/status"]
    arrived = sum(topic.endswith("/reads") for topic, _ in front.acknowledged)
    assert (status["online"], status["dropped"]) == (False, 2000 - arrived)
    assert publisher.dropped == 2000 - arrived > 0


async def test_a_broker_too_slow_for_the_last_status_gets_the_will(monkeypatch):
    monkeypatch.setattr("nur_async.services.gateway.mqtt._LAST_ACKS_SECONDS", 0.01)
    async with broker(QUICKEST) as port, Front(port) as front, subscribed(port) as got:
        front.passes_acks = 0
        async with MqttPublisher(MqttConfig(front.url, flush_timeout=0)) as publisher:
            publisher.publish(read(1))
            await until(lambda: payloads(got, "/reads"))
        await until(lambda: payloads(got, "/status")[-1]["time"] is None)
    assert not payloads(got, "/status")[-1]["online"] and publisher.dropped == 1


async def test_a_reader_that_is_no_longer_configured_goes_offline():
    async with broker(QUICKEST) as port, Front(port) as front, subscribed(port) as got:
        mqtt = MqttConfig(front.url, gateway="g", flush_timeout=0)
        readers = {"kept": ReaderConfig("sim://"), "old": ReaderConfig("sim://")}
        async with running(GatewayConfig(readers, mqtt)) as crashing:
            await until(lambda: any(status["online"] for status in payloads(got, "old/status")))
            front.strand()
            crashing.publisher._shutdown_seconds = 0
        async with running(GatewayConfig({"kept": readers["kept"]}, mqtt)):
            await until(lambda: not payloads(got, "old/status")[-1]["online"])
            old = (await retained(port))["nur/g/old/status"]
    assert (old["reader"], old["online"], old["error"]) == ("old", False, "no longer configured")
    assert all(status["error"] != old["error"] for status in payloads(got, "kept/status"))


@needs_mosquitto
@pytest.mark.parametrize("same_host", [True, False])
@pytest.mark.slow_after_first
async def test_two_gateways_with_one_name_both_say_so_and_go_on(monkeypatch, caplog, same_host):
    async with broker(MOSQUITTO) as port, subscribed(port) as got:
        config = MqttConfig(f"mqtt://127.0.0.1:{port}", gateway="hall")
        async with MqttPublisher(config) as first:
            await until(lambda: got)
            if not same_host:
                monkeypatch.setattr("socket.gethostname", lambda: "another")
            async with MqttPublisher(config) as second:
                await until(lambda: caplog.text.count("another gateway is also named 'hall'") == 2)
                first.publish(read(1))
                second.publish(read(2))
                await until(lambda: first.published == second.published == 1)
            # The second may be offline when it ends, and then says nothing. This comes after it.
            first.publish(read(3))
            await until(lambda: read(3).epc.hex().upper() in str(payloads(got, "/reads")))
            await until(lambda: payloads(got, "/status")[-1]["online"])


async def test_a_broker_that_hangs_up_on_subscribers_still_gets_the_events():
    async with broker(QUICKEST) as port, Front(port) as front:
        front.forbids_subscribing = True
        async with MqttPublisher(front.url) as publisher:
            publisher.publish(read(1))
    assert (publisher.published, publisher.dropped) == (1, 0)


async def test_a_loop_that_cannot_watch_sockets_publishes(monkeypatch):
    """Windows' usual loop raises this from both methods."""

    def lacking(*_):
        raise NotImplementedError

    async with broker(QUICKEST) as port:
        for method in ("add_reader", "add_writer"):
            monkeypatch.setattr(asyncio.get_running_loop(), method, lacking)
        async with MqttPublisher(f"mqtt://127.0.0.1:{port}") as publisher:
            for number in range(300):
                publisher.publish(read(number))
    assert publisher.published == 300
