"""Tables that could pass for something else: lookalikes of EPCs, cut files and unread columns."""

import contextlib
import hashlib
import json
import math
import random
import uuid

import pytest

from nur_async.services import Replay, read_list
from nur_async.services.tags.counting import count_files
from nur_async.services.tracking.replay.replay import FileReads

A, B, C = "3074257BF7194E4000001A85", "3074257BF7194E4000001A86", "E2801170000002000000ABCD"
LONG = "ABCD0000111122223333444455556666"
TIDS = ["E280117020001234567809AB", "E28068942000500123456789"]
HASHES = [hashlib.sha256(word).hexdigest()[:32] for word in (b"desk", b"lamp")]
UUIDS = [uuid.uuid5(uuid.NAMESPACE_OID, word).hex for word in ("desk", "lamp")]
CAP, SCARF = "00614141123452", "04012345678901"
NOON = 1_781_524_800


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "table").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return save


def epcs(rows):
    return [row.epc.hex().upper() for row in rows]


async def played(path, **options):
    return [read async for read in Replay(path, **options)]


def counted(path):
    return count_files({None: FileReads(path)}, None, None, ())


@pytest.mark.parametrize(
    "text",
    [
        f"PC+EPC,RSSI\n3000{A},-50\n3400{C},-60\n",
        f"Tag PC + EPC (hex)\n3000 {A}\n3000 {C}\n",
        f"EPC\n3000{A}\n3000{C}\n",
        f"3000{A};1\n3000{C};2\n",
        f"PC_EPC,EPC\n3000{A},{A}\n3000{C},{C}\n",
        f"Raw,Code\n3000{A},{A}\n3000{C},{C}\n",
        f"EPC,TAG ID,COUNT\n1A2B3000{A}0000,{A},1\n3C4D3000{C}0000,{C},1\n",
        f'{{"pcEpc": "3000{A}"}}\n{{"pcEpc": "3000{C}"}}\n',
    ],
)
def test_a_pc_word_is_no_part_of_the_epc(saved, text):
    rows = read_list(path := saved(text))
    assert epcs(rows) == epcs(FileReads(path)) == [A, C]
    assert not rows.problems


async def test_a_log_keeps_the_pc_word_and_names_one_that_does_not_fit(saved, caplog):
    reads = await played(saved(f"time,PC+EPC\n{NOON},31A1{C}\n{NOON},{A}\n{NOON},4000{LONG}\n"))
    assert epcs(reads) == [C, LONG] and [read.pc for read in reads] == [0x31A1, 0x4000]
    assert "line 3 was skipped: 3074 is the PC word of 12 bytes, but 10 follow" in caplog.text


def test_what_may_be_a_pc_word_is_refused_or_a_problem_until_the_column_is_named(saved):
    with pytest.raises(ValueError, match=r"'Name', 'Code'.*PC\+EPC.*--column epc="):
        read_list(saved(f"Name,Code\nDesk,3000{C}\n"))
    rows = read_list(path := saved(f"epc\n3000{C}\n"))
    assert epcs(rows) == [f"3000{C}"] and "PC word" in rows.problems[0]
    assert "PC word" in counted(path).problems[0]
    rows = read_list(saved(f"epc\n3000{A}\n"), columns={"epc": "epc"})
    assert (epcs(rows), rows.problems) == ([f"3000{A}"], [])


@pytest.mark.parametrize(
    "epc", [f"{A}0000", "3174257BF4499602D20000000000", "2800" + C[4:], b"1234567890ABCD".hex()]
)
def test_an_epc_whose_first_word_only_resembles_a_pc_word_stays_whole(saved, epc):
    rows = read_list(saved(f"epc\n{epc}\n"))
    assert (epcs(rows), rows.problems) == ([epc.upper()], [])


async def test_a_log_with_its_own_pc_column_has_the_epcs_as_the_tags_gave_them(saved):
    assert epcs(await played(saved(f"epc,pc,time\n3000{A},3800,{NOON}\n"))) == [f"3000{A}"]


