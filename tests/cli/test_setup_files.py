"""`nur setup save` and `nur setup apply`."""

import json
import tomllib
from pathlib import Path

import pytest

from nur_async.sim import MetratecSimulator, NurSimulator

VERSION_1 = Path(__file__).with_name("setup-v1.toml")
HEAD = 'version = 1\nfamily = "nur"\n[settings]\n'


@pytest.fixture
def file(tmp_path):
    return tmp_path / "reader.toml"


def saved(cli, url, file):
    assert cli("setup", "save", url, file).status == 0
    return tomllib.loads(file.read_text("utf-8"))["settings"]


def not_taken(result):
    assert result.status == 1
    return {row["setting"]: row for row in map(json.loads, result.out.splitlines())}


def test_a_file_of_version_1_is_applied_whole(cli, module, file):
    result = cli("setup", "apply", module.url, VERSION_1)
    assert result.rows == [] and "the region is now north_america, in place of eu" in result.err
    (shown,) = cli("setup", "show", module.url).rows
    assert (shown["tx_level"], shown["antenna_mask"], shown["antenna_power"][2]) == (6, 0b101, 15)
    wanted = tomllib.loads(VERSION_1.read_text())["settings"]
    assert wanted.items() <= saved(cli, module.url, file).items()


@pytest.mark.parametrize("model", ["nur2", "nur3", "l2"])
def test_one_readers_settings_replace_all_of_anothers(cli, file, model):
    first, second = NurSimulator(model=model), NurSimulator(model=model)
    cli("setup", "set", first.url, "power_dbm=20", "antennas=1", "inventory_q=3")
    cli("setup", "apply", second.url, VERSION_1)
    wanted = saved(cli, first.url, file)
    assert (wanted["power_dbm"], wanted["antennas"]) == (20, [1]) and "tx_level" not in wanted
    assert cli("setup", "apply", second.url, file, "--store").rows == []
    assert saved(cli, second.url, file) == wanted


def test_another_model_gets_the_same_dbm_and_names_what_it_cannot_take(cli, file):
    other = NurSimulator(model="l2", antenna_ports=2)
    rows = not_taken(cli("setup", "apply", other.url, VERSION_1))
    assert other.power_dbm == 24
    assert (rows["antennas"]["wanted"], rows["antennas"]["now"]) == ([0, 2], [0])
    assert "no such setting" in rows["rf_profile"]["reason"] and "inventory_q" not in rows

    file.write_text(HEAD + "power_dbm = 30")
    (row,) = not_taken(cli("setup", "apply", other.url, file)).values()
    assert row["now"] == other.power_dbm == 27 and "8 to 27 dBm" in row["reason"]


def test_metratec_readers_take_their_own_files_and_a_nur_readers_power(cli, file):
    first, second = MetratecSimulator(), MetratecSimulator()
    assert cli("setup", "set", first.url, "power_dbm=15", "q=6", "antennas=0,1").status == 0
    wanted = saved(cli, first.url, file)
    assert cli("setup", "apply", second.url, file).rows == []
    assert saved(cli, second.url, file) == wanted and wanted["antennas"] == [0, 1]
    assert "inventory_q" in not_taken(cli("setup", "apply", second.url, VERSION_1))
    assert second.power_dbm == 24


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_notepad_saved_is_read(cli, module, file, encoding):
    file.write_text(VERSION_1.read_text(), encoding, newline="\r\n")
    assert cli("setup", "apply", module.url, file).rows == [] and module.power_dbm == 24


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 2\n", "needs a newer nur-async"),
        ("[readers.a]\n", "not from `nur setup save`"),
        ("power_dbm = 3\n" + HEAD, "below the line [settings]"),
        (HEAD + "power_dbm = 20\ninventory_sesion = 1", "did you mean inventory_session?"),
        (HEAD + "power_dbm = 500", "power_dbm must be from"),
        (HEAD + "power_dbm = 500", "if that was milliwatts, 500 mW is 27 dBm"),
        (HEAD + 'power_dbm = "500 mW"', "500 mW is 27 dBm"),
        (HEAD + 'power_dbm = "24"', "without quotes"),
        (HEAD + 'antennas = ["0", "1"]', "without quotes"),
        (HEAD + 'antenna_power_dbm = {1 = "20"}', "without quotes"),
        (HEAD.replace("1", '"1"'), "without quotes"),
        (HEAD + "power_dbm = 20 dBm", "without its unit"),
        (HEAD + "power_dbm = 20\nantennas = []", "antennas must be a list"),
        (HEAD + 'power_dbm = 20\nregion = "mars"', "region must be one of"),
    ],
)
def test_a_mistake_is_named_before_the_reader_is_touched(cli, module, file, text, cause):
    file.write_text(text)
    result = cli("setup", "apply", module.url, file)
    assert result.status == 2 and cause in result.err and str(file) in result.err
    assert not module.requests


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("antennas = [0, 1, 2, 3]", "NUR05WL2 has ports 0 to 1"),
        ("antenna_power_dbm = {1 = 20, 3 = 15}", "NUR05WL2 has ports 0 to 1"),
        ("scan_single_timeout_ms = 3000", "NUR05WL2 refused this value"),
    ],
)
def test_a_reason_is_in_the_terms_of_the_file(cli, file, line, reason):
    file.write_text(HEAD + line)
    (row,) = not_taken(cli("setup", "apply", "sim://?model=l2&antenna_ports=2", file)).values()
    assert row["reason"] == reason


@pytest.mark.parametrize(
    ("head", "cause"),
    [
        ('version = 1\nfamily = " NUR "\nmodel = 5', None),
        ('version = true\nfamily = "nur"', "version must be"),
        ("version = 1", 'family must be "nur" or'),
    ],
)
def test_the_head_is_read_as_people_edit_it(cli, module, file, head, cause):
    file.write_text(f"{head}\n[settings]\npower_dbm = 20")
    result = cli("setup", "apply", module.url, file)
    assert (result.status, module.power_dbm) == ((2, 30) if cause else (0, 20))
    assert (cause or "1 of the 1 settings") in result.err


def test_a_huge_number_is_refused_by_its_key(cli, file):
    file.write_text(HEAD + "power_dbm = " + "9" * 400)
    result = cli("setup", "apply", "sim://", file)
    assert result.status == 2 and "settings.power_dbm has a number of more" in result.err


def test_an_antennas_level_beyond_the_scale_is_a_bad_argument_in_its_own_terms(cli):
    result = cli("setup", "set", "sim://", "antenna_power=99")
    assert result.status == 2 and "antenna_power must be a whole number from -1 to 29" in result.err
