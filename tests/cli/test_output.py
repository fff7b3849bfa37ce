from rich.console import Console

from nur_async.cli.output import table


def test_in_a_narrow_table_other_columns_fold_before_an_epc():
    epc, console = "3034257BF7194E4000001A85", Console(width=40)
    with console.capture() as shown:
        console.print(table(["epc", "remark"], [[epc, "x" * 60]]))
    assert epc in shown.get() and shown.get().count("x") == 60