LOOKALIKES = [
    ("Record", HASHES),
    ("ERP ID", HASHES),
    ("Tag ID", UUIDS),
    ("_id", ["65a1b2c3d4e5f60718293a4b", "65a1b2c3d4e5f60718293a4c"]),
    ("Chip", TIDS),
    ("Tag ID", TIDS),
    ("tidHex", [C, C[:-1] + "E"]),
    ("CRC+PC+EPC+more", [f"1A2B3000{C}", f"1A2C3000{C[:-1]}E"]),
    (None, HASHES),
    (None, UUIDS),
    (None, TIDS),
]


@pytest.mark.parametrize(("title", "values"), LOOKALIKES)
@pytest.mark.parametrize("read", [read_list, FileReads])
def test_other_hex_is_not_taken_for_epcs_unless_it_is_named(saved, read, title, values):
    path = saved(f"Name,{title}\n" * bool(title) + f"Desk,{values[0]}\nLamp,{values[1]}\n")
    with pytest.raises(ValueError, match=r"none of the columns '.* holds EPCs.*--column epc="):
        read(path)
    assert epcs(read(path, columns={"epc": 2})) == [value.upper() for value in values]


@pytest.mark.parametrize(("title", "values"), LOOKALIKES[:5])
def test_other_hex_does_not_hide_the_tags_or_products_beside_it(saved, title, values):
    rows = read_list(saved(f"{title},Code\n{values[0]},{A}\n{values[1]},{C}\n"))
    assert epcs(rows) == [A, C]
    rows = read_list(saved(f"{title},EAN,Qty\n{values[0]},{CAP},50\n{values[1]},{SCARF},2\n"))
    assert [(row.epc, row.quantity) for row in rows] == [(None, 50), (None, 2)]


@pytest.mark.parametrize("header", ["", "RFID label\n", "Tag ID\n"])
def test_epcs_of_128_bits_are_found_by_their_content(saved, header):
    values = [LONG, LONG[:-1] + "7"]
    assert epcs(read_list(saved(header + "\n".join(values)))) == values


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("tags", [(A, B), (C, C[:-1] + "E"), (A, C)], ids=range(3))
@pytest.mark.parametrize(
    ("header", "row"),
    [("EPC,RSSI\r\n", "{},-50\r\n"), ("", "{}\n"), ("time;epc\n", f"{NOON};{{}}\n")],
    ids=range(3),
)
def test_a_file_cut_in_its_last_epc_never_gives_a_false_tag_quietly(
    saved, header, row, tags, encoding
):
    text = header + "".join(map(row.format, tags))
    for digits in (4, 7, 10, 20):
        path = saved(text[: text.index(tags[1]) + digits].encode(encoding))
        assert counted(path).problems
        with contextlib.suppress(ValueError):
            assert read_list(path).problems


async def test_a_plainly_cut_epc_is_left_out(saved, caplog):
    for text in (f"epc\n{A}\n{B[:16]}", f"epc,name\n{C},Desk\n{C[:16]}"):
        with pytest.raises(ValueError, match="row 3: the file is cut off in this epc"):
            read_list(saved(text))
    assert epcs(await played(saved(f"time,epc\n{NOON},{A}\n{NOON},{B[:16]}"))) == [A]
    assert "line 3 was skipped: the file is cut off" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        f"gtin,qty,name\n{CAP},50,Cap\n{SCARF},5",
        f"gtin,serial,name\n{CAP},50,Cap\n{CAP},5",
        f"epc,name\n{LONG},Desk\n{LONG[:23]}0,Lamp\n{LONG[:24]}",
    ],
)
def test_a_cut_in_another_field_or_to_a_usual_length_is_a_problem(saved, text):
    (problem,) = read_list(saved(text)).problems
    assert "may be cut off" in problem


