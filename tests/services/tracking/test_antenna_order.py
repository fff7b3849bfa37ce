"""Presence when interruptions upset the order in which a reader serves its antennas."""

import asyncio

import pytest

from nur_async import NurReader
from nur_async._tasks import cancel_and_wait
from nur_async.services import Departed, Presence
from tests.drivers.nur.test_firmware_streams import commands, gathered
from tests.support.bench import benches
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
