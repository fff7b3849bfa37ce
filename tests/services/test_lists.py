import datetime
import re
import zipfile

import openpyxl
import pytest

from nur_async import TagRead
from nur_async.services import ListRow, convert_epc, read_list, with_epcs, write_xlsx
from nur_async.services.tags import lists

GTIN = "00614141123452"
TWO = [(GTIN, "1"), (GTIN, "22")]
PLAIN = f"gtin,serial\n{GTIN},1\n{GTIN},22\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8", **sheets):
        if isinstance(content, str):
            (path := tmp_path / "list.csv").write_bytes(content.encode(encoding))
            return path
        book = openpyxl.Workbook()
        for sheet, rows in [(book.active, content)] + [
            (book.create_sheet(name), rows) for name, rows in sheets.items()
        ]:
            for row in rows:
                sheet.append(row)
        book.save(path := tmp_path / "list.xlsx")
        return path

    return save


def pairs(path, **options):
    return [(row.gtin, row.serial) for row in read_list(path, **options)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_any_usual_encoding_and_separator(saved, encoding, separator):
    text = "€ Lieferung März\r\n\r\n" + PLAIN.replace(",", separator).replace("\n", "\r\n")
    assert pairs(saved(text, encoding)) == TWO


@pytest.mark.parametrize(
    "content",
    [
        f"sep=;\n Serial Number ;Note;GTIN\n1;a, b;{GTIN}\n;;\n22;;{GTIN}",
        f"gtin,serial,note\n{GTIN},1,a\0b\n{GTIN},22,",
        f"EPC\n\ngtin,serial\r{GTIN},1\r{GTIN},22\r",
        'gtin,serial\n614141123452,1\n"0 614141 123452", 22\xa0\n',
        f'gtin,serial\n="{GTIN}",="1"\n\'{GTIN},\'22\n',
        f"gtin,serial\n{GTIN}.0,1\ngtin,serial\n{GTIN},22\n",
        f'gtin,serial,note\n{GTIN},1,"two\nlines"\n{GTIN},22,\n',
        [["Delivery 7"], [], ["GTIN", "Serial"], [614141123452, 1], [None], [GTIN, 22.0]],
    ],
)
def test_what_spreadsheets_do_to_a_list_is_undone(saved, content):
    assert pairs(saved(content)) == TWO


def test_a_number_keeps_the_zeros_that_its_format_shows(saved):
    book = openpyxl.load_workbook(path := saved([["gtin", "serial"], [GTIN, 7]]))
    book.active["B2"].number_format = "000"
    book.save(path)
    assert pairs(path) == [(GTIN, "007")]


def test_a_workbook_with_several_lists_needs_its_sheet_named(saved):
    path = saved([["Notes"]], March=[["gtin", "serial"], *TWO], April=[["epc"], ["AAAA"]])
    with pytest.raises(ValueError, match="'March', 'April' each hold a list"):
        read_list(path)
    assert pairs(path, sheet="March") == TWO


def test_each_kind_of_row_gets_its_epc(saved):
    text = (
        "epc,gtin,serial,sscc\n,80614141123458,6789,\n,,,106141412345678908\n"
        "3e14 0000,,,\nurn:epc:id:giai:0614141.5678,,,\nurn:epc:tag:gid-96:31415.271828.1414,,,"
    )
    rows = with_epcs(read_list(saved(text)), prefix_length=7, filter=3)
    assert [(row.row, row.epc.hex().upper()) for row in rows] == [
        (2, "3074257BF7194E4000001A85"),
        (3, "3174257BF4499602D2000000"),
        (4, "3E140000"),
        (5, "3474257BF40000000000162E"),
        (6, "350007AB70425D4000000586"),
    ]


def test_products_come_with_quantities_but_cannot_be_encoded(saved):
    rows = read_list(saved(f"EAN;Qty\n{GTIN};12\n"))
    assert rows == [ListRow(2, gtin=GTIN, quantity=12)]
    with pytest.raises(ValueError, match="row 2: the serial is missing"):
        with_epcs(rows, prefix_length=7)


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("Title\n\nepc\nAAAA\n3.0083E+23\n", "row 5: epc: a spreadsheet has rounded it to 3.0083E"),
        ("epc\n3,0083E+23\n", "row 2: a spreadsheet has rounded it"),
        (f"gtin;serial\n6,14141E+11;1\n{GTIN};1E+11", r"row 2: gtin: .*rounded.*1 more.*: 3\)"),
        ([["epc"], [3.0083e23]], "row 2: epc: a spreadsheet has rounded it"),
        ([["sscc"], [106141412345678908]], "row 2: sscc: a spreadsheet has rounded it"),
        ("sscc\n106141412345678000", "wrong check digit.*probably rounded"),
        ([["gtin", "serial"], [GTIN, 1], ["=A2", "=B2+1"]], "row 3: gtin: .*no saved value"),
        ([["epc", "sscc"], ["=A9", "106141412345678908"]], "row 2: epc: .*no saved value"),
        ([["epc"], [1234]], "may have lost zeros"),
        ([["gtin", "serial"], [GTIN, datetime.date(2027, 1, 2)]], "has turned it into 2027-01-02"),
        (f'gtin,serial\n{GTIN},"6,789"', "looks like a formatted number"),
        (f"gtin,serial\n{GTIN},6,789", "more cells than the header"),
        (f'gtin,serial,note\n{GTIN},1,"a\n{GTIN},2,b\n{GTIN},3\n', "a quote is left open"),
        (f'gtin,serial,note\n{GTIN},1,"a\n{GTIN},2,"b"\n', "a quote is left open"),
        ("gtin,serial\n00614141123453,1", "row 2: gtin: .* wrong check digit: 3 should be 2"),
        (f"gtin,serial\n{GTIN},\n", "row 2: serial is empty"),
        (PLAIN + "614141123452,1", "row 4: it repeats row 2"),
        ("epc\n3074257BF7194E4000001A85\n3034257BF7194E4000001A850000", "repeats row 2"),
        (f"epc,gtin\n3074257BF7194E4000001A85,{GTIN}", "its gtin cell differs"),
        ("epc,EPC\nAAAA,BBBB", "two columns are named epc"),
        ("AAAA\nBBBB", "name the columns gtin and serial"),
        ("epc\n\x1b[2J", "must be hex"),
        ("PK\x03\x04 and no more", "damaged, or not an xlsx file"),
        ("", "is a header"),
    ],
)
def test_a_refusal_names_the_row_and_the_cause(saved, content, reason):
    with pytest.raises(ValueError, match=rf"list\.\w+: .*{reason}"):
        read_list(saved(content))


