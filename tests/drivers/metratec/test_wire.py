import pytest
from hypothesis import given
from hypothesis import strategies as st

from nur_async import AccessDeniedError, NurError, Stats, TagError, UnsupportedError
from nur_async.drivers.metratec.wire import codes, commands, replies
from nur_async.drivers.metratec.wire.lines import LineSplitter, crc, with_crc, without_crc
from nur_async.drivers.metratec.wire.rounds import RecordFormat, decode_reads, decode_results

GUIDE_CODES = """ARH BOD BOF CCE CRT DNS EDX EHF EHX NCM NOR NOS NRF NSS PLE SRT UCO UER UPA URE WDL
ACE CER FLE HBE PDE RDL RXE TCE TMT TNR TOE TOR"""


@pytest.mark.parametrize(
    "line",
    ["CON 819E", "con 2EC5", "OK! 9356", "COF 4F5E", "WAK 5E70", "BRK 9977", "RST 1653", "CCE C095",
     "BRA 6407", "NCM 85DA", "IVF 000 B83A", "#SPIN0#RIP 0 640F", "#SPIN1#RIP 1 FC68"],
)  # fmt: skip
def test_published_crc_values(line):
    assert with_crc(line[:-5]) == line
    assert without_crc(line) == line[:-5]
    assert without_crc("X" + line) is None


def test_the_crcs_check_value():
    assert crc("123456789") == "6F91"


@given(
    st.lists(st.sampled_from(["OK!\r", "\n", "3034\r", "\r", "A" * 600 + "\r"])),
    st.integers(1, 700),
)
def test_any_chunking_gives_the_same_lines(parts, size):
    def split(chunks):
        splitter = LineSplitter(Stats())
        return "".join(text + "|" * closed for c in chunks for text, closed in splitter.feed(c))

    data = "".join(parts).encode()
    assert split(data[at : at + size] for at in range(0, len(data), size)) == split([data])


@pytest.mark.parametrize("code", [*GUIDE_CODES.split(), "UER 1F", "HBE 04"])
def test_every_error_code_is_in_the_shared_tree(code):
    assert codes.error_code(code) == code[:3]
    error = codes.code_error("INV", code, "DESKID_UHF")
    assert isinstance(error, NurError) and len(str(error)) > 30
    assert isinstance(error, UnsupportedError) == (code in ("UCO", "NOS"))


def results(text, found, command="RDT", **record_format):
    found, intact = decode_results(
        text.replace("/", "\r"), found, RecordFormat(command, **record_format)
    )
    assert intact
    return [(type(r.error) if r.error else r.data, r.epc, r.rssi) for r in found]


def test_ace_is_an_error_and_ace0_is_data():
    assert results("ACE0/ACE0/-40/", 1) == [(b"\xac\xe0", b"\xac\xe0", -40)]
    assert results("ACE/ACE0/-40/", 1) == [(AccessDeniedError, b"\xac\xe0", -40)]


def test_an_error_may_come_without_its_tag():
    assert results("ACE/1111/2222/-40/HBE 03/3333/-41/", 3) == [
        (AccessDeniedError, None, None),
        (b"\x11\x11", b"\x22\x22", -40),
        (TagError, b"\x33\x33", -41),
    ]


@pytest.mark.parametrize(
    ("text", "record_format", "expected"),
    [
        ("0011/-48/00AA/-56/", {"with_epc": False}, [("0011", -48), ("00aa", -56)]),
        ("0011/00AA/", {"with_epc": False, "with_rssi": False}, [("0011", None), ("00aa", None)]),
        ("//-40/0011/0011/-41/", {}, [("", -40), ("0011", -41)]),
        ("0011/0011/-41/TOE/", {}, [("0011", -41)]),
        ("TOR/0011/0011/-41/", {}, [("0011", -41)]),
        ("PROFILE 1:/0011/0011/-41/00AA/00AA/-42/TMT/", {}, [("0011", -41), ("00aa", -42)]),
    ],
)
def test_inventories_in_every_shape(text, record_format, expected):
    tags, intact = decode_reads(text.replace("/", "\r"), 2, 0, RecordFormat(**record_format))
    assert ([(tag.epc.hex(), tag.rssi) for tag in tags], intact) == (expected, True)


@pytest.mark.parametrize(
    "damaged", ["0012/0011/-41/", "?/0011/-41/", "0011/-41/", "0011/0011/?/-42/"]
)
def test_a_damaged_tag_is_left_out_and_the_next_one_kept(damaged):
    tags, intact = decode_reads(f"{damaged}00AA/00AA/-50/".replace("/", "\r"), 2, 0, RecordFormat())
    assert ([tag.epc.hex() for tag in tags], intact) == (["00aa"], False)


@pytest.mark.parametrize(
    "line", ["DESKID_UHF     01000201", "DESKID_UHF      01000201", "DESKID_UHF     0100b0201"]
)
def test_a_revision_is_read_from_the_right(line):
    assert replies.parse_revision(line) == replies.Revision("DESKID_UHF", (1, 0), (2, 1))


@pytest.mark.parametrize("text", ["REV\rKIL", "REV\n", "", " ", "RÉV", "A" * 123])
def test_a_command_is_one_short_line(text):
    with pytest.raises(ValueError, match="a command must be"):
        commands.Request(text)


@pytest.mark.parametrize(
    "line",
    ["SET ACP DEADC0DE", "set klp deadc0de", "SET APS DEADC0DE 1", "SET KPS DEADC0DE 1",
     "WDT RES 2 DEADC0DE", "CNR WDT SSL RES 0 DEADC0DE", "WDT ACP DEADC0DE", "DRC DEADC0DE 20"],
)  # fmt: skip
def test_passwords_are_masked(line):
    assert "DEADC0DE" not in repr(commands.Request(line)).upper()
