"""Every spelling of a setting is the same setting, on every kind of reader in a fleet."""

import asyncio

import pytest

from nur_async import (
    ConnectionLost,
    MetratecReader,
    NurReader,
    Reader,
    SetupRejectedError,
    UnsupportedError,
    UrlError,
    open_reader,
)
from nur_async.nur import PinFunction
from nur_async.services import Fleet, ReaderConfig
from nur_async.sim import MetratecSimulator, NurSimulator
from tests.support.clock import take, until


class Wrapper:
    """An application's own class around a reader. It passes on the public names only."""

    def __init__(self, reader):
        self.inner, self.powers = reader, []

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    async def __aenter__(self):
        await self.inner.open()
        return self

    async def __aexit__(self, *exc_info):
        await self.inner.close()

    async def set_power(self, dbm):
        self.powers.append(dbm)
        await self.inner.set_power(dbm)


class StandIn(Wrapper):
    """It has no reader of ours behind its methods and streams."""

    def inventory_stream(self, **options):
        return object()

    def notifications(self, *kinds):
        return self.inner.notifications(*kinds)

    async def get_power(self):
        return await self.inner.get_power()


WAYS = {"url": str, "reader": open_reader, "wrapper": lambda url: Wrapper(open_reader(url))}
every_way = pytest.mark.parametrize("given", WAYS.values(), ids=WAYS)


@every_way
@pytest.mark.parametrize(
    ("config", "remedy"),
    [
        ({"setup": {"tx_level": 35}}, lambda reader: reader.set_power(10)),
        ({"setup": {"tx_level": 35}}, lambda reader: reader.setup.set(tx_level=20)),
        ({"power_dbm": 0}, lambda reader: reader.setup.set(tx_level=20)),
        ({"setup": {"antenna_power": [35]}}, lambda reader: reader.setup.set(antenna_power=[20])),
        (
            {"setup": {"antenna_power_ex": [35]}},
            lambda reader: reader.setup.set(antenna_power=[20]),
        ),
    ],
)
async def test_a_refused_power_blocks_the_radio_however_it_is_spelt(given, config, remedy):
    sim = NurSimulator(1)
    async with Fleet({"door": ReaderConfig(given(sim.url), **config)}) as fleet:
        for _ in range(2):
            await asyncio.sleep(1)
            with pytest.raises(SetupRejectedError, match="radio stays off"):
                await fleet["door"].inventory()
            sim.reboot()
        await asyncio.sleep(1)
        assert not sim.reads_reported and "setting" in [c.kind for c in fleet["door"].conditions]
        await remedy(fleet["door"])
        await take(fleet, within=1)
        setup = await fleet["door"].setup.get()
        assert 20 in (setup.tx_level, setup.antenna_power[0])
        assert fleet.health()["door"].error is None


async def test_a_refused_metratec_power_in_setup_blocks_the_radio_too():
    sim = MetratecSimulator(1, model="deskid")
    async with Fleet({"desk": ReaderConfig(sim.url, "etsi", setup={"power_dbm": 27})}) as fleet:
        await asyncio.sleep(1)
        with pytest.raises(SetupRejectedError, match="radio stays off"):
            await fleet["desk"].inventory()
        await fleet["desk"].set_power(10)
        await take(fleet, within=1)


@every_way
async def test_a_command_cannot_transmit_before_the_configured_power_is_set(given):
    sim = NurSimulator(1)
    sim.field[0].min_power_dbm = 20
    async with Fleet({"door": ReaderConfig(given(sim.url), power_dbm=10, inputs=[0])}) as fleet:
        await asyncio.sleep(0)
        assert await fleet["door"].inventory() == []


@every_way
@pytest.mark.parametrize(
    "config",
    [
        {"setup": {"tx_level": 20}},
        {"setup": {"antenna_power": [20, 20]}},
        {"setup": {"antenna_mask": 4}},
        {"setup": {"antenna_mask_ex": 12, "selected_antenna": 3}},
        {"setup": {"selected_antenna": 0}},
        {"power_dbm": 10, "antennas": [2]},
    ],
    ids=str,
)
async def test_restore_puts_back_power_and_antennas_however_they_are_spelt(given, config):
    sim = NurSimulator(4)
    async with NurReader(sim.url) as reader:
        await reader.setup.set(tx_level=3, antenna_power=[-1, 2], antenna_mask=3)
        await reader.setup.set(selected_antenna=1)
        before = await reader.setup.get()
    async with Fleet({"door": ReaderConfig(given(sim.url), restore=True, **config)}) as fleet:
        await until(lambda: fleet.health()["door"].connected)
        assert await fleet["door"].setup.get() != before
    async with NurReader(sim.url) as reader:
        assert await reader.setup.get() == before


async def test_restore_puts_back_a_metratec_power_from_setup():
    sim = MetratecSimulator(1)
    before = sim.power_dbm
    config = ReaderConfig(sim.url, "etsi", setup={"power_dbm": 13}, restore=True)
    async with Fleet({"desk": config}) as fleet:
        await until(lambda: fleet.health()["desk"].connected)
        assert sim.power_dbm == 13 != before
    assert sim.power_dbm == before


async def test_a_wrapper_gets_every_setting_and_has_its_say_in_the_power():
    wrapper = Wrapper(NurReader("sim://"))
    config = ReaderConfig(wrapper, power_dbm=24, min_rssi=-90, setup={"inventory_q": 3}, inputs=[1])
    async with Fleet({"door": config}) as fleet:
        await take(fleet)
        setup, pins = await wrapper.setup.get(), await wrapper.gpio.get_config()
    assert (setup.inventory_rssi_filter, setup.inventory_q, wrapper.powers) == ((-90, 0), 3, [24])
    assert pins[1].function is PinFunction.INPUT and pins[1].enabled