@pytest.mark.parametrize("limit", [3, pytest.param(None, marks=pytest.mark.slow)])
def test_a_list_may_be_as_long_as_the_limit_and_no_longer(saved, monkeypatch, limit):
    monkeypatch.setattr(lists, "MAX_LIST_ROWS", limit := limit or lists.MAX_LIST_ROWS)
    text = "gtin,serial\n" + "".join(f"{GTIN},{number}\n" for number in range(limit))
    assert len(read_list(saved(text))) == limit
    with pytest.raises(ValueError, match=f"more than the limit of {limit:,} rows"):
        read_list(saved(text + f"{GTIN},X\n"))


def test_a_workbook_keeps_epcs_and_formulas_as_text(tmp_path):
    reads = [TagRead(bytes.fromhex("300833000000000000000001"), -50, reader="=1+1\x07")]
    write_xlsx(path := tmp_path / "reads.xlsx", reads, ("epc", "rssi", "reader"))
    assert [(cell.value, cell.data_type) for cell in openpyxl.load_workbook(path).active[2]] == [
        ("300833000000000000000001", "s"),
        (-50, "n"),
        ("=1+1\\x07", "s"),
    ]
    assert [row.epc for row in read_list(path)] == [reads[0].epc]
    assert list(tmp_path.iterdir()) == [path]


