"""Setup, pins, system and radio commands on each generation of module."""

import pytest

from nur_async import NurReader, SetupRejectedError, UnsupportedError
from nur_async.nur import HopTable, PinConfig, PinFunction, Region, TriggerAction
from nur_async.sim import NurSimulator


@pytest.fixture(params=["nur2", "nur3", "l2"])
def module(request):
    return NurSimulator(3, model=request.param, factory=True)


async def test_the_factory_setup_can_be_written_back(nur):
    before = await nur.setup.get()
    values = {name: value for name, value in vars(before).items() if value is not None}
    assert await nur.setup.set(**values) == before


async def test_a_refusal_names_only_the_refused_field(nur):
    with pytest.raises(SetupRejectedError, match="refused tx_level=45;"):
        await nur.setup.set(tx_level=45, inventory_q=3)
    assert (await nur.setup.get()).inventory_q == 3


async def test_a_newer_region(nur):
    assert (await nur.setup.set(region="south_africa")).region is Region.SOUTH_AFRICA


async def test_reset_goes_back_to_the_stored_setup(nur):
    await nur.setup.set(inventory_q=5)
    await nur.system.reset()
    assert (await nur.setup.get()).inventory_q == 0


async def test_one_band_is_tuned_and_channels_are_scanned_whatever_the_capabilities_say(nur):
    (result,) = await nur.rf.tune(2, band=1)
    assert result == (await nur.rf.tune(2))[1]
    assert (result.antenna, result.frequency_khz) == (2, 870_000)
    assert len(await nur.rf.scan_channels()) == 4


async def test_a_bare_module_has_a_title_but_no_network_and_no_sensors(nur):
    await nur.system.set_title("door 4")
    assert await nur.system.get_title() == "door 4"
    for absent in (nur.system.get_network, nur.gpio.get_sensors):
        with pytest.raises(UnsupportedError):
            await absent()


async def test_nur3_has_no_hop_table():
    async with NurReader("sim://?model=nur3") as reader:
        with pytest.raises(UnsupportedError, match="hop_table"):
            await reader.rf.set_hop_table(HopTable((866_000,)))


@pytest.mark.parametrize("action", [TriggerAction.SCAN_SINGLE, TriggerAction.INVENTORY])
async def test_a_trigger_action_that_nur2_ignores_is_unsupported(nur, action):
    pins = {0: PinConfig(PinFunction.OUTPUT), 1: PinConfig(PinFunction.INPUT, action=action)}
    if nur.info.model == "NUR2-1W":
        with pytest.raises(UnsupportedError, match=f"{action.name}; use NOTIFY"):
            await nur.gpio.configure(pins)
        assert not (await nur.gpio.get_config())[0].enabled
    else:
        await nur.gpio.configure(pins)
        assert (await nur.gpio.get_config())[1] == pins[1]


async def test_an_antenna_that_is_not_enabled_is_not_measured_in_anothers_place(nur):
    with pytest.raises(SetupRejectedError, match="antenna 2 is not enabled"):
        await nur.rf.reflected_power(antenna=2)
