"""Lists and read logs in the shapes that other tools and people give them."""

import datetime
import json
import os
import random
import re
import threading
import zipfile

import openpyxl
import pytest

from nur_async._text import decode_any
from nur_async.services import Replay, decode_epc, decode_tid, read_list, with_epcs
from nur_async.services.tracking.replay.replay import FileReads

A, B, C = "3074257BF7194E4000001A85", "3074257BF7194E4000001A86", "E2801170000002000000ABCD"
CAP, SCARF = "00614141123452", "04012345678901"
NOON = 1_781_524_800  # 2026-06-15T12:00:00Z
READS = [(A, -52, 1, NOON + 0.25), (B, -66, 2, NOON + 1.5)]


@pytest.fixture
def saved(tmp_path):
    def save(content):
        if isinstance(content, str):
            (path := tmp_path / "table").write_text(content, encoding="utf-8")
            return path
        book = openpyxl.Workbook()
        for row in content:
            book.active.append(row)
        book.save(path := tmp_path / "table.xlsx")
        return path

    return save


def epcs(rows):
    return [row.epc.hex().upper() for row in rows]


async def replayed(path, **options):
    return [
        (read.epc.hex().upper(), read.rssi, read.antenna, read.received_at)
        async for read in Replay(path, **options)
    ]


@pytest.mark.parametrize(
    "content",
    [
        f"{A}\r\n{B}\r\n",
        f"{A};1;-48,5\n{B};2;-50\n",
        f"{A}  1  -48\n{B}  2  -50\n",
        f"Stock of 2026-06-15\n\n{A}\n{B}\nTotal: 2\n",
        f"SUMMARY\nUNIQUE COUNT:,2\n\nnone,TAG,COUNT,RSSI\n{A},{A},9,-48\n{B},{B},5,-48\n",
        f"READ TIME:,00:00:04\n\nTAG ID,COUNT,RSSI\n{A},9,-48\n{B},5,-48\n",
        f"Lot/Serial Number,Serial,Electronic Product Code\nL1,X1,{A}\nL2,X2,{B}\n",
        f"Nr;Etikett;TID\n1;{A};{C}\n2;{B};{C[:-1]}E\n",
        f"Asset,Tag,Label\nDesk,1001,{A}\nLamp,1002,{B}\n",
        f"EAN,RFID\n80614141123458,{A}\n80614141123458,{B}\n",
        f'{{"epc": "{A}", "rssi": -40}}\n{{"epc": "{B}", "rssi": null}}\n',
        [["Shelf 4"], [], ["Name", "Label"], ["Desk", A], ["Lamp", B], ["Total", 2]],
        [[A, 1], [B, 2]],
    ],
)
def test_a_list_of_epcs_is_found_by_header_or_by_content(saved, caplog, content):
    assert epcs(read_list(saved(content))) == [A, B]
    assert not caplog.text


@pytest.mark.parametrize("first", [A[:-1] + "Z", A[:-1], "3.07426E+23"])
@pytest.mark.parametrize("header", ["", "Label\n"])
def test_a_mistyped_first_tag_is_not_taken_for_a_header(saved, header, first):
    with pytest.raises(ValueError, match=f"row {1 + bool(header)}: epc"):
        read_list(saved(f"{header}{first}\n{B}\n{C}\n"))


def test_a_list_that_names_its_tags_by_gtin_and_serial_keeps_doing_so(saved):
    (row,) = read_list(saved(f"gtin,serial,tag\n{CAP},7,{C}\n"))
    assert (row.epc, row.serial, row.other_columns) == (None, "7", {"tag": C})


def test_a_small_number_in_96_bits_is_no_barcode(saved):
    assert epcs(read_list(saved("epc\n00000000000000000017900E\n"))) == ["00000000000000000017900E"]