def test_rows_above_a_fuller_header_are_not_taken_for_a_title(saved):
    with pytest.raises(ValueError, match="row 3: gtin: 'gtin' is not"):
        read_list(saved(f"gtin,note\n{GTIN},\n{PLAIN}"))
    with pytest.raises(ValueError, match="row 3: epc"):
        read_list(saved([["epc"], ["AAAA" * 6], ["gtin", "serial"], [GTIN, "1"]]))
    assert pairs(saved(f"EPC\n2027-01-15\n{PLAIN}")) == TWO


@pytest.mark.parametrize("header", ["GTIN (01),Serial (21)", "EAN,S/N", "gtin,Serial Nr."])
def test_usual_names_of_columns(saved, header):
    assert pairs(saved(PLAIN.replace("gtin,serial", header))) == TWO


def test_a_formula_counts_as_its_saved_value_even_if_that_is_empty(saved, tmp_path):
    path = saved([["gtin", "serial"], [GTIN, "=0+1"], ['=""', '=""'], [GTIN, 22]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            xml = xml.replace(b"0+1</f><v>", b"0+1</f><v>1")
            new.writestr(name, xml.replace(b'><f>""', b' t="str"><f>""'))
    assert pairs(tmp_path / "new.xlsx") == TWO


@pytest.mark.parametrize("name", ["Quantity (pcs)", "Qty [ea]", "Expected"])
def test_usual_names_of_the_quantity(saved, name, caplog):
    assert read_list(saved(f"GTIN;Name;{name}\n{GTIN};Shoe;50\n"))[0].quantity == 50
    assert not caplog.text


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (f"gtin;Stock\n{GTIN};50", "each row counts as one tag; these are ignored: 'Stock'"),
        (f"gtin,serial,qty\n{GTIN},1,50", "'qty' is ignored"),
        ("epc\nAAAA\n300833112233446000000000", "row 3: .* may have rounded"),
        (f"gtin,serial\n{GTIN},12345678901234500000", "row 2: .* may have rounded"),
        (f"gtin,serial,note\n{GTIN},1000,a", None),
        (f"gtin,\n{GTIN},", None),
        ("epc\n300833112233446100000000\n000000000000000000001000", None),
    ],
)
def test_what_may_be_misread_is_warned_of(saved, caplog, content, warning):
    read_list(saved(content))
    assert [bool(re.search(warning, said)) for said in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize(
    "text", ["00106141412345678908", "018061414112345821123456", "414061414112345225412/3"]
)
def test_the_epc_column_reads_a_scanners_text_as_the_converter_does(saved, text):
    scheme = "sgln-195" if "/" in text else None
    (row,) = with_epcs(read_list(saved(f"epc\n{text}")), prefix_length=7, scheme=scheme)
    assert row.epc == convert_epc(text, prefix_length=7).epc


@pytest.mark.parametrize("text", ["0x00106141412345678908", "000000000000000000001234"])
def test_hex_that_is_no_barcode_stays_hex(saved, text):
    assert read_list(saved(f"epc\n{text}"))[0].epc.hex() == text.removeprefix("0x")


@pytest.mark.parametrize(
    "data",
    [
        "EPC\tµ\nAAAA\tµ\n".encode("cp1252"),
        "EPC\tÄÖÜ\nAAAA\tÄÖÜ\n".encode("utf-8-sig"),
        "在庫リスト\r\nepc;name\r\nAAAA;商品名\r\n".encode("shift_jis"),
        "Привет мир\nepc,name\nAAAA,мир\n".encode("cp1251"),
        "Привет мир\nepc,name\nAAAA,мир\n".encode("utf-16-le"),
        "epc,name\nAAAA,a note".encode("utf-16")[:-1],
        b"\xef\xbb\xbfepc,name\nAAAA,K\xe4se\n",
        b"epc,name\nAAAA,a\0b\n",
        b"epc\nAAAA\xa0\n",
    ],
)
def test_short_foreign_and_damaged_lists_keep_their_tags(tmp_path, data):
    (path := tmp_path / "list.csv").write_bytes(data)
    assert [row.epc for row in read_list(path)] == [b"\xaa\xaa"]
