"""The live table: its keys, its size and its ending."""

import asyncio
import contextlib
import os
import signal
import time
from types import SimpleNamespace

import pytest

from nur_async import ReaderInfo, TagRead
from nur_async.cli import tag_table
from nur_async.cli.keys import key_names
from nur_async.cli.tag_table import TagTable
from nur_async.sim import NurSimulator, serve_tcp
from tests.cli.test_processes import nur_process
from tests.support.clock import until
from tests.support.rigs import needs_posix


@pytest.fixture
def table(monkeypatch):
    monkeypatch.setattr(tag_table, "console", lambda: SimpleNamespace(width=80))
    table = TagTable(SimpleNamespace(info=ReaderInfo("nur", "N"), connected=True))
    later = time.time() + 3600  # so that none goes stale
    table.add(TagRead(bytes([0, n]), -80 + n, 0, received_at=later) for n in range(30))
    return table


@pytest.mark.parametrize(
    ("typed", "first"),
    [
        ("\r\n", 0),
        ("\x1b[B\x1bOBjk", 2),
        ("\x1b[A", 0),
        ("\x1b[6~ \x1b[5~", 10),
        ("\x1b[F", 20),
        ("\x1b[Fk", 19),
        ("G\x1b[H", 0),
        ("Gs", 29),
        ("sr", 0),
        ("sss", 0),
        ("r", 29),
    ],
)
def test_keys_sort_and_scroll(table, typed, first):
    table.render(13)
    for key in key_names(typed):
        table.press(key)
    lines = table.render(13).plain.splitlines()
    assert len(lines) == 13 and int(lines[1].split()[0], 16) == first


def test_a_wide_row_is_cut_to_the_terminal_and_printed_whole_at_the_end(table):
    table.add([TagRead(b"\xee" * 61 + b"\x12", -50, 0, data=b"\x77" * 30)])
    table.press("end")
    lines = table.render(13).plain.splitlines()
    assert max(map(len, lines)) == 80 and "EEEE12 " in lines[-3]
    assert "EE" * 61 + "12" in table.render(None) and "77" * 30 in table.render(None)


@needs_posix
@pytest.mark.real_time
@pytest.mark.slow
@pytest.mark.parametrize("ending", ["q", "Ctrl-C"])
async def test_the_radio_is_off_before_the_last_picture_and_enter_is_not_echoed(ending):
    import termios

    sim, (ours, theirs), screen = NurSimulator(500), os.openpty(), bytearray()
    loop = asyncio.get_running_loop()
    loop.add_reader(ours, lambda: screen.extend(os.read(ours, 65536)))
    async with serve_tcp(sim) as url, nur_process("stream", url, stdout=theirs) as process:
        await until(lambda: b"not shown" in screen)
        os.write(ours, b"\nzzz\ns")
        await until(lambda: b"By RSSI" in screen)
        loop.remove_reader(ours)  # the last picture is more than a terminal holds unread
        os.write(ours, b"q") if ending == "q" else process.send_signal(signal.SIGINT)
        await until(lambda: not sim.connected)
        assert not sim.streaming and process.returncode is None
        loop.add_reader(ours, lambda: screen.extend(os.read(ours, 65536)))
        assert await process.wait() == 0
    loop.remove_reader(ours)
    assert screen[screen.rindex(b"Reads/s") :].count(b"\n") > 400
    assert b"zzz" not in screen and termios.tcgetattr(theirs)[3] & termios.ECHO
    os.close(ours)
    os.close(theirs)


@pytest.mark.real_time
@pytest.mark.slow
async def test_a_table_in_a_pipe_comes_without_waiting_for_the_end_and_ends_with_the_pipe():
    sim, (ours, theirs) = NurSimulator(3), os.pipe()
    async with (
        serve_tcp(sim) as url,
        nur_process("stream", url, "--format", "table", stdout=theirs) as process,
    ):
        os.close(theirs)
        assert await asyncio.to_thread(os.read, ours, 3) == b"EPC"
        os.close(ours)
        assert (await process.stderr.read(), await process.wait()) == (b"", 0)
        assert not sim.streaming


@contextlib.asynccontextmanager
async def on_a_terminal(*arguments, **options):
    """Gives the process, and all that it has shown so far."""
    (ours, theirs), screen, loop = os.openpty(), bytearray(), asyncio.get_running_loop()
    loop.add_reader(ours, lambda: screen.extend(os.read(ours, 65536)))
    try:
        async with nur_process(*arguments, stdout=theirs, **options) as process:
            yield process, screen
    finally:
        loop.remove_reader(ours)
        os.close(ours)
        os.close(theirs)


@needs_posix
@pytest.mark.real_time
@pytest.mark.slow
@pytest.mark.parametrize("command", ["stream", "watch"])
async def test_a_terminal_that_cannot_redraw_shows_tags_before_the_end(command):
    async with on_a_terminal(command, "sim://?tags=1", terminal="dumb") as (_, screen):
        await until(lambda: b"3034257B" in screen)
    assert b"\x1b" not in screen


@needs_posix
@pytest.mark.real_time
@pytest.mark.slow
async def test_the_shell_has_a_cursor_after_ctrl_z():
    def has_cursor():
        return screen.rfind(b"\x1b[?25h") > screen.rfind(b"\x1b[?25l")

    # A process group of its own makes it a job, which the system lets stop.
    async with on_a_terminal("stream", "sim://", process_group=0) as (process, screen):
        await until(lambda: b"q quit" in screen)
        for _ in range(2):
            process.send_signal(signal.SIGTSTP)
            await asyncio.to_thread(os.waitid, os.P_PID, process.pid, os.WSTOPPED)
            await until(has_cursor)
            process.send_signal(signal.SIGCONT)
            await until(lambda: not has_cursor())
