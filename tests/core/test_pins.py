"""Levels, kept outputs and pulses, on every family, through outages and reboots."""

import asyncio
import random

import pytest

from nur_async import ConnectionLost, InputChanged, NurReader, blocking, open_reader
from nur_async.core.configure import apply, family_settings
from nur_async.nur import Edge, PinConfig, PinFunction, TriggerAction
from nur_async.services import Fleet, ReaderConfig
from nur_async.sim import NurSimulator
from tests.support.bench import benches
from tests.support.clock import now, take, until
from tests.support.rigs import served

pytestmark = pytest.mark.usefixtures("no_task_is_left")

DOOR, LAMP = 0, 1


async def set_up(reader):
    await apply(reader, family_settings(reader).parse({"inputs": [DOOR], "outputs": [LAMP]}))


@pytest.fixture
async def wired(sim):
    """A reader that streams, so that it notices any reboot."""
    async with served(sim, "memory") as url, open_reader(url) as reader:
        await set_up(reader)
        async with reader.inventory_stream(overflow="drop_oldest"):
            yield reader


async def outage(sim, reader, kind, meanwhile=lambda: None, seconds=0.5):
    reconnects = reader.stats.reconnects
    if kind == "unplug":
        sim.unplug()
    else:
        sim.reboot(seconds)
    await asyncio.sleep(seconds / 2)
    meanwhile()
    await asyncio.sleep(seconds / 2)
    sim.plug_in()
    await until(lambda: reader.connected and reader.stats.reconnects > reconnects)


async def nothing_comes(items):
    with pytest.raises(TimeoutError):
        await take(items, within=3)


outages = pytest.mark.parametrize("kind", ["unplug", "reboot"])


async def test_levels_sets_the_pin_up_and_ends_with_the_reader(sim):
    sim.set_input(DOOR, True)
    async with served(sim, "memory") as url, open_reader(url) as reader:
        levels = reader.gpio.levels(DOOR)
        assert await take(levels) == [True]
        await nothing_comes(levels)  # and that cancels a wait
        sim.set_input(DOOR, False)
        sim.set_input(DOOR, True)
        await asyncio.sleep(0.1)
    assert [high async for high in levels] == [False, True]


@outages
async def test_an_edge_in_an_outage_comes_once_and_no_change_gives_none(sim, wired, kind):
    levels, edges = wired.gpio.levels(DOOR), wired.notifications(InputChanged)
    assert await take(levels) == [False]
    for high in (True, False):
        await outage(sim, wired, kind, lambda high=high: sim.set_input(DOOR, high))
        assert await take(levels) == [high]
        assert await take(edges) == [InputChanged(DOOR, high)]
    await outage(sim, wired, kind)
    await nothing_comes(levels)
    await nothing_comes(edges)


@pytest.mark.slow_after_first
async def test_levels_agree_with_the_pin_after_any_mix_of_edges_and_outages(sim, wired):
    rng, high, seen = random.Random(1), False, []

    async def follow():
        async for level in wired.gpio.levels(DOOR):
            seen.append(level)

    following = asyncio.create_task(follow())
    for _ in range(15):
        for _ in range(5):
            if rng.random() < 0.3:
                rng.choice([sim.disconnect, sim.reboot])()
            sim.set_input(DOOR, high := not high)
            await asyncio.sleep(rng.choice([0, 0.001, 0.01, 0.06]))
        await asyncio.sleep(0.5)
        await until(lambda: wired.connected and seen[-1:] == [high], within=20)
    following.cancel()
    await asyncio.wait([following])
    assert all(one != other for one, other in zip(seen, seen[1:], strict=False))  # noqa: RUF007


async def test_levels_goes_on_after_a_restart_that_drops_the_settings(sim):
    async with served(sim, "memory") as url, open_reader(url) as reader:
        levels = reader.gpio.levels(DOOR)
        assert await take(levels) == [False]
        await reader.system.restart(keep_settings=False)
        sim.set_input(DOOR, True)
        assert await take(levels) == [True]


async def test_levels_goes_on_after_a_factory_reset_and_a_reboot(module, nur):
    levels = nur.gpio.levels(DOOR)
    assert await take(levels) == [False]
    await nur.system.factory_reset()
    module.set_input(DOOR, True)
    assert await take(levels) == [True]
    await outage(module, nur, "reboot")
    module.set_input(DOOR, False)
    assert await take(levels) == [False]


async def test_levels_raises_when_the_link_is_lost_for_good(sim):
    async with served(sim, "memory") as url, open_reader(url, reconnect=False) as reader:
        levels = reader.gpio.levels(DOOR)
        await take(levels)
        sim.unplug()
        with pytest.raises(ConnectionLost):
            await take(levels)


async def test_only_the_configured_edge_is_made_up(module, nur):
    await nur.gpio.configure({0: PinConfig(PinFunction.INPUT, Edge.RISING, TriggerAction.NOTIFY)})
    edges = nur.notifications(InputChanged)
    for high in (True, False, True):
        await outage(module, nur, "reboot", lambda high=high: module.set_input(0, high))
    assert await take(edges, 2) == [InputChanged(0, True)] * 2
    await nothing_comes(edges)


async def test_levels_leaves_a_pin_with_another_job_alone(nur):
    await nur.gpio.configure({1: PinConfig(PinFunction.OUTPUT)})
    with pytest.raises(ValueError, match="pin 1 is configured as OUTPUT"):
        await take(nur.gpio.levels(1))
    with pytest.raises(ValueError, match="has no pin 7"):
        await take(nur.gpio.levels(7))
    with pytest.raises(ValueError, match="seconds"):
        await nur.gpio.pulse(1, 0)
    assert (await nur.gpio.get_config())[1].function is PinFunction.OUTPUT


