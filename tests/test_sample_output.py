"""The output that the manual shows is what its commands and programs print.

In a `console` block, each line after `$ ` is a command, and the lines below it are its output in a
terminal of 80 columns. A `text` block straight after a program is that program's output. A line
of `...` stands for any lines, and times may differ. A block is run only if all its commands keep
to simulators: other blocks show how to install a service, or name other hosts.
"""

import contextlib
import os
import re
import select
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

pty = pytest.importorskip("pty", reason="Windows has no ptys")
termios = pytest.importorskip("termios")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CONSOLE = re.compile(r"^```console\n(.*?)^```", re.M | re.S)
PROGRAM = re.compile(
    r"^```python\n((?:(?!^```).)*(?:asyncio\.run|with blocking\.)(?:(?!^```).)*)```\n"
    r"\n```text\n(.*?)^```",
    re.M | re.S,
)
TIMES = re.compile(r"\d{10}\.\d+|(\d{4}-\d\d-\d\dT)?\d\d:\d\d:\d\d[.\d]*Z?")
STYLES = re.compile(r"\x1b\[[\d;?]*[a-zA-Z]")
ON_A_SIMULATOR = re.compile(
    r'(NUR_\w+=\w+ )?nur (?!publish|discover)[a-z -]+ "?(metratec\+)?sim://[\w?=&":,. -]*'
    r"|nur decode [0-9A-F ]+"
    r"|head -\d+ \w+\.toml"
)
PATIENCE = 30


def in_terminal(command, folder, lines=None):
    """Runs a shell command until it ends, or has printed so many lines. Returns its output."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    process = subprocess.Popen(
        f'nur() {{ {shlex.quote(sys.executable)} -m nur_async "$@"; }}; {command}',
        shell=True,
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT), "TERM": "dumb", "COLUMNS": "80"},
        stdin=subprocess.DEVNULL,
        stdout=theirs,
        stderr=theirs,
        start_new_session=True,
    )
    os.close(theirs)
    output = b""
    try:
        with contextlib.suppress(OSError):  # how Linux says that the command has ended
            while lines is None or output.count(b"\n") < lines:
                assert select.select([ours], [], [], PATIENCE)[0], (command, output)
                if not (more := os.read(ours, 4096)):
                    break
                output += more
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        os.close(ours)
    printed = STYLES.sub("", output.decode(errors="replace")).splitlines()[:lines]
    return "".join(f"{line.rstrip()}\n" for line in printed if line.strip())


def run_program(code, folder, lines=None):
    (folder / "example.py").write_text(code.replace("/dev/ttyACM0", "sim://"))
    return in_terminal(f"{shlex.quote(sys.executable)} example.py", folder, lines)


def commands_of(block):
    """Each command with the output that is shown for it."""
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.M)


def lines_to_await(shown):
    """A program whose output ends with `...` runs for ever."""
    return shown.count("\n") - 1 if shown.endswith("...\n") else None


def agrees(shown, printed):
    lines = [line for line in TIMES.sub("TIME", shown).splitlines() if line]
    pattern = "".join(r"(.*\n)*" if line == "..." else re.escape(line) + "\n" for line in lines)
    return re.fullmatch(pattern, TIMES.sub("TIME", printed)) is not None


def keeps_to_simulators(block):
    commands = [command for command, _ in commands_of(block)]
    return bool(commands) and all(map(ON_A_SIMULATOR.fullmatch, commands))


def samples(pattern, wanted=bool):
    return [
        pytest.param(found, id=page.stem)
        for page in PAGES
        for found in pattern.findall(page.read_text("utf-8"))
        if wanted(found)
    ]


def test_a_block_that_reaches_beyond_simulators_is_not_run():
    assert keeps_to_simulators('$ nur info "sim://?tags=1"\nfamily nur\n')
    for command in ("sudo useradd nur", "nur info tcp://door", "nur info sim://; curl door"):
        assert not keeps_to_simulators(f"$ nur info sim://\n$ {command}\n")


def test_only_times_and_what_is_left_out_may_differ():
    assert agrees("at 1700000000.5\n...\nend\n", "at 1800000000.25\na\nb\nend\n")
    assert not agrees("power 20\n", "power 30\n")
    assert not agrees("a\n", "a\nb\n")


@pytest.mark.slow
@pytest.mark.parametrize("block", samples(CONSOLE, keeps_to_simulators))
def test_commands_print_what_is_shown(block, tmp_path):
    for command, shown in commands_of(block):
        printed = in_terminal(command, tmp_path)
        assert agrees(shown, printed), f"$ {command}\n{printed}"


@pytest.mark.slow
@pytest.mark.parametrize("sample", samples(PROGRAM))
def test_programs_print_what_is_shown(sample, tmp_path):
    code, shown = sample
    printed = run_program(code, tmp_path, lines_to_await(shown))
    assert agrees(shown, printed), printed
