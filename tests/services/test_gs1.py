import pytest
from hypothesis import given
from hypothesis import strategies as st

from nur_async.services import Gs1, decode_epc, encode_epc

SGTIN = "urn:epc:tag:sgtin-96:3.0614141.812345.6789"


def test_sgtin():
    uri = "urn:epc:id:sgtin:0614141.812345.6789"
    assert decode_epc("3074257BF7194E4000001A85") == Gs1(
        "sgtin-96", uri, SGTIN, "80614141123458", None, "6789"
    )
    assert encode_epc(SGTIN).hex() == "3074257bf7194e4000001a85"


def test_sscc():
    found = decode_epc("3174257BF4499602D2000000")
    assert (found.scheme, found.sscc, found.gtin) == ("sscc-96", "106141412345678908", None)


@pytest.mark.parametrize(
    ("tail", "serial"),
    [
        ("sgtin-198:3.0614141.712345.3.2a%2Fb", "3.2a/b"),
        ("grai-96:3.0614141.12345.5", "5"),
        ("giai-96:3.0614141.5", None),
    ],
)
def test_other_schemes_come_back_as_they_went(tail, serial):
    found = decode_epc(encode_epc(f"urn:epc:tag:{tail}"))
    assert (found.tag_uri, found.serial) == (f"urn:epc:tag:{tail}", serial)


@pytest.mark.parametrize(
    "epc",
    ["", "30", "E28068940000000000000001", "307C257BF7194E4000001A85", "3074257BF7194E40",
     "3074257BF7194E4000001A85FFFF",
     "350007AB70425D4000000586", "3074257BF7194E4000001A"],
)  # fmt: skip
def test_anything_else_is_not_gs1(epc):
    assert decode_epc(epc) is None


@given(
    st.sampled_from(range(0x2C, 0x42)), st.binary(min_size=11, max_size=11) | st.binary(max_size=61)
)
def test_any_epc_decodes_to_what_encodes_to_it_or_to_nothing(header, rest):
    found = decode_epc(epc := bytes([header]) + rest)
    assert found is None or encode_epc(found.tag_uri) == epc


@pytest.mark.parametrize(
    "uri", ["urn:epc:id:sgtin:0614141.812345.6789", SGTIN + "x", SGTIN + "9" * 9, "urn:"]
)
def test_a_bad_uri_shows_a_good_one(uri):
    with pytest.raises(ValueError, match="looks like urn:epc:tag:sgtin-96"):
        encode_epc(uri)
