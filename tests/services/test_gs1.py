import dataclasses
import random
import string
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nur_async import TagRead
from nur_async._tds.classic import PARTITIONS
from nur_async._tds.elements import check_digit
from nur_async._tds.schemes import BY_HEADER, BY_NAME
from nur_async.gen2 import pc_for_new_epc
from nur_async.services import Gs1, convert_epc, decode_epc, encode_epc
from tests.support.examples import load

SGTIN = "urn:epc:tag:sgtin-96:3.0614141.812345.6789"
SGTIN_HEX = "3074257BF7194E4000001A85"
GTIN = "(01)80614141123458"
CHARACTERS = string.ascii_letters + string.digits + "!\"%&'()*+,-./:;<=>?_"
PART_CHARACTERS = string.ascii_uppercase + string.digits + "-/"


def test_sgtin():
    uri = "urn:epc:id:sgtin:0614141.812345.6789"
    found = decode_epc(SGTIN_HEX)
    assert found == Gs1("sgtin-96", uri, SGTIN, "80614141123458", None, "6789")
    assert found.element_string == "(01)80614141123458(21)6789"
    assert found.digital_link == "https://id.gs1.org/01/80614141123458/21/6789"
    assert (found.filter, found.elements) == (3, {"01": "80614141123458", "21": "6789"})
    assert encode_epc(tag_uri=SGTIN).hex().upper() == SGTIN_HEX
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.gtin = ""


def test_the_text_to_encode_has_two_keywords():
    assert encode_epc(text=SGTIN) == encode_epc(tag_uri=SGTIN) == encode_epc(SGTIN)
    assert encode_epc(text=GTIN + "(21)6789", prefix_length=7, filter=3) == encode_epc(SGTIN)
    with pytest.raises(TypeError, match="text"):
        encode_epc(text=SGTIN, tag_uri=SGTIN)
    with pytest.raises(TypeError, match="tag_uri"):
        encode_epc(SGTIN, text=SGTIN)


def test_sscc():
    found = decode_epc("3174257BF4499602D2000000")
    assert (found.scheme, found.sscc, found.gtin) == ("sscc-96", "106141412345678908", None)
    assert found.serial == "1234567890"


def test_a_scheme_without_a_gs1_key_has_no_barcode():
    found = decode_epc("350007AB70425D4000000586")
    assert found.uri == "urn:epc:id:gid:31415.271828.1414"
    assert (found.element_string, found.digital_link, found.filter) == (None, None, None)


@pytest.mark.parametrize(
    ("tail", "serial"),
    [
        ("sgtin-198:3.0614141.712345.3.2a%2Fb", "3.2a/b"),
        ("grai-96:3.0614141.12345.5", "5"),
        ("giai-96:3.0614141.5", None),
        ("sgln-96:3.0614141.12345.5", None),
        ("itip-110:0.4012345.012345.01.02.981", "981"),
        ("gdti-113:3.0614141.12345.00000000000000007", "00000000000000007"),
    ],
)
def test_other_schemes_come_back_as_they_went(tail, serial):
    found = decode_epc(encode_epc(f"urn:epc:tag:{tail}"))
    assert (found.tag_uri, found.serial) == (f"urn:epc:tag:{tail}", serial)


def test_the_vectors_decode_and_encode_from_every_form():
    vectors = load("gs1/vectors.jsonl")
    assert len(vectors) > 200
    for vector in vectors:
        found, epc = decode_epc(vector["hex"]), bytes.fromhex(vector["hex"])
        if vector.get("element_string", "").endswith("(8011)"):  # the source dropped the serial
            vector["element_string"] += vector["digital_link"].rpartition("/")[2]
        forms = {"tag_uri", "uri", "element_string", "digital_link"} & set(vector)
        assert found.scheme == vector["scheme"]
        assert {form: getattr(found, form) for form in forms} == {f: vector[f] for f in forms}
        options = {"scheme": found.scheme, "filter": found.filter}
        if found.elements and "+" not in found.scheme:
            options["prefix_length"] = found.uri.rpartition("id:")[2].split(":")[1].index(".")
        assert {encode_epc(vector[form], **options) for form in forms} == {epc}
        assert convert_epc(vector.get("hex_as_published", vector["hex"])).epc == epc


@pytest.mark.parametrize(
    "epc",
    ["", "30", "E28068940000000000000001", "307C257BF7194E4000001A85", "3074257BF7194E40",
     SGTIN_HEX + "FFFF", SGTIN_HEX + "00", SGTIN_HEX + "00000001", "3074257BF7194E4000001A",
     "3077FFFFFC00000000000001", "3074257BF7FFFFC000000001", "3174257BF4499602D2000001",
     "F73795211411234548566CB0AFC4", "F73795211411234538566CB0AFC41000"],
)  # fmt: skip
def test_anything_else_is_not_gs1(epc):
    assert decode_epc(epc) is None


