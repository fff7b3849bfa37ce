import asyncio

import pytest

from nur_async import Bank, ConnectionLost, Select, open_reader
from nur_async.services import GtinTotal, ListRow, count_tags, encode_epc
from tests.support.clock import now
from tests.support.rigs import served

SHIRT, SHOE = "80614141123458", "00614141123452"


def sgtin(gtin, serial, **options):
    return encode_epc(f"(01){gtin}(21){serial}", prefix_length=7, **options)


@pytest.fixture
async def shelf(sim):
    sim.field.clear()
    for epc in (sgtin(SHIRT, 1), sgtin(SHIRT, 2, scheme="sgtin+"), sgtin(SHOE, 1), "AAAA"):
        sim.field.add(epc)
    async with served(sim, "memory") as url, open_reader(url) as reader:
        yield reader


async def test_a_count_has_a_row_for_each_tag_and_a_total_for_each_gtin(shelf, sim):
    began, grew = now(), []
    count = await count_tags(shelf, 1, progress=grew.append)
    assert 0.99 < now() - began < 1.5 and not sim.streaming
    assert [tag.epc for tag in count.tags] == sorted(tag.epc for tag in sim.field)
    assert all(tag.reads > 1 and tag.peak_rssi < 0 and tag.status is None for tag in count.tags)
    assert count.totals == [GtinTotal(SHOE, 1), GtinTotal(SHIRT, 2), GtinTotal(None, 1)]
    assert grew[-1] == 4


async def test_a_list_is_matched_by_what_tags_identify(shelf):
    expected = [
        ListRow(2, sgtin(SHIRT, 1, filter=2) + bytes(4)),
        ListRow(3, gtin=SHIRT, serial="2"),
        ListRow(4, gtin=SHIRT, serial="3"),
        ListRow(5, b"\xaa\xaa"),
    ]
    count = await count_tags(shelf, 0.2, expected=expected)
    assert {tag.row: tag.status for tag in count.tags} == {
        2: "found",
        3: "found",
        4: "missing",
        5: "found",
        None: "unexpected",
    }
    assert count.totals[1] == GtinTotal(SHIRT, 2, expected=3, found=2, missing=1, unexpected=0)


async def test_quantities_are_compared_by_gtin(shelf):
    expected = [ListRow(2, gtin=SHIRT), ListRow(3, gtin=SHOE, quantity=2), ListRow(4, gtin=SHOE)]
    assert (await count_tags(shelf, 0.2, expected=expected)).totals[:2] == [
        GtinTotal(SHOE, 1, expected=3, found=1, missing=2, unexpected=0),
        GtinTotal(SHIRT, 2, expected=1, found=1, missing=0, unexpected=1),
    ]


async def test_a_tag_with_the_iso_toggle_counts_for_no_gtin(shelf, sim):
    sim.field.find(sgtin(SHOE, 1)).memory[Bank.EPC][2:4] = b"\x31\xae"
    assert (await count_tags(shelf, 0.2)).totals == [GtinTotal(SHIRT, 2), GtinTotal(None, 2)]


async def test_tids_tell_apart_tags_that_share_an_epc(shelf, sim):
    sim.field.add("AAAA")
    sim.field.add("AAAA")
    count = await count_tags(shelf, 0.2, by_tid=True)
    assert {(t.epc, t.tid) for t in count.tags} == {(t.epc, t.tid) for t in sim.field}


async def test_tids_of_every_length_tell_tags_apart(shelf, sim, caplog):
    for tid in ("E200600301020304", "E28011058000" + "00" * 10 + "0001"):
        sim.field.add("AAAA", tid=tid)
        sim.field.add("AAAA", tid=tid[:-1] + "9")
    count = await count_tags(shelf, 0.2, by_tid=True)
    assert [(t.epc, t.tid) for t in count.tags] == sorted((t.epc, t.tid) for t in sim.field)
    assert not caplog.text
    sim.field.add("AAAA", tid="E2001050")
    count = await count_tags(shelf, 0.2, by_tid=True)
    assert len(count.tags) == 9 and [tag.tid for tag in count.tags].count(None) == 1
    assert "for 1 of the tags" in caplog.text


async def test_a_reader_that_cannot_count_by_tid_is_warned_of(caplog):
    async with open_reader("sim://?model=nur05&tags=3") as reader:
        await count_tags(reader, 0.2, by_tid=True)
    assert "for 3 of the tags" in caplog.text


@pytest.mark.parametrize("by_tid", [False, True])
async def test_several_selections_mean_any_of_them(shelf, by_tid):
    select = [Select(Bank.EPC, 32, "AA"), Select(Bank.EPC, 32, "F7")]
    count = await count_tags(shelf, 1, select=select, by_tid=by_tid)
    assert [tag.epc[0] for tag in count.tags] == [0xAA, 0xF7]


async def test_a_count_can_end_early(shelf):
    asyncio.get_running_loop().call_later(0.3, (stop := asyncio.Event()).set)
    began = now()
    assert len((await count_tags(shelf, 600, stop=stop)).tags) == 4
    assert now() - began < 1


async def test_a_reader_that_went_away_gives_no_list_of_missing_tags(shelf, sim):
    asyncio.get_running_loop().call_later(0.01, sim.unplug)
    with pytest.raises(ConnectionLost):
        await count_tags(shelf, 1)


async def test_a_reader_that_fell_silent_gives_no_list_of_missing_tags(shelf, sim):
    asyncio.get_running_loop().call_later(0.3, sim.hang)
    with pytest.raises(ConnectionLost):
        await count_tags(shelf, 2)


async def test_a_count_says_how_long_the_reader_was_away(shelf, sim):
    asyncio.get_running_loop().call_later(1, sim.unplug)
    asyncio.get_running_loop().call_later(3, sim.plug_in)
    assert 2 <= (await count_tags(shelf, 10)).blind_seconds < 6
    assert (await count_tags(shelf, 1, expected=[])).blind_seconds == 0
