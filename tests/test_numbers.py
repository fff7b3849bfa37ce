"""NumPy's numbers work wherever Python's do, and a huge number gets a short error."""

import json

import numpy as np
import pytest

from nur_async import ANY_TAG, NurReader, Select, open_reader
from nur_async.services import Fleet, MqttConfig, PresenceConfig, ReaderConfig
from nur_async.services.plain import plain
from tests.support.clock import take


@pytest.mark.parametrize("url", ["sim://?tags=1", "metratec+sim://?tags=1&region=etsi"])
@pytest.mark.parametrize("whole", [np.int64, np.uint8])
async def test_a_reader_takes_numpy_numbers(url, whole):
    async with open_reader(url, timeout=np.float32(3)) as reader:
        await reader.set_power(whole(20))
        assert await reader.get_power() == 20
        await reader.set_power(np.float32(21.5))
        assert await reader.get_power() == 21
        await reader.set_antennas(np.arange(2, dtype=whole))
        select = Select("epc", whole(32), "30", bits=whole(8))
        assert len(await reader.inventory(q=whole(3), select=select)) == 1
        await reader.write("user", whole(1), "ABCD", tag=ANY_TAG, password=whole(0))
        assert await reader.read("user", whole(1), whole(1), tag=ANY_TAG) == b"\xab\xcd"
        assert await reader.gpio.get(whole(0)) is False


async def test_setup_fields_take_them():
    async with NurReader("sim://") as reader:
        values = await reader.setup.set(tx_level=np.int8(3), antenna_power=np.array([2, -1]))
        assert (values.tx_level, values.antenna_power[:2]) == (3, (2, -1))
        await reader.set_power(10, antenna=np.int64(1))
        assert (await reader.setup.get()).antenna_power[1] == 20


async def test_a_configuration_keeps_plain_numbers():
    config = ReaderConfig(
        "sim://",
        power_dbm=np.int64(25),
        antennas=np.array([0, 1]),
        antenna_power_dbm={np.int64(1): np.float32(22)},
    )
    assert json.loads(json.dumps(plain(config)))["antenna_power_dbm"] == {"1": 22}
    async with Fleet({"door": config}) as fleet:
        await take(fleet)
        assert await fleet["door"].get_antennas() == (0, 1)


async def test_a_numpy_switch_is_still_no_number(nur):
    with pytest.raises(ValueError, match="dbm"):
        await nur.set_power(np.True_)


@pytest.mark.parametrize("digits", [400, 5000])
@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("timeout", lambda huge: NurReader("sim://", timeout=huge)),
        ("q", lambda huge: ReaderConfig("sim://", q=huge)),
        ("power_dbm", lambda huge: ReaderConfig("sim://", power_dbm=-huge)),
        ("depart_after", lambda huge: PresenceConfig(depart_after=huge)),
        ("flush_timeout", lambda huge: MqttConfig("mqtt://127.0.0.1", flush_timeout=huge)),
    ],
)
def test_a_huge_number_is_named_briefly(name, make, digits):
    with pytest.raises(ValueError, match=f"^{name} must .{{,80}} about {digits} digits$"):
        make(10**digits)