def test_trailing_zero_words_are_padding():
    assert decode_epc("3034257BF7194E4000001A8500000000").gtin == "80614141123458"


def test_a_tag_with_the_iso_toggle_has_no_gs1_meaning():
    epc = bytes.fromhex(SGTIN_HEX)
    assert decode_epc(epc, pc=0x31AE) is None
    assert decode_epc(TagRead(epc, pc=0x31AE)) is None
    assert decode_epc(TagRead(epc, pc=0x3400)) == decode_epc(TagRead(epc)) == decode_epc(epc)


@given(st.binary(min_size=11, max_size=11))
def test_the_fast_path_agrees_with_the_table(rest):
    assert decode_epc(b"\x30" + rest) == decode_epc(b"\x30" + rest + bytes(2))


@pytest.mark.parametrize("partition", range(7))
def test_the_fast_path_agrees_with_the_table_at_the_ends_of_each_field(partition):
    digits, width = PARTITIONS[partition]
    for prefix in (0, 10**digits - 1, 10**digits, 2**width - 1):
        for item in (0, 10 ** (13 - digits) - 1, 10 ** (13 - digits), 2 ** (44 - width) - 1):
            start = ((0x30 << 6 | 7 << 3 | partition) << width | prefix) << 44 - width | item
            epc = (start << 38 | 2**38 - 1).to_bytes(12)
            fast, by_table = decode_epc(epc), decode_epc(epc + bytes(2))
            assert (fast, hash(fast), repr(fast)) == (by_table, hash(by_table), repr(by_table))


@pytest.mark.slow
def test_damaged_epcs_decode_to_what_encodes_to_them_or_to_nothing():
    rng, decoded = random.Random(1), 0
    for name in BY_NAME:
        for _ in range(40):
            epc = sample(rng, name)[0]
            epc = (int.from_bytes(epc) ^ 1 << rng.randrange(8 * len(epc))).to_bytes(len(epc))
            if found := decode_epc(epc):
                decoded += 1
                again = encode_epc(found.tag_uri)
                assert decode_epc(again) == found
                # A + scheme can pack the same text in several ways.
                assert "+" in found.scheme or again.rstrip(b"\0") == epc.rstrip(b"\0")
    assert decoded > 300


@given(st.sampled_from(sorted(BY_HEADER)), st.binary(max_size=61))
def test_any_bytes_decode_without_an_error(header, rest):
    found = decode_epc(bytes([header]) + rest)
    assert found is None or found.scheme == BY_HEADER[header].name


def sample(rng, name):
    """A random EPC of this scheme, and the forms that it was made from."""

    def text(alphabet, least, most):
        return "".join(rng.choices(alphabet, k=rng.choice((least, most, rng.randint(least, most)))))

    def digits(count):
        return text(string.digits, count, count)

    def key(count):
        return (body := digits(count)) + check_digit(body)

    def number(limit):
        return str(rng.choice((0, limit - 1, rng.randrange(limit))))

    def serial(short_bits, most):
        if name.endswith(("-96", "-110")):
            return number(2**short_bits)
        alphabet = rng.choice((CHARACTERS, string.digits, "0aF", "09AF", "09af", "AZ.:-0"))
        return text(string.digits if name == "gdti-113" else alphabet, 1, most)

    kind, length = BY_NAME[name].kind, rng.randint(6, 12)
    cage = text("0123456789ABCDEFGHJKLMNPQRSTUVWXYZ", 5, 6)
    part = text(PART_CHARACTERS, 0, 32), rng.choice(("", "#")) + text(PART_CHARACTERS, 1, 29)
    urns = {
        "gid": f"{number(2**28)}.{number(2**24)}.{number(2**36)}",
        "usdod": f"{cage}.{number(2**36)}",
        "adi": ".".join((cage, *part)).replace("/", "%2F").replace("#", "%23"),
    }
    if kind in urns:
        uri = f"urn:epc:id:{kind}:{urns[kind]}"
        value = {"gid": None, "usdod": rng.randrange(16), "adi": rng.randrange(64)}[kind]
        return encode_epc(uri, filter=value), {"uri": uri, "filter": value}
    if name == "cpi-96":
        component = number(10 ** (15 - length)), number(2**31)
    else:
        component = text(PART_CHARACTERS + "#", 1, 30 - length), number(10**12)
    elements = {
        "sgtin": {"01": key(13), "21": serial(38, 20)},
        "itip": {"8006": key(13) + digits(4), "21": serial(38, 20)},
        "sscc": {"00": key(17)},
        "sgln": {"414": key(12), "254": serial(41, 20)},
        "grai": {"8003": "0" + key(12) + serial(38, 16)},
        "giai": {"8004": digits(length) + serial(42, 30 - length)},
        "gsrn": {"8018": key(17)},
        "gsrnp": {"8017": key(17)},
        "gdti": {"253": key(12) + serial(41, 17)},
        "sgcn": {"255": key(12) + text(string.digits, 1, 12)},
        "cpi": {"8010": digits(length) + component[0], "8011": component[1]},
    }[kind]
    if name.startswith("dsgtin"):
        elements[rng.choice(("11", "13", "15", "16", "17", "7006", "7007"))] = "280229"
    if "+" in name and rng.random() < 0.5:
        elements |= {"3103": digits(6), "90": text(string.ascii_letters, 1, 4)}
    written, value = "".join(f"({ai}){held}" for ai, held in elements.items()), rng.randrange(8)
    epc = encode_epc(written, prefix_length=length, filter=value, scheme=name)
    return epc, {"element_string": written, "elements": elements, "filter": value}


