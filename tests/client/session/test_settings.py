"""Settings are wishes, worked out anew for whichever reader answers."""

import asyncio

import pytest

from nur_async import (
    ANY_TAG,
    Bank,
    ConnectError,
    MetratecReader,
    NurReader,
    ReaderWarning,
    SetupRejectedError,
    open_reader,
)
from nur_async.nur import Region
from nur_async.services import Fleet, ReaderConfig
from nur_async.sim import MetratecSimulator, NurSimulator
from nur_async.sim.memory import MemoryEndpoint
from tests.support.clock import take, until


async def swap(reader, old, new):
    """Another reader answers at the same URL."""
    reconnects, endpoint = reader.stats.reconnects, reader._link.address.endpoint
    vars(endpoint).update(vars(MemoryEndpoint(new)))
    old.unplug()
    await until(lambda: reader.stats.reconnects > reconnects)


async def messages(warnings, count):
    return " ".join(warning.message for warning in await take(warnings, count, within=1))


@pytest.mark.parametrize(
    "ask",
    [
        lambda reader: reader.set_power(25.5),
        lambda reader: reader.setup.set(tx_level=2),
        lambda reader: reader.set_power(25, antenna=0),
        lambda reader: reader.setup.set(antenna_power=(2, 5)),
    ],
)
async def test_a_stronger_spare_transmits_at_the_power_that_was_asked_for(ask):
    weak, strong = NurSimulator(1, model="l2"), NurSimulator(1, seed=1)
    async with NurReader(weak.url) as reader:
        await ask(reader)
        await swap(reader, weak, strong)
        setup = await reader.setup.get()
        assert max(setup.antenna_power[0], setup.tx_level) == 30 - 25
        assert not reader.unmet_settings


async def test_a_weaker_spare_runs_at_its_maximum_and_the_wish_outlasts_it():
    strong, weak, last = NurSimulator(1), NurSimulator(1, model="l2"), NurSimulator(1)
    async with NurReader(strong.url) as reader, reader.inventory_stream():
        await reader.set_power(29)
        warnings = reader.notifications(ReaderWarning)
        await swap(reader, strong, weak)
        assert "from 29 dBm to 27 dBm, which is its maximum" in await messages(warnings, 2)
        await until(lambda: weak.streaming, within=1)
        await swap(reader, weak, last)
        assert last.power_dbm == 29 and not reader.unmet_settings


@pytest.mark.parametrize("what", ["power", "region"])
async def test_a_refused_power_or_region_keeps_the_radio_off_until_another_is_set(what):
    old, spare = NurSimulator(1), NurSimulator(1, model="l2", seed=1)
    async with NurReader(old.url) as reader, reader.inventory_stream() as stream:
        await (reader.set_power(5) if what == "power" else reader.set_region(25))
        warnings = reader.notifications(ReaderWarning)
        await swap(reader, old, spare)
        assert "the radio stays off" in await messages(warnings, 2)
        for call in (reader.inventory, lambda: reader.read(Bank.TID, 0, 1, tag=ANY_TAG)):
            with pytest.raises(SetupRejectedError, match=what):
                await call()
        await asyncio.sleep(30)
        assert not spare.reads_reported and list(reader.unmet_settings) == [what]
        assert reader.connected and reader.stats.reconnects == 1
        await (reader.set_power(10) if what == "power" else reader.set_region("eu"))
        await anext(read async for read in stream if read.epc == spare.field[0].epc)
        assert not reader.unmet_settings


async def test_the_same_on_metratec():
    old = MetratecSimulator(1, model="deskid")
    spare, last = MetratecSimulator(1, seed=1), MetratecSimulator(1, model="deskid")
    async with MetratecReader(old.url, region="etsi") as reader, reader.inventory_stream():
        await reader.set_power(5)
        await swap(reader, old, spare)
        await asyncio.sleep(10)
        with pytest.raises(SetupRejectedError, match="radio stays off"):
            await reader.inventory()
        assert not spare.reads_reported and not spare.transmitting
        await reader.set_power(25)
        await until(lambda: spare.reads_reported, within=1)
        await swap(reader, spare, last)
        assert last.power_dbm == 17 and "25 dBm to 17" in reader.unmet_settings["power"]


