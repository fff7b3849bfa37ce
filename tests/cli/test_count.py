"""`nur count` and `nur inventory` with faults, several sources, and lists as people have them."""

import asyncio
import csv
import io

import pytest

from nur_async.services import Replay, count_tags
from nur_async.sim import NurSimulator

A, B, C = "3034257BF7194E4000000001", "3034257BF7194E4000000002", "E28011700000021A00000011"
QUICK = ("--duration", 0.2)


@pytest.fixture
def shelf():
    sim = NurSimulator(0)
    sim.field.add(A), sim.field.add(B, antenna=1)
    return sim


@pytest.fixture
def stock(tmp_path):
    (path := tmp_path / "stock.csv").write_text(
        f"tag_id,name,status\n{A},Cloth,sold\n{C},=Runner,new\n"
    )
    return path


def sheet_of(path):
    header, *rows = pytest.importorskip("openpyxl").load_workbook(path).active.values
    return [dict(zip(header, row, strict=True)) for row in rows]


@pytest.mark.parametrize("command", [["count", *QUICK], ["inventory"]])
def test_a_dead_radio_fails_and_lists_nothing(cli, shelf, command, tmp_path):
    shelf.set_radio_fault()
    result = cli(*command, shelf.url, "--format", "csv", "--xlsx", tmp_path / "a.xlsx")
    assert (result.status, result.out) == (1, "") and not (tmp_path / "a.xlsx").exists()
    assert "no antenna could transmit: the radio has a fault" in result.err


def test_an_inventory_names_a_dead_antenna_and_goes_on(cli, shelf):
    shelf.set_antenna_fault(3)
    result = cli("inventory", shelf.url)
    assert len(result.rows) == 2 and "warning: antenna 3 is bad" in result.err
    shelf.field.clear()
    result = cli("inventory", shelf.url)
    assert result.rows == [] and "warning: antenna 3 is bad" in result.err


def test_every_format_has_the_problems_and_the_lists_own_columns(cli, shelf, stock, tmp_path):
    shelf.set_antenna_fault(1)
    words = ("count", shelf.url, *QUICK, "--expect", stock)
    result = cli(*words, "--xlsx", tmp_path / "a.xlsx")
    as_csv = list(csv.DictReader(io.StringIO(cli(*words, "--format", "csv").out)))
    for rows in (result.rows, sheet_of(tmp_path / "a.xlsx"), as_csv):
        cells = [(row["status"], row["name"].lstrip("'"), row["list_status"]) for row in rows]
        assert cells == [("found", "Cloth", "sold"), ("missing", "=Runner", "new")]
        assert all(row["problems"].startswith("antenna 1 is bad") for row in rows)
    assert as_csv[1]["name"] == "'=Runner" and "may be incomplete" in result.err
    table = cli(*words, "--format", "table").out
    assert "Runner" in table and "warning: antenna 1 is bad" in table
    assert [row["name"] for row in cli(*words, "--by-gtin").rows] == ["Cloth", "=Runner"]


def test_a_count_without_rows_still_has_its_problem(cli, shelf):
    shelf.field.clear()
    shelf.set_antenna_fault(1)
    (row,) = cli("count", shelf.url, *QUICK).rows
    assert row["epc"] is None and "antenna 1" in row["problems"]


def test_a_sound_count_has_the_columns_that_it_always_had(cli, shelf):
    header = cli("count", shelf.url, *QUICK, "--format", "csv").out.splitlines()[0]
    assert header == "status,epc,gtin,serial,sscc,uri,tid,reads,peak_rssi,antennas,row"


@pytest.mark.slow
def test_a_session_that_was_left_is_warned_of_and_hides_nothing_from_a_count(cli, shelf):
    cli("setup", "set", shelf.url, "inventory_session=3")
    for command in (["watch", *QUICK], ["inventory"], ["check", *QUICK]):
        result = cli(*command, shelf.url)
        assert "the reader is in session 3" in result.err + result.out
    for options in ([], [], ["--session", 3, "--q", 4]):
        assert len(cli("count", shelf.url, *QUICK, *options).rows) == 2
    assert cli("setup", "show", shelf.url, "inventory_session").rows == [{"inventory_session": 3}]


