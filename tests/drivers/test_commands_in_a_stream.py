"""Regular commands must leave every antenna of a stream its turn, on each family."""

import asyncio

import pytest

from nur_async import open_reader
from nur_async._tasks import cancel_and_wait
from tests.support.cases import sampled
from tests.support.rigs import SIMULATORS


@pytest.mark.parametrize("every", sampled([0, 0.37, 0.8], quick=[0.37]))
@pytest.mark.parametrize("antennas", [1, 4])
async def test_no_antenna_is_starved(family, antennas, every):
    sim, heard = SIMULATORS[family](0, interval=0.5), []
    for antenna in range(antennas):
        sim.field.add(bytes([0x30, antenna]), antenna=antenna)

    async def command():
        while True:
            await asyncio.sleep(every or 0.005)
            await reader.set_power(20)

    async def listen():
        async for tag in stream:
            heard.append(tag.epc[1])

    async with open_reader(sim.url) as reader:
        await reader.set_region("etsi")
        await reader.set_antennas(range(antennas))
        async with reader.inventory_stream() as stream:
            tasks = [asyncio.create_task(work()) for work in (command, listen)]
            await asyncio.sleep(10)
            await cancel_and_wait(*tasks)
    assert min(map(heard.count, range(antennas))) >= 2