async def test_a_two_port_spare_is_named_in_health_and_can_be_set_up_anew():
    old, spare = NurSimulator(4), NurSimulator(2, antenna_ports=2, seed=1)
    async with Fleet({"door": ReaderConfig(old.url, antennas=[0, 3])}) as fleet:
        await take(fleet)
        await swap(fleet["door"], old, spare)
        await asyncio.sleep(10)
        health = fleet.health()["door"]
        assert health.connected and health.stats.reconnects == 1
        assert "no antenna 3" in health.error and spare.reads_reported
        await fleet["door"].set_antennas([1])
        await until(lambda: fleet.health()["door"].error is None, within=1)


@pytest.mark.parametrize(
    ("config", "remedy"),
    [
        ({"antennas": [0, 3]}, lambda reader: reader.set_antennas([0])),
        ({"power_dbm": 35}, lambda reader: reader.set_power(20)),
    ],
)
async def test_a_configuration_that_is_refused_at_once_can_be_mended_too(config, remedy):
    sim = NurSimulator(2, antenna_ports=2)
    async with Fleet({"door": ReaderConfig(sim.url, **config)}) as fleet:
        await asyncio.sleep(12)
        health = fleet.health()["door"]
        assert not health.connected and not sim.reads_reported
        assert "antenna 3" in health.error or "1 to 30 dBm" in health.error
        await remedy(fleet["door"])
        await take(fleet, within=1)


@pytest.mark.parametrize("model", ["nur2", "l2", "nur05"])
@pytest.mark.parametrize(
    "reset",
    [
        lambda system: system.reset(),
        lambda system: system.factory_reset(),
        lambda system: system.restart(keep_settings=False),
    ],
)
async def test_the_urls_region_outlasts_a_reset(model, reset):
    async with NurReader(f"sim://?model={model}&region=fcc") as reader:
        await reader.set_region("china")
        await reader.set_power(20)
        await reset(reader.system)
        assert await reader.get_region() is Region.FCC and await reader.get_power() > 20


async def test_a_region_in_the_url_that_is_refused_fails_the_open():
    with pytest.raises(ConnectError, match="refused region=EU_UPPER_BAND"):
        await NurReader("sim://?region=24").open()


async def test_passwords_last_only_until_close():
    sim = MetratecSimulator(1)
    async with MetratecReader(sim.url, region="etsi") as reader:
        await reader.setup.set_access_password(0xDEADC0DE)
        await reader.setup.set_kill_password(0xDEADC0DE)
    sim.requests.clear()
    async with reader:
        assert not [line for line in sim.requests if b"DEADC0DE" in line]


async def test_another_serial_number_is_named_with_the_old_one(sim, place):
    spare = type(sim)(1, seed=7)
    async with open_reader(place) as reader:
        warnings = reader.notifications(ReaderWarning)
        await swap(reader, sim, spare)
        told = await messages(warnings, 1)
        assert told.index(spare.serial) < told.index(sim.serial)
        assert reader.info.serial == spare.serial


@pytest.mark.parametrize("in_url", [False, True])
@pytest.mark.slow
async def test_a_pinned_serial_number_refuses_every_other(sim, in_url):
    def pinned(serial):
        if in_url:
            return open_reader(f"{sim.url}?serial={serial}")
        return open_reader(sim.url, serial=serial)

    with pytest.raises(ConnectError, match=f"{sim.serial}, but serial number X1"):
        await pinned("X1").open()
    spare = type(sim)(1, seed=7)
    async with pinned(sim.serial) as reader:
        usual = spare.power_dbm
        await reader.set_power(15)
        with pytest.raises(AssertionError):
            await swap(reader, sim, spare)
        assert (reader.info.serial, spare.power_dbm) == (sim.serial, usual)
