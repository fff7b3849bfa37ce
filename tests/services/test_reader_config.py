import pytest

from nur_async import UnsupportedError
from nur_async.nur import PinFunction, Region, RfProfile
from nur_async.services import Fleet, ReaderConfig
from nur_async.services.reader_config import check_reader
from nur_async.sim import MetratecSimulator, NurSimulator
from tests.support.clock import take, until


async def test_every_setting_reaches_a_nur_reader(tmp_path):
    sim = NurSimulator(3)
    config = ReaderConfig(
        sim.url,
        power_dbm=24,
        antenna_power_dbm={1: 27},
        min_rssi=-90,
        target="a",
        setup={"rf_profile": "high_speed", "tx_level": 1},
        inputs=[0],
        outputs=[1],
        record=tmp_path / "door.jsonl",
    )
    async with Fleet({"door": config}) as fleet:
        await take(fleet)
        setup, pins = await fleet["door"].setup.get(), await fleet["door"].gpio.get_config()
    assert (setup.tx_level, setup.antenna_power_ex[:2]) == (6, (-1, 3))
    assert (setup.inventory_rssi_filter, setup.rf_profile) == ((-90, 0), RfProfile.HIGH_SPEED)
    assert (pins[0].function, pins[1].function) == (PinFunction.INPUT, PinFunction.OUTPUT)
    assert (tmp_path / "door.jsonl").stat().st_size


async def test_the_target_decides_which_tags_answer():
    sims = {target: NurSimulator(3) for target in "ab"}
    configs = {name: ReaderConfig(sim.url, session=2, target=name) for name, sim in sims.items()}
    async with Fleet(configs) as fleet:
        assert {read.reader for read in await take(fleet, 3)} == {"a"}
        await until(lambda: sims["b"].streaming)
    assert sims["b"].reads_reported == 0


async def test_setup_is_a_metratec_readers_profile():
    config = ReaderConfig(MetratecSimulator(3).url, "etsi", setup={"rx_gain": -2})
    async with Fleet({"desk": config}) as fleet:
        await take(fleet)
        assert (await fleet["desk"].setup.get_profile()).rx_gain == -2


async def test_another_serial_number_keeps_the_reader_offline():
    async with Fleet({"door": ReaderConfig("sim://", serial="K000")}) as fleet:
        await until(lambda: fleet.health()["door"].error)
        health = fleet.health()["door"]
    assert "K000" in health.error and not health.connected


@pytest.mark.parametrize(
    "wrong",
    [
        {"antenna_power_dbm": [20]},
        {"antenna_power_dbm": {32: 20}},
        {"antenna_power_dbm": {0: "20"}},
        {"min_rssi": 60},
        {"target": "c"},
        {"setup": ["tx_level"]},
        {"setup": {"tx_level": "full"}},
        {"inputs": 1},
        {"outputs": [1], "inputs": [1]},
        {"record": True},
        {"serial": 7},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        check_reader(ReaderConfig("sim://", **wrong), "door")


def test_a_fleet_refuses_at_once_what_the_family_lacks():
    with pytest.raises(UnsupportedError, match="antenna_power_dbm"):
        Fleet({"desk": ReaderConfig("metratec+sim://", antenna_power_dbm={0: 20})})


async def test_a_region_may_be_given_as_the_reader_takes_it(module):
    config = ReaderConfig(module.url, region=Region.NORTH_AMERICA)
    async with Fleet({"door": config}) as fleet:
        await anext(fleet)
        assert await fleet["door"].get_region() is Region.NORTH_AMERICA