def test_an_epc_cell_may_be_an_sscc_or_end_with_its_last_byte(saved):
    short = "3674257BF6B7A659B2C2BF100000000000000000000000000000"[:50]
    pallet, item = read_list(saved(f"epc\n106141412345678908\n{short}\n"))
    assert pallet.sscc == "106141412345678908"
    assert item.serial == "32a/b" and len(item.epc) == 26
    assert decode_epc(short).tag_uri == "urn:epc:tag:sgtin-198:3.0614141.712345.32a%2Fb"


@pytest.mark.parametrize("name", ["On hand", "Qty on Hand", "Menge (Stk)", "In stock", "Määrä"])
def test_an_erps_quantity_is_read(saved, caplog, name):
    (row,) = read_list(saved(f"Barcode;Price;{name}\n{CAP};9,90;50,00\n"))
    assert (row.gtin, row.quantity, row.other_columns) == (CAP, 50, {"Price": "9,90"})
    assert not caplog.text


def test_a_quantity_that_may_be_missed_is_a_problem_until_it_is_named(saved):
    path = saved(f"gtin;Name;Lager\n{CAP};Cap;50\n")
    (problem,) = read_list(path).problems
    assert "ignored: 'Lager'" in problem and "--column quantity=" in problem
    for column, quantity in (("lager", 50), (3, 50), (None, 1)):
        rows = read_list(path, columns={"quantity": column})
        assert (rows[0].quantity, rows.problems) == (quantity, [])
    (problem,) = read_list(saved(f"gtin;Available;On hand\n{CAP};4;5\n")).problems
    assert "is 'On hand', not 'Available'" in problem


@pytest.mark.parametrize(
    "totals",
    ["Sum;;5", ";Grand Total:;5", ";;5", "Hats total;;5", "Yhteensä;;7", "Subtotal;;5\nTotal;;5"],
)
def test_a_row_of_totals_is_no_item(saved, totals):
    rows = read_list(saved(f"Product;EAN;Qty\nTotal;{CAP};1\nScarf;{SCARF};4\n{totals}\n"))
    assert [row.quantity for row in rows] == [1, 4]


@pytest.mark.parametrize("row", ["Total care;;3", "Gloves;;1", ";;3", f"Total;{CAP[:-1]}3;1"])
def test_an_item_without_its_barcode_is_no_row_of_totals(saved, row):
    with pytest.raises(ValueError, match="row 3: gtin"):
        read_list(saved(f"Product;EAN;Qty\nCap;{CAP};1\n{row}\n"))


def test_bad_rows_are_named_and_skipped_only_if_asked_and_never_encoded(saved, caplog):
    path = saved(f"name,epc\nDesk,{A}\nChair,\nLamp,{B}\nFan,{C}k\nAgain,{A}\n")
    with pytest.raises(ValueError, match=r"row 3: .*5, 6.*--skip-bad-rows"):
        read_list(path)
    rows = read_list(path, skip_bad_rows=True)
    assert [row.other_columns for row in rows] == [{"name": "Desk"}, {"name": "Lamp"}]
    assert [note[:5] for note in rows.skipped] == ["row 3", "row 5", "row 6"]
    assert re.findall(r"row (\d) was skipped", caplog.text) == ["3", "5", "6"]
    with pytest.raises(ValueError, match="no bad rows, but row 3"):
        with_epcs(rows)
    with pytest.raises(ValueError, match="row 2: epc"):
        read_list(saved("epc\nnone\n"), skip_bad_rows=True)


