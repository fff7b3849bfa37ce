"""The reader judges a value, yet one that its manual rules out is still a `ValueError`."""

import pytest

from nur_async import Bank, CommandError, NurReader, SetupRejectedError
from nur_async.nur import Region
from nur_async.sim import NurSimulator


@pytest.mark.parametrize(
    "change",
    [
        {"inventory_q": 16},
        {"inventory_session": 4},
        {"inventory_rounds": 11},
        {"link_frequency_hz": 1},
        {"scan_single_timeout_ms": 10_000},
        {"read_timeout_ms": 3000},
        {"antenna_mask": 0},
        {"antenna_power": [100]},
        {"region": 99},
    ],
    ids=lambda change: next(iter(change)),
)
async def test_a_setting_outside_the_manuals_range(change):
    sim = NurSimulator(0, model="l2")
    async with NurReader(sim.url) as reader:
        with pytest.raises(ValueError) as caught:
            await reader.setup.set(**change)
    assert isinstance(caught.value, SetupRejectedError) and caught.value.fields == tuple(change)


async def test_a_sound_setting_that_this_model_lacks_is_no_bad_argument(nur):
    with pytest.raises(SetupRejectedError) as caught:
        await nur.setup.set(region=Region.JAPAN_250_MW, scan_single_timeout_ms=3000)
    assert not isinstance(caught.value, ValueError)


async def test_too_many_words_to_read_along(nur):
    with pytest.raises(ValueError) as caught:
        await nur.inventory(read=(Bank.USER, 0, 33))
    assert isinstance(caught.value, CommandError)


def test_the_command_line_calls_it_a_bad_argument(cli):
    assert cli("setup", "set", "sim://", "inventory_session=4").status == 2
    assert cli("inventory", "sim://", "--read", "user:0:33").status == 2
