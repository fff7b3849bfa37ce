"""A reader knows what is wrong with it, on which antenna, since when, and when that has ended."""

import asyncio
import contextlib
import time

import pytest

from nur_async import HardwareError, MetratecReader, NurReader
from nur_async.nur import DiagnosticsFlag
from nur_async.services import Fleet, ReaderConfig
from nur_async.sim import MetratecSimulator, NurSimulator
from tests.support.bench import benches
from tests.support.clock import take, until


def faults(holder):
    return [(condition.kind, condition.antenna) for condition in holder.conditions]


@contextlib.asynccontextmanager
async def door(url, **config):
    """Gives a function for the health of a fleet's one reader, whose reads are being taken."""

    async def drain():
        async for _ in fleet.batches():
            pass

    async with Fleet({"door": ReaderConfig(url, **config)}) as fleet:
        reading = asyncio.create_task(drain())
        await until(lambda: fleet.health()["door"].connected, within=10)
        yield fleet, lambda: fleet.health()["door"]
        await fleet.stop()
        await reading


@benches("nur2", "nur3")
@pytest.mark.parametrize(
    ("fault", "kind", "antenna"), [(0x61, "antenna", 1), (0x60, "radio", None), (95, "heat", None)]
)
@pytest.mark.slow_after_first
async def test_health_has_a_fault_for_as_long_as_it_lasts(bench, fault, kind, antenna):
    def set_fault(on):
        if kind == "heat":
            return bench.temperature(fault if on else 35)
        return bench.fault(fault, antenna=1, on=on)

    async with door(bench.url, antennas=[0, 1]) as (_, health):
        began = time.time()
        await set_fault(True)
        await until(lambda: faults(health()) == [(kind, antenna)], within=15)
        (condition,) = health().conditions
        assert began <= condition.since <= time.time()
        for _ in range(8):
            await asyncio.sleep(1)
            assert (health().conditions, health().error) == ((condition,), condition.message)
        await set_fault(False)
        await until(lambda: not health().conditions, within=12)
        await asyncio.sleep(7)  # past the next reading of the reader's error counters
        assert (health().conditions, health().error) == ((), None)


async def test_each_bad_antenna_ends_by_itself_and_each_change_is_told():
    sim = NurSimulator(4)
    async with door(sim.url, antennas=[0, 1, 2]) as (fleet, health):
        changes = fleet.health_changes()
        await take(changes)
        sim.set_antenna_fault(1), sim.set_antenna_fault(2)
        await until(lambda: len(health().conditions) == 2, within=10)
        assert sorted(faults(await anext(changes))) == [("antenna", 1), ("antenna", 2)]
        sim.set_antenna_fault(1, False)
        assert faults((await take(changes, within=3))[0]) == [("antenna", 2)]
        assert "antenna 2" in health().error and "antenna 1" not in health().error
        await fleet["door"].set_antennas([0, 1])
        assert (await take(changes, within=3))[0].error is None


async def test_a_fault_is_known_and_ends_without_log_lines_too():
    sim = NurSimulator(4)
    async with door(sim.url, antennas=[0, 1]) as (fleet, health):
        await fleet["door"].system.configure_diagnostics(DiagnosticsFlag(0))
        sim.set_antenna_fault(1)
        await until(lambda: health().conditions, within=10)
        since = health().conditions[0].since
        await asyncio.sleep(30)
        assert (faults(health()), health().conditions[0].since) == ([("antenna", 1)], since)
        sim.set_antenna_fault(1, False)
        await until(lambda: not health().error, within=3)


async def test_a_fault_outlasts_a_pause_and_an_outage_with_its_time():
    sim = NurSimulator(4)
    async with door(sim.url, antennas=[0, 1]) as (fleet, health):
        sim.set_antenna_fault(1)
        await until(lambda: faults(health()) == [("antenna", 1)], within=10)
        before = health().conditions
        await fleet.pause()
        await asyncio.sleep(200)
        await fleet.resume()
        sim.disconnect()
        await asyncio.sleep(10)
        assert health().stats.reconnects == 1 and health().conditions == before
    assert health().conditions == ()


async def test_a_supply_dip_shows_for_ten_seconds():
    sim = NurSimulator(1)
    async with door(sim.url) as (_, health):
        sim.dip_supply()
        await asyncio.sleep(9)
        assert faults(health()) == [("supply", None)] and "voltage" in health().error
        await asyncio.sleep(2)
        assert health().error is None


@pytest.mark.slow
async def test_a_passing_warning_leaves_health_after_two_minutes():
    sim = NurSimulator(1)
    async with door(sim.url) as (_, health):
        sim.notify(0x82, status=0x1F)
        await asyncio.sleep(119)
        assert health().error and not health().conditions
        await asyncio.sleep(2)
        assert health().error is None


@benches("nur2", "nur3")
async def test_single_inventories_begin_and_end_a_fault(bench):
    async with NurReader(bench.url) as reader:
        await bench.fault(0x61)
        for _ in range(2):
            with contextlib.suppress(HardwareError):
                await reader.inventory()
            assert [kind for kind, _ in faults(reader)] == ["antenna"]
        await bench.fault(0x61, on=False)
        assert await reader.inventory() and not reader.conditions


async def test_an_unmet_setting_is_a_condition_until_it_is_replaced():
    async with NurReader("sim://?region=23") as reader:
        await reader.set_power(30)
        assert [(c.kind, c.message) for c in reader.conditions] == [
            ("setting", reader.unmet_settings["power"])
        ]
        await reader.set_power(20)
        assert not reader.conditions


@pytest.mark.parametrize(("code", "kind", "lasts"), [("PLE", "radio", 1), ("BOD", "supply", 10)])
async def test_a_metratec_fault_ends_with_good_rounds(code, kind, lasts):
    sim = MetratecSimulator(1)
    async with MetratecReader(sim.url, region="etsi") as reader, reader.inventory_stream():
        sim.notify(code)
        await asyncio.sleep(lasts - 0.5)
        assert faults(reader) == [(kind, None)]
        await asyncio.sleep(1)
        assert not reader.conditions


@pytest.mark.parametrize("model", ["nur2", "nur3"])
@pytest.mark.parametrize("phase", [0, 0.0125, 0.025, 0.0375])
@pytest.mark.slow
async def test_a_radio_fault_comes_and_goes_beside_a_bad_antenna(model, phase):
    sim = NurSimulator(8, model=model)
    async with door(sim.url) as (_, health):
        await asyncio.sleep(2)
        sim.set_antenna_fault(1)
        await asyncio.sleep(5 + phase)
        sim.set_radio_fault()
        await asyncio.sleep(10)
        assert faults(health()) == [("antenna", 1), ("radio", None)]
        sim.set_radio_fault(on=False)
        await asyncio.sleep(12)
        assert faults(health()) == [("antenna", 1)]
