"""The simulator has the habits that the guide and the SDKs describe."""

import pytest

from nur_async import CommandError, HardwareError, MetratecReader, UnsupportedError
from nur_async.sim import MetratecSimulator


@pytest.fixture
def device():
    simulator = MetratecSimulator(0)
    simulator.field.add("AAAA")
    return simulator


@pytest.fixture
async def metratec(device):
    async with MetratecReader(device.url, region="etsi") as reader:
        yield reader


async def counts(reader, *lines):
    """How many tags each tag command among the lines found."""
    answers = [(await reader.raw(line))[-1] for line in lines]
    return [int(answer[4:]) for answer in answers if answer.startswith("IVF")]


async def test_the_mini_has_no_rssi_and_no_multiplexer():
    async with MetratecReader("sim://?model=dwarfg2-mini&region=etsi&tags=2") as reader:
        assert reader.info.model == "DwarfG2_Mini"
        assert [read.rssi for read in await reader.inventory()] == [None, None]
        with pytest.raises(UnsupportedError):
            await reader.set_antennas([1])


async def test_the_multiplexer_moves_on_with_each_tag_command(metratec):
    found = await counts(metratec, "SAP ARP ON", "SAP AUT 4 0", "INV", *["RDT TID 0 1"] * 3)
    assert found == [1, 0, 0, 0] and await metratec.raw("RAP") == ["AUT 3 4 ARP"]


@pytest.mark.parametrize(
    ("lines", "found"),
    [
        ("INV ONT/INV ONT", [1, 0]),
        ("INV/INV ONT/INV", [1, 0, 1]),
        ("INV ONT/SRI OFF/INV ONT", [1, 1]),
        ("SRI SPM ON/INV ONT/INV ONT", [1, 1]),
        ("SAP AUT 2 0/INV ONT/INV ONT/INV ONT", [1, 0, 1]),
    ],
)
async def test_a_tag_is_new_again_once_it_has_lost_power(metratec, lines, found):
    assert await counts(metratec, *lines.split("/")) == found


async def test_a_tag_that_left_the_field_is_new_again(metratec, device):
    assert await counts(metratec, "INV ONT") == [1]
    tag = device.field.remove("AAAA")
    assert await counts(metratec, "INV ONT") == [0]
    device.field.add(tag)
    assert await counts(metratec, "INV ONT") == [1]


async def test_a_new_epc_has_a_wrong_crc_until_the_field_is_cut(metratec):
    await metratec.raw("WDT EPC 2 BBBB")  # which leaves the field on behind the driver's back
    assert (await metratec.raw("INV"))[0] == "CER"
    await metratec.raw("SRI OFF")
    assert (await metratec.raw("INV"))[0] == "BBBB"


@pytest.mark.parametrize("line", ["CFG RXG 1 0", "CFG PWR 15 ALL", "CFG SPE 0", "CFG PRP 0"])
async def test_firmware_3_refuses_a_slot(metratec, line):
    before = await metratec.setup.get_profile()
    with pytest.raises(CommandError, match="UPA"):
        await metratec.raw(line)
    assert await metratec.setup.get_profile() == before


@pytest.mark.parametrize("firmware", ["2.1", "3.15"])
async def test_a_pulsar_checks_its_antenna(firmware):
    device = MetratecSimulator(1, firmware=firmware)
    device.antenna_connected = False
    async with MetratecReader(device.url, region="etsi") as reader:
        assert await reader.rf.reflected_power_dbm() > 10
        with pytest.raises(HardwareError):
            await reader.inventory()
        await reader.set_region("etsi", ignore_antenna=True)
        assert await reader.inventory()
