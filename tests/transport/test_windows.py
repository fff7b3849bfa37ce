"""A Windows CPython under Wine, with a COM port that is linked to a pty.

NUR_WINDOWS_PYTHON names its python.exe, and WINEPREFIX a prefix that Wine has set up.
"""

import asyncio
import contextlib
import json
import os
import textwrap
from pathlib import Path

import pytest

from nur_async.sim import NurSimulator, serve_pty
from tests.support.clock import until

PYTHON, PREFIX = os.environ.get("NUR_WINDOWS_PYTHON"), os.environ.get("WINEPREFIX")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.real_time,
    pytest.mark.skipif(
        not (PYTHON and PREFIX) or os.name == "nt",
        reason="set NUR_WINDOWS_PYTHON and WINEPREFIX to run these under Wine",
    ),
]
STOP_ALL = b"\x0e"
PRELUDE = """
import asyncio, json, sys, threading, serial, nur_async
from nur_async import blocking
PORT = sys.argv[1]
def tell(value):
    print("told", json.dumps(value), flush=True)
"""


@contextlib.asynccontextmanager
async def on_windows(simulator, program):
    """Runs `program`, and gives a function that waits for the next thing that it tells."""
    link = Path(PREFIX, "dosdevices", f"com{200 + os.getpid() % 50}")
    environment = {
        **os.environ,
        "WINEDEBUG": "-all",
        "PYTHONPATH": f"Z:{Path(__file__).parents[2]}",
    }

    async def told():
        other = b""
        async with asyncio.timeout(60):
            while not (line := await process.stdout.readline()).startswith(b"told "):
                assert line, other.decode(errors="replace")
                other += line
        return json.loads(line[5:])

    async with serve_pty(simulator) as path:
        link.symlink_to(path)
        process = await asyncio.create_subprocess_exec(
            *["wine", PYTHON, "-c", PRELUDE + textwrap.dedent(program), link.name.upper()],
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.STDOUT,
            env=environment,
        )
        try:
            yield told
        finally:
            link.unlink()
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.communicate()


async def test_an_idle_port_is_not_polled_and_has_a_large_buffer(module):
    program = """
        calls = {"ClearCommError": [], "SetupComm": []}
        for name, seen in calls.items():
            real = getattr(serial.win32, name)
            setattr(serial.win32, name, lambda *a, real=real, seen=seen: seen.append(a) or real(*a))
        with blocking.open_reader(PORT, keepalive=60):
            calls["ClearCommError"].clear()
            threading.Event().wait(1)
            tell([len(calls["ClearCommError"]), calls["SetupComm"][-1][1]])
    """
    async with on_windows(module, program) as told:
        looks, buffer = await told()
    assert looks <= 2 and buffer >= 4 * 15_000


async def test_a_full_field_arrives_whole():
    program = """
        with blocking.open_reader(PORT) as reader:
            reads = reader.inventory_stream().take(3000, timeout=30)
            tell([len({read.epc for read in reads}), reader.stats.discarded_bytes])
    """
    async with on_windows(NurSimulator(500), program) as told:
        assert await told() == [500, 0]


async def test_the_last_stop_is_written_when_the_loop_is_torn_down(module):
    program = """
        async def main():
            global stream
            await (reader := nur_async.open_reader(PORT)).open()
            stream = await reader.inventory_stream().__aenter__()
            await anext(stream)
        asyncio.run(main())
        tell("ended")
    """
    async with on_windows(module, program) as told:
        await told()
        await until(lambda: module.requests[-1] == STOP_ALL, within=10)


async def test_closing_leaves_no_thread_and_the_port_opens_again(module):
    program = """
        for _ in range(2):
            with blocking.open_reader(PORT) as reader:
                tell(len(reader.inventory()))
        tell([t.name for t in threading.enumerate() if t.name.endswith((" read", " write"))])
    """
    async with on_windows(module, program) as told:
        assert [await told() for _ in range(3)] == [3, 3, []]


async def test_a_reader_comes_back_after_an_unplug(module):
    program = """
        with blocking.open_reader(PORT, keepalive=0.5) as reader:
            events = reader.notifications(nur_async.ConnectionEvent)
            tell("open")
            for event in events:
                tell(type(event).__name__)
    """
    async with on_windows(module, program) as told:
        await told()
        module.unplug()
        assert await told() == "Disconnected"
        module.plug_in()
        assert await told() == "Connected"