def test_several_readers_or_a_gateways_count_together(cli, shelf, tmp_path):
    other = NurSimulator(0)
    other.field.add(B), other.field.add(C)
    config = site_of(tmp_path, a=f'url = "{shelf.url}"', b=f'url = "{other.url}"')
    for sources in ([f"a={shelf.url}", f"b={other.url}"], ["--config", config]):
        rows = cli("count", *sources, *QUICK).rows
        assert {row["epc"]: row["readers"] for row in rows} == {A: ["a"], B: ["a", "b"], C: ["b"]}


def test_a_capture_a_log_and_an_export_are_counted(cli, shelf, stock, tmp_path):
    capture, log, export = (tmp_path / name for name in ("a.jsonl", "b.csv", "c.txt"))
    log.write_text(cli("stream", shelf.url, *QUICK, "--record", capture, "--format", "csv").out)
    export.write_text(f"{A}\n{B}\n{A}\n")
    for path in (capture, log, export):
        result = cli("count", path, "--expect", stock)
        assert [row["status"] for row in result.rows] == ["found", "unexpected", "missing"]
    assert [row["epc"] for row in cli("count", log, export, "--select", B).rows] == [B]


def test_bad_rows_are_skipped_and_named_but_never_encoded(cli, shelf, tmp_path):
    (path := tmp_path / "a.csv").write_text(f"old,new\n{C},{A}\n{B},{B}x\n")
    options = ("--column", "epc=new", "--skip-bad-rows")
    rows = cli("count", shelf.url, *QUICK, "--expect", path, *options).rows
    assert rows[0]["status"] == "found" and "row 3" in rows[0]["problems"]
    result = cli("encode", shelf.url, path, "--log", tmp_path / "job.log", *options)
    assert result.status == 2 and "row 3" in result.err and not (tmp_path / "job.log").exists()


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        ("sim://", "--duration"),
        ("--duration 1", "Missing argument"),
        ("sim:// a.csv --duration 1", "give either"),
        ("a.csv --power 10", "--power"),
        ("a.csv --session 1", "--session"),
        ("sim:// --duration 1 --column epc=1", "--expect"),
        ("sim:// --duration 1 --session 4", "session"),
        ("sim:// --duration 1 --session 2 --by-tid", "session"),
    ],
)
def test_a_mistake_is_named(cli, words, reason):
    result = cli("count", *words.split())
    assert result.status == 2 and reason in result.err


def test_an_earlier_count_as_the_list_brings_its_names_but_not_its_figures(cli, shelf, stock):
    words = ("count", shelf.url, *QUICK, "--expect", stock, "--format", "csv")
    first = cli(*words).out
    stock.write_text(first)
    assert cli(*words).out.splitlines()[0] == first.splitlines()[0]


def test_the_list_and_the_export_can_each_have_their_own_column_named(cli, tmp_path):
    (listed := tmp_path / "list.csv").write_text(f"old,new\n{C},{A}\n")
    (export := tmp_path / "reads.csv").write_text(f"first,second\n{A},{B}\n")
    columns = ("--column", "expect.epc=new", "--column", "reads.epc=first")
    assert [row["status"] for row in cli("count", export, "--expect", listed, *columns).rows] == [
        "found"
    ]


@pytest.fixture
def book(tmp_path):
    """A workbook with a list and the logs of two days."""
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.title = "Stock"
    for row in (["epc"], [A], [B]):
        book.active.append(row)
    for day, epc in (("Monday", A), ("Tuesday", B)):
        sheet = book.create_sheet(day)
        for row in (["epc", "timestamp"], [epc, 1_800_000_000], [epc, 1_800_000_001]):
            sheet.append(row)
    book.save(path := tmp_path / "week.xlsx")
    return path


@pytest.mark.parametrize("listed", ["Stock", "expect.Stock"])
def test_the_list_and_the_export_can_each_have_their_own_sheet_named(cli, book, listed):
    words = ("count", book, "--expect", book, "--sheet", listed)
    assert "--sheet reads.NAME" in cli(*words).err
    rows = cli(*words, "--sheet", "reads.Tuesday").rows
    assert [(row["epc"], row["status"]) for row in rows] == [(B, "found"), (A, "missing")]


@pytest.mark.parametrize("command", ["count", "watch"])
@pytest.mark.parametrize(("sheet", "epc"), [("Monday", A), ("reads.Tuesday", B)])
def test_without_a_list_the_sheet_is_the_logs(cli, book, command, sheet, epc):
    assert {row["epc"] for row in cli(command, book, "--sheet", sheet).rows} == {epc}


