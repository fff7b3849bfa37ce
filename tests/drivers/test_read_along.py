"""What inventory + read brings: passwords that stay masked, and TIDs that name their tags."""

import logging

import pytest

from nur_async import Filter, InventoryRead, NoTagError, Select, UnsupportedError, open_reader


@pytest.mark.parametrize("data_only", [False, True])
async def test_the_reserved_bank_is_read_but_never_shown(sim, place, tmp_path, caplog, data_only):
    sim.field.clear()
    sim.field.add("AAAA", kill_password=0x0BADF00D)
    caplog.set_level(logging.DEBUG, "nur_async")
    along = InventoryRead("reserved", 0, 2, data_only)
    async with open_reader(place, record=tmp_path / "capture") as reader:
        reads = await reader.inventory(read=along)
        async with reader.inventory_stream(read=along) as stream:
            reads += [await anext(stream), await anext(stream)]
    assert [read.data.hex() for read in reads] == ["0badf00d"] * 3
    assert "0BADF00D" not in f"{reads}{caplog.text}{(tmp_path / 'capture').read_text()}".upper()


async def test_a_read_with_a_tid_never_reaches_a_twin(sim, place):
    async with open_reader(place) as reader:
        read = (await reader.inventory(read=("tid", 0, 6)))[0]
        sim.field.remove(read.epc)
        sim.field.add(read.epc)
        with pytest.raises(NoTagError):
            await reader.write("user", 0, "1111", tag=read)


async def test_an_inventory_refuses_an_address_that_would_be_cut_short(nur):
    for options in ({"select": Select("user", 2**32, "AA")}, {"read": ("user", 2**16, 1)}):
        with pytest.raises(UnsupportedError, match="address"):
            await nur.inventory(**options)


async def test_a_filter_with_an_empty_mask_matches_every_tag(nur):
    assert len(await nur.inventory(filters=[Filter(Select("user", 0xE0, b""))])) == 3
