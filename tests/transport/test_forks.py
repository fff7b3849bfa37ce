"""A forked child, such as a worker of a process pool, holds none of its parent's connections."""

import asyncio
import contextlib
import os
import signal
import warnings

import pytest

from nur_async import Listener, NurReader
from nur_async.services.tags.encode_log import EncodeLog
from nur_async.sim import NurSimulator, dial, serve_pty, serve_tcp
from tests.support.clock import until

pytestmark = [pytest.mark.real_time, pytest.mark.skipif(os.name == "nt", reason="it forks")]


@contextlib.contextmanager
def idle_child():
    ready, told = os.pipe()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        os.write(told, b".")
        signal.pause()
        os._exit(0)
    try:
        os.read(ready, 1)
        yield
    finally:
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        os.close(ready), os.close(told)


async def test_a_serial_port_opens_again():
    async with serve_pty(NurSimulator(1)) as url, NurReader(url) as reader:
        with idle_child():
            await reader.ping()
            await reader.close()
            await reader.open()
            assert await reader.inventory()


async def test_a_reader_sees_its_tcp_connection_end():
    sim = NurSimulator(1)
    async with serve_tcp(sim) as url, NurReader(url) as reader:
        with idle_child():
            await reader.close()
            await until(lambda: not sim.connected, within=2)


async def test_a_listener_frees_its_port_and_its_callers():
    sim = NurSimulator(1)
    async with contextlib.AsyncExitStack() as later:
        async with Listener("127.0.0.1", 0) as listener:
            await dial(sim, "127.0.0.1", listener.port)
            await asyncio.wait_for(anext(listener), 5)
            later.enter_context(idle_child())
        await until(lambda: not sim.connected, within=2)
        async with Listener("127.0.0.1", listener.port) as again:
            assert again.port == listener.port


async def test_an_encode_log_is_free_for_the_next_job(tmp_path):
    with contextlib.ExitStack() as later:
        with EncodeLog(tmp_path / "job.log"):
            later.enter_context(idle_child())
        with EncodeLog(tmp_path / "job.log") as log:
            assert not log.tids
