"""A light barrier's level reaches the gateway, and a replay of its capture, through outages."""

import asyncio

import pytest

from nur_async.services import (
    GatewayConfig,
    Portal,
    PortalConfig,
    ReaderConfig,
    Replay,
    WebhookConfig,
)
from tests.support.clock import until
from tests.support.gateway import Hook, running
from tests.support.rigs import served

pytestmark = pytest.mark.real_time


@pytest.mark.slow_after_first
@pytest.mark.parametrize("outage", ["reboot", "disconnect"])
async def test_a_barrier_that_clears_in_an_outage_keeps_two_pallets_apart(sim, outage, tmp_path):
    gate = {"outside": [0], "inside": [1], "trigger_pin": 0, "report_after": 0.1}
    capture = tmp_path / "door.jsonl"

    def passages():
        return [event for event in hook.events if event["event"] == "passage"]

    sim.set_input(0, True)  # the first pallet stands in the door from the start
    async with Hook() as hook, served(sim, "memory") as url:
        config = GatewayConfig(
            {"door": ReaderConfig(url, record=capture, power_dbm=15, restore=True)},
            portals={"gate": PortalConfig(**gate)},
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
    assert len([passage async for passage in Portal(Replay(capture), **gate)]) == 2