def test_a_sheet_for_a_file_that_is_not_given_is_refused(cli, book, shelf):
    assert "--expect FILE" in cli("count", book, "--sheet", "expect.Stock").err
    assert "--expect FILE" in cli("count", shelf.url, *QUICK, "--sheet", "Stock").err


async def test_a_replay_plays_the_sheet_that_is_named(book):
    assert [read.epc.hex().upper() async for read in Replay(book, sheet="Tuesday")] == [B, B]


@pytest.mark.parametrize(
    "export",
    [
        f"UNIQUE COUNT:,1\n\nTAG ID,COUNT,RSSI\n{A},5,-50\n{C},0,\n",
        f"EPC;Status\n{A};Found\n{C};Not found\n",
        f"EPC,Status,Read count\n{A},Missing,2\n{C},In use,0\n",
        f'{{"status": "found", "epc": "{A}"}}\n{{"status": "missing", "epc": "{C}"}}\n',
    ],
)
def test_a_tag_that_an_export_lists_as_unread_is_missing(cli, stock, tmp_path, export):
    (path := tmp_path / "export").write_text(export)
    result = cli("count", path, "--expect", stock)
    assert [row["status"] for row in result.rows] == ["found", "missing"]
    assert "the tag was not read" in result.err


def test_a_duration_cuts_a_log_and_says_when_it_cannot(cli, tmp_path):
    (path := tmp_path / "log.csv").write_text(f"time,epc\n1772618400,{A}\n1772618500,{B}\n")
    assert [row["epc"] for row in cli("count", path, "--duration", 5).rows] == [A]
    path.write_text(f"epc\n{A}\n{B}\n")
    result = cli("count", path, "--duration", 5)
    assert len(result.rows) == 2 and "all of it is counted" in result.err


def test_a_recording_keeps_the_dead_antenna_of_its_run(cli, shelf, tmp_path):
    shelf.set_antenna_fault(1)
    cli("count", shelf.url, *QUICK, "--record", path := tmp_path / "run.jsonl")
    result = cli("count", path)
    assert "antenna 1 is bad" in result.rows[0]["problems"] and "skipped" not in result.err
    assert "an antenna" not in result.err


@pytest.fixture
def gone():
    sim = NurSimulator(0)
    sim.unplug()
    return sim


def site_of(folder, **readers):
    sections = "".join(f"[readers.{name}]\n{keys}\n" for name, keys in readers.items())
    (path := folder / "site.toml").write_text(
        f'version = 1\n[http]\nlisten = "127.0.0.1:0"\n{sections}'
    )
    return path


@pytest.mark.parametrize("by", ["url", "config"])
@pytest.mark.slow_after_first
def test_a_reader_that_cannot_be_opened_is_a_problem_unless_none_counted(
    cli, shelf, gone, tmp_path, by
):
    config = site_of(tmp_path, a=f'url = "{gone.url}"', b=f'url = "{shelf.url}"')
    sources = [f"a={gone.url}", f"b={shelf.url}"] if by == "url" else ["--config", config]
    result = cli("count", *sources, *QUICK)
    assert [(row["epc"], row["readers"]) for row in result.rows] == [(A, ["b"]), (B, ["b"])]
    assert result.rows[0]["problems"].startswith("a: it counted nothing: ")
    assert "may be incomplete" in result.err
    shelf.set_radio_fault()
    result = cli("count", *sources, *QUICK)
    assert (result.status, result.out) == (1, "")
    assert "a: it counted nothing" in result.err and "b: no antenna could" in result.err


@pytest.mark.parametrize("words", [["nothing://x"], ["sim://", "--power", 99]])
def test_a_mistake_about_one_of_several_readers_is_still_refused(cli, shelf, words):
    result = cli("count", shelf.url, *words, *QUICK)
    assert (result.status, result.out) == (2, "")


def test_the_recording_of_a_dead_radio_fails_and_lists_nothing(cli, shelf, stock, tmp_path):
    shelf.set_radio_fault()
    cli("count", shelf.url, *QUICK, "--record", path := tmp_path / "run.jsonl")
    result = cli("count", path, "--expect", stock)
    assert (result.status, result.out) == (1, "") and "the radio has a fault" in result.err


@pytest.mark.slow
def test_a_recording_keeps_the_session_that_silenced_its_tags(cli, shelf, tmp_path):
    cli("setup", "set", shelf.url, "inventory_session=2")
    cli("watch", shelf.url, *QUICK, "--record", path := tmp_path / "run.jsonl")
    assert "the reader is in session 2" in cli("count", path).rows[0]["problems"]


