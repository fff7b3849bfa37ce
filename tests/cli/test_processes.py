"""The command as a process: signals, pipes and terminals."""

import asyncio
import contextlib
import json
import os
import signal
import sys
from asyncio.subprocess import PIPE

import pytest

from nur_async import Bank, open_reader
from nur_async.nur import PinConfig, PinFunction, TriggerAction
from nur_async.sim import NurSimulator, serve_tcp
from tests.support.clock import until
from tests.support.rigs import needs_posix

pytestmark = pytest.mark.real_time


@contextlib.asynccontextmanager
async def nur_process(*arguments, stdout=PIPE, terminal="xterm", **options):
    environment = os.environ | {"TERM": terminal, "COLUMNS": "80", "LINES": "24"}
    command = (sys.executable, "-m", "nur_async", *arguments)
    process = await asyncio.create_subprocess_exec(
        *command, stdout=stdout, stderr=PIPE, env=environment, **options
    )
    try:
        async with asyncio.timeout(60):
            yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


@pytest.mark.parametrize(
    ("ending", "tags"), [(signal.SIGINT, 3), (signal.SIGTERM, 300), ("pipe", 3), ("pipe", 0)]
)
@pytest.mark.slow
async def test_every_ending_stops_the_radio_quietly(ending, tags):
    if ending != "pipe" and os.name == "nt":
        pytest.skip("Windows cannot send these signals to one process; see test_ctrl_c")
    if (ending, tags) == ("pipe", 0) and sys.platform != "linux":
        pytest.skip("only Linux reports a closed pipe before the next write")
    sim, (ours, theirs) = NurSimulator(tags), os.pipe()
    async with serve_tcp(sim) as url, nur_process("stream", url, stdout=theirs) as process:
        os.close(theirs)
        # With 300 tags the pipe, which nobody reads, is full by then.
        await until(lambda: sim.streaming and sim.reads_reported >= 3 * tags)
        os.close(ours) if ending == "pipe" else process.send_signal(ending)
        assert (await process.stderr.read(), await process.wait()) == (b"", 0)
        assert not sim.streaming
    if ending != "pipe":
        os.close(ours)


@needs_posix
@pytest.mark.slow
async def test_a_terminal_gets_the_live_table():
    ours, theirs = os.openpty()
    async with nur_process(
        "stream", "sim://?tags=30", "--duration", "0.5", stdout=theirs
    ) as process:
        os.close(theirs)

        def drain(screen=b""):
            with contextlib.suppress(OSError):
                while data := os.read(ours, 65536):
                    screen += data
            return screen

        screen = await asyncio.to_thread(drain)
        os.close(ours)
        assert await process.wait() == 0
    assert screen.count(b"Reads/s") >= 3 and b"not shown" in screen
    assert screen.rindex(b"\x1b[?25h") > screen.rindex(b"\x1b[?25l"), "the cursor stays hidden"


@pytest.mark.slow_after_first
@needs_posix
@pytest.mark.parametrize("arguments", ["--tcp 127.0.0.1:0", "--pty --model deskid"])
async def test_simulate_prints_its_url_and_keeps_its_state(arguments):
    async with nur_process("simulate", "--tags", "2", *arguments.split()) as process:
        url = (await process.stdout.readline()).decode().strip()
        async with open_reader(url, region="etsi") as reader:
            _, tag = await reader.inventory()
            await reader.write(Bank.USER, 0, "CAFE", tag=tag)
        async with open_reader(url) as reader:
            assert await reader.read(Bank.USER, 0, 1, tag=tag) == b"\xca\xfe"
        process.terminate()
        assert await process.wait() == 0


@pytest.mark.parametrize("module", ["l2"], indirect=True)  # NUR2 has no trigger actions
@pytest.mark.slow
async def test_events_shows_a_triggered_read(module):
    async with serve_tcp(module) as url:
        async with open_reader(url) as reader:
            await reader.gpio.configure(
                {0: PinConfig(PinFunction.INPUT, 1, TriggerAction.SCAN_SINGLE)}
            )
        async with nur_process("events", url, "--count", "1") as process:
            assert b"listening" in await process.stderr.readline()
            module.set_input(0, True)
            event = json.loads(await process.stdout.read())
    assert (event["event"], event["tag"]["epc"]) == (
        "triggered_read",
        module.field[0].epc.hex().upper(),
    )


@pytest.mark.slow
async def test_ctrl_c_lets_publish_say_what_it_could_not_deliver():
    """The process sends the signal to itself, which works on Windows too."""
    code = (
        "import signal, sys, threading; from nur_async.cli import main; "
        "threading.Thread(target=lambda: (sys.stdin.read(), signal.raise_signal(2))).start(); "
        "main()"
    )
    sim, posts = NurSimulator(3), []
    silent = await asyncio.start_server(lambda _, writer: posts.append(writer), "127.0.0.1")
    async with serve_tcp(sim) as url:
        hook = f"http://127.0.0.1:{silent.sockets[0].getsockname()[1]}/"
        process = await asyncio.create_subprocess_exec(
            sys.executable, "-c", code, "publish", url, "--webhook", hook, stdin=PIPE, stderr=PIPE
        )
        await until(lambda: posts)
        _, said = await process.communicate(b"now")
    for end in (*posts, silent):
        end.close()
    assert process.returncode == 1 and b"published 0 events" in said and not sim.streaming


async def test_output_is_utf8_whatever_the_code_page():
    async with nur_process("setup", "apply", "sim://", "Tür-門.toml") as process:
        assert "'Tür-門.toml'" in (await process.stderr.read()).decode()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("command", ["info sim://", "inventory sim:// --format table"])
async def test_a_pipe_that_is_closed_from_the_start_is_no_error(command):
    ours, theirs = os.pipe()
    os.close(ours)
    async with nur_process(*command.split(), stdout=theirs) as process:
        os.close(theirs)
        assert (await process.stderr.read(), await process.wait()) == (b"", 0)


@pytest.mark.skipif(os.name != "nt", reason="other systems have ptys")
def test_simulate_on_a_pty_points_to_tcp_on_windows(cli):
    result = cli("simulate", "--pty")
    assert result.status == 1 and "--tcp" in result.err


async def test_importing_the_package_loads_no_command_line_or_gs1_library():
    code = (
        "import sys, nur_async; sys.exit(len({'typer', 'rich', "
        "'epcpy', 'aiomqtt'} & set(sys.modules)))"
    )
    assert await (await asyncio.create_subprocess_exec(sys.executable, "-c", code)).wait() == 0