@pytest.mark.parametrize(
    "text",
    [
        f"epc\n{LONG}\n{A}\n1234\n",
        f"epc\n{A}\n{LONG}\n{B}",
        f"epc,name\n{LONG},Desk\n1234,Lamp",
        f"epc,name\n{A},Desk\n{B}",
        f"epc\n{A}\nTotal: 1",
        f"gtin,qty\n{CAP},50\n{SCARF},5",
        f"gtin,name\n{CAP},Cap\n{SCARF}",
    ],
)
def test_mixed_lengths_and_a_missing_line_end_are_no_cut(saved, text):
    rows = read_list(saved(text))
    assert rows and not rows.problems


@pytest.mark.parametrize("reader", ["Device", "Device Name", "Reader IP", "mac_address"])
async def test_other_tools_names_for_the_antenna_the_reader_and_the_tid(saved, caplog, reader):
    text = f"Time,EPC,RSSI,Antenna Name,{reader},TID\n{NOON},{A},-50,Antenna 2,dock,{TIDS[0]}\n"
    first, second = await played(saved(text + f"{NOON},{B},-50,Ant-3,gate,Read error\n"))
    assert (first.antenna, first.reader, first.data) == (2, "dock", bytes.fromhex(TIDS[0]))
    assert (second.antenna, second.reader, second.data) == (3, "gate", None)
    assert not caplog.text


@pytest.mark.parametrize("as_json", [False, True])
async def test_antennas_with_names_are_warned_of_and_can_stand_for_readers(saved, caplog, as_json):
    record = {"time": NOON, "epc": A, "rssi": -50, "Antenna Name": "Dock left"}
    text = f"{','.join(record)}\n{','.join(map(str, record.values()))}\n"
    (read,) = await played(path := saved(json.dumps(record) if as_json else text))
    assert read.antenna is None
    assert "'Antenna Name' is ignored" in caplog.text and "--column reader=" in caplog.text
    (read,) = await played(path, columns={"reader": "Antenna Name"})
    assert read.reader == "Dock left"


@pytest.mark.parametrize(
    ("columns", "cells", "warning"),
    [
        ("ant,Read Point", "1,Dock", "no column is named reader, and these are ignored: 'Read P"),
        ("Rx port", "left", "no column is named antenna, and these are ignored: 'Rx port'"),
        ("ant,Hostname,Device", "1,a,b", "the reader is 'Hostname', not 'Device'"),
        ("ant,TagSeenCount", "1,8", "played as one read, though 'TagSeenCount' gives"),
    ],
)
async def test_a_column_that_is_left_unread_is_named(saved, caplog, columns, cells, warning):
    assert await played(saved(f"time,epc,rssi,{columns}\n{NOON},{A},-50,{cells}\n"))
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("title", "cell", "guess"),
    [
        ("Phase (deg)", 90, None),
        ("phase_rad", math.pi / 2, None),
        ("PhaseAngle", math.pi / 2, "radians"),
        ("ImpinjRFPhaseAngle", 1024, "4096ths"),
        ("PHASE", 90, "degrees"),
    ],
)
async def test_a_phase_is_in_degrees_and_a_guess_is_said(saved, caplog, title, cell, guess):
    path = saved(f"time,epc,ant,ImpinjPeakRSSI,{title}\n{NOON},{A},1,-6800,{cell}\n")
    (read,) = await played(path)
    assert (read.phase_deg, read.rssi) == (pytest.approx(90), -68)
    assert [f"taken as {guess}" in said for said in caplog.messages] == [True] * bool(guess)


@pytest.mark.parametrize("title", ["COUNT", "Read Count", "TagSeenCount", "found"])
def test_an_exports_numbers_of_reads_add_up(saved, title):
    result = counted(saved(f"epc;{title}\n{A};20\n{A};3\n{B};1\n"))
    assert ([tag.reads for tag in result.tags], result.problems) == ([23, 1], ())


def test_a_handhelds_match_against_its_own_list_has_a_column_without_a_header(saved):
    path = saved(f"MISS COUNT:,1\n\nTAG ID,COUNT\n{A},4,MATCH\n{B},0,MISS\n{C},2,UNKNOWN\n")
    assert epcs(counted(path).tags) == [A, C]
    assert epcs(read_list(path)) == [A, B, C]


