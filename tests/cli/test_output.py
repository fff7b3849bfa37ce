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
