import os
import subprocess
import sys

import pytest


def test_help_lists_the_commands_without_loading_any():
    code = (
        "import sys, atexit; from nur_async.cli import main; sys.argv = ['nur', '--help']; "
        "atexit.register(lambda: print(*sorted(m for m in sys.modules if '.cli.' in m))); main()"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "write-epc  Give a tag a new EPC." in out
    loaded = [name.rpartition(".")[2] for name in out.splitlines()[-1].split()]
    assert loaded == ["app", "mistakes", "parsing", "running"]


def test_completing_a_commands_name_loads_none():
    code = (
        "import sys, atexit; from nur_async.cli import main; "
        "atexit.register(lambda: print('nur_async.cli.arguments' in sys.modules)); main()"
    )
    asked = {"_NUR_COMPLETE": "complete_zsh", "_TYPER_COMPLETE_ARGS": "nur "}
    out = subprocess.check_output([sys.executable, "-c", code], env=os.environ | asked, text=True)
    assert "Count the tags in view, and compare them with a list." in out
    assert out.endswith("False\n")


def test_the_version_is_not_offered_as_a_completion(cli):
    result = cli(_NUR_COMPLETE="complete_bash", COMP_WORDS="nur --version inv", COMP_CWORD="2")
    assert result.out.split() == ["inventory"]


@pytest.mark.parametrize(
    "words",
    ["-vv info sim://", "info sim:// -vv", "-v info -v sim://", "setup show sim:// -v --verbose"],
)
def test_verbose_counts_wherever_it_stands(cli, words):
    quiet = cli(*(word for word in words.split() if not word.startswith("-")))
    assert len(cli(*words.split()).err.splitlines()) > len(quiet.err.splitlines()) + 4


def test_an_unknown_command_is_a_usage_error(cli):
    result = cli("strem")
    assert (result.status, "No such command" in result.err) == (2, True)
