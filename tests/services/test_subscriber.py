import asyncio
import contextlib
import json
import random
import re
import sqlite3
from dataclasses import dataclass, replace
from pathlib import Path

import aiomqtt
import pytest

from nur_async import InputChanged, StreamError
from nur_async.services import (
    Arrived,
    Crossed,
    Departed,
    Direction,
    GatewayConfig,
    Moved,
    MqttConfig,
    MqttPublisher,
    Passage,
    SideEvidence,
    Sighting,
    Subscriber,
)
from nur_async.services import subscriber as subscriber_module
from nur_async.services.gateway.message_parser import parse_message
from nur_async.services.gateway.messages import input_message, message_of
from tests.support.broker import MOSQUITTO, QUICKEST, Front, broker, free_port, needs_mosquitto
from tests.support.clock import take, until
from tests.support.gateway import read, running

pytestmark = pytest.mark.real_time

AT = 1_800_000_000.5
VISIT = (b"\x30\x74", b"\xe2", "door/ä", 1, AT, 3, -50, 1.25)
SEEN = Sighting(AT - 1, "door/ä", 0, "dock", -60)
EXTRAS = {"zone": "dock", "pc": 0x0800, "first": SEEN, "last": SEEN, "peak": None}
CROSSED = Crossed(
    *VISIT,
    portal="gate",
    direction=Direction.OUT,
    confidence=1,
    outside=SideEvidence(2, -50, 0.5),
    inside=SideEvidence(0, None, None),
)
EVENTS = [
    Arrived(*VISIT, **EXTRAS),
    Moved(*VISIT, "desk", None, from_zone="office"),
    Departed(b"", None, "desk", None, AT, 1, None, 0),
    CROSSED,
    Passage(
        portal="gate",
        reader="door",
        time=AT,
        opened_at=AT - 2,
        direction=Direction.OUT,
        crossings=(CROSSED, CROSSED),
    ),
]


def arrival(number, gateway="hall"):
    return message_of(replace(EVENTS[0], reads=number), gateway).payload


def numbers(events):
    return [event.reads for event in events]


async def send(port, *payloads):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        for payload in payloads:
            await client.publish("nur/hall/door/events", payload, qos=1)


def url(port):
    return f"mqtt://127.0.0.1:{port}"


async def test_each_kind_of_event_comes_as_it_was_with_its_gateway():
    async with broker(QUICKEST) as port, Subscriber(url(port), topic="a/b") as subscriber:
        async with MqttPublisher(MqttConfig(url(port), "a/b", "hall/1")) as publisher:
            for event in [read(1), *EVENTS]:
                publisher.publish(event)
        got = await take(subscriber, len(EVENTS))
    assert got == EVENTS and [e.as_json() for e in got] == [e.as_json() for e in EVENTS]
    assert {event.gateway for event in (*got, *got[-1].crossings)} == {"hall/1"}
    assert (subscriber.foreign, subscriber.connected) == (0, False)


async def test_two_running_gateways_reach_one_subscriber():
    async with broker(QUICKEST) as port, Subscriber(url(port)) as subscriber:
        one, two = (
            GatewayConfig({"door": "sim://"}, MqttConfig(url(port)), gateway=name) for name in "ab"
        )
        async with running(one), running(two), asyncio.timeout(30):
            heard = set()
            while heard != {"a", "b"}:
                heard.add((await anext(subscriber)).gateway)


async def test_repeats_and_foreign_messages_are_skipped_and_counted(caplog):
    first, fields = arrival(1), json.loads(arrival(9))
    changes = ({"version": 2}, {"event": "alarm"}, {"epc": "xyz"}, {"reads": True}, {"id": None})
    foreign = [b"\xff", b"", b"[]", b"[" * 100_000, *(json.dumps(fields | c) for c in changes)]
    edge = input_message(InputChanged(0, True), "door", "hall").payload
    later_release = json.dumps(json.loads(arrival(2)) | {"new": 1})
    async with broker(QUICKEST) as port, Subscriber(url(port)) as subscriber:
        await send(port, first, *foreign, first, edge, later_release)
        assert numbers(await take(subscriber, 2)) == [1, 2]
    assert (subscriber.repeats, subscriber.foreign) == (1, len(foreign))
    assert caplog.text.count("skipped a message on nur/hall/door/events") == 1


def test_no_value_in_any_field_raises_anything_but_a_value_error():
    chance, refused = random.Random(1), 0
    odd = [None, True, -1, 10**400, 0.5, "", "in", "0001-01-01T00:00+23:59", [], [1], {}, [{}]]
    for _ in range(3000):
        place = fields = json.loads(message_of(chance.choice(EVENTS), "g").payload)
        while (inner := place[key := chance.choice(list(place))]) and type(inner) in (dict, list):
            if chance.random() < 0.3:
                break
            place = inner[0] if isinstance(inner, list) else inner
        place[key] = chance.choice(odd)
        try:
            parse_message(json.dumps(fields).encode())
        except ValueError:
            refused += 1
    assert 1500 < refused < 3000