def test_the_recording_of_a_reader_that_never_looked_fails(cli, stock, tmp_path):
    path = tmp_path / "run.jsonl"
    assert cli("count", "metratec+sim://", *QUICK, "--record", path).status  # it has no region
    result = cli("count", path, "--expect", stock)
    assert (result.status, result.out) == (1, "") and "ran no inventory" in result.err
    assert "ran no inventory" in cli("watch", path, "--expect", stock).err


@pytest.mark.parametrize("url", ["sim://?", "metratec+sim://?region=etsi&", "metratec-at+sim://?"])
@pytest.mark.slow
def test_the_recording_of_an_empty_shelf_has_no_problems(cli, stock, tmp_path, url):
    cli("count", f"{url}tags=0", *QUICK, "--record", path := tmp_path / "run.jsonl")
    cli("info", f"{url}tags=0", "--record", path)
    result = cli("count", path, "--expect", stock)
    assert [row["status"] for row in result.rows] == ["missing"] * 2
    assert "incomplete" not in result.err


def test_an_export_without_rows_says_so(cli, stock, tmp_path):
    (path := tmp_path / "export.csv").write_text("EPC,RSSI\n")
    assert "it holds no reads" in cli("count", path, "--expect", stock).rows[0]["problems"]


def test_the_recording_of_a_count_by_tid_has_no_tag_without_an_epc(cli, shelf, tmp_path):
    cli("count", shelf.url, *QUICK, "--by-tid", "--record", path := tmp_path / "run.jsonl")
    assert [row["epc"] for row in cli("count", path).rows] == [A, B]
    assert [tag.epc.hex().upper() for tag in asyncio.run(count_tags(Replay(path), 60)).tags] == [
        A,
        B,
    ]
    assert "needs a column of TIDs" in cli("count", path, "--by-tid").err


def test_an_export_is_counted_by_its_tids(cli, tmp_path):
    tids = ["E28011052000E74B727216BA", "E28011052000E74B727216BB"]
    (path := tmp_path / "export.csv").write_text(
        "EPC,TID\n" + "".join(f"{A},{tid}\n" for tid in (*tids, tids[0], ""))
    )
    result = cli("count", path, "--by-tid")
    assert [row["tid"] for row in result.rows] == tids and "incomplete" not in result.err
    path.write_text(f"EPC,TID\n{A},{tids[0]}\n{B},read error\n")
    assert "no serial number" in cli("count", path, "--by-tid").rows[0]["problems"]
    path.write_text(f"EPC\n{A}\n")
    result = cli("count", path, "--by-tid")
    assert result.status == 2 and "--column tid=" in result.err


def test_two_epcs_of_one_item_that_fill_a_quantity_are_named(cli, shelf, tmp_path):
    (path := tmp_path / "stock.csv").write_text("gtin,quantity\n80614141123458,3\n")
    assert "problems" not in cli("count", shelf.url, *QUICK, "--expect", path).rows[0]
    shelf.field.add("3074" + A[4:])  # another filter value
    (row,) = cli("count", shelf.url, *QUICK, "--expect", path).rows
    assert row["found"] == 3 and "urn:epc:id:sgtin:0614141.812345.1" in row["problems"]


@pytest.mark.parametrize("style", ["csv", "jsonl", "xlsx"])
@pytest.mark.slow
def test_a_saved_count_that_is_counted_keeps_its_problems(cli, shelf, stock, tmp_path, style):
    shelf.set_antenna_fault(1)
    path = tmp_path / f"monday.{style}"
    if style == "xlsx":
        cli("count", shelf.url, *QUICK, "--xlsx", path)
    else:
        path.write_text(cli("count", shelf.url, *QUICK, "--format", style).out)
    result = cli("count", path, "--expect", stock)
    assert all("antenna 1 is bad" in row["problems"] for row in result.rows)
    assert "may be incomplete" in result.err


def test_a_recording_of_data_alone_is_refused(cli, tmp_path):
    (path := tmp_path / "tids.csv").write_text(f"epc,data,received_at\n,{C},1\n")
    result = cli("count", path, "--duration", 1)
    assert (result.status, result.out) == (2, "") and "only the tags' data" in result.err
    with pytest.raises(ValueError, match="only the tags' data"):
        asyncio.run(count_tags(Replay(path), 1))