def test_columns_name_what_nothing_else_tells(saved):
    path = saved(f"Old,New\n{A},{B}\n")
    with pytest.raises(ValueError, match=r"'Old', 'New' could each hold the EPCs.*--column epc="):
        read_list(path)
    assert epcs(read_list(path, columns={"epc": "new", "rssi": "x"})) == [B]
    assert epcs(read_list(path, columns={"epc": 1})) == [A]
    rows = read_list(saved(f"{CAP};3\n{SCARF};4\n"), columns={"gtin": 1, "quantity": 2})
    assert [(row.row, row.quantity) for row in rows] == [(1, 3), (2, 4)]


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        (None, r"it has 'Item', 'Code'.*--column epc="),
        ({"epc": "Label"}, r"with the column 'Label' \(it has 'Item', 'Code'"),
        ({"epc": "Code", "quantity": "Many"}, "no column 'Many', but 'Item', 'Code'; .*--column"),
        ({"epc": "Code", "quantity": 3}, "no column 3"),
        ({"quantty": 2}, "did you mean quantity"),
        ({"epc": 0}, "from 1"),
    ],
)
def test_a_refusal_shows_the_headers_and_the_flag(saved, columns, reason):
    with pytest.raises(ValueError, match=reason):
        read_list(saved("Item,Code\nDesk,AAAA\n"), columns=columns)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a named pipe")
def test_a_list_may_come_through_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    (writer := threading.Thread(target=path.write_text, args=[f"epc\n{A}\n"])).start()
    assert epcs(read_list(path)) == [A]
    writer.join()


ITEM_TEST = (
    "// 6/15/2026\n// ReaderName=a, Session=0\n// Timestamp, EPC, TID, Antenna, RSSI, Frequency\n"
)
LOGS = [
    ITEM_TEST + f"2026-06-15T07:00:00.2500000-05:00,{A},,1,-52,915.25\n"
    f"2026-06-15T07:00:01.5000000-05:00,{B},,2,-66.25,915.25\n",
    ITEM_TEST + f"2026-06-15T14:00:00.25+02:00;{A};;1;-52;866,3\n{ITEM_TEST}"
    f"2026-06-15T14:00:01.50+02:00,{B},,2,-66.25,866.3\n",
    f"at,epc,antenna,rssi_dbm,doppler_hz\n{NOON}.25,{A},1,-52,\n{NOON + 1}.5,{B.lower()},2,-66,\n",
    f"timestamp,epc,antenna,rssi\n{NOON}250000,b'{A}',1,-52\n{NOON + 1}500000,b'{B}',2,-66\n",
    f"Epc,PeakRSSI,Ant,When\n{A},-52,1,{NOON}250\n{B},-66,2,{NOON + 1}500\nTotal,,,\n",
    f"Tag ID;RSSI (dBm);Antenna port;Time\n{A};\N{MINUS SIGN}52;Ant 1;1.781.524.800,25\n"
    f"{B};-66;Ant 2;1 781 524 801,5\n",
    f"Date,Time,EPC,Ant,RSSI\n2026-06-15,12:00:00.25Z,{A},1,-52\n2026-06-15,12:00:01.5Z,{B},2,-66\n",
    f"epc,rssi,antenna,timestamp_ms\n{A},-52,1,{NOON}250\n{B},-66,2,{NOON + 1}500\n",
    "".join(
        json.dumps({"timestamp": f"2026-06-15T12:00:{at - NOON:012.9f}Z", "tagInventoryEvent": tag})
        + "\n"
        for epc, rssi, antenna, at in READS
        for tag in [
            {"epc": "MHQl", "epcHex": epc, "antennaPort": antenna, "peakRssiCdbm": rssi * 100}
        ]
    ),
    [["Door 1"], ["EPC", "RSSI", "Antenna", "Time"], *READS],
]


@pytest.mark.parametrize("content", LOGS)
async def test_another_tools_log_gives_the_same_reads(saved, caplog, content):
    assert await replayed(saved(content)) == READS
    assert not caplog.text


@pytest.mark.parametrize(
    "cell",
    [
        "15.06.2026 12:00:01,5",
        "6/15/2026 12:00:01.5 PM",
        "2026/06/15 12:00:01.5",
        "2026-06-15 12:00:01.5",
    ],
)
async def test_a_time_without_a_zone_is_the_hosts(saved, cell):
    time = datetime.datetime(2026, 6, 15, 12, 0, 1, 500_000)
    for content in (f"epc;time\n{A};{cell}\n", [["epc", "time"], [A, time]]):
        assert await replayed(saved(content)) == [(A, None, None, time.timestamp())]