@pytest.mark.parametrize("name", BY_NAME)
def test_each_scheme_comes_back_from_every_form(name):
    rng = random.Random(name)
    for _ in range(20):
        epc, forms = sample(rng, name)
        found = decode_epc(epc)
        assert {form: getattr(found, form) for form in forms} == forms
        assert (found.scheme, encode_epc(found.tag_uri)) == (name, epc)
        assert encode_epc(found.uri, filter=found.filter, scheme=name) == epc
        assert decode_epc(epc + bytes(4)) == found
        if found.digital_link:
            other = encode_epc(found.digital_link, scheme=f"{BY_NAME[name].kind}+")
            assert decode_epc(other).elements == found.elements


@pytest.mark.parametrize(
    ("added", "bits"),
    [
        ("(3103)000500", "0011000100000011 00000000000111110100"),
        ("(17)271200", "00010111 0011011 1100 00000"),
        ("(30)012", "00110000 0011 0000001100"),
        ("(10)AB", "00010000 001 00010 1010 1011"),
        ("(10)XYZ", "00010000 101 00011 " + f"{1600 * 24 + 40 * 25 + 26 + 1:016b}"),
        ("(4330)001234-", "0100001100110000 00000000010011010010 1"),
        ("(7258)1/3", "0111001001011000 0001 0011"),
        ("(4307)FI", "0100001100000111 000101 001000"),
        ("(4321)1", "0100001100100001 1"),
        ("(8008)27123123", "1000000000001000 00 0011011 1100 11111 10111"),
        ("(7003)2701020304", "0111000000000011 0011011 0001 00010 00011 000100"),
        ("(7007)270101270102", "0111000000000111 1 0011011 0001 00001 0011011 0001 00010"),
    ],
)
def test_added_data_follows_the_key(added, bits):
    text, bits = "(00)095201234567891235" + added, bits.replace(" ", "")
    whole = f"{0xF98095201234567891235:b}{bits}"
    whole += "0" * (-len(whole) % 16)
    epc = int(whole, 2).to_bytes(len(whole) // 8)
    assert encode_epc(text, scheme="sscc+") == epc
    assert decode_epc(epc).element_string == text


def test_a_link_has_qualifiers_in_its_path_and_the_rest_in_its_query():
    found = decode_epc(encode_epc(GTIN + "(17)270131(21)a/b(10)L1", scheme="dsgtin+"))
    assert found.uri == "https://id.gs1.org/01/80614141123458/10/L1/21/a%2Fb?17=270131"
    assert (found.gtin, found.serial) == ("80614141123458", "a/b")


@pytest.mark.parametrize("host", ["www.shop.co.uk", "qr.a.fi", "ID.EXAMPLE.COM", "x.tech:8443"])
def test_a_double_plus_scheme_keeps_the_host(host):
    link = f"https://{host}/01/80614141123458/21/7?17=270131"
    assert decode_epc(encode_epc(link, scheme="sgtin++")).digital_link == link


@pytest.mark.parametrize(
    "text",
    [
        "urn:epc:id:sgtin:0614141.812345.6789",
        " (01) 80614141123458 (21) 6789\n",
        "(21)6789(01)80614141123458",
        "0180614141123458216789",
        "]d20180614141123458216789",
        "https://example.com/shop/01/80614141123458/21/6789?linkType=all",
    ],
)
def test_every_form_gives_the_same_epc(text):
    assert encode_epc(text, prefix_length=7, filter=3).hex().upper() == SGTIN_HEX
    assert convert_epc(text, prefix_length=7, filter=3).tag_uri == SGTIN


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        ("(01)80614141123459(21)1", {}, "wrong check digit: 9 should be 8"),
        (GTIN + "(21)007", {}, "leading zero, so it needs the long scheme: sgtin-198"),
        (GTIN + "(21)7a", {}, "a letter, 'a', so it needs the long scheme: sgtin-198"),
        (GTIN + "(21)274877906944", {}, r"serial is too large \(above 274877906943\)"),
        (GTIN + "(21)1", {"prefix_length": None}, "prefix length is missing"),
        (GTIN, {}, "serial is missing"),
        (GTIN + "(21)1(17)270101", {}, r"no room for \(17\)"),
        (GTIN + "(21)1(17)270231", {"scheme": "sgtin+"}, r"\(17\) must be a date"),
        (GTIN + "(21)1", {"scheme": "dsgtin+"}, "needs a date"),
        (GTIN + "(21)1(91)" + "%" * 90, {"scheme": "sgtin+"}, "an EPC has at most 31"),
        (GTIN + "(21)1(21)2", {}, "given twice"),
        (GTIN + "(21)ä", {}, "82 characters"),
        (GTIN + "(21)1", {"scheme": "sscc-96"}, "sscc-96 cannot hold"),
        (GTIN + "(21)1", {"filter": 8}, "filter must be a whole number from 0 to 7"),
        (GTIN + "(21)1", {"prefix_length": 5}, "prefix_length must be"),
        (GTIN + "(21)1", {"scheme": "sgtin"}, "scheme must be one of sgtin-96"),
        (SGTIN, {"filter": 1}, "filter is 1, but the text says 3"),
        (SGTIN, {"prefix_length": 8}, "prefix_length is 8, but the text says 7"),
        ("urn:epc:id:sgtin:0614141.81234.1", {}, "must have 6 digits, not 5"),
        ("urn:epc:id:sgtin:0614141.81234x.1", {"scheme": "sgtin+"}, "has a letter"),
        ("urn:epc:id:ginc:0614141.1", {}, "no way to put 'ginc' on a tag"),
        (b"\x30", {}, "must be text"),
    ],
)
def test_each_refusal_gives_its_reason(text, options, reason):
    with pytest.raises(ValueError, match=reason):
        encode_epc(text, **{"prefix_length": 7} | options)


