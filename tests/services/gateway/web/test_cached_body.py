import asyncio

import pytest

from nur_async.services.gateway.web.server import _CachedBody
from tests.support.clock import now


async def test_clients_with_different_filters_still_take_a_tenth_of_the_time():
    began = []

    async def make(wanted):
        began.append(now())
        await asyncio.sleep(0.1)
        return wanted.encode()

    shared = _CachedBody(make)
    assert await asyncio.gather(*map(shared.get, "aabc")) == [b"a", b"a", b"b", b"c"]
    assert [at - began[0] for at in began] == pytest.approx([0, 1, 2], abs=0.01)
