import pytest

from nur_async import MetratecAtReader
from tests.support.rigs import ScriptedAt


@pytest.fixture
def sim(request):
    return ScriptedAt(0, **getattr(request, "param", {}))


@pytest.fixture
async def at(sim, no_task_is_left):
    async with MetratecAtReader(sim.url) as reader:
        sim.requests.clear()
        yield reader