@pytest.mark.parametrize("uri", [SGTIN + "x", SGTIN + "9" * 9, "urn:"])
def test_a_bad_uri_shows_a_good_one(uri):
    with pytest.raises(ValueError, match="looks like urn:epc:tag:sgtin-96"):
        encode_epc(uri)


def test_converting_changes_the_scheme_and_grows_when_it_must():
    assert convert_epc(SGTIN_HEX, scheme="sgtin+").uri.endswith("/01/80614141123458/21/6789")
    assert convert_epc(GTIN + "(21)007", prefix_length=7).scheme == "sgtin-198"
    with pytest.raises(ValueError, match="not a GS1 EPC: it ends too soon"):
        convert_epc(SGTIN_HEX[:-1])


def test_decoding_loads_no_library_and_never_warns():
    code = (
        f"import sys, nur_async.services as s; s.decode_epc('{SGTIN_HEX}').digital_link; "
        "sys.exit(len({'epcpy', 'biip', 'openpyxl'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-W", "error", "-c", code]).returncode == 0


def test_the_iso_toggle_is_cleared_for_just_the_epcs_that_decode():
    rng = random.Random(1)
    epcs = [bytes.fromhex(vector["hex"]) for vector in load("gs1/vectors.jsonl")]
    assert all(pc_for_new_epc(b"\x31\xc2", epc)[1] == 0 for epc in epcs)
    for epc in epcs * 10:
        changed = bytearray(epc + bytes(2 * rng.randrange(2)))
        changed[rng.randrange(len(changed))] = rng.randrange(256)
        is_cleared = pc_for_new_epc(b"\x31\xc2", bytes(changed))[1] == 0
        assert is_cleared == bool(decode_epc(changed))


def test_the_serial_of_a_gdti_113_keeps_its_leading_zeros():
    uri = "urn:epc:tag:gdti-113:3.0614141.12345.006847"
    epc = encode_epc(uri)
    assert int.from_bytes(epc) >> 15 & 2**58 - 1 == 1_006847 and decode_epc(epc).tag_uri == uri


@pytest.mark.parametrize("text", ["{}", "0x{}", " {}\n"])
def test_hex_text_decodes_as_its_bytes_do(text):
    assert decode_epc(text.format(SGTIN_HEX)) == decode_epc(bytes.fromhex(SGTIN_HEX))
    with pytest.raises(ValueError, match="epc must be whole bytes"):
        decode_epc(text.format(SGTIN_HEX[1:]))
