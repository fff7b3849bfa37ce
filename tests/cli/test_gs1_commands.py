import contextlib
import csv

import openpyxl
import pytest

from nur_async import Bank
from nur_async.cli import stock

HEX, GTIN = "3074257BF7194E4000001A85", "80614141123458"
ELEMENTS = f"(01){GTIN}(21)6789"


def cells(path):
    header, *rows = openpyxl.load_workbook(path).active.values
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.fixture
def tag(sim):
    sim.field.clear()
    return sim.field.add(HEX, user=b"Hi\x1b[2J".ljust(8, b"\0"), kill_password="5E6F7081")


def test_epc_converts_each_form_to_all_the_others(cli):
    forms = {
        "epc": HEX,
        "uri": "urn:epc:id:sgtin:0614141.812345.6789",
        "tag_uri": "urn:epc:tag:sgtin-96:3.0614141.812345.6789",
        "element_string": ELEMENTS,
        "digital_link": f"https://id.gs1.org/01/{GTIN}/21/6789",
    }
    rows = cli("epc", *forms.values(), "--prefix-length", 7, "--filter", 3).rows
    assert [{name: row[name] for name in forms} for row in rows] == [forms] * 5
    assert cli("epc", "-", stdin=f"{HEX}\n\n").rows == rows[:1]
    assert f"element_string  {ELEMENTS}\n" in cli("epc", HEX, "--format", "table").out


def test_epc_takes_stdin_with_a_bom_and_beside_other_texts(cli):
    rows = cli("epc", "-", HEX[:-1] + "0", stdin=f"\ufeff{HEX}\r\n").rows
    assert [row["serial"] for row in rows] == ["6789", "6784"]


def test_epc_gives_the_reason_and_still_converts_the_rest(cli):
    result = cli("epc", ELEMENTS, "E2806894", HEX)
    assert (result.status, len(result.out.splitlines())) == (2, 1)
    assert "prefix length is missing" in result.err and "no scheme has the header E2" in result.err


@pytest.mark.slow_after_first
def test_tag_shows_all_but_the_passwords(cli, place, tag, sim):
    (row,) = cli("tag", place).rows
    assert (row["maker"], row["gtin"], row["pc"]) == ("Impinj", GTIN, 0x3000)
    assert (row["user_bank_words"], row["user_text"], row["kill_password"]) == (4, None, "set")
    table = cli("tag", place, "--format", "table").out
    assert "0x3000" in table and "4869 1B5B" in table and "5E6F" not in table + str(row)
    sim.field.add(HEX)
    assert "2 tags match" in cli("tag", place).err
    assert cli("tag", place, "--tag", f"tid:{tag.tid.hex()}").rows == [row]


@pytest.mark.parametrize("command", [["inventory"], ["stream", "--count", 1]])
@pytest.mark.slow_after_first
def test_reads_gain_gs1_fields_on_request(cli, place, tag, command, tmp_path):
    assert "gtin" not in cli(*command, place).rows[0]
    result = cli(*command, place, "--gs1", "--format", "csv", "--xlsx", tmp_path / "a.xlsx")
    for (row,) in (csv.DictReader(result.out.splitlines()), cells(tmp_path / "a.xlsx")):
        assert (row["epc"], row["gtin"], row["element_string"]) == (HEX, GTIN, ELEMENTS)
    tag.memory[Bank.EPC][2:4] = b"\x31\xae"
    (row,) = cli(*command, place, "--gs1").rows
    assert (row["pc"], row["gtin"], row["data"]) == (0x31AE, None, None)


@pytest.mark.slow_after_first
def test_encode_works_through_a_list_and_is_then_done(cli, place, tag, tmp_path):
    (path := tmp_path / "list.csv").write_text(f"GTIN;Serial\n{GTIN};1\n")
    words = ("encode", place, path, "--prefix-length", 7, "--log", tmp_path / "job.log", "--lock")
    result = cli(*words, "--filter", 1, NUR_NEW_PASSWORD="1A2B3C4D")
    done = {"row": 2, "epc": "3034257BF7194E4000000001", "tid": tag.tid.hex().upper()}
    assert (result.rows, tag.epc.hex().upper()) == ([done], done["epc"])
    assert "[1/1]" in result.err and tag.access_password == 0x1A2B3C4D
    again = cli(*words, "--filter", 1, "--xlsx", tmp_path / "a.xlsx", stdin="1A2B3C4D")
    assert again.rows == [] and cells(tmp_path / "a.xlsx")[0].items() >= done.items()
    assert "same list and options" in cli(*words, stdin="1A2B3C4D").err


@pytest.mark.parametrize(
    ("last", "reason"), [(f"{GTIN},007", "needs the long scheme"), ("8.06141E+13,2", "rounded")]
)
def test_encode_checks_the_whole_list_before_it_connects(cli, place, sim, tmp_path, last, reason):
    (path := tmp_path / "list.csv").write_text(f"gtin,serial\n{GTIN},1\n{last}\n")
    result = cli("encode", place, path, "--prefix-length", 7, "--log", tmp_path / "job.log")
    assert result.status == 2 and "row 3" in result.err and reason in result.err
    assert not sim.requests and not (tmp_path / "job.log").exists()


@pytest.mark.slow_after_first
def test_a_count_can_be_the_next_counts_list(cli, place, tag, sim, tmp_path):
    words = ("count", place, "--duration", 0.1)
    path = tmp_path / "a.xlsx"
    assert cli(*words, "--xlsx", path).rows[0]["serial"] == "6789"
    sim.field.clear()
    sim.field.add(HEX[:-1] + "0")
    result = cli(*words, "--expect", path)
    assert [row["status"] for row in result.rows] == ["unexpected", "missing"]
    assert "0 found, 1 missing, 1 unexpected" in result.err
    assert cli(*words, "--by-gtin").rows[0].items() >= {"gtin": GTIN, "count": 1}.items()
    assert "would overwrite" in cli(*words, "--expect", path, "--xlsx", path).err


@pytest.mark.slow_after_first
def test_count_warns_of_a_gap_in_the_link(cli, sim, place, monkeypatch):
    assert "warning" not in cli("count", place, "--duration", 0.1).err

    @contextlib.contextmanager
    def drop_the_link_once_all_are_read():
        yield lambda count: count == 3 and sim.disconnect()

    monkeypatch.setattr(stock, "_running_total", drop_the_link_once_all_are_read)
    result = cli("count", place, "--duration", 0.8)
    assert len(result.rows) == 3 and "warning: the reader was away for" in result.err


@pytest.mark.slow_after_first
def test_totals_can_be_the_next_counts_list(cli, sim, place, tmp_path):
    sim.field.clear()
    for serial in "567":
        sim.field.add(HEX[:-1] + serial)
    cli("count", place, "--duration", 0.2, "--by-gtin", "--xlsx", book := tmp_path / "a.xlsx")
    sim.field.remove(sim.field[0])
    assert "2 found, 1 missing" in cli("count", place, "--duration", 0.2, "--expect", book).err
