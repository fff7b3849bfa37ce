"""What applications' own tests do with a simulator, and so must go on working."""

import copy

import pytest

from nur_async import (
    CommandError,
    NurReader,
    open_reader,
)
from nur_async.sim import Faults, NurSimulator, TagField
from tests.support.clock import take

EPC = "3034257BF7194E4000001A85"
SHORT_WAITS = {"timeout": 0.2, "keepalive": 0.3}  # as docs/how-to/testing.md advises
models = pytest.mark.parametrize("model", ["nur2", "nur3", "l2"])


@models
@pytest.mark.parametrize("options", [{}, {"target": "a"}])
async def test_a_long_interval_slows_streams_only(model, options):
    sim = NurSimulator(4, model=model, interval=60)
    async with NurReader(sim.url, **SHORT_WAITS) as reader:
        assert len(await reader.inventory(**options)) == 4


@models
async def test_a_stream_reads_each_of_the_tags_that_share_an_epc(model):
    sim = NurSimulator(0, model=model)
    tids = {sim.field.add(EPC, antenna=antenna).tid for antenna in (0, 0, 1, 1, 1)}
    async with NurReader(sim.url) as reader, reader.inventory_stream(read=("tid", 0, 6)) as stream:
        assert {read.data for read in await take(stream, 6)} == tids


def test_a_tid_does_not_depend_on_the_tests_that_ran_before():
    def tids():
        field = TagField()
        return [field.remove(field.add(EPC)).tid.hex().upper() for _ in range(3)]

    assert tids() == tids() and len(set(tids())) == 3
    assert tids()[0] == "E280110520004E8A6C534393"


def test_a_twin_of_a_generated_tag_has_a_tid_of_its_own():
    field = TagField(1)
    assert field.add(field[0].epc).tid != field[0].tid


def test_a_copied_field_has_noise_of_its_own():
    fields = [field := TagField(1), copy.deepcopy(field)]
    assert len({each.noise() for each in fields}) == 1


async def test_the_faults_can_be_replaced(sim):
    async with open_reader(sim.url) as reader:
        sim.faults = Faults(seed=3)
        sim.faults.refuse(5 if sim.family == "nur" else "NOR")
        with pytest.raises(CommandError):
            await reader.get_power()
        sim.faults.inject("drop")
        await reader.get_power()
        assert reader.stats.timeouts == 1
