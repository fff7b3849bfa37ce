import asyncio
import subprocess
import sys

import pytest

from nur_async import Bank, StreamError, UnsupportedError, open_reader
from nur_async.nur import TriggerAction
from nur_async.services import (
    Gateway,
    GatewayConfig,
    PortalConfig,
    PresenceConfig,
    ReaderConfig,
    WebhookConfig,
)
from nur_async.sim import MetratecSimulator, NurSimulator
from tests.support.clock import until
from tests.support.gateway import STEADY, Hook, running

pytestmark = pytest.mark.real_time
SGTIN = "3074257BF7194E4000001A85"


def of_kind(hook, kind):
    return [event for event in hook.events if event["event"] == kind]


def two_sides(hook, publish="presence", **portal):
    yard, hall = NurSimulator(0, interval=0.01), NurSimulator(0, interval=0.01)
    config = GatewayConfig(
        {"yard": ReaderConfig(yard.url), "hall": ReaderConfig(hall.url)},
        None,
        publish,
        PresenceConfig(STEADY, 0.05, zones={"outdoors": ["yard"], "indoors": ["hall"]}),
        portals={
            "gate": PortalConfig(outside=["yard"], inside=["hall"], depart_after=STEADY, **portal)
        },
        webhook=WebhookConfig(hook.url),
    )
    return yard, hall, config


async def walk(*sims):
    await until(lambda: all(sim.streaming for sim in sims))
    for sim in sims:
        tag = sim.field.add(SGTIN)
        await until(lambda sim=sim: sim.reads_reported >= 20)
        sim.field.remove(tag)


@pytest.mark.slow
@pytest.mark.parametrize("publish", ["presence", pytest.param("reads", marks=pytest.mark.slow)])
async def test_zones_and_crossings_are_published(publish):
    async with Hook() as hook:
        yard, hall, config = two_sides(hook, publish)
        async with running(config):
            await walk(yard, hall)
            await until(lambda: of_kind(hook, "crossed"))
    assert [(e["portal"], e["direction"]) for e in of_kind(hook, "crossed")] == [("gate", "in")]
    moves = [(event["from_zone"], event["zone"]) for event in of_kind(hook, "moved")]
    if publish == "presence":
        assert moves == [("outdoors", "indoors")] and not of_kind(hook, "read")
    else:
        assert not moves and len(of_kind(hook, "read")) == yard.reads_reported + hall.reads_reported


@pytest.mark.slow
async def test_a_light_barrier_gives_a_passage():
    async with Hook() as hook:
        yard, hall, config = two_sides(hook, trigger_pin=2, trigger_reader="hall")
        async with running(config):
            await until(lambda: hall.streaming)
            hall.set_input(2, True)
            await walk(hall, yard)
            hall.set_input(2, False)
            await until(lambda: of_kind(hook, "passage"))
    (passage,) = of_kind(hook, "passage")
    assert (passage["direction"], [tag["epc"] for tag in passage["crossings"]]) == ("out", [SGTIN])


async def test_an_iso_tag_has_no_gs1_meaning_in_its_events():
    sim = NurSimulator(0, interval=0.01)
    sim.field.add(SGTIN).memory[Bank.EPC][2:4] = b"\x31\xae"
    async with Hook() as hook:
        readers = {"door": ReaderConfig(sim.url)}
        async with running(GatewayConfig(readers, None, webhook=WebhookConfig(hook.url))):
            await until(lambda: hook.events)
    assert (hook.events[0]["epc"], hook.events[0]["gs1"]) == (SGTIN, None)


async def test_cancelling_flushes_and_stops_the_radio(no_task_is_left):
    sim = NurSimulator(3, interval=0.01)
    async with Hook(*[503] * 100) as hook:
        readers = {"door": ReaderConfig(sim.url)}
        gateway = Gateway(GatewayConfig(readers, None, webhook=WebhookConfig(hook.url)))
        task = asyncio.create_task(gateway.run())
        await until(lambda: gateway.destinations["webhook"].pending == 3)
        task.cancel()
        await until(lambda: not sim.streaming)
        hook.script.clear()
        with pytest.raises(asyncio.CancelledError):
            await task
    assert len(hook.events) == 3 and not sim.streaming
    with pytest.raises(StreamError, match="runs once"):
        await gateway.run()


@pytest.mark.slow
def test_importing_the_services_loads_nothing_heavy():
    heavy = {"aiohttp", "paho", "prometheus_client", "sqlite3"}
    code = f"import sys, nur_async.services; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def door_with_trigger(readers, pin=0, **portal):
    gate = PortalConfig(outside=[0], inside=[1], trigger_pin=pin, **portal)
    webhook = WebhookConfig("http://127.0.0.1/")
    return GatewayConfig(readers, portals={"gate": gate}, webhook=webhook)


@pytest.mark.parametrize("given", [str, open_reader])
async def test_a_url_or_a_reader_can_have_the_trigger(given):
    sim = NurSimulator(0, interval=0.01)
    async with running(door_with_trigger({"door": given(sim.url)})) as gateway:
        await until(lambda: sim.streaming)
        assert (await gateway.fleet["door"].gpio.get_config())[0].action is TriggerAction.NOTIFY


@pytest.mark.parametrize(
    ("readers", "portal", "named"),
    [
        ({"door": 7}, {}, "readers.door: url must be"),
        ({}, {}, "portals.gate.trigger_reader is missing"),
        ({"door": "sim://"}, {"pin": 200}, "portals.gate.trigger_pin is no input of door"),
        (
            {"door": "sim://", "desk": "metratec+sim://"},
            {"pin": 3, "trigger_reader": "desk"},
            "desk: inputs must be",
        ),
        (
            {"door": "sim://", "desk": ReaderConfig("metratec+sim://", session=1)},
            {"trigger_reader": "door"},
            "desk: .*session",
        ),
    ],
)
def test_a_reader_that_cannot_do_its_part_is_named(readers, portal, named):
    with pytest.raises((ValueError, UnsupportedError), match=named):
        Gateway(door_with_trigger(readers, **portal))


@pytest.mark.parametrize("url", ["sim://", "metratec+sim://"])
async def test_the_edges_of_inputs_are_published(url):
    sim = NurSimulator(1) if url == "sim://" else MetratecSimulator(1)
    door = ReaderConfig(sim.url, inputs=[1], region=None if url == "sim://" else "etsi")
    async with (
        Hook() as hook,
        running(GatewayConfig({"door": door}, webhook=WebhookConfig(hook.url))),
    ):
        await until(lambda: hook.events)
        for count, high in enumerate((True, False, True), 1):
            sim.set_input(1, high)
            await until(lambda count=count: len(of_kind(hook, "input")) == count)
    edges = [(one["reader"], one["pin"], one["high"]) for one in of_kind(hook, "input")]
    assert edges == [("door", 1, True), ("door", 1, False), ("door", 1, True)]
