import re

import pytest
from rich.console import Console

from nur_async.cli import output
from nur_async.cli.output import table


def test_in_a_narrow_table_other_columns_fold_before_an_epc():
    epc, console = "3034257BF7194E4000001A85", Console(width=40)
    with console.capture() as shown:
        console.print(table(["epc", "remark"], [[epc, "x" * 60]]))
    assert epc in shown.get() and shown.get().count("x") == 60


@pytest.mark.parametrize("command", ["info", "setup show"])
def test_a_long_list_breaks_only_after_a_comma(cli, monkeypatch, command):
    whole = cli(*command.split(), "sim://", "--format", "table").out
    monkeypatch.setattr(output, "console", lambda: Console(width=80))
    folded = cli(*command.split(), "sim://", "--format", "table").out
    assert folded != whole and max(map(len, folded.splitlines())) <= 80
    assert re.sub(r",\n +", ",", folded) == whole


@pytest.fixture
def counted(cli, monkeypatch, tmp_path):
    """Counts against a list by which one tag is found, one is missing and one is unexpected."""
    (tmp_path / "list.csv").write_text("gtin,serial\n80614141123489,689100000\n614141123452,17\n")

    def count(width, *options):
        monkeypatch.setattr(output, "console", lambda: Console(width=width))
        options += ("--expect", tmp_path / "list.csv", "--format", "table")
        return cli("count", "sim://?tags=2", "--duration", "0.3", *options)

    return count


def test_a_count_against_a_list_fits_80_columns_with_a_line_for_each_tag(counted):
    result = counted(80)
    header, *rows = map(str.split, result.out.splitlines())
    assert header == ["status", "epc", "gtin", "serial", "reads", "row"]
    assert sorted(row[0] for row in rows) == ["found", "missing", "unexpected"]
    assert "no room for peak_rssi, antennas;" in result.err


def test_a_wide_terminal_has_every_column_of_a_count(counted):
    result = counted(120)
    assert "peak_rssi  antennas" in result.out and "no room" not in result.err


def test_a_long_value_folds_before_a_short_word_does(counted):
    words = counted(80, "--by-tid").out.split()
    assert {"status", "serial", "unexpected", "missing", "689100000"} <= set(words)


def test_a_very_narrow_table_loses_no_character(monkeypatch):
    console = Console(width=24)
    monkeypatch.setattr(output, "console", lambda: console)
    with console.capture() as shown:
        console.print(table(["a", "b", "c"], [["x" * 12, "y" * 12, "z" * 30]]))
    assert [shown.get().count(letter) for letter in "xyz"] == [12, 12, 30]


def test_a_table_that_fits_looks_the_same_without_richs_slow_layout(capfd, monkeypatch):
    columns = ["epc", "name", "antennas"]
    rows = [["30", "倉庫 [b]1\n", [0, 1]], ["3034257B", None, []], [None, "x", [2]]]
    expected = output.as_text(table(columns, rows))
    monkeypatch.delattr(output, "table")
    records = [dict(zip(columns, row, strict=True)) for row in rows]
    output.show_rows(output.Format.TABLE, records, columns)
    assert capfd.readouterr().out == expected