@pytest.mark.parametrize("header", ["time", "Scanned", "date;time"])
@pytest.mark.parametrize(
    ("dates", "clock", "days", "is_guess"),
    [
        (["28/02", "01/03"], "10:00:00", ["02-28", "03-01"], False),
        (["02/28", "03/01"], "10:00:00", ["02-28", "03-01"], False),
        (["03/12"] * 200 + ["03/13"], "10:00:00", ["03-12"] * 200 + ["03-13"], False),
        (["03/03"], "10:00:00", ["03-03"], False),
        (["04/03"], "10:00:00", ["03-04"], True),
        (["3/4"], "10:00:00 AM", ["03-04"], True),
        (["03/03", "04/03"], "10:00:00 AM", ["03-03", "03-04"], True),
        (["03/04", "03/05"], "10:00:00", ["03-04", "03-05"], True),
    ],
)
async def test_the_whole_log_settles_whether_the_day_comes_first(
    saved, caplog, header, dates, clock, days, is_guess
):
    mark = ";" if ";" in header else " "
    rows = "".join(f"{A};{date}/2026{mark}{clock}\n" for date in dates)
    times = [read[3] for read in await replayed(saved(f"epc;{header}\n{rows}"))]
    assert times == [datetime.datetime.fromisoformat(f"2026-{day}T10").timestamp() for day in days]
    assert ("the day or the month may come first" in caplog.text) == is_guess


@pytest.mark.parametrize("header", ["epc;time;rssi;frequency", "epc;time;level;frequency"])
async def test_a_cell_may_have_its_unit(saved, header):
    rows = f"{A};{NOON};-52 dBm;866,3 MHz\n{B};{NOON};-52,4dbm;866300 kHz\n"
    reads = [read async for read in Replay(saved(f"{header}\n{rows}"))]
    assert [(read.rssi, read.frequency_khz) for read in reads] == [(-52, 866_300)] * 2


@pytest.mark.parametrize(
    "header",
    ["EAN-koodi;Määrä", "Code EAN;Qté en stock", "Item GTIN;Voorraad", "Barcode no.;Lagersaldo"],
)
def test_barcodes_are_known_by_one_word_of_their_header(saved, header):
    rows = read_list(saved(f"Name;{header}\nCap;{CAP};3\nScarf;{SCARF};5\n"))
    assert [(row.gtin, row.quantity) for row in rows] == [(CAP, 3), (SCARF, 5)]
    assert not rows.problems


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (
            f"Barcode,Variant barcode\n{CAP},{SCARF}\n",
            "could each hold the GTINs; .*--column gtin=",
        ),
        (f"Name,Article\nCap,{CAP}\n", "'Article'.*gtin=HEADER"),
        (f"GTIN,Count,Book stock\n{CAP},,3\n", "quantity is empty.*'Book stock'.*--column"),
    ],
)
def test_the_refusal_of_a_list_of_products_names_a_way_on(saved, content, advice):
    with pytest.raises(ValueError, match=advice):
        read_list(saved(content))


def test_subtotals_by_barcode_are_no_items(saved):
    rows = f"{CAP},2\n{CAP},1\n{CAP} Total,3\n{SCARF},5\n{SCARF} Ergebnis,5\nGrand Total,8\n"
    assert [row.quantity for row in read_list(saved(f"GTIN,Quantity\n{rows}"))] == [2, 1, 5]
    with pytest.raises(ValueError, match="row 3"):
        read_list(saved(f"GTIN,Quantity\n{CAP},2\n{SCARF} Total,7\n"))


@pytest.mark.parametrize(
    ("cell", "reason"),
    [
        ("1.78152E+09", "rounded"),
        ("2026-06-15 12:00", "lost its seconds"),
        ("00:01.5", "lost its seconds or its hours"),
        ("2026-06-15", "must be a number"),
    ],
)
async def test_a_time_that_is_in_doubt_is_refused(saved, cell, reason):
    with pytest.raises(ValueError, match=reason):
        await replayed(saved(f"epc;time\n{A};{cell}\n"))


