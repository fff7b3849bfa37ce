"""A light barrier's level reaches the gateway, and a replay of its capture, through outages."""

import asyncio
import json
import sys

import pytest

from nur_async.services import (
    GatewayConfig,
    Portal,
    PortalConfig,
    ReaderConfig,
    Replay,
    SpoolConfig,
    WebhookConfig,
)
from nur_async.sim import NurSimulator
from tests.support.clock import until
from tests.support.gateway import Hook, running
from tests.support.rigs import served

pytestmark = pytest.mark.real_time

GATE = {"outside": [0], "inside": [1], "trigger_pin": 0, "report_after": 0.1}


@pytest.mark.parametrize("outage", ["reboot", "disconnect"])
@pytest.mark.slow
async def test_a_barrier_that_clears_in_an_outage_keeps_two_pallets_apart(sim, outage, tmp_path):
    capture = tmp_path / "door.jsonl"

    def passages():
        return [event for event in hook.events if event["event"] == "passage"]

    sim.set_input(0, True)  # the first pallet stands in the door from the start
    async with Hook() as hook, served(sim, "memory") as url:
        config = GatewayConfig(
            {"door": ReaderConfig(url, record=capture, power_dbm=15, restore=True)},
            portals={"gate": PortalConfig(**GATE)},
            webhook=WebhookConfig(hook.url),
        )
        power = sim.power_dbm
        async with running(config):
            await until(lambda: sim.reads_reported > 10)
            getattr(sim, outage)()
            sim.set_input(0, False)
            await until(passages, within=10)
            for high in (True, False):
                await asyncio.sleep(0.7)
                sim.set_input(0, high)
            await until(lambda: len(passages()) == 2, within=10)
    assert len(passages()) == 2 and sim.power_dbm == power and not sim.connected
    assert len([passage async for passage in Portal(Replay(capture), **GATE)]) == 2


@pytest.mark.slow
async def test_a_barrier_that_clears_between_two_runs_ends_its_passage(tmp_path):
    sim = NurSimulator(0)
    async with Hook() as hook:
        config = GatewayConfig(
            {"door": ReaderConfig(sim.url, antennas=[0, 1])},
            portals={"gate": PortalConfig(**GATE)},
            webhook=WebhookConfig(hook.url),
            spool=SpoolConfig(tmp_path / "spool.db"),
        )
        sim.set_input(0, True)
        tag = sim.field.add(b"\xaa\xaa", antenna=0)
        async with running(config):
            await until(lambda: sim.reads_reported >= 20)
            tag.antenna = 1
            await until(lambda: sim.reads_reported >= 40)
        sim.set_input(0, False)
        async with running(config):
            await until(lambda: any(event["event"] == "passage" for event in hook.events), 10)
    (passage,) = (event for event in hook.events if event["event"] == "passage")
    assert [(one["epc"], one["direction"]) for one in passage["crossings"]] == [("AAAA", "in")]


@pytest.mark.slow
async def test_watch_says_that_a_passage_was_cut_short():
    sim = NurSimulator(1)
    sim.set_input(0, True)
    gate = ("--outside", "0", "--inside", "1", "--trigger", "0", "--duration", "1")
    async with served(sim, "tcp") as url:
        command = (sys.executable, "-m", "nur_async", "watch", url, *gate, "--format", "csv")
        pipes = dict.fromkeys(("stdout", "stderr"), asyncio.subprocess.PIPE)
        out, err = await (await asyncio.create_subprocess_exec(*command, **pipes)).communicate()
    assert b",passage," in out and b"may be incomplete: the reads ended" in err


@pytest.mark.slow
async def test_watch_ends_a_passage_whose_barrier_clears_in_a_reboot():
    sim = NurSimulator(1)
    sim.set_input(0, True)
    gate = ("--outside", "0", "--inside", "1", "--trigger", "0", "--report-after", "0.1")
    async with served(sim, "tcp") as url:
        command = (sys.executable, "-m", "nur_async", "watch", url, *gate)
        watch = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        try:
            await until(lambda: sim.reads_reported > 10)
            sim.reboot()
            sim.set_input(0, False)
            async with asyncio.timeout(10):
                while (event := json.loads(await watch.stdout.readline()))["event"] == "arrived":
                    pass
            assert event["event"] == "passage"
        finally:
            watch.kill()
            await watch.communicate()
