"""A low `timeout` does not cut off a reader that is still looking for a tag."""

import pytest

from nur_async import (
    AccessDeniedError,
    Bank,
    LockArea,
    NoTagError,
    NurReader,
)
from nur_async.sim import NurSimulator

EPC = "3034257BF7194E4000001A85"
SHORT_WAITS = {"timeout": 0.2, "keepalive": 0.3}  # as docs/how-to/testing.md advises


@pytest.mark.parametrize("model", ["nur2", "nur3", "l2"])
async def test_short_waits_outlast_the_search_for_a_tag(model):
    sim = NurSimulator(0, model=model)
    async with NurReader(sim.url, **SHORT_WAITS) as reader:
        assert await reader.scan_single() is None
        with pytest.raises(NoTagError):
            await reader.read(Bank.TID, 0, 2, tag=EPC)
        await reader.setup.set(lock_timeout_ms=2000)
        with pytest.raises(NoTagError):
            await reader.lock(LockArea.USER, tag=EPC, password=1)
        sim.field.add(EPC, kill_password=7)
        with pytest.raises(AccessDeniedError):
            await reader.kill(tag=EPC, password=8)
        assert (reader.stats.timeouts, reader.stats.reconnects) == (0, 0)
