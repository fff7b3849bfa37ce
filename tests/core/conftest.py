import pytest

from tests.core.toy import Toy
from tests.core.toy_steps import GREETING


@pytest.fixture
async def toy(no_task_is_left):
    toy = Toy()
    await toy.open()
    assert toy.took() == f"connect {GREETING}" and toy.is_same
    toy.heard = toy.events.subscribe((), 100)
    yield toy
    toy.plan.clear()
    await toy.runner.close()