async def test_a_kept_level_outlasts_a_reboot_until_it_is_set_without(sim, wired):
    await wired.gpio.set(LAMP, True, keep=True)
    await set_up(wired)  # its configuration is now the later setting
    await outage(sim, wired, "reboot")
    assert sim.output(LAMP) and not wired.unmet_settings
    await wired.gpio.set(LAMP, True)
    await outage(sim, wired, "reboot")
    assert not sim.output(LAMP)


async def test_a_kept_output_that_becomes_an_input_is_forgotten(module, nur):
    await set_up(nur)
    await nur.gpio.set(LAMP, True, keep=True)
    await nur.gpio.configure({LAMP: PinConfig(PinFunction.INPUT)})
    await outage(module, nur, "reboot")
    assert not nur.unmet_settings


async def test_overlapping_pulses_end_with_the_last(sim, wired):
    began = now()
    long, short, cancelled = (asyncio.create_task(wired.gpio.pulse(LAMP, s)) for s in (3, 1, 9))
    await short
    cancelled.cancel()
    await asyncio.wait([cancelled])
    assert sim.output(LAMP)
    await long
    assert not sim.output(LAMP) and 3 <= now() - began < 3.5
    await outage(sim, wired, "reboot")
    assert not sim.output(LAMP)


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.slow_after_first
async def test_a_pulse_ends_wherever_it_is_cancelled(sim, wired, times):
    was_lit = False
    for steps in range(40):
        pulse = asyncio.create_task(wired.gpio.pulse(LAMP, 60))
        for _ in range(steps):
            await asyncio.sleep(0 if steps < 20 else 0.002)
        was_lit |= sim.output(LAMP)
        for _ in range(times):
            pulse.cancel()
            await asyncio.sleep(0)
        await asyncio.wait([pulse])
        assert pulse.cancelled() and (times > 1 or not sim.output(LAMP))
        await asyncio.sleep(0.2)
        assert not sim.output(LAMP)
    assert was_lit


async def test_a_pulse_goes_on_after_a_reboot_and_ends_after_an_outage(sim, wired):
    pulse = asyncio.create_task(wired.gpio.pulse(LAMP, 20))
    await until(lambda: sim.output(LAMP))
    await outage(sim, wired, "reboot")
    assert sim.output(LAMP)
    sim.unplug()
    await pulse
    assert sim.output(LAMP)
    sim.plug_in()
    await until(lambda: wired.connected)
    assert not sim.output(LAMP)


async def test_set_takes_the_output_from_a_pulse(sim, wired):
    pulse = asyncio.create_task(wired.gpio.pulse(LAMP, 1))
    await until(lambda: sim.output(LAMP))
    await wired.gpio.set(LAMP, True)
    await pulse
    assert sim.output(LAMP)


async def test_closing_ends_a_pulse(sim):
    async with served(sim, "memory") as url, open_reader(url) as reader:
        await set_up(reader)
        pulse = asyncio.create_task(reader.gpio.pulse(LAMP, 5))
        await until(lambda: sim.output(LAMP))
    assert not sim.output(LAMP)
    await pulse


async def test_closing_leaves_no_task_of_a_pulse_whose_end_was_cut_off(sim):
    before = asyncio.all_tasks()
    async with served(sim, "memory") as url, open_reader(url) as reader:
        await set_up(reader)
        pulse = asyncio.create_task(reader.gpio.pulse(LAMP, 1))
        await until(lambda: sim.output(LAMP))
        sim.hang()
        await asyncio.sleep(1.1)
        sim.unplug()
        await pulse
    assert asyncio.all_tasks() == before


async def test_a_fleets_levels_and_notifications_last_through_a_reopening(module):
    module.unplug()
    config = ReaderConfig(NurReader(module.url, reconnect=False), inputs=[DOOR])
    async with Fleet({"door": config}) as fleet:
        levels, edges = fleet["door"].gpio.levels(DOOR), fleet["door"].notifications(InputChanged)
        await nothing_comes(levels)
        module.plug_in()
        assert await take(levels) == [False]
        module.unplug()
        module.set_input(DOOR, True)
        await asyncio.sleep(1)
        module.plug_in()
        assert await take(levels) == [True]
        assert await take(edges) == [InputChanged(DOOR, True)]
    assert [high async for high in levels] == [edge async for edge in edges] == []


@benches()
async def test_a_door_that_moves_during_a_reboot(bench):
    async with NurReader(bench.url) as reader:
        await bench.pin(DOOR, True)
        levels = reader.gpio.levels(DOOR)
        assert await take(levels, within=10) == [True]
        await set_up(reader)
        await reader.gpio.set(LAMP, True, keep=True)
        await bench.reboot()
        await bench.pin(DOOR, False)
        assert await take(levels, within=10) == [False]
        assert await reader.gpio.get(LAMP) and reader.stats.reconnects == 1


@pytest.mark.real_time
async def test_without_asyncio():
    def run():
        sim = NurSimulator(1)
        with blocking.Fleet({"door": ReaderConfig(sim.url, outputs=[LAMP])}) as fleet:
            fleet.add("desk", "sim://")
            fleet.ready()
            fleet.remove("desk")
            pins = fleet["door"].gpio
            levels = pins.levels(DOOR)
            assert next(levels) is False
            blocking.run(sim.set_input, DOOR, True)
            assert levels.take(1, timeout=5) == [True]
            pins.set(LAMP, True, keep=True)
            assert sim.output(LAMP)
            pins.pulse(LAMP, 0.01)
            assert not sim.output(LAMP) and list(fleet.health()) == ["door"]

    await asyncio.to_thread(run)