@pytest.mark.parametrize(
    "cell", ["866,300", "866.300", "866.3", "866300", "866 300", "866.300.000"]
)
async def test_a_frequency_is_in_kilohertz_whatever_its_unit_and_marks(saved, cell):
    read = await anext(Replay(saved(f"epc;frequency;pc;time\n{A};{cell};3000;{NOON}\n")))
    assert (read.frequency_khz, read.pc) == (866_300, 0x3000)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (f"epc,time,rssi,Kanal\n{A},{NOON},-50,1", "named antenna.*'Kanal'.*--column antenna="),
        (f"epc,time,ant,Pegel\n{A},{NOON},1,-50", "'Pegel' is taken as the rssi"),
        (f"epc,time\n{A},250", "'time' is taken as seconds"),
        (f"epc,time\n{A},46085.41666956", "spreadsheet's days.*ISO"),
        (f"epc,First seen,Last seen\n{A},{NOON},{NOON}", "is 'First seen', not 'Last seen'"),
        (f"epc,time\n{A},{NOON + 3}\n{A},{NOON + 2}\n{A},{NOON}", "oldest first"),
        (f"epc,received_at\n,{NOON}", "'epc' is empty"),
    ],
)
async def test_a_column_that_may_be_misread_is_warned_of(saved, caplog, content, warning):
    assert await replayed(saved(content))
    assert re.search(warning, caplog.text)


async def test_a_log_without_a_header_or_with_unknown_ones(saved, caplog):
    body = "".join(f"{epc};{rssi};{antenna};{at}\n" for epc, rssi, antenna, at in READS)
    assert await replayed(saved(body)) == READS
    assert "'column 3' is taken as the antenna" in caplog.text
    caplog.clear()
    columns = {"epc": "a", "rssi": 2, "antenna": "C", "time": "d"}
    assert await replayed(saved("a;b;c;d\n" + body), columns=columns) == READS
    assert (await replayed(saved(f"epc,elapsed_ms\n{A},250")))[0][3] == 0.25
    assert not caplog.text


async def test_json_lines_may_change_their_keys_and_true_is_no_number(saved, caplog):
    records = [{"note": 1}, {"antenna": 1}, {"antenna": True}, {"antenna": [1]}, {"Ant": 2}]
    text = "".join(json.dumps({"epc": A, "received_at": 1} | one) + "\n" for one in records)
    assert [read[2] for read in await replayed(saved(text))] == [None, 1, 2]
    assert re.findall(r"line (\d) was skipped", caplog.text) == ["3", "4"]


def test_an_export_without_times_can_be_counted_but_not_replayed(saved):
    path = saved(f"TAG ID,COUNT,RSSI\n{A},9,-48\n{A},1,-50\n{B}x,1,-50\n")
    with pytest.raises(
        ValueError, match=r"'TAG ID', 'COUNT', 'RSSI' holds the time.*--column time="
    ):
        Replay(path)
    reads = FileReads(path)
    assert [read.rssi for read in reads] == [-48, -50]
    assert "line 4: epc" in reads.problems[0]


def with_xml(path, xml):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, data in parts.items():
            new.writestr(name, data.replace(b"</sheetData>", xml.encode() + b"</sheetData>"))
    return path


@pytest.mark.parametrize(
    ("xml", "times", "reason"),
    [
        ('<row r="2000000000"/>', 1, "a row past a sheet's last"),
        ("<a>", 1000, "nested more than 64 deep"),
        ("<a>", 1_000_000, "more than 100 times its size"),
        ("<row>" + "<c/>" * 100_001 + "</row>", 1, "too many elements in one row"),
    ],
    ids=range(4),
)
@pytest.mark.parametrize("read", [read_list, Replay])
def test_a_workbook_past_a_bound_is_refused(saved, read, xml, times, reason):
    with pytest.raises(ValueError, match=reason):
        read(with_xml(saved([["epc", "time"], [A, 1]]), xml * times))


