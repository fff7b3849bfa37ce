"""What a model's firmware cannot do: long masks, and the known faults of older versions."""

from dataclasses import replace

import pytest

from nur_async import (
    ANY_TAG,
    Filter,
    FilterAction,
    NurReader,
    ReaderWarning,
    Select,
    UnsupportedError,
    open_reader,
)
from nur_async.nur import Version
from nur_async.services import checkup
from nur_async.sim import MetratecSimulator, NurSimulator
from nur_async.sim.nur.models import MODELS
from tests.support.clock import take

EVERY_READER = pytest.mark.parametrize("model", ["nur2", "nur3", "l2"])


@EVERY_READER
@pytest.mark.parametrize("size", [30, 32, 40, 62])
async def test_a_read_of_a_long_epc_names_its_tag_among_look_alikes(model, size):
    sim = NurSimulator(0, model=model)
    for last in range(3):
        sim.field.add(b"\xaa" * (size - 1) + bytes([last]), user=bytes([0, last]))
    async with NurReader(sim.url) as reader:
        reads = await reader.inventory()
        assert len(reads) == 3
        for read in reads:
            assert await reader.read("user", 0, 1, tag=read) == b"\0" + read.epc[-1:]
            assert await reader.read("user", 0, 1, tag=read.epc) == b"\0" + read.epc[-1:]


@pytest.mark.parametrize("model", ["nur2", "nur3"])
async def test_a_mask_that_is_too_long_is_called_so(model):
    async with NurReader(f"sim://?model={model}") as reader:
        with pytest.raises(ValueError, match=r"mask of 320 bits, but .* takes 256 at most"):
            await reader.read("user", 0, 1, tag=Select("epc", 32, bytes(40)))


@pytest.mark.parametrize("sim", [NurSimulator, MetratecSimulator])
async def test_a_read_of_an_empty_epc_names_no_other_tag(sim):
    sim = sim(3)
    blank = sim.field.add(b"")
    async with open_reader(sim.url, region="etsi") as reader:
        (read,) = [read for read in await reader.inventory() if not read.epc]
        await reader.write_epc("AABBCCDD", tag=read)
        assert [tag for tag in sim.field if tag.epc == b"\xaa\xbb\xcc\xdd"] == [blank]
        with pytest.raises(ValueError, match="named by a read of it") as refusal:
            await reader.read("tid", 0, 1, tag=b"")
        assert "ANY_TAG" not in str(refusal.value)


@pytest.fixture
def older(monkeypatch):
    def make(model, *version):
        monkeypatch.setitem(MODELS, model, replace(MODELS[model], firmware=Version(*version)))
        return NurSimulator(1, model=model)

    return make


TWO_MASKS = [
    Filter(Select("epc", 32, "30")),
    Filter(Select("epc", 32, "31"), FilterAction.SET_KEEP),
]


@pytest.mark.parametrize(
    ("model", "before", "fixed", "call"),
    [
        ("nur3", (17, 1, "C"), (17, 1, "D"), lambda r: r.rf.reflected_power()),
        ("nur3", (9, 9, "Z"), (18, 0, "A"), lambda r: r.raw(0x60)),
        ("nur3", (15, 3, "B"), (15, 4, "A"), lambda r: r.inventory(filters=TWO_MASKS)),
        ("nur3", (15, 3, "B"), (15, 4, "A"), lambda r: take(r.inventory_stream(filters=TWO_MASKS))),
        (
            "nur2",
            (7, 9, "A"),
            (7, 10, "A"),
            lambda r: r.tags.block_write(3, 0, "0000", tag=ANY_TAG),
        ),
        ("nur3", (15, 4, "B"), (15, 4, "C"), lambda r: r.tags.read_all("tid", tag=ANY_TAG)),
        ("nur2", (7, 7, "A"), (7, 8, "A"), lambda r: r.tags.get_permalock(tag=ANY_TAG)),
    ],
)
async def test_what_older_firmware_spoils_is_refused_until_it_is_fixed(
    older, model, before, fixed, call
):
    async with NurReader(older(model, *before).url) as reader:
        with pytest.raises(UnsupportedError, match="update it with `nur firmware`"):
            await call(reader)
    async with NurReader(older(model, *fixed).url) as reader:
        await call(reader)


async def test_a_fault_that_cannot_be_refused_is_warned_of(older):
    reader = NurReader(older("nur3", 15, 3, "A").url)
    warnings = reader.notifications(ReaderWarning)
    async with reader:
        assert "XPC" in (await take(warnings))[0].message


async def test_the_check_lists_them_and_measures_no_reflection(older):
    sim = older("nur3", 15, 4, "B")
    result = await checkup(sim.url, duration=0.5)
    listed = [one.message for one in result.findings if one.subject == "firmware"]
    assert len(listed) == 2 and "17.1-D" in listed[0] and "15.4-C" in listed[1]
    assert not [request for request in sim.requests if request[0] in (0x60, 0x67)]


def test_nur_antennas_refuses_to_stop_the_hopping(cli, older):
    sim = older("nur3", 17, 0, "A")
    assert cli("antennas", sim.url).status == 1
    assert not [request for request in sim.requests if request[0] in (0x60, 0x67)]


async def test_tracing_a_long_epc_names_the_remedy():
    sim = NurSimulator(0)
    tag = sim.field.add(b"\xaa" * 32)
    async with NurReader(sim.url) as reader:
        with pytest.raises(ValueError, match="traced by its TID"):
            await reader.tags.trace(tag.epc)
        assert (await reader.tags.trace(await reader.single_out(tag.epc))).epc == tag.epc
