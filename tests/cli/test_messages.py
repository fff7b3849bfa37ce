"""A mistake gets one line, in the user's terms, that names the likely cause."""

import sys

import pytest

from nur_async import ConnectError, open_reader
from nur_async.sim import MetratecSimulator, serve_tcp


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (
            "inventory sim:// --antenna 4",
            "--antenna 4: NUR2-1W has ports 0 to 3; they count from 0",
        ),
        ("antennas sim:// --antenna 4", "--antenna 4: NUR2-1W has ports 0 to 3"),
        ("setup set sim:// antennas=1,4", "they count from 0"),
        ("inventory sim:// --power 500mW", "500 mW is 27 dBm"),
        ("stream sim:// --power 1W", "1000 mW is 30 dBm"),
        ("inventory sim:// --power 500", "1 to 30 dBm on NUR2-1W, not 500; if that was milliwatts"),
        ("inventory sim:// --power 20dBm", "without a unit"),
        ("inventory sim:// --power 20,5", "decimal point"),
        ("inventory sim:// --power 50%", "it is in dBm"),
        ("setup set sim:// power_dbm=250mW", "250 mW is 24 dBm"),
        ("setup set sim:// power_dbm=20,5", "cannot be '20,5'; write a decimal point"),
        ("setup apply a.toml sim://", "a URL stands where a file belongs"),
        ("encode a.csv tcp://127.0.0.1:1 --log a.log", "a URL stands where a file belongs"),
        ("firmware a.bin metratec+sim://", "a URL stands where a file belongs"),
        ("setup set sim:// power=20", "did you mean power_dbm"),
        ("stream sim:// --duration 5m", "in seconds, so write 300"),
        ("decode missing.jsonl", "'missing.jsonl': No such file in "),
        ("decode capture", "'capture': No such file in "),
        ("setup apply sim:// missing.toml", "'missing.toml': No such file in "),
        ("setup save sim:// nowhere/a.toml", "there is no folder"),
        ("setup apply sim:// .", "cannot use '.'"),
    ],
)
def test_a_mistake_is_explained(cli, command, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli(*command.split())
    assert result.status != 0 and result.out == ""
    assert words in result.err and result.err.count("\n") == 1 and "Errno" not in result.err


@pytest.mark.parametrize(
    "command",
    [
        "setup apply sim:// missing.toml",
        "setup save sim:// nowhere/a.toml",
        "firmware sim:// missing.bin",
        "watch missing.jsonl",
        "check sim:// --report nowhere/a.jsonl",
        "count sim:// --expect missing.csv",
    ],
)
def test_a_wrong_path_is_a_bad_argument_and_no_failure_of_the_reader(
    cli, command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert cli(*command.split()).status == 2


def test_a_missing_extra_can_be_installed_without_a_clone(cli, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    result = cli("inventory", "sim://", "--xlsx", tmp_path / "tags.xlsx")
    assert sys.executable in result.err and result.err.endswith(" -m pip install openpyxl\n")


@pytest.mark.io
async def test_a_metratec_reader_behind_a_plain_url_is_suspected():
    async with serve_tcp(MetratecSimulator()) as url:
        with pytest.raises(ConnectError, match=r"starts with metratec\+tcp://"):
            await open_reader(url.removeprefix("metratec+"), connect_timeout=1).open()


@pytest.mark.parametrize(
    ("words", "offered"),
    [("nur inv", "inventory"), ("nur setup ap", "apply"), ("nur stream --form", "--format")],
)
def test_a_shell_completes_commands_and_options(cli, words, offered):
    place = str(len(words.split()) - 1)
    result = cli(_NUR_COMPLETE="complete_bash", COMP_WORDS=words, COMP_CWORD=place)
    assert result.out.split() == [offered]


def test_an_error_without_a_text_is_at_least_named(cli, monkeypatch):
    class ShellDetectionFailure(OSError):
        """As older versions of typer let it through from `--install-completion`."""

    def fail(**options):
        raise ShellDetectionFailure

    monkeypatch.setattr("nur_async.cli.app.app", fail)
    assert cli("--install-completion").err == "nur: ShellDetectionFailure\n"
