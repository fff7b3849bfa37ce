import asyncio

import pytest

from nur_async.services import ListRow
from nur_async.services.commissioning.read_rate import ReadRate
from nur_async.services.tags.faults import FaultLog
from tests.services.test_comparing import passage

A, B, C = b"\xaa\xaa", b"\xbb\xbb", b"\xcc\xcc"


def test_with_a_trigger_each_passage_counts_even_if_it_read_nothing():
    rate = ReadRate([ListRow(2, A), ListRow(3, B)], has_trigger=True)
    shares = list(rate.update([passage(A, B), passage(A, C), passage(), *passage(A).crossings]))
    assert [(one.share, one.strays) for one in shares] == [(1, 0), (0.5, 1), (0, 0)]
    assert [(item.epc, count) for item, count in rate.misses.most_common()] == [(B, 2), (A, 1)]
    assert (rate.passages, rate.complete, list(rate.finish())) == (3, 1, [])


@pytest.mark.parametrize("lasts", [False, True])
async def test_an_outage_and_a_fault_that_is_over_are_problems_of_a_door(nur, module, lasts):
    faults = FaultLog(nur)
    async with nur.inventory_stream():
        await asyncio.sleep(1)
        assert faults.problems() == []
        for on in (True, False):
            module.set_antenna_fault(2, on)
            await asyncio.sleep(5)
        module.unplug() if lasts else module.disconnect()
        await asyncio.sleep(5)
        antenna, outage = faults.problems()
    assert "antenna 2 is bad" in antenna and "was away" in outage