@pytest.mark.parametrize(
    "option",
    [{"min_rssi": -60}, {"setup": {"tx_level": 3}}, {"inputs": [0]}, {"restore": True}],
    ids=str,
)
def test_what_a_stand_in_cannot_have_is_refused_at_once(option):
    with pytest.raises(UnsupportedError, match=f"^door: .* have no {next(iter(option))}"):
        Fleet({"door": ReaderConfig(StandIn(NurReader("sim://")), **option)})


@pytest.mark.parametrize(
    ("config", "kind"),
    [
        (ReaderConfig("metratec+sim://", session=1), UnsupportedError),
        (ReaderConfig("metratec+sim://", min_rssi=-60), UnsupportedError),
        (ReaderConfig("metratec+sim://", antennas=["AUX1"]), ValueError),
        (ReaderConfig("metratec+sim://", inputs=[3]), ValueError),
        (ReaderConfig("sim://", setup={"rx_gain": 1}), ValueError),
        ("ftp://desk", UrlError),
    ],
)
def test_a_mixed_fleet_names_the_reader_that_lacks_an_option(config, kind):
    with pytest.raises(kind, match=r"^desk: "):
        Fleet({"door": "sim://", "desk": config})


async def test_a_power_set_since_outlasts_a_restart_of_the_member():
    sim = NurSimulator(1)
    reader = NurReader(sim.url, reconnect=False)
    async with Fleet({"door": ReaderConfig(reader, power_dbm=25)}) as fleet:
        await take(fleet)
        await reader.set_power(15)
        sim.reboot()
        await asyncio.sleep(5)
        assert fleet.health()["door"].connected and sim.power_dbm == 15


async def test_the_families_take_the_same_keywords():
    async with MetratecReader("sim://", region="etsi") as reader:
        with pytest.raises(UnsupportedError, match="one power for all its antennas"):
            await reader.set_power(20, antenna=0)
    async with NurReader("sim://") as reader:
        await reader.set_region("fcc", ignore_antenna=True)
        assert (await reader.get_region()).name == "NORTH_AMERICA"


@pytest.mark.parametrize("url", ["sim://", "metratec+sim://"])
def test_a_reader_that_is_not_open_is_a_reader(url):
    assert isinstance(open_reader(url), Reader) and not isinstance(url, Reader)


class Late(Wrapper):
    """It makes a new reader each time it is entered."""

    async def __aenter__(self):
        self.inner = open_reader(self.inner.url)
        return await super().__aenter__()


class Demanding(Wrapper):
    def inventory_stream(self, *, q, **options):
        return self.inner.inventory_stream(q=q, **options)


class Opaque(Demanding, StandIn):
    """Nothing that it hands out unasked leads to the reader inside."""


@pytest.mark.parametrize("wrapper", [Late, Demanding, Opaque])
async def test_no_wrapper_transmits_after_a_refused_power(wrapper):
    sim = NurSimulator(1)
    reader = wrapper(open_reader(sim.url))
    async with Fleet({"door": ReaderConfig(reader, power_dbm=35)}) as fleet:
        await until(lambda: "not 35" in (fleet.health()["door"].error or ""))
        with pytest.raises((SetupRejectedError, ConnectionLost)):
            await reader.inventory()


@pytest.mark.parametrize("names", [(0, 1), ("AUX1", "AUX2")])
async def test_mending_one_antennas_power_keeps_the_others(names):
    sim, powers = NurSimulator(1), dict(zip(names, (5, 35), strict=True))
    async with Fleet({"door": ReaderConfig(sim.url, antenna_power_dbm=powers)}) as fleet:
        await until(lambda: "not 35" in (fleet.health()["door"].error or ""))
        reader = fleet["door"]
        await reader.set_power(20, antenna=3)
        with pytest.raises(SetupRejectedError):
            await reader.inventory()
        await reader.set_power(10, antenna=1)
        await take(fleet)
        assert (await reader.setup.get()).antenna_power_ex[:4] == (25, 20, -1, 10)


@pytest.mark.parametrize("make", [NurSimulator, MetratecSimulator])
async def test_a_mended_power_outlasts_a_reopening(make):
    sim = make(1)
    reader = open_reader(sim.url, reconnect=False, region="etsi")
    config = ReaderConfig(reader, power_dbm=35, restore=True, overflow="drop_oldest")
    async with Fleet({"door": config}) as fleet:
        await until(lambda: "not 35" in (fleet.health()["door"].error or ""))
        await reader.set_power(15)
        await until(lambda: fleet.health()["door"].connected)
        sim.disconnect()
        await until(lambda: not fleet.health()["door"].connected)
        await until(lambda: fleet.health()["door"].connected, within=60)
        assert sim.power_dbm == 15


async def test_a_refusal_does_not_hide_a_lost_link():
    sim = NurSimulator(1)
    async with Fleet({"door": ReaderConfig(sim.url, power_dbm=35)}) as fleet:
        await until(lambda: "not 35" in (fleet.health()["door"].error or ""))
        sim.unplug()
        await until(lambda: "link is lost" in fleet.health()["door"].error, within=30)
        sim.plug_in()
        await until(lambda: fleet.health()["door"].error.startswith("dbm must"), within=60)


@pytest.mark.parametrize("key", ["inputs", "outputs"])
async def test_a_pin_that_the_reader_lacks_is_named(key):
    async with Fleet({"door": ReaderConfig("sim://", **{key: [7]})}) as fleet:
        await until(lambda: fleet.health()["door"].error)
        assert fleet.health()["door"].error == "NUR2-1W has no pin 7"
