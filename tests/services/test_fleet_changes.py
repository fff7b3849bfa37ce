"""A fleet that lives as long as its service: `ready`, `add`, `remove` and `stop`."""

import asyncio

import pytest

from nur_async import ConnectionLost, StreamError, UrlError
from nur_async.services import Arrived, Departed, Fleet, Portal, Presence, ReaderConfig
from nur_async.sim import NurSimulator
from tests.support.clock import now, take, until
from tests.support.rigs import served

pytestmark = pytest.mark.usefixtures("no_task_is_left")


async def test_the_first_command_works_and_so_does_the_last(sim):
    async with served(sim, "memory") as url:
        power = sim.power_dbm
        config = ReaderConfig(url, outputs=[1], power_dbm=15, restore=True)
        async with Fleet({"door": config}) as fleet:
            await fleet["door"].gpio.set(1, True, keep=True)
            await fleet.ready()
            await until(lambda: sim.streaming, within=0.1)
            assert sim.output(1) and sim.power_dbm == 15
            await fleet.stop()
            assert len([tag async for tag in fleet]) == sim.reads_reported
            await asyncio.sleep(30)
            assert sim.power_dbm == power and not sim.transmitting
            assert fleet.health()["door"].error == "stopped"
            await fleet["door"].gpio.set(1, False)
        assert not (sim.output(1) or sim.connected)


async def test_a_fleet_that_is_stopped_at_once_still_takes_commands(module):
    async with Fleet({"door": ReaderConfig(module.url, outputs=[1])}) as fleet:
        await fleet.stop()
        await fleet["door"].gpio.set(1, True)
        assert module.output(1) and [tag async for tag in fleet] == []
    assert module.reads_reported == 0


@pytest.mark.parametrize("command", ["pause", "stop"])
async def test_a_radio_that_is_just_starting_is_off_when_the_call_returns(sim, command):
    sim.faults.delay_seconds = 0.05  # so that the radio runs before the host knows
    sim.faults.randomize(delay=1)
    async with served(sim, "memory") as url, Fleet({"door": url}) as fleet:
        await until(lambda: sim.streaming)
        await getattr(fleet, command)()
        assert not sim.transmitting
        await asyncio.sleep(5)
        assert not sim.transmitting
        await fleet.stop()
        assert len([tag async for tag in fleet]) == sim.reads_reported


async def test_a_command_to_a_reader_that_is_down_names_the_cause(module):
    module.unplug()
    async with Fleet({"door": module.url}) as fleet:
        for _ in range(2):
            with pytest.raises(ConnectionLost, match="unplugged"):
                await fleet["door"].ping()
            await asyncio.sleep(1)


async def test_ready_waits_for_one_or_for_all(module):
    late = NurSimulator(1)
    late.unplug()
    fleet = Fleet({"door": module.url, "late": late.url})
    with pytest.raises(StreamError, match="not running"):
        await fleet.ready()
    async with fleet:
        everyone = asyncio.create_task(fleet.ready())
        await fleet.ready("door")
        with pytest.raises(KeyError):
            await fleet.ready("dor")
        await asyncio.sleep(10)
        assert not everyone.done()
        late.plug_in()
        await everyone
        assert late.streaming
        late.unplug()
        await asyncio.sleep(0.1)
        waiting = asyncio.create_task(fleet.ready("late"))
        await asyncio.sleep(1)
        await fleet.stop()
        with pytest.raises(StreamError, match="stopped"):
            await waiting


async def upto_removal(batches):
    async for batch in batches:
        yield batch
        if batch.removed:
            return


async def test_readers_come_and_go_while_consumers_run(module):
    other = NurSimulator(0)
    other.field.add("abcd")
    async with Fleet({"door": module.url}) as fleet:
        presence, changes = Presence(fleet), fleet.health_changes()
        batches = fleet.batches(heartbeat=1)
        await take(presence, 3)
        await fleet.remove("door")
        assert not module.connected and fleet.health() == {}
        assert (await take(changes))[0].error == "removed"
        assert [batch async for batch in upto_removal(batches)][-1].reader == "door"
        assert {type(event) for event in await take(presence, 3)} == {Departed}
        await fleet.add("door", ReaderConfig(other.url, power_dbm=20))
        await fleet.ready("door")
        assert other.power_dbm == 20 and (await take(changes))[0].connected
        (event,) = await take(presence)
        assert isinstance(event, Arrived) and event.epc.hex() == "abcd"
        other.field.clear()
        assert isinstance((await take(presence))[0], Departed)  # so it has the heartbeat
        await fleet.stop()
        assert [event async for event in presence] == []
        assert [health.error async for health in changes][-1] == "stopped"


async def test_a_slow_consumer_can_remove_a_reader_and_gets_all_of_its_reads():
    busy = NurSimulator(100)
    async with Fleet({"busy": busy.url}) as fleet:
        await anext(fleet)
        await asyncio.sleep(2)
        began = now()
        await fleet.remove("busy")
        assert now() - began < 1 and not busy.connected
        await fleet.stop()
        assert 1 + len([tag async for tag in fleet]) == busy.reads_reported > 3000


@pytest.mark.parametrize("steps", range(0, 60, 6))
async def test_a_removal_that_is_cancelled_or_cut_short_still_closes(module, steps):
    async with Fleet({"door": ReaderConfig(module.url, power_dbm=15, restore=True)}) as fleet:
        for _ in range(steps * 3):
            await asyncio.sleep(0)
        removal = asyncio.create_task(fleet.remove("door"))
        await asyncio.sleep(0)
        removal.cancel()
        if steps % 12:
            await until(lambda: not fleet.health())
    assert not module.connected and module.power_dbm == 30


async def test_a_portal_follows_the_trigger_of_a_replaced_reader(module):
    spare = NurSimulator(1)
    async with Fleet({"door": module.url}) as fleet:
        portal = Portal(fleet, outside=[0], inside=[1], trigger_pin=0, trigger_reader="door")
        passage = asyncio.create_task(take(portal))
        await asyncio.sleep(1)
        await fleet.remove("door")
        await fleet.add("door", spare.url)
        for high in (True, False):
            await asyncio.sleep(1)
            spare.set_input(0, high)
        assert (await passage)[0].reader == "door"
        await portal.aclose()


async def test_mistakes_change_nothing(module):
    async with Fleet({"door": module.url}) as fleet:
        with pytest.raises(ValueError, match="name 'door' is taken"):
            await fleet.add("door", "sim://")
        with pytest.raises(ValueError, match="in the fleet already, as 'door'"):
            await fleet.add("desk", fleet["door"])
        with pytest.raises(UrlError):
            await fleet.add("desk", "nothing://")
        with pytest.raises(KeyError):
            await fleet.remove("desk")
        await fleet.stop()
        with pytest.raises(StreamError, match="stopped"):
            await fleet.add("desk", "sim://")
        assert list(fleet.health()) == ["door"]
