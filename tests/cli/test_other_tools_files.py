"""The commands on files from other tools, and on the samples in `NUR_VECTORS`."""

import json
import os
from pathlib import Path

import openpyxl
import pytest

from nur_async.cli.columns import parse_columns
from nur_async.services import Replay, decode_epc, read_list

PING, PONG = "A5030000005901D1F1", "A5060000005C01004F4B2916"


@pytest.fixture
def samples():
    if not (folder := os.environ.get("NUR_VECTORS")):
        pytest.skip("NUR_VECTORS does not name the folder of sample files")
    return Path(folder, "files")


def rows(result):
    return [json.loads(line) for line in result.out.splitlines()]


def spaced(digits):
    return bytes.fromhex(digits).hex(" ")


@pytest.mark.parametrize(
    ("text", "time"),
    [
        (f"7: <V>open\n7: <D>WR 9: {PING}\n9: <D>RD 1: A5\n9: <D>RD 11: {PONG[2:]}\n", "9"),
        (f"12:00:00.120 {spaced(PING)}\r\n12:00:00.136 {spaced(PONG)}\r\n", "12:00:00.136"),
        (
            f"[12:00:00] TX: {PING}\n[12:00:01] RX: {PONG[:8]}\n[12:00:02] RX: {PONG[8:]}",
            "12:00:02",
        ),
        (f"2026-06-15T12:00:00Z > {PING}\n2026-06-15T12:00:01Z < {PONG}\n", "2026-06-15T12:00:01Z"),
        (f"time,frame\n1781524800.25,{PING}\n1781524800.5,{PONG}\n", "1781524800.5"),
        (f"1200 {PING}\n1216 {PONG}\n", "1216"),
        (f"+0ms {PING}\n+16ms {PONG}\n", "16"),
        (f'"10:00:00","{PING}"\n"10:00:01","{PONG}"\n', "10:00:01"),
    ],
)
def test_decode_reads_frames_with_times(cli, tmp_path, text, time):
    (path := tmp_path / "frames.log").write_text(text)
    result = cli("decode", path)
    assert [(row["kind"], row["name"]) for row in rows(result)] == [
        ("request", "ping"),
        ("reply", "ping"),
    ]
    assert rows(result)[1]["logged_at"] == time
    assert rows(cli("decode", "-", stdin=text)) == rows(result)


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        (f"2: <D>RD 4: {PONG[:8]}", "line 2: 4 bytes are not a frame: the frame is cut off"),
        (f"2: <D>RD 13: {PONG}", "line 2 was skipped: it says 13 bytes, but has 12"),
        (f"2: <D>RD 12: {PONG[:-1]}7", "the CRC is wrong"),
    ],
)
def test_decode_names_a_damaged_line_of_a_log(cli, tmp_path, line, problem):
    (path := tmp_path / "frames.log").write_text(f"1: <D>WR 9: {PING}\n{line}\n")
    result = cli("decode", path)
    assert result.status == 1
    assert len(rows(result)) == 1 and problem in result.err


def test_epc_takes_a_bare_sscc_and_says_what_a_gtin_lacks(cli):
    texts = ("106141412345678908", "006141412345678901", "0614141123452", "106141412345678909")
    result = cli("epc", *texts, "--prefix-length", "7")
    assert result.status == 2
    assert [row["sscc"] for row in rows(result)] == list(texts[:2])
    assert "needs a serial, as in (01)00614141123452(21)" in result.err
    assert "wrong check digit" in result.err


def test_the_column_flag_takes_a_header_a_number_or_nothing():
    columns = parse_columns(["epc = Tag=ID", "time=3", "rssi="])
    assert columns == {"epc": "Tag=ID", "time": 3, "rssi": None}
    for texts, reason in ((["epc"], "FIELD=HEADER"), (["epc=1", "epc=2"], "twice")):
        with pytest.raises(ValueError, match=reason):
            parse_columns(texts)


@pytest.mark.parametrize("name", ["itemtest", "otherlog", "logtime", "logcolumns"])
def test_sample_logs_give_the_first_tags_visit(cli, samples, name):
    events = rows(cli("watch", str(samples / f"{name}.csv"), "--fixed"))
    (left,) = [e for e in events if e["event"] == "departed" and e["epc"] == events[0]["epc"]]
    assert (left["reads"], left["peak"]["rssi"]) == (3, -52)
    assert left["peak"]["time"] == "2026-03-04T10:00:00.500Z"
    strong = rows(cli("watch", str(samples / f"{name}.csv"), "--fixed", "--min-rssi", "-60"))
    assert {event["epc"] for event in strong} == {left["epc"]}


async def test_the_sample_with_a_thousands_mark(samples):
    assert (await anext(Replay(samples / "logthousands.csv"))).frequency_khz == 915_250


def test_the_sample_of_laps(cli, samples):
    events = rows(cli("watch", str(samples / "laps.csv"), "--fixed"))
    assert [event["event"] for event in events].count("departed") == 8


@pytest.mark.parametrize("name", ["handheld.csv", "noheader.txt", "erpheader.csv", "badrows.csv"])
@pytest.mark.slow_after_first
def test_sample_lists_are_counted(cli, samples, name):
    skip = ["--skip-bad-rows"] if name == "badrows.csv" else []
    result = cli(
        "count", "sim://?tags=3", "--duration", "0.3", "--expect", str(samples / name), *skip
    )
    assert "2 found, 1 missing, 1 unexpected" in result.err


def test_the_other_samples(cli, samples):
    assert [row.quantity for row in read_list(samples / "total.csv")] == [1, 4]
    assert read_list(samples / "erpheader.csv")[2].other_columns["bin_location"] == "R5"
    found = decode_epc((samples / "bits200.txt").read_text().strip())
    assert found.tag_uri.endswith("sgtin-198:2.4012345.012345.0042")
    assert [row["kind"] for row in rows(cli("decode", str(samples / "frames.log")))] == [
        "request",
        "reply",
    ]
    result = cli("epc", *(samples / "barcode.txt").read_text().split(), "--prefix-length", "7")
    assert result.status == 2
    assert rows(result)[0]["scheme"] == "sscc-96" and "needs a serial" in result.err


@pytest.mark.parametrize("style", ["table", "csv", "jsonl"])
def test_a_count_says_in_every_format_that_a_stock_column_was_not_read(cli, tmp_path, style):
    (listed := tmp_path / "list.csv").write_text("gtin;Stock\n80614141123458;50\n")
    (export := tmp_path / "export.csv").write_text("epc\n3074257BF7194E4000001A85\n")
    words = ("count", export, "--expect", listed, "--format", style)
    result = cli(*words, "--xlsx", tmp_path / "count.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "count.xlsx").active
    assert "'Stock'" in result.out and "'Stock'" in list(sheet.values)[1][-1]
    assert "it may be incomplete" in result.err
    assert "1 found, 49 missing" in cli(*words, "--column", "quantity=Stock").err
