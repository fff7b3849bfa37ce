import asyncio

import pytest

from nur_async import ConnectError, ConnectionLost, Listener
from nur_async.sim import NurSimulator, dial
from tests.support.clock import take, until
from tests.support.rigs import open_descriptors

pytestmark = [pytest.mark.io, pytest.mark.usefixtures("no_task_is_left")]


async def test_readers_dial_in_and_a_silent_caller_holds_none_up():
    sims, silent, before = (
        [NurSimulator(seed=n) for n in (1, 2)],
        NurSimulator(),
        open_descriptors(),
    )
    silent.hang()
    async with Listener("127.0.0.1", 0) as listener:
        for sim in (silent, *sims):
            await dial(sim, "127.0.0.1", listener.port)
        readers = await take(listener, 2, within=4)
        assert {reader.info.serial for reader in readers} == {sim.serial for sim in sims}
        for reader in readers:
            await take(reader.inventory_stream())
        await until(lambda: not silent.connected)
    await until(lambda: not any(sim.connected or sim.streaming for sim in sims))
    await until(lambda: open_descriptors() == before)
    assert [reader async for reader in listener] == []


async def test_a_reboot_is_outlasted_and_a_new_call_is_a_new_reader(module):
    async with Listener("127.0.0.1", 0) as listener:
        await dial(module, "127.0.0.1", listener.port)
        async with await anext(listener) as first, first.inventory_stream() as stream:
            module.reboot()
            await take(stream, 9)
            module.disconnect()
            with pytest.raises(ConnectionLost):
                await take(stream, 999)
        await dial(module, "127.0.0.1", listener.port)
        second = await anext(listener)
        assert second is not first and await second.inventory()
        await second.close()
        await asyncio.sleep(0.1)


async def test_the_address_must_be_named_and_free():
    with pytest.raises(ValueError, match="host must name"):
        Listener("", 4333)
    async with Listener("127.0.0.1", 0) as listener:
        with pytest.raises(ConnectError, match="cannot listen"):
            await Listener("127.0.0.1", listener.port).__aenter__()