def test_tags_that_share_an_epc_in_an_export_are_a_problem(saved):
    rows = "".join(f"{A};{tid}\n" for tid in (TIDS[0], TIDS[0][:8], ""))
    assert not counted(saved(f"epc;tid\n{rows}")).problems
    (problem,) = counted(saved(f"epc;tid\n{rows}{A};{TIDS[1]}\n")).problems
    assert f"different TIDs share {A}" in problem


async def test_a_log_may_name_only_so_many_readers(saved):
    path = saved("time,epc,device\n" + "".join(f"{NOON},{A},d{n}\n" for n in range(1025)))
    with pytest.raises(ValueError, match=r"more than 1,024 readers.*--column reader="):
        await played(path)


@pytest.mark.parametrize(
    "titles",
    [
        "Unrestricted-Use Stock,Blocked",
        "Location On Hand,Average Cost",
        "Available physical,On order",
        "Inventoried Quantity,Reserved Quantity",
        "On hand (current),On hand (new)",
    ],
)
def test_more_erps_quantities(saved, titles):
    rows = read_list(saved(f"Barcode,{titles}\n{CAP},50,\n"))
    assert (rows[0].quantity, rows.problems) == (50, [])


def test_a_stock_column_beside_the_quantity_that_was_read_is_a_problem(saved):
    (problem,) = read_list(saved(f"gtin,Units,Stock\n{CAP},1,50\n")).problems
    assert "is 'Units', not 'Stock'" in problem


@pytest.mark.parametrize("cell", ["5.0E+01", "5,00e1", "50.0000", "50 pcs", "50 EA"])
def test_a_quantity_in_another_notation(saved, cell):
    assert read_list(saved(f"gtin;qty\n{CAP};{cell}\n"))[0].quantity == 50


@pytest.mark.parametrize("cell", ["1.2E+03", "5E+01", "5.05E+01", "5.0E+99", "50.000", "5 boxes"])
def test_a_quantity_that_is_rounded_or_in_doubt_is_refused(saved, cell):
    with pytest.raises(ValueError, match="row 2: quantity"):
        read_list(saved(f"gtin;qty\n{CAP};{cell}\n"))


@pytest.mark.parametrize("label", ["Итого", "合计", "Celkem", "Gesamtergebnis", "Total general"])
def test_totals_in_more_languages_above_or_below(saved, label):
    rows = read_list(saved(f"Item;EAN;Qty\n{label};;5\nCap;{CAP};5\n{label};;5\n"))
    assert [row.quantity for row in rows] == [5]


def test_a_total_in_the_column_of_epcs_is_no_tag(saved):
    tags = [f"{C[:-4]}{number:04X}" for number in range(1000)]
    path = saved("name,epc\n" + "".join(f"a,{tag}\n" for tag in tags) + "Total,1000\n")
    assert epcs(read_list(path)) == epcs(FileReads(path)) == tags


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("indent", [None, 2])
async def test_a_json_array_loads_as_its_lines_would(saved, indent, encoding):
    records = [{"tag": {"epc": epc}, "name": "a}, {]", "time": NOON} for epc in (A, B)]
    path = saved((json.dumps(records, indent=indent) + "\n").encode(encoding))
    assert epcs(read_list(path)) == epcs(await played(path)) == [A, B]


def test_a_json_array_may_be_longer_than_a_line_but_its_items_may_not(saved):
    chance = random.Random(1)
    records = [{"epc": f"{C[:-2]}{n:02X}", "a": "x" * chance.randrange(99_999)} for n in range(70)]
    assert len(list(FileReads(saved(json.dumps(records))))) == 70
    with pytest.raises(ValueError, match="item 2 of its JSON array"):
        read_list(saved(json.dumps([{"epc": A}, {"epc": B, "a": "x" * 2**22}])))


