"""The tests' event loops keep the checks of asyncio's debug mode."""

import asyncio

import pytest


async def test_a_call_from_another_thread_is_refused():
    loop = asyncio.get_running_loop()
    with pytest.raises(RuntimeError, match="Non-thread-safe"):
        await asyncio.to_thread(loop.call_soon, print)


async def test_a_coroutine_function_is_refused_as_a_callback():
    with pytest.raises(TypeError, match="coroutines cannot be used"):
        asyncio.get_running_loop().call_soon(asyncio.sleep, 0)
