"""Several selections and the missing PC word, on every family and through a user's wrapper."""

import dataclasses

import pytest

from nur_async import Bank, Select, TagRead, open_reader
from nur_async.drivers.table import DRIVERS
from nur_async.services import count_tags
from nur_async.services.tags.pc_words import PcWords
from nur_async.services.tags.selections import SelectionStream, inventory_any
from tests.support.rigs import served

EPCS = [bytes.fromhex(epc) for epc in ("AAAA", "AAAB", "BBBB", "CCCC")]
only_nur = pytest.mark.parametrize("family", ["nur"])


@pytest.fixture
async def shelf(sim):
    sim.field.clear()
    for epc in EPCS:
        sim.field.add(epc)
    async with served(sim, "memory") as url, open_reader(url) as reader:
        yield reader


class Wrapper:
    """Has only the options of `Reader`, and notes the selection of each stream."""

    def __init__(self, reader):
        self._reader, self.streams = reader, []

    def __getattr__(self, name):
        return getattr(self._reader, name)

    def inventory_stream(self, *, select=None):
        self.streams.append(select)
        return self._reader.inventory_stream(select=select)


async def streamed(reader, selects, duration=1):
    async with SelectionStream(reader, selects, duration=duration) as stream:
        return sorted({read.epc async for reads in stream for read in reads})


@pytest.mark.parametrize("second", ["epc", "tid"])
async def test_several_selections_mean_any_of_them(shelf, sim, second):
    tags = list(sim.field)
    other = Select("epc", 32, "B") if second == "epc" else Select("tid", 0, tags[2].tid)
    selects = [Select("epc", 32, "AA"), other, Select("epc", 44, "A")]
    found = await inventory_any(shelf, selects, read=("tid", 0, 6))
    assert sorted(read.data for read in found) == sorted(tag.tid for tag in tags[:3])
    assert await streamed(shelf, selects) == EPCS[:3] and not sim.transmitting


async def test_an_inverted_selection_picks_the_other_tags(shelf):
    selects = [Select("epc", 32, "AA", invert=True), Select("epc", 32, "AAAB")]
    assert await streamed(shelf, selects) == EPCS[1:]


async def test_each_selection_gets_a_turn_in_a_short_stream(shelf, sim):
    selects = [Select("tid", 0, tag.tid) for tag in list(sim.field)[:3]]
    wrapper = Wrapper(shelf)
    assert await streamed(wrapper, selects, duration=0.45) == EPCS[:3]
    assert wrapper.streams == selects


async def test_a_count_does_not_restart_the_stream_for_selections_by_epc(shelf, monkeypatch):
    starts, start = [], shelf.inventory_stream
    monkeypatch.setattr(shelf, "inventory_stream", lambda **o: starts.append(o) or start(**o))
    count = await count_tags(shelf, 2, select=[Select("epc", 32, "B"), Select("epc", 32, "C")])
    assert [tag.epc for tag in count.tags] == EPCS[2:] and len(starts) == 1


@pytest.mark.parametrize("masks", [[f"C{digit}" for digit in "0123456789C"], ["C", "D" * 64]])
@only_nur
async def test_a_count_takes_more_and_longer_selections_than_a_reader_combines(shelf, masks):
    count = await count_tags(shelf, 1, select=[Select("epc", 32, mask) for mask in masks])
    assert [tag.epc for tag in count.tags] == EPCS[3:]


@only_nur
async def test_iso_tags_are_found_whatever_session_the_reader_is_in(shelf, sim, monkeypatch):
    driver = DRIVERS["nur"]
    abilities = dataclasses.replace(driver.abilities, reports_pc=False)
    monkeypatch.setitem(DRIVERS, "nur", dataclasses.replace(driver, abilities=abilities))
    tag = sim.field.add("3034257BF7194E4000001A85")
    tag.memory[Bank.EPC][2:4] = b"\x31\xae"
    await shelf.setup.set(inventory_session=2)
    await shelf.inventory()
    pc_words = PcWords()
    await pc_words.find_iso_tags(shelf)
    assert pc_words.decode(TagRead(tag.epc)) is None


@pytest.mark.parametrize("family", ["metratec"])
async def test_a_pc_word_that_could_not_be_read_is_unknown(shelf):
    pc_words = PcWords()
    reads = await shelf.inventory(read=await pc_words.prepare(shelf, None))
    filled = pc_words.fill_in([reads[0], TagRead(EPCS[1])])
    assert filled[0].pc >> 11 == 1 and filled[0].data is None and filled[1].pc is None