@pytest.mark.parametrize("cut", [1, 2, 12])
@pytest.mark.parametrize("read", [read_list, counted])
def test_a_json_array_that_is_cut_off_is_refused(saved, read, cut):
    with pytest.raises(ValueError, match=r"table.*item \d of its JSON array is cut off"):
        read(saved(json.dumps([{"epc": A}, {"epc": B}])[:-cut]))


def test_the_refusal_says_that_a_gtin_is_enough(saved):
    with pytest.raises(ValueError, match="for products gtin alone"):
        read_list(saved("Item,Code\nDesk,7\n"))


NAMED = f"epc,name\r\n{A},Desk\r\n{B},Lamp\r\n{C},Fan\r\n"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("read", [read_list, counted])
def test_utf_16_that_has_lost_a_byte_is_refused(saved, read, encoding):
    data = NAMED.encode(encoding)
    at = data.rindex(b"L") + 2
    with pytest.raises(ValueError, match="lost or gained a byte in line 3"):
        read(saved(data[:at] + data[at + 1 :]))


def test_a_damaged_character_of_utf_16_spoils_only_its_cell(saved):
    rows = read_list(saved(NAMED.replace("L", "\ud800").encode("utf-16", "surrogatepass")))
    assert epcs(rows) == [A, B, C] and rows[1].other_columns == {"name": "\ufffdamp"}
    with pytest.raises(ValueError, match="row 4: epc"):
        read_list(saved(NAMED.encode("utf-16")[:-21]))


@pytest.mark.parametrize("label", ["Subtotal caps", "Kaikki yhteensä", "Overall Result"])
def test_a_longer_label_is_a_total_if_its_row_adds_up(saved, label):
    text = f"Item;EAN;Qty\nCap;{CAP};2\nHat;{SCARF};3\n{label};;"
    assert len(read_list(saved(text + "5\n"))) == 2
    with pytest.raises(ValueError, match="row 4: gtin"):
        read_list(saved(text + "4\n"))


@pytest.mark.parametrize("row", ["Count,2", "2 items,", "Total number of tags: 2"])
def test_a_row_that_counts_the_tags_is_no_item(saved, row):
    text = f"name,epc\nDesk,{A}\nLamp,{B}\n"
    assert len(read_list(saved(f"{text}{row}\n"))) == 2
    with pytest.raises(ValueError, match="row 4: epc"):
        read_list(saved(f"{text}{row.replace('2', '3')}\n"))


def test_a_tag_that_is_out_of_stock_is_a_problem(saved):
    (problem,) = read_list(saved(f"EPC,Stock\n{A},1\n{B},0\n")).problems
    assert "'Stock' is ignored" in problem and "row 3" in problem


@pytest.mark.parametrize(
    ("titles", "split", "whole"),
    [("rssi,ant,tid", "-61,5,1,", "-61,1,"), ("frequency,reader,tid", "866,30,a,", "866.3,a,,")],
)
async def test_a_bare_decimal_comma_shifts_no_cells(saved, caplog, titles, split, whole):
    path = saved(f"time,epc,{titles}\n{NOON},{A},{split}\n{NOON},{B},{whole}".rstrip(",") + ",\n")
    assert epcs(await played(path)) == [B]
    assert "a number with a comma needs quotes" in caplog.text


async def test_a_trailing_comma_a_spaced_zone_and_words_for_nothing_cost_no_read(saved):
    (read,) = await played(
        saved(f"time,epc,rssi,pc\n2026-06-15 14:00:00.25 +02:00,{A},N/A,null,\n")
    )
    assert (read.received_at, read.rssi, read.pc) == (NOON + 0.25, None, None)


def test_a_gtin_with_an_exponent_and_all_its_digits_and_a_sum_of_gtins(saved):
    text = f"Item;EAN;Qty\nCap;6,14141123452E+11;2\nHat;{SCARF};3\nTotal;4626486802353;5\n"
    assert [row.gtin for row in read_list(saved(text))] == [CAP, SCARF]
