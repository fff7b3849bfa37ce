"""Settings on each model: simulated, and on its firmware if NUR_FIRMWARE is set."""

from dataclasses import fields
from itertools import permutations

import pytest

from nur_async import NurReader, ReaderWarning, SetupRejectedError
from nur_async.nur import DiagnosticsFlag, HopTable, Region
from tests.support.bench import benches
from tests.support.clock import take, until


@pytest.fixture
async def reader(bench):
    async with NurReader(bench.url) as reader:
        yield reader


async def after_reboot(bench, reader):
    reconnects = reader.stats.reconnects
    await bench.reboot()
    await until(lambda: reader.stats.reconnects > reconnects, within=10)


@benches()
async def test_the_whole_setup_can_be_written_back_and_is_restored(bench, reader):
    before = await reader.setup.get()
    values = {f.name: v for f in fields(before) if (v := getattr(before, f.name)) is not None}
    assert await reader.setup.set(**values) == before
    await after_reboot(bench, reader)
    assert (await reader.setup.get(), reader.unmet_settings) == (before, {})


@benches()
async def test_only_the_refused_field_is_named_and_the_other_is_kept(bench, reader):
    with pytest.raises(SetupRejectedError, match="refused tx_level=40;") as caught:
        await reader.setup.set(tx_level=40, inventory_q=5)
    assert caught.value.fields == ("tx_level",)
    await after_reboot(bench, reader)
    assert (await reader.setup.get()).inventory_q == 5


@benches("nur2", "l2")
@pytest.mark.parametrize("region_first", [True, False])
async def test_a_regions_power_limit_is_reported_and_lifted(bench, reader, region_first):
    region, limit = {"nur2": (Region.INDONESIA, 26), "l2": (Region.JAPAN_250_MW, 24)}[bench.model]
    warnings = reader.notifications(ReaderWarning)
    steps = [lambda: reader.set_region(region), lambda: reader.set_power(27)]
    for step in steps if region_first else reversed(steps):
        await step()
    assert f"from 27 dBm to {limit} dBm" in (await take(warnings))[0].message
    assert await reader.get_power() == limit and list(reader.unmet_settings) == ["power"]
    await reader.set_region(Region.EU)
    assert await reader.get_power() == 27 and not reader.unmet_settings


@benches()
async def test_antennas_that_the_reader_lacks_are_reported(bench, reader):
    await reader.set_antennas([1, 2])
    for antennas in ([0, 5], [6]):
        with pytest.raises(SetupRejectedError):
            await reader.set_antennas(antennas)
        assert await reader.get_antennas() == (1, 2)
    warnings = reader.notifications(ReaderWarning)
    assert (await reader.setup.set(antenna_mask_ex=0b100001)).antenna_mask_ex == 1
    assert "no antenna 5" in (await take(warnings))[0].message


@benches("l2")
async def test_a_region_that_turns_into_another_is_refused(bench, reader):
    await reader.set_region(Region.NORTH_AMERICA)
    with pytest.raises(SetupRejectedError, match="went to EU instead"):
        await reader.set_region(Region.CUSTOM)
    assert await reader.get_region() is Region.NORTH_AMERICA


@benches()
async def test_a_power_holds_for_each_antenna_that_has_none_of_its_own(bench, reader):
    highest = reader.info.max_power_dbm
    await reader.setup.set(antenna_power=(0, 15))
    await reader.setup.store()
    await reader.system.restart(keep_settings=False)
    await reader.set_power(25, antenna=2)
    await reader.set_power(20)
    for _ in range(2):
        assert (await reader.setup.get()).antenna_power == (-1, 15, highest - 25, -1)
        await after_reboot(bench, reader)


@benches()
async def test_what_lives_in_flash_is_not_sent_again(bench, reader):
    if bench.model == "l2":
        await reader.rf.set_hop_table(HopTable((866_300, 866_900)))
    else:
        await reader.system.configure_diagnostics(DiagnosticsFlag.ERROR_LOG, 30)
    sent, transmit = [], type(reader._link.protocol).transmit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            type(reader._link.protocol),
            "transmit",
            lambda self, request: sent.append(request.command.name) or transmit(self, request),
        )
        await after_reboot(bench, reader)
    assert "ping" in sent and not {"set_hop_table", "set_diagnostics_config"} & set(sent)


@benches("l2")
@pytest.mark.parametrize(("region", "khz"), [(7, 256), (8, 256), (11, 256), (9, 640)])
async def test_some_regions_slow_l2s_link_in_either_order(bench, reader, region, khz):
    for first, second in permutations([{"region": region}, {"link_frequency_hz": 640_000}]):
        await reader.setup.set(region=1, link_frequency_hz=256_000)
        await reader.setup.set(**first)
        await reader.setup.set(**second)
        assert (await reader.setup.get()).link_frequency_hz == 1000 * khz


@benches()
async def test_the_narrow_antenna_powers_reset_the_further_ones(bench, reader):
    await reader.setup.set(antenna_power_ex=(-1,) * 5 + (4,) + (-1,) * 26)
    await reader.setup.set(antenna_power=(1, 2, 3, 4))
    levels = (await reader.setup.get()).antenna_power_ex
    assert levels[:6] == (1, 2, 3, 4, -1, -1)
