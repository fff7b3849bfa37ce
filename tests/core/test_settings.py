"""Settings are kept as desired, and worked out anew for whichever reader answers."""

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


def put_in_place(reader, old, new):
    vars(reader._link.address.endpoint).update(vars(MemoryEndpoint(new)))
    old.unplug()
    new.plug_in()


async def swap(reader, old, new):
    """Another reader answers at the same URL."""
    reconnects = reader.stats.reconnects
    put_in_place(reader, old, new)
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


async def test_a_weaker_spare_runs_at_its_maximum_and_the_setting_outlasts_it():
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


async def test_a_spare_that_is_refused_is_named_in_a_warning_and_in_health(sim, place):
    spare = type(sim)(1, seed=7)
    async with Fleet({"door": ReaderConfig(place, serial=sim.serial)}) as fleet:
        await take(fleet)
        warnings = fleet["door"].notifications(ReaderWarning)
        put_in_place(fleet["door"], sim, spare)
        await asyncio.sleep(20)
        health = fleet.health()["door"]
        assert not health.connected and spare.serial in health.error and sim.serial in health.error
        assert await messages(warnings, 1) == health.error
        await swap(fleet["door"], spare, sim)
        await until(lambda: fleet.health()["door"].error is None, within=1)


async def test_refused_powers_of_several_antennas_are_mended_one_by_one():
    old, spare = NurSimulator(1), NurSimulator(1, model="l2", seed=1)
    async with NurReader(old.url) as reader:
        await reader.set_power(5, antenna=0)
        await reader.set_power(5, antenna=1)
        await swap(reader, old, spare)
        with pytest.raises(ValueError):
            await reader.set_power(6, antenna=0)
        await reader.set_power(15, antenna=0)
        with pytest.raises(SetupRejectedError, match="5 was asked for on antenna 1"):
            await reader.inventory()
        await reader.set_power(16, antenna=1)
        assert await reader.inventory() and not reader.unmet_settings
        assert (await reader.setup.get()).antenna_power[:2] == (27 - 15, 27 - 16)


@pytest.mark.parametrize(("old", "slot"), [({"firmware": "2.1"}, 1), ({"model": "deskid"}, 0)])
async def test_a_power_for_all_profiles_replaces_a_refused_one_for_a_slot(old, slot):
    old, spare = MetratecSimulator(1, **old), MetratecSimulator(1, seed=1)
    async with MetratecReader(old.url, region="etsi") as reader:
        await reader.setup.set_profile(slot, power_dbm=15 if slot else 5)
        await swap(reader, old, spare)
        assert reader.unmet_settings
        await reader.set_power(14)
        assert await reader.inventory() and not reader.unmet_settings


@pytest.mark.parametrize(
    "line", ["INV", "inv ssl", "RDT TID 0 2", "WDT USR 0 1234", "SRI ON", "SRI  TIM 10", "RRP"]
)
async def test_no_metratec_instruction_gets_past_a_refused_power(line):
    old, spare = MetratecSimulator(1, model="deskid"), MetratecSimulator(1, seed=1)
    async with MetratecReader(old.url, region="etsi") as reader:
        await reader.set_power(5)
        await swap(reader, old, spare)
        for call in (lambda: reader.raw(line), reader.rf.reflected_power_dbm):
            with pytest.raises(SetupRejectedError, match="radio stays off"):
                await call()
        assert await reader.raw("SRI OFF") == ["OK!"] and await reader.raw("REV")
        assert not spare.transmitting and not spare.reads_reported


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("config", "remedy"),
    [
        ({"power_dbm": 5}, lambda reader: reader.set_power(20)),
        ({"antenna_power_dbm": {0: 5}}, lambda reader: reader.set_power(20, antenna=0)),
        ({"region": 25}, lambda reader: reader.set_region("eu")),
        ({"setup": {"region": 25}}, lambda reader: reader.set_region("eu")),
        # The power is not even tried while an earlier setting is refused.
        ({"power_dbm": 10, "inputs": [7]}, lambda reader: reader.set_power(10)),
    ],
)
async def test_a_fleets_reader_never_transmits_without_its_configured_limits(config, remedy):
    sim = NurSimulator(1, model="l2")
    async with Fleet({"door": ReaderConfig(NurReader(sim.url), **config)}) as fleet:
        await asyncio.sleep(7)
        with pytest.raises(SetupRejectedError, match="radio stays off"):
            await fleet["door"].inventory()
        assert not sim.reads_reported
        await remedy(fleet["door"])
        await asyncio.sleep(6)
        assert await fleet["door"].inventory()


async def test_a_remedy_that_comes_during_a_retry_is_not_lost():
    sim = NurSimulator(2, antenna_ports=2)
    async with Fleet({"door": ReaderConfig(sim.url, antennas=[0, 3], power_dbm=20)}) as fleet:
        await asyncio.sleep(5)
        await fleet["door"].set_antennas([0, 1])
        await take(fleet, within=1)
        assert sim.power_dbm == 20
