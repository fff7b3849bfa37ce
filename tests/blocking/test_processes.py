"""However a program ends, the radio of a reader on a serial port is left off."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap

import pytest

from nur_async import blocking
from nur_async.sim import serve_pty

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name == "nt", reason="it needs a pty")]

PRELUDE = """
import os, sys, threading, time
from nur_async import blocking
reader = blocking.open_reader(sys.argv[1])
"""
PROGRAMS = {
    "it forgets to close": """
        reader.open()
        stream = reader.inventory_stream()
        print(next(stream).epc.hex())
    """,
    "a daemon thread is in a loop": """
        seen = threading.Event()
        def watch():
            with reader, reader.inventory_stream() as stream:
                for tag in stream:
                    seen.set()
        threading.Thread(target=watch, daemon=True).start()
        print(seen.wait(20))
    """,
    "a generator is left inside its blocks": """
        def reads():
            with reader, reader.inventory_stream() as stream:
                yield from stream
        unfinished = reads()
        print(next(unfinished))
    """,
    "an object closes the reader as it is freed": """
        class Door:
            def __init__(self):
                self.reader, self.stream = reader, reader.inventory_stream()
            def __del__(self):
                self.stream.stop()
                self.reader.close()
                try:
                    self.reader.ping()
                except RuntimeError:
                    pass
        reader.open()
        door = Door()
        print(next(door.stream))
    """,
    "a thread begins after the main one has ended": """
        def watch():
            threading.main_thread().join()
            with reader:
                print(reader.inventory_stream().take(2))
        threading.Thread(target=watch).start()
    """,
    "a forked worker opens a reader that was made at import": """
        if not os.fork():
            with reader:
                print(reader.inventory_stream().take(2))
        else:
            sys.exit(os.wait()[1])
    """,
    "a forked child leaves its parent's blocks": """
        child = None
        with reader, reader.inventory_stream() as stream:
            if child := os.fork():
                assert os.wait()[1] == 0
                print(stream.take(30)[29], 1 / (reader.stats.reconnects == 0))
        if not child:
            reader.close()
            try:
                reader.ping()
            except RuntimeError as error:
                os._exit("forked child" not in str(error))
            os._exit(1)
    """,
    "a forked child ends while its parent streams": """
        with reader, reader.inventory_stream() as stream:
            if not os.fork():
                import atexit
                atexit._run_exitfuncs()
                os._exit(0)
            os.wait()
            print(stream.take(30)[29], 1 / (reader.stats.reconnects == 0))
    """,
}


@contextlib.contextmanager
def start(program, url):
    code = PRELUDE + textwrap.dedent(program)
    command = [sys.executable, "-W", "ignore:This process:DeprecationWarning", "-c", code, url]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, **pipes, text=True, start_new_session=True) as process:
        try:
            yield process
        finally:
            if process.poll() is None:  # it hangs, and so may a child of its own
                os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("case", PROGRAMS)
def test_a_program_ends_quietly_with_the_radio_off(module, case):
    with blocking.run(serve_pty, module) as url, start(PROGRAMS[case], url) as process:
        out, err = process.communicate(timeout=60)
        assert (process.returncode, err) == (0, "") and out
        assert not module.streaming


def test_a_real_ctrl_c(module):
    program = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
        with reader:
            for tag in reader.inventory_stream():
                print(flush=True)
    """
    with blocking.run(serve_pty, module) as url, start(program, url) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
        assert err.count("Traceback") == 1 and err.endswith("KeyboardInterrupt\n")
        assert not module.streaming