def test_a_cell_in_the_last_column_and_the_last_row_cost_nothing(saved):
    cell = f'<c r="A1048576" t="inlineStr"><is><t>{B}</t></is></c><c r="XFD1048576"><v>1</v></c>'
    rows = read_list(with_xml(saved([["epc"], [A]]), f'<row r="1048576">{cell}</row>'))
    assert [(row.row, row.other_columns) for row in rows] == [(2, {}), (1_048_576, {})]


@pytest.mark.parametrize(
    ("unit", "times", "reason"),
    [
        ("a,", 2**20, "row 2 is longer than"),
        ("a,", 2000, "row 2 has more than 1,024 cells"),
        ("\n", 2**20, "with empty ones"),
    ],
)
@pytest.mark.slow_after_first
def test_text_past_a_bound_is_refused(saved, unit, times, reason):
    with pytest.raises(ValueError, match=reason):
        read_list(saved("epc\n" + unit * times))


async def test_a_log_that_stops_having_reads_is_given_up(saved):
    with pytest.raises(ValueError, match="none of the 50,000 lines after line 2 is a read"):
        await replayed(saved(f"epc,received_at\n{A},1\n" + "\n" * 50_000 + "x\n"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_short_text_in_any_script_is_decoded_exactly(encoding):
    chance = random.Random(encoding)
    words = ["Käse", "\N{MINUS SIGN}52", "Привет мир", "在庫リスト", "€", "👍", A]
    for _ in range(25):
        text = "epc," + ",".join(chance.choices(words, k=chance.randint(1, 6)))
        assert decode_any(text.encode(encoding)) == text


@pytest.mark.parametrize(
    ("tid", "model"),
    [
        ("E2806890", "UCODE 7"),
        ("E2806915", "UCODE 9"),
        ("E2806A16", "UCODE 9xe"),
        ("E28011A0", "M770"),
        ("E28011C0", "M780"),
        ("E28011B0", "M800 series"),
        ("E282403D", "Magnus S3"),
    ],
)
def test_common_chips_are_known(tid, model):
    assert decode_tid(tid).model == model


@pytest.mark.parametrize("title", ["", "Shelf 4\nCode\n"])
def test_short_epcs_at_the_top_of_a_list_are_no_header(saved, title):
    path = saved(f"{title}1234\nABCD00A1\n{A}\n{B}\n")
    assert epcs(read_list(path)) == epcs(FileReads(path)) == ["1234", "ABCD00A1", A, B]


@pytest.mark.parametrize("gap", [" ", "\n", " - "])
def test_two_epcs_in_a_cell_are_not_one_long_epc(saved, gap):
    with pytest.raises(ValueError, match="row 2: epc: it holds several EPCs"):
        read_list(saved([["Item", "EPC"], ["Pair", f"{A}{gap}{B}"], ["Cap", C]]))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (f"Item,EPC,EPC 2\nCrate,{A},{B}\n", "'EPC 2' also holds tags"),
        (f"EPC,On hand\n{A},1\n{B},0\n", "is not 1 in row 3"),
        (f"GTIN,Serial,Qty\n{CAP},LOT1,50\n", "is not 1 in row 2"),
        ("GTIN,Shelf\n" + f"{CAP},\n" * 30 + f"{SCARF},50\n", "ignored: 'Shelf'"),
        (f"EPC,On hand\n{A},1.00\n{B},\n", None),
        (f"EPC,Count\n{A},17\n", None),
        (f"EPC,TID,Old EPC\n{A},{C},{B}\n", None),
    ],
)
def test_a_column_that_may_change_what_is_expected_is_a_problem(saved, text, problem):
    problems = read_list(saved(text)).problems
    assert [problem in one for one in problems] == ([True] if problem else [])
