"""Presence when interruptions upset the order in which a reader serves its antennas."""

import asyncio

import pytest

from nur_async import NurReader
from nur_async._tasks import cancel_and_wait
from nur_async.services import Departed, Presence
from nur_async.sim import NurSimulator
from tests.drivers.nur.test_firmware_streams import commands, gathered
from tests.support.bench import benches
from tests.support.cases import sampled
from tests.support.clock import take


@pytest.mark.slow_after_first
@benches()
@pytest.mark.parametrize("rounds_apart", [0.7, 5.5, 10.5])
async def test_no_tag_departs_while_commands_upset_slow_antennas(bench, rounds_apart):
    await bench.tags_everywhere(0, 4, round_seconds=0.3)
    await bench.tags(1, antenna=3)
    async with NurReader(bench.url) as reader:
        await reader.set_antennas(range(4))
        async with reader.inventory_stream() as stream:
            events = Presence(stream, depart_after=0.8)
            await take(events)
            busy = asyncio.create_task(commands(reader, 0.3 * rounds_apart))
            assert await gathered(events, 15) == []
            await bench.tags(0)
            assert type((await take(events, within=6))[0]) is Departed
            await cancel_and_wait(busy)


@pytest.mark.parametrize("unplugged", [False, True])
@pytest.mark.parametrize("antenna", sampled(range(4), quick=[0]))
async def test_a_lone_empty_report_of_a_slow_reader_makes_no_tag_depart(antenna, unplugged):
    """The stream hides empty rounds, but not a failed one, or the last before a 20 s restart."""
    sim = NurSimulator(0, interval=8)
    tag = sim.field.add("3034", antenna=antenna)
    async with NurReader(sim.url) as reader, reader.inventory_stream() as stream:
        await reader.set_antennas(range(4))
        events = Presence(stream)
        await take(events, within=20)
        assert await gathered(events, 100) == []
        sim.set_antenna_fault((antenna + 3) % 4, unplugged)
        assert await gathered(events, 100) == []
        sim.field.remove(tag)
        assert type((await take(events, within=40))[0]) is Departed
