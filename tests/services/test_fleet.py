import asyncio

import pytest

from nur_async import NurReader, UnsupportedError, UrlError
from nur_async.services import Arrived, Fleet, Moved, Presence, ReaderConfig
from nur_async.sim import MetratecSimulator, NurSimulator
from tests.support.clock import take, until

pytestmark = pytest.mark.usefixtures("no_task_is_left")


async def names(fleet, count=200):
    return {tag.reader for tag in await take(fleet, count)}


async def test_both_families_as_one_labelled_stream_with_nothing_lost():
    sims = NurSimulator(2), MetratecSimulator(2), NurSimulator(2)
    readers = {
        "a": sims[0].url,
        "b": ReaderConfig(sims[1].url, region="etsi", power_dbm=20),
        "c": ReaderConfig(NurReader(sims[2].url), antennas=[1]),
    }
    async with Fleet(readers) as fleet:
        await asyncio.sleep(5)
        assert await fleet["b"].get_power() == 20
        await fleet.stop()
        tags = [tag async for tag in fleet]
        assert [tag async for tag in fleet] == []
    assert [sum(tag.reader == name for tag in tags) for name in readers] == [
        s.reads_reported for s in sims
    ]
    assert {tag.antenna for tag in tags if tag.reader == "c"} == {1}
    assert not any(sim.transmitting or sim.connected for sim in sims)


@pytest.mark.slow
async def test_a_reader_that_is_down_holds_up_no_other_and_is_retried():
    good, late, mute = (NurSimulator(1) for _ in range(3))
    late.unplug()
    mute.hang()
    async with Fleet({"good": good.url, "late": late.url, "mute": mute.url}) as fleet:
        assert (await take(fleet, within=0.1))[0].reader == "good"
        assert await names(fleet) == {"good"}
        health = fleet.health()
        assert [h.connected for h in health.values()] == [True, False, False]
        assert "unplugged" in health["late"].error and "no answer" in health["mute"].error
        assert health["good"].last_read_at and health["good"].stats.reads >= 200
        late.plug_in()
        good.unplug()
        await take(fleet, 20)
        assert await names(fleet) == {"late"}
        assert [h.connected for h in fleet.health().values()] == [False, True, False]


async def test_health_changes_and_a_setting_that_the_reader_refuses(module):
    async with Fleet(
        {"a": module.url, "b": ReaderConfig("sim://?model=l2", power_dbm=30)}
    ) as fleet:
        changes = fleet.health_changes()
        await until(lambda: fleet.health()["a"].connected and fleet.health()["b"].error)
        up, refused = await take(changes, 2)
        assert up.info.model == "NUR2-1W" and "8 to 27 dBm" in refused.error
        module.unplug()
        assert not (await take(changes))[0].connected
    assert [health.error async for health in changes] == ["stopped"] * 2


def test_mistakes_show_before_anything_is_opened():
    with pytest.raises(UrlError):
        Fleet({"a": "nowhere"})
    with pytest.raises(UnsupportedError, match="session"):
        Fleet({"a": ReaderConfig("metratec+sim://", session=1)})
    with pytest.raises(ValueError, match="at least one"):
        Fleet({})


async def test_a_tag_is_followed_from_door_to_door():
    one, two = NurSimulator(1), MetratecSimulator(0)
    async with Fleet({"one": one.url, "two": f"{two.url}?region=etsi"}) as fleet:
        events = Presence(fleet)
        assert isinstance((await take(events))[0], Arrived)
        tag = two.field.add(one.field.remove(one.field[0]))
        (moved,) = await take(events)
        assert (type(moved), moved.from_reader, moved.reader) == (Moved, "one", "two")
        one.field.add(two.field.remove(tag))
        await take(events)
        one.field.clear()
        assert (await take(events, within=5))[0].reader == "one"


@pytest.mark.slow
async def test_a_fleet_that_falls_behind_says_so_evenly_and_recovers(caplog):
    def behind():
        return [health.behind_seconds for health in fleet.health().values()]

    async with Fleet({f"r{n}": "sim://?tags=40" for n in range(4)}) as fleet:
        batches, taken = fleet.batches(), []
        for _ in range(200):
            taken += [batch.reader for batch in await take(batches)]
            await asyncio.sleep(0.05)
        assert min(behind()) > 5 and max(behind()) - min(behind()) < 1
        assert max(map(taken.count, set(taken))) <= 55
        assert caplog.text.count("s behind on") == 1
        async with asyncio.timeout(5):
            while max(behind()) >= 1:
                await anext(batches)


@pytest.mark.slow
async def test_a_large_fleets_consumer_takes_a_batch_from_each_reader_in_one_turn():
    loop, turns = asyncio.get_running_loop(), []
    async with Fleet({f"r{n}": "sim://?tags=20" for n in range(60)}) as fleet:
        batches = fleet.batches()
        await take(batches, 240)
        await asyncio.sleep(0.2)
        await anext(batches)
        loop.call_soon(turns.append, "another task")
        for _ in range(60):
            loop._clock.now += 0.0005
            await anext(batches)
        assert not turns


async def test_reads_that_wait_through_a_pause_keep_ageing():
    async with Fleet({"door": "sim://?tags=40"}) as fleet:
        await take(fleet.batches())
        await asyncio.sleep(2)
        await fleet.pause()
        await asyncio.sleep(3)
        assert fleet.health()["door"].behind_seconds > 4