def test_a_subclass_is_still_published_under_its_publishers_name():
    @dataclass(frozen=True)
    class Alarm(Arrived):
        order: int

    assert json.loads(message_of(Alarm(*VISIT, 7), "hall").payload)["gateway"] == "hall"


async def test_a_busy_gateway_does_not_push_out_the_ids_of_a_quiet_one(monkeypatch):
    monkeypatch.setattr(subscriber_module, "_MAX_IDS", 6)
    quiet, busy = arrival(0, "quiet"), [arrival(number) for number in range(1, 6)]
    async with broker(QUICKEST) as port, Subscriber(url(port)) as subscriber:
        await send(port, quiet, *busy, quiet, busy[2], busy[1])
        assert numbers(await take(subscriber, 7)) == [0, 1, 2, 3, 4, 5, 2]
    assert subscriber.repeats == 2


async def test_past_the_buffer_the_oldest_are_dropped_and_counted():
    async with broker(QUICKEST) as port, Subscriber(url(port), buffer=3) as subscriber:
        await send(port, *map(arrival, range(10)))
        await until(lambda: subscriber.dropped == 7)
        assert numbers(await take(subscriber, 3)) == [7, 8, 9]


async def test_it_waits_for_a_broker_and_subscribes_again_after_a_restart():
    async with Subscriber(url(free_port())) as away:
        assert not away.connected and away.error.startswith("connection refused")
    async with Front() as front, contextlib.AsyncExitStack() as stack:
        async with broker(QUICKEST) as front.backend:
            subscriber = await stack.enter_async_context(Subscriber(front.url))
            await send(front.backend, first := arrival(1))
            assert numbers(await take(subscriber)) == [1]
        await until(lambda: subscriber.error)
        async with broker(QUICKEST) as front.backend:
            await until(lambda: subscriber.connected)
            await send(front.backend, first, arrival(2))
            assert (numbers(await take(subscriber)), subscriber.error) == ([2], None)


@needs_mosquitto
async def test_a_lasting_session_keeps_what_was_not_handled():
    async with broker(MOSQUITTO) as port:
        async with Subscriber(url(port), session="erp"):
            pass
        await send(port, *map(arrival, range(50)))
        async with Subscriber(url(port), session="erp") as subscriber:
            assert numbers(await take(subscriber, 3)) == [0, 1, 2]
        with contextlib.suppress(KeyError):
            async with Subscriber(url(port), session="erp") as subscriber:
                assert numbers(await take(subscriber, 2)) == [3, 4]
                raise KeyError
        async with Subscriber(url(port), session="erp") as subscriber:
            assert numbers(await take(subscriber, 46, within=10)) == list(range(4, 50))


@needs_mosquitto
async def test_a_lasting_session_loses_and_doubles_nothing_when_its_connection_is_cut():
    async with (
        broker(MOSQUITTO) as port,
        Front(port) as front,
        Subscriber(front.url, session="erp") as subscriber,
    ):
        await send(port, *map(arrival, range(60)))
        got = await take(subscriber, 5)
        front.strand()
        front.release()
        await until(lambda: subscriber.error)
        got += await take(subscriber, 55, within=10)
    assert numbers(got) == list(range(60)) and subscriber.repeats


async def test_leaving_the_block_ends_a_waiting_loop_and_misuse_is_named():
    async with broker(QUICKEST) as port:
        subscriber = Subscriber(url(port))
        with pytest.raises(StreamError, match="async with"):
            await anext(subscriber)
        async with subscriber:
            waiting = asyncio.create_task(anext(subscriber, "ended"))
        assert await waiting == "ended"
        with pytest.raises(StreamError, match="runs once"):
            await subscriber.__aenter__()


@pytest.mark.parametrize("option", [{"session": ""}, {"topic": "a/#"}, {"buffer": 0}])
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must be"):
        Subscriber("mqtt://127.0.0.1", **option)


def test_the_how_to_is_not_misled_by_late_or_repeated_events():
    page = Path(__file__).parents[2] / "docs/how-to/where-is-everything.md"
    (code,) = re.findall(r"```python\n(.*?)asyncio.run", page.read_text("utf-8"), re.S)
    exec(code, site := {})

    def after(kind, gateway, at):
        site["note"](db, kind(b"1", None, "door", 0, at, 1, -50, 0, gateway=gateway))
        return site["where"](db, b"1")

    with contextlib.closing(sqlite3.connect(":memory:")) as db:
        db.execute(site["SCHEMA"])
        assert after(Arrived, "b", 2) == after(Arrived, "a", 1) == "is at b/door"
        assert after(Departed, "a", 3) == "is at b/door"
        assert after(Departed, "b", 4) == after(Arrived, "b", 2) == "was last seen at b/door"
